"""The walk down a factored tree, which passes what a box's outside contributes to its children."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from hssop._grid.boxes import own_indices
from hssop._grid.factors import Batch, GridFactors
from hssop._grid.nodes import SymmetricNode
from hssop._runtime.arrays import Array
from hssop._runtime.threads import map_with_blas

T = TypeVar("T")


class Visit(NamedTuple):
    """One box, as the walk meets it."""

    depth: int  # its level, counted from the leaves
    batch: Batch
    points: Array  # the flat indices of its own points, gaps included


def symmetries(factors: GridFactors) -> Array:
    """Return the reflections that leave the whole matrix unchanged, with the identity first."""
    group = factors.skeletons.group
    return group if isinstance(factors.levels[-1][0].node, SymmetricNode) else group[:1]


def walk_down(
    factors: GridFactors, at_root: T, visit: Callable[[Visit, T], tuple[Array, Sequence[T]]]
) -> Array:
    """Return a value for each point of the grid.

    ``visit`` takes what a box has from its parent. It returns the values at the box's own points,
    and what to pass to each child. If the matrix has the kernel's symmetries, the values must too,
    and boxes that are only mirror images are left out.
    """
    grid = factors.skeletons.grid
    index = np.arange(int(np.prod(grid))).reshape(grid)
    first = np.minimum.reduce(
        [np.flip(index, tuple(np.flatnonzero(g).tolist())).ravel() for g in symmetries(factors)]
    )
    own, wanted = own_indices([level.box for level in factors.skeletons.levels]), list[Array]()
    for points in own:
        below = wanted[-1].reshape(-1, 2).any(axis=1) if wanted else False
        wanted.append((first[points] == points).any(axis=1) | below)

    values, given = np.zeros(index.size, factors.dtype), {0: at_root}
    for depth in reversed(range(len(own))):
        batch_of = {box: batch for batch in factors.levels[depth] for box in batch.boxes.tolist()}
        visits = [(box, Visit(depth, batch_of[box], own[depth][box])) for box in given]

        def work(item: tuple[int, Visit], given: dict[int, T] = given) -> dict[int, T]:
            box, at = item
            values[at.points], passed = visit(at, given.pop(box))
            children = dict(enumerate(passed, 2 * box))
            return {i: each for i, each in children.items() if wanted[at.depth - 1][i]}

        given = {i: each for part in map_with_blas(work, visits) for i, each in part.items()}
    return np.asarray(values[first])
