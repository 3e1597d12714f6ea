"""Undo two blurs by Tikhonov's regularization: a slow sensor's long tail, and a lens out of focus.

The recording and the photograph are real. The blur and the noise are added, so that the results can
be scored. Writes deconvolution.png and deblurring.png.
"""

import numpy as np
import scipy.optimize
from matplotlib.cbook import get_sample_data
from matplotlib.figure import Figure
from matplotlib.image import imread
from scipy.sparse import diags_array

from hssop import ToeplitzGridOperator, ToeplitzHSSOperator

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

# A picture takes one call. The operator has true edges, where an FFT would wrap around.
photograph = imread(get_sample_data("grace_hopper.jpg", asfileobj=False))
picture = photograph[40:400, 76:436].mean(axis=2) / 255
disc = np.hypot(*np.ogrid[-7:8, -7:8]) <= 7
A = ToeplitzGridOperator(disc / disc.sum(), picture.shape)
blurred = A @ picture.ravel() + 0.001 * np.random.default_rng(0).standard_normal(picture.size)
sharpened = A.lstsq(blurred, damp=0.01)

before, after = (np.std(each - picture.ravel()) for each in (blurred, sharpened))
print(f"{picture.size:,} pixels: the error falls from {before:.3f} to {after:.3f}")
assert after < before / 2

figure = Figure(figsize=(9, 3.3), layout="constrained")
panels = {"photographed": picture, "blurred, with noise": blurred, "restored": sharpened}
for axes, (title, values) in zip(figure.subplots(1, 3), panels.items(), strict=True):
    axes.imshow(values.reshape(picture.shape), cmap="gray", vmin=0, vmax=1)
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig("deblurring.png", dpi=90)
