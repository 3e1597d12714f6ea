"""A form's error on random entries of the block between each pair of siblings.

Each node carries a few random rows, how many rows each stands for, and its basis on them.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from hssop._build.lags import Lags
from hssop._core.form import Array, Form, families, parentage
from hssop._core.jit import jit
from hssop._core.norm import fixed_uniform
from hssop._dense.small import SET, assign, assign_adjoint, diagonal_times, product, spectral_norm
from hssop._dense.views import block, entry, row

_OVERLAPPING = 6  # blocks whose errors add up; the rest differ from them in place or in scale
_ENDS = 16  # rows at each end of a node that are all read: a short kernel errs at single entries


class _Block(NamedTuple):
    """The rows drawn from two siblings, the first one's first."""

    chosen: Array  # among those that each child has
    roots: Array  # of how many rows each stands for
    split: int
    entries: slice  # of all the blocks' entries
    whole: int  # the parent's rows if the two are alike, and else 0


class _Draw(NamedTuple):
    blocks: list[_Block]  # for each run with two children, from the leaves up
    lags: Array


@functools.lru_cache(4)
def _drawn(n: int, leaf: int) -> _Draw:
    """It depends on the shape of the tree alone, which an optimizer's loop keeps."""
    counts = [(count, size) for count, size in ((n // leaf, leaf), (1, n % leaf)) if count and size]
    below = [(size, np.arange(size), np.ones(size)) for _, size in counts]
    count, blocks, lags, stop = counts[0][0], [], [np.empty(0, np.int64)], 0
    while below[0][0] < n:
        runs, nodes = parentage(count, len(below) > 1), []
        for _, family in runs:
            left, right = below[family[0].run], below[family[-1].run]
            if len(family) == 1:
                nodes.append(left)
                continue
            most, size = len(left[1]) + len(right[1]), left[0] + right[0]
            chosen = np.empty(most, np.int64)
            rows = np.empty(most, np.int64)
            weights = np.empty(most)
            split, end = _draw(left, right, fixed_uniform(), stop, chosen, rows, weights)
            lags.append((rows[split:end, None] - rows[:split]).ravel())
            entries = slice(stop, stop := stop + len(lags[-1]))
            blocks.append(
                _Block(chosen[:end], weights[:end] ** 0.5, split, entries, size * (left is right))
            )
            nodes.append((size, rows[:end], weights[:end]))
        count, below = runs[0][0], nodes
    return _Draw(blocks, np.concatenate(lags))


def spot_error(form: Form, lags: Lags, checked: int) -> tuple[float, int]:
    """An estimate of the error's 2-norm, and the lag where that of the worst block peaks.

    The blocks inside the first run's nodes of at most ``checked`` rows are left out.
    """
    blocks, at = _drawn(lags.n, form.levels[0][0].size)
    values, queue, found = lags(at), iter(blocks), []
    bases, dtype = [np.ascontiguousarray(run.U[0]) for run in form.levels[0]], lags.dtype
    for below, level in itertools.pairwise(form.levels):
        children, bases = bases, []
        for run, family in zip(level, families(below), strict=True):
            first, second = children[family[0].run], children[family[-1].run]
            if len(family) == 1:
                bases.append(first @ run.U[0])
                continue
            chosen, roots, split, entries, whole = next(queue)
            bases.append(np.empty((len(chosen), run.rank), dtype))
            width = max(split, len(chosen) - split, run.size)
            error = _compare(
                first, second, chosen, roots, split, values, entries.start,
                np.ascontiguousarray(run.D), np.ascontiguousarray(run.U), bases[-1],
                np.empty((6, width, width), dtype),
            )  # fmt: skip
            if not 0 < whole <= checked:
                found.append((error, entries.start, entries.stop))
    if not found:
        return 0.0, 0
    errors, starts, stops = zip(*sorted(found, reverse=True)[:_OVERLAPPING], strict=True)
    peak = np.abs(values[:, starts[0] : stops[0]]).max(axis=0).argmax()
    return math.hypot(*errors), int(at[starts[0] + peak])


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
    first: Array, second: Array, chosen: Array, roots: Array, columns: int, values: Array,
    start: int, D: Array, U: Array, basis: Array, work: Array,
) -> float:  # fmt: skip
    """Find the parent's basis on the rows drawn, and the norm of the error between its children.

    The block's ``values``, from ``start`` on, are replaced by its weighted errors.
    """
    rows, k, other = len(chosen) - columns, first.shape[1], second.shape[1]
    left, right = block(entry(work, 0), 0, 0, columns, k), block(entry(work, 1), 0, 0, rows, other)
    for i in range(columns):
        assign(block(left, i, 0, 1, k), 1.0, block(first, chosen[i], 0, 1, k))
    for i in range(rows):
        assign(block(right, i, 0, 1, other), 1.0, block(second, chosen[columns + i], 0, 1, other))
    diagonal_times(basis, left, right, entry(U, 0))
    turned, B = block(entry(work, 2), 0, 0, k, columns), block(entry(work, 3), 0, 0, other, k)
    half, own = block(entry(work, 4), 0, 0, other, columns), entry(D, 0)
    errors, error = block(entry(work, 5), 0, 0, rows, columns), 0.0
    assign_adjoint(turned, left)
    for side in range(len(values)):
        if side:
            assign_adjoint(B, block(own, 0, k, k, other))
        else:
            assign(B, 1.0, block(own, k, 0, other, k))
        product(half, SET, B, turned)
        product(errors, SET, right, half)
        for i in range(rows):
            line = row(errors, i)
            exact = row(block(values, side, start + i * columns, 1, columns), 0)
            for j in range(columns):
                line[j] = exact[j] = (exact[j] - line[j]) * roots[j] * roots[columns + i]
        error = max(error, spectral_norm(errors, block(entry(work, 0), 0, 0, 1, columns)))
    return error
