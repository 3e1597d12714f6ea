"""Matrices that have no low-rank tree: the FFT method, and the cost of choosing it."""

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.signal

from bench import peers
from bench.harness import error, noise, power
from hssop import ToeplitzHSSOperator

GRACE = 0.01  # seconds that the choice may take, however quick the FFT method is


def measured(n):
    """The sample autocovariance of a noisy resonance, recorded for twice as long as its lags."""
    x = scipy.signal.lfilter([1], [1, -1.8, 0.95], noise(2 * n))
    x += np.random.default_rng(1).standard_normal(2 * n)
    return scipy.fft.irfft(np.abs(scipy.fft.rfft(x - x.mean(), 4 * n)) ** 2)[:n] / len(x)


def band(n, width=400):
    """A low-pass filter's autocorrelation, with a nugget."""
    taps = scipy.signal.firwin(width, 0.1)
    c = np.correlate(taps, taps, "full")[width - 1 :] + 1e-3 * (np.arange(width) == 0)
    return np.pad(c, (0, n - width))


def everything(c, b):
    T = ToeplitzHSSOperator(c)
    return T.solve(b), T.slogdet()


def beside_scipy(report):
    """Return SciPy's time, which depends on the order alone."""
    n = report.size(65_536)
    c, b = measured(n), noise(n)
    times, (ours, theirs) = report.race(
        lambda: everything(c, b), lambda: scipy.linalg.solve_toeplitz(c, b)
    )
    errors = [error(peers.fft_product(c)(x), b, 1e-6) for x in (ours[0], theirs)]
    work = f"Build + solve + `slogdet`, measured, n = {power(n)}"
    report.compare(work, times[0], "solve_toeplitz", times[1], faster=100, errors=errors)

    c, r, b = noise(3, n)
    times, results = report.race(
        lambda: ToeplitzHSSOperator((c, r)).solve(b), lambda: scipy.linalg.solve_toeplitz((c, r), b)
    )
    exact = peers.circulant(peers.embedding(c, r), n)
    errors = error(exact(results[0]), b), error(exact(results[1]), b, np.inf)
    work = f"Build + solve, random nonsymmetric, n = {power(n)}"
    report.compare(work, times[0], "solve_toeplitz", times[1], faster=3, errors=errors)
    return times[1]


def one_product(report):
    n = report.size(2**20)
    c, x = measured(n), noise(n)
    T, (peer, fastest) = ToeplitzHSSOperator(c), peers.fastest_fft(c)
    times, results = report.race(lambda: T @ x, lambda: fastest(x))
    work = f"Measured, n = {power(n)}"
    report.compare(work, times[0], peer, times[1], faster=1, errors=[error(*results)])


def solves_and_products(report):
    report.table("Rough matrices")
    scipys, n = beside_scipy(report), report.size(65_536)
    c = noise(n)
    # Random circulants need the stable elimination, and an FFT gives their determinants.
    for name, column in ("symmetric", c + np.roll(c[::-1], 1)), ("nonsymmetric", c):
        given = column, np.roll(column[::-1], 1)
        (taken,), (ours,) = report.race(lambda given=given: ToeplitzHSSOperator(given).slogdet())
        errors = [error(ours.logabsdet, np.log(np.abs(scipy.fft.fft(column))).sum())]
        work = f"Build + `slogdet`, random {name} circulant, n = {power(n)}"
        report.compare(work, taken, "solve_toeplitz", scipys, errors=errors)

    n = report.size(2**20)
    c, b = measured(n), noise(n)
    product, T = peers.fft_product(c), ToeplitzHSSOperator(c, method="fft")
    times, (ours, theirs, y, x) = report.race(
        lambda: everything(c, b), lambda: product(b), lambda: T @ b, lambda: T.solve(b)
    )
    work, peer = f"measured, n = {power(n)}", "scipy.fft product"
    errors = [error(product(ours[0]), b, 1e-6)]
    report.compare(
        f"Build + solve + `slogdet`, {work}", times[0], peer, times[1], within=20, errors=errors
    )
    errors = [error(product(x), b, 1e-6)]
    report.compare(f"Repeated solve, {work}", times[3], peer, times[1], errors=errors)
    errors = [error(y, theirs)]
    report.compare(f"Product, {work}", times[2], peer, times[1], faster=1, errors=errors)

    c = band(n)
    T, taps = ToeplitzHSSOperator(c), np.concatenate([c[399:0:-1], c[:400]])
    times, results = report.race(lambda: T @ b, lambda: scipy.signal.oaconvolve(b, taps, "same"))
    work = f"Product, a band of 400, n = {power(n)}"
    report.compare(work, times[0], "oaconvolve", times[1], faster=1, errors=[error(*results)])


def _tabulated_spectrum(k):
    """The covariance of a spectrum that is interpolated from a coarse table."""
    table = np.exp(np.cumsum(noise(60)))
    spectrum = np.interp(np.linspace(0, 1, len(k) + 1), np.linspace(0, 1, 60) ** 2, table)
    return scipy.fft.irfft(spectrum)[: len(k)]


def _random(k, seed, kind=1):
    values = np.random.default_rng(seed).standard_normal((2, len(k)))
    return values[0] + (1j * values[1] if kind == 1j else 0)


# A name, the order, whether the values are passed as arrays, and c_or_cr from the lags.
KINDS = [
    ("Tapered band", 133_200, True, lambda k: band(len(k))),
    ("Tabulated spectrum", 2048, True, _tabulated_spectrum),
    ("Tabulated spectrum", 8192, True, _tabulated_spectrum),
    ("Measured", 65_536, True, lambda k: measured(len(k))),
    ("Truncated Gaussian", 11_000, True, lambda k: np.exp(-(k**2) / 1e6) * (k < 3000) + (k == 0)),
    ("Zero-padded row", 6000, True, lambda k: (1 / (1 + k), (k < 2000) / (1 + k) ** 2)),
    ("Chirp", 10_000, True, lambda k: np.exp(1j * k * np.log(k + 1)) / (k + 0.2)),
    (
        "Quasi-periodic", 100_000, False,
        lambda k: np.exp(-2 * np.sin(k * np.pi / 24) ** 2 - (k / 700) ** 2) + (k == 0) / 100,
    ),
    ("Line at lag 3,000", 100_000, False, lambda k: 1 / (1 + (k / 50 - 60) ** 2) + 400 * (k == 0)),
    ("Triangle", 50_000, False, lambda k: np.clip(1 - k / 3000, 0, None)),
    ("Seasonal moving average", 100_000, False, lambda k: 1.25 * (k == 0) - (k == 1440) / 2),
    ("Random", 16_384, True, lambda k: (_random(k, 0), _random(k, 1))),
    ("Random symmetric", 65_536, True, lambda k: _random(k, 2)),
    ("Random complex", 16_384, True, lambda k: (_random(k, 3, 1j), _random(k, 4, 1j))),
    ("Random, zero diagonal", 5000, True, lambda k: (_random(k, 5) * (k > 0), _random(k, 6))),
]  # fmt: skip


def choice(report):
    report.table("Build + solve by the default method")
    for name, n, as_array, make in KINDS:
        n = report.size(n)
        exact, b = make(np.arange(n, dtype=float)), noise(n)

        def solve(method, given=exact if as_array else make, n=n, b=b):
            T = ToeplitzHSSOperator(given, n, method=method)
            return T.method, T.solve(b)

        times, ((method, x), _) = report.race(lambda: solve("auto"), lambda: solve("fft"), budget=1)
        errors = [error(scipy.linalg.matmul_toeplitz(exact, x), b, 1e-6)]
        work, peer = f"{name}, n = {power(n)}: {method}", '"fft" plus 10 ms'
        report.compare(work, times[0], peer, times[1] + GRACE, within=2, errors=errors)
