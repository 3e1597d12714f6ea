"""Systems that are nearly Toeplitz."""

import numpy as np
import scipy.sparse.linalg as sla

from bench import peers
from bench.harness import error, noise, power
from hssop import ToeplitzHSSOperator, kernels

MOST_ITERATIONS = 300


def potential(report):
    report.table("Fractional Laplacian plus a potential, set-up included")
    n, kernel = report.size(2**18), kernels.fractional_laplacian(1.5)
    c, b, x = peers.column(kernel, n), noise(n), np.linspace(-1, 1, n)
    for name, d in ("Mild", 1e-2 * (1 + x**2)), ("Harmonic well", 1e-4 + x**2):
        times, (ours, (theirs, steps)) = report.race(
            lambda d=d: ToeplitzHSSOperator(kernel, n).add_diagonal(d).solve(b),
            lambda d=d: peers.circulant_cg(c, b, d),
        )
        errors = [error(peers.fft_product(c)(u) + d * u, b, 1e-8) for u in (ours, theirs)]
        peer = f"circulant CG, {steps} iterations"
        report.compare(f"{name}, n = {power(n)}", times[0], peer, times[1], errors=errors)


def looseness(report):
    rtols = 1e-3, 1e-4, 1e-6, 1e-9
    heads = (f"`rtol={rtol:.0e}`" for rtol in rtols)
    n = report.size(2**16)
    title = f"CG to 1e-8 with a loose inverse, n = {power(n)}: iterations (largest rank)"
    report.table(title, "Matrix", "Condition", *heads)
    for name, kernel, t0 in [
        ("`fgn(0.8)`", peers.FGN, None),
        ("`fractional_laplacian(1.5)`", kernels.fractional_laplacian(1.5), None),
        ("`gaussian(100)` + 1e-4 I", kernels.gaussian(100), 1 + 1e-4),
    ]:
        T, b, cells = ToeplitzHSSOperator(kernel, n, t0=t0), noise(n), []
        for rtol in rtols:
            P, steps = ToeplitzHSSOperator(kernel, n, t0=t0, rtol=rtol), []
            options = {"rtol": 1e-8, "maxiter": MOST_ITERATIONS}
            x, info = sla.cg(
                T, b, M=P.inverse(), callback=lambda _, s=steps: s.append(1), **options
            )
            if info == 0:
                error(T @ x, b, 1e-7)
            definite = "" if P.count_eigenvalues(0) == 0 else ", indefinite"
            cells.append(f"{'over ' * (info > 0)}{len(steps)} ({max(P.ranks)}){definite}")
        condition = T.eigvalsh((n - 1, n - 1))[0] / T.eigvalsh((0, 0))[0]
        report.row(name, f"{condition:.0e}", *cells)
