"""Undo a one-sided blur with a long tail, as a slow sensor gives, by Tikhonov's regularization.

The recording is real. The blur and the noise are added, so that the result can be scored.
Writes deconvolution.png.
"""

import numpy as np
import scipy.optimize
from matplotlib.cbook import get_sample_data
from matplotlib.figure import Figure
from scipy.sparse import diags_array

from hssop import ToeplitzHSSOperator

truth = np.fromfile(get_sample_data("membrane.dat", asfileobj=False), np.float32).astype(float)
truth, n, noise = (truth - truth.mean()) / truth.std(), len(truth), 0.01

T = ToeplitzHSSOperator((lambda k: (1 + k / 20) ** -2 / 20, lambda k: 0 * k), n)
seen = T @ truth + noise * np.random.default_rng(0).standard_normal(n)

slope = diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
normal, roughness = T.T @ T, slope.T @ slope


def restored(penalty):
    """The x that minimizes ‖T x - seen‖² + penalty ‖slope x‖²."""
    return (normal + penalty * roughness).solve(T.T @ seen)


def misfit(exponent):
    """Zero where the residual is as large as the noise: the discrepancy principle."""
    return np.std(T @ restored(10**exponent) - seen) - noise


penalty = 10 ** scipy.optimize.brentq(misfit, -6, 1, xtol=0.05)
x = restored(penalty)
before, after = np.std(seen - truth), np.std(x - truth)
print(f"{n:,} samples, penalty {penalty:.1e}: the error falls from {before:.2f} to {after:.2f}")
assert after < before / 2

figure = Figure(figsize=(9, 3.5), layout="constrained")
axes, shown = figure.subplots(), np.arange(1300, 2100)
axes.plot(shown, truth[shown], color="silver", linewidth=3, label="recorded")
axes.plot(shown, seen[shown], color="C1", linewidth=1, label="blurred, with noise")
axes.plot(shown, x[shown], color="C0", linewidth=1, label="restored")
axes.set(xlabel="sample", ylabel="membrane potential, standardized")
axes.legend(loc="upper left")
figure.savefig("deconvolution.png")
