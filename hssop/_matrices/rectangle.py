"""An exact Toeplitz or block Toeplitz matrix of any shape, which is multiplied by FFT."""

from collections.abc import Iterable

import numpy as np
import scipy.sparse
from numpy.lib.stride_tricks import sliding_window_view

from hssop._dispatch import selector
from hssop._dispatch.plan import Algorithm
from hssop._entries.entries import require_finite_norm
from hssop._fft.convolution import Convolution
from hssop._matrices.implicit import TreelessMatrix
from hssop._matrices.matrix import Matrix, RowProduct
from hssop._runtime.arrays import EPS, Array, adjoint
from hssop._runtime.blas import serial_blas
from hssop._runtime.norms import max_abs, norm2
from hssop._structures.accuracy import Accuracy
from hssop._structures.selection import Selection


class RectangleMatrix(TreelessMatrix):
    """``by_lag`` has the blocks from the upper right corner to the lower left one.

    There are ``across`` blocks in a block row, and they need not be square. ``error`` is any that
    they have come with. It keeps the array that it is given, and never writes to it.
    """

    def __init__(self, by_lag: Array, across: int, rtol: float, error: float = 0.0) -> None:
        count, p, q = by_lag.shape
        self.by_lag, self.times = by_lag, (count + 1 - across, across)
        super().__init__((self.times[0] * p, across * q), by_lag.dtype, hermitian=False)
        self._rtol, self._error = rtol, error

    def checked(self) -> "RectangleMatrix":
        """Return it, or raise now if its norm overflows. As a rule that takes no product."""
        if not max_abs(self.by_lag) * self.by_lag.size < np.inf:
            require_finite_norm(self.norm)
        return self

    @staticmethod
    def of(matrix: Matrix) -> "RectangleMatrix":
        """Convert a block Toeplitz matrix of any kind, by reading its first columns and rows."""
        if isinstance(matrix, RectangleMatrix):
            return matrix
        assert matrix.block_shape is not None
        (rows, columns), (p, q) = matrix.shape, matrix.block_shape
        below = matrix.entries(Selection.all(rows), np.arange(q)).reshape(-1, p, q)
        above = matrix.adjoint().entries(Selection.all(columns), np.arange(p)).reshape(-1, q, p)
        _, error, rtol = matrix.accuracy
        by_lag = np.concatenate([adjoint(above[:0:-1]), below])
        return RectangleMatrix(by_lag, columns // q, rtol, error)

    @property
    def block_shape(self) -> tuple[int, int]:
        return self.by_lag.shape[1], self.by_lag.shape[2]

    @property
    def accuracy(self) -> Accuracy:
        norm = self._memo.get("norm", self.probed_norm)
        return Accuracy(norm, max(self._error, EPS * norm), self._rtol)

    @property
    def typical_gain(self) -> float:
        return min(norm2(self.by_lag) / min(self.block_shape) ** 0.5, self.norm)

    def storage(self) -> Iterable[object]:
        return *super().storage(), self.by_lag

    def matmat(self, x: Array) -> Array:
        def make() -> Convolution:
            down, across = self.times
            return Convolution(self.by_lag.transpose(1, 2, 0), 1 - across, down, columns=across)

        return self._memo.get("convolution", make).matmat(x)

    def _at(self, rows: Array, columns: Array) -> Array:
        """Return the entries at indices that broadcast."""
        p, q = self.block_shape
        lags = rows // p + (self.times[1] - 1 - columns // q)
        return np.asarray(self.by_lag[lags, rows % p, columns % q])

    def entries(self, rows: Selection, columns: Array) -> Array:
        return self._at(rows.array(), columns[:, None]).T

    def diagonal(self) -> Array:
        return self._at(*[np.arange(min(self.shape))] * 2)

    def toarray(self) -> Array:
        windows = sliding_window_view(self.by_lag, self.times[0], axis=0)[::-1]
        return np.array(windows.transpose(0, 2, 3, 1), order="C").reshape(self.shape[::-1]).T

    def rows_of_product(self, x: Array | scipy.sparse.csc_array, once: bool) -> RowProduct:
        in_full, (p, _), across = super().rows_of_product, self.block_shape, self.times[1]

        def product(rows: Selection) -> Array:
            plan = selector.toeplitz_rows(self.n, rows=len(rows.indices))
            if plan.choice() is Algorithm.FULL_PRODUCT:
                return in_full(x, once)(rows)
            with serial_blas(), np.errstate(all="ignore"):
                y = [
                    self.by_lag[i // p :][across - 1 :: -1, i % p].ravel() @ x for i in rows.indices
                ]
            return np.array(y, np.result_type(self.dtype, x.dtype)).reshape(len(y), x.shape[1])

        return product if once else in_full(x, once)

    def scaled(self, alpha: complex) -> "RectangleMatrix":
        by_lag = self.by_lag * (alpha if alpha.imag else alpha.real)
        return RectangleMatrix(by_lag, self.times[1], self._rtol, abs(alpha) * self._error)

    def plus(self, alpha: float, other: "RectangleMatrix") -> "RectangleMatrix":
        """Add a multiple of a matrix that has the same shape and the same shape of block."""
        with np.errstate(all="ignore"):
            by_lag = self.by_lag + alpha * other.by_lag
        rtol, error = max(self._rtol, other._rtol), self._error + abs(alpha) * other._error
        return RectangleMatrix(by_lag, self.times[1], rtol, error).checked()

    def adjoint(self) -> "RectangleMatrix":
        def make() -> RectangleMatrix:
            by_lag = adjoint(self.by_lag[::-1])
            return RectangleMatrix(by_lag, self.times[0], self._rtol, self._error)

        return self._memo.get("adjoint", make)

    def conjugate(self) -> "RectangleMatrix":
        if self.dtype.kind != "c":
            return self
        return RectangleMatrix(self.by_lag.conj(), self.times[1], self._rtol, self._error)
