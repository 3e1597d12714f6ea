"""`solve_toeplitz` and `matmul_toeplitz`."""

import functools

from hssop._dispatch import costs
from hssop._dispatch.plan import Algorithm, Plan, Task
from hssop._dispatch.selector.common import DENSE_BEATS_PIVOTED, plan_of

# Where Levinson's recursion has failed, the Schur algorithm will too, and the superfast solvers
# that remain are about this many times slower.
_AFTER_LEVINSON = 30
_MOST_TERMS = 4096  # the roundings in a sum of this many terms cannot add up to 1e-12
# From this order, and this many entries in its vectors, a matrix repays the set-up of its blocks.
_BLOCKED_ORDER, _BLOCKED_ENTRIES = 1000, 8000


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
    return plan_of(
        Task.ONE_SHOT_SOLVE,
        n,
        triangles and Algorithm.SUBSTITUTION,
        levinson and (Algorithm.LEVINSON if q == 1 else Algorithm.BLOCK_SCHUR),
        dense_first and Algorithm.DENSE,
        Algorithm.SUPERFAST,
        not dense_first and n <= DENSE_BEATS_PIVOTED and Algorithm.DENSE,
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
    elif min(rows, columns) < max(
        _BLOCKED_ORDER, _BLOCKED_ENTRIES / vectors, rows / 2, columns / 2
    ):
        step = Algorithm.CIRCULANT  # blocks need a matrix that is both large and nearly square
    else:
        step = Algorithm.BLOCKED_FFT
    return plan_of(Task.ONE_SHOT_PRODUCT, rows, step)
