"""Draw a million points of fractional Gaussian noise, and recover its Hurst exponent.

Writes hurst.png.
"""

import numpy as np
import scipy.optimize
from matplotlib.figure import Figure

from hssop import ToeplitzHSSOperator, kernels

n, truth = 10**6, 0.8
white = np.random.default_rng(1).standard_normal(n)
y = ToeplitzHSSOperator(kernels.fgn(truth), n).sqrt_factor() @ white


def cost(hurst):
    """The exact negative log-likelihood, up to a constant."""
    K = ToeplitzHSSOperator(kernels.fgn(hurst), n)
    return (y @ K.solve(y) + K.slogdet().logabsdet) / 2


fit = scipy.optimize.minimize_scalar(cost, bounds=(0.55, 0.95), options={"xatol": 1e-5})
steps = np.linspace(-2e-3, 2e-3, 7)
profile = np.array([cost(fit.x + step) - fit.fun for step in steps])
error = (2 * np.polyfit(steps, profile, 2)[0]) ** -0.5
print(f"H = {fit.x:.5f} ± {error:.5f} from {fit.nfev} likelihoods; drawn with {truth}")
assert abs(fit.x - truth) < 4 * error

figure = Figure(figsize=(9, 3.5), layout="constrained")
path, likelihood = figure.subplots(1, 2)
path.plot(np.arange(0, n, 200), np.cumsum(y)[::200], linewidth=0.8)
path.set(xlabel="step", title="The running sum of the sample")
likelihood.plot(fit.x + steps, -profile, "o-")
likelihood.axvline(truth, color="gray")
likelihood.set(xlabel="Hurst exponent", title="Log-likelihood")
figure.savefig("hurst.png")
