"""The solvers that find only log-densities, and so need no inverse and keep no factors.

Each declines unless it can show that the covariance is well conditioned.
"""

import math

import numpy as np

from hssop._dispatch import selector
from hssop._dispatch.plan import Declined
from hssop._gp.model import Model
from hssop._gp.solver import CovarianceSolver, Densities, log_densities
from hssop._hss.factor.whitening import LARGEST_DIAGONAL, whiten
from hssop._matrices.tree import TreeMatrix
from hssop._runtime.arrays import EPS, Array
from hssop._solvers.representation import TIGHTEST_TREE
from hssop._toeplitz.quadratic_form import logdet_and_forms


class SchurSolver(CovarianceSolver):
    """It serves a series with no gaps and one noise, in O(n log² n)."""

    def densities(self, y: Array) -> Densities:
        model = self._model
        column = model.entries.first_columns()[0]
        column[0] += model.nugget
        with np.errstate(all="ignore"):
            exponent = math.frexp(column[0])[1] // 2
            unit = math.ldexp(1.0, -exponent)
            column, rows = column * unit * unit, y.T * unit
            logdet, forms = logdet_and_forms(column, rows)
        return Densities(log_densities(forms, logdet + len(y) * exponent * math.log(4), len(y)))


class WhiteningSolver(CovarianceSolver):
    """It serves one column of data, in one pass up the tree of the ``signal``."""

    def __init__(self, model: Model, signal: TreeMatrix) -> None:
        super().__init__(model)
        self._signal = signal

    def densities(self, y: Array) -> Densities:
        model, hss, (norm, error, _) = self._model, self._signal.data.hss, self._signal.accuracy
        noise = model.noise
        ends = (noise, noise) if isinstance(noise, float) else (noise.min(), noise.max())
        least, most = map(float, ends)
        scale = abs(model.prior) + least
        if not most < LARGEST_DIAGONAL * scale:
            raise Declined("the noise is too uneven")
        # The least eigenvalue is at least that of the signal's whole matrix plus the least noise.
        # So it exceeds this margin if that sum stays definite when it is lowered by as much.
        tolerance = selector.whitening_tolerance(tightest=error <= TIGHTEST_TREE * norm)
        margin = (error + 2 * EPS * (norm + least)) / tolerance
        proven = model.entries.known_semidefinite and least > margin
        if not (proven or math.isfinite(whiten(hss, scale, least - margin)[0])):
            raise Declined("the covariance may be ill-conditioned")
        if model.keep is not None:
            noise, y = model.scatter(noise, np.inf), model.scatter(y, 0.0)
        logdet, squares = whiten(hss, scale, noise, y[:, 0])
        if not math.isfinite(logdet + squares):
            raise Declined("it has overflowed")
        return Densities(log_densities(np.array([squares]), logdet, model.size))
