"""Convolution term by term, at the speed of a matrix product: for short vectors it beats FFTs."""

from typing import Any

import numpy as np

from hssop._core.form import Array
from hssop._core.jit import address_of, floats_at, jit, never_inline
from hssop._dense.tile import PANEL, ROWS, sliding_tile

_TILE = ROWS * PANEL  # floats computed together; they read at most as far past either end


def workspace(entries: int, dtype: np.dtype[Any]) -> Array:
    """For `convolve`, on two vectors with that many entries between them."""
    return np.empty(entries * dtype.itemsize // 8 + 5 * _TILE)


def cost_of(rows: int, columns: int, dtype: np.dtype[Any]) -> float:
    """Of a Toeplitz product by `convolve`, in nanoseconds of one core with AVX2.

    It is the same on every processor, so that the way that a call takes is too.
    """
    parts = dtype.itemsize // 8
    return (parts * rows + 48) * (parts * columns + 48) / 21 + parts * (rows + columns)


@jit
def convolve(h: Array, x: Array, first: int, y: Array, work: Array) -> None:
    """``y[i] = Σ h[j] x[first + i - j]``, for contiguous vectors of one type."""
    never_inline()
    parts, address = y.itemsize // 8, address_of(work)
    at_h = 3 * _TILE
    at_x = at_h + parts * len(h) + _TILE
    end = at_x + parts * len(x) + _TILE
    if end > len(work):
        raise AssertionError
    for i in range(end):
        work[i] = 0.0
    source, target = floats_at(address_of(h)), floats_at(address + 8 * at_h)
    for i in range(parts * len(h)):
        target[i] = source[i]
    source, target = floats_at(address_of(x)), floats_at(address + 8 * at_x)
    for i in range(parts * len(x)):
        target[i] = source[i]

    for start in range(0, parts * len(y), _TILE):
        # Only these terms meet both vectors, which spares a triangular matrix half of its work.
        index = parts * first + start
        low = max(index - parts * (len(x) - 1), PANEL - _TILE)
        high = min(index + PANEL, parts * len(h))
        for part in range(parts):  # the real and the imaginary parts of h take a tile each
            a, b = address + 8 * (at_h + low + part), address + 8 * (at_x + index - low)
            sliding_tile(a, b, 8 * parts, (high - low) // parts, address + 8 * _TILE * part)
        if parts == 2:
            for i in range(0, _TILE, 2):
                work[i] -= work[_TILE + i + 1]
                work[i + 1] += work[_TILE + i]
        target = floats_at(address_of(y) + 8 * start)
        for i in range(min(_TILE, parts * len(y) - start)):
            target[i] = work[i]
