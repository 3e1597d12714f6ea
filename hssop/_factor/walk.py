"""The walk that every elimination takes: up the tree, handing each run what its children left.

A node eliminates what it can and passes the *remainder* to its parent. One node stands for all of
its kind. Where the kinds are many they go in slabs, on all threads.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hssop._core.form import ALIKE, Array, Form, Run, families
from hssop._core.jit import jit
from hssop._core.threads import for_each
from hssop._dense.views import entry
from hssop._factor.assemble import (
    Block,
    Lineage,
    Node,
    assemble_block,
    assemble_columns,
    assemble_rows,
    node_of,
)
from hssop._factor.system import System

_SLAB = 1 << 23  # of a node's size cubed, in a slab: about a millisecond's work
_MOST_SLABS = 32  # in shorter ones, threads would fault in the same huge pages at once
_OVERHEAD = 12  # rows that a node's calls cost as much as


class Nodes(NamedTuple):
    """A run, ready to eliminate."""

    run: Run
    stacks: Node
    lineage: Lineage
    kept: tuple[Any, ...]  # what each child's elimination gave besides its remainder
    size: int  # how many unknowns each has left
    bases: int  # how many reduced ``U`` there are: one, or one to a kind


Kept = TypeVar("Kept")
Walked = list[tuple[Run, Kept]]  # a level


def walk(
    system: System, eliminate: Callable[[Nodes], tuple[Block, Kept]]
) -> Iterator[Walked[Kept]]:
    """For each run of each level, what ``eliminate`` gave besides its contiguous remainder."""
    dtype, (below, *above) = system.form.dtype, system.form.levels
    none = np.empty((1, 0, 0), dtype)
    no_weights = np.empty((1, 0))
    no_extra = np.empty((1, 0), dtype)
    nothing, results = Block(none, none, none), []
    for run, (weights, extra) in zip(below, system.leaves, strict=False):
        bases = len(run.U) if weights is None else run.distinct
        weights = no_weights if weights is None else weights
        extra = no_extra if extra is None else np.require(extra, dtype, ["C", "W"])
        stacks = Node(_own(run), nothing, nothing, weights, extra, True)
        results.append(eliminate(Nodes(run, stacks, Lineage(ALIKE, ALIKE), (), run.size, bases)))
    yield [(run, kept) for run, (_, kept) in zip(below, results, strict=True)]
    for level in above:
        children, results, own = results, [], []
        for run, family in zip(level, families(below), strict=True):
            left, right = family[0], family[-1]
            (first, elder), (second, younger) = children[left.run], children[right.run]
            second = nothing if len(family) == 1 else second
            stacks = Node(_own(run), first, second, no_weights, no_extra, False)
            lineage = Lineage(left.kinds(below, run), right.kinds(below, run))
            size = first.D.shape[1] + second.D.shape[1]
            bases = 1 if len(run.U) == len(first.U) == len(second.U) == 1 else run.distinct
            results.append(eliminate(Nodes(run, stacks, lineage, (elder, younger), size, bases)))
            own.append((run, results[-1][1]))
        yield own
        below = level


def _own(run: Run) -> Block:
    """Contiguous and writable, as all stacks of one type must be for a jitted loop."""
    return Block(*[a if a.flags.carray else a.copy() for a in (run.D, run.U, run.V)])


def form_of(levels: Iterable[Walked[Kept]], make: Callable[[Run, Kept], Run]) -> Form:
    return Form(tuple(tuple(make(*each) for each in level) for level in levels))


def in_slabs(nodes: Nodes, function: Callable[[int, int], Kept]) -> list[Kept]:
    """The results, in any order, of ``function(start, stop)`` on ranges that cover the kinds."""
    count = nodes.run.distinct
    if count == 1:
        return [function(0, 1)]
    step, results = max(1, _SLAB // (nodes.size + _OVERHEAD) ** 3, count // _MOST_SLABS), []
    for_each(lambda at: results.append(function(at, min(at + step, count))), range(0, count, step))
    return results


def assembled(nodes: Nodes, start: int, stop: int) -> Block:
    """The reduced blocks of some kinds, for an elimination that works on stacks."""
    run, size, count, dtype = nodes.run, nodes.size, stop - start, nodes.run.D.dtype
    out = Block(
        np.empty((count, size, size), dtype),
        np.empty((min(nodes.bases, count), size, run.rank), dtype),
        np.empty((count, run.V.shape[1], size), dtype),
    )
    _assemble_each(nodes.stacks, nodes.lineage, start, out, np.empty((run.size, size), dtype))
    return out


@jit
def _assemble_each(stacks: Node, lineage: Lineage, start: int, out: Block, work: Array) -> None:
    for i in range(len(out.D)):
        node = node_of(stacks, lineage, start + i)
        assemble_block(entry(out.D, i), node, work)
        assemble_rows(entry(out.U, i), node)
        assemble_columns(entry(out.V, i), node)
