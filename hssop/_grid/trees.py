"""Building and factoring the trees of kernels on one grid: the choice, the guards and the check."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from hssop._dispatch import costs, selector
from hssop._dispatch.costs import Cost, GridLevel
from hssop._dispatch.plan import Algorithm, Step
from hssop._entries.lag_table import LagTable
from hssop._grid.boxes import Box, bisect
from hssop._grid.estimates import estimate_ranks, hankel_spectra, most_layers, outline, outline_of
from hssop._grid.factors import GridFactors
from hssop._grid.pivots import Goal
from hssop._grid.product import TreeProduct
from hssop._grid.skeletons import Skeletons, Tolerance, common_group, compress
from hssop._runtime import checks, progress
from hssop._runtime.arrays import Array
from hssop._runtime.errors import AccuracyWarning, CompressionError, log, warn
from hssop._runtime.memo import Memo
from hssop._runtime.norms import lanczos_norm
from hssop._runtime.probes import probe_vector
from hssop._structures.modification import Modification

# A tree's error in the 2-norm is up to about this many times the residual of a point.
_AMPLIFICATION = 6.5
# The products that estimate that error, and by how much they may understate it.
_CHECK_STEPS, _UNDERSTATED = 4, 1.2
_ATTEMPTS = 4  # at a tree that reaches its tolerance
_USELESS = 1e-5  # a tree that misses both its tolerance and this is refused


class GridTrees:
    """The trees that serve some kernels at once. The first kernel is the one that is factored."""

    def __init__(self, *tables: LagTable) -> None:
        self._tables, self._grid, self._memo = tables, tables[0].grid, Memo()
        self._boxes, self._leaf = bisect(self._grid, selector.GRID_LEAF), [Box(self._grid, None)]
        self._parities = len(common_group(tables))

    def storage(self) -> Iterable[object]:
        return (self._memo,)

    @property
    def _spectra(self) -> list[list[Array]]:
        return self._memo.get("spectra", lambda: [hankel_spectra(t) for t in self._tables])

    # Costs.

    def _ranks(self, tolerance: Tolerance) -> list[float]:
        each = [estimate_ranks(spectra, self._boxes, tolerance) for spectra in self._spectra]
        return [max(ranks) for ranks in zip(*each, strict=True)]

    def _factoring(self, levels: Sequence[GridLevel], modification: Modification) -> Cost:
        table = self._tables[0]
        words, hermitian = modification.dtype(table.dtype).itemsize // 8, table.hermitian
        cost = costs.grid_factors(levels, self._parities, words, hermitian and modification.is_real)
        return cost._replace(floats=cost.floats + 2 * words * self._lags)

    @property
    def _lags(self) -> int:
        return math.prod(2 * side - 1 for side in self._grid)

    def costs(self, modification: Modification, tolerance: Tolerance) -> selector.GridTreeCosts:
        dense = self._factoring(outline(self._leaf, [0], modification), modification)
        if not selector.estimates_skeletons(modification.order(math.prod(self._grid))):
            return selector.GridTreeCosts(dense, Cost(math.inf, 0.0, math.inf))
        levels = outline(self._boxes, self._ranks(tolerance), modification)
        building = costs.grid_compression(levels, self._parities, len(self._tables) * self._lags)
        set_up, each, floats = self._factoring(levels, modification)
        words = self._tables[0].dtype.itemsize // 8
        checking = costs.grid_couplings(levels, self._parities, words) * tolerance.weighted
        floats = max(floats, building.floats, checking)
        return selector.GridTreeCosts(dense, Cost(building.set_up + set_up, each, floats))

    def least_cost(self, modification: Modification, tolerance: Tolerance) -> Cost:
        """Return that of the quicker tree that fits in memory. It is infinite if neither does."""
        given = self.costs(modification, tolerance)
        return min(filter(selector.grid_tree_fits, given), default=Cost(math.inf, 0.0, math.inf))

    def choose(self, modification: Modification, tolerance: Tolerance, needed_by: str) -> Step:
        """Return `Algorithm.DENSE` or `Algorithm.SKELETONS`, or raise if neither fits in memory."""
        given = self.costs(modification, tolerance)
        plan = selector.grid_tree(modification.order(math.prod(self._grid)), given)
        if not plan.steps:
            raise self._too_large(needed_by, min(cost.floats for cost in given))
        return plan.choice()

    def _too_large(self, needed_by: str, floats: float) -> MemoryError:
        return MemoryError(
            f"{needed_by} needs the tree of this {' × '.join(map(str, self._grid))} grid, which "
            f"{checks.too_large(int(floats), float, selector.GRID_SHARE)}. Products and "
            "partial_matvec need no tree. Nor do solve and inverse, if the matrix is well enough "
            "conditioned to iterate on, nor gp.sample, unless the kernel is long beside the grid. "
            "A larger rtol or noise, or a coarser grid, makes the tree smaller"
        )

    # Building.

    def one_leaf(self) -> Skeletons:
        """Return the tree that is the dense matrix, and so is exact."""
        return compress(self._tables, self._leaf, Tolerance(0.0, False))

    def compressed(self, tolerance: Tolerance) -> Skeletons:
        """Return a tree that has not been checked."""
        layers = max(most_layers(spectra, tolerance) for spectra in self._spectra)
        tolerance = tolerance._replace(near=max(tolerance.near, 2 * layers))
        levels = outline(self._boxes, self._ranks(tolerance), Modification())
        with progress.shown("compressing", costs.grid_compression_work(levels, self._parities)):
            skeletons = compress(self._tables, self._boxes, tolerance)
        log.debug("grid %s: %s gives ranks %s", self._grid, tolerance, skeletons.ranks)
        return skeletons

    def unchecked(
        self, modification: Modification, tolerance: Tolerance, needed_by: str
    ) -> Skeletons:
        """Return whichever tree is cheaper to factor with that modification."""
        dense = self.choose(modification, tolerance, needed_by) is Algorithm.DENSE
        return self.one_leaf() if dense else self.compressed(tolerance)

    def checked(
        self, modification: Modification, rtol: float, needed_by: str
    ) -> tuple[Skeletons, float]:
        """Do as `unchecked`, for a tree that reaches ``rtol``. Return its relative error too.

        The tree is kept. If it misses ``rtol``, every call warns.
        """
        tolerance = Tolerance(rtol / _AMPLIFICATION, weighted=True)
        if self.choose(modification, tolerance, needed_by) is Algorithm.DENSE:
            return self.one_leaf(), 0.0
        skeletons, error = self._memo.get(rtol, lambda: self._search(tolerance, rtol))
        if not error <= max(rtol, _USELESS):
            raise CompressionError(
                f"{needed_by} needs a tree, and the best one has a relative error of {error:.0e}"
            )
        if error > rtol:
            warn(
                f"{needed_by} uses a tree that misses rtol, with a relative error of {error:.0e}",
                AccuracyWarning,
            )
        return skeletons, error

    def _search(self, tolerance: Tolerance, rtol: float) -> tuple[Skeletons, float]:
        """Compare each tree with the exact product. If it fails, sample more and ask for more."""
        found: list[tuple[Skeletons, float]] = []
        for attempt in range(1, _ATTEMPTS + 1):
            skeletons = self.compressed(tolerance)
            error = max(self._error(skeletons, table) for table in self._tables)
            found = [min([*found, (skeletons, error)], key=lambda each: each[1])]
            if error <= rtol or tolerance.residual <= selector.TIGHTEST:
                break
            # An error that is far too large comes from a feature that the samples have missed.
            missed = error > 100 * rtol
            near = (
                max(self._grid) if missed and attempt > 1 else (4 if missed else 2) * tolerance.near
            )
            tighter = 1.0 if missed else rtol / error / 2
            tolerance = Tolerance(tolerance.residual * tighter, True, near)
        return found[0]

    def _error(self, skeletons: Skeletons, table: LagTable) -> float:
        if not any(table.reach):
            return 0.0
        tree, exact = self.product(skeletons, table), table.convolution()

        def forward(x: Array) -> Array:
            return np.asarray((tree.matmat(x) - exact.matmat(x)) / table.norm)

        def backward(x: Array) -> Array:
            return np.asarray((tree.matmat(x, adjoint=True) - exact.rmatmat(x)) / table.norm)

        probe = probe_vector(math.prod(self._grid))
        return _UNDERSTATED * lanczos_norm(forward, backward, probe, _CHECK_STEPS)

    def product(self, skeletons: Skeletons, table: LagTable) -> TreeProduct:
        levels = outline_of(skeletons, Modification())
        floats = costs.grid_couplings(levels, self._parities, table.dtype.itemsize // 8)
        if not selector.grid_tree_fits(Cost(0.0, 0.0, floats)):
            raise self._too_large("a product", floats)
        with progress.shown("laying out the tree", floats):
            return TreeProduct(skeletons, table)

    # Factoring.

    def factor(
        self, skeletons: Skeletons, modification: Modification, goal: Goal, rtol: float,
        needed_by: str, keep_schurs: bool = False,
    ) -> GridFactors:  # fmt: skip
        table, parities = self._tables[0], len(skeletons.group)
        levels = outline_of(skeletons, modification)
        cost = self._factoring(levels, modification)
        cost = cost._replace(floats=cost.floats + keep_schurs * costs.grid_walk(levels, 1, True))
        if not selector.grid_tree_fits(cost):
            raise self._too_large(needed_by, cost.floats)
        work = costs.grid_elimination_work(levels, parities, table.hermitian)
        with progress.shown("factoring", work):
            return GridFactors(skeletons, table, modification, goal, rtol, keep_schurs)

    def require_room_to_walk(self, factors: GridFactors, needed_by: str) -> float:
        """Raise unless a pass down the tree fits in memory. Return about its multiply-adds."""
        skeletons, modification = factors.skeletons, factors.modification
        levels = outline_of(skeletons, modification)
        floats = self._factoring(levels, modification).floats
        floats += costs.grid_walk(levels, factors.dtype.itemsize // 8, False)
        if not selector.grid_tree_fits(Cost(0.0, 0.0, floats)):
            raise self._too_large(needed_by, floats)
        return costs.grid_walk_work(levels, len(skeletons.group))
