"""How large and how noisy a kernel is in each octave of lags, from O(log n) of its values.

Octave ``j`` has the lags from ``2**(j - 1)`` up to ``2**j``, and octave 0 is the diagonal. Noise is
read from *windows*, which are values at equally spaced lags. Their Hankel matrices have a low rank
for smooth and oscillating kernels alike, so the level of the last singular values is the window's
*noise floor*.
"""

import functools
import math

import numpy as np

from hssop._entries.entries import Entries
from hssop._runtime.arrays import EPS, Array
from hssop._runtime.memo import lazy_property
from hssop._runtime.probes import fixed_uniforms

_SAMPLES = 32  # random lags that stand for an octave
_WINDOWS = 3  # to an octave
# A window covers at most one part in this many of an octave, so that a kink spoils only one.
_NARROW = 12
_ORDERS = 12, 32, 96  # the orders of the Hankel matrices that are tried in turn
_FIRST = 9  # below this octave a window does not fit, and noise is cheap to keep
_NEGLIGIBLE = 1e-15  # noise that could not add up to this much of the norm is not looked into
# A noise floor within this factor of a known rounding error is put down to that rounding.
_SLACK = 4
# One that is below it by at most this factor is still a sign that the rounding occurs.
_FAINT = 64
_STEADY = 8  # noise keeps its floor within this factor as the window grows; many harmonics do not
_FLAT = 0.25  # with this share of repeated values, a kernel has been rounded to steps
DEVIATIONS = 3  # the most that noise is taken to be, in standard deviations
# The fraction of a window's singular values that a smooth kernel may account for.
_SIGNAL = 3 / 4
# The small singular values of noise lie this many times σ / √order apart.
_SPACING = 1.2


def octave(entries: Array) -> Array:
    exponents: Array = np.frexp(entries)[1]
    return exponents


def column_noise(noise: Array, at: Array) -> float:
    """Return the most that noise adds to the length of a column with entries at these lags."""
    return DEVIATIONS * float(np.linalg.norm(noise[octave(at)]))


class OctaveProfile:
    """Estimates for each octave, from a few short windows of lags.

    Attributes
    ----------
    scale
        About the 2-norm of a diagonal block that reaches the octave.
    ceiling
        About the most that the matrix's 2-norm can be.
    """

    def __init__(self, entries: Entries) -> None:
        self._entries = entries
        edges = np.array([0, *(1 << j for j in range((entries.n - 1).bit_length())), entries.n])
        self.starts: Array = edges[:-1]
        self.widths: Array = edges[1:] - edges[:-1]
        tabulated, q = int(edges.searchsorted(entries.tabulated, "right")) - 1, entries.block_size
        magnitudes = functools.reduce(np.maximum, np.abs(entries.table[:, : q * edges[tabulated]]))
        sums = np.add.reduceat(magnitudes, q * self.starts[:tabulated]) / q
        if tabulated < len(self.starts):
            means = np.abs(entries.at(self._sample(tabulated))).mean(axis=1).max(axis=0)
            sums = np.concatenate([sums, means * self.widths[tabulated:]])
        self.scale: Array = np.maximum.accumulate(np.maximum(sums, entries.largest or 1.0))
        self.ceiling = 2 * float(sums.sum())

    def _sample(self, first: int) -> Array:
        """Return random lags, with a column for each octave from the ``first`` on."""
        starts, widths = self.starts[first:], self.widths[first:]
        uniforms = fixed_uniforms()[: _SAMPLES * len(starts)].reshape(_SAMPLES, -1)
        return np.asarray(starts + np.minimum((uniforms * widths).astype(np.int64), widths - 1))

    def _phase(self) -> Array:
        """Estimate the error in each octave that comes from rounding the kernel's argument."""
        sample = self._sample(1)
        earlier = np.maximum(sample - self._entries.block_size, 1)
        values, before = self._entries.at(np.stack([sample, earlier])).swapaxes(0, 1)
        slopes = np.append(0, np.abs(values - before).mean(axis=1).max(axis=0))
        return np.asarray(EPS * (self.starts + self.widths) * slopes / 2)

    @lazy_property
    def _spans(self) -> Array:
        """The lags that each octave's windows may cover.

        A short last one borrows from the one below.
        """
        return np.asarray(np.maximum(self.widths, self.starts // 2))

    def noise_norm(self) -> float:
        """Estimate the 2-norm of the noise, taking it to be independent from lag to lag."""
        return 2 * math.sqrt(self.noise**2 @ self.widths)

    @lazy_property
    def noise(self) -> Array:
        """The standard deviation of whatever is not smooth in each octave, or 0.

        A rounded argument makes errors that are nearly periodic, and show in few long windows. So
        any sign of them counts for all octaves: at the size that the kernel's slope predicts, or
        where it is sampled at its zeros, at the size that the shortest windows show.
        """
        if self._entries.exact:  # windows would take many harmonics for noise
            return np.zeros(len(self.widths))
        count, phase, last_bit = len(self.widths), self._phase(), EPS * self._entries.largest
        stepped, last_bit_noise, rounded = np.zeros(count, bool), np.zeros(count), False
        octaves = np.flatnonzero(self._spans >= 2 * _ORDERS[-1] * self._entries.block_size)
        rng = np.random.default_rng(1)
        previous = floors = np.zeros((len(octaves), _WINDOWS))
        for order in _ORDERS:
            if not len(octaves):
                break
            values = self._windows(octaves, order, rng)
            previous, floors = floors, _floor(values, order)
            floors[floors < _SLACK * EPS * np.abs(values).max(axis=(0, 3))] = 0
            explained = floors < _SLACK * phase[octaves, None]
            signs = explained & (floors > phase[octaves, None] / _FAINT)
            # Windows on borrowed lags say nothing of the slope in their octave.
            rounded |= bool(signs[self._spans[octaves] == self.widths[octaves]].any())
            floors[explained] = 0
            highest = floors.max(axis=1)
            if order == _ORDERS[0]:
                # Rounded values of a slow kernel are flat within a window, yet no less noisy.
                flat = (np.diff(values) == 0) & (values[..., 1:] != 0)
                stepped[octaves] = flat.mean(axis=(0, 2, 3)) > _FLAT
                last_bit_noise[octaves] = highest * (highest <= last_bit)
            matters = highest * self.widths[octaves] > _NEGLIGIBLE * self.scale[octaves]
            octaves, previous, floors = octaves[matters], previous[matters], floors[matters]
        if not len(octaves):
            return phase * rounded
        readings = np.zeros((count + 1, _WINDOWS))
        readings[octaves] = floors * (floors >= np.median(previous, axis=1)[:, None] / _STEADY)
        noise: Array = np.maximum(_consensus(readings, stepped), phase * rounded)
        if not last_bit_noise[octaves].any():
            return noise
        # All of an octave's windows can fall in step with a rounding that is nearly periodic.
        return np.asarray(
            np.max([noise, last_bit_noise, np.append(0, last_bit_noise[:-1])], axis=0)
        )

    def _windows(self, octaves: Array, order: int, rng: np.random.Generator) -> Array:
        count, spans, q = 2 * order - 1, self._spans[octaves, None], self._entries.block_size
        steps = rng.uniform(0.5, 1, (len(octaves), _WINDOWS)) * spans / (_NARROW * count * q)
        strides = q * (steps.astype(np.int64) | 1)  # so that a window has one pair of channels
        slack = spans - 1 - (count - 1) * strides
        first = (self.starts + self.widths)[octaves, None] - spans
        first = first + slack * np.arange(_WINDOWS) // (_WINDOWS - 1)
        return self._entries.at(first[..., None] + strides[..., None] * np.arange(count))


def _consensus(readings: Array, stepped: Array) -> Array:
    """Return each octave's noise, from its windows' floors and those of its neighbours."""
    noise = np.zeros(len(stepped))
    for j in range(_FIRST, len(noise)):
        # One high reading is a kink; two in neighbouring octaves are noise that some miss.
        nearby = np.sort(readings[j - 1 : j + 2], axis=None)[-2]
        noise[j] = max(np.median(readings[j]) or nearby, noise[j - 1] * stepped[j])
    for j in range(len(noise) - 2, 0, -1):
        noise[j] = max(noise[j], noise[j + 1] * (stepped[j] or j < _FIRST))
    return noise


def _floor(values: Array, order: int) -> Array:
    """Return the level of white noise that explains the last of each window's singular values."""
    hankel = np.lib.stride_tricks.sliding_window_view(values, order, axis=-1)
    rank = int(_SIGNAL * order)
    if values.dtype.kind == "c":
        singular = np.linalg.svd(hankel, compute_uv=False)
    else:
        singular = -np.sort(-np.abs(np.linalg.eigvalsh(hankel)))
    floor: Array = singular[..., rank].max(axis=0) * order**0.5 / (_SPACING * (order - rank))
    return floor
