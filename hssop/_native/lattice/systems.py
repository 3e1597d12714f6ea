"""Batches of small block Toeplitz systems, in O(n² q³) each and with no Python between them.

The block Schur algorithm factors the matrix, in ``n² q³`` multiply-adds if it is Hermitian and in
twice that otherwise. Its steps, replayed on a right-hand side, solve with the lower triangle, and
the adjoint steps of the adjoint matrix solve with the upper one. Iterative refinement makes that
backward stable. There is no pivoting, so a system whose solution is not proved accurate is marked
as failed.
"""

import math
from typing import NamedTuple

import numpy as np

from hssop._native.dense.small import assign
from hssop._native.hints import never_inline
from hssop._native.lattice.rotations import blank_pairs, substitute
from hssop._native.lattice.scales import find_scales
from hssop._native.lattice.steps import factor_leading, reciprocal, replay, take_steps
from hssop._native.llvm.intrinsics import WORD, address_of, floats_at
from hssop._native.llvm.tile import multiply_rows_at
from hssop._native.llvm.views import block, row, stack_item
from hssop._runtime.arrays import Array
from hssop._runtime.jit import inlined, jit, squared
from hssop._runtime.probes import probe_vector
from hssop._structures.accuracy import (
    ATTAINABLE_BACKWARD_ERROR,
    HERMITIAN_TOLERANCE,
    SINGULAR_CONDITION,
    VANISHED_RESIDUAL,
)

# A definite matrix whose probe grows by less than this is far from singular, and the algorithm is
# stable on it. So the probe's residual need not be measured.
_WELL_CONDITIONED = 1e9


class _Workspace(NamedTuple):
    """The arrays for one system. Vectors have a row for each channel."""

    sizes: Array  # of the entries, for each pair of channels
    scales: Array  # of the rows and of the columns
    rows: Array  # the scaled matrix's first block column reversed, then its first block row
    pairs: Array
    lower: Array
    leading: Array
    coefficients: Array
    pivots: Array
    data: Array  # the pair of series that a right-hand side makes
    vectors: Array  # a right-hand side and its residual
    solution: Array  # in the caller's order, and twice more as `_residual` reads it
    probe: Array


def solve(diagonals: Array, b: Array, x: Array, failed: Array) -> None:
    """Fill in ``x`` for a `BroadcastSystems`, and set ``failed`` where it is of no use."""
    (count, _, order), q, dtype = b.shape, diagonals.shape[-1], b.dtype
    n, words = order // q, b.itemsize // WORD
    shapes = diagonals.shape, x.shape, failed.shape, order
    if shapes != ((count, 2 * n - 1, q, q), b.shape, (count,), n * q) or not order:
        raise AssertionError("the arrays do not fit")
    if not (diagonals.dtype == x.dtype == dtype and diagonals.flags.c_contiguous):
        raise AssertionError("the arrays are not of one type")
    work = _Workspace(
        np.empty((q, q)), np.empty((4, q)), np.empty((q, (2 * n - 1) * q), dtype),
        blank_pairs(2, q, words, order), np.empty((2, q, q), dtype), np.empty((2, 2, q, q), dtype),
        np.empty((n - 1, 2, q, q, 2), dtype), np.empty((n, q), dtype),
        blank_pairs(1, q, words, n)[0], np.empty((2, q, n), dtype), np.empty((3, order), dtype),
        probe_vector(order)[:, 0],
    )  # fmt: skip
    hermitian = work.coefficients.reshape(-1)[: (n - 1) * q * q * 2].reshape(n - 1, 1, q, q, 2)
    _solve_each(diagonals, b, x, failed, work, hermitian)


@jit
def _solve_each(
    diagonals: Array, b: Array, x: Array, failed: Array, work: _Workspace, if_hermitian: Array
) -> None:
    (n, q), given, residual = work.pivots.shape, work.vectors[0], work.vectors[1]
    found = row(work.solution, 0)
    for i in range(len(b)):
        norm, hermitian = _scale(diagonals[i], work)
        coefficients = if_hermitian if hermitian else work.coefficients
        definite, good = _factor(work, coefficients) and hermitian, True
        for j in range(-1, b.shape[1]):  # a random probe goes first, to show that it is invertible
            for t in range(n):
                for a in range(q):
                    value = work.probe[t * q + a] if j < 0 else b[i, j, t * q + a]
                    given[a, t] = residual[a, t] = value * (1.0 if j < 0 else work.scales[0, a])
                    found[t * q + a] = 0
            error = np.inf
            while good:
                _add_solution(work, coefficients)
                size = norm * _length(found)
                if j < 0 and definite and size < _WELL_CONDITIONED:
                    break
                left, scale, goal = _residual(work), 1.0, VANISHED_RESIDUAL
                if j < 0:  # each step stands alone, so that rounding sets no floor
                    good = size < SINGULAR_CONDITION / 10
                    for t in range(n):
                        for a in range(q):
                            given[a, t], found[t * q + a] = residual[a, t], 0
                else:
                    scale, goal = size, 2 * ATTAINABLE_BACKWARD_ERROR
                if left <= goal * scale < np.inf:
                    break
                before, error = error, left / scale
                if not 0 < error < before / 2:  # the matrix's norm may be √order times a row's
                    good &= j >= 0 and error <= goal * (n * q) ** 0.5
                    break
            for t in range(n * (j >= 0)):
                for a in range(q):
                    x[i, j, t * q + a] = value = found[t * q + a] * work.scales[1, a]
                    good &= abs(value.real) + abs(value.imag) < np.inf
        if not good:
            failed[i] = True


@jit
def _length(x: Array) -> float:
    """Return the 2-norm, or NaN if its square may have underflowed or overflowed."""
    never_inline()
    total, parts = 0.0, 0.0
    for k in range(len(x)):
        total, parts = total + squared(x[k]), parts + abs(x[k].real) + abs(x[k].imag)
    return total**0.5 if 1e-200 < total < 1e200 or parts == 0 else np.nan


@jit
def _scale(blocks: Array, work: _Workspace) -> tuple[float, bool]:
    """Fill in the scaled ``rows``. Return about their 2-norm, and whether they are Hermitian."""
    never_inline()
    (lags, q, _), sizes, rows = blocks.shape, work.sizes, work.rows
    for a in range(q):
        for b in range(q):
            sizes[a, b] = 0.0
    for lag in range(lags):
        for a in range(q):
            for b in range(q):
                sizes[a, b] += abs(blocks[lag, a, b].real) + abs(blocks[lag, a, b].imag)
    find_scales(sizes, work.scales)
    left, right = row(work.scales, 0), row(work.scales, 1)
    for a in range(q):
        for lag in range(lags):
            for b in range(q):
                rows[a, (lags - 1 - lag) * q + b] = blocks[lag, a, b] * left[a] * right[b]
    norm = skew = 0.0
    for a in range(q):
        norm = max(_length(row(rows, a)), norm)
        for lag in range(lags // 2 + 1):
            for b in range(q):
                mirrored = rows[b, (lags - 1 - lag) * q + a].conjugate()
                skew += squared(rows[a, lag * q + b] - mirrored)
    return norm, skew <= q * (HERMITIAN_TOLERANCE * norm) ** 2


@inlined
def _store(series: Array, channel: int, column: int, value: complex, words: int) -> None:
    series[channel * words, column] = value.real
    if words == 2:
        series[channel * words + 1, column] = value.imag


@jit
def _factor(work: _Workspace, coefficients: Array) -> bool:
    """Find every step. Return whether the real part of each pivot is positive."""
    never_inline()
    (n, q), count, rows = work.pivots.shape, coefficients.shape[1], work.rows
    words, leading, width = rows.itemsize // WORD, work.leading[:count], work.pairs.shape[2]
    for a in range(q):
        for b in range(q):
            leading[0, 1, a, b] = rows[a, (n - 1) * q + b]
    factor_leading(work.lower[:count], leading)
    for which in range(count):
        pair = stack_item(work.pairs, which)
        for a in range(q):
            work.pivots[0, a] = leading[0, 1, a, a]
            for t in range(n):
                for b in range(q):
                    below, above = rows[a, (n - 1 - t) * q + b], rows[b, (n - 1 + t) * q + a]
                    _store(pair, a, t * q + b, above.conjugate() if which else below, words)
        P = block(pair, 0, 0, q * words, n * q)
        substitute(P, stack_item(work.lower, which), False)
        assign(block(pair, q * words, 0, q * words, n * q), 1.0, P)
        _clear(block(pair, 0, n * q, len(pair), width - n * q))
    take_steps(work.pairs, q, work.pairs[:0], leading, coefficients, work.pivots)
    positive = True
    for t in range(n):
        for a in range(q):
            positive &= work.pivots[t, a].real > 0
            work.pivots[t, a] = reciprocal(work.pivots[t, a])
    return positive


@inlined
def _clear(A: Array) -> None:
    for i in range(len(A)):
        values = row(A, i)
        for j in range(len(values)):
            values[j] = 0.0


@jit
def _add_solution(work: _Workspace, coefficients: Array) -> None:
    """Solve for the residual, and add the result to the solution. The pivots are reciprocals."""
    never_inline()
    (n, q), last, data = work.pivots.shape, coefficients.shape[1] - 1, work.data
    words, residual = work.rows.itemsize // WORD, work.vectors[1]
    P, Q = block(data, 0, 0, q * words, n), block(data, q * words, 0, q * words, n)
    for a in range(q):
        for t in range(n):
            _store(P, a, t, residual[a, t], words)
    substitute(P, stack_item(work.lower, 0), False)
    assign(Q, 1.0, P)
    replay(data, 1, 1, n - 1, coefficients, 0, False)
    floats = floats_at(address_of(residual))
    for a in range(q):
        for t in range(n):
            for word in range(words):
                floats[(a * n + t) * words + word] = P[a * words + word, t]
    _clear(data)
    for a in range(q):
        for t in range(n):
            _store(P, a, t, residual[a, t] * work.pivots[t, a], words)
    replay(data, 1, 1, n - 1, coefficients, last, True)
    for i in range(q * words):
        for t in range(n):
            P[i, t] += Q[i, t]
    substitute(P, stack_item(work.lower, last), True)
    floats = floats_at(address_of(work.solution))
    for i in range(q * words):
        for t in range(n):
            floats[t * q * words + i] += P[i, t]


@jit
def _residual(work: _Workspace) -> float:
    """Find the residual of the solution, and return its length."""
    never_inline()
    (n, q), words, data = work.pivots.shape, work.rows.itemsize // WORD, work.data
    x, floats, total = work.solution, floats_at(address_of(work.vectors)), 0.0
    # As real vectors, these have the parts of a complex product as their inner products with a row.
    for k in range(n * q):
        x[1, k] = x[0, k].conjugate()
    parts = floats_at(address_of(x))
    for k in range(n * q * (words - 1)):
        parts[4 * n * q + 2 * k], parts[4 * n * q + 2 * k + 1] = parts[2 * k + 1], parts[2 * k]
    step = q * x.itemsize
    for a in range(q):
        first = address_of(row(work.rows, a)) + (n - 1) * step
        for word in range(words):
            y = row(data, word)
            multiply_rows_at(
                address_of(row(x, 1 + word)), first, -step, n * q * words, address_of(y), n, 0
            )
            for t in range(n):
                at = (a * n + t) * words + word
                floats[n * q * words + at] = left = floats[at] - y[t]
                total += left * left
    return math.sqrt(total)
