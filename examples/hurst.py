"""Draw a million points of fractional Gaussian noise, and recover its Hurst exponent.

Writes hurst.png.
"""

import numpy as np
from matplotlib.figure import Figure

from hssop import gp, kernels

n, truth = 10**6, 0.8
y = gp.sample(kernels.fgn(truth), n, rng=1)

fit = gp.fit(kernels.fgn, y, {"hurst": 0.5}, bounds={"hurst": (0, 1)})
hurst, error = fit.params["hurst"], fit.stderr["hurst"]
print(f"H = {hurst:.5f} ± {error:.5f}; drawn with {truth}")
assert abs(hurst - truth) < 4 * error

near = hurst + error * np.linspace(-4, 4, 9)
profile = [gp.log_likelihood(kernels.fgn(each), y) - fit.log_likelihood for each in near]
figure = Figure(figsize=(9, 3.5), layout="constrained")
path, likelihood = figure.subplots(1, 2)
path.plot(np.arange(0, n, 200), np.cumsum(y)[::200], linewidth=0.8)
path.set(xlabel="step", title="The running sum of the sample")
likelihood.plot(near, profile, "o-")
likelihood.axvline(truth, color="gray")
likelihood.set(xlabel="Hurst exponent", title="Log-likelihood")
figure.savefig("hurst.png")
