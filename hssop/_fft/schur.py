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
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from hssop._apply.transform import Transform
from hssop._core.form import Array
from hssop._core.jit import jit
from hssop._core.threads import start_in_background

_DIRECT = 768  # up to this many steps, plain loops beat another level of FFTs
_SHARED = 8192  # steps whose transform repays waking a second thread
_MARGIN = 8  # zeros after a series, for the loops to read ahead into


class Recursion(NamedTuple):
    """What all ``n - 1`` steps give."""

    predictors: Array  # one for each side
    pivots: Array  # the ratios of successive leading minors


class Steps:
    """The steps on one matrix, recorded as they are run, in any grouping.

    A group starts at a multiple of `leaf`. ``keep`` gets the place of each split, and the spectra
    of its first half's transfer.
    """

    def __init__(self, sides: Array, keep: Callable[[int, Array], None] | None = None) -> None:
        n = sides.shape[1]
        # Steps go two at a time, so each array has room for one more.
        self.pivots = np.empty(n + 1, sides.dtype)
        self.reflections = np.zeros((len(sides), n), sides.dtype)
        self.pivots[0], self.leaf, self._keep = sides[0, 0], _leaf_size(n - 1), keep

    def run(self, series: Array, start: int) -> Array:
        """The transfer of as many steps as the series have entries."""
        sides, _, steps = series.shape
        if steps <= self.leaf:
            pairs, transfer = np.zeros((2, sides, 2, steps + _MARGIN), series.dtype)
            pairs[:, 0, 1 : steps + 1], pairs[:, 1, :steps] = series[:, 0], series[:, 1]
            _run_steps(pairs, start, self.reflections, self.pivots, transfer)
            return np.asarray(transfer[:, :, :steps])
        half = self.first_half(steps)
        fft = transform_for(half, series)
        later = partial(fft.forward, series)  # the one transform that need not wait for the steps
        spectra = start_in_background(later) if half >= _SHARED else later
        first = fft.forward(self.run(series[:, :, :half], start))
        rest = spectra()
        advance(first, rest)
        series = fft.back(rest)[:, :, half:steps]
        del rest, spectra
        return self.run_on(first, series, start, half)

    def run_on(self, first: Array, series: Array, start: int, half: int) -> Array:
        """As `run`, from the spectra of the first half's transfer and the series that it leaves."""
        fft = transform_for(half, series)
        if self._keep is not None:
            self._keep(start + half, first)
        second = fft.forward(self.run(series, start + half))
        compose(first, second)
        return fft.back(second)[:, :, : half + series.shape[2]]

    def first_half(self, steps: int) -> int:
        return self.leaf << ((steps - 1) // self.leaf).bit_length() - 1


def series_of(sides: Array) -> Array:
    """The pairs that the first step acts on."""
    return np.stack([sides[:, 1:], sides[:, :-1]], axis=1)


def transform_for(steps: int, like: Array) -> Transform:
    """For the transfer of that many steps, as `advance` and `compose` take it."""
    return Transform(2 * steps, like.dtype.kind != "c")


def recurse(sides: Array) -> Recursion:
    """Run every step."""
    n, steps = sides.shape[1], Steps(sides)
    transfer = steps.run(series_of(sides), 0)
    predictors = np.zeros_like(sides)
    predictors[:, :-1] = transfer[:, 0]
    predictors[:, 1:] += transfer[:, 1]
    predictors[:, 0] = 1
    return Recursion(predictors, steps.pivots[:n])


def _leaf_size(steps: int) -> int:
    """The steps run directly: an even length that, doubled again and again, just covers all."""
    while steps > _DIRECT:
        steps = -(-steps // 2)
    return 2 * scipy.fft.next_fast_len(-(-steps // 2), real=True)


@jit
def _two_steps(p: Array, q: Array, count: int, a: Any, b: Any, c: Any, d: Any) -> None:
    """With ``(α, β) = (a, b)`` and then ``(c, d)``, on ``count`` pairs ``(p[j + 1], q[j])``.

    Stores limit the speed of one step, and two need no more of them.
    """
    for j in range(count):
        first, second = p[j + 2] - a * q[j + 1], q[j] - b * p[j + 1]
        p[j], q[j] = first - c * second, second - d * first


@jit
def _reflection(p: Any, q: Any, hermitian: bool) -> Any:
    return np.divide(p, (q + q.conjugate()) * 0.5 if hermitian else q)


@jit
def _run_steps(
    pairs: Array, start: int, reflections: Array, pivots: Array, transfer: Array
) -> None:
    sides, steps, alphas = len(pairs), pairs.shape[2] - _MARGIN, reflections[:, start:]
    for k in range(0, steps, 2):
        for side in range(sides):
            alphas[side, k] = _reflection(pairs[side, 0, 1], pairs[side, 1, 0], sides == 1)
        for side in range(sides - 1, -1, -1):  # side 0 last, since its pivot is the one kept
            p, q = pairs[side, 0], pairs[side, 1]
            pivots[start + k + 1] = pivot = q[0] - alphas[sides - 1 - side, k].conjugate() * p[1]
            if k + 1 < steps:
                alphas[side, k + 1] = _reflection(p[2] - alphas[side, k] * q[1], pivot, sides == 1)
        for side in range(sides):
            own, other = alphas[side], alphas[sides - 1 - side]
            a, b, c, d = own[k], other[k].conjugate(), own[k + 1], other[k + 1].conjugate()
            _two_steps(pairs[side, 0], pairs[side, 1], steps - k, a, b, c, d)
        pivots[start + k + 2] = pairs[0, 1, 0]
    # The row (1, 0) times the steps, last first. It starts at the right, and grows to the left.
    even = steps + steps % 2
    for side in range(sides):
        own, other = alphas[side], alphas[sides - 1 - side]
        p, q = transfer[side, 0], transfer[side, 1]
        p[even] = 1
        for k in range(even - 2, -1, -2):
            a, b, c, d = other[k + 1].conjugate(), own[k + 1], other[k].conjugate(), own[k]
            _two_steps(p[k:], q[k:], even - k, a, b, c, d)
            p[even] = 0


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
