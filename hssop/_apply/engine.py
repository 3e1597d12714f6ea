"""The jitted loop that sweeps a band of levels over subtrees, a cache-sized chunk at a time.

It works on addresses, so that one compilation serves every layout. Each run checks its extent
against its buffers first.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from hssop._apply import packing, plan
from hssop._core.form import Array
from hssop._core.jit import (
    floats_at,
    integers_at,
    intrinsic,
    jit,
    keep_small,
    subroutine,
)
from hssop._dense.mirror import fold
from hssop._dense.tile import ROWS, multiply, multiply_rows

# Buffers, each with a row in a table of address, column stride, entry stride and length.
INPUT, TOP, OUTPUT, SAVED, WORK = range(5)  # TOP has the roots' u or g; WORK is a thread's own

STRIP = 48  # vectors that go through a run's steps together, so that they stay in L1
_FETCH_UP, _FETCH_DOWN = 768, 256  # bytes for each tile, so as to last about as long as a strip
SLOTS = 5  # in a thread's scratch, each of STRIP vectors: s, two folded, and two made contiguous
_STAGED_X, _STAGED_Y = plan.FOLDED_Y + 1, plan.FOLDED_Y + 2
# A thread's integers: where a strip's vectors lie and a run's, what to fetch, and a strip's kinds.
_ENDS = 2 * (_STAGED_Y + 1)
_STREAM = _ENDS + 4 * 3
_KINDS = _STREAM + 4
INTEGERS = _KINDS + STRIP


@intrinsic
def _claim(context: Any, counter: Any) -> Any:
    """Add one to ``counter[0]`` atomically, and return what it held."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        return builder.atomic_rmw("add", data, ir.IntType(64)(1), "monotonic")

    return types.int64(counter), emit


@subroutine
def _copy(
    source: int, source_row: int, source_step: int, target: int, target_row: int, target_step: int,
    count: int, length: int,
) -> None:  # fmt: skip
    keep_small()
    for i in range(count):
        x, y = source + i * source_row, target + i * target_row
        for k in range(length):
            floats_at(y + k * target_step)[0] = floats_at(x + k * source_step)[0]


@subroutine
def _take_steps(steps: Array, even: int, at: Array, count: int) -> None:
    """On one strip of ``count`` vectors."""
    keep_small()
    stream = np.int64(at.ctypes.data) + 8 * _STREAM if at[_STREAM] < at[_STREAM + 1] else 0
    for i in range(len(steps)):
        action, source, target = steps[i, plan.ACTION], steps[i, plan.SOURCE], steps[i, plan.TARGET]
        if action == plan.END:
            return
        a, a_row = at[2 * source] + 8 * steps[i, plan.COLUMN], at[2 * source + 1]
        c, c_row = at[2 * target] + 8 * steps[i, plan.ROW], at[2 * target + 1]
        depth, width, add = steps[i, plan.DEPTH], steps[i, plan.WIDTH], steps[i, plan.ADD]
        if action >= plan.FOLD:
            fold(a, a_row, c, c_row, count, depth, even, action - plan.FOLD)
        kind_step, stride, start = steps[i, plan.KIND_STEP], steps[i, plan.STRIDE], 0
        while action == plan.MULTIPLY and start < count:
            kind, stop = at[_KINDS + start], start + 1 if kind_step else count
            while stop < count and at[_KINDS + stop] == kind:
                stop += 1
            b, x, y = (
                steps[i, plan.ADDRESS] + kind * kind_step,
                a + start * a_row,
                c + start * c_row,
            )
            if steps[i, plan.TRANSPOSED]:
                for j in range(stop - start):
                    multiply_rows(x + j * a_row, b, stride, depth, y + j * c_row, width, add)
            else:
                multiply(x, a_row, 8, stop - start, b, stride, depth, y, c_row, width, add, stream)
            start = stop


@subroutine
def _sweep_run(
    run: Array, steps: Array, way: int, at: Array, scratch: int, roots: Array, root: int,
    depth: int, nodes: int, columns: int,
) -> None:  # fmt: skip
    """Take ``nodes`` that lie ``depth`` levels below ``roots[root:]`` one way."""
    keep_small()
    slot = 8 * ((run[packing.WIDEST] + 7) // 8 * 8)
    for vector in range(plan.S, _STAGED_Y + 1):
        at[2 * vector], at[2 * vector + 1] = scratch + (vector - plan.S) * STRIP * slot, slot
    x_step, y_step = at[_ENDS + 4 * plan.X + 3], at[_ENDS + 4 * plan.Y + 3] if way else 8
    # The vectors of one product are the nodes or the columns, whichever run faster.
    scattered = run[packing.SCATTERED] > 0 or (columns >= ROWS and max(x_step, y_step) > 8)
    by_columns = columns > nodes or (columns > 1 and scattered)
    outer, inner, across = (nodes, columns, 1) if by_columns else (columns, nodes, 0)
    for i in range(outer):
        for start in range(0, inner, STRIP):
            count = min(STRIP, inner - start)
            for vector in range(plan.Y + 1):
                end = _ENDS + 4 * vector
                at[2 * vector + 1] = at[end + 1 + across]
                at[2 * vector] = at[end] + i * at[end + 2 - across] + start * at[end + 1 + across]
            for j in range(count if run[packing.KINDS] else 0):
                node = i if by_columns else start + j
                node = (roots[root + (node >> depth)] << depth) + (node & ((1 << depth) - 1))
                at[_KINDS + j] = integers_at(run[packing.KINDS])[node]
            y, y_row = at[2 * plan.Y], at[2 * plan.Y + 1]
            # While this strip is multiplied, the next one's x and y are fetched.
            x, x_row = at[2 * plan.X], at[2 * plan.X + 1]
            ahead = min(STRIP, inner - start - count) * (x_step == 8 and not by_columns)
            at[_STREAM], at[_STREAM + 1] = x + count * x_row, x + (count + ahead) * x_row
            at[_STREAM + 2], at[_STREAM + 3] = _FETCH_DOWN if way else _FETCH_UP, (y - x) * way
            if x_step != 8:
                staged, length = at[2 * _STAGED_X], run[packing.X]
                _copy(x, x_row, x_step, staged, slot, 8, count, length)
                at[2 * plan.X], at[2 * plan.X + 1] = staged, slot
            if y_step != 8:
                at[2 * plan.Y], at[2 * plan.Y + 1] = at[2 * _STAGED_Y], slot
            _take_steps(steps, run[packing.EVEN], at, count)
            if y_step != 8:
                _copy(at[2 * _STAGED_Y], slot, 8, y, y_row, y_step, count, run[packing.Y])


@jit
def execute(
    runs: Array, steps: Array, places: Array, roots: Array, way: int, chunk: int, columns: int,
    buffers: Array, work: Array, at: Array, state: Array,
) -> None:  # fmt: skip
    """Sweep the subtrees ``roots``, whose data lie end to end in ``buffers``, one ``way``.

    ``places[level, vector]`` has the vector's buffer, and for each subtree the buffer's entries
    before the vector and in it. Going down, the levels are first swept up unless that was saved.
    The scratch follows ``work``. Threads share the work through the counter ``state[0]``. ``state[1]`` is set, and the loop
    stops, if a run would leave a buffer.
    """
    scratch = np.int64(work.ctypes.data) + 8 * work.size
    blocks, top = -(-columns // len(work)), len(runs) // 2 - 1
    rising = top + 1 if way == plan.UP else top * (places[top, plan.X, 0] != SAVED)
    while True:
        piece, block = divmod(_claim(state), blocks)
        root, column = piece * chunk, block * len(work)
        if root >= len(roots):
            return
        count, width = min(chunk, len(roots) - root), min(len(work), columns - column)
        for turn in range(2 * (rising + way * (top + 1))):
            down, ragged = np.int64(turn >= 2 * rising), turn % 2
            level = top + rising - turn // 2 if down else turn // 2
            first, run, depth = runs[2 * level], runs[2 * level + ragged], top - level
            left = first[packing.COUNT] - (roots[root + count - 1] << depth)
            regular = ((count - 1) << depth) + min(1 << depth, left)
            node, nodes = (regular, np.int64(left < 1 << depth)) if ragged else (0, regular)
            if nodes == 0 or run[packing.COUNT] == 0:
                continue
            for vector in range(plan.Y + down):
                field = packing.G if down and vector == plan.U else vector
                which, base, span = (
                    places[level, field, 0], places[level, field, 1], places[level, field, 2]
                )  # fmt: skip
                start = node * first[field]
                if which == WORK:
                    start += base * chunk
                    address, across, along = np.int64(work.ctypes.data), work.strides[0], 8
                    length = work.shape[1]
                else:
                    start += base * len(roots) + span * root
                    across, along, length = buffers[which, 1], buffers[which, 2], buffers[which, 3]
                    address = buffers[which, 0] + column * across
                if start + nodes * run[field] > length:
                    state[1] = 1
                    return
                end = _ENDS + 4 * vector
                at[end], at[end + 1] = address + start * along, run[field] * along
                at[end + 2], at[end + 3] = across, along
            own = steps[2 * level + ragged, down]
            _sweep_run(run, own, down, at, scratch, roots, root, depth, nodes, width)
