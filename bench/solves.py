"""Direct solves and determinants."""

import functools

import numpy as np
import scipy.linalg

from bench import peers
from bench.harness import error, noise, power
from bench.peers import FGN, NUGGET
from hssop import ToeplitzHSSOperator


def first_solve(report, n, peer, faster, array=False):
    n = report.size(n)
    c, b = peers.column(FGN, n), noise(n)
    theirs = {
        "solve_toeplitz": lambda: scipy.linalg.solve_toeplitz(c, b),
        "circulant CG": lambda: peers.circulant_cg(c, b)[0],
    }[peer]
    given = c if array else FGN
    times, results = report.race(lambda: ToeplitzHSSOperator(given, n).solve(b), theirs)
    errors = [error(peers.fft_product(c)(x), b) for x in results]
    work = f"Build + solve, fgn{' as an array' * array}, n = {power(n)}"
    report.compare(work, times[0], peer, times[1], faster=faster, errors=errors)


def repeated_solve(report, name, kernel, nugget):
    n = report.size(2**20)
    T, b = ToeplitzHSSOperator(kernel, n, t0=1 + nugget), noise(n)
    times, (x, _) = report.race(lambda: T.solve(b), lambda: T @ b)
    errors = [error(peers.fft_product(peers.column(kernel, n, nugget))(x), b, 1e-8)]
    work = f"Repeated solve, {name}, n = {power(n)}"
    report.compare(work, times[0], "our product", times[1], within=2.5, errors=errors)


def direct(report):
    report.table("Solves")
    repeated_solve(report, "fgn", FGN, 0)
    repeated_solve(report, "low rank", peers.low_rank(report.size(2**20)), NUGGET)
    first_solve(report, 2**20, "circulant CG", 50)
    first_solve(report, 2**20, "circulant CG", 10, array=True)
    first_solve(report, 2**14, "circulant CG", 2)
    first_solve(report, 2**14, "circulant CG", None, array=True)
    first_solve(report, 4096, "circulant CG", None)
    first_solve(report, 65_536, "solve_toeplitz", 500)
    first_solve(report, 4096, "solve_toeplitz", 10)
    first_solve(report, 2048, "solve_toeplitz", 1)
    first_solve(report, 512, "solve_toeplitz", None)

    c, r, B = *noise(2, 500), noise(500, 500)
    M = scipy.linalg.toeplitz(c, r)
    times, results = report.race(
        lambda: ToeplitzHSSOperator((c, r)).solve(B), lambda: scipy.linalg.solve(M, B)
    )
    errors = [error(M @ X, B) for X in results]
    work = "Build + solve, random, n = 500, 500 columns"
    report.compare(work, times[0], "dense solve", times[1], within=3, errors=errors)

    huge_determinant(report)


def huge_determinant(report):
    sizes = (2**14, 2**12) if report.quick else (2**40, 2**20)
    times, results = report.race(
        *(lambda n=n: ToeplitzHSSOperator(FGN, n).slogdet() for n in sizes)
    )
    # By Szegő's theorem the log-determinant per entry converges.
    error(*(result.logabsdet / n for result, n in zip(results, sizes, strict=True)), 1e-2)
    work, peer = f"Build + `slogdet`, fgn, n = {power(sizes[0])}", f"n = {power(sizes[1])}"
    report.compare(work, times[0], peer, times[1], within=12)


def scan(report):
    """What `check_lags` adds to the build of a plain callable."""
    report.table("The scan of a kernel's far lags")
    n = 2**17 if report.quick else 2**22
    lags, x = np.arange(float(n)).reshape(-1, 2**16), noise(n)
    for name, kernel in ("fgn", FGN), ("low rank", peers.low_rank(n)):
        T, plain = ToeplitzHSSOperator(kernel, n), kernel.__call__
        times, (scanned, *_) = report.race(
            functools.partial(ToeplitzHSSOperator, plain, n),
            functools.partial(ToeplitzHSSOperator, kernel, n),
            lambda T=T, kernel=kernel: ([kernel(piece)[0] for piece in lags], T @ x, T @ x),
        )
        work, peer = f"{name}, n = {power(n)}", "the kernel and two products"
        errors = [error(scanned @ x, T @ x)]
        report.compare(work, times[0] - times[1], peer, times[2], within=1.25, errors=errors)


def scaling(report):
    """Draw time against n."""
    from matplotlib.figure import Figure

    curves = {}
    for n in 2 ** np.arange(8, 13 if report.quick else 21, 2):
        for key, time in _times_at(report, int(n)).items():
            curves.setdefault(key, []).append((n, time))
        print(f"timed n = {power(int(n))}", flush=True)
    figure = Figure(figsize=(9, 4.5), layout="constrained")
    figure.suptitle("Fractional Gaussian noise, fgn(0.8)")
    panels = dict(zip(["One product", "Set-up and one solve"], figure.subplots(1, 2), strict=True))
    for (title, label), points in curves.items():
        panels[title].loglog(
            *np.transpose(points), "o-" if "hssop" in label else "s--", label=label
        )
    for title, axes in panels.items():
        axes.set(title=title, xlabel="n", ylabel="seconds")
        axes.grid(alpha=0.3)
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=2, frameon=False)
    figure.savefig(report.folder / "scaling.png", dpi=100)


def _times_at(report, n):
    c, b = peers.column(FGN, n), noise(n)
    T, F = (ToeplitzHSSOperator(FGN, n, method=method) for method in ("hss", "fft"))
    product, solve = peers.fastest_fft(c)[1], "Set-up and one solve"
    calls = {
        ("One product", 'hssop, "hss"'): lambda: T @ b,
        ("One product", 'hssop, "fft"'): lambda: F @ b,
        ("One product", "fastest FFT"): lambda: product(b),
        (solve, 'hssop, "hss"'): lambda: ToeplitzHSSOperator(FGN, n, method="hss").solve(b),
        (solve, 'hssop, "fft"'): lambda: ToeplitzHSSOperator(c, method="fft").solve(b),
        (solve, "circulant-preconditioned CG"): lambda: peers.circulant_cg(c, b)[0],
    }
    if n <= 2**16:
        calls[solve, "SciPy's solve_toeplitz"] = lambda: scipy.linalg.solve_toeplitz(c, b)
    times, results = report.race(*calls.values(), budget=0.5)
    for y in results[:2]:
        error(y, results[2])
    for x in results[3:]:
        error(product(x), b)
    return dict(zip(calls, times, strict=True))
