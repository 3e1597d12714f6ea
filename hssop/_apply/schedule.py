"""Passes over bands, one after another, which threads take in one call of the engine each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hssop._apply import engine
from hssop._apply.packing import Packed
from hssop._core.form import Array
from hssop._core.threads import run_on_threads
from hssop._dense.places import PLACE, locate
from hssop._dense.scratch import Scratch

X, ABOVE, Y, SHARED = range(engine.ARRAYS)  # `SHARED` has what passes hand to each other

_REAL = np.dtype(np.float64)
_THREAD_WORK = 2_000_000  # multiply-adds that repay waking a thread


class Span(NamedTuple):
    """Rows of one of the four arrays."""

    array: int
    start: int
    length: int


NOWHERE = Span(SHARED, 0, 0)


class Pass(NamedTuple):
    """One way through some subtrees of a band."""

    fields: tuple[int, ...]  # as the engine lists them, up to the spans
    spans: tuple[Span, Span, Span, Span]  # its input, top, output and saved inputs
    work: int  # multiply-adds
    floats: int  # that a thread needs for itself
    held: tuple[Array, ...]  # what its fields hold addresses in


class Schedule:
    """It can be run again and again, and from several threads at once."""

    def __init__(self, packed: Packed, passes: Sequence[Pass], columns: int) -> None:
        self._packed, self.columns = packed, columns
        self._held = [own.held for own in passes]  # alive for as long as the table points to them
        self._lengths = [0] * engine.ARRAYS
        rows, work, pieces, self._floats = [], 0, 0, 0
        for own in passes:
            rows.append(sum(own.spans, own.fields))
            work, pieces = work + own.work, max(pieces, own.fields[engine.PIECES])
            self._floats = max(self._floats, own.floats)
            for array, start, length in own.spans:
                if start + length > self._lengths[array]:
                    self._lengths[array] = start + length
        self._table, self._threads = np.array(rows, np.int64), min(pieces, work // _THREAD_WORK)

    def run(self, x: Array, top: Array, y: Array) -> None:
        """Each is real, with the rows that the passes name. An output ``top`` lies by columns."""
        state = np.zeros(engine.COUNTERS + 2 * len(self._table), np.int64)
        x = x.view()
        x.setflags(write=False)  # or NumPy may warn, when Numba asks whether it can be written
        with Scratch("shared", self.columns, self._lengths[SHARED]) as shared:
            arrays = x, np.asfortranarray(top), y, shared.T
            for which, array in enumerate(arrays):
                if array.shape != (self._lengths[which], self.columns) or array.dtype != _REAL:
                    raise AssertionError("a vector does not fit its band")
                if array.size:
                    locate(array, state, PLACE * which)

            def task() -> None:
                _ = arrays  # keeps them alive for a helper that outlives an interrupted caller
                with Scratch("work", 1, self._floats) as own:
                    packed = self._packed
                    engine.execute(packed.runs, packed.steps, self._table, self.columns, state, own)

            state[engine.PAUSED] = 1
            while state[engine.PAUSED]:
                state[engine.PAUSED] = 0
                run_on_threads(task, self._threads)
        if state[engine.FAULT]:
            raise AssertionError("a run left its buffer")
