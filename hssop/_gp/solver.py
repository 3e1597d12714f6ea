"""The one interface through which the likelihood and the posterior use a covariance."""

import math
from typing import NamedTuple

import numpy as np

from hssop._dispatch.plan import Declined
from hssop._gp.model import Model
from hssop._grid.skeletons import Skeletons
from hssop._matrices.tree import TreeMatrix
from hssop._runtime.arrays import Array, LinearMap
from hssop._structures.accuracy import Conditioning
from hssop._toeplitz.capacitance import Capacitance


class Solution(NamedTuple):
    """A solve with the covariance of the observed values, and its log-determinant."""

    weights: Array  # the solutions, in columns
    logdet: float
    signal: LinearMap  # the product with the signal's covariance, on all the points
    conditioning: Conditioning | None = None  # None if it is proved to be good
    skeletons: Skeletons | None = None  # of the tree, on a grid

    def log_densities(self, y: Array) -> Array:
        """Return the log-density of each column of ``y``, which the weights solve for."""
        return log_densities(np.einsum("ij,ij->j", y, self.weights), self.logdet, len(y))


class Densities(NamedTuple):
    """The log-density of each column of the data."""

    values: Array
    conditioning: Conditioning | None = None  # as in `Solution`


def log_densities(squares: Array, logdet: float, n: int) -> Array:
    """Return them for ``n`` values, given ``yᵀ inv(K) y`` for each column, and ``log det K``."""
    return squares * -0.5 - (logdet + n * math.log(2 * math.pi)) / 2


class Posterior(NamedTuple):
    """The signal's variance at every point, and its mean given each column of the data."""

    mean: Array
    variance: Array
    conditioning: Conditioning


class CovarianceSolver:
    """Solves with the covariance of a model's observed values, of which there is at least one.

    A solver is made for one call. It raises `no_covariance` if the covariance is not positive
    definite, or `Declined` if it cannot tell or cannot do what is asked.
    """

    tree: TreeMatrix | None = None  # the signal's, if that is what it solves with

    def __init__(self, model: Model) -> None:
        self._model = model

    def solve(self, b: Array) -> Solution:
        raise Declined("it finds only densities")

    def densities(self, y: Array) -> Densities:
        solved = self.solve(y)
        return Densities(solved.log_densities(y), solved.conditioning)

    @property
    def capacitance(self) -> Capacitance | None:
        """The capacitance matrix of the gaps, if the solver has made it."""
        return None

    def posterior(self, y: Array, noise: Array) -> Posterior:
        """Condition on each column of ``y``.

        ``noise`` has a value for every point, which is infinite if the point is unobserved.
        """
        raise Declined("it finds no variances")
