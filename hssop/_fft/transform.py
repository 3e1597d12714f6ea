"""Batched FFTs along one axis, real or complex.

A batch is shared among our own threads. SciPy's ``workers`` would use its pool, which shuts down
round every fork, and then fails a transform that another thread has asked for. And a fork waits for
the transforms under way, or the child could inherit the lock on SciPy's cache of plans, and hang.
So no other module calls SciPy's transforms.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from hssop._runtime.arrays import Array, LinearMap
from hssop._runtime.forks import delaying_forks
from hssop._runtime.threads import for_each, thread_limit

# A batch with this many entries repays waking other threads, and a share of as many stays in cache.
_THREADED = 1 << 17
# From this length, interleaving rows to fill the vector lanes does not pay.
_ALONE = 1 << 19
# SciPy transforms this many rows together, one in each vector lane.
_LANES = 2


class FourierTransform(NamedTuple):
    """The FFT of one length. A real one keeps half of each spectrum."""

    size: int
    real: bool

    @staticmethod
    def linear(n: int) -> "FourierTransform":
        """Return the real FFT in which correlations of vectors of length ``n`` do not wrap
        around.
        """
        return FourierTransform(scipy.fft.next_fast_len(2 * n - 1, real=True), real=True)

    def forward(self, x: Array, threads: bool = True) -> Array:
        """Transform ``x``, after padding it with zeros."""
        function: Any = scipy.fft.rfft if self.real else scipy.fft.fft
        length = self.size // 2 + 1 if self.real else self.size
        return self._shared(partial(function, n=self.size, workers=1), x, length, complex, threads)

    def inverse(self, spectra: Array, threads: bool = True) -> Array:
        """Undo `forward`. It may overwrite ``spectra``."""
        function: Any = scipy.fft.irfft if self.real else scipy.fft.ifft
        invert = partial(function, n=self.size, overwrite_x=True, workers=1)
        return self._shared(invert, spectra, self.size, float if self.real else complex, threads)

    def _shared(
        self, function: LinearMap, x: Array, length: int, dtype: type, threads: bool
    ) -> Array:
        """Apply a transform whose results have that ``length`` and ``dtype``, in groups of rows."""
        count = x.size // max(x.shape[-1], 1)
        if self.size >= _ALONE:
            group = 1
        elif threads and count * self.size >= _THREADED:
            group = min(-(-count // thread_limit()), max(_THREADED // self.size, 1))
            group = _LANES * -(-group // _LANES)
        else:
            group = count
        if group >= count:
            with delaying_forks():
                return function(x)
        rows = x.reshape(count, -1)
        out: Array = np.empty((count, length), dtype)

        def transform(first: int) -> None:
            with delaying_forks():
                out[first : first + group] = function(rows[first : first + group])

        for_each(transform, range(0, count, group))
        return out.reshape(*x.shape[:-1], length)


def along_axis(
    name: str, x: Array, axis: int, size: int | None = None, overwrite: bool = False,
    shared: bool = False, **options: int,
) -> Array:  # fmt: skip
    """Apply the transform of `scipy.fft` that has this name, after padding the axis to ``size``.

    If it is ``shared``, a large array is divided among our threads across some other axis.
    """
    function = partial(getattr(scipy.fft, name), n=size, axis=axis, workers=1, **options)
    if not (shared and x.size >= _THREADED and x.ndim > 1):
        with delaying_forks():
            return np.asarray(function(x, overwrite_x=overwrite))
    other = max({*range(x.ndim)} - {axis}, key=lambda i: (min(x.shape[i], 64), -i))
    step = max(_THREADED * x.shape[other] // x.size, 4 * _LANES)
    with delaying_forks():
        one = function(x.take([0], other))
    out = np.empty((*one.shape[:other], x.shape[other], *one.shape[other + 1 :]), one.dtype)

    def transform(first: int) -> None:
        some = (slice(None),) * other + (slice(first, first + step),)
        with delaying_forks():
            out[some] = function(x[some], overwrite_x=overwrite)

    for_each(transform, range(0, x.shape[other], step))
    return out
