"""``trace(inv(A) @ B)`` for kernels on one grid, from a tree whose skeletons serve both."""

import numpy as np

from hssop._dispatch.plan import Declined
from hssop._grid.pivots import Goal
from hssop._grid.selected import trace_with
from hssop._grid.trees import GridTrees
from hssop._matrices.grid import GridMatrix
from hssop._matrices.matrix import Matrix
from hssop._runtime import progress
from hssop._solvers.factorization import Factorization
from hssop._solvers.grid_tree import conditioning_of


def grid_trace(of_a: Factorization[Matrix], b: Matrix) -> complex:
    """Return the trace, or decline unless the two have the same grid and the same gaps."""
    a = of_a.matrix
    (first, modification), (second, (keep, added)) = a.unmodified(), b.unmodified()
    if not (isinstance(first, GridMatrix) and isinstance(second, GridMatrix)):
        raise Declined("they are not both kernels on a grid")
    if first.table.grid != second.table.grid or not modification.has_gaps(keep):
        raise Declined("their grids or their gaps differ")
    trees, (norm, error, rtol) = GridTrees(first.table, second.table), first.accuracy
    skeletons, own = trees.checked(modification, min(rtol, second.accuracy.rtol), "trace_solve")
    factors = trees.factor(skeletons, modification, Goal.SOLVE, rtol, "trace_solve")
    conditioning = conditioning_of(factors, a.rounding_scale, error + own * norm)
    conditioning.require_invertible()
    if not of_a.conditioning.ill_conditioned:  # or else the caller warns
        conditioning.warn_if_ill_conditioned("the trace")
    with progress.shown("the trace", trees.require_room_to_walk(factors, "trace_solve")):
        total = trace_with(factors, second.table)
    del factors
    return total if added is None else total + complex(np.sum(of_a.inverse_diagonal() * added))
