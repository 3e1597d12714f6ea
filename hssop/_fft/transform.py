"""Batched FFTs along the last axis, real or complex."""

from typing import Any, NamedTuple

import scipy.fft

from hssop._core.form import Array
from hssop._core.threads import thread_limit

_THREADED = 1 << 17  # entries in a batch that repay waking SciPy's threads


class Transform(NamedTuple):
    """The FFT of one length. A real one keeps half of each spectrum."""

    size: int
    real: bool

    def forward(self, x: Array, threads: bool = True) -> Array:
        function: Any = scipy.fft.rfft if self.real else scipy.fft.fft
        spectra: Array = function(x, self.size, workers=self._workers(x, threads))
        return spectra

    def back(self, spectra: Array, threads: bool = True) -> Array:
        """The inverse of `forward`. It may overwrite ``spectra``."""
        function: Any = scipy.fft.irfft if self.real else scipy.fft.ifft
        x: Array = function(
            spectra, self.size, overwrite_x=True, workers=self._workers(spectra, threads)
        )
        return x

    def _workers(self, x: Array, threads: bool) -> int:
        return thread_limit() if threads and x.size // x.shape[-1] * self.size >= _THREADED else 1
