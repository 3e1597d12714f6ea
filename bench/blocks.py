"""Block Toeplitz systems, beside SLICOT, dense LAPACK and the scalar operator."""

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.signal
import slycot

from bench.harness import error, noise, power
from hssop import BlockToeplitzOperator, ToeplitzHSSOperator, solve_block_toeplitz


def sample_covariance(n, q, batch=(), dtype=float):
    """Of mixed autoregressions, recorded for four times the order of the matrix."""
    rng, length = np.random.default_rng(0), 4 * n * q
    drive = rng.standard_normal((2, *batch, q, length))
    x = scipy.signal.lfilter(
        [1], [1, -0.8], drive[0] + 1j * drive[1] if dtype is complex else drive[0]
    )
    x = (np.eye(q) + 0.5 * rng.standard_normal((*batch, q, q)) / q**0.5) @ x
    spectra = scipy.fft.fft(x, length + n)
    columns = [scipy.fft.ifft(spectra * spectra[..., [b], :].conj())[..., :n] for b in range(q)]
    c = np.moveaxis(np.stack(columns, axis=-2), -1, -3) / length
    return np.ascontiguousarray(c if dtype is complex else c.real)


def dense(c):
    *batch, n, q, _ = c.shape
    by_lag = np.concatenate([c[..., :0:-1, :, :].conj().swapaxes(-1, -2), c], axis=-3)
    blocks = by_lag[..., n - 1 + np.arange(n)[:, None] - np.arange(n), :, :]
    return blocks.swapaxes(-2, -3).reshape(*batch, n * q, n * q)


def product(c, x):
    """By one convolution for each pair of channels."""
    n, q, _ = c.shape
    by_lag = np.concatenate([c[:0:-1].swapaxes(1, 2), c])
    images = scipy.signal.fftconvolve(by_lag, x.reshape(n, 1, q), axes=0)
    return images[n - 1 : 2 * n - 1].sum(axis=2).ravel()


def solves(report):
    report.table("One solve with blocks")
    for n, q, faster in (512, 2, 2), (512, 4, 2), (64, 32, 2), (4096, 4, 10):
        one_solve(report, report.size(8 * n * q) // (8 * q), q, faster)

    c, b = sample_covariance(10, 8, (257,), complex), noise(257, 80, 2).view(complex)
    matrices = dense(c)
    (ours, theirs), (x, exact) = report.race(
        lambda: solve_block_toeplitz(c, b), lambda: np.linalg.solve(matrices, b)
    )
    work = "A batch of 257 complex systems, (10, 8)"
    report.compare(
        work, ours, "Batched `numpy.linalg.solve`", theirs, faster=2, errors=[error(x, exact)]
    )


def one_solve(report, n, q, faster):
    """Neither peer's time includes laying out its matrix."""
    c, b = sample_covariance(n, q), noise(n * q)
    column = np.asfortranarray(c.reshape(n * q, q))
    peers = {
        "SLICOT's `mb02ed`": (
            lambda: slycot.mb02ed("C", column.copy("F"), b[:, None].copy(), n, q, 1)[0][:, 0],
            faster,
        )
    }
    if n * q <= 2048:
        matrix = np.asfortranarray(dense(c))

        def by_cholesky():
            factor = scipy.linalg.cho_factor(matrix, check_finite=False)
            return scipy.linalg.cho_solve(factor, b, check_finite=False)

        peers["Dense Cholesky"] = by_cholesky, 5
    times, found = report.race(lambda: solve_block_toeplitz(c, b), *(f for f, _ in peers.values()))
    residuals = [error(product(c, x), b) for x in found]
    for i, (name, (_, target)) in enumerate(peers.items(), 1):
        work, errors = f"A sample covariance, (n, q) = ({n:,}, {q})", [residuals[0], residuals[i]]
        report.compare(work, times[0], name, times[i], faster=target, errors=errors)


def long_memory(k):
    return (1 + k) ** -0.4 + (k == 0)


def two_channels(k):
    """Long memory in each, and a cross-covariance that is not symmetric in time."""
    blocks = np.empty((len(k), 2, 2))
    blocks[:, 0, 0], blocks[:, 1, 1] = long_memory(k), 2 * (1 + k / 5) ** -0.7 + (k == 0)
    blocks[:, 0, 1], blocks[:, 1, 0] = (
        0.4 / (1 + ((k + 2) / 4) ** 2),
        0.4 / (1 + ((k - 2) / 4) ** 2),
    )
    return blocks


def operators(report):
    report.table("Build, solve and slogdet with blocks")
    n = report.size(2**16)
    c = sample_covariance(n, 4)
    beside_scalars(report, "rough", c, c[:, 0, 0].copy(), n, 4, 30)
    beside_scalars(report, "smooth", two_channels, long_memory, report.size(2**20), 2, 8)


def beside_scalars(report, name, blocks, scalars, n, q, within):
    b = noise(n * q)

    def work(A):
        return A.solve(b[: A.shape[0]]), A.slogdet()

    (ours, theirs), ((x, _), _) = report.race(
        lambda: work(BlockToeplitzOperator(blocks, n)),
        lambda: work(ToeplitzHSSOperator(scalars, n)),
    )
    c = blocks(np.arange(float(n))) if callable(blocks) else blocks
    report.compare(
        f"({power(n)}, {q}), {name}", ours, "Its first channel alone", theirs, within=within,
        errors=[error(product(c, x), b)],
    )  # fmt: skip
