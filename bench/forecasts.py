"""`hssop.gp` in one call: short likelihoods, and forecasts with their variances."""

import numpy as np
import scipy.linalg
import scipy.stats

from bench import peers
from bench.harness import error, in_new_process, noise, power
from bench.rough import measured
from hssop import ToeplitzHSSOperator, gp, kernels

AHEAD = 1000


def with_two_gaps(y):
    n, y = len(y), y.copy()
    y[n // 3 :][: n // 2000 + 3] = y[2 * n // 3 + 77 :][: n // 5000 + 1] = np.nan
    return y


def by_cholesky(c, y):
    seen, K = ~np.isnan(y), scipy.linalg.toeplitz(c)
    K = K if seen.all() else K[seen][:, seen]
    L = scipy.linalg.cholesky(K.T, lower=True, overwrite_a=True, check_finite=False)
    z = scipy.linalg.solve_triangular(L, y[seen], lower=True, check_finite=False)
    return -(z @ z + len(z) * np.log(2 * np.pi)) / 2 - np.log(L.diagonal()).sum()


def by_operator(c, y):
    seen = ~np.isnan(y)
    K, y = ToeplitzHSSOperator(c).restrict(seen), y[seen]
    return -(y @ K.solve(y) + K.slogdet().logabsdet + len(y) * np.log(2 * np.pi)) / 2


def short_likelihoods(report):
    report.table("Short likelihoods, fgn as an array")
    for n, gaps in (50, False), (300, False), (2000, False), (300, True), (2000, True):
        c, y = peers.column(peers.FGN, n), with_two_gaps(noise(n)) if gaps else noise(n)
        calls = [
            lambda f=f, c=c, y=y: f(c, y) for f in (gp.log_likelihood, by_cholesky, by_operator)
        ]
        (ours, *others), values = report.race(*calls, budget=0.5)
        peer = "dense Cholesky" if others[0] < others[1] else "an operator"
        work = f"n = {power(n)}" + ", two gaps" * gaps
        report.compare(work, ours, peer, min(others), errors=[error(values[0], values[1])])


def spot_error(kernel, y, variances, found):
    """At a few points, by a solve for each."""
    n, seen = len(y) + AHEAD, np.flatnonzero(~np.isnan(y))
    c = peers.column(kernel, n) if callable(kernel) else kernel
    K = ToeplitzHSSOperator(kernel, n).restrict(seen)
    K = K.add_diagonal(variances[seen] if np.ndim(variances) else variances)
    points = np.array([0, n // 7, len(y) // 3 + 2, len(y), n - 1])
    cross = c[np.abs(seen[:, None] - points)]
    weights = K.solve(cross)
    expected = np.array([y[seen] @ weights, c[0] - np.sum(cross * weights, axis=0)])
    return error(np.array(found)[:, points], expected, 1e-7)


def forecast(report, name, kernel):
    n = report.size(2**20)
    uneven = np.random.default_rng(1).uniform(0.01, 0.1, n)
    whole = gp.sample(kernel, n, noise=uneven, rng=0)
    y, noises = with_two_gaps(whole), {"one noise": peers.NUGGET, "per-point noise": uneven}
    (yardstick, *times), (_, *results) = report.race(
        lambda: gp.log_likelihood(kernel, whole, noise=uneven),
        *(lambda own=own: gp.predict(kernel, y, noise=own, ahead=AHEAD) for own in noises.values()),
    )
    for (label, own), time, found in zip(noises.items(), times, results, strict=True):
        errors, work = [spot_error(kernel, y, own, found)], f"{name}, {label}, n = {power(n)}"
        report.compare(work, time, "our likelihood", yardstick, within=10, errors=errors)


def forecasts(report):
    report.table("Forecasts with variances: two gaps, and 1,000 steps ahead")
    long, short = report.size(2**20), report.size(2**16)
    families = {"fgn": peers.FGN, "Matérn-3/2": kernels.matern(1.5, long / 100)}
    for name, kernel in families.items():
        forecast(report, name, kernel)
    c, y = measured(short + AHEAD), with_two_gaps(noise(short))
    times, (found, _) = report.race(
        lambda: gp.predict(c, y, ahead=AHEAD), lambda: gp.log_likelihood(c[:short], y)
    )
    work, errors = f"Measured, no noise, n = {power(short)}", [spot_error(c, y, 0.0, found)]
    report.compare(work, times[0], "its own likelihood", times[1], within=10, errors=errors)

    report.table("Their peak memory, in all", "Work", "Measured", "Target")
    for name, kernel in families.items():
        for label, own in ("one noise", 0.01), ("per-point noise", "np.linspace(0.01, 0.1, n)"):
            (peak,) = in_new_process(
                f"import numpy as np; from hssop import gp, kernels; n = {long}\n"
                "y = np.ones(n); y[n // 3 :][:500] = y[n // 2 + 77 :][:200] = np.nan\n"
                f"gp.predict(kernels.{kernel}, y, noise={own}, ahead={AHEAD}); print(peak())"
            )
            target = "none" if name == "fgn" else "1 GB"
            report.row(f"{name}, {label}, n = {power(long)}", f"{peak / 1e6:,.0f} MB", target)
