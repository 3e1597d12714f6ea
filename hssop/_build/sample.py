"""The kernel on the skeleton rows of two siblings: their parent's block row, and their coupling.

Under a mirrored parent, the second child is read on the mirror image of the first one's rows. Sums
and differences then give the even and the odd part of each column, which are compressed apart. The
columns on one side of the node are mirror images of those on the other, and so are never read.

A sample has a row for each skeleton row. Its columns lie at some distances from the parent, first
to the left and then to the right. Any others are the first child's rows, for the coupling.
"""

import math

from hssop._core.form import Array
from hssop._core.jit import bit_length, keep_small, squared, subroutine
from hssop._dense.small import SET, assign_adjoint, product
from hssop._dense.views import block, entry, row

REACH = 10  # an error is held relative to the norm of a block so many levels above its own


@subroutine
def list_lags(
    first: Array, second: Array, split: int, size: int, mirrored: bool, distances: Array,
    left: int, at: Array,
) -> None:  # fmt: skip
    """The lag of each entry of a sample, given the children's rows and the first one's size."""
    top, count = len(first), len(distances)
    for i in range(len(at)):
        lags, place = row(at, i), first[i] if i < top else split + second[i - top]
        if mirrored and i >= top:
            place = size - 1 - first[i - top]
        for j in range(count):
            lags[j] = distances[j] + (place if j < left else size - 1 - place)
        # The coupling is read below the diagonal; if mirrored, with the first child's rows so.
        start, step = (1, 0) if i < top else (size - place, 1) if mirrored else (place, -1)
        for j in range(len(lags) - count):
            lags[count + j] = start + step * first[j]


@subroutine
def project(
    first: Array, second: Array, values: Array, at: Array, distances: Array, left: int, size: int,
    allowed: Array, noise: Array, rounding: float, A: Array, scale: Array,
) -> None:  # fmt: skip
    """A sample's columns in the children's coordinates, each in units of the error it may keep.

    That is the larger of its share of ``allowed`` and its noise; both have an entry to an octave.
    ``A`` is a stack of one matrix, or of the even and the odd. The values are overwritten.
    """
    (rank, top), count, rows, mirrored = first.shape, len(distances), len(at), len(A) > 1
    for side in range(len(values)):
        V = block(entry(values, side), 0, 0, rows, count)
        for j in range(count):
            scale[j] = 0.0
        for i in range(rows):
            own, gain = row(V, i), 0.0
            projector, column = (first, i) if i < top else (second, i - top)
            for k in range(len(projector)):
                gain += squared(projector[k, column])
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
            share = allowed[bit_length(max(distance, min(size, distance << REACH)))]
            scale[j] = 1 / max(share / math.sqrt(repeats), math.sqrt(scale[j]))
        for i in range(top if mirrored else rows):
            own, other = row(V, i), row(V, i + top * mirrored)
            if mirrored:
                for j in range(count):
                    a, b = own[j], other[j]
                    own[j], other[j] = (a + b) * scale[j], (a - b) * scale[j]
            else:
                for j in range(count):
                    own[j] *= scale[j]
        upper = block(entry(A, 0), 0, side * count, rank, count)
        lower = block(entry(A, 1), 0 if mirrored else rank, side * count, len(second), count)
        product(upper, SET, first, block(V, 0, 0, top, count))
        product(lower, SET, second, block(V, top, 0, rows - top, count))


@subroutine
def couple(first: Array, second: Array, values: Array, even: int, D: Array, work: Array) -> None:
    """Fill in the parent's ``D``. ``even`` is the children's if it is mirrored, and else negative.

    Both sides take the same arithmetic, so the form keeps any symmetry exactly.
    """
    keep_small()
    (rank, top), (other, bottom) = first.shape, second.shape
    turned, half = block(work, 0, 0, top, rank), block(work, top, 0, bottom, rank)
    B = block(D, rank, 0, other, rank)
    assign_adjoint(turned, first)
    for side in range(len(values) - 1, -1, -1):
        sample = block(entry(values, side), top, values.shape[2] - top, bottom, top)
        product(half, SET, sample, turned)
        product(B, SET, second, half)
        for i in range(rank if even >= 0 else 0):  # it is symmetric but for the first child's signs
            for j in range(i + 1):
                mean = (B[i, j] + B[j, i]) / 2
                B[i, j], B[j, i] = mean if j < even else -mean, mean if i < even else -mean
        if side == len(values) - 1:
            assign_adjoint(block(D, 0, rank, rank, other), B)
