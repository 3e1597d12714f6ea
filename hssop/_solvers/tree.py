"""The factorization and the square root of a tree."""

from collections.abc import Iterable

from hssop._hss.factor.factors import HSSFactors, factor_hss, hss_square_root
from hssop._matrices.tree import TreeMatrix
from hssop._runtime.arrays import Array
from hssop._runtime.blas import serial_blas
from hssop._solvers.factorization import FactoredMatrix, Factorization
from hssop._structures.accuracy import Conditioning, Determinant
from hssop._structures.approximate_inverse import ApproximateInverse


class TreeFactorization(Factorization[TreeMatrix]):
    """The inverse as an HSS matrix, by the plan of `selector.tree_factorization`."""

    @property
    def factors(self) -> HSSFactors:
        return self._cache.get("factors", self._factor)

    def _factor(self) -> HSSFactors:
        with serial_blas():
            return factor_hss(self.matrix.data, self.matrix.accuracy)

    def solve(self, b: Array) -> Array:
        factors = self.factors
        factors.conditioning.require_invertible()
        return factors.inverse.matmat(b)

    @property
    def conditioning(self) -> Conditioning:
        return self.factors.conditioning

    def determinant(self) -> Determinant:
        # The tree's error may have pushed the least eigenvalues of a definite matrix below zero.
        factors = self.factors
        return factors.conditioning.checked_determinant(factors.determinant, factors.indefinite)

    def is_definite(self) -> bool:
        return self.matrix.hermitian and not self.factors.indefinite

    def inverse_is_tree(self) -> bool:
        """Return whether the tree of the inverse stands for the inverse."""
        return True

    def square_root(self) -> "TreeSquareRoot":
        return TreeSquareRoot(self.matrix)

    def as_inverse(self) -> ApproximateInverse:
        """Return it as a preconditioner for the exact matrix that the tree approximates."""
        inverse, determinant, _, indefinite = self.factors
        definite = self.matrix.hermitian and not indefinite
        return ApproximateInverse(inverse.matmat, (), determinant, definite=definite)


class TreeSquareRoot(TreeMatrix, FactoredMatrix):
    """The square root of a positive definite tree. Its inverse comes with it, in a pickle too."""

    def __init__(self, square: TreeMatrix) -> None:
        with serial_blas():
            data, accuracy, self._factors = hss_square_root(square.data, square.accuracy)
        super().__init__(data, accuracy)

    def storage(self) -> Iterable[object]:
        return *super().storage(), self._factors

    def factorization(self) -> TreeFactorization:
        return _KnownFactors(self, self._factors)


class _KnownFactors(TreeFactorization):
    def __init__(self, matrix: TreeMatrix, factors: HSSFactors) -> None:
        super().__init__(matrix)
        self._factors = factors

    @property
    def factors(self) -> HSSFactors:
        return self._factors
