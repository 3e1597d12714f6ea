"""`solve_toeplitz` on matrices of every kind and condition, through each of its ways."""

import itertools
import warnings

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from oracles import FFTMatrix, assert_close, backward_error, dense, norm, sample_autocovariance
from plans import decisions
from scipy.linalg import LinAlgError, LinAlgWarning
from strategies import any_kernels, rough_kernels, seeds

from hssop import ToeplitzHSSOperator, kernels, solve_toeplitz
from hssop._dispatch.plan import Algorithm, Task

pytestmark = pytest.mark.filterwarnings("error")


def noise(n, seed):
    return np.random.default_rng(seed).standard_normal(n)


def band(n, *values):
    return np.pad(values, (0, n - len(values)))


def bell(k, nugget=0.0):
    return np.exp(-(k**2) / 200) + nugget * (k == 0)


def error_of(c_or_cr, x, b):
    """The backward error, by FFT."""
    T, peak = FFTMatrix(c_or_cr, len(b)), np.abs(x).max()
    return norm(T.times(x / peak) - b / peak) / (T.norm() * norm(x / peak))


INVERTIBLE = {
    "measured": lambda k: sample_autocovariance(len(k)),
    "measured, complex": lambda k: sample_autocovariance(len(k)) * np.exp(0.3j * k),
    "fgn": kernels.fgn(0.8),
    "rounded": lambda k: kernels.fgn(0.8)(k).round(6),
    "truncated": lambda k: np.clip(1 - k / (len(k) // 5), 0, None),
    "periodic": lambda k: kernels.periodic(24, 1)(k) + 0.01 * (k == 0),
    "an echo": lambda k: kernels.fgn(0.8)(k) + 0.1 * (k == len(k) // 7),
    "ill-conditioned": lambda k: bell(k, 1e-12),
    "negative definite": lambda k: -bell(k, 1e-6),
    "zero diagonal": lambda k: band(len(k), 0.0, 1),
    "distances": lambda k: k,
    "cyclic shift": lambda k: (1.0 * (k == 1), 1.0 * (k == k[-1])),
    "triangular": lambda k: (band(len(k), 1.0, -0.9), band(len(k), 1.0)),
    "Cauchy": lambda k: (1 / (k + 0.5), 1 / (0.5 - k)),
    "random": lambda k: (noise(len(k), 1), noise(len(k), 2)),
    "random, symmetric": lambda k: noise(len(k), 3),
    "complex diagonal": lambda k: kernels.fgn(0.8)(k) + 0.5j * (k == 0),
}


@pytest.mark.parametrize("n", [60, 1200, 4000, 25_000])
@pytest.mark.parametrize("name", INVERTIBLE)
def test_an_invertible_matrix_is_solved_to_rounding_and_in_silence(name, n):
    given, b = INVERTIBLE[name](np.arange(float(n))), noise(n, 0)
    assert error_of(given, solve_toeplitz(given, b), b) < 1e-14


@pytest.mark.parametrize(
    ("name", "n", "columns", "steps"),
    [
        ("measured", 2048, 1, [Algorithm.LEVINSON]),
        ("random", 2000, 1, [Algorithm.LEVINSON]),
        ("random", 500, 500, [Algorithm.DENSE]),
        ("zero diagonal", 500, 1, [Algorithm.DENSE]),
        ("measured", 2048, 20, [Algorithm.SCHUR, Algorithm.SUPERFAST]),
        ("fgn", 8192, 1, [Algorithm.SCHUR, Algorithm.SUPERFAST]),
        ("measured", 30_000, 1, [Algorithm.SCHUR, Algorithm.SUPERFAST]),
        ("random", 5000, 1, [Algorithm.SCHUR, Algorithm.SUPERFAST]),
        ("fgn", 30_000, 2, [Algorithm.UNCHECKED_TREE, Algorithm.SUPERFAST]),
        ("distances", 5000, 1, [Algorithm.UNCHECKED_TREE, Algorithm.SUPERFAST]),
    ],
)
def test_each_takes_its_cheapest_algorithm(name, n, columns, steps):
    given, b = INVERTIBLE[name](np.arange(float(n))), noise((n, columns), 0)
    with decisions() as made:
        x = solve_toeplitz(given, b)
    assert made.used(Task.SOLVE) + made.used(Task.ONE_SHOT_SOLVE) == steps
    assert max(error_of(given, x[:, j], b[:, j]) for j in (0, -1)) < 1e-14


SINGULAR = {
    "Gaussian": bell,
    "Gaussian, negative": lambda k: -bell(k),
    "Gaussian, complex": lambda k: bell(k) * np.exp(1j * k),
    "indefinite": lambda k: bell(k) * (1 - 2 * np.cos(k)),
    "band-limited": lambda k: np.sinc(k / 2),
    "a cosine": np.cos,
    "winding": lambda k: (band(len(k), 1.0, 1 + 60 / len(k)), band(len(k), 1.0, 1e-9)),
}


@pytest.mark.parametrize("n", [100, 1200, 2500])
@pytest.mark.parametrize("name", SINGULAR)
def test_a_singular_matrix_warns_once_and_is_solved_all_the_same(name, n):
    given = SINGULAR[name](np.arange(float(n)))
    for b in noise(n, 0), FFTMatrix(given, n).times(noise(n, 0)):
        with pytest.warns(LinAlgWarning, match="singular to working precision") as caught:
            x = solve_toeplitz(given, b)
        assert [warning.filename for warning in caught] == [__file__]
        assert error_of(given, x, b) < 1e-12


@pytest.mark.parametrize(("n", "mode"), [(1535, 471), (2005, 699), (2840, 358)])
def test_a_null_vector_that_the_probe_barely_meets(n, mode):
    c, b = band(n, 2 * np.cos(np.pi * mode / (n + 1)), -1), np.arange(n)
    with pytest.warns(LinAlgWarning, match="singular to working precision"):
        solve_toeplitz(c, b)
    for method in "hss", "fft":
        with pytest.raises(LinAlgError, match="singular to working precision"):
            ToeplitzHSSOperator(c, method=method).solve(b)


@pytest.mark.parametrize(("n", "below"), [(120, -1000), (1100, -2)])
def test_a_triangle_is_solved_by_substitution_however_its_inverse_grows(n, below):
    for sides in itertools.permutations([band(n, 1, below), band(n, 1)]):
        with pytest.warns(LinAlgWarning):
            assert (solve_toeplitz(sides, scipy.linalg.toeplitz(*sides).sum(axis=1)) == 1).all()


def test_a_long_semidefinite_system_reproduces_what_is_in_its_range():
    n = 100_000
    c = kernels.gaussian(500)(np.arange(n))
    b = FFTMatrix(c, n).times(noise(n, 0)).real
    with pytest.warns(LinAlgWarning):
        x = solve_toeplitz(c, b)
    assert norm(FFTMatrix(c, n).times(x) - b) < 1e-11 * norm(b)


@pytest.mark.parametrize(
    ("c_or_cr", "b", "message"),
    [
        ([0], [1], "is singular"),
        (np.zeros(5000), np.ones(5000), "is singular"),
        (np.ones(50), np.arange(50), "is singular"),
        (band(51, 0, 1), np.ones(51), "is singular"),
        ((band(5000, 0, 1), np.zeros(5000)), np.ones(5000), "is singular"),
        ([[2, 1], [1, 1]], [1, 2], "the matrix at index 1 of the batch is singular"),
        ([1e-300, 0], [1e300, 1], "b is so large that float64 overflows"),
        ((band(900, 1), band(900, 1, 3)), np.ones(900), "grows so fast that float64 overflows"),
    ],
)
def test_no_finite_answer(c_or_cr, b, message):
    with pytest.raises(LinAlgError, match=message):
        solve_toeplitz(c_or_cr, b)


@pytest.mark.parametrize("n", [40, 300])
def test_each_matrix_of_a_batch_gets_the_way_that_it_needs(n):
    k = np.arange(float(n))
    c = np.array([[0.5**k, band(n, 0, 1), bell(k)], [bell(k), noise(n, 1), k]])
    b = noise((4, 1, 1, n, 2), 0)
    with pytest.warns(
        LinAlgWarning, match=r"index \(0, 0, 2\) of the batch, like 1 more,"
    ) as caught:
        x = solve_toeplitz(c, b)
    assert len(caught) == 1
    for i, j, m in np.ndindex(4, 2, 3):
        assert backward_error(scipy.linalg.toeplitz(c[j, m]), x[i, j, m], b[i, 0, 0]) < 1e-14


@pytest.mark.parametrize("n", [30, 4000])
@pytest.mark.parametrize("unit", [1, 1j])
@pytest.mark.parametrize("power", [-1000, -600, 600, 1020])
def test_any_scale(n, unit, power):
    c, b = kernels.fgn(0.8)(np.arange(n)) * unit ** np.arange(n), np.cos(np.arange(n)) / 8
    x, factors = solve_toeplitz(c, b), np.array([2.0**power, 2.0 ** (power // 2), 0])
    found = solve_toeplitz(c * factors[0], np.outer(b, factors))
    assert_close(found * [1, factors[0] / factors[1], 1], np.outer(x, [1, 1, 0]), 1e-12)


def test_it_is_as_accurate_as_lapack_where_levinson_is_not(rng):
    c, r = rng.standard_normal((2, 300))
    c[0], x = 1e-9, rng.standard_normal(300)
    M = scipy.linalg.toeplitz(c, r)
    errors = [norm(f((c, r), M @ x) - x) for f in (solve_toeplitz, scipy.linalg.solve_toeplitz)]
    assert errors[0] < 10 * norm(np.linalg.solve(M, M @ x) - x) < errors[1]


def test_a_matrix_on_which_partial_pivoting_grows():
    n = 80
    c, r, b = -np.ones(n), band(n, 1.0), noise((n, 500), 0)
    c[0], r[-1] = 1, 1
    M = scipy.linalg.toeplitz(c, r)
    assert np.abs(scipy.linalg.lu(M)[2]).max() > 1e20
    assert backward_error(M, solve_toeplitz((c, r), b), b) < 1e-14


@given(st.data(), st.integers(1, 300), st.booleans(), seeds)
def test_any_matrix_is_solved_or_reported_as_dense_says(data, n, pair, rng):
    sides = [data.draw(any_kernels | rough_kernels(n))(np.arange(float(n))) for _ in range(2)]
    given = tuple(sides) if pair else sides[0]
    M = dense(given, n)
    values = np.linalg.svd(M, compute_uv=False)
    b = M @ rng.standard_normal(n) if data.draw(st.booleans()) else rng.standard_normal(n)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LinAlgWarning)
        try:
            x = solve_toeplitz(given, b)
        except LinAlgError:
            assert values[-1] <= 1e-14 * values[0]
            return
    assert backward_error(M, x, b) < 1e-12
    assert values[-1] < 1e-12 * values[0] if caught else values[-1] > 1e-17 * values[0]


@pytest.mark.parametrize("n", [3, 400, 5000])
def test_a_member_with_no_answer_gives_nan_if_asked(n):
    c = np.array([band(n, 4, 1), np.zeros(n), band(n, 1e-300), band(n, 3, -1)])
    b = 1e30 * noise(n, 0)
    x = solve_toeplitz(c, b, singular="nan")
    assert np.isnan(x[1:3]).all()
    assert error_of(c[0], x[0], b) < 1e-14 > error_of(c[3], x[3], b)
    with pytest.raises(LinAlgError, match="index 1"):
        solve_toeplitz(c[:2], b)
    with pytest.raises(ValueError, match="singular must be 'raise' or 'nan', not 'NaN'"):
        solve_toeplitz(c, b, singular="NaN")


def test_nan_is_only_for_what_has_no_finite_answer():
    with pytest.warns(LinAlgWarning, match="singular to working precision"):
        x = solve_toeplitz(np.sinc(np.arange(100) / 2), np.ones(100), singular="nan")
    assert np.isfinite(x).all()


@pytest.mark.parametrize("n", [1000, 1001, 10_000])
def test_the_inverse_chirp(n):
    k, x = np.arange(n), noise(n, 0)
    c = np.exp(1j * np.pi * (k * (k + n % 2) % (2 * n)) / n)
    sides = c, np.roll(c[::-1], 1)
    b = FFTMatrix(sides, n).times(x)
    with decisions() as made:
        for found in solve_toeplitz(sides, b), ToeplitzHSSOperator(sides).solve(b):
            assert abs(found - x).max() < 1e-13
    assert made.used(Task.SOLVE) == [Algorithm.NORMAL_EQUATIONS] * 2
