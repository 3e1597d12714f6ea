"""Triangular systems, against substitution by LAPACK and by `scipy.signal.lfilter`."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st
from oracles import assert_close, dense, draw
from scipy.linalg import LinAlgError, LinAlgWarning

from hssop import ToeplitzHSSOperator, solve_toeplitz

pytestmark = pytest.mark.filterwarnings("error::scipy.linalg.LinAlgWarning")

SOLVERS = {
    "once": solve_toeplitz,
    "auto": lambda sides, b: ToeplitzHSSOperator(sides).solve(b),
    "fft": lambda sides, b: ToeplitzHSSOperator(sides, method="fft").solve(b),
    "inverse": lambda sides, b: ToeplitzHSSOperator(sides).inverse() @ b,
}


def lower(c):
    return c, np.zeros(len(c))


def assert_early_entries_close(found, expected, tolerance):
    """Each entry is measured against the largest so far."""
    assert (abs(found - expected) <= tolerance * np.maximum.accumulate(abs(expected))).all()


def fractional_growth(n):
    """The equation ``D^(1/2) y = 6 y``, whose solution grows by sixteen orders of magnitude."""
    j = np.arange(1, n)
    b = np.r_[1, np.sqrt(j) * np.expm1(np.log1p(1 / j) / 2)] * 2 * np.sqrt(n / np.pi)
    return np.r_[b[0] - 6, np.diff(b)], b


def growing(name, n):
    k, ones = np.arange(n), np.ones(n)
    return {
        "solution": fractional_growth(n),
        "right-hand side": (0.5 / (1 + k) ** 2, np.exp(90 * k / n)),
        "kernel": (np.exp(90 * k / n) / (1 + k) ** 2, ones),
        "late spike": (np.eye(1, n)[0] - 0.1 / (1 + k) ** 2 + 1e12 * (k == n - n // 8), ones),
        "narrow band": (np.pad([1, -1.02, 0.001], (0, n - 3)), ones),
        "wide band": (np.where(k == 0, 1, -0.02 * (k < 2100) * (1 + np.cos(k**2))), ones),
    }[name]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "name", ["solution", "right-hand side", "kernel", "late spike", "narrow band", "wide band"]
)
def test_growth_costs_the_early_entries_no_digits(name, solver):
    c, b = growing(name, 5000)
    expected = scipy.signal.lfilter([1], c, b)
    assert_early_entries_close(SOLVERS[solver](lower(c), b), expected, 1e-10)
    upper = np.r_[c[0], np.zeros(len(c) - 1)], c
    assert_early_entries_close(SOLVERS[solver](upper, b[::-1])[::-1], expected, 1e-10)


def test_a_long_growing_solution():
    c, b = fractional_growth(20_000)
    assert solve_toeplitz(lower(c), b)[10] == pytest.approx(1.17643, abs=1e-5)


def test_a_kernel_past_its_table():
    n = 100_000

    def kernel(k):
        return 1.0 * (k == 0) - 0.0015 * 0.999**k * (k > 0)

    T, b = ToeplitzHSSOperator((kernel, lambda k: 0 * k), n), np.ones(n)
    expected = scipy.signal.lfilter([1, -0.999], [1, -0.999 * 1.0015], b)
    assert T.method == "hss"
    assert_early_entries_close(T.solve(b), expected, 1e-8)


@given(
    st.sampled_from([1, 2, 5, 64, 700, 2049, 2300]),
    st.sampled_from([0, 1, 3, 4, 5, 40, 2100, 10**4]),
    st.sampled_from([float, complex]),
    st.booleans(),
    st.booleans(),
    st.booleans(),
    st.integers(0, 99),
)
def test_every_method_matches_dense(n, width, dtype, upper, gaps, diagonal, seed):
    rng, k = np.random.default_rng(seed), np.arange(n)
    c = draw(rng, dtype, n) * (k <= width) / (3 + k)
    c[0] += 3
    sides = (np.eye(1, n)[0] * c[0], c) if upper else lower(c)
    A, M, b = ToeplitzHSSOperator(sides), dense(sides, n), draw(rng, complex, n, 2)
    assert_close(M @ solve_toeplitz(sides, b), b, 1e-13)
    if diagonal:
        A, M = A.add_diagonal(d := 1j * rng.random(n)), M + np.diag(d)
    if gaps:
        keep = (rng.random(n) < 0.8) | (k == 0)
        A, M, b = A.restrict(keep), M[np.ix_(keep, keep)], b[keep]
    assert_close(M @ A.solve(b), b, 1e-11)
    assert_close(M.T @ A.T.solve(b), b, 1e-11)
    assert_close(A.slogdet(), np.linalg.slogdet(M), 1e-9)
    assert_close(A.inverse().diagonal(), 1 / M.diagonal(), 1e-11)


def test_a_batch_mixes_triangles_with_other_matrices(rng):
    c, r, b = rng.standard_normal((3, 60, 30))
    c[:, 0] += 12
    r[:20], c[20:40, 1:], c[40:50, 1] = 0, 0, 0
    c[0, :2], c[0, 2:] = (1, -9), 0
    x = solve_toeplitz((c, r), b[..., None])[..., 0]
    assert_early_entries_close(x[0], scipy.signal.lfilter([1], c[0], b[0]), 1e-13)
    for i in range(1, 60):
        assert_close(scipy.linalg.toeplitz(c[i], r[i]) @ x[i], b[i], 1e-13)


def test_only_a_zero_diagonal_is_singular(build):
    n = 3000
    T = build(lower(np.pad([-1e-3, 1.0], (0, n - 2))))
    assert_close(T.slogdet(), (1, n * np.log(1e-3)), 1e-8)
    assert_close(T.solve(np.eye(n)[-3])[-3:] / [1e3, 1e6, 1e9], -np.ones(3), 1e-14)
    for singular in T.add_diagonal(1e-3), T.add_diagonal(1e-3 * (np.arange(n) == 5)):
        assert singular.slogdet() == (0, -np.inf)
        with pytest.raises(LinAlgError, match="singular"):
            singular.solve(np.ones(n))


def test_the_determinant_of_a_triangle_at_any_order():
    T = ToeplitzHSSOperator((lambda k: -2.0 * (k == 0) + 7 * (k == 1), lambda k: 0 * k), 10**12 + 1)
    assert T.slogdet() == pytest.approx((-1, (10**12 + 1) * np.log(2)), rel=1e-14)


@pytest.mark.parametrize("solver", ["once", "auto", "fft"])
def test_rounding_that_outgrows_the_solution_warns(solver, rng):
    c = np.pad([1, -1.1], (0, 998))
    with pytest.warns(LinAlgWarning, match="no digit"):
        SOLVERS[solver](lower(c), scipy.signal.lfilter(c[:2], [1], rng.standard_normal(1000)))


@pytest.mark.parametrize("solver", ["once", "auto", "fft"])
def test_a_solution_that_overflows_is_an_error(solver):
    with pytest.raises(LinAlgError, match="overflows"):
        SOLVERS[solver](lower(np.pad([1, -3.0], (0, 998))), np.ones(1000))


@pytest.mark.parametrize("method", ["auto", "fft"])
@pytest.mark.parametrize(
    ("taps", "n"), [([1, -2], 48), ([1, -2], 100), ([1, -4, 6, -4, 1], 5500), ([2, 1j], 300)]
)
def test_a_trace_with_a_growing_inverse(taps, n, method):
    L = ToeplitzHSSOperator(lower(np.pad(taps, (0, n - len(taps)))), method=method)
    B = ToeplitzHSSOperator(np.pad([2, 0.5], (0, n - 2)))
    expected = 2 * n / taps[0] - 0.5 * (n - 1) * taps[1] / taps[0] ** 2
    with warnings.catch_warnings(action="ignore", category=LinAlgWarning):
        found = L.trace_solve(B), L.T.trace_solve(B)
    assert found == pytest.approx((expected,) * 2, rel=1e-11)


@pytest.mark.parametrize("method", ["auto", "fft"])
def test_an_inverse_that_grows_is_loud_where_it_must_be(method, rng):
    L = ToeplitzHSSOperator(lower(np.pad([1, -2.0], (0, 98))), method=method)
    with pytest.warns(LinAlgWarning, match="no digit of the solution"):
        L.inverse() @ (L @ rng.standard_normal(100))
    with pytest.warns(LinAlgWarning, match="no digit of the trace"):
        L.trace_solve(L)
    with pytest.raises(LinAlgError, match="needs a tree of the inverse"):
        L.add_diagonal(rng.random(100) / 9).trace_solve(L)
    with pytest.raises(LinAlgError, match="inverse of this triangular matrix overflows"):
        ToeplitzHSSOperator(lower(np.pad([1, -3.0], (0, 998))), method=method).inverse()
