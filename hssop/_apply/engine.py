"""The jitted loop that runs a table of matrix steps over subtrees, a cache-sized chunk at a time.

It works on addresses, so that one compilation serves every layout. Each step checks its extent
against its buffers first.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from hssop._apply.tile import ROWS, multiply
from hssop._core.form import Array
from hssop._core.jit import intrinsic, jit

# A step applies one matrix of one run to all of that run's nodes in a chunk. Its columns:
DEPTH = 0  # levels below the subtrees' roots
COUNT = 1  # nodes in the first run of its level
RAGGED = 2  # whether it is for the ragged node that follows them
SOURCE, TARGET = 3, 8  # each followed by BASE, WIDTH, OFFSET and LENGTH
ACCUMULATE, ADDRESS = 13, 14
NODE_STEP, ROW_STEP, COLUMN_STEP = 15, 16, 17  # of a per-node stack; NODE_STEP is 0 if packed
FIELDS = 18
BASE = 1  # start in the workspace, for each subtree of a chunk
WIDTH = 2  # entries for each node of the first run
OFFSET, LENGTH = 3, 4  # the entries of a node that the step touches

# Buffers. The first three have the same row in the table of address, column stride, entry stride,
# length and entries for each subtree.
X, G, OUT, WORK = range(4)


@intrinsic
def _floats(context: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(types.int64), emit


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
    x, y, stride = _floats(a), _floats(c), a_step // 8
    if not step[ACCUMULATE]:
        for i in range(rows):
            y[i] = 0.0
    if step[ROW_STEP] == 8:
        for k in range(depth):
            column, value = _floats(matrix + k * step[COLUMN_STEP]), x[k * stride]
            for i in range(rows):
                y[i] += column[i] * value
    else:
        for i in range(rows):
            row, total = _floats(matrix + i * step[ROW_STEP]), 0.0
            for k in range(depth):
                total += row[k] * x[k * stride]
            y[i] += total


@jit
def _locate(
    step: Array, end: Any, buffers: Array, work: Array, staged: Any, chunk: int,
    root: int, column: int, node: int, nodes: int,
) -> tuple[int, int, int]:  # fmt: skip
    """The address (0 if out of bounds), column stride and entry stride of one end of a step."""
    start = node * step[end + WIDTH] + step[end + OFFSET]
    extent = (nodes - 1) * step[end + WIDTH] + step[end + LENGTH]
    which = step[end]
    if which == WORK or (which == OUT and staged):
        start += step[end + BASE] * chunk
        address, across, along, length = (
            np.int64(work.ctypes.data),
            work.strides[0],
            8,
            work.shape[1],
        )
    else:
        start += root * buffers[which, 4]
        across, along, length = buffers[which, 1], buffers[which, 2], buffers[which, 3]
        address = buffers[which, 0] + column * across
    return (address + start * along if start + extent <= length else 0), across, along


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
            where = buffers, work, staged, chunk, root, column, node, nodes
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
                        source, target = (
                            a + i * a_node + j * a_column,
                            c + i * c_node + j * c_column,
                        )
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
            start = root * buffers[OUT, 4]
            stop = (
                buffers[OUT, 3] if root + count == len(roots) else start + count * buffers[OUT, 4]
            )
            across = buffers[OUT, 1] // 8
            for i in range(stop - start):
                out = _floats(buffers[OUT, 0] + (start + i) * buffers[OUT, 2])
                for j in range(width):
                    out[(column + j) * across] = work[j, i]
