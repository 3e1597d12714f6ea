"""Exact draws of a stationary field, by circulant embedding (Dietrich and Newsam; Wood and Chan).

The grid's matrix is a principal submatrix of a circulant. If that is positive semidefinite, a
corner of a draw from it is a draw on the grid, for the price of one FFT.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hssop._dispatch.plan import Declined
from hssop._fft.grid_convolution import spectrum_of
from hssop._fft.transform import along_axis
from hssop._runtime.arrays import EPS, Array

# An eigenvalue that is negative by less than this, relative to the largest, is due to rounding.
_ROUNDING = 64 * EPS
_BATCH = 1 << 20  # the frequencies that are drawn together


class CirculantRoot:
    """``values`` has a real symmetric kernel, at lags up to half of each of the even ``sizes``."""

    def __init__(self, values: Array, sizes: Sequence[int], grid: Sequence[int]) -> None:
        values = values.copy()
        for axis, size in enumerate(sizes):
            if values.shape[axis] > size:  # the two farthest lags are one in the circulant
                np.moveaxis(values, axis, 0)[[0, -1]] /= 2
        spectrum = spectrum_of(values, sizes).real
        if not spectrum.min() >= -_ROUNDING * spectrum.max():
            raise Declined("it is not positive semidefinite")
        # The inverse transform doubles each frequency but the first and last of its axis. Of those
        # it keeps only the real part, which has half the variance.
        self._amplitudes = np.sqrt(spectrum.clip(0)) * math.sqrt(math.prod(sizes) / 2)
        self._amplitudes[..., [0, -1]] *= math.sqrt(2)
        self._sizes, self._grid = sizes, grid

    def draw(self, count: int, rng: Any) -> Array:
        """Return that many draws, along the first axis."""
        draws, step = np.empty((count, *self._grid)), max(_BATCH // self._amplitudes.size, 1)
        for some in (draws[first : first + step] for first in range(0, count, step)):
            field = rng.standard_normal((len(some), *self._amplitudes.shape, 2)).view(complex)
            field = field[..., 0] * self._amplitudes
            for axis, (size, side) in enumerate(zip(self._sizes, self._grid, strict=True), 1):
                name = "irfft" if axis == len(self._grid) else "ifft"
                field = along_axis(name, field, axis, size, overwrite=True, shared=True)
                field = field[(slice(None),) * axis + (slice(side),)]
            some[:] = field
        return draws
