"""Solves and determinants of exact Toeplitz matrices."""

import math

from hssop._dispatch import costs
from hssop._dispatch.plan import AccurateTree, Algorithm, Iteration, Plan, Step, Task
from hssop._dispatch.selector.common import (
    DENSE_BEATS_PIVOTED,
    DENSE_IN_A_SECOND,
    dense_fits,
    is_feasible,
    plan_of,
    tries_tree_first,
)

# Up to this order, dense LU is as quick as the set-up of any structured solver.
_DENSE_BEATS_SUPERFAST = 256
_NARROW_TRIANGLE = 128  # up to this bandwidth, substitution is about as quick as a tree's solve
# The Toeplitz solvers' own iterations. CG on the normal equations is for nearly unitary matrices.
NORMAL_ITERATION = Iteration(Algorithm.NORMAL_EQUATIONS, 60, 4)
LATTICE_ITERATION = Iteration(Algorithm.LATTICE, 60, 12)
SHIFTED_ITERATION = Iteration(Algorithm.SHIFTED_SCHUR_GMRES, 1600, 60)


def substitution_beats_tree(bandwidths: tuple[int, int], has_diagonal: bool) -> bool:
    return max(bandwidths) <= _NARROW_TRIANGLE or has_diagonal


def by_substitution(n: int, bandwidths: tuple[int, int]) -> bool:
    """Return whether an "fft" matrix is solved as a triangle, by the plan of `substitution`."""
    return min(bandwidths) == 0 < max(bandwidths) and n > 0


def substitution(n: int) -> Plan:
    return plan_of(Task.SOLVE, n, Algorithm.SUBSTITUTION)


def toeplitz_solve(
    n: int, bandwidths: tuple[int, int] | None = None, *, hermitian: bool = False, words: int = 1,
    one_shot: bool = False, q: int = 1,
) -> Plan:  # fmt: skip
    """Plan the solver of an exact Toeplitz matrix.

    The Schur algorithm does not pivot, so it declines where a leading minor is nearly singular. A
    null vector then ends the plan early, which spares a singular matrix the slow steps. The
    Cauchy-like factors take fifty times the memory of the two vectors that generate the inverse, so
    those are tried before the factors are kept. A ``one_shot`` solve has not yet looked for a tree.
    A band is eliminated as one, as soon as that is the cheapest step left. If one channel is nearly
    another after a delay, the formula for the inverse cancels, but the Cholesky factor serves.
    """
    band = costs.banded(n, *(bandwidths or (n, n)), words, hermitian)
    banded = (
        band.set_up if bandwidths and 2 * min(bandwidths) < n and is_feasible(band) else math.inf
    )
    first: tuple[Step, ...] = (Algorithm.DEPENDENT_CHANNELS_TEST,) * (q > 1)
    if banded < min(costs.schur(n, words, hermitian, q), costs.dense(n, words, False).set_up):
        rest = toeplitz_solve(n, hermitian=hermitian, one_shot=one_shot, q=q).steps[len(first) :]
        return plan_of(Task.SOLVE, n, *first, Algorithm.BANDED, *rest)
    superfast = n > _DENSE_BEATS_SUPERFAST
    trees = (Algorithm.UNCHECKED_TREE, Algorithm.TIGHTER_TREE) if one_shot and superfast else ()
    trees_first = tries_tree_first(Task.ONE_SHOT_SOLVE, n)
    return plan_of(
        Task.SOLVE,
        n,
        *first,
        *(trees if trees_first else ()),
        superfast and Algorithm.SCHUR,
        superfast and hermitian and q > 1 and Algorithm.LATTICE,
        superfast and banded < costs.pivoted_toeplitz(n, words, q) and Algorithm.BANDED,
        superfast and Algorithm.NORMAL_EQUATIONS,
        superfast and Algorithm.NULL_VECTOR_TEST,
        *(() if trees_first else trees),
        superfast and Algorithm.SHIFTED_SCHUR_GMRES,
        Algorithm.DENSE if _dense_beats_cauchy_like(n, q) else Algorithm.CAUCHY_LIKE_GENERATORS,
        Algorithm.CAUCHY_LIKE,
    )


def _dense_beats_cauchy_like(n: int, q: int) -> bool:
    """The tree's ranks grow with ``q``, so that it takes ``q²`` times the work for each row."""
    return n <= DENSE_BEATS_PIVOTED or (n <= DENSE_BEATS_PIVOTED * q and dense_fits(n, complex))


def pivoted_toeplitz_solve(n: int, q: int = 1) -> Plan:
    """Plan `Algorithm.PIVOTED_ANYWAY`. Dense LU declines only if its pivots grow too much."""
    dense = _dense_beats_cauchy_like(n, q)
    return plan_of(Task.SOLVE, n, dense and Algorithm.DENSE, Algorithm.CAUCHY_LIKE)


def toeplitz_determinant(n: int, q: int = 1) -> Plan:
    """Plan the determinant of an exact Toeplitz matrix. GMRES solves without finding any pivots."""
    return plan_of(
        Task.DETERMINANT, n, Algorithm.SOLVER_PIVOTS, *pivoted_toeplitz_solve(n, q).steps
    )


def toeplitz_square_root(n: int) -> Plan:
    """Plan ``sqrt_factor`` of an exact Toeplitz matrix. That of any other "fft" matrix is a tree's.

    Schur's Cholesky factor declines if ill-conditioning has cost it its accuracy. It is still used,
    with a warning, if nothing else succeeds.
    """
    stable: Step = Algorithm.DENSE if n <= DENSE_IN_A_SECOND else AccurateTree(n)
    return plan_of(Task.SQUARE_ROOT, n, Algorithm.SCHUR, stable)
