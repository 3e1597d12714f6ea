"""A caller's kernel and grid, checked and turned into the values at each lag."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hssop._entries.entries import MAX_N
from hssop._entries.evaluate import evaluate_on_grid, needs_radial
from hssop._entries.kernel import is_even
from hssop._runtime import checks
from hssop._runtime.arrays import EPS, Array
from hssop._runtime.errors import OutOfRangeError

_SLAB = 1 << 18  # the lags that a kernel is called on at a time
_COPIES = 6  # of the table of lags, that a product or a solve needs room for


def as_grid(given: Any, name: str, least: int = 1) -> tuple[int, ...]:
    sides = given if np.iterable(given) and not isinstance(given, str) else (given,)
    grid = tuple(checks.as_integer(side, f"each side in {name}", least, MAX_N) for side in sides)
    if not 1 <= len(grid) <= 3:
        raise ValueError(f"{name} must have 1 to 3 axes, not {len(grid)}")
    return grid


class GridKernel:
    """A callable or an array, as `hssop.ToeplitzGridOperator` takes it.

    Attributes
    ----------
    precision
        The machine epsilon of the coarsest type among the values that have been read.
    """

    def __init__(self, kernel: Any, ndim: int, center: Any = None, t0: Any = None) -> None:
        self._t0 = None if t0 is None else checks.as_scalar(t0, "t0")
        self._kernel, self.precision = kernel, EPS
        if callable(kernel):
            if center is not None:
                raise ValueError("center is for a kernel that is an array; shift a callable's lags")
            return
        if isinstance(kernel, tuple) and any(map(callable, kernel)):
            raise needs_radial("a pair (c, r)", ndim)
        self._kernel = self._as_numbers(checks.as_array(kernel, "kernel"), "kernel")
        shape = self._kernel.shape
        if len(shape) == 1 < ndim:
            raise needs_radial("a 1-D array", ndim)
        if len(shape) != ndim or not all(shape):
            raise ValueError(
                f"kernel must be a callable or a nonempty array of {ndim} axes, as the grid has, "
                f"not of shape {shape}"
            )
        center = [(side - 1) // 2 for side in shape] if center is None else center
        center = center if np.iterable(center) else [center]
        if len(center) != ndim:
            raise ValueError(f"center must have an index for each of {ndim} axes, not {center!r}")
        self._center = [
            checks.as_integer(index, "each index in center", 0, side - 1)
            for index, side in zip(center, shape, strict=True)
        ]

    def _as_numbers(self, values: Array, name: str) -> Array:
        if values.dtype.kind in "fc":
            self.precision = max(self.precision, float(np.finfo(values.dtype).eps))
        return checks.as_numbers(values, name)

    def values(self, reach: Sequence[int]) -> Array:
        """Return a new array of the values up to these lags, with lag zero in the middle.

        That of an array kernel is no larger than it need be.
        """
        values = self._of_callable(reach) if callable(self._kernel) else self._of_array(reach)
        middle = tuple(length // 2 for length in values.shape)
        if self._t0 is not None:
            values = values.astype(np.result_type(values, self._t0), copy=False)
            values[middle] = self._t0
        if (index := checks.first_not_finite(values)) is not None:
            lag = tuple(int(i) for i in np.subtract(index, middle))
            remedy = "" if any(lag) else "; give the diagonal as t0"
            raise OutOfRangeError(
                f"the kernel must be finite, but is {values[index]} at lag {lag}{remedy}"
            )
        return values

    def _of_array(self, reach: Sequence[int]) -> Array:
        read, padding = [], []
        for middle, side, most in zip(self._center, self._kernel.shape, reach, strict=True):
            before, after = min(middle, most), min(side - 1 - middle, most)
            read.append(slice(middle - before, middle + after + 1))
            padding.append((max(after - before, 0), max(before - after, 0)))
        return np.ascontiguousarray(np.pad(self._kernel[tuple(read)], padding))

    def _of_callable(self, reach: Sequence[int]) -> Array:
        checks.require_memory(
            _COPIES * math.prod(2 * most + 1 for most in reach), float, "a kernel on this grid",
            "; if it is zero or negligible past some lag, pass it as an array",
        )  # fmt: skip
        even = is_even(self._kernel)
        lags = [np.arange(0 if even else -most, most + 1) for most in reach]
        step, slabs = max(_SLAB // math.prod(map(len, lags[1:])), 1), []
        for first in range(0, len(lags[0]), step):
            mesh = np.ix_(lags[0][first : first + step], *lags[1:])
            slab = evaluate_on_grid(self._kernel, mesh)
            slabs.append(self._as_numbers(slab, "the result of the kernel").copy())
        values = np.concatenate(slabs)
        return np.pad(values, [(most, 0) for most in reach], "reflect") if even else values


def squeezed(values: Array, grid: Sequence[int]) -> tuple[Array, tuple[int, ...]]:
    """Drop the axes that have one point, from the values and from the grid. One axis is left."""
    axes = [axis for axis, side in enumerate(grid) if side > 1] or [0]
    return values.reshape([values.shape[axis] for axis in axes]), tuple(grid[axis] for axis in axes)


def column_and_row(values: Array, n: int) -> tuple[Array, Array]:
    """Return those of the matrix of order ``n``, given values with lag zero in the middle."""
    reach = len(values) // 2
    return np.pad(values[reach:], (0, n - 1 - reach)), np.pad(values[reach::-1], (0, n - 1 - reach))
