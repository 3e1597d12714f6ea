"""How much of each node's basis the levels above it need, found on the way down.

A node's *weight* is a matrix ``W`` such that ``U W`` has the singular values of all that its basis
``U`` is multiplied by, in units of the error allowed. The columns' bases must be orthonormal.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from hssop._algebra.family import Slot, slots
from hssop._core.form import Array, Form, Run, adjoint, part
from hssop._core.threads import in_slices
from hssop._dense.stacks import times


class _Need(NamedTuple):
    """What the parents in one slot multiply a child's basis by."""

    blocks: list[Array]  # of their D
    U: Array  # the child's rows of their basis,
    above: Array  # and their weights
    kinds: Array  # the child's, for each kind of parent

    @property
    def alike(self) -> bool:
        return all(len(stack) == 1 for stack in (*self.blocks, self.U, self.above))

    @property
    def width(self) -> int:
        return sum(stack.shape[2] for stack in (*self.blocks, self.above))


def weights_of(form: Form, allowed: Sequence[float], columns_too: bool) -> list[list[Array]]:
    """For each run of each level. With ``columns_too``, ``V = Uᴴ`` must serve the columns."""
    weights = [[np.zeros((1, 0, 0), form.dtype)]]
    for height in range(len(form.levels) - 1, 0, -1):
        level, below = form.levels[height], form.levels[height - 1]
        needs: list[list[_Need]] = [[] for _ in below]
        for slot in slots(below, level):
            need = _need(slot, level[slot.parent], weights[0][slot.parent], columns_too)
            needs[slot.child].append(need)
        weights.insert(
            0, [_weight(*each, allowed[height]) for each in zip(below, needs, strict=True)]
        )
    return weights


def _need(slot: Slot, parent: Run, above: Array, columns_too: bool) -> _Need:
    blocks = [parent.D[:, slot.rows]]
    if columns_too:
        blocks.append(adjoint(parent.D[:, :, slot.columns]))
    kinds = np.broadcast_to(slot.kinds, parent.distinct)
    return _Need(blocks, parent.U[:, slot.rows], above, kinds)


def _weight(run: Run, needs: list[_Need], allowed: float) -> Array:
    """One to a kind, for all the places that it has; or one for all, if the parents are alike."""
    # The errors of two siblings add in squares. A weight that serves both has counted them.
    spread = 1.0 if run.kinds is None else math.sqrt(2)
    if all(need.alike for need in needs):
        needs, spread = [need._replace(kinds=np.zeros(1, np.int64)) for need in needs], 1.0
    kinds = np.concatenate([need.kinds for need in needs])
    sources = np.repeat(np.arange(len(needs)), [len(need.kinds) for need in needs])
    parents = np.concatenate([np.arange(len(need.kinds)) for need in needs])
    order, counts = np.argsort(kinds, kind="stable"), np.bincount(kinds)
    starts, width = np.cumsum(counts) - counts, max(need.width for need in needs)
    weights = np.zeros((len(counts), run.rank, run.rank), run.D.dtype)

    def fill(group: Array, share: slice) -> None:
        group = group[share]
        own, turn = np.nonzero(np.arange(most := counts[group].max()) < counts[group, None])
        tall = np.zeros((len(group), most, width, run.rank), weights.dtype)
        places = order[starts[group[own]] + turn]
        for source, need in enumerate(needs):
            chosen, at = sources[places] == source, 0
            if len(picks := parents[places[chosen]]):
                blocks = [part(block, picks) / allowed for block in need.blocks]
                for block in *blocks, spread * times(part(need.U, picks), part(need.above, picks)):
                    tall[own[chosen], turn[chosen], at : at + block.shape[2]] = adjoint(block)
                    at += block.shape[2]
        triangle = np.asarray(np.linalg.qr(tall.reshape(len(group), most * width, run.rank), "r"))
        weights[group, :, : triangle.shape[1]] = adjoint(triangle)

    octaves = np.frexp(counts - 1)[1]  # kinds with about as many places each go together
    for octave in np.unique(octaves).tolist():
        group = np.flatnonzero(octaves == octave)
        in_slices(len(group), width * run.rank << octave, partial(fill, group))
    return weights
