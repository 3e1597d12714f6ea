"""The jitted loop that runs a table of matrix steps over subtrees, a cache-sized chunk at a time.

It works on addresses, so that one compilation serves every layout. Each step checks its extent
against its buffers first.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from hssop._core.form import Array
from hssop._core.jit import floats_at, intrinsic, jit
from hssop._dense.tile import ROWS, multiply

# A step applies one matrix of one run to all of that run's nodes in a chunk. Its columns:
DEPTH = 0  # levels below the subtrees' roots
COUNT = 1  # nodes in the first run of its level
RAGGED = 2  # whether it is for the ragged node that follows them
SOURCE, TARGET = 3, 9  # a buffer, followed by the five numbers below
ACCUMULATE, ADDRESS = 15, 16
NODE_STEP, ROW_STEP, COLUMN_STEP = 17, 18, 19  # of a per-node stack; NODE_STEP is 0 if packed
FIELDS = 20
BASE, SPAN = 1, 2  # for each subtree: the buffer's entries before this vector, and in it
WIDTH = 3  # entries for each node of the first run
OFFSET, LENGTH = 4, 5  # the entries of a node that the step touches

# Buffers. All but WORK, which is a thread's own and holds one chunk, have a row in a table of
# address, column stride, entry stride and length.
X, G, OUT, SAVED, WORK = range(5)


@intrinsic
def _claim(context: Any, counter: Any) -> Any:
    """Add one to ``counter[0]`` atomically, and return what it held."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        return builder.atomic_rmw("add", data, ir.IntType(64)(1), "monotonic")

    return types.int64(counter), emit


@jit
def _multiply_unpacked(step: Array, matrix: int, a: int, a_step: int, c: int) -> None:
    """Apply one node's own matrix, where it lies, to one vector."""
    rows, depth = step[TARGET + LENGTH], step[SOURCE + LENGTH]
    x, y, stride = floats_at(a), floats_at(c), a_step // 8
    if not step[ACCUMULATE]:
        for i in range(rows):
            y[i] = 0.0
    if step[ROW_STEP] == 8:
        for k in range(depth):
            column, value = floats_at(matrix + k * step[COLUMN_STEP]), x[k * stride]
            for i in range(rows):
                y[i] += column[i] * value
    else:
        for i in range(rows):
            row, total = floats_at(matrix + i * step[ROW_STEP]), 0.0
            for k in range(depth):
                total += row[k] * x[k * stride]
            y[i] += total


@jit
def _locate(
    step: Array, end: Any, buffers: Array, work: Array, staged: Any, chunk: int, subtrees: int,
    root: int, column: int, node: int, nodes: int,
) -> tuple[int, int, int]:  # fmt: skip
    """The address (0 if out of bounds), column stride and entry stride of one end of a step."""
    start = node * step[end + WIDTH] + step[end + OFFSET]
    extent = (nodes - 1) * step[end + WIDTH] + step[end + LENGTH]
    which = step[end]
    if which == WORK or (which == OUT and staged):
        start += step[end + BASE] * chunk
        across, along, length = work.strides[0], 8, work.shape[1]
        address = np.int64(work.ctypes.data)
    else:
        start += step[end + BASE] * subtrees + step[end + SPAN] * root
        across, along, length = buffers[which, 1], buffers[which, 2], buffers[which, 3]
        address = buffers[which, 0] + column * across
    return (address + start * along if start + extent <= length else 0), across, along


@jit
def _unstage(work: Array, out: Array, start: int, stop: int, column: int, width: int) -> None:
    address, across, along = out[0], out[1] // 8, out[2]
    for i in range(stop - start):
        row = floats_at(address + (start + i) * along)
        for j in range(width):
            row[(column + j) * across] = work[j, i]


@jit
def execute(
    steps: Array, roots: Array, chunk: int, columns: int, buffers: Array, work: Array, state: Array
) -> None:
    """Run ``steps`` on the subtrees ``roots``, whose data lie end to end in ``buffers``.

    Threads share the work through the counter ``state[0]``. ``state[1]`` is set, and the loop
    stops, if a step would leave a buffer. Strided output is staged at the start of ``work``.
    """
    blocks = -(-columns // len(work))
    staged = np.int64(buffers[OUT, 2] != 8)
    while True:
        piece, block = divmod(_claim(state), blocks)
        root, column = piece * chunk, block * len(work)
        if root >= len(roots):
            return
        count, width = min(chunk, len(roots) - root), min(len(work), columns - column)
        for step in steps:
            depth = step[DEPTH]
            left = step[COUNT] - (roots[root + count - 1] << depth)
            regular = ((count - 1) << depth) + min(1 << depth, left)
            node, nodes = (regular, int(left < 1 << depth)) if step[RAGGED] else (0, regular)
            if nodes == 0:
                continue
            where = buffers, work, staged, chunk, len(roots), root, column, node, nodes
            a, a_column, a_step = _locate(step, np.int64(SOURCE), *where)
            c, c_column, _ = _locate(step, np.int64(TARGET), *where)
            if a == 0 or c == 0:
                state[1] = 1
                return
            a_node, c_node = step[SOURCE + WIDTH] * a_step, step[TARGET + WIDTH] * 8
            if step[NODE_STEP]:
                for i in range(nodes):
                    index = (roots[root + (i >> depth)] << depth) + (i & ((1 << depth) - 1))
                    matrix = step[ADDRESS] + index * step[NODE_STEP]
                    for j in range(width):
                        source = a + i * a_node + j * a_column
                        target = c + i * c_node + j * c_column
                        _multiply_unpacked(step, matrix, source, a_step, target)
                continue
            # The vectors of one product are the nodes or the columns, whichever run faster.
            inner, outer = (nodes, a_node, c_node), (width, a_column, c_column)
            if width > nodes or (width >= ROWS and a_step != 8):
                inner, outer = outer, inner
            for i in range(outer[0]):
                multiply(
                    a + i * outer[1], inner[1], a_step, inner[0], step[ADDRESS],
                    step[SOURCE + LENGTH], c + i * outer[2], inner[2], step[TARGET + LENGTH],
                    step[ACCUMULATE],
                )  # fmt: skip
        if staged:
            span = steps[-1, TARGET + SPAN]  # the last step writes the output
            stop = buffers[OUT, 3] if root + count == len(roots) else (root + count) * span
            _unstage(work, buffers[OUT], root * span, stop, column, width)
