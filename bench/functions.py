"""SciPy's two functions and the causal factor, each beside SciPy's own way."""

import functools

import numpy as np
import scipy.linalg
from scipy.linalg._solve_toeplitz import levinson

import hssop
from bench import peers
from bench.harness import error, noise, power
from bench.rough import measured
from hssop import ToeplitzHSSOperator, kernels


def _both(name, *arguments):
    return (
        functools.partial(getattr(module, name), *arguments) for module in (hssop, scipy.linalg)
    )


def one_solve(report, work, c, faster=None, allowed=1e-6):
    b = noise(2, len(c))[1]
    times, results = report.race(*_both("solve_toeplitz", c, b))
    errors = [error(peers.fft_product(c)(x), b, allowed) for x in results]
    work = f"Solve, {work}, n = {power(len(c))}"
    report.compare(work, times[0], "SciPy's", times[1], faster=faster, errors=errors)


def solves(report):
    report.table("solve_toeplitz")
    for n, faster in (16, None), (128, 0.8), (512, 2), (2048, 5), (8192, None), (65_536, None):
        one_solve(report, "measured", measured(report.size(n)), faster)
    one_solve(report, "fgn", peers.column(peers.FGN, report.size(65_536)), 200)
    one_solve(report, "random symmetric", noise(2048))
    k = np.arange(512)
    c = np.exp(-(k**2) / 200) + 1e-10 * (k == 0)
    one_solve(report, "Gaussian, condition number 3e11", c, allowed=1e-3)

    count = 8 if report.quick else 256
    c = np.array([measured(512 + i)[:512] for i in range(count)])
    b = noise(count, 512, 1)
    times, results = report.race(*_both("solve_toeplitz", c, b))
    errors = [error(scipy.linalg.matmul_toeplitz(c, x), b) for x in results]
    work = f"Solve, measured, n = 512, a batch of {count}"
    report.compare(work, times[0], "SciPy's", times[1], faster=5, errors=errors)

    c, r, B = *noise(2, 500), noise(500, 500)
    M = scipy.linalg.toeplitz(c, r)
    times, results = report.race(
        *_both("solve_toeplitz", (c, r), B), lambda: scipy.linalg.solve(M, B)
    )
    ours, theirs, dense = (error(M @ X, B, 1e-6) for X in results)
    work = "Solve, random, n = 500, 500 columns"
    report.compare(work, times[0], "SciPy's", times[1], faster=10, errors=(ours, theirs))
    report.compare(work, times[0], "dense solve", times[2], within=1.5, errors=(ours, dense))


def products(report):
    """SciPy's transforms have the length m + n - 1: its best case is where that factors well."""
    report.table("matmul_toeplitz")
    shapes = [(n, n) for n in (64, 512, 1563, 4096, 88_574, 2**20)] + [(5000, 11_000)]
    for m, n in shapes:
        faster = 3 if n == 2**20 else 1
        m, n = report.size(m), report.size(n)
        c, r, x = noise(m), noise(n)[::-1].copy(), np.cos(np.arange(n))
        times, results = report.race(*_both("matmul_toeplitz", (c, r), x), budget=1)
        work = f"Product, {power(m)} × {power(n)}"
        report.compare(work, times[0], "SciPy's", times[1], faster=faster, errors=[error(*results)])


def causal(report):
    report.table("The causal factor")
    n = report.size(2**20)
    c, z = measured(n), noise(n)
    product, L = peers.fft_product(c), ToeplitzHSSOperator(c).cholesky()
    y = L @ z
    times, (_, path, innovations, made) = report.race(
        lambda: product(z),
        lambda: L @ z,
        lambda: L.solve(y),
        lambda: ToeplitzHSSOperator(c).cholesky(),
    )
    start = np.linalg.cholesky(scipy.linalg.toeplitz(c[:1000])) @ z[:1000]
    for work, time, within, found in (
        ("`L @ z`", times[1], 30, error(path[:1000], start)),
        ("`L.solve(y)`", times[2], 30, error(innovations, z)),
        ("Build + `cholesky`", times[3], None, error(made @ (made.H @ z), product(z))),
    ):
        work, peer = f"{work}, measured, n = {power(n)}", "scipy.fft product"
        report.compare(work, time, peer, times[0], within=within, errors=[found])

    c = peers.column(kernels.gaussian(100), n, 1e-6)
    L = ToeplitzHSSOperator(c).cholesky()
    times, (_, path) = report.race(lambda: product(z), lambda: L @ z)
    work, errors = f"`L @ z`, condition number 3e8, n = {power(n)}", [error(L.solve(path), z)]
    report.compare(work, times[1], "scipy.fft product", times[0], within=30, errors=errors)

    n = report.size(10_001)
    arfima = peers.column(kernels.arfima(0.3), n)
    for name, c in ("measured", measured(n)), ("`arfima(0.3)`", arfima):
        # Each call takes a new multiple of the operator, which has kept nothing.
        T, diagonals = ToeplitzHSSOperator(c), np.concatenate([c[-2:0:-1], c[:-1]])
        times, (ours, _, theirs) = report.race(
            lambda T=T: (1.0 * T).reflection_coefficients(),
            lambda c=c: ToeplitzHSSOperator(c).reflection_coefficients(),
            lambda c=c, diagonals=diagonals: levinson(diagonals, c[1:])[1][1:],
        )
        work, errors = f"{n - 1:,} reflection coefficients, {name}", [error(ours, theirs)]
        report.compare(work, times[0], "SciPy's recursion", times[2], faster=10, errors=errors)
        report.compare(f"The same, with the build ({T.method})", times[1], "the same", times[2])
