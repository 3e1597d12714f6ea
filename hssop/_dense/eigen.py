"""Eigenvalues and eigenvectors of a dense Hermitian matrix, in O(n³).

These are the steps of LAPACK's ``syevr``, in pieces that are brief enough for Ctrl-C to act between
them: reduce the matrix to a real tridiagonal one, solve that, and transform its vectors back.
"""

from typing import Any

import numpy as np
import scipy.linalg

from hssop._dense import blocked
from hssop._dense.factor import DenseCholesky
from hssop._native.dense import in_place
from hssop._runtime.arrays import Array
from hssop._runtime.norms import max_abs

_PANEL = 32  # the columns that are reduced together, as in LAPACK
_MOST_READ = 4e9  # bytes that one panel may read, since each of its columns reads half the matrix
_MOST_ENTRIES = 4_000_000  # in the eigenvectors that are found in one call
_ALL_AT_ONCE = 8192  # up to this order, all the eigenvalues take about a second
# Eigenvectors from different calls are nearly orthogonal if their eigenvalues are this far apart.
_APART = 1e-11


def dense_eigen(matrix: Array, lo: int, hi: int, vectors: bool) -> tuple[Array, Array | None]:
    """Return eigenvalues ``lo`` to ``hi``, and if asked their vectors. It overwrites the input."""
    A, n = np.asfortranarray(matrix), len(matrix)
    exponent = int(np.frexp(max_abs(A))[1])
    floats = A.T.view(np.float64)
    np.ldexp(floats, -exponent, out=floats)
    diagonal, below, factors = _tridiagonalize(A)
    values = _eigenvalues(diagonal, below, lo, hi)
    if not vectors:
        return np.ldexp(values, exponent), None
    V = np.asarray(_eigenvectors(diagonal, below, values, lo), A.dtype, "F")
    count = max(_PANEL, int(blocked.MOST_WORK / (8 * V.size)))
    for first in reversed(range(0, n - 1, count)):
        some = slice(first, min(first + count, n - 1))
        in_place.unmqr(A[first + 1 :, some], factors[some], V[first + 1 :])
    return np.ldexp(values, exponent), V


def _tridiagonalize(A: Array) -> tuple[Array, Array, Array]:
    """Return two diagonals, and the factors of the reflectors that replace the lower triangle."""
    n, first = len(A), 0
    below, factors = np.empty(n - 1), np.empty(n - 1, A.dtype)
    while first < n - 1:
        rest = A[first:, first:]
        count = min(_PANEL, len(rest) - 1, 1 + int(2 * _MOST_READ / rest.nbytes))
        some = slice(first, first + count)
        below[some], factors[some], W = in_place.latrd(rest, count)
        in_place.her2k(rest[count:, count:], rest[count:, :count], W[count:])
        first += count
    return A.diagonal().real.copy(), below, factors


def _eigenvalues(diagonal: Array, below: Array, lo: int, hi: int) -> Array:
    n = len(diagonal)
    if n <= min(_ALL_AT_ONCE, 20 * (hi + 1 - lo)):  # bisection takes twenty times as long for each
        return scipy.linalg.eigvalsh_tridiagonal(diagonal, below, lapack_driver="sterf")[
            lo : hi + 1
        ]
    count = 1 + _MOST_ENTRIES // n
    pieces = [(first, min(first + count - 1, hi)) for first in range(lo, hi + 1, count)]
    return np.concatenate(
        [scipy.linalg.eigvalsh_tridiagonal(diagonal, below, "i", piece) for piece in pieces]
    )


def _eigenvectors(diagonal: Array, below: Array, values: Array, lo: int) -> Array:
    """Find them in groups that split no cluster, and then make them orthogonal.

    Even within a group, ``stemr`` may leave inner products of over ten thousand roundings.
    """
    n, starts = len(diagonal), [0]
    for index in 1 + np.flatnonzero(np.diff(values) > _APART * n):  # the norm is at most n
        if (index - starts[-1]) * n >= _MOST_ENTRIES:
            starts.append(int(index))
    V = np.empty((n, len(values)))
    for first, stop in zip(starts, [*starts[1:], len(values)], strict=True):
        solve: Any = scipy.linalg.eigh_tridiagonal
        problem = diagonal, below, False, "i", (lo + first, lo + stop - 1)
        try:
            V[:, first:stop] = solve(*problem, lapack_driver="stemr")[1]
        except scipy.linalg.LinAlgError:  # as in syevr, inverse iteration takes over
            V[:, first:stop] = solve(*problem, lapack_driver="stebz")[1]
    gram = np.zeros((len(values),) * 2, order="F")
    blocked.subtract_gram(gram, np.asfortranarray(V))
    return DenseCholesky(-gram).substitute(V.T, adjoint=True).T
