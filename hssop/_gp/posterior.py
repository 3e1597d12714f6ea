"""The signal given the observed values: its mean and variance at every point, and its draws."""

import numpy as np

from hssop._gp import likelihood
from hssop._gp.choose import with_solver
from hssop._gp.model import (
    GridModel,
    Model,
    no_covariance,
    require_in_range,
    warn_if_ill_conditioned,
)
from hssop._gp.on_grid import posterior_on_grid
from hssop._runtime.arrays import Array

# A variance below minus this fraction of the prior is not the work of rounding.
_NEGATIVE = 1e-3


def find_posterior(model: Model | GridModel, y: Array) -> tuple[Array, Array]:
    """Return the signal's mean given each column of observed values, and its variance.

    There must be at least one value.
    """
    noise = _noise_everywhere(model)
    if isinstance(model, GridModel):
        mean, variance, conditioning = posterior_on_grid(model, y)
    else:
        mean, variance, conditioning = with_solver(
            model, lambda solver: solver.posterior(y, noise), model.prediction(noise)
        )
    if not variance.min() >= -_NEGATIVE * model.prior:
        raise no_covariance("the kernel, which leaves some point a negative variance,")
    mean[noise == 0] = y[model.modification.gather(noise) == 0]
    warn_if_ill_conditioned(conditioning, "the prediction")
    require_in_range(mean)
    return mean, variance.clip(0, np.minimum(noise, model.prior))


def condition_draws(model: Model | GridModel, y: Array, draws: Array, normals: Array) -> Array:
    """Turn the columns of ``draws`` from the signal's prior into draws from its posterior.

    By Matheron's rule, each is moved by the posterior mean of the difference between the data and
    its own noisy observation. ``normals`` has a standard normal value for each of those noises.
    """
    gaps, noise = model.modification, _noise_everywhere(model)
    observed = gaps.gather(noise)
    errors = y[:, None] - gaps.gather(draws) - np.sqrt(observed)[:, None] * normals
    solved = likelihood.solve(model, errors)
    warn_if_ill_conditioned(solved.conditioning, "the draws")
    with np.errstate(all="ignore"):
        draws += solved.signal(gaps.scatter(solved.weights, model.n))
    draws[noise == 0] = y[observed == 0, None]
    require_in_range(draws)
    return draws


def _noise_everywhere(model: Model | GridModel) -> Array:
    """Return the variance of the noise at every point, which is infinite if it is unobserved."""
    noise, keep = np.full(model.n, np.inf), model.modification.keep
    noise[slice(None) if keep is None else keep] = model.noise
    return noise
