"""A run's matrices as real products, laid out for the engine."""

from typing import NamedTuple

import numpy as np

from hssop._core.form import Array, Level, Run
from hssop._dense.scratch import aligned_empty
from hssop._dense.tile import LANES, pack, whole_vectors


class Product(NamedTuple):
    """``target[row:] (+)= matrix @ source[column:]``, in the notation of `form`, over the reals."""

    target: str
    row: int
    source: str
    column: int
    accumulate: bool
    shape: tuple[int, int]
    data: Array
    layout: tuple[int, int, int, int]


def _as_real(stack: Array) -> Array:
    """The real matrices that act on interleaved real and imaginary parts."""
    if stack.dtype.kind != "c":
        return stack
    real = np.empty((len(stack), 2 * stack.shape[1], 2 * stack.shape[2]))
    real[:, ::2, ::2] = real[:, 1::2, 1::2] = stack.real
    real[:, 1::2, ::2] = stack.imag
    real[:, ::2, 1::2] = -stack.imag
    return real


def _product(
    target: str, source: str, stack: Array, accumulate: bool, row: int = 0, column: int = 0
) -> Product:
    _, rows, depth = stack.shape
    if len(stack) > 1 and stack.size:
        data = stack if 8 in stack.strides[1:] else np.ascontiguousarray(stack)
        layout = (data.ctypes.data, data.strides[0], data.strides[1], data.strides[2])
    else:
        matrix, data = stack[0], aligned_empty(whole_vectors(rows) * depth)
        if matrix.flags.f_contiguous:
            pack(matrix.T.ravel(), rows, depth, 1, rows, data)
        else:
            pack(matrix.ravel(), rows, depth, depth, 1, data)
        layout = (data.ctypes.data, 0, 0, 0)
    return Product(target, row, source, column, accumulate, (rows, depth), data, layout)


class PackedRun:
    """The products of one run, in order, with their matrices laid out for the engine."""

    def __init__(self, run: Run) -> None:
        D, U, V = _as_real(run.D), _as_real(run.U), _as_real(run.V)
        self.count = run.count
        self.widths = {"x": V.shape[2], "u": V.shape[1], "y": U.shape[1], "g": U.shape[2], "s": 0}
        self.keep: list[Product] = []
        self.up = [_product("u", "x", V, False)]
        if run.E is not None:
            self.keep = [_product("s", "x", _as_real(run.E), False)]
            self.widths["s"] = D.shape[2]
        if run.G is not None:
            self.up.append(_product("u", "s", _as_real(run.G), True))
        source, half = "s" if self.keep else "x", D.shape[1] // 2
        self.down = [_product("y", "g", U, False)]
        if run.H is not None:
            self.down.append(_product("s", "g", _as_real(run.H), True))
        if half > LANES and not (D[:, :half, :half].any() or D[:, half:, half:].any()):
            # Above the leaves of an HSS matrix, D only couples the two children.
            self.down.append(_product("y", source, D[:, :half, half:], True, column=half))
            self.down.append(_product("y", source, D[:, half:, :half], True, row=half))
        else:
            self.down.append(_product("y", source, D, True))


PackedLevel = tuple[PackedRun, ...]


def pack_level(level: Level) -> PackedLevel:
    return tuple(PackedRun(run) for run in level)
