"""The sums along the diagonals of a positive definite tree's inverse, in O(k n log² n).

By the Cholesky factorization, the inverse is the sum of ``x xᵀ`` over one vector ``x`` for each
unknown that is eliminated, which is zero outside that unknown's node. So the sums are those of the
vectors' autocorrelations, which are found by FFT, level by level and once for each class of node.
"""

import math

import numpy as np

from hssop._fft.transform import FourierTransform
from hssop._hss.diagonal import hss_diagonal
from hssop._hss.factor import cholesky
from hssop._hss.factor.prepare import prepare
from hssop._native.dense.stacks import matmul_stacks
from hssop._runtime import checks
from hssop._runtime.arrays import Array, adjoint
from hssop._runtime.threads import for_each
from hssop._structures.hss_matrix import child_slots, select_classes
from hssop._structures.modified_hss import ModifiedHSS

_IN_CACHE = 1 << 15  # the entries that are transformed at a time


def inverse_sums(matrix: ModifiedHSS, norm: float, diagonal: bool) -> tuple[Array, Array | None]:
    """Return the sums at each lag from 0, for a real tree with ``V = Uᵀ``, with zeros at its gaps.

    Return the inverse's ``diagonal`` too, if it is wanted. It raises `NotDefiniteError`.
    """
    system = prepare(matrix, matrix.hss, norm, shrink=False)
    system.require_memory(1.2)
    rank = max(batch.rank for batch in system.hss.batches())
    checks.require_memory(4 * rank * system.hss.n, float, "the gradient")
    inverse = cholesky.inverse(system, math.inf).hss
    sums, bases = np.zeros(inverse.n), list[Array]()
    for height, level in enumerate(inverse.levels):
        slots = list(child_slots(inverse.levels[height - 1], level)) if height else []
        below, bases = bases, []
        for index, batch in enumerate(level):
            # The basis, and then the node's vectors, as rows: first in its children's bases.
            rows = np.concatenate([batch.V, adjoint(batch.D)], axis=1)
            if height:
                parts = [
                    matmul_stacks(
                        rows[..., slot.rows], select_classes(below[slot.child], slot.classes)
                    )
                    for slot in slots
                    if slot.parent == index
                ]
                rows = np.concatenate(parts, axis=2)
            elif (weights := system.leaves[index].weights) is not None:
                rows = rows * (weights != 0)[:, None]
            bases.append(rows[:, : batch.rank])
            counts = np.array([batch.count]) if batch.classes is None else batch.classes.counts
            own = _autocorrelation(rows[:, batch.rank :], counts)
            sums[: len(own)] += own
    return sums, hss_diagonal(ModifiedHSS(inverse, True, system.gaps)) if diagonal else None


def _autocorrelation(stack: Array, counts: Array) -> Array:
    """Return the sum over the rows of a stack, each of whose matrices is taken that many times."""
    (_, height, length), fft = stack.shape, FourierTransform.linear(stack.shape[2])
    rows = max(_IN_CACHE // length, 4)
    step = max(rows // (height or 1), 1)
    starts = [(i, j) for i in range(0, len(stack), step) for j in range(0, height, rows)]
    powers = np.zeros((len(starts), fft.size // 2 + 1))

    def add(task: int) -> None:
        i, j = starts[task]
        parts = fft.forward(stack[i : i + step, j : j + rows], threads=False).view(float)
        squares = np.einsum("ijk,ijk,i->k", parts, parts, counts[i : i + step].astype(float))
        powers[task] = squares[::2] + squares[1::2]

    for_each(add, range(len(starts)))
    return fft.inverse(powers.sum(axis=0))[:length]
