"""Eigenvalues, traces, partial products and sums of operators."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

from hssop._dispatch import costs
from hssop._dispatch.costs import Cost
from hssop._dispatch.plan import AccurateTree, Algorithm, Iteration, Plan, Task
from hssop._dispatch.selector.common import (
    BRIEF_ITERATION,
    DENSE_IN_A_SECOND,
    FEWEST_STEPS,
    ILL_CONDITIONED,
    PATIENCE,
    SET_UP_SHARE,
    by_cost,
    cheapest_cost,
    is_feasible,
    plan_of,
    tree_within,
)

_COUNTS = 50  # bisection takes about this many inertia counts for one eigenvalue
# Lanczos's method cannot tell early that it will fail. At this share it costs under twice the
# direct method, and about twice what a success would have.
_LANCZOS_SHARE = 0.9
_FEWEST_LANCZOS = 130  # it seldom ends in fewer steps, with its test for missed copies
_FEW_DOT_PRODUCTS = 16  # this many rows, as dot products, cost less than one FFT product
# Past one row in this many, finding the subtrees costs more than a tree's whole product.
_SPARSE_ROWS = 64
# A sweep serves many rows but few columns. So a block that has more than this many columns, and
# this many for each row, comes from the transpose.
_WIDE_BLOCK, _COLUMNS_PER_ROW = 64, 4


class EigenProblem(NamedTuple):
    """The facts about a Hermitian matrix whose eigenvalues are wanted."""

    n: int
    words: int
    rank: int | None  # of its tree, if it is one
    distinct: int  # as in `Pattern`
    grid_count: float | None = (
        None  # on a grid, the cost of one inertia count, which may be infinite
    )


def _by_inertia_or_dense(
    problem: EigenProblem, counts: int, vectors: int
) -> tuple[AccurateTree | Literal[False], list[Algorithm], float]:
    """Return a tree to look for, the steps that always converge, and the cost of the first."""
    n, words, rank, distinct, grid_count = problem

    def bisection(rank: int) -> Cost:
        memory = costs.tree_factors(n, rank, distinct, words).floats
        return Cost(counts * costs.inertia_count(n, rank, distinct, words), 0.0, memory)

    dense = by_cost({Algorithm.DENSE: costs.dense_eigen(n, vectors, words)})
    cost = cheapest_cost(dense).set_up
    if grid_count is not None:
        by_counts = not vectors and counts * grid_count < cost
        return (
            False,
            [Algorithm.SKELETONS] if by_counts else [*dense],
            min(cost, math.inf if vectors else counts * grid_count),
        )
    if rank is not None and bisection(rank).set_up < cost:
        return False, [Algorithm.BISECTION, *dense], bisection(rank).set_up
    budget = SET_UP_SHARE * min(cost, PATIENCE / 4)
    tree = rank is None and tree_within(budget, bisection, words)
    return tree, [*dense] or [Algorithm.BISECTION], cost


def eigenvalues(
    problem: EigenProblem, lo: int, hi: int, *, vectors: bool, definite: Callable[[], bool]
) -> Plan:
    """Plan ``eigvalsh`` or ``eigh``.

    Lanczos's method finds those at an end of the spectrum, as far in as is wanted. At the lower end
    it takes the inverse, if the matrix is ``definite`` and far from singular. As for a solve, a
    brief iteration comes before the search for a tree, and a long one after.
    """
    (n, words, rank, *_), count = problem, hi - lo + 1
    tree, sure, cost = _by_inertia_or_dense(problem, _COUNTS * count, count * vectors)
    # The eigenvalues of a tree tend to crowd at the ends, where Lanczos's method is then slow.
    share = _LANCZOS_SHARE if rank is None or Algorithm.BISECTION not in sure else SET_UP_SHARE
    depth, budget = min(hi + 1, n - lo), share * min(cost, PATIENCE / 4)
    by, step = Algorithm.LANCZOS, costs.product(n, words) + costs.lanczos_step(n, depth, words)
    fewest, few = max(2.5 * (FEWEST_STEPS + depth), _FEWEST_LANCZOS), BRIEF_ITERATION + 10 * depth
    fits = is_feasible(Cost(0.0, 0.0, words * n * (4 * depth + 60)))
    if 8 * depth >= n or budget < fewest * step or not fits:
        return plan_of(Task.EIGENVALUES, n, tree, *sure)
    if depth < n - lo and rank is None and definite():
        by, step = Algorithm.INVERSE_LANCZOS, step + 2 * costs.inverse_product(n, words)
    whole = Iteration(by, int(budget / step), 0)
    if tree and whole.max_iterations > 8 * few:
        return plan_of(Task.EIGENVALUES, n, Iteration(by, few, 0), tree, whole, *sure)
    return plan_of(Task.EIGENVALUES, n, whole, tree, *sure)


def eigenvalue_count(problem: EigenProblem) -> Plan:
    """Plan ``count_eigenvalues``."""
    tree, sure, _ = _by_inertia_or_dense(problem, 1, 0)
    return plan_of(Task.EIGENVALUES, problem.n, tree, *sure)


def trace_solve(
    n: int, words: int, *, both_toeplitz: bool, any_fft: bool, triangular: bool, condition: float
) -> Plan:
    """Plan ``trace_solve``. The traversal declines unless the two trees are split alike."""
    if both_toeplitz and triangular and (any_fft or condition >= ILL_CONDITIONED):
        return plan_of(Task.TRACE, n, Algorithm.SUBSTITUTION)
    if both_toeplitz and any_fft:
        by_solves = 3 * n * costs.inverse_product(n, words) <= PATIENCE / 8
        return plan_of(
            Task.TRACE, n, Algorithm.GOHBERG_SEMENCUL, by_solves and Algorithm.FULL_PRODUCT
        )
    return plan_of(Task.TRACE, n, Algorithm.TREE_TRAVERSAL, Algorithm.FULL_PRODUCT)


def toeplitz_rows(n: int, *, rows: int) -> Plan:
    """Plan some rows of a product with an exact Toeplitz matrix."""
    step = Algorithm.DIRECT_SUM if rows <= _FEW_DOT_PRODUCTS else Algorithm.FULL_PRODUCT
    return Plan(Task.PARTIAL_PRODUCT, n, (step,))


def tree_rows(n: int, *, rows: int) -> Plan:
    """Plan some rows of a product with a tree."""
    few = rows <= n // _SPARSE_ROWS + _SPARSE_ROWS
    step = Algorithm.PARTIAL_SWEEP if few else Algorithm.FULL_PRODUCT
    return Plan(Task.PARTIAL_PRODUCT, n, (step,))


def block_by_transpose(n: int, *, rows: int, columns: int) -> bool:
    """Decide whether ``block`` reads a submatrix of that shape from the transposed matrix."""
    wide = columns > max(_WIDE_BLOCK, _COLUMNS_PER_ROW * rows)
    step = Algorithm.BY_ROWS if wide else Algorithm.BY_COLUMNS
    return Plan(Task.BLOCK, n, (step,)).choice() is Algorithm.BY_ROWS


def toeplitz_sum(n: int, *, all_trees: bool, leaves_nest: bool) -> Plan:
    """Plan a sum of two or more Toeplitz matrices that have the same gaps."""
    by_trees = all_trees and leaves_nest
    return plan_of(Task.COMBINE, n, Algorithm.TREE_TRAVERSAL if by_trees else Algorithm.COLUMN_SUM)


def combination(n: int, *, any_fft: bool, treeless: bool) -> Plan:
    """Plan any other sum, or a product that must be multiplied out.

    The traversal builds a tree for each "fft" operand, and declines unless the operands' trees are
    split alike. A product that is only solved with is never multiplied out. Operands that are
    ``treeless`` have no such arithmetic.
    """
    if treeless:
        return plan_of(Task.COMBINE, n, Algorithm.UNEVALUATED)
    dense = n <= DENSE_IN_A_SECOND
    by_trees = n > 0 and not (dense and any_fft)
    return plan_of(
        Task.COMBINE, n, by_trees and Algorithm.TREE_TRAVERSAL, dense and Algorithm.DENSE
    )
