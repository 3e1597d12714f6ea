"""The factorization of a treeless matrix that is solved by iterating, as far as ``rtol``."""

import weakref
from typing import TypeVar

import numpy as np

from hssop._dense.factor import dense_factors
from hssop._dispatch import selector
from hssop._dispatch.plan import Algorithm, Iteration, Plan, Step
from hssop._matrices.matrix import Matrix
from hssop._runtime.arrays import LinearMap
from hssop._runtime.errors import CompressionError
from hssop._solvers import krylov
from hssop._solvers.refined import InverseMaker, RefinedFactorization, Solver
from hssop._structures.accuracy import VANISHED_RESIDUAL, Determinant
from hssop._structures.approximate_inverse import ApproximateInverse

M = TypeVar("M", bound=Matrix, covariant=True)

# However loose rtol is, the bound on the relative error that an iteration leaves is at most this.
_FORWARD_ERROR = 0.25


class IteratedFactorization(RefinedFactorization[M]):
    """Each digit costs it as much as the one before, so it does not go on to rounding unasked."""

    def _sufficient_residual(self) -> float:
        return min(self.matrix.accuracy.rtol, _FORWARD_ERROR / max(self.conditioning.condition, 1))

    def _refines_fully(self) -> bool:
        return False

    def _negligible_norm(self, scale: float, error: float) -> float:
        """A sharper estimate would take three more solves, so take the odds that the probe does."""
        return VANISHED_RESIDUAL / error if error else np.inf

    def _adjoint_inverse(self) -> LinearMap:
        return type(self)(self.matrix.adjoint()).approximate_inverse  # type: ignore[arg-type]

    def _iteration(
        self, step: Iteration, preconditioner: LinearMap, definite: bool, *memory: object
    ) -> ApproximateInverse:
        matrix = weakref.proxy(self.matrix)  # whose cache will keep the iteration
        methods = krylov.Krylov(
            lambda x: matrix.matmat(x), preconditioner, matrix.dtype, step, matrix.typical_gain
        )
        by_cg = selector.krylov_method(matrix.n, definite=definite).choice() is Algorithm.CG
        return krylov.as_inverse(methods.cg if by_cg else methods.gmres, *memory)


class ProductsOnlyFactorization(IteratedFactorization[Matrix]):
    """For a matrix that is known only by its products. It follows `selector.unevaluated_solve`."""

    def _solve_plan(self) -> Plan:
        return selector.unevaluated_solve(self.matrix.n, self.matrix.dtype, self.matrix.hermitian)

    def _inverse_maker(self) -> InverseMaker:
        hermitian = self.matrix.hermitian

        def make(step: Step) -> ApproximateInverse:
            if isinstance(step, Iteration):
                return self._iteration(step, np.copy, step.by is Algorithm.CG)
            return dense_factors(self.matrix.toarray, hermitian).as_inverse()

        return make

    def _run(self, plan: Plan) -> Solver:
        solver = super()._run(plan)
        if solver.inverse is None and Algorithm.DENSE not in plan.steps:
            raise krylov.StalledError(
                "this result of arithmetic has no tree, so it can only be solved by iterating "
                "with no preconditioner, and that did not converge. Regularize it with "
                "add_diagonal, or pass it to one of SciPy's solvers, with a term's inverse as M"
            )
        return solver

    def determinant(self) -> Determinant:
        matrix, plan = (
            self.matrix,
            selector.unevaluated_determinant(self.matrix.n, self.matrix.dtype),
        )
        if not plan.steps:
            raise CompressionError(matrix.lacks_tree("slogdet"))
        if self._cache.peek("solver") is None:  # the dense factors will serve solves too
            self._cache.put("solver", self._run(plan))
        found = (
            self.solver.determinant or self._cache.get("dense", lambda: self._run(plan)).determinant
        )
        assert found is not None
        return self.conditioning.checked_determinant(found)
