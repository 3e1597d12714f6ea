"""Gaussian processes, in `hssop.gp` and `hssop.jax`."""

import functools
import math
from typing import NamedTuple

from hssop._dispatch import costs
from hssop._dispatch.costs import Cost
from hssop._dispatch.plan import Algorithm, Plan, Task
from hssop._dispatch.selector.common import (
    ANY_ORDER,
    ANY_SOLVES,
    EXACT_IS_QUICK,
    FFT_IS_QUICK,
    SET_UP_SHARE,
    SMOOTH_RANK,
    TREE_BEATS_SCHUR,
    Pattern,
    by_cost,
    cheapest_cost,
    dense_fits,
    factored_tree_within,
    fft_fits,
    is_feasible,
    patient,
    plan_of,
    tree_within,
    tries_tree_first,
)
from hssop._dispatch.selector.gaps import direct_solvers

_USUAL_STEPS = 50  # what to expect of an iteration that has not been tried
# Up to here, the n² steps of Levinson cost less than the set-up of any solver, or than the Schur
# algorithm if only densities are wanted.
_LEVINSON_LIKELIHOOD, _LEVINSON_DENSITIES = 2800, 2000
_DENSE_LIKELIHOOD = 500  # and up to here, so does a dense Cholesky factorization
# Up to this many observed values times points, dense Cholesky gives the quickest prediction.
_DENSE_PREDICTION = 390**2
# For a kernel that may be rough, both are this much larger, as a search for a tree may be wasted.
_MAY_BE_ROUGH = 1.4
_FEW_DENSITIES = 4  # more columns share their transforms better in a solve
_WHITENED_RANK = 96  # past this, several nodes at a time no longer fit in the cache
# The search for a fit on a grid uses trees that are looser than a likelihood's, by the number of
# values over this, and by at most that factor. It saves a third of the time on a large grid, and
# moves the estimates by about a hundredth of a standard error.
_EXACT_SEARCH, _MOST_SLACK = 10_000, 10.0


class Prediction(NamedTuple):
    """The facts about a Gaussian process's variances, besides its `Pattern`."""

    changes: int  # how often the noise changes from one point to the next, or a gap starts or ends
    noisy: bool  # whether there is one noise for all that is not zero
    contiguous: bool  # whether the enclosing matrix has every point from its first to its last


@functools.lru_cache(256)
def covariance(
    n: int, observed: int, *, predicting: bool, complete: bool, toeplitz: bool, known_smooth: bool,
    densities: int = 0,
) -> Plan:  # fmt: skip
    """Plan the solver for the covariance of the ``observed`` values, of ``n`` points in all.

    A ``complete`` series has a value at every point, so that there are none to forecast, and one
    noise for all. The covariance is ``toeplitz`` if there is one noise and the observed points are
    equally spaced. If only the ``densities`` of some columns are wanted, that is their number.

    A low-rank tree is used by the plan of `covariance_by_tree`. If the series is not complete and
    there is no such tree, `rough_covariance` takes over. So it does if `band_beats_tree`.
    """
    margin = 1.0 if known_smooth else _MAY_BE_ROUGH
    small = (
        observed * n <= margin**2 * _DENSE_PREDICTION
        if predicting
        else observed <= margin * _DENSE_LIKELIHOOD
    )
    schur = complete and 0 < densities <= _FEW_DENSITIES and fft_fits(n, float)
    schur_first = not known_smooth and n < TREE_BEATS_SCHUR
    levinson = observed <= (_LEVINSON_DENSITIES if schur else _LEVINSON_LIKELIHOOD)
    tree = not complete or tries_tree_first(Task.COVARIANCE, n, known_smooth)
    return plan_of(
        Task.COVARIANCE,
        observed,
        not predicting and toeplitz and levinson and Algorithm.LEVINSON,
        small and Algorithm.DENSE,
        not small and schur and schur_first and Algorithm.SCHUR,
        not small and tree and Algorithm.LOW_RANK_TREE,
        not small and schur and not schur_first and Algorithm.SCHUR,
        not small and complete and Algorithm.FFT,
    )


def covariance_by_tree(n: int, observed: int, rank: int, distinct: float | None) -> Plan:
    """Plan the use of a tree of that ``rank``, given what share of its leaves is ``distinct``.

    That is None unless the likelihood of one series is all that is wanted. Whitening takes every
    node to be different, unless all are alike, so the factorization beats it on a long series with
    few gaps. It declines if the covariance may be ill-conditioned. A tree that is to be factored
    is built again to a tighter tolerance if `needs_tighter_tree` says so.
    """
    cost = costs.whitening(n, rank, alike=not distinct)
    pays = distinct is not None and cost.set_up < costs.low_rank_solve(n, observed, rank, distinct)
    whitening = pays and rank <= _WHITENED_RANK and is_feasible(cost) and Algorithm.WHITENING
    return plan_of(Task.COVARIANCE_BY_TREE, observed, whitening, Algorithm.TREE_SOLVE)


def likelihoods_together(n: int, observed: int, toeplitz: bool, threads: int) -> int:
    """Return how many of a fit's likelihoods of a series to find at once, each on its own thread.

    That pays where the time goes on a compiled elimination that uses one thread, which is where
    there are gaps or uneven noise. Any of them may turn out to need a dense matrix.
    """
    pays = not toeplitz and observed > _DENSE_LIKELIHOOD and n <= ANY_ORDER
    return threads if pays and dense_fits(observed * math.ceil(threads**0.5), float) else 1


def search_slack(observed: int) -> float:
    """Return how many times a likelihood's error is allowed in the search for a fit on a grid."""
    return min(max(observed / _EXACT_SEARCH, 1.0), _MOST_SLACK)


def band_beats_tree(pattern: Pattern, prediction: Prediction | None, rank: int | None) -> bool:
    """Return whether a covariance is quicker as a band than as a tree, which has a ``rank`` once
    it is built.
    """
    exact = (
        direct_solvers(pattern) if prediction is None else _variance_methods(pattern, prediction)
    )
    if (band := exact.get(Algorithm.BANDED)) is None:
        return False
    expected = rank or min(2 * pattern.bandwidths[0], SMOOTH_RANK)
    tree = costs.tree_factors(pattern.full_order, expected, pattern.distinct, 1).set_up
    if prediction is not None:
        tree += costs.tree_variances(pattern.full_order)
    return band.set_up < tree + (0 if rank else costs.tree_search(expected, 1) / 4)


def _costs_of_solves(pattern: Pattern, changes: int) -> tuple[float, float]:
    """Return the cost of the solves behind `Algorithm.SHIFTING`: direct, and by iteration."""
    direct, solves = cheapest_cost(direct_solvers(pattern)), changes + 2
    step = costs.inverse_product(pattern.order, 1) + costs.product(pattern.full_order, 1)
    return direct.set_up + solves * direct.each, solves * _USUAL_STEPS * step


def factors_directly(pattern: Pattern, prediction: Prediction | None) -> bool:
    """Return whether a covariance on FFTs is to be factored at once, without trying to iterate."""
    if prediction is None:
        return True  # a likelihood needs the determinant
    direct, iterating = _costs_of_solves(pattern, prediction.changes)
    return direct < iterating


def _added_variance_methods(
    order: int, gaps: int, outside: int, noisy: bool
) -> dict[Algorithm, Cost]:
    solve = costs.inverse_product(order, 1) + gaps**2 / 20
    solve += costs.product(order + outside, 1) * bool(outside)
    inside = costs.gap_weights(order, gaps) if noisy else Cost(0.0, 0.0, 0.0)
    by_points = inside._replace(set_up=inside.set_up + outside * solve)
    return by_cost({Algorithm.BY_GAPS: Cost(gaps * solve, 0, 0), Algorithm.BY_POINTS: by_points})


def added_variances(order: int, gaps: int, outside: int, *, noisy: bool) -> Plan:
    """Plan what the gaps add to the variances, within the enclosing matrix and ``outside`` it."""
    cheapest = next(iter(_added_variance_methods(order, gaps, outside, noisy)), Algorithm.BY_GAPS)
    return plan_of(Task.ADDED_VARIANCES, order, cheapest)


def _variance_methods(pattern: Pattern, prediction: Prediction) -> dict[Algorithm, Cost]:
    changes, noisy, contiguous = prediction
    n, order, points, width = pattern.n, pattern.order, pattern.full_order, pattern.bandwidths[0]
    direct, product = direct_solvers(pattern), costs.product(points, 1)
    solves = min(_costs_of_solves(pattern, changes))
    shifting = solves + changes * (product + n * changes / 50)
    candidates = {
        Algorithm.SHIFTING: patient(Cost(shifting, 0.0, n * changes / 2), changes <= ANY_SOLVES)
    }
    if Algorithm.BANDED in direct:
        candidates[Algorithm.BANDED] = costs.band_variances(points, width, direct[Algorithm.BANDED])
    if Algorithm.CAPACITANCE in direct and contiguous:
        set_up, _, floats = direct[Algorithm.CAPACITANCE]
        added = cheapest_cost(_added_variance_methods(order, pattern.gaps, points - order, noisy))
        set_up += costs.dense(pattern.gaps, 1, True).set_up + added.set_up
        candidates[Algorithm.CAPACITANCE] = Cost(set_up, 0.0, max(floats, added.floats))
    return by_cost(candidates)


def variances(pattern: Pattern, prediction: Prediction) -> Plan:
    """Plan the variances with no tree. The capacitance matrix declines if it has lost digits."""
    return plan_of(Task.VARIANCES, pattern.n, *_variance_methods(pattern, prediction))


def rough_covariance(pattern: Pattern, prediction: Prediction | None) -> Plan:
    """Plan the solver for a kernel that has no low-rank tree, with gaps or with uneven noise.

    The FFT step declines unless it can show that the covariance is positive definite.
    """
    n, points = pattern.n, pattern.full_order
    dense, exact = costs.dense(n, 1, True), direct_solvers(pattern)
    if prediction is not None:
        dense = dense._replace(set_up=dense.set_up + n * points * (8 + n / 50))
        dense = patient(dense, n <= ANY_ORDER)
        exact = _variance_methods(pattern, prediction)
    exact.pop(Algorithm.DENSE, None)
    direct = by_cost({Algorithm.FFT: cheapest_cost(exact), Algorithm.DENSE: dense})
    cost = cheapest_cost(direct).set_up
    # For a likelihood, the FFT step looks for a tree by itself.
    looks = bool(direct) and (prediction is not None or next(iter(direct)) is Algorithm.DENSE)
    return plan_of(
        Task.COVARIANCE,
        n,
        cost > EXACT_IS_QUICK and n > FFT_IS_QUICK and Algorithm.NOISY_TREE,
        looks and factored_tree_within(SET_UP_SHARE * cost, pattern),
        *direct,
        Algorithm.DENSE not in direct and Algorithm.ANY_TREE,
    )


def inverse_sums(pattern: Pattern, rank: int | None, by_point: bool) -> Plan:
    """Plan the gradient of a covariance's log-determinant, if it has gaps or uneven noise.

    The signal has a tree of that ``rank``, if one is known. A band's inverse has no band, so it too
    needs a tree. The inverse's own diagonal is wanted ``by_point``.
    """
    n, order, runs, points, *_ = pattern
    candidates = {Algorithm.DENSE: patient(costs.dense_inverse(n), n <= ANY_ORDER)}
    if not pattern.has_diagonal:
        cost = costs.capacitance_sums(order, pattern.gaps, runs)
        solves = by_point * pattern.gaps * costs.inverse_product(order, 1)
        candidates[Algorithm.CAPACITANCE] = cost._replace(set_up=cost.set_up + solves)
    if rank is not None:
        candidates[Algorithm.TREE_TRAVERSAL] = costs.tree_sums(points, rank, pattern.distinct)
    direct = by_cost(candidates)
    tree = rank is None and tree_within(
        SET_UP_SHARE * cheapest_cost(direct).set_up,
        lambda rank: costs.tree_sums(points, rank, pattern.distinct),
        1,
    )
    return plan_of(Task.INVERSE_SUMS, n, tree, *direct, Algorithm.ANY_TREE)
