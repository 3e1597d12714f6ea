"""Gaussian log-likelihoods from a new kernel, and their gradients."""

import numpy as np
import scipy.linalg

from bench import peers
from bench.harness import error, noise, power
from bench.rough import measured
from hssop import ToeplitzHSSOperator, gp, kernels


def log_likelihood(quadratic, logdet, n):
    return -(quadratic + logdet + n * np.log(2 * np.pi)) / 2


def ours(kernel, variances, y):
    return gp.log_likelihood(kernel, y, noise=variances)


def banded_reference(length, variances, y):
    """For the Gaussian kernel, which is below 1e-17 past nine lengths."""
    if length > 200:
        return spectral_reference(length, variances, y)
    c = peers.column(kernels.gaussian(length), min(len(y), int(9 * length)))
    bands = np.repeat(c[:, None], len(y), axis=1)
    bands[0] += variances
    L = scipy.linalg.cholesky_banded(bands, lower=True, overwrite_ab=True)
    quadratic = y @ scipy.linalg.cho_solve_banded((L, True), y)
    return log_likelihood(quadratic, 2 * np.log(L[0]).sum(), len(y))


def spectral_reference(length, variances, y):
    """By Woodbury's formula, since by Poisson's a long Gaussian is a sum of few cosines."""
    n, period = len(y), len(y) + 9 * length
    frequencies = 2 * np.pi / period * np.arange(int(1.5 * period / length) + 1)
    powers = (2 * np.pi) ** 0.5 * length / period * np.exp(-((frequencies * length) ** 2) / 2)
    powers[1:] *= 2
    waves = np.sqrt(powers / variances[:, None]) * np.exp(1j * np.outer(np.arange(n), frequencies))
    F, z = waves.view(float), y / np.sqrt(variances)
    Q, R = np.linalg.qr(np.vstack([F, np.eye(F.shape[1])]))
    logdet = 2 * np.log(np.abs(R.diagonal())).sum() + np.log(variances).sum()
    return log_likelihood(z @ z - np.sum((z @ Q[:n]) ** 2), logdet, n)


def kalman_reference(length, variances, y):
    """For Matérn-3/2, as a state space model of the value and its scaled slope."""
    rate = 3**0.5 / length
    (a, b), (c, d) = np.exp(-rate) * np.array([[1 + rate, rate], [-rate, 1 - rate]])
    a, b, c, d = map(float, (a, b, c, d))
    m0 = m1 = p = q = r = 0.0  # the mean, and what the data have taken off the unit covariance
    gaps, spreads = [], []
    for value, variance in zip(y.tolist(), variances.tolist(), strict=True):
        gaps.append(gap := value - m0)
        spreads.append(spread := 1 - p + variance)
        k0, k1 = (1 - p) / spread, -q / spread
        m0, m1 = m0 + k0 * gap, m1 + k1 * gap
        p, q, r = p + k0 * k0 * spread, q + k0 * k1 * spread, r + k1 * k1 * spread
        m0, m1 = a * m0 + b * m1, c * m0 + d * m1
        top, bottom = (a * p + b * q, a * q + b * r), (c * p + d * q, c * q + d * r)
        p, q, r = a * top[0] + b * top[1], c * top[0] + d * top[1], c * bottom[0] + d * bottom[1]
    return log_likelihood(np.sum(np.square(gaps) / spreads), np.log(spreads).sum(), len(y))


def contest(report, family, n, length, per_point, **target):
    kernel, peer, reference, name = {
        "Gaussian": (kernels.gaussian(length), peers.george_likelihood, banded_reference, "george"),
        "Matérn-3/2": (
            kernels.matern(1.5, length),
            peers.celerite_likelihood,
            kalman_reference,
            "celerite2",
        ),
    }[family]
    variances = (
        np.random.default_rng(1).uniform(0.01, 0.1, n) if per_point else np.full(n, peers.NUGGET)
    )
    given = variances if per_point else peers.NUGGET
    y = ToeplitzHSSOperator(kernel, n).add_diagonal(given).sqrt_factor() @ noise(n)
    times, values = report.race(lambda: ours(kernel, given, y), lambda: peer(length, variances, y))
    exact = reference(length, variances, y)
    work = f"{family}, length {length:.0f}, n = {power(n)}" + ", per-point noise" * per_point
    errors = [error(values[0], exact, 1e-8), error(values[1], exact, 1e-2)]
    report.compare(work, times[0], name, times[1], errors=errors, **target)


def gradient(report, family, n, length):
    make = kernels.gaussian if family == "Gaussian" else lambda length: kernels.matern(1.5, length)
    kernel = make(length)

    def slope(k):  # in the log of the length
        s = k / length
        return s * s * (kernel(k) if family == "Gaussian" else 3 * np.exp(-(3**0.5) * s))

    K = ToeplitzHSSOperator(kernel, n).add_diagonal(peers.NUGGET)
    y = ToeplitzHSSOperator(make(2 * length), n).add_diagonal(peers.NUGGET).sqrt_factor() @ noise(n)
    weights = K.solve(y)

    def component():
        dK = ToeplitzHSSOperator(slope, n)
        return (weights @ (dK @ weights) - K.trace_solve(dK)) / 2

    times, (value, _) = report.race(component, lambda: ours(kernel, peers.NUGGET, y))
    up, down = (ours(make(length * np.exp(step)), peers.NUGGET, y) for step in (1e-3, -1e-3))
    errors = [error(value, (up - down) / 2e-3, 1e-3)]
    work = f"A gradient component, {family}, n = {power(n)}"
    report.compare(work, times[0], "our likelihood", times[1], within=2, errors=errors)


def beside_celerite(report):
    n = report.size(2**20)
    contest(report, "Matérn-3/2", n, n / 100, False, faster=10)
    contest(report, "Matérn-3/2", n, n / 100, True, faster=1)
    contest(report, "Matérn-3/2", report.size(2**14), 2**14 / 100, False, faster=1)
    contest(report, "Matérn-3/2", 2**12, 2**12 / 100, False)


def rough_likelihood(report, n):
    c, y = measured(n), noise(n)

    def by_operator():
        T = ToeplitzHSSOperator(c)
        return log_likelihood(y @ T.solve(y), T.slogdet().logabsdet, n)

    times, values = report.race(lambda: ours(c, 0.0, y), by_operator)
    work, peer = f"Measured, n = {power(n)}", "our `solve` and `slogdet`"
    report.compare(work, times[0], peer, times[1], errors=[error(*values)])


def likelihoods(report):
    report.table("Gaussian likelihoods")
    short, long = report.size(65_536), report.size(2**20)
    for length in 10, 100, short / 100, short / 10:
        contest(report, "Gaussian", short, length, False, faster=100)
    contest(report, "Gaussian", short, 100, True, faster=10)
    beside_celerite(report)
    rough_likelihood(report, long)
    gradient(report, "Gaussian", short, 100)
    gradient(report, "Matérn-3/2", long, long / 100)
