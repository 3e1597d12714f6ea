"""The causal factor and the reflection coefficients."""

import pickle

import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st
from oracles import FFTMatrix, assert_close, dense, draw, norm, sample_autocovariance
from scipy.linalg import LinAlgError, LinAlgWarning
from scipy.sparse.linalg import LinearOperator
from statsmodels.tsa.stattools import levinson_durbin
from strategies import covariances, methods, rough_kernels, seeds

from hssop import AccuracyWarning, ToeplitzHSSOperator, kernels

MEMBERS = "cholesky", "reflection_coefficients"


def relative(actual, expected):
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


@given(st.data(), st.integers(1, 150), methods, seeds)
def test_against_dense(data, n, method, rng):
    c = data.draw(covariances | rough_kernels(n, definite=True))(np.arange(float(n))) + np.zeros(n)
    c[0] = 1.01 * c[0].real or 1
    T, M = ToeplitzHSSOperator(c, method=method, leaf_size=16), dense(c, n)
    L, expected = T.cholesky(), np.linalg.cholesky(M)
    z, tolerance = rng.standard_normal((n, 2)) * [1, 1j], 1e-11 * np.linalg.cond(M)
    assert isinstance(L, LinearOperator)
    assert (L.shape, L.dtype) == (T.shape, T.dtype)
    for A, B in (L, expected), (L.H, expected.conj().T), (-2j * L.T, -2j * expected.T):
        assert relative(A.toarray(), B) < tolerance
        assert relative(A.diagonal(), B.diagonal()) < tolerance
        assert relative(A @ z, B @ z) < tolerance
        assert relative(A.solve(B @ z), z) < tolerance
    assert not np.triu(L.toarray(), 1).any()
    assert not np.triu(L.block(slice(None), slice(None)), 1).any()
    last = [np.linalg.solve(M[:k, :k], c[1 : k + 1])[-1] for k in range(1, n)]
    assert_close(T.reflection_coefficients(), last, tolerance)
    assert T.reflection_coefficients().dtype == T.dtype


N = 2500
LAGS = np.arange(float(N))
COLUMNS = {
    "measured": sample_autocovariance(N),
    "measured, complex": sample_autocovariance(N) * np.exp(0.3j * LAGS),
    "long memory": kernels.arfima(0.45)(LAGS),
    "smooth, complex": (kernels.matern(1.5, 30)(LAGS) + 1e-3 * (LAGS == 0)) * np.exp(1j * LAGS),
    "rounded": kernels.fgn(0.8)(LAGS).round(4),
    "truncated": np.clip(1 - LAGS / 700, 0, None),
    "periodic": kernels.periodic(24, 1)(LAGS) + 0.01 * (LAGS == 0),
    "seasonal": 0.9999 ** (LAGS // 900) * (LAGS % 900 == 0),
    "band-limited": np.sinc(LAGS / 2) + 1e-4 * (LAGS == 0),
}


@pytest.mark.parametrize("name", COLUMNS)
def test_long_columns_against_dense(name, rng):
    c, z = COLUMNS[name], rng.standard_normal((N, 2))
    T, expected = ToeplitzHSSOperator(c), scipy.linalg.cholesky(dense(c, N), lower=True)
    L = T.cholesky()
    assert relative(L @ z, expected @ z) < 1e-9
    assert relative(L.H @ z, expected.conj().T @ z) < 1e-9
    assert relative(L.solve(expected @ z), z) < 1e-9
    assert relative(L.H.solve(expected.conj().T @ z), z) < 1e-9
    assert relative(L.toarray(), expected) < 1e-9
    assert_close(2 * L.slogdet().logabsdet, T.slogdet().logabsdet, 1e-7)
    # Each coefficient takes its share from the variance of the error of prediction.
    variances = c[0].real * np.cumprod(1 - np.abs(T.reflection_coefficients()) ** 2)
    assert relative(variances, expected.diagonal()[1:] ** 2) < 1e-9


def test_the_coefficients_are_statsmodels_partial_autocorrelations():
    c = sample_autocovariance(300)
    expected = levinson_durbin(c, 299, isacov=True)[2][1:]
    assert_close(ToeplitzHSSOperator(c).reflection_coefficients(), expected, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("d", [0.4, -0.3])
def test_arfima_at_a_million(build, d):
    n = 10**6
    found = build(kernels.arfima(d), n).reflection_coefficients()
    assert_close(found, d / (np.arange(1, n) - d), 1e-11)
    assert np.abs(found * (np.arange(1, n) - d) / d - 1).max() < 1e-6


def test_a_path_extends_when_n_grows(build, rng):
    z, kernel = rng.standard_normal(200_001), kernels.fgn(0.8)
    start = np.linalg.cholesky(dense(kernel, 1000)) @ z[:1000]
    for n in 1000, 1001, 30_000, 200_001:
        L = build(kernel, n).cholesky()
        path = L @ z[:n]
        assert_close(path[:1000], start, 1e-10)
        assert_close(L.solve(path), z[:n], 1e-10)


def test_the_innovations_of_an_autoregression_are_its_shocks(build, rng):
    shocks = rng.standard_normal(50_000)
    y = scipy.signal.lfilter([1], [1, -0.9], shocks)
    L = build(lambda k: 0.9**k / (1 - 0.81), len(y)).cholesky()
    assert_close(L.solve(y)[1:], shocks[1:], 1e-11)


@pytest.mark.parametrize(
    "column",
    [
        lambda k: kernels.gaussian(10)(k) + 1e-10 * (k == 0),
        lambda k: (kernels.gaussian(10)(k) + 1e-8 * (k == 0)) * 1j ** (k % 4),
        lambda k: kernels.gaussian(300)(k) + 1e-6 * (k == 0),
        lambda k: np.sinc(k / 2) + 1e-10 * (k == 0),
        lambda k: 6.0 * (k == 0) - 4 * (k == 1) + (k == 2),
    ],
)
def test_an_ill_conditioned_matrix_is_still_reproduced(column, rng):
    n = 40_000
    L, exact = ToeplitzHSSOperator(column, n, method="fft").cholesky(), FFTMatrix(column, n)
    x = rng.standard_normal(n)
    assert norm(L @ (L.H @ x) - exact.times(x)) < 1e-12 * exact.norm() * norm(x)


@pytest.mark.parametrize(("n", "length", "nugget"), [(100, 14, 1e-12), (2500, 140, 1e-10)])
def test_an_ill_conditioned_factor_is_an_operator_like_any(n, length, nugget, rng):
    c = kernels.gaussian(length)(np.arange(n)) + nugget * (np.arange(n) == 0)
    L, z = ToeplitzHSSOperator(c, method="fft").cholesky(), rng.standard_normal(n)
    assert relative(L.solve(L @ z), z) < 1e-6
    assert relative(L.H.solve(L.H @ z), z) < 1e-6
    assert relative(L @ z + 10 * z, L.add_diagonal(10) @ z) < 1e-12
    assert relative(L.add_diagonal(10).solve(L @ z + 10 * z), z) < 1e-4


def test_the_error_estimate_covers_the_factors_sensitivity(build):
    n, kernel = 60, kernels.gaussian(14) + 1e-12 * kernels.white()
    with mpmath.workdps(40):
        exact = np.array(mpmath.cholesky(mpmath.matrix(dense(kernel, n))).tolist(), float)
    L = build(kernel, n, leaf_size=8).cholesky()
    assert 1e-9 < norm(L @ np.eye(n) - exact) / norm(exact) < L.error_estimate


def test_what_is_inaccurate_is_loud():
    T = ToeplitzHSSOperator(kernels.gaussian(3000), 30_000, t0=1 + 1e-9, rtol=1e-14, method="fft")
    with pytest.warns(AccuracyWarning, match="cholesky reproduces the matrix to a relative error"):
        T.cholesky()
    T = ToeplitzHSSOperator(np.pad([6, -4, 1], (0, 100_000)), method="fft")
    with pytest.warns(LinAlgWarning, match="no digit of the coefficients"):
        T.reflection_coefficients()
    with pytest.warns(LinAlgWarning, match="no digit of the solution"):
        T.cholesky().solve(np.ones(T.shape[0]))


def with_entry(c, lag, value):
    return np.where(np.arange(len(c)) == lag, value, c)


@pytest.mark.parametrize("member", MEMBERS)
@pytest.mark.parametrize(
    "c",
    [
        [0.0], [-1.0, 0], [1.0, 1], [1, 0.9, 0], [1, 0.9j, 0.5], np.cos(LAGS) - 1e-3 * (LAGS == 0),
        np.pad([2 - 3e-6, -1], (0, N)),
        *(with_entry(COLUMNS["long memory"], lag, 0) for lag in (5, 640, 641, 1280, N - 1)),
        with_entry(COLUMNS["measured"], 2000, 1e30),
        with_entry(COLUMNS["measured, complex"], 1500, 5j),
    ],
)  # fmt: skip
def test_the_first_minor_that_fails_is_named(member, c):
    M = scipy.linalg.toeplitz(c)
    order = scipy.linalg.get_lapack_funcs("potrf", (M,))(M)[1]
    T = ToeplitzHSSOperator(c)
    with pytest.raises(LinAlgError, match=f"not positive definite.* of order {order} is not"):
        getattr(T, member)()
    assert len(T.add_diagonal(2 * np.abs(c).sum() + 1).reflection_coefficients()) == len(c) - 1


@pytest.mark.parametrize("member", MEMBERS)
def test_other_refusals(member):
    with pytest.raises(LinAlgError, match="of order 3 is not"):  # singular, but for rounding
        getattr(ToeplitzHSSOperator(np.cos(LAGS), method="fft"), member)()
    with pytest.raises(LinAlgError, match=f"{member} needs a Hermitian matrix"):
        getattr(ToeplitzHSSOperator(([2, 1], [2, 0])), member)()
    with pytest.raises(MemoryError, match="the Cholesky factor would take"):
        getattr(ToeplitzHSSOperator(kernels.matern(0.5, 10), 10**13), member)()
    coarse = ToeplitzHSSOperator(kernels.gaussian(100), 5000, t0=1 + 1e-8, rtol=1e-3)
    with pytest.raises(LinAlgError, match=r"of order \d+ .* the tree's error: .* smaller rtol"):
        getattr(coarse, member)()


@pytest.mark.parametrize("scale", [1e-300, 1e304])
def test_any_scale(build, scale):
    T, z = build(COLUMNS["long memory"]), np.cos(LAGS**2)
    assert_close((scale * T).cholesky() @ z / scale**0.5, T.cholesky() @ z, 1e-10)
    assert_close((scale * T).reflection_coefficients(), T.reflection_coefficients(), 1e-12)
    assert (scale * T).cholesky().error_estimate < 1e-6


def test_results_are_kept_safe_counted_and_picklable(build):
    T, z = build(COLUMNS["long memory"]), np.cos(LAGS**2)
    before = T.nbytes
    T.reflection_coefficients()[:] = 0
    assert T.nbytes > before + 3 * z.nbytes
    assert T.reflection_coefficients().all()
    L = T.cholesky()
    L.diagonal()[:] = 0
    assert_close(pickle.loads(pickle.dumps(L)) @ z, L @ z, 1e-12)


@pytest.mark.parametrize("name", ["unbiased", "negative", "complex", "definite", "long"])
def test_reflection_coefficients_of_an_indefinite_matrix(name, build, rng):
    n = 900 if name == "long" else 60
    c = sample_autocovariance(n)
    c = {
        "unbiased": scipy.signal.correlate(x := rng.standard_normal(n), x)[n - 1 :]
        / np.arange(n, 0, -1),
        "negative": -c,
        "complex": np.append(0.5, draw(rng, complex, n - 1)),
        "definite": c,
        "long": c - 30 * (np.arange(n) == 0),
    }[name]
    found = build(c).reflection_coefficients(definite=False)
    assert found.shape == (n - 1,)
    for k in 1, 2, 17, n // 2, n - 1:
        expected = np.linalg.solve(scipy.linalg.toeplitz(c[:k]), c[1 : k + 1])[-1]
        assert abs(found[k - 1] - expected) < 1e-8 * max(1, abs(expected))


@pytest.mark.parametrize(
    ("c", "order"), [([0, 1, 2], 1), ([1, 1, 3, 2], 2), (np.r_[np.cos([0, 0.3, 0.6]), 5, 1], 3)]
)
def test_a_singular_minor_has_no_reflection_coefficient(c, order):
    with pytest.raises(LinAlgError, match=f"minor of order {order} is singular"):
        ToeplitzHSSOperator(c).reflection_coefficients(definite=False)


def test_the_last_minor_may_be_singular_but_a_nearly_singular_one_warns():
    assert ToeplitzHSSOperator([2, 2]).reflection_coefficients(definite=False) == [1]
    with pytest.warns(scipy.linalg.LinAlgWarning, match="nearly singular"):
        ToeplitzHSSOperator([1, 1 + 1e-13, 3, 2, 0.7, 5]).reflection_coefficients(definite=False)
