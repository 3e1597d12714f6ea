"""The covariance of the observed values as a dense matrix: for few of them, or as a last resort."""

import contextlib

import numpy as np
from scipy.linalg import blas, lapack

from hssop._core import checks
from hssop._core.accuracy import Conditioning, harmless_gain
from hssop._core.blas import serial_blas
from hssop._core.form import EPS, Array
from hssop._core.jit import jit
from hssop._core.noise import fixed_noise
from hssop._core.norm import norm_from_image
from hssop._gaussian.model import Model, no_covariance

_BATCH = 1 << 20  # entries of the covariance with other points, made at a time,
_FEWEST = 256  # or columns, if those are more: each batch reads the whole factor
_UNTHREADED = range(64, 1024)  # orders at which BLAS would wake its threads, to no purpose


class DenseCovariance:
    """Cholesky's factor, after a scaling to a unit diagonal that takes up any uneven noise."""

    def __init__(self, model: Model) -> None:
        self._model, self._column, size = model, model.lags.in_full()[0], model.size
        checks.require_memory(size**2, float, "the covariance of the observed values")
        diagonal = np.full(size, model.prior + model.noise)
        if not diagonal.min() > 0:
            raise no_covariance()
        self._weights = weights = diagonal**-0.5
        matrix = self._with(model.points, weights)
        matrix.flat[:: size + 1] = 1
        norm = float(np.abs(matrix[:, (weights.argmax(), size // 2)]).sum(axis=0).max())  # roughly
        with self._threads(), np.errstate(all="ignore"):
            self._factor, failed = lapack.dpotrf(matrix, lower=True, clean=False, overwrite_a=True)
            gain, enough = np.inf, harmless_gain(norm, 2 * EPS * norm)
            if not failed:
                image = self._solve_scaled(fixed_noise(size))
                gain = norm_from_image(
                    image, self._solve_scaled, lambda: self._solve_scaled, enough
                )
        self.conditioning = Conditioning(norm * gain, 2 * EPS * norm * gain)
        if self.conditioning.singular:
            raise no_covariance()
        self.logdet = 2 * float(np.log(self._factor.diagonal() / weights).sum())

    def _threads(self) -> contextlib.AbstractContextManager[None]:
        return serial_blas() if self._model.size in _UNTHREADED else contextlib.nullcontext()

    def _with(self, others: Array, weights: Array) -> Array:
        """The signal's covariance with some points, with its rows and its columns scaled."""
        transposed = np.empty((len(others), self._model.size))
        _fill(self._column, self._model.points, self._weights, others, weights, transposed)
        return transposed.T

    def _solve_scaled(self, b: Array) -> Array:
        x = np.empty_like(b)
        for given, found in zip(b.T, x.T, strict=True):  # LAPACK's routine would repack the factor
            halfway = blas.dtrsv(self._factor, given, lower=True)
            found[:] = blas.dtrsv(self._factor, halfway, lower=True, trans=1)
        return x

    def solve(self, b: Array) -> Array:
        weights = self._weights[:, None]
        with np.errstate(all="ignore"):
            return np.asarray(weights * self._solve_scaled(weights * b))

    def posterior(self, y: Array) -> tuple[Array, Array]:
        """The signal's mean and variance at every point."""
        n, step = self._model.lags.n, max(_FEWEST, _BATCH // self._model.size)
        mean, variance = np.empty(n), np.empty(n)
        with self._threads(), np.errstate(all="ignore"):
            innovations = blas.dtrsv(self._factor, self._weights * y, lower=True)
            for first in range(0, n, step):
                some = np.arange(first, min(first + step, n))
                gains = self._with(some, np.ones(len(some)))
                gains = blas.dtrsm(1.0, self._factor, gains, lower=True, overwrite_b=True)
                mean[some] = np.einsum("i,ij", innovations, gains)
                variance[some] = self._model.prior - np.einsum("ij,ij->j", gains, gains)
        return mean, variance


@jit
def _fill(
    column: Array, points: Array, weights: Array, others: Array, factors: Array, out: Array
) -> None:
    """All the points lie within the column's length."""
    for j in range(len(others)):
        for i in range(len(points)):
            out[j, i] = column[np.uint64(abs(points[i] - others[j]))] * weights[i] * factors[j]
