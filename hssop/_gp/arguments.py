"""A caller's kernel, data and noise, checked and turned into a `Model` or a `GridModel`."""

import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hssop._entries.entries import MAX_N
from hssop._entries.grid_entries import GridKernel, column_and_row, squeezed
from hssop._entries.lag_table import LagTable
from hssop._entries.toeplitz_entries import ToeplitzEntries
from hssop._gp.model import GridModel, Model
from hssop._grid.boxes import Shape
from hssop._hss.build.options import RTOL
from hssop._matrices.grid import GridMatrix
from hssop._runtime import checks
from hssop._runtime.arrays import Array
from hssop._runtime.errors import OperandError, OutOfRangeError
from hssop._structures.modification import Modification

# The floats that a prediction takes for each point, as measured. Factors that differ from node to
# node are counted apart, when they are made.
_PREDICTION_FLOATS = 32


class Observations(NamedTuple):
    """The values of ``y`` that are not missing, which may be the caller's own array."""

    values: Array
    keep: Array | None  # their flat indices, or None if they are all of them
    shape: Shape  # of y

    def model(self, kernel: Any, noise: Any, ahead: int = 0) -> Model | GridModel:
        """Return the model of these values, and of some points ``ahead`` of them."""
        keep, (length, *sides) = self.keep, self.shape
        if ahead and sides:
            raise ValueError("ahead must be 0 on a grid; to predict past an edge, pad y with NaN")
        if ahead and keep is None:
            keep = np.arange(length)
        signal = read_signal(
            kernel, self.shape_with(ahead), "len(y) + ahead" if ahead else "len(y)"
        )
        noise = read_noise(noise, self.shape, keep, "y" if sides else "len(y)")
        largest = noise if isinstance(noise, float) else float(noise.max())
        size = signal.norm if isinstance(signal, GridMatrix) else signal.largest * signal.scale
        if not size + largest < np.inf:
            raise OutOfRangeError("the kernel plus the noise overflows float64")
        nugget, modification = (
            (noise, Modification(keep))
            if isinstance(noise, float)
            else (0.0, Modification(keep, noise))
        )
        if isinstance(signal, GridMatrix):
            return GridModel(signal, nugget, modification)
        return Model(signal, nugget, modification)

    def shape_with(self, ahead: int) -> Shape:
        """Return the shape of a prediction."""
        return (self.shape[0] + ahead, *self.shape[1:])


def observe(y: Any) -> Observations:
    given, keep = with_gaps(y, "y"), None
    if not 1 <= given.ndim <= 3:
        raise ValueError(f"y must be 1-D, or a grid of 2 or 3 axes, not of shape {given.shape}")
    values = given.ravel() if given.ndim > 1 else given
    if checks.first_not_finite(values) is not None:
        if (infinite := np.isinf(values)).any():
            raise ValueError(
                f"y must be finite, or NaN where it is missing, but is infinite at index "
                f"{index_in(infinite.argmax(), given.shape)}"
            )
        values = values[keep := np.flatnonzero(~np.isnan(values))]
    return Observations(values, keep, given.shape)


def read_ahead(ahead: Any, points: int) -> int:
    """Check the horizon of a forecast from that many points, before any array is made."""
    ahead = checks.as_integer(ahead, "ahead", 0, MAX_N // 2)
    checks.require_memory(_PREDICTION_FLOATS * (points + ahead), float, "the forecast")
    return int(ahead)


def index_in(flat: Any, shape: Shape) -> int | Shape:
    return int(flat) if len(shape) == 1 else tuple(map(int, np.unravel_index(flat, shape)))


def with_gaps(given: Any, name: str) -> Array:
    """Return real numbers, with NaN for whatever marks a missing one.

    They may be the caller's own.
    """
    if isinstance(given, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(given), np.nan, with_gaps(given.data, name))
    if hasattr(given, "isna"):  # pandas, whose own masks mark what is missing
        given = np.asarray(given)
    array = checks.as_array(given, name)
    if array.dtype == object:
        marks = None, *(getattr(sys.modules.get("pandas"), mark, None) for mark in ("NA", "NaT"))
        missing = [any(item is mark for mark in marks) for item in array.flat]
        array = np.where(np.reshape(missing, array.shape), np.nan, array)
    return _real(array, name)


def _real(given: Any, name: str) -> Array:
    array = checks.as_numbers(given, name)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, not complex")
    return array


def read_signal(kernel: Any, shape: Shape, length: str) -> ToeplitzEntries | GridMatrix:
    """Return the covariance of the signal. A grid that is a single line counts as a series."""
    if len(shape) == 1:
        return read_kernel(kernel, shape[0], length)
    grid = [max(side, 1) for side in shape]
    try:
        values = values_past_grid(kernel, grid, [side - 1 for side in grid if side > 1])
    except OperandError as error:
        if 1 in shape:
            raise OperandError(
                f"{error}. For a series, pass a 1-D y, not one of shape {shape}"
            ) from None
        raise
    table = LagTable(values, sides := [side for side in grid if side > 1] or [1])
    if not table.hermitian:
        raise ValueError(
            "kernel must have the same value at opposite lags, as a covariance does. An array has "
            "lag zero in its middle, at the index (side - 1) // 2"
        )
    if len(sides) == 1:
        return read_kernel(column_and_row(table.values, sides[0])[0], sides[0], length)
    return GridMatrix(table, RTOL)


def values_past_grid(kernel: Any, grid: Sequence[int], reach: Sequence[int]) -> Array:
    """Return the kernel up to a lag on each axis, leaving out the axes that have one point."""
    lags = iter(reach)
    values = GridKernel(kernel, len(grid)).values([next(lags) if side > 1 else 0 for side in grid])
    return squeezed(_real(values, "kernel"), grid)[0]


def read_kernel(kernel: Any, n: int, length: str) -> ToeplitzEntries:
    """Return the entries of a kernel or a column. Their order is at least 1, even if ``n`` is 0."""
    if isinstance(kernel, tuple) and not all(map(np.isscalar, kernel)):
        raise TypeError("kernel must be a single column or callable, not a pair (c, r)")
    if not callable(kernel):
        kernel = _real(kernel, "kernel")
        if kernel.shape != (n,):
            raise ValueError(
                f"kernel must be a callable or have shape ({n},), for {length}, not {kernel.shape}"
            )
        checks.require_finite(kernel, "kernel")
        kernel = kernel if n else np.ones(1)
    entries = ToeplitzEntries(kernel, max(n, 1), None)
    _real(entries.table, "kernel")
    return entries


def read_noise(given: Any, shape: Shape, keep: Array | None, source: str) -> Array | float:
    """Return the flat noise at the points that are kept, or a number if it is the same at all of
    them.
    """
    if type(given) is float and 0 <= given < np.inf:  # the usual case, in a short call
        return given
    noise = with_gaps(given, "noise")
    if noise.shape not in ((), shape):
        raise ValueError(
            f"noise must be a number or have shape {shape}, for {source}, not {noise.shape}"
        )
    if (negative := noise < 0).any():
        location = f" at index {index_in(negative.argmax(), shape)}" if noise.ndim else ""
        raise OutOfRangeError(
            f"noise is a variance and cannot be negative, but is {noise[negative][0]}{location}"
        )
    if noise.ndim and keep is not None:
        used = noise.ravel()[keep]
        if (index := checks.first_not_finite(used)) is not None:
            where = index_in(keep[index], shape)
            raise OutOfRangeError(f"noise must be finite, but is {used[index]} at index {where}")
        noise = used
    checks.require_finite(noise, "noise")
    first = float(noise.flat[0]) if noise.size else 0.0
    return first if (noise == first).all() else noise.ravel()
