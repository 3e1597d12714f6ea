"""Gaps and diagonals under which many nodes are alike, or few rows are left."""

import pickle

import numpy as np
import pytest
import scipy.linalg
from oracles import FFTMatrix, assert_close, backward_error, column_and_row, norm
from strategies import tree

from hssop import kernels

N = 1500
INDEX = np.arange(N)
SCATTER = np.random.default_rng(3).random(N)
KEPT = {
    "two gaps": ((INDEX < 300) | (INDEX > 700)) & (INDEX != 1201),
    "a forecast": INDEX < 900,
    "the last leaf alone": INDEX >= N - 5,
    "every other": INDEX % 2 == 0,
    "weekdays": INDEX % 7 < 5,
    "one in a hundred": SCATTER < 0.01,
    "one in ten": SCATTER < 0.1,
    "a cluster among strays": (SCATTER < 0.02) | (abs(INDEX - 900) < 150),
    "one point": INDEX == 1234,
}
DIAGONALS = {
    "steps": np.repeat([0.5, 2.0, 0.5, 1e4], N // 4),
    "period 4": 1.0 + INDEX % 4,
    "period 24": 1.0 + INDEX % 24,
    "one spike": 1 + 50.0 * (INDEX == 777),
}
GIVEN = {
    "fgn": kernels.fgn(0.8),
    "low rank": kernels.matern(1.5, 300) + 0.01 * kernels.white(),
    "nonsymmetric": kernels.grunwald(1.5),
    "complex": lambda k: np.exp(0.3j * k) / (1 + k),
}


def submatrix(given, rows):
    column, row = column_and_row(given, N)
    lags = rows[:, None] - rows
    return np.where(lags >= 0, column[abs(lags)], row[abs(lags)])


def assert_acts_as(A, M, B, other, rng):
    b, exact, some = rng.standard_normal((len(M), 3)), np.linalg.inv(M), slice(None, None, 97)
    assert backward_error(M, A.solve(b), b) < 1e-11
    assert_close(A.slogdet(), np.linalg.slogdet(M), 1e-7)
    X, tolerance = A.inverse(), 1e-8 * np.abs(exact).max()
    assert_close(X.diagonal(), exact.diagonal(), tolerance)
    assert_close(X.block(some, some), exact[some, some], tolerance)
    assert_close(X.H @ b, exact.conj().T @ b, 100 * tolerance)
    assert_close(A.trace_solve(B), np.sum(exact * other.T), len(M) * tolerance)
    if A.H is A:
        W = A.sqrt_factor()
        assert_close(W @ (W.H @ b), M @ b, 1e-10 * np.abs(M @ b).max())
        assert_close(W.solve(W @ b), b, 1e-9)
        assert A.count_eigenvalues(0.9) == (scipy.linalg.eigvalsh(M) < 0.9).sum()


@pytest.mark.parametrize("name", GIVEN)
@pytest.mark.parametrize("pattern", KEPT)
def test_gaps(name, pattern, rng):
    keep, slope = KEPT[pattern], kernels.gaussian(40)
    A, B = (tree(given, N).restrict(keep) for given in (GIVEN[name], slope))
    assert_acts_as(A, submatrix(GIVEN[name], INDEX[keep]), B, submatrix(slope, INDEX[keep]), rng)


@pytest.mark.parametrize("name", ["fgn", "nonsymmetric"])
@pytest.mark.parametrize("gaps", ["a forecast", "one in ten"])
@pytest.mark.parametrize("pattern", DIAGONALS)
def test_diagonals(name, gaps, pattern, rng):
    keep, d = KEPT[gaps], DIAGONALS[pattern] * (1 if name == "fgn" else -1)
    A, M = tree(GIVEN[name], N, leaf_size=16), submatrix(GIVEN[name], INDEX[keep])
    B, other = A.add_diagonal(INDEX % 3).restrict(keep), M + np.diag(INDEX[keep] % 3)
    assert_acts_as(A.add_diagonal(d).restrict(keep), M + np.diag(d[keep]), B, other, rng)


def test_an_inverse_on_gathered_leaves_can_be_changed_and_factored_again(rng):
    keep = KEPT["one in ten"]
    X, n = tree(GIVEN["fgn"], N).restrict(keep).inverse(), keep.sum()
    again, d = rng.random(n) < 0.3, rng.uniform(1, 2, n)
    M = (np.linalg.inv(submatrix(GIVEN["fgn"], INDEX[keep])) + np.diag(d))[np.ix_(again, again)]
    A = X.add_diagonal(d).restrict(again)
    assert_acts_as(A, M, A, M, rng)


def test_a_trace_with_every_other_point_kept_and_an_operator_of_that_size():
    A = tree(lambda k: 0.9**k, 2**17).restrict(slice(None, None, 2))
    assert_close(A.trace_solve(tree(lambda k: 0.81**k, 2**16)), 2**16, 1e-6)


@pytest.mark.parametrize("n", [352, 96, 224])
def test_a_trace_where_only_one_tree_has_a_ragged_leaf(n):
    keep, kernel = np.flatnonzero(np.arange(n) // 32 % 2 == 0), kernels.matern(0.5, 3)
    A, B = tree(kernel, n, leaf_size=64).restrict(keep), tree(kernel, len(keep), leaf_size=32)
    M, other = submatrix(kernel, keep), submatrix(kernel, np.arange(len(keep)))
    assert_close(A.trace_solve(B), np.trace(np.linalg.solve(M, other)), 1e-9)
    assert_close(B.trace_solve(A), np.trace(np.linalg.solve(other, M)), 1e-9)


@pytest.mark.parametrize("name", ["fgn", "nonsymmetric"])
def test_an_operator_unpickled_onto_read_only_buffers(name, rng):
    keep, buffers = KEPT["two gaps"], []
    A = tree(GIVEN[name], N).restrict(keep)
    data = pickle.dumps(A, 5, buffer_callback=buffers.append)
    A, b = (
        pickle.loads(data, buffers=[bytes(each.raw()) for each in buffers]),
        rng.random(A.shape[0]),
    )
    assert backward_error(submatrix(GIVEN[name], INDEX[keep]), A.solve(b), b) < 1e-11


@pytest.mark.parametrize(
    ("change", "most"),
    [
        (lambda T, i: T.restrict((abs(i - 70_000) > 50) & (abs(i - 200_001) > 3000)), 6),
        (lambda T, i: T.restrict(i % 48 < 40), 6),
        (lambda T, i: T.add_diagonal(1.0 + i // 100_000), 6),
        (lambda T, i: T.restrict(np.random.default_rng(0).random(len(i)) < 0.01), 8),
    ],
    ids=["two gaps", "periodic gaps", "steps", "nearly all dropped"],
)
def test_factors_take_a_few_floats_a_row_and_not_hundreds(change, most):
    n = 2**18
    A = change(tree(kernels.fgn(0.8), n), np.arange(n))
    A.slogdet()
    assert A.nbytes < most * 8 * n


@pytest.mark.parametrize("share", [0.01, 0.999])
def test_a_long_solve(share, rng):
    n, kernel = 300_001, kernels.fgn(0.8)
    keep = rng.random(n) < share
    b, x = rng.standard_normal((keep.sum(), 2)), np.zeros((n, 2))
    x[keep], exact = tree(kernel, n).restrict(keep).solve(b), FFTMatrix(kernel, n)
    for column in range(2):
        residual = exact.times(x[:, column])[keep] - b[:, column]
        assert norm(residual) < 1e-12 * exact.norm() * norm(x[:, column])


@pytest.mark.parametrize("dtype", [float, complex])
def test_scattered_nodes_that_are_safe_to_invert_take_half_the_memory(dtype, rng):
    pair, d = kernels.grunwald(1.5), -(1 + SCATTER) * (dtype(1) if dtype is float else 1 + 0.5j)
    keep, M = SCATTER < 0.95, scipy.linalg.toeplitz(*column_and_row(pair, N)) + np.diag(d)
    A, M = tree(pair, N, leaf_size=64).add_diagonal(d).restrict(keep), M[np.ix_(keep, keep)]
    b = rng.standard_normal(len(M))
    assert backward_error(M, A.solve(b), b) < 1e-12
    assert_close(A.slogdet(), np.linalg.slogdet(M), 1e-9)
    assert A.nbytes < 2800 * N * (1 if dtype is float else 5)  # complex ones are kept twice


@pytest.mark.parametrize("nudge", [0, 1e-12, 1e-7, 1e-4])
@pytest.mark.parametrize("size", [16, 256], ids=["a leaf", "a parent"])
def test_a_nearly_singular_diagonal_block_does_not_spoil_a_solve(size, nudge, rng):
    """The matrix is well conditioned, but elimination in the order of the tree is unstable."""
    n, pair = 1024, (lambda k: 1.0 * (k == 1), lambda k: 1.001 * (k == 1))
    M = scipy.linalg.toeplitz(*column_and_row(pair, n)) + np.diag(d := rng.random(n) / 100)
    shift = nudge - np.sort(np.linalg.eigvals(M[:size, :size]).real)[size // 3]
    A, M = tree(pair, n, leaf_size=16).add_diagonal(d + shift), M + shift * np.eye(n)
    b = M @ rng.standard_normal(n)
    assert backward_error(M, A.solve(b), b) < 2e-15
    assert_close(A.slogdet(), np.linalg.slogdet(M), 1e-10)
