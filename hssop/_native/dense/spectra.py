"""The product of a block Toeplitz matrix of spectra with a vector of them, at each frequency."""

import numpy as np

from hssop._native.llvm.views import row, stack_item
from hssop._runtime.arrays import Array
from hssop._runtime.jit import inlined, jit
from hssop._runtime.threads import for_each

_FREQUENCIES = 128  # frequencies multiplied together, so that they stay in L1
_SHARE = 128 * _FREQUENCIES  # the frequencies in one task for a thread


def multiply_spectra(
    pieces: Array, lowest: int, hermitian: bool, x: Array, rows: int, threads: bool
) -> Array:
    """Return ``y[o, c, i] = Σ pieces[o, s, i - j - lowest] * x[s, c, j]``, for ``i < rows``.

    It may overwrite ``x``. If the matrix is ``hermitian``, the pieces start at 0, and that at
    ``-d`` is the conjugate of that at ``d``.
    """
    (outputs, inputs, count, length), blocks = pieces.shape, x.shape[2]
    if len(x) != inputs or x.shape[3] != length or x.dtype != pieces.dtype:
        raise AssertionError("the spectra do not fit each other")
    shape = outputs, x.shape[1], rows, length
    y = x if shape == x.shape else np.empty(shape, x.dtype)
    lowest, count = (1 - count, 2 * count - 1) if hermitian else (lowest, count)
    share = _SHARE if threads else length
    floats = pieces.view(np.float64), x.view(np.float64), y.view(np.float64)

    def multiply(first: int) -> None:
        work = np.empty((outputs * inputs * count + inputs * blocks + 1, 2, _FREQUENCIES))
        _multiply(*floats, lowest, count, first, min(first + share, length), work)

    for_each(multiply, range(0, length, share))
    return y


@jit
def _multiply(
    pieces: Array, x: Array, y: Array, lowest: int, count: int, first: int, last: int, work: Array
) -> None:
    """Copy each range of frequencies first, since spectra of a power of two collide in the
    cache.
    """
    (outputs, columns, rows, _), inputs, blocks = y.shape, len(x), x.shape[2]
    stored, skipped = outputs * inputs * count, count - pieces.shape[2]
    total = stack_item(work, len(work) - 1)
    real, imaginary = row(total, 0), row(total, 1)
    for start in range(first, last, _FREQUENCIES):
        width = min(_FREQUENCIES, last - start)
        for index in range(stored):
            o, s, d = index // (inputs * count), index // count % inputs, index % count - skipped
            _split(pieces[o, s, abs(d), 2 * start :], width, -1.0 if d < 0 else 1.0, work, index)
        for c in range(columns):
            for index in range(inputs * blocks):
                s, j = divmod(index, blocks)
                _split(x[s, c, j, 2 * start :], width, 1.0, work, stored + index)
            for index in range(outputs * rows):
                o, i = divmod(index, rows)
                for k in range(width):
                    real[k] = imaginary[k] = 0.0
                for s in range(inputs):
                    for j in range(max(0, i - lowest - count + 1), min(blocks, i - lowest + 1)):
                        h = stack_item(work, (o * inputs + s) * count + i - lowest - j)
                        v = stack_item(work, stored + s * blocks + j)
                        a, b, p, q = row(h, 0), row(h, 1), row(v, 0), row(v, 1)
                        for k in range(width):
                            u, w = a[k] * p[k] - b[k] * q[k], a[k] * q[k] + b[k] * p[k]
                            real[k], imaginary[k] = real[k] + u, imaginary[k] + w
                out = y[o, c, i, 2 * start :]
                for k in range(width):
                    out[2 * k], out[2 * k + 1] = real[k], imaginary[k]


@inlined
def _split(values: Array, width: int, sign: float, work: Array, index: int) -> None:
    """Split values into their real and imaginary parts, so that each fills whole vectors."""
    real, imaginary = row(stack_item(work, index), 0), row(stack_item(work, index), 1)
    for k in range(width):
        real[k], imaginary[k] = values[2 * k], sign * values[2 * k + 1]
