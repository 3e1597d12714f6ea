"""A preconditioner that is exact for the entries near the diagonal, whatever the gaps.

Of all matrices that share a block tridiagonal band, one has a block tridiagonal inverse: the sum of
the inverses of overlapping pairs of blocks, less those of the overlaps. For a covariance this is
Vecchia's approximation, and it is positive definite.
"""

from collections.abc import Callable

import numpy as np

from hssop._apply.convolution import by_rows
from hssop._core.blas import serial_blas
from hssop._core.form import Array
from hssop._fft.refine import Way

_BLOCK = 32  # applying blocks of this order costs about one FFT product
_SLAB = 256  # pairs inverted together


def local_inverse(at: Callable[[Array], Array], keep: Array, extra: Array) -> Way | None:
    """For the matrix ``at(keep[:, None] - keep) + diag(extra)``. None if a block is singular."""
    n, count = len(keep), -(-len(keep) // _BLOCK) - 1
    rows = np.arange(count)[:, None] * _BLOCK + np.arange(2 * _BLOCK)
    pairs = np.empty((count, 2 * _BLOCK, 2 * _BLOCK), np.result_type(at(keep[:0]), extra))
    for first in range(0, count, _SLAB):
        chosen = rows[first : first + _SLAB]
        inside, chosen = chosen < n, np.minimum(chosen, n - 1)
        blocks = at(keep[chosen][:, :, None] - keep[chosen][:, None, :]).astype(pairs.dtype)
        blocks *= inside[:, :, None] & inside[:, None, :]
        blocks.reshape(len(blocks), -1)[:, :: 2 * _BLOCK + 1] += np.where(inside, extra[chosen], 1)
        try:
            with serial_blas():
                inverses = np.linalg.inv(blocks)
                overlaps = slice(int(not first), None), slice(_BLOCK), slice(_BLOCK)
                inverses[overlaps] -= np.linalg.inv(blocks[overlaps])
        except np.linalg.LinAlgError:
            return None
        pairs[first : first + _SLAB] = inverses

    def times(x: Array) -> Array:
        padded = np.zeros((len(x), count + 1, _BLOCK), x.dtype)
        padded.reshape(len(x), -1)[:, :n] = x
        halves = (pairs @ padded.reshape(len(x), -1)[:, rows, None]).reshape(
            len(x), count, 2, _BLOCK
        )
        padded[:, :-1], padded[:, -1] = halves[:, :, 0], 0
        padded[:, 1:] += halves[:, :, 1]
        return padded.reshape(len(x), -1)[:, :n]

    return Way("local blocks", lambda b: by_rows(times, b, pairs.dtype), [pairs, rows])
