"""The facts, budgets and thresholds that several parts of the selector share."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from hssop._dispatch import costs
from hssop._dispatch.costs import Cost
from hssop._dispatch.plan import AccurateTree, Algorithm, Plan, Step, Task
from hssop._runtime import checks

# Up to this order, dense LU is quicker than ULV or an iteration, which are the other solvers that
# cannot break down.
DENSE_BEATS_PIVOTED = 2048
# Up to this order, any dense factorization takes about a second, which is less than it takes to
# find a tree of high rank.
DENSE_IN_A_SECOND = 4096
# A method that would take longer than this, in nanoseconds, or more than this share of the memory,
# is left out.
PATIENCE, _MEMORY_SHARE = 240e9, 0.6
# But these are never left out for their time: the capacitance matrix of this many gaps, and for a
# prediction this many solves, or a dense factorization of this order.
ANY_GAPS, ANY_SOLVES, ANY_ORDER = 4096, 8192, 16_384
# Up to this order, FFT solves are so quick that a tree is not worth the loss of any digit, nor the
# FFT products that it takes to check one.
FFT_IS_QUICK = 8192
# From this order, building a tree of low rank for a single solve beats the Schur algorithm.
TREE_BEATS_SCHUR = 30_000
# The ranks that the search for a tree may be limited to.
_RANKS = 1024, 724, 512, 362, 256, 181, 128, 91, 64, 45, 32
# From this condition number, a tree's error costs a solve enough digits to be worth refining away.
ILL_CONDITIONED = 1e6
SMOOTH_RANK = 32  # what to expect of a smooth kernel before its tree is built
# The FFT method takes at most this many vectors of length n to build and to solve by Schur.
FFT_VECTORS = 60
# What an attempt that may fail can spend, as a share of the cost of the best direct method: on its
# set-up, and on its steps.
SET_UP_SHARE, STEPS_SHARE = 0.25, 0.6
FEWEST_STEPS = 10  # an iteration that is allowed fewer is not worth starting
BRIEF_ITERATION = 250  # every iteration gets this many steps, before any gets more
LONG_ITERATION = 12_000  # enough for CG at a preconditioned condition number of 4e5
USUAL_TREE_STEPS = 8  # of a solve that a grid's tree preconditions
# If an exact result would take longer than this, in nanoseconds, a tree that stops at the noise in
# the kernel's values is tried first.
EXACT_IS_QUICK = 5e9


class Pattern(NamedTuple):
    """The facts about a Toeplitz matrix with gaps or an added diagonal.

    The *enclosing* matrix is on the coarsest regular grid through the rows that are kept. So gaps
    at the ends, and keeping every k-th row, are free.
    """

    n: int  # the rows that are kept
    order: int  # of the enclosing matrix
    runs: int  # of adjacent gaps in it
    full_order: int  # of the matrix that the rows were kept from
    bandwidths: tuple[int, int]  # below and above the diagonal, of the rows that are kept
    hermitian: bool
    words: int
    has_diagonal: bool
    q: int = 1  # of the enclosing matrix

    @property
    def gaps(self) -> int:
        return self.order - self.n

    @property
    def distinct(self) -> int:
        """How many places make the nodes of a tree differ."""
        return self.n if self.has_diagonal else self.runs + (self.full_order > self.order) * 2


def plan_of(task: Task, n: int, *steps: Step | Literal[False]) -> Plan:
    """Make a plan of the steps whose conditions hold, each written as ``condition and step``."""
    return Plan(task, n, tuple([step for step in steps if step is not False]))


def dense_fits(n: int, dtype: Any) -> bool:
    return checks.fits_in_memory(2 * n**2, dtype)


def is_feasible(cost: Cost) -> bool:
    floats = int(cost.floats / _MEMORY_SHARE)
    return cost.set_up <= PATIENCE and checks.fits_in_memory(floats, float)


def patient(cost: Cost, regardless: bool) -> Cost:
    """Keep a method in the running ``regardless`` of its time, though after all quicker ones."""
    return cost._replace(set_up=min(cost.set_up, PATIENCE)) if regardless else cost


def by_cost(candidates: dict[Algorithm, Cost]) -> dict[Algorithm, Cost]:
    """Return those that are feasible, cheapest first."""
    feasible = [each for each in candidates.items() if is_feasible(each[1])]
    return dict(sorted(feasible, key=lambda each: each[1].set_up))


def cheapest_cost(candidates: dict[Algorithm, Cost]) -> Cost:
    return next(iter(candidates.values()), Cost(math.inf, 0.0, 0.0))


def tree_within(
    budget: float, cost_at: Callable[[int], Cost], words: int
) -> AccurateTree | Literal[False]:
    """Return the step for the highest rank at which finding and using a tree fits the budget."""
    for rank in _RANKS:
        left = budget - costs.tree_search(rank, words)
        if left > 0 and (cost := cost_at(rank)).set_up <= left and is_feasible(cost):
            return AccurateTree(rank)
    return False


def factored_tree_within(budget: float, pattern: Pattern) -> AccurateTree | Literal[False]:
    n, distinct, words = pattern.full_order, pattern.distinct, pattern.words
    return tree_within(budget, lambda rank: costs.tree_factors(n, rank, distinct, words), words)


def fft_fits(n: int, dtype: Any) -> bool:
    """Return whether the memory can hold the FFT method's matrix and its fast solver."""
    return checks.fits_in_memory(FFT_VECTORS * n, dtype)


def tries_tree_first(task: Task, n: int, known_smooth: bool = False) -> bool:
    """Return whether to look for a tree of low rank before turning to FFTs."""
    if task is Task.ONE_SHOT_SOLVE:
        return n >= TREE_BEATS_SCHUR
    if task in (Task.COVARIANCE, Task.GRADIENT):
        return known_smooth or n > FFT_IS_QUICK
    return True  # an operator is used many times, and a tree's square root is far the cheaper
