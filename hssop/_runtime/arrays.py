"""The array type, the machine epsilon, and small helpers on arrays."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
LinearMap = Callable[[Array], Array]  # from a matrix of column vectors to its image
EPS = float(np.finfo(np.float64).eps)
_PIECE = 1 << 16  # entries that are compared at a time


def adjoint(stack: Array) -> Array:
    """Return the conjugate transpose of each matrix in a stack. It is a view if they are real."""
    return stack.conj().swapaxes(-1, -2)


def scaled_copy(values: Array, factor: complex = 1.0) -> Array:
    """Return ``factor * values`` as a new array, which is real if its imaginary part is zero."""
    values = values * factor
    return values.real.copy() if values.dtype.kind == "c" and not values.imag.any() else values


def by_rows(function: LinearMap, x: Array, dtype: np.dtype[Any]) -> Array:
    """Apply a linear map to the columns of ``x``, when it takes contiguous rows of ``dtype``.

    A real map takes a complex column as two real rows.
    """
    if x.dtype.kind != "c" or dtype.kind == "c":
        return function(np.ascontiguousarray(x.T, dtype)).T
    real, imaginary = np.split(function(np.ascontiguousarray(np.hstack([x.real, x.imag]).T)), 2)
    y = np.empty(real.shape, complex)
    y.real, y.imag = real, imaginary
    return y.T


def along_each_axis(maps: Sequence[LinearMap], grid: Sequence[int], x: Array) -> Array:
    """Multiply by the Kronecker product of square maps.

    Each step applies one along the first axis, and then moves that axis to the end.
    """
    columns = x.shape[1]
    for apply, side in zip(maps, grid, strict=True):
        x = apply(x.reshape(side, x.size // side)).T
    return x.reshape(columns, math.prod(grid)).T


def last_nonzero(values: Array) -> int:
    """Return the index of the last entry that is not zero, or 0. It reads from the end."""
    if not len(values) or values[-1]:
        return max(len(values) - 1, 0)
    for stop in range(len(values), 0, -_PIECE):
        if (nonzero := values[max(stop - _PIECE, 0) : stop] != 0).any():
            return stop - 1 - int(nonzero[::-1].argmax())
    return 0
