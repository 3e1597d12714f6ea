"""Matrices on grids, and others that have only products."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from hssop._dispatch import costs
from hssop._dispatch.costs import Cost
from hssop._dispatch.plan import Algorithm, Embedding, Iteration, Plan, Task
from hssop._dispatch.selector.common import (
    ANY_ORDER,
    DENSE_IN_A_SECOND,
    LONG_ITERATION,
    STEPS_SHARE,
    USUAL_TREE_STEPS,
    is_feasible,
    plan_of,
)
from hssop._runtime import checks
from hssop._runtime.arrays import EPS

GRID_LEAF = 640  # the most points in a leaf. Smaller boxes have nearly full rank
# Up to this many rows, a dense factorization is quicker than estimating what a tree would cost.
_DENSE_BEATS_SKELETONS = 1200
# A tree preconditions well at this tolerance, relative to the least singular value. If it does not
# converge in so many steps, the next is tighter by this factor.
_LOOSE_TOLERANCE, _TREE_STEPS, _TIGHTER = 0.3, 100, 1e-3
_MANY_COLUMNS = 8  # see `refines_together`
GRID_SHARE = 0.85  # of the memory, that a grid's tree may take
# A tolerance that asks for all the accuracy that rounding allows, relative to the norm.
TIGHTEST = 1e-16
_PADDINGS = 2, 3, 4, 6, 8, 12, 16  # of a circulant embedding, for draws


class GridTreeCosts(NamedTuple):
    """What it takes to factor a matrix on a grid in each way, with any compression."""

    dense: Cost
    skeletons: Cost


def estimates_skeletons(n: int) -> bool:
    """Decide whether a grid's matrix with ``n`` rows is large enough to consider a tree for."""
    return n > _DENSE_BEATS_SKELETONS


def grid_tree(n: int, given: GridTreeCosts) -> Plan:
    """Plan the factorization of a matrix on a grid. There is no step if neither fits in memory.

    Nothing else gives a determinant, so no time is too long.
    """
    candidates = {Algorithm.DENSE: given.dense, Algorithm.SKELETONS: given.skeletons}
    fitting = [step for step, cost in candidates.items() if grid_tree_fits(cost)]
    fitting.sort(key=lambda step: candidates[step].set_up)
    return plan_of(Task.FACTOR_TREE, n, *fitting[:1])


def grid_tree_fits(cost: Cost) -> bool:
    return cost.floats < math.inf and checks.fits_in_memory(int(cost.floats / GRID_SHARE), float)


def loose_tolerance(least: float) -> float:
    """Return that of a preconditioner, given the least singular value relative to the norm."""
    return max(_LOOSE_TOLERANCE * min(least, 0.01), TIGHTEST)


def grid_solve(
    n: int, step: float, tolerance: float, tree: Cost, *, rtol: float, factored: bool
) -> Plan:
    """Plan the solver of an exact matrix on a grid that is not a Kronecker product.

    ``step`` is the cost of an iteration by fast transforms, and ``tree`` that of the tree with the
    first ``tolerance``. The iteration gets its share of a solve by that tree, and ever tighter
    trees follow. If the matrix is ``factored`` already, that tree is first.
    """
    trees = [Iteration(Algorithm.SKELETONS, _TREE_STEPS, 10, tolerance=tolerance)]
    while tolerance > TIGHTEST:
        tolerance = max(tolerance * _TIGHTER, TIGHTEST)
        trees.append(trees[0]._replace(tolerance=tolerance))
    each = USUAL_TREE_STEPS * (tree.each + step) / step
    # An iteration's schedule runs to rounding, but this one stops at rtol.
    stretch = min(math.log(EPS) / math.log(rtol), 2.0)
    steps = int(min(stretch * STEPS_SHARE * (tree.set_up / step + 2 * each), LONG_ITERATION))
    by_transforms = estimates_skeletons(n) and Iteration(
        Algorithm.FAST_TRANSFORM,
        steps,
        max(steps // 24, 8),
        math.inf,
        tree.set_up / step,
        each / 3,  # it is repaid by many columns, which share their sweeps
    )
    at_hand = factored and trees[0]._replace(tolerance=0.0)
    return plan_of(Task.SOLVE, n, at_hand, by_transforms, *trees)


def refines_together(columns: int) -> bool:
    """Decide whether that many right-hand sides share their sweeps of a grid's tree.

    That takes up to twice the steps of a Krylov method, but each is several times as quick.
    """
    return columns >= _MANY_COLUMNS


def grid_samples(tolerance: float, least: float) -> int:
    """Return how far from a box every point is read, for a preconditioner of that ``tolerance``.

    If a looser one has failed, the cause may be a feature that its samples missed.
    """
    failures = round(math.log(tolerance / loose_tolerance(least), _TIGHTER))
    return 8 << 2 * max(failures, 0)


def by_axes(n: int) -> Plan:
    """Plan the factorization of a separable kernel with no gaps or diagonal."""
    return plan_of(Task.SOLVE, n, Algorithm.KRONECKER)


def grid_rows(n: int, rows: int, terms: int, *, sparse: bool) -> Plan:
    """Plan some rows of a product on a grid of ``n`` points, each a sum of that many ``terms``."""
    direct = rows * (25 * terms if sparse else 20_000 + 2 * terms) < 40 * n
    return plan_of(
        Task.PARTIAL_PRODUCT, n, Algorithm.DIRECT_SUM if direct else Algorithm.FULL_PRODUCT
    )


def grid_draws(
    grid: tuple[int, ...], count: int, tree: Callable[[], Cost]
) -> tuple[Plan, Callable[[], Plan]]:
    """Plan draws on a grid. The second plan is made only if all of the first has declined.

    In that, an embedding is padded ever more, while that is cheaper than the ``tree``.
    """
    points = math.prod(grid)

    def later() -> Plan:
        direct, embeddings = tree(), []
        for padding in _PADDINGS:
            size = points * (2 * padding) ** len(grid)
            cost = Cost((2 + count) * 25 * size, 0.0, 6 * size)
            if is_feasible(cost) and cost.set_up <= STEPS_SHARE * (
                direct.set_up + count * direct.each
            ):
                embeddings.append(Embedding(padding))
        return plan_of(Task.DRAW, points, *embeddings, Algorithm.SKELETONS)

    return plan_of(Task.DRAW, points, Embedding(1), Algorithm.KRONECKER), later


def _unevaluated_costs(n: int, dtype: Any) -> tuple[float, Cost]:
    """Return the cost of a product with such a matrix, and that of finding and factoring it."""
    words = dtype.itemsize // 8
    step, dense = 2 * costs.grid_product(n, 2, words), costs.dense(n, words, hermitian=False)
    return step, dense._replace(set_up=dense.set_up + n * step)


def unevaluated_solve(n: int, dtype: Any, hermitian: bool) -> Plan:
    """Plan the solver of a treeless matrix that is known only by its products."""
    step, dense = _unevaluated_costs(n, dtype)
    steps = int(min(STEPS_SHARE * dense.set_up / step, LONG_ITERATION))
    methods = [Algorithm.CG] * hermitian + [Algorithm.GMRES]
    iterations = [Iteration(by, steps, steps // 12) for by in methods if estimates_skeletons(n)]
    return plan_of(Task.SOLVE, n, *iterations, is_feasible(dense) and Algorithm.DENSE)


def unevaluated_determinant(n: int, dtype: Any) -> Plan:
    """Plan the determinant of such a matrix. There may be no step."""
    feasible = is_feasible(_unevaluated_costs(n, dtype)[1])
    return plan_of(Task.DETERMINANT, n, feasible and Algorithm.DENSE)


def grid_trace(n: int) -> Plan:
    """Plan ``trace_solve`` where either operator is on a grid."""
    dense = n <= DENSE_IN_A_SECOND and Algorithm.DENSE
    return plan_of(Task.TRACE, n, Algorithm.KRONECKER, Algorithm.SKELETONS, dense)


def treeless_as_leaf(n: int) -> bool:
    """Decide whether such a matrix may be made dense, for the methods that need a tree."""
    return n <= DENSE_IN_A_SECOND


def diagonal_by_products(n: int) -> bool:
    """Decide whether a matrix that has only products may take ``n`` of them for its diagonal."""
    return n <= ANY_ORDER
