"""Products with multilevel Toeplitz matrices in O(N log N), by circulant embeddings.

A transform of several axes goes one axis at a time. The rows that hold only padding are never
transformed, nor are those of the result that will be cut off. The first axis is transformed,
multiplied by the spectrum and transformed back in strips, while each is in the cache. A kernel with
a small support is applied to tiles of the grid, by the overlap-save method.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import scipy.fft

from hssop._fft.transform import along_axis
from hssop._runtime.arrays import Array, by_rows
from hssop._runtime.threads import for_each, limited_to

# About this many entries are transformed in one call, so that they stay in the cache.
_JOB = 1 << 17
_WHOLE = 3 << 15  # up to this many, cutting an array into slabs and strips costs more than it saves
# A tile is at least this many times as long as the kernel is wide, and has about this many entries.
_STRIDE, _TILE = 6, 1 << 16


def wrapped(values: Array, sizes: Sequence[int]) -> Array:
    """Return the first column of a circulant, by adding up the lags that agree modulo its sizes.

    Lag zero is in the middle of ``values``.
    """
    for axis, size in enumerate(sizes):
        moved = np.moveaxis(values, axis, 0)
        values = np.zeros((*values.shape[:axis], size, *values.shape[axis + 1 :]), values.dtype)
        first = 0
        while first < len(moved):
            start = (first - len(moved) // 2) % size
            piece = moved[first : first + size - start]
            np.moveaxis(values, axis, 0)[start : start + len(piece)] += piece
            first += len(piece)
    return values


def fast_sizes(least: Iterable[int], real: bool) -> tuple[int, ...]:
    return tuple(scipy.fft.next_fast_len(int(size), real) for size in least)


def spectrum_of(values: Array, sizes: Sequence[int]) -> Array:
    """Return the eigenvalues of the `wrapped` circulant. A real one has half of the last axis."""
    spectrum = wrapped(values, sizes)
    for axis in reversed(range(len(sizes))):
        real = spectrum.dtype.kind != "c"
        spectrum = along_axis("rfft" if real else "fft", spectrum, axis, shared=True)
    return spectrum


def symbol_of_even(values: Array, sizes: Sequence[int]) -> Array:
    """Return the symbol of a kernel that is even in each axis, at the angles ``πj / size`` up to π.

    Those but the last are its eigenvalues under reflecting edges, which the cosine transform
    diagonalizes. Those but the first belong likewise to odd reflections and the sine transform.
    """
    symbol = values[tuple(slice(length // 2, None) for length in values.shape)]
    for axis, size in enumerate(sizes):
        symbol = along_axis("dct", symbol, axis, size + 1, shared=True, type=1)
    return symbol


class Diagonalized:
    """A matrix of those ``sizes``, given by its eigenvalues under a ``transform`` of each axis.

    With ``"fft"`` it is a multilevel circulant, and they are a `spectrum_of`, which may be real.
    The others are ``"dct"`` and ``"dst"``.
    """

    def __init__(
        self, spectrum: Array, sizes: Sequence[int], dtype: np.dtype[Any], transform: str = "fft"
    ) -> None:
        periodic, self._inner = transform == "fft", (transform, "i" + transform)
        self._last = ("rfft", "irfft") if periodic and dtype.kind != "c" else self._inner
        self._work_type = np.dtype(complex) if periodic else dtype
        self.sizes, self._shape = tuple(sizes), spectrum.shape
        flat = spectrum.reshape(len(spectrum), -1)
        # The rows of a strip whose width is a power of two would collide in the cache.
        self._width = flat.shape[1] if flat.size <= _WHOLE else 4 * (_JOB // len(flat) // 8 | 1)
        firsts = range(0, flat.shape[1], self._width)
        self._strips = [flat[:, first : first + self._width].copy() for first in firsts]

    def storage(self) -> Iterable[object]:
        return self._strips

    def eigenvalues(self) -> Iterable[Array]:
        return self._strips

    def apply(self, x: Array, out: Array, starts: Sequence[int]) -> None:
        """Multiply ``x`` padded with zeros, and put the entries from ``starts`` on into ``out``.

        Each has one axis more than the matrix, at the front, for the vectors.
        """
        wanted = [slice(at, at + n) for at, n in zip(starts, out.shape[1:], strict=True)]
        if len(x) * math.prod(self._shape) <= _WHOLE:
            rows = self._multiply(self._transform(x).reshape(*x.shape[:2], -1), 0)[:, wanted[0]]
            out[:] = self._restore(rows.reshape(*rows.shape[:2], *self._shape[1:]), wanted)
            return
        work = np.empty((len(x), max(x.shape[1], out.shape[1]), *self._shape[1:]), self._work_type)
        flat, slabs = work.reshape(*work.shape[:2], -1), max(-(-work.size // _JOB), 2)
        step = -(-work.shape[1] // slabs)

        def transform_slab(first: int) -> None:
            slab = self._transform(x[:, first : first + step])
            work[:, first : first + slab.shape[1]] = slab

        def multiply_strip(number: int) -> None:
            strip = flat[:, :, number * self._width : (number + 1) * self._width]
            strip[:, : out.shape[1]] = self._multiply(strip[:, : x.shape[1]], number)[:, wanted[0]]

        def restore_slab(first: int) -> None:
            some = slice(first, min(first + step, out.shape[1]))
            out[:, some] = self._restore(work[:, some], wanted)

        for_each(transform_slab, range(0, x.shape[1], step))
        for_each(multiply_strip, range(len(self._strips)))
        for_each(restore_slab, range(0, out.shape[1], step))

    def _transform(self, slab: Array) -> Array:
        """Transform every axis of the matrix but its first."""
        slab = along_axis(self._last[0], slab, len(self.sizes), self.sizes[-1])
        for axis in range(len(self.sizes) - 1, 1, -1):
            slab = along_axis(self._inner[0], slab, axis, self.sizes[axis - 1])
        return slab

    def _multiply(self, strip: Array, number: int) -> Array:
        """Transform the first axis, multiply by a strip of the spectrum, and transform back."""
        spectra = along_axis(self._inner[0], strip, 1, self.sizes[0], overwrite=True)
        with np.errstate(all="ignore"):
            spectra *= self._strips[number]
        return along_axis(self._inner[1], spectra, 1, overwrite=True)

    def _restore(self, slab: Array, wanted: Sequence[slice]) -> Array:
        """Undo `_transform`, and keep the ``wanted`` part of each of those axes."""
        for axis in range(2, last := len(self.sizes)):
            slab = along_axis(self._inner[1], slab, axis, overwrite=True)
            slab = slab[(slice(None),) * axis + (wanted[axis - 1],)]
        slab = along_axis(self._last[1], slab, last, self.sizes[-1], overwrite=True)
        return slab[..., wanted[-1]]


def _tile_size(side: int, reach: int, shortest: float) -> int:
    """Return the length, up to twice the ``shortest``, whose tiles take the least work in all."""
    first = math.ceil(shortest / 16)  # lengths with a large power of two are the quickest
    sizes = [16 * size for size in fast_sizes(range(first, 2 * first), real=True)]
    return min(sizes, key=lambda size: -(-side // (size - 2 * reach)) * size * math.log(size))


class GridConvolution:
    """The matrix of a kernel on a grid of 2 or 3 axes. Lag zero is in the middle of ``values``."""

    def __init__(self, values: Array, grid: Sequence[int], hermitian: bool) -> None:
        self._grid, self.dtype = tuple(grid), values.dtype
        sizes, self._tiles = [], []
        for side, width in zip(grid, values.shape, strict=True):
            reach, shortest = width // 2, max(_STRIDE * width, _TILE ** (1 / len(grid)))
            if 2 * (size := _tile_size(side, reach, shortest)) <= side:
                step = size - 2 * reach
            else:
                (size,), step = fast_sizes([side + reach], self.dtype.kind != "c"), side
            sizes.append(size)
            # Each tile reads this slice of the axis, and writes that one.
            self._tiles.append(
                [
                    (slice(max(at - reach, 0), at + step + reach), slice(at, at + step))
                    for at in range(0, side, step)
                ]
            )
        with np.errstate(all="ignore"):
            spectrum = spectrum_of(values, sizes)
        self.circulant = Diagonalized(spectrum.real if hermitian else spectrum, sizes, self.dtype)

    def storage(self) -> Iterable[object]:
        return (self.circulant,)

    def least_real_part(self) -> float:
        """Return a lower bound on ``Re(xᴴ A x)`` for unit vectors, which may be minus infinity.

        Unless it is cut into tiles, the matrix is a principal submatrix of its circulant.
        """
        if any(len(tiles) > 1 for tiles in self._tiles):
            return -math.inf
        return min(float(strip.real.min()) for strip in self.circulant.eigenvalues())

    def matmat(self, x: Array) -> Array:
        return on_grid(self._apply, x, self._grid, self.dtype)

    def rmatmat(self, x: Array) -> Array:
        """Multiply by the adjoint, which is the matrix reversed and conjugated."""
        return self.matmat(x[::-1].conj())[::-1].conj()

    def _apply(self, x: Array, y: Array) -> None:
        batch = max(_WHOLE // math.prod(self.circulant.sizes), 1)
        vectors = [(slice(first, first + batch),) * 2 for first in range(0, len(x), batch)]
        jobs = list(itertools.product(vectors, *self._tiles))

        def multiply(job: tuple[tuple[slice, slice], ...]) -> None:
            read, written = zip(*job, strict=True)
            starts = [out.start - given.start for given, out in job[1:]]
            with limited_to(1 if len(jobs) > 3 else len(x[0].flat)):
                self.circulant.apply(x[read], y[written], starts)

        for_each(multiply, jobs)


def on_grid(
    apply: Callable[[Array, Array], None], x: Array, grid: Sequence[int], dtype: np.dtype[Any]
) -> Array:
    """Multiply columns by a map that reads and writes arrays of shape ``(vectors, *grid)``."""

    def multiply(rows: Array) -> Array:
        y = np.empty_like(rows)
        if len(rows):
            apply(rows.reshape(len(rows), *grid), y.reshape(len(rows), *grid))
        return y

    return by_rows(multiply, x, dtype)
