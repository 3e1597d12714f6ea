"""Solves with the covariance of the observed values, and its determinant, for one call."""

import math
from typing import NamedTuple

import numpy as np

from hssop._apply.transform import Transform
from hssop._core.accuracy import Conditioning
from hssop._core.form import Array
from hssop._gaussian.dense import DenseCovariance
from hssop._gaussian.holding import hold
from hssop._gaussian.model import Model
from hssop._once import levinson

_LEVINSON = 2800  # up to so many equally spaced values, its n² steps cost less than any set-up
_FEW = 500  # and up to so many of any others, so does a dense Cholesky factor
_MILD = 1e7  # a condition number past which Levinson loses more of the determinant than Cholesky


class Solved(NamedTuple):
    weights: Array  # the solutions, in columns
    logdet: float
    conditioning: Conditioning | None = None  # None if it is proved good

    def log_densities(self, y: Array) -> Array:
        """Of the columns that the first weights were solved for."""
        squares = np.einsum("ij,ij->j", y, self.weights[:, : y.shape[1]])
        return np.asarray(-(squares + self.logdet + len(y) * math.log(2 * math.pi)) / 2)


def solve(model: Model, b: Array) -> Solved:
    """With at least one value observed."""
    if (solved := _by_levinson(model, b)) is not None:
        return solved
    held = hold(model) if model.size > _FEW else None
    if held is None:
        dense = DenseCovariance(model)
        return Solved(dense.solve(b), dense.logdet, dense.conditioning)
    K = held.observed
    return Solved(K.inverse().times(b), K.determinant().logdet, K.conditioning)


def slope_in_column(weights: Array, first: Array) -> Array:
    """The gradient of each log-density in the first column of a Toeplitz covariance.

    ``weights`` has the solution for each series in a row, and ``first`` is the inverse's first
    column. The inverse's diagonal at lag ``k`` sums to ``Σ (n − k − 2j) u[j] u[j + k] / u[0]``.
    """
    n, u = len(first), first / first[0] ** 0.5
    fft = Transform.linear(n)
    spectra = fft.forward(np.vstack([u, (n - 2 * np.arange(n)) * u, weights]))
    sums = (spectra[0].conj() * spectra[1]).real
    slopes = fft.back(spectra[2:].real ** 2 + spectra[2:].imag ** 2 - sums)[:, :n]
    slopes[:, 0] /= 2  # every other lag has two diagonals
    return slopes


def _by_levinson(model: Model, b: Array) -> Solved | None:
    if model.size > _LEVINSON or np.ndim(model.noise):
        return None
    points = model.points
    if model.keep is not None and np.diff(points, 2).any():
        return None
    column = model.with_point(points[0])
    column[0] += model.noise
    rows, failed = np.ascontiguousarray(b.T)[None], np.zeros(1, bool)
    x = np.empty_like(rows)
    pivots = levinson.solve(np.concatenate([column[:0:-1], column])[None], rows, x, failed)
    if failed[0] or not _MILD * pivots.min() > np.abs(column).sum():
        return None
    return Solved(x[0].T, float(np.log(pivots).sum()))
