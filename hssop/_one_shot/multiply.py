"""One-shot products: term by term, by one circulant embedding, or by FFTs of blocks."""

import numpy as np
import scipy.fft

from hssop._dispatch import costs, selector
from hssop._dispatch.plan import Algorithm
from hssop._fft.convolution import Convolution
from hssop._fft.transform import FourierTransform
from hssop._native.dense.convolve import convolution_workspace, convolve
from hssop._one_shot.broadcast import BroadcastSystems
from hssop._runtime.arrays import Array
from hssop._runtime.checks import first_not_finite
from hssop._runtime.jit import jit
from hssop._runtime.norms import row_maxima, times_power_of_two
from hssop._runtime.threads import for_each

# Each transform's length is a multiple of this, since passes of radix 4 are the quickest.
_EVEN = 16


def multiply_systems(systems: BroadcastSystems) -> Array:
    if first_not_finite(y := _multiply(systems)) is None:
        return y
    # A sum may have overflowed where the result would not.
    unit, units = (np.frexp(row_maxima(rows))[1] for rows in (systems.diagonals, systems.vectors))
    systems.diagonals = times_power_of_two(systems.diagonals, -unit)
    systems.vectors = times_power_of_two(systems.vectors, -units)
    return times_power_of_two(_multiply(systems), unit[:, None] + units)


def _multiply(systems: BroadcastSystems) -> Array:
    diagonals, x, rows = systems.diagonals, systems.vectors, systems.rows
    (count, vectors, columns), real = x.shape, x.dtype.kind != "c"
    if not (x.size and rows):
        return np.zeros((count, vectors, rows), x.dtype)
    y = np.empty((count, vectors, rows), x.dtype)
    fft = FourierTransform(
        _EVEN * scipy.fft.next_fast_len(-(-diagonals.shape[1] // _EVEN), True), real
    )

    def in_terms(i: slice, j: slice) -> None:
        work = convolution_workspace(diagonals.shape[1] + columns, x.dtype)
        _convolve_each(diagonals[i], x[i, j], y[i, j], work)

    def in_circulant(i: slice, j: slice) -> None:
        part = x[i, j]
        padded = np.zeros((len(part), 1 + part.shape[1], fft.size), x.dtype)
        padded[:, 0, : diagonals.shape[1]], padded[:, 1:, :columns] = diagonals[i], part
        spectra = fft.forward(padded)
        with np.errstate(all="ignore"):
            spectra[:, 1:] *= spectra[:, :1]
        y[i, j] = fft.inverse(spectra[:, 1:])[:, :, columns - 1 : columns - 1 + rows]

    def in_blocks(i: int) -> None:
        matrix = Convolution(diagonals[i, None, None], 1 - columns, rows, columns=columns)
        y[i] = matrix.apply(x[i][None])[0]

    words = 1 if real else 2
    step = selector.one_shot_product(rows, columns, count, vectors, words, fft.size).choice()
    if step is Algorithm.DIRECT_SUM:
        systems.share_out(in_terms, 0.0, costs.direct_sum(rows, columns, words))
    elif step is Algorithm.CIRCULANT:
        transform = costs.transform(fft.size, words)
        systems.share_out(in_circulant, transform, 2 * transform)
    else:
        for_each(in_blocks, range(count))
    return y


@jit
def _convolve_each(diagonals: Array, x: Array, y: Array, work: Array) -> None:
    for i in range(len(x)):
        for j in range(x.shape[1]):
            convolve(diagonals[i], x[i, j], x.shape[2] - 1, y[i, j], work)
