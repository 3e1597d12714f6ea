"""Least squares with any matrix, by the plan of `selector.least_squares`."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, LinAlgWarning

from hssop._dense.least_squares import DenseLeastSquares, KroneckerLeastSquares, rank_cutoff
from hssop._dispatch import selector
from hssop._dispatch.plan import Algorithm, Declined, Iteration, Plan, Step
from hssop._matrices.grid import GridMatrix
from hssop._matrices.matrix import Matrix
from hssop._matrices.submatrix import Submatrix
from hssop._matrices.toeplitz import ToeplitzMatrix
from hssop._matrices.tree import TreeMatrix
from hssop._runtime import checks, progress
from hssop._runtime.arrays import EPS, Array
from hssop._runtime.blas import serial_blas
from hssop._runtime.errors import ParameterError, SolutionOverflowError, warn
from hssop._runtime.memo import lazy_property
from hssop._runtime.norms import row_maxima, times_power_of_two
from hssop._solvers.cgls import NormalEquations, Preconditioner
from hssop._solvers.factorize import factorize
from hssop._solvers.kronecker import KroneckerMatrix
from hssop._solvers.normal_inverses import NormalInverses
from hssop._solvers.refinement import refine
from hssop._structures.approximate_inverse import ApproximateInverse

_ORDINARY = 64  # a norm beyond 2 to plus or minus this power is scaled, since squares are formed
# Up to this condition number, if the damping assures it, no direction can hide from CG.
_SAFE_CONDITION = 1e4
_BATCH = 1 << 21  # the entries of the right-hand sides that are iterated on together
_LEAST_DAMPING = 4  # times the cutoff: a smaller damping of a singular matrix is raised to this
_DEFICIENT = "the matrix is rank-deficient"

# What a step keeps. That is None if it is a square solve, whose factors the matrix keeps itself.
Factors = DenseLeastSquares | KroneckerLeastSquares | Preconditioner | None


def as_damp(value: Any) -> float:
    if (damp := checks.as_real(value, "damp")) < 0:
        raise ParameterError(f"damp must not be negative, but is {damp}")
    return damp


def least_squares(matrix: Matrix, b: Array, damp: float) -> Array:
    """Return the shortest minimizer of ``‖A x - b‖² + damp² ‖x‖²`` for each finite column."""
    dtype = np.result_type(matrix.dtype, b.dtype)
    checks.require_memory(8 * matrix.full_order + matrix.shape[1] * b.shape[1], dtype, "lstsq")
    if (base := matrix.inverts()) is not None:
        return _with_inverse(base, b, damp)
    if not (b.size and (norm := matrix.norm)):
        return np.zeros((matrix.shape[1], b.shape[1]), dtype)
    rows = np.ascontiguousarray(b.T, dtype)
    units, unit = np.frexp(row_maxima(rows))[1], math.frexp(norm)[1]
    unit *= abs(unit) > _ORDINARY
    b = times_power_of_two(rows, -units).T
    with np.errstate(all="ignore"):
        if damp * EPS**0.5 > norm:  # the square of the matrix is lost beside that of the damping
            fraction, power = math.frexp(damp)
            x = _scaled(matrix, unit).adjoint().matmat(b) / fraction**2
            unit = 2 * power - unit
        else:
            x = LeastSquares(matrix, unit, math.ldexp(damp, -unit)).solve(b)
        x = times_power_of_two(x.T, units - unit).T
    return _finite(x)


def _with_inverse(base: Matrix, b: Array, damp: float) -> Array:
    """The problem for an inverse is that for the adjoint of its ``base``, at ``1 / damp``."""
    factorize(base).conditioning.require_invertible()
    with np.errstate(all="ignore"):
        if damp * base.norm < EPS**0.5:
            return _finite(_exact(base).matmat(b))
        return _finite(least_squares(base.adjoint(), b, 1 / damp) / damp / damp)


def _finite(x: Array) -> Array:
    if checks.first_not_finite(x) is not None:
        raise SolutionOverflowError("the solution overflows float64; scale b down, or raise damp")
    return x


def _scaled(matrix: Matrix, unit: int) -> Matrix:
    """Divide by a power of two, which may itself be out of range."""
    return matrix.scaled(2.0 ** -(unit // 2)).scaled(2.0 ** (unit // 2 - unit)) if unit else matrix


def _exact(matrix: Matrix) -> Matrix:
    """Return the matrix that a tree approximates, if it has kept the entries and they fit."""
    if isinstance(matrix, Submatrix):
        return matrix if (base := _exact(matrix.base)) is matrix.base else matrix.with_base(base)
    kept = isinstance(matrix, TreeMatrix) and matrix.exact is not None
    if kept and selector.fft_fits(matrix.full_order, matrix.dtype):
        assert isinstance(matrix, TreeMatrix)
        return ToeplitzMatrix.behind(matrix)
    return matrix


class _Kept(NamedTuple):
    """What the last call has left for the next with that ``damp``."""

    damp: float
    rest: Plan  # from the step that succeeded on
    factors: Factors


class LeastSquares:
    """The problem for a matrix over ``2**unit``, whose norm is then moderate, with that damping."""

    def __init__(self, matrix: Matrix, unit: int, damp: float) -> None:
        self._cache, self._damp = matrix.factor_cache, damp
        self._given, self._wide = _scaled(matrix, unit), matrix.shape[0] < matrix.shape[1]
        self._matrix = _exact(self._given)
        norm, error, rtol = self._matrix.accuracy
        self._cutoff = rank_cutoff(matrix.shape)
        if self._matrix.method == "hss":  # its error may hide the least singular values
            self._cutoff = max(self._cutoff, 2 * min(error / (norm or 1.0), rtol))
        self._full_rank = damp > self._cutoff * norm  # whether the damping assures that
        self._deficient = False  # whether a singular value has been found below the cutoff

    @lazy_property
    def _pair(self) -> tuple[Matrix, Matrix]:
        """The matrix and its adjoint, the tall one first."""
        matrix, adjoint = self._matrix, self._matrix.adjoint()
        return (adjoint, matrix) if self._wide else (matrix, adjoint)

    @lazy_property
    def _inverses(self) -> NormalInverses:
        return NormalInverses(
            self._given.adjoint() if self._wide else self._given, self._damp, factorize
        )

    def _plan(self) -> Plan:
        return selector.least_squares(self._inverses.problem(), full_rank=self._full_rank)

    def solve(self, b: Array) -> Array:
        kept = self._cache.peek("least squares")
        kept = kept if kept is not None and kept.damp == self._damp else None
        plan = kept.rest if kept else self._plan()

        def attempt(step: Step) -> Array:
            rest = plan._replace(steps=plan.steps[plan.steps.index(step) :])
            # With damping, the last step gives what it has, and warns if that is not the solution.
            settles = len(rest.steps) == 1 and self._damp > 0
            factors = kept.factors if kept and step is plan.steps[0] else self._factor(step)
            if isinstance(factors, Preconditioner):
                assert isinstance(step, Iteration)
                x = self._iterate(step, factors, b, settles)
            elif factors is None:
                x = self._by_solving(b)
            elif self._wide and isinstance(factors, DenseLeastSquares):
                x = factors.shortest(b)
            else:
                x = factors.fit(b)
            self._cache.put("least squares", _Kept(self._damp, rest, factors))
            return x

        return plan.run(attempt, otherwise=lambda: self._last_resort(b))

    def _factor(self, step: Step) -> Factors:
        matrix, damp, cutoff = self._matrix, self._damp, self._cutoff * (not self._full_rank)
        if step is Algorithm.DENSE:
            tall = matrix.adjoint() if self._wide else matrix
            return DenseLeastSquares(tall.toarray(), damp, cutoff)
        if step is Algorithm.KRONECKER:
            grid = matrix.simplified()
            assert isinstance(grid, GridMatrix)
            lines = [each.toarray() for each in KroneckerMatrix.of(grid, factorize).factors]
            return KroneckerLeastSquares(lines, damp, cutoff)
        if not isinstance(step, Iteration):
            return None
        if self._deficient:
            raise Declined(_DEFICIENT)
        preconditioner = Preconditioner(self._inverses(step))
        if _SAFE_CONDITION * damp < matrix.norm:
            least = cutoff * matrix.norm
            iteration = NormalEquations(*self._pair, damp, preconditioner, step)
            with serial_blas(), progress.shown("testing the rank"):
                preconditioner.serves = iteration.has_full_rank(least)
            if preconditioner.least_gain <= least:
                self._deficient = True
                raise Declined(_DEFICIENT)
        return preconditioner

    def _by_solving(self, b: Array) -> Array:
        """Carry out `Algorithm.SQUARE_SOLVE`, and refine its solution to rounding."""
        matrix = self._matrix
        try:
            conditioning = (factorization := factorize(self._given)).conditioning
            if conditioning.ill_conditioned or not conditioning.condition * self._cutoff < 1:
                self._deficient = conditioning.singular
                raise Declined("the matrix may be rank-deficient")
            inverse, rtol = ApproximateInverse(factorization.solve), matrix.accuracy.rtol
            return refine(matrix.matmat, inverse, b, matrix.typical_gain, rtol)
        except (LinAlgError, MemoryError) as refusal:
            raise Declined(str(refusal)) from None

    def _iterate(
        self, step: Iteration, preconditioner: Preconditioner, b: Array, settles: bool
    ) -> Array:
        iteration = NormalEquations(*self._pair, self._damp, preconditioner, step)
        width = max(_BATCH // self._matrix.full_order, 1)
        parts, converged = [], preconditioner.serves
        with serial_blas(), progress.shown("iterating"):
            for first in range(0, b.shape[1], width):
                if converged or settles:
                    x, done = iteration.solve(b[:, first : first + width], self._wide)
                    parts.append(x)
                    converged &= done
        if not (converged or settles):
            raise Declined("it converges too slowly")
        if not converged:
            warn(
                "lstsq has not converged, and its result is only approximate: the matrix is too "
                "ill-conditioned to iterate on, and too large for a direct method. Raise damp",
                LinAlgWarning,
            )
        return np.hstack(parts)

    def _last_resort(self, b: Array) -> Array:
        """Refuse, or if a damping is lost in rounding, solve with the least that is not."""
        least = _LEAST_DAMPING * self._cutoff * self._matrix.norm
        if not 0 < self._damp < least:
            cause = (
                "rank-deficient to working precision"
                if self._deficient
                else "too ill-conditioned to iterate on"
            )
            raise LinAlgError(
                f"the matrix is {cause}, and too large for a dense method; pass a positive damp, "
                "such as 1e-6 times its norm, or a larger one"
            )
        warn(
            f"the matrix is rank-deficient, and damp is lost in its rounding; this is the solution "
            f"for a damp that is {least / self._damp:.0e} times as large",
            LinAlgWarning,
        )
        return LeastSquares(self._given, 0, least).solve(b)
