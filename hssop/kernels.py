"""Common kernels, written to keep their accuracy at every lag up to 2**50.

Each factory returns what `hssop.ToeplitzHSSOperator` takes as ``c_or_cr``. Lengths are in grid
steps. The kernels take arrays of whole-number lags, and can be pickled.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special
from numpy.typing import ArrayLike, NDArray

from hssop._core import checks

__all__ = [
    "arfima",
    "fgn",
    "fractional_laplacian",
    "gaussian",
    "grunwald",
    "logarithmic",
    "matern",
    "rational_quadratic",
]

_Floats = NDArray[Any]
_Kernel = Callable[[ArrayLike], _Floats]
_NEAR = 32  # lags below this come from recurrences or long series, the rest from short expansions


def gaussian(length: float) -> _Kernel:
    """The squared exponential ``exp(-k² / (2 length²))``.

    >>> gaussian(2.0)([0, 2]).round(4)
    array([1.    , 0.6065])
    """
    return _bind(_gaussian, checks.as_between(length, "length", 0))


def matern(nu: float, length: float) -> _Kernel:
    """The Matérn kernel of smoothness ``nu``, a function of ``√(2 nu) k / length``.

    This is scikit-learn's parametrisation. ``nu`` is at most 1000, or infinite for `gaussian`.

    >>> matern(0.5, 2.0)([0, 2]).round(4)
    array([1.    , 0.3679])
    """
    if np.ndim(nu) == 0 and nu == math.inf:
        return gaussian(length)
    nu = checks.as_between(nu, "nu", 0)
    if nu > 1000:
        raise ValueError(f"nu must be at most 1000, or infinite, not {nu}")
    return _bind(_matern, nu, checks.as_between(length, "length", 0))


def rational_quadratic(alpha: float, length: float) -> _Kernel:
    """``(1 + k² / (2 alpha length²)) ** -alpha``, as in scikit-learn.

    >>> rational_quadratic(1.0, 1.0)([0, 2]).round(4)
    array([1.    , 0.3333])
    """
    alpha, length = checks.as_between(alpha, "alpha", 0), checks.as_between(length, "length", 0)
    return _bind(_rational_quadratic, alpha, length)


def fgn(hurst: float) -> _Kernel:
    """The autocovariance of fractional Gaussian noise of unit variance, for ``0 < hurst < 1``.

    >>> fgn(0.8)([0, 1, 10**12]).round(8)
    array([1.0000000e+00, 5.1571657e-01, 7.6100000e-06])
    """
    return _bind(_fgn, 2 * checks.as_between(hurst, "hurst", 0, 1))


def arfima(d: float) -> _Kernel:
    """The autocovariance of ARFIMA(0, d, 0) with unit innovation variance, for ``-1 < d < 1/2``.

    >>> arfima(0.25)([0, 1]).round(4)
    array([1.1803, 0.3934])
    """
    return _bind(_symbol_power, checks.as_between(d, "d", -1, 0.5))


def fractional_laplacian(alpha: float) -> _Kernel:
    """The centred difference with symbol ``|2 sin(θ/2)| ** alpha``, for ``0 < alpha <= 4``.

    >>> fractional_laplacian(2.0)([0, 1, 2]).round(12) + 0
    array([ 2., -1.,  0.])
    """
    return _bind(_symbol_power, -_order(alpha) / 2)


def grunwald(alpha: float) -> tuple[_Kernel, _Kernel]:
    """The column and row of the shifted Grünwald–Letnikov matrix, for ``0 < alpha <= 4``.

    ``c[k] = (-1)**(k + 1) binom(alpha, k + 1)``, ``r[1] = 1``, and the rest of the row is zero.

    >>> c, r = grunwald(1.5)
    >>> c([0, 1]), r([1, 2])
    (array([-1.5  ,  0.375]), array([1., 0.]))
    """
    alpha = _order(alpha)
    return _bind(_grunwald_column, alpha), _bind(_grunwald_row, alpha)


def logarithmic() -> tuple[_Kernel, _Kernel]:
    """The skew kernel of Lepilov and Xia's section 2.3, as a column and a row.

    ``c(k) = (1 - k) log((k - 1) / k) + (k + 1) log(k / (k + 1))`` and ``r = -c``, with its limit
    at lag 1 and zero on the diagonal.

    >>> c, r = logarithmic()
    >>> c([0, 1, 10]).round(4)
    array([ 0.    , -1.3863, -0.1002])
    """
    return _bind(_logarithmic, -1.0), _bind(_logarithmic, 1.0)


def _bind(formula: Callable[..., _Floats], *parameters: float) -> _Kernel:
    return functools.partial(_evaluate, formula, parameters)


def _evaluate(
    formula: Callable[..., _Floats], parameters: tuple[float, ...], lags: ArrayLike
) -> _Floats:
    k = np.abs(np.asarray(lags, np.float64))
    with np.errstate(under="ignore", over="ignore"):
        return formula(k.ravel(), *parameters).reshape(k.shape)


def _order(alpha: float) -> float:
    alpha = checks.as_between(alpha, "alpha", 0)
    if alpha > 4:
        raise ValueError(f"alpha must be at most 4, not {alpha}")
    return alpha


def _gaussian(k: _Floats, length: float) -> _Floats:
    return np.exp(-0.5 * (k / length) ** 2)


def _rational_quadratic(k: _Floats, alpha: float, length: float) -> _Floats:
    return np.exp(-alpha * np.log1p((k / length) ** 2 / (2 * alpha)))


def _matern(k: _Floats, nu: float, length: float) -> _Floats:
    """By the recurrence ``m[v + 1] = m[v] + x² m[v - 1] / (4 v (v - 1))``, free of overflow."""
    x = np.minimum(math.sqrt(2 * nu) / length * k, 1e5)
    order = nu - math.ceil(nu) + 1
    half = np.exp(-x / 2)  # applied twice, so that a large nu has room to grow
    value = _scaled_matern(x, order) * half
    if nu > 1:
        lower, value = value, _scaled_matern(x, order + 1) * half
        for v in order + np.arange(1, math.ceil(nu) - 1):
            lower, value = value, value + x * x * lower / (4 * v * (v - 1))
    return np.asarray(value * half)


def _scaled_matern(x: _Floats, nu: float) -> _Floats:
    """``exp(x)`` times the Matérn function, for ``nu <= 2``."""
    if nu in (0.5, 1.5):
        return 1 + (nu - 0.5) * x
    safe = np.maximum(x, 1e-150)
    bessel = scipy.special.kve(nu, safe)
    # SciPy's series loses up to 300 roundings below 2; the trapezoid rule on the integral does not.
    weak = (x > 0.25) & (x <= 2)
    nodes, near = 0.2 * np.arange(30, 0, -1), x[weak]
    terms = (np.exp(-2 * math.sinh(t / 2) ** 2 * near) * math.cosh(nu * t) for t in nodes)
    bessel[weak] = 0.2 * (sum(terms) + 0.5)
    value = 2 / math.gamma(nu) * (safe / 2) ** nu * bessel
    return np.where(x == 0, 1.0, value)


def _even_series(k: _Floats, coefficients: _Floats) -> _Floats:
    """``Σ coefficients[j] / k**(2 j)`` for ``k >= 2``. Beyond the near lags six terms do."""

    def horner(k: _Floats, coefficients: _Floats) -> _Floats:
        step, total = 1 / (k * k), np.full_like(k, coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            total *= step
            total += coefficient
        return total

    total, near = horner(k, coefficients[:6]), k < _NEAR
    if near.any():
        total[near] = horner(k[near], coefficients)
    return total


def _fgn(k: _Floats, power: float) -> _Floats:
    """The second difference of ``k**power / 2``, by its binomial series."""
    j = np.arange(56, dtype=np.float64)
    binomials = np.cumprod((power - j) / (j + 1))[1::2]
    far = np.maximum(k, 2)
    values: _Floats = far**power / (far * far) * _even_series(far, binomials)
    values[k == 0], values[k == 1] = 1, math.expm1((power - 1) * math.log(2))
    return values


def _logarithmic(k: _Floats, sign: float) -> _Floats:
    """The second difference of ``k log k``, by its series."""
    j = np.arange(1, 29, dtype=np.float64)
    far = np.maximum(k, 2)
    values: _Floats = sign * _even_series(far, 1 / (j * (2 * j - 1))) / far
    values[k == 0], values[k == 1] = 0, sign * math.log(4)
    return values


def _gamma_ratio(k: _Floats, first: float, a: float, b: float) -> _Floats:
    """The sequence with ``t[0] = first`` and ``t[k + 1] = t[k] (k + a) / (k + b)``.

    Far out it is a multiple of ``Γ(k + a) / Γ(k + b)``, which has an expansion in even powers of
    ``w = k + (a + b - 1) / 2`` whose coefficients are Bernoulli polynomials.
    """
    j = np.arange(_NEAR)
    table = first * np.concatenate([[1], np.cumprod((j + a) / (j + b))])
    x, numbers = (
        (a - b + 1) / 2,
        [1, -1 / 2, 1 / 6, 0, -1 / 30, 0, 1 / 42, 0, -1 / 30, 0, 5 / 66, 0],
    )
    terms = [
        -2 * sum(math.comb(m, i) * numbers[i] * x ** (m - i) for i in range(m + 1)) / (m * (m - 1))
        for m in range(3, 12, 2)
    ]
    w = np.concatenate([[_NEAR], np.maximum(k, _NEAR)]) + (a + b - 1) / 2
    # Raising to a and b apart keeps the rounding of a - b out of the exponent.
    ratio = w**a / w**b * np.exp(_even_series(w, np.array([0, *terms], np.float64)))
    values: _Floats = ratio[1:] * (table[-1] / ratio[0])
    near = k < _NEAR
    values[near] = table[k[near].astype(np.intp)]
    return values


def _symbol_power(k: _Floats, d: float) -> _Floats:
    """The Fourier coefficients of ``|2 sin(θ/2)| ** (-2 d)``."""
    return _gamma_ratio(k, math.gamma(1 - 2 * d) / math.gamma(1 - d) ** 2, d, 1 - d)


def _grunwald_column(k: _Floats, alpha: float) -> _Floats:
    return _gamma_ratio(k + 1, 1.0, -alpha, 1.0)


def _grunwald_row(k: _Floats, alpha: float) -> _Floats:
    return np.where(k == 0, -alpha, 1.0 * (k == 1))
