"""The rows that would change a user's choice. They are those of docs/performance.md."""

from bench import (
    algebra,
    blocks,
    fitting,
    footprint,
    functions,
    gaps,
    gaussian,
    gradients,
    grids,
    products,
    rectangles,
    rough,
    solves,
)
from bench.harness import noise


def summary(report):
    n, long = report.size(2**16), report.size(2**20)
    report.table("Products")
    for name, order in ("low rank", 2**20), ("fgn", 2**20), ("fgn", 2**14), ("fgn", 2**10):
        products.against_fft(report, name, order, None)
    rough.one_product(report)

    report.table("Solves")
    solves.first_solve(report, 2**20, "circulant CG", 50)
    solves.first_solve(report, 2**20, "circulant CG", 10, array=True)
    solves.first_solve(report, 4096, "circulant CG", None)
    solves.first_solve(report, 2**16, "solve_toeplitz", 500)
    solves.first_solve(report, 512, "solve_toeplitz", None)
    rough.beside_scipy(report)
    for order in 16, 512:
        functions.one_solve(report, "measured", rough.measured(order))
    solves.huge_determinant(report)
    for name, coefficients in ("Layers", algebra.layered), ("Mild", algebra.mild):
        problem = algebra.Diffusion(n, coefficients)
        algebra.race(report, f"Diffusion, {name.lower()}", problem, noise(n), 1, None)
    gaps.solves(report)

    report.table("Gaussian processes")
    gaussian.beside_celerite(report)
    for length in 100, n / 10:
        gaussian.contest(report, "Gaussian", n, length, False, faster=100)
    gaussian.rough_likelihood(report, long)
    fitting.matern(report)
    grids.gaussian_processes(report)

    report.table("Blocks and rectangles")
    for times in 512, report.size(8 * 4096) // 8:
        blocks.one_solve(report, times, 4, None)
    rectangles.short_filter(report)
    footprint.start_up(report)
    report.table("A value with its gradient in JAX")  # last, since its threads stay
    gradients.beside_dense(report, ["`log_likelihood`"])
