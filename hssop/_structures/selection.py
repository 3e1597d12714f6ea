"""An index into one axis, as NumPy accepts it, without ever expanding it to the axis's length."""

from typing import Any, NamedTuple

import numpy as np

from hssop._runtime import checks
from hssop._runtime.arrays import Array


def as_index(indices: range | Array) -> slice | Array:
    """Return a range as the slice that takes the same entries, and an array as it is."""
    if isinstance(indices, np.ndarray):
        return indices
    return slice(indices.start, indices.stop if indices.stop >= 0 else None, indices.step)


class Selection(NamedTuple):
    """Flat indices within the axis, and the shape that they give a result."""

    indices: range | Array
    shape: tuple[int, ...]

    @staticmethod
    def all(n: int) -> "Selection":
        return Selection(range(n), (n,))

    def array(self) -> Array:
        if isinstance(self.indices, np.ndarray):
            return self.indices
        checks.require_memory(len(self.indices), np.int64, "the selected rows")
        return self.indices.start + self.indices.step * np.arange(len(self.indices), dtype=np.int64)

    def take(self, values: Array) -> Array:
        """Return the selected rows of an array that the caller owns. They may be a view of it."""
        if isinstance(self.indices, np.ndarray):
            return values.take(self.indices, axis=0)
        view = values[as_index(self.indices)]
        return view if 2 * len(view) > len(values) else view.copy()


def select(index: Any, n: int, name: str) -> Selection:
    """Check a caller's index into an axis of length ``n``."""
    if isinstance(index, Selection):
        return index
    if isinstance(index, tuple) and len(index) == 1:
        index = index[0]
    if index is Ellipsis:
        index = slice(None)
    if isinstance(index, slice):
        try:
            index = range(n)[index]
        except (TypeError, ValueError) as error:
            raise type(error)(f"{name}: {error}") from None
    if isinstance(index, range):
        if index:
            _require_within(min(index[0], index[-1]), max(index[0], index[-1]), n, name)
        if len(index) > 1 and min(index[0], index[-1]) >= 0:
            return Selection(index, (len(index),))
        index = np.arange(index.start, index.stop, index.step) if len(index) > 1 else list(index)
    if isinstance(index, int) and not isinstance(index, bool):
        _require_within(index, index, n, name)
        return Selection(np.array([index % n]), ())

    array = checks.as_array(index, name)
    if array.dtype.kind == "b":
        if array.shape != (n,):
            raise IndexError(f"a boolean {name} must have shape ({n},), not {array.shape}")
        array = np.flatnonzero(array)
    elif not array.size and not isinstance(index, np.ndarray):
        array = array.astype(np.int64)
    elif array.dtype.kind not in "iu":
        raise IndexError(
            f"{name} must be an integer, a slice, a range, or an array of integers or booleans, "
            f"not {array.dtype}"
        )
    lowest, highest = (int(array.min()), int(array.max())) if array.size else (0, -1)
    _require_within(lowest, highest, n, name)
    flat = array.astype(np.int64, copy=False).ravel()
    return Selection(flat % n if lowest < 0 else flat, array.shape)


def _require_within(lowest: int, highest: int, n: int, name: str) -> None:
    if lowest < -n or highest >= n:
        culprit = lowest if lowest < -n else highest
        raise IndexError(f"index {culprit} in {name} is out of range for size {n}")
