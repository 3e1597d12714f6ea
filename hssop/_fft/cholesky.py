"""Solves with the Cholesky factor ``L`` of a positive definite Toeplitz matrix, in O(n log² n).

Row ``k`` of ``inv(L)`` is the predictor of order ``k``, reversed, over the root of its pivot. So
data that ride through Schur's recursion, as one more pair of series, come out as ``inv(L) @ y``.
The same steps, transposed and taken backward, give ``inv(L)ᴴ @ z``.
"""

import numpy as np

from hssop._core.accuracy import not_definite
from hssop._core.form import Array
from hssop._core.jit import jit
from hssop._fft import schur
from hssop._fft.convolution import by_rows
from hssop._fft.transform import Transform


class Cholesky:
    """The recursion's steps, kept to be replayed: about ``2 log₂(n / 500)`` vectors."""

    def __init__(self, column: Array) -> None:
        self._transfers: dict[int, Array] = {}
        with np.errstate(all="ignore"):
            recursion = schur.recurse(column[None], self._transfers.__setitem__)
        pivots = recursion.pivots.real
        if not ((pivots > 0) & (pivots < np.inf)).all():
            raise not_definite()
        self.diagonal, self._alphas = np.sqrt(pivots), recursion.reflections[0]
        self._leaf, self._dtype = schur.leaf_size(len(column) - 1), column.dtype

    @property
    def arrays(self) -> list[Array]:
        return [self.diagonal, self._alphas, *self._transfers.values()]

    def solve(self, y: Array) -> Array:
        """``inv(L) @ y``."""

        def solve_rows(y: Array) -> Array:
            errors = y.copy()
            self._forward(np.stack([y[:, 1:], y[:, :-1]], axis=1), 0, errors)
            return np.asarray(errors / self.diagonal)

        return by_rows(solve_rows, y, self._dtype)

    def solve_adjoint(self, z: Array) -> Array:
        """``inv(L)ᴴ @ z``."""

        def solve_rows(z: Array) -> Array:
            weights, x = z / self.diagonal, np.zeros_like(z)
            pairs = self._backward(weights, 0, len(self._alphas))
            x[:, 0], x[:, 1:] = weights[:, 0], pairs[:, 0]
            x[:, :-1] += pairs[:, 1]
            return x

        return by_rows(solve_rows, z, self._dtype)

    def _forward(self, pairs: Array, start: int, errors: Array) -> None:
        steps = pairs.shape[2]
        if steps <= self._leaf:
            _predict(pairs.copy(), self._alphas, start, errors)
            return
        half = schur.first_half(steps, self._leaf)
        self._forward(pairs[:, :, :half], start, errors)
        fft = Transform(2 * half, self._dtype.kind != "c")
        spectra = fft.forward(pairs)
        schur.advance(self._transfers[start + half], spectra)
        self._forward(fft.back(spectra)[:, :, half:steps], start + half, errors)

    def _backward(self, weights: Array, start: int, steps: int) -> Array:
        if steps <= self._leaf:
            pairs = np.zeros((len(weights), 2, steps), self._dtype)
            _unpredict(pairs, self._alphas, start, weights)
            return pairs
        half = schur.first_half(steps, self._leaf)
        fft = Transform(2 * half, self._dtype.kind != "c")
        pairs = np.zeros((len(weights), 2, fft.size), self._dtype)
        pairs[:, :, half:steps] = self._backward(weights, start + half, steps - half)
        spectra = fft.forward(pairs)
        schur.compose(self._transfers[start + half].conj(), spectra)
        pairs = fft.back(spectra)[:, :, :steps]
        pairs[:, :, :half] += self._backward(weights, start, half)
        return pairs


@jit
def _rotate(p: Array, q: Array, alpha: complex) -> None:
    """One step on two series of one length, but for its shift."""
    for j in range(len(p)):
        p[j], q[j] = p[j] - alpha * q[j], q[j] - alpha.conjugate() * p[j]


@jit
def _predict(pairs: Array, alphas: Array, start: int, errors: Array) -> None:
    steps = pairs.shape[2]
    for i in range(len(pairs)):
        for k in range(steps):
            _rotate(pairs[i, 0, k:], pairs[i, 1, : steps - k], alphas[start + k])
            errors[i, start + k + 1] = pairs[i, 0, k]


@jit
def _unpredict(pairs: Array, alphas: Array, start: int, weights: Array) -> None:
    """The adjoint of `_predict`, whose steps are Hermitian."""
    steps = pairs.shape[2]
    for i in range(len(pairs)):
        for k in range(steps - 1, -1, -1):
            pairs[i, 0, k] = weights[i, start + k + 1]
            _rotate(pairs[i, 0, k:], pairs[i, 1, : steps - k], alphas[start + k])
