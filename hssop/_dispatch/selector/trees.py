"""Building and factoring a tree."""

from collections.abc import Callable

from hssop._dispatch import costs
from hssop._dispatch.plan import Algorithm, Plan, Task
from hssop._dispatch.selector.common import (
    DENSE_BEATS_PIVOTED,
    DENSE_IN_A_SECOND,
    FFT_VECTORS,
    ILL_CONDITIONED,
    Pattern,
    cheapest_cost,
    plan_of,
)
from hssop._dispatch.selector.gaps import direct_solvers, is_banded
from hssop._dispatch.selector.toeplitz import substitution_beats_tree
from hssop._runtime import checks
from hssop._runtime.arrays import EPS, Array

# Up to this order, one dense block is the fastest tree.
_ONE_LEAF = 128
# A smooth kernel needs at most about this rank, and trying it takes milliseconds.
_LOW_RANK = 128
# At a rank of this many times the cube root of n q, a tree costs as much as FFT solves do.
_BREAK_EVEN_RANK = 2.5
# Up to this order, a few products estimate a norm more quickly than a pass over the levels does.
_NORM_BY_PRODUCTS = 1 << 17
_SUBSTITUTION_VECTORS = 16  # what `FFT_VECTORS` is for a triangle
# A diagonal whose largest entry exceeds the rest of the matrix by more than this factor would
# cost a solve as many roundings, so it is scaled out.
_UNEVEN_DIAGONAL = 100
# Channels whose scales differ by more than this factor are equilibrated.
_UNEVEN_CHANNELS = 8


def low_rank(n: int, q: int = 1) -> int:
    """Return the largest rank that counts as low. A rank of a third of ``n`` saves nothing."""
    return min(max(_LOW_RANK, int(_BREAK_EVEN_RANK * (n * q) ** (1 / 3))), max(n, _ONE_LEAF) // 3)


def is_one_leaf(n: int) -> bool:
    """Return whether a tree is a single dense block, if the caller gives no leaf size."""
    return n <= _ONE_LEAF


def tree_of_any_rank(n: int, *, fits_rank: bool, may_be_one_leaf: bool) -> Plan:
    """Plan the search behind `Algorithm.ANY_TREE` and `Algorithm.ACCURATE_TREE`.

    ``fits_rank`` says that the allowed rank is at least ``n / 2``, which any matrix can meet.
    Unless a low rank will do, one dense leaf is then both exact and quicker.
    """
    dense = fits_rank and may_be_one_leaf
    last = Algorithm.DENSE if dense else Algorithm.ANY_TREE
    return plan_of(Task.BUILD_TREE, n, fits_rank and Algorithm.LOW_RANK_TREE, last)


def tree_of_modified(n: int) -> Plan:
    """Plan the tree of an "fft" matrix with gaps or a diagonal: one leaf, or its base's tree."""
    dense = n <= DENSE_BEATS_PIVOTED
    return plan_of(Task.BUILD_TREE, n, Algorithm.DENSE if dense else Algorithm.ANY_TREE)


def tree_of_cholesky_factor(n: int) -> Plan:
    """Plan the tree of ``T.cholesky()``. Factoring the tree of ``T`` fails if it is indefinite."""
    dense = n <= DENSE_IN_A_SECOND
    return plan_of(Task.BUILD_TREE, n, Algorithm.HSS_CHOLESKY, dense and Algorithm.DENSE)


def tree_factorization(n: int, *, hermitian: bool, scattered: bool, large_diagonal: bool) -> Plan:
    """Plan the factorization behind a tree's ``solve``, ``inverse`` and ``slogdet``.

    Cholesky is half the work of ULV, and declines if the matrix is not positive definite. If the
    tree is ``scattered``, so that most of its nodes differ, a solve is bound by the memory of the
    factors. Woodbury's identity takes under half of ULV's, but it does not pivot between nodes, and
    its test of accuracy cannot judge a matrix whose diagonal has been equilibrated.
    """
    return plan_of(
        Task.FACTOR_TREE,
        n,
        hermitian and Algorithm.HSS_CHOLESKY,
        not hermitian and scattered and not large_diagonal and Algorithm.WOODBURY,
        Algorithm.ULV,
    )


def tree_or_exact(
    pattern: Pattern, *, triangular: bool, rank: int, conditioning: Callable[[], tuple[float, bool]]
) -> Plan:
    """Plan the solver of a tree whose exact entries are known.

    A band with gaps or a diagonal is quicker to eliminate than its tree, as a rule, and so is a
    triangle that is narrow or has a diagonal. Otherwise the tree is factored, and ``conditioning``
    gives its condition number and whether its solves have any correct digit to refine.
    """
    n, words = pattern.n, pattern.words

    def plan(step: Algorithm) -> Plan:
        vectors = _SUBSTITUTION_VECTORS if triangular else FFT_VECTORS
        fits = step is Algorithm.TREE_SOLVE or checks.fits_in_memory(
            vectors * words * pattern.full_order * pattern.q, float
        )
        return plan_of(Task.TREE_OR_EXACT, n, step if fits else Algorithm.TREE_SOLVE)

    if triangular:
        quicker = substitution_beats_tree(pattern.bandwidths, pattern.has_diagonal)
        by_tree = not quicker and conditioning()[0] < ILL_CONDITIONED
        return plan(Algorithm.TREE_SOLVE_UNLESS_GROWING if by_tree else Algorithm.SUBSTITUTION)
    if pattern.distinct:
        tree = costs.tree_factors(pattern.full_order, rank, pattern.distinct, words)
        if is_banded(pattern) and cheapest_cost(direct_solvers(pattern)).set_up < tree.set_up:
            return plan(Algorithm.BANDED)
    condition, refinable = conditioning()
    refined = refines_fully(condition) and refinable
    return plan(Algorithm.REFINED_TREE_SOLVE if refined else Algorithm.TREE_SOLVE)


def refines_fully(condition: float) -> bool:
    """Return whether a solve is worth refining past a backward error of two roundings."""
    return condition >= ILL_CONDITIONED


def loses_early_entries(condition: float, growth: float) -> bool:
    """Return whether a triangle's solution grows too much for its tree to have found it."""
    return condition * growth >= ILL_CONDITIONED


def tree_square_root(n: int, *, one_plain_leaf: bool) -> Plan:
    """Plan a tree's ``sqrt_factor``. On a single leaf, LAPACK takes a tenth of the work."""
    return plan_of(
        Task.SQUARE_ROOT, n, Algorithm.DENSE if one_plain_leaf else Algorithm.HSS_CHOLESKY
    )


def tree_norm(n: int, *, level_shared: bool) -> Plan:
    """Plan the estimate of a tree's 2-norm."""
    by_levels = level_shared and n > _NORM_BY_PRODUCTS
    return plan_of(Task.NORM, n, Algorithm.TREE_TRAVERSAL if by_levels else Algorithm.FULL_PRODUCT)


def needs_equilibration(sizes: Array, norm: float, fft_rtol: float = 0.0) -> bool:
    """Decide whether a diagonal with these moduli is too uneven to add to a matrix as it is.

    ``norm`` is that of the matrix. For an "fft" matrix, equilibration would need a tree, so the
    diagonal may cost as many roundings as its ``fft_rtol`` allows.
    """
    allowed = max(_UNEVEN_DIAGONAL, fft_rtol / EPS) * max(float(sizes.min()), norm)
    step = Algorithm.EQUILIBRATION if sizes.max() > allowed else Algorithm.NO_SCALING
    return plan_of(Task.SCALE, sizes.size, step).choice() is Algorithm.EQUILIBRATION


def scales_channels(n: int, left: Array, right: Array) -> bool:
    """Decide whether to factor a block Toeplitz matrix with its channels scaled by these."""
    uneven = any(each.size and each.max() > _UNEVEN_CHANNELS * each.min() for each in (left, right))
    step = Algorithm.EQUILIBRATION if uneven else Algorithm.NO_SCALING
    return plan_of(Task.SCALE, n, step).choice() is Algorithm.EQUILIBRATION
