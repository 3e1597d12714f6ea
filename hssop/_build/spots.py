"""A form's error on random entries of the block between each pair of siblings.

Each node carries a few random rows, how many rows each stands for, and its basis on them.
"""

import math
from typing import NamedTuple

import numpy as np

from hssop._build.lags import Lags
from hssop._core.form import Array, Form, Run, families
from hssop._core.jit import jit, squared
from hssop._core.norm import fixed_uniform
from hssop._dense.small import (
    SET,
    SUBTRACT,
    assign,
    assign_adjoint,
    block,
    diagonal_times,
    entry,
    product,
    row,
    spectral_norm,
)

_ENDS = 16  # rows at each end of a node that are all read: a short kernel errs at single entries


class _Spots(NamedTuple):
    size: int
    rows: Array
    weights: Array
    basis: Array


def spot_errors(form: Form, lags: Lags, checked: int) -> tuple[list[float], list[int]]:
    """Each block's error, as a 2-norm, and the lag where that peaks.

    Those inside the first run's nodes of at most ``checked`` rows are left out.
    """
    errors, worst, drawn = [], [], 0
    below = [
        _Spots(run.size, np.arange(run.size), np.ones(run.size), np.ascontiguousarray(run.U[0]))
        for run in form.levels[0]
    ]
    for lower, level in zip(form.levels, form.levels[1:], strict=False):
        spots = []
        for run, family in zip(level, families(lower), strict=True):
            left, right = below[family[0].run], below[family[-1].run]
            if len(family) == 1:
                spots.append(left._replace(basis=left.basis @ run.U[0]))
                continue
            parent, error, lag = _parent(left, right, run, lags, drawn)
            if parent.size > checked or left is not right:
                errors.append(error)
                worst.append(lag)
            spots.append(parent)
            drawn += len(left.rows) + len(right.rows)
        below = spots
    return errors, worst


def _parent(
    left: _Spots, right: _Spots, run: Run, lags: Lags, drawn: int
) -> tuple[_Spots, float, int]:
    most, dtype = len(left.rows) + len(right.rows), run.D.dtype
    chosen, rows, weights = np.empty(most, np.int64), np.empty(most, np.int64), np.empty(most)
    split, count = _draw(left[:3], right[:3], fixed_uniform(), drawn, chosen, rows, weights)
    at = rows[split:count, None] - rows[:split]
    basis, width = np.empty((count, run.rank), dtype), max(count, run.size)
    error, lag = _compare(
        left.basis, right.basis, chosen, weights, at, lags(at), np.ascontiguousarray(run.D),
        np.ascontiguousarray(run.U), basis, np.empty((5, width, width), dtype),
    )  # fmt: skip
    return _Spots(left.size + right.size, rows[:count], weights[:count], basis), error, lag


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
    first: Array, second: Array, chosen: Array, weights: Array, at: Array, values: Array,
    D: Array, U: Array, basis: Array, work: Array,
) -> tuple[float, int]:  # fmt: skip
    """Find the parent's basis on the rows drawn, and the weighted error of the block between."""
    (rows, columns), k, other = at.shape, first.shape[1], second.shape[1]
    left, right = block(entry(work, 0), 0, 0, columns, k), block(entry(work, 1), 0, 0, rows, other)
    for i in range(columns + rows):
        source, target, j = (first, left, i) if i < columns else (second, right, i - columns)
        assign(
            block(target, j, 0, 1, target.shape[1]),
            1.0,
            block(source, chosen[i], 0, 1, target.shape[1]),
        )
    diagonal_times(basis, left, right, entry(U, 0))
    turned, B = block(entry(work, 2), 0, 0, k, columns), block(entry(work, 3), 0, 0, other, k)
    half, own = block(entry(work, 4), 0, 0, other, columns), entry(D, 0)
    assign_adjoint(turned, left)
    error, largest, lag = 0.0, -1.0, 0
    for side in range(len(values)):
        if side:
            assign_adjoint(B, block(own, 0, k, k, other))
        else:
            assign(B, 1.0, block(own, k, 0, other, k))
        errors = entry(values, side)
        product(half, SET, B, turned)
        product(errors, SUBTRACT, right, half)
        for i in range(rows):
            line = row(errors, i)
            for j in range(columns):
                line[j] *= math.sqrt(weights[columns + i] * weights[j])
            for j in range(columns):
                if squared(line[j]) > largest:
                    largest, lag = squared(line[j]), at[i, j]
        error = max(error, spectral_norm(errors, block(entry(work, 0), 0, 0, 1, columns)))
    return error, lag
