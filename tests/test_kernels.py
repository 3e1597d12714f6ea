"""`hssop.kernels` against their defining formulas in 60-digit arithmetic."""

import pickle

import mpmath as mp
import numpy as np
import pytest

from hssop import kernels

LAGS = [*range(40), 100, 1001, 10**4, 10**6 + 1, 10**9, 2**40 + 12345, 2**50]


def gaussian(k, length):
    return mp.exp(-((k / length) ** 2) / 2)


def matern(k, nu, length):
    x = mp.sqrt(2 * nu) * k / length
    return 2 ** (1 - nu) / mp.gamma(nu) * x**nu * mp.besselk(nu, x) if k else 1


def rational_quadratic(k, alpha, length):
    return (1 + k**2 / (2 * alpha * length**2)) ** -alpha


def fgn(k, hurst):
    return ((k + 1) ** (2 * hurst) - 2 * k ** (2 * hurst) + abs(k - 1) ** (2 * hurst)) / 2


def arfima(k, d):
    return (-1) ** k * mp.gamma(1 - 2 * d) * mp.rgamma(1 - d + k) * mp.rgamma(1 - d - k)


def fractional_laplacian(k, alpha):
    return (-1) ** k * mp.binomial(alpha, alpha / 2 + k)


def grunwald(k, alpha):
    return (-1) ** (k + 1) * mp.binomial(alpha, k + 1)


def logarithmic(k):
    if k < 2:
        return k * 2 * mp.log(0.5)
    return (1 - k) * mp.log((k - 1) / k) + (k + 1) * mp.log(k / (k + 1))


CASES = [
    *((gaussian, [length]) for length in (1, 30, 1e15)),
    *((matern, [nu, length]) for nu in (0.2, 0.5, 1, 1.5, 2.5, 3.3, 40) for length in (9, 1e14)),
    *((rational_quadratic, [alpha, length]) for alpha in (0.1, 2, 1e6) for length in (9, 1e14)),
    *((fgn, [hurst]) for hurst in (0.01, 0.3, 0.5, 0.5001, 0.8, 0.999)),
    *((arfima, [d]) for d in (-0.9, -0.3, 0, 1e-9, 0.1, 0.49)),
    *((fractional_laplacian, [alpha]) for alpha in (0.1, 1, 1.5, 1.999, 2, 3.3, 4)),
    *((grunwald, [alpha]) for alpha in (0.3, 1, 1.5, 1.9, 2, 3.7)),
    (logarithmic, []),
]


@pytest.mark.parametrize(("formula", "parameters"), CASES)
def test_against_mpmath(formula, parameters):
    kernel = pickle.loads(pickle.dumps(getattr(kernels, formula.__name__)(*parameters)))
    values = (kernel[0] if isinstance(kernel, tuple) else kernel)(np.array(LAGS, float))
    with mp.workdps(60):
        exact = np.array([float(formula(mp.mpf(k), *map(mp.mpf, parameters))) for k in LAGS])
    # exp(-x) inherits x roundings from its argument.
    roundings = 50 + 4 * np.abs(np.log(np.maximum(np.abs(exact), 1e-300)))
    assert (np.abs(values - exact) <= roundings * 2.2e-16 * np.abs(exact) + 1e-290).all()


def test_the_rows_of_the_nonsymmetric_kernels():
    assert kernels.grunwald(1.5)[1]([0, 1, 2, 2**50]).tolist() == [-1.5, 1, 0, 0]
    c, r = kernels.logarithmic()
    assert np.array_equal(r(LAGS), -c(LAGS))


def test_matern_of_infinite_order_is_gaussian():
    assert np.array_equal(kernels.matern(np.inf, 7)(LAGS), kernels.gaussian(7)(LAGS))
