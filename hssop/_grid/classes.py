"""The boxes of each level that have the same gaps and added diagonal, and so share their work."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hssop._grid.boxes import Box, own_indices
from hssop._runtime.arrays import Array
from hssop._structures.modification import Modification


class BoxClass(NamedTuple):
    children: tuple[int, ...]  # their classes, in the level below
    boxes: Array  # the numbers of its boxes within the level
    rows: Array  # for each box, the matrix's row for each of its own points, or -1 for a gap
    uniform: bool  # whether it has no gaps, and a diagonal that all its reflections leave unchanged


def classify(boxes: Sequence[Box], modification: Modification) -> list[list[BoxClass]]:
    """Return the classes of each level, from the leaves to the root."""
    n, diagonal = math.prod(boxes[-1].shape), modification.diagonal
    row_of = modification.scatter(np.arange(1, modification.order(n) + 1), n) - 1
    added = np.zeros(n, bool) if diagonal is None else modification.scatter(diagonal, n)
    levels, below = list[list[BoxClass]](), np.empty(0, np.int64)
    for own in own_indices(boxes):
        children, rows, values = below.reshape(len(own), -1), row_of[own], added[own]
        keys = np.hstack([each.view(np.uint8) for each in (children, rows < 0, values)])
        groups: dict[bytes, list[int]] = {}
        for box, key in enumerate(keys):
            groups.setdefault(key.tobytes(), []).append(box)
        plain = (rows >= 0).all(axis=1) & (values == values[:, :1]).all(axis=1)
        classes, below = [], np.empty(len(own), np.int64)
        for number, members in enumerate(groups.values()):
            below[members], pair = number, tuple(children[members[0]].tolist())
            alike = not pair or (pair[0] == pair[1] and levels[-1][pair[0]].uniform)
            uniform = alike and bool(plain[members[0]])
            classes.append(BoxClass(pair, np.array(members), rows[members], uniform))
        levels.append(classes)
    return levels
