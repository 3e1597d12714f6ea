"""Gaussian processes on a regular grid, with a mean of zero: likelihoods, forecasts and draws.

A ``kernel`` is a first column as `hssop.ToeplitzHSSOperator` takes it: a callable on lags, or an
array with a value for every point. In ``y``, NaN or a mask marks a missing value. ``noise`` is a
variance: a number, or one for each point, which is not read where ``y`` is missing.
"""

import math
from typing import Any

import numpy as np
from scipy.linalg import LinAlgWarning

from hssop._build.lags import MAX_N, Lags
from hssop._core import checks
from hssop._core.accuracy import Conditioning
from hssop._core.errors import warn
from hssop._core.form import Array
from hssop._gaussian import likelihood
from hssop._gaussian.draws import root_of
from hssop._gaussian.model import Model, no_covariance
from hssop._gaussian.posterior import posterior

__all__ = ["log_likelihood", "predict", "sample"]

_VECTORS = 4  # of the result's size, that a forecast or a draw holds at the least


def log_likelihood(kernel: Any, y: Any, *, noise: Any = 0.0) -> np.float64:
    """The exact log-density of the observed values, by the cheapest way for one call.

    For a smooth kernel it takes O(n), and little more than a product unless the noise varies or the
    gaps are scattered. For a rough one it takes O(n log² n).

    Parameters
    ----------
    kernel : callable or array_like of shape (n,)
    y : array_like, shape (n,)
    noise : float or array_like of shape (n,), default 0

    Raises
    ------
    LinAlgError
        If the covariance of the observed values is not positive definite to working precision.
    CompressionError
        If a rough kernel meets over 16,384 values with uneven noise or over 4,096 gaps.

    Examples
    --------
    >>> from hssop import gp, kernels
    >>> print(gp.log_likelihood(kernels.matern(1.5, 3), [0.2, np.nan, 0.5], noise=0.1).round(4))
    -1.8156
    """
    model, values = _observe(kernel, y, noise, 0)
    if not len(values):
        return np.float64(0)
    solved = likelihood.solve(model, values[:, None])
    _warn_if_doubtful(solved.conditioning, "the likelihood")
    with np.errstate(all="ignore"):
        value = np.float64(solved.log_densities(values[:, None])[0])
    _require_in_range(value)
    return value


def predict(kernel: Any, y: Any, *, noise: Any = 0.0, ahead: int = 0) -> tuple[Array, Array]:
    """The mean and the variance of the noise-free signal, given the observed values.

    For a smooth kernel it takes O(n). For a rough one it takes a solve for each end of a gap.

    Parameters
    ----------
    kernel : callable or array_like of shape (n + ahead,)
    y : array_like, shape (n,)
    noise : float or array_like of shape (n,), default 0
    ahead : int, default 0
        How many points to forecast past the end of ``y``.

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
    checks.require_memory(_VECTORS * ahead, float, "the forecast")
    model, values = _observe(kernel, y, noise, ahead)
    if model.prior < 0:
        raise no_covariance("the kernel, which is negative at lag 0,")
    if not len(values):
        n = len(y) + ahead
        return np.zeros(n), np.full(n, model.prior)
    mean, variance, conditioning = posterior(model, values)
    _warn_if_doubtful(conditioning, "the prediction")
    _require_in_range(mean)
    return mean, variance


def sample(
    kernel: Any, n: int, *, noise: Any = 0.0, size: int | None = None, rng: Any = None
) -> Array:
    """Exact draws of the signal plus the noise. O(n) each, or O(n log² n) for a rough kernel.

    A kernel that is singular to working precision needs no noise. Its draws carry white noise with
    a variance of at most 4e-12 of the matrix's norm.

    Parameters
    ----------
    kernel : callable or array_like of shape (n,)
    n : int
    noise : float or array_like of shape (n,), default 0
    size : int, optional
        The number of draws.
    rng : numpy.random.Generator or seed, optional
        As in SciPy: anything that `numpy.random.default_rng` takes, or a ``RandomState``.

    Returns
    -------
    ndarray, shape (n,) or (size, n)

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
    n = checks.as_integer(n, "n", 0, MAX_N)
    count = 1 if size is None else checks.as_integer(size, "size", 0, MAX_N)
    checks.require_memory(_VECTORS * count * n, float, "the draws")
    lags, noise = _read_kernel(kernel, n, "n"), _read_noise(noise, n, None, "n")
    if not isinstance(rng, np.random.RandomState):
        rng = np.random.default_rng(rng)
    draws, least = np.zeros((count, n)), float(np.min(noise))
    if draws.size and (least or lags.peak):
        draws = root_of(lags, least).times(rng.standard_normal((count, n)).T).T
    if np.ndim(noise):
        draws += np.sqrt(noise - least) * rng.standard_normal((count, n))
    return draws[0] if size is None else draws


def _observe(kernel: Any, y: Any, noise: Any, ahead: int) -> tuple[Model, Array]:
    """The model, and the values that are not missing."""
    values, keep = _with_gaps(y, "y"), None
    if values.ndim != 1:
        raise ValueError(f"y must be 1-D, not of shape {values.shape}")
    n = len(values)
    if ahead or checks.first_not_finite(values) is not None:
        if (infinite := np.isinf(values)).any():
            raise ValueError(
                f"y must be finite, or NaN where it is missing, but is infinite at index "
                f"{infinite.argmax()}"
            )
        values = values[keep := np.flatnonzero(~np.isnan(values))]
    lags = _read_kernel(kernel, n + ahead, "len(y) + ahead" if ahead else "len(y)")
    noise = _read_noise(noise, n, keep, "len(y)")
    if not lags.peak * lags.scale + float(np.max(noise)) < np.inf:
        raise ValueError("the kernel plus the noise overflows float64")
    return Model(lags, keep, noise), values


def _with_gaps(given: Any, name: str) -> Array:
    """Real numbers, with NaN for whatever marks a missing one. They may be the caller's own."""
    if isinstance(given, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(given), np.nan, _with_gaps(given.data, name))
    if hasattr(given, "isna") and given.isna().to_numpy().any():  # pandas has several marks
        given = given.astype(object).where(given.notna(), np.nan)
    array = checks.as_array(given, name)
    if array.dtype == object:
        array = np.where(np.equal(array, None), np.nan, array)  # type: ignore[call-overload]
    return _real(array, name)


def _real(given: Any, name: str) -> Array:
    array = checks.as_numbers(given, name)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, not complex")
    return array


def _read_kernel(kernel: Any, n: int, length: str) -> Lags:
    """Of order at least 1."""
    if isinstance(kernel, tuple) and not all(map(np.isscalar, kernel)):
        raise TypeError("kernel must be a single column or callable, not a pair (c, r)")
    if not callable(kernel):
        kernel = _real(kernel, "kernel")
        if kernel.shape != (n,):
            raise ValueError(
                f"kernel must be a callable or have shape ({n},), for {length}, not {kernel.shape}"
            )
        checks.require_finite(kernel, "kernel")
        kernel = kernel if n else np.ones(1)
    lags = Lags(kernel, max(n, 1), None)
    _real(lags.table, "kernel")
    return lags


def _read_noise(given: Any, n: int, keep: Array | None, length: str) -> Array | float:
    """At the points kept; a number if it is the same at all of them."""
    noise = _with_gaps(given, "noise")
    if noise.shape not in ((), (n,)):
        raise ValueError(
            f"noise must be a number or have shape ({n},), for {length}, not {noise.shape}"
        )
    if (negative := noise < 0).any():
        place = f" at index {negative.argmax()}" * noise.ndim
        raise ValueError(
            f"noise is a variance and cannot be negative, but is {noise[negative][0]}{place}"
        )
    if noise.ndim and keep is not None:
        used = noise[keep]
        if (index := checks.first_not_finite(used)) is not None:
            raise ValueError(f"noise must be finite, but is {used[index]} at index {keep[index]}")
        noise = used
    checks.require_finite(noise, "noise")
    first = float(noise.flat[0]) if noise.size else 0.0
    return first if (noise == first).all() else noise


def _warn_if_doubtful(conditioning: Conditioning | None, what: str) -> None:
    if conditioning is not None and conditioning.doubtful:
        warn(
            f"the covariance is ill-conditioned (condition number {conditioning.condition:.0e}), "
            f"so no digit of {what} is assured; pass a larger noise",
            LinAlgWarning,
        )


def _require_in_range(result: Array | np.float64) -> None:
    if not math.isfinite(np.abs(result).max()):
        raise OverflowError("the result overflows float64; scale y down, or the kernel up")
