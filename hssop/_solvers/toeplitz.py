"""The factorization of an exact Toeplitz or block Toeplitz matrix, by `selector.toeplitz_solve`."""

import contextlib
import functools

import numpy as np
from scipy.linalg import LinAlgError

from hssop._dense.factor import DenseLU
from hssop._dispatch import selector
from hssop._dispatch.plan import AccurateTree, Algorithm, Declined, Plan, Step
from hssop._matrices.matrix import Matrix
from hssop._matrices.toeplitz import ToeplitzMatrix
from hssop._runtime import checks
from hssop._runtime.arrays import EPS, Array, LinearMap
from hssop._runtime.errors import log
from hssop._runtime.memo import Memo
from hssop._runtime.norms import max_abs
from hssop._solvers import krylov
from hssop._solvers.cholesky_factor import CholeskyFactor
from hssop._solvers.generators import (
    Recursion,
    backward_error,
    generators_by,
    generators_by_gmres,
    generators_from,
    run_recursion,
)
from hssop._solvers.refined import InverseMaker, PivotedFactorization, Solver
from hssop._solvers.tree import TreeSquareRoot
from hssop._structures.accuracy import (
    SAFE_CONTRACTION,
    SINGULAR_CONDITION,
    TRUSTED_BACKWARD_ERROR,
    Determinant,
    determinant_from_pivots,
    not_definite,
)
from hssop._structures.approximate_inverse import ApproximateInverse
from hssop._toeplitz.banded import band_inverse, band_problem
from hssop._toeplitz.block_cholesky import BlockSchurCholesky
from hssop._toeplitz.block_steps import BlockSchurResult
from hssop._toeplitz.cauchy_like import cauchy_like_determinant, cauchy_like_inverse
from hssop._toeplitz.gohberg_semencul import GohbergSemencul
from hssop._toeplitz.singular import DEPENDENT_CHANNELS, has_dependent_channels, has_null_vector

_SCHUR_VECTORS = 30  # for each first column, with those of the solves that follow, as measured
_PIVOT_GROWTH = 1000  # pivots this many times the norm have lost digits that no residual need show
# A recursion with a smaller backward error than this preconditions GMRES well without any shift.
_NEAR = 1e-9
# The shifts to try, in units of norm / n, which is the spacing of the eigenvalues. A larger one is
# safer for the recursion, and slower for GMRES.
_SHIFTS = 0.3, 3.0
# This many entries of an inverse's diagonal are checked by solves, and may differ by this much.
_CHECKED, _DIAGONAL_ERROR = 4, 1e-9


class ToeplitzFactorization(PivotedFactorization[ToeplitzMatrix]):
    """For scalars, an adjoint shares the solver and the determinant of its matrix."""

    _one_shot = False

    def _solve_plan(self) -> Plan:
        matrix = self.matrix
        return selector.toeplitz_solve(
            matrix.n, matrix.bandwidths, hermitian=matrix.hermitian, words=matrix.words,
            one_shot=self._one_shot, q=matrix.block_size,
        )  # fmt: skip

    def _inverse_maker(self) -> InverseMaker:
        return ToeplitzInverseMaker(self)

    def _find_solver(self) -> Solver:
        if self.matrix.adjoint_of is None:
            return super()._find_solver()
        inverse = ToeplitzFactorization(self.matrix.adjoint_of).solver.inverse
        return Solver(
            inverse
            and inverse._replace(matmat=_adjoint_of(inverse.matmat), adjoint=inverse.matmat),
            None,
        )

    def _adjoint_inverse(self) -> LinearMap:
        if self.matrix.toeplitz:
            return _adjoint_of(self.approximate_inverse)
        if self.matrix.hermitian:
            return self.approximate_inverse
        adjoint = self._cache.get("adjoint", self.matrix.adjoint)
        return ToeplitzFactorization(adjoint).approximate_inverse

    def _determinant_plan(self) -> Plan:
        return selector.toeplitz_determinant(self.matrix.n, self.matrix.block_size)

    def unchecked_determinant(self) -> Determinant:
        if self.matrix.adjoint_of is None:
            return super().unchecked_determinant()
        sign, logdet = ToeplitzFactorization(self.matrix.adjoint_of).unchecked_determinant()
        return Determinant(sign.conjugate(), logdet)

    def _determinant_by(self, step: Step) -> Determinant:
        if step is Algorithm.DENSE:
            return DenseLU(self.matrix.toarray()).determinant()
        return cauchy_like_determinant(self.matrix.blocks(), self.matrix.norm)

    def pivoted_inverse(self, step: Step) -> ApproximateInverse:
        """Carry out `Algorithm.DENSE` or `Algorithm.CAUCHY_LIKE`."""
        if step is Algorithm.DENSE:
            return DenseLU(self.matrix.toarray()).as_inverse()
        return cauchy_like_inverse(self.matrix.blocks(), self.matrix.norm)

    def recursion(self) -> Recursion:
        """Run the Schur algorithm, unless `is_definite` has just done so."""
        columns = self.matrix.first_columns
        checks.require_memory(_SCHUR_VECTORS * columns.size, columns.dtype, "the Schur algorithm")
        with np.errstate(all="ignore"):
            result: Recursion = self._cache.pop("recursion") or run_recursion(self.matrix)
            self._cache.put("definite", bool((result.pivots.real > 0).all()))
        return result

    def is_definite(self) -> bool:
        if self.matrix.hermitian and self._cache.peek("definite") is None:
            steps = self._solve_plan().steps
            if steps[steps[0] is Algorithm.DEPENDENT_CHANNELS_TEST] is Algorithm.BANDED:
                return (inverse := self.solver.inverse) is not None and inverse.definite
            result = self.recursion()
            if self._cache.peek("solver") is None:
                self._cache.put("recursion", result)  # the search for a solver will need it
        return self.matrix.hermitian and bool(self._cache.peek("definite"))

    @property
    def gohberg_semencul(self) -> GohbergSemencul:
        """The inverse, from generators that have been refined, or that need not be."""
        matrix = self.matrix

        def find() -> GohbergSemencul:
            if matrix.toeplitz:
                row = matrix.first_columns[-1].conj()
                return GohbergSemencul.from_solver(self.solve, row, self.is_definite())
            # Solves for unit vectors would lose the differences between nearly equal channels.
            self.conditioning.require_invertible()
            inverse = self.solver.inverse
            if inverse and inverse.memory and isinstance(inverse.memory[0], GohbergSemencul):
                return inverse.memory[0]
            with contextlib.suppress(Declined):
                return ToeplitzInverseMaker(self).by_trusted_recursion()
            adjoint = (inverse and inverse.adjoint) or self._adjoint_inverse()
            inverses = self.approximate_inverse, adjoint
            return generators_by(matrix, *map(ApproximateInverse, inverses))

        return self._cache.get("generators", find)

    def inverse_diagonal(self) -> Array | None:
        values, n = self.gohberg_semencul.diagonal(), self.matrix.n
        if not self.matrix.toeplitz:  # the formula for blocks can cancel, and most at its far end
            some = np.arange(max(n - min(self.matrix.block_size, _CHECKED), 0), n)
            found = self.solve(np.eye(n, len(some), -some[0]))[some].diagonal()
            allowed = max(self.conditioning.forward_error, _DIAGONAL_ERROR) * max_abs(values)
            if not max_abs(values[some] - found) <= min(allowed, max_abs(values) / 2):
                return None
        return values.real.astype(self.matrix.dtype) if self.matrix.hermitian else values

    def cholesky(self) -> CholeskyFactor:
        """Return the Cholesky factor. It is computed, and may be refused, when it is first used."""
        return CholeskyFactor(self.matrix, self._cache.get("cholesky", Memo))

    def square_root(self) -> Matrix:
        matrix, factor = self.matrix, self.cholesky()

        def attempt(step: Step) -> Matrix:
            if step is Algorithm.SCHUR:
                if not factor.conditioning.condition**2 < SINGULAR_CONDITION:
                    raise not_definite()
                if not factor.is_accurate:
                    raise Declined("its Cholesky factor misses rtol")
                return factor
            if step is Algorithm.DENSE:
                return TreeSquareRoot(matrix.as_one_leaf())
            if not (isinstance(step, AccurateTree) and matrix.has_accurate_tree(step.max_rank)):
                raise Declined("there is none")
            try:
                return TreeSquareRoot(matrix.as_tree("sqrt_factor"))
            except LinAlgError:
                raise Declined("its error has made it indefinite") from None

        plan = selector.toeplitz_square_root(matrix.n)
        return plan.run(attempt, otherwise=lambda: factor.checked("sqrt_factor"))


def _adjoint_of(inverse: LinearMap) -> LinearMap:
    """The adjoint of a Toeplitz matrix, or of its inverse, is that matrix reversed and
    conjugated.
    """
    return lambda b: inverse(b[::-1].conj())[::-1].conj()


class ToeplitzInverseMaker:
    """Carries out the steps of one run of `selector.toeplitz_solve`."""

    def __init__(self, factorization: ToeplitzFactorization) -> None:
        self._factorization, self._matrix = factorization, factorization.matrix
        # Of the Schur algorithm, once it has run.
        self._error, self._trusted, self._definite = np.inf, False, False
        self._pivoted = functools.cache(factorization.pivoted_inverse)

    def __call__(self, step: Step) -> ApproximateInverse:
        matrix = self._matrix
        if step is Algorithm.SCHUR:
            return self._by_schur()
        if step is Algorithm.BANDED:
            problem = band_problem(matrix.band, np.arange(matrix.n), None, matrix.block_size)
            return band_inverse(problem, *matrix.bandwidths, matrix.hermitian)
        if step is Algorithm.LATTICE:
            return self._by_cholesky()
        if step is Algorithm.NORMAL_EQUATIONS:
            return self._by_normal_equations()
        if step is Algorithm.NULL_VECTOR_TEST:
            singular = has_null_vector(matrix.blocks(), matrix.matmat, matrix.norm)
            raise Declined("it has one, so it is singular" if singular else "it has none", singular)
        if step is Algorithm.DEPENDENT_CHANNELS_TEST:
            if not has_dependent_channels(matrix.blocks()):
                raise Declined("there are none")
            log.debug("order %d: %s", matrix.n, DEPENDENT_CHANNELS)
            return ApproximateInverse.of_singular()
        if step is Algorithm.SHIFTED_SCHUR_GMRES:
            return self._by_gmres()
        if step is Algorithm.CAUCHY_LIKE_GENERATORS:
            factors = self._pivoted(Algorithm.CAUCHY_LIKE)
            inverse = generators_from(matrix, factors.matmat, factors.adjoint or factors.matmat)
            return inverse.as_inverse()._replace(determinant=factors.determinant)
        return self._pivoted(step)

    def _judged_recursion(self) -> Recursion:
        matrix, result = self._matrix, self._factorization.recursion()
        with np.errstate(all="ignore"):
            self._error = backward_error(result, matrix)
        grown = not max_abs(result.pivots) <= _PIVOT_GROWTH * matrix.norm
        self._trusted = self._error <= TRUSTED_BACKWARD_ERROR and not grown
        self._definite = isinstance(result, BlockSchurResult) and result.definite
        return result

    def by_trusted_recursion(self) -> GohbergSemencul:
        result = self._judged_recursion()
        if not (self._trusted or self._definite):
            raise Declined("it has lost digits")
        return GohbergSemencul.from_recursion(result)

    def _by_schur(self) -> ApproximateInverse:
        matrix, result = self._matrix, self._judged_recursion()
        if not (self._trusted or self._definite):
            return self._from_inaccurate(result)
        with np.errstate(all="ignore"):
            inverse = GohbergSemencul.from_recursion(result)
            real = matrix.hermitian or matrix.dtype.kind != "c"
            determinant, bound = determinant_from_pivots(result.pivots, real), inverse.bound()
        # The formula's residual is the formula again, with the predictors' residuals in their
        # place.
        residual = max(self._error, EPS) * matrix.norm
        proven = residual * bound * matrix.n**0.5 < SAFE_CONTRACTION
        return inverse.as_inverse()._replace(
            determinant=determinant, bound=bound if proven else np.inf
        )

    def _from_inaccurate(self, result: Recursion) -> ApproximateInverse:
        """Decline a recursion that has lost digits, since a better inverse repays its cost."""
        if not self._error < np.inf:
            raise Declined("it broke down at a singular leading minor")
        raise Declined(f"it has lost digits, and its backward error is {self._error:.0e}")

    def _by_cholesky(self) -> ApproximateInverse:
        if not self._definite:
            raise Declined("the matrix is not positive definite")
        matrix, limits = self._matrix, selector.LATTICE_ITERATION
        try:
            factor = BlockSchurCholesky(matrix.blocks()[0])
        except LinAlgError:
            raise Declined("the matrix is not positive definite") from None
        iteration = krylov.Krylov(
            matrix.convolution().matmat, lambda b: factor.solve_adjoint(factor.solve(b)),
            matrix.dtype, limits, matrix.typical_gain,
        )  # fmt: skip
        return krylov.as_inverse(iteration.cg, factor)

    def _by_normal_equations(self) -> ApproximateInverse:
        """A chirp, or any matrix that is nearly a multiple of a unitary one, takes few steps."""
        matrix, limits = self._matrix, selector.NORMAL_ITERATION
        products = matrix.matmat, matrix.convolution().rmatmat
        iterations = (
            krylov.Krylov(a, b, matrix.dtype, limits) for a, b in (products, products[::-1])
        )
        try:
            return generators_by(
                matrix, *(krylov.as_inverse(i.cgnr) for i in iterations)
            ).as_inverse()
        except LinAlgError:
            raise Declined("the singular values are too far apart") from None

    def _by_gmres(self) -> ApproximateInverse:
        if self._trusted:
            raise Declined("the recursion was accurate, so a shift cannot help")
        for shift in (0.0, *_SHIFTS) if self._error <= _NEAR else _SHIFTS:
            log.debug("order %d: trying GMRES with a shift of %g × norm / n", self._matrix.n, shift)
            with contextlib.suppress(LinAlgError):
                return generators_by_gmres(self._matrix, shift).as_inverse()
        raise Declined("it stalls with every shift")
