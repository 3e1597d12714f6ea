"""`BlockToeplitzOperator`, and the operators that are derived from one."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from hssop._algebra.expression import Evaluated
from hssop._algebra.scaling import UNIT_SCALE, DiagonallyScaled
from hssop._entries.block_entries import entries_of
from hssop._entries.given import given_blocks
from hssop._hss.build.options import RTOL, TreeOptions
from hssop._matrices.matrix import Matrix
from hssop._operators.hss_operator import HSSOperator
from hssop._operators.layout import LaidOutOperator
from hssop._operators.linear import LazyProduct, ProductOperator
from hssop._operators.shift_invariant import ShiftInvariantOperator
from hssop._runtime import checks
from hssop._runtime.arrays import scaled_copy
from hssop._runtime.errors import ShapeError
from hssop._runtime.norms import max_abs
from hssop._solvers.equilibrated import EquilibratedFactorization
from hssop._solvers.factorize import factorize, square_root_of
from hssop._solvers.rectangles import represent_rectangle
from hssop._solvers.representation import as_method, represent
from hssop._structures.modification import UNMODIFIED


class ChannelOperator(LaidOutOperator):
    """An operator whose rows are channels at successive times.

    Attributes
    ----------
    channels : int
        How many rows there are at each time, with any that `restrict` has dropped.
    """

    _layout_name = "shape (times, channels) ="

    @property
    def channels(self) -> int:
        """The rows in a block. Entry ``t * channels + a`` is channel ``a`` at time ``t``."""
        return self._layout[1]

    def _layout_for(self, matrix: Matrix) -> tuple[int, ...] | None:
        if matrix.block_shape is None or matrix.block_size:
            return super()._layout_for(matrix)
        return matrix.shape[0] // matrix.block_shape[0], matrix.block_shape[0]

    def _class_for(self, matrix: Matrix) -> type[ProductOperator]:
        if matrix.block_shape is not None and not matrix.block_size:  # it is a rectangle
            return self._toeplitz_class
        whole = matrix.block_size and not self.channels % matrix.block_size and self._gaps.is_empty
        return self._toeplitz_class if whole else ChannelOperator

    def add_diagonal(self, d: Any) -> HSSOperator:
        """``A + diag(d)``, where ``d`` is a number, or has shape ``(q,)``, ``(n, q)`` or is flat.

        A value for each channel keeps the matrix block Toeplitz, and on a tree takes polylog time.
        In the shape ``(n, q)``, it is not read at the entries that `restrict` has dropped. If
        exactly ``q`` rows are left, ``q`` values are one for each row.
        """
        self._require_square("add_diagonal", "; to regularize a fit, pass damp to lstsq")
        d, q = checks.as_array(self._on_rows(d, "d"), "d"), self.channels
        if d.shape not in ((), (q,), self.shape[:1]):
            raise ValueError(
                f"d must be a number, or have shape ({q},) for each channel, {self._layout} for "
                f"each time and channel, or {self.shape[:1]}, not {d.shape}"
            )
        if not d.ndim:
            return super().add_diagonal(d)
        if self._gaps.keep is not None:
            return super().add_diagonal(d if len(d) == self.shape[0] else d[self._gaps.keep % q])
        d = checks.as_numbers(d, "d")
        checks.require_finite(d, "d")
        values = scaled_copy(d[:q])
        if (values == values[0]).all() or (d.reshape(-1, q) != values).any():
            return super().add_diagonal(d if len(d) > q else values[0])
        if self._matrix.would_overflow(shift=max_abs(values)):
            raise ValueError("adding d overflows")
        return self._derived(self._matrix.shift_channels(values))

    def _square_root(self, matrix: Matrix) -> HSSOperator:
        """With gaps or noise the root is a tree's, which must be that of the scaled channels."""
        scaled = factorize(matrix)
        if matrix.block_size or not isinstance(scaled, EquilibratedFactorization):
            return super()._square_root(matrix)
        root = DiagonallyScaled(1 / scaled.left, square_root_of(scaled.even), UNIT_SCALE)
        return self._derived(Evaluated(root, False, matrix.dtype))

    # Each method that takes vectors states their layout if it refuses their shape.

    @contextlib.contextmanager
    def _stating_layout(self, of_rows: bool = False) -> Iterator[None]:
        try:
            yield
        except ShapeError as error:
            n, q = self._layout
            if not of_rows and (blocks := self._matrix.block_shape) and not self._matrix.block_size:
                n, q = self.shape[1] // blocks[1], blocks[1]
            kept = "" if self._gaps.is_empty else ", less the entries that restrict has dropped"
            raise ValueError(
                f"{error.mismatch}. Entry t * {q} + a of a vector is channel a at time t{kept}, so "
                f"for data of shape ({n}, {q}) pass data{'[keep]' if kept else '.ravel()'}"
            ) from None

    def solve(self, b: Any) -> Any:
        with self._stating_layout(of_rows=True):
            return super().solve(b)

    def lstsq(self, b: Any, damp: float = 0.0) -> Any:
        with self._stating_layout(of_rows=True):
            return super().lstsq(b, damp)

    def dot(self, x: Any) -> Any:
        with self._stating_layout():
            return super().dot(x)

    def rdot(self, x: Any) -> Any:
        with self._stating_layout(of_rows=True):
            return super().rdot(x)

    def __matmul__(self, other: Any) -> Any:
        with self._stating_layout():
            return super().__matmul__(other)

    def partial_matvec(self, x: Any, rows: Any) -> Any:
        with self._stating_layout():
            return super().partial_matvec(x, rows)

    def _deferred(self, x: Any, once: bool) -> LazyProduct:
        with self._stating_layout():
            return super()._deferred(x, once)

    def _via_scipy(self, method: Callable[[Any], Any], x: Any) -> Any:
        with self._stating_layout():
            if self.shape[1] not in (shape := np.shape(x)):
                checks.require_rows(shape, self.shape[1], "x")
            return super()._via_scipy(method, x)


class BlockToeplitzOperator(ChannelOperator, ShiftInvariantOperator):
    """Any block Toeplitz matrix: as a tree if its kernel is smooth, and else as it is, for FFTs.

    Entry ``t * q + a`` of a vector is channel ``a`` at time ``t``, so data of shape ``(n, q)`` are
    passed as ``data.ravel()``. The exact matrix is factored in O(q³ n log² n). The costs in the
    descriptions of the methods are for a fixed ``q``.

    Parameters
    ----------
    c_or_cr : array_like of shape (n, q, q), callable, or a tuple of two
        The first block column ``c``, or ``(c, r)`` with the first block row. Block ``(i, j)`` is
        ``c[i - j]`` on and below the diagonal, and ``r[j - i]`` above it. Without ``r``, ``r[k]``
        is the conjugate transpose of ``c[k]``; ``r[0]`` is ignored. A callable is a kernel: it maps
        a 1-D float64 array of whole lags to as many blocks, or one lag to one block.
        With ``r``, the two may differ in length, and the blocks may have any shape ``(p, q)``.
    n : int or (int, int), optional
        The number of blocks each way, or down and across. Needed with kernels only.
    rtol : float, default 1e-12
        The relative 2-norm error allowed, and a solve's backward error, between 0 and 1. It is
        raised to 16 roundings of the input's own type.
    method : {"auto", "hss", "fft"}, default "auto"
        As for `ToeplitzHSSOperator`. ``"auto"`` also keeps the exact matrix, while that is
        affordable, if some channels are nearly equal or very quiet.

    Raises
    ------
    CompressionError
        If it must be a tree, and none within a rank of 1024 reaches ``rtol`` or 1e-5.
    MemoryError
        If ``method="fft"`` would not fit.

    Examples
    --------
    >>> import numpy as np
    >>> A = BlockToeplitzOperator([[[4, 1], [1, 3]], [[1, 2], [0, 1]]])
    >>> A.toarray()
    array([[4., 1., 1., 0.],
           [1., 3., 2., 1.],
           [1., 2., 4., 1.],
           [0., 1., 1., 3.]])
    >>> kernel = lambda k: 0.6 ** k[:, None, None] * np.array([[2, 1], [1, 1]])
    >>> sign, logdet = BlockToeplitzOperator(kernel, 10**9).slogdet()
    >>> print(sign, np.exp(logdet / 10**9).round(6))
    1.0 0.4096
    """

    def __init__(
        self, c_or_cr: Any, n: int | float | tuple[int, int] | None = None, *, rtol: float = RTOL,
        method: str = "auto",
    ) -> None:  # fmt: skip
        rtol, method = checks.as_between(rtol, "rtol", 0, 1), as_method(method)
        given, options = given_blocks(c_or_cr, n), TreeOptions(rtol)
        self._layout, self._gaps = (given.times[0], given.block_shape[0]), UNMODIFIED
        if given.square:
            matrix = represent(entries_of(given), options, method)
        else:
            matrix = represent_rectangle(given, options, method)
        self._set_matrix(matrix, type(self))
