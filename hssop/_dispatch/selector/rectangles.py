"""Least squares, and Gram matrices."""

from typing import NamedTuple

from hssop._dispatch import costs
from hssop._dispatch.costs import Cost
from hssop._dispatch.plan import Algorithm, Iteration, Plan, Step, Task
from hssop._dispatch.selector.common import (
    BRIEF_ITERATION,
    DENSE_IN_A_SECOND,
    FEWEST_STEPS,
    PATIENCE,
    SET_UP_SHARE,
    STEPS_SHARE,
    USUAL_TREE_STEPS,
    is_feasible,
    patient,
    plan_of,
    tree_within,
)

# The tolerances of a factorization that serves as a preconditioner. With no damping to go by, the
# loose one is tried first. It suits condition numbers up to about 1e7, in a third of the time.
_LOOSEST_FACTORS, _LOOSE_FACTORS, _TIGHT_FACTORS = 1e-4, 1e-8, 1e-14
_BELOW_DAMPING = 0.01  # the tolerance that a damping calls for, relative to that
_AUGMENTED_TOLERANCE = 1e-13  # with less, the augmented system would be singular to rounding
_LIGHT_DAMPING = 1e-3  # below this, a cheap preconditioner takes thousands of steps as a rule
_FACTORED_STEPS = 80  # that an iteration with such a factorization may take
_PLANNED_FIT = 1e6  # the least that the plan for one matrix takes, in nanoseconds
_ANY_COLUMNS = 8192  # up to this many, dense least squares is never left out for its time


class NormalProblem(NamedTuple):
    """The facts about a matrix ``B``, for solving with ``Bᴴ B + damp² I``."""

    rows: int
    columns: int
    full_order: int  # the length of the longest vector in a product
    words: int
    damping: float  # relative to the norm
    nearby: Algorithm = Algorithm.CG  # the cheap preconditioner, or CG if there is none
    block_shape: tuple[int, int] | None = None  # if it is block Toeplitz
    has_tree: bool = False
    may_have_tree: bool = False  # whether one can be searched for
    grid: tuple[int, ...] = ()
    separable: bool = False
    frame: int = 0  # the points by which a circulant exceeds it, if that is all they differ by
    shifted: Cost | None = None  # of a grid's tree, if the matrix is Hermitian and damped


def _product_cost(problem: NormalProblem) -> float:
    if problem.grid:
        return costs.grid_product(problem.full_order, len(problem.grid), problem.words) / 2
    # A thin rectangle takes transforms as short as those of a band.
    width, q = min(problem.rows, problem.columns), max(problem.block_shape or (1,))
    return costs.product(problem.full_order, problem.words, width, q)


def _by_factors(by: Algorithm, tolerance: float, max_rank: int = 0) -> Iteration:
    return Iteration(by, _FACTORED_STEPS, 12, tolerance=tolerance, max_rank=max_rank)


def _normal_factorizations(problem: NormalProblem) -> dict[Step, Cost]:
    """Return the structured factorizations that are feasible, with their iterations' costs."""
    found: dict[Step, Cost] = {}
    if problem.block_shape is not None:
        wanted = min(_BELOW_DAMPING * problem.damping, _LOOSEST_FACTORS)
        for tolerance in wanted if wanted >= _TIGHT_FACTORS else _LOOSE_FACTORS, _TIGHT_FACTORS:
            cost = costs.cauchy_rectangle(*problem[:2], tolerance, sum(problem.block_shape))
            found[_by_factors(Algorithm.CAUCHY_LIKE, tolerance)] = patient(cost, regardless=True)
    if problem.frame and problem.damping:
        cost = costs.dense(2 * problem.frame, problem.words, hermitian=False)
        cost = cost._replace(each=cost.each + 8 * _product_cost(problem))
        found[_by_factors(Algorithm.CAPACITANCE, _AUGMENTED_TOLERANCE)] = cost
    if problem.shifted is not None:  # it is complex, and each step is a refined solve
        set_up, each, floats = problem.shifted
        cost = Cost(4 * set_up, 4 * USUAL_TREE_STEPS * each, 2 * floats)
        found[_by_factors(Algorithm.SHIFTED_SOLVES, _AUGMENTED_TOLERANCE)] = patient(cost, True)
    return {
        step: cost._replace(set_up=cost.set_up + FEWEST_STEPS * cost.each)
        for step, cost in found.items()
        if is_feasible(cost)
    }


def _normal_tree(problem: NormalProblem, budget: float) -> list[Step]:
    """Return the search for a tree that fits the budget, whose augmented system is twice as big."""
    n, words = 2 * problem.full_order, problem.words
    tree = tree_within(budget, lambda rank: costs.tree_factors(n, 2 * rank, 2, words), words)
    if not (tree and problem.may_have_tree):
        return []
    return [_by_factors(Algorithm.AUGMENTED_TREE, _AUGMENTED_TOLERANCE, tree.max_rank)]


def _normal_steps(problem: NormalProblem, dense: Cost | None) -> list[Step]:
    """Return the steps that least squares and a Gram matrix share, given any feasible dense one.

    A tree at hand is first. A cheap preconditioner gets its share of the best direct cost, and then
    a search for a tree does. The dense method cannot fail, so nothing follows it. Without that, a
    long iteration is last.
    """
    direct = _normal_factorizations(problem) | ({Algorithm.DENSE: dense} if dense else {})
    ranked = sorted(direct, key=lambda step: direct[step].set_up)
    cost = min([PATIENCE / 4, *(each.set_up for each in direct.values())])
    columns, words = problem.columns, problem.words
    each = 2 * _product_cost(problem) + costs.inverse_product(columns, words)
    most, longest = int(STEPS_SHARE * cost / each), int(PATIENCE / 4 / each) + BRIEF_ITERATION
    if ranked[:1] == [Algorithm.DENSE] and most < FEWEST_STEPS:
        return [Algorithm.DENSE]
    steps: list[Step] = [Iteration(problem.nearby, max(most, 1), max(most // 16, FEWEST_STEPS))]
    if problem.has_tree:
        steps.insert(0, _by_factors(Algorithm.AUGMENTED_TREE, _AUGMENTED_TOLERANCE))
    else:
        steps += _normal_tree(problem, SET_UP_SHARE * cost)
    if dense:
        return steps + ranked[: ranked.index(Algorithm.DENSE) + 1]
    return [*steps, *ranked, Iteration(problem.nearby, longest, longest // 4)]


def _with_filling(problem: NormalProblem, dense: Cost, products: int) -> Cost:
    """Add that many products for each column, which are quicker in batches."""
    filling = products * problem.columns * _product_cost(problem) / 2
    return dense._replace(set_up=dense.set_up + filling)


def least_squares(problem: NormalProblem, *, full_rank: bool) -> Plan:
    """Plan ``lstsq``. The facts are those of the matrix, or of its adjoint if that is the tall one.

    Unless the damping assures it of ``full_rank``, the dense method must be able to afford an SVD.
    Only that and a Kronecker product can find the rank. The other steps decline if it is deficient.
    A square matrix has its own solver, which with damping stands in for any better factorization.
    """
    rows, columns, _, words, damping, nearby = problem[:6]
    dense = costs.dense_least_squares(rows + columns * (damping > 0), columns, words)
    dense = _with_filling(problem, dense, products=nearby is Algorithm.CG)
    # It is the only way to an answer, so it may take twice the usual patience.
    longest = (dense.set_up + costs.singular_values(columns, words) * (not full_rank)) / 2
    feasible = is_feasible(patient(dense._replace(set_up=longest), columns <= _ANY_COLUMNS))
    steps = _normal_steps(problem, dense if feasible else None)
    square = rows == columns and steps != [Algorithm.DENSE]
    if problem.separable and max(problem.grid) <= DENSE_IN_A_SECOND:
        steps = [Algorithm.KRONECKER]
    elif square and not damping:
        steps.insert(0, Algorithm.SQUARE_SOLVE)
    elif square and not (problem.has_tree or _normal_factorizations(problem)):
        solves = _by_factors(Algorithm.SHIFTED_SOLVES, 0.0)
        steps.insert(0 if damping < _LIGHT_DAMPING else 1, solves)
    return plan_of(Task.LEAST_SQUARES, columns, *steps)


def fits_together(rows: int, columns: int, words: int) -> bool:
    """Decide whether `lstsq_toeplitz` takes a whole batch by SVDs, with no plan for each matrix."""
    return costs.small_svd(rows, columns, words) < _PLANNED_FIT


def _dense_gram(problem: NormalProblem) -> Cost | None:
    dense = _with_filling(problem, costs.dense(problem.columns, problem.words, True), products=2)
    return dense if is_feasible(dense) else None


def affords_dense_gram(problem: NormalProblem) -> bool:
    """Decide whether a Gram matrix may be made dense, for the diagonal of its inverse."""
    return _dense_gram(problem) is not None


def gram_solve(problem: NormalProblem) -> Plan:
    """Plan the solver of a Gram matrix."""
    steps = _normal_steps(problem, _dense_gram(problem))
    return plan_of(Task.SOLVE, problem.columns, *steps)


def gram_determinant(problem: NormalProblem) -> Plan:
    """Plan the determinant of a Gram matrix. There may be no step."""
    tight = _by_factors(Algorithm.CAUCHY_LIKE, _TIGHT_FACTORS)
    found: dict[Step, Cost | None] = {
        tight: _normal_factorizations(problem).get(tight),
        Algorithm.DENSE: _dense_gram(problem),
    }
    feasible = {step: cost.set_up for step, cost in found.items() if cost}
    return plan_of(Task.DETERMINANT, problem.columns, *sorted(feasible, key=feasible.__getitem__))
