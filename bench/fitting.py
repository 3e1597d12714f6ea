"""`gp.fit`, with its standard errors, from starts that know nothing of the data."""

import numpy as np
import scipy.optimize

from bench import grids, peers
from bench.harness import error, power
from hssop import gp, kernels


def station(report):
    """Fifteen years of daily positions, with the noise and the gaps of the GNSS station DOBS."""

    def model(s2, d, white):
        return s2 * kernels.arfima(d), white

    n, rng = report.size(5618), np.random.default_rng(0)
    t, (kernel, white) = np.arange(n), model(0.27, 0.4855, 0.778)
    seasons = np.exp(2j * np.pi * t / 365.25)
    X = np.column_stack([t**0, t, seasons.real, seasons.imag, t > 0.45 * n, t > 0.98 * n])
    y = gp.sample(kernel, n, noise=white, rng=rng)
    y[rng.integers(1, n - 3, (21, 1)) + np.arange(3)] = np.nan
    start, bounds = {"s2": 1, "d": 0.3, "white": 1}, {"d": (0, 0.5)}
    race(report, f"A GNSS station, n = {n:,}, 6 regressors", model, y, start, X, 40, bounds)


def field(report):
    def model(variance, length, noise):
        return variance * kernels.radial(kernels.matern(0.5, length), grids.SPACING), noise

    y, start = grids.cloudy_field(report.quick), {"variance": 1, "length": 1, "noise": 1}
    work = f"A cloudy field of {y.shape[0]} × {y.shape[1]} points, with its mean"
    race(report, work, model, y, start, np.ones((*y.shape, 1)), 30)


def race(report, work, model, y, start, X, within, bounds=None):
    """Compare a fit with one likelihood at its estimates, which also checks its value."""
    fits = []

    def fit():
        fits.append(gp.fit(model, y, start, bounds=bounds, regressors=X, progress=False))
        return fits[-1].success

    def likelihood():
        return gp.log_likelihood(fits[0].kernel, y - X @ fits[0].coef, noise=fits[0].noise)

    (ours, one), (success, value) = report.race(fit, likelihood, budget=5.0)
    if not success:
        raise SystemExit(fits[0].message)
    errors = [error(fits[0].log_likelihood, value, 1e-6)]
    report.compare(work, ours, "one likelihood", one, within=within, errors=errors)


def matern(report):
    """The peer's objective is scaled, and its step chosen, so that it converges, and soon."""

    def model(variance, length, noise):
        return variance * kernels.matern(1.5, length), noise

    def deviance(logs):
        variance, length, noise = np.exp(logs)
        value = peers.celerite_likelihood(length, np.full(n, noise / variance), y / variance**0.5)
        return logs[0] / 2 - value / n

    def by_celerite():
        options = {"eps": 1e-7, "ftol": 1e-10, "gtol": 1e-7}
        logs = np.log([*start.values()])
        return scipy.optimize.minimize(deviance, logs, method="L-BFGS-B", options=options)

    n, start = report.size(2**17), {"variance": 1, "length": 10, "noise": 1}
    kernel, noise = model(2, 100, 0.1)
    y = gp.sample(kernel, n, noise=noise, rng=0)
    times, (ours, theirs) = report.race(lambda: gp.fit(model, y, start), by_celerite, budget=5.0)
    errors = [error(np.exp(theirs.x) / [*ours.params.values()], np.ones(3), 0.02)]
    peer = f"celerite2 under L-BFGS-B, {theirs.nfev} likelihoods"
    report.compare(f"Matérn-3/2, n = {power(n)}", times[0], peer, times[1], faster=3, errors=errors)


def fits(report):
    report.table("Fits of three parameters, with standard errors")
    for part in station, matern, field:
        part(report)
