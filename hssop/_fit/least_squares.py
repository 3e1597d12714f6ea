"""Generalized least squares, and the log-likelihood with the regression profiled out.

With ``K`` the covariance and ``X`` the regressors of the ``n`` observed values, let ``r`` be the
residual of generalized least squares. The *weights* are ``inv(K) r``. Then::

    -2 log L = log det K + rᵀ inv(K) r + n log 2π

The restricted likelihood has ``n - p`` in place of ``n``, and adds ``log det(Xᵀ inv(K) X)``.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import LinAlgError

from hssop._fit.regression import Regression
from hssop._gp.model import no_covariance, require_in_range
from hssop._gp.solver import Solution
from hssop._runtime.arrays import Array
from hssop._runtime.blas import serial_blas


class Terms(NamedTuple):
    """The terms of ``-2 log L``. They are kept apart, since either may dwarf the other."""

    squares: float  # rᵀ inv(K) r
    rest: float
    freedom: int  # n, or n - p if the likelihood is restricted

    @property
    def value(self) -> float:
        return -(self.squares + self.rest) / 2

    @property
    def best_scale(self) -> float:
        """The logarithm of the factor on ``K`` that gives the highest value."""
        return math.log(self.squares) - math.log(self.freedom)

    def scaled(self, step: float) -> "Terms":
        """Return the terms for ``K`` times ``exp(step)``."""
        return Terms(self.squares * math.exp(-step), self.rest + self.freedom * step, self.freedom)


class LeastSquares(NamedTuple):
    """Generalized least squares on the orthonormal regressors ``Q``."""

    terms: Terms
    weights: Array
    coefficients: Array
    factor: Array  # the upper Cholesky factor of Qᵀ inv(K) Q


def least_squares(regression: Regression, solved: Solution, reml: bool) -> LeastSquares:
    """Finish what a solve with the regression's columns has begun."""
    columns, weights, logdet = regression.columns, solved.weights, solved.logdet
    # BLAS's threads would spin on through the next factorization.
    with np.errstate(all="ignore"), serial_blas():
        gram = columns.T @ weights
        require_in_range(gram)
        try:
            factor = scipy.linalg.cholesky(gram[1:, 1:] / 2 + gram[1:, 1:].T / 2)
        except LinAlgError:
            raise no_covariance() from None
        coefficients = scipy.linalg.cho_solve((factor, False), gram[1:, 0])
        combination = np.append(1, -coefficients)
        weights = weights @ combination
        squares = float(np.sum((columns @ combination) * weights))
    if reml:
        pivots = np.append(factor.diagonal(), regression.triangle.diagonal())
        logdet += 2 * float(np.log(np.abs(pivots)).sum())
    freedom = len(columns) - reml * regression.count
    terms = Terms(squares, logdet + freedom * math.log(2 * math.pi), freedom)
    return LeastSquares(terms, weights, coefficients, factor)
