"""A node's reduced block, from its own matrices and its children's remainders; for jitted loops."""

from typing import NamedTuple

from hssop._core.form import Array
from hssop._core.jit import inlined, subroutine
from hssop._dense.small import ADD, add, assign, diagonal_times, times_diagonal
from hssop._dense.views import block, entry, row


class Block(NamedTuple):
    """Matrices or stacks, for nodes whose share of the system is ``D + U (rest of the tree) V``."""

    D: Array
    U: Array
    V: Array


class Node(NamedTuple):
    """A node, or with stacks a run. What it lacks is there, and empty."""

    own: Block  # in the form
    first: Block  # each child's remainder
    second: Block
    weights: Array  # as in `Leaves`
    extra: Array
    leaf: bool


class Lineage(NamedTuple):
    """For each kind of a run, the kind of each child; or none, if its run has just one."""

    first: Array
    second: Array


@subroutine
def kind_of(kinds: Array, parent: int) -> int:
    return int(kinds[parent]) if len(kinds) else 0


@inlined
def entries(stacks: Block, kind: int) -> Block:
    return Block(entry(stacks.D, kind), entry(stacks.U, kind), entry(stacks.V, kind))


@inlined
def node_of(run: Node, lineage: Lineage, kind: int) -> Node:
    first = entries(run.first, kind_of(lineage.first, kind))
    second = entries(run.second, kind_of(lineage.second, kind))
    weights, extra = entry(run.weights, kind), entry(run.extra, kind)
    return Node(entries(run.own, kind), first, second, weights, extra, run.leaf)


@subroutine
def next_has_same_basis(run: Node, lineage: Lineage, kind: int) -> bool:
    """Whether the kind after this one has the same reduced ``V``, as most do between two gaps."""
    if len(run.own.V) > 1:
        return False
    if run.leaf:
        return _same(entry(run.weights, kind), entry(run.weights, kind + 1))
    first, second = run.first.V, run.second.V
    return _repeats(first, lineage.first, kind) and _repeats(second, lineage.second, kind)


@subroutine
def _repeats(stack: Array, kinds: Array, parent: int) -> bool:
    A, B = entry(stack, kind_of(kinds, parent)), entry(stack, kind_of(kinds, parent + 1))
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
def weigh_columns(A: Array, weights: Array) -> None:
    for i in range(len(A) if len(weights) else 0):
        values = row(A, i)
        for j in range(len(values)):
            values[j] *= weights[j]


@inlined
def weigh_rows(A: Array, weights: Array) -> None:
    for i in range(len(weights)):
        own = block(A, i, 0, 1, A.shape[1])
        assign(own, weights[i], own)


@inlined
def assemble_own(D: Array, node: Node, work: Array) -> None:
    """The form's share of the reduced ``D``. ``work`` is as wide as that, and as tall as its own.

    Kinds often have this in common, and differ in the *rest*: a diagonal, or the children's blocks.
    """
    if node.leaf:
        assign(D, 1.0, node.own.D)
        weigh_rows(D, node.weights)
        weigh_columns(D, node.weights)
    else:
        half = block(work, 0, 0, len(node.own.D), len(D))
        times_diagonal(half, node.own.D, node.first.V, node.second.V)
        diagonal_times(D, node.first.U, node.second.U, half)


@inlined
def add_rest_times(C: Array, node: Node, A: Array) -> None:
    """Add to ``C`` the product of the rest of the reduced ``D`` with ``A``."""
    for i in range(len(node.extra)):
        values, given, factor = row(C, i), row(A, i), node.extra[i]
        for j in range(len(values)):
            values[j] += factor * given[j]
    if not node.leaf:
        diagonal_times(C, node.first.D, node.second.D, A, ADD)


@inlined
def assemble_block(D: Array, node: Node, work: Array) -> None:
    """The node's reduced ``D``. ``work`` is as for `assemble_own`."""
    assemble_own(D, node, work)
    add_rest(D, node)


@inlined
def add_rest(D: Array, node: Node) -> None:
    for i in range(len(node.extra)):
        D[i, i] += node.extra[i]
    split, rest = len(node.first.D), len(node.second.D)
    add(block(D, 0, 0, split, split), 1.0, node.first.D)
    add(block(D, split, split, rest, rest), 1.0, node.second.D)


@subroutine
def assemble_rows(U: Array, node: Node) -> None:
    """The node's reduced ``U``."""
    if node.leaf:
        assign(U, 1.0, node.own.U)
        weigh_rows(U, node.weights)
    else:
        diagonal_times(U, node.first.U, node.second.U, node.own.U)


@subroutine
def assemble_columns(V: Array, node: Node) -> None:
    """The node's reduced ``V``."""
    if node.leaf:
        assign(V, 1.0, node.own.V)
        weigh_columns(V, node.weights)
    else:
        times_diagonal(V, node.own.V, node.first.V, node.second.V)
