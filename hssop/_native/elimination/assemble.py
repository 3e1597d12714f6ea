"""Assemble a node's reduced blocks from its generators and its children's Schur complements."""

from typing import NamedTuple

from hssop._native.dense.small import (
    ADD,
    SET,
    add,
    assign,
    block_diagonal_product,
    product_with_block_diagonal,
)
from hssop._native.llvm.views import block, row, stack_item
from hssop._runtime.arrays import Array
from hssop._runtime.jit import inlined, subroutine


class Block(NamedTuple):
    """Matrices or stacks, for nodes whose part of the system is ``D + U (rest of the tree) V``."""

    D: Array
    U: Array
    V: Array


class NodeBlocks(NamedTuple):
    """All that a node's elimination reads, or with stacks a batch's.

    What it lacks is an empty array.
    """

    own: Block  # its generators
    first: Block  # each child's Schur complement, with its bases
    second: Block
    weights: Array  # as in `LeafScaling`
    added_diagonal: Array
    leaf: bool


class ChildClasses(NamedTuple):
    """For each class of a batch, the class of each child. It is empty if the child has only one."""

    first: Array
    second: Array


@subroutine
def class_of(classes: Array, parent: int) -> int:
    return int(classes[parent]) if len(classes) else 0


@inlined
def block_of_class(stacks: Block, node_class: int) -> Block:
    return Block(
        stack_item(stacks.D, node_class),
        stack_item(stacks.U, node_class),
        stack_item(stacks.V, node_class),
    )


@inlined
def node_of_class(batch: NodeBlocks, child_classes: ChildClasses, node_class: int) -> NodeBlocks:
    first = block_of_class(batch.first, class_of(child_classes.first, node_class))
    second = block_of_class(batch.second, class_of(child_classes.second, node_class))
    weights = stack_item(batch.weights, node_class)
    added_diagonal = stack_item(batch.added_diagonal, node_class)
    return NodeBlocks(
        block_of_class(batch.own, node_class), first, second, weights, added_diagonal, batch.leaf
    )


@subroutine
def next_has_same_basis(batch: NodeBlocks, child_classes: ChildClasses, node_class: int) -> bool:
    """Return whether the next class has the same reduced ``V``, as most do between two gaps."""
    if len(batch.own.V) > 1:
        return False
    if batch.leaf:
        return _same(
            stack_item(batch.weights, node_class), stack_item(batch.weights, node_class + 1)
        )
    first, second = batch.first.V, batch.second.V
    return _repeats(first, child_classes.first, node_class) and _repeats(
        second, child_classes.second, node_class
    )


@subroutine
def _repeats(stack: Array, classes: Array, parent: int) -> bool:
    A = stack_item(stack, class_of(classes, parent))
    B = stack_item(stack, class_of(classes, parent + 1))
    i = 0
    while i < len(A) and _same(row(A, i), row(B, i)):
        i += 1
    return i == len(A)


@inlined
def _same(x: Array, y: Array) -> bool:
    i = 0
    while i < len(x) and x[i] == y[i]:
        i += 1
    return i == len(x)


@inlined
def scale_columns(A: Array, weights: Array) -> None:
    for i in range(len(A) if len(weights) else 0):
        values = row(A, i)
        for j in range(len(values)):
            values[j] *= weights[j]


@inlined
def scale_rows(A: Array, weights: Array) -> None:
    for i in range(len(weights)):
        own = block(A, i, 0, 1, A.shape[1])
        assign(own, weights[i], own)


@inlined
def assemble_own(D: Array, node: NodeBlocks, work: Array) -> None:
    """Find the part of the reduced ``D`` that comes from the node's own generators.

    Classes often have this part in common, and differ in the *rest*, which is an added diagonal or
    the children's Schur complements. ``work`` is as wide as the reduced ``D``, and as tall as the
    node's own.
    """
    if node.leaf:
        assign(D, 1.0, node.own.D)
        scale_rows(D, node.weights)
        scale_columns(D, node.weights)
    else:
        half = block(work, 0, 0, len(node.own.D), len(D))
        product_with_block_diagonal(half, node.own.D, node.first.V, node.second.V)
        block_diagonal_product(D, node.first.U, node.second.U, half, SET)


@inlined
def add_product_with_rest(C: Array, node: NodeBlocks, A: Array) -> None:
    """Add to ``C`` the product of the rest of the reduced ``D`` with ``A``."""
    for i in range(len(node.added_diagonal)):
        values, given, factor = row(C, i), row(A, i), node.added_diagonal[i]
        for j in range(len(values)):
            values[j] += factor * given[j]
    if not node.leaf:
        block_diagonal_product(C, node.first.D, node.second.D, A, ADD)


@inlined
def assemble_block(D: Array, node: NodeBlocks, work: Array) -> None:
    """Find the node's reduced ``D``. ``work`` is as for `assemble_own`."""
    assemble_own(D, node, work)
    add_rest(D, node)


@inlined
def add_rest(D: Array, node: NodeBlocks) -> None:
    for i in range(len(node.added_diagonal)):
        D[i, i] += node.added_diagonal[i]
    split, rest = len(node.first.D), len(node.second.D)
    add(block(D, 0, 0, split, split), 1.0, node.first.D)
    add(block(D, split, split, rest, rest), 1.0, node.second.D)


@subroutine
def assemble_rows(U: Array, node: NodeBlocks) -> None:
    """Find the node's reduced ``U``."""
    if node.leaf:
        assign(U, 1.0, node.own.U)
        scale_rows(U, node.weights)
    else:
        block_diagonal_product(U, node.first.U, node.second.U, node.own.U, SET)


@subroutine
def assemble_columns(V: Array, node: NodeBlocks) -> None:
    """Find the node's reduced ``V``."""
    if node.leaf:
        assign(V, 1.0, node.own.V)
        scale_columns(V, node.weights)
    else:
        product_with_block_diagonal(V, node.own.V, node.first.V, node.second.V)
