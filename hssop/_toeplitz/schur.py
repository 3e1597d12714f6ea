"""The superfast Schur algorithm: the Schur recursion by divide and conquer, in O(n log² n).

Step ``k`` extends the *predictor* ``a``, which has ``a[0] = 1`` and makes ``T[:k, :k] @ a`` zero
below its *pivot*, by one order. With the reflection coefficients ``α`` and ``β``, it acts on a pair
of series ``(P, Q)``, the generators of the displacement of ``T``, as::

    P ← P − α Q,    Q ← z (Q − β P)

So ``s`` steps make a 2 × 2 matrix of polynomials, their *transfer matrix*. That of a first half is
applied to the rest of the series by FFT, and those of two halves are multiplied by FFT.

Arrays have the shape ``(pairs, 2, length)``, or ``(pairs, 2, q, length)`` for blocks of order
``q``. There are pairs for ``T`` and, unless it is Hermitian, as many for its adjoint. The steps
themselves are in `scalar_steps` and `block_steps`.

There is no pivoting, so a nearly singular leading minor spoils the result without any sign.

It follows Ammar and Gragg, "The Generalized Schur Algorithm for the Superfast Solution of Toeplitz
Systems", Lecture Notes in Mathematics 1237 (1987).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from functools import partial

import numpy as np

from hssop._native.negacyclic import NegacyclicTransform
from hssop._runtime.arrays import Array
from hssop._runtime.threads import in_background

# The transform of series with this many entries repays waking a second thread.
_SHARED = 1 << 17


class SchurSteps(ABC):
    """The steps on one matrix, whose coefficients are recorded as they are run, in any grouping.

    Attributes
    ----------
    leaf
        How many steps are run directly. It is a power of two, and groups start at its multiples.
    pivots
        The ratios of successive leading minors, with one item before the steps and one after each.
    keep
        If set, it is called with the index of each split and the `spectra` of the half before it.
    """

    pivots: Array
    keep: Callable[[int, Array], None] | None = None

    def __init__(self, steps: int, most_direct: int) -> None:
        self.leaf = power_of_two(steps if steps <= most_direct else most_direct // 2 + 1)

    def storage(self) -> Iterable[object]:
        return list(vars(self).values())

    def run(self, series: Array, start: int) -> Array:
        """Take as many steps as the series have entries, and return their transfer matrix."""
        steps = series.shape[-1]
        if steps <= self.leaf:
            return self._run_directly(series, start)
        half = self.first_half(steps)
        fft, shared = transform_for(half, series), series.size >= _SHARED
        later = partial(fft.forward, series)  # the one transform that need not wait for the steps
        with in_background(later) if shared else nullcontext(later) as spectra:
            first = self.spectra(self.run(series[..., :half], start), fft)
            rest = spectra()
        series = fft.inverse(self.advance(first, rest))[..., half:steps]
        del rest, spectra
        return self.run_on(first, series, start, half)

    def run_on(self, first: Array, series: Array, start: int, half: int) -> Array:
        """Finish a `run`, given the spectra of its first half and the series that this half
        leaves.
        """
        fft = transform_for(half, series)
        if self.keep is not None:
            self.keep(start + half, first)
        second = fft.forward(self.run(series, start + half))
        return fft.inverse(self._compose(first, second))[..., : half + series.shape[-1]]

    def first_half(self, steps: int) -> int:
        return self.leaf << ((steps - 1) // self.leaf).bit_length() - 1

    def spectra(self, transfer: Array, fft: NegacyclicTransform) -> Array:
        """Transform a transfer matrix, for it to be applied to what follows."""
        return fft.forward(transfer)

    @abstractmethod
    def _run_directly(self, series: Array, start: int) -> Array:
        """Do as `run`, one step at a time."""

    @abstractmethod
    def _compose(self, first: Array, second: Array) -> Array:
        """Multiply the spectra of two transfer matrices. It may overwrite the ``second``."""

    @abstractmethod
    def advance(self, transfer: Array, pairs: Array) -> Array:
        """Multiply pairs by a transfer matrix, as spectra. It may overwrite them."""

    @abstractmethod
    def retreat(self, transfer: Array, pairs: Array) -> Array:
        """Apply the adjoint of `advance`."""

    @abstractmethod
    def replay(self, pairs: Array, start: int, stop: int, adjoint: bool = False) -> Array:
        """Take known steps one by one, or their adjoint. It may overwrite ``pairs``.

        Nothing is shifted: step ``k`` of them pairs ``P[j]`` with ``Q[j - k]``. So ``P`` then
        starts with the prediction error that each has left.
        """

    def rerun(self, series: Array, start: int, stop: int) -> Array:
        """Do as `replay`, on the whole of the series that these steps were just found from."""
        return self.replay(series, start, stop)

    @abstractmethod
    def growth(self, transfer: Array, start: int, stop: int) -> float:
        """Return the most that steps of a definite matrix can amplify a pair by, from `spectra`."""


def initial_series(first_columns: Array) -> Array:
    """Return the pairs of series that the first step acts on."""
    return np.stack([first_columns[..., 1:], first_columns[..., :-1]], axis=1)


def power_of_two(steps: int) -> int:
    """Round a number of steps up to one that has a transform."""
    return NegacyclicTransform.at_least(2 * steps, real=True).size // 2


def transform_for(steps: int, like: Array) -> NegacyclicTransform:
    """Return the FFT in which the transfer matrix of some steps is applied."""
    return NegacyclicTransform(2 * steps, like.dtype.kind != "c")
