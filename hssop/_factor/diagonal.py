"""The walk down that passes each node a block in its basis; and by it, a matrix's diagonal."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from hssop._core.form import Array, Form, Run, Slot, part, slots
from hssop._core.matrix import Matrix
from hssop._core.threads import in_slices
from hssop._dense.stacks import times


class Share(NamedTuple):
    """Some adjacent nodes of a run."""

    height: int
    run: int  # its place in the level
    nodes: slice
    own: Run  # with no ``G``, and one entry to a node in each stack that they do not share
    passed: Array  # what their ancestors add, between their bases

    def block(self, rows: slice, columns: slice) -> Array:
        """Part of each one's ``D``, with all that is added to it."""
        D, E, U, V = self.own.D, self.own.E, self.own.U, self.own.V
        block = times(times(U[:, rows], self.passed), V[..., columns])
        block += D[:, rows, columns] if E is None else times(D[:, rows], E[..., columns])
        return block


def kinds_of(run: Run, nodes: slice) -> slice | Array:
    """For `part`. A slice spares a copy."""
    return nodes if run.kinds is None or run.distinct == run.count else run.kinds.of[nodes]


def descend(
    form: Form,
    for_children: Callable[[Share, list[Slot]], list[Array]],
    at_leaves: Callable[[Share], Array],
) -> Array:
    """A value for each row, given what parents pass to each child, and what leaves make of it."""
    values, above = np.empty(form.n, form.dtype), [np.zeros((1, 0, 0), form.dtype)]
    leaves = form.levels[0][0]

    def work(height: int, index: int, family: list[Slot], below: list[Array], nodes: slice) -> None:
        run = form.levels[height][index]
        own = run.holding(*(part(stack, kinds_of(run, nodes)) for stack in run.stacks)).folded()
        share = Share(height, index, nodes, own, above[index][nodes])
        if height:
            for slot, blocks in zip(family, for_children(share, family), strict=True):
                below[slot.child][slot.start :: 2][nodes] = blocks
        else:
            first = index * leaves.count * leaves.size
            rows = values[first : first + run.count * run.size].reshape(run.count, run.size)
            rows[nodes] = at_leaves(share)

    for height, level in reversed(list(enumerate(form.levels))):
        lower = form.levels[height - 1] if height else ()
        below = [np.empty((run.count, run.rank, run.V.shape[1]), form.dtype) for run in lower]
        places = list(slots(lower, level)) if height else []
        for index, run in enumerate(level):
            family = [slot for slot in places if slot.parent == index]
            in_slices(run.count, run.size**2, partial(work, height, index, family, below))
        above = below
    return values


def diagonal(matrix: Matrix) -> Array:
    """O(n)."""
    form = matrix.form
    if any(run.G is not None and run.H is None for run in form.runs()):
        form = form.plain()
    values = matrix.kept(descend(form, _own_blocks, _diagonals))
    return values if matrix.extra is None else values + matrix.extra


def _own_blocks(share: Share, family: list[Slot]) -> list[Array]:
    return [share.block(slot.rows, slot.columns) for slot in family]


def _diagonals(share: Share) -> Array:
    run, of_product = share.own, partial(np.einsum, "...ij,...ji->...i")
    own = run.D.diagonal(0, 1, 2) if run.E is None else of_product(run.D, run.E)
    return np.asarray(own + of_product(times(run.U, share.passed), run.V))
