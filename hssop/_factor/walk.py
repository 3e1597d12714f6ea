"""The walk that every elimination takes: up the tree, handing each node its reduced block.

A node eliminates what it can and passes the *remainder* to its parent. One node stands for all of
its kind. Where the kinds are many they go in slabs, on all threads.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hssop._core.form import Array, Form, Run, families
from hssop._core.jit import jit, keep_small, subroutine
from hssop._core.threads import for_each
from hssop._dense.small import add, assign, block, diagonal_times, entry, row, times_diagonal
from hssop._factor.system import Leaves, System

_SLAB = 1 << 21  # of a node's size cubed, in a slab: about a millisecond's work
_OVERHEAD = 12  # rows that a node's calls cost as much as


class Block(NamedTuple):
    """Stacks for nodes whose share of the system is ``D + U (rest of the tree) V``."""

    D: Array
    U: Array
    V: Array


class Nodes(NamedTuple):
    """A run, ready to eliminate."""

    run: Run
    below: list[Block]  # each child's remainder; none for leaves
    kept: list[Any]  # and what else its elimination gave
    kinds: list[Array]  # each child's, for each kind of the run
    leaves: Leaves

    @property
    def size(self) -> int:
        """How many unknowns each has left."""
        return sum(child.D.shape[1] for child in self.below) if self.below else self.run.size

    @property
    def one_basis(self) -> bool:
        """Whether all kinds have the same reduced ``U``."""
        stacks = self.run.U, *(child.U for child in self.below)
        return self.leaves.weights is None and all(len(stack) == 1 for stack in stacks)

    def for_loops(self) -> "Inputs":
        run, dtype = self.run, self.run.D.dtype
        nothing = (np.empty((1, 0, 0), dtype),) * 3
        first, second = (*map(tuple, self.below), nothing, nothing)[:2]
        kinds = (*self.kinds, *[np.zeros(run.distinct, np.int64)] * (2 - len(self.kinds)))
        weights, extra = (
            np.empty((1, 0), kind) if a is None else np.require(a, kind, "CW")
            for a, kind in zip(self.leaves, (float, dtype), strict=True)
        )
        own = tuple(map(np.ascontiguousarray, (run.D, run.U, run.V)))
        return own, first, second, kinds, weights, extra, not self.below


Triple = tuple[Array, ...]
# A run's own stacks, each child's, their kinds, the weights and the diagonal, and whether it is leaves.
Inputs = tuple[Triple, Triple, Triple, tuple[Array, ...], Array, Array, bool]

Kept = TypeVar("Kept")
Walked = list[list[tuple[Run, Kept]]]


def walk(system: System, eliminate: Callable[[Nodes], tuple[Block, Kept]]) -> Walked[Kept]:
    """For each run of each level, what ``eliminate`` gave besides its remainder."""
    levels: Walked[Kept] = []
    results: list[tuple[Block, Kept]] = []
    for below, level in zip((None, *system.form.levels), system.form.levels, strict=False):
        if below is None:
            runs = [
                Nodes(run, [], [], [], own) for run, own in zip(level, system.leaves, strict=False)
            ]
        else:
            runs = [
                Nodes(
                    run,
                    [results[child.run][0] for child in family],
                    [results[child.run][1] for child in family],
                    [child.kinds(below, run) for child in family],
                    Leaves(),
                )
                for run, family in zip(level, families(below), strict=True)
            ]
        results = [eliminate(nodes) for nodes in runs]
        levels.append([(run, kept) for run, (_, kept) in zip(level, results, strict=True)])
    return levels


def form_of(levels: Walked[Kept], make: Callable[[Run, Kept], Run]) -> Form:
    return Form(tuple(tuple(make(*each) for each in level) for level in levels))


def in_slabs(nodes: Nodes, function: Callable[[int, int], None]) -> None:
    """Call ``function(start, stop)`` on ranges that cover the run's kinds."""
    count = nodes.run.distinct
    step = max(1, _SLAB // (nodes.size + _OVERHEAD) ** 3)
    if count <= step:
        function(0, count)
    else:
        for_each(lambda start: function(start, min(start + step, count)), range(0, count, step))


def assembled(nodes: Nodes, start: int, stop: int) -> Block:
    """The reduced blocks of some kinds, for an elimination that works on stacks."""
    run, size, count = nodes.run, nodes.size, stop - start
    shapes = (count, size, size), (1 if nodes.one_basis else count, size, run.rank)
    out = [np.empty(shape, run.D.dtype) for shape in (*shapes, (count, run.V.shape[1], size))]
    _assemble_each(nodes.for_loops(), start, *out, np.empty((run.size, size), run.D.dtype))
    return Block(*out)


@jit
def _assemble_each(inputs: Inputs, start: int, D: Array, U: Array, V: Array, work: Array) -> None:
    for i in range(len(D)):
        node = node_of(inputs, start + i)
        assemble_block(D[i], node, work)
        assemble_rows(entry(U, i), node)
        assemble_columns(V[i], node)


# As `Inputs`, for one kind: its matrices and its children's, its weights and diagonal, and the flag.
Node = tuple[Triple, Triple, Triple, Array, Array, bool]


@subroutine
def _entries(stacks: Triple, kind: int) -> Triple:
    return entry(stacks[0], kind), entry(stacks[1], kind), entry(stacks[2], kind)


@subroutine
def node_of(inputs: Inputs, kind: int) -> Node:
    own, first, second, kinds, weights, extra, leaf = inputs
    return (
        _entries(own, kind), _entries(first, kinds[0][kind]), _entries(second, kinds[1][kind]),
        entry(weights, kind), entry(extra, kind), leaf,
    )  # fmt: skip


@subroutine
def weigh_columns(A: Array, weights: Array) -> None:
    for i in range(len(A) if len(weights) else 0):
        values = row(A, i)
        for j in range(len(values)):
            values[j] *= weights[j]


@subroutine
def weigh_rows(A: Array, weights: Array) -> None:
    for i in range(len(weights)):
        own = block(A, i, 0, 1, A.shape[1])
        assign(own, weights[i], own)


@subroutine
def assemble_block(D: Array, node: Node, work: Array) -> None:
    """The node's reduced ``D``. ``work`` is as wide as that, and as tall as the node's own."""
    keep_small()
    own, first, second, weights, extra, leaf = node
    if leaf:
        assign(D, 1.0, own[0])
        weigh_rows(D, weights)
        weigh_columns(D, weights)
        for i in range(len(extra)):
            D[i, i] += extra[i]
        return
    half, split = block(work, 0, 0, len(own[0]), len(D)), len(first[0])
    times_diagonal(half, own[0], first[2], second[2])
    diagonal_times(D, first[1], second[1], half)
    add(block(D, 0, 0, split, split), 1.0, first[0])
    add(block(D, split, split, len(second[0]), len(second[0])), 1.0, second[0])


@subroutine
def assemble_rows(U: Array, node: Node) -> None:
    """The node's reduced ``U``."""
    own, first, second, weights, _, leaf = node
    if leaf:
        assign(U, 1.0, own[1])
        weigh_rows(U, weights)
    else:
        diagonal_times(U, first[1], second[1], own[1])


@subroutine
def assemble_columns(V: Array, node: Node) -> None:
    """The node's reduced ``V``."""
    own, first, second, weights, _, leaf = node
    if leaf:
        assign(V, 1.0, own[2])
        weigh_columns(V, weights)
    else:
        times_diagonal(V, own[2], first[2], second[2])
