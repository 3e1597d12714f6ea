"""The tree's accuracy contract, on the kernels that are known to be hard."""

import tracemalloc
import warnings

import numpy as np
import pytest
import scipy.special
from oracles import FFTMatrix, assert_close, backward_error, dense, norm
from strategies import tree

from hssop import AccuracyWarning, CompressionError, kernels


def hankel(k):
    return scipy.special.hankel1(0, 0.3 * k)


def textbook_fgn(k):
    return 0.5 * ((k + 1) ** 1.6 - 2 * k**1.6 + np.abs(k - 1) ** 1.6)


def banded(values):
    return lambda k: np.append(values, 0)[np.minimum(k, len(values)).astype(int)]


# Each maps n to c_or_cr and t0.
MATRICES = {
    "gaussian 1": lambda n: (kernels.gaussian(1), None),
    "gaussian 30": lambda n: (kernels.gaussian(30), None),
    "gaussian n/30": lambda n: (kernels.gaussian(n / 30), None),
    "gaussian n": lambda n: (kernels.gaussian(n), None),
    "matern": lambda n: (kernels.matern(0.7, 50), None),
    "rational quadratic": lambda n: (kernels.rational_quadratic(0.5, 30), None),
    "fgn": lambda n: (kernels.fgn(0.8), None),
    "arfima": lambda n: (kernels.arfima(-0.3), None),
    "laplacian": lambda n: (kernels.fractional_laplacian(1.5), None),
    "grunwald": lambda n: (kernels.grunwald(1.5), None),
    "logarithmic": lambda n: (kernels.logarithmic(), None),
    "cauchy": lambda n: ((lambda k: -n / k, lambda k: n / k), 0),
    "parabola": lambda n: (lambda k: (k - n / 2) ** 2, None),
    "cosine": lambda n: (lambda k: np.cos(np.pi * k / 4), None),
    "damped cosine": lambda n: (lambda k: np.exp(-k / 500) * np.cos(0.7 * k), None),
    "sinc": lambda n: (lambda k: np.sinc(k / 2), None),
    "hankel": lambda n: ((hankel, hankel), 1 + 1j),
    "triangle": lambda n: (lambda k: np.maximum(0, 1 - k / 300), None),
    "banded": lambda n: ((banded([5, 1, -2, 0, 0.5]), banded([0, 3, 1])), None),
    "diagonal": lambda n: (banded([3]), None),
    "zero": lambda n: (banded([0]), None),
}
PHASE_NOISE = {"cosine", "sinc", "hankel"}  # k·eps of it, which passes rtol at a million


@pytest.mark.parametrize("n", [1, 2, 257, 1200])
@pytest.mark.parametrize("name", MATRICES)
def test_matches_dense(name, n):
    given, t0 = MATRICES[name](n)
    T, M = tree(given, n, t0=t0), dense(given, n, t0)
    error = norm(T.toarray() - M) / (norm(M) or 1)
    assert error <= 1e-12
    assert error <= max(10 * T.error_estimate, 0)
    assert T.dtype == M.dtype


@pytest.mark.slow
@pytest.mark.parametrize("name", MATRICES)
def test_matches_an_fft_product_at_a_million(name, rng):
    n = 10**6
    given, t0 = MATRICES[name](n)
    if name in PHASE_NOISE:
        with pytest.warns(AccuracyWarning, match="noisy"):
            T = tree(given, n, t0=t0)
    else:
        T = tree(given, n, t0=t0)
    exact = FFTMatrix(given, n, t0)
    error = exact.norm(minus=T, steps=3) / (exact.norm(steps=3) or 1)
    assert error <= (1e-10 if name in PHASE_NOISE else 1e-12)
    assert error <= max(10 * T.error_estimate, 1e-14)


@pytest.mark.parametrize(("n", "leaf_size"), [(3, None), (300, None), (301, 8), (2000, None)])
def test_any_short_random_matrix_is_exact(n, leaf_size, rng):
    c, r, b = rng.standard_normal((3, n))
    T, M = tree((c, r), leaf_size=leaf_size), dense((c, r), n)
    assert_close(T.toarray(), M, 1e-12)
    assert backward_error(M, T.solve(b), b) < 1e-13


@pytest.mark.parametrize(
    ("kernel", "reached"),
    [(textbook_fgn, 1e-6), (lambda k: np.round((1 + k) ** -0.4, 8), 1e-6)],
    ids=["cancellation", "rounded"],
)
def test_noisy_values_warn_and_are_not_fitted(kernel, reached):
    n = 65_536
    with pytest.warns(AccuracyWarning, match="relative error of") as caught:
        T = tree(kernel, n)
    exact = FFTMatrix(kernel, n)
    error = exact.norm(minus=T, steps=8) / exact.norm()
    assert 1e-12 < error <= 10 * T.error_estimate <= 10 * reached
    assert max(T.ranks) < 60
    assert caught[0].filename == __file__


def test_float32_raises_rtol_without_a_warning():
    c = ((1 + np.arange(20_000)) ** -0.4).astype(np.float32)
    T, exact = tree(c), FFTMatrix(c, len(c))
    assert T.dtype == np.float64
    assert exact.norm(minus=T) / exact.norm() < 2e-6
    assert max(T.ranks) < 40


@pytest.mark.parametrize(("lag", "as_array"), [(31_234, False), (65_536, False), (90_001, True)])
def test_a_spike_at_any_checked_lag_is_never_missed(lag, as_array):
    def kernel(k):
        return np.exp(-k / 50) + 0.1 * (k == lag)

    n = 200_000
    with pytest.raises(CompressionError, match="spike"):
        tree(kernel(np.arange(n)) if as_array else kernel, n, max_rank=40)


def test_a_kink_beyond_the_tabulated_lags_is_loud():
    with warnings.catch_warnings():
        warnings.simplefilter("error", AccuracyWarning)
        with pytest.raises((CompressionError, AccuracyWarning)):
            tree(lambda k: np.maximum(0, 1 - k / 3e7), 10**8, max_rank=40)


@pytest.mark.parametrize(
    ("n", "centre", "width", "rtol"),
    [(1000, 900, 10, 1e-12), (333, 227, 2, 1e-12), (333, 173, 2, 1e-6), (333, 290, 2, 1e-2)],
)
def test_a_bump_far_from_the_diagonal(n, centre, width, rtol):
    """Its samples are mostly zero, and the rest span hundreds of orders of magnitude."""
    c = kernels.gaussian(width)(np.arange(n) - centre)
    T, M = tree(c, rtol=rtol), dense(c, n)
    assert norm(T.toarray() - M) <= min(rtol, 10 * T.error_estimate) * norm(M)


@pytest.mark.parametrize("n", [10_000, 32_792, 70_001, 131_372])
def test_a_pole_beyond_the_far_corner(n):
    T, exact = tree(lambda k: 1 / (n - k), n), FFTMatrix(lambda k: 1 / (n - k), n)
    assert exact.norm(minus=T) <= 1e-12 * exact.norm()


def test_a_circulant_corner_is_found():
    n = 5000
    c = np.zeros(n)
    c[[0, 1, -1]] = 3, -1, -1
    T = tree(c)
    assert max(T.ranks) <= 4
    assert_close(T @ np.ones(n), np.ones(n), 1e-13)


def test_a_rank_limit_between_rtol_and_usable_warns():
    with pytest.warns(AccuracyWarning, match="max_rank=36"):
        T = tree(kernels.fgn(0.8), 20_000, max_rank=36)
    assert max(T.ranks) <= 36
    assert 1e-12 < T.error_estimate < 1e-5


@pytest.mark.parametrize(("rtol", "rank"), [(1e-2, 10), (1e-6, 22), (1e-9, 30), (1e-14, 46)])
def test_rtol_is_met_and_sets_the_rank(rtol, rank):
    T, M = tree(kernels.fgn(0.8), 900, rtol=rtol), dense(kernels.fgn(0.8), 900)
    assert norm(T.toarray() - M) <= rtol * norm(M)
    assert max(T.ranks) <= rank


@pytest.mark.parametrize(
    ("kernel", "rank"), [(lambda k: 0.999**k, 2), (kernels.matern(1.5, 900), 4)]
)
def test_ranks_are_the_kernels_own(kernel, rank):
    assert max(tree(kernel, 100_003).ranks) == rank


def test_a_huge_operator_takes_few_kernel_calls_and_little_memory():
    n, seen = 2**40 + 12345, []

    def kernel(k):
        assert k.ndim == 1
        assert k.dtype == np.float64
        assert (k == np.floor(k)).all()
        seen.append((len(k), k.min(), k.max()))
        return 1 / k

    tree(lambda k: 1 / (1 + k), 999).slogdet()  # compile before tracing
    tracemalloc.start()
    T = tree(kernel, n, t0=100)
    T.slogdet()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    counts, lowest, highest = zip(*seen, strict=True)
    assert sum(counts) < 3e7
    assert (min(lowest), max(highest)) == (1, n - 1)
    assert T.nbytes < peak < 300e6


def test_the_largest_order_builds():
    T = tree(kernels.matern(1.5, 1e14), 2**50)
    assert_close(T.block(-1, 0), kernels.matern(1.5, 1e14)(2**50 - 1), 1e-12)


def test_construction_is_repeatable_and_leaves_global_random_state_alone(build):
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    first, second = (build(kernels.fgn(0.8), 70_001) for _ in range(2))
    x = np.arange(70_001.0)
    assert np.array_equal(first @ x, second @ x)
    assert np.array_equal(first.solve(x), second.solve(x))
    assert np.array_equal(before, np.random.get_state()[1])  # noqa: NPY002


def test_conventions_follow_solve_toeplitz(build):
    assert_close(build(([1, 2], [np.nan, 3])).toarray(), [[1, 3], [2, 1]], 0)
    assert_close(build([1j, 2j]).toarray(), [[1j, -2j], [2j, 1j]], 0)
    assert_close(build(([1, 2], lambda k: 5 / k), t0=7).toarray(), [[7, 5], [2, 7]], 0)


def test_repr_shows_ranks_and_error():
    T = tree(lambda k: 0.9**k, 64, leaf_size=16)
    assert repr(T).startswith("<64x64 ToeplitzHSSOperator with dtype=float64, ranks=(2, 2), ")
    assert f"error_estimate={T.error_estimate:.1e}" in repr(T)
