"""Fit a Gaussian process to weekly Mauna Loa CO2, and fill the missing weeks with error bars.

The data are C. D. Keeling and T. P. Whorf's (Scripps Institution of Oceanography), as statsmodels
distributes them. Writes co2.png.
"""

import numpy as np
import scipy.optimize
import statsmodels.datasets.co2
from matplotlib.figure import Figure

from hssop import ToeplitzHSSOperator

YEAR = 365.25 / 7
# The variance and length, in weeks, of the trend, the seasons and the weather; then the noise.
START = np.log([2000, 2000, 5, 5000, 0.3, 20, 0.1])


def terms(logs, k):
    """The kernel's three terms, and the derivative of each in its log length."""
    trend, long, season, fade, weather, short, _ = np.exp(logs)
    cycle = np.cos(2 * np.pi * k / YEAR) + 0.1 * np.cos(4 * np.pi * k / YEAR)
    values = [
        trend * np.exp(-((k / long) ** 2) / 2),
        season * cycle * np.exp(-k / fade),
        weather * np.exp(-k / short),
    ]
    return values, [values[0] * (k / long) ** 2, values[1] * k / fade, values[2] * k / short]


def signal(logs, n):
    return ToeplitzHSSOperator(lambda k: sum(terms(logs, k)[0]), n)


def cost(logs, y, seen):
    """The negative log-likelihood and its exact gradient."""
    n, noise = len(seen), np.exp(logs[-1])
    K = signal(logs, n).add_diagonal(noise).restrict(seen)
    weights, lags = K.solve(y), np.arange(n)
    columns = [c for pair in zip(*terms(logs, lags), strict=True) for c in pair]
    gradient = []
    for column in *columns, noise * (lags == 0):
        dK = ToeplitzHSSOperator(column).restrict(seen)
        gradient.append((K.trace_solve(dK) - weights @ (dK @ weights)) / 2)
    value = (y @ weights + K.slogdet().logabsdet + len(y) * np.log(2 * np.pi)) / 2
    return value, np.array(gradient)


def predict(logs, y, seen):
    """The mean and the standard deviation of a measurement in each missing week."""
    S, noise = signal(logs, len(seen)), np.exp(logs[-1])
    K, cross = S.add_diagonal(noise).restrict(seen), S.block(seen, ~seen)
    variance = S.block(0, 0) + noise - np.sum(cross * K.solve(cross), axis=0)
    return cross.T @ K.solve(y), np.sqrt(variance)


def load():
    ppm = statsmodels.datasets.co2.load().data["co2"]
    return ppm, ppm.notna().to_numpy(), (ppm - ppm.mean()).dropna().to_numpy()


if __name__ == "__main__":
    ppm, seen, y = load()
    bounds = [(start - 4, start + 4) for start in START]
    fit = scipy.optimize.minimize(cost, START, (y, seen), jac=True, bounds=bounds, tol=1e-7)
    print(f"{fit.message} after {fit.nfev} evaluations; log-likelihood {-fit.fun:.2f}")
    print("parameters:", *(f"{value:.4g}" for value in np.exp(fit.x)))
    mean, spread = predict(fit.x, y, seen)
    print(f"filled {len(mean)} weeks, to ±{spread.min():.2f} to ±{spread.max():.2f} ppm")

    figure = Figure(figsize=(9, 4), layout="constrained")
    axes = figure.subplots()
    axes.plot(ppm.index, ppm, ".", markersize=2, label="measured")
    axes.errorbar(ppm.index[~seen], mean + ppm.mean(), 2 * spread, fmt=".", label="filled, ±2σ")
    axes.set(xlim=ppm.index[[0, 520]], ylim=(311, 327), ylabel="CO2 at Mauna Loa (ppm)")
    axes.legend()
    figure.savefig("co2.png")
