"""Cholesky's step for each node of some runs of a walk, in one jitted loop.

Each node rotates its basis into ``k`` coordinates and Cholesky-eliminates the others. A mirrored
node is two nodes of half the size, the even and the odd, each with a single child.
"""

import math
from typing import NamedTuple

from hssop._core.form import NOT_MIRRORED, Array
from hssop._core.jit import inlined, jit, keep_small, subroutine
from hssop._dense import rotate
from hssop._dense.definite import eliminate_rotated
from hssop._dense.mirror import assign_image
from hssop._dense.places import PLACE, found
from hssop._dense.small import SET, add, assign, assign_adjoint, inner, product, times_diagonal
from hssop._dense.views import block, entry, row
from hssop._factor.assemble import (
    Block,
    Node,
    add_rest,
    add_rest_times,
    assemble_columns,
    assemble_own,
    entries,
    kind_of,
    next_has_same_basis,
    node_of,
    weigh_columns,
)
from hssop._factor.walk import FIRST, REMAINDER, SECOND, SPARE, block_at, stacks_at

DONE, INDEFINITE, UNSTABLE = range(3)

# A run's spare fields: its count and a `_Mirror`; and the places of its `_Results` and its counts.
COUNT, MIRROR = SPARE, SPARE + 1
ROWS, GRAM, STAGE, COUNTS, END = range(MIRROR + 3, MIRROR + 3 + 5 * PLACE, PLACE)


class _Results(NamedTuple):
    """The stacks that a run's elimination fills."""

    rows: Array  # V, and below it E
    gram: Array  # of the map from a node's share of a right-hand side to what it sends up
    H: Array  # without it, the run has no third stage and no pivots


class _Mirror(NamedTuple):
    """How many coordinates are even: of a node's basis, a child's, and a child's remainder."""

    own: int
    child: int
    remainder: int


@jit
def eliminate_runs(
    table: Array, lowest: int, most: float, start: int, stop: int, figures: Array, work: Array,
    wide: Array, pivots: Array, spare: rotate.Workspace,
) -> tuple[int, int]:  # fmt: skip
    """The kinds from ``start`` to ``stop`` of runs from the ``lowest`` on, until one fails.

    ``figures`` gets each run's log-determinant, and a bound on its term of the inverse. Returns the
    outcome, and how many are done. A run is unstable past the ``most`` growth, squared.
    """
    for turn in range(len(figures)):
        fields, (stacks, lineage) = row(table, lowest + turn), stacks_at(table, lowest + turn, work)
        remainder = block_at(table, lowest + turn, REMAINDER, work)
        counts = found(fields, COUNTS, table, 1)
        out = _Results(
            found(fields, ROWS, work, 3),
            found(fields, GRAM, work, 3),
            found(fields, STAGE, work, 3),
        )
        elder = found(row(table, fields[FIRST]), GRAM, work, 3)
        younger = found(row(table, fields[SECOND]), GRAM, work, 3)
        mirror = _Mirror(fields[MIRROR], fields[MIRROR + 1], fields[MIRROR + 2])
        parts, total, bound = 1 if mirror.own == NOT_MIRRORED else 2, 0.0, 0.0
        size, kept = out.rows.shape[1] // parts, out.gram.shape[1]
        order = row(block(pivots, 0, 0, 1, size if fields[STAGE] else 0), 0)
        D, P = block(entry(work, 2), 0, 0, size, size), block(entry(work, 3), 0, 0, size, size)
        turned, rows = block(entry(work, 4), 0, 0, size, size), block(wide, 0, 0, size, 2 * size)
        X, Y = block(rows, 0, size, size, size), block(entry(work, 5), 0, 0, size, size)
        end, passed_on = min(stop, len(out.rows)), False
        for kind in range(start, end):
            # A kind passes its rotation on to the next, if that has the same basis. If they differ
            # in the rest of their blocks alone, it passes on what they share of those, rotated.
            inherited = passed_on
            passed_on = kind + 1 < end and (
                len(remainder.U) == 1 or next_has_same_basis(stacks, lineage, kind)
            )
            alone = len(stacks.own.D) > 1 or not (inherited or passed_on)
            shared = block(entry(work, 5 if alone else 6), 0, 0, size, size)
            whole = node_of(stacks, lineage, kind)
            left = entries(remainder, kind)
            mine = entry(out.rows, kind)
            first = entry(elder, kind_of(lineage.first, kind))
            second = entry(younger, kind_of(lineage.second, kind))
            at = top = 0  # where a half's coordinates and its basis start
            for odd in range(parts):
                node = _half_of(whole, odd, mirror, work) if parts == 2 else whole
                rank = len(node.own.V)
                k = min(rank, size)
                done, before = size - k, odd * size - at
                if not inherited:
                    L = block(left.V, top, at, rank, k)
                    _rotate(node, P, turned, L, block(left.U, at, top, k, rank), work, spare)
                elif len(remainder.U) > 1:
                    assign(left.U, 1.0, entry(remainder.U, kind - 1))
                    assign(left.V, 1.0, entry(remainder.V, kind - 1))
                if alone or not inherited:
                    assemble_own(D if k else shared, node, entry(work, 7))
                    if alone:
                        add_rest(D if k else shared, node)
                    if k:  # else P is the identity
                        product(shared, SET, D, turned)
                if not alone:
                    assign(Y, 1.0, shared)
                    add_rest_times(Y, node, turned)
                logdet, growth = eliminate_rotated(rows, Y, P, done, order, spare.reals)
                if not (abs(logdet) < math.inf and growth < math.inf):
                    return INDEFINITE, turn
                if growth > most and not len(order):
                    return UNSTABLE, turn
                total += (counts[kind] if len(counts) else fields[COUNT]) * logdet
                assign(block(left.D, at, at, k, k), 1.0, block(rows, done, done, k, k))

                weigh_columns(X, node.weights)
                gram = block(entry(out.gram, kind), at, at, k, k)
                if not node.leaf:
                    other = len(node.second.D)
                    times_diagonal(Y, X, first, block(second, 0, 0, other, other))
                bound = max(bound, _measure(X, X if node.leaf else Y, gram, D))

                E, V = block(X, 0, 0, done, size), block(X, done, 0, k, size)
                if len(order):
                    H = block(entry(out.H, kind), before, at, done, k)
                    assign(H, -1.0, block(rows, 0, done, done, k))
                    assign(V, 1.0, block(P, done, 0, k, size))
                    weigh_columns(V, node.weights)
                _put_rows(block(mine, at, 0, k, parts * size), V, odd, mirror.remainder)
                _put_rows(
                    block(mine, kept + before, 0, done, parts * size), E, odd, mirror.remainder
                )
                at, top = at + k, top + rank
        figures[turn, 0], figures[turn, 1] = total, bound
    return DONE, len(figures)


@subroutine
def _half_of(node: Node, odd: int, mirror: _Mirror, work: Array) -> Node:
    """The even or the odd part of a mirrored node, in the coordinates of its first child."""
    keep_small()
    own, half = node.own, len(node.own.D) // 2
    rank = len(own.V) - mirror.own if odd else mirror.own
    D, V = block(entry(work, 0), 0, 0, half, half), block(entry(work, 1), 0, 0, rank, half)
    assign_image(D, -1.0 if odd else 1.0, block(own.D, 0, half, half, half), mirror.child)
    add(D, 1.0, block(own.D, 0, 0, half, half))
    assign(V, 2**0.5, block(own.V, mirror.own * odd, 0, rank, half))
    none = block(D, 0, 0, 0, 0)
    nothing = Block(none, none, none)
    return Node(Block(D, none, V), node.first, nothing, node.weights, node.extra, node.leaf)


@subroutine
def _rotate(
    node: Node, P: Array, turned: Array, V: Array, U: Array, work: Array, spare: rotate.Workspace
) -> None:
    """Find ``P``, whose last rows span the node's basis; ``Pᴴ``; and the bases on those rows."""
    keep_small()
    (rank, k), size = V.shape, len(P)
    Q, L = block(entry(work, 6), 0, 0, max(rank, size), size), block(entry(work, 7), 0, 0, rank, k)
    assemble_columns(block(Q, 0, 0, rank, size), node)
    rotate.factor(Q, L, False, spare)
    assign(V, 1.0, L)
    assign_adjoint(U, L)
    assign(block(P, 0, 0, size - k, size), 1.0, block(Q, k, 0, size - k, size))
    assign(block(P, size - k, 0, k, size), 1.0, block(Q, 0, 0, k, size))
    assign_adjoint(turned, P)


@inlined
def _measure(X: Array, image: Array, gram: Array, work: Array) -> float:
    """Given ``X = [E; V]`` and its ``image`` under the children's Gram matrices, find the node's.

    Returns the trace of the node's term in the inverse, which bounds that term's norm.
    """
    size, k = len(X), len(gram)
    turned, done = block(work, 0, 0, size, k), size - k
    assign_adjoint(turned, block(X, done, 0, k, size))
    product(gram, SET, block(image, done, 0, k, size), turned)
    trace = abs(inner(block(X, 0, 0, done, size), block(image, 0, 0, done, size)))
    return trace if trace < math.inf else math.inf


@inlined
def _put_rows(out: Array, X: Array, odd: int, children: int) -> None:
    """Copy rows that act on a node's coordinates, or on one half of them."""
    rows, half = X.shape
    if half == out.shape[1]:
        assign(out, 1.0, X)
    else:
        assign(block(out, 0, 0, rows, half), 0.5**0.5, X)
        assign_image(block(out, 0, half, rows, half), (1 - 2 * odd) * 0.5**0.5, X, children)
