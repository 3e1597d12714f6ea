"""The factorization of the Gram matrix of a rectangle, by the plan of `selector.gram_solve`."""

import math
from collections.abc import Callable
from typing import NoReturn

import numpy as np

from hssop._dense.factor import DenseCholesky, dense_factors
from hssop._dispatch import selector
from hssop._dispatch.plan import Declined, Iteration, Plan, Step
from hssop._matrices.gram import GramMatrix
from hssop._matrices.matrix import Matrix
from hssop._runtime.arrays import Array, LinearMap
from hssop._runtime.errors import CompressionError
from hssop._solvers import krylov
from hssop._solvers.factorization import Factorization
from hssop._solvers.iterated import IteratedFactorization
from hssop._solvers.normal_inverses import NormalInverses
from hssop._solvers.refined import InverseMaker
from hssop._structures.accuracy import (
    Conditioning,
    Determinant,
    determinant_of_multiple,
    not_definite,
)
from hssop._structures.approximate_inverse import ApproximateInverse


class GramFactorization(IteratedFactorization[GramMatrix]):
    """CG, with the preconditioners of least squares."""

    def __init__(self, matrix: GramMatrix, factorize: Callable[[Matrix], Factorization[Matrix]]):
        super().__init__(matrix)
        self._factorize = factorize

    @property
    def _inverses(self) -> NormalInverses:
        return NormalInverses(self.matrix.factor, self.matrix.shift**0.5, self._factorize)

    @property
    def _known_singular(self) -> bool:
        matrix, (rows, columns) = self.matrix, self.matrix.factor.shape
        return not (matrix.scale and (matrix.shift or (rows >= columns and matrix.factor.norm)))

    def _solve_plan(self) -> Plan:
        return selector.gram_solve(self._inverses.problem())

    def _estimate_conditioning(self) -> Conditioning:
        if self._known_singular:
            return Conditioning(math.inf, math.inf)
        return super()._estimate_conditioning()

    def _sufficient_residual(self) -> float:
        return 0.0

    def _adjoint_inverse(self) -> LinearMap:
        phase = self.matrix.scale / self.matrix.scale.conjugate()
        return lambda b: phase * self.approximate_inverse(b)

    def _inverse_maker(self) -> InverseMaker:
        matrix, inverses = self.matrix, self._inverses
        scale, plain = matrix.scale, GramMatrix(matrix.factor, matrix.shift)

        def make(step: Step) -> ApproximateInverse:
            if not isinstance(step, Iteration):
                return dense_factors(matrix.toarray, matrix.hermitian).as_inverse()
            near = inverses(step)
            cg = krylov.Krylov(plain.matmat, near.matmat, plain.dtype, step, plain.typical_gain).cg
            return krylov.as_inverse(lambda b, reduction: cg(b, reduction) / scale, *near.memory)

        return make

    def inverse_diagonal(self) -> Array | None:
        matrix = self.matrix
        if not selector.affords_dense_gram(self._inverses.problem()):
            return None
        self.conditioning.require_invertible()
        try:
            factors = DenseCholesky(GramMatrix(matrix.factor, matrix.shift).toarray())
        except Declined:
            raise not_definite() from None
        return np.asarray(factors.inverse_diagonal() / matrix.scale, matrix.dtype)

    def determinant(self) -> Determinant:
        matrix = self.matrix
        if self._known_singular:
            return Determinant(0.0, -math.inf)

        def attempt(step: Step) -> Determinant:
            if not isinstance(step, Iteration):
                return dense_factors(matrix.toarray, matrix.hermitian).determinant()
            own = self._inverses(step).determinant
            assert own is not None
            sign, logdet = determinant_of_multiple(matrix.scale, matrix.n)
            return Determinant(sign, logdet + own.logdet)

        def refuse() -> NoReturn:
            raise CompressionError(matrix.lacks_tree("slogdet"))

        plan = selector.gram_determinant(self._inverses.problem())
        found = self._cache.get("determinant", lambda: plan.run(attempt, otherwise=refuse))
        return self.conditioning.checked_determinant(found)
