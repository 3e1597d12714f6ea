"""Estimates of what the algorithms cost, which the selector compares.

Times are in nanoseconds, as measured on two cores with AVX2. They are the same on every processor,
so that a call's plan is too. ``python -m bench thresholds`` shows whether they still hold: where
one is far off, the time jumps as a problem grows past the point where the plan changes.

``words`` is 1 for real entries and 2 for complex ones.
``n`` counts scalar rows, which come in blocks of ``q``.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

_FLOPS = 55  # of LAPACK on large matrices, in a nanosecond
_FFT_CALL = 45_000  # to enter and leave SciPy's transforms
_BUTTERFLY = 0.4  # for each float, in each pass of a transform


class Cost(NamedTuple):
    """That of a direct method: to factor, and for each solve. ``floats`` is its memory."""

    set_up: float
    each: float
    floats: float


# Products


def direct_sum(rows: int, columns: int, words: int) -> float:
    """One Toeplitz product, term by term."""
    return (words * rows + 48) * (words * columns + 48) / 21 + words * (rows + columns)


def transform(length: int, words: int) -> float:
    """One FFT."""
    return _BUTTERFLY * words * length * math.log2(2 * length)


def circulant_products(length: int, matrices: int, vectors: int, words: int) -> float:
    """One matrix's share of a batch of products by circulant embeddings of that length."""
    return _FFT_CALL / matrices + (1 + 2 * vectors) * transform(length, words)


def product(n: int, words: int, bandwidth: int | None = None, q: int = 1) -> float:
    """One product by FFT, whose spectra are at hand."""
    each = 13 if bandwidth is not None and 25 * bandwidth < n else 22
    return 70_000 + words * n * (each + 5 * (q - 1))


def inverse_product(n: int, words: int, q: int = 1) -> float:
    """One product with the inverse, by the Gohberg–Semencul formula."""
    return 140_000 + words * n * (50 + 15 * (q - 1))


def krylov_step(n: int, words: int, hermitian: bool) -> float:
    """The work on vectors in one step of CG, or else of GMRES."""
    return 40_000 + words * n * 6 if hermitian else 250_000 + words * n * 30


# Factorizations


@functools.lru_cache(256)
def levinson(n: int, words: int, q: int = 1) -> tuple[float, float]:
    """Levinson's recursion or, for blocks, the Schur algorithm step by step; and each solve."""
    if q > 1:
        each = words**2 * n * (n + 16 * q) / 8 + 40 * words * n
        return each + words**2 * n * q * (n / 42 + 10), each
    each = direct_sum(n, n, words)
    return 3 * each, 3.5 * each


def schur(n: int, words: int, hermitian: bool = True, q: int = 1) -> float:
    """The superfast Schur algorithm, and refining the generators of the inverse."""
    return 1_200_000 + words * n * (600 if hermitian else 1200) * (q + (q - 1) * (1 + q / 16))


def block_schur_leaf(q: int) -> int:
    """Return the most steps on blocks for which plain loops beat another level of FFTs."""
    return 48 + 1024 // q


def pivoted_toeplitz(n: int, words: int, q: int = 1) -> float:
    """The solvers that remain where the Schur algorithm has failed."""
    return 45 * schur(n, words, q=q)


def dense(n: int, words: int, hermitian: bool) -> Cost:
    """Filling a matrix, and Cholesky or else LU."""
    flops = words**2 * n**3 * (1 if hermitian else 2) / 3
    return Cost(200_000 + 8 * words * n**2 + flops / _FLOPS, words * n**2 / 2, 1.2 * words * n**2)


def banded(n: int, lower: int, upper: int, words: int, hermitian: bool) -> Cost:
    """Band Cholesky or else LU. A Hermitian matrix may need either, so its memory is that of LU."""
    stored = lower if hermitian else 2 * lower + upper
    flops = lower**2 if hermitian else 2 * lower * (lower + upper)
    full_rows = n - 2 * min(lower, upper, n) / 3  # the band narrows in the last rows
    set_up = 300_000 + 45 * n + full_rows * (8 * words * stored + words**2 * flops / 45)
    return Cost(set_up, words * n * (20 + stored), words * n * (2 * lower + upper + 70))


def _anchors(n: int, gaps: int, runs: int, words: int, q: int) -> tuple[float, float]:
    """The cost of one anchor of `inverse_block`, and that of each unit of their spacing."""
    return inverse_product(n, words, q), 3 * q * words**2 * gaps * (runs + 100) / _FLOPS


def anchor_spacing(n: int, gaps: int, runs: int, words: int, q: int) -> int:
    """Return the spacing that makes `inverse_block` cheapest."""
    each, spacing = _anchors(n, gaps, runs, words, q)
    best = math.sqrt(n * each / spacing)
    return 1 if runs * each < 2 * best * spacing else min(1 + int(best), 1 << 14)


def capacitance(n: int, gaps: int, runs: int, words: int, hermitian: bool, q: int = 1) -> Cost:
    """Forming and factoring the capacitance matrix, given the inverse of order ``n``."""
    each, spacing = _anchors(n, gaps, runs, words, q)
    forming = min(runs * each, 2 * math.sqrt(n * each * spacing)) * (1 if hermitian else 2)
    factors = dense(gaps, words, hermitian)
    solve = 4 * each + 2 * product(n, words, q=q) + 2 * factors.each
    return Cost(forming + factors.set_up, solve, factors.floats)


def block_tridiagonal(n: int, words: int) -> Cost:
    return Cost(500_000 + 8000 * words**2 * n, 50_000 + 100 * words * n, 130 * words * n)


def tree_search(rank: int, words: int) -> float:
    """The search for a tree of up to that rank, whether or not there is one."""
    return 20_000_000 + 12 * words**2 * rank**3


def band_tree(rank: int, words: int) -> float:
    """Building the tree of a band, which takes less than `tree_search` allows for a kernel."""
    return 2_000_000 + 2000 * words * rank**2


def tree_factors(n: int, rank: int, distinct: int, words: int) -> Cost:
    """Factoring a tree in which that many rows or runs of gaps differ from the rest."""
    rows = min(n, (distinct + 1) * (rank + 32) * math.log2(2 + n / (distinct + 1)))
    set_up = 20 * n + rows * (150 + 7 * words**2 * rank**2)
    return Cost(set_up, words * n * (10 + rank), words * rows * 16 * (rank + 8))


def whitening(n: int, rank: int, *, alike: bool) -> Cost:
    """Both passes of a likelihood by whitening. The nodes may be ``alike`` but for their data."""
    each = 3 + rank / 4 if alike else 20 + rank**2 / 14
    return Cost(50 * rank**3 + n * each, 0.0, n * (2 if alike else 2 * rank))


def low_rank_solve(n: int, observed: int, rank: int, distinct: float) -> float:
    """Factoring a smooth kernel's tree and solving once, given the share of distinct leaves."""
    rows = min(n * distinct * (1 - math.log2(distinct or 1) / 4), 20 * observed)
    return (1_700_000 if distinct else 700_000) + n * 2 + rows * (150 + rank**2 / 2)


# Least squares


def dense_least_squares(rows: int, columns: int, words: int) -> Cost:
    """Filling a tall matrix, and Householder QR."""
    flops = 2 * words**2 * columns**2 * (rows - columns / 3)
    set_up = 150_000 + words * rows * columns * 20 + flops / _FLOPS
    return Cost(set_up, words * rows * columns, words * columns * (2 * rows + 8 * columns))


def singular_values(n: int, words: int) -> float:
    """The SVD of a square matrix, with its vectors."""
    return words * n**2 * (150 + words * n / 4)


def small_svd(rows: int, columns: int, words: int) -> float:
    """The same for a small matrix of any shape, on one thread."""
    short = min(rows, columns)
    return 3000 + words * short * (120 * short + max(rows, columns) * (4 + words * short / 3))


def _cauchy_rank(tolerance: float, terms: int) -> float:
    return terms * (6 - 4.5 * math.log10(tolerance))


def cauchy_leaf(tolerance: float, terms: int) -> float:
    """Return the most columns in a leaf of a rectangle's Cauchy-like transform."""
    return 3 * _cauchy_rank(tolerance, terms)


def cauchy_rectangle(rows: int, columns: int, tolerance: float, terms: int) -> Cost:
    """Factoring that transform. ``terms`` is the sum of the two sides of a block."""
    rank = _cauchy_rank(tolerance, terms)
    leaf = min(0.7 * cauchy_leaf(tolerance, terms), columns)
    leaves = (rows + 2 * columns) * (leaf + rank) * (35 + 12 * (leaf + rank) / _FLOPS)
    set_up = 5_000_000 + leaves + columns * 300 * rank**2 / _FLOPS
    working = 16 * rows * leaf / columns * (leaf + rank)
    return Cost(set_up, 40 * columns * rank, 18 * columns * rank + working)


# Grids


class GridLevel(NamedTuple):
    """The sizes on one level of a grid's tree."""

    active: float
    rank: float
    uniform: int  # the distinct nodes that split into parities
    general: int  # the other distinct nodes
    present: float  # the most rows that those have, on average
    boxes: int


def grid_product(points: int, axes: int, words: int) -> float:
    """One product by FFT, and one with a preconditioner by fast transforms."""
    return 400_000 + words * points * (25 if axes == 2 else 65)


def _by_blas(multiply_adds: float, words: int) -> float:
    return 2 * words**2 * multiply_adds / _FLOPS


def grid_compression_work(levels: Sequence[GridLevel], parities: int) -> float:
    """The multiply-adds in finding the skeletons."""
    return sum(3.9 * k * k * (a - k / 2) for a, k, *_ in levels) / parities**2


def grid_compression(levels: Sequence[GridLevel], parities: int, tables: int) -> Cost:
    """Finding the skeletons. ``tables`` is the floats in the kernel's tables."""
    reading = sum(1000 * a * k for a, k, *_ in levels) / parities
    work = grid_compression_work(levels, parities) + reading
    kept = sum(k * (a - k) for a, k, *_ in levels) / parities
    peak = max((min(1.65 * k, 1.25 * a) + 1.5 * k) * a for a, k, *_ in levels) / parities
    return Cost(2_000_000 * (len(levels) - 1) + _by_blas(work, 1), 0.0, 2 * tables + kept + peak)


def grid_couplings(levels: Sequence[GridLevel], parities: int, words: int) -> float:
    """The floats that products with the tree take."""
    return words * sum(a * a + k * (a - k) for a, k, *_ in levels) / parities


def grid_elimination_work(levels: Sequence[GridLevel], parities: int, hermitian: bool) -> float:
    """The multiply-adds in factoring a grid's tree."""

    def work(rows: float, rank: float) -> float:
        r = rows - rank
        return (1.5 * rank * r * (rank + r) + r**3 / 6) * (1 if hermitian else 1.7)

    total = 0.0
    for a, k, uniform, general, present, _ in levels:
        m, kept = min(a, present), min(k, present)
        total += uniform * work(a, k) / parities**2 + general * (work(m, kept) + 0.35 * m * k * k)
    return total


def grid_factors(levels: Sequence[GridLevel], parities: int, words: int, hermitian: bool) -> Cost:
    """Factoring a grid's tree."""
    stored = entries = nodes = each = peak = 0.0
    for a, k, uniform, general, present, boxes in levels:
        m, kept, sides = min(a, present), min(k, present), 1 if hermitian else 2
        shared = (a - k) * (a + sides * k) / parities
        own = (m - kept) * (m + sides * kept) + 0.3 * k * kept
        stored += uniform * shared + general * own
        entries += uniform * a * a / parities + general * m * m
        nodes += uniform * parities + general
        each += general * own + uniform * shared + (boxes - general) * (shared / 16 + 50 * a)
        # Besides the block itself there are two levels of Schur complements, and some copies.
        working = uniform * (a * a + 2 * k * k) / parities + min(general, 2) * 1.5 * m * m
        peak = max(peak, stored + working + general * 2 * kept**2)
    work = _by_blas(grid_elimination_work(levels, parities, hermitian), words)
    set_up = 1_000_000 * nodes + 10 * words * entries + work
    return Cost(set_up, 50_000 * nodes + 0.7 * words * each, words * peak)


def grid_walk(levels: Sequence[GridLevel], words: int, keeps_schurs: bool) -> float:
    """The floats in a pass down a grid's tree, and in any Schur complements that it needs."""
    peak = kept = 0.0
    for a, k, uniform, general, present, boxes in levels:
        rows = a if keeps_schurs and len(levels) > 1 else min(a, present)
        visited = boxes if general else max(boxes // 4, 1)
        peak = max(peak, 3 * min(visited, 2) * rows**2 + visited * 2 * k**2)
        kept += (uniform / 4 + general) * min(k, present) ** 2
    return words * (peak + kept * keeps_schurs)


def grid_walk_work(levels: Sequence[GridLevel], parities: int) -> float:
    """About the multiply-adds in that pass."""
    return sum(
        min(a, present) ** 3 * (boxes if general else max(boxes / parities, 1) / parities)
        for a, _, _, general, present, boxes in levels
    )


# Posterior variances


def tree_variances(n: int) -> float:
    """The pass down a tree, besides its factorization."""
    return 700 * n


def band_variances(n: int, width: int, band: Cost) -> Cost:
    """The windows of `variances_in_windows`, given the cost of one elimination of the band."""
    return Cost(3 * band.set_up + n * (4200 + width**2 / 2), 0.0, band.floats + 30 * width**2)


def gap_weights(n: int, gaps: int) -> Cost:
    """The gaps' `inverse_rows`, and their product with a triangle, at twice LAPACK's rate."""
    set_up = 3_000_000 + n * (n / 26 + gaps * (5 + gaps / (2 * _FLOPS)))
    return Cost(set_up, 0.0, 2.2 * gaps**2 + 4600 * gaps + 12 * n)


# The sums along the diagonals of an inverse


def gap_group_length(n: int, gaps: int) -> int:
    """Return the span of the groups of gaps that makes `capacitance_sums` cheapest."""
    return 1 + int(math.sqrt(n * inverse_product(n, 1) / 2 / (gaps * (gaps * 4 / _FLOPS + 30))))


def capacitance_sums(n: int, gaps: int, runs: int) -> Cost:
    """With the inverse of the whole matrix, and the capacitance matrix and its inverse."""
    groups, inverse = min(1 + n // gap_group_length(n, gaps), gaps), dense_inverse(gaps)
    forming = schur(n, 1) + capacitance(n, gaps, runs, 1, True).set_up
    set_up = forming + inverse.set_up + (3 + groups) * inverse_product(n, 1)
    return Cost(set_up, 0.0, inverse.floats + 200 * n)


def dense_inverse(n: int) -> Cost:
    """Cholesky, the inverse, and its sums."""
    set_up, _, floats = dense(n, 1, True)
    return Cost(3 * set_up, 0.0, 2 * floats)


def tree_sums(n: int, rank: int, distinct: int) -> Cost:
    """Factoring a tree as in `tree_factors`, and transforming its bases."""
    set_up, _, floats = tree_factors(n, rank, distinct, 1)
    levels = min(math.log2(2 + n / (rank + 32)), 2 + math.log2(1 + distinct))
    return Cost(set_up + levels * rank * transform(2 * n, 1), 0.0, floats + 4 * rank * n)


# Eigenvalues


def dense_eigen(n: int, vectors: int, words: int) -> Cost:
    """Reducing a dense matrix to tridiagonal form, which is bound by the speed of the memory."""
    set_up = 300_000 + words * n**2 * (30 + words * (n / 22 + vectors / 10))
    return Cost(set_up, 0, words * n * (1.2 * n + 3 * vectors))


def inertia_count(n: int, rank: int, distinct: int, words: int) -> float:
    """One count of the eigenvalues below a number, on a tree as in `tree_factors`."""
    levels = math.log2(2 + n / (rank + 32))
    nodes = min(n / (rank + 32), (distinct + 1) * levels)
    return levels * 300_000 + max(nodes, 1) * words**2 * (rank + 32) ** 3 * 2


def lanczos_step(n: int, count: int, words: int) -> float:
    """The work on vectors in one step of Lanczos's method, for that many eigenvalues."""
    return 80_000 + words * (n + 10 * count) * (25 + count / 2)
