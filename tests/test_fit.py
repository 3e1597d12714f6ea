"""`gp.fit` against dense maximum likelihood, statsmodels and closed forms."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from fits import Dense, covariance
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import assert_close, sample_autocovariance
from scipy.linalg import LinAlgError
from scipy.optimize import OptimizeWarning

from hssop import gp, kernels

pytestmark = pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")


def matern(variance, length, noise):
    return variance * kernels.matern(1.5, length), noise


def power_law(s2, d, white):
    return s2 * kernels.arfima(d), white


def ar1(s2, phi):
    return lambda k: s2 / (1 - phi**2) * phi**k


def design(n):
    t = np.arange(n) / n
    return np.column_stack([np.ones(n), t, np.cos(30 * t), t > 0.4])


def simulate(model, truth, shape, X=None, missing=0.1, seed=0):
    """Draw by a dense factor, so that the data do not depend on the package."""
    rng, given, shape = np.random.default_rng(seed), model(**truth), tuple(np.atleast_1d(shape))
    kernel, noise = given if isinstance(given, tuple) else (given, 0.0)
    K = covariance(kernel, shape) + np.diag(np.broadcast_to(noise, shape).ravel())
    y = np.linalg.cholesky(K) @ rng.standard_normal(len(K))
    y += 0 if X is None else X[: len(y)] @ np.arange(1, 1 + X.shape[1])
    return np.where(rng.random(len(y)) < missing, np.nan, y).reshape(shape)


def assert_same_maximum(found, expected, factors=1.0):
    values, errors = (np.array([*each.values()]) for each in (expected.params, expected.stderr))
    assert found.success
    assert_close((np.array([*found.params.values()]) / factors - values) / errors, 0 * errors, 2e-3)
    assert_close(np.array([*found.stderr.values()]) / factors / errors, 1 + 0 * errors, 1e-2)


UNEVEN = np.random.default_rng(5).uniform(0.2, 2, 900)
MEASURED = sample_autocovariance(2000) / 10
# The model, the truth, the bounds, and the number of points.
CASES = {
    "short": (matern, {"variance": 2, "length": 5, "noise": 0.3}, None, 150),
    "tree": (power_law, {"s2": 1.5, "d": 0.33, "white": 2}, {"d": (0, 0.5)}, 900),
    "negative": (ar1, {"s2": 3, "phi": -0.7}, {"phi": (-1, 1)}, 200),
    "rough": (
        lambda a, noise: (lambda k: a * MEASURED[k.astype(int)], noise),
        {"a": 2, "noise": 1}, None, 900,
    ),
    "scaled noise": (
        lambda a, length, b: (a * kernels.matern(0.5, length), b * UNEVEN),
        {"a": 2, "length": 20, "b": 0.5}, None, 900,
    ),
    "known noise": (
        lambda a, length: (a**2 * kernels.gaussian(length), UNEVEN[:300]),
        {"a": 2, "length": 8}, None, 300,
    ),
    "flicker": (
        lambda s2, d, white: (s2 * kernels.generalized_gauss_markov(d, 1 - 1e-5), white),
        {"s2": 1, "d": 0.7, "white": 2}, {"d": (0, 2)}, 400,
    ),
    "unbounded": (
        lambda a, b, c: matern(np.exp(a), np.exp(b), 10 - c), {"a": 3, "b": 2, "c": 5},
        {"a": (None, None), "b": (-np.inf, np.inf), "c": (None, 10)}, 300,
    ),
    "scale alone": (lambda s2: s2 * kernels.fgn(0.7), {"s2": 4}, None, 100),
}  # fmt: skip


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_estimates_errors_and_forecasts_match_dense(name, reml):
    model, truth, bounds, n = CASES[name]
    y = simulate(model, truth, n, X := design(n + 20), seed=1)
    start = {key: 0.1 if key in (bounds or ()) else 1 for key in truth}
    fit = gp.fit(model, y, start, bounds=bounds, regressors=X[:n], reml=reml)
    assert np.isfinite([*fit.stderr.values()]).all()
    Dense(model, y, X, reml).check(fit, ahead=20)
    assert fit.aic == pytest.approx(2 * (len(truth) + 4 - fit.log_likelihood))


@settings(max_examples=15)
@given(st.integers(60, 250), st.floats(0, 0.5), st.integers(0, 4), st.booleans(), st.floats(-3, 3))
def test_any_gaps_regressors_and_start(n, missing, count, reml, exponent):
    X = design(n + 3)[:, :count]
    y = simulate(ar1, {"s2": 2, "phi": 0.6}, n, X, missing, seed=n)
    start = {"s2": 10**exponent, "phi": exponent / 4}
    fit = gp.fit(ar1, y, start, bounds={"phi": (-1, 1)}, regressors=X[:n], reml=reml)
    Dense(ar1, y, X, reml).check(fit, ahead=3)


@pytest.mark.parametrize(
    ("shape", "reml"), [((14, 17), True), ((6, 7, 5), False), ((38, 44), False)]
)
def test_on_a_grid(shape, reml):
    def model(variance, length, noise):
        return variance * kernels.radial(kernels.matern(0.5, length)), noise

    X = np.column_stack([np.ones(np.prod(shape)), np.indices(shape)[0].ravel()])
    y = simulate(model, {"variance": 3, "length": 4, "noise": 0.7}, shape, X)
    start = {"variance": 1, "length": 1, "noise": 1}
    fit = gp.fit(model, y, start, regressors=X.reshape(*shape, 2), reml=reml)
    Dense(model, y, X, reml).check(fit, tolerance=1e-7)


@pytest.mark.slow
def test_a_grids_kernel_that_starts_with_more_symmetry_than_it_ends_with():
    def model(variance, along, across, shear):
        spacing = [[1 / along, shear], [0, 1 / across]]
        return variance * kernels.radial(kernels.matern(1.5, 1), spacing), 0.1

    y = simulate(model, {"variance": 2, "along": 8, "across": 3, "shear": 0.2}, (36, 42), missing=0)
    start = {"variance": 1, "along": 3, "across": 3, "shear": 0}
    fit = gp.fit(model, y, start, bounds={"shear": (None, None)})
    Dense(model, y, np.empty((y.size, 0))).check(fit, tolerance=1e-7)


def test_regression_with_ar1_errors_and_missing_values_matches_statsmodels():
    y = simulate(ar1, {"s2": 2, "phi": 0.8}, 700, X := design(712))
    fit = gp.fit(ar1, y, {"s2": 1, "phi": 0}, bounds={"phi": (-1, 1)}, regressors=X[:700])
    theirs = sm.tsa.SARIMAX(y, X[:700], order=(1, 0, 0), trend="n")
    theirs = theirs.fit(method="bfgs", gtol=1e-8, maxiter=500, cov_type="approx", disp=False)
    assert_close([*fit.coef, fit.params["phi"], fit.params["s2"]], theirs.params, 1e-4)
    assert fit.log_likelihood == pytest.approx(theirs.llf, abs=1e-6)
    assert fit.aic == pytest.approx(theirs.aic, abs=1e-5)
    assert_close([fit.stderr["phi"], fit.stderr["s2"]] / theirs.bse[4:], np.ones(2), 2e-3)
    # Theirs allow for the observed cross terms with phi, whose expectation is zero.
    assert_close(np.sqrt(fit.coef_cov.diagonal()) / theirs.bse[:4], np.ones(4), 0.02)
    assert_close(fit.predict(12, X[700:])[0][700:], theirs.forecast(12, exog=X[700:]), 1e-4)


def test_intervals_for_the_coefficients_cover():
    n, count = 200, 300
    X, bounds, covered = design(n), {"phi": (-1, 1)}, np.zeros(4)
    for seed in range(count):
        y = simulate(ar1, {"s2": 1, "phi": 0.6}, n, X, seed=seed)
        fit = gp.fit(ar1, y, {"s2": 1, "phi": 0.5}, bounds=bounds, regressors=X, reml=True)
        covered += abs(fit.coef - [1, 2, 3, 4]) < 1.96 * np.sqrt(fit.coef_cov.diagonal())
    assert_close(covered / count, np.full(4, 0.95), 3 * np.sqrt(0.95 * 0.05 / count))


@pytest.mark.parametrize("reml", [False, True])
def test_white_noise_gives_ordinary_least_squares(reml, rng):
    X, y = design(50), rng.standard_normal(50)
    fit = gp.fit(lambda s2: s2 * kernels.white(), y, {"s2": 7}, regressors=X, reml=reml)
    coef, (squares,), *_ = np.linalg.lstsq(X, y)
    freedom = 50 - 4 * reml
    assert_close(fit.coef, coef, 1e-13)
    assert fit.params["s2"] == pytest.approx(squares / freedom, 1e-5)
    assert fit.stderr["s2"] == pytest.approx(squares / freedom * np.sqrt(2 / freedom), 1e-5)


def test_with_no_parameters_it_is_generalized_least_squares():
    def model():
        return matern(2, 9, UNEVEN)

    y = simulate(model, {}, 900, X := design(905))
    fit = gp.fit(model, y, {}, regressors=X[:900])
    assert fit.params == fit.stderr == {}
    Dense(model, y, X).check(fit, ahead=5)


@pytest.fixture(scope="module")
def series():
    y = simulate(matern, {"variance": 2, "length": 12, "noise": 0.2}, 400, X := design(400))
    return y, X, gp.fit(matern, y, {"variance": 2, "length": 12, "noise": 0.2}, regressors=X)


@pytest.mark.parametrize(
    "start",
    [
        (1, 1, 1),
        (1e8, 1e-3, 1e-8),
        (1e-8, 1e6, 1),
        (1, 10, 1e-12),
        (1e-30, 3, 1e-30),
        (1e9, 400, 1e9),
    ],
)
@pytest.mark.parametrize("bounded", [False, True])
def test_careless_starts(start, bounded, series):
    y, X, expected = series
    start = dict(zip(expected.params, start, strict=True))
    bounds = dict.fromkeys(start, (1e-40, 1e10)) if bounded else None
    assert_same_maximum(gp.fit(matern, y, start, bounds=bounds, regressors=X), expected)


@pytest.mark.parametrize("unit", [1e-60, 1e-9, 1e9, 1e60])
def test_parameters_and_regressors_of_any_scale(unit, series):
    y, X, expected = series
    factors = np.array([1e-80, 1e15, 1, unit])
    fit = gp.fit(matern, unit * y, dict.fromkeys(expected.params, 1), regressors=X * factors)
    assert_same_maximum(fit, expected, [unit**2, 1, unit**2])
    assert_close(fit.coef * factors / unit, expected.coef, 1e-4)


def test_a_huge_mean_and_times_since_1970(series):
    y, X, expected = series
    X = np.column_stack([X[:, 0], 1.7e9 + 400 * X[:, 1], X[:, 2:]])
    fit = gp.fit(matern, y + 6.4e9, dict.fromkeys(expected.params, 1), regressors=X)
    assert_same_maximum(fit, expected)
    assert_close(fit.coef[1:] * [400, 1, 1], expected.coef[1:], 1e-4)
    assert_close(fit.predict()[1], expected.predict()[1], 1e-5)


def test_a_period_is_found_to_a_part_in_a_million():
    def model(variance, period, noise):
        return variance * kernels.cosine(period), noise

    t = np.arange(30_000)
    y = np.cos(2 * np.pi * t / 24 + 1) + np.random.default_rng(0).standard_normal(len(t))
    fit = gp.fit(model, y, {"variance": 1, "period": 24.004, "noise": 2})
    bound = 24**2 / (2 * np.pi) * np.sqrt(24 / len(t) ** 3)  # Cramér and Rao's, for a sinusoid
    assert fit.stderr["period"] == pytest.approx(bound, 0.03)
    assert abs(fit.params["period"] - 24) < 3 * bound


def test_two_components_that_start_alike_come_apart():
    def model(a, short, b, long):
        return a * kernels.matern(1.5, short) + b * kernels.matern(1.5, long), 0.1

    y = simulate(model, truth := {"a": 1, "short": 3, "b": 4, "long": 60}, 450, missing=0)
    fit = gp.fit(model, y, {"a": 1, "short": 10, "b": 1, "long": 10})
    assert fit.log_likelihood == pytest.approx(gp.fit(model, y, truth).log_likelihood, abs=1e-5)


def test_a_rounded_column(series):
    def model(variance, length, noise):
        return matern(variance, length, noise)[0](np.arange(400)).astype(np.float32), noise

    y, X, expected = series
    fit = gp.fit(model, y, dict.fromkeys(expected.params, 1), regressors=X)
    for name, error in expected.stderr.items():
        assert abs(fit.params[name] - expected.params[name]) < 0.05 * error
        assert fit.stderr[name] == pytest.approx(error, 0.05)


def test_a_step_that_is_not_positive_definite_is_backed_away_from():
    tried = []

    def model(s2, rho):
        tried.append(rho)
        return s2 * np.pad([1, rho], (0, 198))

    y = simulate(model, {"s2": 1, "rho": 0.48}, 200, missing=0)
    fit = gp.fit(model, y, {"s2": 1, "rho": 0.1}, bounds={"rho": (None, None)})
    assert max(tried) > 0.51
    Dense(model, y, np.empty((200, 0))).check(fit)


def test_a_step_to_a_negative_noise_is_backed_away_from(series):
    y, X, expected = series
    start = {"variance": 1, "length": 1, "noise": 5}
    fit = gp.fit(matern, y, start, bounds={"noise": (None, None)}, regressors=X)
    assert_same_maximum(fit, expected)


@pytest.mark.parametrize(
    ("bounds", "name", "value", "side"),
    [
        ({"length": (0, 8)}, "length", 8, "upper"),
        ({"noise": (0.5, None)}, "noise", 0.5, "lower"),
        ({"variance": (0.1, 1)}, "variance", 1, "upper"),
    ],
)
def test_a_parameter_at_its_bound_has_no_error(bounds, name, value, side, series):
    y, X, expected = series
    fit = gp.fit(matern, y, dict.fromkeys(expected.params, 1), bounds=bounds, regressors=X)
    assert [key for key, error in fit.stderr.items() if np.isnan(error)] == [name]
    assert fit.params[name] == pytest.approx(value, 1e-6)
    assert f"{name!r} is at its {side} bound" in fit.message
    Dense(matern, y, X).check(fit)

    held = gp.fit(
        matern, y, fit.params | {name: value}, bounds={name: (value, value)}, regressors=X
    )
    assert held.params[name] == value
    assert held.aic == pytest.approx(fit.aic - 2, abs=1e-4)


def test_a_variance_that_vanishes():
    def model(s2, phi, noise):
        return ar1(s2, phi), noise

    y = np.convolve(np.random.default_rng(0).standard_normal(300), [1, 2, 1], "valid")
    fit = gp.fit(model, y, {"s2": 1, "phi": 0.3, "noise": 1}, bounds={"phi": (0, 1)})
    assert 0 < fit.params["noise"] < 1e-8
    assert np.isnan(fit.stderr["noise"])
    del fit.params["noise"], fit.stderr["noise"]
    assert_same_maximum(fit, gp.fit(ar1, y, {"s2": 1, "phi": 0.3}, bounds={"phi": (0, 1)}))


def test_a_bound_at_which_the_kernel_is_infinite():
    """The restricted likelihood of a random walk rises all the way to ``d = 1/2``."""
    y = np.cumsum(np.random.default_rng(0).standard_normal(800)) / 4 + UNEVEN[:800] * 3
    start, X = {"s2": 1, "d": 0.3, "white": 1}, np.ones((800, 1))
    fit = gp.fit(power_law, y, start, bounds={"d": (0, 0.5)}, regressors=X, reml=True)
    assert fit.success
    assert 0.4999 < fit.params["d"] < 0.5
    assert np.isnan([*fit.stderr.values()]).tolist() == [False, True, False]


def test_parameters_that_the_data_cannot_tell_apart(series):
    y, X, expected = series
    start = dict.fromkeys(["a", "b", "length", "noise"], 1)
    with pytest.warns(OptimizeWarning, match="change of 'a' and 'b' has no effect"):
        fit = gp.fit(lambda a, b, **rest: matern(a + b, **rest), y, start, regressors=X)
    assert np.isnan([*fit.stderr.values()]).tolist() == [True, True, False, False]
    assert fit.params["a"] + fit.params["b"] == pytest.approx(expected.params["variance"], 1e-3)
    assert fit.stderr["length"] == pytest.approx(expected.stderr["length"], 1e-2)


def test_the_length_of_a_component_that_vanishes():
    y = np.diff(np.random.default_rng(0).standard_normal(300))
    with pytest.warns(OptimizeWarning, match="'length' has no effect near"):
        fit = gp.fit(
            matern, y, {"variance": 1, "length": 5, "noise": 1}, bounds={"length": (3, 30)}
        )
    assert fit.params["noise"] == pytest.approx(np.mean(y**2), 1e-4)
    assert fit.stderr["noise"] == pytest.approx(np.mean(y**2) * np.sqrt(2 / len(y)), 1e-3)


def test_a_likelihood_with_no_maximum_warns():
    def model(variance, length, noise):
        return variance * kernels.gaussian(length), noise

    with pytest.warns(OptimizeWarning, match="has not converged") as caught:
        fit = gp.fit(model, np.sin(np.arange(200) / 10), {"variance": 1, "length": 5, "noise": 1})
    assert [each.filename for each in caught] == [__file__]
    assert not fit.success
    assert np.isnan([*fit.stderr.values()]).all()
    assert "not converged" in str(fit)


def test_a_model_that_is_not_a_function_of_its_parameters_warns(series, rng):
    def model(variance, length):
        return matern(variance, length * rng.uniform(0.5, 1.5), rng.uniform(0.1, 1))

    with pytest.warns(OptimizeWarning, match="has not converged"):
        assert not gp.fit(model, series[0], {"variance": 1, "length": 9}).success


def test_a_start_that_is_not_a_covariance_raises():
    with pytest.raises(LinAlgError, match="not positive definite"):
        gp.fit(lambda rho: [1, rho, 0], [1.0, 2, 3], {"rho": 0.9})


def test_the_only_parameter_is_at_its_bound():
    y = simulate(kernels.fgn, {"hurst": 0.9}, 200)
    fit = gp.fit(kernels.fgn, y, {"hurst": 0.5}, bounds={"hurst": (0.1, 0.6)})
    assert fit.success
    assert fit.params["hurst"] == pytest.approx(0.6)
    assert np.isnan(fit.stderr["hurst"])


@pytest.mark.parametrize("logarithms", [False, True])
def test_white_noise_leaves_a_ridge_that_is_flat_and_bends(logarithms):
    def model(**params):
        return matern(*(np.exp([*params.values()]) if logarithms else params.values()))

    warnings.filterwarnings("ignore", "The fit has converged")
    start = dict.fromkeys("abc", 0 if logarithms else 1)
    bounds = dict.fromkeys(start, (None, None)) if logarithms else None
    for seed in 3, 5, 13, 27, 46:
        y = np.random.default_rng(seed).standard_normal(200)
        fit = gp.fit(model, y, start, bounds=bounds)
        assert fit.success
        assert fit.log_likelihood > -100 * (np.log(2 * np.pi * np.mean(y**2)) + 1) - 1e-3


@pytest.mark.parametrize("seed", [0, 1, 2, 10])
def test_a_maximum_where_the_average_information_vanishes(seed):
    """An MA(1) process has the same covariances for ``a`` as for ``1 / a``."""

    def model(s2, a):
        return s2 * np.pad([1 + a * a, a], (0, 197))

    warnings.filterwarnings("ignore", "The fit has converged")
    y = np.diff(np.random.default_rng(seed).standard_normal(200))
    free, invertible = (
        gp.fit(model, y, {"s2": 1, "a": 0.1}, bounds={"a": each})
        for each in ((None, None), (-1, 1))
    )
    assert free.success
    assert free.log_likelihood == pytest.approx(invertible.log_likelihood, abs=1e-4)


def test_signed_parameters_on_a_narrow_ridge(series):
    def model(variance, length, a, q, first_year=1990):
        return matern(variance, length, np.exp(a + q * (first_year + np.arange(400) / 12)))

    (y, X, _), start = series, {"variance": 1, "length": 5, "a": 0, "q": 0}
    options = {"bounds": dict.fromkeys("aq", (None, None)), "regressors": X}
    fit = gp.fit(model, y, start, **options)
    centred = gp.fit(lambda **params: model(**params, first_year=-17), y, start, **options)
    assert fit.params["q"] == pytest.approx(centred.params["q"], abs=1e-2 * centred.stderr["q"])
    assert fit.stderr["q"] == pytest.approx(centred.stderr["q"], 1e-2)


def test_a_model_may_reject_a_point_with_nan():
    def model(s2, phi):
        return s2 / (1 - phi**2) * phi ** np.arange(300) if abs(phi) < 1 else np.full(300, np.nan)

    y = simulate(ar1, {"s2": 1, "phi": 0.97}, 300)
    fit = gp.fit(model, y, {"s2": 1, "phi": 0.8}, bounds={"phi": (None, None)})
    Dense(model, y, np.empty((300, 0))).check(fit)


def test_a_likelihood_that_rises_into_singularity_warns():
    with pytest.warns(OptimizeWarning, match="has not converged"):
        assert not gp.fit(matern, np.ones(50), {"variance": 1, "length": 5, "noise": 1}).success


def test_a_fixed_jitter_is_not_scaled_with_the_variances(series):
    def model(variance, length, noise):
        return variance * kernels.matern(1.5, length) + 1e-14 * kernels.white(), noise

    y, X, expected = series
    fit = gp.fit(model, 5e-7 * y, dict.fromkeys(expected.params, 1), regressors=X)
    assert fit.params["noise"] + 1e-14 == pytest.approx(25e-14 * expected.params["noise"], 1e-3, 0)
