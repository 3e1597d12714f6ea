"""Fit a Gaussian process to weekly Mauna Loa CO2, with its missing weeks, and forecast ten years.

The data are C. D. Keeling and T. P. Whorf's (Scripps Institution of Oceanography), as statsmodels
distributes them. Writes co2.png.
"""

import numpy as np
import statsmodels.datasets.co2
from matplotlib.figure import Figure

from hssop import gp
from hssop.kernels import cosine, gaussian, matern

YEAR, AHEAD = 365.25 / 7, 522  # in weeks
ppm = statsmodels.datasets.co2.load().data["co2"]  # NaN marks a missing week


def model(trend, long, season, fade, weather, short, noise):
    """The variance and the length, in weeks, of the trend, the seasons and the weather; noise."""
    seasons = season * (cosine(YEAR) + 0.1 * cosine(YEAR / 2)) * matern(0.5, fade)
    return trend * gaussian(long) + seasons + weather * matern(0.5, short), noise


start = {"trend": 1e3, "long": 2e3, "season": 5, "fade": 1e4, "weather": 1, "short": 9, "noise": 1}
fit = gp.fit(model, ppm, start, regressors=np.ones(len(ppm)))
mean, variance = fit.predict(AHEAD, np.ones(AHEAD))
band = 2 * np.sqrt(variance)
print(f"{fit}\nfilled {ppm.isna().sum()} weeks; in ten years, {mean[-1]:.1f} ± {band[-1]:.1f} ppm")

weeks = ppm.index.to_numpy()[0] + np.arange(len(mean)) * np.timedelta64(7, "D")
figure = Figure(figsize=(9, 4), layout="constrained")
axes = figure.subplots()
axes.fill_between(weeks, mean - band, mean + band, alpha=0.4, label="mean ± 2σ")
axes.plot(ppm.index, ppm, "k.", markersize=1, label="measured")
axes.set(ylabel="CO2 at Mauna Loa (ppm)")
axes.legend()
figure.savefig("co2.png")
