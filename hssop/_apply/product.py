"""Products with a `Matrix`: whole, for some rows, or with a sparse vector."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse

from hssop._apply.partial import Sparse, descend, rise, rows_of
from hssop._apply.sweep import Sweeper, sweep
from hssop._core import checks
from hssop._core.form import Array
from hssop._core.matrix import Matrix
from hssop._core.selection import Selection

_FEW = 64  # past one row in this many, finding the rows costs more than the whole product
_BATCH = 32  # sparse columns swept together; each also rides the others' paths


class Multiplier:
    """Multiplies by one matrix. Vectors are float64 or complex128, of shape ``(n, k)``."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix
        self._sweeper: Sweeper | None = None

    @property
    def sweeper(self) -> Sweeper:
        """Made on first use, since a determinant needs none. Racing threads make equal ones."""
        self._sweeper = self._sweeper or Sweeper(self.matrix.form)
        return self._sweeper

    def __reduce__(self) -> tuple[type["Multiplier"], tuple[Matrix]]:
        return Multiplier, (self.matrix,)  # the sweeper holds addresses

    def arrays(self) -> list[Array]:
        return [*self.matrix.arrays(), *(self._sweeper.arrays if self._sweeper else ())]

    def whole(self, x: Array) -> Array:
        matrix = self.matrix
        y = matrix.kept(self.sweeper.apply(matrix.spread(x)))
        return y if matrix.extra is None else y + matrix.extra[:, None] * x

    def prepared(self, x: Array, once: bool) -> Callable[[Selection], Array]:
        """A function from rows to their part of the product. ``x`` must not change meanwhile.

        Unless it is used just ``once``, all but the lowest band are swept in full beforehand.
        """
        bands = self.sweeper.bands
        real = self.sweeper.to_real(self.matrix.spread(x))
        top = real[:0]
        if not once and len(bands) > 1:
            top = sweep(bands[1:], bands[0].up(np.arange(bands[0].count), real))
            bands = bands[:1]

        def product(rows: Selection) -> Array:
            if self._are_many(rows):
                return rows.take(self.whole(x))
            indices = rows.array()
            y = descend(bands, rise(bands[:-1], real), self._in_form(indices), top)
            return self._finish(y, indices, x, x.dtype)

        return product

    def prepared_sparse(self, x: scipy.sparse.csc_array) -> Callable[[Selection], Array]:
        """As `prepared`, for a sparse ``x`` that has no duplicate entries."""

        def product(rows: Selection) -> Array:
            if not self._are_many(rows):
                return self._sparse_rows(x, rows.array())
            checks.require_memory(x.shape[0] * x.shape[1], x.dtype, "the product")
            return rows.take(self.whole(x.toarray()))

        return product

    def _are_many(self, rows: Selection) -> bool:
        return len(rows.indices) > self.matrix.form.n // _FEW + _FEW

    def _sparse_rows(self, x: scipy.sparse.csc_array, rows: Array) -> Array:
        dtype = np.result_type(x.dtype, self.matrix.dtype)
        checks.require_memory(len(rows) * x.shape[1], dtype, "the result")
        result = np.empty((len(rows), x.shape[1]), dtype)
        bands = [self.sweeper.band(i, i + 1) for i in range(self.sweeper.height)]
        wanted = self._in_form(rows)
        for first in range(0, x.shape[1], _BATCH):
            ends = x.indptr[first : first + _BATCH + 1]
            entries, count = slice(ends[0], ends[-1]), len(ends) - 1
            nonzero, places = np.unique(x.indices[entries].astype(np.int64), return_inverse=True)
            values = np.zeros((len(nonzero), count), x.dtype)
            values[places, np.repeat(np.arange(count), np.diff(ends))] = x.data[entries]
            real = Sparse(self._in_form(nonzero), self.sweeper.to_real(values))
            y = descend(bands, rise(bands[:-1], real), wanted, real.values[:0])
            result[:, first : first + count] = self._finish(
                y, rows, Sparse(nonzero, values), x.dtype
            )
        return result

    def column_blocks(self) -> Iterator[tuple[slice, Array]]:
        """The dense matrix, a few columns at a time."""
        n = self.matrix.n
        for first in range(0, n, 256):
            count = min(256, n - first)
            yield slice(first, first + count), self.whole(np.eye(count, n, first).T)

    def _in_form(self, rows: Array) -> Array:
        """Increasing rows stay so."""
        keep = self.matrix.keep
        return _real_rows(self.sweeper, rows if keep is None else keep[rows])

    def _finish(self, y: Array, rows: Array, x: Array | Sparse, dtype: np.dtype[Any]) -> Array:
        y, extra = self.sweeper.from_real(y, dtype), self.matrix.extra
        return y if extra is None else y + extra[rows, None] * rows_of(x, rows)


def product_of_block(sweeper: Sweeper, rows: Array, columns: Array) -> Callable[[Array], Array]:
    """The product with the block of a form on some ``rows`` and increasing ``columns``."""
    bands = sweeper.bands
    rows, columns = (_real_rows(sweeper, indices) for indices in (rows, columns))

    def product(x: Array) -> Array:
        real = Sparse(columns, sweeper.to_real(x))
        y = descend(bands, rise(bands[:-1], real), rows, real.values[:0])
        return sweeper.from_real(y, x.dtype)

    return product


def _real_rows(sweeper: Sweeper, rows: Array) -> Array:
    """A complex entry is two real ones."""
    return (2 * rows[:, None] + [0, 1]).ravel() if sweeper.is_complex else rows


def as_columns(x: Any) -> scipy.sparse.csc_array:
    """A copy of a sparse vector or matrix by columns, whose size does not grow with n."""
    entries = x.tocoo()
    rows, *rest = entries.coords
    columns = rest[0] if rest else np.zeros_like(rows)
    shape = x.shape[0], x.shape[1] if rest else 1
    return scipy.sparse.csc_array((checks.as_numbers(entries.data, "x"), (rows, columns)), shape)


def unit_columns(n: int, rows: Array) -> scipy.sparse.csc_array:
    """The columns ``rows`` of the identity."""
    return scipy.sparse.csc_array(
        (np.ones(len(rows)), rows, np.arange(len(rows) + 1)), (n, len(rows))
    )
