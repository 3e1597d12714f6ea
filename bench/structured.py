"""Gaps, bands, triangles, a chirp and eigenvalues, beside what a user would write instead."""

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.signal
import scipy.sparse.linalg as sla

from bench import peers
from bench.harness import error, in_new_process, noise, power
from bench.rough import measured
from hssop import ToeplitzHSSOperator, gp, solve_toeplitz


def detector(n):
    """The covariance and a draw of noise with a tabulated spectrum that spans eight decades."""
    rng, f = np.random.default_rng(3), np.geomspace(9, 2048, 600)
    logs = np.log((f / 60) ** -9 + 1 + (f / 400) ** 2) + 0.02 * rng.standard_normal(len(f))
    logs[rng.integers(0, len(f), 6)] += 5  # spectral lines
    spectrum = np.exp(np.interp(np.fft.rfftfreq(4 * n, 1 / 4096), f, logs))
    return np.fft.irfft(spectrum)[:n], np.fft.irfft(np.fft.rfft(noise(4 * n)) * spectrum**0.5)[:n]


def flags(n, share):
    """Which of ``n`` points are kept, if that share is lost at random."""
    return np.random.default_rng(1).random(n) >= share


def padded(values, n):
    return np.pad(values[:n], (0, max(n - len(values), 0)))


def on(keep, product):
    """A product with the rows and the columns that are kept."""

    def matvec(v):
        full = np.zeros(len(keep))
        full[keep] = v
        return product(full)[keep]

    return sla.LinearOperator((keep.sum(),) * 2, matvec, dtype=float)


def cg_on_capacitance(c, keep, b):
    """With the Gohberg–Semencul formula on cached spectra, and one refinement."""
    n, size = len(c), scipy.fft.next_fast_len(2 * len(c), real=True)
    u = ToeplitzHSSOperator(c, method="fft").solve(np.eye(1, n)[0])
    spectra = scipy.fft.rfft([u, np.r_[0, u[:0:-1]]], size) / u[0] ** 0.5

    def inverse(v):
        halves = scipy.fft.irfft(spectra.conj() * scipy.fft.rfft(v, size), size, workers=2)[:, :n]
        both = spectra * scipy.fft.rfft(halves, size, workers=2)
        return scipy.fft.irfft(both[0] - both[1], size)[:n]

    def solve(b):
        full = np.zeros(n)
        full[keep] = b
        full[~keep] = -sla.cg(on(~keep, inverse), inverse(full)[~keep], rtol=1e-8)[0]
        return inverse(full)[keep]

    x = solve(b)
    return x + solve(b - on(keep, peers.fft_product(c)) @ x)


def gaps(report):
    report.table("Rough matrices with many gaps")
    n = report.size(2**17)
    (c, y), keep = detector(n), flags(n, 0.05)
    times, results = report.race(
        lambda: ToeplitzHSSOperator(c).restrict(keep).solve(y[keep]),
        lambda: cg_on_capacitance(c, keep, y[keep]),
    )
    errors = [error(on(keep, peers.fft_product(c)) @ x, y[keep], 1e-5) for x in results]
    work = f"Build + solve, detector noise, 5% flagged, n = {power(n)}"
    report.compare(
        work, times[0], "CG on the capacitance matrix", times[1], within=1, errors=errors
    )

    flagged = np.where(flags(n, 0.01), y, np.nan)
    for name, level in ("no", 0.0), ("white", 1e-3 * c[0]):
        times, _ = report.race(
            lambda s=level: gp.predict(c, flagged, noise=s),
            lambda s=level: gp.log_likelihood(c, flagged, noise=s),
        )
        work = f"`predict`, 1% flagged, {name} noise added, n = {power(n)}"
        report.compare(work, times[0], "its likelihood", times[1], within=5)

    n = report.size(2**15)
    (c, y), gate = detector(n), n // 8 + 1
    gated = np.where(abs(np.arange(n) - n // 2) <= gate // 2, np.nan, y)
    square = np.asfortranarray(scipy.linalg.toeplitz(c[:gate]))
    times, _ = report.race(
        lambda: gp.log_likelihood(c, gated),
        lambda: scipy.linalg.cholesky(square, lower=True, check_finite=False),
        lambda: gp.log_likelihood(c, y),
    )
    work, peer = (
        f"Likelihood, a gate of {gate:,}, n = {power(n)}",
        "Cholesky of the gate + complete",
    )
    report.compare(work, times[0], peer, times[1] + times[2], within=2)


def circulant_cg(band, keep, b):
    size = scipy.fft.next_fast_len(len(keep) + len(band), real=True)
    symbol = 2 * scipy.fft.rfft(band, size).real - band[0]
    A, M = (
        on(keep, lambda v, s=s: scipy.fft.irfft(s * scipy.fft.rfft(v, size), size)[: len(keep)])
        for s in (symbol, 1 / symbol)
    )
    return sla.cg(A, b, M=M, rtol=1e-13)[0]


def one_over_f(n):
    """The inverse covariance of a detector's 1/f noise, tapered to a band of 400."""
    f = np.fft.rfftfreq(1024, 1 / 37)
    taper = scipy.signal.get_window(("chebwin", 150), 800)[400:]
    return padded(np.fft.irfft(1 / (1 + (f + 1e-3) ** -2.4))[:400] * taper, n)


def bands(report):
    report.table("Bands")
    n = report.size(133_200)
    c, keep = one_over_f(n), np.ones(n, bool)
    for start in np.random.default_rng(0).integers(0, n - 66, 20):
        keep[start : start + 66] = False
    product = on(keep, peers.fft_product(c))
    b = product @ noise(keep.sum())
    times, results = report.race(
        lambda: ToeplitzHSSOperator(c).restrict(keep).solve(b),
        lambda: circulant_cg(c[:400], keep, b),
    )
    work, errors = (
        f"Build + solve, 400 lags, flagged, n = {n:,}",
        [error(product @ x, b) for x in results],
    )
    report.compare(work, times[0], "circulant CG", times[1], within=1.5, errors=errors)
    for n, width in (3000, 30), (30_000, 300), (131_073, 60), (10**6, 3):
        beside_lapack(report, report.size(n), width)


def beside_lapack(report, n, width):
    b, d, where = noise(n), 0.1 + np.random.default_rng(1).random(n), f"{width} lags, n = {n:,}"
    c = padded(1 - np.arange(width + 1) / (width + 1), n)

    def cholesky():
        stored = np.empty((width + 1, n), order="F")
        stored[:] = c[: width + 1, None]
        stored[0] += d
        return scipy.linalg.cholesky_banded(stored, lower=True, overwrite_ab=True)

    def likelihood():
        factor = cholesky()
        square = b @ scipy.linalg.cho_solve_banded((factor, True), b)
        return -(square + n * np.log(2 * np.pi)) / 2 - np.log(factor[0]).sum()

    random = padded(noise(width + 1), n)

    def lu():
        stored = np.repeat(np.r_[random[width:0:-1], random[: width + 1]][:, None], n, axis=1)
        stored[width] += d
        return scipy.linalg.solve_banded((width, width), stored, b, overwrite_ab=True)

    for work, ours, peer, theirs in [
        (
            "Likelihood, per-point noise",
            lambda: gp.log_likelihood(c, b, noise=d),
            "cholesky_banded",
            likelihood,
        ),
        (
            "Build + `slogdet`, a diagonal",
            lambda: ToeplitzHSSOperator(c).add_diagonal(d).slogdet()[1],
            "cholesky_banded",
            lambda: 2 * np.log(cholesky()[0]).sum(),
        ),
        (
            "Build + solve, indefinite",
            lambda: ToeplitzHSSOperator(random).add_diagonal(d).solve(b),
            "solve_banded",
            lu,
        ),
    ]:
        times, results = report.race(ours, theirs, budget=0.5)
        errors = [error(*results, 1e-5)]
        report.compare(f"{work}, {where}", times[0], peer, times[1], within=1.5, errors=errors)


def triangles(report):
    report.table("Triangles")
    for n, width in (10**4, 2), (10**6, 2), (10**6, 20), (20_000, 19_999):
        n = report.size(n)
        taps = np.r_[1, 0.9 * noise(width) / (1 + np.arange(width)) ** 1.5][:n]
        sides, b = (padded(taps, n), np.zeros(n)), noise(n)
        times, results = report.race(
            lambda sides=sides, b=b: solve_toeplitz(sides, b),
            lambda taps=taps, b=b: scipy.signal.lfilter([1], taps, b),
        )
        work = f"`solve_toeplitz`, {width:,} lags, n = {n:,}"
        report.compare(work, times[0], "lfilter", times[1], within=1.5, errors=[error(*results)])


CHIRP = "k = np.arange({0}); c = np.exp(1j * np.pi * (k * k % (2 * {0})) / {0})"


def chirp(report):
    report.table("The inverse chirp")
    for n in 1000, 1000 if report.quick else 10_000:
        k, b = np.arange(n), noise(n) + 0j
        c = np.exp(1j * np.pi * (k * k % (2 * n)) / n)
        times, results = report.race(
            lambda c=c, b=b: solve_toeplitz((c, c), b),
            lambda c=c, b=b: scipy.linalg.lu_solve(
                scipy.linalg.lu_factor(scipy.linalg.toeplitz(c, c).T, overwrite_a=True), b
            ),
        )
        work = f"`solve_toeplitz`, n = {n:,}"
        report.compare(work, times[0], "dense LU", times[1], faster=1, errors=[error(*results)])
    code = f"import hssop, numpy as np; {CHIRP.format(n)}; "
    code += "hssop.solve_toeplitz((c, c), k); print(peak())"
    report.say(
        f"\nA process that solves it at n = {n:,} peaks at {in_new_process(code)[0] / 1e6:.0f} MB."
    )


def eigenvalues(report):
    report.table("Ten eigenvalues of a measured column")
    n = 500 if report.quick else 4000
    c = measured(n)
    product = sla.LinearOperator((n, n), peers.fft_product(c), dtype=float)

    def by_eigsh(**options):
        return np.sort(sla.eigsh(product, 10, return_eigenvectors=False, **options))

    def by_lapack():
        return scipy.linalg.eigvalsh(scipy.linalg.toeplitz(c), subset_by_index=(n // 2, n // 2 + 9))

    for name, lo, peer, theirs in [
        ("largest", n - 10, "eigsh", lambda: by_eigsh(which="LA")),
        (
            "least",
            0,
            "eigsh, with our inverse",
            lambda: by_eigsh(sigma=0, OPinv=ToeplitzHSSOperator(c).inverse()),
        ),
        ("middle", n // 2, "LAPACK", by_lapack),
    ]:
        times, results = report.race(
            lambda lo=lo: ToeplitzHSSOperator(c).eigvalsh((lo, lo + 9)), theirs
        )
        work = f"Build + `eigvalsh`, the {name}, n = {n:,}"
        report.compare(work, times[0], peer, times[1], within=2, errors=[error(*results)])
