"""Products of a run's stacks with its children's, which lie on a block diagonal."""

from collections.abc import Sequence

import numpy as np

from hssop._core.form import Array
from hssop._dense.stacks import times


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
