"""A band of adjacent levels, compiled to step tables and swept on any set of its subtrees."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hssop._apply import engine
from hssop._apply.packing import PackedLevel, Product
from hssop._core.form import Array
from hssop._core.threads import run_on_threads
from hssop._dense.scratch import Scratch
from hssop._dense.tile import LANES, ROWS

_CHUNK = 16384  # entries swept together; with their workspace and matrices they stay in L2
_COLUMNS = 32  # the most columns swept together
_THREAD_WORK = 2_000_000  # multiply-adds that repay waking a thread


class _Table(NamedTuple):
    """Steps, with the floats and the multiply-adds they take for each subtree and column."""

    steps: Array
    workspace: int
    saved: int
    work: int


class Band:
    """Adjacent levels of a form. Its *roots* are the nodes of its highest level.

    Vectors are real arrays of shape ``(length, columns)`` that hold the entries of the chosen
    roots end to end. ``roots`` must be increasing.

    The sweep down needs the input of each level. `up` can leave those in a ``saved`` buffer, about
    as long as ``x``. Without one, `down` repeats the sweep up in cache, for more arithmetic.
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
        self._tables: dict[tuple[str, bool], _Table] = {}

    def length(self, name: str, roots: Array) -> int:
        """How many entries of ``x``, ``y``, ``u`` or ``g`` belong to ``roots``."""
        length = len(roots) * self.width[name]
        if len(roots) and roots[-1] == self.count - 1:
            length += self.total[name] - self.count * self.width[name]
        return length

    def saved_length(self, roots: Array) -> int:
        return self._table("u", True).saved * len(roots)

    def up(self, roots: Array, x: Array, saved: Array | None = None) -> Array:
        """What the roots send to their parents."""
        u = np.empty((x.shape[1], self.length("u", roots))).T
        return self._run("u", roots, x, u, u, saved)

    def down(
        self, roots: Array, x: Array, g: Array, y: Array | None = None, saved: Array | None = None
    ) -> Array:
        """The output below the roots, given what their parents send back."""
        if y is None:
            y = np.empty((x.shape[1], self.length("y", roots))).T
        return self._run("y", roots, x, g, y, saved)

    def _table(self, result: str, saving: bool) -> _Table:
        if (result, saving) not in self._tables:
            self._tables[result, saving] = self._compile(result, saving)
        return self._tables[result, saving]

    def _schedule(self, result: str, saving: bool) -> list[tuple[int, int, Product]]:
        """The products in order, each with its level and whether its run is the ragged one."""
        runs = [(i, j, run) for i, level in enumerate(self.levels) for j, run in enumerate(level)]
        order: list[tuple[int, int, Product]] = []
        for i, j, run in runs:
            rises = result == "u" or not (saving or i == len(self.levels) - 1)
            keeps = result == "y" or len(run.up) > 1
            order += [(i, j, product) for product in run.keep * keeps + run.up * rises]
        if result == "y":
            order += [(i, j, product) for i, j, run in reversed(runs) for product in run.down]
        return [(i, j, p) for i, j, p in order if p.shape[0] and (p.shape[1] or not p.accumulate)]

    def _compile(self, result: str, saving: bool) -> _Table:
        top = len(self.levels) - 1
        places = {
            (0, "x"): (engine.X, 0, self.width["x"]),
            (top, "g"): (engine.G, 0, self.width["g"]),
        }
        used = {engine.WORK: 0, engine.SAVED: 0}

        def allot(index: int, name: str, buffer: int) -> None:
            widest = max(run.widths[name] for run in self.levels[index])
            span = -(-(widest << (top - index)) // 8) * 8
            places[index, name] = buffer, used[buffer], span
            used[buffer] += span

        def place(index: int, name: str) -> tuple[int, int, int]:
            if name in "ug" and index < top:
                index, name = index + 1, {"u": "x", "g": "y"}[name]
            if (index, name) not in places:
                allot(index, name, engine.WORK)
            return places[index, name]

        output = (0, "y") if result == "y" else (top, "u")
        allot(*output, engine.WORK)  # first, where the engine stages strided output
        places[output] = engine.OUT, 0, self.width[result]
        for index in range(1, top + 1):
            allot(index, "x", engine.SAVED if saving else engine.WORK)
        steps, work = [], 0
        for index, ragged, p in self._schedule(result, saving):
            first, (rows, depth) = self.levels[index][0], p.shape
            source = (*place(index, p.source), first.widths[p.source], p.column, depth)
            target = (*place(index, p.target), first.widths[p.target], p.row, rows)
            steps.append(
                (top - index, first.count, ragged, *source, *target, p.accumulate, *p.layout)
            )
            # Loads, not arithmetic, bound a per-node or a small product.
            cost = (rows + LANES) * depth * (8 if p.layout[1] else 1)
            work += 0 if ragged else cost << (top - index)
        table = np.array(steps, np.int64).reshape(-1, engine.FIELDS)
        return _Table(table, used[engine.WORK], used[engine.SAVED], work)

    def _run(
        self, result: str, roots: Array, x: Array, g: Array, out: Array, saved: Array | None
    ) -> Array:
        columns = x.shape[1]
        for name, array in ("x", x), ("g" if result == "y" else "u", g), (result, out):
            if array.shape != (self.length(name, roots), columns) or array.dtype != np.float64:
                raise AssertionError(f"{name} does not fit its band")
        if not (out.size or saved is not None):
            return out
        steps, workspace, _, work = self._table(result, saved is not None)
        arrays = x, g, out, x[:0] if saved is None else saved
        buffers = np.array([(a.ctypes.data, a.strides[1], a.strides[0], len(a)) for a in arrays])
        fit = _CHUNK // max(self.width["x"], 1)
        block = min(columns, _COLUMNS, max(2 * ROWS, fit, _COLUMNS * (len(self.levels) == 1)))
        chunk = min(len(roots), max(1, fit // block))
        pieces = -(-len(roots) // chunk) * -(-columns // block)
        state = np.zeros(2, np.int64)

        def task() -> None:
            # Naming the arrays keeps them alive for a helper that outlives an interrupted caller.
            _ = self, arrays
            with Scratch("work", block, workspace * chunk + 8) as work:
                engine.execute(steps, roots, chunk, columns, buffers, work, state)

        run_on_threads(task, min(pieces, work * len(roots) * columns // _THREAD_WORK))
        if state[1]:
            raise AssertionError("a step left its buffer")
        return out
