"""Batched FFTs along the last axis, real or complex."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.fft

from hssop._core.form import Array
from hssop._core.threads import for_each, thread_limit

_THREADED = 1 << 17  # entries in a batch that repay waking SciPy's threads
_ALONE = (
    1 << 19
)  # from this length, interleaving rows for the vector lanes costs more than it gains


class Transform(NamedTuple):
    """The FFT of one length. A real one keeps half of each spectrum."""

    size: int
    real: bool

    def forward(self, x: Array, threads: bool = True) -> Array:
        """Of ``x`` padded with zeros."""
        if self.real:
            return self._run(scipy.fft.rfft, x, self.size // 2 + 1, complex, False, threads)
        return self._run(scipy.fft.fft, x, self.size, complex, False, threads)

    def back(self, spectra: Array, threads: bool = True) -> Array:
        """The inverse of `forward`. It may overwrite ``spectra``."""
        function, dtype = (scipy.fft.irfft, float) if self.real else (scipy.fft.ifft, complex)
        return self._run(function, spectra, self.size, dtype, True, threads)

    def _run(
        self, function: Callable[..., Array], x: Array, length: int, dtype: type,
        overwrite: bool, threads: bool,
    ) -> Array:  # fmt: skip
        if self.size < _ALONE:
            many = threads and x.size // x.shape[-1] * self.size >= _THREADED
            return function(x, self.size, -1, None, overwrite, thread_limit() if many else 1)
        out: Array = np.empty((*x.shape[:-1], length), dtype)

        def run(row: tuple[int, ...]) -> None:
            out[row] = function(x[row], self.size, overwrite_x=overwrite)

        for_each(run, list(np.ndindex(x.shape[:-1])))
        return out
