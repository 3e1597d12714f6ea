"""Symmetric elimination of a positive definite system, for its inverse and its determinant.

Each node rotates its basis into ``k`` coordinates and Cholesky-eliminates the others. A mirrored
node is two nodes of half the size, the even and the odd, each with a single child.
"""

import math
from typing import NamedTuple

import numpy as np

from hssop._core.form import NOT_MIRRORED, REVERSED, Array, Form, Run, adjoint
from hssop._core.jit import jit, keep_small, subroutine
from hssop._dense import rotate
from hssop._dense.definite import eliminate_rotated
from hssop._dense.mirror import assign_image
from hssop._dense.small import (
    SET,
    add,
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
    Inputs,
    Node,
    Nodes,
    Triple,
    assemble_block,
    assemble_columns,
    form_of,
    in_slabs,
    kind_of,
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
    run: Run
    gram: Array  # of the map from a node's share of a right-hand side to what it sends up
    even: int | None  # of the run that was eliminated


def inverse(system: System, most_growth: float) -> Inverse:
    """Folding a node's substitutions into its bases makes a solve half again as fast.

    It costs a backward error of about ``eps * growth / 8``. A run that exceeds ``most_growth``
    keeps them apart and pivots, which is as stable as substitution itself.
    """
    logdets, terms = [system.logdet], []

    def eliminate(nodes: Nodes) -> tuple[Triple, _Inverted]:
        try:
            remainder, kept, figures = _eliminate(nodes, most_growth**2, staged=False)
        except UnstableError:
            remainder, kept, figures = _eliminate(nodes, math.inf, staged=True)
        own, bounds = zip(*figures, strict=True)
        logdets.extend(own)
        terms.append(max(bounds))
        return remainder, kept

    form = form_of(walk(system, eliminate), lambda _, kept: kept.run)
    return Inverse(form, math.fsum(logdets), sum(terms))


def _eliminate(
    nodes: Nodes, most: float, staged: bool
) -> tuple[Triple, _Inverted, list[tuple[float, float]]]:
    """Also gives, for each slab, its log-determinant and a bound on its term of the inverse."""
    run, inputs, children, size, bases = nodes
    (_, own, rank), dtype, count, nothing = run.U.shape, run.D.dtype, run.distinct, inputs[1][0]
    k, even, mirror, new = min(rank, size), None, (NOT_MIRRORED, 0, 0), np.empty
    if run.even is not None:
        even, new = min(run.even, size // 2), np.zeros
        k, mirror = even + min(rank - run.even, size // 2), (run.even, REVERSED, REVERSED)
        if children:
            mirror = run.even, children[0].even, children[0].run.even
    remainder = (
        new((count, k, k), dtype),
        new((bases, k, rank), dtype),
        new((bases, rank, k), dtype),
    )
    rows, gram = np.empty((count, size, size), dtype), new((count, k, k), dtype)
    H = new((count, size - k, k), dtype) if staged else nothing[:, :0]
    grams = (children[0].gram, children[1].gram) if children else (nothing, nothing)
    counts, width = (
        np.array([run.count]) if run.kinds is None else run.kinds.counts,
        max(size, own, rank),
    )

    def eliminate(start: int, stop: int) -> tuple[float, float]:
        outcome, logdet, bound = _eliminate_each(
            inputs, grams, counts, mirror, most, start, stop, remainder, rows, H, gram,
            np.empty((8, width, width), dtype), np.empty((size, 2 * size), dtype),
            np.empty(size * staged, np.int64), rotate.workspace(width, dtype),
        )  # fmt: skip
        if outcome != _DONE:
            raise NotDefiniteError if outcome == _INDEFINITE else UnstableError
        return logdet, bound

    figures, V, E = in_slabs(nodes, eliminate), rows[:, :k], rows[:, k:]
    stages = (adjoint(H), H) if H.size else (None, None)
    inverted = Run(run.count, adjoint(E), adjoint(V), V, E, *stages, run.kinds, even)
    return remainder, _Inverted(inverted, gram, run.even), figures


@subroutine
def _half_of(node: Node, odd: int, even: int, children: int, work: Array) -> Node:
    """The even or the odd part of a mirrored node, in the coordinates of its first child."""
    keep_small()
    (own, _, basis), first, second, weights, extra, leaf = node
    half, rank = len(own) // 2, len(basis) - even if odd else even
    D, V = block(entry(work, 0), 0, 0, half, half), block(entry(work, 1), 0, 0, rank, half)
    assign_image(D, -1.0 if odd else 1.0, block(own, 0, half, half, half), children)
    add(D, 1.0, block(own, 0, 0, half, half))
    assign(V, 2**0.5, block(basis, even * odd, 0, rank, half))
    nothing = block(second[0], 0, 0, 0, 0)
    return (D, nothing, V), first, (nothing, nothing, nothing), weights, extra, leaf


@subroutine
def _put_rows(out: Array, X: Array, odd: int, children: int) -> None:
    """Copy rows that act on a node's coordinates, or on one half of them."""
    rows, half = X.shape
    if half == out.shape[1]:
        assign(out, 1.0, X)
    else:
        assign(block(out, 0, 0, rows, half), 0.5**0.5, X)
        assign_image(block(out, 0, half, rows, half), (1 - 2 * odd) * 0.5**0.5, X, children)


@jit
def _eliminate_each(
    inputs: Inputs, grams: tuple[Array, Array], counts: Array, mirror: tuple[int, int, int],
    most: float, start: int, stop: int, remainder: Triple, out: Array, H: Array, gram: Array,
    work: Array, rows: Array, order: Array, spare: rotate.Workspace,
) -> tuple[int, float, float]:  # fmt: skip
    """``mirror`` has the even coordinates of the node's basis, a child's, and its remainder's."""
    total = bound = 0.0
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
                rotate.factor(Q, L, False, spare)
                assign(block(entry(remainder[2], kind), top, at, rank, k), 1.0, L)
                assign_adjoint(block(entry(remainder[1], kind), at, top, k, rank), L)
                assign(block(P, 0, 0, done, size), 1.0, block(Q, k, 0, done, size))
                assign(block(P, done, 0, k, size), 1.0, block(Q, 0, 0, k, size))
                assign_adjoint(turned, P)
            assemble_block(D, node, entry(work, 5))
            logdet, growth = eliminate_rotated(rows, D, P, turned, done, order, Y, spare[2])
            if not (abs(logdet) < math.inf and growth < math.inf):
                return _INDEFINITE, total, bound
            if growth > most:
                return _UNSTABLE, total, bound
            assign(
                block(entry(remainder[0], kind), at, at, k, k), 1.0, block(rows, done, done, k, k)
            )

            weigh_columns(X, node[3])
            E, V = block(X, 0, 0, done, size), block(X, done, 0, k, size)
            image = X
            if not node[5]:
                first, second = (
                    entry(grams[0], kind_of(inputs[3][0], kind)),
                    entry(grams[1], kind_of(inputs[3][1], kind)),
                )
                image, other = Y, len(node[2][0])
                times_diagonal(Y, X, first, block(second, 0, 0, other, other))
            term = abs(inner(E, block(image, 0, 0, done, size)))
            total, bound = (
                total + counts[kind] * logdet,
                max(bound, term if term == term else math.inf),
            )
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
    return _DONE, total, bound
