"""The jitted loop that sweeps bands of levels over subtrees, a cache-sized chunk at a time.

It works on addresses, so that one compilation serves every layout. Each run checks its extent
against its buffers first.
"""

from typing import Any

from numba import types

from hssop._apply import packing, plan, strips
from hssop._core.form import Array
from hssop._core.jit import (
    address_of,
    integers_at,
    intrinsic,
    jit,
    keep_small,
    pointer_at,
    subroutine,
)
from hssop._dense.places import ADDRESS, PLACE, STRIDES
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


@intrinsic
def _count(context: Any, address: Any, step: Any) -> Any:
    """Add to a counter atomically and return what it held, with others' earlier writes in view."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        counter = pointer_at(builder, args[0], args[1].type.as_pointer())
        return builder.atomic_rmw("add", counter, args[1], "acq_rel")

    return types.int64(types.int64, types.int64), emit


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
            end = strips.ENDS + 4 * vector
            at[end], at[end + 1] = address + start * along, run[field] * along
            at[end + 2], at[end + 3] = across, along
        table = steps + (2 * (index + ragged) + down) * 8 * plan.MOST_STEPS * plan.FIELDS
        strips.sweep_run(
            integers_at(address_of(run)), table, down, integers, integers + 8 * strips.INTEGERS,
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
    index, table, workspace = 0, address_of(steps), address_of(own)
    while index < len(passes) and not state[PAUSED]:
        job, claimed = row(passes, index), address_of(state) + 8 * (COUNTERS + 2 * index)
        piece, looks = _count(claimed, 1), 0
        if piece < job[PIECES]:
            if not _sweep_piece(runs, table, job, piece, columns, state, workspace):
                state[FAULT] = 1
            _count(claimed + 8, 1)
            continue
        index += 1
        while index < len(passes) and _count(claimed + 8, 0) < job[PIECES]:
            looks += 1
            if looks == _PATIENCE:
                state[PAUSED] = 1
                return
