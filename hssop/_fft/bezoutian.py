"""The inverse of a Toeplitz matrix, which two vectors determine (Gohberg and Semencul; Heinig).

With ``L`` and ``U`` triangular Toeplitz matrices on a first column and row, and ``~`` reversal::

    inv(T) = L(u) U(~v) − L(v) U(~u)

Here ``u`` and ``v`` have ``n + 1`` entries. They span the null space of ``T`` less its first row
and with one more column, and are scaled so that ``u = (inv(T) e₀, 0)`` and ``v[n] = 1`` will do.
"""

from functools import cached_property

import numpy as np

from hssop._apply.convolution import Convolution, by_rows
from hssop._core.form import Array
from hssop._core.jit import jit
from hssop._core.norm import Product, norm2
from hssop._fft.schur import Recursion

_COLUMN_WORK = 400  # a whole column of the inverse costs about this many multiply-adds an entry


class Bezoutian:
    def __init__(self, u: Array, v: Array) -> None:
        self.n, self.dtype = len(u) - 1, np.result_type(u, v)
        self._columns, self._rows = np.stack([u[:-1], -v[:-1]]), np.stack([v[:0:-1], u[:0:-1]])

    @cached_property
    def _upper(self) -> Convolution:
        return Convolution(self._rows[:, None, ::-1], 1 - self.n, self.n)

    @cached_property
    def _lower(self) -> Convolution:
        return Convolution(self._columns[None], 0, self.n)

    @staticmethod
    def from_recursion(recursion: Recursion) -> "Bezoutian":
        first, last = recursion.predictors[0], recursion.predictors[-1, ::-1].conj()
        pivot = recursion.pivots[-1]
        return Bezoutian(np.append(first / pivot, 0), np.append(0, last))

    @staticmethod
    def from_solver(solve: Product, row: Array, definite: bool = False) -> "Bezoutian":
        """By solves with the matrix that has this first row. No minor need be invertible.

        A ``definite`` one needs just one. The errors of two would differ, and not cancel.
        """
        n = len(row)
        if definite:
            u = solve(np.eye(n, 1, dtype=row.dtype))[:, 0]
            return Bezoutian(np.append(u, 0), np.append(0, u[::-1].conj() / u[0].real))
        start, beyond = np.eye(n, 1, dtype=row.dtype), np.append(0, -row[:0:-1])[:, None]
        u, v = solve(np.hstack([start, beyond])).T
        # The formula cancels whatever of v lies along u, and its digits with it.
        along = np.sum((u / norm2(u)).conj() * v) / norm2(u)
        if abs(along) * norm2(u) > 0.999 * max(norm2(v), 10):
            v, along = solve(beyond - along * start)[:, 0], 0
        return Bezoutian(np.append(u, 0), np.append(v - along * u, 1))

    @property
    def arrays(self) -> list[Array]:
        return [self._columns, self._rows, self._upper.spectra, self._lower.spectra]

    def bound(self) -> float:
        """At least the 2-norm, since a triangle's is at most the sum of its entries' moduli."""
        return float(np.abs(self._columns).sum(axis=1) @ np.abs(self._rows).sum(axis=1))

    def times(self, x: Array) -> Array:
        return by_rows(lambda x: self._lower.times(self._upper.times(x[None]))[0], x, self.dtype)

    def diagonal(self) -> Array:
        return np.cumsum((self._columns * self._rows).sum(axis=0))

    def diagonal_sums(self) -> Array:
        """The sum of the inverse's entries at each lag from 0 up, and at each from 0 down."""
        n, sums = self.n, []
        for left, right in (self._columns, self._rows), (self._rows, self._columns):
            # The term left[k + j] right[j] recurs n - k - j times on the diagonal at lag k.
            correlate = Convolution(right[None, :, ::-1], 1 - n, n)
            sums.append(correlate.times((left * np.arange(n, 0, -1))[:, None])[0, 0])
        return np.stack(sums)

    def block(self, indices: Array) -> Array:
        """The inverse's principal submatrix on increasing indices.

        Each entry is its upper left neighbour plus two products. So a column's entries follow from
        an earlier column, and a whole new one is computed only when that is cheaper.
        """
        block = np.empty((len(indices), len(indices)), self.dtype)
        stride = max(1, _COLUMN_WORK * self.n // max(len(indices), 1) // 2)
        first = 0
        while first < len(indices):
            origin = int(indices[first])
            stop = int(np.searchsorted(indices, origin + stride))
            known = np.ascontiguousarray(self.times(np.eye(self.n, 1, -origin))[:, 0])
            _continue(self._columns, self._rows, known, indices, first, block[first:stop])
            first = stop
        return block.T


@jit
def _continue(
    columns: Array, rows: Array, known: Array, indices: Array, first: int, out: Array
) -> None:
    """Fill ``out[c]`` with column ``indices[first + c]``, given column ``indices[first]``."""
    for c in range(len(out)):
        j = indices[first + c]
        gap = j - indices[first]
        for r, i in enumerate(indices):
            steps = min(gap, i + 1)
            total = known[i - gap] if i >= gap else known[0] * 0
            a, b = columns[0, i + 1 - steps :], columns[1, i + 1 - steps :]
            x, y = rows[0, j + 1 - steps :], rows[1, j + 1 - steps :]
            for k in range(steps):
                total += a[k] * x[k] + b[k] * y[k]
            out[c, r] = total
