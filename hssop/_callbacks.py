"""What `hssop.jax` calls back: NumPy functions on batches, where a failure gives NaN.

They never raise, which JAX leaves undefined, and never warn. Each takes arrays whose leading axes
broadcast, and gives float64 arrays.
"""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError

from hssop._apply.transform import Transform
from hssop._backend import Backend
from hssop._build.lags import Lags
from hssop._build.options import Options
from hssop._core.errors import log
from hssop._core.form import Array
from hssop._core.threads import start_in_background
from hssop._fft.toeplitz import Toeplitz
from hssop._gaussian import likelihood
from hssop._gaussian.model import Model
from hssop._methods import FFT_IS_QUICK, SHARP, sharpening_trees
from hssop._once.batch import Batch
from hssop._once.solve import solve as solve_batch
from hssop._trace import inverse_sums

_ASTRAY = 0.01  # a relative error at which a gradient is given up


@contextlib.contextmanager
def _leaving_nan() -> Iterator[None]:
    """A refusal of the numbers is routine for a sampler, and anything else is logged aloud."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (LinAlgError, ValueError) as error:
        log.debug("hssop.jax gives NaN: %s", error)
    except Exception as error:
        log.error("hssop.jax gives NaN: %r", error)


def solve(c: Array, r: Array, b: Array, gradient: bool = False) -> tuple[Array]:
    """With ``gradient``, the factors wait for `solve_back`."""
    batch = np.broadcast_shapes(c.shape[:-1], r.shape[:-1], b.shape[:-2])
    with _leaving_nan():
        systems = Batch((c, r), b, "b", check_finite=False)
        return (systems.restore(solve_batch(systems, lenient=True, again=gradient)),)
    return (np.full(batch + b.shape[-2:], np.nan),)


def solve_back(c: Array, r: Array, x: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The gradient of ``sum(weights * x)`` in ``c``, ``r`` and ``b``, for the solution ``x``."""
    n, fft = c.shape[-1], Transform.linear(c.shape[-1])
    counts = weights.any(axis=-2, keepdims=True)  # a failure that is masked out leaves no NaN
    spectra = start_in_background(
        lambda: fft.forward(np.where(counts, x, 0).swapaxes(-1, -2)).conj()
    )
    in_b = solve(c, r, weights[..., ::-1, :])[0][..., ::-1, :]  # reversing a matrix transposes it
    in_b = np.where(counts, in_b, 0)
    with np.errstate(all="ignore"):
        by_lag = fft.back(
            np.einsum("...kf,...kf->...f", fft.forward(-in_b.swapaxes(-1, -2)), spectra())
        )
    in_r = np.zeros_like(in_c := by_lag[..., :n])
    in_r[..., 1:] = by_lag[..., :-n:-1]
    return in_c, in_r, in_b


def slogdet(c: Array, r: Array, gradient: bool) -> tuple[Array, ...]:
    """The sign and the log-determinant; with ``gradient``, the latter's in ``c`` and in ``r``."""
    c, r = np.broadcast_arrays(c, r)
    (sign, logdet), slopes = np.full((2, *c.shape[:-1], 1), np.nan), np.full((2, *c.shape), np.nan)
    for i in np.ndindex(c.shape[:-1]):
        with _leaving_nan():
            matrix = _held(Lags((c[i], r[i]), None, None))
            if not matrix.conditioning.doubtful and not matrix.conditioning.singular:
                found = matrix.determinant()
                sign[i], logdet[i] = found.sign.real, found.logdet
                if gradient:
                    slopes[1][i], slopes[0][i] = _checked(inverse_sums(matrix), r[i], c[i])
            elif isinstance(matrix, Toeplitz) and matrix.solver.exactly_singular:
                sign[i], logdet[i] = 0, -np.inf
    return sign[..., 0], logdet[..., 0], *(slopes if gradient else ())


def _checked(sums: Array, r: Array, c: Array) -> Array:
    """They must give the trace of the identity, which shows whether their formula has cancelled."""
    sums[0, 0] = 0  # the row has no share in the diagonal
    if not abs(np.sum(sums[0, 1:] * r[1:]) + np.sum(sums[1] * c) - len(c)) < _ASTRAY * len(c):
        raise LinAlgError("the matrix is too ill-conditioned for the determinant's gradient")
    return sums


def _held(lags: Lags) -> Backend:
    for tree in sharpening_trees(lags) if lags.n > FFT_IS_QUICK else ():
        if tree.conditioning.doubt < SHARP:
            return tree
    return Toeplitz.build(lags, Options())


def log_likelihood(c: Array, y: Array, gradient: bool) -> tuple[Array, ...]:
    """Its value; with ``gradient``, its gradients in ``c`` and in ``y`` too."""
    n, shape = c.shape[-1], np.broadcast_shapes(c.shape, y.shape)
    c, y = c.reshape((1,) * (len(shape) - c.ndim) + c.shape), np.broadcast_to(y, shape)
    values, slopes = np.full((*shape[:-1], 1), np.nan), np.full((2 * gradient, *shape), np.nan)
    # A column that is broadcast is factored once, for all the series that it meets.
    axes: list[Any] = [[slice(None)] if own == 1 else range(own) for own in c.shape[:-1]]
    for i in itertools.product(*axes):
        series = y[i].reshape(-1, n).T
        with _leaving_nan():
            finite = np.isfinite(series).all(axis=0)
            b = np.where(finite, series, 0)
            solved = likelihood.solve(
                Model(Lags(c[i].ravel(), None, None)), np.hstack([b, np.eye(n, int(gradient))])
            )
            if solved.conditioning is not None and solved.conditioning.doubtful:
                continue
            densities = np.where(finite, solved.log_densities(b), np.nan)
            values[i] = densities.reshape(values[i].shape)
            if gradient:
                weights = np.where(finite, solved.weights[:, :-1], np.nan).T
                in_c = likelihood.slope_in_column(weights, solved.weights[:, -1])
                slopes[0][i], slopes[1][i] = in_c.reshape(y[i].shape), -weights.reshape(y[i].shape)
    return values[..., 0], *slopes
