"""The jitted loop that sweeps bands of levels over subtrees, a cache-sized chunk at a time.

It works on addresses, so that one compilation serves every layout. Each run checks its extent
against its buffers first.
"""

from typing import Any

from numba import types

from hssop._apply import packing, plan
from hssop._core.form import Array
from hssop._core.jit import (
    address_of,
    floats_at,
    integers_at,
    intrinsic,
    jit,
    keep_small,
    pointer_at,
    subroutine,
)
from hssop._dense.mirror import fold
from hssop._dense.places import ADDRESS, PLACE, STRIDES
from hssop._dense.tile import ROWS, multiply, multiply_rows
from hssop._dense.views import row

# The buffers of a pass. WORK is a thread's own, and holds one piece. TOP has the roots' u or g.
INPUT, TOP, OUTPUT, SAVED, WORK = range(5)

# The fields of a pass, which takes a band one way:
LEVEL, HEIGHT, WAY = range(3)
ROOTS, COUNT = 3, 4  # the address and the number of its subtrees, whose data lie end to end
CHUNK, BLOCK, PIECES = 5, 6, 7  # the subtrees and the columns in a piece, and how many there are
WORKSPACE = 8  # the floats of WORK for a column
UNSAVED = 9  # -1; or how far into WORK lies what would be SAVED, and the way down first goes up
# The address of three integers for each level's x and y, and then for the top's u and g: a buffer,
# and for each subtree the buffer's entries before that vector and in it.
PLACES = 10
_SPANS = 11  # for each buffer but WORK: which array it is part of, from what row, and for how many

# The state of a call starts with the places of its arrays. Then come:
ARRAYS = 4
PAUSED = ARRAYS * PLACE  # whether the threads stopped short of the end
FAULT = PAUSED + 1  # whether a piece was given up, since a run would have left its buffer
COUNTERS = FAULT + 1  # for each pass, the pieces that are claimed and those that are done
_PATIENCE = 1 << 15  # looks at an unfinished pass, a few tenths of a millisecond, before pausing

_STRIP = 48  # vectors that go through a run's steps together, so that they stay in cache;
_SHORT = 64  # or if they are shorter than this, as many times more, so that calls are fewer
_SLOTS = 5  # in a thread's scratch, each for a strip: s, two folded, and two made contiguous
_FETCH_UP, _FETCH_DOWN = 768, 256  # bytes for each tile, so as to last about as long as a strip
_STAGED_X, _STAGED_Y = plan.FOLDED_Y + 1, plan.FOLDED_Y + 2

# A thread's integers start with the address and the stride of each of a strip's vectors. Then come:
_ENDS = 2 * (_STAGED_Y + 1)  # the run's x, u and y: address, and node, column and entry strides
_STREAM = _ENDS + 4 * 3  # what to fetch, as `multiply` takes it
_KINDS = _STREAM + 4  # the kind of each of the strip's nodes
_INTEGERS = _KINDS + _STRIP * _SHORT // 8 + 7 & -8


def scratch_length(widest: int) -> int:
    """The floats that a thread needs past its workspace, given the longest vector of a node."""
    return _INTEGERS + _SLOTS * _STRIP * max(widest + 7 & -8, _SHORT)


@intrinsic
def _count(context: Any, address: Any, step: Any) -> Any:
    """Add to a counter atomically and return what it held, with others' earlier writes in view."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        counter = pointer_at(builder, args[0], args[1].type.as_pointer())
        return builder.atomic_rmw("add", counter, args[1], "acq_rel")

    return types.int64(types.int64, types.int64), emit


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
def _sweep_strip(run: Any, steps: int, way: int, integers: int, count: int, ahead: int) -> None:
    """Make the strip's ends contiguous, take the steps, and fetch the ``ahead`` that follow."""
    at = integers_at(integers)
    x, x_row, x_step = at[2 * plan.X], at[2 * plan.X + 1], at[_ENDS + 4 * plan.X + 3]
    y, y_row, y_step = at[2 * plan.Y], at[2 * plan.Y + 1], at[_ENDS + 4 * plan.Y + 3] if way else 8
    slot = at[2 * _STAGED_X + 1]
    at[_STREAM], at[_STREAM + 1] = x + count * x_row, x + (count + ahead * (x_step == 8)) * x_row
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
def _sweep_run(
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
    strided = (columns >= ROWS) & (at[_ENDS + 4 * plan.X + 3] != 8)
    across = int((columns > nodes) | strided | (columns > 1) & (run[packing.SCATTERED] > 0))
    outer, inner = (nodes, columns) if across else (columns, nodes)
    for i in range(outer):
        for start in range(0, inner, strip):
            count = min(strip, inner - start)
            for vector in range(plan.Y + 1):
                end = _ENDS + 4 * vector
                at[2 * vector + 1] = at[end + 1 + across]
                at[2 * vector] = at[end] + i * at[end + 2 - across] + start * at[end + 1 + across]
            for j in range(count if run[packing.KINDS] else 0):
                node = i if across else start + j
                node = (roots[node >> depth] << depth) + (node & (1 << depth) - 1)
                at[_KINDS + j] = integers_at(run[packing.KINDS])[node]
            ahead = min(strip, inner - start - count) * (1 - across)
            _sweep_strip(run, steps, way, integers, count, ahead)


@subroutine
def _sweep_piece(
    runs: Array, steps: int, job: Any, piece: int, columns: int, state: Array, own: int
) -> bool:
    """Take some subtrees and columns through a pass, unless a run would leave a buffer."""
    keep_small()
    way, top, chunk, block = job[WAY], job[HEIGHT] - 1, job[CHUNK], job[BLOCK]
    roots, unsaved, blocks = integers_at(job[ROOTS]), job[UNSAVED], -(-columns // block)
    root, column = piece // blocks * chunk, piece % blocks * block
    count, width = min(chunk, job[COUNT] - root), min(block, columns - column)
    integers = own + 8 * block * job[WORKSPACE]
    at, rising = integers_at(integers), top + 1 if way == plan.UP else top * (unsaved >= 0)
    for turn in range(2 * (rising + way * (top + 1))):
        down, ragged = int(turn >= 2 * rising), turn & 1
        level = top + rising - (turn >> 1) if down else turn >> 1
        index, depth = 2 * (job[LEVEL] + level), top - level
        first, run = row(runs, index), row(runs, index + ragged)
        left = first[packing.COUNT] - (roots[root + count - 1] << depth)
        regular = ((count - 1) << depth) + min(1 << depth, left)
        nodes = run[packing.COUNT] * (left < 1 << depth) if ragged else regular
        for vector in range((plan.Y + down) * (nodes > 0)):
            field = packing.G if down and vector == plan.U else vector
            place = integers_at(job[PLACES] + 24 * (2 * (level + (field & 1)) + (field >> 1)))
            which, base, start = place[0], place[1], regular * ragged * first[field]
            if which == SAVED and unsaved >= 0:
                which, base = WORK, base + unsaved
            address, across, along, length = own, 8 * job[WORKSPACE], 8, job[WORKSPACE]
            if which == WORK:
                start += base * chunk
            else:
                start += base * job[COUNT] + place[2] * root
                span = _SPANS + 3 * which
                array, length = PLACE * job[span], job[span + 2]
                along, across = state[array + STRIDES], state[array + STRIDES + 1]
                address = state[array + ADDRESS] + job[span + 1] * along + column * across
            if start + nodes * run[field] > length:
                return False
            end = _ENDS + 4 * vector
            at[end], at[end + 1] = address + start * along, run[field] * along
            at[end + 2], at[end + 3] = across, along
        table = steps + (2 * (index + ragged) + down) * 8 * plan.MOST_STEPS * plan.FIELDS
        _sweep_run(
            integers_at(address_of(run)), table, down, integers, integers + 8 * _INTEGERS,
            integers_at(job[ROOTS] + 8 * root), depth, nodes, width,
        )  # fmt: skip
    return True


@jit
def execute(
    runs: Array, steps: Array, passes: Array, columns: int, state: Array, own: Array
) -> None:
    """Claim and sweep pieces of each pass in turn. ``own`` is this thread's workspace and scratch.

    Any number of threads may share one ``state``. One that finds no piece left waits here for the
    pass to end, which is far quicker than being woken. But the thread that it waits for may have
    lost its core, so it soon pauses them all; a later call goes on from there.
    """
    index = 0
    while index < len(passes) and not state[PAUSED]:
        job, claimed = row(passes, index), address_of(state) + 8 * (COUNTERS + 2 * index)
        piece, looks = _count(claimed, 1), 0
        if piece < job[PIECES]:
            if not _sweep_piece(
                runs, address_of(steps), job, piece, columns, state, address_of(own)
            ):
                state[FAULT] = 1
            _count(claimed + 8, 1)
            continue
        index += 1
        while index < len(passes) and _count(claimed + 8, 0) < job[PIECES]:
            looks += 1
            if looks == _PATIENCE:
                state[PAUSED] = 1
                return
