"""Powers of two that bring the channels of a block Toeplitz matrix to one size.

Channels in different units make a matrix ill-conditioned in a way that costs a solve no accuracy.
The scales come from Ruiz's iteration, which divides each row and each column by the root of its
largest entry. It gives a Hermitian matrix the same scales on both sides.
"""

import math

import numpy as np

from hssop._native.hints import optimize_for_size
from hssop._runtime.arrays import Array
from hssop._runtime.jit import jit, subroutine

_MOST_SWEEPS = 16  # each halves the exponents that are left


def channel_scales(sizes: Array) -> tuple[Array, Array]:
    """Return those of the rows and the columns, given the size of each pair of channels."""
    if sizes.ndim != 2 or sizes.shape[0] != sizes.shape[1]:
        raise AssertionError("the sizes are not square")
    scales = np.empty((4, len(sizes)))
    _find_scales(np.array(sizes, float, order="C"), scales)
    return scales[0], scales[1]


@subroutine
def find_scales(sizes: Array, scales: Array) -> None:
    """Put them in the first two of the four rows of ``scales``. A silent channel gets 1."""
    optimize_for_size()
    q = len(sizes)
    for a in range(q):
        scales[0, a] = scales[1, a] = 1.0
    for _ in range(_MOST_SWEEPS):
        for a in range(q):
            scales[2, a] = scales[3, a] = 0.0
        for a in range(q):
            for b in range(q):
                size = sizes[a, b] * scales[0, a] * scales[1, b]
                scales[2, a], scales[3, b] = max(scales[2, a], size), max(scales[3, b], size)
        even = True
        for side in range(2):
            for a in range(q):
                size = scales[2 + side, a]
                if 0 < size < math.inf and not 0.5 <= size < 8:
                    scales[side, a] *= math.ldexp(1.0, -((math.frexp(size)[1] - 1) // 2))
                    even = False
        if even:
            return


@jit
def _find_scales(sizes: Array, scales: Array) -> None:
    find_scales(sizes, scales)
