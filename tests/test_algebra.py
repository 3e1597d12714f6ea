"""Sums, products and powers: what they keep, what they cost, and what they refuse."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg as sla
from oracles import FFTMatrix, assert_close, backward_error, dense, norm
from scipy.linalg import LinAlgError, LinAlgWarning
from scipy.sparse import diags_array, eye_array
from strategies import tree

from hssop import CompressionError, HSSOperator, ToeplitzHSSOperator, kernels

N = 600
FGN, GRUNWALD = kernels.fgn(0.8), kernels.grunwald(1.5)
DENSE_T, DENSE_G = dense(FGN, N), dense(GRUNWALD, N)


@pytest.fixture(scope="module")
def T():
    return tree(FGN, N, leaf_size=32)


@pytest.fixture(scope="module")
def G():
    return tree(GRUNWALD, N, leaf_size=32)


def combined(A):
    """The entries of the combined form, less a row and a column. `toarray` does not use it."""
    return A.restrict(range(1, A.shape[0])).toarray()


def needed_ranks(M, leaf, tolerance):
    """The largest numerical rank of a block row, at each level."""
    ranks = []
    while leaf < len(M):
        blocks = (
            np.delete(M[at : at + leaf], slice(at, at + leaf), 1) for at in range(0, len(M), leaf)
        )
        ranks.append(max(np.linalg.matrix_rank(block, tolerance) for block in blocks))
        leaf *= 2
    return ranks


@pytest.mark.parametrize("layers", [1, 7, N], ids=["constant", "layered", "graded"])
def test_a_diffusion_step_as_the_textbook_writes_it(build, layers, rng):
    left, right = (10 ** rng.uniform(-3, 0, layers)[np.arange(N) * layers // N] for _ in "lr")
    G, b = build(GRUNWALD, N), rng.standard_normal(N)
    A = eye_array(N) - 25 * (diags_array(left) @ G + diags_array(right) @ G.T)
    M = np.eye(N) - 25 * (left[:, None] * DENSE_G + right[:, None] * DENSE_G.T)
    assert_close(A.solve(b), np.linalg.solve(M, b), 1e-10)
    assert_close(A.slogdet(), np.linalg.slogdet(M), 1e-9)


def test_a_loose_expression_preconditions_a_tight_one(rng):
    n = 5000
    D, b, steps = diags_array(10 ** rng.uniform(-3, 0, n)), rng.standard_normal(n), []
    tight, loose = (tree(GRUNWALD, n, rtol=rtol) for rtol in (1e-12, 1e-5))
    A, P = (eye_array(n) - 70 * (D @ G + 2 * D @ G.T) for G in (tight, loose))
    options = {"callback": steps.append, "callback_type": "pr_norm", "rtol": 1e-10}
    x, info = sla.gmres(A, b, M=P.inverse(), **options)
    assert info == 0
    assert len(steps) <= 5
    assert_close(x, A.solve(b), 1e-8)
    assert 2 * max(P.ranks) < max(A.ranks) + 10


def test_tikhonov_against_an_fft(rng):
    n, blur = 50_001, (lambda k: (1 + k) ** -1.5, lambda k: 0 * k)
    T, exact, b = tree(blur, n), FFTMatrix(blur, n), rng.standard_normal(n)
    A = T.T @ T + 1e-3 * eye_array(n)
    x = A.solve(b)
    assert_close(exact.times(exact.times(x), adjoint=True) + 1e-3 * x, b, 1e-9)
    assert max(A.ranks) <= max(T.ranks)


def test_making_one_combines_and_factors_nothing(rng):
    T, G, D = tree(FGN, N), tree(GRUNWALD, N), diags_array(rng.uniform(1, 2, N))
    before = T.nbytes + G.nbytes + 8 * N
    A = (2 * (D @ T + G**3 - T**-1) @ G).add_diagonal(1)
    assert "lazy" in repr(A)
    assert A.nbytes < 1.01 * before
    A.solve(np.ones(N))
    assert (held := A.nbytes) > 2 * before
    A.slogdet()
    A.solve(np.ones(N))
    assert A.nbytes == held


def test_a_sum_on_the_same_bases_has_their_ranks(T, G):
    assert (T + T).ranks == (T + 3 * T).ranks == T.ranks
    assert (2 * G + 3 * G.T).add_diagonal(1).ranks == G.ranks


@pytest.mark.parametrize("per_row", [False, True], ids=["shared", "per row"])
def test_ten_operations_stay_near_the_ranks_needed(T, G, per_row):
    d = 1 + per_row * np.sin(np.arange(N) / 50) / 2
    A, M = T / 20, DENSE_T / 20
    for _ in range(5):
        A, M = diags_array(d / 4) @ A @ G + T / 20, d[:, None] / 4 * M @ DENSE_G + DENSE_T / 20
    assert_close(combined(A), M[1:, 1:], 1e-11 * norm(M))
    assert max(A.ranks) <= max(needed_ranks(M, 32, 1e-14 * norm(M))) + 4


def test_what_cancels_leaves_no_rank(T, G):
    assert max((T.inverse() @ T).ranks) == max((T - T).ranks) == 0
    for A in T @ T.inverse() @ T, T + G @ G - G @ G:
        assert max(A.ranks) <= max(T.ranks)
        assert_close(combined(A), DENSE_T[1:, 1:], 1e-9)


def test_cancellation_is_honest(build):
    T, b = build(FGN, N), np.ones(N)
    nothing, rounding = T - T, T.inverse() @ T - eye_array(N)
    assert min(nothing.error_estimate, rounding.error_estimate) >= 1
    with pytest.raises(LinAlgError, match="singular"):
        nothing.solve(b)
    with pytest.warns(LinAlgWarning, match="no digit"):
        rounding.add_diagonal(1e-14).solve(b)
    nearly = build(kernels.fgn(0.8 + 1e-7), N) - T
    exact = dense(kernels.fgn(0.8 + 1e-7), N) - DENSE_T
    assert 1e-11 < nearly.error_estimate < 1e-5
    assert norm(combined(nearly) - exact[1:, 1:]) <= 10 * nearly.error_estimate * norm(exact)


SCALES = {
    "smooth": 10 ** np.linspace(-8, 8, N),
    "scattered": 10 ** np.random.default_rng(1).uniform(-8, 8, N),
    "layered": np.where(np.arange(N) % 200 < 70, 1e-8, 1e8),
    "underflowing": 1e8 * np.exp(-((np.arange(N) / 11 - 27) ** 2) * 1.1),
    "with zeros": np.where(np.arange(N) % 200 < 70, 0, 10 ** np.linspace(-8, 8, N)),
}
BAND = diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(N, N))
SCALED = {  # each with the scale of its columns
    "I + D T": lambda D, T, G, one, d: (one + D @ T, 1),
    "I + T D": lambda D, T, G, one, d: (one + T @ D, np.maximum(d, 1)),
    "I + D T D": lambda D, T, G, one, d: (one + D @ T @ D, np.maximum(d, 1)),
    "diffusion": lambda D, T, G, one, d: (one - (D @ G + 2 * D @ G.T), 1),
    "D T G - D - I": lambda D, T, G, one, d: (D @ T @ G - D - one, 1),
    "(T + D) G - I": lambda D, T, G, one, d: ((T + D) @ G - one, 1),
    "I + (T + D)²": lambda D, T, G, one, d: (one + (T + D) @ (T + D), np.maximum(d, 1)),
    "a scaled band": lambda D, T, G, one, d: (D @ BAND + T, 1),
    "a scaled sum": lambda D, T, G, one, d: ((D + one / 1e8) @ (T - G), 1),
}


@pytest.mark.parametrize("scales", SCALES)
@pytest.mark.parametrize("expression", SCALED)
def test_badly_scaled_rows_keep_their_accuracy(build, scales, expression, rng):
    d, write = SCALES[scales], SCALED[expression]
    A, columns = write(diags_array(d), build(FGN, N), build(GRUNWALD, N), eye_array(N), d)
    M = write(np.diag(d), DENSE_T, DENSE_G, np.eye(N), d)[0]
    x = rng.standard_normal(N)
    assert_close(A.solve(M @ (x / columns)) * columns, x, 1e-8)
    rows = np.abs(M / columns).max(axis=1)
    logdet = np.linalg.slogdet(M / columns / rows[:, None])[1] + np.log(rows * columns).sum()
    assert_close(A.slogdet().logabsdet, logdet, 1e-7)


@pytest.mark.parametrize("scales", ["scattered", "layered"])
def test_a_band_may_have_badly_scaled_columns(T, scales, rng):
    d, x = SCALES[scales], rng.standard_normal(N)
    M, columns = BAND.toarray() * d + DENSE_T, np.maximum(d, 1)
    assert_close((BAND @ diags_array(d) + T).solve(M @ (x / columns)) * columns, x, 1e-8)


def test_a_zero_coefficient_makes_a_product_singular(T):
    A = diags_array(np.arange(N) / 7) @ T
    assert A.slogdet() == (0, -np.inf)
    for singular in A.inverse, lambda: A.solve(np.ones(N)), lambda: A**-1 @ np.ones(N):
        with pytest.raises(LinAlgError, match="singular"):
            singular()
    assert_close(A @ np.ones(N), np.arange(N) / 7 * DENSE_T.sum(axis=1), 1e-8)


def test_terms_that_are_zero(build, rng):
    T, D, b = build(FGN, N), diags_array(rng.uniform(1, 2, N)), rng.standard_normal(N)
    for zero in D @ (0 * T), 0 * T @ D, D @ (T - T), (T - T) @ T, 0 * T @ T + D @ T * 0:
        assert_close((eye_array(N) + zero).solve(b), b, 1e-14)
    assert (0 * T @ T).count_eigenvalues(1) == N


def test_a_negative_power_of_a_singular_matrix():
    with pytest.raises(LinAlgError, match="singular"):
        (tree([1, 1, 1, 1]) ** -1).slogdet()


def test_an_inverse_is_judged_without_its_weights(T):
    assert (diags_array(SCALES["smooth"]) @ T).inverse().error_estimate < 1e-8


def test_a_product_at_a_trillion_matches_the_closed_form():
    n = 10**12
    P, Q = tree(lambda k: 0.5**k, n), tree(lambda k: 0.8**k, n, leaf_size=8)
    logdet = (n - 1) * (np.log(1 - 0.5**2) + np.log(1 - 0.8**2))
    # The sum must combine the product, which alone is solved by its factors.
    for A, expected in (P @ Q, logdet), (P @ Q + P @ Q, logdet + n * np.log(2)):
        assert_close(A.slogdet(), (1, expected), 1e-13 * abs(logdet))
        assert A.error_estimate < 1e-13
        assert A.nbytes < 10**7
    assert_close((P**1_000_001).slogdet()[1] / (n - 1), 1_000_001 * np.log(0.75), 1e-8)
    assert_close((P**-2).block(n // 3, n // 3 + np.arange(4)), np.array([33, -20, 4, 0]) / 9, 1e-13)
    assert_close(Q.trace_solve(P @ Q + Q) / n, 2, 1e-12)


def test_entries_near_the_diagonal_survive_a_huge_norm():
    n, first, second = 10**11, kernels.fgn(0.9), kernels.arfima(0.45)
    A = tree(first, n) + tree(second, n)
    whole = tree(first + second, n)
    assert_close(A.slogdet().logabsdet / whole.slogdet().logabsdet, 1, 1e-10)
    assert max(A.ranks) <= max(whole.ranks)


HERMITIAN = {
    "A.H @ A": lambda A, H, D, B, adj: adj(A) @ A,
    "A + A.H": lambda A, H, D, B, adj: A + adj(A),
    "multiples": lambda A, H, D, B, adj: 0.3 * adj(A) @ A + (2j * A - 2j * adj(A)),
    "D @ H @ D": lambda A, H, D, B, adj: D @ H @ D.copy(),
    "B.H @ H @ B": lambda A, H, D, B, adj: adj(B) @ H @ B - D,
    "nested": lambda A, H, D, B, adj: adj(A @ H + D) @ (A @ H + D) + H @ H,
    "a pair": lambda A, H, D, B, adj: A @ D @ H + H @ D @ adj(A),
}


@pytest.mark.parametrize("expression", HERMITIAN)
def test_hermitian_results_are_known_to_be(T, expression, rng):
    kernel = (lambda k: np.exp(0.3j * k) / (1 + k), lambda k: 0.5**k)
    D = diags_array(rng.uniform(1, 2, N))
    B = diags_array([rng.random(N), 1j * rng.random(N - 2)], offsets=[0, 2])

    def adjoint(A):
        return A.H if isinstance(A, HSSOperator) else A.conj().T

    A = HERMITIAN[expression](tree(kernel, N), T, D, B, adjoint)
    M = HERMITIAN[expression](dense(kernel, N), DENSE_T, D.toarray(), B.toarray(), adjoint)
    assert A.H is A
    values = np.linalg.eigvalsh(M)
    assert A.count_eigenvalues(values[399:401].mean()) == 400


def test_a_result_may_be_hermitian_by_its_values_alone(build):
    T, G, D = build(FGN, N), build(GRUNWALD, N), diags_array(np.linspace(1, 2, N))
    mirror, d = build(GRUNWALD[::-1], N, t0=-1.5), D.diagonal()
    for A, M in [
        (-(G + mirror), -DENSE_G - DENSE_G.T),
        (T @ T.add_diagonal(1), DENSE_T @ DENSE_T + DENSE_T),
        ((3 * D) @ T @ D, 3 * d[:, None] * DENSE_T * d),
    ]:
        W = A.sqrt_factor().toarray()
        assert_close(W @ W.T, M, 1e-11 * norm(M))
    pinned = diags_array(np.where(np.arange(N) == 0, 1e17, 1.0))
    for A in T @ G, T @ D, T + 1e-9 * G, 1j * (T + T), pinned - G, pinned @ (T - G) @ pinned:
        with pytest.raises(LinAlgError, match="not Hermitian"):
            A.sqrt_factor()


def test_sums_of_toeplitz_matrices_are_toeplitz(build):
    A = build(FGN, N) - build(GRUNWALD, N) - build(GRUNWALD, N).T + BAND
    M = DENSE_T - DENSE_G - DENSE_G.T + BAND
    assert isinstance(A, ToeplitzHSSOperator)
    assert_close(A.cholesky().toarray(), np.linalg.cholesky(M), 1e-10)
    leaves, parents, *_ = (A + build(GRUNWALD, N)).generators
    size, M = leaves.size, M + DENSE_G
    assert_close(leaves.D, M[:size, :size], 1e-11)
    assert_close(leaves.U @ parents.B[1] @ leaves.U.T, M[size : 2 * size, :size], 1e-10)
    assert not isinstance(A @ A, ToeplitzHSSOperator)


LARGE = 4200  # past what is combined as a dense array


@pytest.fixture(scope="module")
def rough():
    sides = np.random.default_rng(2).standard_normal((4, LARGE)) / 70
    sides[:, 0] = 5
    pairs = tuple(sides[:2]), tuple(sides[2:])
    return [(ToeplitzHSSOperator(pair, max_rank=64), dense(pair, LARGE)) for pair in pairs]


def test_rough_operands_need_no_tree_for_sums_or_products(rough, rng):
    (F, M), (E, K) = rough
    T, H, d = tree(FGN, LARGE), dense(FGN, LARGE), rng.uniform(1, 2, LARGE)
    D, keep = diags_array(d), np.arange(LARGE) % 300 > 0
    assert isinstance(F + 2 * E.T, ToeplitzHSSOperator)
    x = rng.standard_normal(LARGE)
    for A, b in [
        (F + 2 * E.T, M @ x + 2 * x @ K),
        (
            T.add_diagonal(d) + F - eye_array(LARGE, k=1),
            H @ x + d * x + M @ x - np.append(x[1:], 0),
        ),
        (D @ F + eye_array(LARGE), d * (M @ x) + x),
        (diags_array(d**10) @ F + eye_array(LARGE), d**10 * (M @ x) + x),
        (F @ D @ E**2, M @ (d * (K @ (K @ x)))),
    ]:
        assert (A.method, A.ranks) == ("fft", (0,))
        assert_close(A.solve(b), x, 1e-10)
    b = ((M + K) @ (x * keep))[keep]
    assert_close((F.restrict(keep) + E.restrict(keep)).solve(b), x[keep], 1e-10)


def test_smooth_fft_operands_build_their_trees(rng):
    G, x = ToeplitzHSSOperator(GRUNWALD, LARGE, method="fft"), rng.standard_normal(LARGE)
    M = dense(GRUNWALD, LARGE)
    assert_close((G.T @ G + eye_array(LARGE)).solve(M @ x @ M + x), x, 1e-10)


def test_the_estimate_allows_for_the_trees_of_fft_operands(rng):
    F, x = ToeplitzHSSOperator(FGN, LARGE, method="fft", rtol=1e-5), rng.standard_normal(LARGE)
    b = (A := F @ F + 1000 * eye_array(LARGE)) @ x
    assert 1e-12 < norm(A @ A.solve(b) - b) / norm(b) < 100 * A.error_estimate
    assert (F + F).error_estimate < 1e-14


def test_without_a_combined_form_products_still_work(rough, rng):
    (F, M), (E, K) = rough
    T, H = tree(FGN, LARGE + 1), dense(FGN, LARGE + 1)
    P = ToeplitzHSSOperator.from_proxy_points(
        lambda k: 1 / (1 + k), LARGE, levels=3, points=32, rank=20
    )
    x, smaller = rng.standard_normal(LARGE), H[1:, 1:]
    for A, y, cause in [
        (F @ E + F, M @ (K @ x + x), "random noise"),
        (T.restrict(range(LARGE)) + T.restrict(range(1, LARGE + 1)), 2 * smaller @ x, "gaps"),
        (P @ tree(FGN, LARGE) + P, P @ (smaller @ x + x), "do not nest"),
    ]:
        with pytest.raises(CompressionError, match=f"{cause}.*Products with the result still work"):
            A.solve(x)
        assert_close(A @ x, y, 1e-10 * norm(y))
        assert A.error_estimate < 1e-6
    assert_close((P + tree(FGN, LARGE)).solve(P @ x + smaller @ x), x, 1e-6)


@pytest.mark.parametrize("share", [0.99, 0.3])
def test_equal_gaps_and_unequal_leaves_past_the_dense_limit(share, rng):
    keep = rng.random(n := int(1.1 * LARGE / share)) < share
    T = tree(FGN, n, leaf_size=16).restrict(keep)
    G = tree(GRUNWALD, n, leaf_size=128).add_diagonal(1j * rng.random(n)).restrict(keep)
    B = diags_array([rng.random(keep.sum() - 3)], offsets=[3])
    x = rng.standard_normal(keep.sum())
    A = T.inverse() + B @ T / 50 - G @ T
    assert_close(A.solve(T.solve(x) + B @ (T @ x) / 50 - G @ (T @ x)), x, 1e-8)


def test_periodic_gaps_do_not_make_a_result_toeplitz(rng):
    """Its nodes are all alike, but a later sum must not take it by its first column."""
    first, second = (np.arange(640) % 4 != phase for phase in (1, 2))
    T, F, H = tree(FGN, 640), ToeplitzHSSOperator(FGN, 640, method="fft"), dense(FGN, 640)
    one, b, M = eye_array(480), rng.standard_normal(480), H[np.ix_(first, first)]
    A = (T.restrict(first) + T.restrict(second)) @ one + ToeplitzHSSOperator(
        H[0, :480], method="fft"
    )
    assert_close(
        A.solve(b), np.linalg.solve(M + H[np.ix_(second, second)] + H[:480, :480], b), 1e-10
    )
    A = (T.restrict(first) + eye_array(480, k=1)) @ one + F.restrict(first)
    assert_close(combined(A), (2 * M + np.eye(480, k=1))[1:, 1:], 1e-11)


def test_the_caller_may_change_a_sparse_operand_afterwards(T, rng):
    d = rng.uniform(1, 2, N)
    D = diags_array(d)
    A, B, M = D @ T, (T + T).add_diagonal(d), d[:, None] * DENSE_T
    expected = 2 * DENSE_T + np.diag(d)
    D.data[:] = d[:] = np.nan
    assert_close(A.toarray(), M, 1e-10)
    assert_close(B.toarray(), expected, 1e-10)


@pytest.mark.parametrize("kind", ["bsr", "coo", "csc", "csr", "dia", "dok", "lil"])
@pytest.mark.parametrize("dtype", [bool, np.uint8, np.float32, np.complex64])
def test_any_sparse_format_and_type(kind, dtype, rng):
    M = np.triu(np.tril(rng.integers(0, 3, (50, 50)), 32), -2).astype(dtype)
    T, H = tree(FGN, 50), dense(FGN, 50)
    for family in "array", "matrix":
        B = getattr(scipy.sparse, f"{kind}_{family}")(M)
        assert_close(combined(B @ T - T @ B - B), (M @ H - H @ M - M)[1:, 1:], 1e-12)


def test_stored_zeros_do_not_widen_a_band(T):
    B = scipy.sparse.coo_array(([0.0, 2.0, 1.0], ([0, 5, 5], [N - 1, 6, 6])), (N, N))
    assert_close((T + B).block(5, 6), DENSE_T[5, 6] + 3, 1e-12)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda T: T @ eye_array(N, 3), "not square.*partial_matvec"),
        (lambda T: eye_array(3, N) @ T, "not square.*aslinearoperator"),
        (lambda T: T + scipy.sparse.coo_array(np.ones(N)), "not square"),
        (lambda T: T @ eye_array(N, k=33), "narrowly banded.*at 33.*aslinearoperator"),
        (lambda T: eye_array(N, k=-N + 1).tocsr() + T, "narrowly banded.*ToeplitzHSSOperator"),
        (lambda T: T + DENSE_T, "dense array.*add_diagonal.*aslinearoperator"),
        (lambda T: DENSE_T - T, "dense array"),
        (lambda T: T - 1, "number.*add_diagonal"),
        (lambda T: T + eye_array(N + 1), "shape mismatch"),
        (lambda T: T @ tree([1, 2]), "shape mismatch"),
        (lambda T: T + diags_array([np.r_[1, np.inf, 2 : N - 1]], offsets=[1]), r"inf at \(1, 2\)"),
        (lambda T: T**0.5, "whole number"),
        (lambda T: T**1j, "whole number"),
        (lambda T: T**np.inf, "whole number"),
        (lambda T: 1e200 * (1e200 * (T + T)), "overflows"),
    ],
)
def test_what_cannot_be_an_operand(T, write, message):
    with pytest.raises(ValueError, match=message):
        write(T)


def test_extreme_scales(T, rng):
    b, one = rng.standard_normal(N), eye_array(N)
    expected = np.linalg.solve(DENSE_T @ DENSE_T + np.eye(N), b)
    assert_close(((1e-200 * T) @ (1e200 * T) + one).solve(b), expected, 1e-8)
    assert_close(((1e-200 * T) @ (1e-200 * T) + one).solve(b), b, 1e-15)
    huge = (1e200 * T) @ (1e200 * T)
    assert_close(huge.slogdet()[1], 2 * np.linalg.slogdet(DENSE_T)[1] + 400 * N * np.log(10), 1e-8)
    for A in huge, huge + one:
        with pytest.raises(OverflowError, match="scale its operands"):
            A.solve(b)


def test_empty_operands(T):
    A = T.restrict([])
    for result in A + A, A @ A + eye_array(0), A**-2:
        assert result.solve([]).shape == (0,)
        assert result.slogdet() == (1, 0)


@pytest.mark.filterwarnings("ignore::FutureWarning")  # SciPy 1.18's, at a column given to matvec
def test_what_scipys_sums_and_products_offer(T, G, rng):
    x, product = rng.standard_normal(N), DENSE_T @ DENSE_G
    assert ((T + G).args, (T @ G).args, (T * G).args, (G**3).args) == (*[(T, G)] * 3, (G, 3))
    assert (T @ G).H.args == (G.H, T)
    assert (G**2).T.args == (G.T, 2)
    assert (2 * (A := T - G)).args == (A, 2)
    assert not hasattr(T, "args")
    assert_close((T - G).args[1] @ x, -DENSE_G @ x, 1e-10)
    A = T.dot(G)
    assert_close(A(x), product @ x, 1e-10)
    assert_close(A.matvec(x[:, None]), product @ x[:, None], 1e-10)
    assert_close((-A / 2).rmatvec(x), -x @ product / 2, 1e-10)
    assert_close(A @ DENSE_G, product @ DENSE_G, 1e-10)
    assert_close(T**0 @ x, x, 0)
    assert_close(sum([T, G, T]) @ x, (2 * DENSE_T + DENSE_G) @ x, 1e-10)
    assert_close(
        sla.expm_multiply(G + G.T, x, traceA=-3 * N),
        scipy.linalg.expm(DENSE_G + DENSE_G.T) @ x,
        1e-10,
    )


def test_a_long_sum_is_not_deep(rng):
    terms = [tree(lambda k, r=rho: r**k, 40) for rho in np.linspace(0.1, 0.9, 12)]
    A, b = sum(terms * 200), rng.standard_normal(40)
    assert backward_error(200 * sum(term.toarray() for term in terms), A.solve(b), b) < 1e-14


@pytest.mark.parametrize(
    ("step", "count"),
    [(lambda S, B: S + B, 300), (lambda S, B: S @ B, 200), (lambda S, B: S @ B / 3 + B, 100)],
    ids=["sum", "product", "horner"],
)
def test_expressions_go_as_deep_as_scipys(step, count, rng):
    pair, x = (lambda k: 0.3**k / 2, lambda k: 0.1**k), rng.standard_normal(40)
    A, M = (B := tree(pair, 40)), (K := dense(pair, 40))
    for _ in range(count):
        A, M = step(A, B), step(M, K)
    assert_close(A @ x, M @ x, 1e-11 * norm(M))
    assert_close(A.rmatvec(x), x @ M, 1e-11 * norm(M))


def test_with_another_operator_the_result_is_scipys(T, rng):
    other, x = sla.aslinearoperator(DENSE_G), rng.standard_normal(N)
    for A, M in [
        (T + other, DENSE_T + DENSE_G),
        (T - other, DENSE_T - DENSE_G),
        (other - T @ T, DENSE_G - DENSE_T @ DENSE_T),
        ((T + T) @ other, 2 * DENSE_T @ DENSE_G),
        (other @ T, DENSE_G @ DENSE_T),
    ]:
        assert not isinstance(A, HSSOperator)
        assert_close(A @ x, M @ x, 1e-9)
