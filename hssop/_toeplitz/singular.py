"""A quick proof that a Toeplitz matrix is singular, which spares the search for its inverse.

It tries three candidates for a null vector, in O(n log n).
"""

import numpy as np
import scipy.linalg

from hssop._fft.transform import FourierTransform
from hssop._runtime.arrays import Array, LinearMap, adjoint
from hssop._runtime.blas import serial_blas
from hssop._runtime.norms import norm2
from hssop._structures.accuracy import SINGULAR_CONDITION

# A null vector that lives at one end must die out within this many entries.
_END = 128
# A Gaussian window ends this many standard deviations from its middle, where it is rounding.
_WIDTH = 9


def has_null_vector(first_columns: Array, matmat: LinearMap, norm: float) -> bool:
    """Return whether a candidate is a null vector. The order must be at least ``2 * _END``."""
    candidates = (
        _wave(first_columns),
        _at_start(first_columns),
        _at_start(first_columns[::-1].conj())[::-1],
    )
    units = (x[:, None] / size for x in candidates if (size := norm2(x)))
    return any(norm2(matmat(x)) <= norm / SINGULAR_CONDITION for x in units)


def _wave(first_columns: Array) -> Array:
    """Return a windowed sinusoid at the frequency where the symbol is least, and may vanish."""
    n = first_columns.shape[1]
    lags = np.arange(n)
    tapered = first_columns * np.exp(-((_WIDTH * lags / n) ** 2) / 2)
    tapered[:, 0] /= 2
    spectra = FourierTransform(n, real=False).forward(tapered)
    frequency = np.abs(spectra[0] + spectra[-1].conj()).argmin()
    window = np.exp(-((_WIDTH * (2 * lags / n - 1)) ** 2) / 2)
    return np.asarray(window * np.exp(2j * np.pi / n * (frequency * lags % n)))


def _at_start(first_columns: Array) -> Array:
    """Return the vector that the first columns shrink most.

    It is null if the symbol winds round 0.
    """
    block = scipy.linalg.toeplitz(first_columns[0, : 2 * _END], first_columns[-1, :_END].conj())
    with serial_blas():
        U, gains, Vh = np.linalg.svd(block, full_matrices=False)
        vector, firm = Vh[-1].conj(), gains > gains[0] / SINGULAR_CONDITION**0.5
        # One correction takes out the several roundings that the SVD leaves.
        vector = vector - adjoint(Vh[firm]) @ (adjoint(U[:, firm]) @ (block @ vector) / gains[firm])
    return np.pad(vector, (0, first_columns.shape[1] - _END))
