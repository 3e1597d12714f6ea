"""Products with Toeplitz matrices in O(n log n), by skew-circulant embeddings of their blocks.

A banded matrix needs transforms only a few times as long as its band is wide, by the overlap-save
method. Any other matrix is cut into two or three blocks in each direction, or if it is a thin
rectangle, into many along its length. Each of its block diagonals is then one *piece*, whose
spectrum is kept.
"""

import copy
import itertools
from collections.abc import Iterable
from typing import Self

import numpy as np

from hssop._native.dense.spectra import multiply_spectra
from hssop._native.negacyclic import NegacyclicTransform
from hssop._runtime.arrays import Array, by_rows
from hssop._runtime.memo import lazy_property
from hssop._runtime.threads import for_each
from hssop._structures.first_columns import blocks_by_lag, entries_by_lag

# Up to this order, one block is faster.
_WHOLE = 2048
# A band's transforms are this many times as long as it is wide.
_STRIDE = 6
# They are also at least this long.
_SHORTEST = 512
# Those of a thin rectangle are a few times as long as its short side, and at least this long.
_SHORTEST_ALONG = 4096
# Where there is a choice, this many entries are transformed in one call, so as to stay in L2.
_JOB = 1 << 16


class Convolution:
    """A block matrix of Toeplitz matrices with ``n`` rows, and by default as many ``columns``.

    ``diagonals[i, j, k]`` is the entry of block ``(i, j)`` at lag ``first + k``, where a lag is the
    row less the column. Those not given are zero. If each block is ``hermitian``, half of its
    pieces are conjugates of the rest, and are not kept.
    """

    def __init__(
        self, diagonals: Array, first: int, n: int, hermitian: bool = False, columns: int = 0
    ) -> None:
        if not (diagonals[0, 0, 0] and diagonals[0, 0, -1]):
            nonzero = np.asarray(diagonals.any(axis=(0, 1)))
            start, stop = int(nonzero.argmax()), len(nonzero) - int(nonzero[::-1].argmax())
            diagonals, first = diagonals[..., start:stop], first + start
        self.n, self.dtype, width = n, diagonals.dtype, diagonals.shape[2]
        real, self.hermitian, self._columns = self.dtype.kind != "c", hermitian, columns or n
        step = _block_length(*sorted((n, self._columns)))
        if _STRIDE * width <= 2 * step:
            size = min(max(_STRIDE * width, _SHORTEST), n + width - 1)
            self._fft = NegacyclicTransform.at_least(size, real)
            self._step, self._overlap = self._fft.size - width + 1, width - 1
            self._window, self._lowest = range(1 - first - width, self._step - first), 0
            pieces, self._half_stored = diagonals[:, :, None], False
        else:
            down, across = min(step, n), min(step, self._columns)
            self._fft = NegacyclicTransform.at_least(down + across - 1, real)
            self._step, self._overlap, self._window = step, 0, range(across)
            below, above = (n - 1) // step, (self._columns - 1) // step
            self._lowest = 0 if hermitian else min(max(first // step, -above), below)
            count = min(-(-(first + width - 1) // step), below) - self._lowest + 1
            origin, wrapped = self._lowest * step - first, self._fft.size - across + 1
            pieces = np.empty((*diagonals.shape[:2], max(count, 1), self._fft.size), self.dtype)
            _cut(diagonals, origin, step, down, pieces[..., :wrapped])
            _cut(diagonals, origin - across + 1, step, across - 1, pieces[..., wrapped:])
            pieces[..., wrapped:] *= -1
            self._half_stored = hermitian
        self.spectra = self._fft.forward(pieces)

    @classmethod
    def of_toeplitz(cls, first_columns: Array, n: int | None = None) -> Self:
        """Make one Toeplitz matrix from its first column and, unless they agree, its adjoint's.

        Given the order ``n``, the columns may leave out their last zeros.
        """
        length = first_columns.shape[1]
        hermitian = len(first_columns) == 1 and not first_columns[0, 0].imag
        return cls(entries_by_lag(first_columns)[None], 1 - length, n or length, hermitian)

    @classmethod
    def of_blocks(cls, blocks: Array, n: int) -> Self:
        """Do the same for a block Toeplitz matrix with ``n`` blocks each way, given `to_blocks`."""
        if blocks.shape[2] == 1:
            return cls.of_toeplitz(blocks[:, :, 0, 0], n)
        return cls(blocks_by_lag(blocks).transpose(1, 2, 0), 1 - blocks.shape[1], n)

    def storage(self) -> Iterable[object]:
        return self.spectra, vars(self).get("_transposed")

    def matmat(self, x: Array) -> Array:
        """Multiply by any columns, whose entries go through the blocks at each time in turn."""
        inputs = self.spectra.shape[1]
        return by_rows(lambda rows: by_time(self.apply(by_channel(rows, inputs))), x, self.dtype)

    def rmatmat(self, x: Array) -> Array:
        """Multiply by the adjoint. That of a square block is itself, reversed and conjugated."""
        if self.hermitian:
            return self.matmat(x)
        transposed = self if self.spectra.shape[:2] == (1, 1) else self._transposed
        return transposed.matmat(x[::-1].conj())[::-1].conj()

    @lazy_property
    def _transposed(self) -> Self:
        """The same blocks, in the transposed places and in reverse order."""
        other = copy.copy(self)
        other.spectra = self.spectra[::-1, ::-1].swapaxes(0, 1).copy()
        return other

    def apply(self, x: Array) -> Array:
        """Multiply by ``x``, which has this dtype and the shape ``(blocks, vectors, length)``."""
        (outputs, inputs, pieces, _), columns = self.spectra.shape, x.shape[1]
        if x.shape != (inputs, columns, self._columns) or x.dtype != self.dtype:
            raise AssertionError("x does not fit the matrix")
        y = np.empty((outputs, columns, self.n), self.dtype)
        blocks, step, fft = -(-self.n // self._step), self._step, self._fft
        alone = pieces == 1 and self._lowest == 0  # whether a block needs no other's spectrum
        span = min(blocks, max(_JOB // fft.size, 2)) if alone else blocks
        read = span if alone else -(-self._columns // step)  # the most blocks of x in one job
        batch = max(1, _JOB // (max(span, read) * fft.size))
        jobs = list(itertools.product(range(0, columns, batch), range(0, blocks, span)))

        def multiply_job(job: tuple[int, int]) -> None:
            chosen, count = slice(job[0], job[0] + batch), min(span, blocks - job[1])
            start, threads, part = job[1] * step, len(jobs) == 1, x[:, chosen]
            shape = inputs, part.shape[1], count if alone else read, len(self._window)
            work = np.empty(shape, self.dtype)
            _cut(part, start + self._window.start, step, len(self._window), work)
            work = fft.forward(work, threads)
            half = self._half_stored
            work = multiply_spectra(self.spectra, self._lowest, half, work, count, threads)
            _join(fft.inverse(work, threads), self._overlap, step, y[:, chosen, start:])

        for_each(multiply_job, jobs)
        return y


def _block_length(short: int, long: int) -> int:
    """Return the rows or columns in one block of a full matrix that has those two sides."""
    step = 1 << (long - 1).bit_length()
    if long > _WHOLE:  # two blocks keep two threads busy, and three may need less padding
        step //= 4 if 4 * long <= 3 * step else 2
    size = 1 << (max(_STRIDE // 2 * short, _SHORTEST_ALONG) - 1).bit_length()
    return min(step, size - short + 1)


def by_channel(rows: Array, q: int) -> Array:
    """View vectors of ``q`` interleaved channels in the shape ``(q, vectors, times)``."""
    return rows.reshape(len(rows), rows.shape[1] // q, q).transpose(2, 0, 1)


def by_time(channels: Array) -> Array:
    """Undo `by_channel`."""
    q, vectors, times = channels.shape
    return channels.transpose(1, 2, 0).reshape(vectors, times * q)


def _cut(x: Array, start: int, step: int, length: int, windows: Array) -> None:
    """Copy windows, ``step`` apart, from the last axis. Pad past its ends and past ``length``."""
    for i in range(windows.shape[2]):
        at, window = start + i * step, windows[:, :, i]
        low, high = min(max(-at, 0), length), max(min(x.shape[2] - at, length), 0)
        window[..., low:high] = x[..., at + low : at + high]
        if low:
            window[..., :low] = 0
        if high < window.shape[2]:
            window[..., high:] = 0


def _join(blocks: Array, overlap: int, step: int, y: Array) -> None:
    for i in range(blocks.shape[2]):
        part = y[:, :, i * step : (i + 1) * step]
        part[:] = blocks[:, :, i, overlap : overlap + part.shape[2]]
