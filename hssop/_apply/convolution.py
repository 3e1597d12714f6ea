"""Products with Toeplitz matrices, by FFTs of blocks.

Several short transforms beat one long one: they stay in cache, and fill the vector lanes and the
threads. A band needs transforms only a few times its width (overlap-save). Any other matrix is cut
into a few blocks each way, and each of its block diagonals is one *piece* to multiply by.
"""

import itertools
from functools import partial
from typing import Any

import numpy as np
import scipy.fft

from hssop._apply.transform import Transform
from hssop._core.form import Array
from hssop._core.jit import jit
from hssop._core.norm import Product
from hssop._core.threads import for_each

_BLOCK = 1 << 15  # the order of a block whose transforms stay in cache,
_FEWEST, _MOST = 2, 8  # and the blocks each way; the products of spectra grow with their number
_WHOLE = 2048  # an order up to which one block is faster
_STRIDE = 6  # a band's transforms are this many times its width,
_SHORTEST = 512  # and at least this long
_JOB = 1 << 16  # entries transformed in one call, where there is a choice: they stay in L2
_STRIP = 256  # frequencies multiplied together, so that their sums stay in L1
_SHARE = 64 * _STRIP  # frequencies in one thread's turn: whole strips, so that none overlap


class Convolution:
    """A block matrix of Toeplitz matrices of order ``n``.

    ``diagonals[i, j, k]`` is the entry of block ``(i, j)`` at lag ``first + k``, where a lag is the
    row less the column. Those not given are zero.
    """

    def __init__(self, diagonals: Array, first: int, n: int) -> None:
        nonzero = np.asarray(diagonals.any(axis=(0, 1)))
        start, stop = int(nonzero.argmax()), len(nonzero) - int(nonzero[::-1].argmax())
        diagonals, first, width = diagonals[..., start:stop], first + start, stop - start
        self.n, self.dtype, real = n, diagonals.dtype, diagonals.dtype.kind != "c"
        step = n if n <= _WHOLE else -(-n // min(max(n // _BLOCK, _FEWEST), _MOST))
        if _STRIDE * width <= 2 * step:
            size = min(1 << (max(_STRIDE * width, _SHORTEST) - 1).bit_length(), n + width - 1)
            size = scipy.fft.next_fast_len(size, real)
            self._step, self._overlap = size - width + 1, width - 1
            self._window, self._lowest = range(1 - first - width, self._step - first), 0
            pieces = diagonals[:, :, None]
        else:
            size = scipy.fft.next_fast_len(2 * step - 1, real)
            self._step, self._overlap, self._window = step, step - 1, range(step)
            most = (n - 1) // step
            self._lowest = max(first // step, -most)
            count = min(-(-(first + width - 1) // step), most) - self._lowest + 1
            origin = (self._lowest - 1) * step + 1 - first
            pieces = _cut(diagonals, origin, step, count, 2 * step - 1, size)
        self._fft = Transform(size, real)
        self.spectra = self._fft.forward(pieces)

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
            start = job[1] * step
            windows = _cut(
                x[:, chosen], start + self._window.start, step, count, len(self._window), fft.size
            )
            spectra = fft.forward(windows, len(jobs) == 1)
            del windows
            sums = np.empty((outputs, *spectra.shape[1:]), spectra.dtype)
            share = _SHARE if len(jobs) == 1 else fft.size
            multiply = partial(_multiply, self.spectra, self._lowest, spectra, sums, share)
            for_each(multiply, range(0, sums.shape[3], share))
            del spectra, multiply
            _join(fft.back(sums, len(jobs) == 1), self._overlap, step, y[:, chosen, start:])

        for_each(run, jobs)
        return y


def _cut(x: Array, start: int, step: int, count: int, length: int, size: int) -> Array:
    """Windows on the last axis, ``step`` apart, with zeros beyond its ends and up to ``size``."""
    windows = np.empty((*x.shape[:2], count, size), x.dtype)
    for i in range(count):
        at = start + i * step
        low, high = min(max(-at, 0), length), max(min(x.shape[2] - at, length), 0)
        windows[:, :, i, :low] = windows[:, :, i, high:] = 0
        windows[:, :, i, low:high] = x[:, :, at + low : at + high]
    return windows


def _join(blocks: Array, overlap: int, step: int, y: Array) -> None:
    for i in range(blocks.shape[2]):
        part = y[:, :, i * step : (i + 1) * step]
        part[:] = blocks[:, :, i, overlap : overlap + part.shape[2]]


@jit
def _multiply(
    pieces: Array, lowest: int, spectra: Array, sums: Array, count: int, first: int
) -> None:
    """``sums[o, c, i] = Σ pieces[o, s, i - j - lowest] * spectra[s, c, j]`` at some frequencies."""
    outputs, columns, blocks, length = sums.shape
    for c in range(columns):
        for f in range(first, min(first + count, length), _STRIP):
            for o in range(outputs):
                for i in range(blocks):
                    total = sums[o, c, i, f : f + _STRIP]
                    for k in range(len(total)):
                        total[k] = 0
                    last = i - lowest
                    for s in range(len(spectra)):
                        for j in range(max(0, last - pieces.shape[2] + 1), min(blocks, last + 1)):
                            h, x = pieces[o, s, last - j, f:], spectra[s, c, j, f:]
                            for k in range(len(total)):
                                total[k] += h[k] * x[k]


def by_rows(function: Product, x: Array, dtype: np.dtype[Any]) -> Array:
    """Apply a linear map of contiguous rows of type ``dtype`` to the columns of any ``x``."""
    if x.dtype.kind != "c" or dtype.kind == "c":
        return function(np.ascontiguousarray(x.T, dtype)).T
    real, imaginary = np.split(function(np.ascontiguousarray(np.hstack([x.real, x.imag]).T)), 2)
    return np.asarray(real + 1j * imaginary).T
