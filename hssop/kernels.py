"""Common kernels, accurate to rounding at every lag up to 2**50.

Each factory returns what `hssop.ToeplitzHSSOperator` takes as ``c_or_cr``: a `Kernel`, or a tuple
of a column's and a row's. Lengths and periods are in grid steps. A single kernel is even; in a
pair, each at ``-k`` is the other at ``k``. `radial` and `separable` make kernels for grids from
them.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hssop._entries import formulas
from hssop._entries.grid_kernels import Radial, Separable
from hssop._entries.kernel import Formula, Kernel, White, as_kernel
from hssop._runtime import checks
from hssop._runtime.arrays import Array
from hssop._runtime.errors import ParameterError

__all__ = [
    "Kernel",
    "arfima",
    "cosine",
    "fgn",
    "fractional_laplacian",
    "gaussian",
    "generalized_gauss_markov",
    "grunwald",
    "logarithmic",
    "matern",
    "periodic",
    "radial",
    "rational_quadratic",
    "separable",
    "white",
]

_PEAKED = 0.25  # below this length, `periodic` is under 1e-14 between its peaks


def white() -> Kernel:
    """White noise: 1 at lag 0, and 0 elsewhere. A multiple of it is a nugget, on a grid too.

    >>> white()([0, 0.5, 1])
    array([1., 0., 0.])
    """
    return White("white()", formulas.white, ())


def cosine(period: float) -> Kernel:
    """``cos(2πk / period)``, with none of the phase error that `numpy.cos` has at far lags.

    >>> cosine(12)([0, 3, 12 * 10**13 + 6])
    array([ 1.,  0., -1.])
    """
    period = checks.as_between(period, "period", 0)
    return Formula(_named("cosine", period=period), formulas.cosine, (period,), oscillates=True)


def periodic(period: float, length: float) -> Kernel:
    """``exp(-2 sin²(πk / period) / length²)``: scikit-learn's ``ExpSineSquared``.

    ``length`` has no unit: each peak is ``length * period / 2π`` wide.

    >>> periodic(24, 1.0)([0, 12, 24]).round(4)
    array([1.    , 0.1353, 1.    ])
    """
    period, length = checks.as_between(period, "period", 0), checks.as_between(length, "length", 0)
    label = _named("periodic", period=period, length=length)
    peaks = (period,) * (length < _PEAKED)
    return Formula(label, formulas.periodic, (period, length), peaks, oscillates=True)


def gaussian(length: float) -> Kernel:
    """The squared exponential ``exp(-k² / (2 length²))``.

    >>> gaussian(2.0)([0, 2]).round(4)
    array([1.    , 0.6065])
    """
    length = checks.as_between(length, "length", 0)
    return Formula(_named("gaussian", length=length), formulas.gaussian, (length,))


def matern(nu: float, length: float) -> Kernel:
    """The Matérn kernel of smoothness ``nu``, a function of ``√(2 nu) k / length``.

    This is scikit-learn's parametrisation. ``nu`` is at most 1000, or infinite for `gaussian`.

    >>> matern(0.5, 2.0)([0, 2]).round(4)
    array([1.    , 0.3679])
    """
    if np.ndim(nu) == 0 and nu == math.inf:
        return gaussian(length)
    nu = checks.as_between(nu, "nu", 0)
    if nu > 1000:
        raise ParameterError(f"nu must be at most 1000, or infinite, not {nu}")
    length = checks.as_between(length, "length", 0)
    return Formula(_named("matern", nu=nu, length=length), formulas.matern, (nu, length))


def rational_quadratic(alpha: float, length: float) -> Kernel:
    """``(1 + k² / (2 alpha length²)) ** -alpha``, as in scikit-learn.

    >>> rational_quadratic(1.0, 1.0)([0, 2]).round(4)
    array([1.    , 0.3333])
    """
    alpha, length = checks.as_between(alpha, "alpha", 0), checks.as_between(length, "length", 0)
    label = _named("rational_quadratic", alpha=alpha, length=length)
    return Formula(label, formulas.rational_quadratic, (alpha, length))


def fgn(hurst: float) -> Kernel:
    """The autocovariance of fractional Gaussian noise of unit variance, for ``0 < hurst < 1``.

    >>> fgn(0.8)([0, 1, 10**12]).round(8)
    array([1.0000000e+00, 5.1571657e-01, 7.6100000e-06])
    """
    hurst = checks.as_between(hurst, "hurst", 0, 1)
    return Formula(_named("fgn", hurst=hurst), formulas.fgn, (2 * hurst,))


def arfima(d: float) -> Kernel:
    """The autocovariance of ARFIMA(0, d, 0) with unit innovation variance, for ``-1 < d < 1/2``.

    It is a multiple of ``Γ(k + d) / Γ(k + 1 - d)``, at fractional lags too if ``|k| > -d``.

    >>> arfima(0.25)([0, 1]).round(4)
    array([1.1803, 0.3934])
    """
    d = checks.as_between(d, "d", -1, 0.5)
    return Formula(_named("arfima", d=d), formulas.symbol_power, (d,))


def generalized_gauss_markov(d: float, phi: float) -> Kernel:
    """The autocovariance of ``(1 - phi B)**d x = e`` with unit innovation variance.

    ``B`` is the backshift, ``0 < d <= 2`` and ``0 < phi < 1``. The spectrum is a power law of
    exponent ``-2 d`` that levels off at periods past ``1 / (1 - phi)``. So with ``phi`` near 1 it
    extends `arfima` to flicker noise, at ``d = 1/2``, and to a random walk, at ``d = 1``.

    >>> generalized_gauss_markov(1, 0.5)([0, 1]).round(4)
    array([1.3333, 0.6667])
    """
    d, phi = _up_to(d, "d", 2), checks.as_between(phi, "phi", 0, 1)
    label = _named("generalized_gauss_markov", d=d, phi=phi)
    return Formula(label, formulas.gauss_markov, (d, phi))


def fractional_laplacian(alpha: float) -> Kernel:
    """The centred difference with symbol ``|2 sin(θ/2)| ** alpha``, for ``0 < alpha <= 4``.

    It is `arfima`'s formula with ``d = -alpha / 2``, so a fractional lag must exceed ``alpha / 2``.

    >>> fractional_laplacian(2.0)([0, 1, 2]).round(12) + 0
    array([ 2., -1.,  0.])
    """
    alpha = _up_to(alpha, "alpha", 4)
    label = _named("fractional_laplacian", alpha=alpha)
    return Formula(label, formulas.symbol_power, (-alpha / 2,))


def grunwald(alpha: float) -> tuple[Kernel, Kernel]:
    """The column and row of the shifted Grünwald–Letnikov matrix, for ``0 < alpha <= 4``.

    ``c[k] = (-1)**(k + 1) binom(alpha, k + 1)``, ``r[1] = 1``, and the rest of the row is zero.
    Fractional lags above ``alpha - 1`` give ``Γ(k + 1 - alpha) / (Γ(-alpha) Γ(k + 2))``.

    >>> c, r = grunwald(1.5)
    >>> c([0, 1]), r([1, 2])
    (array([-1.5  ,  0.375]), array([1., 0.]))
    """
    alpha = _up_to(alpha, "alpha", 4)
    return _pair(_named("grunwald", alpha=alpha), formulas.grunwald, alpha)


def logarithmic() -> tuple[Kernel, Kernel]:
    """The skew kernel of Lepilov and Xia's section 2.3, as a column and a row.

    ``c(k) = (1 - k) log((k - 1) / k) + (k + 1) log(k / (k + 1))`` and ``r = -c``, with its limit
    at lag 1 and zero on the diagonal. It is not defined between those two.

    >>> c, r = logarithmic()
    >>> c([0, 1, 10]).round(4)
    array([ 0.    , -1.3863, -0.1002])
    """
    return _pair("logarithmic()", formulas.logarithmic)


def radial(kernel: Callable[..., Any], spacing: Any = 1.0) -> Kernel:
    """The kernel on a grid that is ``kernel(‖spacing · lag‖)``, for `hssop.ToeplitzGridOperator`.

    ``spacing`` is the distance between neighbouring points, in the unit of the kernel's length. It
    is a number, or one for each axis, or a matrix with a column for each axis that also rotates.

    >>> radial(matern(0.5, 5.0), spacing=(3, 4))([0, 1], [0, 1]).round(4)
    array([1.    , 0.3679])
    """
    if not callable(kernel):
        raise TypeError(f"kernel must be a callable of the distance, not {type(kernel).__name__}")
    steps = checks.as_numbers(spacing, "spacing")
    checks.require_finite(steps, "spacing")
    if steps.dtype.kind == "c":
        raise TypeError("spacing must be real, not complex")
    if steps.ndim > 2 or not 1 <= (steps.shape or (1,))[-1] <= 3 or not steps.size:
        raise ValueError(
            "spacing must be a number, one for each of 1 to 3 axes, or a matrix with a column for "
            f"each, not of shape {steps.shape}"
        )
    if not (steps.any(axis=0) if steps.ndim == 2 else steps).all():
        raise ValueError(f"spacing must not be zero along any axis, but is {steps.tolist()}")
    rows = steps.tolist()
    return Radial(
        as_kernel(kernel),
        tuple(map(tuple, rows)) if steps.ndim == 2 else tuple(rows) if steps.ndim else rows,
    )


def separable(*kernels: Any) -> Kernel:
    """The kernel on a grid that is the product of one kernel for each axis.

    Each is a callable or a pair of them, as `hssop.ToeplitzHSSOperator` takes it. So the matrix is
    the Kronecker product of those operators.

    >>> separable(matern(0.5, 2.0), cosine(6))([0, 2], [0, -1]).round(4)
    array([1.    , 0.1839])
    """
    if not 1 <= len(kernels) <= 3:
        raise ValueError(f"separable takes a kernel for each of 1 to 3 axes, not {len(kernels)}")
    pairs = [kernel if isinstance(kernel, tuple) else (kernel,) for kernel in kernels]
    if not all(len(pair) in (1, 2) and all(map(callable, pair)) for pair in pairs):
        raise TypeError(
            "each kernel must be a callable, or a pair of them; for arrays, pass their outer "
            "product to the operator"
        )
    return Separable(tuple((as_kernel(c), as_kernel(r[0]) if r else None) for c, *r in pairs))


def _named(name: str, **arguments: float) -> str:
    return f"{name}({', '.join(f'{key}={value!r}' for key, value in arguments.items())})"


def _pair(label: str, formula: Callable[..., Array], *parameters: float) -> tuple[Kernel, Kernel]:
    column = Formula(f"{label}[0]", formula, (*parameters, 1.0), semidefinite=False)
    return column, Formula(f"{label}[1]", formula, (*parameters, -1.0), semidefinite=False)


def _up_to(value: float, name: str, most: int) -> float:
    value = checks.as_between(value, name, 0)
    if value > most:
        raise ParameterError(f"{name} must be at most {most}, not {value}")
    return value
