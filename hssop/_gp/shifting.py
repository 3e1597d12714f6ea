"""The posterior variances from solves and products alone, for a kernel that has no tree.

By stationarity, moving on by one point is the same as moving the pattern of noise and gaps back by
one. The two patterns become the same if each point takes the larger of two neighbours' noise, which
is an update of low rank. So the variances are a running sum, and cost one solve for each point
where the pattern changes.
"""

import numpy as np

from hssop._dense.factor import DenseCholesky
from hssop._dispatch.plan import Declined
from hssop._gp.model import Model, no_covariance
from hssop._matrices.matrix import Matrix
from hssop._runtime import checks
from hssop._runtime.arrays import Array
from hssop._solvers.factorization import Factorization

# This many columns are solved for, or multiplied, at a time.
_COLUMNS = 32
# If solves may have a larger error, the sum starts afresh at each change, so that none builds up.
_DRIFT = 1e-7


def variances_by_shifting(
    model: Model, signal: Matrix, observed: Factorization[Matrix], noise: Array
) -> Array:
    """Return the variances, given the signal's covariance and the factors of the observed one."""
    padded, points = np.pad(noise, 1, constant_values=np.inf), model.points
    by_next, by_last = (
        _loss(model, signal, observed, padded[points + at] - model.noise) for at in (2, 0)
    )
    sums, starts = np.cumsum(np.append(0, by_next[:-1] - by_last[1:])), np.zeros(1, np.int64)
    if observed.conditioning.forward_error > _DRIFT:
        starts = np.append(0, 1 + np.flatnonzero(noise[1:] != noise[:-1]))
    offsets = [_variance_at(start, model, observed) - sums[start] for start in starts.tolist()]
    return np.asarray(sums + np.repeat(offsets, np.diff(starts, append=len(sums))))


def _variance_at(point: int, model: Model, observed: Factorization[Matrix]) -> float:
    cross = model.with_point(point)[:, None]
    return float(model.prior - np.einsum("ij,ij", cross, observed.solve(cross)))


def _loss(model: Model, signal: Matrix, observed: Factorization[Matrix], more: Array) -> Array:
    """Return how much each variance grows if the observed values get ``more`` noise, where
    positive.
    """
    changed = np.flatnonzero(more > 0)
    checks.require_memory(model.size * len(changed), float, "the variances around so many gaps")
    columns, loss = np.zeros((model.size, len(changed)), order="F"), np.zeros(model.entries.n)
    columns[changed, np.arange(len(changed))] = 1
    batches = np.split(columns, range(_COLUMNS, len(changed), _COLUMNS), axis=1)
    for batch in batches:
        batch[:] = observed.solve(batch)
    inner = columns[changed] + np.diag(1 / np.maximum(more[changed], np.finfo(float).tiny))
    try:
        columns[:] = DenseCholesky(inner).substitute(columns.T, adjoint=True).T
    except Declined:
        raise no_covariance() from None
    for batch in batches:
        gains = signal.matmat(model.scatter(batch, 0.0))
        loss += np.einsum("ij,ij->i", gains, gains)
    return loss
