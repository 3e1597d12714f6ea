"""The factorization of a matrix that has an exact product, and is solved by iterative refinement.

Each step of the selector's plan makes an approximate inverse. The first one with which refinement
converges is kept, so that no solver's failure can give a wrong result. An iteration may still
give up on a later right-hand side, and the plan then goes on from where it stopped.
"""

import contextlib
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from hssop._dispatch import selector
from hssop._dispatch.plan import Algorithm, Declined, Iteration, Plan, Step
from hssop._matrices.matrix import Matrix
from hssop._runtime.arrays import EPS, Array, LinearMap
from hssop._runtime.errors import log
from hssop._runtime.norms import norm2, norm_from_image
from hssop._runtime.probes import probe_vector
from hssop._solvers import krylov
from hssop._solvers.factorization import Factorization
from hssop._solvers.refinement import probe_refinement, refine
from hssop._structures.accuracy import (
    ATTAINABLE_BACKWARD_ERROR,
    SINGULAR_CONDITION,
    SMALL_FORWARD_ERROR,
    Conditioning,
    Determinant,
    negligible_inverse_norm,
)
from hssop._structures.approximate_inverse import ApproximateInverse

M = TypeVar("M", bound=Matrix, covariant=True)
T = TypeVar("T")
InverseMaker = Callable[[Step], ApproximateInverse]  # it raises `Declined` if the step cannot


class Solver(NamedTuple):
    """The outcome of a plan for solving."""

    inverse: ApproximateInverse | None  # None if refinement converged with none
    determinant: Determinant | None  # if any of the steps found one that can be trusted
    image: Array | None = None  # of `probe_vector` under the inverse, if it was tested on that
    rest: Plan | None = None  # the steps from the one that was taken on, if that is an iteration


class RefinedFactorization(Factorization[M]):
    """A subclass gives the plans, and makes the approximate inverse for each step."""

    @abstractmethod
    def _solve_plan(self) -> Plan:
        """Return a plan in which some step succeeds unless the matrix is singular."""

    @abstractmethod
    def _inverse_maker(self) -> InverseMaker:
        """Return what carries out the steps.

        It lives for one run of the plan, and may keep state.
        """

    @abstractmethod
    def _adjoint_inverse(self) -> LinearMap:
        """Return an approximate inverse of the adjoint, to estimate the condition number with."""

    @property
    def solver(self) -> Solver:
        return self._cache.get("solver", self._find_solver)

    def _find_solver(self) -> Solver:
        return self._run(self._solve_plan())

    def _run(self, plan: Plan) -> Solver:
        make, determinant = self._inverse_maker(), None

        def attempt(step: Step) -> Solver:
            nonlocal determinant
            inverse, rest = make(step), None
            determinant = inverse.determinant or determinant
            if isinstance(step, Iteration):
                rest = plan._replace(steps=plan.steps[plan.steps.index(step) :])
            if inverse.stable or inverse.bound < np.inf:
                return Solver(inverse, determinant, None, rest)
            with contextlib.suppress(krylov.StalledError):
                image = probe_refinement(self.matrix.matmat, inverse, self.matrix.n)
                if image is not None:
                    return Solver(inverse, determinant, image, rest)
            if inverse.if_rejected is not None:
                inverse.if_rejected()
            # If an elimination with pivoting is stable and still fails, the matrix is singular.
            final = step in (Algorithm.DENSE, Algorithm.BANDED, Algorithm.DEPENDENT_CHANNELS_TEST)
            raise Declined("refinement does not converge with it", final)

        return plan.run(attempt, otherwise=lambda: Solver(None, determinant))

    def _using(self, use: Callable[[ApproximateInverse], T]) -> T:
        """Call ``use`` on the solver's inverse, and on the next if an iteration gives up."""
        while True:
            solver = self.solver
            if solver.inverse is None:  # it is singular, so any map may stand in
                return use(ApproximateInverse(self.matrix.matmat))
            try:
                return use(solver.inverse)
            except krylov.StalledError as stall:
                if (rest := solver.rest) is None:
                    raise
                log.debug(
                    "order %d: the iteration has stalled, or a direct method now pays", rest.n
                )
                rest = selector.after_iteration(rest, repaid=isinstance(stall, krylov.RepaidError))
                if (found := self._cache.get(rest, partial(self._run, rest))).inverse is None:
                    raise
                self._cache.put("solver", found)

    @property
    def approximate_inverse(self) -> LinearMap:
        """The solver without refinement."""
        return lambda b: self._using(lambda inverse: inverse.matmat(b))

    @property
    def exactly_singular(self) -> bool:
        """Whether an elimination met a pivot of exactly zero."""
        determinant = self.solver.determinant
        return determinant is not None and not determinant.sign

    def solve(self, b: Array) -> Array:
        self.conditioning.require_invertible()
        matrix = self.matrix

        def solve(inverse: ApproximateInverse) -> Array:
            if inverse.stable:
                return inverse.matmat(b)
            scale, enough = matrix.rounding_scale, ATTAINABLE_BACKWARD_ERROR
            if self._cache.get("refines fully", self._refines_fully):
                enough *= matrix.typical_gain / scale
            rtol, sufficient = matrix.accuracy.rtol, self._sufficient_residual()
            return refine(
                matrix.matmat, inverse, b, scale, rtol, enough, sufficient * bool(inverse.reduce)
            )

        return self._using(solve)

    def _sufficient_residual(self) -> float:
        """Return the residual, relative to ``b``, at which an iteration may stop early."""
        return 0.0

    def _refines_fully(self) -> bool:
        """The condition number may be a loose bound. What matters is the gain on white noise."""
        if not selector.refines_fully(self.conditioning.condition):
            return False
        n, image = self.matrix.n, self.solver.image
        if image is None and self.solver.rest is not None:
            return True  # a probe would cost an iteration more than the last digits do
        image = self.approximate_inverse(probe_vector(n)) if image is None else image
        return selector.refines_fully(self.matrix.rounding_scale * norm2(image) / n**0.5)

    @property
    def conditioning(self) -> Conditioning:
        return self._cache.get("conditioning", self._estimate_conditioning)

    def _estimate_conditioning(self) -> Conditioning:
        inverse, _, image, _ = self.solver
        if inverse is None:
            return Conditioning(np.inf if self.exactly_singular else SINGULAR_CONDITION, np.inf)
        scale = self.matrix.rounding_scale
        norm, error = inverse.bound, self.matrix.accuracy.error + 2 * EPS * scale
        if not norm * error < SMALL_FORWARD_ERROR:
            with np.errstate(all="ignore"):
                solve = self.approximate_inverse
                image = solve(probe_vector(self.matrix.n)) if image is None else image
                known = solve if self.matrix.hermitian else inverse.adjoint
                enough = self._negligible_norm(scale, error)
                norm = norm_from_image(
                    image, solve, lambda: known or self._adjoint_inverse(), enough
                )
        return Conditioning(norm * scale, norm * error)

    def _negligible_norm(self, scale: float, error: float) -> float:
        return negligible_inverse_norm(scale, error)


class PivotedFactorization(RefinedFactorization[M]):
    """One whose determinant has a plan too, which may take the pivots of a solver."""

    @abstractmethod
    def _determinant_plan(self) -> Plan: ...

    @abstractmethod
    def _determinant_by(self, step: Step) -> Determinant:
        """Carry out any step of that plan but `Algorithm.SOLVER_PIVOTS`."""

    def determinant(self) -> Determinant:
        return self.conditioning.checked_determinant(self.unchecked_determinant())

    def unchecked_determinant(self) -> Determinant:
        def attempt(step: Step) -> Determinant:
            if step is not Algorithm.SOLVER_PIVOTS:
                return self._determinant_by(step)
            if (known := self.solver.determinant) is None:
                raise Declined("the solver that was chosen gives no determinant")
            return known

        found = self._cache.get("determinant", lambda: self._determinant_plan().run(attempt))
        if self.matrix.hermitian and found.sign:
            found = found._replace(sign=1.0 if found.sign.real > 0 else -1.0)
        return found
