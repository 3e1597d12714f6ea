"""Solves with a triangular Toeplitz matrix, by substitution.

A narrow band is a plain recurrence, in O(n w). Any other matrix is solved by halves: the first half
of the solution, its share of the second half's equations by FFT, and then the second half. That
takes O(n log² n), after Hairer, Lubich and Schlichte (1985). No entry of the solution ever meets a
later one, so that the early entries of a growing solution keep their digits.

Everything here is for a lower triangle. An upper one is a lower one in the opposite order.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.fft
from numpy import uint64

from hssop._fft.transform import FourierTransform
from hssop._runtime.arrays import Array
from hssop._runtime.jit import inlined, jit, subroutine
from hssop._runtime.memo import lazy_property
from hssop._runtime.norms import norm2

DIRECT = 2048  # the widest band, and the largest block, that is summed term by term
_TERMS = 1 << 29  # in one compiled call
# An FFT spreads its rounding evenly. It may be this many times that of a sum term by term.
_SPREAD = 16
_FIRST_LAGS = 32  # every equation has terms at these lags, but for the first few

# What `substitute_each` has made of a matrix. A triangle is left if it is wide or ill-conditioned.
SOLVED, LEFT, NOT_TRIANGULAR = range(3)
_MILD = 1e12  # the most condition number of a triangle that it solves
_DIED_OUT = 1e-20  # an impulse response that has fallen to this share of its sum is negligible


def substitute(column: Array, reciprocals: Array, x: Array) -> None:
    """Replace each row of ``x`` by the solution for it.

    ``column`` may leave out its last zeros. The diagonal is given by its ``reciprocals`` instead,
    one for each row or one for all. A reciprocal of zero makes a gap.
    """
    n = x.shape[1]
    if {column.dtype, reciprocals.dtype} != {x.dtype} or reciprocals.shape not in ((1,), (n,)):
        raise AssertionError("x does not fit the matrix")
    halves = _ScalarHalves(column, np.ascontiguousarray(reciprocals))
    for row in x:
        halves.solve(row, 0, n)


def inverse_norm(column: Array, n: int) -> float:
    """Return the 1-norm of the inverse of order ``n``, which bounds its 2-norm."""
    reciprocal, response = 1 / column[:1], np.zeros(n, column.dtype)
    if len(column) <= DIRECT + 1 and n * len(column) <= _TERMS:
        return _inverse_norm(column[::-1].copy(), reciprocal, response)
    response[0] = 1
    substitute(column, reciprocal, response[None])
    return float(np.abs(response).sum())


def substitute_each(c: Array, r: Array, b: Array, x: Array, outcomes: Array) -> None:
    """Fill in ``x`` for the narrow triangles of a `BroadcastSystems`, with no Python between them.

    ``outcomes`` must start as `SOLVED`. It is never set to that, so calls for different vectors of
    one matrix may share it.
    """
    count, _, n = b.shape
    if (c.shape, r.shape, x.shape, outcomes.shape) != ((count, n), (count, n), b.shape, (count,)):
        raise AssertionError("the arrays do not fit")
    work = np.empty(DIRECT + 2, b.dtype)
    _substitute_each(c, r, b, x, outcomes, min(DIRECT, 8 * _TERMS // n, n - 1), work)


class Halves(ABC):
    """The division into halves, for scalars or for blocks. The last axis of each array is time.

    Up to ``direct`` times are summed term by term.
    """

    def __init__(self, column: Array, direct: int) -> None:
        self._column, self._direct, self._width = column, direct, column.shape[-1] - 1
        self._spectra: dict[tuple[int, int], tuple[FourierTransform, Array, float]] = {}

    @abstractmethod
    def _substitute(self, x: Array, origin: int, start: int, stop: int) -> None:
        """Substitute for some times, with those from ``origin`` on."""

    @abstractmethod
    def _subtract_terms(self, x: Array, rows: range, columns: range) -> None:
        """Do as `_subtract`, term by term."""

    def solve(self, x: Array, start: int, stop: int) -> None:
        """Solve for some entries, whose equations have lost the terms of all the earlier ones."""
        if self._width <= self._direct or stop - start <= self._direct:
            step = max(_TERMS // self._direct // self._column[..., 0].size, 1)
            for first in range(start, stop, step):
                self._substitute(x, start, first, min(first + step, stop))
            return
        middle = start + (self._direct << ((stop - start - 1) // self._direct).bit_length() - 1)
        self.solve(x, start, middle)
        known = range(max(start, middle - self._width), middle)
        self._subtract(x, range(middle, min(stop, middle + self._width)), known, known)
        self.solve(x, middle, stop)

    def _subtract(self, x: Array, rows: range, columns: range, known: range) -> None:
        """Take the terms of some ``columns``, among the ``known`` ones, from later equations."""
        lags = range(rows.start - columns[-1], min(rows[-1] - columns.start, self._width) + 1)
        values = x[..., columns.start : columns.stop]
        if not (lags and rows and values.any()):
            return
        if min(len(rows), len(columns)) <= self._direct // 8:
            self._subtract_terms(x, rows, columns)
            return
        fft, spectrum, size = self._spectrum(lags, len(rows) + len(columns) - 1)
        if size * norm2(values) > _SPREAD * self._sum_of_moduli(x, rows.start, known):
            # The kernel grows so fast that its late terms' rounding would swamp the early ones.
            for some_rows in _halves(rows):
                for some_columns in _halves(columns):
                    self._subtract(x, some_rows, some_columns, known)
            return
        product = spectrum * fft.forward(values, False)
        terms = fft.inverse(product if x.ndim == 1 else product.sum(axis=1), False)
        x[..., rows.start : rows.stop] -= terms[..., len(columns) - 1 :][..., : len(rows)]

    def _spectrum(self, lags: range, length: int) -> tuple[FourierTransform, Array, float]:
        """Return an FFT, and the kernel's spectrum and root mean square at some lags."""
        if (lags.start, length) not in self._spectra:
            real = self._column.dtype.kind != "c"
            fft = FourierTransform(scipy.fft.next_fast_len(length, real), real)
            kernel = self._column[..., lags.start : lags.start + length]
            size = norm2(kernel) / (length * kernel[..., 0].size) ** 0.5
            self._spectra[lags.start, length] = fft, fft.forward(kernel), size
        return self._spectra[lags.start, length]

    @lazy_property
    def _moduli(self) -> Array:
        """The largest in the kernel at each lag, from the last to the first."""
        return _largest_by_time(self._column)[::-1].copy()

    def _sum_of_moduli(self, x: Array, row: int, known: range) -> float:
        """Return the size of the terms in a row's equation, or in an earlier one if larger."""
        first = min(max(known.start, row - self._width), known.stop)
        sizes = _largest_by_time(x[..., known.start : known.stop])
        kernel = self._moduli[self._width - (row - first) :][: known.stop - first]
        terms = float(np.einsum("i,i", kernel, sizes[first - known.start :]))
        return max(terms, float(self._moduli[-_FIRST_LAGS:].max() * sizes.max()))


def _largest_by_time(values: Array) -> Array:
    moduli: Array = np.abs(values)
    return moduli if values.ndim == 1 else moduli.max(axis=tuple(range(values.ndim - 1)))


class _ScalarHalves(Halves):
    def __init__(self, column: Array, reciprocals: Array) -> None:
        super().__init__(column, DIRECT)
        self._reversed, self._reciprocals = np.ascontiguousarray(column[::-1]), reciprocals

    def _substitute(self, x: Array, origin: int, start: int, stop: int) -> None:
        _recur(self._reversed, self._reciprocals, x, origin, start, stop)

    def _subtract_terms(self, x: Array, rows: range, columns: range) -> None:
        _subtract_terms(self._reversed, x, rows.start, rows.stop, columns.start, columns.stop)


def _halves(indices: range) -> tuple[range, range]:
    return indices[: len(indices) // 2], indices[len(indices) // 2 :]


@inlined
def _before(values: Array, index: int, lowest: int) -> Any:
    """Return the four entries before an index, the nearest first, or zeros below the lowest."""
    zero = values.dtype.type(0)
    return (
        values[index - 1] if index - 1 >= lowest else zero,
        values[index - 2] if index - 2 >= lowest else zero,
        values[index - 3] if index - 3 >= lowest else zero,
        values[index - 4] if index - 4 >= lowest else zero,
    )


@inlined
def _less_nearest(total: Any, c: Any, x: Any) -> Any:
    """Subtract four terms, that of the latest entry last, so that only it has to be waited for."""
    return total - c[3] * x[3] - c[2] * x[2] - c[1] * x[1] - c[0] * x[0]


@jit
def _recur(kernel: Array, reciprocals: Array, x: Array, origin: int, start: int, stop: int) -> None:
    """Substitute for some entries, with those from ``origin`` on. The ``kernel`` is reversed."""
    width, varies = len(kernel) - 1, len(reciprocals) > 1
    # The latest entries stay in registers, since a vector load of them would stall.
    nearest, latest = _before(kernel, width, 0), _before(x, start, origin)
    for i in range(start, stop):
        count, total = min(width, i - origin), x[uint64(i)]
        for k in range(count - 4):
            total -= kernel[uint64(width - count + k)] * x[uint64(i - count + k)]
        value = _less_nearest(total, nearest, latest) * reciprocals[uint64(i * varies)]
        x[uint64(i)], latest = value, (value, latest[0], latest[1], latest[2])


@jit
def _inverse_norm(kernel: Array, reciprocal: Array, response: Array) -> float:
    """Sum the moduli of the impulse response, until it dies out."""
    total, step = 0.0, max(len(kernel), 64)
    for start in range(0, len(response), step):
        stop, part = min(start + step, len(response)), 0.0
        for i in range(start, stop):
            response[uint64(i)] = i == 0
        _recur(kernel, reciprocal, response, 0, start, stop)
        for i in range(start, stop):
            part += abs(response[uint64(i)].real) + abs(response[uint64(i)].imag)
        total += part
        if not part > _DIED_OUT * total:
            break
    return total


@jit
def _subtract_terms(kernel: Array, x: Array, start: int, stop: int, first: int, last: int) -> None:
    width = len(kernel) - 1
    for i in range(start, stop):
        total = x[uint64(i)]
        for j in range(max(first, i - width), last):
            total -= kernel[uint64(width - i + j)] * x[uint64(j)]
        x[uint64(i)] = total


@subroutine
def _has_nonzero(values: Array, start: int) -> bool:
    for first in range(start, len(values), DIRECT):
        found = False
        for i in range(first, min(first + DIRECT, len(values))):
            found |= values[uint64(i)] != 0
        if found:
            return True
    return False


@jit
def _substitute_each(
    c: Array, r: Array, b: Array, x: Array, outcomes: Array, widest: int, work: Array
) -> None:
    n = b.shape[2]
    for i in range(len(b)):
        upper, width = _has_nonzero(r[i], 1), widest
        if upper and _has_nonzero(c[i], 1):
            outcomes[i] = NOT_TRIANGULAR
            continue
        side = r[i] if upper else c[i]
        if _has_nonzero(side, width + 1):
            outcomes[i] = LEFT
            continue
        while width and side[width] == 0:
            width -= 1
        kernel, reciprocal, norm = work[: width + 1], work[-1:], 0.0
        for k in range(width + 1):
            kernel[width - k] = side[k] if k else c[i, 0]
            norm += abs(kernel[width - k])
        reciprocal[0] = np.divide(1, c[i, 0])
        good = norm * _inverse_norm(kernel, reciprocal, x[i, 0]) < _MILD
        for j in range(b.shape[1] * good):
            found, given = x[i, j], b[i, j]
            for k in range(n):
                found[k] = given[uint64(n - 1 - k if upper else k)]
            _recur(kernel, reciprocal, found, 0, 0, n)
            good &= abs(found[n - 1]) < np.inf  # an overflow or a NaN spreads to the last entry
            for k in range(n // 2 * upper):
                found[k], found[n - 1 - k] = found[n - 1 - k], found[k]
        if not good:
            outcomes[i] = LEFT
