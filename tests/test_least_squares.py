"""`lstsq` and `lstsq_toeplitz`, against NumPy's on the dense matrix."""

import gc
import pickle
import weakref

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from oracles import EPS, assert_close, draw, norm
from plans import decisions, set_threshold
from rectangles import made, operators
from scipy.linalg import LinAlgError, LinAlgWarning
from strategies import seeds

from hssop import (
    BlockToeplitzOperator,
    ToeplitzGridOperator,
    ToeplitzHSSOperator,
    kernels,
    lstsq_toeplitz,
    solve_toeplitz,
)
from hssop._dispatch import costs
from hssop._dispatch.plan import Algorithm, Task


def by_numpy(M, b, damp=0.0, rcond=None):
    """The solution, and the condition number of the singular values that count."""
    if damp:
        M = np.vstack([M, damp * np.eye(M.shape[1])])
        b = np.concatenate([b, np.zeros((M.shape[1], *b.shape[1:]))])
    x, _, rank, values = np.linalg.lstsq(M, b, rcond)
    return x, values[0] / values[rank - 1] if rank else 1.0


def assert_as_numpy(A, M, b, damp=0.0, rcond=None, rounding=20 * EPS):
    """Within the bound for a backward stable solver. Return the algorithm that was used."""
    with decisions() as found:
        x = A.lstsq(b, damp)
    expected, condition = by_numpy(M, b, damp, rcond)
    residual = norm(M @ expected - b) / (np.hypot(norm(M), damp) or 1)
    assert x.dtype == np.result_type(A.dtype, b)
    assert norm(x - expected) <= rounding * condition * (norm(expected) + condition * residual)
    return next(iter(found.algorithms(Task.LEAST_SQUARES)), None)


@pytest.fixture
def no_dense(monkeypatch):
    """As if the matrix were too large for it."""
    monkeypatch.setattr(costs, "dense_least_squares", lambda *_: costs.Cost(1e18, 0, 1e18))


@given(
    operators(),
    seeds,
    st.sampled_from([0, 0, 1e-3, 1, 1e3, 1e12]),
    st.sampled_from([float, complex]),
)
def test_any_small_matrix(pair, rng, damp, dtype):
    A, M = pair
    values = scipy.linalg.svdvals(M)
    if damp or not ((values > 1e-15 * values[0]) & (values < 1e-10 * values[0])).any():
        b = draw(rng, dtype, len(M), *rng.integers(1, 4, rng.integers(2)))
        assert_as_numpy(A, M, b, damp, None if damp else 1e-12, 1e-13)


@given(operators(30, ["random"]), seeds, st.sampled_from([0, 1e-7, 1e-2]))
def test_any_small_matrix_without_the_dense_method(pair, rng, damp):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(costs, "dense_least_squares", lambda *_: costs.Cost(1e18, 0, 1e18))
        assert_as_numpy(*pair, draw(rng, complex, pair[0].shape[0], 2), damp, rounding=1e-13)


def signal(kind, m, n, floor, rng):
    """Entries whose spectrum falls to about ``floor``."""
    lags, noise = np.arange(1 - n, m), rng.standard_normal(4 * (m + n))
    if kind == "blur":
        return np.exp(-((lags / 6) ** 2)) + 10 * floor * (lags == 0)
    if kind == "tones":
        return np.cos(0.3 * lags) + np.sin(0.71 * lags) + 30 * floor * noise[: len(lags)]
    gains = np.exp(-((np.fft.rfftfreq(len(noise)) / 0.05) ** 2)) + floor
    return np.fft.irfft(np.fft.rfft(noise) * gains)[: len(lags)]


@pytest.mark.parametrize(("m", "n"), [(1100, 350), (403, 400), (400, 400), (300, 900), (400, 401)])
@pytest.mark.parametrize(
    ("kind", "floor", "turn"),
    [
        ("coloured", 1e-4, 0),
        ("coloured", 1e-8, 1j),
        ("blur", 1e-10, 0),
        ("blur", 1e-10, 0.4j),
        ("tones", 3e-9, 0),
    ],
)
@pytest.mark.parametrize("dense", [True, False])
def test_the_condition_number_is_not_squared(m, n, kind, floor, turn, dense, request, rng):
    dense or request.getfixturevalue("no_dense")
    A, M = made("toeplitz", signal(kind, m, n, floor, rng) * np.exp(turn * np.arange(m + n - 1)), n)
    x = rng.standard_normal(n) if m >= n else M.conj().T @ rng.standard_normal(m)
    assert norm(A.lstsq(M @ x) - x) < 10 * norm(by_numpy(M, M @ x)[0] - x)
    assert_as_numpy(A, M, rng.standard_normal(m))


def test_a_large_residual_costs_no_more_than_it_does_numpy(no_dense, rng):
    A, M = made("toeplitz", signal("coloured", 2000, 300, 1e-5, rng), 300)
    x, noise, Q = rng.standard_normal(300), rng.standard_normal(2000), np.linalg.qr(M)[0]
    for _ in range(2):
        noise -= Q @ (Q.T @ noise)
    b, order = M @ x + noise, rng.permutation(2000)  # or NumPy would repeat the rounding in Q
    assert norm(A.lstsq(b) - x) < 5 * norm(by_numpy(M[order], b[order])[0] - x)
    assert norm(M @ A.lstsq(noise)) < 1e-9 * norm(noise)


def disc(radius):
    inside = np.hypot(*np.ogrid[-radius : radius + 1, -radius : radius + 1]) <= radius
    return inside / inside.sum()


def structured(name, rng):
    blur, streak = kernels.gaussian(4), np.triu(np.ones((3, 4))) / 9
    tree = ToeplitzHSSOperator(blur, 700)
    return {
        "tall": lambda: made("toeplitz", signal("coloured", 4000, 300, 1e-3, rng), 300)[0],
        "wide hankel": lambda: made("hankel", draw(rng, complex, 800), 700)[0],
        "tall blocks": lambda: made("blocks", draw(rng, complex, 700, 2, 3), 80)[0],
        "weighted": lambda: (
            scipy.sparse.diags_array(5.0 * (rng.random(4000) > 0.1)) @ structured("tall", rng)
        ),
        "nearly square": lambda: made("hankel", rng.standard_normal(1003), 500)[0],
        "square blocks": lambda: made("blocks", rng.standard_normal((499, 3, 2)), 300)[0],
        "tree": lambda: tree,
        "tree with gaps": lambda: tree.add_diagonal(1e-4j * rng.random(700)).restrict(
            rng.random(700) > 0.2
        ),
        "product of trees": lambda: tree @ ToeplitzHSSOperator(kernels.grunwald(1.5), 700),
        "inverse tree": lambda: tree.add_diagonal(0.01).inverse(),
        "wide tree": lambda: ToeplitzHSSOperator(blur, (450, 700), method="hss"),
        "block tree": lambda: BlockToeplitzOperator(
            lambda k: blur(k)[:, None, None] * np.ones((2, 2)), 300, method="hss"
        ),
        "root": lambda: ToeplitzHSSOperator(kernels.fgn(0.8), 500).cholesky(),
        "gram": lambda: 1e-3j * (U := structured("tall", rng)).T @ U,
        "rough with gaps": lambda: ToeplitzHSSOperator(rng.standard_normal(500)).restrict(
            rng.random(500) > 0.1
        ),
        "rough product": lambda: (H := made("hankel", draw(rng, complex, 599), 300)[0]) @ H,
        "rough inverse": lambda: made("toeplitz", draw(rng, complex, 799), 400)[0] ** -1,
        "disc": lambda: ToeplitzGridOperator(disc(2), (30, 24)),
        "streak": lambda: ToeplitzGridOperator(streak, (24, 30)),
        "complex, with gaps": lambda: ToeplitzGridOperator(streak + 0.1j, (24, 30)).restrict(
            rng.random(720) > 0.05
        ),
        "volume": lambda: ToeplitzGridOperator(rng.random((7, 7, 7)) / 170, (9, 9, 10)),
        "separable": lambda: ToeplitzGridOperator(
            np.outer([1, 3, 2j], [1, 4, 6, 4, 1]) / 90, (24, 30)
        ),
    }[name]()


@pytest.mark.parametrize(
    ("name", "damp", "algorithm"),
    [
        ("tall", 0, Algorithm.AUTOCORRELATION),
        ("wide hankel", 0, Algorithm.AUTOCORRELATION),
        ("wide hankel", 10, Algorithm.AUTOCORRELATION),
        ("tall blocks", 0, Algorithm.AUTOCORRELATION),
        ("weighted", 0, Algorithm.AUTOCORRELATION),
        ("nearly square", 0, Algorithm.CAUCHY_LIKE),
        ("square blocks", 1e-3, Algorithm.CAUCHY_LIKE),
        ("tree", 1e-7, Algorithm.AUGMENTED_TREE),
        ("tree with gaps", 1e-5, Algorithm.AUGMENTED_TREE),
        ("product of trees", 1e-3, Algorithm.AUGMENTED_TREE),
        ("inverse tree", 0, None),
        ("inverse tree", 1, Algorithm.AUGMENTED_TREE),
        ("wide tree", 1e-4, Algorithm.AUGMENTED_TREE),
        ("block tree", 1e-4, Algorithm.AUGMENTED_TREE),
        ("root", 0.1, Algorithm.CG),
        ("root", 1e-9, Algorithm.SHIFTED_SOLVES),
        ("gram", 1e-5, Algorithm.SHIFTED_SOLVES),
        ("rough with gaps", 1e-3, Algorithm.SHIFTED_SOLVES),
        ("rough product", 1e-9, Algorithm.SHIFTED_SOLVES),
        ("rough inverse", 1, Algorithm.CAUCHY_LIKE),
        ("disc", 0, Algorithm.SQUARE_SOLVE),
        ("disc", 1e-5, Algorithm.CAPACITANCE),
        ("streak", 1e-9, Algorithm.CAPACITANCE),
        ("complex, with gaps", 1e-4, Algorithm.CAPACITANCE),
        ("volume", 0.5, Algorithm.FAST_TRANSFORM),
        ("separable", 1e-6, Algorithm.KRONECKER),
    ],
)
def test_each_algorithm(name, damp, algorithm, no_dense, rng):
    A = structured(name, rng)
    M, b = A.toarray(), rng.standard_normal((A.shape[0], 3)) * [1, 0, 1e-5]
    assert assert_as_numpy(A, M, b, damp, rounding=1e-13) is algorithm
    assert assert_as_numpy(A, M, b[:, 0] + 1j * b[:, 2], damp, rounding=1e-13) is algorithm


@pytest.mark.parametrize("turn", [0, 0.3j])
def test_a_wide_hermitian_kernel_on_a_grid_is_shifted(turn, no_dense, monkeypatch, rng):
    monkeypatch.setattr(costs, "dense", lambda *_, **__: costs.Cost(1e10, 0, 0))
    A = ToeplitzGridOperator(lambda i, j: np.exp(turn * i - np.hypot(i, j) ** 1.9 / 50), (36, 35))
    used = assert_as_numpy(A, A.toarray(), rng.standard_normal(A.shape[0]), 1e-4)
    assert used is Algorithm.SHIFTED_SOLVES


def test_a_long_band_finds_its_tree(rng):
    taps, x = np.exp(-((np.arange(-10, 11) / 2.5) ** 2)), rng.standard_normal(60_000)
    A = ToeplitzHSSOperator((np.r_[taps, np.zeros(len(x) - 1)], np.zeros(len(x))))
    with decisions() as found:
        assert_close(A.lstsq(np.convolve(taps, x)), x, 1e-8)
    assert Algorithm.CAUCHY_LIKE not in found.algorithms(Task.LEAST_SQUARES)


def test_deblurring_with_true_edges(rng):
    picture, kernel, damp = rng.random((150, 130)), disc(4), 0.01
    seen = scipy.signal.convolve(picture, kernel, "same")
    x = ToeplitzGridOperator(kernel, seen.shape).lstsq(seen.ravel(), damp).reshape(seen.shape)
    residual = seen - scipy.signal.convolve(x, kernel, "same")
    assert_close(scipy.signal.correlate(residual, kernel, "same"), damp**2 * x, 1e-14)


@pytest.mark.parametrize(("m", "n"), [(3000, 500), (500, 3000), (600, 600)])
@pytest.mark.parametrize("damp", [0, 1e-30])
def test_a_rank_deficient_matrix_gets_the_shortest_solution(m, n, damp, rng):
    A, M = made("toeplitz", rng.standard_normal(40)[np.arange(m + n - 1) % 40], n)
    b = rng.standard_normal(m)
    assert_close(A.lstsq(b, damp), np.linalg.pinv(M, 1e-10) @ b, 1e-14)


def test_one_null_vector_is_enough(rng):
    """An odd antisymmetric matrix, and one on a grid."""
    c, b = np.r_[0, rng.standard_normal(900)], rng.standard_normal(901)
    assert_as_numpy(ToeplitzHSSOperator((c, -c)), scipy.linalg.toeplitz(c, -c), b)
    for kernel in [[1, 0, -1]], [[0, 1, 0], [1, 0, -1], [0, -1, 0]]:
        A = ToeplitzGridOperator(kernel, (17, 53))
        assert_as_numpy(A, A.toarray(), b)


@pytest.mark.parametrize("shape", [(50_000, 30_000), (30_000, 30_000)])
def test_past_the_dense_method_an_error_names_damp(shape):
    A, b = ToeplitzHSSOperator(lambda k: np.cos(k / 8), shape), np.cos(np.arange(shape[0]) / 8)
    with pytest.raises(LinAlgError, match=r"rank-deficient.*damp"):
        A.lstsq(b)
    shortest = np.cos(np.arange(shape[1]) / 8) * 2 / shape[1]
    assert_close(A.lstsq(b, 1e-3), shortest, 1e-7)
    with pytest.warns(LinAlgWarning, match="damp is lost in its rounding"):
        assert_close(A @ A.lstsq(b, 1e-40), b, 1e-9)


def test_an_iteration_that_does_not_converge_says_so(no_dense, monkeypatch, rng):
    set_threshold(monkeypatch, "PATIENCE", 1e7)
    A, b = structured("disc", rng) @ structured("streak", rng).H, rng.standard_normal(720)
    with pytest.warns(LinAlgWarning, match=r"has not converged.*Raise damp"):
        x = A.lstsq(b, 1e-7)
    assert norm(A @ x - b) < norm(b)
    with pytest.raises(LinAlgError, match="damp"):
        (made("toeplitz", rng.standard_normal(1440), 720)[0] @ A).lstsq(np.ones(721))


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize(("scale", "size"), [(1e-300, 1e-290), (1e300, 1e307), (1e-150, 1e150)])
@pytest.mark.parametrize("damp", [0, 0.5, 1e7])
def test_extreme_scales(dense, scale, size, damp, request, rng):
    dense or request.getfixturevalue("no_dense")
    diagonals, b = rng.standard_normal(49), rng.standard_normal(40)
    expected = np.linalg.solve(
        (M := made("toeplitz", diagonals, 10)[1]).T @ M + damp**2 * np.eye(10), M.T @ b
    )
    x = made("toeplitz", scale * diagonals, 10)[0].lstsq(size * b, scale * damp)
    assert_close(x * (scale / size), expected, 1e-13 * norm(expected))


def test_the_factors_are_kept_and_die_with_the_operator(no_dense, rng):
    A, b = structured("nearly square", rng), rng.standard_normal(504)
    before, x = A.nbytes, A.lstsq(b)
    with decisions() as found:
        assert_close(A.lstsq(b), x, 1e-12)
    assert not found.declined(Task.LEAST_SQUARES)
    assert A.nbytes > before + 1e6 > len(pickle.dumps(A))
    gc.disable()
    try:
        matrix = weakref.ref(A._matrix)
        del A
        assert matrix() is None
    finally:
        gc.enable()


def test_batches(rng):
    c, r, b = (
        rng.standard_normal((3, 1, 7)),
        draw(rng, complex, 2, 4),
        rng.standard_normal((2, 7, 5)),
    )
    x = lstsq_toeplitz((c, r), b, 0.1)
    assert x.shape == (3, 2, 4, 5)
    for i, j in np.ndindex(3, 2):
        assert_close(x[i, j], by_numpy(scipy.linalg.toeplitz(c[i, 0], r[j]), b[j], 0.1)[0], 1e-13)
    z = draw(rng, complex, 7)
    assert_close(lstsq_toeplitz(c[:, 0], z), solve_toeplitz(c[:, 0], z), 1e-11)
    assert_close(lstsq_toeplitz(z, z), solve_toeplitz(z, z), 1e-12)
    assert_close(lstsq_toeplitz([1, 1], [1, 3]), [1, 1], 1e-15)


@pytest.mark.parametrize(("m", "n"), [(1, 1), (9, 4), (4, 9), (200, 200), (900, 150)])
@pytest.mark.parametrize("scale", [1, 1e-305, 1e303])
def test_a_batch_of_any_size_rank_and_scale(m, n, scale, rng):
    diagonals = [rng.standard_normal(m + n - 1), np.ones(m + n - 1), np.zeros(m + n - 1)]
    diagonals, b = np.array(diagonals), draw(rng, complex, m)
    x = lstsq_toeplitz(
        (scale * diagonals[:, n - 1 :], scale * diagonals[:, n - 1 :: -1]), scale * b
    )
    for found, own in zip(x, diagonals, strict=True):
        assert_close(found, np.linalg.pinv(made("toeplitz", own, n)[1], 1e-10) @ b, 1e-10)


@pytest.mark.parametrize(("m", "n", "k"), [(0, 3, 2), (3, 0, 2), (3, 2, 0)])
def test_empty_input(m, n, k):
    assert_close(lstsq_toeplitz((np.ones(m), np.ones(n)), np.ones((m, k))), np.zeros((n, k)), 0)
    assert ToeplitzHSSOperator([2, 1]).restrict([]).lstsq(np.ones((0, k))).shape == (0, k)


def test_a_singular_solve_points_to_it():
    with pytest.raises(LinAlgError, match="lstsq"):
        ToeplitzHSSOperator([1, 1]).solve([1, 2])
    with pytest.raises(LinAlgError, match="lstsq_toeplitz"):
        solve_toeplitz([1, 1], [1, 2])
    with pytest.raises(ValueError, match="lstsq_toeplitz"):
        solve_toeplitz(([1, 1, 2], [1, 3]), [1, 2])


@pytest.mark.parametrize(
    ("b", "damp", "error", "message"),
    [
        ([1, 2], 0, ValueError, r"b must have shape \(3,\)|3 rows, but b has 2"),
        ([1, np.nan, 2], 0, ValueError, "b must be finite, but is nan at index 1"),
        (np.ma.masked_equal([1, 2, 3], 2), 0, ValueError, "masked"),
        ([1, 2, 3], -1, ValueError, "damp must not be negative"),
        ([1, 2, 3], np.inf, ValueError, "damp must be finite"),
        ([1, 2, 3], 1j, TypeError, "damp must be real"),
        ([1, 2, 3], [1, 2], TypeError, "damp must be a number"),
        ([1e308] * 3, 0, OverflowError, "solution overflows"),
    ],
)
def test_bad_input(b, damp, error, message):
    pair = [0.1, 0.2, 0.1], [0.1, 0.3]
    A = ToeplitzHSSOperator(pair)
    for call in A.lstsq, lambda *given: lstsq_toeplitz(pair, *given):
        with pytest.raises(error, match=message):
            call(b, damp)
    assert_close(A.lstsq(A @ [1, 2]), [1, 2], 1e-14)
