"""A band of adjacent levels, compiled to step tables and swept on any set of its subtrees."""

import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hssop._apply import engine
from hssop._apply.tile import LANES, ROWS, aligned_empty, pack, packed_size
from hssop._core.form import Array, Level, Run
from hssop._core.threads import together

_CHUNK = 8192  # entries swept together; with their workspace and matrices they stay in L2
_COLUMNS = 32  # the most columns swept together
_THREAD_WORK = 2_000_000  # multiply-adds that repay waking a thread
_KEPT_WORKSPACE = 1 << 21  # floats a thread keeps between calls, to spare the page faults
_local = threading.local()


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
        matrix, data = stack[0], aligned_empty(packed_size(rows, depth))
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
        if half > LANES and not (D[:, :half, :half].any() or D[:, half:, half:].any()):
            # Above the leaves of an HSS matrix, D only couples the two children.
            self.down.append(_product("y", source, D[:, :half, half:], True, column=half))
            self.down.append(_product("y", source, D[:, half:, :half], True, row=half))
        else:
            self.down.append(_product("y", source, D, True))


PackedLevel = tuple[PackedRun, ...]


def pack_level(level: Level) -> PackedLevel:
    return tuple(PackedRun(run) for run in level)


class _Table(NamedTuple):
    steps: Array
    workspace: int  # floats for each subtree and column
    work: int  # multiply-adds for each subtree and column


class Band:
    """Adjacent levels of a form. Its *roots* are the nodes of its highest level.

    Vectors are real arrays of shape ``(length, columns)`` that hold the entries of the chosen
    roots end to end. ``roots`` must be increasing.
    """

    def __init__(self, levels: Sequence[PackedLevel]) -> None:
        self.levels = levels
        self.count = sum(run.count for run in levels[-1])
        self.width: dict[str, int] = {}  # entries for each root but the last
        self.total: dict[str, int] = {}
        for name in "xyug":
            level, depth = (levels[0], len(levels) - 1) if name in "xy" else (levels[-1], 0)
            self.width[name] = level[0].widths[name] << depth
            self.total[name] = sum(run.count * run.widths[name] for run in level)
        self._tables: dict[str, _Table] = {}

    def length(self, name: str, roots: Array) -> int:
        """How many entries of ``x``, ``y``, ``u`` or ``g`` belong to ``roots``."""
        length = len(roots) * self.width[name]
        if len(roots) and roots[-1] == self.count - 1:
            length += self.total[name] - self.count * self.width[name]
        return length

    def up(self, roots: Array, x: Array) -> Array:
        """What the roots send to their parents."""
        u = np.empty((x.shape[1], self.length("u", roots))).T
        return self._run("u", roots, x, u, u)

    def down(self, roots: Array, x: Array, g: Array, y: Array | None = None) -> Array:
        """The output below the roots, given what their parents send back.

        The sweep up is redone in cache, which spares a workspace as long as the vector.
        """
        if y is None:
            y = np.empty((x.shape[1], self.length("y", roots))).T
        return self._run("y", roots, x, g, y)

    def _table(self, result: str) -> _Table:
        top = len(self.levels) - 1
        places: dict[tuple[int, str], tuple[int, int]] = {}
        used = 0

        def place(index: int, name: str) -> tuple[int, int]:
            nonlocal used
            if name in "ug" and index < top:
                index, name = index + 1, {"u": "x", "g": "y"}[name]
            if (index, name) not in places:
                outer = {(0, "x"): engine.X, (top, "g"): engine.G}.get((index, name))
                is_result = (index, name) in ((0, "y"), (top, "u"))
                places[index, name] = (engine.OUT if is_result else outer or engine.WORK, used)
                if outer is not None:
                    places[index, name] = (outer, 0)
                else:
                    widest = max(run.widths[name] for run in self.levels[index])
                    used += -(-(widest << (top - index)) // 8) * 8
            return places[index, name]

        place(*((0, "y") if result == "y" else (top, "u")))  # first, where staging expects it
        order: list[tuple[int, int, list[Product]]] = []
        for index, level in enumerate(self.levels):
            for ragged, run in enumerate(level):
                keep = run.keep if result == "y" or len(run.up) > 1 else []
                order.append((index, ragged, keep + run.up * (result == "u" or index < top)))
        if result == "y":
            for index in range(top, -1, -1):
                order += [(index, i, run.down) for i, run in enumerate(self.levels[index])]
        steps, work = [], 0
        for index, ragged, products in order:
            first = self.levels[index][0]
            for p in products:
                rows, depth = p.shape
                if rows and (depth or not p.accumulate):
                    source = (*place(index, p.source), first.widths[p.source], p.column, depth)
                    target = (*place(index, p.target), first.widths[p.target], p.row, rows)
                    head = (top - index, first.count, ragged)
                    steps.append((*head, *source, *target, p.accumulate, *p.layout))
                    # Loads, not arithmetic, bound a per-node or a small product.
                    cost = (rows + LANES) * depth * (8 if p.layout[1] else 1)
                    work += 0 if ragged else cost << (top - index)
        return _Table(np.array(steps, np.int64).reshape(-1, engine.FIELDS), used, work)

    def _run(self, result: str, roots: Array, x: Array, g: Array, out: Array) -> Array:
        columns = x.shape[1]
        names = "x", "g" if result == "y" else "u", result
        arrays = x, g, out
        for name, array in zip(names, arrays, strict=True):
            if array.shape != (self.length(name, roots), columns) or array.dtype != np.float64:
                raise AssertionError(f"{name} does not fit its band")
        if out.size == 0:
            return out
        if result not in self._tables:
            self._tables[result] = self._table(result)
        steps, workspace, work = self._tables[result]
        buffers = np.array(
            [
                (
                    array.ctypes.data,
                    array.strides[1],
                    array.strides[0],
                    len(array),
                    self.width[name],
                )
                for name, array in zip(names, arrays, strict=True)
            ]
        )
        fit = _CHUNK // max(self.width["x"], 1)
        block = min(columns, _COLUMNS, max(2 * ROWS, fit, _COLUMNS * (len(self.levels) == 1)))
        chunk = min(len(roots), max(1, fit // block))
        pieces = -(-len(roots) // chunk) * -(-columns // block)
        state = np.zeros(2, np.int64)

        def task() -> None:
            # Naming the arrays keeps them alive for a helper that outlives an interrupted caller.
            _ = self, arrays
            work = _workspace(block, workspace * chunk + 8)
            engine.execute(steps, roots, chunk, columns, buffers, work, state)

        together(task, min(pieces, work * len(roots) * columns // _THREAD_WORK))
        if state[1]:
            raise AssertionError("a step left its buffer")
        return out


def _workspace(columns: int, length: int) -> Array:
    size = columns * length
    kept: Array | None = getattr(_local, "workspace", None)
    if kept is None or len(kept) < size:
        kept = aligned_empty(size)
        if size <= _KEPT_WORKSPACE:
            _local.workspace = kept
    return kept[:size].reshape(columns, length)
