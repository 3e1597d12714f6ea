"""One product: term by term, in one circulant, or in blocks, whichever costs least."""

import math

import numpy as np
import scipy.fft

from hssop._apply.convolution import Convolution
from hssop._apply.transform import Transform
from hssop._core.checks import first_not_finite
from hssop._core.form import Array
from hssop._core.jit import jit
from hssop._core.norm import peaks_of, times_power_of_two
from hssop._core.threads import for_each
from hssop._dense.convolve import convolve, cost_of, workspace
from hssop._once.batch import Batch

_FFT_CALLS = 45_000  # nanoseconds to enter and leave SciPy's transforms,
_BUTTERFLY = 0.4  # and for each float in each of their passes
_TERMS = 4096  # the most in a sum whose roundings cannot add up to 1e-12
_EVEN = 16  # a factor of each length, since passes of radix 4 are the quickest
_BLOCKED = 1 << 16  # from this many rows and columns, a whole circulant falls out of cache


def multiply(batch: Batch) -> Array:
    if first_not_finite(y := _multiply(batch)) is None:
        return y
    # A sum may have overflowed where the result would not.
    unit, units = (np.frexp(peaks_of(rows))[1] for rows in (batch.diagonals, batch.vectors))
    batch.diagonals = times_power_of_two(batch.diagonals, -unit)
    batch.vectors = times_power_of_two(batch.vectors, -units)
    return times_power_of_two(_multiply(batch), unit[:, None] + units)


def _multiply(batch: Batch) -> Array:
    diagonals, x, rows = batch.diagonals, batch.vectors, batch.rows
    (count, vectors, columns), real = x.shape, x.dtype.kind != "c"
    if not (x.size and rows):
        return np.zeros((count, vectors, rows), x.dtype)
    y = np.empty((count, vectors, rows), x.dtype)
    fft = Transform(_EVEN * scipy.fft.next_fast_len(-(-diagonals.shape[1] // _EVEN), True), real)
    transform = _BUTTERFLY * x.itemsize / 8 * fft.size * math.log2(2 * fft.size)
    by_terms = cost_of(rows, columns, x.dtype)

    def in_terms(i: slice, j: slice) -> None:
        work = workspace(diagonals.shape[1] + columns, x.dtype)
        _convolve_each(diagonals[i], x[i, j], y[i, j], work)

    def in_circulant(i: slice, j: slice) -> None:
        part = x[i, j]
        padded = np.zeros((len(part), 1 + part.shape[1], fft.size), x.dtype)
        padded[:, 0, : diagonals.shape[1]], padded[:, 1:, :columns] = diagonals[i], part
        spectra = fft.forward(padded)
        with np.errstate(all="ignore"):
            spectra[:, 1:] *= spectra[:, :1]
        y[i, j] = fft.back(spectra[:, 1:])[:, :, columns - 1 : columns - 1 + rows]

    def in_blocks(i: int) -> None:
        n = max(rows, columns)
        padded = np.pad(x[i], ((0, 0), (0, n - columns))) if n > columns else x[i]
        matrix = Convolution(diagonals[i, None, None], 1 - columns, n)
        y[i] = matrix.times(padded[None])[0, :, :rows]

    by_fft = _FFT_CALLS / count + (1 + 2 * vectors) * transform
    if vectors * by_terms < by_fft and columns <= _TERMS:
        batch.share_out(in_terms, 0.0, by_terms)
    elif min(rows, columns) < max(_BLOCKED, rows / 2, columns / 2):
        batch.share_out(in_circulant, transform, 2 * transform)
    else:
        for_each(in_blocks, range(count))
    return y


@jit
def _convolve_each(diagonals: Array, x: Array, y: Array, work: Array) -> None:
    for i in range(len(x)):
        for j in range(x.shape[1]):
            convolve(diagonals[i], x[i, j], x.shape[2] - 1, y[i, j], work)
