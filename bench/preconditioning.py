"""Systems that are nearly Toeplitz."""

import numpy as np
import scipy.fft
import scipy.sparse.linalg as sla

from bench import peers
from bench.harness import error, noise, power, seconds
from hssop import ToeplitzHSSOperator, kernels

MOST_ITERATIONS = 300


class Diffusion:
    """One implicit step, of length h, of two-sided diffusion of order 1.5."""

    def __init__(self, n):
        x, tau = np.arange(1, n + 1) / (n + 1), (n + 1) ** 0.5
        self.n, self.plus, self.minus, self.b = n, tau * (1 + x**2), tau * (2 - x), noise(n)
        c, r = kernels.grunwald(1.5)
        p, m = self.plus.mean(), self.minus.mean()
        self.mean = (kernels.white() - p * c - m * r, -p * r - m * c)

    def fft_operator(self):
        first = peers.embedding(*(peers.column(side, self.n) for side in kernels.grunwald(1.5)))
        size, spectrum = len(first), scipy.fft.rfft(first)
        spectra = np.stack([spectrum, spectrum.conj()])

        def product(u):  # one forward transform serves both terms
            both = scipy.fft.irfft(spectra * scipy.fft.rfft(u, size), size, workers=-1)[:, : self.n]
            return u - self.plus * both[0] - self.minus * both[1]

        return peers.operator(product, self.n)

    def by_fft(self, circulant):
        sides = [peers.column(side, self.n) for side in self.mean]
        M = circulant and peers.circulant_inverse(circulant(*sides))
        return self.gmres(self.fft_operator(), M)

    def by_hss(self):
        G = ToeplitzHSSOperator(kernels.grunwald(1.5), self.n)
        A = peers.operator(lambda u: u - self.plus * (G @ u) - self.minus * (G.T @ u), self.n)
        return self.gmres(A, ToeplitzHSSOperator(self.mean, self.n, rtol=1e-6).inverse())

    def gmres(self, A, M):
        steps = []
        options = {"callback": steps.append, "callback_type": "pr_norm", "restart": 30}
        x, info = sla.gmres(A, self.b, M=M, rtol=1e-8, maxiter=MOST_ITERATIONS // 30, **options)
        return x, len(steps), info == 0


def diffusion(report):
    heads = "No preconditioner", "Strang", "T. Chan", "Ours", "Gain on the best circulant"
    report.table("Fractional diffusion by GMRES: iterations and time", "n", *heads)
    for n in [2**10] if report.quick else [2**12, 2**14, 2**16, 2**18, 2**20]:
        problem = Diffusion(n)
        calls = [lambda p=problem, c=c: p.by_fft(c) for c in (None, peers.strang, peers.chan)]
        times, results = report.race(*calls, problem.by_hss, budget=1)
        cells = []
        for time, (x, steps, converged) in zip(times, results, strict=True):
            if converged:
                error(problem.fft_operator() @ x, problem.b, 2e-8)
            cells.append(f"{'' if converged else 'over '}{steps}, {seconds(time)}")
        report.row(power(n), *cells, f"{min(times[1:3]) / times[3]:.2f}×")
    report.say("\nTarget: flat iterations, and a gain of 3× at n = 2^20.")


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
