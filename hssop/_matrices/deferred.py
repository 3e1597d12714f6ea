"""The tree of a narrow band, which is built when it is first needed.

With gaps or a diagonal such a band is eliminated as it is, and a triangle is solved by
substitution. Up to some tens of thousands of rows, either takes less time than building the tree.
"""

from collections.abc import Iterable

import numpy as np

from hssop._matrices.matrix import Matrix
from hssop._matrices.toeplitz import ToeplitzMatrix
from hssop._matrices.tree import TreeMatrix
from hssop._runtime.arrays import Array
from hssop._structures.accuracy import Accuracy
from hssop._structures.exact_columns import ExactColumns
from hssop._structures.modification import UNMODIFIED, Modification
from hssop._structures.modified_hss import ModifiedHSS


class DeferredTree(TreeMatrix):
    """A band of that ``order``, whose rank is known to be low, with any gaps and added diagonal.

    Adding those builds nothing. The result shares the tree of the ``whole`` band.
    """

    hss_is_toeplitz = True
    exact: ExactColumns

    def __init__(
        self, order: int, exact: ExactColumns, hermitian: bool, rtol: float,
        modification: Modification = UNMODIFIED, whole: "DeferredTree | None" = None,
    ) -> None:  # fmt: skip
        shape, dtype = (modification.order(order),) * 2, modification.dtype(exact.head.dtype)
        Matrix.__init__(self, shape, dtype, hermitian and modification.is_real)
        self.exact, self.toeplitz = exact, modification.is_empty
        self._order, self._rtol, self._modification, self._whole = order, rtol, modification, whole

    @property
    def _built(self) -> TreeMatrix:
        """The tree of the whole band."""
        if self._whole is not None:
            return self._whole._built

        def build() -> TreeMatrix:
            band = ToeplitzMatrix.behind(self)
            assert isinstance(band, ToeplitzMatrix)
            return band.as_tree("the operator")

        return self._memo.get("tree", build)

    @property
    def data(self) -> ModifiedHSS:
        tree = self._built.data
        return self._memo.get(
            "data", lambda: ModifiedHSS(tree.hss, tree.hss_is_hermitian, self._modification)
        )

    @property
    def accuracy(self) -> Accuracy:
        return self._built.accuracy

    @property
    def rtol(self) -> float:
        return self._rtol

    @property
    def modification(self) -> Modification:
        return self._modification

    @property
    def level_shared(self) -> bool:
        return self._modification.is_empty

    @property
    def full_order(self) -> int:
        return self._order

    def would_overflow(self, factor: float = 1.0, shift: float = 0.0) -> bool:
        bound = 2 * float(np.abs(self.exact.values()).sum()) + self._modification.largest_added
        return not factor * bound + shift < np.inf and super().would_overflow(factor, shift)

    def storage(self) -> Iterable[object]:
        return *Matrix.storage(self), self.exact, self._modification, self._whole

    def _modified(self, modification: Modification) -> "DeferredTree":
        whole = self._whole or self
        return DeferredTree(
            self._order, self.exact, whole.hermitian, self._rtol, modification, whole
        )

    def add_diagonal(self, diagonal: Array | complex) -> TreeMatrix:
        if isinstance(diagonal, np.ndarray) or self._modification.diagonal is not None:
            return self._modified(self._modification.add_diagonal(diagonal, self._order))
        return super().add_diagonal(diagonal)

    def restricted(self, keep: Array) -> TreeMatrix:
        return self._modified(self._modification.restricted(keep))

    def unmodified(self) -> tuple[Matrix, Modification]:
        return self._whole or self, self._modification
