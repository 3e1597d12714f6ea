"""The steps of `_hss.factor.whitening`, on several nodes at once, one in each lane of a vector.

A node's rows are ``[S, U, y]``: its reduced diagonal block, its basis and its data. Cholesky's
elimination makes ``S`` the identity, and Gram–Schmidt then takes ``[U, y]`` to ``[R, z]``, with as
many rows as the rank. What that leaves of ``y`` is white noise, which nothing else depends on.

If the nodes of a batch are all alike but for their data, each lane takes many columns of data.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hssop._native.hints import never_inline
from hssop._native.llvm.lanes import as_lanes, empty_lanes, reciprocal_root, splat
from hssop._native.llvm.vectors import LANES
from hssop._native.llvm.views import block, row, stack_item
from hssop._runtime.arrays import Array
from hssop._runtime.jit import inlined, jit, subroutine
from hssop._runtime.threads import for_each

_COLUMNS = 32  # of data in each lane, if the nodes are alike
_TASK_WORK = 1 << 20  # this many multiply-adds of vectors take about half a millisecond
_TINY = 1e-300  # it is added to the square of a column's norm, which may be zero
_FACTORS = 16  # this many roots of pivots are multiplied before a logarithm is taken

Sums = tuple[float, float]


class Whitened(NamedTuple):
    """What the nodes of a batch pass up, and their terms in the two sums."""

    R: Array  # the triangular basis of each node, or one for all
    z: Array
    logdet: float  # it is not finite if a pivot is not positive
    squares: float


_NO_CHILD = Whitened(np.empty((1, 0, 0)), np.empty((1, 0)), 0.0, 0.0), 0


def whiten_leaves(D: Array, U: Array, unit: float, diagonal: Array, y: Array) -> Whitened:
    """Eliminate leaves, given a row of ``y`` for each, and of the ``diagonal`` for each or for all.

    The matrix is multiplied by ``unit**2``, and the data by ``unit``.
    """
    count, size = y.shape
    if size != len(U) or diagonal.shape not in (y.shape, (1, size)):
        raise AssertionError("the data do not fit the leaves")
    diagonal, y = (a if a.flags.carray else a.copy() for a in (diagonal, y))
    return _in_tasks(_leaves, count, len(diagonal) == 1, D, U, unit, diagonal, y)


def whiten_parents(
    count: int, D: Array, U: Array, unit: float, children: list[tuple[Whitened, int]]
) -> Whitened:
    """Eliminate parents, given each child's batch and the first parent's child in that batch.

    ``D`` must be zero but for the couplings between the two children.
    """
    (a, i), (b, j) = (*children, _NO_CHILD)[:2]
    (first, split), (second, rest), last = a.z.shape, b.z.shape, 2 * count - 2
    if split + rest != len(U) or 1 < first <= i + last or 1 < second <= j + last:
        raise AssertionError("the children do not fit their parents")
    alike = len(a.R) == len(b.R) == 1
    return _in_tasks(_parents, count, alike, D, U, unit, a.R, a.z, i, b.R, b.z, j)


def _in_tasks(
    loop: Callable[..., Sums], count: int, alike: bool, D: Array, U: Array, *arguments: object
) -> Whitened:
    (size, rank), columns = U.shape, min(_COLUMNS, -(-count // LANES)) if alike else 1
    if D.shape != (size, size) or not (D.flags.carray and U.flags.carray):
        raise AssertionError("the generators do not fit each other")
    R, z = np.empty((1 if alike else count, rank, rank)), np.empty((count, rank))
    height, width = 3 * size + rank + 1, size + rank + columns
    step = LANES * columns * (1 + 3 * _TASK_WORK // (height * (width + 8) ** 2))
    if count <= step:
        return Whitened(R, z, *loop(0, count, empty_lanes(height, width), R, z, D, U, *arguments))
    sums = np.empty((2, -(-count // step)))

    def run(task: int) -> None:
        stop = min((task + 1) * step, count)
        sums[:, task] = loop(task * step, stop, empty_lanes(height, width), R, z, D, U, *arguments)

    for_each(run, range(sums.shape[1]))
    with np.errstate(all="ignore"):
        return Whitened(R, z, *sums.sum(axis=1).tolist())


# The workspace starts with the nodes' rows. Below them are their [R, z] and a spare row, and then
# for a parent its generators [D, U], and one child's Rᵀ.


@inlined
def _put_generators(rows: Array, D: Array, U: Array, unit: float, upper: bool) -> None:
    size, rank = U.shape
    for i in range(size):
        own, given = row(rows, i), row(D, i)
        for j in range(i * upper, size):
            own[j] = splat(unit * (unit * given[j]))
        for j in range(rank):
            own[size + j] = splat(U[i, j])


@jit
def _leaves(
    start: int, stop: int, floats: Array, R: Array, z: Array, D: Array, U: Array, unit: float,
    diagonal: Array, y: Array,
) -> Sums:  # fmt: skip
    (size, rank), logdet, squares = U.shape, 0.0, 0.0
    for first in range(start, stop, LANES * (floats.shape[1] - size - rank)):
        _put_generators(as_lanes(floats), D, U, unit, True)
        for lane in range(LANES):
            added = stack_item(diagonal, min(first + lane, stop - 1))
            for i in range(size):
                floats[i, i, lane] += unit * (unit * added[i])
        _gather_data(floats, 0, size + rank, y, first, stop, 0, 1, unit)
        terms = _eliminate(floats, size, 0, first, stop, R, z)
        logdet, squares = logdet + terms[0], squares + terms[1]
    return logdet, squares


@jit
def _parents(
    start: int, stop: int, floats: Array, R: Array, z: Array, D: Array, U: Array, unit: float,
    first_R: Array, first_z: Array, first_start: int,
    second_R: Array, second_z: Array, second_start: int,
) -> Sums:  # fmt: skip
    """With ``B`` the coupling, ``[S, U]`` is ``[[I, R₁ B R₂ᵀ, R₁ U₁], [*, I, R₂ U₂]]``."""
    (size, rank), split, logdet, squares = U.shape, first_z.shape[1], 0.0, 0.0
    work, generators, bases = as_lanes(floats), size + rank + 1, 2 * size + rank + 1
    _put_generators(block(work, generators, 0, size, size + rank), D, U, unit, False)
    for first in range(start, stop, LANES * (work.shape[1] - size - rank)):
        for child in 1, 0:
            top, offset = (split, second_start) if child else (0, first_start)
            stack, data = (second_R, second_z) if child else (first_R, first_z)
            _gather_data(floats, top, size + rank, data, first, stop, offset, 2, 1.0)
            k = data.shape[1]
            for lane in range(LANES):
                triangle = stack_item(stack, offset + 2 * min(first + lane, stop - 1))
                for i in range(k):
                    for j in range(i, k):
                        floats[bases + j, i, lane] = triangle[i, j]
            for i in range(k):
                factors, own = block(work, bases + i, i, k - i, 1), top + i
                left = size if child else split
                _combine(work, own, left, size + rank, False, factors, generators + own)
                if child:  # row i of R₂ Bᵀ replaces column i of B
                    _combine(work, own, 0, split, False, factors, generators + own)
                    for j in range(split):
                        work[generators + j, own] = work[own, j]
                    for j in range(own, size):
                        work[own, j] = splat(1.0 if j == own else 0.0)
        terms = _eliminate(floats, size, split, first, stop, R, z)
        logdet, squares = logdet + terms[0], squares + terms[1]
    return logdet, squares


@subroutine
def _gather_data(
    floats: Array, top: int, left: int, data: Array, first: int, stop: int, offset: int, step: int,
    factor: float,
) -> None:  # fmt: skip
    """Fill the columns from ``left`` on. The nodes from ``stop`` on repeat the one before them."""
    never_inline()
    for node in range((floats.shape[1] - left) * LANES):
        values = stack_item(data, offset + step * min(first + node, stop - 1))
        for i in range(len(values)):
            floats[top + i, left + node // LANES, node % LANES] = factor * values[i]


@subroutine
def _eliminate(
    floats: Array, size: int, done: int, first: int, stop: int, R: Array, z: Array
) -> Sums:
    """Eliminate the rows of some nodes, from row ``done`` on, and store what they pass up."""
    never_inline()
    work, rank, logdet, squares = as_lanes(floats), z.shape[1], 0.0, 0.0
    width, data = work.shape[1], size + rank
    count, spare = min((width - data) * LANES, stop - first), size + rank
    for i in range(done, size):
        _combine(work, i, i, width, True, block(work, 0, i, i, 1), 0)
        own = row(block(work, i, i, 1, width - i), 0)
        work[spare, i] = factor = reciprocal_root(own[0])
        for j in range(len(own)):
            own[j] = own[j] * factor
    for lane in range(min(LANES, count)):
        for start in range(done, size, _FACTORS):
            product = 1.0
            for i in range(start, min(start + _FACTORS, size)):
                product *= floats[spare, i, lane] or 1.0  # a gap's pivot is infinite
            logdet -= 2 * math.log(product) * ((count - lane + LANES - 1) // LANES)

    for k in range(rank):
        column = size + k
        _combine(work, size + k, column, width, False, block(work, 0, column, size, 1), 0)
        own = row(block(work, size + k, column, 1, width - column), 0)
        factor = reciprocal_root(own[0] + splat(_TINY))
        for j in range(len(own)):
            own[j] = own[j] * factor
        for i in range(size):
            rest = row(block(work, i, column, 1, len(own)), 0)
            along = rest[0] * factor
            for j in range(1, len(own)):
                rest[j] = rest[j] - along * own[j]
    for j in range(data, width):
        _combine(work, spare, j, j + 1, False, block(work, 0, j, size, 1), 0)

    for node in range(count):
        column, lane = data + node // LANES, node % LANES
        squares += floats[spare, column, lane]
        for k in range(rank):
            z[first + node, k] = floats[size + k, column, lane]
            for j in range(k, rank if first + node < len(R) else 0):
                R[first + node, k, j] = floats[size + k, size + j, lane]
    return logdet, squares


@subroutine
def _combine(
    work: Array, target: int, left: int, right: int, subtract: bool, factors: Array, top: int
) -> None:
    """Set part of a row to a combination of the rows from ``top`` on, or ``subtract`` that."""
    never_inline()
    whole, zero = right - ((right - left) & 3), splat(0.0)
    for j in range(left, whole, 4):  # four sums hide the latency of each
        rows, own = block(work, top, j, len(factors), 4), row(block(work, target, j, 1, 4), 0)
        a = b = c = d = zero
        for i in range(len(factors)):
            factor, values = row(factors, i)[0], row(rows, i)
            a, b = a + factor * values[0], b + factor * values[1]
            c, d = c + factor * values[2], d + factor * values[3]
        if subtract:
            a, b, c, d = own[0] - a, own[1] - b, own[2] - c, own[3] - d
        own[0], own[1], own[2], own[3] = a, b, c, d
    for j in range(whole, right):
        rows, own = block(work, top, j, len(factors), 1), row(block(work, target, j, 1, 1), 0)
        a = zero
        for i in range(len(factors)):
            a = a + row(factors, i)[0] * row(rows, i)[0]
        own[0] = own[0] - a if subtract else a
