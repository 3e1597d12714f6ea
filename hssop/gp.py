"""Gaussian processes on a regular grid, with a mean of zero: likelihoods, forecasts and draws.

A ``kernel`` is a first column as `hssop.ToeplitzHSSOperator` takes it: a callable on lags, or an
array with a value for every point. In ``y``, NaN or a mask marks a missing value. ``noise`` is a
variance: a number, or one for each point, which is not read where ``y`` is missing.

``y`` may have 2 or 3 axes. The kernel is then as `hssop.ToeplitzGridOperator` takes it, and
``noise`` and the results have the shape of ``y``. For ``N`` points the cost is O(N^1.5) on two axes
and O(N²) on three. A log-density is within 1e-7 for each observed point, and a variance within 1e-6
of the prior. If the tree for that would not fit in memory, `MemoryError` says so at once.
"""

import math
import operator
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError, LinAlgWarning

from hssop._entries.entries import MAX_N
from hssop._entries.grid_entries import as_grid
from hssop._gp import likelihood
from hssop._gp.arguments import observe, read_noise, read_signal, values_past_grid
from hssop._gp.draws import root_for_draws
from hssop._gp.grid_draws import draw_on_grid
from hssop._gp.posterior import find_posterior
from hssop._matrices.grid import GridMatrix
from hssop._runtime import checks
from hssop._runtime.arrays import Array
from hssop._runtime.errors import warn
from hssop._structures.accuracy import Conditioning

__all__ = ["log_likelihood", "predict", "sample"]

# The floats that a prediction takes for each point, and a draw for each of its values, as measured.
# Factors that differ from node to node are counted apart, when they are made.
_PREDICTION_FLOATS, _DRAW_FLOATS = 32, 4


def log_likelihood(kernel: Any, y: Any, *, noise: Any = 0.0) -> np.float64:
    """The exact log-density of the observed values, by the cheapest algorithm for one call.

    For a smooth kernel it takes O(n), and little more than a product unless the noise varies or the
    gaps are scattered. For a rough one it takes O(n log² n).

    Parameters
    ----------
    kernel : callable or array_like of shape (n,)
    y : array_like, shape (n,), or a grid of 2 or 3 axes
    noise : float or array_like of shape (n,), default 0

    Raises
    ------
    LinAlgError
        If the covariance of the observed values is not positive definite to working precision.
    CompressionError
        If a rough kernel meets so many gaps, or values with uneven noise, that every exact method
        would take many minutes. That is from about 30,000 of either, unless it is a band.

    Warns
    -----
    AccuracyWarning
        If the exact result would take over five seconds, and a rounded kernel is approximated only
        to its own rounding instead.

    Examples
    --------
    >>> from hssop import gp, kernels
    >>> print(gp.log_likelihood(kernels.matern(1.5, 3), [0.2, np.nan, 0.5], noise=0.1).round(4))
    -1.8156
    """
    model, values, _ = observe(kernel, y, noise, 0)
    if not len(values):
        return np.float64(0)
    solved = likelihood.solve(model, values[:, None])
    _warn_if_ill_conditioned(solved.conditioning, "the likelihood")
    with np.errstate(all="ignore"):
        value = np.float64(solved.log_densities(values[:, None])[0])
    _require_in_range(value)
    return value


def predict(kernel: Any, y: Any, *, noise: Any = 0.0, ahead: int = 0) -> tuple[Array, Array]:
    """The mean and the variance of the noise-free signal, given the observed values.

    For a smooth kernel it takes O(n). For a rough one it takes little more than the likelihood if
    there is no noise, and otherwise a solve for each missing value or for each end of a gap.

    Parameters
    ----------
    kernel : callable or array_like of shape (n + ahead,)
    y : array_like, shape (n,), or a grid of 2 or 3 axes
    noise : float or array_like of shape (n,), default 0
    ahead : int, default 0
        How many points to forecast past the end of ``y``. On a grid it must be 0: pad ``y`` with
        NaN.

    Returns
    -------
    mean, variance : ndarray, shape (n + ahead,)
        Add the noise to the variance for that of a new measurement.

    Raises
    ------
    LinAlgError, CompressionError
        As for `log_likelihood`.

    Examples
    --------
    >>> from hssop import gp
    >>> gp.predict(lambda k: 0.5**k, [1.0, np.nan, 1.0], ahead=2)
    (array([1.  , 0.8 , 1.  , 0.5 , 0.25]), array([0.    , 0.6   , 0.    , 0.75  , 0.9375]))
    """
    ahead = checks.as_integer(ahead, "ahead", 0, MAX_N // 2)
    points = ahead + operator.length_hint(y)
    checks.require_memory(_PREDICTION_FLOATS * points, float, "the forecast")
    model, values, shape = observe(kernel, y, noise, ahead)
    if model.prior < 0:
        raise LinAlgError(f"the kernel is not a covariance: at lag 0 it is {model.prior}")
    if not len(values):
        return np.zeros(shape), np.full(shape, model.prior)
    mean, variance, conditioning = find_posterior(model, values)
    _warn_if_ill_conditioned(conditioning, "the prediction")
    _require_in_range(mean)
    return mean.reshape(shape), variance.reshape(shape)


def sample(
    kernel: Any, n: Any, *, noise: Any = 0.0, size: int | None = None, rng: Any = None
) -> Array:
    """Exact draws of the signal plus the noise. O(n) each, or O(n log² n) for a rough kernel.

    A kernel that is singular to working precision needs no noise. Its draws carry white noise with
    a variance of at most 4e-12 of the matrix's norm.

    Parameters
    ----------
    kernel : callable or array_like of shape (n,)
    n : int, or the shape of a grid
    noise : float or array_like of shape (n,), default 0
    size : int, optional
        The number of draws.
    rng : numpy.random.Generator or seed, optional
        As in SciPy: anything that `numpy.random.default_rng` takes, or a ``RandomState``.

    Returns
    -------
    ndarray, shape (n,) or (size, n), with a grid's shape in place of ``n``

    Raises
    ------
    LinAlgError
        If the kernel with the least of the noise is not positive semidefinite.

    Examples
    --------
    >>> from hssop import gp, kernels
    >>> gp.sample(kernels.fgn(0.8), 1000, size=3, rng=0).shape
    (3, 1000)
    """
    shape = as_grid(n, "n", 0) if np.ndim(n) else (checks.as_integer(n, "n", 0, MAX_N),)
    count, n = 1 if size is None else checks.as_integer(size, "size", 0, MAX_N), math.prod(shape)
    checks.require_memory(_DRAW_FLOATS * count * n, float, "the draws")
    signal, noise = read_signal(kernel, shape, "n"), read_noise(noise, shape, None, "n")
    if not isinstance(rng, np.random.RandomState):
        rng = np.random.default_rng(rng)
    draws, least = np.zeros((count, n)), float(np.min(noise))
    if draws.size and isinstance(signal, GridMatrix):
        draws = draw_on_grid(signal, partial(values_past_grid, kernel, shape), least, count, rng)
    elif draws.size and not isinstance(signal, GridMatrix) and (least or signal.largest):
        draws = root_for_draws(signal, least).matmat(rng.standard_normal((count, n)).T).T
    if np.ndim(noise):
        draws += np.sqrt(noise - least) * rng.standard_normal((count, n))
    draws = draws.reshape(count, *shape)
    return draws[0] if size is None else draws


def _warn_if_ill_conditioned(conditioning: Conditioning | None, what: str) -> None:
    if conditioning is not None and conditioning.ill_conditioned:
        warn(
            f"the covariance is ill-conditioned (condition number {conditioning.condition:.0e}), "
            f"so no digit of {what} is assured; pass a larger noise",
            LinAlgWarning,
        )


def _require_in_range(result: Array | np.float64) -> None:
    if not math.isfinite(np.abs(result).max()):
        raise OverflowError("the result overflows float64; scale y down, or the kernel up")
