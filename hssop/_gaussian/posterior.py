"""The signal's mean and variance at every point, given the observed values."""

from typing import NamedTuple

import numpy as np

from hssop._core.accuracy import Conditioning
from hssop._core.blas import serial_blas
from hssop._core.form import Array
from hssop._core.matrix import Matrix
from hssop._factor.cholesky import NotDefiniteError
from hssop._factor.conditional import conditional_variances
from hssop._gaussian.dense import DenseCovariance
from hssop._gaussian.holding import hold
from hssop._gaussian.model import Model, no_covariance
from hssop._gaussian.shifting import variances_by_shifting
from hssop._tree import Tree

_SMALL = 300**2  # observations times points, up to which a dense factor is the quickest
_NEGATIVE = 1e-3  # of the prior: a variance further below zero is not the work of rounding


class Posterior(NamedTuple):
    mean: Array
    variance: Array
    conditioning: Conditioning


def posterior(model: Model, y: Array) -> Posterior:
    """With at least one value observed."""
    noise = model.spread(model.noise, np.inf)
    mean, variance, conditioning = _unclipped(model, y, noise)
    if not variance.min() >= -_NEGATIVE * model.prior:
        raise no_covariance("the kernel, which leaves some point a negative variance,")
    mean[noise == 0] = y[np.broadcast_to(model.noise == 0, len(y))]
    return Posterior(mean, variance.clip(0, np.minimum(noise, model.prior)), conditioning)


def _unclipped(model: Model, y: Array, noise: Array) -> Posterior:
    """``noise`` is infinite at the points that are not observed."""
    changes = int(np.count_nonzero(noise[1:] != noise[:-1]))
    held = hold(model, solves=changes) if model.size * model.lags.n > _SMALL else None
    if held is None:
        dense = DenseCovariance(model)
        return Posterior(*dense.posterior(y), dense.conditioning)
    signal, conditioning = held.signal, held.observed.conditioning
    mean = signal.times(model.spread(held.observed.inverse().times(y[:, None]), 0.0))[:, 0]
    if not isinstance(signal, Tree):
        return Posterior(mean, variances_by_shifting(model, held, noise), conditioning)
    del held  # the variances need none of its factors
    observed = Matrix(signal.matrix.form, True, model.keep, np.full(model.size, model.noise))
    try:
        with serial_blas():
            return Posterior(mean, conditional_variances(observed, signal.norm), conditioning)
    except NotDefiniteError:
        raise no_covariance() from None
