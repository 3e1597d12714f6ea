"""The sampled error check: a tree's error on random entries of the block between each two siblings.

Each node passes up a few random rows, the number of rows that each stands for, and its basis on
them. So the check takes polylog time.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hssop._native.dense.small import (
    SET,
    assign,
    assign_adjoint,
    block_diagonal_product,
    matmul,
    spectral_norm,
)
from hssop._native.llvm.descriptors import DESCRIPTOR, array_at, describe_stacks
from hssop._native.llvm.views import block, row, stack_item
from hssop._runtime.arrays import Array
from hssop._runtime.jit import jit
from hssop._runtime.probes import fixed_uniforms
from hssop._structures.hss_matrix import HSSMatrix
from hssop._structures.outline import outline

# The errors of this many blocks add up. The rest differ from them in position or in scale.
_OVERLAPPING = 6
# This many rows at each end of a node are all read, since a short kernel errs at single entries.
_ENDS = 16

# The fields of a batch. First come its children's rows in the table, or -1. Then come the start of
# the rows drawn from the children, the number drawn from the first child and from both, and the
# start of its block's entries. Last come the descriptors of its D, of its U, and of its basis on
# those rows.
_FIRST, _SECOND, _ROWS, _SPLIT, _COUNT, _ENTRIES = range(6)
_D, _U, _BASIS, _FIELDS = range(_ENTRIES + 1, _ENTRIES + 1 + 4 * DESCRIPTOR, DESCRIPTOR)


class _DrawnEntries(NamedTuple):
    # It has no descriptors yet. Never write to it.
    table: Array
    chosen: Array  # for each row drawn, its index among those that its child has
    roots: Array  # the square root of the number of rows that it stands for
    lags: Array
    columns: Array  # of each entry, from the start of its node


@functools.lru_cache(4)
def _sample_for(n: int, leaf: int) -> _DrawnEntries:
    """Draw the entries. They depend only on the tree's shape, which an optimizer's loop keeps."""
    outlines, none = outline(n, leaf), np.empty(0, np.int64)
    table = np.full((len(outlines), _FIELDS), -1, np.int64)
    nodes: list[tuple[int, Array, Array]] = []
    chosen, roots, lags, drawn, stop = [none], [np.empty(0)], [none], 0, 0
    columns = [none]
    for fields, (_, _, size, _, children) in zip(table, outlines, strict=True):
        fields[_FIRST : _FIRST + len(children)] = children
        if len(children) < 2:
            nodes.append(nodes[children[0]] if children else (size, np.arange(size), np.ones(size)))
            continue
        left, right = nodes[children[0]], nodes[children[1]]
        most = len(left[1]) + len(right[1])
        own, rows, weights = np.empty(most, np.int64), np.empty(most, np.int64), np.empty(most)
        split, end = _draw(left, right, fixed_uniforms(), stop, own, rows, weights)
        fields[_ROWS:_D] = drawn, split, end, stop
        nodes.append((size, rows[:end], weights[:end]))
        chosen.append(own[:end])
        roots.append(weights[:end] ** 0.5)
        lags.append((rows[split:end, None] - rows[:split]).ravel())
        columns.append(np.tile(rows[:split], end - split))
        drawn, stop = drawn + end, stop + len(lags[-1])
    return _DrawnEntries(table, *(np.concatenate(each) for each in (chosen, roots, lags, columns)))


def sampled_error(
    hss: HSSMatrix, entries_at: Callable[[Array, Array], Array], checked: int
) -> tuple[float, int]:
    """Estimate the error's 2-norm. Return it, and the lag at which the worst block's error peaks.

    ``entries_at`` is `Entries.at`. The blocks inside regular nodes of at most ``checked`` rows are
    left out.
    """
    outlines = outline(n := hss.n, leaf := hss.levels[0][0].size)
    blank, chosen, roots, at, columns = _sample_for(n, leaf)
    table, values, width, dtype = blank.copy(), entries_at(at, columns), 1, hss.dtype
    if values.shape[1:] != at.shape or values.dtype != dtype:
        raise AssertionError("the entries do not fit the tree")
    keep_alive, counts = list[Array](), list[int]()
    for fields, batch, (*_, children) in zip(table, hss.batches(), outlines, strict=True):
        D, U = np.ascontiguousarray(batch.D), np.ascontiguousarray(batch.U)
        (_, size, rank), count = U.shape, int(fields[_COUNT])
        counts.append(count if len(children) == 2 else counts[children[0]] if children else size)
        basis = np.empty((1, counts[-1], rank), U.dtype) if children else U
        keep_alive += D, U, basis
        describe_stacks(keep_alive[-3:], dtype, fields, _D)
        if children:
            width = max(width, count, size)
    errors = np.zeros(len(table))
    _compare(table, chosen, roots, values, errors, np.empty((6, width, width), dtype))
    blocks = [
        (errors[index], index)
        for index, (_, _, size, _, children) in enumerate(outlines)
        if len(children) == 2 and (size > checked or children[0] != children[1])
    ]
    if not blocks:
        return 0.0, 0
    largest, indices = zip(*sorted(blocks, reverse=True)[:_OVERLAPPING], strict=True)
    split, count, start = blank[indices[0], _SPLIT:_D].tolist()
    peak = np.abs(values[:, start : start + split * (count - split)]).max(axis=0).argmax()
    return math.hypot(*largest), int(at[start + peak])


@jit
def _draw(
    left: tuple[int, Array, Array], right: tuple[int, Array, Array], uniforms: Array, drawn: int,
    chosen: Array, out: Array, totals: Array,
) -> tuple[int, int]:  # fmt: skip
    """Draw one row from each of a set of strata that are finest at each child's ends.

    Returns how many are the first child's, and how many there are.
    """
    split = count = 0
    for child in range(2):
        (size, rows, weights), split, before = right if child else left, count, -math.inf
        for i in range(len(rows)):
            position = rows[i]
            stratum = (
                np.floor(1.5 * math.log2((position + 1) / (size - position)))
                + 16 * position // size
            )
            if stratum != before or min(position, size - 1 - position) <= _ENDS:
                totals[count], before = 0.0, stratum
                count += 1
            totals[count - 1] += weights[i]
            drawn = (drawn + 1) % len(uniforms)
            if uniforms[drawn] * totals[count - 1] <= weights[i]:
                chosen[count - 1], out[count - 1] = i, position + child * left[0]
    return split, count


@jit
def _compare(
    table: Array, chosen: Array, roots: Array, values: Array, norms: Array, work: Array
) -> None:
    """Find each batch's basis on the rows drawn, and the norm of the error between its children.

    The ``values`` are replaced by their weighted errors.
    """
    for index in range(len(table)):
        fields = row(table, index)
        if fields[_FIRST] < 0:
            continue
        D = stack_item(array_at(fields, _D, work, 3), 0)
        U = stack_item(array_at(fields, _U, work, 3), 0)
        basis = stack_item(array_at(fields, _BASIS, work, 3), 0)
        first = stack_item(array_at(row(table, fields[_FIRST]), _BASIS, work, 3), 0)
        if fields[_SECOND] < 0:
            matmul(basis, SET, first, U)
            continue
        second = stack_item(array_at(row(table, fields[_SECOND]), _BASIS, work, 3), 0)
        top, columns, rows = fields[_ROWS], fields[_SPLIT], fields[_COUNT] - fields[_SPLIT]
        k, other = first.shape[1], second.shape[1]
        left = block(stack_item(work, 0), 0, 0, columns, k)
        right = block(stack_item(work, 1), 0, 0, rows, other)
        for i in range(columns):
            assign(block(left, i, 0, 1, k), 1.0, block(first, chosen[top + i], 0, 1, k))
        for i in range(rows):
            own = block(second, chosen[top + columns + i], 0, 1, other)
            assign(block(right, i, 0, 1, other), 1.0, own)
        if len(U) != k + other or D.shape != (len(U), len(U)):
            raise AssertionError
        block_diagonal_product(basis, left, right, U, SET)
        transposed = block(stack_item(work, 2), 0, 0, k, columns)
        B = block(stack_item(work, 3), 0, 0, other, k)
        half, scales = block(stack_item(work, 4), 0, 0, other, columns), roots[top:]
        errors = block(stack_item(work, 5), 0, 0, rows, columns)
        assign_adjoint(transposed, left)
        for triangle in range(len(values)):
            if triangle:
                assign_adjoint(B, block(D, 0, k, k, other))
            else:
                assign(B, 1.0, block(D, k, 0, other, k))
            matmul(half, SET, B, transposed)
            matmul(errors, SET, right, half)
            for i in range(rows):
                line, scale = row(errors, i), scales[columns + i]
                exact = row(block(values, triangle, fields[_ENTRIES] + i * columns, 1, columns), 0)
                for j in range(columns):
                    line[j] = exact[j] = (exact[j] - line[j]) * scales[j] * scale
            norm = spectral_norm(errors, block(stack_item(work, 0), 0, 0, 1, columns))
            norms[index] = max(norms[index], norm)
