"""A quick proof that no tree of a given rank can be accurate, from one sample of a block row.

It takes one pivoted QR of a matrix about as large as the rank.
"""

import math
from typing import Any

import numpy as np
import scipy.linalg

from hssop._entries.entries import Entries
from hssop._native.dense.pivoting import pivoted_basis, residual_norm
from hssop._runtime.arrays import Array
from hssop._structures.accuracy import MIN_RTOL

_SPARE = 1.25  # the rows that are sampled for each vector that the rank allows
_LARGE = 128  # from this rank, the Gram matrix is tried first
_RESOLVED = 1e-6  # it shows an error down to this fraction of the longest column


def lags_to_test(entries: Entries, lag: int, rank: int) -> Array:
    """Return equally spaced lags through ``lag``, over as wide a range as a block row has there.

    A kink, a jump or a spike at that lag then gives every row of the sample a direction of its own.
    The lags are multiples of the block size, so that the sample is Toeplitz.
    """
    n, lag = entries.n // entries.block_size, lag // entries.block_size
    half = min(int(_SPARE * rank) // 2 + 1, n // 3)
    stride = max(1, min(lag, (n - lag) // 2) // max(half, 1))
    while math.gcd(stride, n) > 1:  # a chirp's samples would repeat
        stride -= 1
    first = min(max(lag - stride * (half - 1), 1), n - 1 - stride * (3 * half - 2))
    return entries.block_size * first + entries.block_size * stride * np.arange(3 * half - 1)


def error_at_rank(entries: Entries, at: Array, rank: int, floor: float) -> float:
    """Return the error that ``rank`` vectors leave in the sample, or 0 if it is below ``floor``.

    The sample is a submatrix, so they leave about as large an error in the matrix, or a larger one.
    """
    half = (len(at) + 1) // 3
    if 2 * half <= rank:
        return 0.0
    left = np.concatenate(
        entries.at(at).take(np.arange(2 * half)[:, None] + np.arange(half), 1), axis=1
    )
    sample = np.concatenate([left, left[::-1].conj()], axis=1)
    # The sample's own rounding has full rank, and proves nothing.
    floor = max(floor, MIN_RTOL * float(np.linalg.norm(sample, axis=0).max()))
    if rank >= _LARGE and (left_out := _error_from_gram(sample, rank)) > floor:
        return left_out
    basis = pivoted_basis(sample, floor, rank + 1)[0]
    return residual_norm(sample, basis[:, :rank]) if basis.shape[1] > rank else 0.0


def _error_from_gram(sample: Array, rank: int) -> float:
    """Return the same error in a tenth of the time, or 0 if it is too small to show in squares."""
    gram = sample.conj().T @ sample
    tolerance = _RESOLVED**2 * gram.diagonal().real.max()
    pivoted_cholesky: Any = scipy.linalg.get_lapack_funcs("pstrf", (gram,))
    factor, _, found, _ = pivoted_cholesky(gram, tol=tolerance)
    return float(factor[rank, rank].real) if found > rank else 0.0
