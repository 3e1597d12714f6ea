"""The likelihood and the posterior of a Gaussian process on a grid of two or three axes.

The tree's tolerance is set from the covariance's least eigenvalue, and not from its norm. The tree
is then tested against the exact product in what is asked of it, and is tightened if it fails. The
weights are refined against that product, so the tree's error reaches only the log-determinant and
the variances.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import LinAlgError

from hssop._dispatch import selector
from hssop._entries.lag_table import LagTable
from hssop._gp.model import GridModel, no_covariance
from hssop._gp.solver import Posterior, Solution
from hssop._grid.factors import GridFactors
from hssop._grid.pivots import Goal
from hssop._grid.preconditioner import TransformPreconditioner
from hssop._grid.skeletons import Skeletons, Tolerance, common_group
from hssop._grid.trees import GridTrees
from hssop._grid.variances import posterior_variances
from hssop._matrices.grid import GridMatrix
from hssop._matrices.matrix import Matrix
from hssop._runtime.arrays import Array
from hssop._runtime.errors import AccuracyWarning, log, warn
from hssop._runtime.norms import max_abs
from hssop._solvers.factorize import factorize
from hssop._solvers.grid_tree import conditioning_of
from hssop._solvers.kronecker import KroneckerFactorization
from hssop._structures.accuracy import Conditioning
from hssop._structures.selection import Selection

T = TypeVar("T")

# What is promised: for a log-density, for each observed point; and for a variance, of the prior.
DENSITY_ERROR, _VARIANCE_ERROR = 1e-7, 1e-6
# The tolerances that are likely to keep those promises, as measured. The first is a factor of the
# least eigenvalue, of the log-density's allowed error, and of one over the root of the grid's
# cross-section. The second is a factor of the variance's allowed error.
_FOR_DENSITY, _FOR_VARIANCE = 8.0, 7.0
_SETTLED = 1e-15  # refinement ends at this relative change in a quadratic form
# The probes of the log-determinant's error that are tried at a time, and the most in all.
_PROBES, _MOST_PROBES = 16, 128
# The probes that locate the errors in the variances, and the points that are then checked exactly.
_LOCATORS, _POINTS = 8, 32
# The largest error in a variance is estimated as the greater of two figures: this multiple of the
# largest error at those points, and this share of the largest row norm of the covariance's error at
# a peak that was not checked. They were fitted to 163 random problems, and understate the error of
# one of those, by a fifth.
_ELSEWHERE, _ON_DIAGONAL = 2.0, 0.2


def _inner(a: Array, b: Array) -> Array:
    """Return the inner product of each pair of columns. NumPy adds along rows in pairs."""
    return np.asarray(np.multiply(a.T, b.T, order="C").sum(axis=1))


class _Solver:
    """The factors of the covariance of the observed values, and its exact product."""

    def __init__(self, covariance: Matrix, factors: GridFactors) -> None:
        self.covariance, self.factors, self.exact = covariance, factors, len(factors.levels) == 1

    def solve(self, b: Array) -> Array:
        """Refine until no column's quadratic form would change by more than rounding."""
        x, change = self.factors.solve(b), math.inf
        with np.errstate(all="ignore"):
            while not self.exact:
                residual = b - self.covariance.matmat(x)
                x += (step := self.factors.solve(residual))
                changes = _inner(residual, step) / _inner(b, x)
                before, change = change, float(np.nan_to_num(changes).max())
                if not _SETTLED < change < before / 4:
                    break
        return x

    def logdet_excess(self, slack: float) -> float:
        """Return `logdet_error` as a multiple of ``slack`` times what is promised."""
        allowed = 2 * slack * DENSITY_ERROR * self.factors.n
        return self.logdet_error(allowed) / allowed

    def logdet_error(self, allowed: float) -> float:
        """Return a likely bound on the error of the tree's log-determinant.

        With ``H = W Wᵀ`` the tree and ``K`` the exact matrix, that error is the trace of the
        logarithm of ``W⁻¹ K W⁻ᵀ``. Random signs estimate it to first order, and their spread gives
        the second.
        """
        rng, samples, n = np.random.default_rng(0), np.empty(0), self.factors.n
        while not self.exact:
            signs = rng.integers(0, 2, (_PROBES, n)).T * 2.0 - 1
            probes = self.factors.whiten(signs, adjoint=True)
            samples = np.append(samples, _inner(probes, self.covariance.matmat(probes)) - n)
            spread, count = float(samples.std(ddof=1)), len(samples)
            bound = abs(float(samples.mean())) + 1.5 * spread / math.sqrt(count) + spread**2 / 4
            # More probes are worth trying only if all of them together might bring it low enough.
            if not allowed < bound < allowed * math.sqrt(_MOST_PROBES / count):
                return bound
        return 0.0

    @property
    def conditioning(self) -> Conditioning:
        """Raise if the covariance is singular to working precision."""
        covariance = self.covariance
        found = conditioning_of(self.factors, covariance.rounding_scale, covariance.accuracy.error)
        if found.singular:
            raise no_covariance()
        return found


def _covariance_and_base(model: GridModel) -> tuple[Matrix, GridMatrix]:
    """Return the covariance of the observed values, and the matrix that it is a modification of."""
    covariance = model.signal.modified(model.modification, model.nugget)
    base = covariance.unmodified()[0]
    assert isinstance(base, GridMatrix)
    if not covariance.diagonal().min() > 0:
        raise no_covariance()
    return covariance, base


def _with_accurate_tree(
    model: GridModel, what: str, use: Callable[[_Solver], tuple[T, float]], predicting: bool,
    others: Sequence[LagTable] = (), slack: float = 1.0,
) -> T:  # fmt: skip
    """Return the first result of ``use`` whose error, relative to the promise, is at most 1.

    ``others`` and ``slack`` are as for `solve_on_grid`.
    """
    (covariance, base), modification = _covariance_and_base(model), model.modification
    trees = GridTrees(base.table, *others)
    residual = 0.0
    if selector.estimates_skeletons(covariance.n):
        least = TransformPreconditioner(base.table, modification).least
        section = base.n / max(base.table.grid)
        residual = _FOR_DENSITY * least * slack * DENSITY_ERROR * covariance.n / section**0.5
        if predicting:
            residual = min(_FOR_VARIANCE * _VARIANCE_ERROR * model.prior, least / 10)
    tolerance = Tolerance(max(min(residual / (base.norm or 1), 1e-4), selector.TIGHTEST), False)
    while True:
        skeletons = trees.unchecked(modification, tolerance, "hssop.gp")
        last = len(skeletons.levels) == 1 or tolerance.residual <= selector.TIGHTEST
        try:
            factors = trees.factor(
                skeletons, modification, Goal.CHOLESKY, 0.0, "hssop.gp", predicting
            )
            result, excess = use(_Solver(covariance, factors))
        except LinAlgError:
            if last:
                raise no_covariance() from None
            excess = math.inf
        else:
            if excess <= 1 or last:
                break
            del factors, result
        log.debug("grid %s: %s misses by a factor of %.1e", base.table.grid, tolerance, excess)
        residual = max(tolerance.residual / min(3 * excess, 1e4), selector.TIGHTEST)
        tolerance = Tolerance(residual, False, tolerance.near * (4 if excess > 100 else 1))
    if excess > 1:
        promise = "1e-6 of the prior" if predicting else "1e-7 for each observed point"
        warn(
            f"{what} may be off by {excess:.1g} times {promise}, since the covariance is so "
            "ill-conditioned that rounding decides it; pass a larger noise",
            AccuracyWarning,
        )
    return result


def solve_on_grid(
    model: GridModel, b: Array, others: Sequence[LagTable] = (), slack: float = 1.0
) -> Solution:
    """Solve with the covariance of the observed values, of which there must be at least one.

    The solution's skeletons also serve the ``others``, and so any kernel between those and its own.
    The log-determinant may be off by ``slack`` times what is promised.
    """
    signal, nugget, modification = model
    by_axes = factorize(signal) if modification.is_empty and not nugget else None
    if isinstance(by_axes, KroneckerFactorization):
        if not by_axes.is_definite() or by_axes.conditioning.singular:
            raise no_covariance()
        logdet = by_axes.determinant().logdet
        return Solution(by_axes.solve(b), logdet, signal.matmat, by_axes.conditioning)

    def use(solver: _Solver) -> tuple[Solution, float]:
        excess, logdet = solver.logdet_excess(slack), solver.factors.determinant.logdet
        weights, skeletons = solver.solve(b), solver.factors.skeletons
        return Solution(weights, logdet, signal.matmat, solver.conditioning, skeletons), excess

    return _with_accurate_tree(model, "the likelihood", use, False, others, slack)


def solve_with_skeletons(
    model: GridModel, b: Array, skeletons: Skeletons, slack: float | None
) -> Solution | None:
    """Do as `solve_on_grid` with the skeletons of a nearby kernel, or return None if they fail.

    The tree's error is then a smooth function of the kernel, and so it cancels in differences. With
    no ``slack`` the kernel must be so near that the tree needs no check.
    """
    covariance, base = _covariance_and_base(model)
    if not {*map(bytes, skeletons.group)} <= {*map(bytes, common_group([base.table]))}:
        return None  # this kernel lacks a symmetry that they rely on
    try:
        factors = base.trees.factor(skeletons, model.modification, Goal.CHOLESKY, 0.0, "hssop.gp")
    except LinAlgError:
        return None
    solver, conditioning = _Solver(covariance, factors), None
    if slack is not None:
        if solver.logdet_excess(slack) > 1:
            return None
        conditioning = solver.conditioning
    logdet = factors.determinant.logdet
    return Solution(solver.solve(b), logdet, model.signal.matmat, conditioning, skeletons)


def posterior_on_grid(model: GridModel, y: Array) -> Posterior:
    """Condition the signal on each column of observed values, of which there must be some."""
    signal, nugget, modification = model
    prior, rows = model.prior, modification.in_base(np.arange(len(y)))

    def use(solver: _Solver) -> tuple[Posterior, float]:
        variance = posterior_variances(solver.factors, signal.table, nugget)
        solver.factors.schurs.clear()
        points, error = _suspect_points(signal, solver)
        cross = signal.entries(Selection(rows, rows.shape), points)
        # This form of the variance is stationary in the weights, so it needs no refinement.
        weights = solver.factors.solve(cross)
        errors = prior - _inner(weights, 2 * cross - solver.covariance.matmat(weights))
        errors -= variance[points]
        error = max(_ELSEWHERE * max_abs(errors), error)
        mean = signal.matmat(modification.scatter(solver.solve(y), signal.n))
        excess = error / (_VARIANCE_ERROR * prior or 1.0)
        return Posterior(mean, variance, solver.conditioning), excess

    return _with_accurate_tree(model, "a variance", use, predicting=True)


def _suspect_points(signal: GridMatrix, solver: _Solver) -> tuple[Array, float]:
    """Return the points whose variances are likely to be worst, and a likely bound for the others.

    With ``E`` the tree's error, that of the posterior covariance is ``Vᵀ E V`` to first order,
    where ``V = I - A⁻¹ K`` takes out what the data explain. Probes estimate the length of each of
    its rows. The long rows lie in patches, and one point is taken from each.
    """
    if solver.exact:
        return np.empty(0, np.int64), 0.0
    factors, tree = solver.factors, signal.trees.product(solver.factors.skeletons, signal.table)

    def solve(x: Array) -> Array:
        gaps = factors.modification
        return gaps.scatter(factors.solve(gaps.gather(x)), signal.n)

    x = np.random.default_rng(0).standard_normal((_LOCATORS, signal.n)).T
    x = x - solve(signal.matmat(x))
    x = tree.matmat(x) - signal.matmat(x)
    lengths = np.abs(x - signal.matmat(solve(x))).mean(axis=1) * math.sqrt(math.pi / 2)
    grid = signal.table.grid
    around = sliding_window_view(np.pad(lengths.reshape(grid), 1), (3,) * len(grid))
    peaks = np.flatnonzero(lengths == around.reshape(signal.n, -1).max(axis=1))
    points, others = np.split(peaks[np.argsort(-lengths[peaks])], [_POINTS])
    return points, _ON_DIAGONAL * max_abs(lengths[others])
