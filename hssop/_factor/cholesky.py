"""Symmetric elimination of a positive definite system, for its inverse and its determinant.

Each node rotates its basis into ``k`` coordinates and Cholesky-eliminates the others. A mirrored
node is two nodes of half the size, the even and the odd, each with a single child.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from hssop._core.form import NOT_MIRRORED, REVERSED, Array, Form, Run, adjoint
from hssop._core.jit import inlined, jit, keep_small, subroutine
from hssop._dense import rotate
from hssop._dense.definite import eliminate_rotated
from hssop._dense.mirror import assign_image
from hssop._dense.small import SET, add, assign, assign_adjoint, inner, product, times_diagonal
from hssop._dense.views import block, entry
from hssop._factor.assemble import (
    Block,
    Lineage,
    Node,
    add_rest,
    add_rest_times,
    assemble_columns,
    assemble_own,
    entries,
    kind_of,
    node_of,
    weigh_columns,
)
from hssop._factor.system import System
from hssop._factor.walk import Nodes, form_of, in_slabs, walk

T = TypeVar("T")
_DONE, _INDEFINITE, _UNSTABLE = range(3)


class NotDefiniteError(Exception):
    """A pivot is not positive."""


class UnstableError(Exception):
    """Without pivots and a third stage, solves would lose digits on these nodes."""


class Inverse(NamedTuple):
    form: Form
    logdet: float
    bound: float  # on its 2-norm, too large by up to the number of unknowns on a path to the root


class _Inverted(NamedTuple):
    run: Run
    gram: Array  # of the map from a node's share of a right-hand side to what it sends up
    even: int | None  # of the run that was eliminated


class _Results(NamedTuple):
    """The stacks that a run's elimination fills."""

    rows: Array  # V, and below it E
    H: Array  # empty if it is folded into V
    gram: Array


class _Mirror(NamedTuple):
    """How many coordinates are even: of a node's basis, a child's, and a child's remainder."""

    own: int
    child: int
    remainder: int


def stably(eliminate: Callable[[Nodes, float, bool], T], nodes: Nodes, most_growth: float) -> T:
    """``eliminate(nodes, most_growth, staged)``: folded, or in stages if that is unstable."""
    try:
        return eliminate(nodes, most_growth, False)
    except UnstableError:
        return eliminate(nodes, math.inf, True)


def inverse(system: System, most_growth: float) -> Inverse:
    """Folding a node's substitutions into its bases makes a solve half again as fast.

    It costs a backward error of about ``eps * growth / 8``. A run that exceeds ``most_growth``
    keeps them apart and pivots, which is as stable as substitution itself.
    """
    logdets, terms = [system.logdet], []

    def eliminate(nodes: Nodes) -> tuple[Block, _Inverted]:
        remainder, kept, figures = stably(_eliminate, nodes, most_growth)
        own, bounds = zip(*figures, strict=True)
        logdets.extend(own)
        terms.append(max(bounds))
        return remainder, kept

    form = form_of(walk(system, eliminate), lambda _, kept: kept.run)
    return Inverse(form, math.fsum(logdets), sum(terms))


def _eliminate(
    nodes: Nodes, most_growth: float, staged: bool
) -> tuple[Block, _Inverted, list[tuple[float, float]]]:
    """Also gives, for each slab, its log-determinant and a bound on its term of the inverse."""
    run, stacks, lineage, children, size, bases = nodes
    (_, own, rank), dtype, count = run.U.shape, run.D.dtype, run.distinct
    k, even, mirror, new = min(rank, size), None, _Mirror(NOT_MIRRORED, 0, 0), np.empty
    if run.even is not None:
        even, new = min(run.even, size // 2), np.zeros  # the two halves leave zeros between them
        k = even + min(rank - run.even, size // 2)
        below = (children[0].even, children[0].run.even) if children else (REVERSED, REVERSED)
        mirror = _Mirror(run.even, *below)
    S, U = new((count, k, k), dtype), new((bases, k, rank), dtype)
    remainder = Block(S, U, new((bases, rank, k), dtype))
    rows, H = np.empty((count, size, size), dtype), new((count, (size - k) * staged, k), dtype)
    out, halves = _Results(rows, H, new((count, k, k), dtype)), int(even is not None)
    part, width = size >> halves, max(size >> halves, own >> halves, rank)
    grams = (children[0].gram, children[1].gram) if children else (stacks.first.D,) * 2
    counts = np.array([run.count]) if run.kinds is None else run.kinds.counts

    def eliminate(start: int, stop: int) -> tuple[float, float]:
        outcome, logdet, bound = _eliminate_each(
            stacks, lineage, grams, counts, mirror, most_growth**2, start, stop, remainder, out,
            np.empty((8, width, width), dtype), np.empty((part, 2 * part), dtype),
            np.empty(size * staged, np.int64), rotate.workspace(width, dtype),
        )  # fmt: skip
        if outcome != _DONE:
            raise NotDefiniteError if outcome == _INDEFINITE else UnstableError
        return logdet, bound

    figures, V, E = in_slabs(nodes, eliminate), rows[:, :k], rows[:, k:]
    G, coupling = (adjoint(H), H) if H.size else (None, None)
    inverted = Run(run.count, adjoint(E), adjoint(V), V, E, G, coupling, run.kinds, even)
    return remainder, _Inverted(inverted, out.gram, run.even), figures


@jit
def _eliminate_each(
    stacks: Node, lineage: Lineage, grams: tuple[Array, ...], counts: Array, mirror: _Mirror,
    most: float, start: int, stop: int, remainder: Block, out: _Results, work: Array, rows: Array,
    order: Array, spare: rotate.Workspace,
) -> tuple[int, float, float]:  # fmt: skip
    parts, total, bound = 1 if mirror.own == NOT_MIRRORED else 2, 0.0, 0.0
    size, kept = out.rows.shape[1] // parts, out.gram.shape[1]
    D, P = block(entry(work, 2), 0, 0, size, size), block(entry(work, 3), 0, 0, size, size)
    turned, rows = block(entry(work, 4), 0, 0, size, size), block(rows, 0, 0, size, 2 * size)
    X, Y = block(rows, 0, size, size, size), block(entry(work, 5), 0, 0, size, size)
    # Kinds that differ in the rest of their blocks alone rotate what they share just once.
    alone = len(counts) == 1 or len(remainder.U) > 1 or len(stacks.own.D) > 1
    shared = Y if alone else block(entry(work, 6), 0, 0, size, size)
    for kind in range(start, stop):
        whole = node_of(stacks, lineage, kind)
        left = entries(remainder, kind)
        mine = entry(out.rows, kind)
        first = entry(grams[0], kind_of(lineage.first, kind))
        second = entry(grams[1], kind_of(lineage.second, kind))
        at = top = 0  # where a half's coordinates and its basis start
        for odd in range(parts):
            node = _half_of(whole, odd, mirror, work) if parts == 2 else whole
            rank = len(node.own.V)
            k = min(rank, size)
            done, before = size - k, odd * size - at
            if kind == start or len(remainder.U) > 1:
                L = block(left.V, top, at, rank, k)
                _rotate(node, P, turned, L, block(left.U, at, top, k, rank), work, spare)
            if kind == start or alone:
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
                return _INDEFINITE, total, bound
            if growth > most:
                return _UNSTABLE, total, bound
            total += counts[kind] * logdet
            assign(block(left.D, at, at, k, k), 1.0, block(rows, done, done, k, k))

            weigh_columns(X, node.weights)
            other, gram = len(node.second.D), block(entry(out.gram, kind), at, at, k, k)
            if not node.leaf:
                times_diagonal(Y, X, first, block(second, 0, 0, other, other))
            bound = max(bound, _measure(X, X if node.leaf else Y, gram, D))

            E, V = block(X, 0, 0, done, size), block(X, done, 0, k, size)
            if len(order):
                H = block(entry(out.H, kind), before, at, done, k)
                assign(H, -1.0, block(rows, 0, done, done, k))
                assign(V, 1.0, block(P, done, 0, k, size))
                weigh_columns(V, node.weights)
            _put_rows(block(mine, at, 0, k, parts * size), V, odd, mirror.remainder)
            _put_rows(block(mine, kept + before, 0, done, parts * size), E, odd, mirror.remainder)
            at, top = at + k, top + rank
    return _DONE, total, bound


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
