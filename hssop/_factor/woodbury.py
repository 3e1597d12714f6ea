"""Inversion by Woodbury's identity, node by node. It never pivots between nodes, so check it.

Where nodes differ, a solve is bound by the memory that the inverse takes. This one is plain and has
the matrix's own ranks, which is less than half of what ULV gives.

With ``X = inv(D)`` and ``S = V X U``, the inverse of ``D + U A₁ V`` is
``X - X U A₁ inv(I + S A₁) V X``. So a node leaves its parent the block ``I + S (rest) I``.
"""

from typing import NamedTuple

import numpy as np

from hssop._core.form import Array, Form
from hssop._core.jit import jit
from hssop._dense.invert import PANEL, invert
from hssop._dense.small import ADD, SET, assign, product
from hssop._dense.views import block, entry
from hssop._factor.assemble import (
    Block,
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


class _Inverted(NamedTuple):
    """Each kind's matrices in the inverse's form, and its share of the determinant."""

    own: Block
    logdet: Array
    angle: Array  # in half turns


def inverse(system: System) -> tuple[Form, float, float]:
    """As `ulv.inverse`. A ``logdet`` of ``-inf`` shows only that a node's block is singular."""
    levels = list(walk(system, _invert))
    form = form_of(levels, lambda run, inverted: run.holding(*inverted.own))
    return form, *determinant_of(system, levels)


def _invert(nodes: Nodes) -> _Inverted:
    run, size, count, dtype = nodes.run, nodes.size, nodes.run.distinct, nodes.run.D.dtype
    sent, width = run.V.shape[1], max(size, run.size, run.rank, run.V.shape[1], PANEL)
    shapes = (run.size, size), (run.size, run.rank), (sent, size), (sent, run.rank)
    *own, S = (np.empty((count, *shape), dtype) for shape in shapes)
    out = _Inverted(Block(*own), np.empty(count), np.empty(count))

    def invert_some(start: int, stop: int) -> None:
        work = np.empty((4, width, width + 7 & -8), dtype), np.empty((2, width), np.int64)
        _invert_each(nodes.table, nodes.at, start, stop, S, out, *work)

    in_slabs(nodes, invert_some)
    identity = np.eye(sent, dtype=dtype)[None]
    nodes.leave(Block(identity, S, identity))
    return out


@jit
def _invert_each(
    table: Array, at: int, start: int, stop: int, S: Array, out: _Inverted, work: Array,
    pivots: Array,
) -> None:  # fmt: skip
    stacks, lineage = stacks_at(table, at, work)
    (sent, rank), size, spill = S.shape[1:], out.own.D.shape[2], entry(work, 3)
    M, U = block(entry(work, 0), 0, 0, size, size), block(entry(work, 1), 0, 0, size, rank)
    X, V = block(entry(work, 2), 0, 0, size, size), block(entry(work, 0), 0, 0, sent, size)
    for kind in range(start, stop):
        node, own = node_of(stacks, lineage, kind), entries(out.own, kind)
        assemble_block(M, node, spill)
        out.logdet[kind], out.angle[kind] = invert(X, M, spill, pivots)
        assemble_rows(U, node)
        assemble_columns(V, node)
        product(own.V, SET, V, X)
        product(entry(S, kind), SET, own.V, U)
        if node.leaf:
            assign(own.D, 1.0, X)
            product(own.U, SET, X, U)
            weigh_rows(own.D, node.weights)
            weigh_rows(own.U, node.weights)
            weigh_columns(own.D, node.weights)
            weigh_columns(own.V, node.weights)
        else:
            assign(X, -1.0, X)
            product(own.D, SET, node.own.D, X)
            assign(own.U, 1.0, node.own.U)
            product(own.U, ADD, own.D, U)
