"""The walk that every elimination takes: up the tree, handing each run what its children left.

A node eliminates what it can and passes the *remainder* to its parent. One node stands for all of
its kind. Where the kinds are many they go in slabs, on all threads. Jitted loops find the runs in a
table, so that one call can take several.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hssop._core.form import Array, Form, Level, Run, families
from hssop._core.jit import inlined, jit, keep_small, subroutine
from hssop._core.kinds import sum_over_nodes
from hssop._core.threads import for_each
from hssop._dense.places import PLACE, found, locate, locate_each
from hssop._dense.views import entry, row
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

SLAB = 1 << 23  # of `Nodes.work`: about a millisecond's
_MOST_SLABS = 32  # in shorter ones, threads would fault in the same huge pages at once
_OVERHEAD = 12  # rows that a node's calls cost as much as

# The fields of a run: its children's rows in the table, and then places. The first row has no run,
# and stands for a child that is not there.
FIRST, SECOND = range(2)
_WEIGHTS, _EXTRA, _KINDS = range(2, 2 + 3 * PLACE, PLACE)  # the last has one for each child
_OWN, REMAINDER, SPARE = range(_KINDS + 2 * PLACE, _KINDS + 9 * PLACE, 3 * PLACE)


class Nodes(NamedTuple):
    """A run, ready to eliminate."""

    run: Run
    table: Array
    at: int  # its row there
    kept: list[Any]  # what each child's elimination gave besides its remainder
    size: int  # how many unknowns each has left
    bases: int  # how many reduced ``U`` there are: one, or one to a kind
    weights: Array | None  # as in `Leaves`
    held: list[Any]  # all that its row leads to; in the end, its remainder last

    @property
    def work(self) -> int:
        return self.run.distinct * (self.size + _OVERHEAD) ** 3

    @property
    def remainder(self) -> Block:
        """Once it has been left."""
        left: Block = self.held[-1]
        return left

    def leave(self, remainder: Block) -> None:
        """Give the contiguous stacks that its parents read, which may be filled later."""
        locate_each(remainder, self.run.D.dtype, self.table[self.at], REMAINDER)
        self.held.append(remainder)


Kept = TypeVar("Kept")
Walked = list[tuple[Run, Kept]]  # a level


class _Done(NamedTuple):
    at: int  # its row in the table
    remainder: Block
    kept: Any


def walk(
    system: System, eliminate: Callable[[Nodes], Kept], width: int = SPARE
) -> Iterator[Walked[Kept]]:
    """For each run of each level, what ``eliminate`` gave. That must `Nodes.leave` a remainder.

    It may use the table's fields from `SPARE` up to ``width``.
    """
    form, dtype, at = system.form, system.form.dtype, 0
    table = np.zeros((1 + 2 * len(form.levels), width), np.int64)
    below: Level = ()
    results: list[_Done] = []
    for level in form.levels:
        children, results = results, []
        parents = families(below) if below else [()] * len(level)
        for run, family in zip(level, parents, strict=True):
            fields, size, shared, weights = table[at := at + 1], 0, len(run.U) == 1, None
            held: list[Any] = [a if a.flags.carray else a.copy() for a in (run.D, run.U, run.V)]
            locate_each(held, dtype, fields, _OWN)
            if not family:
                size, (weights, extra) = run.size, system.leaves[at - 1]
                shared = shared and weights is None
                _hold(weights, np.float64, held, fields, _WEIGHTS)
                _hold(extra, dtype, held, fields, _EXTRA)
            kept = []
            for side, child in enumerate(family):
                fields[FIRST + side], remainder, own = children[child.run]
                size, shared = size + remainder.D.shape[1], shared and len(remainder.U) == 1
                held.append(remainder)
                kept.append(own)
                if below[child.run].kinds is not None:
                    _hold(child.kinds(below, run), np.int64, held, fields, _KINDS + side * PLACE)
            bases = 1 if shared else run.distinct
            result = eliminate(nodes := Nodes(run, table, at, kept, size, bases, weights, held))
            results.append(_Done(at, nodes.remainder, result))
        yield [(run, done.kept) for run, done in zip(level, results, strict=True)]
        below = level


def _hold(values: Array | None, dtype: Any, held: list[Any], fields: Array, at: int) -> None:
    if values is not None:
        held.append(np.require(values, dtype, ["C", "W"]))
        locate(held[-1], fields, at)


@subroutine
def block_at(table: Array, at: int, place: int, like: Array) -> Block:
    keep_small()
    fields = row(table, at)
    D, U = found(fields, place, like, 3), found(fields, place + PLACE, like, 3)
    return Block(D, U, found(fields, place + 2 * PLACE, like, 3))


@inlined
def stacks_at(table: Array, at: int, like: Array) -> tuple[Node, Lineage]:
    """Of a run, in the dtype of the stack ``like``."""
    fields = row(table, at)
    first = block_at(table, fields[FIRST], REMAINDER, like)
    second = block_at(table, fields[SECOND], REMAINDER, like)
    weights, extra = found(fields, _WEIGHTS, np.float64, 2), found(fields, _EXTRA, like, 2)
    stacks = Node(block_at(table, at, _OWN, like), first, second, weights, extra, not fields[FIRST])
    kinds = found(fields, _KINDS, table, 1), found(fields, _KINDS + PLACE, table, 1)
    return stacks, Lineage(*kinds)


def form_of(levels: Iterable[Walked[Kept]], make: Callable[[Run, Kept], Run]) -> Form:
    return Form(tuple(tuple(make(*each) for each in level) for level in levels))


def determinant_of(system: System, levels: Iterable[Walked[Any]]) -> tuple[float, float]:
    """From each kind's ``logdet`` and ``angle``, in half turns; ``-inf`` if a node is singular."""
    runs = [each for level in levels for each in level]
    if not all(np.isfinite(e.logdet).all() for _, e in runs):
        return -np.inf, 0.0
    logdet = math.fsum([*(sum_over_nodes(run, e.logdet) for run, e in runs), system.logdet])
    return logdet, math.fsum(sum_over_nodes(run, e.angle) % 2 for run, e in runs)


def in_slabs(nodes: Nodes, function: Callable[[int, int], Kept]) -> list[Kept]:
    """The results, in any order, of ``function(start, stop)`` on ranges that cover the kinds."""
    count, results = nodes.run.distinct, []
    step = max(1, SLAB * count // nodes.work, count // _MOST_SLABS)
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
    _assemble_each(nodes.table, nodes.at, start, out, np.empty((run.size, size), dtype))
    return out


@jit
def _assemble_each(table: Array, at: int, start: int, out: Block, work: Array) -> None:
    stacks, lineage = stacks_at(table, at, out.D)
    for i in range(len(out.D)):
        node = node_of(stacks, lineage, start + i)
        assemble_block(entry(out.D, i), node, work)
        assemble_rows(entry(out.U, i), node)
        assemble_columns(entry(out.V, i), node)
