"""A band of adjacent levels, swept on any set of its subtrees."""

from typing import NamedTuple

import numpy as np

from hssop._apply import engine
from hssop._apply.packing import Packed
from hssop._apply.plan import DOWN, UP
from hssop._core.form import Array
from hssop._core.threads import run_on_threads
from hssop._dense.scratch import Scratch
from hssop._dense.tile import ROWS

_CHUNK = 16384  # entries swept together; with their workspace and matrices they stay in L2
_COLUMNS = 32  # the most columns swept together
_THREAD_WORK = 2_000_000  # multiply-adds that repay waking a thread


class _Layout(NamedTuple):
    """The engine's places, and for each subtree and column the floats and the multiply-adds."""

    places: Array
    workspace: int
    saved: int
    work: tuple[int, int]


class Band:
    """Levels ``start`` to ``stop`` of a form. Its *roots* are the nodes of its highest level.

    Vectors are real arrays of shape ``(length, columns)`` that hold the entries of the chosen
    roots end to end. ``roots`` must be increasing.

    The sweep down needs the input of each level. `up` can leave those in a ``saved`` buffer, about
    as long as ``x``. Without one, `down` repeats the sweep up in cache, for more arithmetic.
    """

    def __init__(self, packed: Packed, start: int, stop: int) -> None:
        self.levels, self._packed = packed.levels[start:stop], packed
        self._tables = packed.runs[2 * start : 2 * stop], packed.steps[2 * start : 2 * stop]
        self.count = sum(self.levels[-1].counts)
        self.width: dict[str, int] = {}  # entries for each root but the last
        self.total: dict[str, int] = {}
        for field, name in enumerate("xuyg"):
            level, depth = (
                (self.levels[0], stop - start - 1) if name in "xy" else (self.levels[-1], 0)
            )
            self.width[name] = level.shapes[0][field] << depth
            self.total[name] = level.counts[0] * level.shapes[0][field]
            self.total[name] += level.shapes[1][field] if len(level.shapes) > 1 else 0
        widest = max(max(shape[:5]) for level in self.levels for shape in level.shapes)
        self._scratch = engine.SLOTS * engine.STRIP * _padded(widest)
        self._layouts: dict[bool, _Layout] = {}

    def length(self, name: str, roots: Array) -> int:
        """How many entries of ``x``, ``y``, ``u`` or ``g`` belong to ``roots``."""
        length = len(roots) * self.width[name]
        if len(roots) and roots[-1] == self.count - 1:
            length += self.total[name] - self.count * self.width[name]
        return length

    def saved_length(self, roots: Array) -> int:
        return self._layout(True).saved * len(roots)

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

    def _layout(self, saving: bool) -> _Layout:
        if saving in self._layouts:
            return self._layouts[saving]
        x, y = (engine.INPUT, 0, self.width["x"]), (engine.OUTPUT, 0, self.width["y"])
        places, inputs, outputs, up, down = [], 0, 0, 0, 0
        for depth, level in enumerate(reversed(self.levels)):
            up, down = up + (level.work[UP] << depth), down + (level.work[DOWN] << depth)
        for index, level in enumerate(self.levels[1:], 1):
            first, last, depth = level.shapes[0], level.shapes[-1], len(self.levels) - 1 - index
            span = _padded(max(first.x, last.x) << depth)
            u = (engine.SAVED, inputs, span) if saving else (engine.WORK, inputs + outputs, span)
            inputs += span
            span = _padded(max(first.y, last.y) << depth)
            g = engine.WORK, outputs + inputs * (not saving), span
            outputs += span
            places += *x, *u, *y, *g
            x, y = u, g
        places += *x, engine.TOP, 0, self.width["u"], *y, engine.TOP, 0, self.width["g"]
        table, workspace = np.array(places).reshape(-1, 4, 3), outputs + inputs * (not saving)
        self._layouts[saving] = _Layout(table, workspace, inputs, (up, down + up * (not saving)))
        return self._layouts[saving]

    def _run(
        self, way: int, roots: Array, x: Array, top: Array, y: Array, saved: Array | None
    ) -> None:
        columns = x.shape[1]
        self._require("x", x, roots, columns)
        if not (columns and len(roots)):
            return
        places, workspace, _, work = self._layout(saved is not None)
        arrays = x, top, y, x[:0] if saved is None else saved
        buffers = np.array([(a.ctypes.data, a.strides[1], a.strides[0], len(a)) for a in arrays])
        fit = _CHUNK // max(self.width["x"], 1)
        block = min(columns, _COLUMNS, max(2 * ROWS, fit, _COLUMNS * (len(self.levels) == 1)))
        chunk = min(len(roots), max(1, fit // block))
        pieces = -(-len(roots) // chunk) * -(-columns // block)
        state, size = np.zeros(2, np.int64), block * (workspace * chunk + 8)

        def task() -> None:
            # Naming the arrays keeps them alive for a helper that outlives an interrupted caller.
            _ = self, arrays
            with Scratch("work", 1, size + self._scratch) as floats:
                own, integers = (
                    floats[0, :size].reshape(block, -1),
                    np.zeros(engine.INTEGERS, np.int64),
                )
                engine.execute(
                    *self._tables, places, roots, way, chunk, columns, buffers, own, integers, state
                )  # fmt: skip

        run_on_threads(task, min(pieces, work[way] * len(roots) * columns // _THREAD_WORK))
        if state[1]:
            raise AssertionError("a run left its buffer")


def _padded(length: int) -> int:
    return -(-length // 8) * 8
