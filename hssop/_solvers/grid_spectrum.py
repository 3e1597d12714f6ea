"""The eigenvalues of a Hermitian matrix on a grid, by bisection on the inertia of its tree."""

import math

import numpy as np

from hssop._grid.pivots import Goal
from hssop._grid.skeletons import Tolerance
from hssop._matrices.grid import GridMatrix
from hssop._matrices.matrix import Matrix
from hssop._runtime import progress
from hssop._runtime.arrays import EPS, Array
from hssop._runtime.norms import max_abs

# A count takes about this many times as long as a factorization, since its pivots are eigenvalues.
_SLOWER = 3


def cost_of_count(matrix: Matrix) -> float:
    """Estimate that of one count. It is infinite if the matrix has no tree that fits."""
    base, modification = matrix.simplified().unmodified()
    if not isinstance(base, GridMatrix):
        return math.inf
    return _SLOWER * base.trees.least_cost(modification, Tolerance(base.accuracy.rtol, True)).set_up


class GridSpectrum:
    def __init__(self, matrix: Matrix, needed_by: str) -> None:
        base, self._modification = matrix.simplified().unmodified()
        assert isinstance(base, GridMatrix)
        self._tree, self._needed_by = base.as_grid_tree(self._modification, needed_by), needed_by
        # By Gershgorin's theorem, no eigenvalue is as large as this.
        self._bound = 2 * (
            float(np.abs(base.table.values).sum()) + self._modification.largest_added
        )

    def count(self, below: float) -> int:
        """Count those below a number. One within rounding of it is not counted."""
        if abs(below) > self._bound:
            return self._modification.order(self._tree.n) * (below > 0)
        return self._negative(below - 32 * EPS * self._tree.norm)

    def _negative(self, shift: float) -> int:
        shifted = self._tree.add_diagonal(-shift)
        assert isinstance(shifted, GridMatrix)
        rtol, skeletons = shifted.accuracy.rtol, self._tree.skeletons
        factors = shifted.trees.factor(
            skeletons, self._modification, Goal.INERTIA, rtol, self._needed_by
        )
        return factors.negative

    def eigenvalues(self, lo: int, hi: int) -> Array:
        """Return those with indices from ``lo`` to ``hi``. A count narrows all their brackets."""
        indices, (norm, _, rtol) = np.arange(lo, hi + 1), self._tree.accuracy
        low, high = np.full(len(indices), -self._bound), np.full(len(indices), self._bound)
        with progress.shown("bisecting"):
            for i in range(len(indices)):
                while high[i] - low[i] > (
                    enough := max(rtol * norm, 4 * EPS * max_abs(high[i : i + 1]))
                ):
                    gained = math.log(2 * self._bound / (high[i] - low[i])) / math.log(
                        2 * self._bound / enough
                    )
                    progress.reach((i + gained) / len(indices))
                    is_below = indices < self._negative(middle := low[i] / 2 + high[i] / 2)
                    high[is_below] = np.minimum(high[is_below], middle)
                    low[~is_below] = np.maximum(low[~is_below], middle)
        return np.sort(low / 2 + high / 2)
