"""The posterior variances with gaps and one noise for all, from the capacitance matrix ``C``.

Suppose that the gaps were filled in. A point's mean would then be a weighted sum of the values, and
its variance would follow by `shifting`. Without those values the variance is larger by
``wᵀ inv(C) w``, where ``w`` has the weights of the gaps.
"""

import numpy as np

from hssop._dense import blocked
from hssop._dense.factor import DenseCholesky
from hssop._dispatch import selector
from hssop._dispatch.plan import Algorithm, Declined
from hssop._gp.model import Model
from hssop._gp.shifting import variances_by_shifting
from hssop._matrices.matrix import Matrix
from hssop._runtime.arrays import Array
from hssop._solvers.modified_toeplitz import ModifiedToeplitzFactorization
from hssop._solvers.toeplitz import ToeplitzFactorization
from hssop._structures.modification import Modification
from hssop._toeplitz.capacitance import Capacitance
from hssop._toeplitz.inverse_block import inverse_rows

_COLUMNS = 16  # solved for at a time


def variances_by_capacitance(
    model: Model, signal: Matrix, observed: ModifiedToeplitzFactorization
) -> Array:
    """Return the variances, given the signal's covariance and the factors of the observed one."""
    capacitance = observed.accurate_capacitance()
    inverse, gaps, factor = capacitance.inverse, capacitance.gaps, capacitance.factors
    if not isinstance(factor, DenseCholesky):
        raise Declined("rounding has left it indefinite")
    inside = model.points[0] + np.arange(inverse.n)
    outside = np.delete(np.arange(model.entries.n), inside)
    filled = model._replace(modification=Modification(inside))
    whole = ToeplitzFactorization(observed.enclosing)
    variances = variances_by_shifting(filled, signal, whole, filled.scatter(model.nugget, np.inf))

    plan = selector.added_variances(inverse.n, len(gaps), len(outside), noisy=bool(model.nugget))
    if plan.choice() is Algorithm.BY_POINTS:
        variances[inside] += _added_inside(capacitance, factor, model.nugget)
        for first in range(0, len(outside), _COLUMNS):
            some = outside[first : first + _COLUMNS]
            weights = inverse.matmat(np.array([filled.with_point(point) for point in some]).T)
            gains = factor.substitute(weights[gaps], adjoint=True)
            variances[some] += np.einsum("ij,ij->j", gains, gains)
        return variances

    for first in range(0, len(gaps), _COLUMNS):
        units = np.eye(len(gaps), min(_COLUMNS, len(gaps) - first), -first, order="F")
        forces = Modification(gaps).scatter(factor.substitute(units, adjoint=False), inverse.n, "F")
        weights = inverse.matmat(forces)
        gains = forces - model.nugget * weights
        variances[inside] += np.einsum("ij,ij->i", gains, gains)
        if len(outside):
            gains = signal.matmat(filled.scatter(weights, 0.0))[outside]
            variances[outside] += np.einsum("ij,ij->i", gains, gains)
    return variances


def _added_inside(capacitance: Capacitance, factor: DenseCholesky, noise: float) -> Array:
    """Return ``wᵀ inv(C) w`` for each point from the first observed one to the last.

    Its weights are its unit vector, less the noise times its column of the Toeplitz inverse. That
    inverse is centrosymmetric: its row ``i`` is its row ``n - 1 - i`` reversed. So the left halves
    of the gaps' rows serve the first half of the points, and those of the mirrored rows serve the
    rest, from the last point backwards.
    """
    inverse, gaps, n = capacitance.inverse, capacitance.gaps, capacitance.inverse.n
    added = np.zeros(n)
    if not noise:
        added[gaps] = factor.inverse_diagonal()
        return added
    inverse_factor = factor.substitute(np.eye(len(gaps), order="F"), adjoint=False)

    def quadratic_forms(weights: Array, rows: Array, first: int) -> Array:
        """The ``weights`` are those rows from column ``first``, still without the unit vectors."""
        on_diagonal = np.flatnonzero((first <= rows) & (rows < first + weights.shape[1]))
        weights[on_diagonal, rows[on_diagonal] - first] += 1
        blocked.multiply_by_triangle(weights.T, inverse_factor)
        return np.asarray(np.einsum("ij,ij->j", weights, weights))

    mirrored, backwards = n - 1 - gaps, added[::-1]
    for first, block in inverse_rows(inverse, np.append(gaps, mirrored), (n + 1) // 2, -noise):
        points = slice(first, first + block.shape[1])
        added[points] = quadratic_forms(block[: len(gaps)], gaps, first)
        backwards[points] = quadratic_forms(block[len(gaps) :], mirrored, first)
    return added
