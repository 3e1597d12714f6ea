"""The 2-norm of a matrix of order ``n`` with blocks of order ``q``, from its first columns."""

import numpy as np
import scipy.fft

from hssop._fft.transform import FourierTransform
from hssop._native.dense.stacks import matrix_norm
from hssop._runtime.arrays import Array
from hssop._runtime.norms import max_abs, norm2
from hssop._structures.accuracy import HERMITIAN_TOLERANCE
from hssop._structures.first_columns import channel_sizes, to_blocks


def estimate_norm(columns: Array, n: int, q: int) -> float:
    """Estimate from below, by the first columns and rows and by the Rayleigh quotients of
    sinusoids. The columns may leave out their last zeros.
    """
    blocks, times, real = to_blocks(columns, q, n), n // q, columns.dtype.kind != "c"
    length = blocks.shape[1]
    tapered = np.multiply(
        blocks.transpose(0, 2, 3, 1), np.arange(times, times - length, -1) / times, order="C"
    )
    tapered[..., 0] /= 2
    fft = FourierTransform(scipy.fft.next_fast_len(min(times, 16 * length), real), real)
    spectra = fft.forward(tapered, threads=q > 1)
    symbol = spectra[0] + spectra[-1].swapaxes(0, 1).conj()
    quotients = max_abs(symbol)
    if q > 1 and 0 < quotients < np.inf:
        peak = symbol[..., np.abs(symbol).sum(axis=(0, 1)).argmax()]
        quotients = max(quotients, matrix_norm(peak))
    return max(quotients, *(norm2(column) / q**0.5 for column in columns))


def rounding_asymmetry(band: Array, n: int, q: int, norm: float) -> float | None:
    """Return the norm of the matrix less its adjoint if that is only rounding, or else None."""
    allowed = HERMITIAN_TOLERANCE * norm
    if not max_abs(skew := band[0] - band[1]) <= allowed:
        return None
    if not skew.any():
        return 0.0
    if q > 1:  # a quiet channel is judged by its own size
        sizes = channel_sizes(to_blocks(band, q, n))
        roots = np.sqrt(sizes.diagonal() / sizes.max())
        if (channel_sizes(to_blocks(skew[None], q, n)) > allowed * np.outer(roots, roots)).any():
            return None
    return found if (found := estimate_norm(1j * skew[None], n, q)) <= allowed else None
