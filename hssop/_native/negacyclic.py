"""The FFT for products of polynomials modulo ``zᴸ + 1``, where ``L`` is a power of two.

Toeplitz products and the Schur algorithm pick their own lengths and only multiply spectra, so the
frequencies may come in any order. That spares the passes that a general FFT spends on bit reversal,
and on untangling the spectrum of real data. This one is several times as quick as SciPy's, at the
same accuracy.

A *block* is a remainder modulo ``zᵐ − w²``, and ``w`` is its *root*. Butterflies split block ``k``
into its remainders modulo ``z^(m/2) ∓ w``, which are the blocks ``2k`` and ``2k + 1``. A complex
series is block 1, whose modulus is ``zᴸ + 1``. A real one is determined by its block 2, modulo
``z^(L/2) − i``, whose real and imaginary parts are just the two halves of the series. That is the
right-angle convolution of Crandall and Fagin, "Discrete Weighted Transforms and Large-Integer
Arithmetic", Mathematics of Computation 62 (1994).
"""

from typing import Any, NamedTuple

import numpy as np

from hssop._native.llvm import butterflies
from hssop._native.llvm.butterflies import COMPLEX, SMALLEST_BLOCK
from hssop._native.llvm.intrinsics import address_of, bit_length
from hssop._runtime.arrays import Array
from hssop._runtime.jit import inlined, jit
from hssop._runtime.threads import for_each

_SHORTEST = 32  # the least length of a transform, on any processor
_IN_CACHE = 1024  # a block with this many values stays in L1
_THREADED = 1 << 16  # this many values repay waking another thread

_roots = butterflies.roots(0)


class NegacyclicTransform(NamedTuple):
    """The transform of one length, along the last axis.

    A spectrum has the values at the roots of ``z^(size/2) = i`` and then, unless the series is
    real, those at the roots of ``z^(size/2) = −i``.
    """

    size: int
    real: bool

    @staticmethod
    def at_least(size: int, real: bool) -> "NegacyclicTransform":
        return NegacyclicTransform(max(1 << (size - 1).bit_length(), _SHORTEST), real)

    def forward(self, x: Array, threads: bool = True) -> Array:
        """Transform ``x``, after padding it with zeros."""
        length, dtype = self._checked_length(), float if self.real else complex
        if x.dtype != dtype or not 0 < x.shape[-1] <= self.size:
            raise AssertionError("the series does not fit the transform")
        rows = x.reshape(-1, x.shape[-1])
        if rows.strides[1] != rows.itemsize:
            rows = rows.copy()
        spectra, floats = np.empty((len(rows), length), complex), rows.shape[1] * (2 - self.real)
        _in_rows(threads, spectra, rows.ctypes.data, rows.strides[0], floats, self.real, False)
        return spectra.reshape(*x.shape[:-1], length)

    def inverse(self, spectra: Array, threads: bool = True) -> Array:
        """Undo `forward`. It may overwrite ``spectra``."""
        length = self._checked_length()
        if spectra.dtype != complex or spectra.shape[-1] != length:
            raise AssertionError("the spectra do not fit the transform")
        rows = np.ascontiguousarray(spectra).reshape(-1, length)
        x = np.empty((*spectra.shape[:-1], self.size), float if self.real else complex)
        _in_rows(threads, rows, x.ctypes.data, COMPLEX * length, 2 * length, self.real, True)
        return x

    def _checked_length(self) -> int:
        """Return the length of a spectrum."""
        if self.size < _SHORTEST or self.size & (self.size - 1):
            raise AssertionError("there is no transform of this length")
        return self.size // 2 if self.real else self.size


def _in_rows(threads: bool, spectra: Array, *arguments: Any) -> None:
    """Call `_transform` on all the rows. The longest table of roots so far is kept."""
    global _roots
    count, length = spectra.shape
    if len(table := _roots) < (blocks := 3 * length // SMALLEST_BLOCK):
        table = _roots = butterflies.roots(blocks)
    if threads and count > (step := max(_THREADED // length, 1)):
        for_each(
            lambda first: _transform(first, min(first + step, count), table, spectra, *arguments),
            range(0, count, step),
        )
    else:
        _transform(0, count, table, spectra, *arguments)


@jit
def _transform(
    first: int, stop: int, table: Array, spectra: Array, series: int, stride: int, floats: int,
    real: bool, inverse: bool,
) -> None:  # fmt: skip
    """Transform some rows. It works depth first, so that most passes are within the cache."""
    length, roots = spectra.shape[1], address_of(table)
    piece, splits = min(length, _IN_CACHE), bit_length(length // SMALLEST_BLOCK) - 1
    passes = 1 + (splits + 1) // 2
    for i in range(first, stop):
        cells, own = address_of(spectra) + i * length * COMPLEX, series + i * stride
        if not inverse:
            butterflies.fill_cells(real, cells, length, own, floats)
        for start in range(0, length, piece):
            for turn in range(passes):
                height = turn if inverse else passes - 1 - turn
                size = min(SMALLEST_BLOCK << 2 * height, length)
                # A large block is split before its first piece, and is joined after its last.
                at = start + piece - max(size, piece) if inverse else start
                if at & (size - 1) == 0:
                    block = ((2 if real else 1) * length + at) // size
                    count, halves = max(piece // size, 1), 2 * height > splits
                    _split(inverse, cells + at * COMPLEX, count, size, halves, block, roots)
        if inverse:
            butterflies.empty_cells(real, cells, length, own, 1 / length)


@inlined
def _split(
    inverse: bool, cells: int, count: int, size: int, halves: bool, block: int, roots: int
) -> None:
    if size == SMALLEST_BLOCK:
        butterflies.split_into_values(inverse, cells, count, block, roots)
    elif halves:
        butterflies.split_in_two(inverse, cells, count, size, block, roots)
    else:
        butterflies.split_in_four(inverse, cells, count, size, block, roots)
