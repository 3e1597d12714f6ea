"""The Gohberg–Semencul formula, which gives the inverse of a Toeplitz matrix from two vectors.

The inverse has displacement rank two. With ``L`` and ``U`` the triangular Toeplitz matrices on a
first column and a first row, and ``~`` for reversal::

    inv(T) = L(u) U(~v) − L(v) U(~u)

So a solve is four FFT products, in O(n log n). In Heinig's form, which needs no minor to be
invertible, ``u`` and ``v`` have ``n + 1`` entries. They span the null space of ``T`` without its
first row and with one more column, and are scaled so that ``u = (inv(T) e₀, 0)`` and ``v[n] = 1``.

Gohberg and Heinig's formula for blocks of order ``q`` is the same with ``2q`` terms, in which a
triangle's shift is by a whole block. A block Toeplitz matrix is not its own transpose reversed, so
the rows there come from the adjoint.
"""

from collections.abc import Iterable

import numpy as np
import scipy.fft

from hssop._fft.convolution import Convolution, by_channel, by_time
from hssop._fft.transform import FourierTransform
from hssop._runtime.arrays import Array, LinearMap, adjoint, by_rows
from hssop._runtime.blas import serial_blas
from hssop._runtime.memo import lazy_property
from hssop._runtime.norms import norm2
from hssop._structures.approximate_inverse import ApproximateInverse
from hssop._structures.first_columns import blocks_by_lag, from_blocks
from hssop._toeplitz.block_steps import BlockSchurResult
from hssop._toeplitz.gradient import inverse_diagonal_sums
from hssop._toeplitz.scalar_steps import SchurResult


class GohbergSemencul:
    """An inverse, given the first ``columns`` and the first ``rows`` of its triangles."""

    def __init__(self, columns: Array, rows: Array) -> None:
        self.n, self.block_size, self.dtype = columns.shape[1], len(columns) // 2, columns.dtype
        self._columns, self._rows = columns, rows

    @lazy_property
    def _upper(self) -> Convolution:
        rows = by_channel(self._rows, self.block_size).swapaxes(0, 1)
        return Convolution(rows[..., ::-1], 1 - rows.shape[2], rows.shape[2])

    @lazy_property
    def _lower(self) -> Convolution:
        return Convolution(by_channel(self._columns, self.block_size), 0, self.n // self.block_size)

    @lazy_property
    def adjoint(self) -> "GohbergSemencul":
        return GohbergSemencul(self._rows.conj(), self._columns.conj())

    @staticmethod
    def _of_pair(u: Array, v: Array) -> "GohbergSemencul":
        return GohbergSemencul(np.stack([u[:-1], -v[:-1]]), np.stack([v[:0:-1], u[:0:-1]]))

    @staticmethod
    def from_recursion(recursion: SchurResult | BlockSchurResult) -> "GohbergSemencul":
        if isinstance(recursion, BlockSchurResult):
            predictors, q = recursion.predictors, len(recursion.weights) // 2
            terms = np.zeros_like(predictors)
            terms[:, :q], terms[:, q:, q:] = predictors[:, q:], predictors[:, :q, :-q]
            weights = np.append(recursion.weights[q:], -recursion.weights[:q])
            return GohbergSemencul(terms[-1].conj() / weights[:, None], terms[0])
        first, last = recursion.predictors[0], recursion.predictors[-1, ::-1].conj()
        pivot = recursion.pivots[-1]
        return GohbergSemencul._of_pair(np.append(first / pivot, 0), np.append(0, last))

    @staticmethod
    def of_definite(first: Array) -> "GohbergSemencul":
        """Make the inverse of a positive definite matrix from that inverse's first column."""
        return GohbergSemencul._of_pair(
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
        return GohbergSemencul._of_pair(np.append(u, 0), np.append(v - along * u, 1))

    @staticmethod
    def from_block_solvers(
        solve: LinearMap, solve_adjoint: LinearMap, blocks: Array
    ) -> "GohbergSemencul":
        """Do the same for blocks, given each triangle's first block column.

        With ``Z`` the shift, ``Z T − T Z`` is nonzero only in its first block row and its last
        block column. The generators are the solutions for those, and for the unit vectors there.
        """
        (_, n, q, _), dtype = blocks.shape, blocks.dtype
        start, end = np.eye(n * q, q, dtype=dtype), np.eye(n * q, q, q - n * q, dtype)
        column, row = np.zeros((2, n * q, q), dtype)
        column[q:] = adjoint(blocks[-1, :0:-1]).reshape(-1, q)
        row[:-q] = blocks[-1, 1:].reshape(-1, q)
        u, v = np.hsplit(solve(np.hstack([start, column])), 2)
        # The corner block may be moved from the row to the column. This choice cancels least.
        with serial_blas():
            corner = np.linalg.lstsq(u, v)[0] if np.isfinite(u + v).all() else np.zeros((q, q))
            column[:q], row[-q:] = -corner, -adjoint(corner)
            rest = v - u @ corner
        v = solve(column) if norm2(v) > 20 * norm2(rest) else rest
        rows = np.zeros((2 * q, n * q), dtype)
        rows[:q, :q], rows[:, q:] = np.eye(q), adjoint(solve_adjoint(np.hstack([-row, end]))[:-q])
        return GohbergSemencul(np.vstack([u.T, v.T]), rows)

    def storage(self) -> Iterable[object]:
        return list(vars(self).values())

    def as_inverse(self) -> ApproximateInverse:
        return ApproximateInverse(
            self.matmat, [self], adjoint=self.rmatmat if self.block_size > 1 else None
        )

    def rmatmat(self, x: Array) -> Array:
        return self.adjoint.matmat(x)

    def bound(self) -> float:
        """Bound the 2-norm. That of a triangular factor is at most the sum of its entries'
        moduli.
        """
        return float(np.abs(self._columns).sum(axis=1) @ np.abs(self._rows).sum(axis=1))

    def matmat(self, x: Array) -> Array:
        def on_rows(rows: Array) -> Array:
            return by_time(self._lower.apply(self._upper.apply(by_channel(rows, self.block_size))))

        return by_rows(on_rows, x, self.dtype)

    def diagonal(self) -> Array:
        terms: Array = (self._columns * self._rows).sum(axis=0)
        return terms.reshape(-1, self.block_size).cumsum(axis=0).ravel()

    def trace_with(self, blocks: Array) -> complex:
        """Return the trace of the product with a block Toeplitz matrix, given `to_blocks`.

        A product of entries at the times ``i`` and ``j`` recurs ``n - max(i, j)`` times.
        """
        n, by_lag = self.n // self.block_size, blocks_by_lag(blocks).transpose(1, 2, 0)
        first, lags = 1 - blocks.shape[1], np.arange(blocks.shape[1])
        columns = by_channel(self._columns, self.block_size)
        images = Convolution(by_lag, first, n).matmat(by_time(columns * np.arange(n, 0, -1)).T)
        images -= Convolution(by_lag[..., -first:] * lags, 0, n).matmat(self._columns.T)
        return complex(np.sum(self._rows * images.T))

    def diagonal_sums(self) -> Array:
        """Return the sum of each of the inverse's diagonals, as `inverse_diagonal_sums` does."""
        reflected = np.append(self._rows[0], -self._columns[1, 0]).conj()
        return np.asarray(inverse_diagonal_sums(self._columns[0], reflected)[0])

    @property
    def generators(self) -> tuple[Array, Array]:
        """``(G, H)``, such that ``Gᵀ H`` is the inverse less its shift down and to the right."""
        return self._columns, self._rows

    def limiting_columns(self) -> Array:
        """Return the first columns of a Toeplitz matrix like a definite inverse's middle."""
        q, n = self.block_size, self.n // self.block_size
        fft = FourierTransform(scipy.fft.next_fast_len(2 * n, real=True), self.dtype.kind != "c")
        left, right = (
            fft.forward(by_channel(g[:q], q)) for g in (self._columns, self._rows.conj())
        )
        symbol = np.einsum("akf,bkf->abf", left, right.conj())[None]
        return from_blocks(fft.inverse(symbol)[..., :n].transpose(0, 3, 1, 2))
