"""A band of adjacent levels, swept on any set of its subtrees."""

import numpy as np

from hssop._apply import engine, packing
from hssop._apply.packing import Packed
from hssop._apply.plan import DOWN, UP
from hssop._core.form import Array
from hssop._core.jit import jit, subroutine
from hssop._core.threads import run_on_threads
from hssop._dense.scratch import Scratch
from hssop._dense.tile import ROWS
from hssop._dense.views import entry, row

_CHUNK = 32768  # entries swept together; with their workspace and matrices they stay in L2
_COLUMNS = 32  # the most columns swept together
_THREAD_WORK = 2_000_000  # multiply-adds that repay waking a thread


class Band:
    """Levels ``start`` to ``stop`` of a form. Its *roots* are the nodes of its highest level.

    Vectors are real arrays of shape ``(length, columns)`` that hold the entries of the chosen
    roots end to end. ``roots`` must be increasing.

    The sweep down needs the input of each level. `up` can leave those in a ``saved`` buffer, about
    as long as ``x``. Without one, `down` repeats the sweep up in cache, for more arithmetic.
    """

    def __init__(self, packed: Packed, start: int, stop: int) -> None:
        self.height, self._packed = stop - start, packed
        runs = packed.runs[2 * start : 2 * stop]
        places = np.empty((self.height + 1, 2, 3), np.int64)
        self._tables = runs, packed.steps[2 * start : 2 * stop], places
        *self._work, self._saved, self._outputs, widest = _lay_out(runs, places)
        self._scratch = engine.scratch_length(widest)
        ends = runs[[0, 1, -2, -1], : packing.COUNT + 1].tolist()
        self.count = ends[2][packing.COUNT] + ends[3][packing.COUNT]
        self.width: dict[str, int] = {}  # entries for each root but the last
        self.total: dict[str, int] = {}
        for field, name in enumerate("xuyg"):
            (first, last), depth = (ends[:2], self.height - 1) if name in "xy" else (ends[2:], 0)
            self.width[name] = first[field] << depth
            self.total[name] = first[packing.COUNT] * first[field] + last[field]

    def length(self, name: str, roots: Array) -> int:
        """How many entries of ``x``, ``y``, ``u`` or ``g`` belong to ``roots``."""
        length = len(roots) * self.width[name]
        if len(roots) and roots[-1] == self.count - 1:
            length += self.total[name] - self.count * self.width[name]
        return length

    def saved_length(self, roots: Array) -> int:
        return self._saved * len(roots)

    def up(self, roots: Array, x: Array, saved: Array | None = None) -> Array:
        """What the roots send to their parents."""
        u = np.empty((x.shape[1], self.length("u", roots))).T
        self._run(UP, roots, x, u, u[:0], saved)
        return u

    def down(
        self, roots: Array, x: Array, g: Array, y: Array | None = None, saved: Array | None = None
    ) -> Array:
        """The output below the roots, given what their parents send back."""
        if y is None:
            y = np.empty((x.shape[1], self.length("y", roots))).T
        self._require("g", g, roots, x.shape[1])
        self._require("y", y, roots, x.shape[1])
        self._run(DOWN, roots, x, np.asfortranarray(g), y, saved)
        return y

    def _require(self, name: str, array: Array, roots: Array, columns: int) -> None:
        if array.shape != (self.length(name, roots), columns) or array.dtype != np.float64:
            raise AssertionError(f"{name} does not fit its band")

    def _run(
        self, way: int, roots: Array, x: Array, top: Array, y: Array, saved: Array | None
    ) -> None:
        columns = x.shape[1]
        self._require("x", x, roots, columns)
        if not (columns and len(roots)):
            return
        unsaved, roots = saved is None, np.ascontiguousarray(roots, np.int64)
        workspace = self._outputs + self._saved * unsaved
        work = self._work[way] + self._work[UP] * (unsaved and way == DOWN)
        arrays = x, top, y, x[:0] if saved is None else saved
        buffers = np.array([(len(a) and a.ctypes.data, *a.strides[::-1], len(a)) for a in arrays])
        fit = _CHUNK // max(self.width["x"], 1)
        block = min(columns, _COLUMNS, max(2 * ROWS, fit, _COLUMNS * (self.height == 1)))
        chunk = min(len(roots), max(1, fit // block))
        pieces = -(-len(roots) // chunk) * -(-columns // block)
        state, size = np.zeros(2, np.int64), block * (workspace * chunk + 8)

        def task() -> None:
            # Naming the arrays keeps them alive for a helper that outlives an interrupted caller.
            _ = self, arrays
            with Scratch("work", 1, size + self._scratch) as floats:
                engine.execute(
                    *self._tables, roots, way, self._outputs if unsaved else -1, chunk, columns,
                    buffers, floats[0, :size].reshape(block, -1),
                    np.zeros(engine.INTEGERS, np.int64), state,
                )  # fmt: skip

        run_on_threads(task, min(pieces, work * len(roots) * columns // _THREAD_WORK))
        if state[1]:
            raise AssertionError("a run left its buffer")


@jit
def _lay_out(runs: Array, places: Array) -> tuple[int, int, int, int, int]:
    """Fill in the engine's places.

    Returns, for one subtree, the multiply-adds up and down and the floats of the inputs and of the
    outputs above its first level; and the longest vector of a node.
    """
    top, up, down, inputs, outputs, widest = len(runs) // 2 - 1, 0, 0, 0, 0, 0
    for level in range(top + 1):
        first, last, depth = row(runs, 2 * level), row(runs, 2 * level + 1), top - level
        up, down = up + (first[packing.WORK] << depth), down + (first[packing.WORK + 1] << depth)
        widest = max(widest, max(first[packing.WIDEST], last[packing.WIDEST]))
        if level == 0:
            _place(places, 0, 0, engine.INPUT, 0, first[packing.X] << depth)
            _place(places, 0, 1, engine.OUTPUT, 0, first[packing.Y] << depth)
            continue
        x = (max(first[packing.X], last[packing.X]) << depth) + 7 & -8
        y = (max(first[packing.Y], last[packing.Y]) << depth) + 7 & -8
        _place(places, level, 0, engine.SAVED, inputs, x)
        _place(places, level, 1, engine.WORK, outputs, y)
        inputs, outputs = inputs + x, outputs + y
    _place(places, top + 1, 0, engine.TOP, 0, runs[2 * top, packing.U])
    _place(places, top + 1, 1, engine.TOP, 0, runs[2 * top, packing.G])
    return up, down, inputs, outputs, widest


@subroutine
def _place(places: Array, level: int, side: int, buffer: int, base: int, span: int) -> None:
    own = row(entry(places, level), side)
    own[0], own[1], own[2] = buffer, base, span
