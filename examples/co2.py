"""Fit a Gaussian process to weekly Mauna Loa CO2, with its missing weeks, and forecast ten years.

The data are C. D. Keeling and T. P. Whorf's (Scripps Institution of Oceanography), as statsmodels
distributes them. Writes co2.png.
"""

import numpy as np
import scipy.optimize
import statsmodels.datasets.co2
from matplotlib.figure import Figure

from hssop import gp
from hssop.kernels import cosine, gaussian, matern

YEAR = 365.25 / 7
ppm = statsmodels.datasets.co2.load().data["co2"]
y = ppm - ppm.mean()  # NaN marks a missing week


def model(logs):
    """The variance and the length, in weeks, of the trend, the seasons and the weather; noise."""
    trend, long, season, fade, weather, short, noise = np.exp(logs)
    seasons = season * (cosine(YEAR) + 0.1 * cosine(YEAR / 2)) * matern(0.5, fade)
    kernel = trend * gaussian(long) + seasons + weather * matern(0.5, short)
    return {"kernel": kernel, "noise": noise}


start = np.log([2000, 2000, 5, 5000, 0.3, 20, 0.1])
fit = scipy.optimize.minimize(
    lambda logs: -gp.log_likelihood(y=y, **model(logs)),
    start,
    bounds=np.add.outer(start, [-4, 4]),
    options={"eps": 1e-5, "ftol": 1e-7},
)
print(f"log-likelihood {-fit.fun:.2f} at", *(f"{value:.4g}" for value in np.exp(fit.x)))

mean, variance = gp.predict(y=y, **model(fit.x), ahead=round(10 * YEAR))
mean, band = mean + ppm.mean(), 2 * np.sqrt(variance)
print(f"filled {y.isna().sum()} weeks; in ten years, {mean[-1]:.1f} ± {band[-1]:.1f} ppm")

weeks = ppm.index.to_numpy()[0] + np.arange(len(mean)) * np.timedelta64(7, "D")
figure = Figure(figsize=(9, 4), layout="constrained")
axes = figure.subplots()
axes.fill_between(weeks, mean - band, mean + band, alpha=0.4, label="mean ± 2σ")
axes.plot(ppm.index, ppm, "k.", markersize=1, label="measured")
axes.set(ylabel="CO2 at Mauna Loa (ppm)")
axes.legend()
figure.savefig("co2.png")
