"""A narrowly banded matrix: a sparse operand, or the weights on another matrix's rows."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hssop._algebra.band_form import band_matrix
from hssop._algebra.by_tree import ByTree
from hssop._algebra.symbol import Symbol, digest
from hssop._core import checks
from hssop._core.accuracy import ROUNDING, Accuracy
from hssop._core.errors import OperandError
from hssop._core.form import EPS, Array
from hssop._core.matrix import Matrix
from hssop._core.norm import max_abs
from hssop._core.selection import Selection
from hssop._tree import Tree

WIDEST = 32  # diagonals on each side of the main one
_LEAF = 32


class Banded(ByTree):
    """``values[d, i]`` is the entry in row ``i`` of the diagonal at ``offsets[d]``, which increase.

    If every diagonal is constant, ``values`` has just one column.
    """

    method = "hss"

    def __init__(self, n: int, offsets: Array, values: Array) -> None:
        self.n, self.offsets, self.values = n, offsets, values
        if values.shape[1] > 1:
            diagonals = [own[rows] for own, rows, _ in self._diagonals()]
            if all(own[0] == own[-1] and (own == own[0]).all() for own in diagonals):
                self.values = np.array([own[:1] for own in diagonals])
        self.toeplitz, self.is_diagonal = self.values.shape[1] == 1, not offsets.any()
        if self.is_diagonal:
            hermitian = values.dtype.kind != "c" or not values.imag.any()
        else:
            mirrored = zip(self._mirrored(), (offsets, self.values), strict=True)
            hermitian = all(np.array_equal(*pair) for pair in mirrored)
        super().__init__(n, values.dtype, hermitian)

    @staticmethod
    def diagonal_of(n: int, values: Array | complex) -> "Banded":
        """From a number, or from one for each row."""
        values = np.reshape(values, (1, -1))
        return Banded(
            n, np.zeros(1, np.int64), values.astype(np.result_type(values, float), copy=False)
        )

    @staticmethod
    def from_sparse(matrix: Any) -> "Banded":
        """A copy of a square one."""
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
            place = index[1], index[1] + int(offsets[index[0]])
            raise ValueError(f"a sparse operand must be finite, but is {values[index]} at {place}")
        if not (used := values.any(axis=1)).any():
            return Banded.diagonal_of(n, dtype.type(0))
        return Banded(n, offsets[used].astype(np.int64), values if used.all() else values[used])

    def _diagonals(self) -> Iterator[tuple[Array, slice, slice]]:
        """Each one's values for all rows, the rows that it lies in, and their columns."""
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

    def _mirrored(self) -> tuple[Array, Array]:
        return -self.offsets[::-1], self._by_columns()[::-1].conj()

    def symbol(self) -> Symbol:
        """Equal matrices have equal ones."""
        if self.is_diagonal and self.toeplitz:
            return Symbol.identity().scaled(self.values.item())

        def name(band: Banded) -> bytes:
            return digest(band.offsets.tobytes(), np.ascontiguousarray(band.values + 0.0).data)

        def pair(band: Banded) -> list[bytes]:
            return [name(band)] * 2 if band.hermitian else [name(band), name(band.adjoint())]

        own = pair(self)
        return Symbol.of(own + (pair(self.conjugate()) if self.dtype.kind == "c" else own))

    def row_sizes(self) -> Array:
        """The largest entry in each row."""
        sizes: Array = np.abs(self.values).max(axis=0)
        return sizes

    def divided(self, rows: Array, columns: Array) -> "Banded":
        """With its rows and its columns divided by two vectors. Zeros stay so."""
        values = np.zeros((len(self.offsets), self.n), self.dtype)
        for target, (own, down, across) in zip(values, self._diagonals(), strict=True):
            present = own[down] != 0
            np.divide(own[down], rows[down], target[down], where=present)
            np.divide(target[down], columns[across], target[down], where=present)
        return Banded(self.n, self.offsets, values)

    def at(self, rows: Array, columns: Array) -> Array:
        """The entries at two arrays of indices that broadcast. A negative index gives 0."""
        offsets = columns - rows
        which = np.minimum(self.offsets.searchsorted(offsets), len(self.offsets) - 1)
        present = (self.offsets[which] == offsets) & (rows >= 0) & (columns >= 0)
        return np.where(present, self.values[which, 0 if self.toeplitz else rows], 0)

    @property
    def shared(self) -> bool:
        return self.toeplitz

    @property
    def accuracy(self) -> Accuracy:
        norm = self.memo.get("norm", lambda: sum(map(max_abs, self.values)))
        return Accuracy(norm, EPS * norm * (not self.is_diagonal), ROUNDING)

    def arrays(self) -> Iterator[Array]:
        yield self.values
        if "tree" in self.memo.values:
            yield from self.memo.values["tree"].arrays()

    def times(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            if self.is_diagonal:
                return np.asarray(self.values.T * x)
            y = np.zeros_like(x, np.result_type(self.dtype, x.dtype))
            for own, rows, columns in self._diagonals():
                y[rows] += own[rows, None] * x[columns]
        return y

    def times_chunked(self, x: Any, name: str, finite: bool) -> Any:
        if not self.is_diagonal:
            return super().times_chunked(x, name, finite)
        from hssop._apply import chunked  # imports Dask

        return chunked.weighted(self.values[0], self.n, x, name, finite)

    def entries(self, rows: Selection, columns: Array) -> Array:
        return self.at(rows.array()[:, None], columns)

    def diagonal(self) -> Array:
        return self.at(*[np.arange(self.n)] * 2)

    def adjoint(self) -> "Banded":
        return self if self.hermitian else Banded(self.n, *self._mirrored())

    def conjugate(self) -> "Banded":
        return Banded(self.n, self.offsets, self.values.conj())

    def on_tree_of(self, other: Matrix) -> Tree:
        """With the leaves and the gaps of another matrix."""
        leaves = [(run.count, run.size) for run in other.form.levels[0]]
        toeplitz = self.toeplitz and other.keep is None  # else it is spread over the gaps
        return Tree(band_matrix(self, leaves, other.keep), self.accuracy, toeplitz)

    def tree(self, wanted_by: str) -> Tree:
        def build() -> Tree:
            count, rest = divmod(self.n, _LEAF)
            leaves = [(count, _LEAF)] * (count > 0) + [(1, rest)] * (rest > 0 or not count)
            return Tree(band_matrix(self, leaves, None), self.accuracy, self.toeplitz)

        return self.memo.get("tree", build)
