"""Each solver of an exact block Toeplitz matrix, on the matrices that need it."""

import numpy as np
import pytest
from blocks import adjoint, dense, microphones, product, sample_covariance, two_channels
from oracles import EPS, assert_close, backward_error, draw, norm
from plans import decisions, set_threshold
from scipy.linalg import LinAlgError

from hssop import BlockToeplitzOperator, solve_block_toeplitz
from hssop._dispatch import costs, selector
from hssop._dispatch.plan import Algorithm, Plan, Task
from hssop._toeplitz.gohberg_semencul import GohbergSemencul
from hssop._toeplitz.inverse_block import inverse_block


@pytest.fixture
def short_leaves(monkeypatch):
    """So that a matrix small enough for dense NumPy takes several levels of FFTs."""
    monkeypatch.setattr(costs, "block_schur_leaf", lambda q: 12)


def nonsymmetric(n, q, dtype):
    c = sample_covariance(n, q, dtype)
    return c, 0.5 * adjoint(c) + 0.01 * sample_covariance(n, q, dtype, seed=1)


@pytest.mark.usefixtures("short_leaves")
@pytest.mark.parametrize("make", [sample_covariance, nonsymmetric])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("n", "q"), [(193, 2), (97, 3), (70, 7), (14, 64)])
def test_the_schur_algorithm_needs_no_help(n, q, dtype, make, rng):
    given, b = make(n, q, dtype), draw(rng, dtype, n * q, 2)
    A, M = BlockToeplitzOperator(given, method="fft"), dense(given)
    with decisions() as found:
        assert backward_error(M, A.solve(b), b) < 4 * EPS
        assert_close(A.slogdet(), np.linalg.slogdet(M), 1e-10)
        assert backward_error(M, solve_block_toeplitz(given, b), b) < 8 * EPS
    assert found.used(Task.SOLVE) == [Algorithm.SCHUR]
    assert found.used(Task.DETERMINANT) == [Algorithm.SOLVER_PIVOTS]
    assert found.used(Task.ONE_SHOT_SOLVE) == [Algorithm.BLOCK_SCHUR]


def test_a_long_measured_system(rng):
    c, b = sample_covariance(9001, 3), rng.standard_normal(27_003)
    A = BlockToeplitzOperator(c)
    assert A.method == "fft"
    L = A.cholesky()
    for x in A.solve(b), solve_block_toeplitz(c, b), L.H.solve(L.solve(b)):
        assert norm(product(c, x) - b) < 1e-12 * norm(b)
    assert_close(L @ (L.H @ b), product(c, b), 1e-11)


STABLE_STEPS = [
    Algorithm.SHIFTED_SCHUR_GMRES,
    Algorithm.DENSE,
    Algorithm.CAUCHY_LIKE_GENERATORS,
    Algorithm.CAUCHY_LIKE,
]


@pytest.mark.parametrize("step", STABLE_STEPS)
@pytest.mark.parametrize(("dtype", "hermitian"), [(float, True), (complex, False)])
def test_each_stable_solver_takes_a_zero_leading_block(step, dtype, hermitian, rng, monkeypatch):
    monkeypatch.setattr(
        selector, "toeplitz_solve", lambda n, *_, **__: Plan(Task.SOLVE, n, (step,))
    )
    set_threshold(monkeypatch, "DENSE_BEATS_PIVOTED", 0)
    c, r = draw(rng, dtype, 2, 150, 3, 3)
    c[0] = 0
    given, b = c if hermitian else (c, r), rng.standard_normal(450)
    A, M = BlockToeplitzOperator(given, method="fft"), dense(given)
    assert backward_error(M, A.solve(b), b) < 4 * EPS
    assert_close(A.slogdet(), np.linalg.slogdet(M), 1e-9)
    assert_close(A.inverse().diagonal(), np.linalg.inv(M).diagonal(), 1e-8)


def test_channels_that_are_exchanged_and_delayed(rng):
    """The matrix is a permutation, and none of its smaller leading blocks is invertible."""
    c, r = np.zeros((2, 3000, 2, 2))
    c[1, 0, 1] = r[1, 1, 0] = 1
    r[-1, 0, 1] = c[-1, 1, 0] = 1
    b, A = rng.standard_normal(6000), BlockToeplitzOperator((c, r), method="fft")
    assert_close(product((c, r), A.solve(b)), b, 1e-12)
    assert_close(product((c, r), solve_block_toeplitz((c, r), b)), b, 1e-12)
    assert_close(A.slogdet(), (1, 0), 1e-9)


@pytest.mark.parametrize("shift", [9.0, 0.0], ids=["definite", "indefinite"])
@pytest.mark.parametrize("hermitian", [True, False])
def test_a_band_is_eliminated_as_one(shift, hermitian, rng):
    c, r = rng.standard_normal((2, 400, 3, 3)) * (np.arange(400) < 3)[:, None, None]
    c[0] += c[0].T + 3 * shift * np.eye(3)
    given = c if hermitian else (c, adjoint(c) + 1e-3 * r)
    keep, d, M = rng.random(1200) < 0.9, rng.random(1200), dense(given)
    A = BlockToeplitzOperator(given, method="fft")
    for ours, theirs in (A, M), (A.add_diagonal(d).restrict(keep), (M + np.diag(d))[keep][:, keep]):
        b = rng.standard_normal(len(theirs))
        with decisions() as found:
            assert_close(ours.slogdet(), np.linalg.slogdet(theirs), 1e-7)
            assert backward_error(theirs, ours.solve(b), b) < 1e-14
        assert found.used(Task.SOLVE) == [Algorithm.BANDED]


@pytest.mark.parametrize("make", [sample_covariance, nonsymmetric])
@pytest.mark.parametrize("share", [0.02, 0.5])
def test_a_part_of_the_inverse_by_trenchs_recurrence(make, share, rng):
    given, hermitian = make(200, 3, complex), make is sample_covariance
    exact = np.linalg.inv(dense(given))
    blocks = given[None] if hermitian else np.stack([given[0], adjoint(given[1])])
    inverse = GohbergSemencul.from_block_solvers(exact.dot, exact.conj().T.dot, blocks)
    channels, times = np.nonzero(rng.random((3, 200)) < share)
    gaps = 3 * times + channels
    error = inverse_block(inverse, gaps, upper_only=hermitian) - exact[np.ix_(gaps, gaps)]
    assert np.abs(np.triu(error) if hermitian else error).max() < 1e-12


@pytest.mark.parametrize("pattern", ["scattered", "dropout", "slower channel", "noise"])
def test_a_long_measured_system_with_gaps_or_noise(pattern, rng):
    n, c = 6000, sample_covariance(6000, 2)
    keep, noise = np.ones((n, 2), bool), rng.random((n, 2)) * [1, 30] * (pattern == "noise")
    if pattern == "dropout":
        keep[100:700, 1] = False
    elif pattern != "noise":
        keep[:, 0] = rng.random(n) > 0.2 if pattern == "scattered" else np.arange(n) % 2
    b, x = rng.standard_normal(keep.sum()), np.zeros((n, 2))
    with decisions() as found:
        x[keep] = BlockToeplitzOperator(c).add_diagonal(noise).restrict(keep).solve(b)
    assert_close((product(c, x).reshape(n, 2) + noise * x)[keep], b, 1e-11)
    assert Algorithm.DENSE not in found.used(Task.SOLVE)


def test_the_determinant_with_gaps_comes_from_the_capacitance_matrix(rng):
    c, keep = sample_covariance(1100, 2), rng.random(2200) < 0.98
    A = BlockToeplitzOperator(c).restrict(keep).add_diagonal([1, 2])
    with decisions() as found:
        M = dense(c) + np.diag(np.tile([1.0, 2.0], 1100))
        assert_close(A.slogdet(), np.linalg.slogdet(M[keep][:, keep]), 1e-9)
    assert found.used(Task.DETERMINANT)[-1] is Algorithm.CAPACITANCE


@pytest.mark.usefixtures("short_leaves")
@pytest.mark.parametrize("difference", [1e-3, 1e-5])
@pytest.mark.parametrize("kind", ["equal", "proportional", "delayed"])
def test_nearly_equal_channels_keep_lapacks_accuracy(kind, difference, rng):
    c = microphones(kind, 300, difference)
    A, M = BlockToeplitzOperator(c), dense(c)
    x = rng.standard_normal(len(M))
    lapack, exact = norm(np.linalg.solve(M, M @ x) - x), np.linalg.inv(M)
    with decisions() as found:
        assert norm(A.solve(M @ x) - x) < 2 * lapack
        # This is the most that one rounding of each entry can change it by.
        assert_close(A.slogdet(), np.linalg.slogdet(M), EPS * np.abs(exact * M).sum())
    assert found.used(Task.SOLVE) in ([Algorithm.SCHUR], [Algorithm.LATTICE])
    assert found.used(Task.DETERMINANT) == [Algorithm.SOLVER_PIVOTS]
    assert norm(solve_block_toeplitz(c, M @ x) - x) < 2 * lapack
    assert_close(A.inverse().diagonal(), exact.diagonal(), lapack * np.abs(exact).max())


def test_the_diagonal_of_an_inverse_whose_formula_cancels():
    c, mixing = microphones("delayed", 100, 1e-5), np.array([[1, 0.4j], [-0.2, 0.7]])
    given = mixing @ c, mixing @ adjoint(c)
    exact = np.linalg.inv(dense(given)).diagonal()
    assert norm(BlockToeplitzOperator(given).inverse().diagonal() - exact) < 1e-3 * norm(exact)


def test_nearly_equal_smooth_channels_are_kept_exactly(rng):
    def kernel(k):
        mixing = np.array([[1, 0], [1, 1e-5]])
        return mixing @ two_channels(k) @ mixing.T

    A, M, x = BlockToeplitzOperator(kernel, 400), dense(kernel, 400), rng.standard_normal(800)
    assert A.method == "fft"
    assert norm(A.solve(M @ x) - x) < 2 * norm(np.linalg.solve(M, M @ x) - x)


@pytest.mark.parametrize("n", [20, 400])
@pytest.mark.parametrize("units", [[1e5, 1e-7, 1], [1e-60, 1e60, 3]])
def test_channels_in_different_units_are_not_ill_conditioned(n, units, rng):
    c, scales = sample_covariance(n, 3), np.tile(units, n)
    M, b, keep = dense(c), rng.standard_normal(3 * n), rng.random(3 * n) < 0.9
    scaled, x = c * np.outer(units, units), np.linalg.solve(M, b)
    A, logdet = BlockToeplitzOperator(scaled), np.linalg.slogdet(M)[1] + 2 * np.log(scales).sum()
    assert_close(A.solve(scales * b) * scales, x, 1e-11)
    assert_close(solve_block_toeplitz(scaled, scales * b) * scales, x, 1e-11)
    assert_close(A.slogdet().logabsdet, logdet, 1e-9)
    assert_close(A.inverse().diagonal() * scales**2, np.linalg.inv(M).diagonal(), 1e-11)
    assert_close(A.trace_solve(2 * A), 6 * n, 1e-9)
    for root in A.cholesky(), A.sqrt_factor():
        assert_close(root.solve(scales * b), np.linalg.solve(np.linalg.cholesky(M), b), 1e-11)
    d = rng.random(3 * n)
    A, M = A.add_diagonal(d * scales**2).restrict(keep), (M + np.diag(d))[keep][:, keep]
    b, scales, root = b[keep], scales[keep], A.sqrt_factor()
    assert_close(A.solve(scales * b) * scales, np.linalg.solve(M, b), 1e-11)
    assert_close(A.inverse().diagonal() * scales**2, np.linalg.inv(M).diagonal(), 1e-11)
    assert_close(A.trace_solve(2 * A), 2 * len(M), 1e-9)
    assert_close(root @ (root.H @ (b / scales)) / scales, M @ b, 1e-11)


def test_a_quiet_channel_that_is_not_symmetric_is_not_made_so(rng):
    c, b = sample_covariance(200, 2), rng.standard_normal(400)
    r, units = adjoint(c) * [[1, 1], [1, 0.5]], np.array([1, 1e-9])
    A, scales = (
        BlockToeplitzOperator((c * units * units[:, None], r * units * units[:, None])),
        np.tile(units, 200),
    )
    assert_close(A.solve(scales * b) * scales, np.linalg.solve(dense((c, r)), b), 1e-10)


@pytest.mark.parametrize("n", [1, 10, 5000])
@pytest.mark.parametrize("kind", ["equal", "proportional", "quiet"])
def test_equal_or_silent_channels_are_singular(kind, n):
    c = microphones(kind, max(n, 10), 0.0)[:n]
    A = BlockToeplitzOperator(c)
    b, q = np.ones(A.shape[0]), A.channels
    with pytest.raises(LinAlgError, match="singular to working precision"):
        A.solve(b)
    assert A.slogdet() == (0, -np.inf)
    with pytest.raises(LinAlgError, match="singular: a channel is silent, or is equal"):
        solve_block_toeplitz(c, b)
    mended = c + np.multiply.outer(np.arange(n) == 0, np.eye(q))
    x = solve_block_toeplitz([c, mended], b, singular="nan")
    assert np.isnan(x[0]).all()
    assert_close(product(mended, x[1]), b, 1e-11)
    assert_close(A.add_diagonal(1).solve(b), x[1], 1e-11)
    alone = A.restrict(np.arange(0, n * q, q)).solve(b[:n])
    assert_close(product(c[:, :1, :1], alone), b[:n], 1e-11)


def test_a_delayed_copy_is_found_singular_without_the_slow_solvers():
    A = BlockToeplitzOperator(microphones("delayed", 5000, 0.0))
    with decisions() as found, pytest.raises(LinAlgError, match="singular to working precision"):
        A.solve(np.ones(10_000))
    assert found.declined(Task.SOLVE)[-1] is Algorithm.NULL_VECTOR_TEST


def causal_filter(n, growth, tail, dtype):
    """A recursive filter whose response grows by that factor, with a dense tail of that size."""
    rng = np.random.default_rng(2)
    c = tail * draw(rng, dtype, n, 2, 2)
    c[0] = draw(rng, dtype, 2, 2) + 3 * np.eye(2)[::-1]
    c[1] -= c[0] * growth ** (1 / n)
    return c


def by_substitution(M, b, q):
    x = np.zeros(len(b), np.result_type(M, b))
    for first in range(0, len(b), q):
        own = slice(first, first + q)
        x[own] = np.linalg.solve(M[own, own], b[own] - M[own, :first] @ x[:first])
    return x


@pytest.mark.parametrize("method", ["auto", "fft"])
@pytest.mark.parametrize("upper", [False, True])
@pytest.mark.parametrize(
    ("n", "growth", "tail", "dtype"),
    [
        (30, 1e13, 0, float),
        (400, 1e10, 0, complex),
        (1300, 1e25, 1e-6, float),
        (1300, 0.1, 1e-4, complex),
    ],
)
def test_a_block_triangle_keeps_the_early_entries_of_a_growing_solution(
    n, growth, tail, dtype, upper, method
):
    c, b = causal_filter(n, growth, tail, dtype), np.ones(2 * n)
    x = by_substitution(dense((c, 0 * c)), b, 2).reshape(n, 2)[:: -1 if upper else 1]
    given = (c * (np.arange(n) == 0)[:, None, None], c) if upper else (c, 0 * c)
    A, (sign, logdet) = BlockToeplitzOperator(given, method=method), np.linalg.slogdet(c[0])
    for found in A.solve(b), solve_block_toeplitz(given, b):
        assert (np.abs(found.reshape(n, 2) - x).max(axis=1) < 1e-9 * np.abs(x).max(axis=1)).all()
    assert_close(A.slogdet(), (sign**n, n * logdet), 1e-10)


@pytest.mark.parametrize("upper", [False, True])
def test_a_block_triangle_with_gaps_and_noise(upper, method, rng):
    c, d, keep = causal_filter(150, 1e-9, 1e-3, complex), rng.random(300) / 9, rng.random(300) < 0.9
    keep[::2] |= keep[1::2]
    A, M = BlockToeplitzOperator((c, 0 * c), method=method), dense((c, 0 * c))
    A, M = (A.T, M.T) if upper else (A, M)
    for ours, theirs in (A, M), (A.add_diagonal(d).restrict(keep), (M + np.diag(d))[keep][:, keep]):
        b = rng.standard_normal((len(theirs), 2))
        assert backward_error(theirs, ours.solve(b), b) < 1e-12
        assert_close(ours.slogdet(), np.linalg.slogdet(theirs), 1e-9)
        assert_close(ours.inverse().diagonal(), np.linalg.inv(theirs).diagonal(), 1e-8)


def test_a_block_triangle_is_singular_with_its_diagonal_block():
    c = causal_filter(300, 1.0, 1e-3, float)
    c[0] = [[1, 0.3], [3, 0.9]]
    assert BlockToeplitzOperator((c, 0 * c)).slogdet() == (0, -np.inf)
    with pytest.raises(LinAlgError, match="singular"):
        BlockToeplitzOperator((c, 0 * c)).solve(np.ones(600))
    assert np.isnan(solve_block_toeplitz((c, 0 * c), np.ones(600), singular="nan")).all()


def test_a_long_causal_kernel(rng):
    def kernel(k):
        return (1 + k[:, None, None]) ** -0.5 * np.roll(np.diag([1.0, 2.0, 3.0]), 1, axis=0)

    n, pair = 140_000, (kernel, lambda k: 0 * kernel(k))
    A, b = BlockToeplitzOperator(pair, n), rng.standard_normal(3 * n)
    assert_close(A.slogdet(), (1, n * np.log(6)), 1e-9)
    for ours in A, BlockToeplitzOperator(pair, n, method="fft"):
        assert_close(product(pair, ours.solve(b), n), b, 1e-9)
