"""Rectangular and Hankel operators: all but least squares."""

import pickle

import dask.array
import numpy as np
import pandas as pd
import pylops
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse
import scipy.sparse.linalg as sla
from hypothesis import given
from oracles import assert_close, draw, norm
from rectangles import dense_blocks, made, operators
from scipy.linalg import LinAlgError
from strategies import seeds

from hssop import (
    AccuracyWarning,
    BlockToeplitzOperator,
    CompressionError,
    HankelOperator,
    HSSOperator,
    ToeplitzGridOperator,
    ToeplitzHSSOperator,
    kernels,
)

KINDS = "toeplitz", "hankel", "blocks"


def example(kind, m, n, rng, dtype=float, **options):
    return made(kind, draw(rng, dtype, m + n - 1, *(2, 3) * (kind == "blocks")), n, **options)


@given(operators(), seeds)
def test_products_and_entries(pair, rng):
    A, M = pair
    (m, n), tolerance = M.shape, 1e-12 * norm(M)
    x, y = draw(rng, complex, n, 2), rng.standard_normal(m)
    rows, columns = rng.integers(-m, m, 20), rng.integers(-n, n, 3)
    unit = scipy.sparse.coo_array(([2.0], ([n - 1], [0])), shape=(n, 1))
    assert A.shape == M.shape
    for found, expected in [
        (A.toarray(), M),
        (A @ x, M @ x),
        (A.matvec(x[:, 0]), M @ x[:, 0]),
        (y @ A, y @ M),
        (A.rmatvec(y), y @ M.conj()),
        (A.T.toarray(), M.T),
        ((-2j * A.H).toarray(), -2j * M.conj().T),
        (A.diagonal(), M.diagonal()),
        (A.block(rows, columns), M[np.ix_(rows, columns)]),
        (A.block(slice(None, None, -2), -1), M[::-2, -1]),
        (A.partial_matvec(x, rows), (M @ x)[rows]),
        (A.partial_matvec(x, -1), (M @ x)[-1]),
        (A.partial_matvec(unit, rows[:2]), 2 * M[rows[:2], -1:]),
        (A.lazy_matvec(x)[::-1], (M @ x)[::-1]),
        (pickle.loads(pickle.dumps(A)) @ x, M @ x),
    ]:
        assert_close(found, expected, 10 * tolerance)


@pytest.mark.parametrize(
    ("m", "n"),
    [(1, 30_000), (70_000, 3), (900, 20_000), (9000, 2100), (70_001, 66_000), (3000, 150_000)],
)
@pytest.mark.parametrize("support", ["all", "band", "corner", "far corner"])
@pytest.mark.parametrize("dtype", [float, complex])
def test_long_products(m, n, support, dtype, rng):
    diagonals, x = draw(rng, dtype, m + n - 1), draw(rng, dtype, n)
    start = {"band": max(n - 20, 0), "corner": 0, "far corner": len(diagonals) - 700}.get(support)
    if start is not None:
        diagonals[:start], diagonals[start + (40 if support == "band" else 700) :] = 0, 0
    A = ToeplitzHSSOperator((diagonals[n - 1 :], diagonals[n - 1 :: -1]))
    assert_close(A @ x, scipy.signal.fftconvolve(diagonals, x, "valid"), 1e-10)


@given(operators(12), operators(12), seeds)
def test_sums_and_products(first, second, rng):
    (A, M), (B, N) = first, second
    link, L = made("toeplitz", rng.standard_normal(M.shape[1] + len(N) - 1), len(N))
    same, S = made("hankel", rng.standard_normal(sum(M.shape) - 1), M.shape[1])
    weights = rng.standard_normal(len(M))
    for found, expected in [
        (A @ link @ B, M @ L @ N),
        ((A @ link).H * 3, 3 * (M @ L).conj().T),
        (A - 2 * A, -M),
        (A + same - A, S),
        ((same + A) @ A.H, (S + M) @ M.conj().T),
        (scipy.sparse.diags_array(weights) @ A, weights[:, None] * M),
        (1j * A.H @ A, 1j * M.conj().T @ M),
        ((A.H @ A).add_diagonal(2).T, M.T @ M.conj() + 2 * np.eye(M.shape[1])),
        ((0 * A) @ link, 0 * M @ L),
    ]:
        tolerance = 1e-11 * (1 + norm(M)) ** 2 * (1 + norm(N)) * norm(L)
        assert isinstance(found, HSSOperator)
        assert str(found.shape[0]) in repr(found)
        assert_close(pickle.loads(pickle.dumps(found)).toarray(), expected, tolerance)
        assert_close(found.H.toarray(), expected.conj().T, tolerance)
        assert_close(found.diagonal(), expected.diagonal(), tolerance)


@pytest.mark.parametrize("kind", KINDS)
def test_what_keeps_the_structure_keeps_the_class(kind, method, rng):
    A, _ = example(kind, 7, 5, rng, method=method)
    assert {type(each) for each in (A.T, 2 * A, A + A, A.H - A.T)} == {type(A)}
    assert type(A.H @ A) is HSSOperator
    assert kind != "blocks" or (A.channels, A.H.channels) == (2, 3)


def test_an_operator_on_a_grid_times_a_rectangle_has_no_grid(rng):
    G, (A, M) = ToeplitzGridOperator([[1, 2, 3]], (2, 3)), example("toeplitz", 6, 4, rng)
    assert not hasattr(G @ A, "grid")
    assert_close((G @ A).lstsq(np.ones(6)), np.linalg.lstsq(G.toarray() @ M, np.ones(6))[0], 1e-12)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [float, complex])
def test_scipys_solvers_and_pylops(kind, dtype, method, rng):
    A, M = example(kind, 90, 20, rng, dtype, method=method)
    b = draw(rng, dtype, len(M))
    for solver in sla.lsqr, sla.lsmr:
        assert_close(solver(A, b, atol=1e-13, btol=1e-13)[0], np.linalg.lstsq(M, b)[0], 1e-7)
    for B in A, A.T:
        values = sla.svds(B, 3, rng=0)[1]
        assert_close(np.sort(values), scipy.linalg.svdvals(M)[2::-1], 1e-9)
    assert pylops.utils.dottest(pylops.aslinearoperator(A), complexflag=3 * (dtype is complex))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("m", "n"), [(9, 4), (1500, 400), (601, 380)])
def test_the_gram_matrix_solves(kind, m, n, rng):
    A, M = example(kind, m, n, rng, complex if n < 400 else float)
    G, b = M.conj().T @ M, rng.standard_normal((M.shape[1], 2))
    identity = np.eye(len(G))
    for found, expected in [
        (A.H @ A, G),
        ((-2j * A.H @ A).add_diagonal(-6j), -2j * (G + 3 * identity)),
        (A.H @ A + scipy.sparse.diags_array(b[:, 0] ** 2), G + identity * b[:, 0] ** 2),
    ]:
        assert norm(expected @ found.solve(b) - b) < 1e-10 * norm(b)
        assert_close(np.array(found.slogdet()), np.linalg.slogdet(expected), 1e-7)
    variances = np.linalg.inv(G).diagonal()
    assert_close((2 * A.H @ A).inverse().diagonal(), variances / 2, 1e-9 * norm(variances))
    assert_close((A.H @ A).eigvalsh((0, 1)), np.linalg.eigvalsh(G)[:2], 1e-11 * norm(G))


def test_a_large_gram_matrix_solves_and_has_a_determinant(rng):
    """That of a full convolution with (1, -1) is the second difference."""
    n = 9000
    A = ToeplitzHSSOperator((np.r_[1, -1, np.zeros(n - 1)], np.zeros(n)))
    assert_close((A.T @ A).slogdet().logabsdet, np.log(n + 1), 1e-7)
    k = np.arange(1, n + 1)
    assert_close((A.T @ A).solve(np.ones(n)), k * (n + 1 - k) / 2, 1e-7 * n**2)


def test_the_gram_matrix_of_a_wide_matrix_is_singular_until_it_is_shifted(rng):
    A, M = example("toeplitz", 300, 2500, rng)
    b = rng.standard_normal(2500)
    with pytest.raises(LinAlgError, match=r"singular.*lstsq"):
        (A.T @ A).solve(b)
    assert (A.T @ A).slogdet() == (0, -np.inf)
    x = (A.T @ A).add_diagonal(1).solve(b)
    assert_close(M.T @ (M @ x) + x, b, 1e-9)


@pytest.mark.parametrize("n", [1, 2, 3, 4, 300, 701])
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_square_hankel_matrix(n, dtype, method, rng):
    (H, M), b = example("hankel", n, n, rng, dtype, method=method), rng.standard_normal(n)
    x = np.linalg.solve(M, b)
    for found in H.solve(b), H.inverse() @ b, H.T.solve(b), 2 * (H + H).solve(b), H**-1 @ b:
        assert_close(found, x, 1e-9 * norm(x))
    assert_close(H.H.solve(b), x.conj(), 1e-9 * norm(x))
    assert_close(np.array(H.slogdet()), np.linalg.slogdet(M), 1e-8)
    assert_close(np.array((H @ H).slogdet()), np.linalg.slogdet(M @ M), 1e-7)


def test_the_other_methods_of_a_square_hankel_matrix(method, rng):
    (H, M), (T, N) = (example(kind, 30, 30, rng, method=method) for kind in KINDS[1::-1])
    b, keep = rng.standard_normal(30), np.arange(30) % 4 > 0
    for found, expected in [
        (H.eigvalsh((0, 29)), np.linalg.eigvalsh(M)),
        (H.count_eigenvalues(0), (np.linalg.eigvalsh(M) < 0).sum()),
        (H.add_diagonal(b).solve(b), np.linalg.solve(M + np.diag(b), b)),
        (H.restrict(keep).solve(b[keep]), np.linalg.solve(M[keep][:, keep], b[keep])),
        ((T + H).solve(b), np.linalg.solve(N + M, b)),
        ((T @ H).solve(b), np.linalg.solve(N @ M, b)),
        (H.inverse().diagonal(), np.linalg.inv(M).diagonal()),
        (H.trace_solve(T), np.linalg.solve(M, N).trace()),
    ]:
        assert_close(found, expected, 1e-9)
    W = H.add_diagonal(30).sqrt_factor().toarray()
    assert_close(W @ W.T, M + 30 * np.eye(30), 1e-11)


def test_a_large_hankel_matrix(rng):
    n = 20_000
    values, x = np.exp(-np.abs(np.arange(1 - n, n)) / 50), rng.standard_normal(n)
    H = HankelOperator(values[:n], values[n - 1 :])
    b = scipy.signal.fftconvolve(values, x[::-1], "valid")
    assert H.method == "hss"
    assert_close(H.solve(b), x, 1e-8)
    assert_close(np.array(H.slogdet()), [1, (n - 1) * np.log(1 - np.exp(-2 / 50))], 1e-6)
    assert_close(H.add_diagonal(500).solve(b + 500 * x), x, 1e-9)
    assert_close((H @ dask.array.from_array(x, 6000)).compute(), b, 1e-9)


def test_hilberts_matrix_has_its_largest_eigenvalue():
    H = HankelOperator(1 / np.arange(1, 3001), 1 / np.arange(3000, 6000))
    expected = sla.eigsh(scipy.linalg.hilbert(3000), 1, return_eigenvectors=False)
    assert_close(H.eigvalsh((2999, 2999)), expected, 1e-11)


def test_hankel_without_a_row_is_zero_below_the_antidiagonal():
    H = HankelOperator([1, 2, 3])
    assert_close(H.toarray(), scipy.linalg.hankel([1, 2, 3]), 1e-15)
    assert_close(np.array(H.slogdet()), [-1, np.log(27)], 1e-14)
    assert_close(HankelOperator([1, 2], [np.nan, 3]).toarray(), [[1, 2], [2, 3]], 1e-15)
    assert HankelOperator([1, 1], [1, 1]).slogdet().sign == 0


def decaying(k):
    return (1 + k) ** -0.7


@pytest.mark.parametrize("shape", [(700, 300), (3, 1000), (1, 1), (400, 400)])
def test_kernels(shape, method):
    c, r = (np.arange(float(side)) for side in shape)
    A = ToeplitzHSSOperator((lambda k: 1 / k, decaying), shape, t0=4, method=method)
    assert_close(A.toarray(), scipy.linalg.toeplitz(np.r_[4, 1 / c[1:]], decaying(r)), 1e-10)

    def wave(k):
        return np.exp(1j * k) * decaying(k)

    M = scipy.linalg.toeplitz(wave(c), wave(r).conj())
    assert_close(ToeplitzHSSOperator(wave, list(shape), method=method).toarray(), M, 1e-10)


@pytest.mark.parametrize("block", [np.array([[1, 2], [3, 5]]), np.array([[1, 2, 3]])])
def test_kernels_of_blocks(block, method):
    sides = (lambda k: decaying(k)[:, None, None] * block, lambda k: 0.5**k * block)
    M = dense_blocks(sides[0](np.arange(90.0)), np.array([sides[1](k) for k in range(50)]))
    assert_close(BlockToeplitzOperator(sides, (90, 50), method=method).toarray(), M, 1e-10)


def test_a_huge_rectangle_has_entries_and_partial_products():
    A = ToeplitzHSSOperator(decaying, (2**40, 3 * 2**37))
    rows, columns = np.array([0, 5, 2**40 - 1]), np.array([7, 3 * 2**37 - 1])
    M = decaying(np.abs(rows[:, None] - columns))
    x = scipy.sparse.coo_array(([1.0, 2.0], (columns,)), shape=A.shape[1:])
    assert (A.method, A.nbytes < 1e8, A.error_estimate < 4e-12) == ("hss", True, True)
    assert_close(A.block(rows, columns), M, 1e-9)
    assert_close((A - 3 * A).T.block(columns, rows), -2 * M.T, 1e-8)
    assert_close(A.partial_matvec(x, rows), M @ [1, 2], 1e-9)
    thin = ToeplitzHSSOperator(kernels.matern(0.5, 10), (10**12, 2))
    assert_close(thin.partial_matvec([1, 0], [10, -1]), [np.exp(-1), 0], 1e-12)
    with pytest.raises(MemoryError, match="product"):
        thin @ [1, 0]


def test_a_tree_whose_square_is_far_larger_says_so():
    with pytest.warns(AccuracyWarning, match="square matrix with a far larger norm"):
        A = ToeplitzHSSOperator(kernels.fgn(0.9), (10**12, 10))
    assert A.error_estimate > 1e-11


def test_auto_takes_a_tree_only_where_the_kernels_suit_the_square(rng):
    table, shape, x = decaying(np.arange(9000)), (20_000, 9000), rng.standard_normal(9000)
    for row, expected in [
        (decaying, "hss"),
        (lambda k: table[k.astype(int)], "fft"),
        (lambda k: np.sqrt(9000 - k), "fft"),
        (lambda k: np.exp(k / 300 - 30), "fft"),
    ]:
        A = ToeplitzHSSOperator((decaying, row), shape)
        diagonals = np.r_[row(np.arange(8999.0, 0, -1)), decaying(np.arange(20_000))]
        y = scipy.signal.fftconvolve(diagonals, x, "valid")
        assert A.method == expected
        assert_close(A @ x, y, 1e-11 * norm(y))
    A = ToeplitzHSSOperator((decaying(np.arange(20_000)), table), method="hss")
    y = A @ dask.array.from_array(x, 4000)
    assert_close(
        y.compute(), scipy.linalg.matmul_toeplitz((decaying(np.arange(20_000)), table), x), 1e-9
    )


@pytest.mark.parametrize(
    "hold",
    [
        np.ndarray.tolist,
        pd.Series,
        np.ma.array,
        np.float32,
        np.int8,
        lambda a: np.repeat(a, 2)[::2],
    ],
)
def test_data_as_users_hold_it(hold):
    c, r, b = np.array([3.0, 1, 4, 1]), np.array([5.0, 9]), np.array([2.0, 6, 5, 3])
    for A, M in [
        (ToeplitzHSSOperator((hold(c), hold(r))), scipy.linalg.toeplitz(c, r)),
        (HankelOperator(hold(c), hold(r)), scipy.linalg.hankel(c, r)),
    ]:
        assert_close(A.lstsq(hold(b)), np.linalg.lstsq(M, b)[0], 1e-14)


def test_the_callers_arrays_are_not_kept():
    c, r = np.ones(3), np.ones(1)
    made = ToeplitzHSSOperator((c, r)), HankelOperator(c, r)
    c[:] = 0
    assert [A.toarray().sum() for A in made] == [3, 3]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "call",
    [
        "solve(b)", "inverse()", "slogdet()", "add_diagonal(1)", "restrict([0])", "sqrt_factor()",
        "trace_solve(A)", "eigvalsh((0, 0))", "eigh((0, 0))", "count_eigenvalues(0)",
        "as_covariance()", "__pow__(2)", "cholesky()", "reflection_coefficients()", "generators",
    ],
)  # fmt: skip
def test_a_method_that_needs_a_square_says_so(kind, call, rng):
    A, M = example(kind, 5, 3, rng)
    name = call.partition("(")[0]
    if name in dir(A):
        hint = ".*lstsq" * (name in ("solve", "inverse", "add_diagonal"))
        with pytest.raises(LinAlgError, match=rf"needs a square matrix.*{len(M)}, .{hint}"):
            eval(f"A.{call}", {"A": A, "b": np.ones(len(M))})
    else:
        assert kind == "hankel"


TALL = ToeplitzHSSOperator(([1, 2, 3], [1, 5]))
BLOCKS = BlockToeplitzOperator((np.ones((4, 2, 3)), np.ones((5, 2, 3))))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: ToeplitzHSSOperator(decaying, (3, 0)), ValueError, "each entry of n"),
        (lambda: ToeplitzHSSOperator(decaying, (3, 2, 1)), ValueError, r"\(rows, columns\)"),
        (lambda: ToeplitzHSSOperator([1, 2], (2, 3)), ValueError, r"pass \(c, r\)"),
        (lambda: ToeplitzHSSOperator(([1, 2], [1]), (2, 3)), ValueError, "r has 1 entries"),
        (lambda: ToeplitzHSSOperator(([1], [1, np.nan])), ValueError, "r must be finite.*lag 1"),
        (lambda: ToeplitzHSSOperator(([1, 2], [])), ValueError, "r must be a kernel or a nonempty"),
        (lambda: ToeplitzHSSOperator(([1e308] * 9, [1e308] * 5)), ValueError, "overflows"),
        (lambda: ToeplitzHSSOperator(decaying, (10**14, 2), method="fft"), MemoryError, "GiB"),
        (lambda: BlockToeplitzOperator(np.ones((4, 2, 3))), ValueError, "unless r is given"),
        (lambda: HankelOperator([1, 2], [0, 1, np.inf]), ValueError, "r must be finite.*index 2"),
        (lambda: HankelOperator(np.eye(2)), ValueError, "c must be a nonempty 1-D"),
        (lambda: HankelOperator(decaying), TypeError, "no kernel"),
        (lambda: HankelOperator(["a"]), TypeError, "c must hold numbers"),
        (lambda: HankelOperator([1], method="dense"), ValueError, "method must"),
        (lambda: TALL @ np.ones(3), ValueError, r"shape \(2,\)"),
        (lambda: TALL @ TALL, ValueError, r"cannot multiply \(3, 2\) and \(3, 2\)"),
        (lambda: TALL + TALL.T, ValueError, "cannot add"),
        (lambda: TALL @ dask.array.ones(2), CompressionError, "Dask input needs a tree"),
        (lambda: BLOCKS @ np.ones((5, 3)), ValueError, r"data of shape \(5, 3\) pass"),
        (lambda: BLOCKS.lstsq(np.ones((4, 2))), ValueError, r"data of shape \(4, 2\) pass"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
