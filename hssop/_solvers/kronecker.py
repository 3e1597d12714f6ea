"""A Kronecker product of square matrices, which is what a separable kernel on a grid gives.

Everything follows from the factors, each applied along its own axis.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from hssop._dispatch import selector
from hssop._entries.grid_entries import column_and_row
from hssop._entries.toeplitz_entries import ToeplitzEntries
from hssop._hss.build.options import TreeOptions
from hssop._matrices.grid import GridMatrix
from hssop._matrices.implicit import ImplicitMatrix
from hssop._matrices.matrix import Matrix
from hssop._matrices.toeplitz import ToeplitzMatrix
from hssop._matrices.tree import tree_of
from hssop._runtime.arrays import EPS, Array, along_each_axis
from hssop._solvers.factorization import FactoredMatrix, Factorization
from hssop._structures.accuracy import Accuracy, Conditioning, Determinant

Factorize = Callable[[Matrix], Factorization[Matrix]]


def _outer(vectors: Iterable[Array]) -> Array:
    return np.asarray(functools.reduce(np.multiply.outer, vectors).ravel())


class KroneckerMatrix(FactoredMatrix, ImplicitMatrix):
    """``factorize`` gives the factorization of a factor."""

    on_grid = treeless = True

    def __init__(self, factors: Sequence[Matrix], factorize: Factorize) -> None:
        self.factors, self.sides, self._factorize = factors, [each.n for each in factors], factorize
        dtype = np.result_type(*(each.dtype for each in factors))
        super().__init__((math.prod(self.sides),) * 2, dtype, all(f.hermitian for f in factors))

    @staticmethod
    def of(matrix: GridMatrix, factorize: Factorize) -> "KroneckerMatrix":
        """Split a matrix whose kernel is separable."""
        selector.by_axes(matrix.n).choice()
        lines, options = matrix.table.factors or [], TreeOptions(matrix.accuracy.rtol)
        pairs = [column_and_row(*each) for each in zip(lines, matrix.table.grid, strict=True)]
        factors = [ToeplitzMatrix.build(ToeplitzEntries(p, None, None), options) for p in pairs]
        return KroneckerMatrix(factors, factorize)

    @property
    def accuracy(self) -> Accuracy:
        each = [factor.accuracy for factor in self.factors]
        norm = math.prod(own.norm for own in each)
        error = sum(own.error / own.norm for own in each) * norm if norm else 0.0
        return Accuracy(norm, error, max(own.rtol for own in each))

    def storage(self) -> Iterable[object]:
        return *super().storage(), self.factors

    def with_factors(self, factors: Iterable[Matrix]) -> "KroneckerMatrix":
        return KroneckerMatrix(list(factors), self._factorize)

    def matmat(self, x: Array) -> Array:
        return along_each_axis([factor.matmat for factor in self.factors], self.sides, x)

    def diagonal(self) -> Array:
        return _outer(factor.diagonal() for factor in self.factors)

    def scaled(self, alpha: complex) -> Matrix:
        return self.with_factors([self.factors[0].scaled(alpha), *self.factors[1:]])

    def adjoint(self) -> Matrix:
        return self.with_factors(factor.adjoint() for factor in self.factors)

    def conjugate(self) -> Matrix:
        return self.with_factors(factor.conjugate() for factor in self.factors)

    def factorization(self) -> Factorization[Matrix]:
        return KroneckerFactorization(self, self._factorize)


class KroneckerFactorization(Factorization[Matrix]):
    """That of a Kronecker product, or of a grid's matrix whose kernel is separable."""

    def __init__(self, matrix: KroneckerMatrix | GridMatrix, factorize: Factorize) -> None:
        super().__init__(matrix)
        if isinstance(exact := matrix, GridMatrix):
            matrix = self._cache.get("product", lambda: KroneckerMatrix.of(exact, factorize))
        assert isinstance(matrix, KroneckerMatrix)
        self.product, self._factorize = matrix, factorize
        self._each = [factorize(factor) for factor in matrix.factors]

    def solve(self, b: Array) -> Array:
        self.conditioning.require_invertible()
        return along_each_axis([each.solve for each in self._each], self.product.sides, b)

    @property
    def conditioning(self) -> Conditioning:
        each, (norm, error, _) = [own.conditioning for own in self._each], self.matrix.accuracy
        condition = math.prod(own.condition for own in each)
        relative = error / norm + 2 * EPS if norm else 1.0
        return Conditioning(condition, condition * relative, all(own.invertible for own in each))

    def determinant(self) -> Determinant:
        sign, logdet = 1 + 0j, 0.0
        for each in self._each:
            own, repeats = each.determinant(), self.matrix.n // each.matrix.n
            sign, logdet = sign * own.sign**repeats, logdet + repeats * own.logdet
        if not sign:
            return Determinant(0.0, -np.inf)
        real = self.matrix.hermitian or self.matrix.dtype.kind != "c"
        return Determinant(math.copysign(1.0, sign.real) if real else sign / abs(sign), logdet)

    def is_definite(self) -> bool:
        return all(each.is_definite() for each in self._each)

    def inverse_diagonal(self) -> Array:
        self.conditioning.require_invertible()
        diagonals = [each.inverse_diagonal() for each in self._each]
        return _outer(
            each.solve(np.eye(each.matrix.n)).diagonal() if values is None else values
            for each, values in zip(self._each, diagonals, strict=True)
        )

    def square_root(self) -> Matrix:
        def root(each: Factorization[Matrix]) -> Matrix:
            found = each.square_root()
            found = found or self._factorize(tree_of(each.matrix, "sqrt_factor")).square_root()
            assert found is not None
            return found

        return self.product.with_factors(map(root, self._each))
