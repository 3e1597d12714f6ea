"""The posterior's variances from solves and products alone, for a kernel that has no tree."""

import numpy as np
import scipy.linalg

from hssop._core import checks
from hssop._core.form import Array
from hssop._gaussian.holding import Held
from hssop._gaussian.model import Model, no_covariance

_COLUMNS = 32  # that are solved for or multiplied at a time
_DRIFT = 1e-7  # with more doubt, the sum starts afresh at each change, so that no error is carried


def variances_by_shifting(model: Model, held: Held, noise: Array) -> Array:
    """The variances, from one solve for each place where the noise or the gaps change.

    To move on by a point is to move the pattern back by one. Both patterns come to the same if each
    point takes the larger of two neighbours' noise, and that is a change of low rank.
    """
    padded, points = np.pad(noise, 1, constant_values=np.inf), model.points
    by_next, by_last = (_loss(model, held, padded[points + at] - model.noise) for at in (2, 0))
    sums, starts = np.cumsum(np.append(0, by_next[:-1] - by_last[1:])), np.zeros(1, np.int64)
    if held.observed.conditioning.doubt > _DRIFT:
        starts = np.append(0, 1 + np.flatnonzero(noise[1:] != noise[:-1]))
    offsets = [_variance_at(start, model, held) - sums[start] for start in starts.tolist()]
    return np.asarray(sums + np.repeat(offsets, np.diff(starts, append=len(sums))))


def _variance_at(point: int, model: Model, held: Held) -> float:
    cross = model.with_point(point)[:, None]
    return float(model.prior - np.einsum("ij,ij", cross, held.observed.inverse().times(cross)))


def _loss(model: Model, held: Held, more: Array) -> Array:
    """What each variance gains, if the observed values get ``more`` noise where that is above 0."""
    places, inverse = np.flatnonzero(more > 0), held.observed.inverse()
    checks.require_memory(model.size * len(places), float, "the variances around so many gaps")
    columns, loss = np.zeros((model.size, len(places)), order="F"), np.zeros(model.lags.n)
    columns[places, np.arange(len(places))] = 1
    batches = np.split(columns, range(_COLUMNS, len(places), _COLUMNS), axis=1)
    for batch in batches:
        batch[:] = inverse.times(batch)
    inner = columns[places] + np.diag(1 / np.maximum(more[places], np.finfo(float).tiny))
    factor, failed = scipy.linalg.lapack.dpotrf(inner)
    if failed:
        raise no_covariance()
    columns[:] = scipy.linalg.blas.dtrsm(1.0, factor, columns, side=1, overwrite_b=True)
    for batch in batches:
        gains = held.signal.times(model.spread(batch, 0.0))
        loss += np.einsum("ij,ij->i", gains, gains)
    return loss
