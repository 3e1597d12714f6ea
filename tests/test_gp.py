"""`hssop.gp` against dense conditioning, closed forms and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats
import statsmodels.datasets.sunspots
from hypothesis import given
from hypothesis import strategies as st
from oracles import assert_close, sample_autocovariance
from scipy.linalg import LinAlgError
from statsmodels.tsa.arima_process import arma_acovf
from statsmodels.tsa.statespace.sarimax import SARIMAX

from hssop import AccuracyWarning, CompressionError, gp, kernels

KERNELS = {
    "long memory": lambda n: kernels.fgn(0.8),
    "matern": lambda n: 3 * kernels.matern(1.5, 8),
    "a callable": lambda n: lambda k: (1 + k) ** -0.4,
    "measured": lambda n: sample_autocovariance(n) / 30,
    "rounded": lambda n: np.round(kernels.arfima(0.3)(np.arange(n)), 6),
    "float32": lambda n: kernels.fgn(0.7)(np.arange(n)).astype(np.float32),
    "truncated": lambda n: np.maximum(1 - np.arange(n) / 211.5, 0),
    "seasonal": lambda n: kernels.periodic(97.3, 0.2) * kernels.matern(0.5, 200),
}


def dense(kernel, y, noise=0.0, ahead=0):
    """The log-density, the mean and the variance."""
    n, seen = len(y) + ahead, np.flatnonzero(~np.isnan(y))
    S = scipy.linalg.toeplitz(np.asarray(kernel(np.arange(n)) if callable(kernel) else kernel, "d"))
    K = S[np.ix_(seen, seen)] + np.diag(np.broadcast_to(noise, len(y))[seen])
    L = np.linalg.cholesky(K)
    z, W = (scipy.linalg.solve_triangular(L, b, lower=True) for b in (y[seen], S[seen]))
    density = scipy.stats.norm.logpdf(z).sum() - np.log(L.diagonal()).sum()
    return density, z @ W, S[0, 0] - np.einsum("ij,ij->j", W, W)


def assert_matches_dense(kernel, y, noise=0.0, ahead=0, tolerance=1e-8):
    density, *expected = dense(kernel, y, noise, ahead)
    shorter = kernel if callable(kernel) else kernel[: len(y)]
    assert_close(
        gp.log_likelihood(shorter, y, noise=noise), density, tolerance * (1 + abs(density))
    )
    mean, variance = gp.predict(kernel, y, noise=noise, ahead=ahead)
    assert_close((mean, variance), expected, tolerance)
    assert variance.min() >= 0


def with_gaps(y, pattern, rng):
    n, y = len(y), y.copy()
    if pattern == "runs":
        y[: n // 20] = y[n // 3 : n // 2] = y[2 * n // 3] = y[-3:] = np.nan
    elif pattern == "scattered":
        y[rng.random(n) < 0.4] = np.nan
    elif pattern == "every third":
        y[np.arange(n) % 3 != 1] = np.nan
    return y


@pytest.mark.parametrize("n", [40, 900])
@pytest.mark.parametrize("pattern", ["none", "runs", "scattered", "every third"])
@pytest.mark.parametrize("name", KERNELS)
def test_likelihood_and_prediction_match_dense(name, pattern, n, rng):
    ahead = n // 7 * (pattern != "none")
    kernel, y = KERNELS[name](n + ahead), with_gaps(rng.standard_normal(n) / 10, pattern, rng)
    steps = np.repeat([0.0, 0.3, 0.01, 50.0], n // 4)
    for noise in 0.0, 0.05, rng.uniform(0.01, 0.5, n), steps:
        assert_matches_dense(kernel, y, noise, ahead)


@given(
    st.sampled_from(sorted(KERNELS)),
    st.integers(1, 700),
    st.integers(0, 300),
    st.lists(st.tuples(st.floats(0, 1), st.integers(1, 200)), max_size=4),
    st.sampled_from([0.0, 1e-3, 1.0, 1e4]),
)
def test_any_gaps_and_horizon(name, n, ahead, gaps, noise):
    y = np.random.default_rng(n).standard_normal(n) / 10
    for place, length in gaps:
        y[int(place * n) :][:length] = np.nan
    y[n // 2] = 0.1
    assert_matches_dense(KERNELS[name](n + ahead), y, noise, ahead)


@pytest.mark.parametrize("name", ["long memory", "measured"])
@pytest.mark.parametrize("n", [100, 800])
def test_noise_of_every_size_at_once(name, n, rng):
    noise = 10 ** rng.uniform(-12, 40, n)
    y = with_gaps(rng.standard_normal(n), "runs", rng)
    assert_matches_dense(KERNELS[name](n + 20), y, noise, 20)


@pytest.mark.parametrize("n", [200, 1000])
@pytest.mark.parametrize("pattern", ["none", "runs"])
def test_a_tiny_nugget_costs_no_more_digits_than_it_does_dense(n, pattern, rng):
    kernel = kernels.gaussian(30)
    y = with_gaps(gp.sample(kernel, n, noise=1e-9, rng=rng), pattern, rng)
    assert_matches_dense(kernel, y, 1e-9, 50, tolerance=1e-5)
    assert_close(gp.log_likelihood(kernel, y, noise=1e-9), dense(kernel, y, 1e-9)[0], 1e-3)


@pytest.mark.parametrize(
    "kernel", [kernels.gaussian(200), lambda k: np.sinc(k / 10)], ids=["gaussian", "sinc"]
)
def test_small_variances_beside_almost_exact_values(kernel):
    """A formula in the inverse would be off by its norm times eps: 1e-5, or more."""
    y, noise = np.zeros(1200), np.where(np.arange(1200) < 600, 1e-11, 1.0)
    y[200:260] = np.nan
    near = np.r_[200:260, 590:640]
    found, expected = gp.predict(kernel, y, noise=noise)[1], dense(kernel, y, noise)[2]
    assert_close(found[near] / expected[near], np.ones(len(near)), 0.2)


def test_one_value_and_a_long_rough_horizon():
    column = sample_autocovariance(90_001)
    gains = column / column[0]
    assert_close(
        gp.predict(column, [2], ahead=90_000), (2 * gains, column[0] - gains * column), 1e-9
    )


def test_a_rounded_kernel_with_uneven_noise_is_quick_and_says_what_it_lost(rng):
    kernel, noise = kernels.matern(1.5, 50), rng.uniform(0.1, 0.2, 12_000)
    y = gp.sample(kernel, 12_000, noise=noise, rng=rng)
    with pytest.warns(AccuracyWarning, match="relative error of .* shorter series"):
        found = gp.predict(kernel(np.arange(12_000)).astype(np.float32), y, noise=noise)
    assert_close(found, gp.predict(kernel, y, noise=noise), 1e-4)


def test_no_noise_where_only_the_points_observed_allow_it(rng):
    """On the whole grid this kernel is singular."""
    y = np.where(np.arange(3000) % 5, np.nan, rng.standard_normal(3000))
    y[1500] = np.nan
    assert_matches_dense(kernels.gaussian(4), y, ahead=10)
    mean, variance = gp.predict(kernels.gaussian(4), y)
    assert np.array_equal(mean[:1000:5], y[:1000:5])
    assert not variance[:1000:5].any()


@pytest.mark.parametrize("scale", [1e-200, 1e200])
@pytest.mark.parametrize(("name", "n"), [("matern", 50), ("matern", 800), ("measured", 800)])
def test_the_units_do_not_matter(name, n, scale, rng):
    kernel, y = KERNELS[name](n), with_gaps(rng.standard_normal(n), "runs", rng)
    density, *expected = dense(kernel, y, 0.1)
    arguments = {"kernel": scale * kernel, "y": scale**0.5 * y, "noise": 0.1 * scale}
    mean, variance = gp.predict(**arguments)
    assert_close((mean / scale**0.5, variance / scale), expected, 1e-9)
    shift = np.isfinite(y).sum() * np.log(scale) / 2
    assert_close(gp.log_likelihood(**arguments) + shift, density, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "noise"), [("measured", None), ("seasonal", None), ("measured", 0)]
)
def test_rough_kernels_past_the_quick_dense_limit(name, noise, rng):
    n = 4400
    y = rng.standard_normal(n)
    y[rng.choice(n, 200)] = np.nan
    noise = rng.uniform(0.1, 1, n) if noise is None else noise
    assert_matches_dense(KERNELS[name](n + 30), y, noise, 30)


def autoregression(y, phi, ahead):
    """The closed forms for the kernel ``phi**k`` with no noise."""
    seen, points = np.flatnonzero(~np.isnan(y)), np.arange(len(y) + ahead)
    links = np.append(0, phi ** np.diff(seen))
    density = scipy.stats.norm.logpdf(y[seen], links * np.roll(y[seen], 1), np.sqrt(1 - links**2))
    after = seen.searchsorted(points, "right")
    last, following = seen[np.maximum(after - 1, 0)], seen[np.minimum(after, len(seen) - 1)]
    a, b = (after > 0) * phi ** abs(points - last), phi ** abs(following - points)
    b *= after < len(seen)
    mean = (a * (1 - b * b) * y[last] + b * (1 - a * a) * y[following]) / (1 - (a * b) ** 2)
    return density.sum(), mean, (1 - a * a) * (1 - b * b) / (1 - (a * b) ** 2)


@pytest.mark.slow
def test_a_million_points_match_the_closed_form(rng):
    n, phi = 2**20, 0.999
    y = gp.sample(lambda k: phi**k, n, rng=rng)
    y[:9] = y[300_000:305_000] = y[700_001] = np.nan
    density, *expected = autoregression(y, phi, 10_000)
    assert_close(gp.log_likelihood(lambda k: phi**k, y), density, 1e-9 * n)
    assert_close(gp.predict(lambda k: phi**k, y, ahead=10_000), expected, 1e-8)


@pytest.mark.slow
def test_a_long_rough_forecast_is_that_of_each_season(rng):
    """The kernel links only points a whole period apart, and has no tree."""
    period, n, ahead = 3001, 30 * 3001, 2 * 3001
    y = rng.standard_normal(n)
    y[5000:5600] = y[50_000] = np.nan
    mean, variance = gp.predict(lambda k: 0.6 ** (k / period) * (k % period == 0), y, ahead=ahead)
    for phase in 0, 5100 % period, 50_000 % period, period - 1:
        expected = autoregression(y[phase::period], 0.6, 2)[1:]
        assert_close((mean[phase::period], variance[phase::period]), expected, 1e-10)


def test_what_has_no_fast_way_is_refused(rng):
    column, y = sample_autocovariance(100_000), rng.standard_normal(100_000)
    for function in gp.log_likelihood, gp.predict:
        with pytest.raises(CompressionError, match="no fast way for 100,000 values"):
            function(column, y, noise=rng.random(100_000))


@pytest.mark.parametrize("missing", [False, True])
def test_the_arma_likelihood_of_the_sunspots(missing):
    spots = statsmodels.datasets.sunspots.load().data["SUNACTIVITY"]
    y = spots - spots.mean()
    if missing:
        y.iloc[[0, 1, 50, 51, 52, 140, 207, -1]] = np.nan
    ar, ma, innovation = [1.47, -0.755], [-0.154], 270.9
    model = SARIMAX(y.to_numpy(), order=(2, 0, 1), tolerance=0)
    fitted = model.smooth([*ar, *ma, innovation])
    column = arma_acovf([1, *np.negative(ar)], [1, *ma], len(y) + 20, innovation)
    assert_close(gp.log_likelihood(column[: len(y)], y), fitted.llf, 1e-8)
    mean, variance = gp.predict(column, y, ahead=20)
    forecast = fitted.get_forecast(20)
    assert_close(
        (mean[-20:], variance[-20:]), (forecast.predicted_mean, forecast.var_pred_mean), 1e-7
    )


@pytest.mark.parametrize(
    "y",
    [
        [1, np.nan, 3, 4],
        [1, None, 3, 4],
        (1, np.nan, 3, 4),
        pd.Series([1, np.nan, 3, 4], index=[9, 7, 5, 3]),
        pd.Series([1, pd.NA, 3, 4], dtype="Int64"),
        pd.Series([1, pd.NA, 3, 4], dtype=object),
        pd.array([1, None, 3, 4], dtype="Float64"),
        pd.Index([1, None, 3, 4], dtype="Int64"),
        pd.Index([1, np.nan, 3, 4]),
        [1, pd.NA, 3, 4],
        np.ma.masked_invalid([1, np.inf, 3, 4]),
        np.ma.array([1, 2, 3, 4], mask=[0, 1, 0, 0]),
        np.array([4, 0, 3, 0, np.nan, 0, 1], np.float32)[::-2],
    ],
    ids=lambda y: type(y).__name__,
)
def test_every_mark_of_a_missing_value(y):
    column, noise = [2, 1, 0.5, 0.2], pd.Series([0.1, np.nan, 0.2, 0.3])
    density, *expected = dense(column, np.array([1, np.nan, 3, 4]), noise.to_numpy())
    assert_close(gp.log_likelihood(pd.Series(column), y, noise=noise), density, 1e-13)
    assert_close(gp.predict(column, y, noise=list(noise)), expected, 1e-13)


@pytest.mark.parametrize("n", [30, 900])
def test_the_callers_arrays_are_only_read(n, rng):
    arrays = column, y, noise = sample_autocovariance(n), rng.standard_normal(n), rng.random(n)
    for array in arrays:
        array.flags.writeable = False
    for own in 0.0, noise:
        assert_matches_dense(column, y, own)
        assert gp.sample(column, n, noise=own).flags.writeable


@pytest.mark.parametrize("y", [[], [np.nan] * 3, np.ma.masked_all(3)], ids=len)
def test_with_nothing_observed_it_is_the_prior(y):
    kernel, n = 2.5 * kernels.gaussian(10), len(y) + 2
    assert gp.log_likelihood(kernel, y, noise=0.1) == 0
    assert_close(gp.predict(kernel, y, noise=0.1, ahead=2), (np.zeros(n), np.full(n, 2.5)), 0)
    assert_close(gp.predict(np.ones(len(y)), y), (np.zeros(len(y)), np.ones(len(y))), 0)


@pytest.mark.parametrize("n", [5, 900])
def test_a_kernel_of_zero_leaves_the_noise(n, rng):
    y = with_gaps(rng.standard_normal(n), "scattered", rng)
    assert_matches_dense(np.zeros(n + 1), y, 2.0, 1)
    assert not gp.sample(np.zeros(n), n).any()


@pytest.mark.parametrize("function", [gp.log_likelihood, gp.predict])
@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"y": [1, -np.inf, np.nan]}, ValueError, "y must be finite.* infinite at index 1"),
        ({"y": [[1, 2, 3]]}, ValueError, "radial"),
        ({"y": 1.0}, ValueError, "y must be 1-D"),
        ({"y": [1j, 2, 3]}, TypeError, "y must be real"),
        ({"y": ["a", "b", "c"]}, TypeError, "y must hold numbers"),
        ({"noise": -0.1}, ValueError, "noise .* negative"),
        ({"noise": [0, 0, -1]}, ValueError, "noise .* negative.* index 2"),
        ({"noise": [1, 1]}, ValueError, r"noise .* shape \(3,\)"),
        ({"noise": [1]}, ValueError, r"noise .* shape \(3,\)"),
        ({"noise": np.nan}, ValueError, "noise must be finite"),
        ({"noise": [1, 1, np.inf], "y": [np.nan, 1, 1]}, ValueError, "noise .* inf at index 2"),
        ({"kernel": [2, 1]}, ValueError, r"kernel .* shape \(3,\), for len\(y\)"),
        ({"kernel": [2, 1, np.nan]}, ValueError, "kernel must be finite"),
        ({"kernel": [2, 1j, 0]}, TypeError, "kernel must be real"),
        ({"kernel": lambda k: 1j**k}, TypeError, "kernel must be real"),
        ({"kernel": kernels.grunwald(1.5)}, TypeError, "not a pair"),
        ({"kernel": [1e308, 0, 0], "noise": 1e308}, ValueError, "overflows"),
    ],
)
def test_bad_input_is_named(function, change, error, message):
    with pytest.raises(error, match=message):
        function(**{"kernel": [2, 1, 0], "y": [1, 2, 3]} | change)


def test_bad_counts_are_named():
    with pytest.raises(ValueError, match="ahead"):
        gp.predict(kernels.white(), [1], ahead=-1)
    with pytest.raises(ValueError, match=r"shape \(3,\), for len\(y\) \+ ahead"):
        gp.predict([1, 0], [1, 2], ahead=1)
    with pytest.raises(MemoryError, match="forecast"):
        gp.predict(kernels.white(), [1], ahead=10**13)
    with pytest.raises(ValueError, match="size"):
        gp.sample(kernels.white(), 3, size=-1)
    with pytest.raises(ValueError, match=r"noise .* negative"):
        gp.sample(kernels.white(), 3, noise=-1)


@pytest.mark.parametrize("n", [40, 1000, 10_000])
@pytest.mark.parametrize("pattern", ["none", "runs"])
@pytest.mark.parametrize("name", ["singular", "indefinite", "rough"])
def test_what_is_no_covariance_is_refused(name, pattern, n, rng):
    """A determinant that is positive does not make it one."""
    kernel = {
        "singular": kernels.gaussian(20),
        "indefinite": 4 * kernels.white() - 3 * kernels.cosine(7),
        "rough": np.append(1, rng.standard_normal(n - 1)),
    }[name]
    for function in gp.log_likelihood, gp.predict:
        with pytest.raises(LinAlgError, match=r"not positive definite.* noise"):
            function(kernel, with_gaps(np.ones(n), pattern, rng))


def test_a_kernel_that_fails_only_ahead_is_refused():
    with pytest.raises(LinAlgError, match="negative variance"):
        gp.predict([1, 0.5, 3], [1.0], ahead=2)


class Units(np.random.RandomState):
    """Gives unit vectors in place of noise, so that the draws are a root of their covariance."""

    used = 0

    def standard_normal(self, shape):
        self.used += shape[1]
        return np.eye(*shape, shape[1] - self.used)


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("n", [1, 300])
def test_draws_have_exactly_the_covariance(name, n, rng):
    kernel = KERNELS[name](n)
    S = scipy.linalg.toeplitz(kernel(np.arange(n)) if callable(kernel) else kernel)
    for noise in 0.0, 0.3, rng.random(n):
        draws = gp.sample(kernel, n, noise=noise, size=2 * n, rng=Units())
        assert_close(draws.T @ draws, S + np.diag(np.broadcast_to(noise, n)), 1e-10)


@pytest.mark.parametrize(
    "kernel",
    [kernels.gaussian(25), kernels.cosine(9.5), kernels.periodic(211, 0.05), np.ones_like],
    ids=["gaussian", "cosine", "periodic", "constant"],
)
def test_a_singular_kernel_can_be_drawn_from(kernel):
    S = scipy.linalg.toeplitz(kernel(np.arange(600.0)))
    draws = gp.sample(kernel, 600, size=600, rng=Units())
    assert_close(draws.T @ draws, S, 5e-12 * np.linalg.norm(S, 2))
    with pytest.raises(LinAlgError, match="not a covariance"):
        gp.sample(lambda k: kernel(k) - 1e-6 * (k == 0), 600)


def test_shapes_and_seeds_of_draws():
    kernel = kernels.fgn(0.8)
    assert gp.sample(kernel, 7).shape == (7,)
    assert [gp.sample(kernel, n, size=size).shape for n, size in [(7, 1), (7, 0), (0, 2)]] == [
        (1, 7),
        (0, 7),
        (2, 0),
    ]
    generator = np.random.default_rng(5)
    first, second = (gp.sample(kernel, 500, rng=generator) for _ in range(2))
    assert np.array_equal(first, gp.sample(kernel, 500, rng=5))
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.4
