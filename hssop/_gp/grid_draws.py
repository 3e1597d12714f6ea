"""Exact draws on a grid of two or three axes, by the plans of `selector.grid_draws`."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

from scipy.linalg import LinAlgError

from hssop._dispatch import selector
from hssop._dispatch.plan import Algorithm, Declined, Embedding, Step
from hssop._entries.grid_entries import column_and_row
from hssop._entries.toeplitz_entries import ToeplitzEntries
from hssop._fft.grid_convolution import fast_sizes
from hssop._gp.draws import no_draws, root_for_draws
from hssop._grid.embedding import CirculantRoot
from hssop._grid.skeletons import Tolerance
from hssop._matrices.grid import GridMatrix
from hssop._matrices.matrix import Matrix
from hssop._runtime.arrays import Array
from hssop._solvers.factorize import factorize, square_root_of
from hssop._solvers.kronecker import KroneckerMatrix
from hssop._structures.accuracy import MIN_RTOL
from hssop._structures.modification import UNMODIFIED

# The nugget that makes up for a tree's error is this many times that error.
_MARGIN = 4


def draw_on_grid(
    signal: GridMatrix,
    values_at: Callable[[Sequence[int]], Array],
    noise: float,
    count: int,
    rng: Any,
) -> Array:
    """Return flat draws of the signal plus the noise, in rows.

    ``values_at`` gives the kernel up to some lags, which may be past the grid's.
    """
    table = signal.table

    def by_root(root: Matrix) -> Array:
        return root.matmat(rng.standard_normal((count, signal.n)).T).T

    def attempt(step: Step) -> Array:
        if isinstance(step, Embedding):
            halves = fast_sizes([step.padding * side for side in table.grid], real=True)
            try:
                values = values_at(halves)
            except ValueError as error:  # the caller has promised only the grid's own lags
                raise Declined(str(error)) from None
            values[tuple(length // 2 for length in values.shape)] += noise
            root = CirculantRoot(values, [2 * half for half in halves], table.grid)
            return root.draw(count, rng).reshape(count, signal.n)
        if step is Algorithm.SKELETONS:
            return by_root(_tree_root(signal, noise))
        if table.factors is None:
            raise Declined("the kernel is not separable")
        pairs = (column_and_row(*each) for each in zip(table.factors, table.grid, strict=True))
        try:
            roots = [root_for_draws(ToeplitzEntries(c, None, None), 0.0) for c, _ in pairs]
        except LinAlgError:
            raise Declined("a factor is not positive semidefinite") from None
        draws = by_root(KroneckerMatrix(roots, factorize))
        return draws + noise**0.5 * rng.standard_normal(draws.shape) if noise else draws

    def tree_cost() -> Any:
        return signal.trees.least_cost(UNMODIFIED, Tolerance(signal.accuracy.rtol, True))

    first, later = selector.grid_draws(table.grid, count, tree_cost)
    return first.run(attempt, otherwise=lambda: later().run(attempt))


def _tree_root(signal: GridMatrix, noise: float) -> Matrix:
    """If the matrix is singular, add a nugget as small as the tree's error."""
    tree = signal.as_grid_tree(UNMODIFIED, "with a kernel this long, gp.sample")
    norm, error, _ = tree.accuracy
    for nugget in 0.0, _MARGIN * max(error, MIN_RTOL * norm):
        with contextlib.suppress(LinAlgError):
            return square_root_of(tree.add_diagonal(noise + nugget))
    raise no_draws()
