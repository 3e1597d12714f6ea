"""ULV elimination, for any invertible system: only unitary maps and pivoted triangles.

A node rotates its rows so that all but ``k`` lose their coupling to the rest, then rotates its
unknowns so that those rows are triangular. Solving them gives ``s``. The node sends up what is left
of its right-hand side, and what ``s`` contributes to the other nodes' equations. Contributions
travel times the system's scale, so that they have the units of the right-hand side.

Row pivoting leaves the triangle well conditioned but for a diagonal scaling, so that multiplying by
its inverse is backward stable.
"""

import math
from typing import NamedTuple

import numpy as np

from hssop._core.form import Array, Form, Run
from hssop._core.jit import jit, keep_small, subroutine
from hssop._core.kinds import sum_over_nodes
from hssop._dense import lapack, rotate
from hssop._dense.small import (
    SET,
    assign,
    assign_adjoint,
    assign_identity,
    block,
    diagonal_times,
    entry,
    product,
)
from hssop._factor.system import System
from hssop._factor.walk import (
    Inputs,
    Node,
    Nodes,
    Triple,
    assemble_block,
    assemble_columns,
    assemble_rows,
    form_of,
    in_slabs,
    node_of,
    walk,
    weigh_columns,
    weigh_rows,
)


class _Eliminated(NamedTuple):
    """Each kind's matrices in the inverse's form, and its share of the determinant."""

    Z: Array  # D, and beside it U
    V: Array
    E: Array
    G: Array
    figures: Array  # the logarithm, and the angle in half turns


def inverse(system: System) -> tuple[Form, float, float]:
    """The inverse, and ``det = exp(logdet + i π angle)`` as ``logdet`` and ``angle``."""

    def inverted(run: Run, e: _Eliminated) -> Run:
        done = e.E.shape[1]
        return run.holding(e.Z[:, :, :done], e.Z[:, :, done:], e.V, e.E, e.G)

    levels = walk(system, lambda nodes: _eliminate(nodes, system.scale))
    form, runs = form_of(levels, inverted), [each for level in levels for each in level]
    if not all(np.isfinite(e.figures).all() for _, e in runs):
        return form, -np.inf, 0.0
    logdet = math.fsum([*(sum_over_nodes(run, e.figures[0]) for run, e in runs), system.logdet])
    return form, logdet, math.fsum(sum_over_nodes(run, e.figures[1]) % 2 for run, e in runs)


def _eliminate(nodes: Nodes, scale: float) -> tuple[Triple, _Eliminated]:
    run, size, dtype, count = nodes.run, nodes.size, nodes.run.D.dtype, nodes.run.distinct
    k, (sent, heard) = min(run.rank, size), run.V.shape[1:]
    done, length = size - k, size + heard * bool(nodes.kept)
    bases = nodes.bases
    shapes = (count, k, k), (bases, k, run.rank), (count, sent, k)
    remainder = tuple(np.empty(shape, dtype) for shape in shapes)
    # What goes up before any unknown is solved for depends on the bases alone, and at a parent on D.
    own = len(run.D) == len(run.V) == 1 or not nodes.kept
    shapes = (size, size), (k + sent, length), (done, length), (k + sent, done)
    counts = count, bases if own else count, count, count
    out = tuple(np.empty((n, *shape), dtype) for n, shape in zip(counts, shapes, strict=True))
    figures = np.empty((2, count))
    width = max(size, run.size, run.rank, sent, heard)

    def eliminate(start: int, stop: int) -> None:
        work = np.empty((7, width, width | 7), dtype), rotate.workspace(width, dtype)
        _eliminate_each(nodes.inputs, scale, start, stop, remainder, out, figures, *work)

    in_slabs(nodes, eliminate)
    return remainder, _Eliminated(*out, figures)


@subroutine
def _interleave(out: Array, sides: Array, contributions: Array, node: Node) -> None:
    """Join maps of the children's right-hand sides and of their contributions, as they arrive."""
    keep_small()
    rows, k, sent = len(out), len(node[1][0]), len(node[1][2])
    rest, more = sides.shape[1] - k, contributions.shape[1] - sent
    assign(block(out, 0, 0, rows, k), 1.0, block(sides, 0, 0, rows, k))
    assign(block(out, 0, k, rows, sent), 1.0, block(contributions, 0, 0, rows, sent))
    assign(block(out, 0, k + sent, rows, rest), 1.0, block(sides, 0, k, rows, rest))
    assign(
        block(out, 0, k + sent + rest, rows, more), 1.0, block(contributions, 0, sent, rows, more)
    )


@subroutine
def _of_input(out: Array, A: Array, node: Node, coupling: Array, work: Array) -> None:
    """Turn a map ``A`` of the node's right-hand side into a map of its ``x``."""
    keep_small()
    if node[5]:
        assign(out, 1.0, A)
        weigh_columns(out, node[3])
    else:
        heard = block(work, 0, 0, len(A), coupling.shape[1])
        product(heard, SET, A, coupling)
        _interleave(out, A, heard, node)


@jit
def _eliminate_each(
    inputs: Inputs, scale: float, start: int, stop: int, remainder: tuple[Array, ...],
    out: tuple[Array, ...], figures: Array, work: Array, spare: rotate.Workspace,
) -> None:  # fmt: skip
    (k, rank), sent, size = remainder[1].shape[1:], remainder[2].shape[1], out[0].shape[1]
    done, length, turned, order = size - k, out[1].shape[2], 0.0, spare[3]
    P, D = (
        block(entry(work, 0), 0, 0, max(rank, size), size),
        block(entry(work, 1), 0, 0, size, size),
    )
    T, Q = block(entry(work, 2), 0, 0, size, size), block(entry(work, 3), 0, 0, size, size)
    L, V = block(entry(work, 4), 0, 0, done, done), block(entry(work, 5), 0, 0, sent, size)
    for kind in range(start, stop):
        node = node_of(inputs, kind)
        if kind == start or len(remainder[1]) > 1:
            U, triangle = (
                block(entry(work, 1), 0, 0, size, rank),
                block(entry(work, 2), 0, 0, rank, k),
            )
            assemble_rows(U, node)
            assign_adjoint(block(P, 0, 0, rank, size), U)
            turned = rotate.factor(P, triangle, False, spare)
            assign_adjoint(entry(remainder[1], kind), triangle)
        assemble_block(D, node, entry(work, 6))
        if k:
            product(T, SET, block(P, 0, 0, size, size), D)
        else:
            assign(T, 1.0, D)
        assign(block(Q, 0, 0, done, size), 1.0, block(T, k, 0, done, size))
        # The triangle stands above the k rows kept, and its own rows are permuted.
        logdet, angle = 0.0, rotate.factor(Q, L, True, spare) - turned + k * done
        for i in range(done):
            logdet += math.log(abs(L[i, i]))
            angle += rotate.half_turns(L[i, i])
            for j in range(i):
                angle += order[j] > order[i]
        figures[0, kind], figures[1, kind] = logdet, angle % 2

        Z, G, image = entry(out[0], kind), entry(out[3], kind), block(entry(work, 6), 0, 0, k, size)
        assign_adjoint(Z, Q)
        product(image, SET, block(T, 0, 0, k, size), Z)
        assign(block(G, 0, 0, k, done), -1.0, block(image, 0, 0, k, done))
        assign(entry(remainder[0], kind), 1.0, block(image, 0, done, k, k))
        assemble_columns(V, node)
        image = block(entry(work, 6), 0, 0, sent, size)
        product(image, SET, V, Z)
        assign(block(G, k, 0, sent, done), scale, block(image, 0, 0, sent, done))
        assign(entry(remainder[2], kind), 1.0, block(image, 0, done, sent, k))
        weigh_rows(Z, node[3])

        E, coupling = block(D, 0, 0, done, size), block(entry(work, 2), 0, 0, size, length - size)
        for i in range(done):
            assign(block(E, i, 0, 1, size), 1.0, block(P, k + order[i], 0, 1, size))
        lapack.solve_lower(L, E)
        if not node[5]:
            diagonal_times(coupling, node[1][1], node[2][1], node[0][0])
            assign(coupling, -1 / scale, coupling)
        _of_input(entry(out[2], kind), E, node, coupling, entry(work, 6))
        if kind == start or len(out[1]) > 1:
            F = entry(out[1], kind)
            _of_input(
                block(F, 0, 0, k, length), block(P, 0, 0, k, size), node, coupling, entry(work, 6)
            )
            assign_identity(V, 0.0)
            if node[5]:
                assign(block(F, k, 0, sent, length), 1.0, V)
            else:
                _interleave(block(F, k, 0, sent, length), V, node[0][2], node)
