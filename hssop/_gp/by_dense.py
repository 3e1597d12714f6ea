"""The solver by dense Cholesky factorization in O(n³), for a few values or as a last resort."""

import contextlib

import numpy as np

from hssop._dense.factor import DenseCholesky
from hssop._dispatch.plan import Declined
from hssop._gp.model import Model, no_covariance
from hssop._gp.solver import CovarianceSolver, Posterior, Solution
from hssop._runtime import checks
from hssop._runtime.arrays import EPS, Array
from hssop._runtime.blas import serial_blas
from hssop._runtime.jit import jit
from hssop._runtime.norms import norm_from_image
from hssop._runtime.probes import probe_vector
from hssop._structures.accuracy import Conditioning, negligible_inverse_norm

# The covariance with other points is made this many entries at a time.
_BATCH = 1 << 20
# A batch has at least this many columns, since each batch reads the whole factor.
_FEWEST = 256
# At these orders, BLAS would wake its threads to no purpose.
_UNTHREADED = range(64, 1024)


class DenseSolver(CovarianceSolver):
    """It factors the covariance after scaling it to a unit diagonal, which evens out the noise."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._column, size = model.entries.first_columns()[0], model.size
        checks.require_memory(size**2, float, "the covariance of the observed values")
        diagonal = np.full(size, model.prior + model.noise)
        if not diagonal.min() > 0:
            raise no_covariance()
        self._weights = weights = diagonal**-0.5
        matrix = self._with(model.points, weights)
        matrix.flat[:: size + 1] = 1
        norm = float(np.abs(matrix[:, (weights.argmax(), size // 2)]).sum(axis=0).max())  # roughly
        with self._threads(), np.errstate(all="ignore"):
            try:
                self._factor = DenseCholesky(matrix)
            except Declined:
                raise no_covariance() from None
            solve = self._factor.solve
            enough = negligible_inverse_norm(norm, 2 * EPS * norm)
            gain = norm_from_image(solve(probe_vector(size)), solve, lambda: solve, enough)
        self._conditioning = Conditioning(norm * gain, 2 * EPS * norm * gain)
        if self._conditioning.singular:
            raise no_covariance()
        self._logdet = 2 * float(np.log(self._factor.diagonal / weights).sum())

    def _threads(self) -> contextlib.AbstractContextManager[None]:
        return serial_blas() if self._model.size in _UNTHREADED else contextlib.nullcontext()

    def _with(self, others: Array, weights: Array) -> Array:
        """Return the signal's covariance with some points, with its rows and its columns scaled."""
        points, transposed = self._model.points, np.empty((len(others), self._model.size))
        step = max(_FEWEST, _BATCH // len(points))
        for some in (slice(first, first + step) for first in range(0, len(others), step)):
            _fill(
                self._column, points, self._weights, others[some], weights[some], transposed[some]
            )
        return transposed.T

    def solve(self, b: Array) -> Solution:
        weights = self._weights[:, None]
        with np.errstate(all="ignore"):
            x = weights * self._factor.solve(weights * b)
        return Solution(x, self._logdet, self._model.signal_times, self._conditioning)

    def inverse(self) -> Array:
        with self._threads():
            inverse = self._factor.inverse()
        inverse *= self._weights
        inverse *= self._weights[:, None]
        return inverse

    def posterior(self, y: Array, noise: Array) -> Posterior:
        n, step = self._model.entries.n, max(_FEWEST, _BATCH // self._model.size)
        mean, variance = np.empty((n, y.shape[1])), np.empty(n)
        with self._threads(), np.errstate(all="ignore"):
            innovations = self._factor.substitute(self._weights[:, None] * y, adjoint=True)
            for first in range(0, n, step):
                some = np.arange(first, min(first + step, n))
                gains = self._with(some, np.ones(len(some)))
                gains = self._factor.substitute(gains, adjoint=True)
                mean[some] = np.einsum("ik,ij->jk", innovations, gains)
                variance[some] = self._model.prior - np.einsum("ij,ij->j", gains, gains)
        return Posterior(mean, variance, self._conditioning)


@jit
def _fill(
    column: Array, points: Array, weights: Array, others: Array, factors: Array, out: Array
) -> None:
    """Fill ``out`` with the scaled covariances.

    All the points must lie within the column's length.
    """
    for j in range(len(others)):
        for i in range(len(points)):
            out[j, i] = column[np.uint64(abs(points[i] - others[j]))] * weights[i] * factors[j]
