"""What the circulant embedding of a Hermitian Toeplitz matrix shows, in O(n log n).

The matrix is a principal submatrix of the circulant, with any gaps too. So its eigenvalues lie
among the circulant's. If those are positive, the same submatrix of the circulant's inverse is a
preconditioner, which is exact but for the ends and the gaps.
"""

import math

import numpy as np
import scipy.fft

from hssop._fft.convolution import Convolution
from hssop._fft.transform import FourierTransform
from hssop._runtime.arrays import EPS, Array, last_nonzero

# The symbol of a band is sampled at this many frequencies for each diagonal, if that is fewer.
_OVERSAMPLING = 512
# The far lags of the inverse are dropped if they add up to this fraction of its least eigenvalue.
_NEGLIGIBLE = 0.01


def _eigenvalues(band: Array, length: int) -> Array:
    """Return those of the circulant of that length, whose first column starts with ``band``."""
    spectrum = FourierTransform(length, band.dtype.kind != "c").forward(band)
    return np.asarray(2 * spectrum.real - band[0].real)


def _length(band: Array, n: int) -> int:
    return scipy.fft.next_fast_len(n + len(band) - 1, band.dtype.kind != "c")


def least_eigenvalue_bound(band: Array, n: int) -> float:
    """Bound it from below, given the order ``n`` and the first column without its last zeros."""
    length, sizes = _length(band, n), np.abs(band)
    margin = 8 * EPS * float(sizes.sum())
    if (fewer := scipy.fft.next_fast_len(_OVERSAMPLING * len(band), real=True)) < length:
        # Between two samples, the symbol can dip only as far as its curvature allows.
        length = fewer
        margin += float(np.square(np.arange(len(band)) * math.pi / length) @ sizes)
    return float(_eigenvalues(band, length).min()) - margin


def circulant_inverse(band: Array, n: int, shift: float) -> Convolution:
    """Return the leading block of the inverse of the embedding, once ``shift`` is added."""
    length = _length(band, n)
    reciprocals = 1 / (_eigenvalues(band, length) + shift)
    column = FourierTransform(length, band.dtype.kind != "c").inverse(reciprocals)[:n]
    column[0] = column[0].real
    half = column[: length // 2 + 1]
    tails = np.cumsum(np.abs(half[::-1]))[::-1]
    width = last_nonzero(tails > _NEGLIGIBLE * reciprocals.min())
    return Convolution.of_toeplitz(column[None, : width + 1 if width + 1 < len(half) else n], n)
