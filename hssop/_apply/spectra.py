"""The product of a block Toeplitz matrix of spectra with a vector of them, at each frequency."""

import numpy as np

from hssop._core.form import Array
from hssop._core.jit import inlined, jit
from hssop._core.threads import for_each
from hssop._dense.views import entry, row

_STRIP = 128  # frequencies multiplied together, so that they stay in L1
_SHARE = 128 * _STRIP  # frequencies in one thread's turn


def multiply_spectra(pieces: Array, lowest: int, mirrored: bool, x: Array, threads: bool) -> Array:
    """``y[o, c, i] = Σ pieces[o, s, i - j - lowest] * x[s, c, j]``. It may overwrite ``x``.

    If they are ``mirrored``, they start at 0, and the one at ``-d`` is the conjugate of ``d``'s.
    """
    (outputs, inputs, count, length), blocks = pieces.shape, x.shape[2]
    y = x if outputs == inputs else np.empty((outputs, *x.shape[1:]), x.dtype)
    lowest, count = (1 - count, 2 * count - 1) if mirrored else (lowest, count)
    share = _SHARE if threads else length
    floats = pieces.view(np.float64), x.view(np.float64), y.view(np.float64)

    def multiply(first: int) -> None:
        work = np.empty((outputs * inputs * count + inputs * blocks + 1, 2, _STRIP))
        _multiply(*floats, lowest, count, first, min(first + share, length), work)

    for_each(multiply, range(0, length, share))
    return y


@jit
def _multiply(
    pieces: Array, x: Array, y: Array, lowest: int, count: int, first: int, last: int, work: Array
) -> None:
    """Each strip is copied first, since spectra of a power of two collide in the cache."""
    (outputs, columns, blocks, _), inputs = y.shape, len(x)
    held, skipped = outputs * inputs * count, count - pieces.shape[2]
    total = entry(work, len(work) - 1)
    real, imaginary = row(total, 0), row(total, 1)
    for start in range(first, last, _STRIP):
        width = min(_STRIP, last - start)
        for place in range(held):
            o, s, d = place // (inputs * count), place // count % inputs, place % count - skipped
            _split(pieces[o, s, abs(d), 2 * start :], width, -1.0 if d < 0 else 1.0, work, place)
        for c in range(columns):
            for place in range(inputs * blocks):
                s, j = divmod(place, blocks)
                _split(x[s, c, j, 2 * start :], width, 1.0, work, held + place)
            for place in range(outputs * blocks):
                o, i = divmod(place, blocks)
                for k in range(width):
                    real[k] = imaginary[k] = 0.0
                for s in range(inputs):
                    for j in range(max(0, i - lowest - count + 1), min(blocks, i - lowest + 1)):
                        h = entry(work, (o * inputs + s) * count + i - lowest - j)
                        v = entry(work, held + s * blocks + j)
                        a, b, p, q = row(h, 0), row(h, 1), row(v, 0), row(v, 1)
                        for k in range(width):
                            u, w = a[k] * p[k] - b[k] * q[k], a[k] * q[k] + b[k] * p[k]
                            real[k], imaginary[k] = real[k] + u, imaginary[k] + w
                out = y[o, c, i, 2 * start :]
                for k in range(width):
                    out[2 * k], out[2 * k + 1] = real[k], imaginary[k]


@inlined
def _split(values: Array, width: int, sign: float, work: Array, place: int) -> None:
    """Into real and imaginary parts, which fill vectors."""
    real, imaginary = row(entry(work, place), 0), row(entry(work, place), 1)
    for k in range(width):
        real[k], imaginary[k] = values[2 * k], sign * values[2 * k + 1]
