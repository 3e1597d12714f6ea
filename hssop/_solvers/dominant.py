"""Solves that keep each row's accuracy where an added diagonal dwarfs the rest of the matrix.

A solver whose error is relative to whole vectors fails such rows twice. A huge right-hand side in
one of them swamps the residual of all the others. And their own unknowns, if tiny, are lost in the
error of the rest. Both matter for ``D₁ A D₂ + D₃``, which is solved as ``A + D₃ / (D₁ D₂)``. One
step of Jacobi's method on those rows, before the solve and after it, cures both.
"""

import numpy as np

from hssop._matrices.matrix import Matrix
from hssop._runtime.arrays import Array, LinearMap
from hssop._structures.modification import Modification

_DOMINANT = 16  # a row is one of those if its added entry is this many times the norm of the rest


def around_dominant_rows(matrix: Matrix, solve: LinearMap, b: Array) -> Array:
    """Return ``solve(b)``, made accurate in the rows that the matrix's added diagonal dominates."""
    base, (keep, added) = matrix.unmodified()
    if added is None or not len(rows := np.flatnonzero(np.abs(added) / _DOMINANT > base.norm)):
        return solve(b)

    def without_diagonal(x: Array) -> Array:
        return Modification(keep).matmat(base.matmat, base.n, x, "F")

    x, rest = np.zeros(b.shape, np.result_type(b, matrix.dtype), "F"), b.copy("F")
    with np.errstate(all="ignore"):
        x[rows], rest[rows] = b[rows] / added[rows, None], 0
        x += solve(rest - without_diagonal(x))
        x[rows] = (b[rows] - without_diagonal(x)[rows]) / added[rows, None]
    return x
