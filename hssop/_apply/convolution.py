"""Products with Toeplitz matrices, by FFTs of blocks.

Several short transforms beat one long one: they stay in cache, and fill the vector lanes and the
threads. A band needs transforms only a few times its width (overlap-save). Any other matrix is cut
into a few blocks each way, and each of its block diagonals is one *piece* to multiply by.
"""

import itertools
from typing import Any, Self

import numpy as np
import scipy.fft

from hssop._apply.spectra import multiply_spectra
from hssop._apply.transform import Transform
from hssop._core.form import Array
from hssop._core.norm import Product
from hssop._core.threads import for_each

_BLOCK = 1 << 15  # the order of a block whose transforms stay in cache,
_FEWEST, _MOST = 2, 8  # and the blocks each way; the products of spectra grow with their number
_WHOLE = 2048  # an order up to which one block is faster
_STRIDE = 6  # a band's transforms are this many times its width,
_SHORTEST = 512  # and at least this long
_JOB = 1 << 16  # entries transformed in one call, where there is a choice: they stay in L2


class Convolution:
    """A block matrix of Toeplitz matrices of order ``n``.

    ``diagonals[i, j, k]`` is the entry of block ``(i, j)`` at lag ``first + k``, where a lag is the
    row less the column. Those not given are zero. If each block is ``hermitian``, half of its
    pieces are conjugates of the rest, and are not kept.
    """

    def __init__(self, diagonals: Array, first: int, n: int, hermitian: bool = False) -> None:
        if not (diagonals[0, 0, 0] and diagonals[0, 0, -1]):
            nonzero = np.asarray(diagonals.any(axis=(0, 1)))
            start, stop = int(nonzero.argmax()), len(nonzero) - int(nonzero[::-1].argmax())
            diagonals, first = diagonals[..., start:stop], first + start
        self.n, self.dtype, width = n, diagonals.dtype, diagonals.shape[2]
        real, self.hermitian = self.dtype.kind != "c", hermitian
        step = n if n <= _WHOLE else -(-n // min(max(n // _BLOCK, _FEWEST), _MOST))
        if _STRIDE * width <= 2 * step:
            size = min(1 << (max(_STRIDE * width, _SHORTEST) - 1).bit_length(), n + width - 1)
            size = scipy.fft.next_fast_len(size, real)
            self._step, self._overlap = size - width + 1, width - 1
            self._window, self._lowest = range(1 - first - width, self._step - first), 0
            pieces, self._mirrored = diagonals[:, :, None], False
        else:
            size = scipy.fft.next_fast_len(2 * step - 1, real)
            self._step, self._overlap, self._window = step, 0, range(step)
            most, self._mirrored = (n - 1) // step, hermitian
            self._lowest = 0 if hermitian else max(first // step, -most)
            count = min(-(-(first + width - 1) // step), most) - self._lowest + 1
            origin, wrapped = self._lowest * step - first, size - step + 1
            pieces = np.empty((*diagonals.shape[:2], count, size), self.dtype)
            _cut(diagonals, origin, step, step, pieces[..., :wrapped])
            _cut(diagonals, origin - step + 1, step, step - 1, pieces[..., wrapped:])
        self._fft = Transform(size, real)
        self.spectra = self._fft.forward(pieces)

    @classmethod
    def of(cls, sides: Array) -> Self:
        """The one matrix with the column ``sides[0]`` and the conjugate row ``sides[-1]``."""
        n, hermitian = sides.shape[1], len(sides) == 1 and not sides[0, 0].imag
        return cls(diagonals_of(sides)[None, None], 1 - n, n, hermitian)

    @property
    def arrays(self) -> list[Array]:
        return [self.spectra]

    def times(self, x: Array) -> Array:
        """The product with ``x``, of shape ``(blocks, columns, n)`` and this matrix's dtype."""
        (outputs, inputs, pieces, _), columns = self.spectra.shape, x.shape[1]
        if x.shape != (inputs, columns, self.n) or x.dtype != self.dtype:
            raise AssertionError("x does not fit the matrix")
        y = np.empty((outputs, columns, self.n), self.dtype)
        blocks, step, fft = -(-self.n // self._step), self._step, self._fft
        alone = pieces == 1 and self._lowest == 0  # whether a block needs no other's spectrum
        span = min(blocks, max(_JOB // fft.size, 2)) if alone else blocks
        batch = max(1, _JOB // (span * fft.size))
        jobs = list(itertools.product(range(0, columns, batch), range(0, blocks, span)))

        def run(job: tuple[int, int]) -> None:
            chosen, count = slice(job[0], job[0] + batch), min(span, blocks - job[1])
            start, threads, part = job[1] * step, len(jobs) == 1, x[:, chosen]
            work = np.empty((inputs, part.shape[1], count, fft.size), self.dtype)
            _cut(part, start + self._window.start, step, len(self._window), work)
            work = fft.forward(work, threads)
            work = multiply_spectra(self.spectra, self._lowest, self._mirrored, work, threads)
            _join(fft.back(work, threads), self._overlap, step, y[:, chosen, start:])

        for_each(run, jobs)
        return y


def diagonals_of(sides: Array) -> Array:
    """The entries at each lag from ``1 - n`` to ``n - 1``."""
    return np.concatenate([sides[-1, :0:-1].conj(), sides[0]])


def _cut(x: Array, start: int, step: int, length: int, windows: Array) -> None:
    """Windows on the last axis, ``step`` apart, with zeros beyond its ends and past ``length``."""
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


def by_rows(function: Product, x: Array, dtype: np.dtype[Any]) -> Array:
    """Apply a linear map of contiguous rows of type ``dtype`` to the columns of any ``x``."""
    if x.dtype.kind != "c" or dtype.kind == "c":
        return function(np.ascontiguousarray(x.T, dtype)).T
    real, imaginary = np.split(function(np.ascontiguousarray(np.hstack([x.real, x.imag]).T)), 2)
    return np.asarray(real + 1j * imaginary).T
