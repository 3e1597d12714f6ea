"""The geometry of a grid's tree: its boxes, and the points outside a box that it is compressed for.

Each box is bisected across its longest side. If that side is odd, the middle line or plane stays
with the parent as a *separator*. So all the boxes of a level have one shape, on any grid.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hssop._grid.symmetry import images
from hssop._runtime.arrays import Array

Shape = tuple[int, ...]


class Box(NamedTuple):
    """The shape of a level's boxes, and the axis that they are cut across, if any."""

    shape: Shape
    axis: int | None

    @property
    def shift(self) -> Array:
        """The corner of the second child. The first has the box's own."""
        along = np.arange(len(self.shape)) == self.axis
        return np.asarray(along * (np.add(self.shape, 1) // 2))

    @property
    def own_shape(self) -> Shape:
        """The shape of the part that no child has: all of a leaf, or else the separator."""
        return tuple(side % 2 if i == self.axis else side for i, side in enumerate(self.shape))

    def own_points(self) -> Array:
        points = np.indices(self.own_shape).reshape(len(self.shape), -1).T
        return np.asarray(points + np.maximum(self.shift - 1, 0))


def bisect(grid: Shape, leaf_size: int) -> list[Box]:
    """Return the box of each level, from the leaves to the root."""
    boxes, shape = [], grid
    while math.prod(shape) > leaf_size:
        boxes.append(Box(shape, axis := int(np.argmax(shape))))
        shape = tuple(side // 2 if i == axis else side for i, side in enumerate(shape))
    return [Box(shape, None), *reversed(boxes)]


def own_indices(boxes: Sequence[Box]) -> list[Array]:
    """Return the flat indices of each level's own points, with a row for each box.

    The children of box ``i`` are boxes ``2 i`` and ``2 i + 1``.
    """
    levels, corners, strides = [], np.zeros((1, 1), np.int64), strides_of(boxes[-1].shape)
    for box in reversed(boxes):
        levels.append(corners + box.own_points() @ strides)
        corners = (corners + np.array([0, box.shift @ strides])).reshape(-1, 1)
    return levels[::-1]


def exposed_area(box: Shape, grid: Shape) -> int:
    """Count the points on the faces that a box of this shape may share with other boxes."""
    volume = math.prod(box)
    return sum(2 * volume // side for side, whole in zip(box, grid, strict=True) if side < whole)


def strides_of(shape: Sequence[int]) -> Array:
    """Return the factors that turn coordinates into a flat index in C order."""
    return np.array([math.prod(shape[i + 1 :]) for i in range(len(shape))], np.int64)


def sample_outside(
    box: Shape, margins: Array, group: Array, near: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Sample the points within ``margins`` of a box, nearest first.

    Up to a distance of ``near`` it takes every point. Each further shell is twice as far, and has
    one random point in each cell of twice the side. Only the representative of each orbit is kept.

    Returns the points, how many each stands for, and their distances from the box.
    """
    sides, found, shares = np.array(box), [np.empty((0, len(box)), np.int64)], [np.empty(0)]
    inner, outer, cell = 0, near, 1
    while inner < margins.max():
        within, beyond = np.minimum(margins, inner), np.minimum(margins, outer)
        for axis in np.flatnonzero(beyond > within):
            # The slabs of the earlier axes have covered the corners.
            pad = np.where(np.arange(len(box)) < axis, within, beyond)
            for start in -beyond[axis], sides[axis] + within[axis]:
                low, high = -pad, sides + pad
                low[axis], high[axis] = start, start + beyond[axis] - within[axis]
                points, counts = _one_in_each_cell(low, high, cell, rng)
                flat = images(points, box, group) @ strides_of(sides + 2 * margins)
                first = flat[0] == flat.min(axis=0)
                found.append(points[first])
                shares.append((counts / (flat == flat[0]).sum(axis=0))[first])
        inner, outer, cell = outer, 2 * outer, 2 * cell
    points = np.concatenate(found)
    distances = np.linalg.norm(np.maximum(np.maximum(-points, points - sides + 1), 0), axis=1)
    order = np.argsort(distances, kind="stable")
    return points[order], np.concatenate(shares)[order], distances[order]


def _one_in_each_cell(
    low: Array, high: Array, cell: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    corners = low + cell * np.indices(tuple(-((low - high) // cell))).reshape(len(low), -1).T
    sides = np.minimum(high - corners, cell)
    return corners + (sides * rng.random(sides.shape)).astype(np.int64), sides.prod(axis=1)
