"""A sum of products that has no combined form, and so is known only by its products."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from hssop._algebra.composite import (
    accuracy_as_modified,
    multiply_in_turn,
    worst_case_of_product,
    worst_case_of_sum,
)
from hssop._matrices.banded import BandedMatrix
from hssop._matrices.implicit import TreelessMatrix
from hssop._matrices.matrix import Matrix
from hssop._runtime.arrays import Array
from hssop._runtime.nesting import Nested
from hssop._structures.accuracy import Accuracy


class Unevaluated(TreelessMatrix, Nested):
    """The sum of ``terms``, each of which is the product of its factors. It has any shape."""

    def __init__(self, terms: Sequence[Sequence[Matrix]], hermitian: bool) -> None:
        factors = [factor for term in terms for factor in term]
        shape = factors[0].shape[0], factors[-1].shape[1]
        super().__init__(shape, np.result_type(*(factor.dtype for factor in factors)), hermitian)
        self._made_from(factors)
        self.terms, self.on_grid = terms, any(factor.on_grid for factor in factors)

    @property
    def accuracy(self) -> Accuracy:
        def estimate() -> Accuracy:
            products = ([*map(accuracy_as_modified, term)] for term in self.terms)
            worst = worst_case_of_sum([worst_case_of_product(factors) for factors in products])
            return worst._replace(norm=self.probed_norm())

        return self._memo.get("accuracy", estimate)

    @property
    def full_order(self) -> int:
        return max(factor.full_order for term in self.terms for factor in term)

    def would_overflow(self, factor: float = 1.0, shift: float = 0.0) -> bool:
        """Ask only the factors that a multiple would scale, since its own norm is not free."""
        return any(term[_scalable(term)].would_overflow(factor, shift) for term in self.terms)

    def as_product(self) -> Sequence[Matrix]:
        return self.terms[0] if len(self.terms) == 1 else (self,)

    def storage(self) -> Iterable[object]:
        return *super().storage(), self.terms

    def matmat(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(sum(multiply_in_turn(term, x, self.dtype) for term in self.terms))

    def _each(self, change: Callable[[Sequence[Matrix]], Sequence[Matrix]], real: bool) -> Matrix:
        return Unevaluated([change(term) for term in self.terms], self.hermitian and real)

    def scaled(self, alpha: complex) -> Matrix:
        def scale(term: Sequence[Matrix]) -> Sequence[Matrix]:
            i = _scalable(term)
            return [*term[:i], term[i].scaled(alpha), *term[i + 1 :]]

        return self._each(scale, not alpha.imag)

    def adjoint(self) -> Matrix:
        return self._each(lambda term: [factor.adjoint() for factor in reversed(term)], True)

    def conjugate(self) -> Matrix:
        return self._each(lambda term: [factor.conjugate() for factor in term], True)


def _scalable(term: Sequence[Matrix]) -> int:
    """Return the place of the factor to scale. A band would have to become a tree for that."""
    return next((i for i, factor in enumerate(term) if not isinstance(factor, BandedMatrix)), 0)
