"""`hssop.kernels` against their defining formulas in 60-digit arithmetic."""

import math
import pickle

import mpmath as mp
import numpy as np
import pytest
from oracles import FFTMatrix, assert_close, dense

from hssop import ToeplitzHSSOperator, kernels

LAGS = [*range(40), 100, 1001, 10**4, 10**6 + 1, 10**9, 2**40 + 12345, 2**50]
FRACTIONS = [2**-20, 0.25, 0.5, 0.875, 1.125, 1.5, 2.25, 2.75, 31.5, 32.5, 1e9 + 0.25]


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
    return mp.gamma(1 - 2 * d) * mp.rgamma(1 - d) * mp.rf(d, k) * mp.rgamma(1 - d + k)


def fractional_laplacian(k, alpha):
    return arfima(k, -alpha / 2) if k % 1 else (-1) ** k * mp.binomial(alpha, alpha / 2 + k)


def grunwald(k, alpha):
    if k % 1:
        return mp.gamma(k + 1 - alpha) * mp.rgamma(-alpha) / mp.gamma(k + 2)
    return (-1) ** (k + 1) * mp.binomial(alpha, k + 1)


def logarithmic(k):
    if k in (0, 1):
        return k * 2 * mp.log(0.5)
    return (1 - k) * mp.log((k - 1) / k) + (k + 1) * mp.log(k / (k + 1))


def cosine(k, period):
    return mp.cospi(2 * k / period)


def periodic(k, period, length):
    return mp.exp(-2 * (mp.sinpi(k / period) / length) ** 2)


def white(k):
    return int(k == 0)


CASES = [
    (white, []),
    *((cosine, [period]) for period in (0.3, 2, 12, 365.25, math.pi, 1e15)),
    *((periodic, [period, length]) for period in (24, math.pi, 1e9) for length in (0.1, 3)),
    *((gaussian, [length]) for length in (1, 30, 1e15)),
    *((matern, [nu, length]) for nu in (0.2, 0.5, 1, 1.5, 2.5, 3.3, 40) for length in (9, 1e14)),
    *((rational_quadratic, [alpha, length]) for alpha in (0.1, 2, 1e6) for length in (9, 1e14)),
    *((fgn, [hurst]) for hurst in (0.01, 0.3, 0.5, 0.5001, 0.8, 0.999)),
    *((arfima, [d]) for d in (-0.9, -0.3, 0, 1e-9, 0.1, 0.49)),
    *((fractional_laplacian, [alpha]) for alpha in (0.1, 1, 1.5, 1.999, 2, 3.3, 4)),
    *((grunwald, [alpha]) for alpha in (0.3, 1, 1.5, 1.9, 2, 3.7)),
    (logarithmic, []),
]


def first_fraction(formula, parameters):
    """The lag above which a kernel is defined between whole numbers."""
    bounds = {
        arfima: lambda d: -d,
        fractional_laplacian: lambda alpha: alpha / 2,
        grunwald: lambda alpha: alpha - 1,
        logarithmic: lambda: 1,
    }
    return bounds[formula](*parameters) if formula in bounds else 0


@pytest.mark.parametrize(("formula", "parameters"), CASES)
def test_against_mpmath(formula, parameters):
    made = pickle.loads(pickle.dumps(getattr(kernels, formula.__name__)(*parameters)))
    column, row = made if isinstance(made, tuple) else (made, made)
    lags = np.array(LAGS + [k for k in FRACTIONS if k > first_fraction(formula, parameters)], float)
    with mp.workdps(60):
        exact = np.array([float(formula(mp.mpf(k), *map(mp.mpf, parameters))) for k in lags])
    # exp(-x) inherits x roundings from its argument.
    roundings = 50 + 4 * np.abs(np.log(np.maximum(np.abs(exact), 1e-300)))
    floor = np.where((lags < 2) & (lags % 1 > 0), 2.2e-16, 1e-290)  # there, fgn passes through 0
    assert (np.abs(column(lags) - exact) <= roundings * 2.2e-16 * np.abs(exact) + floor).all()
    assert np.array_equal(row(-lags), column(lags))
    assert eval(repr(column), vars(kernels)) == column


def gauss_markov(k, d, phi):
    """Far out, mpmath's series would not converge, and Euler's integral takes its place."""
    if k < 200:
        return phi**k * mp.rf(d, k) / mp.gamma(k + 1) * mp.hyp2f1(d, d + k, k + 1, phi**2)

    def integrand(v):
        t = -mp.expm1(-(x := v ** (1 / d)) / k)
        base = k * t / x * (1 + phi**2 * t / (1 - phi**2))
        return mp.exp(-x * (k + 1 - d) / k) * base ** (d - 1) / d

    integral = mp.quad(integrand, [0, *(mp.mpf(10) ** (e * d) for e in range(-8, 4))])
    return phi**k * mp.gammaprod([k + d], [k + 1 - d, d, d]) * integral / (k - k * phi**2) ** d


@pytest.mark.parametrize("phi", [1e-5, 0.5, 0.999, 1 - 1e-7])
@pytest.mark.parametrize("d", [1e-3, 0.5, 0.73, 1, 1.5, 2])
def test_gauss_markov_against_mpmath(d, phi):
    lags = np.array([0, 0.3, 1, 1.7, 2, 3, 4, 31, 33.5, 150, 123_456, 1e7 + 1, 3e9])
    lags = lags[phi**lags > 1e-290]
    with mp.workdps(25):
        exact = [float(gauss_markov(*map(mp.mpf, (k, d, phi)))) for k in lags]
    kernel = pickle.loads(pickle.dumps(kernels.generalized_gauss_markov(d, phi)))
    assert_close(kernel(-lags) / exact, np.ones(len(lags)), 1e-13)
    assert kernel([2**50, math.inf]).tolist() == [0, 0]


@pytest.mark.parametrize("d", [0.2, 0.5, 1.3])
def test_gauss_markov_is_the_autocovariance_of_its_filter(d):
    phi, j = 0.99, np.arange(6000)
    response = np.cumprod(np.append(1, phi * (j + d) / (j + 1)))
    expected = np.correlate(response, response, "full")[len(j) :][:1000]
    assert_close(
        kernels.generalized_gauss_markov(d, phi)(j[:1000]) / expected, np.ones(1000), 1e-12
    )


@pytest.mark.parametrize("d", [0.1, 0.5, 0.9, 2])
def test_gauss_markov_gets_a_tree(d, rng):
    kernel, x = kernels.generalized_gauss_markov(d, 1 - 1e-7), rng.standard_normal(100_000)
    T, exact = ToeplitzHSSOperator(kernel, len(x)), FFTMatrix(kernel, len(x))
    assert T.method == "hss"
    assert exact.norm(minus=T) <= 1e-12 * exact.norm()


@pytest.mark.parametrize(
    ("d", "phi", "name"), [(0, 0.5, "d"), (2.1, 0.5, "d"), (1, 0, "phi"), (1, 1, "phi")]
)
def test_gauss_markov_out_of_range(d, phi, name):
    with pytest.raises(ValueError, match=f"^{name} must be"):
        kernels.generalized_gauss_markov(d, phi)


def test_a_subnormal_length_gives_white_noise():
    assert kernels.matern(1.5, 1e-310)([0, 1]).tolist() == [1, 0]


def test_fractional_lags_are_not_truncated():
    assert_close(kernels.fgn(0.8)([0.5, 1.5]), [0.7916, 0.4179], 1e-4)


@pytest.mark.parametrize(
    ("kernel", "lag"),
    [
        (kernels.arfima(-0.4), -0.25),
        (kernels.fractional_laplacian(1.5), 0.5),
        (kernels.grunwald(1.5)[0], 0.5),
        (kernels.grunwald(1.5)[0], -3.5),
        (kernels.grunwald(1.5)[1], 40.5),
        (kernels.logarithmic()[0], 0.5),
        (2 * kernels.cosine(3) + kernels.white(), math.inf),
    ],
)
def test_a_lag_where_the_kernel_is_not_defined(kernel, lag):
    with pytest.raises(ValueError, match=rf"\) ?(\[.\] )?is not defined at lag {lag}"):
        kernel([1, lag])


@pytest.mark.parametrize(("formula", "parameters"), CASES[::3])
def test_lags_of_any_shape_and_none_that_is_not_a_number(formula, parameters):
    made = getattr(kernels, formula.__name__)(*parameters)
    kernel, lags = made[0] if isinstance(made, tuple) else made, np.arange(6.0).reshape(2, 3)
    lags.flags.writeable = False
    assert np.array_equal(kernel(lags.T), [[kernel(int(k)) for k in row] for row in lags.T])
    assert kernel([]).shape == (0,)
    with pytest.raises(ValueError, match="lag nan"):
        kernel([0, math.nan])
    with pytest.raises(TypeError, match="lags must be real"):
        kernel(1j)


def overwriting(k):
    k += 1
    return 1 / k


EXPRESSIONS = [
    "a + b",
    "a * b - a / 4",
    "-(a + b) * (2 - 1j)",
    "np.float64(3) * a + np.array(2) * b * np.int64(5)",
    "sum([a, b] * 1000)",
    "f + a * f",
    "f * b - (f - a)",
    "a - f",
]


@pytest.mark.parametrize("f", [np.cos, math.cos, overwriting, np.linalg.norm])
@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_arithmetic_is_that_of_the_values(expression, f):
    lags, terms = np.arange(40.0), {"a": kernels.fgn(0.7), "b": kernels.cosine(7), "f": f}
    kernel = pickle.loads(pickle.dumps(eval(expression, {"np": np}, terms)))
    values = {name: np.array([term(k) for k in lags]) for name, term in terms.items()}
    exact = eval(expression, {"np": np}, values)
    assert isinstance(kernel, kernels.Kernel)
    assert_close(kernel(lags), exact, 1e-13 * np.abs(exact).max())
    assert lags[-1] == 39


def test_a_composite_reads_as_it_was_written_and_builds():
    text = "2.0 * (gaussian(length=30.0) + fgn(hurst=0.7)) * cosine(period=12.5) + 0.1 * white()"
    kernel = eval(text, vars(kernels))
    assert repr(kernel) == text
    assert_close(ToeplitzHSSOperator(kernel, 900).toarray(), dense(kernel, 900), 1e-10)


def test_a_cosine_builds_without_noise_at_any_order():
    T = ToeplitzHSSOperator(kernels.cosine(12.3), 10**12)
    assert (max(T.ranks), T.error_estimate < 1e-12) == (2, True)


@pytest.mark.parametrize(
    ("expression", "error", "message"),
    [
        ("white() + 0.1", TypeError, "white.*nugget"),
        ("1 - white()", TypeError, "ambiguous"),
        ("white() + grunwald(1)", TypeError, "not tuple"),
        ("np.ones(3) * white()", TypeError, "factor must be a number"),
        ("white() * '2'", TypeError, "factor"),
        ("white() * math.nan", ValueError, "finite"),
        ("1e200 * white() * 1e200", ValueError, "finite"),
        ("white() / white()", TypeError, "quotient.*lambda"),
        ("white() / '2'", TypeError, "divisor"),
        ("1 / white()", TypeError, "division.*lambda"),
        ("white() ** 2", TypeError, "power.*lambda"),
        ("+white() * grunwald(1)", TypeError, "pair.*each side"),
        ("(white() + np.diff)([1, 2])", ValueError, "diff must return one value for each lag"),
        ("cosine(0)", ValueError, "period"),
        ("periodic(5, -1)", ValueError, "length"),
    ],
)
def test_bad_expressions(expression, error, message):
    with pytest.raises(error, match=message):
        eval(expression, vars(kernels) | {"np": np})


def test_the_rows_of_the_nonsymmetric_kernels():
    assert kernels.grunwald(1.5)[1]([0, 1, 2, 2**50]).tolist() == [-1.5, 1, 0, 0]
    c, r = kernels.logarithmic()
    assert np.array_equal(r(LAGS), -c(LAGS))


def test_matern_of_infinite_order_is_gaussian():
    assert np.array_equal(kernels.matern(np.inf, 7)(LAGS), kernels.gaussian(7)(LAGS))
