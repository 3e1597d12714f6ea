"""Cholesky and LU factorizations of a band matrix in O(n w²), and solves in O(n w).

They are the algorithms of LAPACK's ``pbtrf`` and ``gbtrf``. Those call BLAS for every column, which
takes most of the time on a narrow band, and they cannot stop part of the way for Ctrl-C.

As in LAPACK, each column is stored from ``above`` rows over the diagonal downward. The entry
``(i, j)`` is then at ``above + i + j * lead`` of the flat array, so that BLAS can take any block
within the band as a column-major matrix. A wide band is eliminated a *panel* of columns at a time,
and its storage is padded so that a whole panel is such a block.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64

from hssop._native.llvm.lapack import update_general, update_hermitian
from hssop._runtime.arrays import Array
from hssop._runtime.jit import inlined, jit

_WORK = 1e9  # the multiply-adds in one compiled call
_WORDS = 1 << 16  # and the entries that it starts on at least, which stay in cache


class BandShape(NamedTuple):
    """The order, the diagonals below and above the main one, and how they are stored."""

    n: int
    lower: int
    upper: int  # of the factor, which in LU is wider than the matrix
    panel: int
    above: int
    lead: int

    @staticmethod
    def of(n: int, lower: int, upper: int, definite: bool) -> "BandShape":
        panel = 1 if lower < 16 else 8 if lower < 100 else 16 if lower < 400 else 32
        upper = 0 if definite else lower + upper
        above = 0 if definite else upper + panel - 1
        return BandShape(n, lower, upper, panel, above, above + lower + panel - 1)


class BandProblem(NamedTuple):
    """The matrix ``diag(weights) (T[points][:, points] + diag(diagonal))``, for a Toeplitz band.

    ``by_lag`` has a row for each channel, with its columns' entries from the lag ``-reach`` on. The
    diagonal and the weights have an entry for each point, or one for all.
    """

    by_lag: Array
    reach: int
    points: Array
    diagonal: Array
    weights: Array


class BandFactors:
    """The factors of a matrix whose band lies within ``lower`` and ``upper`` diagonals.

    If it is said to be ``definite``, only its lower triangle is read.

    Attributes
    ----------
    pivots
        Those of the elimination, up to the first that is zero, or is not positive if ``definite``.
    swaps
        The row that each row was swapped with, unless the matrix is ``definite``.
    largest
        The largest entry above the diagonal of ``U``, unless the matrix is ``definite``.
    """

    def __init__(self, problem: BandProblem, lower: int, upper: int, definite: bool) -> None:
        by_lag, reach, points, diagonal, weights = problem
        n, dtype = len(points), by_lag.dtype
        types = diagonal.dtype, weights.dtype, points.dtype
        if {diagonal.shape, weights.shape} - {(n,), (1,)} or types != (
            dtype,
            *map(np.dtype, ("f8", "i8")),
        ):
            raise AssertionError("the diagonal, the weights or the points do not fit the band")
        if not (
            by_lag.ndim == 2
            and by_lag.size
            and 0 <= reach < by_lag.shape[1]
            and lower >= 0 <= upper
        ):
            raise AssertionError("the band has no main diagonal")
        problem = BandProblem(
            np.array(by_lag, order="C"), reach, *map(np.ascontiguousarray, problem[2:])
        )
        self.shape = shape = BandShape.of(n, lower, upper, definite)
        self.values = np.empty(n * (shape.lead + 1), dtype)
        self.pivots = np.empty(n, float if definite else dtype)
        self.swaps = np.empty(0 if definite else n, np.int64)
        self.definite, self.largest = definite, 0.0
        width = shape.lead + 1
        count = min(max(_WORDS // width, 4 * width), int(_WORK / width**2))
        count = shape.panel * (1 + count // shape.panel)
        filled, last = 0, np.zeros(1, np.int64)
        for start in range(0, n, count):
            stop = min(start + count, n)
            needed = min(stop + max(lower, shape.upper), n)
            first_row = 0 if definite else -upper
            _fill(self.values, shape, problem, first_row, filled, needed)
            filled = needed
            if definite:
                done = _cholesky(self.values, shape, self.pivots, start, stop)
            else:
                done = _lu(self.values, shape, self.pivots, self.swaps, last, start, stop)
                self.largest = max(self.largest, _largest(self.values, shape, start, done))
            if done < stop:
                self.pivots = self.pivots[:done]
                return

    def storage(self) -> Iterable[object]:
        return self.values, self.pivots, self.swaps

    @property
    def complete(self) -> bool:
        return len(self.pivots) == self.shape.n

    def solve(self, x: Array, adjoint: bool = False) -> None:
        """Replace each row of ``x`` by the solution for it, with the matrix or its adjoint."""
        if not self.complete or x.shape[1:] != (self.shape.n,) or x.dtype != self.values.dtype:
            raise AssertionError("x does not fit the factors")
        for row in x:
            if self.definite:
                _solve_cholesky(self.values, self.shape, row)
            else:
                solve = _solve_lu_adjoint if adjoint else _solve_lu
                solve(self.values, self.shape, self.swaps, row)

    def coupling(self, row: int) -> Array:
        """Return the block of the Cholesky factor that lies left of ``(row, row)`` and below it."""
        n, lower, _, _, _, lead = self.shape
        rows, columns = np.arange(row, min(row + lower, n)), np.arange(max(row - lower, 0), row)
        inside = rows - columns[:, None] <= lower
        return np.asarray(inside * self.values[rows + lead * columns[:, None]]).T


@inlined
def _subtract(y: Array, at: int, alpha: Any, x: Array, start: int, count: int) -> None:
    for i in range(count):
        y[uint64(at + i)] -= alpha * x[uint64(start + i)]


@jit
def _fill(
    A: Array, shape: BandShape, problem: BandProblem, first_row: int, start: int, stop: int
) -> None:
    n, lower, _, _, above, lead = shape
    channels, reach, points, diagonal, weights = problem
    by_lag = channels[0]
    for i in range(start * (lead + 1), stop * (lead + 1)):
        A[uint64(i)] = 0
    for j in range(start, stop):
        origin, column = points[j] - reach, above + j * lead
        if len(channels) > 1:
            by_lag = channels[points[j] % len(channels)]
        for i in range(max(j + first_row, 0), min(j + lower + 1, n)):
            lag = uint64(points[uint64(i)] - origin)
            if lag < uint64(len(by_lag)):
                A[uint64(column + i)] = by_lag[lag]
        A[uint64(column + j)] += diagonal[min(j, len(diagonal) - 1)]
        if len(weights) > 1 or weights[0] != 1:
            for i in range(max(j + first_row, 0), min(j + lower + 1, n)):
                A[uint64(column + i)] *= weights[min(i, len(weights) - 1)]


@jit
def _cholesky(A: Array, shape: BandShape, pivots: Array, start: int, stop: int) -> int:
    """Return the first column that is not done. The factor's diagonal is stored as reciprocals."""
    n, lower, _, panel, _, lead = shape
    for first in range(start, stop, panel):
        end = min(first + panel, n)
        for k in range(first, end):
            at, count = k * (lead + 1), min(lower, n - 1 - k)
            pivots[uint64(k)] = pivot = A[uint64(at)].real
            if not pivot > 0:
                return k
            reciprocal = 1 / pivot
            for j in range(1, 1 + (count if panel == 1 else min(count, end - 1 - k))):
                factor = A[uint64(at + j)].conjugate() * reciprocal
                _subtract(A, at + j * (lead + 1), factor, A, at + j, count + 1 - j)
            A[uint64(at)] = scale = reciprocal**0.5
            for i in range(1, 1 + count):
                A[uint64(at + i)] *= scale
        if panel > 1 and end < n:
            rows = min(lower, n - end)
            update_hermitian(A, lead, end + first * lead, end * (lead + 1), rows, end - first)
    return stop


@jit
def _solve_cholesky(A: Array, shape: BandShape, x: Array) -> None:
    n, lower, _, _, _, lead = shape
    for k in range(n):
        at = k * (lead + 1)
        x[uint64(k)] = value = x[uint64(k)] * A[uint64(at)].real
        _subtract(x, k + 1, value, A, at + 1, min(lower, n - 1 - k))
    for k in range(n - 1, -1, -1):
        at, value = k * (lead + 1), x[uint64(k)]
        for i in range(1, 1 + min(lower, n - 1 - k)):
            value -= A[uint64(at + i)].conjugate() * x[uint64(k + i)]
        x[uint64(k)] = value * A[uint64(at)].real


@inlined
def _size(value: Any) -> Any:
    return abs(value.real) + abs(value.imag)


@inlined
def _swap(A: Array, i: int, j: int) -> None:
    A[uint64(i)], A[uint64(j)] = A[uint64(j)], A[uint64(i)]


@jit
def _lu(
    A: Array, shape: BandShape, pivots: Array, swaps: Array, last: Array, start: int, stop: int
) -> int:
    """Return the first column that is not done. The factor's diagonal is stored as reciprocals.

    ``last[0]`` is the last column that any pivot row has reached so far. The swaps of a panel are
    not applied to the panels before it.
    """
    n, lower, upper, panel, above, lead = shape
    for first in range(start, stop, panel):
        end = min(first + panel, n)
        for k in range(first, end):
            at, count = above + k * (lead + 1), min(lower, n - 1 - k)
            best, largest = 0, _size(A[uint64(at)])
            for i in range(1, 1 + count):
                size = _size(A[uint64(at + i)])
                if size > largest:
                    best, largest = i, size
            if not largest > 0:
                return k
            swaps[uint64(k)] = k + best
            last[0] = max(last[0], min(k + best + upper - lower, n - 1))
            right = end - 1 + (panel == 1) * (last[0] - k)
            if best:
                for j in range(first - k, right + 1 - k):
                    _swap(A, at + j * lead, at + j * lead + best)
            pivots[uint64(k)] = pivot = A[uint64(at)]
            A[uint64(at)] = reciprocal = np.divide(1, pivot)
            for i in range(1, 1 + count):
                A[uint64(at + i)] *= reciprocal
            for j in range(1, right + 1 - k):
                _subtract(A, at + j * lead + 1, A[uint64(at + j * lead)], A, at + 1, count)
        if panel > 1 and last[0] >= end:
            for j in range(end, last[0] + 1):
                for k in range(first, end):
                    _swap(A, above + j * lead + k, above + j * lead + swaps[uint64(k)])
            top, rows = above + first * (lead + 1), min(lower, n - end)
            update_general(A, lead, top, rows, last[0] + 1 - end, end - first)
    return stop


@jit
def _largest(A: Array, shape: BandShape, start: int, stop: int) -> float:
    """Return the largest entry above the diagonal in some columns of ``U``."""
    largest = 0.0
    for j in range(start, stop):
        for i in range(shape.above - shape.upper, shape.above):
            largest = max(largest, _size(A[uint64(j * (shape.lead + 1) + i)]))
    return largest


@jit
def _solve_lu(A: Array, shape: BandShape, swaps: Array, x: Array) -> None:
    n, lower, upper, panel, above, lead = shape
    for first in range(0, n, panel):
        end = min(first + panel, n)
        for k in range(first, end):
            _swap(x, k, swaps[uint64(k)])
        for k in range(first, end):
            count = min(end + lower, n) - 1 - k
            _subtract(x, k + 1, x[uint64(k)], A, above + k * (lead + 1) + 1, count)
    for k in range(n - 1, -1, -1):
        at, count = above + k * (lead + 1), min(upper, k)
        x[uint64(k)] = value = x[uint64(k)] * A[uint64(at)]
        _subtract(x, k - count, value, A, at - count, count)


@inlined
def _dot(A: Array, at: int, x: Array, start: int, count: int) -> Any:
    total = 0 * x[0]
    for i in range(count):
        total += A[uint64(at + i)].conjugate() * x[uint64(start + i)]
    return total


@jit
def _solve_lu_adjoint(A: Array, shape: BandShape, swaps: Array, x: Array) -> None:
    n, lower, upper, panel, above, lead = shape
    for k in range(n):
        at, count = above + k * (lead + 1), min(upper, k)
        x[k] = (x[k] - _dot(A, at - count, x, k - count, count)) * A[at].conjugate()
    for first in range((n - 1) // panel * panel, -1, -panel):
        end = min(first + panel, n)
        for k in range(end - 1, first - 1, -1):
            x[k] -= _dot(A, above + k * (lead + 1) + 1, x, k + 1, min(end + lower, n) - 1 - k)
        for k in range(end - 1, first - 1, -1):
            _swap(x, k, swaps[k])
