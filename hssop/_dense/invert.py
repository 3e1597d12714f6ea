"""The inverse of a small matrix, for jitted loops: Gauss and Jordan's way, a few rows at a time."""

import math

from hssop._core.form import Array
from hssop._core.jit import inlined, never_inline, subroutine
from hssop._dense.rotate import half_turns
from hssop._dense.small import SUBTRACT, product
from hssop._dense.views import block, row

PANEL = 8  # rows that are reduced among themselves, and then taken out of the rest by one product


@subroutine
def invert(X: Array, A: Array, work: Array, pivots: Array) -> tuple[float, float]:
    """``X = inv(A)``, spoiling ``A``. Returns the determinant's log, and its angle in half turns.

    Each row pivots on its largest entry; no column is moved, and the inverse's columns take the
    places of those that are done. ``work`` is `PANEL` wide, and ``pivots`` has two rows.
    """
    never_inline()
    size, logdet, angle = len(A), 0.0, 0.0
    order, free = row(pivots, 0), row(pivots, 1)
    for j in range(size):
        free[j] = 1
    for top in range(0, size, PANEL):
        count = min(PANEL, size - top)
        panel, factors = block(A, top, 0, count, size), block(work, 0, 0, size, count)
        for i in range(count):
            pivot = _largest(row(panel, i), free)
            value, order[top + i], free[pivot] = panel[i, pivot], pivot, 0
            logdet, angle = logdet + math.log(abs(value)), angle + half_turns(value)
            _reduce(panel, i, pivot, value)
        for i in range(size):
            if not top <= i < top + count:
                own = row(A, i)
                for j in range(count):
                    factors[i, j], own[order[top + j]] = own[order[top + j]], 0
        end = top + count
        product(block(A, 0, 0, top, size), SUBTRACT, block(factors, 0, 0, top, count), panel)
        below = block(factors, end, 0, size - end, count)
        product(block(A, end, 0, size - end, size), SUBTRACT, below, panel)
    swaps = 0
    for i in range(size):
        source, target = row(A, i), row(X, order[i])
        for j in range(size):
            target[j] = source[order[j]]
        for j in range(i):
            swaps += order[j] > order[i]
    return logdet, (angle + swaps) % 2


@inlined
def _largest(values: Array, free: Array) -> int:
    """Always a free place, even if there is nothing there but zeros and NaNs."""
    best, largest = 0, -1.0
    for j in range(len(values)):
        size = abs(values[j].real) + abs(values[j].imag)
        if free[j] and (size > largest or largest < 0):
            best, largest = j, size
    return best


@inlined
def _reduce(panel: Array, i: int, pivot: int, value: complex) -> None:
    own = row(panel, i)
    own[pivot], scale = 1, 1 / value if value else math.inf
    for j in range(len(own)):
        own[j] *= scale
    for k in range(len(panel)):
        if k != i:
            other = row(panel, k)
            factor, other[pivot] = other[pivot], 0
            for j in range(len(own)):
                other[j] -= factor * own[j]
