"""The engine's inner loops: some nodes of one run go through its steps, a strip at a time."""

from typing import Any

from hssop._apply import packing, plan
from hssop._core.jit import floats_at, integers_at, keep_small, subroutine
from hssop._dense.mirror import fold
from hssop._dense.tile import ROWS, multiply, multiply_rows

_STRIP = 48  # vectors that go through a run's steps together, so that they stay in cache;
_SHORT = 64  # or if they are shorter than this, as many times more, so that calls are fewer
_SLOTS = 5  # in a thread's scratch, each for a strip: s, two folded, and two made contiguous
_FETCH_UP, _FETCH_DOWN = 768, 256  # bytes for each tile, so as to last about as long as a strip
_STAGED_X, _STAGED_Y = plan.FOLDED_Y + 1, plan.FOLDED_Y + 2

# A thread's integers start with the address and the stride of each of a strip's vectors. Then come:
ENDS = 2 * (_STAGED_Y + 1)  # the run's x, u and y: address, and node, column and entry strides
_STREAM = ENDS + 4 * 3  # what to fetch, as `multiply` takes it
_KINDS = _STREAM + 4  # the kind of each of the strip's nodes
INTEGERS = _KINDS + _STRIP * _SHORT // 8 + 7 & -8  # in whole cache lines


def scratch_length(widest: int) -> int:
    """The floats that a thread needs past its workspace, given the longest vector of a node."""
    return INTEGERS + _SLOTS * _STRIP * max(widest + 7 & -8, _SHORT)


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
def _multiply(
    address: int, at: Any, a: int, a_row: int, c: int, c_row: int, count: int, stream: int
) -> None:
    """Apply to each stretch of a strip the matrix of its kind, and that of the step's partner."""
    step = integers_at(address)
    other = integers_at(address - 8 * plan.FIELDS * step[plan.PARTNER])
    depth, width, add = step[plan.DEPTH], step[plan.WIDTH], step[plan.ADD]
    kind_step, kind_step2, stride = step[plan.KIND_STEP], other[plan.KIND_STEP], step[plan.STRIDE]
    a2, a2_row = at[2 * other[plan.SOURCE]] + 8 * other[plan.COLUMN], at[2 * other[plan.SOURCE] + 1]
    depth2, start = other[plan.DEPTH] * (step[plan.PARTNER] > 0), 0
    while start < count:
        kind, stop = at[_KINDS + start], start + 1 if kind_step | kind_step2 else count
        b, x, y = step[plan.ADDRESS] + kind * kind_step, a + start * a_row, c + start * c_row
        if step[plan.TRANSPOSED]:
            multiply_rows(x, b, stride, depth, y, width, add)
            start += 1
            continue
        while stop < count and at[_KINDS + stop] == kind:
            stop += 1
        multiply(
            x, a_row, 8, stop - start, b, stride, depth, y, c_row, width, add, stream,
            a2 + start * a2_row, a2_row, other[plan.ADDRESS] + kind * kind_step2, depth2,
        )  # fmt: skip
        start = stop


@subroutine
def _take_steps(steps: int, even: int, integers: int, count: int) -> None:
    """On one strip of ``count`` vectors."""
    keep_small()
    at = integers_at(integers)
    stream = integers + 8 * _STREAM if at[_STREAM] < at[_STREAM + 1] else 0
    for i in range(plan.MOST_STEPS):
        address = steps + 8 * plan.FIELDS * i
        step = integers_at(address)
        action, source, target = step[plan.ACTION], 2 * step[plan.SOURCE], 2 * step[plan.TARGET]
        a, c = at[source] + 8 * step[plan.COLUMN], at[target] + 8 * step[plan.ROW]
        if action == plan.MULTIPLY:
            _multiply(address, at, a, at[source + 1], c, at[target + 1], count, stream)
        elif action >= plan.FOLD:
            back = action == plan.UNFOLD
            fold(a, at[source + 1], c, at[target + 1], count, step[plan.DEPTH], even, back)
        elif action == plan.END:
            return


@subroutine
def _sweep_strip(run: Any, steps: int, way: int, integers: int, count: int, upcoming: int) -> None:
    """Make the strip's ends contiguous, take the steps, and fetch the ``upcoming`` that follow."""
    at = integers_at(integers)
    x, x_row, x_step = at[2 * plan.X], at[2 * plan.X + 1], at[ENDS + 4 * plan.X + 3]
    y, y_row, y_step = at[2 * plan.Y], at[2 * plan.Y + 1], at[ENDS + 4 * plan.Y + 3] if way else 8
    slot = at[2 * _STAGED_X + 1]
    at[_STREAM], at[_STREAM + 1] = x + count * x_row, x + (count + upcoming * (x_step == 8)) * x_row
    at[_STREAM + 2], at[_STREAM + 3] = _FETCH_DOWN if way else _FETCH_UP, (y - x) * way
    if x_step != 8:
        at[2 * plan.X], at[2 * plan.X + 1] = at[2 * _STAGED_X], slot
        _copy(x, x_row, x_step, at[2 * _STAGED_X], slot, 8, count, run[packing.X])
    if y_step != 8:
        at[2 * plan.Y], at[2 * plan.Y + 1] = at[2 * _STAGED_Y], slot
    _take_steps(steps, run[packing.EVEN], integers, count)
    if y_step != 8:
        _copy(at[2 * _STAGED_Y], slot, 8, y, y_row, y_step, count, run[packing.Y])


@subroutine
def sweep_run(
    run: Any, steps: int, way: int, integers: int, scratch: int, roots: Any, depth: int,
    nodes: int, columns: int,
) -> None:  # fmt: skip
    """Take ``nodes`` that lie ``depth`` levels below ``roots`` one way."""
    keep_small()
    floats = run[packing.WIDEST] + 7 & -8  # a vector takes whole cache lines
    at, slot, strip = integers_at(integers), 8 * floats, _STRIP * max(1, _SHORT // max(floats, 8))
    for vector in range(plan.S, _STAGED_Y + 1):
        at[2 * vector], at[2 * vector + 1] = scratch + (vector - plan.S) * strip * slot, slot
    # The vectors of one product are the nodes or the columns, whichever run faster.
    strided = (columns >= ROWS) & (at[ENDS + 4 * plan.X + 3] != 8)
    across = int((columns > nodes) | strided | (columns > 1) & (run[packing.SCATTERED] > 0))
    outer, inner = (nodes, columns) if across else (columns, nodes)
    for i in range(outer):
        for start in range(0, inner, strip):
            count = min(strip, inner - start)
            for vector in range(plan.Y + 1):
                end = ENDS + 4 * vector
                at[2 * vector + 1] = at[end + 1 + across]
                at[2 * vector] = at[end] + i * at[end + 2 - across] + start * at[end + 1 + across]
            for j in range(count if run[packing.KINDS] else 0):
                node = i if across else start + j
                node = (roots[node >> depth] << depth) + (node & (1 << depth) - 1)
                at[_KINDS + j] = integers_at(run[packing.KINDS])[node]
            upcoming = min(strip, inner - start - count) * (1 - across)
            _sweep_strip(run, steps, way, integers, count, upcoming)
