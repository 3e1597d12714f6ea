"""A sum of products on a grid that has no combined form, and so is known only by its products."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from hssop._algebra.composite import (
    accuracy_as_modified,
    multiply_in_turn,
    worst_case_of_product,
    worst_case_of_sum,
)
from hssop._dispatch import selector
from hssop._matrices.implicit import ImplicitMatrix
from hssop._matrices.matrix import Matrix
from hssop._matrices.tree import HasTree, TreeMatrix
from hssop._runtime.arrays import Array
from hssop._runtime.errors import CompressionError
from hssop._structures.accuracy import Accuracy


class Unevaluated(ImplicitMatrix, HasTree):
    """The sum of ``terms``, each of which is the product of its factors."""

    on_grid = True

    def __init__(self, terms: Sequence[Sequence[Matrix]], hermitian: bool) -> None:
        dtype = np.result_type(*(factor.dtype for term in terms for factor in term))
        super().__init__(terms[0][0].shape, dtype, hermitian)
        self._terms = terms

    @property
    def accuracy(self) -> Accuracy:
        def estimate() -> Accuracy:
            products = ([*map(accuracy_as_modified, term)] for term in self._terms)
            worst = worst_case_of_sum([worst_case_of_product(factors) for factors in products])
            return worst._replace(norm=self.probed_norm())

        return self._memo.get("accuracy", estimate)

    @property
    def full_order(self) -> int:
        return max(factor.full_order for term in self._terms for factor in term)

    def storage(self) -> Iterable[object]:
        return *super().storage(), self._terms

    def matmat(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(sum(multiply_in_turn(term, x, self.dtype) for term in self._terms))

    def _each(self, change: Callable[[Sequence[Matrix]], Sequence[Matrix]], real: bool) -> Matrix:
        return Unevaluated([change(term) for term in self._terms], self.hermitian and real)

    def scaled(self, alpha: complex) -> Matrix:
        return self._each(lambda term: [term[0].scaled(alpha), *term[1:]], not alpha.imag)

    def adjoint(self) -> Matrix:
        return self._each(lambda term: [factor.adjoint() for factor in reversed(term)], True)

    def conjugate(self) -> Matrix:
        return self._each(lambda term: [factor.conjugate() for factor in term], True)

    def as_tree(self, needed_by: str) -> TreeMatrix:
        if not selector.unevaluated_as_leaf(self.n):
            raise CompressionError(self.lacks_tree(needed_by))
        return self._memo.get("tree", self.as_one_leaf)
