"""An exact Toeplitz or block Toeplitz matrix, stored as its first columns and multiplied by FFT."""

import math
from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np
import scipy.sparse

from hssop._dispatch import selector
from hssop._dispatch.plan import Algorithm
from hssop._entries.block_entries import BlockEntries
from hssop._entries.entries import Entries, require_finite_norm
from hssop._entries.toeplitz_entries import ToeplitzEntries
from hssop._fft.convolution import Convolution
from hssop._hss.build.options import TreeOptions
from hssop._hss.build.search import TreeSearch
from hssop._matrices.implicit import ImplicitMatrix, ModifiedMatrix
from hssop._matrices.matrix import Matrix, RowProduct
from hssop._matrices.tree import HasTree, TreeMatrix
from hssop._native.lattice.scales import channel_scales
from hssop._runtime import checks
from hssop._runtime.arrays import EPS, Array, adjoint, last_nonzero, scaled_copy
from hssop._runtime.blas import serial_blas
from hssop._runtime.errors import AccuracyWarning, log, warn
from hssop._runtime.norms import norm2
from hssop._structures.accuracy import HERMITIAN_TOLERANCE, Accuracy
from hssop._structures.first_columns import (
    beyond_first_block,
    blocks_by_lag,
    channel_sizes,
    dense_matrix,
    entries_at,
    entries_by_lag,
    from_blocks,
    side_by_side,
    to_blocks,
    with_diagonal,
)
from hssop._structures.modification import UNMODIFIED, Grid, Modification
from hssop._structures.selection import Selection
from hssop._toeplitz.norm import estimate_norm, rounding_asymmetry


class ToeplitzMatrix(ImplicitMatrix, HasTree):
    """``first_columns`` has the layout that `_structures.first_columns` describes.

    ``options``, and the ``precision`` of the caller's values, are kept in case a tree is needed. If
    a matrix of scalars was made as the adjoint of another, that one is ``adjoint_of``, and the two
    share a solver. ``bandwidths`` counts the diagonals below and above the main one, to the last
    nonzero. The columns need not be read past the position that they are known to be ``zero_from``.
    """

    def __init__(
        self, columns: Array, options: TreeOptions, precision: float, error: float = 0.0,
        zero_from: int | None = None, block_size: int = 1,
    ) -> None:  # fmt: skip
        self.block_size = q = block_size
        n, widths = columns.shape[1] // q, [last_nonzero(own[:zero_from]) // q for own in columns]
        band = columns[:, : q * (max(widths) + 1)]
        with np.errstate(all="ignore"):
            norm = estimate_norm(band, n, q)
            require_finite_norm(norm)
            if len(band) == 2 and (asymmetry := rounding_asymmetry(band, n, q, norm)) is not None:
                columns, error, widths = columns[:1].copy(), error + asymmetry, [max(widths)]
                columns[0, : band.shape[1]] -= (band[0] - band[1]) / 2
                columns[0, :q] = columns[0, :q].real
        super().__init__((n, n), columns.dtype, len(columns) == 1)
        self.first_columns, self._options, self._precision = columns, options, precision
        self.bandwidths = widths[0], widths[-1]
        self._accuracy = Accuracy(norm, max(error, EPS * norm), options.tolerance(precision))
        self.adjoint_of: ToeplitzMatrix | None = None

    @staticmethod
    def build(entries: Entries, options: TreeOptions) -> "ToeplitzMatrix":
        remedy, q = '; for a smooth kernel, method="hss" takes almost none', entries.block_size
        checks.require_memory(
            selector.FFT_VECTORS * entries.n * q, entries.dtype, 'method="fft"', remedy
        )
        columns = entries.first_columns()
        columns = with_diagonal(columns, columns[0, :q]) if columns[0, :q].imag.any() else columns
        return ToeplitzMatrix(columns, options, entries.precision, block_size=q)

    @staticmethod
    def behind(tree: TreeMatrix) -> Matrix:
        """Return the matrix that a tree with ``exact`` columns approximates, with its gaps and its
        diagonal.
        """
        base, (keep, diagonal) = tree.unmodified()
        assert tree.exact is not None
        head, q = tree.exact.values(), len(tree.exact.diagonal)
        columns = np.zeros((len(head), base.n * q), head.dtype)
        for triangle, width in enumerate(tree.exact.bandwidths[: len(head)]):
            if width * q >= head.shape[1]:  # of the far lags of a kernel, only the tree is left
                columns[triangle] = _lower_triangle(base.adjoint() if triangle else base, q)
        columns[:, : head.shape[1]] = head
        zero_from = q * (max(tree.exact.bandwidths) + 1)
        whole = ToeplitzMatrix(columns, TreeOptions(tree.accuracy.rtol), EPS, 0.0, zero_from, q)
        if keep is None and diagonal is None:
            return whole
        return ModifiedMatrix(whole, Modification(keep, diagonal))

    @staticmethod
    def from_hermitian(hermitian: Matrix) -> "ToeplitzMatrix":
        """Convert a Hermitian Toeplitz matrix of any other kind, by reading its first column."""
        (_, error, rtol), q = hermitian.accuracy, hermitian.block_size
        vectors = selector.FFT_VECTORS * hermitian.n * q
        checks.require_memory(vectors, hermitian.dtype, "the Cholesky factor")
        if isinstance(hermitian, TreeMatrix) and hermitian.exact is not None:
            hermitian, error = ToeplitzMatrix.behind(hermitian), 0.0
        column = _lower_triangle(hermitian, q)[None]
        column = with_diagonal(column, column[0, :q].real)
        return ToeplitzMatrix(column, TreeOptions(rtol), EPS, error, block_size=q)

    @staticmethod
    def from_sum(terms: Sequence[tuple[complex, Matrix]], hermitian: bool) -> "ToeplitzMatrix":
        """Add multiples of Toeplitz matrices of any kind, and take the ``hermitian`` part if
        asked.
        """
        n, dtype = terms[0][1].n, np.result_type(*(np.result_type(a, t.dtype) for a, t in terms))
        q = math.lcm(*(term.block_size for _, term in terms))
        checks.require_memory(selector.FFT_VECTORS * n * q, dtype, 'a sum with method="fft"')
        columns = np.zeros((2, n * q), dtype)
        error = 0.0
        options = TreeOptions(0.0)
        precision = EPS
        with np.errstate(all="ignore"):
            for alpha, term in terms:
                if isinstance(term, ToeplitzMatrix):
                    precision = max(precision, term._precision)
                    options = term._options._replace(rtol=options.rtol)
                if isinstance(term, ToeplitzMatrix) and term.block_size == q:
                    own = term.first_columns
                else:
                    own = np.stack([_lower_triangle(each, q) for each in (term, term.adjoint())])
                columns += np.array([[alpha], [alpha.conjugate()]]) * own
                error += abs(alpha) * term.accuracy.error
                options = options._replace(rtol=max(options.rtol, term.accuracy.rtol))
        columns = with_diagonal(columns, columns[0, :q])
        columns = columns[:1] / 2 + columns[1:] / 2 if hermitian else columns
        return ToeplitzMatrix(columns, options, precision, error, block_size=q)

    def _with_columns(self, columns: Array, factor: float = 1.0, q: int = 0) -> Self:
        error, q = factor * self.accuracy.error, q or self.block_size
        return type(self)(columns, self._options, self._precision, error, block_size=q)

    @property
    def accuracy(self) -> Accuracy:
        return self._accuracy

    def storage(self) -> Iterable[object]:
        return *super().storage(), self.first_columns

    @property
    def band(self) -> Array:
        """The first columns, without their last zeros."""
        return self.first_columns[:, : self.block_size * (max(self.bandwidths) + 1)]

    @property
    def off_block_bandwidths(self) -> tuple[int, int]:
        """The bandwidths, but 0 for a side that is zero outside the diagonal blocks."""
        return beyond_first_block(self.first_columns, self.block_size, self.bandwidths)

    def blocks(self) -> Array:
        """Return each triangle's first block column. Never write to it."""
        return to_blocks(self.first_columns, self.block_size, self.n)

    @property
    def typical_gain(self) -> float:
        share = (1 + self.hermitian) / self.block_size
        return min(self._memo.get("gain", lambda: norm2(self.band)) * share**0.5, self.norm)

    def convolution(self) -> Convolution:
        def make() -> Convolution:
            blocks = to_blocks(self.band, self.block_size, self.n)
            return Convolution.of_blocks(blocks, self.n // self.block_size)

        return self._memo.get("convolution", make)

    def matmat(self, x: Array) -> Array:
        return self.convolution().matmat(x)

    def at(self, rows: Array, columns: Array) -> Array:
        """Return the entries at indices that broadcast."""
        return entries_at(self.first_columns, self.block_size, rows, columns)

    def first_column(self) -> Array:
        return np.array(self.first_columns[0, :: self.block_size])

    def entries(self, rows: Selection, columns: Array) -> Array:
        q, wanted, columns = self.block_size, rows.array(), columns[:, None]
        if len(wanted) * len(columns) < self.n * q:
            return self.at(wanted, columns).T
        starts = columns % q * (2 * self.n - 1) + self.n - 1 - columns
        return np.asarray(entries_by_lag(self.first_columns, q).take(wanted + starts)).T

    def toarray(self) -> Array:
        return dense_matrix(blocks_by_lag(self.blocks()))

    def rows_of_product(self, x: Array | scipy.sparse.csc_array, once: bool) -> RowProduct:
        in_full, n, q = super().rows_of_product, self.n, self.block_size

        def product(rows: Selection) -> Array:
            plan = selector.toeplitz_rows(self.n, rows=len(rows.indices))
            if plan.choice() is Algorithm.FULL_PRODUCT:
                return in_full(x, once)(rows)
            by_row = side_by_side(blocks_by_lag(self.blocks()))
            y = [by_row[i % q, n - q - i // q * q :][:n] @ x for i in rows.indices]
            return np.array(y, np.result_type(self.dtype, x.dtype)).reshape(len(y), x.shape[1])

        return product if once else in_full(x, once)

    def diagonal(self) -> Array:
        return np.tile(self.first_columns[0, : self.block_size], self.n // self.block_size)

    def scaled(self, alpha: complex) -> "ToeplitzMatrix":
        factors = [[alpha], [alpha.conjugate()]] if alpha.imag else alpha.real
        return self._with_columns(self.first_columns * np.array(factors), abs(alpha))

    def channel_scales(self, added: Array | float = 0.0) -> tuple[Array, Array] | None:
        """Return the scales that even out the channels' rows and columns, if any are needed.

        They allow for a diagonal whose least modulus in each channel is ``added``.
        """
        q = self.block_size
        sizes = self._memo.get("sizes", lambda: channel_sizes(to_blocks(self.band, q, self.n)))
        scales = channel_scales(np.maximum(sizes, np.eye(q) * added))
        heard = [
            each[(sizes + np.eye(q) * added).any(axis)]
            for each, axis in zip(scales, (1, 0), strict=True)
        ]
        return scales if selector.scales_channels(self.n, *heard) else None

    def with_scaled_channels(self, left: Array, right: Array) -> Self:
        """Multiply each channel's rows and its columns by powers of two."""
        both = self.hermitian and np.array_equal(left, right)
        rows, columns = np.array([[left, right], [right, left]])[: 2 - both].swapaxes(0, 1)
        blocks = self.blocks() * rows[:, None, :, None] * columns[:, None, None]
        # Rounding is relative to each entry, and is scaled with it. A tree's error is not.
        rounded = self.accuracy.error <= 4 * HERMITIAN_TOLERANCE * self.norm
        return self._with_columns(from_blocks(blocks), 0 if rounded else left.max() * right.max())

    def adjoint(self) -> "ToeplitzMatrix":
        if self.hermitian:
            return self
        if self.adjoint_of is not None:
            return self.adjoint_of
        adjoint = self._with_columns(self.first_columns[::-1])
        adjoint.adjoint_of = self if self.toeplitz else None
        return adjoint

    def conjugate(self) -> "ToeplitzMatrix":
        return self._with_columns(self.first_columns.conj())

    def shifted(self, shift: Array | complex) -> Self:
        """Add a number to the diagonal, or one for each channel."""
        diagonal = self.first_columns[0, : self.block_size] + scaled_copy(np.asarray(shift))
        return self._with_columns(with_diagonal(self.first_columns, diagonal))

    def shift_channels(self, values: Array) -> Matrix:
        fits = len(values) == self.block_size
        return self.shifted(values) if fits else super().shift_channels(values)

    def submatrix(self, grid: Grid) -> "ToeplitzMatrix":
        """Return the principal submatrix on a grid's channels and times."""
        if grid.order == self.n:
            return self
        q, channels = len(grid.channels), list(grid.channels)
        blocks = self.blocks()[:, :: grid.stride][:, : grid.order // q]
        blocks = blocks if q == self.block_size else blocks[..., channels, :][..., channels]
        return self._with_columns(from_blocks(blocks), q=q)

    def add_diagonal(self, diagonal: Array | complex) -> Matrix:
        if not isinstance(diagonal, np.ndarray):
            return self.shifted(diagonal)
        shifts = None if self.toeplitz else UNMODIFIED.channel_values(diagonal, self.block_size)
        return super().add_diagonal(diagonal) if shifts is None else self.shifted(shifts)

    def as_entries(self) -> Entries:
        q, precision = self.block_size, self._precision
        if q == 1:
            pair = self.first_columns[0], self.first_columns[-1].conj()
            return ToeplitzEntries(pair, None, None, precision)
        blocks = self.blocks()
        return BlockEntries({"c": blocks[0], "r": adjoint(blocks[-1])}, self.n // q, q, precision)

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


def _lower_triangle(matrix: Matrix, q: int) -> Array:
    """Read the first of the first columns from a block Toeplitz matrix of any kind."""
    if q == 1:
        return matrix.first_column()
    column = matrix.entries(Selection.all(matrix.n), np.arange(q))
    return np.asarray(from_blocks(column.reshape(1, -1, q, q))[0])
