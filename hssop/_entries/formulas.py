"""The formulas behind `hssop.kernels`, written to keep their accuracy at every lag up to 2**50.

Each maps a flat array of real lags to a new array, with NaN wherever the kernel is not defined.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.special

from hssop._runtime.arrays import Array

# Lags below this come from recurrences or long series, and the rest from short expansions.
_NEAR = 32
# An interpolant at this many Chebyshev points is exact to rounding on an octave of lags, for a
# function with no singularity at a positive lag. That many octaves are tabulated together.
_CHEBYSHEV_POINTS, _OCTAVES = 22, 16


def white(k: Array) -> Array:
    return np.asarray(1 - np.sign(np.abs(k)))


def cosine(k: Array, period: float) -> Array:
    """Evaluate the cosine as a sine, whose argument is exact near the zeros."""
    return np.asarray(np.sin(2 * np.pi * ((period / 4 - _folded(k, period)) / period)))


def periodic(k: Array, period: float, length: float) -> Array:
    return np.asarray(np.exp(-2 * (np.sin(np.pi * (_folded(k, period) / period)) / length) ** 2))


def _folded(k: Array, period: float) -> Array:
    """Return the distance to the nearest multiple of the period, with no rounding at all."""
    rest = np.fmod(np.abs(k), period)
    return np.asarray(np.minimum(rest, period - rest))


def gaussian(k: Array, length: float) -> Array:
    return np.exp(-0.5 * (k / length) ** 2)


def rational_quadratic(k: Array, alpha: float, length: float) -> Array:
    return np.exp(-alpha * np.log1p((k / length) ** 2 / (2 * alpha)))


def matern(k: Array, nu: float, length: float) -> Array:
    """Use the recurrence ``m[v + 1] = m[v] + x² m[v - 1] / (4 v (v - 1))``, which cannot
    overflow.
    """
    x = np.abs(k)
    x *= min(math.sqrt(2 * nu) / length, 1e308)
    np.minimum(x, 1e5, out=x)
    if nu in (0.5, 1.5):
        value = _scaled_matern(x, nu)
        value *= np.exp(np.negative(x, out=x), out=x)
        return value
    order = nu - math.ceil(nu) + 1
    half = np.exp(-x / 2)  # applied twice, so that a large nu can grow without overflow
    value = _scaled_matern(x, order) * half
    if nu > 1:
        lower, value = value, _scaled_matern(x, order + 1) * half
        for v in order + np.arange(1, math.ceil(nu) - 1):
            lower, value = value, value + x * x * lower / (4 * v * (v - 1))
    return np.asarray(value * half)


def _scaled_matern(x: Array, nu: float) -> Array:
    """Return ``exp(x)`` times the Matérn function, for ``nu <= 2``."""
    if nu in (0.5, 1.5):
        return 1 + x if nu > 1 else np.ones_like(x)
    safe = np.maximum(x, 1e-150)
    bessel = scipy.special.kve(nu, safe)
    # SciPy's series loses up to 300 roundings below 2; the trapezoid rule on the integral does not.
    weak = (x > 0.25) & (x <= 2)
    nodes, near = 0.2 * np.arange(30, 0, -1), x[weak]
    terms = (np.exp(-2 * math.sinh(t / 2) ** 2 * near) * math.cosh(nu * t) for t in nodes)
    bessel[weak] = 0.2 * (sum(terms) + 0.5)
    value = 2 / math.gamma(nu) * (safe / 2) ** nu * bessel
    return np.where(x == 0, 1.0, value)


def _even_series(k: Array, coefficients: Array) -> Array:
    """Return ``Σ coefficients[j] / k**(2 j)`` for ``k >= 2``. Past the near lags six terms do."""
    step = 1 / (k * k)
    first, *middle, last = coefficients[:6].tolist()
    total: Array = step * last
    for coefficient in reversed(middle):
        total += coefficient
        total *= step
    if len(near := (k < _NEAR).nonzero()[0]):
        powers = np.vander(step[near], len(coefficients))[:, :-1]
        total[near] = (powers * coefficients[:0:-1]).sum(axis=1)
    total += first
    return total


@functools.lru_cache(16)
def _even_binomials(power: float) -> Array:
    j = np.arange(56, dtype=np.float64)
    return np.cumprod((power - j) / (j + 1))[1::2]


def fgn(k: Array, power: float) -> Array:
    """Return the second difference of ``|k|**power / 2``, by its binomial series."""
    far = np.maximum(k := np.abs(k), 2)
    values: Array = far**power / (far * far) * _even_series(far, _even_binomials(power))
    if np.count_nonzero(near := k < 2):
        # Taking |x| out of |x|**power spares the cancellation near a power of 1.
        excess = _second_difference(lambda x: x * np.expm1((power - 1) * np.log(x)), k[near])
        values[near] = np.maximum(1 - k[near], 0) + excess / 2
    return values


def logarithmic(k: Array, sign: float) -> Array:
    """Return the second difference of ``-k log |k|``, by its series. ``sign`` is -1 for the row."""
    j, size = np.arange(1, 29, dtype=np.float64), np.abs(k)
    far = np.maximum(size, 2)
    values: Array = _even_series(far, 1 / (j * (2 * j - 1))) / far
    if (near := size < 2).any():
        values[near] = _second_difference(lambda x: x * np.log(x), size[near])
        values[(size > 0) & (size < 1)] = np.nan
    values *= np.sign(-sign * k)
    return values


def _second_difference(function: Callable[[Array], Array], k: Array) -> Array:
    """Difference an even function that is 0 at 0, and that is given for positive numbers."""
    x = np.abs(k + np.array([[-1], [0], [1]]))
    before, here, after = np.where(x > 0, function(x), 0)
    return np.asarray(before - 2 * here + after)


def _gamma_ratio(k: Array, first: float, a: float, b: float) -> Array:
    """The sequence with ``t[0] = first`` and ``t[k + 1] = t[k] (k + a) / (k + b)``.

    It is a multiple of ``Γ(k + a) / Γ(k + b)``, which has an expansion in even powers of
    ``w = k + (a + b - 1) / 2`` whose coefficients are Bernoulli polynomials. Between whole numbers
    it is that ratio too, but only past the last pole, at ``-a``.
    """
    j = np.arange(_NEAR)
    table = first * np.concatenate([[1], np.cumprod((j + a) / (j + b))])
    x = (a - b + 1) / 2
    numbers = [1, -1 / 2, 1 / 6, 0, -1 / 30, 0, 1 / 42, 0, -1 / 30, 0, 5 / 66, 0]
    terms = [
        -2 * sum(math.comb(m, i) * numbers[i] * x ** (m - i) for i in range(m + 1)) / (m * (m - 1))
        for m in range(3, 12, 2)
    ]
    near = np.flatnonzero(k < _NEAR)
    w = np.concatenate([[_NEAR], k])
    w[1 + near] += _NEAR
    w += (a + b - 1) / 2
    # Raising to a and b apart keeps the rounding of a - b out of the exponent.
    ratio = w**a / w**b * np.exp(_even_series(w, np.array([0, *terms], np.float64)))
    values: Array = ratio[1:] * (table[-1] / ratio[0])
    is_whole = k[near] % 1 == 0
    whole, between = near[is_whole], near[~is_whole]
    values[whole] = table[k[whole].astype(np.intp)]
    steps = k[between, None] + j
    values[between] *= np.where(k[between] > -a, ((steps + b) / (steps + a)).prod(axis=1), np.nan)
    return values


def symbol_power(k: Array, d: float) -> Array:
    """Return the Fourier coefficients of ``|2 sin(θ/2)| ** (-2 d)``."""
    return _gamma_ratio(np.abs(k), math.gamma(1 - 2 * d) / math.gamma(1 - d) ** 2, d, 1 - d)


def grunwald(k: Array, alpha: float, sign: float) -> Array:
    """Return weight ``k + 1`` for the column, or weight ``1 - k`` for the row, whose ``sign`` is
    -1.
    """
    index = 1 + sign * k
    values, weights = np.where(index % 1 == 0, 0.0, np.nan), index >= 0
    values[weights] = _gamma_ratio(index[weights], 1.0, -alpha, 1.0)
    return values


def gauss_markov(k: Array, d: float, phi: float) -> Array:
    """Return ``phi**k Γ(k + d) / (Γ(d) k!) ₂F₁(d, k + d; k + 1; phi²)``.

    That series takes ``1 / (1 - phi)`` terms. So all but the first factor is interpolated on each
    octave of lags from 2 on. The lags below 2 follow from a three-term recurrence, run backward.
    """
    decay = phi ** (k := np.abs(k))
    k = np.where(decay > 0, k, 2.0)
    near = np.flatnonzero(k < 2)
    start = k[near]
    mantissa, exponent = np.frexp(np.concatenate([np.maximum(k, 2), start + 2, start + 3]))
    groups = range((int(exponent.max(initial=2)) - 2) // _OCTAVES + 1)
    table = np.hstack([_gauss_markov_interpolants(d, phi, group) for group in groups])
    x, octave, values, before = 8 * mantissa - 6, exponent.astype(np.intp) - 2, 0.0, 0.0
    for row in table[:0:-1]:  # Clenshaw's recurrence
        values, before = row.take(octave) + x * values - before, values
    found = table[0].take(octave) + x / 2 * values - before
    rest, here, after = np.split(found, [len(k), len(k) + len(near)])
    for lag in start + 1, start:
        below = (lag + 1) * (1 + phi**2) * here - phi**2 * (lag + 2 - d) * after
        here, after = below / (lag + d), here
    rest[near] = here
    return np.asarray(rest * decay)


@functools.lru_cache(16)
def _gauss_markov_interpolants(d: float, phi: float, group: int) -> Array:
    """Return the Chebyshev coefficients for a group of octaves, with a column for each.

    With ``w = 1 - phi²`` and ``t = 1 - exp(-s)``, Pfaff's transformation and Euler's integral give
    the kernel over ``phi**k`` as::

        Γ(k + d) / (Γ(d)² Γ(k + 1 - d) w**d)  ∫ exp(-(k + 1 - d) s) (t + t² phi² / w)**(d - 1) ds

    The integrand is positive, and the trapezoid rule in ``log s`` converges geometrically. Below
    the first node the integrand is ``s**(d - 1)`` to rounding, so those terms have a closed sum.
    """
    x = np.polynomial.chebyshev.chebpts1(_CHEBYSHEV_POINTS)
    k = np.ldexp((x[:, None] + 3) / 4, 2 + _OCTAVES * group + np.arange(_OCTAVES)).ravel()
    w, step = (1 - phi) * (1 + phi), math.log(2) / 3
    powers = np.arange(-56 - int(math.log2(max(k.max(), 1 / w))), 7 - int(math.log2(k.min() - 1)))
    s = np.ldexp(2 ** (np.arange(3) / 3), powers[:, None]).ravel()
    t = -np.expm1(-s)
    base = t + t * t * (phi**2 / w)
    weights = d * step * base**d * (s / base)
    integral = (np.exp(np.maximum(np.outer(d - 1 - k, s), -700)) * weights).sum(axis=1)
    integral += s[0] ** d / scipy.special.exprel(d * step)
    first = d * math.gamma(2 + d) / (math.gamma(3 - d) * math.gamma(1 + d) ** 2 * w**d)
    values = (_gamma_ratio(k - 2, first, d + 2, 3 - d) * integral).reshape(len(x), _OCTAVES)
    return np.linalg.solve(np.polynomial.chebyshev.chebvander(x, len(x) - 1), values)
