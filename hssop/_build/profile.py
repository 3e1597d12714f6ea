"""How large and how noisy a kernel is in each octave of lags.

Octave ``j`` holds the lags from ``2**(j - 1)`` up to ``2**j``; octave 0 is the diagonal. Noise is
read off *windows*: values on arithmetic progressions, whose Hankel matrices have a low rank for
smooth and oscillating kernels alike. What the rank leaves is a window's *floor*.
"""

import functools
import math

import numpy as np

from hssop._build.lags import Lags
from hssop._core.form import EPS, Array
from hssop._core.noise import fixed_uniform

_SAMPLES = 32  # random lags that stand for an octave
_WINDOWS = 3  # to an octave
_NARROW = 12  # a window covers at most an octave over this, so that a kink spoils only one
_ORDERS = 12, 32, 96  # of the Hankel matrices that are tried in turn
_FIRST = 9  # below this octave a window does not fit, and noise is cheap to keep
_NEGLIGIBLE = 1e-15  # noise that could not add up to this much of the norm is not looked into
_SLACK = 4  # a floor within this factor of a known rounding is that rounding,
_FAINT = 64  # and one within this factor below it is a sign of it
_STEADY = 8  # noise keeps its floor within this factor as the window grows; many harmonics do not
_FLAT = 0.25  # with this share of repeated values, a kernel has been rounded to steps
DEVIATIONS = 3  # the most that noise is taken to be, in standard deviations
_SIGNAL = 3 / 4  # of a window's singular values, which a smooth kernel may account for
_SPACING = 1.2  # the small singular values of noise lie so many σ / √order apart


def octave(lags: Array) -> Array:
    exponents: Array = np.frexp(lags)[1]
    return exponents


def column_noise(noise: Array, at: Array) -> float:
    """The most that noise adds to the length of a column with entries at these lags."""
    return DEVIATIONS * float(np.linalg.norm(noise[octave(at)]))


class Profile:
    """Estimates for each octave, from a few short windows of lags.

    Attributes
    ----------
    scale
        About the 2-norm of a diagonal block that reaches the octave.
    ceiling
        About the most that the matrix's 2-norm can be.
    """

    def __init__(self, lags: Lags) -> None:
        self._lags = lags
        edges = np.array([0, *(1 << j for j in range((lags.n - 1).bit_length())), lags.n])
        self.starts: Array = edges[:-1]
        self.widths: Array = edges[1:] - edges[:-1]
        tabulated = int(edges.searchsorted(lags.table.shape[1], "right")) - 1
        magnitudes = functools.reduce(np.maximum, np.abs(lags.table[:, : edges[tabulated]]))
        sums = np.add.reduceat(magnitudes, self.starts[:tabulated])
        if tabulated < len(self.starts):
            means = np.abs(lags(self._sample(tabulated))).mean(axis=1).max(axis=0)
            sums = np.concatenate([sums, means * self.widths[tabulated:]])
        self.scale: Array = np.maximum.accumulate(np.maximum(sums, lags.largest or 1.0))
        self.ceiling = 2 * float(sums.sum())

    def _sample(self, first: int) -> Array:
        """Random lags, with a column for each octave from the ``first`` on."""
        starts, widths = self.starts[first:], self.widths[first:]
        luck = fixed_uniform()[: _SAMPLES * len(starts)].reshape(_SAMPLES, -1)
        return np.asarray(starts + np.minimum((luck * widths).astype(np.int64), widths - 1))

    def _phase(self) -> Array:
        """The error in each octave from rounding the kernel's argument."""
        sample = self._sample(1)
        values, before = self._lags(np.stack([sample, np.maximum(sample - 1, 1)])).swapaxes(0, 1)
        slopes = np.append(0, np.abs(values - before).mean(axis=1).max(axis=0))
        return np.asarray(EPS * (self.starts + self.widths) * slopes / 2)

    @functools.cached_property
    def _spans(self) -> Array:
        """Every window lies in the matrix, so a short last octave borrows from the one below."""
        return np.asarray(np.maximum(self.widths, self.starts // 2))

    def noise_norm(self) -> float:
        """About the 2-norm of the noise, taken as independent from lag to lag."""
        return 2 * math.sqrt(self.noise**2 @ self.widths)

    @functools.cached_property
    def noise(self) -> Array:
        """The standard deviation of whatever is not smooth in each octave, or 0.

        A rounded argument makes errors that are nearly periodic, and show in few long windows. So
        any sign of them counts for all octaves: at the size that the kernel's slope predicts, or
        where it is sampled at its zeros, at the size that the shortest windows show.
        """
        if self._lags.exact:  # windows would take many harmonics for noise
            return np.zeros(len(self.widths))
        count, phase, last_bit = len(self.widths), self._phase(), EPS * self._lags.largest
        stepped, dust, rounded = np.zeros(count, bool), np.zeros(count), False
        octaves = np.flatnonzero(self._spans >= 2 * _ORDERS[-1])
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
                dust[octaves] = highest * (highest <= last_bit)
            matters = highest * self.widths[octaves] > _NEGLIGIBLE * self.scale[octaves]
            octaves, previous, floors = octaves[matters], previous[matters], floors[matters]
        if not len(octaves):
            return phase * rounded
        readings = np.zeros((count + 1, _WINDOWS))
        readings[octaves] = floors * (floors >= np.median(previous, axis=1)[:, None] / _STEADY)
        noise: Array = np.maximum(_consensus(readings, stepped), phase * rounded)
        if not dust[octaves].any():
            return noise
        # All of an octave's windows can fall in step with a rounding that is nearly periodic.
        return np.asarray(np.max([noise, dust, np.append(0, dust[:-1])], axis=0))

    def _windows(self, octaves: Array, order: int, rng: np.random.Generator) -> Array:
        count, spans = 2 * order - 1, self._spans[octaves, None]
        steps = rng.uniform(0.5, 1, (len(octaves), _WINDOWS)) * spans / (_NARROW * count)
        strides = steps.astype(np.int64) | 1
        room = spans - 1 - (count - 1) * strides
        first = (self.starts + self.widths)[octaves, None] - spans
        first = first + room * np.arange(_WINDOWS) // (_WINDOWS - 1)
        return self._lags(first[..., None] + strides[..., None] * np.arange(count))


def _consensus(readings: Array, stepped: Array) -> Array:
    """Each octave's noise, from its windows' floors and those of its neighbours."""
    noise = np.zeros(len(stepped))
    for j in range(_FIRST, len(noise)):
        # One high reading is a kink; two in neighbouring octaves are noise that some miss.
        nearby = np.sort(readings[j - 1 : j + 2], axis=None)[-2]
        noise[j] = max(np.median(readings[j]) or nearby, noise[j - 1] * stepped[j])
    for j in range(len(noise) - 2, 0, -1):
        noise[j] = max(noise[j], noise[j + 1] * (stepped[j] or j < _FIRST))
    return noise


def _floor(values: Array, order: int) -> Array:
    """The white noise that explains the last of each window's singular values."""
    hankel, rank = (
        np.lib.stride_tricks.sliding_window_view(values, order, axis=-1),
        int(_SIGNAL * order),
    )
    if values.dtype.kind == "c":
        singular = np.linalg.svd(hankel, compute_uv=False)
    else:
        singular = -np.sort(-np.abs(np.linalg.eigvalsh(hankel)))
    floor: Array = singular[..., rank].max(axis=0) * order**0.5 / (_SPACING * (order - rank))
    return floor
