"""Backward stability, singular matrices, and determinants in closed form."""

import mpmath
import numpy as np
import pytest
import scipy.linalg
from oracles import EPS, FFTMatrix, assert_close, backward_error, dense, norm
from scipy.linalg import LinAlgError, LinAlgWarning
from strategies import tree

from hssop import ToeplitzHSSOperator, kernels

HUGE = 2**40 + 12345


def second_difference(k):
    return 2.0 * (k == 0) - (k == 1)


def cauchy(n):
    return (lambda k: -n / k, lambda k: n / k)


@pytest.mark.parametrize(("n", "leaf_size"), [(2, None), (600, 1), (600, 16), (1002, None)])
def test_singular_leading_minors(build, n, leaf_size, rng):
    b = rng.standard_normal(n)
    for given in np.eye(1, n, 1)[0], cauchy(n):
        T, M = build(given, n, t0=0, leaf_size=leaf_size), dense(given, n, 0)
        assert backward_error(M, T.solve(b), b) < 1e-12
        assert_close(T.slogdet(), np.linalg.slogdet(M), 1e-8)


@pytest.mark.parametrize("sign", [1, -1], ids=["cholesky", "ulv"])
@pytest.mark.parametrize(("n", "length"), [(1500, 5), (1500, 150), (200_000, 20), (200_000, 900)])
def test_a_tiny_nugget_is_backward_stable(build, n, length, sign):
    T = sign * build(kernels.gaussian(length), n).add_diagonal(1e-8)
    exact = FFTMatrix(kernels.gaussian(length), n, 1 + 1e-8)
    b = T @ np.ones(n)
    x = T.solve(b)
    residual = np.linalg.norm(sign * exact.times(x) - b)
    assert residual <= 1e-11 * (exact.norm() * np.linalg.norm(x) + np.linalg.norm(b))


def test_a_solve_is_as_accurate_as_banded_cholesky(build, rng):
    n = 10_000
    c, x = 0.9 ** np.arange(float(n)) ** 2, rng.standard_normal(n)
    b, T = np.convolve(x, np.r_[c[99:0:-1], c[:100]], "same"), build(c)
    lapack = scipy.linalg.solveh_banded(np.tile(c[:100, None], n), b, lower=True)
    assert norm(T.solve(b) - x) <= min(10 * norm(lapack - x), T.inverse().error_estimate * norm(x))


ILL_CONDITIONED = {
    "gaussian": kernels.gaussian(2.2),
    "complex": kernels.gaussian(2.2) * (lambda k: np.exp(0.3j * k)),
    "matern": kernels.matern(2.5, 30),
    "nugget": kernels.gaussian(100) + 1e-8 * kernels.white(),
}
CHANGES = {
    "none": lambda T: T,
    "gaps": lambda T: T.restrict(np.arange(T.shape[0]) % 97 > 0),
    "diagonal": lambda T: T.add_diagonal(np.linspace(0, 1e-10, T.shape[0])),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("n", [100, 20_001])
@pytest.mark.parametrize("name", ILL_CONDITIONED)
def test_an_ill_conditioned_solve_adds_only_rounding(name, n, change, rng):
    T = CHANGES[change](tree(ILL_CONDITIONED[name], n))
    size = FFTMatrix(ILL_CONDITIONED[name], n).norm()
    for b in T @ np.ones(T.shape[0]), T @ rng.standard_normal(T.shape[0]):
        for x in T.solve(b), T.inverse().lazy_matvec(b)[:]:
            assert norm(T @ x - b) <= 12 * EPS * size * norm(x)


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("n", [700, 20_001])
@pytest.mark.parametrize("name", ILL_CONDITIONED)
def test_whitening_by_an_ill_conditioned_root_adds_only_rounding(name, n, change, rng):
    T = CHANGES[change](tree(ILL_CONDITIONED[name], n))
    W, size = T.sqrt_factor(), FFTMatrix(ILL_CONDITIONED[name], n).norm()
    x = rng.standard_normal(T.shape[0])
    assert_close(W @ (W.H @ x), T @ x, 100 * EPS * size * norm(x))
    assert norm(W @ W.solve(W @ x) - W @ x) <= 12 * EPS * size**0.5 * norm(x)
    if n < 1000:
        M = W.toarray()
        assert_close(W.slogdet(), np.linalg.slogdet(M), 1e-7)
        assert_close(W.inverse().diagonal(), np.linalg.inv(M).diagonal(), 1e-3)


@pytest.mark.parametrize("name", ILL_CONDITIONED)
def test_an_ill_conditioned_inverse_has_every_method(name):
    n, keep = 700, np.arange(0, 700, 2)
    T = tree(ILL_CONDITIONED[name], n, leaf_size=16)
    X, exact = T.inverse(), np.linalg.inv(dense(ILL_CONDITIONED[name], n))
    tolerance = X.error_estimate * norm(exact)
    assert tolerance < norm(exact) / 50
    assert_close(X.diagonal(), exact.diagonal(), tolerance)
    assert_close(X.block([5, 600], [3, 601]), exact[np.ix_([5, 600], [3, 601])], tolerance)
    assert_close((2j * X.restrict(keep)).T.toarray(), 2j * exact[np.ix_(keep, keep)].T, tolerance)
    assert_close(T.trace_solve(T), n, 1e-2)


def test_where_rtol_is_the_cause_the_errors_say_so():
    kernel, n = kernels.gaussian(400) + 3e-12 * kernels.white(), 2000
    np.linalg.cholesky(dense(kernel, n))
    with pytest.raises(LinAlgError, match=r"rtol=1e-12.*smaller rtol or method=.fft.*nugget"):
        tree(kernel, n).sqrt_factor()
    for options in {"rtol": 1e-15}, {"method": "fft"}:
        W = ToeplitzHSSOperator(kernel, n, **options).sqrt_factor()
        assert_close(W @ (W.H @ np.eye(1, n)[0]), kernel(np.arange(n)), 1e-11)
    with pytest.warns(LinAlgWarning, match="determinant.*smaller rtol"):
        tree(kernel, n, t0=1 + 1e-9, rtol=1e-6).slogdet()


@pytest.mark.parametrize(("nugget", "rtol"), [(-1e-6, 1e-12), (0, 1e-15)])
def test_where_rtol_is_not_the_cause_it_is_not_blamed(nugget, rtol):
    with pytest.raises(LinAlgError, match="not positive definite") as caught:
        tree(kernels.gaussian(400), 2000, t0=1 + nugget, rtol=rtol).sqrt_factor()
    assert "rtol" not in str(caught.value)


def test_an_ill_conditioned_ulv_inverse_keeps_its_diagonal(build):
    n, kernel = 1500, kernels.gaussian(40)
    diagonal = (-build(kernel, n, t0=1 + 1e-8, leaf_size=8)).inverse().diagonal()
    exact = -np.linalg.inv(dense(kernel, n, 1 + 1e-8)).diagonal()
    assert_close(diagonal / exact, np.ones(n), 1e-3)


@pytest.mark.parametrize(
    ("given", "n"),
    [(cauchy(n), n) for n in (1, 3, 129, 1001, 3001)]
    + [(np.zeros(300), 300), (np.ones(300), 300), (kernels.gaussian(30), 5000)],
)
def test_singular_matrices_are_refused_and_stay_usable(build, given, n):
    T = build(given, n, t0=0 if isinstance(given, tuple) else None)
    for call in (lambda: T.solve(np.ones(n)), T.inverse):
        with pytest.raises(LinAlgError, match=r"singular.*add_diagonal"):
            call()
    A = T.add_diagonal(n)
    assert_close(A @ A.solve(np.ones(n)), np.ones(n), 1e-9)


@pytest.mark.parametrize("n", [50_001, 300_001])
def test_a_long_singular_tree_is_refused(n):
    with pytest.raises(LinAlgError, match="singular"):
        tree(cauchy(n), n, t0=0).inverse()


def test_a_scaled_inverse_still_solves_by_a_product(build, rng):
    T, b = build(kernels.gaussian(10), 300, t0=1 + 1e-10), rng.standard_normal(300)
    assert_close((-T.inverse()).solve(b), -(T @ b), 1e-12)


def test_an_exactly_singular_determinant(build):
    assert build(np.zeros(300)).slogdet() == (0, -np.inf)


def test_a_solution_with_no_assured_digit_warns():
    T = tree(kernels.gaussian(30), 3000, t0=1 + 1e-10, rtol=1e-6)
    with pytest.warns(LinAlgWarning, match="no digit"):
        T.solve(np.ones(3000))


@pytest.mark.parametrize("rho", [0.5, -0.9, 0.99])
def test_logdet_of_an_exponential(rho):
    sign, logdet = tree(lambda k: rho**k, HUGE).slogdet()
    assert sign == 1
    assert abs(logdet - (HUGE - 1) * np.log1p(-(rho**2))) <= HUGE * 1e-13


@pytest.mark.parametrize("d", [0.3, -0.2])
def test_logdet_of_arfima(d):
    with mpmath.workdps(50):
        e, n = mpmath.mpf(d), HUGE
        terms = (2, 1 - e), (-1, 1 - 2 * e), (1, n + 1), (1, n + 1 - 2 * e), (-2, n + 1 - e)
        exact = float(sum(weight * mpmath.log(mpmath.barnesg(z)) for weight, z in terms))
    assert abs(tree(kernels.arfima(d), HUGE).slogdet()[1] - exact) <= HUGE * 1e-13


def test_logdet_of_the_second_difference():
    n = 1000
    assert abs(tree(second_difference, n).slogdet()[1] - np.log(n + 1)) < n * 1e-13
    with pytest.warns(LinAlgWarning, match="determinant"):  # its condition number is 5e23
        tree(second_difference, HUGE).slogdet()


@pytest.mark.parametrize("n", [HUGE, HUGE + 1])
def test_the_sign_of_a_huge_determinant(n):
    assert (-tree(lambda k: 0.5**k, n)).slogdet().sign == (-1) ** n


@pytest.mark.parametrize("method", ["auto", "fft"])
@pytest.mark.parametrize("gaps", [0, 0.2])
@pytest.mark.parametrize(
    ("name", "size"), [("sinc", 1e12), ("sinc", 1e8), ("gaussian", 1e10), ("cauchy", 1e9)]
)
def test_an_ill_conditioned_array_is_as_accurate_as_cholesky(name, size, gaps, method, rng):
    k = np.arange(1024)
    c = {
        "sinc": np.sinc(0.3125 * k),
        "gaussian": np.exp(-((k / 9) ** 2)),
        "cauchy": 1 / (1 + (k / 20) ** 2),
    }
    c, keep = size * c[name] + (k == 0), rng.random(len(k)) >= gaps
    M, x = scipy.linalg.toeplitz(c)[np.ix_(keep, keep)], rng.standard_normal(keep.sum())
    b = (M.astype(np.longdouble) @ x).astype(float)
    theirs = scipy.linalg.cho_solve(scipy.linalg.cho_factor(M), b)
    ours = ToeplitzHSSOperator(c, method=method).restrict(keep).solve(b)
    assert norm(ours - x) < 10 * norm(theirs - x)
