"""The pass up the tree that every factorization makes.

A node eliminates the unknowns that it can, and passes the Schur complement on the others to its
parent. One node stands for all of its class. If a batch has many classes, they are cut into tasks
for all threads. Compiled loops find the batches in a table, so that one call can eliminate several.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hssop._native.elimination.assemble import (
    Block,
    ChildClasses,
    NodeBlocks,
    assemble_block,
    assemble_columns,
    assemble_rows,
    node_of_class,
)
from hssop._native.hints import optimize_for_size
from hssop._native.llvm.descriptors import DESCRIPTOR, array_at, describe_array, describe_stacks
from hssop._native.llvm.views import row, stack_item
from hssop._runtime.arrays import Array
from hssop._runtime.jit import inlined, jit, subroutine
from hssop._runtime.threads import for_each, interruptibly
from hssop._structures.hss_matrix import HSSMatrix, Level, NodeBatch, families
from hssop._structures.node_classes import sum_over_nodes
from hssop._structures.prepared_system import PreparedSystem

# This much of `ReducedBatch.work` takes about a millisecond.
TASK_WORK = 1 << 23
# With shorter tasks, threads would fault in the same huge pages at once.
_MOST_TASKS = 32
# Ctrl-C waits for a task, so none is longer than this, but for one node on another thread.
LONG_WORK = 128 * TASK_WORK
# A node's function calls cost as much as this many more rows would.
_OVERHEAD = 12

# The fields of a batch: its children's rows in the table, and then descriptors. The table's first
# row is blank, and stands for a child that is not there.
FIRST, SECOND = range(2)
# The classes take one for each child.
_WEIGHTS, _DIAGONAL, _CLASSES = range(2, 2 + 3 * DESCRIPTOR, DESCRIPTOR)
_OWN, COMPLEMENT, SPARE = range(
    _CLASSES + 2 * DESCRIPTOR, _CLASSES + 9 * DESCRIPTOR, 3 * DESCRIPTOR
)


class ReducedBatch(NamedTuple):
    """A batch of nodes whose children have been eliminated."""

    batch: NodeBatch
    table: Array
    at: int  # its row in the table
    child_results: list[Any]  # what each child's elimination returned
    size: int  # the unknowns that each node has left
    # The number of different reduced U: either one, or one for each class.
    bases: int
    weights: Array | None  # as in `LeafScaling`
    # The arrays that its row describes. Its Schur complement is appended last.
    keep_alive: list[Any]

    @property
    def work(self) -> int:
        return self.batch.class_count * (self.size + _OVERHEAD) ** 3

    @property
    def complement(self) -> Block:
        """The Schur complement that was given to `pass_up`."""
        left: Block = self.keep_alive[-1]
        return left

    def pass_up(self, complement: Block) -> None:
        """Name the contiguous stacks that the parents will read. They may be filled in later."""
        describe_stacks(complement, self.batch.D.dtype, self.table[self.at], COMPLEMENT)
        self.keep_alive.append(complement)


Result = TypeVar("Result")
LevelResults = list[tuple[NodeBatch, Result]]  # the results for one level


class _Done(NamedTuple):
    at: int  # its row in the table
    complement: Block
    child_results: Any


def upward_pass(
    system: PreparedSystem, eliminate: Callable[[ReducedBatch], Result], width: int = SPARE
) -> Iterator[LevelResults[Result]]:
    """Call ``eliminate`` on each batch, from the leaves up, and yield its results level by level.

    ``eliminate`` must call `ReducedBatch.pass_up`. It may use the table's fields from `SPARE` up to
    ``width``.
    """
    hss, dtype, at = system.hss, system.hss.dtype, 0
    table = np.zeros((1 + 2 * len(hss.levels), width), np.int64)
    below: Level = ()
    results: list[_Done] = []
    for level in hss.levels:
        children, results = results, []
        parents = families(below) if below else [()] * len(level)
        for batch, family in zip(level, parents, strict=True):
            fields, size, shared, weights = table[at := at + 1], 0, len(batch.U) == 1, None
            keep_alive: list[Any] = [
                a if a.flags.carray else a.copy() for a in (batch.D, batch.U, batch.V)
            ]
            describe_stacks(keep_alive, dtype, fields, _OWN)
            if not family:
                size, (weights, added_diagonal) = batch.size, system.leaves[at - 1]
                shared = shared and weights is None
                _describe_optional(weights, np.float64, keep_alive, fields, _WEIGHTS)
                _describe_optional(added_diagonal, dtype, keep_alive, fields, _DIAGONAL)
            child_results = []
            for which, child in enumerate(family):
                fields[FIRST + which], complement, own = children[child.batch]
                size, shared = size + complement.D.shape[1], shared and len(complement.U) == 1
                keep_alive.append(complement)
                child_results.append(own)
                if below[child.batch].classes is not None:
                    _describe_optional(
                        child.classes(below, batch),
                        np.int64,
                        keep_alive,
                        fields,
                        _CLASSES + which * DESCRIPTOR,
                    )
            bases = 1 if shared else batch.class_count
            result = eliminate(
                nodes := ReducedBatch(
                    batch, table, at, child_results, size, bases, weights, keep_alive
                )
            )
            results.append(_Done(at, nodes.complement, result))
        yield [(batch, done.child_results) for batch, done in zip(level, results, strict=True)]
        below = level


def _describe_optional(
    values: Array | None, dtype: Any, keep_alive: list[Any], fields: Array, at: int
) -> None:
    if values is not None:
        keep_alive.append(np.require(values, dtype, ["C", "W"]))
        describe_array(keep_alive[-1], fields, at)


@subroutine
def block_at(table: Array, at: int, field: int, like: Array) -> Block:
    optimize_for_size()
    fields = row(table, at)
    D, U = array_at(fields, field, like, 3), array_at(fields, field + DESCRIPTOR, like, 3)
    return Block(D, U, array_at(fields, field + 2 * DESCRIPTOR, like, 3))


@subroutine
def _require_fitting(stacks: NodeBlocks) -> None:
    optimize_for_size()
    own, first, second = stacks.own, stacks.first, stacks.second
    rows, columns = first.U.shape[2] + second.U.shape[2], first.V.shape[1] + second.V.shape[1]
    if stacks.leaf:
        rows = columns = own.D.shape[1]
    fits = own.D.shape[1] == own.U.shape[1] == rows and own.D.shape[2] == own.V.shape[2] == columns
    for length in stacks.weights.shape[1], stacks.added_diagonal.shape[1]:
        fits &= length == 0 or length == rows
    if not fits:
        raise AssertionError


@inlined
def stacks_at(table: Array, at: int, like: Array) -> tuple[NodeBlocks, ChildClasses]:
    """Return the stacks of the batch in row ``at``, in the dtype of ``like``, if their shapes
    agree.
    """
    fields = row(table, at)
    first = block_at(table, fields[FIRST], COMPLEMENT, like)
    second = block_at(table, fields[SECOND], COMPLEMENT, like)
    weights = array_at(fields, _WEIGHTS, np.float64, 2)
    added_diagonal = array_at(fields, _DIAGONAL, like, 2)
    stacks = NodeBlocks(
        block_at(table, at, _OWN, like), first, second, weights, added_diagonal, not fields[FIRST]
    )
    _require_fitting(stacks)
    classes = (
        array_at(fields, _CLASSES, table, 1),
        array_at(fields, _CLASSES + DESCRIPTOR, table, 1),
    )
    return stacks, ChildClasses(*classes)


def hss_from_levels(
    levels: Iterable[LevelResults[Result]], make: Callable[[NodeBatch, Result], NodeBatch]
) -> HSSMatrix:
    """Build an HSS matrix from the results of a pass, given what makes each batch of it."""
    return HSSMatrix(tuple(tuple(make(*each) for each in level) for level in levels))


def determinant_from_levels(
    system: PreparedSystem, levels: Iterable[LevelResults[Any]]
) -> tuple[float, float]:
    """Sum each class's ``logdet`` and ``angle``. The former is ``-inf`` if a node is singular."""
    batches = [each for level in levels for each in level]
    if not all(np.isfinite(e.logdet).all() for _, e in batches):
        return -np.inf, 0.0
    logdet = math.fsum([*(sum_over_nodes(batch, e.logdet) for batch, e in batches), system.logdet])
    return logdet, math.fsum(sum_over_nodes(batch, e.angle) % 2 for batch, e in batches)


def in_tasks(nodes: ReducedBatch, function: Callable[[int, int], Result]) -> list[Result]:
    """Call ``function(start, stop)`` on ranges that cover the classes, and list its results.

    It runs on all threads, so the results come in any order.
    """
    count, results = nodes.batch.class_count, []
    step = max(
        1,
        TASK_WORK * count // nodes.work,
        min(count // _MOST_TASKS, LONG_WORK * count // nodes.work),
    )

    def run(at: int) -> None:
        task = partial(function, at, min(at + step, count))
        results.append(interruptibly(task) if nodes.work > LONG_WORK * count else task())

    for_each(run, range(0, count, step))
    return results


def assembled(nodes: ReducedBatch, start: int, stop: int) -> Block:
    """Return the reduced blocks of some classes, for a factorization that works on stacks."""
    batch, size, count, dtype = nodes.batch, nodes.size, stop - start, nodes.batch.D.dtype
    if not 0 <= start <= stop <= batch.class_count:
        raise AssertionError("the batch has no such classes")
    out = Block(
        np.empty((count, size, size), dtype),
        np.empty((min(nodes.bases, count), size, batch.rank), dtype),
        np.empty((count, batch.V.shape[1], size), dtype),
    )
    _assemble_each(nodes.table, nodes.at, start, out, np.empty((batch.size, size), dtype))
    return out


@jit
def _assemble_each(table: Array, at: int, start: int, out: Block, work: Array) -> None:
    stacks, child_classes = stacks_at(table, at, out.D)
    for i in range(len(out.D)):
        node = node_of_class(stacks, child_classes, start + i)
        assemble_block(stack_item(out.D, i), node, work)
        assemble_rows(stack_item(out.U, i), node)
        assemble_columns(stack_item(out.V, i), node)
