"""Symmetric elimination of a positive definite system, for its inverse and its determinant.

Each node rotates its basis into ``k`` coordinates and Cholesky-eliminates the others. A mirrored
node is two nodes of half the size, the even and the odd, each with a single child.
"""

import math
from typing import NamedTuple

import numpy as np

from hssop._core.form import NOT_MIRRORED, REVERSED, Array, Form, Run, adjoint
from hssop._core.jit import jit, keep_small, subroutine
from hssop._core.kinds import sum_over_nodes
from hssop._dense import rotate
from hssop._dense.definite import eliminate_rotated
from hssop._dense.mirror import partner
from hssop._dense.small import (
    SET,
    assign,
    assign_adjoint,
    block,
    entry,
    inner,
    product,
    times_diagonal,
)
from hssop._factor.system import System
from hssop._factor.walk import (
    Block,
    Inputs,
    Node,
    Nodes,
    assemble_block,
    assemble_columns,
    form_of,
    in_slabs,
    node_of,
    walk,
    weigh_columns,
)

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
    rows: Array  # V, and below it E
    H: Array  # empty if it is folded into V
    gram: Array  # of the map from the node's share of a right-hand side to what it sends up
    figures: Array  # for each kind: its log-determinant, and a bound on its term of the inverse
    rank: int
    even: int | None
    own_even: int | None  # of the form that was eliminated


def inverse(system: System, most_growth: float) -> Inverse:
    """Folding a node's substitutions into its bases makes a solve half again as fast.

    It costs a backward error of about ``eps * growth / 8``. A run that exceeds ``most_growth``
    keeps them apart and pivots, which is as stable as substitution itself.
    """

    def eliminate(nodes: Nodes) -> tuple[Block, _Inverted]:
        try:
            return _eliminate(nodes, most_growth, staged=False)
        except UnstableError:
            return _eliminate(nodes, math.inf, staged=True)

    def inverted(run: Run, e: _Inverted) -> Run:
        V, E = e.rows[:, : e.rank], e.rows[:, e.rank :]
        G, H = (adjoint(e.H), e.H) if e.H.size else (None, None)
        return Run(run.count, adjoint(E), adjoint(V), V, E, G, H, run.kinds, e.even)

    levels = walk(system, eliminate)
    logdets = [sum_over_nodes(run, e.figures[0]) for level in levels for run, e in level]
    bound = sum(max(float(e.figures[1].max()) for _, e in level) for level in levels)
    return Inverse(form_of(levels, inverted), math.fsum([*logdets, system.logdet]), bound)


def _eliminate(nodes: Nodes, most_growth: float, staged: bool) -> tuple[Block, _Inverted]:
    run, size, dtype, count = nodes.run, nodes.size, nodes.run.D.dtype, nodes.run.distinct
    rank, even, mirror = run.rank, None, (NOT_MIRRORED, 0, 0)
    k = min(rank, size)
    if run.even is not None:
        even = min(run.even, size // 2)
        k = even + min(rank - run.even, size // 2)
        child = nodes.kept[0] if nodes.kept else None
        mirror = run.even, child.own_even if child else REVERSED, child.even if child else REVERSED
    bases, new = 1 if nodes.one_basis else count, np.empty if even is None else np.zeros
    remainder = (
        new((count, k, k), dtype),
        new((bases, k, rank), dtype),
        new((bases, rank, k), dtype),
    )
    rows, gram = np.empty((count, size, size), dtype), new((count, k, k), dtype)
    H, figures = new((count, (size - k) * staged, k), dtype), np.zeros((2, count))
    inputs, width = nodes.for_loops(), max(size, run.size, rank)
    grams = (*(child.gram for child in nodes.kept), inputs[2][0], inputs[2][0])[:2]

    def eliminate(start: int, stop: int) -> None:
        work = np.empty((8, width, width | 7 if width > 16 else width), dtype)
        outcome = _eliminate_each(
            inputs, grams, mirror, most_growth**2, start, stop, remainder, rows, H, gram, figures,
            work, np.empty((size, 2 * size), dtype), np.empty(size * staged, np.int64),
            np.empty(0, np.int32), rotate.workspace(width, dtype),
        )  # fmt: skip
        if outcome != _DONE:
            raise NotDefiniteError if outcome == _INDEFINITE else UnstableError

    in_slabs(nodes, eliminate)
    return Block(*remainder), _Inverted(rows, H, gram, figures, k, even, run.even)


@subroutine
def _half_of(node: Node, odd: int, even: int, children: int, work: Array) -> Node:
    """The even or the odd part of a mirrored node, in the coordinates of its first child."""
    keep_small()
    (own, _, basis), first, second, weights, extra, leaf = node
    half, rank = len(own) // 2, len(basis) - even if odd else even
    D, V = block(entry(work, 0), 0, 0, half, half), block(entry(work, 1), 0, 0, rank, half)
    for i in range(half):
        for j in range(half):
            mirrored, sign = partner(j, half, children)
            D[i, j] = own[i, j] + (-sign if odd else sign) * own[i, mirrored]
    assign(V, 2**0.5, block(basis, even * odd, 0, rank, half))
    nothing = block(second[0], 0, 0, 0, 0)
    return (D, nothing, V), first, (nothing, nothing, nothing), weights, extra, leaf


@subroutine
def _put_rows(out: Array, X: Array, odd: int, children: int) -> None:
    """Copy rows that act on a node's coordinates, or on one half of them."""
    keep_small()
    half = X.shape[1]
    if half == out.shape[1]:
        assign(out, 1.0, X)
        return
    assign(block(out, 0, 0, len(X), half), 0.5**0.5, X)
    for i in range(len(X)):
        for j in range(half):
            mirrored, sign = partner(j, half, children)
            out[i, mirrored] = (-sign if odd else sign) * out[i, j]


@jit
def _eliminate_each(
    inputs: Inputs, grams: tuple[Array, Array], mirror: tuple[int, int, int], most: float,
    start: int, stop: int, remainder: tuple[Array, Array, Array], out: Array, H: Array, gram: Array,
    figures: Array, work: Array, rows: Array, order: Array, unpivoted: Array,
    spare: tuple[Array, Array, Array],
) -> int:  # fmt: skip
    """``mirror`` has the even coordinates of the node's basis, a child's, and its remainder's."""
    parts, kept = 1 if mirror[0] == NOT_MIRRORED else 2, gram.shape[1]
    size = out.shape[1] // parts
    D, P = block(entry(work, 2), 0, 0, size, size), block(entry(work, 3), 0, 0, size, size)
    turned, rows = block(entry(work, 4), 0, 0, size, size), block(rows, 0, 0, size, 2 * size)
    X, Y = block(rows, 0, size, size, size), block(entry(work, 5), 0, 0, size, size)
    for kind in range(start, stop):
        whole, at, top = node_of(inputs, kind), 0, 0  # where a part's coordinates and basis start
        for odd in range(parts):
            node = _half_of(whole, odd, mirror[0], mirror[1], work) if parts == 2 else whole
            rank = len(node[0][2])
            k = min(rank, size)
            done, before = size - k, odd * size - at
            if kind == start or len(remainder[1]) > 1:
                Q, L = (
                    block(entry(work, 6), 0, 0, max(rank, size), size),
                    block(entry(work, 7), 0, 0, rank, k),
                )
                assemble_columns(block(Q, 0, 0, rank, size), node)
                rotate.factor(Q, L, unpivoted, spare)
                assign(block(entry(remainder[2], kind), top, at, rank, k), 1.0, L)
                assign_adjoint(block(entry(remainder[1], kind), at, top, k, rank), L)
                assign(block(P, 0, 0, done, size), 1.0, block(Q, k, 0, done, size))
                assign(block(P, done, 0, k, size), 1.0, block(Q, 0, 0, k, size))
                assign_adjoint(turned, P)
            assemble_block(D, node, entry(work, 5))
            logdet, growth = eliminate_rotated(rows, D, P, turned, done, order, Y, spare[2])
            if not (abs(logdet) < math.inf and growth < math.inf):
                return _INDEFINITE
            if growth > most:
                return _UNSTABLE
            assign(
                block(entry(remainder[0], kind), at, at, k, k), 1.0, block(rows, done, done, k, k)
            )

            weigh_columns(X, node[3])
            E, V = block(X, 0, 0, done, size), block(X, done, 0, k, size)
            image = X
            if not node[5]:
                first, second = (
                    entry(grams[0], inputs[3][0][kind]),
                    entry(grams[1], inputs[3][1][kind]),
                )
                image, other = Y, len(node[2][0])
                times_diagonal(Y, X, first, block(second, 0, 0, other, other))
            figures[0, kind] += logdet
            term = abs(inner(E, block(image, 0, 0, done, size)))
            figures[1, kind] = figures[1, kind] if term <= figures[1, kind] else term
            assign_adjoint(block(D, 0, 0, size, k), V)
            sent = block(image, done, 0, k, size)
            product(block(entry(gram, kind), at, at, k, k), SET, sent, block(D, 0, 0, size, k))

            if H.shape[1]:
                assign(
                    block(entry(H, kind), before, at, done, k), -1.0, block(rows, 0, done, done, k)
                )
                assign(V, 1.0, block(P, done, 0, k, size))
                weigh_columns(V, node[3])
            _put_rows(block(entry(out, kind), at, 0, k, parts * size), V, odd, mirror[2])
            _put_rows(
                block(entry(out, kind), kept + before, 0, done, parts * size), E, odd, mirror[2]
            )
            at, top = at + k, top + rank
    return _DONE
