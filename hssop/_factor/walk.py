"""The walk that every elimination takes: up the tree, handing each node its reduced block.

A node eliminates what it can and passes the *remainder* to its parent. One node stands for all of
its kind. Where the kinds are many they go in slabs, on all threads.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hssop._core.form import ALIKE, Array, Form, Run, families
from hssop._core.jit import jit, keep_small, subroutine
from hssop._core.threads import for_each
from hssop._dense.small import add, assign, block, diagonal_times, entry, row, times_diagonal
from hssop._factor.system import System

_SLAB = 1 << 23  # of a node's size cubed, in a slab: about a millisecond's work
_OVERHEAD = 12  # rows that a node's calls cost as much as


class Block(NamedTuple):
    """Stacks for nodes whose share of the system is ``D + U (rest of the tree) V``."""

    D: Array
    U: Array
    V: Array


Triple = tuple[Array, ...]
# A run's stacks, each child's remainder and kinds, the weights, the diagonal, and if it is leaves.
Inputs = tuple[Triple, Triple, Triple, tuple[Array, Array], Array, Array, bool]


class Nodes(NamedTuple):
    """A run, ready to eliminate."""

    run: Run
    inputs: Inputs  # for jitted loops; what a run lacks is there, and empty
    kept: list[Any]  # what each child's elimination gave besides its remainder
    size: int  # how many unknowns each has left
    bases: int  # how many reduced ``U`` there are: one, or one to a kind


Kept = TypeVar("Kept")
Walked = list[list[tuple[Run, Kept]]]


def walk(system: System, eliminate: Callable[[Nodes], tuple[Triple, Kept]]) -> Walked[Kept]:
    """For each run of each level, what ``eliminate`` gave besides its remainder.

    That is three contiguous stacks, as in a `Block`.
    """
    dtype, (below, *above) = system.form.dtype, system.form.levels
    none, no_rows = np.empty((1, 0, 0), dtype), (np.empty((1, 0)), np.empty((1, 0), dtype))
    nothing, results = (none, none, none), []
    for run, own in zip(below, system.leaves, strict=False):
        rows = (
            b if a is None else np.require(a, b.dtype, "CW")
            for a, b in zip(own, no_rows, strict=True)
        )
        inputs: Any = _own(run), nothing, nothing, (ALIKE, ALIKE), *rows, True
        bases = len(run.U) if own.weights is None else run.distinct
        results.append(eliminate(Nodes(run, inputs, [], run.size, bases)))
    walked = [[(run, kept) for run, (_, kept) in zip(below, results, strict=True)]]
    for runs in above:
        children, results, kept = results, [], []
        for run, family in zip(runs, families(below), strict=True):
            left, right = family[0], family[-1]
            first, second = (
                children[left.run][0],
                nothing if right is left else children[right.run][0],
            )
            kinds = left.kinds(below, run), right.kinds(below, run)
            inputs = _own(run), first, second, kinds, *no_rows, False
            bases = 1 if len(run.U) == len(first[1]) == len(second[1]) == 1 else run.distinct
            both, size = (
                [children[left.run][1], children[right.run][1]],
                len(first[0][0]) + len(second[0][0]),
            )
            results.append(eliminate(Nodes(run, inputs, both, size, bases)))
            kept.append((run, results[-1][1]))
        walked.append(kept)
        below = runs
    return walked


def _own(run: Run) -> Triple:
    return np.ascontiguousarray(run.D), np.ascontiguousarray(run.U), np.ascontiguousarray(run.V)


def form_of(levels: Walked[Kept], make: Callable[[Run, Kept], Run]) -> Form:
    return Form(tuple(tuple(make(*each) for each in level) for level in levels))


def in_slabs(nodes: Nodes, function: Callable[[int, int], Kept]) -> list[Kept]:
    """The results of ``function(start, stop)`` on ranges that cover the run's kinds, in any order."""
    count = nodes.run.distinct
    if count == 1:
        return [function(0, 1)]
    step, results = max(1, _SLAB // (nodes.size + _OVERHEAD) ** 3), []
    for_each(lambda at: results.append(function(at, min(at + step, count))), range(0, count, step))
    return results


def assembled(nodes: Nodes, start: int, stop: int) -> Block:
    """The reduced blocks of some kinds, for an elimination that works on stacks."""
    run, size, count = nodes.run, nodes.size, stop - start
    shapes = (count, size, size), (min(nodes.bases, count), size, run.rank)
    out = [np.empty(shape, run.D.dtype) for shape in (*shapes, (count, run.V.shape[1], size))]
    _assemble_each(nodes.inputs, start, *out, np.empty((run.size, size), run.D.dtype))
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
def kind_of(kinds: Array, parent: int) -> int:
    return int(kinds[parent if len(kinds) > 1 else 0])


@subroutine
def _entries(stacks: Triple, kind: int) -> Triple:
    return entry(stacks[0], kind), entry(stacks[1], kind), entry(stacks[2], kind)


@subroutine
def node_of(inputs: Inputs, kind: int) -> Node:
    own, first, second, kinds, weights, extra, leaf = inputs
    return (
        _entries(own, kind), _entries(first, kind_of(kinds[0], kind)), _entries(second, kind_of(kinds[1], kind)),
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
