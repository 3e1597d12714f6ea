"""A caller's kernel, data and noise, checked and turned into a `Model`."""

import sys
from typing import Any

import numpy as np

from hssop._entries.toeplitz_entries import ToeplitzEntries
from hssop._gp.model import Model
from hssop._runtime import checks
from hssop._runtime.arrays import Array
from hssop._structures.modification import Modification


def observe(kernel: Any, y: Any, noise: Any, ahead: int) -> tuple[Model, Array]:
    """Return the model, and the values that are not missing."""
    values, keep = _with_gaps(y, "y"), None
    if values.ndim != 1:
        raise ValueError(f"y must be 1-D, not of shape {values.shape}")
    n = len(values)
    if ahead or checks.first_not_finite(values) is not None:
        if (infinite := np.isinf(values)).any():
            raise ValueError(
                f"y must be finite, or NaN where it is missing, but is infinite at index "
                f"{infinite.argmax()}"
            )
        values = values[keep := np.flatnonzero(~np.isnan(values))]
    entries = read_kernel(kernel, n + ahead, "len(y) + ahead" if ahead else "len(y)")
    noise = read_noise(noise, n, keep, "len(y)")
    largest = noise if isinstance(noise, float) else float(noise.max())
    if not entries.largest * entries.scale + largest < np.inf:
        raise ValueError("the kernel plus the noise overflows float64")
    if isinstance(noise, float):
        return Model(entries, noise, Modification(keep)), values
    return Model(entries, 0.0, Modification(keep, noise)), values


def _with_gaps(given: Any, name: str) -> Array:
    """Return real numbers, with NaN for whatever marks a missing one.

    They may be the caller's own.
    """
    if isinstance(given, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(given), np.nan, _with_gaps(given.data, name))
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


def read_noise(given: Any, n: int, keep: Array | None, length: str) -> Array | float:
    """Return the noise at the points that are kept, or a number if it is the same at all of
    them.
    """
    if type(given) is float and 0 <= given < np.inf:  # the usual case, in a short call
        return given
    noise = _with_gaps(given, "noise")
    if noise.shape not in ((), (n,)):
        raise ValueError(
            f"noise must be a number or have shape ({n},), for {length}, not {noise.shape}"
        )
    if (negative := noise < 0).any():
        location = f" at index {negative.argmax()}" * noise.ndim
        raise ValueError(
            f"noise is a variance and cannot be negative, but is {noise[negative][0]}{location}"
        )
    if noise.ndim and keep is not None:
        used = noise[keep]
        if (index := checks.first_not_finite(used)) is not None:
            raise ValueError(f"noise must be finite, but is {used[index]} at index {keep[index]}")
        noise = used
    checks.require_finite(noise, "noise")
    first = float(noise.flat[0]) if noise.size else 0.0
    return first if (noise == first).all() else noise
