"""The selector: every choice between algorithms, and every threshold that such a choice uses.

Each function takes facts about a problem, as numbers and flags. Most return a `Plan`, and the rest
answer one question or estimate one cost. The caller tries a plan's steps in order, and a step that
fails its own numerical test declines in favour of the next. A step may run a plan of its own. A
plan depends on the input and on the machine's memory, never on a clock.

Tolerances that decide whether a result is *right*, and the block sizes within one algorithm, are
not choices between algorithms. They stay with the algorithm that they belong to.

These facts recur. ``n`` is the order of the matrix. ``known_smooth`` says that the kernel is one of
ours that does not oscillate, or a sum or product of such with positive factors, so that its tree is
cheap to check. A *rough* kernel is one that has no tree of low rank. ``words`` is 1 for real
entries and 2 for complex ones. ``q`` is the order of a block Toeplitz matrix's blocks, and ``n``
then still counts its scalar rows.

Where the costs of the candidates cross, the choice is by the estimates in `costs`. The cost of a
direct method is known beforehand. That of an iteration or of the search for a tree is not, so each
gets a share of the best direct method's cost to spend. However a problem then turns out, it costs
at most a small multiple of what the best choice would have.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

from hssop._dispatch import costs
from hssop._dispatch.costs import Cost
from hssop._dispatch.plan import AccurateTree, Algorithm, Embedding, Iteration, Plan, Step, Task
from hssop._runtime import checks
from hssop._runtime.arrays import EPS, Array

# Dense matrices, by order.

# Up to this order, dense LU is as quick as the set-up of any structured solver.
_DENSE_BEATS_SUPERFAST = 256
# Up to this order, dense LU is quicker than ULV or an iteration, which are the other solvers that
# cannot break down.
_DENSE_BEATS_PIVOTED = 2048
# Up to this order, any dense factorization takes about a second, which is less than it takes to
# find a tree of high rank.
_DENSE_IN_A_SECOND = 4096

# A method that would take longer than this, in nanoseconds, or more than this share of the memory,
# is left out.
_PATIENCE, _MEMORY_SHARE = 240e9, 0.6
# But these are never left out for their time: the capacitance matrix of this many gaps, and for a
# prediction this many solves, or a dense factorization of this order.
_ANY_GAPS, _ANY_SOLVES, _ANY_ORDER = 4096, 8192, 16_384

# Trees.

# Up to this order, FFT solves are so quick that a tree is not worth the loss of any digit, nor the
# FFT products that it takes to check one.
_FFT_IS_QUICK = 8192
# From this order, building a tree of low rank for a single solve beats the Schur algorithm.
_TREE_BEATS_SCHUR = 30_000
# The ranks that the search for a tree may be limited to.
_RANKS = 1024, 724, 512, 362, 256, 181, 128, 91, 64, 45, 32
# Up to this order, one dense block is the fastest tree.
_ONE_LEAF = 128
# A smooth kernel needs at most about this rank, and trying it takes milliseconds.
_LOW_RANK = 128
# At a rank of this many times the cube root of n q, a tree costs as much as FFT solves do.
_BREAK_EVEN_RANK = 2.5
# A caller that has no rtol gets a tighter tree if the forward error of a solve may exceed this.
TOLERABLE_FORWARD_ERROR = 1e-4
# Up to this order, a few products estimate a norm more quickly than a pass over the levels does.
_NORM_BY_PRODUCTS = 1 << 17
# From this condition number, a tree's error costs a solve enough digits to be worth refining away.
_ILL_CONDITIONED = 1e6
_NARROW_TRIANGLE = 128  # up to this bandwidth, substitution is about as quick as a tree's solve
# Past this bandwidth, eliminating a long band costs about as much as the search for its tree.
_DEFERRED_BAND = 256
# Past this fraction of the order, a band is no quicker to eliminate than a dense matrix.
_WIDEST_BAND = 0.85
_THIN = 4  # past this ratio of a rectangle's sides, its FFTs are about as quick as a square's tree
_COUNTS = 50  # bisection takes about this many inertia counts for one eigenvalue
_SMOOTH_RANK = 32  # what to expect of a smooth kernel before its tree is built
_LEAST_RANK = 12  # the lowest rank to expect of a band with more diagonals than this

# The FFT method takes at most this many vectors of length n to build and to solve by Schur.
FFT_VECTORS = 60
_SUBSTITUTION_VECTORS = 16  # and this many for a triangle

# Iterations.

# What an attempt that may fail can spend, as a share of the cost of the best direct method: on its
# set-up, and on its steps.
_SET_UP_SHARE, _STEPS_SHARE = 0.25, 0.6
# Lanczos's method cannot tell early that it will fail. At this share it costs under twice the
# direct method, and about twice what a success would have.
_LANCZOS_SHARE = 0.9
_FEWEST_LANCZOS = 130  # it seldom ends in fewer steps, with its test for missed copies
_FEWEST_STEPS = 10  # an iteration that is allowed fewer is not worth starting
_BRIEF_ITERATION = 250  # every iteration gets this many steps, before any gets more
_USUAL_STEPS = 50  # what to expect of an iteration that has not been tried
_LONG_ITERATION = 12_000  # enough for CG at a preconditioned condition number of 4e5
# The Toeplitz solvers' own iterations. CG on the normal equations is for nearly unitary matrices.
NORMAL_ITERATION = Iteration(Algorithm.NORMAL_EQUATIONS, 60, 4)
LATTICE_ITERATION = Iteration(Algorithm.LATTICE, 60, 12)
SHIFTED_ITERATION = Iteration(Algorithm.SHIFTED_SCHUR_GMRES, 1600, 60)
# If the largest entry of an added diagonal is at most this many times the least, a constant
# stands in for it well enough in a preconditioner.
_NEARLY_CONSTANT = 1000
# CG on the capacitance matrix suits gaps that are on average at most this long. A few longer ones
# change the matrix by a low rank, which suits the Toeplitz inverse as a preconditioner.
_SHORT_GAP = 200

# A diagonal whose largest entry exceeds the rest of the matrix by more than this factor would
# cost a solve as many roundings, so it is scaled out.
_UNEVEN_DIAGONAL = 100

# Channels.

# Channels whose scales differ by more than this factor are equilibrated.
_UNEVEN_CHANNELS = 8
# A tree's error is relative to the loudest combination of the channels. If the quietest is less
# than the first fraction of that, the exact matrix is kept as long as it is quick to factor. Below
# the second, it is kept as long as it fits.
_QUIET, _INAUDIBLE = 1e-4, 1e-9

# Grids.

GRID_LEAF = 640  # the most points in a leaf. Smaller boxes have nearly full rank
# Up to this many rows, a dense factorization is quicker than estimating what a tree would cost.
_DENSE_BEATS_SKELETONS = 1200
# A tree preconditions well at this tolerance, relative to the least singular value. If it does not
# converge in so many steps, the next is tighter by this factor.
_LOOSE_TOLERANCE, _TREE_STEPS, _TIGHTER = 0.3, 100, 1e-3
_USUAL_TREE_STEPS, _MANY_COLUMNS = 8, 8  # the steps of a solve with one, and see `refines_together`
GRID_SHARE = 0.85  # of the memory, that a grid's tree may take
# A tolerance that asks for all the accuracy that rounding allows, relative to the norm.
TIGHTEST = 1e-16
_PADDINGS = 2, 3, 4, 6, 8, 12, 16  # of a circulant embedding, for draws

# Least squares.

# The tolerances of a factorization that serves as a preconditioner. With no damping to go by, the
# loose one is tried first. It suits condition numbers up to about 1e7, in a third of the time.
_LOOSEST_FACTORS, _LOOSE_FACTORS, _TIGHT_FACTORS = 1e-4, 1e-8, 1e-14
_BELOW_DAMPING = 0.01  # the tolerance that a damping calls for, relative to that
_AUGMENTED_TOLERANCE = 1e-13  # with less, the augmented system would be singular to rounding
_LIGHT_DAMPING = 1e-3  # below this, a cheap preconditioner takes thousands of steps as a rule
_FACTORED_STEPS = 80  # that an iteration with such a factorization may take
_PLANNED_FIT = 1e6  # the least that the plan for one matrix takes, in nanoseconds
_ANY_COLUMNS = 8192  # up to this many, dense least squares is never left out for its time

# Partial products.

_FEW_DOT_PRODUCTS = 16  # this many rows, as dot products, cost less than one FFT product
# Past one row in this many, finding the subtrees costs more than a tree's whole product.
_SPARSE_ROWS = 64

# A sweep serves many rows but few columns. So a block that has more than this many columns, and
# this many for each row, comes from the transpose.
_WIDE_BLOCK, _COLUMNS_PER_ROW = 64, 4

# Gaussian processes, by the number of values observed.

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
# If an exact result would take longer than this, in nanoseconds, a tree that stops at the noise in
# the kernel's values is tried first.
_EXACT_IS_QUICK = 5e9

# The search for a fit on a grid uses trees that are looser than a likelihood's, by the number of
# values over this, and by at most that factor. It saves a third of the time on a large grid, and
# moves the estimates by about a hundredth of a standard error.
_EXACT_SEARCH, _MOST_SLACK = 10_000, 10.0

# One-shot functions.

# Where Levinson's recursion has failed, the Schur algorithm will too, and the superfast solvers
# that remain are about this many times slower.
_AFTER_LEVINSON = 30
_MOST_TERMS = 4096  # the roundings in a sum of this many terms cannot add up to 1e-12
# From this order, and this many entries in its vectors, a matrix repays the set-up of its blocks.
_BLOCKED_ORDER, _BLOCKED_ENTRIES = 1000, 8000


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


class Prediction(NamedTuple):
    """The facts about a Gaussian process's variances, besides its `Pattern`."""

    changes: int  # how often the noise changes from one point to the next, or a gap starts or ends
    noisy: bool  # whether there is one noise for all that is not zero
    contiguous: bool  # whether the enclosing matrix has every point from its first to its last


def _plan(task: Task, n: int, *steps: Step | Literal[False]) -> Plan:
    """Make a plan of the steps whose conditions hold, each written as ``condition and step``."""
    return Plan(task, n, tuple([step for step in steps if step is not False]))


def _dense_fits(n: int, dtype: Any) -> bool:
    return checks.fits_in_memory(2 * n**2, dtype)


def _is_feasible(cost: Cost) -> bool:
    floats = int(cost.floats / _MEMORY_SHARE)
    return cost.set_up <= _PATIENCE and checks.fits_in_memory(floats, float)


def _patient(cost: Cost, regardless: bool) -> Cost:
    """Keep a method in the running ``regardless`` of its time, though after all quicker ones."""
    return cost._replace(set_up=min(cost.set_up, _PATIENCE)) if regardless else cost


def _by_cost(candidates: dict[Algorithm, Cost]) -> dict[Algorithm, Cost]:
    """Return those that are feasible, cheapest first."""
    feasible = [each for each in candidates.items() if _is_feasible(each[1])]
    return dict(sorted(feasible, key=lambda each: each[1].set_up))


def _least(candidates: dict[Algorithm, Cost]) -> Cost:
    return next(iter(candidates.values()), Cost(math.inf, 0.0, 0.0))


def _tree_within(
    budget: float, cost_at: Callable[[int], Cost], words: int
) -> AccurateTree | Literal[False]:
    """Return the step for the highest rank at which finding and using a tree fits the budget."""
    for rank in _RANKS:
        left = budget - costs.tree_search(rank, words)
        if left > 0 and (cost := cost_at(rank)).set_up <= left and _is_feasible(cost):
            return AccurateTree(rank)
    return False


def _factored_tree_within(budget: float, pattern: Pattern) -> AccurateTree | Literal[False]:
    n, distinct, words = pattern.full_order, pattern.distinct, pattern.words
    return _tree_within(budget, lambda rank: costs.tree_factors(n, rank, distinct, words), words)


# Tree or FFT


def fft_fits(n: int, dtype: Any) -> bool:
    """Return whether the memory can hold the FFT method's matrix and its fast solver."""
    return checks.fits_in_memory(FFT_VECTORS * n, dtype)


def _tries_tree_first(task: Task, n: int, known_smooth: bool = False) -> bool:
    """Return whether to look for a tree of low rank before turning to FFTs."""
    if task is Task.ONE_SHOT_SOLVE:
        return n >= _TREE_BEATS_SCHUR
    if task in (Task.COVARIANCE, Task.GRADIENT):
        return known_smooth or n > _FFT_IS_QUICK
    return True  # an operator is used many times, and a tree's square root is far the cheaper


def _substitution_beats_tree(bandwidths: tuple[int, int], has_diagonal: bool) -> bool:
    return max(bandwidths) <= _NARROW_TRIANGLE or has_diagonal


def defers_choice(n: int, bandwidth: int, dtype: Any) -> bool:
    """Return whether an array at the default settings gets its tree or FFTs only on first use."""
    widest = _DEFERRED_BAND if accepts_noisy_tree(n) else n - 2
    return not is_one_leaf(n) and 0 < bandwidth <= widest and fft_fits(n, dtype)


def solves_before_choice(
    n: int, bandwidths: tuple[int, int], pattern: Pattern | None, *, decays: bool
) -> bool:
    """Return whether a band whose choice is deferred is quicker to solve than to find a tree for.

    It has a ``pattern`` if it has gaps or a diagonal. Its rank is at most its number of diagonals.
    If it ``decays`` to rounding level by its last lag, it is likely a smooth kernel that has
    underflowed, whose tree is cheap. The answer is no if the capacitance matrix is the cheapest
    solver, since that can lose too many digits on an ill-conditioned band.
    """
    if by_substitution(n, bandwidths):
        return _substitution_beats_tree(bandwidths, pattern is not None and pattern.has_diagonal)
    if pattern is None:
        return False
    direct = _direct_solvers(pattern)
    if next(iter(direct), None) is Algorithm.CAPACITANCE:
        return False
    rank, words = min(sum(bandwidths), _SMOOTH_RANK if decays else low_rank(n)), pattern.words
    tree = costs.tree_factors(n, min(rank, _LEAST_RANK), pattern.distinct, words)
    return _least(direct).set_up < costs.band_tree(rank, words) + tree.set_up


def operator(n: int, dtype: Any, *, method: str, q: int = 1, quietest: float = 1.0) -> Plan:
    """Plan how `ToeplitzHSSOperator` or `BlockToeplitzOperator` stores its matrix.

    ``quietest`` is the size of the least combination of the channels, relative to the largest.
    """
    if method == "fft":
        return _plan(Task.OPERATOR, n, Algorithm.FFT)
    automatic = method == "auto" and fft_fits(n * q, dtype)
    audible = quietest >= _QUIET or (
        quietest >= _INAUDIBLE and costs.schur(n, 1, q=q) > _EXACT_IS_QUICK
    )
    return _plan(
        Task.OPERATOR,
        n,
        automatic and audible and _tries_tree_first(Task.OPERATOR, n) and Algorithm.LOW_RANK_TREE,
        automatic and Algorithm.FFT,
        Algorithm.ANY_TREE,
    )


def rectangle(
    times: tuple[int, int], block_shape: tuple[int, int], floats: int, *, method: str,
    from_kernels: bool,
) -> Plan:  # fmt: skip
    """Plan how an operator stores a rectangle with so many blocks each way.

    Its exact form takes that many ``floats``. Its tree is that of an enclosing square, which arrays
    say nothing of, and whose products are the quicker only if the rectangle fills much of it.
    """
    n = max(times) * max(block_shape)
    exact = method == "fft" or (method == "auto" and checks.fits_in_memory(floats, float))
    filled = _THIN * min(times) * min(block_shape) >= n > _FFT_IS_QUICK
    by_tree = method == "auto" and exact and from_kernels and filled
    last = Algorithm.FFT if exact else Algorithm.ANY_TREE
    return _plan(Task.OPERATOR, n, by_tree and Algorithm.LOW_RANK_TREE, last)


def keeps_exact_columns(*, default_settings: bool, triangular: bool) -> bool:
    """Return whether an operator's tree keeps the exact entries, for `tree_or_exact`."""
    return default_settings or triangular


def accepts_noisy_tree(n: int) -> bool:
    """Return whether an operator's low-rank tree may miss rtol, with a warning, if it is noisy."""
    return n > _FFT_IS_QUICK


def temporary_matrix(task: Task, n: int) -> Plan:
    """Plan the matrix behind `gp.sample` (`Task.DRAW`) or JAX's slogdet (`Task.GRADIENT`)."""
    return _plan(task, n, _tries_tree_first(task, n) and Algorithm.LOW_RANK_TREE, Algorithm.FFT)


def needs_tighter_tree(n: int, forward_error: float) -> bool:
    """Decide whether a caller with no rtol should ask for more than a tree with this bound."""
    enough = forward_error < TOLERABLE_FORWARD_ERROR
    step = Algorithm.LOW_RANK_TREE if enough else Algorithm.TIGHTER_TREE
    return Plan(Task.BUILD_TREE, n, (step,)).choice() is Algorithm.TIGHTER_TREE


# Building and factoring a tree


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
    return _plan(Task.BUILD_TREE, n, fits_rank and Algorithm.LOW_RANK_TREE, last)


def tree_of_modified(n: int) -> Plan:
    """Plan the tree of an "fft" matrix with gaps or a diagonal: one leaf, or its base's tree."""
    dense = n <= _DENSE_BEATS_PIVOTED
    return _plan(Task.BUILD_TREE, n, Algorithm.DENSE if dense else Algorithm.ANY_TREE)


def tree_of_cholesky_factor(n: int) -> Plan:
    """Plan the tree of ``T.cholesky()``. Factoring the tree of ``T`` fails if it is indefinite."""
    dense = n <= _DENSE_IN_A_SECOND
    return _plan(Task.BUILD_TREE, n, Algorithm.HSS_CHOLESKY, dense and Algorithm.DENSE)


def tree_factorization(n: int, *, hermitian: bool, scattered: bool, large_diagonal: bool) -> Plan:
    """Plan the factorization behind a tree's ``solve``, ``inverse`` and ``slogdet``.

    Cholesky is half the work of ULV, and declines if the matrix is not positive definite. If the
    tree is ``scattered``, so that most of its nodes differ, a solve is bound by the memory of the
    factors. Woodbury's identity takes under half of ULV's, but it does not pivot between nodes, and
    its test of accuracy cannot judge a matrix whose diagonal has been equilibrated.
    """
    return _plan(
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
        return _plan(Task.TREE_OR_EXACT, n, step if fits else Algorithm.TREE_SOLVE)

    if triangular:
        quicker = _substitution_beats_tree(pattern.bandwidths, pattern.has_diagonal)
        by_tree = not quicker and conditioning()[0] < _ILL_CONDITIONED
        return plan(Algorithm.TREE_SOLVE_UNLESS_GROWING if by_tree else Algorithm.SUBSTITUTION)
    if pattern.distinct:
        tree = costs.tree_factors(pattern.full_order, rank, pattern.distinct, words)
        if is_banded(pattern) and _least(_direct_solvers(pattern)).set_up < tree.set_up:
            return plan(Algorithm.BANDED)
    condition, refinable = conditioning()
    refined = refines_fully(condition) and refinable
    return plan(Algorithm.REFINED_TREE_SOLVE if refined else Algorithm.TREE_SOLVE)


def refines_fully(condition: float) -> bool:
    """Return whether a solve is worth refining past a backward error of two roundings."""
    return condition >= _ILL_CONDITIONED


def loses_early_entries(condition: float, growth: float) -> bool:
    """Return whether a triangle's solution grows too much for its tree to have found it."""
    return condition * growth >= _ILL_CONDITIONED


def tree_square_root(n: int, *, one_plain_leaf: bool) -> Plan:
    """Plan a tree's ``sqrt_factor``. On a single leaf, LAPACK takes a tenth of the work."""
    return _plan(Task.SQUARE_ROOT, n, Algorithm.DENSE if one_plain_leaf else Algorithm.HSS_CHOLESKY)


def tree_norm(n: int, *, level_shared: bool) -> Plan:
    """Plan the estimate of a tree's 2-norm."""
    by_levels = level_shared and n > _NORM_BY_PRODUCTS
    return _plan(Task.NORM, n, Algorithm.TREE_TRAVERSAL if by_levels else Algorithm.FULL_PRODUCT)


def needs_equilibration(sizes: Array, norm: float, fft_rtol: float = 0.0) -> bool:
    """Decide whether a diagonal with these moduli is too uneven to add to a matrix as it is.

    ``norm`` is that of the matrix. For an "fft" matrix, equilibration would need a tree, so the
    diagonal may cost as many roundings as its ``fft_rtol`` allows.
    """
    allowed = max(_UNEVEN_DIAGONAL, fft_rtol / EPS) * max(float(sizes.min()), norm)
    step = Algorithm.EQUILIBRATION if sizes.max() > allowed else Algorithm.NO_SCALING
    return _plan(Task.SCALE, sizes.size, step).choice() is Algorithm.EQUILIBRATION


def scales_channels(n: int, left: Array, right: Array) -> bool:
    """Decide whether to factor a block Toeplitz matrix with its channels scaled by these."""
    uneven = any(each.size and each.max() > _UNEVEN_CHANNELS * each.min() for each in (left, right))
    step = Algorithm.EQUILIBRATION if uneven else Algorithm.NO_SCALING
    return _plan(Task.SCALE, n, step).choice() is Algorithm.EQUILIBRATION


# Solves and determinants of "fft" matrices


def by_substitution(n: int, bandwidths: tuple[int, int]) -> bool:
    """Return whether an "fft" matrix is solved as a triangle, by the plan of `substitution`."""
    return min(bandwidths) == 0 < max(bandwidths) and n > 0


def substitution(n: int) -> Plan:
    return _plan(Task.SOLVE, n, Algorithm.SUBSTITUTION)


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
        band.set_up if bandwidths and 2 * min(bandwidths) < n and _is_feasible(band) else math.inf
    )
    first: tuple[Step, ...] = (Algorithm.DEPENDENT_CHANNELS_TEST,) * (q > 1)
    if banded < min(costs.schur(n, words, hermitian, q), costs.dense(n, words, False).set_up):
        rest = toeplitz_solve(n, hermitian=hermitian, one_shot=one_shot, q=q).steps[len(first) :]
        return _plan(Task.SOLVE, n, *first, Algorithm.BANDED, *rest)
    superfast = n > _DENSE_BEATS_SUPERFAST
    trees = (Algorithm.UNCHECKED_TREE, Algorithm.TIGHTER_TREE) if one_shot and superfast else ()
    trees_first = _tries_tree_first(Task.ONE_SHOT_SOLVE, n)
    return _plan(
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
    return n <= _DENSE_BEATS_PIVOTED or (n <= _DENSE_BEATS_PIVOTED * q and _dense_fits(n, complex))


def pivoted_toeplitz_solve(n: int, q: int = 1) -> Plan:
    """Plan `Algorithm.PIVOTED_ANYWAY`. Dense LU declines only if its pivots grow too much."""
    dense = _dense_beats_cauchy_like(n, q)
    return _plan(Task.SOLVE, n, dense and Algorithm.DENSE, Algorithm.CAUCHY_LIKE)


def toeplitz_determinant(n: int, q: int = 1) -> Plan:
    """Plan the determinant of an exact Toeplitz matrix. GMRES solves without finding any pivots."""
    return _plan(Task.DETERMINANT, n, Algorithm.SOLVER_PIVOTS, *pivoted_toeplitz_solve(n, q).steps)


def toeplitz_square_root(n: int) -> Plan:
    """Plan ``sqrt_factor`` of an exact Toeplitz matrix. That of any other "fft" matrix is a tree's.

    Schur's Cholesky factor declines if ill-conditioning has cost it its accuracy. It is still used,
    with a warning, if nothing else succeeds.
    """
    stable: Step = Algorithm.DENSE if n <= _DENSE_IN_A_SECOND else AccurateTree(n)
    return _plan(Task.SQUARE_ROOT, n, Algorithm.SCHUR, stable)


def _direct_solvers(pattern: Pattern) -> dict[Algorithm, Cost]:
    """Return the exact factorizations of a matrix with gaps or a diagonal, cheapest first."""
    n, order, runs, _, (lower, upper), hermitian, words, has_diagonal, q = pattern
    candidates = {Algorithm.DENSE: costs.dense(n, words, hermitian)}
    if min(lower, upper) < _WIDEST_BAND * n:
        candidates[Algorithm.BANDED] = costs.banded(n, lower, upper, words, hermitian)
    if not has_diagonal and n:
        cost = costs.capacitance(order, pattern.gaps, runs, words, hermitian, q)
        set_up = cost.set_up + costs.schur(order, words, hermitian, q)
        candidates[Algorithm.CAPACITANCE] = _patient(
            cost._replace(set_up=set_up), pattern.gaps <= _ANY_GAPS
        )
    return _by_cost(candidates)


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
        if dense.set_up < _BRIEF_ITERATION * step and _is_feasible(dense):
            each = step + 2 * inverse + dense.each
            toeplitz = [(Algorithm.CAPACITANCE, schur + dense.set_up, each)]
    elif pattern.gaps and hermitian:
        gaps = costs.block_tridiagonal(pattern.gaps, words)
        place = int(pattern.gaps > _SHORT_GAP * runs)
        toeplitz.insert(place, (Algorithm.CAPACITANCE_CG, schur + gaps.set_up, inverse + gaps.each))

    blocks, local = costs.block_tridiagonal(n, words), []
    if _is_feasible(blocks):
        local = [(Algorithm.BLOCK_TRIDIAGONAL, blocks.set_up, step + blocks.each)]
    yield from local + toeplitz if uneven else toeplitz + local


def modified_toeplitz_solve(pattern: Pattern, *, diagonal_range: tuple[float, float]) -> Plan:
    """Plan the solver of an exact Toeplitz matrix with gaps or an added diagonal.

    ``diagonal_range`` has the least and the largest modulus on that diagonal. Brief iterations come
    first, then a tree, then long iterations, each as far as its share of the direct cost goes.
    """
    direct = _direct_solvers(pattern)
    cost, uneven = _least(direct), diagonal_range[1] > _NEARLY_CONSTANT * diagonal_range[0]
    # The Schur algorithm is not wasted if the capacitance matrix is going to need it.
    shared = next(iter(direct), None) is Algorithm.CAPACITANCE
    sunk = costs.schur(pattern.order, pattern.words, pattern.hermitian, pattern.q) * shared
    brief, long, longest = [], [], 0.0
    for each, set_up, step in _preconditioners(pattern, uneven):
        saved = 0.0 if each in (Algorithm.CIRCULANT_INVERSE, Algorithm.BLOCK_TRIDIAGONAL) else sunk
        left = cost.set_up - saved
        steps, allowed = int(min(_STEPS_SHARE * left / step, _LONG_ITERATION)), _SET_UP_SHARE * left
        if steps >= _FEWEST_STEPS and set_up - saved <= allowed:
            rest = (math.inf if saved else allowed), left / step, cost.each / step
            few = min(steps, _BRIEF_ITERATION)
            brief.append(Iteration(each, few, max(few // 12, 4), *rest))
            if steps > 2 * few:
                long.append(Iteration(each, steps, steps // 12, *rest))
            longest = max(longest, _LONG_ITERATION * step)
    tree = _factored_tree_within(_SET_UP_SHARE * min(cost.set_up, longest or math.inf), pattern)
    return _plan(Task.SOLVE, pattern.n, *brief, tree, *long, *direct, Algorithm.ANY_TREE)


def after_iteration(rest: Plan, *, repaid: bool) -> Plan:
    """Plan how to go on once the iteration that ``rest`` starts with has given up.

    If it has only ``repaid`` a direct method, it is taken up again should all of those decline.
    """
    iteration, *later = rest.steps
    if repaid and isinstance(iteration, Iteration):
        direct = [s for s in later if not isinstance(s, Iteration) and s is not Algorithm.ANY_TREE]
        others = [step for step in later if step not in direct]
        later = [*direct, iteration._replace(direct_set_up=math.inf), *others]
    return _plan(rest.task, rest.n, *later)


def krylov_method(n: int, *, definite: bool) -> Plan:
    """Plan the Krylov method of an `Iteration`."""
    return _plan(Task.ITERATE, n, Algorithm.CG if definite else Algorithm.GMRES)


def affords_pivoting(iteration: Iteration, n: int, words: int, q: int) -> bool:
    """Return whether its preconditioner may be the inverse of a matrix that is not definite."""
    return costs.pivoted_toeplitz(n, words, q) <= iteration.set_up


def modified_toeplitz_factors(pattern: Pattern) -> Plan:
    """Plan a direct solver, since a determinant is wanted too. There may be no steps."""
    direct = _direct_solvers(pattern)
    tree = bool(direct) and _factored_tree_within(_SET_UP_SHARE * _least(direct).set_up, pattern)
    return _plan(Task.SOLVE, pattern.n, tree, *direct)


def modified_toeplitz_determinant(pattern: Pattern) -> Plan:
    """Plan the determinant, once the plan of `modified_toeplitz_factors` has run.

    If that chose the capacitance matrix, the determinant is that matrix's times the one that
    `toeplitz_determinant` plans. It declines if it has lost digits, which nothing can restore.
    """
    direct = _direct_solvers(pattern)
    others = direct.copy()
    others.pop(Algorithm.CAPACITANCE, None)
    return _plan(
        Task.DETERMINANT,
        pattern.n,
        bool(direct) and Algorithm.SOLVER_PIVOTS,
        next(iter(direct), None) is Algorithm.CAPACITANCE and Algorithm.CAPACITANCE,
        bool(others) and _factored_tree_within(_SET_UP_SHARE * _least(others).set_up, pattern),
        *others,
        Algorithm.ANY_TREE,
    )


def unstructured_solve(n: int, dtype: Any, *, stored_densely: bool) -> Plan:
    """Plan the solver of any other "fft" matrix, such as an inverse or a root that has gaps.

    Its dense form takes ``n`` products to find, unless it is ``stored_densely`` already.
    """
    dense = (stored_densely or n <= _DENSE_BEATS_PIVOTED) and _dense_fits(n, dtype)
    return _plan(Task.SOLVE, n, dense and Algorithm.DENSE, Algorithm.ANY_TREE)


def unstructured_determinant(n: int, dtype: Any, *, stored_densely: bool) -> Plan:
    """Plan the determinant of the matrix that `unstructured_solve` describes."""
    dense = Algorithm.DENSE in unstructured_solve(n, dtype, stored_densely=stored_densely).steps
    return _plan(Task.DETERMINANT, n, Algorithm.SOLVER_PIVOTS if dense else Algorithm.ANY_TREE)


# Grids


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
    return _plan(Task.FACTOR_TREE, n, *fitting[:1])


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
    each = _USUAL_TREE_STEPS * (tree.each + step) / step
    # An iteration's schedule runs to rounding, but this one stops at rtol.
    stretch = min(math.log(EPS) / math.log(rtol), 2.0)
    steps = int(min(stretch * _STEPS_SHARE * (tree.set_up / step + 2 * each), _LONG_ITERATION))
    by_transforms = estimates_skeletons(n) and Iteration(
        Algorithm.FAST_TRANSFORM,
        steps,
        max(steps // 24, 8),
        math.inf,
        tree.set_up / step,
        each / 3,  # it is repaid by many columns, which share their sweeps
    )
    at_hand = factored and trees[0]._replace(tolerance=0.0)
    return _plan(Task.SOLVE, n, at_hand, by_transforms, *trees)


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
    return _plan(Task.SOLVE, n, Algorithm.KRONECKER)


def grid_rows(n: int, rows: int, terms: int, *, sparse: bool) -> Plan:
    """Plan some rows of a product on a grid of ``n`` points, each a sum of that many ``terms``."""
    direct = rows * (25 * terms if sparse else 20_000 + 2 * terms) < 40 * n
    return _plan(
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
            if _is_feasible(cost) and cost.set_up <= _STEPS_SHARE * (
                direct.set_up + count * direct.each
            ):
                embeddings.append(Embedding(padding))
        return _plan(Task.DRAW, points, *embeddings, Algorithm.SKELETONS)

    return _plan(Task.DRAW, points, Embedding(1), Algorithm.KRONECKER), later


def _unevaluated_costs(n: int, dtype: Any) -> tuple[float, Cost]:
    """Return the cost of a product with such a matrix, and that of finding and factoring it."""
    words = dtype.itemsize // 8
    step, dense = 2 * costs.grid_product(n, 2, words), costs.dense(n, words, hermitian=False)
    return step, dense._replace(set_up=dense.set_up + n * step)


def unevaluated_solve(n: int, dtype: Any, hermitian: bool) -> Plan:
    """Plan the solver of a treeless matrix that is known only by its products."""
    step, dense = _unevaluated_costs(n, dtype)
    steps = int(min(_STEPS_SHARE * dense.set_up / step, _LONG_ITERATION))
    methods = [Algorithm.CG] * hermitian + [Algorithm.GMRES]
    iterations = [Iteration(by, steps, steps // 12) for by in methods if estimates_skeletons(n)]
    return _plan(Task.SOLVE, n, *iterations, _is_feasible(dense) and Algorithm.DENSE)


def unevaluated_determinant(n: int, dtype: Any) -> Plan:
    """Plan the determinant of such a matrix. There may be no step."""
    feasible = _is_feasible(_unevaluated_costs(n, dtype)[1])
    return _plan(Task.DETERMINANT, n, feasible and Algorithm.DENSE)


def grid_trace(n: int) -> Plan:
    """Plan ``trace_solve`` where either operator is on a grid."""
    dense = n <= _DENSE_IN_A_SECOND and Algorithm.DENSE
    return _plan(Task.TRACE, n, Algorithm.KRONECKER, Algorithm.SKELETONS, dense)


def treeless_as_leaf(n: int) -> bool:
    """Decide whether such a matrix may be made dense, for the methods that need a tree."""
    return n <= _DENSE_IN_A_SECOND


def diagonal_by_products(n: int) -> bool:
    """Decide whether a matrix that has only products may take ``n`` of them for its diagonal."""
    return n <= _ANY_ORDER


# Least squares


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
            found[_by_factors(Algorithm.CAUCHY_LIKE, tolerance)] = _patient(cost, regardless=True)
    if problem.frame and problem.damping:
        cost = costs.dense(2 * problem.frame, problem.words, hermitian=False)
        cost = cost._replace(each=cost.each + 8 * _product_cost(problem))
        found[_by_factors(Algorithm.CAPACITANCE, _AUGMENTED_TOLERANCE)] = cost
    if problem.shifted is not None:  # it is complex, and each step is a refined solve
        set_up, each, floats = problem.shifted
        cost = Cost(4 * set_up, 4 * _USUAL_TREE_STEPS * each, 2 * floats)
        found[_by_factors(Algorithm.SHIFTED_SOLVES, _AUGMENTED_TOLERANCE)] = _patient(cost, True)
    return {
        step: cost._replace(set_up=cost.set_up + _FEWEST_STEPS * cost.each)
        for step, cost in found.items()
        if _is_feasible(cost)
    }


def _normal_tree(problem: NormalProblem, budget: float) -> list[Step]:
    """Return the search for a tree that fits the budget, whose augmented system is twice as big."""
    n, words = 2 * problem.full_order, problem.words
    tree = _tree_within(budget, lambda rank: costs.tree_factors(n, 2 * rank, 2, words), words)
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
    cost = min([_PATIENCE / 4, *(each.set_up for each in direct.values())])
    columns, words = problem.columns, problem.words
    each = 2 * _product_cost(problem) + costs.inverse_product(columns, words)
    most, longest = int(_STEPS_SHARE * cost / each), int(_PATIENCE / 4 / each) + _BRIEF_ITERATION
    if ranked[:1] == [Algorithm.DENSE] and most < _FEWEST_STEPS:
        return [Algorithm.DENSE]
    steps: list[Step] = [Iteration(problem.nearby, max(most, 1), max(most // 16, _FEWEST_STEPS))]
    if problem.has_tree:
        steps.insert(0, _by_factors(Algorithm.AUGMENTED_TREE, _AUGMENTED_TOLERANCE))
    else:
        steps += _normal_tree(problem, _SET_UP_SHARE * cost)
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
    feasible = _is_feasible(_patient(dense._replace(set_up=longest), columns <= _ANY_COLUMNS))
    steps = _normal_steps(problem, dense if feasible else None)
    square = rows == columns and steps != [Algorithm.DENSE]
    if problem.separable and max(problem.grid) <= _DENSE_IN_A_SECOND:
        steps = [Algorithm.KRONECKER]
    elif square and not damping:
        steps.insert(0, Algorithm.SQUARE_SOLVE)
    elif square and not (problem.has_tree or _normal_factorizations(problem)):
        solves = _by_factors(Algorithm.SHIFTED_SOLVES, 0.0)
        steps.insert(0 if damping < _LIGHT_DAMPING else 1, solves)
    return _plan(Task.LEAST_SQUARES, columns, *steps)


def fits_together(rows: int, columns: int, words: int) -> bool:
    """Decide whether `lstsq_toeplitz` takes a whole batch by SVDs, with no plan for each matrix."""
    return costs.small_svd(rows, columns, words) < _PLANNED_FIT


def _dense_gram(problem: NormalProblem) -> Cost | None:
    dense = _with_filling(problem, costs.dense(problem.columns, problem.words, True), products=2)
    return dense if _is_feasible(dense) else None


def affords_dense_gram(problem: NormalProblem) -> bool:
    """Decide whether a Gram matrix may be made dense, for the diagonal of its inverse."""
    return _dense_gram(problem) is not None


def gram_solve(problem: NormalProblem) -> Plan:
    """Plan the solver of a Gram matrix."""
    steps = _normal_steps(problem, _dense_gram(problem))
    return _plan(Task.SOLVE, problem.columns, *steps)


def gram_determinant(problem: NormalProblem) -> Plan:
    """Plan the determinant of a Gram matrix. There may be no step."""
    tight = _by_factors(Algorithm.CAUCHY_LIKE, _TIGHT_FACTORS)
    found: dict[Step, Cost | None] = {
        tight: _normal_factorizations(problem).get(tight),
        Algorithm.DENSE: _dense_gram(problem),
    }
    feasible = {step: cost.set_up for step, cost in found.items() if cost}
    return _plan(Task.DETERMINANT, problem.columns, *sorted(feasible, key=feasible.__getitem__))


# The other methods of an operator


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

    dense = _by_cost({Algorithm.DENSE: costs.dense_eigen(n, vectors, words)})
    cost = _least(dense).set_up
    if grid_count is not None:
        by_counts = not vectors and counts * grid_count < cost
        return (
            False,
            [Algorithm.SKELETONS] if by_counts else [*dense],
            min(cost, math.inf if vectors else counts * grid_count),
        )
    if rank is not None and bisection(rank).set_up < cost:
        return False, [Algorithm.BISECTION, *dense], bisection(rank).set_up
    budget = _SET_UP_SHARE * min(cost, _PATIENCE / 4)
    tree = rank is None and _tree_within(budget, bisection, words)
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
    share = _LANCZOS_SHARE if rank is None or Algorithm.BISECTION not in sure else _SET_UP_SHARE
    depth, budget = min(hi + 1, n - lo), share * min(cost, _PATIENCE / 4)
    by, step = Algorithm.LANCZOS, costs.product(n, words) + costs.lanczos_step(n, depth, words)
    fewest, few = max(2.5 * (_FEWEST_STEPS + depth), _FEWEST_LANCZOS), _BRIEF_ITERATION + 10 * depth
    fits = _is_feasible(Cost(0.0, 0.0, words * n * (4 * depth + 60)))
    if 8 * depth >= n or budget < fewest * step or not fits:
        return _plan(Task.EIGENVALUES, n, tree, *sure)
    if depth < n - lo and rank is None and definite():
        by, step = Algorithm.INVERSE_LANCZOS, step + 2 * costs.inverse_product(n, words)
    whole = Iteration(by, int(budget / step), 0)
    if tree and whole.max_iterations > 8 * few:
        return _plan(Task.EIGENVALUES, n, Iteration(by, few, 0), tree, whole, *sure)
    return _plan(Task.EIGENVALUES, n, whole, tree, *sure)


def eigenvalue_count(problem: EigenProblem) -> Plan:
    """Plan ``count_eigenvalues``."""
    tree, sure, _ = _by_inertia_or_dense(problem, 1, 0)
    return _plan(Task.EIGENVALUES, problem.n, tree, *sure)


def trace_solve(
    n: int, words: int, *, both_toeplitz: bool, any_fft: bool, triangular: bool, condition: float
) -> Plan:
    """Plan ``trace_solve``. The traversal declines unless the two trees are split alike."""
    if both_toeplitz and triangular and (any_fft or condition >= _ILL_CONDITIONED):
        return _plan(Task.TRACE, n, Algorithm.SUBSTITUTION)
    if both_toeplitz and any_fft:
        by_solves = 3 * n * costs.inverse_product(n, words) <= _PATIENCE / 8
        return _plan(
            Task.TRACE, n, Algorithm.GOHBERG_SEMENCUL, by_solves and Algorithm.FULL_PRODUCT
        )
    return _plan(Task.TRACE, n, Algorithm.TREE_TRAVERSAL, Algorithm.FULL_PRODUCT)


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
    return _plan(Task.COMBINE, n, Algorithm.TREE_TRAVERSAL if by_trees else Algorithm.COLUMN_SUM)


def combination(n: int, *, any_fft: bool, treeless: bool) -> Plan:
    """Plan any other sum, or a product that must be multiplied out.

    The traversal builds a tree for each "fft" operand, and declines unless the operands' trees are
    split alike. A product that is only solved with is never multiplied out. Operands that are
    ``treeless`` have no such arithmetic.
    """
    if treeless:
        return _plan(Task.COMBINE, n, Algorithm.UNEVALUATED)
    dense = n <= _DENSE_IN_A_SECOND
    by_trees = n > 0 and not (dense and any_fft)
    return _plan(Task.COMBINE, n, by_trees and Algorithm.TREE_TRAVERSAL, dense and Algorithm.DENSE)


# solve_toeplitz and matmul_toeplitz


@functools.lru_cache(256)
def one_shot_solve(
    n: int, vectors: int, words: int, solve_singular: bool, triangles: bool, q: int = 1
) -> Plan:
    """Plan `solve_toeplitz` for a matrix with that many right-hand sides, by estimated cost.

    For one real vector, Levinson's recursion is the cheapest up to about n = 3,000, and where it
    fails dense LU is next up to about n = 1,000. With ``solve_singular``, a matrix that is singular
    to working precision still gets an answer. JAX gives NaN for such a matrix instead. If there may
    be ``triangles`` in the batch, substitution takes those.
    """
    set_up, each = costs.levinson(n, words, q)
    dense = 100_000 + (words * n) ** 2 * (10 + n / 40 + vectors / 18)
    superfast = 1_000_000 * min(q, 3) + words * n * (500 * q + 120 * vectors)
    levinson = set_up + vectors * each < min(dense, superfast)
    dense_first = dense < superfast * (_AFTER_LEVINSON if levinson else 1)
    return _plan(
        Task.ONE_SHOT_SOLVE,
        n,
        triangles and Algorithm.SUBSTITUTION,
        levinson and (Algorithm.LEVINSON if q == 1 else Algorithm.BLOCK_SCHUR),
        dense_first and Algorithm.DENSE,
        Algorithm.SUPERFAST,
        not dense_first and n <= _DENSE_BEATS_PIVOTED and Algorithm.DENSE,
        solve_singular and Algorithm.SHIFTED_DIAGONAL,
        solve_singular and Algorithm.PIVOTED_ANYWAY,
    )


@functools.lru_cache(256)
def one_shot_product(
    rows: int, columns: int, matrices: int, vectors: int, words: int, fft_length: int
) -> Plan:
    """Plan `matmul_toeplitz` by estimated cost. A direct sum wins up to about 1,000 rows."""
    by_fft = costs.circulant_products(fft_length, matrices, vectors, words)
    if vectors * costs.direct_sum(rows, columns, words) < by_fft and columns <= _MOST_TERMS:
        step = Algorithm.DIRECT_SUM
    elif min(rows, columns) < max(_BLOCKED_ORDER, _BLOCKED_ENTRIES / vectors, rows / 2, columns / 2):
        step = Algorithm.CIRCULANT  # blocks need a matrix that is both large and nearly square
    else:
        step = Algorithm.BLOCKED_FFT
    return _plan(Task.ONE_SHOT_PRODUCT, rows, step)


# Gaussian processes, in hssop.gp and hssop.jax


@functools.lru_cache(256)
def covariance(
    n: int, observed: int, *, predicting: bool, complete: bool, toeplitz: bool, known_smooth: bool,
    densities: int = 0,
) -> Plan:  # fmt: skip
    """Plan the solver for the covariance of the ``observed`` values, of ``n`` points in all.

    A ``complete`` series has a value at every point, so that there are none to forecast, and one
    noise for all. The covariance is ``toeplitz`` if there is one noise and the observed points are
    equally spaced. If only the ``densities`` of some columns are wanted, that is their number.

    The low-rank tree is built again to a tighter tolerance if `needs_tighter_tree` says so. If the
    series is not complete and there is no such tree, `rough_covariance` takes over. So it does if
    `band_beats_tree`.
    """
    margin = 1.0 if known_smooth else _MAY_BE_ROUGH
    small = (
        observed * n <= margin**2 * _DENSE_PREDICTION
        if predicting
        else observed <= margin * _DENSE_LIKELIHOOD
    )
    schur = complete and 0 < densities <= _FEW_DENSITIES and fft_fits(n, float)
    early = not known_smooth and n < _TREE_BEATS_SCHUR
    levinson = observed <= (_LEVINSON_DENSITIES if schur else _LEVINSON_LIKELIHOOD)
    tree = not complete or _tries_tree_first(Task.COVARIANCE, n, known_smooth)
    return _plan(
        Task.COVARIANCE,
        observed,
        not predicting and toeplitz and levinson and Algorithm.LEVINSON,
        small and Algorithm.DENSE,
        not small and schur and early and Algorithm.SCHUR,
        not small and tree and Algorithm.LOW_RANK_TREE,
        not small and schur and not early and Algorithm.SCHUR,
        not small and complete and Algorithm.FFT,
    )


def covariance_by_tree(n: int, observed: int, rank: int, distinct: float | None) -> Plan:
    """Plan the use of a tree of that ``rank``, given what share of its leaves is ``distinct``.

    That is None unless the likelihood of one series is all that is wanted. Whitening takes every
    node to be different, unless all are alike, so the factorization beats it on a long series with
    few gaps. It declines if the covariance may be ill-conditioned.
    """
    cost = costs.whitening(n, rank, alike=not distinct)
    pays = distinct is not None and cost.set_up < costs.low_rank_solve(n, observed, rank, distinct)
    whitening = pays and rank <= _WHITENED_RANK and _is_feasible(cost) and Algorithm.WHITENING
    return _plan(Task.COVARIANCE_BY_TREE, observed, whitening, Algorithm.TREE_SOLVE)


def likelihoods_together(n: int, observed: int, toeplitz: bool, threads: int) -> int:
    """Return how many of a fit's likelihoods of a series to find at once, each on its own thread.

    That pays where the time goes on a compiled elimination that uses one thread, which is where
    there are gaps or uneven noise. Any of them may turn out to need a dense matrix.
    """
    pays = not toeplitz and observed > _DENSE_LIKELIHOOD and n <= _ANY_ORDER
    return threads if pays and _dense_fits(observed * math.ceil(threads**0.5), float) else 1


def search_slack(observed: int) -> float:
    """Return how many times a likelihood's error is allowed in the search for a fit on a grid."""
    return min(max(observed / _EXACT_SEARCH, 1.0), _MOST_SLACK)


def band_beats_tree(pattern: Pattern, prediction: Prediction | None, rank: int | None) -> bool:
    """Return whether a covariance is quicker as a band than as a tree, which has a ``rank`` once
    it is built.
    """
    exact = (
        _direct_solvers(pattern) if prediction is None else _variance_methods(pattern, prediction)
    )
    if (band := exact.get(Algorithm.BANDED)) is None:
        return False
    expected = rank or min(2 * pattern.bandwidths[0], _SMOOTH_RANK)
    tree = costs.tree_factors(pattern.full_order, expected, pattern.distinct, 1).set_up
    if prediction is not None:
        tree += costs.tree_variances(pattern.full_order)
    return band.set_up < tree + (0 if rank else costs.tree_search(expected, 1) / 4)


def _costs_of_solves(pattern: Pattern, changes: int) -> tuple[float, float]:
    """Return the cost of the solves behind `Algorithm.SHIFTING`: direct, and by iteration."""
    direct, solves = _least(_direct_solvers(pattern)), changes + 2
    step = costs.inverse_product(pattern.order, 1) + costs.product(pattern.full_order, 1)
    return direct.set_up + solves * direct.each, solves * _USUAL_STEPS * step


def is_banded(pattern: Pattern) -> bool:
    """Return whether elimination within the band is the cheapest direct method."""
    return next(iter(_direct_solvers(pattern)), None) is Algorithm.BANDED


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
    return _by_cost({Algorithm.BY_GAPS: Cost(gaps * solve, 0, 0), Algorithm.BY_POINTS: by_points})


def added_variances(order: int, gaps: int, outside: int, *, noisy: bool) -> Plan:
    """Plan what the gaps add to the variances, within the enclosing matrix and ``outside`` it."""
    cheapest = next(iter(_added_variance_methods(order, gaps, outside, noisy)), Algorithm.BY_GAPS)
    return _plan(Task.ADDED_VARIANCES, order, cheapest)


def _variance_methods(pattern: Pattern, prediction: Prediction) -> dict[Algorithm, Cost]:
    changes, noisy, contiguous = prediction
    n, order, points, width = pattern.n, pattern.order, pattern.full_order, pattern.bandwidths[0]
    direct, product = _direct_solvers(pattern), costs.product(points, 1)
    solves = min(_costs_of_solves(pattern, changes))
    shifting = solves + changes * (product + n * changes / 50)
    candidates = {
        Algorithm.SHIFTING: _patient(Cost(shifting, 0.0, n * changes / 2), changes <= _ANY_SOLVES)
    }
    if Algorithm.BANDED in direct:
        candidates[Algorithm.BANDED] = costs.band_variances(points, width, direct[Algorithm.BANDED])
    if Algorithm.CAPACITANCE in direct and contiguous:
        set_up, _, floats = direct[Algorithm.CAPACITANCE]
        added = _least(_added_variance_methods(order, pattern.gaps, points - order, noisy))
        set_up += costs.dense(pattern.gaps, 1, True).set_up + added.set_up
        candidates[Algorithm.CAPACITANCE] = Cost(set_up, 0.0, max(floats, added.floats))
    return _by_cost(candidates)


def variances(pattern: Pattern, prediction: Prediction) -> Plan:
    """Plan the variances with no tree. The capacitance matrix declines if it has lost digits."""
    return _plan(Task.VARIANCES, pattern.n, *_variance_methods(pattern, prediction))


def rough_covariance(pattern: Pattern, prediction: Prediction | None) -> Plan:
    """Plan the solver for a kernel that has no low-rank tree, with gaps or with uneven noise.

    The FFT step declines unless it can show that the covariance is positive definite.
    """
    n, points = pattern.n, pattern.full_order
    dense, exact = costs.dense(n, 1, True), _direct_solvers(pattern)
    if prediction is not None:
        dense = dense._replace(set_up=dense.set_up + n * points * (8 + n / 50))
        dense = _patient(dense, n <= _ANY_ORDER)
        exact = _variance_methods(pattern, prediction)
    exact.pop(Algorithm.DENSE, None)
    direct = _by_cost({Algorithm.FFT: _least(exact), Algorithm.DENSE: dense})
    cost = _least(direct).set_up
    # For a likelihood, the FFT step looks for a tree by itself.
    looks = bool(direct) and (prediction is not None or next(iter(direct)) is Algorithm.DENSE)
    return _plan(
        Task.COVARIANCE,
        n,
        cost > _EXACT_IS_QUICK and n > _FFT_IS_QUICK and Algorithm.NOISY_TREE,
        looks and _factored_tree_within(_SET_UP_SHARE * cost, pattern),
        *direct,
        Algorithm.DENSE not in direct and Algorithm.ANY_TREE,
    )


def inverse_sums(pattern: Pattern, rank: int | None, by_point: bool) -> Plan:
    """Plan the gradient of a covariance's log-determinant, if it has gaps or uneven noise.

    The signal has a tree of that ``rank``, if one is known. A band's inverse has no band, so it too
    needs a tree. The inverse's own diagonal is wanted ``by_point``.
    """
    n, order, runs, points, *_ = pattern
    candidates = {Algorithm.DENSE: _patient(costs.dense_inverse(n), n <= _ANY_ORDER)}
    if not pattern.has_diagonal:
        cost = costs.capacitance_sums(order, pattern.gaps, runs)
        solves = by_point * pattern.gaps * costs.inverse_product(order, 1)
        candidates[Algorithm.CAPACITANCE] = cost._replace(set_up=cost.set_up + solves)
    if rank is not None:
        candidates[Algorithm.TREE_TRAVERSAL] = costs.tree_sums(points, rank, pattern.distinct)
    direct = _by_cost(candidates)
    tree = rank is None and _tree_within(
        _SET_UP_SHARE * _least(direct).set_up,
        lambda rank: costs.tree_sums(points, rank, pattern.distinct),
        1,
    )
    return _plan(Task.INVERSE_SUMS, n, tree, *direct, Algorithm.ANY_TREE)
