"""One step of the ULV factorization, for each class of a batch.

Contributions to other nodes' equations are multiplied by the system's scale, so that they have the
units of the right-hand side. Row pivoting leaves each triangle well conditioned but for a diagonal
scaling, so that multiplying by its explicit inverse is backward stable.
"""

import math
from typing import NamedTuple

import numpy as np

from hssop._native.dense import lq
from hssop._native.dense.small import (
    SET,
    assign,
    assign_adjoint,
    assign_identity,
    block_diagonal_product,
    matmul,
)
from hssop._native.elimination.assemble import (
    Block,
    NodeBlocks,
    assemble_block,
    assemble_columns,
    assemble_rows,
    block_of_class,
    node_of_class,
    scale_columns,
    scale_rows,
)
from hssop._native.elimination.upward_pass import ReducedBatch, in_tasks, stacks_at
from hssop._native.hints import optimize_for_size
from hssop._native.llvm import lapack
from hssop._native.llvm.intrinsics import LINE_WORDS
from hssop._native.llvm.views import block, stack_item
from hssop._runtime.arrays import Array
from hssop._runtime.jit import jit, subroutine


class ULVFactors(NamedTuple):
    """For each class, the generators of the inverse and a share of the determinant."""

    Z: Array  # D, and beside it U
    V: Array
    E: Array
    G: Array
    logdet: Array
    angle: Array  # in half turns


def ulv_step(nodes: ReducedBatch, scale: float) -> ULVFactors:
    """Eliminate a batch, and pass up its Schur complement."""
    batch = nodes.batch
    size = nodes.size
    count = nodes.batch.class_count
    leaf = not nodes.child_results
    k, (sent, received) = min(batch.rank, size), batch.V.shape[1:]
    done, length = size - k, size if leaf else size + received
    width, dtype = max(size, batch.size, batch.rank, sent, received), batch.D.dtype

    def new(*shape: int) -> Array:
        return np.empty(shape, dtype)

    complement = Block(new(count, k, k), new(nodes.bases, k, batch.rank), new(count, sent, k))
    # At a leaf, V depends on the rotation alone. At a parent it depends on the matrix's D and V
    # too.
    V = new(nodes.bases if leaf or len(batch.D) == len(batch.V) == 1 else count, k + sent, length)
    E, G = new(count, done, length), new(count, k + sent, done)
    out = ULVFactors(new(count, size, size), V, E, G, np.empty(count), np.empty(count))

    def eliminate(start: int, stop: int) -> None:
        work = new(7, width, width | (LINE_WORDS - 1)), lq.workspace(width, dtype)
        _eliminate_each(nodes.table, nodes.at, scale, start, stop, complement, out, *work)

    in_tasks(nodes, eliminate)
    nodes.pass_up(complement)
    return out


@jit
def _eliminate_each(
    table: Array, at: int, scale: float, start: int, stop: int, complement: Block,
    out: ULVFactors, work: Array, lq_work: lq.Workspace,
) -> None:  # fmt: skip
    stacks, child_classes = stacks_at(table, at, work)
    (k, rank), sent, size = complement.U.shape[1:], complement.V.shape[1], out.Z.shape[1]
    done, length, rotation_angle, temporary = size - k, out.V.shape[2], 0.0, stack_item(work, 6)
    P = block(stack_item(work, 0), 0, 0, size, size)
    D = block(stack_item(work, 1), 0, 0, size, size)
    T = block(stack_item(work, 2), 0, 0, size, size)
    Q = block(stack_item(work, 3), 0, 0, size, size)
    L = block(stack_item(work, 4), 0, 0, done, done)
    V = block(stack_item(work, 5), 0, 0, sent, size)
    for node_class in range(start, stop):
        node = node_of_class(stacks, child_classes, node_class)
        left = block_of_class(complement, node_class)
        if node_class == start or len(complement.U) > 1:
            U = block(temporary, 0, 0, size, rank)
            triangle = block(stack_item(work, 2), 0, 0, rank, k)
            assemble_rows(U, node)
            assign_adjoint(block(stack_item(work, 0), 0, 0, rank, size), U)
            rows = block(stack_item(work, 0), 0, 0, max(rank, size), size)
            rotation_angle = lq.factor(rows, triangle, False, lq_work)
            assign_adjoint(left.U, triangle)
        assemble_block(D, node, temporary)
        if k:
            matmul(T, SET, P, D)
        else:
            assign(T, 1.0, D)
        assign(block(Q, 0, 0, done, size), 1.0, block(T, k, 0, done, size))
        # The triangle stands above the k rows kept, and its own rows are permuted.
        logdet, angle = 0.0, lq.factor(Q, L, True, lq_work) - rotation_angle + k * done
        for i in range(done):
            logdet += math.log(abs(L[i, i]))
            angle += lq.half_turns(L[i, i])
            for j in range(i):
                angle += lq_work.order[j] > lq_work.order[i]
        out.logdet[node_class], out.angle[node_class] = logdet, angle % 2

        Z, G = stack_item(out.Z, node_class), stack_item(out.G, node_class)
        assign_adjoint(Z, Q)
        assemble_columns(V, node)
        _split(block(T, 0, 0, k, size), Z, -1.0, block(G, 0, 0, k, done), left.D, temporary)
        _split(V, Z, scale, block(G, k, 0, sent, done), left.V, temporary)
        scale_rows(Z, node.weights)

        E = block(D, 0, 0, done, size)
        coupling = block(stack_item(work, 2), 0, 0, size, length - size)
        for i in range(done):
            assign(block(E, i, 0, 1, size), 1.0, block(P, k + lq_work.order[i], 0, 1, size))
        lapack.solve_lower(L, E)
        if not node.leaf:
            block_diagonal_product(coupling, node.first.U, node.second.U, node.own.D, SET)
            assign(coupling, -1 / scale, coupling)
        _of_input(stack_item(out.E, node_class), E, node, coupling, temporary)
        if node_class == start or len(out.V) > 1:
            F = stack_item(out.V, node_class)
            _of_input(block(F, 0, 0, k, length), block(P, 0, 0, k, size), node, coupling, temporary)
            assign_identity(V, 0.0)
            if node.leaf:
                assign(block(F, k, 0, sent, length), 1.0, V)
            else:
                _interleave(block(F, k, 0, sent, length), V, node.own.V, node)


@subroutine
def _split(A: Array, Z: Array, factor: float, solved: Array, left: Array, work: Array) -> None:
    """Rotate the columns of ``A``, and split them between the unknowns solved for and those left.

    The former are multiplied by ``factor``.
    """
    optimize_for_size()
    (rows, done), image = solved.shape, block(work, 0, 0, len(A), len(Z))
    matmul(image, SET, A, Z)
    assign(solved, factor, block(image, 0, 0, rows, done))
    assign(left, 1.0, block(image, 0, done, rows, left.shape[1]))


@subroutine
def _of_input(out: Array, A: Array, node: NodeBlocks, coupling: Array, work: Array) -> None:
    """Turn a map ``A`` of the node's right-hand side into a map of its ``x``."""
    optimize_for_size()
    if node.leaf:
        assign(out, 1.0, A)
        scale_columns(out, node.weights)
    else:
        received = block(work, 0, 0, len(A), coupling.shape[1])
        matmul(received, SET, A, coupling)
        _interleave(out, A, received, node)


@subroutine
def _interleave(out: Array, right_sides: Array, contributions: Array, node: NodeBlocks) -> None:
    """Join maps of the children's right-hand sides and of their contributions, as they arrive."""
    optimize_for_size()
    rows, k, sent = len(out), len(node.first.D), len(node.first.V)
    rest, more = right_sides.shape[1] - k, contributions.shape[1] - sent
    assign(block(out, 0, 0, rows, k), 1.0, block(right_sides, 0, 0, rows, k))
    assign(block(out, 0, k, rows, sent), 1.0, block(contributions, 0, 0, rows, sent))
    assign(block(out, 0, k + sent, rows, rest), 1.0, block(right_sides, 0, k, rows, rest))
    assign(
        block(out, 0, k + sent + rest, rows, more), 1.0, block(contributions, 0, sent, rows, more)
    )
