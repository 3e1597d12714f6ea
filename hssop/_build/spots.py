"""A form's error on random entries of the block between each pair of siblings.

Each node carries a few random rows, how many rows each stands for, and its basis on them.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from hssop._build.lags import Lags
from hssop._build.outline import outline
from hssop._core.form import Array, Form
from hssop._core.jit import jit
from hssop._core.noise import fixed_uniform
from hssop._dense.places import PLACE, found, locate_each
from hssop._dense.small import SET, assign, assign_adjoint, diagonal_times, product, spectral_norm
from hssop._dense.views import block, entry, row

_OVERLAPPING = 6  # blocks whose errors add up; the rest differ from them in place or in scale
_ENDS = 16  # rows at each end of a node that are all read: a short kernel errs at single entries

# The fields of a run: its children's rows in the table, or -1; where the rows drawn from them
# start, how many are the first one's, and how many there are; and where its block's entries start.
# Then come the places of its D and U, and of its basis on those rows.
_FIRST, _SECOND, _ROWS, _SPLIT, _COUNT, _ENTRIES = range(6)
_D, _U, _BASIS, _FIELDS = range(6, 6 + 4 * PLACE, PLACE)


class _Draw(NamedTuple):
    table: Array  # with no places. Never write to it
    chosen: Array  # for each row drawn, its number among those that its child has,
    roots: Array  # and the root of how many rows it stands for
    lags: Array


@functools.lru_cache(4)
def _drawn(n: int, leaf: int) -> _Draw:
    """It depends on the shape of the tree alone, which an optimizer's loop keeps."""
    branches, none = outline(n, leaf), np.empty(0, np.int64)
    table = np.full((len(branches), _FIELDS), -1, np.int64)
    nodes: list[tuple[int, Array, Array]] = []
    chosen, roots, lags, drawn, stop = [none], [np.empty(0)], [none], 0, 0
    for fields, (_, _, size, _, children) in zip(table, branches, strict=True):
        fields[_FIRST : _FIRST + len(children)] = children
        if len(children) < 2:
            nodes.append(nodes[children[0]] if children else (size, np.arange(size), np.ones(size)))
            continue
        left, right = nodes[children[0]], nodes[children[1]]
        most = len(left[1]) + len(right[1])
        own, rows, weights = np.empty(most, np.int64), np.empty(most, np.int64), np.empty(most)
        split, end = _draw(left, right, fixed_uniform(), stop, own, rows, weights)
        fields[_ROWS:_D] = drawn, split, end, stop
        nodes.append((size, rows[:end], weights[:end]))
        chosen.append(own[:end])
        roots.append(weights[:end] ** 0.5)
        lags.append((rows[split:end, None] - rows[:split]).ravel())
        drawn, stop = drawn + end, stop + len(lags[-1])
    return _Draw(table, np.concatenate(chosen), np.concatenate(roots), np.concatenate(lags))


def spot_error(form: Form, lags: Lags, checked: int) -> tuple[float, int]:
    """An estimate of the error's 2-norm, and the lag where that of the worst block peaks.

    The blocks inside the first run's nodes of at most ``checked`` rows are left out.
    """
    branches = outline(lags.n, leaf := form.levels[0][0].size)
    blank, chosen, roots, at = _drawn(lags.n, leaf)
    table, values, width = blank.copy(), lags(at), 1
    held, counts = list[Array](), list[int]()
    for fields, run, (*_, children) in zip(table, form.runs(), branches, strict=True):
        D, U = np.ascontiguousarray(run.D), np.ascontiguousarray(run.U)
        (_, size, rank), count = U.shape, int(fields[_COUNT])
        counts.append(count if len(children) == 2 else counts[children[0]] if children else size)
        basis = np.empty((1, counts[-1], rank), U.dtype) if children else U
        held += D, U, basis
        locate_each(held[-3:], lags.dtype, fields, _D)
        if children:
            width = max(width, count, size)
    errors = np.zeros(len(table))
    _compare(table, chosen, roots, values, errors, np.empty((6, width, width), lags.dtype))
    blocks = [
        (errors[index], index)
        for index, (_, _, size, _, children) in enumerate(branches)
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
    left: tuple[int, Array, Array], right: tuple[int, Array, Array], luck: Array, drawn: int,
    chosen: Array, out: Array, totals: Array,
) -> tuple[int, int]:  # fmt: skip
    """Draw one row from each of a set of strata that are finest at each child's ends.

    Returns how many are the first child's, and how many there are.
    """
    split = count = 0
    for child in range(2):
        (size, rows, weights), split, before = right if child else left, count, -math.inf
        for i in range(len(rows)):
            place = rows[i]
            stratum = np.floor(1.5 * math.log2((place + 1) / (size - place))) + 16 * place // size
            if stratum != before or min(place, size - 1 - place) <= _ENDS:
                totals[count], before = 0.0, stratum
                count += 1
            totals[count - 1] += weights[i]
            drawn = (drawn + 1) % len(luck)
            if luck[drawn] * totals[count - 1] <= weights[i]:
                chosen[count - 1], out[count - 1] = i, place + child * left[0]
    return split, count


@jit
def _compare(
    table: Array, chosen: Array, roots: Array, values: Array, norms: Array, work: Array
) -> None:
    """Find each run's basis on the rows drawn, and the norm of the error between its children.

    The ``values`` are replaced by their weighted errors.
    """
    for index in range(len(table)):
        fields = row(table, index)
        if fields[_FIRST] < 0:
            continue
        D, U = entry(found(fields, _D, work, 3), 0), entry(found(fields, _U, work, 3), 0)
        basis = entry(found(fields, _BASIS, work, 3), 0)
        first = entry(found(row(table, fields[_FIRST]), _BASIS, work, 3), 0)
        if fields[_SECOND] < 0:
            product(basis, SET, first, U)
            continue
        second = entry(found(row(table, fields[_SECOND]), _BASIS, work, 3), 0)
        top, columns, rows = fields[_ROWS], fields[_SPLIT], fields[_COUNT] - fields[_SPLIT]
        k, other = first.shape[1], second.shape[1]
        left = block(entry(work, 0), 0, 0, columns, k)
        right = block(entry(work, 1), 0, 0, rows, other)
        for i in range(columns):
            assign(block(left, i, 0, 1, k), 1.0, block(first, chosen[top + i], 0, 1, k))
        for i in range(rows):
            own = block(second, chosen[top + columns + i], 0, 1, other)
            assign(block(right, i, 0, 1, other), 1.0, own)
        diagonal_times(basis, left, right, U)
        turned, B = block(entry(work, 2), 0, 0, k, columns), block(entry(work, 3), 0, 0, other, k)
        half, scales = block(entry(work, 4), 0, 0, other, columns), roots[top:]
        errors = block(entry(work, 5), 0, 0, rows, columns)
        assign_adjoint(turned, left)
        for side in range(len(values)):
            if side:
                assign_adjoint(B, block(D, 0, k, k, other))
            else:
                assign(B, 1.0, block(D, k, 0, other, k))
            product(half, SET, B, turned)
            product(errors, SET, right, half)
            for i in range(rows):
                line, scale = row(errors, i), scales[columns + i]
                exact = row(block(values, side, fields[_ENTRIES] + i * columns, 1, columns), 0)
                for j in range(columns):
                    line[j] = exact[j] = (exact[j] - line[j]) * scales[j] * scale
            norm = spectral_norm(errors, block(entry(work, 0), 0, 0, 1, columns))
            norms[index] = max(norms[index], norm)
