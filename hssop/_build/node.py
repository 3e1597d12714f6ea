"""A node as compression knows it: on a few *skeleton* rows, which determine all of its basis."""

import math
from typing import NamedTuple

from hssop._core.form import EPS, REVERSED, Array
from hssop._core.jit import keep_small, subroutine
from hssop._dense.definite import choose_pivots, eliminate, take_pivot
from hssop._dense.mirror import assign_image
from hssop._dense.small import (
    ADD,
    SET,
    SUBTRACT,
    add,
    adjoint_product,
    assign,
    assign_adjoint,
    assign_identity,
    diagonal_times,
    inner,
    product,
    spectral_norm,
)
from hssop._dense.views import block, row

_NEWTON = 40  # the most steps that refine a projector; one is the rule
_SEAM = 16  # halvings of a node's size that give the width of its seam


class Node(NamedTuple):
    size: int
    even: int  # as for a run, or `NOT_MIRRORED`
    rows: Array
    basis: Array  # on those rows
    projector: Array  # from values on those rows to coordinates in the basis
    block: Array  # its diagonal block of the matrix, in those coordinates


@subroutine
def _stands_for(rows: Array, i: int, size: int, leverage: float) -> float:
    """How many rows one stands for: its neighbours, as far as its leverage allows."""
    start = (rows[i - 1] + rows[i]) / 2 if i else -0.5
    stop = (rows[i] + rows[i + 1]) / 2 if i + 1 < len(rows) else size - 0.5
    return 1 / max(1 / (stop - start), leverage)


@subroutine
def _on_seam(place: int, split: int) -> bool:
    """Whether a row lies where a node's children meet, and so makes a poor spare one.

    Even and odd vectors mix a child's two ends, so the rounding at its outer end turns up there
    too. A row that came to stand for many would multiply that by the root of their number.
    """
    return -(split >> _SEAM) <= place - split < split >> _SEAM


@subroutine
def _weigh(rows: Array, size: int, basis: Array, weighted: Array, turned: Array) -> None:
    """The basis with each row scaled to the rows that it stands for, and the adjoint of that."""
    keep_small()
    count, rank = basis.shape
    for i in range(count):
        own = block(basis, i, 0, 1, rank)
        weight = math.sqrt(_stands_for(rows, i, size, inner(own, own)))
        assign(block(weighted, i, 0, 1, rank), weight, own)
    assign_adjoint(turned, weighted)


@subroutine
def skeletonize(
    first: Node, second: Node, U: Array, parent: Node, work: Array, integers: Array, left: Array
) -> None:
    """Of the children's rows, keep those that determine their parent's basis best.

    Any room that it has past its rank goes to rows that are evenly spread, which average noise.
    """
    keep_small()
    rows, order, top = row(integers, 0), row(integers, 1), len(first.rows)
    count, rank = len(rows), U.shape[1]
    for i in range(count):
        rows[i] = first.rows[i] if i < top else first.size + second.rows[i - top]
    gram, known = block(work, 0, 0, count, count), block(work, 0, count, count, rank)
    turned, weighted = block(work, count, 0, rank, count), block(work, count, count, count, rank)
    diagonal_times(known, first.basis, second.basis, U)
    _weigh(rows, parent.size, known, weighted, turned)
    product(gram, SET, weighted, turned)
    choose_pivots(gram, rank, order, turned, left)
    taken, spare, free, seam = 0, len(parent.rows) - rank, count - rank, 0
    for i in range(count):
        seam += left[i] > -math.inf and _on_seam(rows[i], first.size)
    choosy = free - seam >= spare
    free -= seam * choosy
    due = free // 2
    for i in range(count):
        if left[i] > -math.inf:
            if choosy and _on_seam(rows[i], first.size):
                continue
            due += spare
            if due < free:
                continue
            due -= free
        parent.rows[taken] = rows[i]
        assign(block(parent.basis, taken, 0, 1, rank), 1.0, block(known, i, 0, 1, rank))
        taken += 1


@subroutine
def skeletonize_in_pairs(first: Node, U: Array, parent: Node, work: Array, left: Array) -> None:
    """For a mirrored parent: rows of its first child and their mirror images, and its projector.

    Sums and differences on those determine the even and the odd vectors apart, for a quarter of the
    work. Each pair is the one that adds most to both volumes. That keeps it from the middle, where
    odd vectors vanish; so unless the even ones have a pair to themselves, a spare one goes there.
    """
    keep_small()
    top, (width, rank), pairs = len(first.rows), U.shape, len(parent.rows) // 2
    known, weighted = block(work, 0, 0, top, rank), block(work, top, 0, top, rank)
    turned, sorts = block(work, 2 * top, 0, rank, top), (parent.even, rank - parent.even)
    product(known, SET, first.basis, block(U, 0, 0, width // 2, rank))
    _weigh(first.rows, first.size, known, weighted, turned)
    for odd in range(2):
        gram, at = block(work, odd * top, rank, top, top), odd * parent.even
        own = block(weighted, 0, at, top, sorts[odd])
        product(gram, SET, own, block(turned, at, 0, sorts[odd], top))
        for j in range(top):
            left[odd, j] = gram[j, j].real
    larger = int(sorts[1] > sorts[0])
    mine, other = row(left, larger), row(left, 1 - larger)
    for i in range(sorts[larger]):
        pivot, most = 0, -1.0
        for j in range(top):
            gain = mine[j] * (other[j] if i < sorts[1 - larger] else 1.0)
            if mine[j] != -math.inf and not gain <= most:  # even NaN must take a new row
                pivot, most = j, gain
        for odd in range(2):
            if i < sorts[odd]:
                gram = block(work, odd * top, rank, top, top)
                factor = block(work, odd * top, rank + top, pairs, top)
                take_pivot(gram, i, pivot, factor, row(left, odd))
    if pairs > sorts[larger]:
        middle = -1
        for j in range(top):
            if mine[j] != -math.inf and (middle < 0 or not _on_seam(first.rows[j], first.size)):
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
        at, count = odd * parent.even, sorts[odd]
        half = block(parent.projector, at, 0, count, pairs)
        rest = block(parent.projector, at, pairs, count, pairs)
        basis = block(parent.basis, 0, at, pairs, count)
        invert(parent.rows[:pairs], first.size, basis, half, work)
        assign(half, 0.5, half)
        assign_image(rest, 1.0 - 2 * odd, half, REVERSED)


@subroutine
def invert(rows: Array, size: int, basis: Array, projector: Array, work: Array) -> None:
    """The weighted least-squares inverse: by the normal equations, and then Newton's iteration."""
    keep_small()
    count, rank = basis.shape
    weighted, turned = block(work, 0, 0, count, rank), block(work, count, 0, rank, count)
    for i in range(count):
        own = block(basis, i, 0, 1, rank)
        leverage = inner(own, own)
        weight = _stands_for(rows, i, size, leverage)
        if count == rank and leverage:  # weights cannot change the inverse, so they balance it
            weight = 1 / leverage
        assign(block(weighted, i, 0, 1, rank), weight, own)
    assign_adjoint(turned, weighted)
    system = block(work, 0, 0, rank, 2 * rank)
    gram, root = block(system, 0, 0, rank, rank), block(system, 0, rank, rank, rank)
    product(gram, SET, turned, basis)
    for i in range(rank):
        gram[i, i] *= 1 + 4 * count * EPS  # so that rounding cannot make it indefinite
    assign_identity(root, 1.0)
    eliminate(system, rank)
    adjoint_product(gram, SET, root, root)
    product(projector, SET, gram, turned)
    for _ in range(_NEWTON):
        assign_identity(gram, 1.0)
        product(gram, SUBTRACT, projector, basis)
        assign(turned, 1.0, projector)
        product(projector, ADD, gram, turned)
        if inner(gram, gram) < EPS:
            break


@subroutine
def restrict_block(
    first: Array, second: Array, D: Array, U: Array, node: Node, halves: bool, children: int,
    work: Array,
) -> float:  # fmt: skip
    """Find the node's ``block`` from its children's, and return its norm in their bases.

    A symmetric block of a mirrored node keeps even and odd apart, so it can go by ``halves``.
    """
    keep_small()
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
        product(image, SET, full, basis)
        assign(image, 1.0 + halves, image)
        adjoint_product(block(node.block, at, at, rank, rank), SET, basis, image)
        norm = max(norm, spectral_norm(full, block(work, size, 0, 1, size)))
    return norm
