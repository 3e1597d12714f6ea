"""Which columns of a block row to sample: a proxy skeleton in each of a set of graded shells.

A column is named by its distance from the node, and a *shell* is a range of distances. The proxy
point method shows that a few columns span all those in a shell that is well separated from the
node, whatever the analytic kernel (Lepilov and Xia, sections 2.1 and 3.2).
"""

import functools
from collections.abc import Sequence

import numpy as np

from hssop._hss.build.proxy_points import far_skeleton
from hssop._native.compression.shells import PER_SHELL, SATURATED
from hssop._runtime.arrays import Array
from hssop._runtime.jit import jit
from hssop._runtime.probes import fixed_uniforms

# Points move at random by this fraction of a shell, so that no period can hide between them.
_JITTER = 0.8 / PER_SHELL


@functools.cache
def _pattern() -> Array:
    """Return the proxy skeleton of a shell, as fractions of its width. No kernel changes it."""
    grid = (np.arange(64) + 0.5) / 64
    return grid[far_skeleton(grid - 0.5, 2.0, 4 * PER_SHELL, PER_SHELL)[0]]


class ColumnSample:
    """Sampled distances from 1 to ``n - 1``, in shells that double in width away from the node.

    Shells that are split for one level stay split for those above. With ``q`` channels the shells
    are of whole blocks, and a block that is sampled gives all its columns.
    """

    def __init__(self, n: int, density: int, q: int = 1) -> None:
        self._order, self._q, self._drawn = n, q, 1000 * min(density, 4)
        self._n = n = self._in_blocks(n)
        self._edges = np.array([1, *(1 << j for j in range(3, (n - 1).bit_length())), n])
        self._graded = self._edges[:0]
        if density > 1:
            self._split(np.diff(self._edges) > 0, density)
        else:
            self._draw()

    def _in_blocks(self, distance: int) -> int:
        return -(-distance // self._q)

    def cover(self, reach: int) -> None:
        """Sample every distance up to ``reach``."""
        self._cut(np.arange(PER_SHELL, min(self._in_blocks(reach) + PER_SHELL, self._n), PER_SHELL))

    def focus(self, lags: Sequence[int], size: int) -> None:
        """Grade the shells toward where the first and last rows of a node meet each of ``lags``.

        Those distances depend on the node's ``size``, so the grading for the previous size is taken
        out.
        """
        if lags:
            steps = np.append([0, 1], 8 << np.arange(0, self._n.bit_length(), 2))
            ends = np.array([(lag - size + 1, lag) for lag in lags]).reshape(-1, 1) // self._q
            self._edges = np.setdiff1d(self._edges, self._graded)
            cuts = np.hstack([ends - steps, ends + steps]).clip(1, self._n)
            self._graded = np.setdiff1d(cuts, self._edges)
            self._cut(cuts)

    def refine(self, counts: Array) -> None:
        """Split the shells that gave so many pivots that they may hide more."""
        self._split(counts.max(axis=1) >= SATURATED, 4)

    def _split(self, which: Array, parts: int) -> None:
        starts, widths = self._edges[:-1][which, None], np.diff(self._edges)[which, None]
        step = np.maximum(widths // parts, PER_SHELL)
        self._cut(starts + np.minimum(step * np.arange(1, parts), widths))

    def _cut(self, cuts: Array) -> None:
        self._edges = np.union1d(self._edges, cuts)
        self._draw()

    def _draw(self) -> None:
        distances = np.empty(PER_SHELL * len(self._edges), np.int64)
        count = _draw(self._edges, _pattern(), fixed_uniforms(), self._drawn, distances)
        self.edges, self.distances, q = self._edges, distances[:count], self._q
        self._drawn += len(distances)
        if q > 1:
            self.edges = np.append((self._edges[:-1] - 1) * q + 1, self._order)
            columns = (self.distances[:-1, None] - 1) * q + np.arange(1, q + 1)
            self.distances = np.append(columns, self._order)


@jit
def _draw(edges: Array, pattern: Array, uniforms: Array, drawn: int, distances: Array) -> int:
    """List increasing distances in each shell, and then the last edge.

    Return how many there are.
    """
    count = 0
    for shell in range(len(edges) - 1):
        width, slack = edges[shell + 1] - edges[shell], 0
        for i in range(PER_SHELL):
            fraction = pattern[i] + _JITTER * (uniforms[(drawn + count + i) % len(uniforms)] - 0.5)
            offset, j = int(fraction % 1 * width), count + i
            while j > count and distances[j - 1] > offset:
                distances[j] = distances[j - 1]
                j -= 1
            distances[j] = offset
        for i in range(min(PER_SHELL, width)):
            # The points of a narrow shell are kept apart, so that the narrowest is sampled in full.
            slack = max(slack, min(distances[count] - i, width - PER_SHELL))
            distances[count] = edges[shell] + slack + i
            count += 1
    distances[count] = edges[-1]
    return count + 1
