"""The gradient of a Toeplitz matrix's log-determinant, in O(n log n) after one or two solves.

The derivative of ``log det T`` in the entry at lag ``-k`` is the sum of the diagonal of ``inv(T)``
at lag ``k``. Let ``u`` and ``v`` be the generators in `gohberg_semencul`, and let ``w`` be ``v``
reversed and conjugated. By that formula the sum is::

    Σⱼ (n − k − 2j) u[j + k] conj(w[j])

Its weight is ``(n/2 − (j + k)) + (n/2 − j)``, so it is two correlations. `trace_solve`, and the
gradients of JAX's determinant and likelihood, all come from here. With gaps, the log-determinant
gains that of their capacitance matrix, whose gradient is here too.
"""

import itertools

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from hssop._dense import blocked
from hssop._dispatch import costs
from hssop._fft.transform import FourierTransform
from hssop._runtime.arrays import Array, LinearMap


def inverse_diagonal_sums(u: Array, w: Array | None = None, minus: Array | None = None) -> Array:
    """Return the sums along the diagonals of ``inv(T) − x xᴴ``, for each row ``x`` of ``minus``.

    ``u`` is the first column of ``inv(T)``. If ``T`` is positive definite, ``w`` can be left out.
    The result has one row if ``minus`` is. Index ``k`` of a row is the lag ``k``, for
    ``-n < k < n``.
    """
    n, real = len(u), u.dtype.kind != "c"
    generators = [u / u[0].real ** 0.5] if w is None else [u, w]
    minus, count = np.empty((0, n)) if minus is None else minus, 2 * len(generators)
    rows = np.zeros((count + len(minus), n + 1), u.dtype)
    for i, generator in enumerate(generators):
        rows[2 * i, : len(generator)] = generator
    np.multiply(rows[:count:2], n / 2 - np.arange(n + 1), out=rows[1:count:2])
    rows[count:, :n] = minus
    fft = FourierTransform(scipy.fft.next_fast_len(2 * n - 1, real), real)
    spectra = fft.forward(rows)
    sums = spectra[1:2] * spectra[count - 2].conj()
    sums = 2 * sums.real if w is None else sums + spectra[0] * spectra[3].conj()
    if len(minus):
        sums = sums - (spectra[count:].real ** 2 + spectra[count:].imag ** 2)
    return fft.inverse(sums)


def capacitance_sums(u: Array, gaps: Array, weights: Array, solve: LinearMap) -> Array:
    """Return what some gaps add to the sums of a real and positive definite ``T``, from lag 0 on.

    That is the gradient of ``log det C`` for the capacitance matrix ``C``, whose inverse is the
    ``weights``. ``C`` is part of ``(L(u) L(u)ᵀ − L(v) L(v)ᵀ) / u[0]``, where ``v`` is ``u``
    reversed and shifted down. The chain rule through that formula, and then through ``T u = e₀``,
    takes one more ``solve``.
    """
    n, fft = len(u), FourierTransform.linear(len(u))
    in_u, in_v = _triangle_gradients(np.stack([u, np.append(0, u[:0:-1])]), gaps, weights)
    in_u[1:] -= in_v[:0:-1]
    in_u[0] -= len(gaps) / 2
    spectra = fft.forward(np.stack([solve(in_u[:, None] * (2 / u[0]))[:, 0], u]))
    return -fft.inverse((spectra[0] * spectra[1].conj()).real)[:n]


def _triangle_gradients(generators: Array, gaps: Array, weights: Array) -> Array:
    """Return ``Σ weights[a, b] x[k + b − a]`` over gaps ``a ≥ k`` and ``b``, for each row ``x``.

    The gaps ``a`` are taken in groups. Up to a group's first gap, its share is one correlation with
    the sums along its diagonals. From there on it comes from a matrix product.
    """
    n, fft = generators.shape[1], FourierTransform.linear(generators.shape[1])
    groups = gaps // costs.gap_group_length(n, len(gaps))
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    result, spectra = np.zeros_like(generators), fft.forward(generators)
    for start, stop in itertools.pairwise([*starts, len(gaps)]):
        lags = n - 1 + gaps - gaps[start:stop, None]
        sums = np.roll(np.bincount(lags.ravel(), weights.T[start:stop].ravel(), fft.size), 1 - n)
        reach = gaps[start] + 1
        result[:, :reach] += fft.inverse(spectra * fft.forward(sums).conj())[:, :reach]
    past_first = gaps - np.repeat(gaps[starts], np.diff(starts, append=len(gaps)))
    if width := int(past_first.max()):
        back = np.arange(width)
        wanted = back < past_first[:, None]
        for generator, row in zip(generators, result, strict=True):
            windows = sliding_window_view(np.pad(generator, (width - 1, 0)), width)[gaps, ::-1]
            terms = blocked.product(weights, windows)[wanted]
            row += np.bincount((gaps[:, None] - back)[wanted], terms, n)
    return result
