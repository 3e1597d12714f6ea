"""The skeleton of a node: a few of its rows, on which any vector in its basis is determined.

This is an interpolative decomposition of the basis. A parent is compressed from the matrix's
entries on its children's skeletons alone, which makes the cost of a level independent of ``n``.
"""

import math
from typing import NamedTuple

from hssop._native.dense.definite import choose_pivots, partial_cholesky, take_pivot
from hssop._native.dense.folding import assign_image
from hssop._native.dense.small import (
    ADD,
    SET,
    SUBTRACT,
    add,
    adjoint_matmul,
    assign,
    assign_adjoint,
    assign_identity,
    block_diagonal_product,
    inner,
    matmul,
    spectral_norm,
)
from hssop._native.hints import optimize_for_size
from hssop._native.llvm.views import block, row
from hssop._runtime.arrays import EPS, Array
from hssop._runtime.jit import subroutine
from hssop._structures.hss_matrix import REVERSED

# The most Newton steps that refine a projector. One is usually enough.
_NEWTON = 40
# Rows within a child's size over 2 to this power are near the split between the children.
_NEAR_SPLIT = 16


class Skeleton(NamedTuple):
    """A compressed node, as its parent needs it."""

    size: int  # the number of rows under it
    even: int  # as for a `NodeBatch`, or `NOT_CENTROSYMMETRIC`
    rows: Array  # the skeleton rows, increasing
    basis: Array  # the orthonormal basis, on those rows
    projector: Array  # from values on those rows to coordinates in the basis
    block: Array  # its diagonal block of the matrix, in those coordinates


@subroutine
def _row_weight(rows: Array, i: int, size: int, leverage: float) -> float:
    """Return how many rows a skeleton row stands for: its neighbours, if its leverage allows."""
    start = (rows[i - 1] + rows[i]) / 2 if i else -0.5
    stop = (rows[i] + rows[i + 1]) / 2 if i + 1 < len(rows) else size - 0.5
    return 1 / max(1 / (stop - start), leverage)


@subroutine
def _near_split(position: int, split: int) -> bool:
    """Return whether a row lies where a node's children meet, which makes it a poor spare row.

    Even and odd vectors mix a child's two ends, so the rounding errors at its outer end appear
    there too. A row that came to stand for many would multiply them by the square root of their
    number.
    """
    return -(split >> _NEAR_SPLIT) <= position - split < split >> _NEAR_SPLIT


@subroutine
def _weight_rows(rows: Array, size: int, basis: Array, weighted: Array, transposed: Array) -> None:
    """Scale each row of the basis by the root of its weight, and find the adjoint of that too."""
    optimize_for_size()
    count, rank = basis.shape
    for i in range(count):
        own = block(basis, i, 0, 1, rank)
        weight = math.sqrt(_row_weight(rows, i, size, inner(own, own)))
        assign(block(weighted, i, 0, 1, rank), weight, own)
    assign_adjoint(transposed, weighted)


@subroutine
def skeletonize(
    first: Skeleton,
    second: Skeleton,
    U: Array,
    parent: Skeleton,
    work: Array,
    integers: Array,
    left: Array,
) -> None:
    """Choose, from the children's skeleton rows, those that determine the parent's basis best.

    If the parent is to have more rows than its rank, the spare ones are evenly spread, so that they
    average out noise.
    """
    optimize_for_size()
    rows, order, top = row(integers, 0), row(integers, 1), len(first.rows)
    count, rank = len(rows), U.shape[1]
    for i in range(count):
        rows[i] = first.rows[i] if i < top else first.size + second.rows[i - top]
    gram, known = block(work, 0, 0, count, count), block(work, 0, count, count, rank)
    transposed = block(work, count, 0, rank, count)
    weighted = block(work, count, count, count, rank)
    block_diagonal_product(known, first.basis, second.basis, U, SET)
    _weight_rows(rows, parent.size, known, weighted, transposed)
    matmul(gram, SET, weighted, transposed)
    choose_pivots(gram, rank, order, transposed, left)
    taken, spare, free, near_split = 0, len(parent.rows) - rank, count - rank, 0
    for i in range(count):
        near_split += left[i] > -math.inf and _near_split(rows[i], first.size)
    avoids_split = free - near_split >= spare
    free -= near_split * avoids_split
    due = free // 2
    for i in range(count):
        if left[i] > -math.inf:
            if avoids_split and _near_split(rows[i], first.size):
                continue
            due += spare
            if due < free:
                continue
            due -= free
        parent.rows[taken] = rows[i]
        assign(block(parent.basis, taken, 0, 1, rank), 1.0, block(known, i, 0, 1, rank))
        taken += 1


@subroutine
def skeletonize_in_pairs(
    first: Skeleton, U: Array, parent: Skeleton, work: Array, left: Array
) -> None:
    """Choose a centrosymmetric parent's skeleton in mirror pairs, and find its projector.

    Sums and differences on those rows determine the even and the odd vectors separately, for a
    quarter of the work. Each pair is the one that adds most to both volumes. That keeps pairs away
    from the middle, where odd vectors vanish. So unless the even vectors have a pair to themselves,
    a spare pair goes there.
    """
    optimize_for_size()
    top, (width, rank), pairs = len(first.rows), U.shape, len(parent.rows) // 2
    known, weighted = block(work, 0, 0, top, rank), block(work, top, 0, top, rank)
    transposed, parities = block(work, 2 * top, 0, rank, top), (parent.even, rank - parent.even)
    matmul(known, SET, first.basis, block(U, 0, 0, width // 2, rank))
    _weight_rows(first.rows, first.size, known, weighted, transposed)
    for odd in range(2):
        gram, at = block(work, odd * top, rank, top, top), odd * parent.even
        own = block(weighted, 0, at, top, parities[odd])
        matmul(gram, SET, own, block(transposed, at, 0, parities[odd], top))
        for j in range(top):
            left[odd, j] = gram[j, j].real
    larger = int(parities[1] > parities[0])
    mine, other = row(left, larger), row(left, 1 - larger)
    for i in range(parities[larger]):
        pivot, most = 0, -1.0
        for j in range(top):
            gain = mine[j] * (other[j] if i < parities[1 - larger] else 1.0)
            if mine[j] != -math.inf and not gain <= most:  # even NaN must take a new row
                pivot, most = j, gain
        for odd in range(2):
            if i < parities[odd]:
                gram = block(work, odd * top, rank, top, top)
                factor = block(work, odd * top, rank + top, pairs, top)
                take_pivot(gram, i, pivot, factor, row(left, odd))
    if pairs > parities[larger]:
        middle = -1
        for j in range(top):
            if mine[j] != -math.inf and (middle < 0 or not _near_split(first.rows[j], first.size)):
                middle = j
        mine[middle] = -math.inf
    taken = 0
    for j in range(top):
        if mine[j] == -math.inf:
            image = 2 * pairs - 1 - taken
            parent.rows[taken], parent.rows[image] = first.rows[j], parent.size - 1 - first.rows[j]
            for k in range(rank):
                parent.basis[taken, k] = known[j, k]
                parent.basis[image, k] = known[j, k] if k < parent.even else -known[j, k]
            taken += 1
    for odd in range(2):
        at, count = odd * parent.even, parities[odd]
        half = block(parent.projector, at, 0, count, pairs)
        rest = block(parent.projector, at, pairs, count, pairs)
        basis = block(parent.basis, 0, at, pairs, count)
        find_projector(parent.rows[:pairs], first.size, basis, half, work)
        assign(half, 0.5, half)
        assign_image(rest, 1.0 - 2 * odd, half, REVERSED)


@subroutine
def find_projector(rows: Array, size: int, basis: Array, projector: Array, work: Array) -> None:
    """Find the weighted pseudoinverse of a basis, by the normal equations and Newton's
    iteration.
    """
    optimize_for_size()
    count, rank = basis.shape
    weighted, transposed = block(work, 0, 0, count, rank), block(work, count, 0, rank, count)
    for i in range(count):
        own = block(basis, i, 0, 1, rank)
        leverage = inner(own, own)
        weight = _row_weight(rows, i, size, leverage)
        if count == rank and leverage:  # weights cannot change the inverse, so they balance it
            weight = 1 / leverage
        assign(block(weighted, i, 0, 1, rank), weight, own)
    assign_adjoint(transposed, weighted)
    system = block(work, 0, 0, rank, 2 * rank)
    gram, root = block(system, 0, 0, rank, rank), block(system, 0, rank, rank, rank)
    matmul(gram, SET, transposed, basis)
    for i in range(rank):
        gram[i, i] *= 1 + 4 * count * EPS  # so that rounding cannot make it indefinite
    assign_identity(root, 1.0)
    partial_cholesky(system, rank)
    adjoint_matmul(gram, SET, root, root)
    matmul(projector, SET, gram, transposed)
    for _ in range(_NEWTON):
        assign_identity(gram, 1.0)
        matmul(gram, SUBTRACT, projector, basis)
        assign(transposed, 1.0, projector)
        matmul(projector, ADD, gram, transposed)
        if inner(gram, gram) < EPS:
            break


@subroutine
def restrict_block(
    first: Array, second: Array, D: Array, U: Array, node: Skeleton, halves: bool, children: int,
    work: Array,
) -> float:  # fmt: skip
    """Find the node's ``block`` from its children's, and return its norm in their bases.

    A symmetric block of a centrosymmetric node does not mix even and odd vectors, so with
    ``halves`` the two are found separately.
    """
    optimize_for_size()
    size, split, rest = len(D) >> halves, len(first), 0 if halves else len(second)
    full, norm = block(work, 0, 0, size, size), 0.0
    assign_identity(node.block, 0.0)
    for odd in range(1 + halves):
        at = odd * node.even
        rank = node.even if halves and not odd else U.shape[1] - at
        basis, image = block(U, 0, at, size, rank), block(work, size, 0, size, rank)
        if halves:
            assign_image(full, 1.0 - 2 * odd, block(D, 0, size, size, size), children)
            add(full, 1.0, block(D, 0, 0, size, size))
        else:
            assign(full, 1.0, D)
        add(block(full, 0, 0, split, split), 1.0, first)
        add(block(full, split, split, rest, rest), 1.0, block(second, 0, 0, rest, rest))
        matmul(image, SET, full, basis)
        assign(image, 1.0 + halves, image)
        adjoint_matmul(block(node.block, at, at, rank, rank), SET, basis, image)
        norm = max(norm, spectral_norm(full, block(work, size, 0, 1, size)))
    return norm
