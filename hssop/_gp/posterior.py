"""The signal's mean and variance at every point, given the observed values."""

import numpy as np

from hssop._gp.choose import with_solver
from hssop._gp.model import GridModel, Model, no_covariance
from hssop._gp.on_grid import posterior_on_grid
from hssop._gp.solver import Posterior
from hssop._runtime.arrays import Array

# A variance below minus this fraction of the prior is not the work of rounding.
_NEGATIVE = 1e-3


def find_posterior(model: Model | GridModel, y: Array) -> Posterior:
    """Condition the signal on the observed values ``y``, of which there must be at least one."""
    keep, diagonal = model.modification
    observed = np.broadcast_to(model.nugget if diagonal is None else diagonal, len(y))
    noise = np.full(model.signal.n if isinstance(model, GridModel) else model.entries.n, np.inf)
    noise[slice(None) if keep is None else keep] = observed
    if isinstance(model, GridModel):
        mean, variance, conditioning = posterior_on_grid(model, y)
    else:
        mean, variance, conditioning = with_solver(
            model, lambda solver: solver.posterior(y, noise), model.prediction(noise)
        )
    if not variance.min() >= -_NEGATIVE * model.prior:
        raise no_covariance("the kernel, which leaves some point a negative variance,")
    mean[noise == 0] = y[observed == 0]
    return Posterior(mean, variance.clip(0, np.minimum(noise, model.prior)), conditioning)
