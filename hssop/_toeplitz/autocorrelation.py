"""A preconditioner for least squares with a tall matrix ``T``, in O(m log m + n log² n).

But for its first and last rows, ``Tᴴ T`` is the Toeplitz matrix of the autocorrelation of the
entries. The diagonals that those rows cut short are tapered. Otherwise the jumps at the two ends
would leak into every frequency, and hide those at which a strongly coloured signal is weak.
"""

import numpy as np
import scipy.fft

from hssop._dispatch.plan import Declined
from hssop._fft.transform import FourierTransform
from hssop._runtime.arrays import EPS, Array, adjoint
from hssop._structures.approximate_inverse import ApproximateInverse
from hssop._toeplitz.block_steps import block_schur_recursion
from hssop._toeplitz.gohberg_semencul import GohbergSemencul
from hssop._toeplitz.scalar_steps import schur_recursion

# What is added to the diagonal, relative to the spectrum's peak, until rounding leaves it definite.
_FLOORS = 32 * EPS, 1e-10


def autocorrelation_inverse(by_lag: Array, across: int, damp: float) -> ApproximateInverse:
    """Approximate the inverse of ``Tᴴ T + damp² I``, given the blocks of a `RectangleMatrix`."""
    count, _, q = by_lag.shape
    corner, real = min(across, count + 1 - across) - 1, by_lag.dtype.kind != "c"
    # The squares of this window average a half, as the lengths of those diagonals do.
    window = np.sin(np.pi / 2 * np.sin(np.pi / 2 * np.arange(1, corner + 1) / (corner + 1)) ** 2)
    tapered = by_lag.transpose(1, 2, 0).copy()
    tapered[..., :corner] *= window
    tapered[..., count - corner :] *= window[::-1]
    fft = FourierTransform(scipy.fft.next_fast_len(count + across - 1, real), real)
    spectra = fft.forward(tapered)
    power = np.einsum("paf,pbf->abf", spectra.conj(), spectra)
    peaks = power.diagonal().real.max(axis=0)
    blocks = fft.inverse(power)[None, ..., :across].transpose(0, 3, 1, 2).copy()
    first = blocks[0, 0] / 2 + adjoint(blocks[0, 0]) / 2
    with np.errstate(all="ignore"):
        for floor in _FLOORS:
            blocks[0, 0] = first + np.diag(floor * peaks + damp**2)
            result = schur_recursion(blocks[..., 0, 0]) if q == 1 else block_schur_recursion(blocks)
            if (result.pivots.real > 0).all():
                return GohbergSemencul.from_recursion(result).as_inverse()
    raise Declined("the autocorrelation is not positive definite")
