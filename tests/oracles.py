"""References that share no code with the package: dense matrices and FFT products."""

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.signal
import scipy.sparse.linalg

EPS = np.finfo(float).eps


def column_and_row(c_or_cr, n, t0=None):
    lags = np.arange(n, dtype=float)
    with np.errstate(all="ignore"):
        sides = [
            (side(lags) if callable(side) else np.asarray(side)) + np.zeros(n)
            for side in (c_or_cr if isinstance(c_or_cr, tuple) else [c_or_cr])
        ]
    c, r = sides if len(sides) == 2 else (sides[0], sides[0].conj())
    return (c if t0 is None else np.append(t0, c[1:])), r


def dense(c_or_cr, n, t0=None):
    return scipy.linalg.toeplitz(*column_and_row(c_or_cr, n, t0))


class FFTMatrix:
    def __init__(self, c_or_cr, n, t0=None):
        c, r = column_and_row(c_or_cr, n, t0)
        self.n, self.size = n, scipy.fft.next_fast_len(2 * n)
        self.spectrum = scipy.fft.fft(
            np.concatenate([c, np.zeros(self.size - 2 * n + 1), r[:0:-1]])
        )

    def times(self, x, adjoint=False):
        spectrum = self.spectrum.conj() if adjoint else self.spectrum
        return scipy.fft.ifft(scipy.fft.fft(x, self.size) * spectrum)[: self.n]

    def norm(self, minus=None, steps=4):
        """The 2-norm of the matrix, or of its difference from an operator, by power iteration."""
        x = np.random.default_rng(5).standard_normal(self.n)
        for step in range(steps):
            x = x / (np.linalg.norm(x) or 1)
            y = self.times(x, step % 2)
            x = y if minus is None else y - (minus.H if step % 2 else minus) @ x
        return np.linalg.norm(x)


def norm(a):
    """The 2-norm, at any scale; for a large matrix, by Lanczos to a part in a thousand."""
    a = np.asarray(a)
    peak = np.abs(a).max(initial=0)
    if a.ndim == 2 and min(a.shape) > 400 and 0 < peak < np.inf:
        options = {"k": 1, "tol": 0.03, "rng": 0, "return_singular_vectors": False}
        return peak * scipy.sparse.linalg.svds(a / peak, **options)[0]
    return peak * np.linalg.norm(np.atleast_1d(a / peak), 2) if peak else 0.0


def condition(M, size):
    return 1 / max(np.linalg.svd(M / size, compute_uv=False)[-1], 1e-300)


def assert_close(actual, expected, tolerance):
    assert np.shape(actual) == np.shape(expected)
    assert np.abs(np.asarray(actual) - expected).max(initial=0) <= tolerance


def backward_error(M, x, b):
    return norm(M @ x - b) / (norm(M) * norm(x) + norm(b) or 1)


def sample_autocovariance(n):
    """Of a resonance in noise, recorded for twice as long. It is positive definite, and rough."""
    drive, noise = np.random.default_rng(7).standard_normal((2, 2 * n))
    x = scipy.signal.lfilter([1], [1, -1.6, 0.9], drive) + noise
    return scipy.signal.correlate(x, x)[2 * n - 1 : 3 * n - 1] / len(x)


def detector_noise(n):
    """The covariance and a draw of noise with a tabulated spectrum that spans eight decades."""
    rng, f = np.random.default_rng(3), np.geomspace(9, 2048, 600)
    logs = np.log((f / 60) ** -9 + 1 + (f / 400) ** 2) + 0.02 * rng.standard_normal(len(f))
    logs[rng.integers(0, len(f), 6)] += 5  # spectral lines
    spectrum = np.exp(np.interp(np.fft.rfftfreq(4 * n, 1 / 4096), f, logs))
    draw = np.fft.irfft(np.fft.rfft(rng.standard_normal(4 * n)) * np.sqrt(spectrum))
    return np.fft.irfft(spectrum)[:n], draw[:n]


def draw(rng, dtype, *shape):
    parts = rng.standard_normal((2, *shape))
    return parts[0] + 1j * parts[1] if dtype is complex else parts[0]
