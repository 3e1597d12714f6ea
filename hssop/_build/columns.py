"""Which columns of a block row to sample: a proxy skeleton in each of a set of graded shells.

A column is named by its distance from the node. A shell is a range of distances.
"""

import functools
from collections.abc import Sequence

import numpy as np

from hssop._build.skeleton import far_skeleton
from hssop._core.form import Array
from hssop._core.jit import jit, keep_small, subroutine
from hssop._core.noise import fixed_uniform

_PER_SHELL = 8
_JITTER = 0.8 / _PER_SHELL  # of a shell, so that no period can hide between its points
_SPENT = _PER_SHELL - 1  # pivots from one shell that suggest it has more to give


@functools.cache
def _pattern() -> Array:
    """The proxy skeleton of a shell, as fractions of its width. No kernel changes it."""
    grid = (np.arange(64) + 0.5) / 64
    return grid[far_skeleton(grid - 0.5, 2.0, 4 * _PER_SHELL, _PER_SHELL)[0]]


class Columns:
    """Sampled distances from 1 to ``n - 1``, in shells that double in width away from the node.

    Shells that are split for one level stay split for those above.
    """

    def __init__(self, n: int, density: int) -> None:
        self._n, self._drawn = n, 1000 * min(density, 4)
        self.edges = np.array([1, *(1 << j for j in range(3, (n - 1).bit_length())), n])
        self._graded = self.edges[:0]
        if density > 1:
            self._split(np.diff(self.edges) > 0, density)
        else:
            self._draw()

    def cover(self, reach: int) -> None:
        """Sample every distance up to ``reach``."""
        self._cut(np.arange(_PER_SHELL, min(reach + _PER_SHELL, self._n), _PER_SHELL))

    def focus(self, lags: Sequence[int], size: int) -> None:
        """Grade shells toward where the first and last rows of a node meet each of ``lags``.

        That moves with the node's size, so the grading for the size before is taken out.
        """
        if lags:
            steps = np.append([0, 1], 8 << np.arange(0, self._n.bit_length(), 2))
            ends = np.array([(lag - size + 1, lag) for lag in lags]).reshape(-1, 1)
            self.edges = np.setdiff1d(self.edges, self._graded)
            cuts = np.hstack([ends - steps, ends + steps]).clip(1, self._n)
            self._graded = np.setdiff1d(cuts, self.edges)
            self._cut(cuts)

    def refine(self, counts: Array) -> None:
        """Split the shells that gave so many pivots that they may hide more."""
        self._split(counts.max(axis=1) >= _SPENT, 4)

    def _split(self, which: Array, parts: int) -> None:
        starts, widths = self.edges[:-1][which, None], np.diff(self.edges)[which, None]
        step = np.maximum(widths // parts, _PER_SHELL)
        self._cut(starts + np.minimum(step * np.arange(1, parts), widths))

    def _cut(self, cuts: Array) -> None:
        self.edges = np.union1d(self.edges, cuts)
        self._draw()

    def _draw(self) -> None:
        distances = np.empty(_PER_SHELL * len(self.edges), np.int64)
        self.distances = distances[
            : _draw(self.edges, _pattern(), fixed_uniform(), self._drawn, distances)
        ]
        self._drawn += len(distances)


@jit
def _draw(edges: Array, pattern: Array, luck: Array, drawn: int, distances: Array) -> int:
    """Increasing points in each shell, and then the last edge. Returns how many they are."""
    count = 0
    for shell in range(len(edges) - 1):
        width, slack = edges[shell + 1] - edges[shell], 0
        for i in range(_PER_SHELL):
            place = pattern[i] + _JITTER * (luck[(drawn + count + i) % len(luck)] - 0.5)
            offset, j = int(place % 1 * width), count + i
            while j > count and distances[j - 1] > offset:
                distances[j] = distances[j - 1]
                j -= 1
            distances[j] = offset
        for i in range(min(_PER_SHELL, width)):
            # The points of a narrow shell are kept apart, so that the narrowest is sampled in full.
            slack = max(slack, min(distances[count] - i, width - _PER_SHELL))
            distances[count] = edges[shell] + slack + i
            count += 1
    distances[count] = edges[-1]
    return count + 1


@subroutine
def count_within(distances: Array, reach: int) -> int:
    """How many are sampled on a side with ``reach`` columns: those below it, and the last."""
    keep_small()
    count = 0
    while distances[count] < reach:
        count += 1
    return count + (reach > 0)


@subroutine
def choose_distances(distances: Array, left: int, right: int, on_left: int, chosen: Array) -> None:
    """Those for a node with so many columns on each side, the ``on_left`` first."""
    keep_small()
    for j in range(len(chosen)):
        chosen[j] = min(distances[j], left) if j < on_left else min(distances[j - on_left], right)


@subroutine
def count_pivots(
    edges: Array, distances: Array, left: int, pivots: Array, first: int, last: int, counts: Array
) -> bool:
    """Count the pivots in each shell that is not sampled in full; say if one has too many.

    The pivots index ``distances``, repeated for each side of the matrix. The bases, the sides, and
    the first ``left`` distances and the rest, all count apart.
    """
    keep_small()
    spent = False
    for basis in range(len(pivots)):
        for i in range(last if basis else first):
            side, column = divmod(pivots[basis, i], len(distances))
            shell, stop = 0, len(counts)
            while stop - shell > 1:
                middle = (shell + stop) // 2
                if edges[middle] <= distances[column]:
                    shell = middle
                else:
                    stop = middle
            if edges[shell + 1] - edges[shell] > _PER_SHELL:
                which = 4 * basis + 2 * side + (column < left)
                counts[shell, which] += 1
                spent |= counts[shell, which] >= _SPENT
    return spent
