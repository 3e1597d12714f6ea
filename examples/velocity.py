"""Estimate a GNSS station's velocity, with an error bar that allows for its noise's long memory.

The noise is white plus a power law. Ordinary least squares takes it all for white, and so reports
an error that is many times too small. Without a file, a station is simulated. Writes velocity.png.

Usage: python examples/velocity.py [file [date of an offset ...]]

Each line of the file has a modified Julian date and a position in mm, at most one for each day.
"""

import sys

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from hssop import gp, kernels

YEAR = 365.25


def model(power_law, d, white):
    """At d = 1/2 the power law is flicker noise, and at d = 1 a random walk."""
    return power_law * kernels.generalized_gauss_markov(d, 1 - 1e-6), white


if len(sys.argv) > 1:
    dates, positions = np.loadtxt(sys.argv[1], usecols=(0, 1), unpack=True)
    offsets = [float(date) for date in sys.argv[2:]]
else:
    rng, dates, offsets = np.random.default_rng(3), 53_000 + np.arange(5500.0), [55_300.0]
    kernel, white = model(power_law=0.25, d=0.55, white=0.8)
    positions = gp.sample(kernel, len(dates), noise=white, rng=rng) - 4 * (dates >= offsets[0])
    positions += 1.5 * (dates - dates[0]) / YEAR + 0.7 * np.sin(2 * np.pi * dates / YEAR)
    kept = (rng.random(len(dates)) > 0.02) & (abs(dates - 57_000) > 120)
    dates, positions = dates[kept], positions[kept]
    print("A simulated station, which moves 1.5 mm a year.")

days = np.rint(dates - dates[0]).astype(int)
y = np.full(days[-1] + 1, np.nan)
y[days] = positions
every_date = dates[0] + np.arange(len(y))
years = 2000 + (every_date - 51_544.5) / YEAR
X = pd.DataFrame({"position": 1.0, "velocity": years - years.mean()})
X["cosine"], X["sine"] = np.cos(2 * np.pi * years), np.sin(2 * np.pi * years)
for date in offsets:
    X[f"offset at {date:.0f}"] = every_date >= date

start = {"power_law": 1, "d": 0.5, "white": 1}
honest = gp.fit(model, y, start, bounds={"d": (0, 1.5)}, regressors=X, reml=True)
naive = gp.fit(lambda white: white * kernels.white(), y, {"white": 1}, regressors=X, reml=True)
print(honest)

figure = Figure(figsize=(9, 3.8), layout="constrained")
series, bars = figure.subplots(1, 2, width_ratios=(3, 1))
trajectory = X.to_numpy(float) @ honest.coef
series.plot(years, y, ".", color="0.6", markersize=1.5, label="daily position")
series.plot(years, trajectory + np.nanmean(y - trajectory), label="trend, seasons and offsets")
series.set(xlabel="year", ylabel="position (mm)")
series.legend(markerscale=4)
for name, fit, colour in ("power law", honest, "C0"), ("white only", naive, "C3"):
    velocity, error = fit.coef[1], 1.96 * np.sqrt(fit.coef_cov[1, 1])
    print(f"{name}: the velocity is {velocity:.3f} ± {error:.3f} mm a year, at 95%")
    bars.errorbar(name, velocity, error, color=colour, marker=".", capsize=8)
bars.set(ylabel="velocity (mm a year), with 95% interval", xlabel="noise model", xlim=(-0.5, 1.5))
figure.savefig("velocity.png", dpi=90)
