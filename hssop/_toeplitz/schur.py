"""The superfast Schur algorithm: the Schur recursion by divide and conquer, in O(n log² n).

Step ``k`` extends the *predictor* ``a``, which has ``a[0] = 1`` and makes ``T[:k, :k] @ a`` zero
below its *pivot*, by one order. With the reflection coefficients ``α`` and ``β``, it acts on a pair
of series ``(P, Q)``, the generators of the displacement of ``T``, as::

    P ← P − α Q,    Q ← z (Q − β P)

So ``s`` steps make a 2 × 2 matrix of polynomials, their *transfer matrix*. That of a first half is
applied to the rest of the series by FFT, and those of two halves are multiplied by FFT.

Arrays have the shape ``(pairs, 2, length)``, with one pair for ``T`` and, unless it is Hermitian,
one for its adjoint. The ``β`` of each is the conjugate of the other's ``α``. Each keeps only the
first row of its transfer matrix, since the second is the other's first, reversed and conjugated.

There is no pivoting, so a nearly singular leading minor spoils the result without any sign.

It follows Ammar and Gragg, "The Generalized Schur Algorithm for the Superfast Solution of Toeplitz
Systems", Lecture Notes in Mathematics 1237 (1987).
"""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from hssop._fft.transform import FourierTransform
from hssop._runtime.arrays import Array
from hssop._runtime.jit import jit
from hssop._runtime.threads import in_background

_DIRECT = 768  # up to this many steps, plain loops beat another level of FFTs
# The transform of this many steps repays waking a second thread.
_SHARED = 8192
_MARGIN = 8  # zeros after a series, for the loops to read ahead into


class SchurResult(NamedTuple):
    """What all ``n - 1`` steps give."""

    predictors: Array  # that of the matrix and, unless it is Hermitian, that of its adjoint
    pivots: Array  # the ratios of successive leading minors


class SchurSteps:
    """The steps on one matrix, whose coefficients are recorded as they are run, in any grouping.

    A group starts at a multiple of `leaf`. ``keep`` is called with the index of each split, and the
    spectra of the transfer matrix of the half before it.
    """

    def __init__(
        self, first_columns: Array, keep: Callable[[int, Array], None] | None = None
    ) -> None:
        n = first_columns.shape[1]
        # Steps go two at a time, so each array has space for one more.
        self.pivots = np.empty(n + 1, first_columns.dtype)
        self.reflections = np.zeros((len(first_columns), n), first_columns.dtype)
        self.pivots[0], self.leaf, self._keep = first_columns[0, 0], _leaf_size(n - 1), keep

    def run(self, series: Array, start: int) -> Array:
        """Take as many steps as the series have entries, and return their transfer matrix."""
        count, _, steps = series.shape
        if steps <= self.leaf:
            pairs, transfer = np.zeros((2, count, 2, steps + _MARGIN), series.dtype)
            pairs[:, 0, 1 : steps + 1], pairs[:, 1, :steps] = series[:, 0], series[:, 1]
            _run_steps(pairs, start, self.reflections, self.pivots, transfer)
            return np.asarray(transfer[:, :, :steps])
        half = self.first_half(steps)
        fft = transform_for(half, series)
        later = partial(fft.forward, series)  # the one transform that need not wait for the steps
        with in_background(later) if half >= _SHARED else nullcontext(later) as spectra:
            first = fft.forward(self.run(series[:, :, :half], start))
            rest = spectra()
        advance(first, rest)
        series = fft.inverse(rest)[:, :, half:steps]
        del rest, spectra
        return self.run_on(first, series, start, half)

    def run_on(self, first: Array, series: Array, start: int, half: int) -> Array:
        """Finish a `run`, given the spectra of its first half and the series that this half
        leaves.
        """
        fft = transform_for(half, series)
        if self._keep is not None:
            self._keep(start + half, first)
        second = fft.forward(self.run(series, start + half))
        compose(first, second)
        return fft.inverse(second)[:, :, : half + series.shape[2]]

    def first_half(self, steps: int) -> int:
        return self.leaf << ((steps - 1) // self.leaf).bit_length() - 1


def initial_series(first_columns: Array) -> Array:
    """Return the pairs of series that the first step acts on."""
    return np.stack([first_columns[:, 1:], first_columns[:, :-1]], axis=1)


def transform_for(steps: int, like: Array) -> FourierTransform:
    """Return the FFT in which `advance` and `compose` take the transfer matrix of some steps."""
    return FourierTransform(2 * steps, like.dtype.kind != "c")


def schur_recursion(first_columns: Array) -> SchurResult:
    """Run every step."""
    n, steps = first_columns.shape[1], SchurSteps(first_columns)
    transfer = steps.run(initial_series(first_columns), 0)
    predictors = np.zeros_like(first_columns)
    predictors[:, :-1] = transfer[:, 0]
    predictors[:, 1:] += transfer[:, 1]
    predictors[:, 0] = 1
    return SchurResult(predictors, steps.pivots[:n])


def _leaf_size(steps: int) -> int:
    """Return how many steps are run directly: an even number whose doublings just cover them
    all.
    """
    while steps > _DIRECT:
        steps = -(-steps // 2)
    return 2 * scipy.fft.next_fast_len(-(-steps // 2), real=True)


@jit
def _two_steps(p: Array, q: Array, count: int, a: Any, b: Any, c: Any, d: Any) -> None:
    """Take the steps ``(α, β) = (a, b)`` and ``(c, d)`` on ``count`` pairs ``(p[j + 1], q[j])``.

    Writes to memory limit the speed of one step, and two steps need no more of them.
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
    count, steps, alphas = len(pairs), pairs.shape[2] - _MARGIN, reflections[:, start:]
    for k in range(0, steps, 2):
        for which in range(count):
            alphas[which, k] = _reflection(pairs[which, 0, 1], pairs[which, 1, 0], count == 1)
        # The matrix last, since its pivot is the one kept.
        for which in range(count - 1, -1, -1):
            p, q = pairs[which, 0], pairs[which, 1]
            pivots[start + k + 1] = pivot = q[0] - alphas[count - 1 - which, k].conjugate() * p[1]
            if k + 1 < steps:
                alphas[which, k + 1] = _reflection(
                    p[2] - alphas[which, k] * q[1], pivot, count == 1
                )
        for which in range(count):
            own, other = alphas[which], alphas[count - 1 - which]
            a, b, c, d = own[k], other[k].conjugate(), own[k + 1], other[k + 1].conjugate()
            _two_steps(pairs[which, 0], pairs[which, 1], steps - k, a, b, c, d)
        pivots[start + k + 2] = pairs[0, 1, 0]
    # The row (1, 0) times the steps, last first. It starts at the right, and grows to the left.
    even = steps + steps % 2
    for which in range(count):
        own, other = alphas[which], alphas[count - 1 - which]
        p, q = transfer[which, 0], transfer[which, 1]
        p[even] = 1
        for k in range(even - 2, -1, -2):
            a, b, c, d = other[k + 1].conjugate(), own[k + 1], other[k].conjugate(), own[k]
            _two_steps(p[k:], q[k:], even - k, a, b, c, d)
            p[even] = 0


@jit
def advance(transfer: Array, pairs: Array) -> None:
    """Multiply pairs by a transfer matrix, as spectra of twice its length.

    If there are two transfer matrices, the pairs use them alternately.
    """
    for i in range(len(pairs)):
        own, other = transfer[i % len(transfer)], transfer[(i + 1) % len(transfer)]
        for f in range(pairs.shape[2]):
            p, q, shift = pairs[i, 0, f], pairs[i, 1, f], 1.0 - 2.0 * (f & 1)
            pairs[i, 0, f] = own[0, f] * p + own[1, f] * q
            pairs[i, 1, f] = shift * (other[1, f].conjugate() * p + other[0, f].conjugate() * q)


@jit
def compose(transfer: Array, rows: Array) -> None:
    """Do as `advance`, for pairs that are row vectors and have the transfer matrix on their
    right.
    """
    for i in range(len(rows)):
        own, other = transfer[i % len(transfer)], transfer[(i + 1) % len(transfer)]
        for f in range(rows.shape[2]):
            p, q = rows[i, 0, f], rows[i, 1, f] * (1.0 - 2.0 * (f & 1))
            rows[i, 0, f] = p * own[0, f] + q * other[1, f].conjugate()
            rows[i, 1, f] = p * own[1, f] + q * other[0, f].conjugate()
