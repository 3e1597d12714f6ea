"""The contestants, each set up to do its best."""

import functools
import os
import timeit

import celerite2
import ducc0
import george
import numpy as np
import pyfftw
import scipy.fft
import scipy.sparse.linalg as sla

from hssop import kernels

FGN = kernels.fgn(0.8)
NUGGET = 0.01  # without one, the smooth kernels are singular to working precision


def low_rank(n):
    return kernels.matern(1.5, n / 100)


def column(kernel, n, nugget=0.0):
    return kernel(np.arange(n)) + nugget * (np.arange(n) == 0)


def embedding(c, r=None):
    """The first column of a circulant, of a fast length, whose corner is the Toeplitz matrix."""
    n, r = len(c), c if r is None else r
    size = scipy.fft.next_fast_len(2 * n - 1, real=True)
    return np.concatenate([c, np.zeros(size - 2 * n + 1), r[:0:-1]])


def circulant(first, n):
    """The product with a circulant's leading block, by `scipy.fft` with a cached spectrum."""
    size, spectrum = len(first), scipy.fft.rfft(first)
    return lambda x: scipy.fft.irfft(scipy.fft.rfft(x, size) * spectrum, size, overwrite_x=True)[:n]


def fft_product(c):
    return circulant(embedding(c), len(c))


def _ducc(first, n, threads):
    spectrum, padded, out = ducc0.fft.r2c(first) / len(first), 0 * first, 0 * first
    work = np.empty_like(spectrum)

    def product(x):
        padded[:n] = x
        np.multiply(ducc0.fft.r2c(padded, out=work, nthreads=threads), spectrum, out=work)
        options = {"forward": False, "allow_overwriting_input": True, "nthreads": threads}
        return ducc0.fft.c2r(work, lastsize=len(first), out=out, **options)[:n]

    return product


def _fftw(first, n, threads):
    spectrum = scipy.fft.rfft(first) / len(first)
    padded, out = pyfftw.empty_aligned(len(first)), pyfftw.empty_aligned(len(first))
    work = pyfftw.empty_aligned(len(spectrum), complex)
    options = {"flags": ["FFTW_MEASURE"], "threads": threads, "planning_timelimit": 20}
    forward = pyfftw.FFTW(padded, work, **options)
    backward = pyfftw.FFTW(work, out, direction="FFTW_BACKWARD", **options)
    padded[:] = 0

    def product(x):
        padded[:n] = x
        forward.execute()
        np.multiply(work, spectrum, out=work)
        backward.execute()
        return out[:n]

    return product


def fastest_fft(c):
    """The name and the product of the fastest library and thread count for this matrix."""
    first, n = embedding(c), len(c)
    entrants = {"scipy.fft": circulant(first, n)}
    for threads in {1, os.cpu_count()}:
        entrants[f"ducc0 ×{threads}"] = _ducc(first, n, threads)
        entrants[f"pyFFTW ×{threads}"] = _fftw(first, n, threads)

    def best(name):
        return min(timeit.repeat(functools.partial(entrants[name], c), number=1, repeat=7))

    name = min(entrants, key=best)
    return name, entrants[name]


def chan(c, r):
    lags = np.arange(len(c))
    return c + lags / len(c) * (np.append(c[0], r[:0:-1]) - c)


def strang(c, r):
    return np.where(np.arange(len(c)) <= len(c) // 2, c, np.append(c[0], r[:0:-1]))


def circulant_inverse(first):
    n, spectrum = len(first), 1 / scipy.fft.rfft(first)
    return operator(lambda x: scipy.fft.irfft(scipy.fft.rfft(x) * spectrum, n, overwrite_x=True), n)


def operator(product, n):
    return sla.LinearOperator((n, n), product, dtype=float)


def circulant_cg(c, b, diagonal=None):
    """The solution to 1e-10 and the iterations, with T. Chan's preconditioner, set-up included."""
    product, first, steps = fft_product(c), chan(c, c), []
    A = operator(product if diagonal is None else lambda x: product(x) + diagonal * x, len(c))
    first[0] += 0 if diagonal is None else diagonal.mean()
    M = circulant_inverse(first)
    return sla.cg(A, b, M=M, rtol=1e-10, callback=lambda _: steps.append(1))[0], len(steps)


def george_likelihood(length, variances, y):
    kernel = george.kernels.ExpSquaredKernel(length**2)
    process = george.GP(kernel, white_noise=-np.inf, solver=george.HODLRSolver, tol=1e-10, seed=0)
    process.compute(np.arange(len(y), dtype=float), np.sqrt(variances))
    return process.log_likelihood(y)


def celerite_likelihood(length, variances, y):
    # Its Matérn term is an approximation; a small eps makes it a close one.
    term = celerite2.terms.Matern32Term(sigma=1.0, rho=length, eps=1e-4 / length)
    process = celerite2.GaussianProcess(term)
    process.compute(np.arange(len(y), dtype=float), diag=variances, check_sorted=False)
    return process.log_likelihood(y)
