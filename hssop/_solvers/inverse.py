"""The inverse of a matrix, as a matrix whose products are solves."""

from abc import abstractmethod
from collections.abc import Iterable

import numpy as np

from hssop._hss.apply.product import HSSMultiplier
from hssop._matrices.implicit import ImplicitMatrix
from hssop._matrices.matrix import Matrix
from hssop._matrices.tree import HasTree, TreeMatrix, tree_of
from hssop._runtime.arrays import EPS, Array
from hssop._runtime.errors import CompressionError
from hssop._solvers.factorization import FactoredMatrix, Factorization
from hssop._solvers.factorize import factorize, square_root_of
from hssop._solvers.tree import TreeFactorization
from hssop._structures.accuracy import SINGULAR_CONDITION, Accuracy, Conditioning, Determinant
from hssop._structures.modified_hss import ModifiedHSS


def inverse_of(matrix: Matrix) -> Matrix:
    """Return the inverse, at no cost. Its products raise if the matrix turns out to be singular."""
    factorization = factorize(matrix)
    if (inverse := factorization.structured_inverse()) is not None:
        return inverse
    usable = not isinstance(factorization, TreeFactorization) or factorization.inverse_is_tree()
    if isinstance(factorization.matrix, TreeMatrix) and usable:
        return _TreeInverse(factorization)
    return _ImplicitInverse(factorization)


class InverseMatrix(FactoredMatrix):
    """What all inverses share. Each turns to its ``base`` for all that it can."""

    def __init__(self, of_base: Factorization[Matrix]) -> None:
        self.base, self._of_base = of_base.matrix, of_base
        Matrix.__init__(self, self.base.shape, self.base.dtype, self.base.hermitian)
        if self.base.treeless:
            self.on_grid, self.treeless, self.method = self.base.on_grid, True, self.base.method

    @abstractmethod
    def _estimate_norm(self) -> float: ...

    @property
    def accuracy(self) -> Accuracy:
        _, error, rtol = self.base.accuracy
        norm = self._memo.get("norm", self._estimate_norm)
        return Accuracy(norm, norm * (norm * (error + 2 * EPS * self.base.norm)), rtol)

    @property
    def level_shared(self) -> bool:
        return self.base.level_shared

    @property
    def full_order(self) -> int:
        return self.base.full_order

    def inverts(self) -> Matrix:
        return self.base

    def storage(self) -> Iterable[object]:
        return self._memo, self.base

    def matmat(self, x: Array) -> Array:
        return self._of_base.solve(x)

    def scaled(self, alpha: complex) -> Matrix:
        if not alpha:
            return self.base.scaled(0.0)
        if self.base.would_overflow(abs(1 / alpha)):
            raise ValueError(f"scaling an inverse by {alpha} overflows the matrix that it inverts")
        return inverse_of(self.base.scaled(1 / alpha))

    def adjoint(self) -> Matrix:
        return self if self.hermitian else inverse_of(self.base.adjoint())

    def conjugate(self) -> Matrix:
        return inverse_of(self.base.conjugate())

    def factorization(self) -> Factorization[Matrix]:
        return _InverseFactorization(self)


class _InverseFactorization(Factorization[InverseMatrix]):
    """To solve with an inverse is to multiply by its base."""

    def solve(self, b: Array) -> Array:
        return self.matrix.base.matmat(b)

    @property
    def conditioning(self) -> Conditioning:
        return factorize(self.matrix.base).conditioning._replace(forward_error=0.0)

    def determinant(self) -> Determinant:
        sign, logdet = factorize(self.matrix.base).determinant()
        return Determinant(sign.conjugate(), -logdet)

    def structured_inverse(self) -> Matrix:
        return self.matrix.base

    def square_root(self) -> Matrix:
        return inverse_of(square_root_of(self.matrix.base).adjoint())


class _TreeInverse(InverseMatrix, TreeMatrix):
    """The inverse of a tree is a tree."""

    base: TreeMatrix

    def _estimate_norm(self) -> float:
        return TreeMatrix._estimate_norm(self)

    @property
    def data(self) -> ModifiedHSS:
        return self.multiplier.matrix

    @property
    def multiplier(self) -> HSSMultiplier:
        own = self._of_base
        factors = (
            own if isinstance(own, TreeFactorization) else TreeFactorization(self.base)
        ).factors
        factors.conditioning.require_invertible()
        return factors.inverse


class _ImplicitInverse(InverseMatrix, ImplicitMatrix, HasTree):
    def _estimate_norm(self) -> float:
        return self.probed_norm()

    def matmat(self, x: Array) -> Array:
        y, conditioning = self._of_base.solve(x), self._of_base.conditioning
        # Any other matrix as ill-conditioned as such a triangle would have been refused.
        if conditioning.condition >= SINGULAR_CONDITION and y.size and np.isfinite(y).all():
            self._of_base.conditioning_for(x, y).warn_if_ill_conditioned("the solution")
        return y

    def diagonal(self) -> Array:
        values = self._of_base.inverse_diagonal()
        return self.as_tree("the inverse's diagonal").diagonal() if values is None else values

    def as_tree(self, needed_by: str) -> TreeMatrix:
        tree = tree_of(self.base, needed_by)  # it warns each time, if it must
        if self._of_base.conditioning.invertible and TreeFactorization(tree).conditioning.singular:
            raise CompressionError(
                f"{needed_by} needs a tree of the inverse of this triangular matrix, which grows "
                "too fast to have one. Its products, and solve, need no tree"
            )

        def invert() -> TreeMatrix:
            inverse = inverse_of(tree.with_exact(None) if tree.exact else tree)
            return tree_of(inverse, needed_by)

        return self._memo.get("tree", invert)
