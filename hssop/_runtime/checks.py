"""Checks that turn a caller's arguments into clean values, or say what is wrong with them."""

import math
import numbers
import sys
from typing import Any

import numpy as np
import scipy.sparse

from hssop._runtime import machine
from hssop._runtime.arrays import Array
from hssop._runtime.errors import OutOfRangeError, ParameterError, ShapeError

_SHORT = 1 << 16  # entries for which a temporary mask costs less than a sum


def is_dask(value: object) -> bool:
    """Return whether ``value`` is a Dask array, without importing Dask."""
    modules = sys.modules.get("dask.array"), sys.modules.get("dask.array.core")
    # In Dask's array-expr mode these are two classes.
    return any(isinstance(value, getattr(module, "Array", ())) for module in modules)


def as_array(value: Any, name: str) -> Array:
    """Return a plain ndarray. Refuse what NumPy would silently gather, unmask or wrap."""
    if type(value) is np.ndarray:
        return value
    if is_dask(value):
        raise TypeError(f"{name} cannot be a Dask array here; call .compute() on it if it fits")
    if scipy.sparse.issparse(value):
        raise TypeError(f"{name} cannot be sparse here; call .toarray() on it")
    if np.ma.is_masked(value):
        raise ValueError(
            f"{name} has masked entries; for data with gaps, use restrict(keep) and pass "
            "only the entries kept"
        )
    try:
        return np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array") from error


def as_numbers(value: Any, name: str) -> Array:
    """Return an aligned, native float64 or complex128 array.

    It may be the caller's own array, so it must never be written to.
    """
    array = as_array(value, name)
    kind = array.dtype.kind
    if kind == "O" and all(isinstance(item, numbers.Number | np.bool_) for item in array.flat):
        array = array.astype(np.complex128)
        return array if array.imag.any() else array.real.copy()
    if kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, not {array.dtype}")
    array = array.astype(np.complex128 if kind == "c" else np.float64, copy=False)
    return array if array.flags.aligned else array.copy()


def first_not_finite(array: Array) -> tuple[int, ...] | None:
    """Return the index of the first NaN or infinity, or None if there is none."""
    if array.size > _SHORT:
        if 0 in array.strides:  # it may be so long that reading it would never end
            require_memory(array.size, array.dtype, "writing out the broadcast array")
        with np.errstate(all="ignore"):
            total = np.einsum(array, range(array.ndim), [])
        if np.isfinite(total):  # the usual case, with no temporary
            return None
    finite = np.isfinite(array)
    if np.count_nonzero(finite) == array.size:
        return None
    return tuple(int(i) for i in np.unravel_index(finite.argmin(), array.shape))


def require_finite(array: Array, name: str, first_row: int = 0) -> None:
    index = first_not_finite(array)
    if index is not None:
        where = (index[0] + first_row, *index[1:]) if index else ()
        location = f" at index {where[0] if len(where) == 1 else where}" if where else ""
        raise OutOfRangeError(f"{name} must be finite, but is {array[index]}{location}")


def require_rows(shape: tuple[int, ...], n: int, name: str) -> None:
    if len(shape) not in (1, 2) or shape[0] != n:
        require_flat(shape, n, name)
        raise ShapeError(_mismatch(shape, n, name))


def require_flat(shape: tuple[int, ...], n: int, name: str) -> None:
    """Refuse what may be an image that was passed for a vector of ``n`` of its values."""
    if len(shape) > 1 and n not in shape and math.prod(shape) >= n > 1:
        raise ShapeError(
            _mismatch(shape, n, name),
            f". Vectors are flat: for an image pass {name}.ravel(), or {name}[keep] after "
            "restrict(keep)",
        )


def _mismatch(shape: tuple[int, ...], n: int, name: str) -> str:
    return f"dimension mismatch: {name} must have shape ({n},) or ({n}, k), not {shape}"


def as_scalar(value: Any, name: str) -> float | complex:
    """Return a finite Python number, which is a float unless its imaginary part is nonzero."""
    if type(value) is float and math.isfinite(value):  # the usual case, in a short call
        return value
    array = as_numbers(value, name)
    if array.ndim:
        raise TypeError(f"{name} must be a number, not an array of shape {array.shape}")
    require_finite(array, name)
    return complex(array) if array.imag else float(array.real)


def as_real(value: Any, name: str) -> float:
    number = as_scalar(value, name)
    if isinstance(number, complex):
        raise TypeError(f"{name} must be real, not {number}")
    return number


def as_between(value: Any, name: str, low: float, high: float = math.inf) -> float:
    """Return a real number that lies strictly between two bounds."""
    number = as_real(value, name)
    if not low < number < high:
        bounds = f"above {low}" if high == math.inf else f"strictly between {low} and {high}"
        raise ParameterError(f"{name} must be {bounds}, not {number}")
    return number


def as_integer(value: Any, name: str, low: int, high: int) -> int:
    """Return a whole number from ``low`` to ``high``. A whole float, such as ``1e6``, counts."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating):
        raise TypeError(f"{name} must be an integer, not {type(value).__name__}")
    if not (low <= value <= high and value == int(value)):
        raise ValueError(f"{name} must be a whole number from {low} to {high}, not {value}")
    return int(value)


def require_memory(entries: int, dtype: Any, what: str, remedy: str = "") -> None:
    """Refuse at once a result that exceeds the memory, which the OS might promise anyway."""
    if not fits_in_memory(entries, dtype):
        raise MemoryError(f"{what} {too_large(entries, dtype)}{remedy}")


def fits_in_memory(entries: int, dtype: Any) -> bool:
    size: int = entries * np.dtype(dtype).itemsize
    return size <= machine.memory()


def too_large(entries: int, dtype: Any, share: float = 1.0) -> str:
    """Say that some entries exceed the memory, or the ``share`` of it that they may take."""
    size, limit = _in_gib(entries * np.dtype(dtype).itemsize), _in_gib(machine.memory())
    part = "" if share == 1 else f"{share:.0%} of what "
    return f"would take {size}, more than {part}this machine has for the process ({limit})"


def _in_gib(size: int) -> str:
    return f"{size / 2**30:,.{1 if size < 100 * 2**30 else 0}f} GiB"
