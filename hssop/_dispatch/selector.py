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
entries and 2 for complex ones.
"""

import functools
import math
from typing import Any, Literal

import numpy as np

from hssop._dispatch.plan import Algorithm, Iteration, Plan, Step, Task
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
# Up to this order, LAPACK can find all the eigenvalues in about a minute.
_DENSE_EIGENVALUES = 8192
# Up to this order, a dense factorization is the last resort. It takes 2 GiB and about a minute.
_DENSE_AT_LAST = 16_384

# Trees.

# Up to this order, FFT solves are so quick that a tree is not worth the loss of any digit, nor the
# FFT products that it takes to check one.
_FFT_IS_QUICK = 8192
# From this order, building a tree of low rank for a single solve beats the Schur algorithm.
_TREE_BEATS_SCHUR = 24_000
# Up to this order, the factors of a tree fit in a few GB whatever its rank, even if no two nodes
# are alike.
_ANY_RANK_FITS = 1 << 17
# Up to this order, one dense block is the fastest tree.
_ONE_LEAF = 128
# A smooth kernel needs at most about this rank, and trying it takes milliseconds.
_LOW_RANK = 128
# At a rank of this many times the cube root of n, factoring a tree costs as much as FFT solves do.
_BREAK_EVEN_RANK = 2.5
# A caller that has no rtol gets a tighter tree if the forward error of a solve may exceed this.
_TOLERABLE_FORWARD_ERROR = 1e-4
# Up to this order, a few products estimate a norm more quickly than a pass over the levels does.
_NORM_BY_PRODUCTS = 1 << 17
# The fifty inertia counts for one eigenvalue cost as much as LAPACK does at this value of n³.
_BISECTION_COST = 10**8

# The FFT method takes at most this many vectors of length n to build and to solve by Schur.
FFT_VECTORS = 60

# Iterations.

_BRIEF_ITERATION = 120  # this many steps cost less than a search for a tree of high rank
LONG_ITERATION = 3000  # enough for CG at a preconditioned condition number of 10**5
# If the largest entry of an added diagonal is at most this many times the least, a constant
# stands in for it well enough in a preconditioner.
_NEARLY_CONSTANT = 1000

# A diagonal whose largest entry exceeds the rest of the matrix by more than this factor would
# cost a solve as many roundings, so it is scaled out.
_UNEVEN_DIAGONAL = 100

# Partial products.

_FEW_DOT_PRODUCTS = 16  # this many rows, as dot products, cost less than one FFT product
# Past one row in this many, finding the subtrees costs more than a tree's whole product.
_SPARSE_ROWS = 64

# A sweep serves many rows but few columns. So a block that has more than this many columns, and
# this many for each row, comes from the transpose.
_WIDE_BLOCK, _COLUMNS_PER_ROW = 64, 4

# Gaussian processes, by the number of values observed.

_LEVINSON_LIKELIHOOD = 2800  # up to here, the n² steps of Levinson cost less than any set-up
_DENSE_LIKELIHOOD = 500  # and up to here, so does a dense Cholesky factorization
# Up to this many observed values times points, dense Cholesky gives the quickest prediction.
_DENSE_PREDICTION = 300**2
_FEW_SOLVES = 256  # this many FFT solves cost less than any other route to the variances
_MOST_SOLVES = 8192  # more FFT solves than this take too long to wait for
_FLOPS_PER_SOLVE = 20_000  # an FFT solve costs as much as this many dense flops for each row

# One-shot functions. Their costs are in nanoseconds of one core with AVX2, as measured. They are
# the same on every processor, so that a call's plan is too.

_FFT_CALL_COST = 45_000  # to enter and leave SciPy's transforms
_BUTTERFLY_COST = 0.4  # for each float, in each pass of a transform
# Where Levinson's recursion has failed, the Schur algorithm will too, and the superfast solvers
# that remain are about this many times slower.
_AFTER_LEVINSON = 30
_MOST_TERMS = 4096  # the roundings in a sum of this many terms cannot add up to 1e-12
_CIRCULANT_IN_CACHE = 1 << 16  # from this order, one whole circulant falls out of the cache


def _plan(task: Task, n: int, *steps: Step | Literal[False]) -> Plan:
    """Make a plan of the steps whose conditions hold, each written as ``condition and step``."""
    return Plan(task, n, tuple([step for step in steps if step is not False]))


def _dense_fits(n: int, dtype: Any) -> bool:
    return checks.fits_in_memory(2 * n**2, dtype)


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


def operator(n: int, dtype: Any, *, method: str, known_smooth: bool) -> Plan:
    """Plan how `ToeplitzHSSOperator` stores its matrix.

    The FFT step declines if it would not fit in memory, unless it is the only step. A known smooth
    kernel seldom gets that far, so its plan is made without reading the memory limit, which is
    slow.
    """
    if method == "fft":
        return _plan(Task.OPERATOR, n, Algorithm.FFT)
    automatic = method == "auto" and (known_smooth or fft_fits(n, dtype))
    return _plan(
        Task.OPERATOR,
        n,
        automatic and _tries_tree_first(Task.OPERATOR, n) and Algorithm.LOW_RANK_TREE,
        automatic and Algorithm.FFT,
        Algorithm.ANY_TREE,
    )


def accepts_noisy_tree(n: int) -> bool:
    """Return whether an operator's low-rank tree may miss rtol, with a warning, if it is noisy."""
    return n > _FFT_IS_QUICK


def temporary_matrix(task: Task, n: int) -> Plan:
    """Plan the matrix behind `gp.sample` (`Task.DRAW`) or JAX's slogdet (`Task.GRADIENT`)."""
    return _plan(task, n, _tries_tree_first(task, n) and Algorithm.LOW_RANK_TREE, Algorithm.FFT)


def needs_tighter_tree(n: int, forward_error: float) -> bool:
    """Decide whether a caller with no rtol should ask for more than a tree with this bound."""
    enough = forward_error < _TOLERABLE_FORWARD_ERROR
    step = Algorithm.LOW_RANK_TREE if enough else Algorithm.TIGHTER_TREE
    return Plan(Task.BUILD_TREE, n, (step,)).choice() is Algorithm.TIGHTER_TREE


# Building and factoring a tree


def low_rank(n: int) -> int:
    """Return the largest rank that counts as low. A rank of a third of ``n`` saves nothing."""
    return min(max(_LOW_RANK, int(_BREAK_EVEN_RANK * n ** (1 / 3))), max(n, _ONE_LEAF) // 3)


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


# Solves and determinants of "fft" matrices


def toeplitz_solve(n: int, *, one_shot: bool = False) -> Plan:
    """Plan the solver of an exact Toeplitz matrix.

    The Schur algorithm does not pivot, so it declines where a leading minor is nearly singular. A
    null vector then ends the plan early, which spares a singular matrix the slow steps. The
    Cauchy-like factors take fifty times the memory of the two vectors that generate the inverse, so
    those are tried before the factors are kept. A ``one_shot`` solve has not yet looked for a tree.
    """
    superfast = n > _DENSE_BEATS_SUPERFAST
    trees = (Algorithm.UNCHECKED_TREE, Algorithm.TIGHTER_TREE) if one_shot and superfast else ()
    trees_first = _tries_tree_first(Task.ONE_SHOT_SOLVE, n)
    return _plan(
        Task.SOLVE,
        n,
        *(trees if trees_first else ()),
        superfast and Algorithm.SCHUR,
        superfast and Algorithm.NULL_VECTOR_TEST,
        *(() if trees_first else trees),
        superfast and Algorithm.SHIFTED_SCHUR_GMRES,
        Algorithm.DENSE if n <= _DENSE_BEATS_PIVOTED else Algorithm.CAUCHY_LIKE_GENERATORS,
        Algorithm.CAUCHY_LIKE,
    )


def pivoted_toeplitz_solve(n: int) -> Plan:
    """Plan `Algorithm.PIVOTED_ANYWAY`. Dense LU declines only if its pivots grow too much."""
    dense = n <= _DENSE_BEATS_PIVOTED
    return _plan(Task.SOLVE, n, dense and Algorithm.DENSE, Algorithm.CAUCHY_LIKE)


def toeplitz_determinant(n: int) -> Plan:
    """Plan the determinant of an exact Toeplitz matrix. GMRES solves without finding any pivots."""
    return _plan(Task.DETERMINANT, n, Algorithm.SOLVER_PIVOTS, *pivoted_toeplitz_solve(n).steps)


def toeplitz_square_root(n: int) -> Plan:
    """Plan ``sqrt_factor`` of an exact Toeplitz matrix. That of any other "fft" matrix is a tree's.

    Schur's Cholesky factor declines if ill-conditioning has cost it its accuracy. It is still used,
    with a warning, if nothing else succeeds.
    """
    stable = Algorithm.DENSE if n <= _DENSE_IN_A_SECOND else Algorithm.ACCURATE_TREE
    return _plan(Task.SQUARE_ROOT, n, Algorithm.SCHUR, stable)


def _capacitance_is_direct(n: int, gaps: int, has_diagonal: bool) -> bool:
    """Return whether the capacitance matrix solves the system exactly, and beats dense LU."""
    if has_diagonal or n <= _DENSE_BEATS_SUPERFAST:
        return False
    return gaps <= _DENSE_IN_A_SECOND if n > _DENSE_BEATS_PIVOTED else gaps < n


def modified_toeplitz_solve(
    n: int, dtype: Any, *, full_order: int, gaps: int, diagonal: Array | None
) -> Plan:
    """Plan the solver of an exact Toeplitz matrix with gaps or an added ``diagonal``.

    ``n`` counts the rows that are kept, of ``full_order``. ``gaps`` counts those missing from the
    coarsest regular grid through them, so gaps at the ends, and keeping every k-th row, are free.

    There are two preconditioners. The Toeplitz inverse knows every lag but takes the diagonal to be
    constant, and can correct for only a few gaps. The block tridiagonal one knows every gap and
    every diagonal entry, but only the short lags.
    """
    sizes = np.zeros(1) if diagonal is None or not n else np.abs(diagonal)
    few_gaps = gaps <= _DENSE_IN_A_SECOND
    preconditioners = [
        Algorithm.CAPACITANCE if few_gaps else Algorithm.GOHBERG_SEMENCUL,
        Algorithm.BLOCK_TRIDIAGONAL,
    ]
    if not (few_gaps and sizes.max() <= _NEARLY_CONSTANT * sizes.min()):
        preconditioners.reverse()
    iterates, dense_early = n > _DENSE_BEATS_PIVOTED, n <= _DENSE_IN_A_SECOND
    dense = n <= _DENSE_AT_LAST and _dense_fits(n, dtype)
    return _plan(
        Task.SOLVE,
        n,
        _capacitance_is_direct(n, gaps, diagonal is not None) and Algorithm.CAPACITANCE,
        *(iterates and Iteration(each, _BRIEF_ITERATION) for each in preconditioners),
        dense and dense_early and Algorithm.DENSE,
        iterates and full_order <= _ANY_RANK_FITS and Algorithm.ACCURATE_TREE,
        *(iterates and Iteration(each, LONG_ITERATION) for each in preconditioners),
        dense and not dense_early and Algorithm.DENSE,
        Algorithm.ANY_TREE,
    )


def krylov_method(n: int, *, definite: bool) -> Plan:
    """Plan the Krylov method of an `Iteration`."""
    return _plan(Task.ITERATE, n, Algorithm.CG if definite else Algorithm.GMRES)


def modified_toeplitz_determinant(n: int, dtype: Any, *, gaps: int, has_diagonal: bool) -> Plan:
    """Plan the determinant of the matrix that `modified_toeplitz_solve` describes.

    The solver's pivots serve if it was dense LU or a tree. If it was the capacitance matrix, the
    determinant is that matrix's times the one that `toeplitz_determinant` plans.
    """
    direct = _capacitance_is_direct(n, gaps, has_diagonal)
    exact = direct or n <= _DENSE_IN_A_SECOND
    return _plan(
        Task.DETERMINANT,
        n,
        exact and Algorithm.SOLVER_PIVOTS,
        direct and Algorithm.CAPACITANCE,
        exact and n <= _DENSE_AT_LAST and _dense_fits(n, dtype) and Algorithm.DENSE,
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


# The other methods of an operator


def eigenvalues(n: int, *, count: int) -> Plan:
    """Plan ``eigvalsh``. Bisection declines on a tree of one leaf, where it would call LAPACK."""
    bisects = n > _DENSE_EIGENVALUES or n**3 > _BISECTION_COST * count
    return _plan(Task.EIGENVALUES, n, bisects and Algorithm.BISECTION, Algorithm.DENSE)


def trace_solve(n: int, *, both_toeplitz: bool, any_fft: bool) -> Plan:
    """Plan ``trace_solve``. The traversal declines unless the two trees are split alike."""
    if both_toeplitz and any_fft:
        by_solves = n <= _DENSE_EIGENVALUES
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


def combination(n: int, *, any_fft: bool) -> Plan:
    """Plan any other sum, or a product that must be multiplied out.

    The traversal builds a tree for each "fft" operand, and declines unless the operands' trees are
    split alike. A product that is only solved with is never multiplied out.
    """
    dense = n <= _DENSE_IN_A_SECOND
    by_trees = n > 0 and not (dense and any_fft)
    return _plan(Task.COMBINE, n, by_trees and Algorithm.TREE_TRAVERSAL, dense and Algorithm.DENSE)


# solve_toeplitz and matmul_toeplitz


def direct_sum_cost(rows: int, columns: int, words: int) -> float:
    """Estimate the cost of one Toeplitz product, term by term."""
    return (words * rows + 48) * (words * columns + 48) / 21 + words * (rows + columns)


def transform_cost(length: int, words: int) -> float:
    """Estimate the cost of one FFT."""
    return _BUTTERFLY_COST * words * length * math.log2(2 * length)


@functools.lru_cache(256)
def levinson_costs(n: int, words: int) -> tuple[float, float]:
    """Estimate the cost of Levinson's recursion, and that of each right-hand side."""
    product = direct_sum_cost(n, n, words)
    return 3 * product, 3.5 * product


@functools.lru_cache(256)
def one_shot_solve(n: int, vectors: int, words: int, solve_singular: bool) -> Plan:
    """Plan `solve_toeplitz` for a matrix with that many right-hand sides, by estimated cost.

    For one real vector, Levinson's recursion is the cheapest up to about n = 3,000, and where it
    fails dense LU is next up to about n = 1,000. With ``solve_singular``, a matrix that is singular
    to working precision still gets an answer. JAX gives NaN for such a matrix instead.
    """
    set_up, each = levinson_costs(n, words)
    dense = 100_000 + (words * n) ** 2 * (10 + n / 40 + vectors / 18)
    superfast = 1_000_000 + words * n * (500 + 120 * vectors)
    levinson = set_up + vectors * each < min(dense, superfast)
    dense_first = dense < superfast * (_AFTER_LEVINSON if levinson else 1)
    return _plan(
        Task.ONE_SHOT_SOLVE,
        n,
        levinson and Algorithm.LEVINSON,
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
    by_fft = _FFT_CALL_COST / matrices + (1 + 2 * vectors) * transform_cost(fft_length, words)
    if vectors * direct_sum_cost(rows, columns, words) < by_fft and columns <= _MOST_TERMS:
        step = Algorithm.DIRECT_SUM
    elif min(rows, columns) < max(_CIRCULANT_IN_CACHE, rows / 2, columns / 2):
        step = Algorithm.CIRCULANT  # blocks need a matrix that is both large and nearly square
    else:
        step = Algorithm.BLOCKED_FFT
    return _plan(Task.ONE_SHOT_PRODUCT, rows, step)


# Gaussian processes, in hssop.gp and hssop.jax


@functools.lru_cache(256)
def covariance(
    n: int, observed: int, *, predicting: bool, complete: bool, toeplitz: bool, known_smooth: bool
) -> Plan:
    """Plan the solver for the covariance of the ``observed`` values, of ``n`` points in all.

    A ``complete`` series has a value at every point, so that there are none to forecast, and one
    noise for all. The covariance is ``toeplitz`` if there is one noise and the observed points are
    equally spaced.

    The low-rank tree is built again to a tighter tolerance if `needs_tighter_tree` says so. If the
    series is not complete and there is no such tree, `rough_covariance` takes over.
    """
    small = observed * n <= _DENSE_PREDICTION if predicting else observed <= _DENSE_LIKELIHOOD
    tree = not complete or _tries_tree_first(Task.COVARIANCE, n, known_smooth)
    return _plan(
        Task.COVARIANCE,
        observed,
        not predicting and toeplitz and observed <= _LEVINSON_LIKELIHOOD and Algorithm.LEVINSON,
        small and Algorithm.DENSE,
        not small and tree and Algorithm.LOW_RANK_TREE,
        not small and complete and Algorithm.FFT,
    )


def rough_covariance(
    n: int, observed: int, *, gaps: int, uneven_noise: bool, solves: int | None
) -> Plan:
    """Plan the solver for a kernel that has no low-rank tree, with gaps or with uneven noise.

    ``gaps`` is as in `modified_toeplitz_solve`. For a prediction, ``solves`` is the number of FFT
    solves that its variances would take, which is one for each point where the noise or the gaps
    change. For a likelihood it is None, and FFTs serve only if the capacitance matrix gives the
    determinant. The FFT step declines unless it can show that the covariance is positive definite.
    """
    if solves is None:
        fft_first = fft_later = _capacitance_is_direct(observed, gaps, uneven_noise)
    else:
        fft_first = solves <= _FEW_SOLVES
        fft_later = solves <= _MOST_SOLVES
    if observed <= _DENSE_IN_A_SECOND:
        return _plan(Task.COVARIANCE, observed, fft_first and Algorithm.FFT, Algorithm.DENSE)
    dense = observed <= _DENSE_AT_LAST and _dense_fits(observed, float)
    if dense:
        cheaper = solves is not None and solves <= observed**2 // _FLOPS_PER_SOLVE
        fft_later = fft_later and cheaper and not fft_first
    return _plan(
        Task.COVARIANCE,
        observed,
        fft_first and Algorithm.FFT,
        observed > _FFT_IS_QUICK and Algorithm.NOISY_TREE,
        n <= _ANY_RANK_FITS and Algorithm.ACCURATE_TREE,
        fft_later and Algorithm.FFT,
        dense and Algorithm.DENSE,
        not (dense or fft_later) and Algorithm.ANY_TREE,
    )


def largest_dense_order() -> int:
    """Return the most values that a rough kernel always has a plan for, for use in messages."""
    return _DENSE_AT_LAST
