"""SciPy's arguments and their broadcasting, turned into one plain layout and back."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hssop._entries.evaluate import BLOCK_LAYOUT
from hssop._entries.pair import split_column_and_row
from hssop._runtime import checks
from hssop._runtime.arrays import Array, adjoint
from hssop._runtime.memo import lazy_property
from hssop._runtime.threads import for_each

# This many nanoseconds of work repay handing it to another thread.
_JOB = 400_000
# A job that repeats a matrix's set-up must do at least this many times as much besides.
_SET_UPS = 4
_LAYOUT = (
    ". Row t * {q} + a is channel a at time t, so {name} must have shape (n * {q},) or "
    "(..., n * {q}, k); for data of shape (n, {q}) pass data.ravel()"
)


class BroadcastSystems:
    """Toeplitz matrices, or with ``blocks`` block Toeplitz ones, each with its own vectors.

    A matrix that is broadcast appears once, with all the vectors that it meets. A real one takes a
    complex vector as two real ones. The vectors have an entry for each column of a matrix, or for
    each row if they are ``images``.

    Attributes
    ----------
    vectors
        Of shape ``(matrices, vectors, length)`` and the matrices' type. It may be the caller's own
        array, so it must never be written to.
    """

    def __init__(
        self, c_or_cr: Any, x: Any, name: str, check_finite: bool, blocks: bool = False,
        images: bool = False,
    ) -> None:  # fmt: skip
        given = split_column_and_row(c_or_cr)
        c = _read(given[0], "c", check_finite)
        r = _read(given[1], "r", check_finite) if len(given) == 2 else None
        self.block_size = q = _block_size(c, r) if blocks else 1
        if blocks:  # each block row or column becomes one axis
            c, r = (_flattened(v) for v in (c, adjoint(c) if r is None else r))
        r = c.conjugate() if r is None else r
        x = _read(x, name, check_finite)
        self._flat = x.ndim == 1
        x = x[:, None] if self._flat else x
        self.rows, self.columns = c.shape[-1] // q, r.shape[-1] // q
        length, side = (self.rows, "rows") if images else (self.columns, "columns")
        if x.shape[-2] != length:
            raise ValueError(
                f"incompatible dimensions: the matrix has {length} {side}, "
                f"but {name} has {x.shape[-2]} rows" + _LAYOUT.format(q=q, name=name) * blocks
            )

        if not (self._flat or self.columns or images):
            x = x[..., :0]  # SciPy's result for vectors of no entries has no columns either

        dtype = c.dtype if c.dtype == r.dtype else np.dtype(complex)
        self._result = x.dtype if x.dtype.kind == "c" else dtype
        if self._result != dtype:
            x = np.ascontiguousarray(x).view(np.float64)
        self._own: tuple[int, ...] = ()  # the matrices' batch shape, with ones where they repeat
        self._undo_order = [1, 0]  # the order of axes that undoes the layout
        x = self._broadcast(c, r, x, name) if c.ndim > 1 or r.ndim > 1 or x.ndim > 2 else x.T
        self._leading, count = x.shape[:-1], math.prod(self._own)
        vectors = math.prod(self._leading)
        checks.require_memory(vectors * (self.rows + self.columns), dtype, "the batch")
        shape = count, vectors // (count or 1), length
        self.vectors: Array = _plain(x, dtype).reshape(shape)
        self._c, self._r = c, r

    @lazy_property
    def diagonals(self) -> Array:
        """For each matrix, its entries from the upper right corner to the lower left one.

        With several channels, each of those is a block.
        """
        if (q := self.block_size) > 1:
            n = self.rows // q
            c, r = (v.reshape(*v.shape[:-1], n, q, q) for v in (self._c, self._r))
            diagonals = np.empty((*self._own, 2 * n - 1, q, q), self.vectors.dtype)
            diagonals[..., : n - 1, :, :], diagonals[..., n - 1 :, :, :] = r[..., :0:-1, :, :], c
            return diagonals.reshape(-1, 2 * n - 1, q, q)
        above = max(self.columns - 1, 0)
        diagonals = np.empty((*self._own, above + self.rows), self.vectors.dtype)
        diagonals[..., :above], diagonals[..., above:] = self._r[..., :0:-1], self._c
        return diagonals.reshape(len(self.vectors), above + self.rows)

    @property
    def may_have_triangles(self) -> bool:
        """Whether any matrix has a zero next to its diagonal, as few but triangles do."""
        c, r, q = self._c, self._r, self.block_size
        if min(self.rows, self.columns) < 2 * q:
            return False
        if q > 1:
            return not all(v[..., q * q : 2 * q * q].any(axis=-1).all() for v in (c, r))
        return not (c[..., 1].all() and r[..., 1].all() if self._own else c[1] and r[1])

    def columns_and_rows(self) -> tuple[Array, Array]:
        """Return the first column and the first row of each matrix. Never write to them."""
        shape, dtype = (*self._own, self.rows), self.vectors.dtype
        c, r = (v if v.shape == shape else np.broadcast_to(v, shape) for v in (self._c, self._r))
        return _plain(c, dtype).reshape(-1, self.rows), _plain(r, dtype).reshape(-1, self.rows)

    def _broadcast(self, c: Array, r: Array, x: Array, name: str) -> Array:
        """Return ``x`` with the matrices' own axes first, then its others, its columns and its
        rows.
        """
        try:
            own = np.broadcast_shapes(c.shape[:-1], r.shape[:-1])
            shape = np.broadcast_shapes(own, x.shape[:-2])
        except ValueError:
            raise ValueError(
                f"the batch shapes do not broadcast: c has {c.shape[:-1]}, r has {r.shape[:-1]} "
                f"and {name} has {x.shape[:-2]}"
            ) from None
        self._own, last = (1,) * (len(shape) - len(own)) + own, len(shape)
        order = [*sorted(range(last), key=lambda axis: self._own[axis] == 1), last + 1, last]
        self._undo_order = [order.index(axis) for axis in range(last + 2)]
        return np.broadcast_to(x, shape + x.shape[-2:]).transpose(order)

    def restore(self, y: Array) -> Array:
        """Convert a result from the layout of `vectors` to the shape and type that SciPy gives
        it.
        """
        y = y.reshape(*self._leading, y.shape[-1])
        y = np.ascontiguousarray(y.transpose(self._undo_order))
        y = y if y.dtype == self._result else y.view(self._result)
        return y[..., 0] if self._flat else y

    def name_of(self, matrix: int) -> str:
        if not self._own:
            return "the matrix"
        index = tuple(map(int, np.unravel_index(matrix, self._own)))
        return f"the matrix at index {index[0] if len(index) == 1 else index} of the batch"

    def share_out(self, work: Callable[[slice, slice], object], set_up: float, each: float) -> None:
        """Do ``work`` on contiguous slices of the matrices and of their vectors, on all threads.

        The costs are in nanoseconds: ``set_up`` for a matrix, and ``each`` for a vector.
        """
        count, vectors, _ = self.vectors.shape
        width = math.ceil(max(_JOB, _SET_UPS * set_up) / each)
        height = max(1, int(_JOB / (set_up + vectors * each)))
        if count <= height and vectors <= width:
            work(slice(None), slice(None))
            return
        jobs = [
            (slice(i, i + height), slice(j, j + width))
            for i in range(0, count, height)
            for j in range(0, vectors, width)
        ]
        for_each(lambda job: work(*job), jobs)


def _block_size(c: Array, r: Array | None) -> int:
    if c.ndim < 3 or c.shape[-1] != c.shape[-2] or not c.shape[-1]:
        raise ValueError(f"c has shape {c.shape}, but {BLOCK_LAYOUT}, after any batch axes")
    if r is not None and r.shape[-3:] != c.shape[-3:]:
        raise ValueError(f"r has shape {r.shape} and c has {c.shape}, but {BLOCK_LAYOUT}")
    return int(c.shape[-1])


def _flattened(blocks: Array) -> Array:
    return blocks.reshape(*blocks.shape[:-3], math.prod(blocks.shape[-3:]))


def _plain(values: Array, dtype: np.dtype[Any]) -> Array:
    """Return the one kind of array that the loops are compiled for, by a copy only if need be."""
    return values.astype(dtype, "C", copy=not values.flags.writeable)


def _read(value: Any, name: str, check_finite: bool) -> Array:
    if type(value) is not np.ndarray and checks.is_dask(value):
        value = np.asarray(value)  # SciPy gathers it too
    array = checks.as_numbers(value, name)
    if not array.ndim:
        raise ValueError(f"{name} must have at least one dimension, and is a single number")
    if check_finite:
        checks.require_finite(array, name)
    return array
