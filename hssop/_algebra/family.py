"""A run's matrices in relation to its children's, in whole stacks."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hssop._core.form import Array, Level, families
from hssop._dense.stacks import times


class Slot(NamedTuple):
    """One child of each kind of a run of parents."""

    parent: int
    child: int
    kinds: Array  # as from `Child.kinds`
    rows: slice  # of the parent's D
    columns: slice


def slots(below: Level, level: Level) -> Iterator[Slot]:
    for parent, family in enumerate(families(below)):
        rows = columns = slice(0, 0)
        for child in family:
            own = below[child.run]
            rows = slice(rows.stop, rows.stop + own.rank)
            columns = slice(columns.stop, columns.stop + own.V.shape[1])
            yield Slot(parent, child.run, child.kinds(below, level[parent]), rows, columns)


def on_rows(maps: Sequence[Array], stack: Array, out: Array | None = None) -> Array:
    """The product of a block diagonal of stacks with a stack."""
    if out is None:
        count = max(len(stack), *map(len, maps))
        out = np.empty((count, sum(m.shape[1] for m in maps), stack.shape[2]), stack.dtype)
    row = at = 0
    for own in maps:
        _, height, depth = own.shape
        times(own, stack[:, at : at + depth], out[:, row : row + height])
        row, at = row + height, at + depth
    return out


def on_columns(stack: Array, maps: Sequence[Array]) -> Array:
    """The product of a stack with a block diagonal of stacks."""
    count = max(len(stack), *map(len, maps))
    out = np.empty((count, stack.shape[1], sum(m.shape[2] for m in maps)), stack.dtype)
    column = at = 0
    for own in maps:
        _, depth, width = own.shape
        times(stack[:, :, at : at + depth], own, out[:, :, column : column + width])
        column, at = column + width, at + depth
    return out
