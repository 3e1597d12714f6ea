"""Gaussian processes on a regular grid: fits, likelihoods, forecasts and draws.

`fit` estimates a kernel's parameters and a regression for the mean. The other functions take the
kernel as known, and the mean as zero.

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
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError

from hssop._entries.entries import MAX_N
from hssop._entries.grid_entries import as_grid
from hssop._fit.estimate import estimate
from hssop._fit.result import FitResult
from hssop._gp import likelihood
from hssop._gp.arguments import observe, read_ahead, read_noise, read_signal, values_past_grid
from hssop._gp.draws import root_for_draws
from hssop._gp.grid_draws import draw_on_grid
from hssop._gp.model import require_in_range, warn_if_ill_conditioned
from hssop._gp.posterior import condition_draws, find_posterior
from hssop._matrices.grid import GridMatrix
from hssop._runtime import checks
from hssop._runtime.arrays import Array

__all__ = ["FitResult", "fit", "log_likelihood", "predict", "sample", "sample_posterior"]

# The floats that each value of a draw takes, from the prior and from the posterior, as measured.
# The posterior's count is for a rough kernel, whose solves are refined; a tree needs about 6.
_DRAW_FLOATS, _POSTERIOR_DRAW_FLOATS = 4, 17


def fit(
    model: Callable[..., Any],
    y: Any,
    start: Mapping[str, float],
    *,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    regressors: Any = None,
    reml: bool = False,
    progress: bool | None = None,
) -> FitResult:
    """Estimate a covariance's parameters, and a regression for the mean, by maximum likelihood.

    It finds the local maximum that ``start`` leads to, by average information and then Newton's
    method. For three parameters that takes as long as 30 to 45 factorizations.

    Parameters
    ----------
    model : callable
        It is called with the parameters as keywords, and returns a kernel, or a tuple
        ``(kernel, noise)``. Any error that it raises is passed on.
    y : array_like, shape (n,), or a grid of 2 or 3 axes
    start : dict
        The parameters' first values. If it is empty, the fit is generalized least squares.
    bounds : dict of (low, high), optional
        A parameter that has none is positive. None stands for an infinite bound. ``model`` is
        called only strictly between the two, unless they are equal, which holds the parameter.
    regressors : array_like of shape y.shape + (p,), or DataFrame, optional
        The design matrix of the mean, which is otherwise zero. Rows where ``y`` is missing may be
        NaN. A DataFrame has a row for each entry of ``y``, in C order.
    reml : bool, default False
        Whether to maximize the restricted likelihood.
    progress : bool, optional
        Whether to show a progress bar. By default a long fit has one, in a terminal or notebook.

    Returns
    -------
    FitResult

    Raises
    ------
    ValueError
        If the regressors are collinear, a parameter has no effect on the covariance, or a first
        value is outside its bounds.
    LinAlgError, CompressionError
        As for `log_likelihood`, at ``start``. Any later step that fails so is shortened.

    Warns
    -----
    scipy.optimize.OptimizeWarning
        If it does not converge, or if the data do not determine some parameter.

    References
    ----------
    Gilmour, Thompson and Cullis, "Average Information REML", Biometrics, 1995.

    Examples
    --------
    >>> from hssop import gp, kernels
    >>> y = 5 + gp.sample(2 * kernels.fgn(0.8), 300, rng=0)
    >>> found = gp.fit(
    ...     lambda variance, hurst: variance * kernels.fgn(hurst), y, {"variance": 1, "hurst": 0.5},
    ...     bounds={"hurst": (0, 1)}, regressors=np.ones((300, 1)),
    ... )
    >>> bool(abs(found.params["hurst"] - 0.8) < 3 * found.stderr["hurst"] < 0.15)
    True
    """
    return estimate(model, y, start, bounds, regressors, bool(reml), progress)


def log_likelihood(kernel: Any, y: Any, *, noise: Any = 0.0) -> np.float64:
    """The exact log-density of the observed values, by the cheapest algorithm for one call.

    For a smooth kernel it takes O(n), with any gaps and noise. For a rough one it takes
    O(n log² n).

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
    scipy.linalg.LinAlgWarning
        If the covariance is so ill-conditioned that no digit of the result is assured.

    Examples
    --------
    >>> from hssop import gp, kernels
    >>> print(gp.log_likelihood(kernels.matern(1.5, 3), [0.2, np.nan, 0.5], noise=0.1).round(4))
    -1.8156
    """
    data = observe(y)
    model, values = data.model(kernel, noise), data.values
    if not len(values):
        return np.float64(0)
    (value,), conditioning = likelihood.densities(model, values[:, None])
    warn_if_ill_conditioned(conditioning, "the likelihood")
    require_in_range(value)
    return np.float64(value)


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
    ahead, data = read_ahead(ahead, operator.length_hint(y)), observe(y)
    model, values, shape = data.model(kernel, noise, ahead), data.values, data.shape_with(ahead)
    if model.prior < 0:
        raise LinAlgError(f"the kernel is not a covariance: at lag 0 it is {model.prior}")
    if not len(values):
        return np.zeros(shape), np.full(shape, model.prior)
    mean, variance = find_posterior(model, values[:, None])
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
    rng = _generator(rng)
    draws, least = np.zeros((count, n)), float(np.min(noise))
    if draws.size and isinstance(signal, GridMatrix):
        draws = draw_on_grid(signal, partial(values_past_grid, kernel, shape), least, count, rng)
    elif draws.size and not isinstance(signal, GridMatrix) and (least or signal.largest):
        draws = root_for_draws(signal, least).matmat(rng.standard_normal((count, n)).T).T
    if np.ndim(noise):
        draws += np.sqrt(noise - least) * rng.standard_normal((count, n))
    draws = draws.reshape(count, *shape)
    return draws[0] if size is None else draws


def sample_posterior(
    kernel: Any,
    y: Any,
    *,
    noise: Any = 0.0,
    ahead: int = 0,
    size: int | None = None,
    rng: Any = None,
) -> Array:
    """Exact draws of the noise-free signal, given the observed values.

    They have the mean and the variance that `predict` gives, and the correlations that it leaves
    out. The cost is that of `sample` and of `log_likelihood`, and a solve for each draw.

    Parameters
    ----------
    kernel, y, noise, ahead
        As for `predict`.
    size, rng
        As for `sample`.

    Returns
    -------
    ndarray, shape (n + ahead,) or (size, n + ahead), with a grid's shape in place of ``n + ahead``

    Raises
    ------
    LinAlgError, CompressionError
        As for `log_likelihood`; or if the kernel alone is not positive semidefinite.

    Examples
    --------
    >>> from hssop import gp, kernels
    >>> paths = gp.sample_posterior(kernels.fgn(0.8), [1.0, np.nan, 2.0], ahead=2, size=4, rng=0)
    >>> paths.shape, paths[:, 2]
    ((4, 5), array([2., 2., 2., 2.]))
    """
    ahead, data = read_ahead(ahead, operator.length_hint(y)), observe(y)
    model, shape, rng = data.model(kernel, noise, ahead), data.shape_with(ahead), _generator(rng)
    count = 1 if size is None else checks.as_integer(size, "size", 0, MAX_N)
    checks.require_memory(_POSTERIOR_DRAW_FLOATS * count * model.n, float, "the draws")
    draws = sample(kernel, shape, size=count, rng=rng)
    if count and len(data.values):
        normals = rng.standard_normal((count, len(data.values))).T
        draws = condition_draws(model, data.values, draws.reshape(count, -1).T, normals).T
    draws = draws.reshape(count, *shape)
    return draws[0] if size is None else draws


def _generator(rng: Any) -> Any:
    return rng if isinstance(rng, np.random.RandomState) else np.random.default_rng(rng)
