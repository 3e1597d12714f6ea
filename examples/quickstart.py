"""Build, multiply, solve and check a million unknowns; then smooth a real signal.

Usage: python quickstart.py [signal.npy]
"""

import sys
import time

import numpy as np
import scipy.optimize
import scipy.signal

from hssop import ToeplitzHSSOperator, kernels


def timed(label, function, *args):
    start = time.perf_counter()
    result = function(*args)
    print(f"  {label:<22}{1e3 * (time.perf_counter() - start):8.1f} ms")
    return result


def million_unknowns():
    n, kernel = 10**6, kernels.fgn(0.8)
    print("Compiling (the first run only) ...")
    ToeplitzHSSOperator(kernel, 1000).solve(np.ones(1000))

    print(f"Fractional Gaussian noise, n = {n:,}")
    b = np.random.default_rng(0).standard_normal(n)
    T = timed("build and self-check", ToeplitzHSSOperator, kernel, n)
    y = timed("multiply", T.dot, b)
    _, logdet = timed("factor, determinant", T.slogdet)
    x = timed("solve", T.solve, b)

    def fft_product(v):
        return scipy.signal.fftconvolve(kernel(np.arange(1 - n, n)), v, "valid")

    error = np.linalg.norm(y - fft_product(b)) / np.linalg.norm(y)
    residual = np.linalg.norm(fft_product(x) - b) / np.linalg.norm(b)
    print(f"  log det = {logdet:.6f}, in {T.nbytes / 1e6:.1f} MB")
    print(f"  by an FFT product: product error {error:.1e}, solve residual {residual:.1e}")
    if not max(error, residual) < 1e-9:
        sys.exit("The check failed.")


def load_signal():
    if len(sys.argv) > 1:
        return np.load(sys.argv[1]).astype(float).ravel()
    from matplotlib.cbook import get_sample_data

    return np.fromfile(get_sample_data("membrane.dat", asfileobj=False), np.float32).astype(float)


def smooth(signal):
    """Fit a Matérn-5/2 process plus white noise by exact maximum likelihood."""
    y, n = signal - signal.mean(), len(signal)

    def covariance(logs):  # up to its variance, which has a closed form
        length, noise = np.exp(logs)
        return ToeplitzHSSOperator(kernels.matern(2.5, length), n, t0=1 + noise)

    def cost(logs):
        K = covariance(logs)
        return np.log(y @ K.solve(y) / n) + K.slogdet().logabsdet / n

    start = time.perf_counter()
    fit = scipy.optimize.minimize(
        cost, [2, -4], method="Nelder-Mead", bounds=[(0, 8), (-12, 3)], tol=1e-2
    )
    length, noise = np.exp(fit.x)
    weights = covariance(fit.x).solve(y)
    smoothed = y - noise * weights
    print(f"Gaussian process smoothing of {n:,} samples (standard deviation {y.std():.4g})")
    print(f"  {fit.nfev} exact likelihoods in {time.perf_counter() - start:.1f} s")
    print(f"  length {length:.1f} samples, noise level {np.sqrt(noise * y @ weights / n):.4g}")
    print(f"  root mean square removed {np.std(y - smoothed):.4g}")


if __name__ == "__main__":
    million_unknowns()
    smooth(load_signal())
