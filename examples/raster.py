"""Fill the holes in an elevation model by kriging, and map the error that is to be expected.

The terrain is real: the Jacksboro fault, as Matplotlib ships it. The holes are added, so that the
result can be scored. Writes raster.png.

Usage: python examples/raster.py [a .npy file with a 2-D array]
"""

import sys

import numpy as np
import scipy.optimize
from matplotlib.cbook import get_sample_data
from matplotlib.figure import Figure

from hssop import gp, kernels

if len(sys.argv) > 1:
    truth = np.load(sys.argv[1]).astype(float)
else:
    truth = get_sample_data("jacksboro_fault_dem.npz")["elevation"][:160, :200].astype(float)

clouds = gp.sample(kernels.radial(kernels.matern(1.5, 7)), truth.shape, rng=0)
seen = np.where(clouds < 0.85, truth, np.nan)
level, scale = np.nanmean(seen), np.nanstd(seen)
y = (seen - level) / scale


def model(logs):
    variance, length, noise = np.exp(logs)
    return variance * kernels.radial(kernels.matern(1.5, length)), noise


def deviance(logs):
    """The parameters are fitted on one corner, where a likelihood takes milliseconds."""
    kernel, noise = model(logs)
    return -gp.log_likelihood(kernel, y[:40, :40], noise=noise)


limits = np.log([(0.01, 100), (1, 100), (1e-6, 1)])
fit = scipy.optimize.minimize(deviance, np.log([1, 10, 1e-3]), bounds=limits, tol=1e-4)
kernel, noise = model(fit.x)
mean, variance = gp.predict(kernel, y, noise=noise)
filled, deviation = level + scale * mean, scale * np.sqrt(variance + noise)

holes, errors = np.isnan(seen) & ~np.isnan(truth), abs(filled - truth)
typical, covered = np.sqrt(np.mean(errors[holes] ** 2)), np.mean((errors < 2 * deviation)[holes])
print(
    f"{holes.sum():,} of {y.size:,} pixels filled, with a typical error of {typical:.0f}; "
    f"{covered:.0%} are within two standard deviations"
)

figure = Figure(figsize=(9, 6), layout="constrained")
heights = {"cmap": "gist_earth", "vmin": np.nanmin(truth), "vmax": np.nanmax(truth)}
misses = {"cmap": "magma", "vmin": 0, "vmax": 3 * typical}
panels = [
    ("With holes", seen, heights),
    ("Filled", filled, heights),
    ("Predicted standard deviation", deviation, misses),
    ("Actual error", errors, misses),
]
grid = figure.subplots(2, 2)
for axes, (title, values, colours) in zip(grid.flat, panels, strict=True):
    axes.imshow(values, **colours)
    axes.set(title=title, xticks=[], yticks=[])
for row in grid:
    figure.colorbar(row[0].images[0], ax=row, shrink=0.9)
figure.savefig("raster.png", dpi=90)
