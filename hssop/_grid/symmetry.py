"""The reflections that leave a kernel unchanged, and the blocks that they split a matrix into.

A kernel that is even in each of ``d`` axes has a group of ``2**d`` reflections, and a rotated one
has only ``k(-x) = k(x)``. The group also permutes the points of any box. In a basis of vectors that
are even or odd under each generator, a matrix on those points is block diagonal, with one block
for each *parity*. That divides its memory by the group's order, and its flops by the square.

Such a matrix ``M`` is kept as a stack in one of two forms, with a row and a column for each orbit.
*By elements*, item ``g`` holds ``M[i, g j]`` for the orbits' representatives ``i`` and ``j``. *By
parities*, it holds the diagonal blocks. A Hadamard transform takes each form to the other.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import scipy.linalg

from hssop._grid import loops
from hssop._grid.loops import Labels
from hssop._runtime.arrays import Array


def reflection_group(reflections: Iterable[tuple[int, ...]], ndim: int) -> Array:
    """Return the group that some reflections generate, each given by the axes that it reverses.

    Row ``g`` marks the axes of element ``g``. The product of ``g`` and ``h`` is element ``g ^ h``.
    """
    group = np.zeros((1, ndim), bool)
    for axes in reflections:
        element = np.isin(np.arange(ndim), axes)
        if not (group == element).all(axis=1).any():
            group = np.concatenate([group, group ^ element])
    return group


def images(points: Array, box: Sequence[int], group: Array) -> Array:
    """Return the points reflected in the box's middle, as ``(elements, points, axes)``."""
    return np.where(group[:, None], np.subtract(box, 1) - points, points)


class Orbits:
    """The orbits of some points, where point ``members[g, i]`` is the image of ``members[0, i]``.

    A point on a mirror is its own image, so its orbit has no vector of some parities. Those keep a
    zero row and column in their blocks, so that all the blocks have one size.
    """

    def __init__(self, members: Array) -> None:
        self.members, (order, count) = members, members.shape
        self._characters = scipy.linalg.hadamard(order, float)
        fixed = members == members[0]
        self._stabilizer = fixed.sum(axis=0).astype(float)  # its order
        self.exists = self._characters @ fixed > 0  # for each parity and orbit
        size = round((order / self._stabilizer).sum())
        self.labels = Labels(np.empty(size, np.int64), np.empty(size, np.int64))
        self.labels.orbit[members] = np.arange(count)
        self.labels.element[members] = np.arange(order)[:, None]

    @staticmethod
    def of(points: Array, box: Sequence[int], group: Array) -> "Orbits":
        """Find the orbits of points that the group permutes, in the order of the box's points."""
        flat = np.ravel_multi_index(tuple(images(points, box, group).transpose(2, 0, 1)), box)
        by_place = np.argsort(flat[0])
        first = by_place[(flat[0] == flat.min(axis=0))[by_place]]
        return Orbits(by_place[np.searchsorted(flat[0, by_place], flat[:, first])])

    def storage(self) -> Iterable[object]:
        return self.members, self.labels, self.exists, self._stabilizer

    def to_parities(self, stack: Array) -> None:
        """Change a stack by elements, on these orbits, into one by parities."""
        loops.hadamard(stack, self.weights, self.weights)

    def to_elements(self, stack: Array, rows: slice, columns: slice) -> None:
        """Change a stack by parities, on some of these orbits, into one by elements."""
        roots = np.sqrt(self._stabilizer)
        loops.hadamard(stack, roots[rows] / len(self.members), roots[columns])

    @property
    def weights(self) -> Array:
        """The factors that make each orbit's basis vectors as long as those of a full orbit."""
        return np.asarray(self._stabilizer**-0.5)

    def split(self, x: Array) -> Array:
        """Return the columns of ``x`` in the orthonormal basis of parities, as a stack."""
        parts = np.ascontiguousarray(x.T.take(self.members, axis=1).transpose(1, 0, 2)).T
        loops.hadamard(parts, self.weights, np.full(x.shape[1], len(self.members) ** -0.5))
        return parts

    def join(self, parts: Array, out: Array) -> None:
        """Undo `split`. It overwrites ``parts``."""
        loops.hadamard(parts, 1 / self.weights, np.full(out.shape[1], len(self.members) ** -0.5))
        for members, part in zip(self.members, parts.T, strict=True):
            out.T[:, members] = part
