"""A band of adjacent levels, swept on any set of its subtrees."""

import numpy as np

from hssop._apply import engine, packing, strips
from hssop._apply.packing import Packed
from hssop._apply.plan import DOWN, UP
from hssop._apply.schedule import ABOVE, NOWHERE, Pass, Schedule, Span, X, Y
from hssop._core.form import Array
from hssop._core.jit import jit, subroutine
from hssop._dense.tile import ROWS
from hssop._dense.views import entry, row

_CHUNK = 32768  # entries swept together; with their workspace and matrices they stay in L2
_COLUMNS = 32  # the most columns swept together
_PIECE_WORK = 500_000  # multiply-adds in the least piece that is cut just to share it out,
_SHARES = 8  # into at most this many


class Band:
    """Levels ``start`` to ``stop`` of a form. Its *roots* are the nodes of its highest level.

    Vectors are real arrays of shape ``(length, columns)`` that hold the entries of the chosen
    roots end to end. ``roots`` must be increasing.

    The pass down needs the input of each level. The pass up can leave those in a ``saved`` span,
    about as long as ``x``. Without one, the pass down repeats it in cache, for more arithmetic.
    """

    def __init__(self, packed: Packed, start: int, stop: int) -> None:
        self.height, self.packed, self._start = stop - start, packed, start
        runs = packed.runs[2 * start : 2 * stop]
        self._places = np.empty((self.height + 1, 2, 3), np.int64)
        *self._work, self._saved, self._outputs, widest = _lay_out(runs, self._places)
        self._places_at = self._places.ctypes.data
        self._scratch = strips.scratch_length(widest)
        ends = runs[:2, : packing.COUNT + 1].tolist() + runs[-2:, : packing.COUNT + 1].tolist()
        self.count = ends[2][packing.COUNT] + ends[3][packing.COUNT]
        self.width: dict[str, int] = {}  # entries for each root but the last
        self.whole_length: dict[str, int] = {}
        for field, name in enumerate("xuyg"):
            (first, last), depth = (ends[:2], self.height - 1) if name in "xy" else (ends[2:], 0)
            self.width[name] = first[field] << depth
            self.whole_length[name] = first[packing.COUNT] * first[field] + last[field]

    def length_of(self, name: str, roots: Array) -> int:
        """How many entries of ``x``, ``y``, ``u`` or ``g`` belong to ``roots``."""
        length = len(roots) * self.width[name]
        if len(roots) and roots.item(-1) == self.count - 1:
            length += self.whole_length[name] - self.count * self.width[name]
        return length

    def saved_length(self, roots: Array) -> int:
        return self._saved * len(roots)

    def up(self, roots: Array, x: Array) -> Array:
        """What the roots send to their parents."""
        columns, u = x.shape[1], np.empty((x.shape[1], self.length_of("u", roots))).T
        spans = Span(X, 0, self.length_of("x", roots)), Span(ABOVE, 0, len(u)), NOWHERE, NOWHERE
        Schedule(self.packed, [self.plan(UP, roots, columns, spans)], columns).run(x, u, u[:0])
        return u

    def down(self, roots: Array, x: Array, g: Array) -> Array:
        """The output below the roots, given what their parents send back."""
        columns, spans = x.shape[1], (*self.ends(roots), NOWHERE)
        y = np.empty((columns, spans[engine.OUTPUT].length)).T
        Schedule(self.packed, [self.plan(DOWN, roots, columns, spans)], columns).run(x, g, y)
        return y

    def ends(self, roots: Array) -> tuple[Span, Span, Span]:
        """The spans of ``x``, ``g`` and ``y``, where each is a whole array of the caller's."""
        x, g, y = self.length_of("x", roots), self.length_of("g", roots), self.length_of("y", roots)
        return Span(X, 0, x), Span(ABOVE, 0, g), Span(Y, 0, y)

    def plan(
        self, way: int, roots: Array, columns: int, spans: tuple[Span, Span, Span, Span]
    ) -> Pass:
        """The last span is `NOWHERE` if nothing is saved."""
        unsaved, count = not spans[engine.SAVED].length, len(roots)
        roots = np.ascontiguousarray(roots, np.int64)
        chunk, block = self._piece(count, columns)
        workspace = (self._outputs + self._saved * unsaved) * chunk + 8
        fields = (
            self._start, self.height, way, roots.ctypes.data, count, chunk, block,
            -(-count // chunk) * -(-columns // block), workspace,
            self._outputs if unsaved else -1, self._places_at,
        )  # fmt: skip
        work = (self._work[way] + self._work[UP] * (unsaved and way == DOWN)) * count * columns
        return Pass(fields, spans, work, block * workspace + self._scratch, (roots, self._places))

    def _piece(self, count: int, columns: int) -> tuple[int, int]:
        """Its subtrees and columns. Both ways must agree, since what is saved lies by pieces."""
        fit = _CHUNK // max(self.width["x"], 1)
        block = max(1, min(columns, _COLUMNS, max(2 * ROWS, fit, _COLUMNS * (self.height == 1))))
        shares = min(_SHARES, self._work[DOWN] * count * columns // _PIECE_WORK)
        cuts = max(1, shares * block // max(columns, 1))
        return max(1, min(-(-count // cuts), fit // block)), block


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
