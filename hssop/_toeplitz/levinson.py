"""Levinson's recursion for batches of small systems, in O(n²) each and with no Python between them.

The recursion gives the *predictors* ``a`` and ``b``, with ``T a = pivot e₀`` and
``T b = pivot eₙ₋₁``. The Gohberg–Semencul formula makes the inverse from them, and iterative
refinement makes that backward stable. There is no pivoting, so a system whose solution is not
proved accurate is marked as failed.
"""

from typing import Any

import numpy as np

from hssop._native.dense.convolve import convolution_workspace, convolve
from hssop._native.hints import never_inline
from hssop._runtime.arrays import EPS, Array
from hssop._runtime.jit import jit
from hssop._runtime.probes import probe_vector
from hssop._structures.accuracy import (
    ATTAINABLE_BACKWARD_ERROR,
    SAFE_CONTRACTION,
    SINGULAR_CONDITION,
    VANISHED_RESIDUAL,
)


def solve(diagonals: Array, b: Array, x: Array, failed: Array) -> Array:
    """Fill in ``x`` for a `BroadcastSystems`, and set ``failed`` for each matrix where it is
    useless.

    ``failed`` is never cleared, so calls for different vectors of one matrix may share it. Returns
    the pivots of the last matrix, which are the ratios of its successive leading minors.
    """
    count, _, n = b.shape
    if (diagonals.shape, x.shape, failed.shape) != ((count, 2 * n - 1), b.shape, (count,)):
        raise AssertionError("the arrays do not fit")
    vectors = np.empty((7, n + 1), b.dtype)
    vectors[-1, :n] = probe_vector(n)[:, 0]
    b = b if b.flags.writeable else b.copy()  # Numba would compile the loop again for it
    _solve_each(diagonals, b, x, failed, vectors, convolution_workspace(3 * n, b.dtype))
    return vectors[5, :n]


@jit
def _solve_each(
    diagonals: Array, b: Array, x: Array, failed: Array, vectors: Array, work: Array
) -> None:
    n = b.shape[2]
    first, last, probe = vectors[0, :n], vectors[1, :n], vectors[-1, :n]
    residual, inner, outer = vectors[2, :n], vectors[3, :n], vectors[4, :n]
    for i in range(len(b)):
        T = diagonals[i]
        pivot, predictors, definite = _predictors(
            T, first, last, vectors[3], vectors[4], vectors[5]
        )
        norm, reciprocal = _norms(T)[0], np.divide(1.0, pivot)
        bound = 2 * _norms(first)[0] * _norms(last)[0] * abs(reciprocal)  # on the formula's norm
        gain = bound * n**0.5

        # The formula's residual is the formula again, with the predictors' in their place. The
        # recursion is stable on a well-conditioned definite matrix, so there none is measured.
        contraction = n * EPS * norm * gain
        if not (definite and contraction < SAFE_CONTRACTION):
            contraction = EPS * norm * gain
            for which in range(predictors):
                convolve(T, vectors[which, :n], n - 1, residual, work)
                residual[which * (n - 1)] -= pivot
                contraction += _norms(residual)[1] / _norms(vectors[which, :n])[1] * gain

        # If that proves nothing, a random probe is solved first, as vector -1. Its residual cannot
        # vanish for a singular T unless the recursion has been accurate, and then the bound shows
        # that T is singular.
        good, proven = norm * bound < SINGULAR_CONDITION, contraction < SAFE_CONTRACTION
        for j in range(0 if proven else -1, b.shape[1]):
            given, found, error = probe if j < 0 else b[i, j], x[i, max(j, 0)], np.inf
            for k in range(n):
                residual[k], found[k] = given[k], 0
            while good:
                for term in range(2):  # L(a) U(~b), and then L(z b) U(z ~a)
                    convolve(vectors[1 - term, :n], residual, n - 1 + term, inner, work)
                    convolve(vectors[term, :n], inner, -term, outer, work)
                    for k in range(n):
                        found[k] += (1 - 2 * term) * reciprocal * outer[k]
                if proven and error * contraction <= EPS:
                    break
                convolve(T, found, n - 1, outer, work)
                before, scale, goal = error, 1.0, VANISHED_RESIDUAL
                if j < 0:  # each step stands alone, so that rounding sets no floor
                    for k in range(n):
                        residual[k], found[k] = residual[k] - outer[k], 0
                else:
                    for k in range(n):
                        residual[k] = given[k] - outer[k]
                    scale = norm * _norms(found)[1] + _norms(given)[1]
                    goal = ATTAINABLE_BACKWARD_ERROR
                size = _norms(residual)[1]
                if size <= goal * scale < np.inf:
                    break
                error = size / scale
                good = 0 < error < before / 2
        if not good:
            failed[i] = True


@jit
def _predictors(
    T: Array, a: Array, b: Array, column: Array, row: Array, pivots: Array
) -> tuple[Any, int, bool]:
    """Fill in ``a``, ``b`` and ``pivots``.

    Returns the last pivot, the number of independent predictors, and whether the matrix is positive
    definite. ``a`` grows to the right and ``b`` to the left, so that neither is ever shifted. For a
    Hermitian matrix each is the other reversed and conjugated, so only the first half of each is
    updated.
    """
    never_inline()
    n, differences = len(a), 0
    for k in range(n):
        column[n - k], row[k], a[k], b[k] = T[n - 1 + k], T[n - 1 - k], 0, 0
        differences += T[n - 1 + k] != T[n - 1 - k].conjugate()
    column[0] = row[n] = 0
    a[0] = b[n - 1] = 1
    hermitian, pivot, below, above = differences == 0, row[0], column[n - 1], row[1]
    definite, pivots[0] = hermitian, pivot
    for size in range(2, n + 1):
        alpha, beta = np.divide(below, pivot), np.divide(above, pivot)
        pivot -= alpha * above
        count = (size + 1) // 2 if hermitian else size
        shifted, lags, middle = b[n - size :], column[n - size :], hermitian and size % 2 == 1
        if middle:
            a[count - 1] = shifted[count - 1].conjugate()
        below = above = row[n]  # what the predictors leave in the next rows
        for j in range(count):
            first, last = a[j] - alpha * shifted[j], shifted[j] - beta * a[j]
            below, above = below + lags[j] * first, above + row[j + 1] * last
            a[j], shifted[j] = first, last
        if hermitian:
            below += above.conjugate() - middle * lags[count - 1] * a[count - 1]
            above, pivot = below.conjugate(), (pivot + pivot.conjugate()) * 0.5
            definite &= (alpha * beta).real < 1
        pivots[size - 1] = pivot
    for k in range(n // 2 * hermitian):
        a[n - 1 - k], b[n - 1 - k] = b[k].conjugate(), a[k].conjugate()
    return pivot, 2 - hermitian, definite


@jit
def _norms(x: Array) -> tuple[float, float]:
    """Return the 1-norm of the real and imaginary parts, and the 2-norm, without overflow."""
    never_inline()
    total = square = 0.0
    for k in range(len(x)):
        total += abs(x[k].real) + abs(x[k].imag)
    factor = 1 / total if total else 0.0
    for k in range(len(x)):
        square += (factor * x[k].real) ** 2 + (factor * x[k].imag) ** 2
    return total, total * square**0.5
