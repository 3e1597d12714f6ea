"""Solves and determinants of exact matrices with gaps or a diagonal, or with no structure."""

import math
from collections.abc import Iterator
from typing import Any

from hssop._dispatch import costs
from hssop._dispatch.costs import Cost
from hssop._dispatch.plan import Algorithm, Iteration, Plan, Task
from hssop._dispatch.selector.common import (
    ANY_GAPS,
    BRIEF_ITERATION,
    DENSE_BEATS_PIVOTED,
    FEWEST_STEPS,
    LONG_ITERATION,
    SET_UP_SHARE,
    STEPS_SHARE,
    Pattern,
    by_cost,
    cheapest_cost,
    dense_fits,
    factored_tree_within,
    is_feasible,
    patient,
    plan_of,
)

# Past this fraction of the order, a band is no quicker to eliminate than a dense matrix.
_WIDEST_BAND = 0.85
# If the largest entry of an added diagonal is at most this many times the least, a constant
# stands in for it well enough in a preconditioner.
_NEARLY_CONSTANT = 1000
# CG on the capacitance matrix suits gaps that are on average at most this long. A few longer ones
# change the matrix by a low rank, which suits the Toeplitz inverse as a preconditioner.
_SHORT_GAP = 200


def direct_solvers(pattern: Pattern) -> dict[Algorithm, Cost]:
    """Return the exact factorizations of a matrix with gaps or a diagonal, cheapest first."""
    n, order, runs, _, (lower, upper), hermitian, words, has_diagonal, q = pattern
    candidates = {Algorithm.DENSE: costs.dense(n, words, hermitian)}
    if min(lower, upper) < _WIDEST_BAND * n:
        candidates[Algorithm.BANDED] = costs.banded(n, lower, upper, words, hermitian)
    if not has_diagonal and n:
        cost = costs.capacitance(order, pattern.gaps, runs, words, hermitian, q)
        set_up = cost.set_up + costs.schur(order, words, hermitian, q)
        candidates[Algorithm.CAPACITANCE] = patient(
            cost._replace(set_up=set_up), pattern.gaps <= ANY_GAPS
        )
    return by_cost(candidates)


def _preconditioners(pattern: Pattern, uneven: bool) -> Iterator[tuple[Algorithm, float, float]]:
    """Yield each that applies, with the cost of its set-up and of one step, the likeliest first.

    The circulant costs least, and suits a mild matrix. The Toeplitz inverse knows every lag, but
    takes the diagonal to be constant. With the capacitance matrix it knows the gaps too. The block
    tridiagonal one knows every gap and every diagonal entry, but only the short lags.
    """
    n, order, runs, full_order, bandwidths, hermitian, words, has_diagonal, q = pattern
    schur, inverse = costs.schur(order, words, hermitian, q), costs.inverse_product(order, words, q)
    product = costs.product(full_order, words, max(bandwidths), q)
    step = product + costs.krylov_step(n, words, hermitian)
    if hermitian and q == 1:
        yield Algorithm.CIRCULANT_INVERSE, 2 * inverse, step + product

    toeplitz = [(Algorithm.GOHBERG_SEMENCUL, schur, step + inverse)]
    if pattern.gaps and has_diagonal:
        dense = costs.capacitance(order, pattern.gaps, runs, words, hermitian, q)
        if dense.set_up < BRIEF_ITERATION * step and is_feasible(dense):
            each = step + 2 * inverse + dense.each
            toeplitz = [(Algorithm.CAPACITANCE, schur + dense.set_up, each)]
    elif pattern.gaps and hermitian:
        gaps = costs.block_tridiagonal(pattern.gaps, words)
        place = int(pattern.gaps > _SHORT_GAP * runs)
        toeplitz.insert(place, (Algorithm.CAPACITANCE_CG, schur + gaps.set_up, inverse + gaps.each))

    blocks, local = costs.block_tridiagonal(n, words), []
    if is_feasible(blocks):
        local = [(Algorithm.BLOCK_TRIDIAGONAL, blocks.set_up, step + blocks.each)]
    yield from local + toeplitz if uneven else toeplitz + local


def modified_toeplitz_solve(pattern: Pattern, *, diagonal_range: tuple[float, float]) -> Plan:
    """Plan the solver of an exact Toeplitz matrix with gaps or an added diagonal.

    ``diagonal_range`` has the least and the largest modulus on that diagonal. Brief iterations come
    first, then a tree, then long iterations, each as far as its share of the direct cost goes.
    """
    direct = direct_solvers(pattern)
    cost, uneven = cheapest_cost(direct), diagonal_range[1] > _NEARLY_CONSTANT * diagonal_range[0]
    # The Schur algorithm is not wasted if the capacitance matrix is going to need it.
    shared = next(iter(direct), None) is Algorithm.CAPACITANCE
    sunk = costs.schur(pattern.order, pattern.words, pattern.hermitian, pattern.q) * shared
    brief, long, longest = [], [], 0.0
    for each, set_up, step in _preconditioners(pattern, uneven):
        saved = 0.0 if each in (Algorithm.CIRCULANT_INVERSE, Algorithm.BLOCK_TRIDIAGONAL) else sunk
        left = cost.set_up - saved
        steps, allowed = int(min(STEPS_SHARE * left / step, LONG_ITERATION)), SET_UP_SHARE * left
        if steps >= FEWEST_STEPS and set_up - saved <= allowed:
            rest = (math.inf if saved else allowed), left / step, cost.each / step
            few = min(steps, BRIEF_ITERATION)
            brief.append(Iteration(each, few, max(few // 12, 4), *rest))
            if steps > 2 * few:
                long.append(Iteration(each, steps, steps // 12, *rest))
            longest = max(longest, LONG_ITERATION * step)
    tree = factored_tree_within(SET_UP_SHARE * min(cost.set_up, longest or math.inf), pattern)
    return plan_of(Task.SOLVE, pattern.n, *brief, tree, *long, *direct, Algorithm.ANY_TREE)


def after_iteration(rest: Plan, *, repaid: bool) -> Plan:
    """Plan how to go on once the iteration that ``rest`` starts with has given up.

    If it has only ``repaid`` a direct method, it is taken up again should all of those decline.
    """
    iteration, *later = rest.steps
    if repaid and isinstance(iteration, Iteration):
        direct = [s for s in later if not isinstance(s, Iteration) and s is not Algorithm.ANY_TREE]
        others = [step for step in later if step not in direct]
        later = [*direct, iteration._replace(direct_set_up=math.inf), *others]
    return plan_of(rest.task, rest.n, *later)


def krylov_method(n: int, *, definite: bool) -> Plan:
    """Plan the Krylov method of an `Iteration`."""
    return plan_of(Task.ITERATE, n, Algorithm.CG if definite else Algorithm.GMRES)


def affords_pivoting(iteration: Iteration, n: int, words: int, q: int) -> bool:
    """Return whether its preconditioner may be the inverse of a matrix that is not definite."""
    return costs.pivoted_toeplitz(n, words, q) <= iteration.set_up


def modified_toeplitz_factors(pattern: Pattern) -> Plan:
    """Plan a direct solver, since a determinant is wanted too. There may be no steps."""
    direct = direct_solvers(pattern)
    tree = bool(direct) and factored_tree_within(
        SET_UP_SHARE * cheapest_cost(direct).set_up, pattern
    )
    return plan_of(Task.SOLVE, pattern.n, tree, *direct)


def modified_toeplitz_determinant(pattern: Pattern) -> Plan:
    """Plan the determinant, once the plan of `modified_toeplitz_factors` has run.

    If that chose the capacitance matrix, the determinant is that matrix's times the one that
    `toeplitz_determinant` plans. It declines if it has lost digits, which nothing can restore.
    """
    direct = direct_solvers(pattern)
    others = direct.copy()
    others.pop(Algorithm.CAPACITANCE, None)
    return plan_of(
        Task.DETERMINANT,
        pattern.n,
        bool(direct) and Algorithm.SOLVER_PIVOTS,
        next(iter(direct), None) is Algorithm.CAPACITANCE and Algorithm.CAPACITANCE,
        bool(others) and factored_tree_within(SET_UP_SHARE * cheapest_cost(others).set_up, pattern),
        *others,
        Algorithm.ANY_TREE,
    )


def unstructured_solve(n: int, dtype: Any, *, stored_densely: bool) -> Plan:
    """Plan the solver of any other "fft" matrix, such as an inverse or a root that has gaps.

    Its dense form takes ``n`` products to find, unless it is ``stored_densely`` already.
    """
    dense = (stored_densely or n <= DENSE_BEATS_PIVOTED) and dense_fits(n, dtype)
    return plan_of(Task.SOLVE, n, dense and Algorithm.DENSE, Algorithm.ANY_TREE)


def unstructured_determinant(n: int, dtype: Any, *, stored_densely: bool) -> Plan:
    """Plan the determinant of the matrix that `unstructured_solve` describes."""
    dense = Algorithm.DENSE in unstructured_solve(n, dtype, stored_densely=stored_densely).steps
    return plan_of(Task.DETERMINANT, n, Algorithm.SOLVER_PIVOTS if dense else Algorithm.ANY_TREE)


def is_banded(pattern: Pattern) -> bool:
    """Return whether elimination within the band is the cheapest direct method."""
    return next(iter(direct_solvers(pattern)), None) is Algorithm.BANDED
