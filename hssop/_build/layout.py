"""Where compression's loop keeps its arrays, and the tables through which Python finds them.

There are two buffers. The *room* holds one node's sample at a time, and the *store* fills up with
the nodes that have been made.
"""

from typing import NamedTuple

import numpy as np

from hssop._build.node import Node
from hssop._core.form import Array
from hssop._core.jit import address_of, inlined, keep_small, subroutine
from hssop._dense.pivoting import PENDING, padded
from hssop._dense.places import PLACE, found, note, take
from hssop._dense.views import entry, row

# The fields of a node: its children's rows in the table (-1 if it is not to be made), how far its
# run sees to each side, and whether it is a leaf. Then its `Node`, and the places of its D and U.
FIRST, SECOND, LEFT, RIGHT, LEAF, SIZE, EVEN = range(7)
ROWS, BASIS, PROJECTOR, BLOCK, OWN, TRANSFER, FIELDS = range(7, 7 + 7 * PLACE, PLACE)

# The fields of the state: what is free of each buffer, the bytes wanted of one that is too small,
# and the ranks of the sample's matrices. Then the places of what Python may read or fill in.
ROOM_START, ROOM_STOP, STORE_START, STORE_STOP, WANTED, RANKS = range(6)
SAMPLED, WHERE, FAR, MATRICES, BASES, CHOSEN, COUNTS, STATE = range(7, 7 + 8 * PLACE, PLACE)

_FEW = 4  # so few odd vectors are likely to be exact, and a spare pair would only add rounding

_padded = inlined(padded)


class Sample(NamedTuple):
    distances: Array
    at: Array  # the lags,
    values: Array  # and each side there
    where: Array  # as for `look_up`
    far: Array
    A: Array  # as for `project`
    bases: Array
    pivots: Array
    counts: Array  # as for `count_pivots`
    Q: Array
    norms: Array
    work: Array


@subroutine
def node_at(nodes: Array, index: int, like: Array) -> Node:
    keep_small()
    fields = row(nodes, index)
    return Node(
        fields[SIZE], fields[EVEN], found(fields, ROWS, nodes, 1),
        entry(found(fields, BASIS, like, 3), 0), entry(found(fields, PROJECTOR, like, 3), 0),
        entry(found(fields, BLOCK, like, 3), 0),
    )  # fmt: skip


@inlined
def lay_out_sample(
    state: Array, first: Node, second: Node, table: Array, parts: int, columns: int, coupled: bool,
    share: int, edges: int,
) -> tuple[Sample, bool]:  # fmt: skip
    """The arrays for a node's sample, the same each time; and whether they fit in the room."""
    top, sides = len(first.rows), len(table)
    width = (len(first.projector) + len(second.projector)) // parts
    shape = top + len(second.rows), columns + top * coupled
    rows, wide = _padded(width, sides * columns)
    most = min(share + 1, width, wide)
    distances, end = take(state[ROOM_START], state, (columns,))
    at, end = take(end, state, shape)
    values, end = take(end, table, (sides, shape[0], shape[1]))
    where, end = take(end, state, (at.size,))
    far, end = take(end, np.float64, (at.size,))
    A, end = take(end, table, (parts, rows, wide))
    bases, end = take(end, table, (parts, rows, most))
    pivots, end = take(end, state, (parts, most))
    counts, end = take(end, state, (edges - 1, 8))
    Q, end = take(end, table, (most, rows))
    norms, end = take(end, np.float64, (wide,))
    work, end = take(end, table, (PENDING + 1, wide))
    note(take(address_of(values), table, (sides, at.size))[0], state, SAMPLED)
    note(where, state, WHERE)
    note(far, state, FAR)
    note(A, state, MATRICES)
    note(bases, state, BASES)
    note(pivots, state, CHOSEN)
    note(counts, state, COUNTS)
    state[WANTED] = end - state[ROOM_START]
    sample = Sample(distances, at, values, where, far, A, bases, pivots, counts, Q, norms, work)
    return sample, end <= state[ROOM_STOP]


@inlined
def lay_out_node(
    state: Array, fields: Array, first: Node, second: Node, paired: bool, density: int
) -> tuple[Array, Array, Array, bool]:
    """Place a node's arrays in the store. Returns those to make it in, and whether all fit."""
    even, odd, like = state[RANKS], state[RANKS + 1], first.basis
    rank, width = even + odd, len(first.projector) + len(second.projector)
    count = len(first.rows) + len(second.rows)
    spare = density * density * (min(rank, 64) // 4 + 4) if density > 1 and rank else 0
    pairs = max(even, odd + (odd > _FEW))  # see `skeletonize_in_pairs`
    kept = min(count, 2 * pairs if paired else rank + spare)
    rows, end = take(state[STORE_START], state, (kept,))
    note(rows, fields, ROWS)
    shapes = (kept, rank), (rank, kept), (rank, rank), (width, width), (width, rank)
    for i in range(len(shapes)):
        if BASIS + i * PLACE != OWN or not fields[LEAF]:  # the caller gives a leaf's
            stack, end = take(end, like, (1, shapes[i][0], shapes[i][1]))
            note(stack, fields, BASIS + i * PLACE)
    used = end
    work, end = take(end, like, (2 * count + 2, count + rank))
    integers, end = take(end, state, (2, count))
    reals, end = take(end, np.float64, (2, count))
    state[WANTED], fits = end - state[STORE_START], end <= state[STORE_STOP]
    if fits:
        state[STORE_START] = used
    return work, integers, reals, fits
