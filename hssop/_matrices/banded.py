"""A narrowly banded matrix: a sparse operand, or a diagonal that scales another matrix."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from hssop._hss.build.from_band import hss_from_band
from hssop._matrices.tree import ModifiedViaTree, TreeMatrix
from hssop._runtime import checks
from hssop._runtime.arrays import EPS, Array
from hssop._runtime.errors import OperandError
from hssop._runtime.norms import max_abs
from hssop._structures.accuracy import MIN_RTOL, Accuracy
from hssop._structures.modified_hss import ModifiedHSS
from hssop._structures.selection import Selection

WIDEST = 32  # diagonals on each side of the main one
_LEAF = 32


class BandedMatrix(ModifiedViaTree):
    """``values[d, i]`` is the entry in row ``i`` of the diagonal at ``offsets[d]``, which increase.

    If every diagonal is constant, ``values`` has just one column.
    """

    method = "hss"

    def __init__(self, n: int, offsets: Array, values: Array) -> None:
        self.shape, self.offsets, self.values = (n, n), offsets, values
        if values.shape[1] > 1:
            diagonals = [own[rows] for own, rows, _ in self._diagonals()]
            if all(own[0] == own[-1] and (own == own[0]).all() for own in diagonals):
                self.values = np.array([own[:1] for own in diagonals])
        self.block_size, self.is_diagonal = int(self.values.shape[1] == 1), not offsets.any()
        if self.is_diagonal:
            hermitian = values.dtype.kind != "c" or not values.imag.any()
        else:
            pairs = zip(self._adjoint_diagonals(), (offsets, self.values), strict=True)
            hermitian = all(np.array_equal(*pair) for pair in pairs)
        super().__init__((n, n), values.dtype, hermitian)

    @staticmethod
    def from_diagonal(n: int, values: Array | complex) -> "BandedMatrix":
        """Make a diagonal matrix from a number, or from one for each row."""
        values = np.reshape(values, (1, -1))
        return BandedMatrix(
            n, np.zeros(1, np.int64), values.astype(np.result_type(values, float), copy=False)
        )

    @staticmethod
    def from_sparse(matrix: Any) -> "BandedMatrix":
        """Check and copy a caller's square sparse matrix."""
        n, dtype = matrix.shape[0], checks.as_numbers(np.empty(0, matrix.dtype), "the matrix").dtype
        if matrix.format == "dia" and max_abs(matrix.offsets) <= WIDEST:
            offsets = np.sort(matrix.offsets[np.abs(matrix.offsets) < n])
        else:
            matrix = matrix.tocoo()
            offsets = (matrix.col.astype(np.int64) - matrix.row)[matrix.data != 0]
            if (width := int(max_abs(offsets))) > WIDEST:
                raise OperandError(
                    f"a sparse operand must be narrowly banded, with no entry more than {WIDEST} "
                    f"from the diagonal, but this has one at {width}. If it is Toeplitz, build it "
                    "with ToeplitzHSSOperator. For products alone, wrap it in "
                    "scipy.sparse.linalg.aslinearoperator; for vectors, use partial_matvec"
                )
            offsets = np.flatnonzero(np.bincount(offsets + WIDEST)) - WIDEST
        checks.require_memory(n * len(offsets), dtype, "the sparse operand's diagonals")
        values = np.zeros((len(offsets), n), dtype)
        for own, offset in zip(values, offsets.tolist(), strict=True):
            own[max(-offset, 0) : n - max(offset, 0)] = matrix.diagonal(offset)
        if (index := checks.first_not_finite(values)) is not None:
            position = index[1], index[1] + int(offsets[index[0]])
            raise ValueError(
                f"a sparse operand must be finite, but is {values[index]} at {position}"
            )
        if not (used := values.any(axis=1)).any():
            return BandedMatrix.from_diagonal(n, dtype.type(0))
        return BandedMatrix(
            n, offsets[used].astype(np.int64), values if used.all() else values[used]
        )

    def _diagonals(self) -> Iterator[tuple[Array, slice, slice]]:
        """Yield each diagonal's values for all rows, the rows that it lies in, and their
        columns.
        """
        n = self.n
        for own, offset in zip(self.values, self.offsets.tolist(), strict=True):
            before, after = max(-offset, 0), max(offset, 0)
            yield np.broadcast_to(own, n), slice(before, n - after), slice(after, n - before)

    def _by_columns(self) -> Array:
        if self.values.shape[1] == 1:
            return self.values
        values = np.zeros_like(self.values)
        for target, (own, rows, columns) in zip(values, self._diagonals(), strict=True):
            target[columns] = own[rows]
        return values

    def _adjoint_diagonals(self) -> tuple[Array, Array]:
        return -self.offsets[::-1], self._by_columns()[::-1].conj()

    def row_sizes(self) -> Array:
        """Return the modulus of the largest entry in each row."""
        sizes: Array = np.abs(self.values).max(axis=0)
        return sizes

    def divided(self, rows: Array, columns: Array) -> "BandedMatrix":
        """Return it with its rows and its columns divided by two vectors. Zeros stay zero."""
        values = np.zeros((len(self.offsets), self.n), self.dtype)
        for target, (own, down, across) in zip(values, self._diagonals(), strict=True):
            present = own[down] != 0
            np.divide(own[down], rows[down], target[down], where=present)
            np.divide(target[down], columns[across], target[down], where=present)
        return BandedMatrix(self.n, self.offsets, values)

    def at(self, rows: Array, columns: Array) -> Array:
        """Return the entries at two arrays of indices that broadcast. A negative index gives 0."""
        offsets = columns - rows
        which = np.minimum(self.offsets.searchsorted(offsets), len(self.offsets) - 1)
        present = (self.offsets[which] == offsets) & (rows >= 0) & (columns >= 0)
        return np.where(present, self.values[which, 0 if self.toeplitz else rows], 0)

    @property
    def level_shared(self) -> bool:
        return self.toeplitz

    @property
    def accuracy(self) -> Accuracy:
        norm = self._memo.get("norm", lambda: sum(map(max_abs, self.values)))
        return Accuracy(norm, EPS * norm * (not self.is_diagonal), MIN_RTOL)

    def storage(self) -> Iterable[object]:
        return *super().storage(), self.values

    def matmat(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            if self.is_diagonal:
                return np.asarray(self.values.T * x)
            y = np.zeros_like(x, np.result_type(self.dtype, x.dtype))
            for own, rows, columns in self._diagonals():
                y[rows] += own[rows, None] * x[columns]
        return y

    def entries(self, rows: Selection, columns: Array) -> Array:
        return self.at(rows.array()[:, None], columns)

    def diagonal(self) -> Array:
        return self.at(*[np.arange(self.n)] * 2)

    def adjoint(self) -> "BandedMatrix":
        return self if self.hermitian else BandedMatrix(self.n, *self._adjoint_diagonals())

    def conjugate(self) -> "BandedMatrix":
        return BandedMatrix(self.n, self.offsets, self.values.conj())

    def on_tree_of(self, other: ModifiedHSS) -> TreeMatrix:
        """Return it as a tree that has the leaves and the gaps of another matrix."""
        leaves = [(batch.count, batch.size) for batch in other.hss.levels[0]]
        block_size = self.block_size * (other.keep is None)  # else it is spread over the gaps
        return TreeMatrix(hss_from_band(self, leaves, other.keep), self.accuracy, block_size)

    def as_tree(self, needed_by: str) -> TreeMatrix:
        def build() -> TreeMatrix:
            count, rest = divmod(self.n, _LEAF)
            leaves = [(count, _LEAF)] * (count > 0) + [(1, rest)] * (rest > 0 or not count)
            return TreeMatrix(hss_from_band(self, leaves, None), self.accuracy, self.block_size)

        return self._memo.get("tree", build)
