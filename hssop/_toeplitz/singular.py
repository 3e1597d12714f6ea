"""Quick proofs that a Toeplitz matrix is singular, which spare the search for its inverse.

They try a few candidates for a null vector, in O(n log n). The matrix is given by each triangle's
first block column, as from `to_blocks`.
"""

import numpy as np

from hssop._fft.transform import FourierTransform
from hssop._runtime.arrays import EPS, Array, LinearMap, adjoint
from hssop._runtime.blas import serial_blas
from hssop._runtime.norms import norm2
from hssop._structures.accuracy import SINGULAR_CONDITION
from hssop._structures.first_columns import blocks_by_lag, dense_matrix

# A null vector that lives at one end must die out within this many entries, or else blocks.
_END, _FEWEST = 128, 4
# A Gaussian window ends this many standard deviations from its middle, where it is rounding.
_WIDTH = 9
_DEPENDENT = 2 * EPS  # channels that leave this fraction of the entries differ only by rounding
DEPENDENT_CHANNELS = "a channel is silent, or is equal to another or to a combination of others"


def has_dependent_channels(blocks: Array) -> bool:
    """Return whether one combination of the channels is zero in every block's rows, or columns.

    The matrix then has a null vector for each time. Equal and silent channels are the usual case.
    """
    q = blocks.shape[2]
    with serial_blas():
        gains = np.linalg.svd(blocks[0, 0], compute_uv=False)
        if gains[-1] > EPS**0.5 * gains[0]:
            return False
        by_lag = blocks_by_lag(blocks)
        for side in (by_lag, adjoint(by_lag))[: len(blocks)]:
            vector = _least_vector(A := side.reshape(-1, q))
            if norm2(vector) > 0.5 and norm2(A @ vector) <= _DEPENDENT * norm2(A):
                return True
    return False


def has_null_vector(blocks: Array, matmat: LinearMap, norm: float) -> bool:
    """Return whether a candidate is a null vector."""
    reversed_in_time = adjoint(blocks[::-1])[:, :, ::-1, ::-1]
    candidates = _wave(blocks), _at_start(blocks), _at_start(reversed_in_time)[::-1]
    units = (x[:, None] / size for x in candidates if (size := norm2(x)))
    return any(norm2(matmat(x)) <= norm / SINGULAR_CONDITION for x in units)


def _wave(blocks: Array) -> Array:
    """Return a windowed sinusoid at the frequency where the symbol is least, and may vanish."""
    n = blocks.shape[1]
    lags = np.arange(n)
    tapered = np.moveaxis(blocks, 1, -1) * np.exp(-((_WIDTH * lags / n) ** 2) / 2)
    tapered[..., 0] /= 2
    spectra = np.moveaxis(FourierTransform(n, real=False).forward(tapered), -1, 1)
    symbol = spectra[0] + adjoint(spectra[-1])
    with serial_blas():
        frequency = np.linalg.slogdet(symbol).logabsdet.argmin()
        channels = np.linalg.svd(symbol[frequency]).Vh[-1].conj()
    window = np.exp(-((_WIDTH * (2 * lags / n - 1)) ** 2) / 2)
    return np.outer(window * np.exp(2j * np.pi / n * (frequency * lags % n)), channels).ravel()


def _at_start(blocks: Array) -> Array:
    """Return the vector that the first columns shrink most.

    It is null if the symbol winds round 0, or if one channel is another after a short delay.
    """
    _, n, q, _ = blocks.shape
    times = min(max(_END // q, _FEWEST), n)
    with serial_blas():
        vector = _least_vector(dense_matrix(blocks_by_lag(blocks[:, : 2 * times]))[:, : times * q])
    return np.pad(vector, (0, (n - times) * q))


def _least_vector(A: Array) -> Array:
    """Return the unit vector that a tall matrix shrinks most, or about 0 if it shrinks none."""
    U, gains, Vh = np.linalg.svd(A, full_matrices=False)
    vector, firm = Vh[-1].conj(), gains > gains[0] / SINGULAR_CONDITION**0.5
    # One correction takes out the several roundings that the SVD leaves.
    return np.asarray(
        vector - adjoint(Vh[firm]) @ (adjoint(U[:, firm]) @ (A @ vector) / gains[firm])
    )
