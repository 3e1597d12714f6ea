"""Some rows and columns of another matrix, in any order.

A Hankel matrix is a Toeplitz one with its columns reversed. A rectangle that has a tree is the
leading part of a square one.
"""

from collections.abc import Iterable

import numpy as np
import scipy.sparse

from hssop._matrices.implicit import TreelessMatrix
from hssop._matrices.matrix import Matrix, RowProduct
from hssop._runtime import checks
from hssop._runtime.arrays import Array
from hssop._structures.accuracy import Accuracy
from hssop._structures.selection import Selection, as_index

Indices = range | Array  # of the base, with none repeated
# A vector that fills less than one of the base's columns in this many is passed on as sparse.
_SPARSE = 64


def _at(indices: Indices, chosen: Indices) -> Indices:
    """Return ``indices[chosen]``, without expanding a range."""
    if isinstance(indices, np.ndarray):
        return indices[as_index(chosen)]
    start, step = indices.start, indices.step
    if isinstance(chosen, range):
        return range(start + step * chosen.start, start + step * chosen.stop, step * chosen.step)
    return start + step * chosen.astype(np.int64, copy=False)


def _is_reversed(indices: Indices) -> bool:
    return isinstance(indices, range) and indices.step < 0


class Submatrix(TreelessMatrix):
    """``base[rows][:, columns]``, whose norm is about this ``share`` of the base's.

    The rows and the columns each increase, or are a range that is reversed. In increasing order,
    they are the base's first blocks, cut to the shape of its own ``blocks``.
    """

    def __init__(
        self, base: Matrix, rows: Indices, columns: Indices, blocks: tuple[int, int],
        share: float = 1.0,
    ) -> None:  # fmt: skip
        self.hankel = blocks == (1, 1) and _is_reversed(rows) != _is_reversed(columns)
        symmetric = self.hankel and len(rows) == len(columns) and base.dtype.kind != "c"
        super().__init__((len(rows), len(columns)), base.dtype, symmetric)
        self.base, self.rows, self.columns, self.method = base, rows, columns, base.method
        self._blocks, self._share = blocks, share

    @staticmethod
    def with_reversed_columns(toeplitz: Matrix) -> "Submatrix":
        """Return the Hankel matrix that a Toeplitz one of any kind and shape gives."""
        if isinstance(toeplitz, Submatrix):
            return toeplitz._like(toeplitz.base, toeplitz.rows, toeplitz.columns[::-1])
        rows, columns = map(range, toeplitz.shape)
        return Submatrix(toeplitz, rows, columns[::-1], (1, 1))

    def _like(self, base: Matrix, rows: Indices, columns: Indices) -> "Submatrix":
        return Submatrix(base, rows, columns, self._blocks, self._share)

    def with_base(self, base: Matrix) -> "Submatrix":
        """Return the same part of another matrix with the base's structure."""
        return self._like(base, self.rows, self.columns)

    def is_same_part(self, other: "Submatrix") -> bool:
        """Return whether another has the same rows and columns, of a base of the same shape."""
        first, second = ((e.base.shape, e.shape, e._blocks, e.reversals) for e in (self, other))
        return first == second

    @property
    def reversals(self) -> tuple[slice, slice]:
        """The slices that put its rows, and its columns, in increasing order."""
        down, across = (-1 if _is_reversed(each) else 1 for each in (self.rows, self.columns))
        return slice(None, None, down), slice(None, None, across)

    def in_order(self) -> Matrix:
        """Return the matrix with its rows and columns in increasing order."""
        if self.shape == self.base.shape:
            return self.base
        down, across = self.reversals
        return self._like(self.base, self.rows[down], self.columns[across])

    @property
    def block_shape(self) -> tuple[int, int] | None:
        return None if _is_reversed(self.rows) or _is_reversed(self.columns) else self._blocks

    @property
    def accuracy(self) -> Accuracy:
        return self.base.accuracy._replace(norm=self._share * self.base.accuracy.norm)

    @property
    def rounding_scale(self) -> float:
        return self.base.rounding_scale

    @property
    def typical_gain(self) -> float:
        return self.base.typical_gain

    def would_overflow(self, factor: float = 1.0, shift: float = 0.0) -> bool:
        return self.base.would_overflow(factor, shift)

    @property
    def full_order(self) -> int:
        return self.base.full_order

    @property
    def ranks(self) -> tuple[int, ...]:
        return self.base.ranks

    def storage(self) -> Iterable[object]:
        return *super().storage(), self.base, self.rows, self.columns

    def _spread(self, x: Array) -> Array:
        """Return rows for all of the base's columns."""
        if len(x) == (length := self.base.shape[1]):
            return x[self.reversals[1]]
        checks.require_memory(length * x.shape[1], x.dtype, "the product")
        spread = np.zeros((length, x.shape[1]), x.dtype)
        spread[as_index(self.columns)] = x
        return spread

    def matmat(self, x: Array) -> Array:
        y = self.base.matmat(self._spread(x))
        y = Selection(self.rows, self.shape[:1]).take(y)
        return y.copy("F") if _is_reversed(self.rows) else y

    def _in_base(self, rows: Selection) -> Selection:
        return Selection(_at(self.rows, rows.indices), rows.shape)

    def rows_of_product(self, x: Array | scipy.sparse.csc_array, once: bool) -> RowProduct:
        spread: Array | scipy.sparse.csc_array
        if isinstance(x, np.ndarray) and _SPARSE * len(x) >= self.base.shape[1]:
            spread = self._spread(x)
        else:
            x, shape = scipy.sparse.csc_array(x), (self.base.shape[1], x.shape[1])
            spread = scipy.sparse.csc_array((x.data, _at(self.columns, x.indices), x.indptr), shape)
        product = self.base.rows_of_product(spread, once)
        return lambda rows: product(self._in_base(rows))

    def entries(self, rows: Selection, columns: Array) -> Array:
        return self.base.entries(self._in_base(rows), np.asarray(_at(self.columns, columns)))

    def diagonal(self) -> Array:
        (m, n), count = self.shape, min(self.shape)
        if self.hankel:  # it has every other entry of the first column and the last row
            last = self.adjoint().entries(Selection.all(n), np.array([m - 1]))[1:, 0].conj()
            return np.concatenate([self.first_column(), last])[: 2 * count - 1 : 2].copy()
        if (blocks := self.block_shape) is None or blocks[0] != blocks[1]:
            return super().diagonal()
        first = self.entries(Selection.all(blocks[0]), np.arange(blocks[0]))
        return np.tile(first.diagonal(), count // blocks[0])

    def scaled(self, alpha: complex) -> "Submatrix":
        return self.with_base(self.base.scaled(alpha))

    def adjoint(self) -> "Submatrix":
        def make() -> Submatrix:
            blocks = self._blocks[::-1]
            return Submatrix(self.base.adjoint(), self.columns, self.rows, blocks, self._share)

        return self if self.hermitian else self._memo.get("adjoint", make)

    def conjugate(self) -> "Submatrix":
        return self.with_base(self.base.conjugate()) if self.dtype.kind == "c" else self
