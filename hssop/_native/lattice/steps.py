"""Runs of steps of the block Schur algorithm: finding their coefficients, and replaying them.

There is one pair of series for the matrix and, unless it is Hermitian, one for its adjoint. The
first block of ``Q`` is upper triangular, and a step uses it to eliminate the first block of ``P``
entry by entry. These two *leading blocks* are kept apart from the series. The *pivots* belong to
the rows of ``P``, and are those of the matrix's own LU factorization.

The callers' series have the shape ``(vectors, 2, q, length)``. In the loops each row holds all the
vectors at the first time, then all at the second, and so on.
"""

from typing import Any

import numpy as np

from hssop._native.hints import never_inline
from hssop._native.lattice.rotations import MARGIN, blank_pairs, rotate
from hssop._native.llvm.intrinsics import WORD, address_of, floats_at
from hssop._native.llvm.views import row, stack_item
from hssop._runtime.arrays import Array
from hssop._runtime.jit import inlined, jit, squared, subroutine

_IN_CACHE = 3072  # the floats of a pair that take their steps together, so as to stay in L1


def factor_first_block(first: Array, count: int) -> tuple[Array, Array]:
    """Factor the diagonal block, and its adjoint if ``count`` is 2, without pivoting.

    Returns their unit lower triangles, and the leading blocks that the first step starts from.
    """
    q = len(first)
    lower, leading = np.zeros((count, q, q), first.dtype), np.zeros((count, 2, q, q), first.dtype)
    leading[0, 1] = first
    _factor_first_block(lower, leading)
    return lower, leading


def find_steps(series: Array, leading: Array, coefficients: Array, pivots: Array) -> Array:
    """Take as many steps as the series are long, and return their transfer matrix.

    That has the images of the ``2q`` unit vectors for each pair, without the last step's shift. The
    ``leading`` blocks are updated. ``pivots`` starts with those before the first step.
    """
    (count, _, q, _), steps, words = leading.shape, series.shape[-1], series.itemsize // WORD
    shapes = series.shape, coefficients.shape, pivots.shape
    if shapes != ((count * q, 2, q, steps), (steps, count, q, q, 2), (steps + 1, q)):
        raise AssertionError("the series, the coefficients and the pivots do not fit each other")
    _require_alike(series.dtype, leading, coefficients, pivots)
    transfer = blank_pairs(count, q, words, 2 * q * steps)
    units = _by_time(transfer, 2 * q, words, steps)
    units[:, :q, 0, :, 0, 0] = units[:, q:, 1, :, -1, 0] = np.eye(q)
    _find_steps(_packed(series, count), transfer, leading, coefficients, pivots)
    return _unpacked(transfer, 2 * q, series.dtype, steps)


def replay_steps(series: Array, coefficients: Array, adjoint: bool) -> Array:
    """Return the series after some known steps, or after their adjoint.

    Step ``k`` pairs ``P[t]`` with ``Q[t - k]``, so ``P`` then starts with the prediction errors.
    """
    (steps, count, q, _, _), (vectors, _, _, length) = coefficients.shape, series.shape
    if series.shape[1:3] != (2, q) or vectors % count or steps > length:
        raise AssertionError("the series do not fit the coefficients")
    _require_alike(series.dtype, coefficients)
    pairs = _packed(series, count)
    _replay_each(pairs, vectors // count, length, coefficients, adjoint)
    return _unpacked(pairs, vectors // count, series.dtype, length)


def _require_alike(dtype: np.dtype[Any], *arrays: Array) -> None:
    if not all(array.dtype == dtype and array.flags.c_contiguous for array in arrays):
        raise AssertionError("the arrays must be contiguous, and of one type")


def _by_time(pairs: Array, vectors: int, words: int, length: int) -> Array:
    """View the loops' pairs with the axes: pair, vector, P or Q, channel, time, and part."""
    used = pairs[:, :, : length * vectors].reshape(len(pairs), 2, -1, words, length, vectors)
    return used.transpose(0, 5, 1, 2, 4, 3)


def _packed(series: Array, count: int) -> Array:
    (vectors, _, q, length), words = series.shape, series.itemsize // WORD
    pairs = blank_pairs(count, q, words, vectors // count * length)
    parts = _by_time(pairs, vectors // count, words, length)
    for word, part in enumerate((series.real, series.imag) if words == 2 else (series,)):
        parts[..., word] = part.reshape(parts.shape[:-1])
    return pairs


def _unpacked(pairs: Array, vectors: int, dtype: np.dtype[Any], length: int) -> Array:
    parts = _by_time(pairs, vectors, dtype.itemsize // WORD, length)
    series = np.empty(parts.shape[:-1], dtype)
    series.real = parts[..., 0]
    if dtype.kind == "c":
        series.imag = parts[..., 1]
    return series.reshape(-1, *series.shape[2:])


@inlined
def reciprocal(value: Any) -> Any:
    """Return ``1 / value``, which never raises, for a value of moderate size."""
    return value.conjugate() * (1 / squared(value))


@subroutine
def factor_leading(lower: Array, leading: Array) -> None:
    """Do as `factor_first_block`, with the block in the place of the first pair's ``Q``."""
    never_inline()
    count, q, A = len(lower), lower.shape[1], stack_item(stack_item(leading, 0), 1)
    for j in range(q):
        if count == 1:
            A[j, j] = A[j, j].real
        pivot_row, inverse = row(A, j), reciprocal(A[j, j])
        for i in range(j + 1, q):
            # Each pair's multipliers are the conjugates of the other's pivot row.
            lower[count - 1, i, j] = (A[j, i] * inverse).conjugate()
            if count == 2:
                leading[1, 1, j, i] = A[i, j].conjugate()
                lower[0, i, j] = A[i, j] * inverse
            own, factor = row(A, i), lower[0, i, j]
            for k in range(j + 1, q):
                own[k] -= factor * pivot_row[k]
        leading[count - 1, 1, j, j] = A[j, j].conjugate()


@inlined
def _eliminate(leading: Array, pivots: Array, coefficients: Array) -> None:
    """Find the coefficients of one step, and take it on the leading blocks and the pivots."""
    last, q = len(leading) - 1, len(pivots)
    for j in range(q):
        for i in range(q):
            own, other = leading[0, 0, i, j], leading[last, 0, i, j].conjugate()
            over_p, over_q = reciprocal(pivots[i]), reciprocal(leading[0, 1, j, j])
            alpha, beta = own * over_q, other * over_p
            pivot, backward = pivots[i] - alpha * other, leading[0, 1, j, j] - beta * own
            pivots[i], leading[0, 1, j, j] = pivot, backward
            if not last:
                pivots[i], leading[0, 1, j, j] = pivot.real, backward.real
            for pair in range(last + 1):
                if pair:
                    alpha, beta = (other * over_q).conjugate(), (own * over_p).conjugate()
                coefficients[pair, i, j, 0], coefficients[pair, i, j, 1] = alpha, beta
                for k in range(j + 1, q):
                    at = np.uint64(k)
                    x, y = leading[pair, 0, i, at], leading[pair, 1, j, at]
                    leading[pair, 0, i, at] = x - alpha * y
                    leading[pair, 1, j, at] = y - beta * x


@subroutine
def take_steps(
    pairs: Array, start: int, transfer: Array, leading: Array, coefficients: Array, pivots: Array
) -> None:
    """Do as `find_steps`, where ``P`` begins at column ``start``. ``transfer`` may be empty."""
    never_inline()
    (steps, count, q, _, _), words = coefficients.shape, leading.itemsize // WORD
    for k in range(steps):
        for pair in range(count):
            floats = floats_at(address_of(leading) + pair * leading.strides[0])
            for i in range(q):
                for word in range(words):
                    for j in range(q):
                        value = pairs[pair, i * words + word, start + k * q + j]
                        floats[(i * q + j) * words + word] = value
        for i in range(q):
            pivots[k + 1, i] = pivots[k, i]
        _eliminate(leading, row(pivots, k + 1), coefficients[k])
        left = steps - 1 - k
        for pair in range(count):
            own = coefficients[k, pair]
            rotate(stack_item(pairs, pair), start + (k + 1) * q, q, left * q, own, False)
            if len(transfer):
                rotate(stack_item(transfer, pair), 0, 2 * q * left, 2 * q * (k + 1), own, False)


@subroutine
def replay(
    pair: Array, start: int, vectors: int, length: int, coefficients: Array, which: int,
    adjoint: bool,
) -> None:  # fmt: skip
    """Do as `replay_steps` for one pair, whose ``P`` begins at column ``start``."""
    never_inline()
    width = MARGIN * max(_IN_CACHE // (MARGIN * len(pair)), 8)
    pieces = -(-length * vectors // width)
    for turn in range(pieces):  # each piece of Q takes all the steps, while P slides past it
        first = width * (turn if adjoint else pieces - 1 - turn)
        for step in range(len(coefficients)):
            k = len(coefficients) - 1 - step if adjoint else step
            floats = min((length - k) * vectors - first, width)
            own = coefficients[k, which]
            rotate(pair, start + first + k * vectors, first, floats, own, adjoint)


@jit
def _factor_first_block(lower: Array, leading: Array) -> None:
    factor_leading(lower, leading)


@jit
def _find_steps(
    pairs: Array, transfer: Array, leading: Array, coefficients: Array, pivots: Array
) -> None:
    take_steps(pairs, 0, transfer, leading, coefficients, pivots)


@jit
def _replay_each(
    pairs: Array, vectors: int, length: int, coefficients: Array, adjoint: bool
) -> None:
    for which in range(len(pairs)):
        replay(stack_item(pairs, which), 0, vectors, length, coefficients, which, adjoint)
