"""The diagonal of a matrix: each node is passed the block that its ancestors add in its basis."""

from functools import partial
from typing import NamedTuple

import numpy as np

from hssop._core.form import Array, Level, Run, Slot, part, slots
from hssop._core.matrix import Matrix
from hssop._core.threads import in_slices
from hssop._dense.stacks import times
from hssop._factor.gather import rows_kept


class _Wanted(NamedTuple):
    """The nodes of a run that have a row left, and the block that each has been passed."""

    run: Run
    nodes: Array
    blocks: Array

    def some(self, share: slice) -> Run:
        """With no ``G``, and one entry to a node in each stack that they do not share."""
        kinds, nodes = self.run.kinds, self.nodes[share]
        own: slice | Array = nodes if kinds is None else kinds.of[nodes]
        if self.run.distinct == len(self.nodes) == self.run.count:
            own = share  # which spares a copy
        return self.run.holding(*(part(stack, own) for stack in self.run.stacks)).folded()


def diagonal(matrix: Matrix) -> Array:
    """O(n), and where few rows are left, little more than the paths to them."""
    form = matrix.form
    if not matrix.n:
        return np.empty(0, matrix.dtype)
    if any(run.G is not None and run.H is None for run in form.runs()):
        form = form.plain()
    levels, height = form.levels, len(form.levels) - 1
    level = _wanted(matrix, levels[height], height)
    for height in reversed(range(len(levels) - 1)):
        below = _wanted(matrix, levels[height], height)
        for slot in slots(levels[height], levels[height + 1]):
            parents = level[slot.parent]
            work = partial(_pass_down, parents, slot, below[slot.child])
            in_slices(len(parents.nodes), parents.run.size**2, work)
        level = below
    values, start = np.empty(form.n, form.dtype), 0
    for leaves in level:
        count, size = leaves.run.count, leaves.run.size
        own = values[start : (start := start + count * size)].reshape(count, size)
        in_slices(len(leaves.nodes), size**2, partial(_fill, own, leaves))
    values = matrix.kept(values)
    return values if matrix.extra is None else values + matrix.extra


def _wanted(matrix: Matrix, level: Level, height: int) -> list[_Wanted]:
    counts = [run.count for run in level]
    left = np.ones(sum(counts)) if matrix.keep is None else rows_kept(matrix, height)
    return [
        _Wanted(run, nodes, np.empty((len(nodes), run.rank, run.V.shape[1]), run.D.dtype))
        for run, nodes in zip(level, map(np.flatnonzero, np.split(left, counts[:1])), strict=False)
    ]


def _pass_down(parents: _Wanted, slot: Slot, children: _Wanted, share: slice) -> None:
    run, rows, columns = parents.some(share), slot.rows, slot.columns
    own = run.D[:, rows, columns] if run.E is None else times(run.D[:, rows], run.E[..., columns])
    blocks = times(times(run.U[:, rows], parents.blocks[share]), run.V[..., columns])
    blocks += own
    nodes = slot.start + 2 * parents.nodes[share]
    first, stop = children.nodes.searchsorted([nodes[0], nodes[-1] + 1])
    places = first + np.flatnonzero((children.nodes[first:stop] - slot.start) % 2 == 0)
    children.blocks[places] = blocks[nodes.searchsorted(children.nodes[places])]


def _fill(values: Array, leaves: _Wanted, share: slice) -> None:
    run, of_product = leaves.some(share), partial(np.einsum, "...ij,...ji->...i")
    own = run.D.diagonal(0, 1, 2) if run.E is None else of_product(run.D, run.E)
    values[leaves.nodes[share]] = own + of_product(times(run.U, leaves.blocks[share]), run.V)
