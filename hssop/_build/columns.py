"""Which columns of a block row to sample: a proxy skeleton in each of a set of graded shells.

A column is named by its distance from the node. A shell is a range of distances.
"""

import functools
from collections.abc import Sequence

import numpy as np

from hssop._build.skeleton import far_skeleton
from hssop._core.form import Array

_PER_SHELL = 8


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
        self._n, self._rng = n, np.random.default_rng(density)
        self._edges = np.append([1, *(1 << np.arange(3, (n - 1).bit_length()))], n)
        self._graded = self._edges[:0]
        self._split(np.diff(self._edges) > 0, density)

    def within(self, reach: int) -> Array:
        """The distances to sample on a side of a node that has ``reach`` columns."""
        chosen = self._distances[: np.searchsorted(self._distances, reach) + (reach > 0)].copy()
        chosen[-1:] = reach
        return chosen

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
            self._edges = np.setdiff1d(self._edges, self._graded)
            cuts = np.hstack([ends - steps, ends + steps]).clip(1, self._n)
            self._graded = np.setdiff1d(cuts, self._edges)
            self._cut(cuts)

    def refine(self, pivots: Array, quarters: Array) -> bool:
        """Split the shells that gave so many ``pivots`` that they may hide more; say if any did.

        Pivots count apart in each of four ``quarters``: left and right, of the row and the column.
        """
        shells = np.searchsorted(self._edges, pivots, "right") - 1
        counts = np.bincount(4 * shells + quarters, minlength=4 * len(self._widths))
        spent = (counts.reshape(-1, 4).max(axis=1) >= _PER_SHELL - 1) & (self._widths > _PER_SHELL)
        if not spent.any():
            return False
        self._split(spent, 4)
        return True

    def _split(self, which: Array, parts: int) -> None:
        starts, widths = self._edges[:-1][which, None], np.diff(self._edges)[which, None]
        step = np.maximum(widths // parts, _PER_SHELL)
        self._cut(starts + np.minimum(step * np.arange(1, parts), widths))

    def _cut(self, cuts: Array) -> None:
        """Add edges and draw anew, with a jitter so that no period can hide between the points."""
        self._edges = np.union1d(self._edges, cuts)
        self._widths = np.diff(self._edges)
        widths, order = self._widths[:, None], np.arange(_PER_SHELL)
        jitter = self._rng.uniform(-0.4, 0.4, (len(widths), _PER_SHELL)) / _PER_SHELL
        offsets = np.sort(((_pattern() + jitter) % 1 * widths).astype(np.int64))
        # Keep the points of a narrow shell apart, so that the narrowest is sampled in full.
        slack = np.minimum(np.maximum(offsets - order, 0), widths - _PER_SHELL)
        offsets = np.maximum.accumulate(slack, axis=1) + order
        self._distances = np.append((self._edges[:-1, None] + offsets)[offsets >= 0], self._n)
