"""Matrices that are known by their products. These make up the ``"fft"`` method."""

from collections.abc import Iterable

import numpy as np

from hssop._dispatch import selector
from hssop._dispatch.plan import Algorithm
from hssop._matrices.matrix import Matrix
from hssop._matrices.tree import HasTree, TreeMatrix, tree_of
from hssop._runtime.arrays import Array, adjoint
from hssop._runtime.errors import CompressionError
from hssop._structures.accuracy import Accuracy
from hssop._structures.hss_matrix import HSSMatrix
from hssop._structures.modification import UNMODIFIED, Modification
from hssop._structures.modified_hss import ModifiedHSS
from hssop._structures.selection import Selection

_COLUMNS = 256  # that are found at a time


class ImplicitMatrix(Matrix):
    """A matrix that keeps any gaps or added diagonal outside itself, in a `ModifiedMatrix`."""

    method = "fft"

    def add_diagonal(self, diagonal: Array | complex) -> Matrix:
        return ModifiedMatrix(self, UNMODIFIED.add_diagonal(diagonal, self.n))

    def restricted(self, keep: Array) -> Matrix:
        return ModifiedMatrix(self, Modification(keep))

    def diagonal(self) -> Array:
        """Read it from the columns, for a matrix that has no better means, while that is quick."""
        if not selector.diagonal_by_products(n := min(self.shape)):
            raise CompressionError(self.lacks_tree("diagonal"))
        values = np.empty(n, self.dtype)
        for first in range(0, n, _COLUMNS):
            some = np.arange(first, min(first + _COLUMNS, n))
            values[some] = self.entries(Selection(some, some.shape), some).diagonal()
        return values

    def as_one_leaf(self) -> TreeMatrix:
        """Return the dense matrix as a tree of one leaf."""
        D = np.ascontiguousarray(self.toarray())
        if self.hermitian:
            D = D / 2 + adjoint(D) / 2
        return TreeMatrix(ModifiedHSS(HSSMatrix.dense(D), self.hermitian), self.accuracy)


class TreelessMatrix(ImplicitMatrix, HasTree):
    """A matrix whose only tree is one dense leaf, which it has if it is square and small."""

    treeless = True

    def as_tree(self, needed_by: str) -> TreeMatrix:
        if not (self.square and selector.treeless_as_leaf(self.n)):
            raise CompressionError(self.lacks_tree(needed_by))
        return self._memo.get("tree", self.as_one_leaf)


class ModifiedMatrix(ImplicitMatrix, HasTree):
    """A square ``base`` with gaps, an added diagonal, or both."""

    def __init__(self, base: Matrix, modification: Modification) -> None:
        shape, dtype = (modification.order(base.n),) * 2, modification.dtype(base.dtype)
        super().__init__(shape, dtype, base.hermitian and modification.is_real)
        self.base, self.modification, self.on_grid = base, modification, base.on_grid
        self.method, self.treeless = base.method if base.treeless else "fft", base.treeless

    @property
    def ranks(self) -> tuple[int, ...]:
        return self.base.ranks

    @property
    def accuracy(self) -> Accuracy:
        return self.base.accuracy

    @property
    def magnitude(self) -> float:
        return self.accuracy.norm + self.modification.largest_added

    @property
    def rounding_scale(self) -> float:
        # A row with a huge diagonal has a tiny unknown, so only the least entry counts.
        diagonal = self.modification.diagonal
        least = 0.0 if diagonal is None or not self.n else float(np.abs(diagonal).min())
        return max(self.accuracy.norm, least) or self.magnitude

    @property
    def typical_gain(self) -> float:
        scale = self.rounding_scale
        return scale if scale > self.accuracy.norm else self.base.typical_gain

    @property
    def norm(self) -> float:
        return self._memo.get("norm", self.probed_norm)

    @property
    def full_order(self) -> int:
        return self.base.full_order

    def storage(self) -> Iterable[object]:
        return *super().storage(), self.base, self.modification

    def matmat(self, x: Array) -> Array:
        return self.modification.matmat(self.base.matmat, self.base.n, x, "F")

    def entries(self, rows: Selection, columns: Array) -> Array:
        wanted = rows.array()
        in_base = self.modification.in_base
        diagonal = self.modification.diagonal
        values = self.base.entries(Selection(in_base(wanted), rows.shape), in_base(columns))
        if diagonal is not None:
            values = values.astype(self.dtype, copy=False)
            j, i = np.divmod(np.flatnonzero(columns[:, None] == wanted), len(wanted))
            values[i, j] += diagonal[columns[j]]
        return values

    def diagonal(self) -> Array:
        values, added = self.modification.gather(self.base.diagonal()), self.modification.diagonal
        return values if added is None else values + added

    def scaled(self, alpha: complex) -> Matrix:
        return ModifiedMatrix(self.base.scaled(alpha), self.modification.scaled(alpha))

    def adjoint(self) -> Matrix:
        if self.hermitian:
            return self
        return ModifiedMatrix(self.base.adjoint(), self.modification.conjugate())

    def conjugate(self) -> Matrix:
        return ModifiedMatrix(self.base.conjugate(), self.modification.conjugate())

    def add_diagonal(self, diagonal: Array | complex) -> Matrix:
        """Add a diagonal. A number for each channel goes into the base, so solves stay direct."""
        if self.modification.diagonal is None and self.base.absorbs_shift:
            if not isinstance(diagonal, np.ndarray):
                return ModifiedMatrix(self.base.add_diagonal(diagonal), self.modification)
            q = self.base.block_size
            if q > 1 and (shifts := self.modification.channel_values(diagonal, q)) is not None:
                return ModifiedMatrix(self.base.shift_channels(shifts), self.modification)
        return ModifiedMatrix(self.base, self.modification.add_diagonal(diagonal, self.base.n))

    def restricted(self, keep: Array) -> Matrix:
        return ModifiedMatrix(self.base, self.modification.restricted(keep))

    def unmodified(self) -> tuple[Matrix, Modification]:
        return self.base, self.modification

    def as_tree(self, needed_by: str) -> TreeMatrix:
        keep, diagonal = self.modification
        dense = selector.tree_of_modified(self.n).choice() is Algorithm.DENSE
        whole = None if dense else tree_of(self.base, needed_by)  # it warns each time, if it must

        def modify() -> TreeMatrix:
            if whole is None:
                tree = ModifiedMatrix(self.base, Modification(keep)).as_one_leaf()
            else:
                tree = whole if keep is None else whole.restricted(keep)
            return tree if diagonal is None else tree.add_diagonal(diagonal)

        return self._memo.get("tree", modify)
