"""A preconditioner that is exact for the entries near the diagonal, whatever the gaps, in O(n).

Of all matrices that share a block tridiagonal band, one has a block tridiagonal inverse. That is
the sum of the inverses of overlapping pairs of blocks, less those of the overlaps. For a covariance
this is Vecchia's approximation, and it is positive definite.
"""

from collections.abc import Callable

import numpy as np

from hssop._dispatch.plan import Declined
from hssop._runtime.arrays import Array, by_rows
from hssop._runtime.blas import serial_blas
from hssop._structures.approximate_inverse import ApproximateInverse

_BLOCK = 32  # applying blocks of this order costs about one FFT product
_AT_ONCE = 256  # the pairs that are inverted together


def block_tridiagonal_inverse(
    at: Callable[[Array, Array], Array], keep: Array, diagonal: Array
) -> ApproximateInverse:
    """Approximate the inverse of ``at(keep[:, None], keep) + diag(diagonal)``, or decline."""
    n, count = len(keep), -(-len(keep) // _BLOCK) - 1
    rows = np.arange(count)[:, None] * _BLOCK + np.arange(2 * _BLOCK)
    pairs = np.empty(
        (count, 2 * _BLOCK, 2 * _BLOCK), np.result_type(at(keep[:0], keep[:0]), diagonal)
    )
    for first in range(0, count, _AT_ONCE):
        chosen = rows[first : first + _AT_ONCE]
        inside, chosen = chosen < n, np.minimum(chosen, n - 1)
        blocks = at(keep[chosen][:, :, None], keep[chosen][:, None, :]).astype(pairs.dtype)
        blocks *= inside[:, :, None] & inside[:, None, :]
        blocks.reshape(len(blocks), -1)[:, :: 2 * _BLOCK + 1] += np.where(
            inside, diagonal[chosen], 1
        )
        try:
            with serial_blas():
                inverses = np.linalg.inv(blocks)
                overlaps = slice(int(not first), None), slice(_BLOCK), slice(_BLOCK)
                inverses[overlaps] -= np.linalg.inv(blocks[overlaps])
        except np.linalg.LinAlgError:
            raise Declined("a block is singular") from None
        pairs[first : first + _AT_ONCE] = inverses

    def matmat(x: Array) -> Array:
        padded = np.zeros((len(x), count + 1, _BLOCK), x.dtype)
        padded.reshape(len(x), -1)[:, :n] = x
        halves = (pairs @ padded.reshape(len(x), -1)[:, rows, None]).reshape(
            len(x), count, 2, _BLOCK
        )
        padded[:, :-1], padded[:, -1] = halves[:, :, 0], 0
        padded[:, 1:] += halves[:, :, 1]
        return padded.reshape(len(x), -1)[:, :n]

    return ApproximateInverse(lambda b: by_rows(matmat, b, pairs.dtype), [pairs, rows])
