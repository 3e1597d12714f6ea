"""The log-determinant and quadratic forms of a real, positive definite Toeplitz matrix.

They are all that a likelihood needs, and they take no inverse as an operator. The Schur algorithm
gives the pivots and the predictor ``a``. With ``b`` the predictor reversed and shifted down, the
Gohberg–Semencul formula is::

    pivot inv(T) = L(a) L(a)ᵀ − L(b) L(b)ᵀ

Every product in it comes from the one spectrum of ``a``. For any ``x`` with the residual
``r = y − T x``, the form is ``xᵀ (y + r) + rᵀ inv(T) r``. The last term is of second order, so the
formula's solution need not be refined.
"""

import numpy as np

from hssop._dispatch.plan import Declined
from hssop._native.negacyclic import NegacyclicTransform
from hssop._runtime.arrays import EPS, Array
from hssop._runtime.norms import norm2
from hssop._structures.accuracy import SAFE_CONTRACTION, TRUSTED_BACKWARD_ERROR
from hssop._toeplitz.scalar_steps import schur_recursion


def logdet_and_forms(column: Array, rows: Array) -> tuple[float, Array]:
    """Return ``log det T``, and ``yᵀ inv(T) y`` for each row ``y``. The diagonal must be near 1.

    It declines unless it can show that ``T`` is definite and well conditioned, by the tests that
    `_solvers.toeplitz` applies to the same recursion.
    """
    n, fft = len(column), NegacyclicTransform.at_least(2 * len(column), real=True)
    (a,), pivots = schur_recursion(column[None])
    if not pivots.min() > 0:
        raise Declined("a pivot is not positive")
    spectra = fft.forward(np.stack([a, column, column * np.arange(n, 0, -1)]))
    predictor, symbol, pivot = spectra[0].copy(), 2 * spectra[1].real - column[0], pivots[-1]
    norm = 2 * spectra[2].real.max() / n - column[0]  # the Rayleigh quotient of a sinusoid
    del spectra

    residual = fft.inverse(symbol * predictor)[:n]
    residual[0] -= pivot
    error = max(norm2(residual) / norm2(a), EPS * norm)
    bound = 2 * np.abs(a).sum() ** 2 / pivot  # on the norm of the inverse
    if not (error <= TRUSTED_BACKWARD_ERROR * norm and error * bound * n**0.5 < SAFE_CONTRACTION):
        raise Declined("the matrix may be ill-conditioned")

    both, forms = np.stack([predictor.conj(), predictor]), np.empty(len(rows))
    for i, y in enumerate(rows):
        halves = fft.inverse(both * fft.forward(y))
        halves[0, n:] = halves[1, :n] = 0  # which leaves L(a)ᵀ y, and L(b)ᵀ y after n zeros
        first, second = fft.forward(halves)
        x = fft.inverse(first * both[1] - second * both[0])[:n] / pivot
        residual = y - fft.inverse(symbol * fft.forward(x))[:n]
        forms[i] = np.einsum("i,i", x, y + residual)  # BLAS would wake its threads
        if not bound * np.square(norm2(residual)) <= EPS * forms[i] < np.inf:
            raise Declined("the solution needs refining")
    return float(np.log(pivots).sum()), forms
