"""Matrices that are written as sums and products, and solved directly."""

from functools import partial

import numpy as np
import scipy.fft
import scipy.sparse.linalg as sla
from scipy.sparse import diags_array, eye_array

from bench import peers
from bench.harness import error, noise, power
from hssop import ToeplitzHSSOperator, kernels

GRUNWALD = kernels.grunwald(1.5)
TOLERANCE = 1e-8  # of GMRES, relative to the right-hand side
RESTART = 30


class Diffusion:
    """Implicit steps, of length h, of two-sided diffusion of order 1.5."""

    def __init__(self, n, coefficients):
        x = np.arange(1, n + 1) / (n + 1)
        self.n, self.dt, (self.left, self.right) = n, (n + 1) ** 0.5, coefficients(x)
        self.start = np.exp(-(((x - 0.5) / 0.01) ** 2))

    def operator(self):
        G, dt = ToeplitzHSSOperator(GRUNWALD, self.n), self.dt
        return eye_array(self.n) - dt * (diags_array(self.left) @ G + diags_array(self.right) @ G.T)

    def by_fft(self):
        first = peers.embedding(*(peers.column(side, self.n) for side in GRUNWALD))
        size, spectrum = len(first), scipy.fft.rfft(first)
        spectra = np.stack([spectrum, spectrum.conj()])
        left, right = self.dt * self.left, self.dt * self.right

        def product(u):  # one forward transform serves both terms
            both = scipy.fft.irfft(spectra * scipy.fft.rfft(u, size), size, workers=-1)[:, : self.n]
            return u - left * both[0] - right * both[1]

        return peers.operator(product, self.n)

    def directly(self, u, steps):
        A = self.operator()
        for _ in range(steps):
            u = A.solve(u)
        return u

    def by_means(self, u, steps):
        """GMRES on our products, with the inverse for the mean coefficients."""
        A, G = self.operator(), ToeplitzHSSOperator(GRUNWALD, self.n, rtol=1e-6)
        P = (-self.dt * (self.left.mean() * G + self.right.mean() * G.T)).add_diagonal(1)
        for _ in range(steps):
            u = sla.gmres(A, u, M=P.inverse(), rtol=TOLERANCE, restart=RESTART)[0]
        return u

    def by_gmres(self, u, steps, circulant, ahead=0):
        """The last state, and the iterations in all. The circulant has the mean coefficients.

        Of several steps, each starts from the last state, plus ``ahead`` times its last change.
        """
        c, r = (self.dt * peers.column(side, self.n) for side in GRUNWALD)
        r[0], p, m = c[0], self.left.mean(), self.right.mean()
        first = circulant(-p * c - m * r, -p * r - m * c)
        first[0] += 1
        A, M, counted = self.by_fft(), peers.circulant_inverse(first), []
        options = {"callback": counted.append, "callback_type": "pr_norm", "restart": RESTART}
        guess = None if steps == 1 else u
        for _ in range(steps):
            new, info = sla.gmres(A, u, guess, M=M, rtol=TOLERANCE, maxiter=200, **options)
            if info:
                raise SystemExit("GMRES has not converged")
            u, guess = new, new + ahead * (new - u)
        return u, len(counted)


def mild(x):
    return 1 + x**2, 2 - x


def layered(x):
    """Ten layers of uneven thickness, which alternate between two materials."""
    layer = np.sort(np.random.default_rng(0).random(9)).searchsorted(x)
    contrast = np.where(layer % 2, 1e-3, 1.0)
    return 1.5 * contrast, contrast


def graded_layers(x):
    """The same, but no two points are alike."""
    return tuple(layers * slope for layers, slope in zip(layered(x), mild(x), strict=True))


def race(report, work, problem, u, steps, target, ahead=0, way=Diffusion.directly):
    circulants = {"Strang": peers.strang, "T. Chan": peers.chan}
    calls = [partial(problem.by_gmres, u, steps, each, ahead) for each in circulants.values()]
    (ours, *times), (x, *results) = report.race(partial(way, problem, u, steps), *calls, budget=1)
    theirs, name, (y, count) = min(zip(times, circulants, results, strict=True))
    if steps == 1:
        errors = [error(problem.by_fft() @ z, u, 2e-8) for z in (x, y)]
    else:
        errors = [error(x, y, 1e-5)]
    work, peer = f"{work}, n = {power(problem.n)}", f"{name}, {count:,} iterations"
    report.compare(work, ours, peer, theirs, faster=target, errors=errors)


def diffusion(report):
    report.table("Fractional diffusion, directly and by GMRES, set-up included")
    for n in [2**10] if report.quick else [2**14, 2**16, 2**20]:
        problem = Diffusion(n, mild)
        race(report, "Mild, one step", problem, noise(n), 1, None)
        race(report, "Mild, one step, by means", problem, noise(n), 1, None, way=Diffusion.by_means)
        race(report, "Mild, 100 steps", problem, problem.start, 100, 3)
        race(report, "Mild, 100 steps, extrapolated", problem, problem.start, 100, 3, ahead=1)
        if n != 2**14:
            race(report, "Layers, one step", Diffusion(n, layered), noise(n), 1, 10)
            race(report, "Graded layers, one step", Diffusion(n, graded_layers), noise(n), 1, 10)


def deconvolution(report):
    report.table("Tikhonov deconvolution of a one-sided blur, set-up included")
    n, penalty = report.size(2**20), 1e-3
    b = noise(n)
    for name, column in [
        ("Exponential", kernels.matern(0.5, 20) / 20),
        ("Power law", kernels.rational_quadratic(0.75, 2) / 5),
        ("Half a Gaussian", kernels.gaussian(3) / 4),
    ]:
        blur = column, 0 * column

        def tikhonov(blur=blur):
            T = ToeplitzHSSOperator(blur, n)
            return (T.T @ T + penalty * eye_array(n)).solve(T.T @ b)

        times, (x, _) = report.race(
            tikhonov, lambda blur=blur: ToeplitzHSSOperator(blur, n).solve(b)
        )
        c = peers.column(column, n)
        forward = peers.circulant(peers.embedding(c, 0 * c), n)
        residual = error(forward(forward(x)[::-1])[::-1] + penalty * x, forward(b[::-1])[::-1])
        work = f"{name}, n = {power(n)}"
        report.compare(work, times[0], "the blur's solve", times[1], within=4, errors=[residual])
