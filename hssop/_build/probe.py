"""A quick proof that no tree of a given rank can be accurate, from one sample of a block row."""

import numpy as np

from hssop._build.lags import Lags
from hssop._core.accuracy import ROUNDING
from hssop._core.form import Array
from hssop._dense.pivoting import pivoted_basis, residual_norm

_SPARE = 1.25  # rows sampled for each vector that the rank allows


def probed_lags(n: int, lag: int, rank: int) -> Array:
    """Equally spaced lags through ``lag``, over as wide a range as a node's block row has there.

    A kink, a jump or a spike at that lag then gives every row of the sample a vector of its own.
    """
    half = min(int(_SPARE * rank) // 2 + 1, n // 3)
    stride = max(1, min(lag, (n - lag) // 2) // max(half, 1))
    first = min(max(lag - stride * (half - 1), 1), n - 1 - stride * (3 * half - 2))
    return first + stride * np.arange(3 * half - 1)


def error_at_rank(lags: Lags, at: Array, rank: int, floor: float) -> float:
    """What ``rank`` vectors leave of the sample on `probed_lags`; 0 if that is below ``floor``.

    The sample is a submatrix, so they leave about as much of the matrix, or more.
    """
    half = (len(at) + 1) // 3
    if 2 * half <= rank:
        return 0.0
    left = np.concatenate(lags(at).take(np.arange(2 * half)[:, None] + np.arange(half), 1), axis=1)
    sample = np.concatenate([left, left[::-1].conj()], axis=1)
    # The sample's own rounding has full rank, and proves nothing.
    floor = max(floor, ROUNDING * float(np.linalg.norm(sample, axis=0).max()))
    basis = pivoted_basis(sample, floor, rank + 1)[0]
    return residual_norm(sample, basis[:, :rank]) if basis.shape[1] > rank else 0.0
