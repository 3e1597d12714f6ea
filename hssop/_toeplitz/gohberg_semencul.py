"""The Gohberg–Semencul formula, which gives the inverse of a Toeplitz matrix from two vectors.

The inverse has displacement rank two. With ``L`` and ``U`` the triangular Toeplitz matrices on a
first column and a first row, and ``~`` for reversal::

    inv(T) = L(u) U(~v) − L(v) U(~u)

So a solve is four FFT products, in O(n log n). In Heinig's form, which needs no minor to be
invertible, ``u`` and ``v`` have ``n + 1`` entries. They span the null space of ``T`` without its
first row and with one more column, and are scaled so that ``u = (inv(T) e₀, 0)`` and ``v[n] = 1``.
"""

from collections.abc import Iterable

import numpy as np
import scipy.fft

from hssop._fft.convolution import Convolution
from hssop._fft.transform import FourierTransform
from hssop._runtime.arrays import Array, LinearMap, by_rows
from hssop._runtime.memo import lazy_property
from hssop._runtime.norms import norm2
from hssop._structures.approximate_inverse import ApproximateInverse
from hssop._toeplitz.gradient import inverse_diagonal_sums
from hssop._toeplitz.schur import SchurResult


class GohbergSemencul:
    """The inverse of a Toeplitz matrix, given its two generators."""

    def __init__(self, u: Array, v: Array) -> None:
        self.n, self.dtype = len(u) - 1, np.result_type(u, v)
        self._columns, self._rows = np.stack([u[:-1], -v[:-1]]), np.stack([v[:0:-1], u[:0:-1]])

    @lazy_property
    def _upper(self) -> Convolution:
        return Convolution(self._rows[:, None, ::-1], 1 - self.n, self.n)

    @lazy_property
    def _lower(self) -> Convolution:
        return Convolution(self._columns[None], 0, self.n)

    @staticmethod
    def from_recursion(recursion: SchurResult) -> "GohbergSemencul":
        first, last = recursion.predictors[0], recursion.predictors[-1, ::-1].conj()
        pivot = recursion.pivots[-1]
        return GohbergSemencul(np.append(first / pivot, 0), np.append(0, last))

    @staticmethod
    def of_definite(first: Array) -> "GohbergSemencul":
        """Make the inverse of a positive definite matrix from that inverse's first column."""
        return GohbergSemencul(
            np.append(first, 0), np.append(0, first[::-1].conj() / first[0].real)
        )

    @staticmethod
    def from_solver(solve: LinearMap, row: Array, definite: bool = False) -> "GohbergSemencul":
        """Find the generators by solving with the matrix, which has this first row.

        A ``definite`` matrix needs only one solve. The errors of two would differ, and would not
        cancel.
        """
        n = len(row)
        if definite:
            return GohbergSemencul.of_definite(solve(np.eye(n, 1, dtype=row.dtype))[:, 0])
        start, beyond = np.eye(n, 1, dtype=row.dtype), np.append(0, -row[:0:-1])[:, None]
        u, v = solve(np.hstack([start, beyond])).T
        # The formula cancels whatever of v lies along u, and its digits with it.
        along = np.sum((u / norm2(u)).conj() * v) / norm2(u)
        if abs(along) * norm2(u) > 0.999 * max(norm2(v), 10):
            v, along = solve(beyond - along * start)[:, 0], 0
        return GohbergSemencul(np.append(u, 0), np.append(v - along * u, 1))

    def storage(self) -> Iterable[object]:
        return list(vars(self).values())

    def as_inverse(self) -> ApproximateInverse:
        return ApproximateInverse(
            self.matmat, [self._columns, self._rows, self._upper, self._lower]
        )

    def bound(self) -> float:
        """Bound the 2-norm. That of a triangular factor is at most the sum of its entries'
        moduli.
        """
        return float(np.abs(self._columns).sum(axis=1) @ np.abs(self._rows).sum(axis=1))

    def matmat(self, x: Array) -> Array:
        return by_rows(lambda x: self._lower.apply(self._upper.apply(x[None]))[0], x, self.dtype)

    def diagonal(self) -> Array:
        return np.cumsum((self._columns * self._rows).sum(axis=0))

    def diagonal_sums(self) -> Array:
        """Return the sum of each of the inverse's diagonals, as `inverse_diagonal_sums` does."""
        reflected = np.append(self._rows[0], -self._columns[1, 0]).conj()
        return np.asarray(inverse_diagonal_sums(self._columns[0], reflected)[0])

    @property
    def generators(self) -> tuple[Array, Array]:
        """``(G, H)``, such that ``Gᵀ H`` is the inverse less its shift down and to the right."""
        return self._columns, self._rows

    def limiting_column(self) -> Array:
        """Return the first column of a Toeplitz matrix that is like a definite inverse's middle."""
        u = self._columns[0]
        fft = FourierTransform(scipy.fft.next_fast_len(2 * self.n, real=True), u.dtype.kind != "c")
        root = fft.forward(u / u[0].real ** 0.5)
        return fft.inverse(root * root.conj())[: self.n]
