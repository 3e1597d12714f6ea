"""Least squares and Hankel products, beside SciPy's lsqr, NumPy's lstsq and cached FFTs."""

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.signal
import scipy.sparse.linalg as sla

from bench.harness import error, noise
from hssop import HankelOperator, ToeplitzGridOperator, ToeplitzHSSOperator, lstsq_toeplitz


def cached_convolution(kernel, sizes, given, starts, wanted):
    """Convolve an array of the shape ``given`` with a kernel, and cut it to that ``wanted``."""
    spectrum = scipy.fft.rfftn(kernel, sizes)
    conjugate, window = (
        spectrum.conj(),
        tuple(slice(s, s + n) for s, n in zip(starts, wanted, strict=True)),
    )

    def forward(x):
        image = scipy.fft.rfftn(x.reshape(given), sizes, workers=-1) * spectrum
        return scipy.fft.irfftn(image, sizes, workers=-1)[window].ravel()

    def backward(y):
        padded = np.zeros(sizes)
        padded[window] = y.reshape(wanted)
        image = scipy.fft.rfftn(padded, workers=-1) * conjugate
        return scipy.fft.irfftn(image, sizes, workers=-1)[tuple(map(slice, given))].ravel()

    return sla.LinearOperator((np.prod(wanted), np.prod(given)), forward, backward, dtype=float)


def cached_toeplitz(diagonals, columns):
    size, rows = scipy.fft.next_fast_len(len(diagonals), real=True), len(diagonals) + 1 - columns
    return cached_convolution(diagonals, [size], [columns], [columns - 1], [rows])


def beside_lsqr(report, work, ours, A, b, damp, faster):
    """Its tolerance leaves lsqr some digits short of ours, so the ratio is a lower bound."""
    (time, theirs), (x, other) = report.race(
        ours, lambda: sla.lsqr(A, b, damp, atol=1e-12, btol=1e-12, conlim=0, iter_lim=10**6)[0]
    )
    errors = [error(other, x, 1e-4)]
    report.compare(work, time, "`lsqr` on cached FFTs", theirs, faster=faster, errors=errors)


def identification(samples, taps):
    """An input whose spectrum spans 60 dB, and the noisy output of a decaying filter."""
    drive, disturbance = noise(2, samples)
    u = scipy.signal.lfilter(*scipy.signal.butter(4, 0.1), drive) + 1e-3 * drive
    response = noise(taps) * np.exp(-5 * np.arange(taps) / taps)
    y = scipy.signal.fftconvolve(u, response)[:samples] + 0.01 * disturbance
    return (u, np.zeros(taps)), y


def least_squares(report):
    """Our time includes making the operator, and no peer's includes making its matrix."""
    report.table("Least squares")
    samples, taps = (4000, 100) if report.quick else (108_000, 8192)
    (u, r), y = identification(samples, taps)
    A = cached_toeplitz(np.concatenate([r[1:], u]), taps)
    work = f"{taps:,} taps from {samples:,} samples"
    beside_lsqr(report, work, lambda: lstsq_toeplitz((u, r), y), A, y, 0.0, faster=10)

    short_filter(report)
    n = report.size(4 * 4000) // 4
    pair = tuple(np.split(noise(2 * n + 7), [n + 7]))
    beside_numpy(report, f"Nearly square and random, {n + 7:,} × {n:,}", pair, noise(n + 7))

    pair, y = (noise(1000, 40), noise(1000, 8)[::-1]), noise(1000, 40, 1)[::-1]
    matrices = scipy.linalg.toeplitz(*pair)
    (ours, theirs), (x, other) = report.race(
        lambda: lstsq_toeplitz(pair, y),
        lambda: np.array([np.linalg.lstsq(*each)[0] for each in zip(matrices, y, strict=True)]),
    )
    peer, errors = "`numpy.linalg.lstsq` in a loop", [error(x, other)]
    report.compare("A batch of 1,000, each 40 × 8", ours, peer, theirs, errors=errors)

    side, damp = 32 if report.quick else 512, 0.01
    disc = np.hypot(*np.ogrid[-5:6, -5:6]) <= 5
    disc, sizes = disc / disc.sum(), [scipy.fft.next_fast_len(side + 5, real=True)] * 2
    A = cached_convolution(disc, sizes, [side] * 2, [5, 5], [side] * 2)
    picture = noise(side, side).cumsum(0).cumsum(1) / side
    b = A @ picture.ravel() + 0.01 * noise(side**2)

    def deblur():
        return ToeplitzGridOperator(disc, (side, side)).lstsq(b, damp)

    beside_lsqr(
        report, f"Deblurring {side}² by a disc, `damp={damp}`", deblur, A, b, damp, faster=3
    )


def short_filter(report):
    samples, taps = (2000, 90) if report.quick else (20_000, 900)
    pair, y = identification(samples, taps)
    beside_numpy(report, f"{taps:,} taps from {samples:,} samples", pair, y, faster=30)


def beside_numpy(report, work, pair, y, faster=None):
    matrix = scipy.linalg.toeplitz(*pair)
    (ours, theirs), (x, other) = report.race(
        lambda: ToeplitzHSSOperator(pair).lstsq(y), lambda: np.linalg.lstsq(matrix, y)[0]
    )
    errors = [error(x, other)]
    report.compare(work, ours, "`numpy.linalg.lstsq`", theirs, faster=faster, errors=errors)


def hankel_products(report):
    report.table("Hankel products")
    for rows, columns in (20_000, 20_000), (1000, 10**6), (10**6, 1000):
        hankel_product(report, report.size(rows), report.size(columns))


def hankel_product(report, rows, columns):
    values, x = np.split(noise(rows + 2 * columns - 1), [rows + columns - 1])
    H, peer = HankelOperator(values[:rows], values[rows - 1 :]), cached_toeplitz(values, columns)
    (ours, theirs), (y, other) = report.race(lambda: H @ x, lambda: peer.matvec(x[::-1]))
    work, errors = f"{rows:,} × {columns:,}", [error(y, other, 1e-13)]
    report.compare(work, ours, "Cached `scipy.fft`", theirs, faster=1, errors=errors)
