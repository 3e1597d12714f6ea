"""Dense blocks of a kernel's matrix between a level's active points, and products with blocks."""

from collections.abc import Iterable

import numpy as np

from hssop._dense import blocked
from hssop._entries.lag_table import LagTable
from hssop._grid import loops
from hssop._grid.loops import Labels
from hssop._grid.skeletons import Level
from hssop._runtime import progress
from hssop._runtime.arrays import Array
from hssop._runtime.threads import for_each

_THIN = 16  # up to this many columns, the cost of calling BLAS matters more than its speed
_LOOK_UPS = 1 << 22  # the entries that one thread reads at a time


class Blocks:
    """The entries of ``table / unit``, as ``dtype``. Points are given by their `Level.lags`."""

    def __init__(self, table: LagTable, unit: float, dtype: np.dtype) -> None:
        self._values = np.divide(table.at_all_lags().ravel(), unit, dtype=dtype)
        self.dtype, self.hermitian = dtype, table.hermitian

    def storage(self) -> Iterable[object]:
        return (self._values,)

    def between(self, rows: Array, columns: Array, out: Array | None = None) -> Array:
        block = np.empty((len(rows), len(columns)), self.dtype, "F") if out is None else out
        rows, step = rows + len(self._values) // 2, 1 + _LOOK_UPS // (len(rows) or 1)

        def fill(first: int) -> None:
            some = slice(first, first + step)
            loops.look_up(self._values, rows, columns[some], block[:, some])
            progress.advance(block[:, some].size)

        for_each(fill, range(0, len(columns), step))
        return block

    def by_parities(self, level: Level, child: Array, labels: Labels) -> Array:
        """Return the matrix on a level's active points, with ``child`` as each child's own block.

        That is a stack by elements, in which the points of a child's skeleton have these labels.
        """
        members, k = level.orbits.members, level.inherited
        stack = np.empty((members.shape[1],) * 2 + (len(members),), self.dtype, "F")

        def fill(g: int) -> None:
            self.between(level.lags[members[0]], level.lags[members[g]], stack[:, :, g])
            for first in (0, k) if k else ():
                down, across = (
                    np.flatnonzero((members[h] >= first) & (members[h] < first + k)) for h in (0, g)
                )
                rows, columns = members[0, down] - first, members[g, across] - first
                loops.copy_entries(
                    child, labels.at(rows), labels.at(columns), stack[:, :, g], down, across
                )

        for_each(fill, range(len(members)))
        level.orbits.to_parities(stack)
        return stack


def add_product(C: Array, sign: float, A: Array, B: Array, adjoint: bool = False) -> None:
    """Do as `blocked.add_product` with a ``sign`` of ±1. Few columns need serial BLAS."""
    if not (C.size and len(B)):
        return
    if B.shape[1] > _THIN:
        blocked.add_product(C, sign, np.asarray(A, C.dtype), B, adjoint)
    else:
        product = (B.conj().T @ A).conj().T if adjoint else A @ B
        (np.add if sign > 0 else np.subtract)(C, product, out=C)


def adjoint_copy(A: Array) -> Array:
    """Return the conjugate transpose as a new column-major array."""
    return np.asarray(np.conjugate(A.T, order="F"))
