"""Products with a `ModifiedHSS`: whole, for some rows, or with a sparse vector."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy.sparse

from hssop._dispatch import selector
from hssop._dispatch.plan import Algorithm
from hssop._hss.apply.partial import SparseRows, rows_of, sweep_down, sweep_up
from hssop._native.sweep.sweep import Sweeper, sweep_groups
from hssop._runtime import checks
from hssop._runtime.arrays import Array
from hssop._structures.modified_hss import ModifiedHSS
from hssop._structures.selection import Selection

# This many sparse columns are swept together, each along the paths of them all.
_BATCH = 32


class HSSMultiplier:
    """Multiplies by one matrix. Vectors are float64 or complex128, of shape ``(n, k)``."""

    def __init__(self, matrix: ModifiedHSS) -> None:
        self.matrix, self._full_order = matrix, matrix.hss.n
        self._sweeper: Sweeper | None = None

    @property
    def sweeper(self) -> Sweeper:
        """It is made on first use, since a determinant needs none.

        Racing threads make equal ones.
        """
        self._sweeper = self._sweeper or Sweeper(self.matrix.hss)
        return self._sweeper

    def __reduce__(self) -> tuple[type["HSSMultiplier"], tuple[ModifiedHSS]]:
        return HSSMultiplier, (self.matrix,)  # the sweeper has addresses in it

    def storage(self) -> Iterable[object]:
        return self.matrix, self._sweeper

    def matmat(self, x: Array) -> Array:
        return self.matrix.modification.matmat(self.sweeper.matmat, self._full_order, x)

    def prepared(self, x: Array, once: bool) -> Callable[[Selection], Array]:
        """Return a function from rows to their part of the product. ``x`` must not change
        meanwhile.

        Unless it will be used just ``once``, all but the lowest group of levels are swept in full
        beforehand.
        """
        groups = self.sweeper.groups
        real = self.sweeper.to_real(self.matrix.scatter(x))
        top = real[:0]
        if not once and len(groups) > 1:
            top = sweep_groups(groups[1:], groups[0].up(np.arange(groups[0].count), real))
            groups = groups[:1]

        def product(rows: Selection) -> Array:
            if self._are_many(rows):
                return rows.take(self.matmat(x))
            indices = rows.array()
            y = sweep_down(groups, sweep_up(groups[:-1], real), self._in_hss(indices), top)
            return self._finish(y, indices, x, x.dtype)

        return product

    def prepared_sparse(self, x: scipy.sparse.csc_array) -> Callable[[Selection], Array]:
        """Do as `prepared`, for a sparse ``x`` that has no duplicate entries."""

        def product(rows: Selection) -> Array:
            if not self._are_many(rows):
                return self._sparse_rows(x, rows.array())
            checks.require_memory(x.shape[0] * x.shape[1], x.dtype, "the product")
            return rows.take(self.matmat(x.toarray()))

        return product

    def _are_many(self, rows: Selection) -> bool:
        plan = selector.tree_rows(self._full_order, rows=len(rows.indices))
        return plan.choice() is Algorithm.FULL_PRODUCT

    def _sparse_rows(self, x: scipy.sparse.csc_array, rows: Array) -> Array:
        dtype = np.result_type(x.dtype, self.matrix.dtype)
        checks.require_memory(len(rows) * x.shape[1], dtype, "the result")
        result = np.empty((len(rows), x.shape[1]), dtype)
        groups = [self.sweeper.group(i, i + 1) for i in range(self.sweeper.height)]
        wanted = self._in_hss(rows)
        for first in range(0, x.shape[1], _BATCH):
            ends = x.indptr[first : first + _BATCH + 1]
            entries, count = slice(ends[0], ends[-1]), len(ends) - 1
            nonzero, positions = np.unique(x.indices[entries].astype(np.int64), return_inverse=True)
            values = np.zeros((len(nonzero), count), x.dtype)
            values[positions, np.repeat(np.arange(count), np.diff(ends))] = x.data[entries]
            real = SparseRows(self._in_hss(nonzero), self.sweeper.to_real(values))
            y = sweep_down(groups, sweep_up(groups[:-1], real), wanted, real.values[:0])
            result[:, first : first + count] = self._finish(
                y, rows, SparseRows(nonzero, values), x.dtype
            )
        return result

    def _in_hss(self, rows: Array) -> Array:
        """Translate rows of the matrix into those of the sweep's real vectors.

        It keeps their order.
        """
        return _real_rows(self.sweeper, self.matrix.modification.in_base(rows))

    def _finish(self, y: Array, rows: Array, x: Array | SparseRows, dtype: np.dtype[Any]) -> Array:
        y, diagonal = self.sweeper.from_real(y, dtype), self.matrix.added_diagonal
        return y if diagonal is None else y + diagonal[rows, None] * rows_of(x, rows)


def product_of_block(sweeper: Sweeper, rows: Array, columns: Array) -> Callable[[Array], Array]:
    """Return the product with the block of a tree on some ``rows`` and increasing ``columns``."""
    groups = sweeper.groups
    rows, columns = (_real_rows(sweeper, indices) for indices in (rows, columns))

    def product(x: Array) -> Array:
        real = SparseRows(columns, sweeper.to_real(x))
        y = sweep_down(groups, sweep_up(groups[:-1], real), rows, real.values[:0])
        return sweeper.from_real(y, x.dtype)

    return product


def _real_rows(sweeper: Sweeper, rows: Array) -> Array:
    """Return the rows of a real vector that stand for some rows, two for each if it is complex."""
    return (2 * rows[:, None] + [0, 1]).ravel() if sweeper.is_complex else rows


def sparse_columns(x: Any) -> scipy.sparse.csc_array:
    """Copy a sparse vector or matrix into column form, whose size does not grow with n."""
    entries = x.tocoo()
    rows, *rest = entries.coords
    columns = rest[0] if rest else np.zeros_like(rows)
    shape = x.shape[0], x.shape[1] if rest else 1
    return scipy.sparse.csc_array((checks.as_numbers(entries.data, "x"), (rows, columns)), shape)


def unit_columns(n: int, rows: Array) -> scipy.sparse.csc_array:
    """Return the columns ``rows`` of the identity."""
    return scipy.sparse.csc_array(
        (np.ones(len(rows)), rows, np.arange(len(rows) + 1)), (n, len(rows))
    )
