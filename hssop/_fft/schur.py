"""Schur's recursion by divide and conquer, in O(n log² n) (Ammar and Gragg, 1988).

Step ``k`` extends the *predictor* ``a``, with ``a[0] = 1`` and ``T[:k, :k] @ a`` zero below its
*pivot*, by one order. It acts on a pair of series ``(P, Q)`` as::

    P ← P − α Q,    Q ← z (Q − β P)

So ``s`` steps are a 2 × 2 matrix of polynomials, their *transfer*. The steps of a first half are
applied to the rest of the series by FFT, and the transfers of two halves are multiplied by FFT.

Arrays have the shape ``(sides, 2, length)``: a pair for ``T`` and, unless it is Hermitian, one for
its adjoint. One side's ``β`` is the conjugate of the other's ``α``. A side keeps only the first row
of its transfer, since the second is the other side's first, reversed and conjugated.

There is no pivoting. A leading minor that is nearly singular spoils the result without a sign.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.fft

from hssop._core.form import Array
from hssop._core.jit import jit
from hssop._fft.transform import Transform

_DIRECT = 768  # up to this many steps, plain loops beat another level of FFTs


class Recursion(NamedTuple):
    """What all ``n - 1`` steps give."""

    predictors: Array  # one for each side
    pivots: Array  # the ratios of successive leading minors
    reflections: Array  # each side's α at each step


def recurse(sides: Array, keep: Callable[[int, Array], None] | None = None) -> Recursion:
    """Run every step. ``keep`` gets each split's place, and its first half's transfer by FFT."""
    n, real = sides.shape[1], sides.dtype.kind != "c"
    pivots, reflections = np.empty(n, sides.dtype), np.empty((len(sides), n - 1), sides.dtype)
    pivots[0] = sides[0, 0]
    leaf = leaf_size(n - 1)

    def transfer_of(series: Array, start: int) -> Array:
        steps = series.shape[2]
        if steps <= leaf:
            transfer = np.zeros(series.shape, series.dtype)
            _run_steps(series.copy(), start, reflections, pivots, transfer)
            return transfer
        half = first_half(steps, leaf)
        fft = Transform(2 * half, real)
        both = np.zeros((2, len(sides), 2, fft.size), series.dtype)
        both[0, :, :, :half] = transfer_of(series[:, :, :half], start)
        both[1, :, :, :steps] = series
        first, rest = fft.forward(both)
        del both
        if keep is not None:
            keep(start + half, first.copy())
        advance(first, rest)
        second = fft.forward(transfer_of(fft.back(rest)[:, :, half:steps], start + half))
        compose(first, second)
        return fft.back(second)[:, :, :steps]

    transfer = transfer_of(np.stack([sides[:, 1:], sides[:, :-1]], axis=1), 0)
    predictors = np.zeros_like(sides)
    predictors[:, :-1] = transfer[:, 0]
    predictors[:, 1:] += transfer[:, 1]
    predictors[:, 0] = 1
    return Recursion(predictors, pivots, reflections)


def leaf_size(steps: int) -> int:
    """The steps run directly: a fast length that, doubled again and again, just covers all."""
    while steps > _DIRECT:
        steps = -(-steps // 2)
    return scipy.fft.next_fast_len(steps, real=True)


def first_half(steps: int, leaf: int) -> int:
    return leaf << ((steps - 1) // leaf).bit_length() - 1


@jit
def rotate(p: Array, q: Array, alpha: complex, beta: complex) -> None:
    """One step on two series of one length, but for its shift."""
    for j in range(len(p)):
        first, second = p[j], q[j]
        p[j], q[j] = first - alpha * second, second - beta * first


@jit
def _run_steps(
    series: Array, start: int, reflections: Array, pivots: Array, transfer: Array
) -> None:
    sides, _, steps = series.shape
    alphas = reflections[:, start:]
    for k in range(steps):
        for side in range(sides):
            pivot = series[side, 1, 0]
            if sides == 1:
                pivot = (pivot + pivot.conjugate()) * 0.5
            alphas[side, k] = np.divide(series[side, 0, k], pivot)
        for side in range(sides):
            alpha, beta = alphas[side, k], alphas[sides - 1 - side, k].conjugate()
            rotate(series[side, 0, k:], series[side, 1, : steps - k], alpha, beta)
        pivots[start + k + 1] = series[0, 1, 0]
    # The row (1, 0) times the steps, last first.
    for side in range(sides):
        transfer[side, 0, 0] = 1
        for k in range(steps - 1, -1, -1):
            alpha, beta = alphas[side, k], alphas[sides - 1 - side, k].conjugate()
            rotate(transfer[side, 0, : steps - k], transfer[side, 1, k:], beta, alpha)


@jit
def advance(transfer: Array, pairs: Array) -> None:
    """Multiply pairs by a transfer, as spectra of twice its length. The sides take turns."""
    for i in range(len(pairs)):
        own, other = transfer[i % len(transfer)], transfer[(i + 1) % len(transfer)]
        for f in range(pairs.shape[2]):
            p, q, shift = pairs[i, 0, f], pairs[i, 1, f], 1.0 - 2.0 * (f & 1)
            pairs[i, 0, f] = own[0, f] * p + own[1, f] * q
            pairs[i, 1, f] = shift * (other[1, f].conjugate() * p + other[0, f].conjugate() * q)


@jit
def compose(transfer: Array, rows: Array) -> None:
    """As `advance`, for pairs that are rows and have the transfer on their right."""
    for i in range(len(rows)):
        own, other = transfer[i % len(transfer)], transfer[(i + 1) % len(transfer)]
        for f in range(rows.shape[2]):
            p, q = rows[i, 0, f], rows[i, 1, f] * (1.0 - 2.0 * (f & 1))
            rows[i, 0, f] = p * own[0, f] + q * other[1, f].conjugate()
            rows[i, 1, f] = p * own[1, f] + q * other[0, f].conjugate()
