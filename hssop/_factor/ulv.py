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
from hssop._dense import lapack, rotate
from hssop._dense.small import SET, assign, assign_adjoint, assign_identity, diagonal_times, product
from hssop._dense.views import block, entry
from hssop._factor.assemble import (
    Block,
    Node,
    assemble_block,
    assemble_columns,
    assemble_rows,
    entries,
    node_of,
    weigh_columns,
    weigh_rows,
)
from hssop._factor.system import System
from hssop._factor.walk import Nodes, determinant_of, form_of, in_slabs, stacks_at, walk


class _Eliminated(NamedTuple):
    """Each kind's matrices in the inverse's form, and its share of the determinant."""

    Z: Array  # D, and beside it U
    V: Array
    E: Array
    G: Array
    logdet: Array
    angle: Array  # in half turns


def inverse(system: System) -> tuple[Form, float, float]:
    """The inverse, and ``det = exp(logdet + i π angle)`` as ``logdet`` and ``angle``."""

    def inverted(run: Run, e: _Eliminated) -> Run:
        done = e.E.shape[1]
        return run.holding(e.Z[:, :, :done], e.Z[:, :, done:], e.V, e.E, e.G)

    levels = list(walk(system, lambda nodes: _eliminate(nodes, system.scale)))
    return form_of(levels, inverted), *determinant_of(system, levels)


def _eliminate(nodes: Nodes, scale: float) -> _Eliminated:
    run, size, count, leaf = nodes.run, nodes.size, nodes.run.distinct, not nodes.kept
    k, (sent, heard) = min(run.rank, size), run.V.shape[1:]
    done, length = size - k, size if leaf else size + heard
    width, dtype = max(size, run.size, run.rank, sent, heard), run.D.dtype

    def new(*shape: int) -> Array:
        return np.empty(shape, dtype)

    remainder = Block(new(count, k, k), new(nodes.bases, k, run.rank), new(count, sent, k))
    # At a leaf, V depends on the rotation alone; at a parent, on the form's D and V too.
    V = new(nodes.bases if leaf or len(run.D) == len(run.V) == 1 else count, k + sent, length)
    E, G = new(count, done, length), new(count, k + sent, done)
    out = _Eliminated(new(count, size, size), V, E, G, np.empty(count), np.empty(count))

    def eliminate(start: int, stop: int) -> None:
        work = new(7, width, width | 7), rotate.workspace(width, dtype)
        _eliminate_each(nodes.table, nodes.at, scale, start, stop, remainder, out, *work)

    in_slabs(nodes, eliminate)
    nodes.leave(remainder)
    return out


@jit
def _eliminate_each(
    table: Array, at: int, scale: float, start: int, stop: int, remainder: Block,
    out: _Eliminated, work: Array, spare: rotate.Workspace,
) -> None:  # fmt: skip
    stacks, lineage = stacks_at(table, at, work)
    (k, rank), sent, size = remainder.U.shape[1:], remainder.V.shape[1], out.Z.shape[1]
    done, length, turned, spill = size - k, out.V.shape[2], 0.0, entry(work, 6)
    P, D = block(entry(work, 0), 0, 0, size, size), block(entry(work, 1), 0, 0, size, size)
    T, Q = block(entry(work, 2), 0, 0, size, size), block(entry(work, 3), 0, 0, size, size)
    L, V = block(entry(work, 4), 0, 0, done, done), block(entry(work, 5), 0, 0, sent, size)
    for kind in range(start, stop):
        node, left = node_of(stacks, lineage, kind), entries(remainder, kind)
        if kind == start or len(remainder.U) > 1:
            U, triangle = block(spill, 0, 0, size, rank), block(entry(work, 2), 0, 0, rank, k)
            assemble_rows(U, node)
            assign_adjoint(block(entry(work, 0), 0, 0, rank, size), U)
            rows = block(entry(work, 0), 0, 0, max(rank, size), size)
            turned = rotate.factor(rows, triangle, False, spare)
            assign_adjoint(left.U, triangle)
        assemble_block(D, node, spill)
        if k:
            product(T, SET, P, D)
        else:
            assign(T, 1.0, D)
        assign(block(Q, 0, 0, done, size), 1.0, block(T, k, 0, done, size))
        # The triangle stands above the k rows kept, and its own rows are permuted.
        logdet, angle = 0.0, rotate.factor(Q, L, True, spare) - turned + k * done
        for i in range(done):
            logdet += math.log(abs(L[i, i]))
            angle += rotate.half_turns(L[i, i])
            for j in range(i):
                angle += spare.order[j] > spare.order[i]
        out.logdet[kind], out.angle[kind] = logdet, angle % 2

        Z, G = entry(out.Z, kind), entry(out.G, kind)
        assign_adjoint(Z, Q)
        assemble_columns(V, node)
        _split(block(T, 0, 0, k, size), Z, -1.0, block(G, 0, 0, k, done), left.D, spill)
        _split(V, Z, scale, block(G, k, 0, sent, done), left.V, spill)
        weigh_rows(Z, node.weights)

        E, coupling = block(D, 0, 0, done, size), block(entry(work, 2), 0, 0, size, length - size)
        for i in range(done):
            assign(block(E, i, 0, 1, size), 1.0, block(P, k + spare.order[i], 0, 1, size))
        lapack.solve_lower(L, E)
        if not node.leaf:
            diagonal_times(coupling, node.first.U, node.second.U, node.own.D)
            assign(coupling, -1 / scale, coupling)
        _of_input(entry(out.E, kind), E, node, coupling, spill)
        if kind == start or len(out.V) > 1:
            F = entry(out.V, kind)
            _of_input(block(F, 0, 0, k, length), block(P, 0, 0, k, size), node, coupling, spill)
            assign_identity(V, 0.0)
            if node.leaf:
                assign(block(F, k, 0, sent, length), 1.0, V)
            else:
                _interleave(block(F, k, 0, sent, length), V, node.own.V, node)


@subroutine
def _split(A: Array, Z: Array, factor: float, solved: Array, left: Array, work: Array) -> None:
    """``A`` on the rotated unknowns: times ``factor`` on those solved for, and on the rest."""
    keep_small()
    (rows, done), image = solved.shape, block(work, 0, 0, len(A), len(Z))
    product(image, SET, A, Z)
    assign(solved, factor, block(image, 0, 0, rows, done))
    assign(left, 1.0, block(image, 0, done, rows, left.shape[1]))


@subroutine
def _of_input(out: Array, A: Array, node: Node, coupling: Array, work: Array) -> None:
    """Turn a map ``A`` of the node's right-hand side into a map of its ``x``."""
    keep_small()
    if node.leaf:
        assign(out, 1.0, A)
        weigh_columns(out, node.weights)
    else:
        heard = block(work, 0, 0, len(A), coupling.shape[1])
        product(heard, SET, A, coupling)
        _interleave(out, A, heard, node)


@subroutine
def _interleave(out: Array, sides: Array, shares: Array, node: Node) -> None:
    """Join maps of the children's right-hand sides and of their contributions, as they arrive."""
    keep_small()
    rows, k, sent = len(out), len(node.first.D), len(node.first.V)
    rest, more = sides.shape[1] - k, shares.shape[1] - sent
    assign(block(out, 0, 0, rows, k), 1.0, block(sides, 0, 0, rows, k))
    assign(block(out, 0, k, rows, sent), 1.0, block(shares, 0, 0, rows, sent))
    assign(block(out, 0, k + sent, rows, rest), 1.0, block(sides, 0, k, rows, rest))
    assign(block(out, 0, k + sent + rest, rows, more), 1.0, block(shares, 0, sent, rows, more))
