"""The product with a grid's tree, by one sweep up its levels and one down.

Each level is a few matrix products, in which every box is a column.
"""

from collections.abc import Iterable

import numpy as np

from hssop._entries.lag_table import LagTable
from hssop._grid.blocks import Blocks, add_product
from hssop._grid.boxes import own_indices
from hssop._grid.loops import Labels
from hssop._grid.skeletons import Level, Skeletons
from hssop._runtime.arrays import Array, by_rows
from hssop._runtime.blas import serial_blas
from hssop._runtime.threads import for_each


class TreeProduct:
    """It keeps each level's couplings: the matrix on the active points, less each child's block."""

    def __init__(self, skeletons: Skeletons, table: LagTable) -> None:
        self._levels, self._dtype, self._unit = skeletons.levels, table.dtype, table.norm or 1.0
        blocks, zero = Blocks(table, self._unit, table.dtype), np.zeros((1, 1, 1), table.dtype)
        self._couplings = [
            blocks.by_parities(level, zero, Labels.plain(np.zeros(level.inherited, np.int64)))
            for level in self._levels
        ]
        self._own = own_indices([level.box for level in self._levels])

    def storage(self) -> Iterable[object]:
        return self._couplings, self._own

    def matmat(self, x: Array, adjoint: bool = False) -> Array:
        with serial_blas(), np.errstate(all="ignore"):
            return by_rows(lambda rows: self._sweep(rows, adjoint), x, self._dtype) * self._unit

    def _sweep(self, x: Array, adjoint: bool) -> Array:
        """Multiply each row of ``x``. A level's values have the shape ``(rows, boxes, points)``."""
        passed, fields = x[:, :0], []
        for level, couplings, own in zip(self._levels, self._couplings, self._own, strict=True):
            inherited = passed.reshape(len(x), len(own), 2 * level.inherited)
            active = np.concatenate([inherited, x[:, own]], axis=2)
            active = active.reshape(len(x) * len(own), len(level.points))
            fields.append(_up(level, couplings, parts := level.orbits.split(active.T), adjoint))
            level.orbits.join(parts, active.T)
            passed = active[:, level.skeleton]

        y = np.empty_like(x)
        for level, own in zip(self._levels[::-1], self._own[::-1], strict=True):
            active = np.zeros((len(x) * len(own), len(level.points)), x.dtype)
            active[:, level.skeleton] = passed.reshape(len(active), len(level.skeleton))
            _down(level, parts := level.orbits.split(active.T))
            level.orbits.join(parts + fields.pop(), active.T)
            y[:, own] = active[:, level.parts[2]].reshape(len(x), *own.shape)
            passed = active[:, : 2 * level.inherited]
        return y


def _up(level: Level, couplings: Array, sources: Array, adjoint: bool) -> Array:
    """Return the field of a box's sources within it, and move the sources to its skeleton."""
    fields, rank = np.zeros_like(sources), len(level.T)

    def multiply(p: int) -> None:
        add_product(fields[:, :, p], 1, couplings[:, :, p], sources[:, :, p], adjoint)
        add_product(sources[:rank, :, p], 1, level.T[:, :, p], sources[rank:, :, p])

    for_each(multiply, range(sources.shape[2]))
    return fields


def _down(level: Level, fields: Array) -> None:
    """Interpolate the field from outside a box, from its skeleton to its redundant points."""
    rank = len(level.T)

    def multiply(p: int) -> None:
        add_product(fields[rank:, :, p], 1, level.T[:, :, p], fields[:rank, :, p], adjoint=True)

    for_each(multiply, range(fields.shape[2]))
