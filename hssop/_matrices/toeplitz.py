"""An exact Toeplitz matrix, stored as its first column and row, and multiplied by FFT."""

from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np
import scipy.fft
import scipy.sparse

from hssop._dispatch import selector
from hssop._dispatch.plan import Algorithm
from hssop._entries.entries import require_finite_norm
from hssop._entries.toeplitz_entries import ToeplitzEntries
from hssop._fft.convolution import Convolution, entries_by_lag
from hssop._fft.transform import FourierTransform
from hssop._hss.build.options import TreeOptions
from hssop._hss.build.search import TreeSearch
from hssop._matrices.implicit import ImplicitMatrix, ModifiedMatrix
from hssop._matrices.matrix import Matrix, RowProduct
from hssop._matrices.tree import HasTree, TreeMatrix
from hssop._runtime import checks
from hssop._runtime.arrays import EPS, Array, last_nonzero
from hssop._runtime.blas import serial_blas
from hssop._runtime.errors import AccuracyWarning, log, warn
from hssop._runtime.norms import max_abs, norm2
from hssop._structures.accuracy import HERMITIAN_TOLERANCE, Accuracy
from hssop._structures.modification import Modification
from hssop._structures.selection import Selection


class ToeplitzMatrix(ImplicitMatrix, HasTree):
    """``first_columns`` has the first column, and that of the adjoint unless they are the same.

    ``options``, and the ``precision`` of the caller's values, are kept in case a tree is needed. If
    this matrix was made as the adjoint of another, that one is ``adjoint_of``, and the two share a
    solver. ``bandwidths`` counts the diagonals below and above the main one, to the last nonzero.
    The columns need not be read past the lag that they are known to be ``zero_from``.
    """

    toeplitz = True

    def __init__(
        self, columns: Array, options: TreeOptions, precision: float, error: float = 0.0,
        zero_from: int | None = None,
    ) -> None:  # fmt: skip
        n, widths = columns.shape[1], [last_nonzero(column[:zero_from]) for column in columns]
        band = columns[:, : max(widths) + 1]
        with np.errstate(all="ignore"):
            norm = _estimate_norm(band, n)
            require_finite_norm(norm)
            if len(band) == 2 and max_abs(skew := band[0] - band[1]) <= HERMITIAN_TOLERANCE * norm:
                asymmetry = _estimate_norm(1j * skew[None], n) if skew.any() else 0.0
                if asymmetry <= HERMITIAN_TOLERANCE * norm:
                    columns, error, widths = columns[:1].copy(), error + asymmetry, [max(widths)]
                    columns[0, : len(skew)] -= skew / 2
                    columns[0, 0] = columns[0, 0].real
        super().__init__((n, n), columns.dtype, len(columns) == 1)
        self.first_columns, self._options, self._precision = columns, options, precision
        self.bandwidths = widths[0], widths[-1]
        self._accuracy = Accuracy(norm, max(error, EPS * norm), options.tolerance(precision))
        self.adjoint_of: ToeplitzMatrix | None = None

    @staticmethod
    def build(entries: ToeplitzEntries, options: TreeOptions) -> "ToeplitzMatrix":
        remedy = '; for a smooth kernel, method="hss" takes almost none'
        checks.require_memory(
            selector.FFT_VECTORS * entries.n, entries.dtype, 'method="fft"', remedy
        )
        columns = entries.first_columns()
        columns = _with_diagonal(columns, columns[0, 0]) if columns[0, 0].imag else columns
        return ToeplitzMatrix(columns, options, entries.precision)

    @staticmethod
    def behind(tree: TreeMatrix) -> Matrix:
        """Return the matrix that a tree with ``exact`` columns approximates, with its gaps and its
        diagonal.
        """
        base, (keep, diagonal) = tree.unmodified()
        assert tree.exact is not None
        head = tree.exact.values()
        columns = np.zeros((len(head), base.n), head.dtype)
        for triangle, width in enumerate(tree.exact.bandwidths[: len(head)]):
            if width >= head.shape[1]:  # of the far lags of a kernel, only the tree is left
                columns[triangle] = (base.adjoint() if triangle else base).first_column()
        columns[:, : head.shape[1]] = head
        zero_from = max(tree.exact.bandwidths) + 1
        whole = ToeplitzMatrix(columns, TreeOptions(tree.accuracy.rtol), EPS, 0.0, zero_from)
        if keep is None and diagonal is None:
            return whole
        return ModifiedMatrix(whole, Modification(keep, diagonal))

    @staticmethod
    def from_hermitian(hermitian: Matrix) -> "ToeplitzMatrix":
        """Convert a Hermitian Toeplitz matrix of any other kind, by reading its first column."""
        _, error, rtol = hermitian.accuracy
        vectors = selector.FFT_VECTORS * hermitian.n
        checks.require_memory(vectors, hermitian.dtype, "the Cholesky factor")
        if isinstance(hermitian, TreeMatrix) and hermitian.exact is not None:
            hermitian, error = ToeplitzMatrix.behind(hermitian), 0.0
        column = hermitian.first_column()[None]
        return ToeplitzMatrix(
            _with_diagonal(column, column[0, 0].real), TreeOptions(rtol), EPS, error
        )

    @staticmethod
    def from_sum(terms: Sequence[tuple[complex, Matrix]], hermitian: bool) -> "ToeplitzMatrix":
        """Add multiples of Toeplitz matrices of any kind, and take the ``hermitian`` part if
        asked.
        """
        n, dtype = terms[0][1].n, np.result_type(*(np.result_type(a, t.dtype) for a, t in terms))
        checks.require_memory(selector.FFT_VECTORS * n, dtype, 'a sum with method="fft"')
        columns = np.zeros((2, n), dtype)
        error = 0.0
        options = TreeOptions(0.0)
        precision = EPS
        with np.errstate(all="ignore"):
            for alpha, term in terms:
                if isinstance(term, ToeplitzMatrix):
                    own, precision = term.first_columns, max(precision, term._precision)
                    options = term._options._replace(rtol=options.rtol)
                else:
                    own = np.stack([term.first_column(), term.adjoint().first_column()])
                columns += np.array([[alpha], [alpha.conjugate()]]) * own
                error += abs(alpha) * term.accuracy.error
                options = options._replace(rtol=max(options.rtol, term.accuracy.rtol))
        columns = _with_diagonal(columns, columns[0, 0])
        return ToeplitzMatrix(
            columns[:1] / 2 + columns[1:] / 2 if hermitian else columns,
            options,
            precision,
            error,
        )

    def _with_columns(self, columns: Array, factor: float = 1.0) -> Self:
        return type(self)(columns, self._options, self._precision, factor * self.accuracy.error)

    @property
    def accuracy(self) -> Accuracy:
        return self._accuracy

    def storage(self) -> Iterable[object]:
        return *super().storage(), self.first_columns

    @property
    def band(self) -> Array:
        """The first columns, without their last zeros."""
        return self.first_columns[:, : max(self.bandwidths) + 1]

    @property
    def typical_gain(self) -> float:
        return min(
            self._memo.get("gain", lambda: norm2(self.band)) * (1 + self.hermitian) ** 0.5,
            self.norm,
        )

    def convolution(self) -> Convolution:
        return self._memo.get("convolution", lambda: Convolution.of_toeplitz(self.band, self.n))

    def matmat(self, x: Array) -> Array:
        return self.convolution().matmat(x)

    def at(self, lags: Array) -> Array:
        """Return the entries whose row less their column is ``lags``."""
        values = self.first_columns[np.where(lags < 0, -1, 0), np.abs(lags)]
        return np.where(lags < 0, values.conj(), values) if self.dtype.kind == "c" else values

    def first_column(self) -> Array:
        return np.array(self.first_columns[0])

    def entries(self, rows: Selection, columns: Array) -> Array:
        lags = rows.array() - columns[:, None]
        if lags.size < self.n:
            return self.at(lags).T
        lags += self.n - 1
        return entries_by_lag(self.first_columns).take(lags).T

    def toarray(self) -> Array:
        return np.asarray(
            scipy.linalg.toeplitz(self.first_columns[-1].conj(), self.first_columns[0]).T
        )

    def rows_of_product(self, x: Array | scipy.sparse.csc_array, once: bool) -> RowProduct:
        in_full = super().rows_of_product

        def product(rows: Selection) -> Array:
            plan = selector.toeplitz_rows(self.n, rows=len(rows.indices))
            if plan.choice() is Algorithm.FULL_PRODUCT:
                return in_full(x, once)(rows)
            reversed_lags, n = entries_by_lag(self.first_columns)[::-1].copy(), self.n
            y = [reversed_lags[n - 1 - i : 2 * n - 1 - i] @ x for i in rows.indices]
            return np.array(y, np.result_type(self.dtype, x.dtype)).reshape(len(y), x.shape[1])

        return product if once else in_full(x, once)

    def diagonal(self) -> Array:
        return np.full(self.n, self.first_columns[0, 0])

    def scaled(self, alpha: complex) -> "ToeplitzMatrix":
        factors = [[alpha], [alpha.conjugate()]] if alpha.imag else alpha.real
        return self._with_columns(self.first_columns * np.array(factors), abs(alpha))

    def adjoint(self) -> "ToeplitzMatrix":
        if self.hermitian:
            return self
        if self.adjoint_of is not None:
            return self.adjoint_of
        adjoint = self._with_columns(self.first_columns[::-1])
        adjoint.adjoint_of = self
        return adjoint

    def conjugate(self) -> "ToeplitzMatrix":
        return self._with_columns(self.first_columns.conj())

    def shifted(self, shift: complex) -> Self:
        shift = shift if shift.imag else shift.real
        return self._with_columns(
            _with_diagonal(self.first_columns, self.first_columns[0, 0] + shift)
        )

    def submatrix(self, n: int, stride: int) -> "ToeplitzMatrix":
        """Return the principal submatrix on ``n`` indices that are ``stride`` apart."""
        return (
            self
            if n == self.n
            else self._with_columns(self.first_columns[:, ::stride][:, :n].copy())
        )

    def add_diagonal(self, diagonal: Array | complex) -> Matrix:
        if isinstance(diagonal, np.ndarray):
            return super().add_diagonal(diagonal)
        return self.shifted(diagonal)

    def as_entries(self) -> ToeplitzEntries:
        return ToeplitzEntries(
            (self.first_columns[0], self.first_columns[-1].conj()), None, None, self._precision
        )

    def as_tree(self, needed_by: str) -> TreeMatrix:
        def build() -> TreeMatrix:
            log.debug("order %d: building the tree that %s needs", self.n, needed_by)
            return TreeMatrix.build(self.as_entries(), self._options, needed_by)

        built: TreeMatrix | None = self._memo.peek("tree")
        if built is not None and not _meets_rtol(built):  # this matrix's own error does not show it
            warn(
                f"{needed_by} uses a tree that misses rtol, with a relative error of "
                f"{built.accuracy.error / built.norm:.0e}",
                AccuracyWarning,
            )
        return self._memo.get("tree", build)

    def has_accurate_tree(self, max_rank: int) -> bool:
        """Return whether it has a tree within that rank that reaches ``rtol``. It never warns."""
        options = self._options._replace(max_rank=min(max_rank, self._options.max_rank))

        def look() -> bool:
            with serial_blas():
                search = TreeSearch(self.as_entries(), options)
                search.at_any_rank(settle=False)
                if found := search.error <= search.rtol:
                    self._memo.get("tree", lambda: TreeMatrix.from_search(search))
            return found

        if self._memo.peek("tree") is None and not self._memo.get(options, look):
            return False
        built = self._memo.peek("tree")
        return _meets_rtol(built) and built.effective_rank <= max_rank


def _meets_rtol(tree: TreeMatrix) -> bool:
    return tree.accuracy.error <= tree.accuracy.rtol * tree.norm


def _with_diagonal(columns: Array, value: complex) -> Array:
    """Return a copy with that diagonal, and with the adjoint's column if it then differs."""
    columns = np.array(
        columns[[0, -1]] if value.imag else columns,
        np.result_type(columns, value),
    )
    columns[0, 0], columns[1:, 0] = value, value.conjugate()
    return columns


def _estimate_norm(columns: Array, n: int) -> float:
    """Estimate from below, by the first column and row and by the Rayleigh quotients of
    sinusoids. The columns may leave out their last zeros.
    """
    length, real = columns.shape[1], columns.dtype.kind != "c"
    tapered = columns * (np.arange(n, n - length, -1) / n)
    tapered[:, 0] /= 2
    fft = FourierTransform(scipy.fft.next_fast_len(min(n, 16 * length), real), real)
    spectra = fft.forward(tapered, threads=False)
    quotients = max_abs(spectra[0] + spectra[-1].conj())
    return max(quotients, *(norm2(column) for column in columns))
