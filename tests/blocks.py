"""Block Toeplitz matrices for the tests, and references that share no code with the package."""

import numpy as np
import scipy.linalg
import scipy.signal
from hypothesis import strategies as st
from oracles import draw


def adjoint(blocks):
    return blocks.conj().swapaxes(-1, -2)


def column_and_row(c_or_cr, n=None):
    sides = c_or_cr if isinstance(c_or_cr, tuple) else [c_or_cr]
    sides = [side(np.arange(float(n))) if callable(side) else np.asarray(side) for side in sides]
    return sides if len(sides) == 2 else (sides[0], adjoint(sides[0]))


def dense(c_or_cr, n=None):
    c, r = column_and_row(c_or_cr, n)
    n, q, _ = c.shape
    M = np.empty((n * q, n * q), np.result_type(c, r))
    for a, b in np.ndindex(q, q):
        M[a::q, b::q] = scipy.linalg.toeplitz(c[:, a, b], r[:, a, b])
    return M


def product(c_or_cr, x, n=None):
    c, r = column_and_row(c_or_cr, n)
    n, q, _ = c.shape
    images = scipy.signal.fftconvolve(np.concatenate([r[:0:-1], c]), x.reshape(n, 1, q), axes=0)
    return images[n - 1 : 2 * n - 1].sum(axis=2).ravel()


def covariance_of(x, n):
    """The biased sample covariance of a recording with a column for each channel."""
    products = scipy.signal.fftconvolve(x[:, :, None], x[::-1, None, :].conj(), axes=0)
    return products[len(x) - 1 :][:n] / len(x)


def sample_covariance(n, q, dtype=float, seed=0):
    """Of mixed autoregressions. It is positive definite, and rough."""
    rng = np.random.default_rng(seed)
    x = scipy.signal.lfilter([1], [1, -0.7], draw(rng, dtype, 4 * n * q + 8, q), axis=0)
    return covariance_of(x @ (np.eye(q) + 0.3 * draw(rng, dtype, q, q) / q**0.5), n)


def microphones(kind, n, difference):
    """The covariance of channels that hear one source, and differ by noise of that size."""
    rng = np.random.default_rng(1)
    source = scipy.signal.lfilter([1], [1, -0.8], rng.standard_normal(12 * n))
    source[-40:] = 0
    noise = rng.standard_normal((3, len(source)))
    channels = {
        "equal": [source, source + difference * noise[0]],
        "proportional": [0.3 * source, source + difference * noise[0], source + noise[1]],
        "delayed": [source, np.roll(source, 3) + difference * noise[0]],
        "quiet": [source, difference * (source + noise[0])],
    }
    return covariance_of(np.stack(channels[kind], axis=1), n)


class Autoregression:
    """``x[t] = A x[t - 1] + e[t]``, where ``e`` has the covariance ``noise``."""

    def __init__(self, q, seed=0):
        A, root = np.random.default_rng(seed).standard_normal((2, q, q))
        self.A = A * 0.9 / np.abs(np.linalg.eigvals(A)).max()
        self.noise = np.eye(q) + root @ root.T / q
        self.variance = scipy.linalg.solve_discrete_lyapunov(self.A, self.noise)

    def __call__(self, k):
        values, V = np.linalg.eig(self.A)
        powers = values ** np.minimum(k, 1e4)[:, None, None]
        return ((V * powers) @ np.linalg.solve(V, self.variance)).real

    def logdet(self, n):
        return np.linalg.slogdet(self.variance)[1] + (n - 1) * np.linalg.slogdet(self.noise)[1]


def two_channels(k):
    """A smooth covariance in which the second channel follows the first."""
    own, cross = (1 + k) ** -0.5 + 2 * (k == 0), lambda k: 0.3 / (1 + ((k - 2) / 9) ** 2)
    return np.moveaxis(np.array([[own, cross(-k)], [cross(k), 0.9**k + 9 * (k == 0)]]), -1, 0)


def _three_channels(rate):
    a, b = np.arange(3)[:, None], np.arange(3)
    return lambda k: (
        1 / (1 + a + k[:, None, None] * (rate + b)) + np.multiply.outer(k == 0, 5 * np.eye(3))
    )


THREE_CHANNELS = _three_channels(2), _three_channels(1)  # smooth, with no symmetry


@st.composite
def block_matrices(given):
    """Draw ``c_or_cr`` as arrays: definite, indefinite, or with no symmetry or no diagonal."""
    rng = np.random.default_rng(given(st.integers(0, 2**31)))
    q, dtype = (
        given(st.sampled_from([1, 2, 2, 3, 4, 5, 9])),
        given(st.sampled_from([float, complex])),
    )
    n = given(st.one_of(st.integers(1, 6), st.integers(260 // q, 420 // q)))
    kind = given(
        st.sampled_from(["measured", "smooth", "random", "hollow", "band", "periodic", "causal"])
    )
    k = np.arange(n)[:, None, None]

    def side():
        mixing = draw(rng, dtype, q, q)
        if kind == "measured":
            return sample_covariance(n, q, dtype, rng.integers(99))
        if kind in ("smooth", "periodic"):
            shape = (1.0 + k) ** -0.6 if kind == "smooth" else np.cos(2 * np.pi * k / 7)
            return shape * (mixing @ adjoint(mixing)) + 0.5**k * np.eye(q)
        if kind == "causal":
            return draw(rng, dtype, n, q, q) * 0.3**k / q + (k == 0) * 3 * np.eye(q)[::-1]
        c = draw(rng, dtype, n, q, q) * (k < 3 if kind == "band" else 1)
        c[0] = (c[0] + adjoint(c[0])) * (kind != "hollow" or n == 1)
        return c

    if kind == "causal":
        return side(), 0 * side()
    return side() if given(st.booleans()) else (side(), side())
