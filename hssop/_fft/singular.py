"""A quick proof that a Toeplitz matrix is singular, which spares the search for its inverse."""

import numpy as np
import scipy.fft
import scipy.linalg

from hssop._core.accuracy import SINGULAR
from hssop._core.blas import serial_blas
from hssop._core.form import Array, adjoint
from hssop._core.norm import Product, norm2

_END = 128  # entries in which a null vector that lives at one end must die out
_WIDTH = 9  # standard deviations from a Gaussian window's middle to its end, where it is rounding


def has_null_vector(sides: Array, times: Product, norm: float) -> bool:
    """Whether one of the two usual kinds is found. The order must be at least ``2 * _END``."""
    candidates = _wave(sides), _at_start(sides), _at_start(sides[::-1].conj())[::-1]
    units = (x[:, None] / size for x in candidates if (size := norm2(x)))
    return any(norm2(times(x)) <= norm / SINGULAR for x in units)


def _wave(sides: Array) -> Array:
    """A windowed sinusoid, at the frequency where the spectrum is least: it may vanish there."""
    n = sides.shape[1]
    lags = np.arange(n)
    tapered = sides * np.exp(-((_WIDTH * lags / n) ** 2) / 2)
    tapered[:, 0] /= 2
    spectra = scipy.fft.fft(tapered)
    frequency = np.abs(spectra[0] + spectra[-1].conj()).argmin()
    window = np.exp(-((_WIDTH * (2 * lags / n - 1)) ** 2) / 2)
    return np.asarray(window * np.exp(2j * np.pi / n * (frequency * lags % n)))


def _at_start(sides: Array) -> Array:
    """What the first columns shrink most. A spectrum that winds around zero has such a vector."""
    block = scipy.linalg.toeplitz(sides[0, : 2 * _END], sides[-1, :_END].conj())
    with serial_blas():
        U, gains, Vh = np.linalg.svd(block, full_matrices=False)
        vector, firm = Vh[-1].conj(), gains > gains[0] / SINGULAR**0.5
        # One correction takes out the several roundings that the SVD leaves.
        vector = vector - adjoint(Vh[firm]) @ (adjoint(U[:, firm]) @ (block @ vector) / gains[firm])
    return np.pad(vector, (0, sides.shape[1] - _END))
