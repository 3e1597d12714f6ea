"""How much of each node's basis the levels above it need, found on the way down.

A node's *need* is a matrix ``W`` such that ``U W`` has the singular values of all that its basis
``U`` is multiplied by, in units of the error allowed. The columns' bases must be orthonormal.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from hssop._core.form import Array, Form, Run, Slot, adjoint, part, slots
from hssop._core.threads import in_slices
from hssop._dense.stacks import times


class _Place(NamedTuple):
    """What the parents in one slot multiply a child's basis by."""

    blocks: list[Array]  # of their D
    U: Array  # the child's rows of their basis,
    above: Array  # and their needs
    kinds: Array  # the child's, for each kind of parent

    @property
    def alike(self) -> bool:
        return all(len(stack) == 1 for stack in (*self.blocks, self.U, self.above))

    @property
    def width(self) -> int:
        return sum(stack.shape[2] for stack in (*self.blocks, self.above))


def needs_of(form: Form, allowed: Sequence[float], columns_too: bool) -> list[list[Array]]:
    """For each run of each level. With ``columns_too``, ``V = Uᴴ`` must serve the columns."""
    needs = [[np.zeros((1, 0, 0), form.dtype)]]
    for height in range(len(form.levels) - 1, 0, -1):
        level, below = form.levels[height], form.levels[height - 1]
        places: list[list[_Place]] = [[] for _ in below]
        for slot in slots(below, level):
            place = _place(slot, level[slot.parent], needs[0][slot.parent], columns_too)
            places[slot.child].append(place)
        needs.insert(0, [_need(*each, allowed[height]) for each in zip(below, places, strict=True)])
    return needs


def _place(slot: Slot, parent: Run, above: Array, columns_too: bool) -> _Place:
    blocks = [parent.D[:, slot.rows]]
    if columns_too:
        blocks.append(adjoint(parent.D[:, :, slot.columns]))
    kinds = np.broadcast_to(slot.kinds, parent.distinct)
    return _Place(blocks, parent.U[:, slot.rows], above, kinds)


def _need(run: Run, places: list[_Place], allowed: float) -> Array:
    """One to a kind, for all the places that it has; or one for all, if the parents are alike."""
    # The errors of two siblings add in squares. A need that serves both has counted them.
    spread = 1.0 if run.kinds is None else math.sqrt(2)
    if all(place.alike for place in places):
        places, spread = [place._replace(kinds=np.zeros(1, np.int64)) for place in places], 1.0
    kinds = np.concatenate([place.kinds for place in places])
    sources = np.repeat(np.arange(len(places)), [len(place.kinds) for place in places])
    parents = np.concatenate([np.arange(len(place.kinds)) for place in places])
    order, counts = np.argsort(kinds, kind="stable"), np.bincount(kinds)
    starts, width = np.cumsum(counts) - counts, max(place.width for place in places)
    needs = np.zeros((len(counts), run.rank, run.rank), run.D.dtype)

    def fill(group: Array, share: slice) -> None:
        group = group[share]
        own, turn = np.nonzero(np.arange(most := counts[group].max()) < counts[group, None])
        tall = np.zeros((len(group), most, width, run.rank), needs.dtype)
        taken = order[starts[group[own]] + turn]
        for source, place in enumerate(places):
            chosen, at = sources[taken] == source, 0
            if len(picks := parents[taken[chosen]]):
                blocks = [part(block, picks) / allowed for block in place.blocks]
                blocks.append(spread * times(part(place.U, picks), part(place.above, picks)))
                for block in blocks:
                    tall[own[chosen], turn[chosen], at : at + block.shape[2]] = adjoint(block)
                    at += block.shape[2]
        triangle = np.asarray(np.linalg.qr(tall.reshape(len(group), most * width, run.rank), "r"))
        needs[group, :, : triangle.shape[1]] = adjoint(triangle)

    octaves = np.frexp(counts - 1)[1]  # kinds with about as many places each go together
    for octave in np.unique(octaves).tolist():
        group = np.flatnonzero(octaves == octave)
        in_slices(len(group), width * run.rank << octave, partial(fill, group))
    return needs
