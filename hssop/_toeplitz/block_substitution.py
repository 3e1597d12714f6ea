"""Solves with a block triangular Toeplitz matrix, by halves as in `substitution`.

The diagonal blocks are factored by QR, which needs no pivoting and which NumPy does in batches.
"""

import numpy as np
from numpy import uint64

from hssop._runtime.arrays import EPS, Array, adjoint
from hssop._runtime.blas import serial_blas
from hssop._runtime.jit import jit
from hssop._structures.accuracy import Determinant, determinant_from_pivots, determinant_of_multiple
from hssop._structures.first_columns import side_by_side
from hssop._toeplitz.substitution import DIRECT, Halves

_DEPENDENT = 4 * EPS  # a column that leaves this fraction of itself is a combination of the others


class DiagonalBlocks:
    """The QR factors, as ``Qh`` and ``R``, of a block for each time or of one for all.

    If ``present`` is given, it says which channels each block has. The others are gaps.
    """

    def __init__(self, blocks: Array, present: Array | None = None) -> None:
        identity = np.eye(blocks.shape[1])
        if present is not None:
            blocks = np.where(present[:, :, None] & present[:, None], blocks, identity)
        with serial_blas():
            Q, R = np.linalg.qr(blocks)
        self.Qh = np.ascontiguousarray(adjoint(Q) * (1 if present is None else present[:, None]))
        self.R, self._blocks = np.ascontiguousarray(R), blocks
        self.singular = bool(
            (np.abs(R.diagonal(0, 1, 2)) <= _DEPENDENT * np.abs(blocks).max(1)).any()
        )

    def storage(self) -> tuple[Array, ...]:
        return self.Qh, self.R, self._blocks

    def determinant(self, times: int) -> Determinant:
        if self.singular:
            return Determinant(0.0, -np.inf)
        with serial_blas():
            signs, logs = np.linalg.slogdet(self._blocks)
        sign = determinant_from_pivots(signs, signs.dtype.kind != "c").sign
        repeats = times // len(signs)
        return Determinant(determinant_of_multiple(sign, repeats).sign, repeats * float(logs.sum()))

    def inverse_diagonal(self) -> Array:
        with serial_blas():
            return np.linalg.inv(self._blocks).diagonal(0, 1, 2)


def substitute_blocks(column: Array, diagonal: DiagonalBlocks, x: Array) -> None:
    """Replace each row of ``x`` by the solution for it.

    The first block ``column`` may leave out its last zeros, and its first block is not used.
    """
    q, (count, *shape) = column.shape[1], diagonal.R.shape
    if {column.dtype, diagonal.R.dtype} != {x.dtype} or not x.flags.c_contiguous:
        raise AssertionError("x is not of the matrix's type")
    if shape != [q, q] or x.shape[1] % q or count not in (1, x.shape[1] // q):
        raise AssertionError("x does not fit the matrix")
    halves = _BlockHalves(column, diagonal)
    for row in x:
        halves.solve(row.reshape(-1, q).T, 0, len(row) // q)


class _BlockHalves(Halves):
    """A solution has a row for each channel, and is contiguous once it is transposed."""

    def __init__(self, column: Array, diagonal: DiagonalBlocks) -> None:
        q = column.shape[1]
        super().__init__(np.moveaxis(column, 0, -1), max(DIRECT // q, 64))
        self._diagonal, self._reversed = diagonal, side_by_side(column)
        self._work = np.empty(q, column.dtype)

    def _substitute(self, x: Array, origin: int, start: int, stop: int) -> None:
        self._by_terms(x, range(start, stop), range(origin, stop), self._diagonal.R)

    def _subtract_terms(self, x: Array, rows: range, columns: range) -> None:
        self._by_terms(x, rows, columns, self._diagonal.R[:0])

    def _by_terms(self, x: Array, rows: range, columns: range, R: Array) -> None:
        limits = rows.start, rows.stop, columns.start, columns.stop
        factors = self._diagonal.Qh, R
        _recur(self._reversed, *factors, x.T.reshape(-1), *limits, self._work)


@jit
def _recur(
    kernel: Array, Qh: Array, R: Array, x: Array, start: int, stop: int, first: int,
    last: int, work: Array,
) -> None:  # fmt: skip
    """Subtract the terms of some earlier times, and then solve, unless ``R`` is empty."""
    q = len(kernel)
    width = kernel.shape[1] // q - 1
    for t in range(start, stop):
        earliest = max(first, t - width)
        for a in range(q):
            total, offset = x[t * q + a], (width - t + earliest) * q
            for k in range((min(last, t) - earliest) * q):
                total -= kernel[uint64(a), uint64(offset + k)] * x[uint64(earliest * q + k)]
            x[t * q + a] = work[a] = total
        own = min(t, len(R) - 1)
        for a in range(q - 1 if len(R) else -1, -1, -1):
            total = Qh[own, a, 0] * work[0]
            for b in range(1, q):
                total += Qh[own, a, b] * work[b]
            for b in range(a + 1, q):
                total -= R[own, a, b] * x[t * q + b]
            x[t * q + a] = np.divide(total, R[own, a, a])
