"""The factorization of the Gram matrix of a rectangle, by the plan of `selector.gram_solve`."""

import math
from collections.abc import Callable
from typing import NoReturn

from hssop._dense.factor import dense_factors
from hssop._dispatch import selector
from hssop._dispatch.plan import Iteration, Plan, Step
from hssop._matrices.gram import GramMatrix
from hssop._matrices.matrix import Matrix
from hssop._runtime.arrays import LinearMap
from hssop._runtime.errors import CompressionError
from hssop._solvers import krylov
from hssop._solvers.factorization import Factorization
from hssop._solvers.iterated import IteratedFactorization
from hssop._solvers.normal_inverses import NormalInverses
from hssop._solvers.refined import InverseMaker
from hssop._structures.accuracy import Determinant, determinant_of_multiple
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
        return selector.gram_solve(self._inverses.problem(), singular=self._known_singular)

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

    def determinant(self) -> Determinant:
        matrix = self.matrix
        if self._known_singular:
            return Determinant(0.0, -math.inf)

        def attempt(step: Step) -> Determinant:
            if not isinstance(step, Iteration):
                return dense_factors(matrix.toarray, matrix.hermitian).determinant()
            own, (sign, logdet) = (
                self._inverses(step).determinant,
                determinant_of_multiple(matrix.scale, matrix.n),
            )
            assert own is not None
            return Determinant(sign, logdet + own.logdet)

        def refuse() -> NoReturn:
            raise CompressionError(matrix.lacks_tree("slogdet"))

        plan = selector.gram_determinant(self._inverses.problem())
        found = self._cache.get("determinant", lambda: plan.run(attempt, otherwise=refuse))
        return self.conditioning.checked_determinant(found)
