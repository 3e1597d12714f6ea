"""The kernel on the skeleton rows of two siblings: their parent's block row, and their coupling.

Under a mirrored parent, the second child is read on the mirror image of the first one's rows. Sums
and differences then give the even and the odd part of each column, which are compressed apart. The
columns on one side of the node are mirror images of those on the other, and so are never read.
"""

import math

import numpy as np

from hssop._build.lags import Lags
from hssop._build.node import Node
from hssop._core.form import Array
from hssop._core.jit import bit_length, jit, squared
from hssop._dense.pivoting import padded
from hssop._dense.small import SET, assign_adjoint, block, product, row


class Sample:
    """The columns at ``distances`` from two nodes' parent; the first ``left`` lie to its left.

    With ``coupled``, the block between the two is read as well.
    """

    def __init__(
        self, lags: Lags, first: Node, second: Node, mirrored: bool, distances: Array, left: int,
        coupled: bool,
    ) -> None:  # fmt: skip
        self._first, self._second, self._mirrored = first, second, mirrored
        self._distances, self._left, self._size = distances, left, first.size + second.size
        shape = len(first.rows) + len(second.rows), len(distances) + len(first.rows) * coupled
        self._at = np.empty(shape, np.int64)
        _list_lags(
            first.rows, second.rows, first.size, self._size, mirrored, distances, left, self._at
        )
        self._values = lags(self._at)

    def columns(self, allowed: Array, noise: Array, rounding: float) -> Array:
        """Padded, in the children's coordinates, and each in units of the error that it may keep.

        There is one matrix, or if they are mirrored an even and an odd. Call it just once.
        ``allowed`` and ``noise`` have an entry for each octave, and ``rounding`` is relative.
        """
        first, second, values = self._first.projector, self._second.projector, self._values
        rows = len(first) if self._mirrored else len(first) + len(second)
        shape = padded(rows, len(values) * len(self._distances))
        A = np.zeros((1 + self._mirrored, *shape), values.dtype)
        _project(
            first, second, values, self._at, self._distances, self._left, self._size, allowed,
            noise, rounding, A, np.empty(len(self._distances)),
        )  # fmt: skip
        return A

    def coupling(self) -> Array:
        """The parent's ``D``."""
        first, second = self._first.projector, self._second.projector
        size, dtype = len(first) + len(second), first.dtype
        D, rows = np.zeros((size, size), dtype), len(self._at)
        even = self._first.even if self._mirrored else None
        work = np.empty((2 * rows, rows), dtype)
        _couple(first, second, self._values, -1 if even is None else even, D, work)
        return D


@jit
def _list_lags(
    first: Array, second: Array, split: int, size: int, mirrored: bool, distances: Array,
    left: int, at: Array,
) -> None:  # fmt: skip
    top, count = len(first), len(distances)
    for i in range(len(at)):
        place = (
            first[i]
            if i < top
            else size - 1 - first[i - top]
            if mirrored
            else split + second[i - top]
        )
        for j in range(count):
            at[i, j] = distances[j] + (place if j < left else size - 1 - place)
        for j in range(at.shape[1] - count):
            if i < top:
                at[i, count + j] = 1  # never used
            elif mirrored:
                at[i, count + j] = 1 + first[i - top] + first[j]
            else:
                at[i, count + j] = place - first[j]


@jit
def _project(
    first: Array, second: Array, values: Array, at: Array, distances: Array, left: int, size: int,
    allowed: Array, noise: Array, rounding: float, A: Array, scale: Array,
) -> None:  # fmt: skip
    """Divide each column by the larger of its share of the tolerance and its noise, and project."""
    (rank, top), count, rows, mirrored = first.shape, len(distances), len(at), len(A) > 1
    for side in range(len(values)):
        V = block(values[side], 0, 0, rows, count)
        for j in range(count):
            scale[j] = 0.0
        for i in range(rows):
            own, gain = row(V, i), 0.0
            for k in range(rank if i < top else len(second)):
                gain += squared(first[k, i] if i < top else second[k, i - top])
            for j in range(count):
                scale[j] += gain * rounding**2 * squared(own[j])
            for j in range(count if len(noise) else 0):
                scale[j] += gain * noise[bit_length(at[i, j])] ** 2
            for j in range(left, count):
                own[j] = own[j].conjugate()
        for j in range(count):
            # A column stands for all in its octave, and its error recurs in each node that sees it.
            distance = distances[j]
            repeats = distance * max(distance / size, 1.0)
            # A near column answers to a small block's norm, or a huge node would blur its entries.
            share = allowed[bit_length(max(distance, min(size, distance << 10)))]
            scale[j] = 1 / max(share / math.sqrt(repeats), math.sqrt(scale[j]))
        for i in range(top if mirrored else rows):
            own, other = row(V, i), row(V, i + top * mirrored)
            if mirrored:
                for j in range(count):
                    own[j], other[j] = (
                        (own[j] + other[j]) * scale[j],
                        (own[j] - other[j]) * scale[j],
                    )
            else:
                for j in range(count):
                    own[j] *= scale[j]
        product(block(A[0], 0, side * count, rank, count), SET, first, block(V, 0, 0, top, count))
        lower = block(A[-1], 0 if mirrored else rank, side * count, len(second), count)
        product(lower, SET, second, block(V, top, 0, rows - top, count))


@jit
def _couple(first: Array, second: Array, values: Array, even: int, D: Array, work: Array) -> None:
    """Both sides take the same arithmetic, so the form keeps any symmetry exactly."""
    (rank, top), (other, bottom) = first.shape, second.shape
    turned, half = block(work, 0, 0, top, rank), block(work, top, 0, bottom, rank)
    B = block(D, rank, 0, other, rank)
    assign_adjoint(turned, first)
    for side in range(len(values) - 1, -1, -1):
        product(half, SET, block(values[side], top, values.shape[2] - top, bottom, top), turned)
        product(B, SET, second, half)
        for i in range(rank if even >= 0 else 0):  # it is symmetric but for the first child's signs
            for j in range(i + 1):
                mean = (B[i, j] + B[j, i]) / 2
                B[i, j], B[j, i] = mean if j < even else -mean, mean if i < even else -mean
        if side == len(values) - 1:
            assign_adjoint(block(D, 0, rank, rank, other), B)
