"""A node as compression knows it: on a few *skeleton* rows, which determine all of its basis."""

import math
from typing import NamedTuple

import numpy as np

from hssop._core.form import EPS, Array
from hssop._core.jit import jit, subroutine
from hssop._dense.definite import choose_pivots, eliminate
from hssop._dense.small import (
    ADD,
    SET,
    SUBTRACT,
    adjoint_product,
    assign,
    assign_adjoint,
    assign_identity,
    block,
    inner,
    product,
)

_NEWTON = 40  # the most steps that refine a projector; one is the rule


class Node(NamedTuple):
    size: int
    rows: Array
    basis: Array  # on those rows
    projector: Array  # from values on those rows to coordinates in the basis
    even: int | None = None  # as for a run


def whole(size: int, dtype: np.dtype[np.generic], even: int | None = None) -> Node:
    """Rows that have not been compressed."""
    identity = np.eye(size, dtype=dtype)
    return Node(size, np.arange(size), identity, identity, even)


def skeletonize(left: Node, right: Node, transfer: Array, even: int | None, density: int) -> Node:
    """Keep rows that determine a parent's basis well; a denser attempt adds more, against noise."""
    size, rank, dtype = left.size + right.size, transfer.shape[1], transfer.dtype
    count = len(left.rows) + len(right.rows)
    rows, basis = (
        np.concatenate([left.rows, left.size + right.rows]),
        np.empty((count, rank), dtype),
    )
    keep, work = np.empty(rank, np.int64), np.empty((3 * count, count + rank), dtype)
    _choose_rows(left.basis, right.basis, transfer, rows, size, basis, keep, work, np.empty(count))
    keep.sort()
    if density > 1 and rank:
        wanted = min(count, density**2 * (min(rank, 64) // 4 + 4))
        keep = np.union1d(keep, np.linspace(0, count - 1, wanted).astype(int))
    rows, basis, projector = rows[keep], basis.take(keep, 0), np.empty((rank, len(keep)), dtype)
    _invert(rows, size, basis, projector, work)
    return Node(size, rows, basis, projector, even)


@subroutine
def _weight(rows: Array, i: int, size: int, leverage: float) -> float:
    """The root of how many rows one stands for: its neighbours, as far as its leverage allows."""
    start = (rows[i - 1] + rows[i]) / 2 if i else -0.5
    stop = (rows[i] + rows[i + 1]) / 2 if i + 1 < len(rows) else size - 0.5
    return 1 / math.sqrt(max(1 / (stop - start), leverage))


@jit
def _choose_rows(
    first: Array, second: Array, transfer: Array, rows: Array, size: int, basis: Array,
    keep: Array, work: Array, left: Array,
) -> None:  # fmt: skip
    """Find the parent's basis on its children's rows, and pivot on those rows."""
    (count, rank), (top, split) = basis.shape, first.shape
    product(block(basis, 0, 0, top, rank), SET, first, block(transfer, 0, 0, split, rank))
    lower = block(transfer, split, 0, second.shape[1], rank)
    product(block(basis, top, 0, count - top, rank), SET, second, lower)
    weighted, turned = block(work, 0, count, count, rank), block(work, count, 0, rank, count)
    for i in range(count):
        own = block(basis, i, 0, 1, rank)
        assign(block(weighted, i, 0, 1, rank), _weight(rows, i, size, inner(own, own)), own)
    gram = block(work, 0, 0, count, count)
    assign_adjoint(turned, weighted)
    product(gram, SET, weighted, turned)
    choose_pivots(gram, rank, keep, turned, left)


@jit
def _invert(rows: Array, size: int, basis: Array, projector: Array, work: Array) -> None:
    """The weighted least-squares inverse: by the normal equations, and then Newton's iteration."""
    count, rank = basis.shape
    weighted, turned = block(work, 0, 0, count, rank), block(work, count, 0, rank, count)
    for i in range(count):
        own = block(basis, i, 0, 1, rank)
        leverage = inner(own, own)
        # The inverse of a square matrix has no use for weights, so they serve to balance it.
        square = (
            1 / leverage if count == rank and leverage else _weight(rows, i, size, leverage) ** 2
        )
        assign(block(weighted, i, 0, 1, rank), square, own)
    assign_adjoint(turned, weighted)
    system = block(work, 2 * count, 0, rank, 2 * rank)
    gram, root = block(system, 0, 0, rank, rank), block(system, 0, rank, rank, rank)
    product(gram, SET, turned, basis)
    for i in range(rank):
        gram[i, i] *= 1 + 4 * count * EPS  # so that rounding cannot make it indefinite
    assign_identity(root, 1.0)
    eliminate(system, rank)
    half = block(work, 0, 0, rank, count)
    product(half, SET, root, turned)
    adjoint_product(projector, SET, root, half)
    for _ in range(_NEWTON):
        assign_identity(gram, 1.0)
        product(gram, SUBTRACT, projector, basis)
        assign(half, 1.0, projector)
        product(projector, ADD, gram, half)
        if inner(gram, gram) < EPS:
            break
