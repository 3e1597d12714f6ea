"""Infer the memory, scale and noise of a long series by NUTS, with its exact likelihood.

It needs the jax extra and NumPyro. `python long_memory.py 400 80` is a short version.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import hssop.jax
from hssop import gp, kernels

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("points", type=int, nargs="?", default=2000)
parser.add_argument("draws", type=int, nargs="?", default=500)
options = parser.parse_args()
numpyro.enable_x64()


def arfima(d, n):
    """The autocovariance of ARFIMA(0, d, 0), as `kernels.arfima` gives it, in JAX."""
    k = jnp.arange(n - 1)
    variance = jnp.exp(jax.lax.lgamma(1 - 2 * d) - 2 * jax.lax.lgamma(1 - d))
    return variance * jnp.cumprod(jnp.append(1, (k + d) / (k + 1 - d)))


def model(y):
    d = numpyro.sample("d", dist.Uniform(0, 0.5))
    scale = numpyro.sample("scale", dist.LogNormal())
    noise = numpyro.sample("noise", dist.LogNormal())
    column = (scale**2 * arfima(d, len(y))).at[0].add(noise**2)
    numpyro.factor("y", hssop.jax.log_likelihood(column, y))


truth = {"d": 0.35, "scale": 1.5, "noise": 1.0}
kernel = truth["scale"] ** 2 * kernels.arfima(truth["d"])
y = gp.sample(kernel, options.points, noise=truth["noise"] ** 2, rng=0)

sampler = NUTS(model, dense_mass=True)
mcmc = MCMC(sampler, num_warmup=options.draws, num_samples=options.draws, progress_bar=False)
mcmc.run(jax.random.key(0), y)
for name, draws in mcmc.get_samples().items():
    mean, spread = np.mean(draws), np.std(draws)
    print(f"{name} = {mean:.3f} ± {spread:.3f}; drawn with {truth[name]}")
    assert abs(mean - truth[name]) < 4 * spread < 2 * truth[name]
