"""How large and how noisy a kernel is in each octave of lags.

Octave ``j`` holds the lags from ``2**(j - 1)`` up to ``2**j``; octave 0 is the diagonal.
"""

import numpy as np

from hssop._build.lags import Lags
from hssop._core.form import EPS, Array

_WINDOWS = 3
_ORDERS = 12, 32, 96  # of the Hankel matrices that are tried in turn
_FIRST = 9  # below this octave a window does not fit, and noise is cheap to keep
_NEGLIGIBLE = 1e-15


def octave(lags: Array) -> Array:
    exponents: Array = np.frexp(lags)[1]
    return exponents


class Profile:
    """Estimates for each octave, from a few short windows of lags.

    Attributes
    ----------
    scale
        About the 2-norm of a diagonal block that reaches the octave.
    ceiling
        About the most that the matrix's 2-norm can be.
    noise
        The standard deviation of whatever is not smooth there, or 0.
    """

    def __init__(self, lags: Lags) -> None:
        self._lags = lags
        edges = np.concatenate([[0], 1 << np.arange((lags.n - 1).bit_length()), [lags.n]])
        self.starts, self.widths = edges[:-1], np.diff(edges)
        # Every window lies in the matrix, so a short last octave borrows lags from the one below.
        self._spans = np.maximum(self.widths, self.starts // 2)
        self._rng = np.random.default_rng(1)

        known = lags.table.shape[1]
        magnitudes = np.abs(lags.table).max(axis=0)
        tabulated = np.flatnonzero(self.starts + self.widths <= known)
        sample = self.starts[1:] + self._rng.integers(0, self.widths[1:], (32, len(edges) - 2))
        values, before = lags(np.stack([sample, np.maximum(sample - 1, 1)])).swapaxes(0, 1)
        sums = np.append(0, np.abs(values).mean(axis=1).max(axis=0) * self.widths[1:])
        end = edges[len(tabulated)]
        sums[tabulated] = np.add.reduceat(magnitudes[:end], self.starts[tabulated])
        self.scale = np.maximum.accumulate(np.maximum(sums, lags.peak or 1.0))
        self.ceiling = 2 * float(sums.sum())
        slopes = np.append(0, np.abs(values - before).mean(axis=1).max(axis=0))
        self.noise = self._measure_noise(EPS * edges[1:] * slopes / 3)

    def noise_norm(self, noise: Array | None = None) -> float:
        """About the 2-norm of the noise, taken as independent from lag to lag."""
        noise = self.noise if noise is None else noise
        return 2 * float(np.linalg.norm(noise * np.sqrt(self.widths)))

    def rough_beyond(self, rank: int) -> float:
        """The norm of noise that still looks like noise to a Hankel matrix of this rank."""
        order = min(rank, 1024) + 64
        noise = np.where(self._spans >= 2 * max(order, rank), self.noise, 0.0)
        if not noise.any():
            return 0.0
        j = np.argmax(noise * np.sqrt(self.widths))
        values = self._windows(np.array([j]), order)[:, :, 1:2]
        confirmed = _floor(values, order, order - 64).max() > noise[j] / 8
        return self.noise_norm(noise) if confirmed else 0.0

    def _windows(self, octaves: Array, order: int) -> Array:
        """Values on arithmetic progressions, where smooth and oscillating kernels have low rank."""
        count, spans = 2 * order - 1, self._spans[octaves, None]
        strides = self._rng.uniform(0.5, 1, (len(octaves), _WINDOWS)) * spans / (12 * count)
        strides = strides.astype(np.int64) | 1
        room = spans - 1 - (count - 1) * strides
        first = (self.starts + self.widths)[octaves, None] - spans
        first = first + room * np.arange(_WINDOWS) // (_WINDOWS - 1)
        return self._lags(first[..., None] + strides[..., None] * np.arange(count))

    def _measure_noise(self, phase: Array) -> Array:
        """Noise by octave, where ``phase`` is what rounding the kernel's argument would cause.

        That rounding is nearly periodic and shows in few windows, so any sign of it counts for all.
        """
        noise, stepped, rounded = np.zeros(len(phase)), np.zeros(len(phase), bool), False
        octaves = np.flatnonzero(self._spans >= 2 * _ORDERS[-1])
        previous = floors = np.zeros((len(octaves), _WINDOWS))
        for order in _ORDERS:
            if not len(octaves):
                break
            values = self._windows(octaves, order)
            if order == _ORDERS[0]:
                # Rounded values of a slow kernel are flat within a window, yet no less noisy.
                flat = (np.diff(values) == 0) & (values[..., 1:] != 0)
                stepped[octaves] = flat.mean(axis=(0, 2, 3)) > 0.25
            previous, floors = floors, _floor(values, order, 3 * order // 4)
            floors[floors < 4 * EPS * np.abs(values).max(axis=(0, 3))] = 0
            explained = floors < 4 * phase[octaves, None]
            rounded |= bool((explained & (floors > phase[octaves, None] / 64)).any())
            floors[explained] = 0
            matters = floors.max(axis=1) * self.widths[octaves] > _NEGLIGIBLE * self.scale[octaves]
            octaves, previous, floors = octaves[matters], previous[matters], floors[matters]
        if not len(octaves):
            return phase * rounded
        # Noise keeps its level as the window grows; many harmonics do not.
        readings = np.zeros((len(noise) + 1, _WINDOWS))
        readings[octaves] = floors * (floors >= np.median(previous, axis=1, keepdims=True) / 8)
        for j in range(_FIRST, len(noise)):
            # One high reading is a kink; two in neighbouring octaves are noise that some miss.
            nearby = np.sort(readings[j - 1 : j + 2], axis=None)[-2]
            noise[j] = np.median(readings[j]) or nearby
        stepped[:_FIRST] = True
        for j in range(_FIRST, len(noise)):
            noise[j] = max(noise[j], noise[j - 1] * stepped[j])
        for j in range(len(noise) - 2, 0, -1):
            noise[j] = max(noise[j], noise[j + 1] * stepped[j])
        return np.maximum(noise, phase) if rounded else noise


def _floor(values: Array, order: int, rank: int) -> Array:
    """The white noise that explains what rank ``rank`` leaves of each window's Hankel matrix."""
    hankel = np.lib.stride_tricks.sliding_window_view(values, order, axis=-1)
    if values.dtype.kind == "c":
        singular = np.linalg.svd(hankel, compute_uv=False)
    else:
        singular = -np.sort(-np.abs(np.linalg.eigvalsh(hankel)))
    # Small singular values of noise are spaced about 1.2 σ / √order apart.
    floor: Array = singular[..., rank].max(axis=0) * order**0.5 / (1.2 * (order - rank))
    return floor
