"""The signal's mean and variance at every point, given the observed values."""

from typing import NamedTuple

import numpy as np

from hssop._core.accuracy import Accuracy, Conditioning
from hssop._core.form import EPS, Array
from hssop._gaussian.dense import DenseCovariance
from hssop._gaussian.holding import hold
from hssop._gaussian.model import Model, no_covariance
from hssop._gaussian.shifting import variances_by_shifting
from hssop._tree import Tree

_SMALL = 300**2  # observations times points, up to which a dense factor is the quickest
_FEW_CHANGES, _MOST_CHANGES = 256, 8192  # each costs a solve: to prefer FFTs, and to bear them
_FAINT = 4  # of the prior variance: with more noise, a point's own formula would cancel
_NEGATIVE = 1e-3  # of the prior: a variance further below zero is not the work of rounding


class Posterior(NamedTuple):
    mean: Array
    variance: Array
    conditioning: Conditioning


def posterior(model: Model, y: Array) -> Posterior:
    """With at least one value observed."""
    noise = model.spread(model.noise, np.inf)
    mean, variance, conditioning = _unclipped(model, y, noise)
    if not variance.min() >= -max(_NEGATIVE, conditioning.doubt) * model.prior:
        raise no_covariance("the kernel, on the points that are not observed,")
    mean[noise == 0] = y[np.broadcast_to(model.noise == 0, len(y))]
    return Posterior(mean, variance.clip(0, np.minimum(noise, model.prior)), conditioning)


def _unclipped(model: Model, y: Array, noise: Array) -> Posterior:
    """``noise`` is infinite at the points that are not observed."""
    held, changes = None, int(np.count_nonzero(noise[1:] != noise[:-1]))
    if model.size * model.lags.n > _SMALL:
        held = hold(model, "predict", lambda _: changes <= _FEW_CHANGES, changes <= _MOST_CHANGES)
    if held is None:
        dense = DenseCovariance(model)
        return Posterior(*dense.posterior(y), dense.conditioning)
    signal, conditioning = held.signal, held.observed.conditioning
    mean = signal.times(model.spread(held.observed.inverse().times(y[:, None]), 0.0))[:, 0]
    if not model.prior:
        return Posterior(mean, np.zeros_like(mean), conditioning)
    if not isinstance(signal, Tree):
        return Posterior(mean, variances_by_shifting(model, held, noise), conditioning)
    variance, faint = np.zeros_like(mean), noise > _FAINT * model.prior
    if np.any(own := np.where(model.noise > _FAINT * model.prior, 0.0, model.noise)):
        variance = model.spread(own * (1 - own * held.observed.inverse().diagonal()), 0.0)
    del held  # so that two sets of factors are never kept at once
    if faint.any():
        variance[faint] = _where_faint(signal, model.prior, noise, faint)
    return Posterior(mean, variance, conditioning)


def _where_faint(signal: Tree, prior: float, noise: Array, faint: Array) -> Array:
    """The variances at points with much noise, or with no value at all.

    Give each a stand-in, with as much noise as signal. Their block of the whole inverse is then
    their precision given the other points. What noise a point has beyond its stand-in's adds to it.
    """
    inverse = signal.plus(np.where(faint, prior, noise)).factors.inverse.matrix
    bounded = Accuracy(1 / prior, EPS / prior, signal.accuracy.rtol)  # the block, not the whole
    precision, own = Tree(inverse, bounded).restricted(np.flatnonzero(faint)), noise[faint]
    if (beyond := 1 / (own - prior)).any():
        precision = precision.plus(beyond)
    if precision.conditioning.singular:
        raise no_covariance("the kernel, on the points that are not observed,")
    left_out = 1 / (1 / precision.inverse().diagonal() - beyond) - prior  # given all other values
    return np.asarray(left_out / (1 + left_out / own))
