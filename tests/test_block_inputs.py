"""What the block operator and its one-call solve accept, and what they say of the rest."""

import numpy as np
import pandas as pd
import pytest
from blocks import adjoint, dense, sample_covariance, two_channels
from oracles import assert_close, draw

from hssop import BlockToeplitzOperator, CompressionError, solve_block_toeplitz

C = sample_covariance(5, 2).astype(np.float32).astype(float)
B = np.arange(10.0)
LAYOUT = r"shape \(n, q, q\): the lag first"


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "hold",
    [
        np.ndarray.tolist,
        read_only,
        np.asfortranarray,
        np.ma.array,
        lambda a: a.astype(np.float32),
        lambda a: a.astype(">f8"),
        lambda a: a.astype(object),
        lambda a: np.repeat(a, 2, axis=-1)[..., ::2],
        lambda a: pd.Series(a) if a.ndim == 1 else [pd.DataFrame(block) for block in a],
    ],
)
def test_data_as_users_hold_it(hold, method):
    x = np.linalg.solve(dense(C), B)
    assert_close(solve_block_toeplitz(hold(C), hold(B)), x, 1e-13)
    assert_close(BlockToeplitzOperator(hold(C), method=method).solve(hold(B)), x, 1e-13)


def test_the_callers_arrays_are_neither_changed_nor_kept(method):
    c, d = C.copy(), np.array([1.0, 2.0])
    A = BlockToeplitzOperator(c, method=method).add_diagonal(d)
    assert np.array_equal(c, C)
    c[:], d[:] = 0, 0
    assert_close(A.toarray(), dense(C) + np.diag(np.tile([1, 2], 5)), 1e-15)


def test_masks_and_noise_from_a_data_frame():
    frame = pd.DataFrame({"left": [1, np.nan, 3, 4, 5], "right": [1, 2, 3, np.nan, 5]})
    A, keep = BlockToeplitzOperator(C).restrict(frame.notna()), frame.notna().to_numpy().ravel()
    expected = (dense(C) + np.diag(frame.to_numpy().ravel()))[keep][:, keep]
    assert_close(A.add_diagonal(frame).toarray(), expected, 1e-14)
    assert_close(A.add_diagonal(frame.max()).diagonal(), A.diagonal() + 5, 1e-14)


S = np.array([[2.0, 1.0], [0.5, 3.0]])


@pytest.mark.parametrize(
    "kernel",
    [
        lambda k: 0.5 ** k[:, None, None] * S,
        lambda k: [0.5**lag * S for lag in k],
        lambda k: 0.5**k * S,
        lambda k: np.linalg.matrix_power(np.eye(2) / 2, int(k)) @ S,
        lambda k: S if k == 0 else S / 2**k,
        lambda k: np.array([[2 * 0.5**k, 0.5**k], [0.5 ** (k + 1), 3 * 0.5**k]]),
    ],
)
@pytest.mark.parametrize("n", [1, 2, 3])
def test_a_kernel_may_take_many_lags_or_one(kernel, n):
    c = 0.5 ** np.arange(n)[:, None, None] * S
    assert_close(BlockToeplitzOperator(kernel, n).toarray(), dense(c), 1e-15)
    assert_close(BlockToeplitzOperator((c, kernel)).toarray(), dense((c, c)), 1e-15)


def test_the_first_block_of_the_row_is_ignored():
    r = 2 * C
    r[0] = np.nan
    assert_close(BlockToeplitzOperator((C, r)).toarray(), dense((C, r)), 0)
    x = solve_block_toeplitz((C, r), B, check_finite=False)
    assert_close(x, np.linalg.solve(dense((C, r)), B), 1e-12)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((np.ones((5, 2)),), ValueError, LAYOUT),
        ((np.ones((2, 2, 5)),), ValueError, LAYOUT),
        ((np.ones((0, 2, 2)),), ValueError, LAYOUT),
        ((np.ones((3, 5, 2, 2)),), ValueError, LAYOUT),
        (((C, C[:4]), 5), ValueError, "r has 4 blocks, but n is 5"),
        (((C, np.ones((5, 3, 3))),), ValueError, r"r has blocks of shape \(3, 3\), but c"),
        ((C, 10), ValueError, "c has 5 blocks, but n is 10"),
        ((two_channels,), TypeError, "n, the number of blocks each way, is required"),
        ((two_channels, 2**49), ValueError, "n must be at most"),
        ((np.exp, 5), ValueError, LAYOUT),
        ((lambda k: np.ones((len(k), 2, 3)), 5), ValueError, LAYOUT),
        ((lambda k: np.ones((len(k), 2)), 5), ValueError, LAYOUT),
        ((lambda k: two_channels(k) / (k - 3)[:, None, None], 5), ValueError, r"\(0, 0\).*lag 3"),
        ((np.where(C[2, 1, 0] == C, np.nan, C),), ValueError, r"nan in entry \(1, 0\).*lag 2"),
        ((np.ma.masked_greater(C, 1),), ValueError, "masked entries"),
        ((C * [[1e-200, 1], [1, 1e200]],), ValueError, "channels differ in size"),
        ((C.astype(str),), TypeError, "must hold numbers"),
        (((C, C, C),), ValueError, "must be a pair"),
    ],
)
def test_bad_matrices(arguments, error, message):
    with pytest.raises(error, match=message):
        BlockToeplitzOperator(*arguments)


def test_a_rough_matrix_that_must_be_a_tree_is_refused(rng):
    with pytest.raises(CompressionError, match=r'block Toeplitz.*random noise.*method="fft"'):
        BlockToeplitzOperator(rng.standard_normal((3000, 2, 2)), method="hss")
    with pytest.raises(MemoryError, match='method="fft" would take'):
        BlockToeplitzOperator(two_channels, 10**12, method="fft")


@pytest.mark.parametrize("shape", [(5, 2), (2, 5), (5,)])
@pytest.mark.parametrize(
    "call",
    [
        lambda A, x: A.solve(x),
        lambda A, x: A @ x,
        lambda A, x: A.matvec(x),
        lambda A, x: A.rmatvec(x),
        lambda A, x: A.inverse().dot(x),
        lambda A, x: A.cholesky().solve(x),
        lambda A, x: A.partial_matvec(x, 0),
        lambda A, x: A.lazy_matvec(x),
        lambda A, x: A.restrict(np.arange(9)).solve(x),
        lambda A, x: solve_block_toeplitz(C, x),
    ],
)
def test_vectors_of_the_wrong_shape_are_told_the_layout(call, shape):
    A = BlockToeplitzOperator(C)
    with pytest.raises(ValueError, match=r"t \* 2 \+ a (of a vector )?is channel a at time t"):
        call(A, np.ones(shape))
    assert_close(A @ B, dense(C) @ B, 1e-13)


def test_masks_and_diagonals_of_the_wrong_shape():
    A = BlockToeplitzOperator(C)
    with pytest.raises(ValueError, match=r"shape \(times, channels\) = \(5, 2\), not \(2, 5\)"):
        A.restrict(np.ones((2, 5), bool))
    with pytest.raises(ValueError, match=r"\(2,\) for each channel"):
        A.add_diagonal(np.ones(5))
    with pytest.raises(ValueError, match="d must be finite"):
        A.add_diagonal([1, np.nan])


@pytest.mark.parametrize("given", [np.ones(10), np.ones((5, 2)), np.ones((2, 2, 5)), (C, C[:4])])
def test_bad_matrices_in_one_call(given):
    with pytest.raises(ValueError, match=LAYOUT):
        solve_block_toeplitz(given, B)


@pytest.mark.parametrize("dtype", [float, complex])
def test_batches_broadcast(dtype, rng):
    c, r = draw(rng, dtype, 2, 1, 4, 3, 3), rng.standard_normal((5, 4, 3, 3))
    c[1, 0, 0] = 0  # this one needs pivoting
    b = draw(rng, complex, 6, 1, 1, 12, 2)
    matrices = np.array([[dense((column[0], row)) for row in r] for column in c])
    assert_close(solve_block_toeplitz((c, r), b), np.linalg.solve(matrices, b), 1e-10)
    assert_close(
        solve_block_toeplitz((c, r), b[0, 0, 0, :, 0]),
        np.linalg.solve(matrices, b[0])[..., 0],
        1e-10,
    )
    assert solve_block_toeplitz(c[:0], np.ones(12)).shape == (0, 1, 12)
    assert solve_block_toeplitz(c, np.ones((12, 0))).shape == (2, 1, 12, 0)
    assert solve_block_toeplitz(np.ones((0, 3, 3)), np.ones(0)).shape == (0,)


def test_a_large_batch_of_complex_systems(rng):
    c = np.array([sample_covariance(10, 8, complex, seed) for seed in range(40)])
    b = draw(rng, complex, 40, 80, 1)
    exact = np.linalg.solve(np.array([dense(each) for each in c]), b)
    assert_close(solve_block_toeplitz(c, b), exact, 1e-12)
    assert_close(solve_block_toeplitz((c, adjoint(c)), b), exact, 1e-12)


def test_values_that_are_not_finite_spoil_only_their_own_system():
    c, b = np.array([C, C, C]), np.ones((3, 10, 2))
    c[0, 3, 1, 0], b[1, 4, 0] = np.nan, np.inf
    with pytest.raises(ValueError, match=r"c must be finite.*\(0, 3, 1, 0\)"):
        solve_block_toeplitz(c, b)
    x = solve_block_toeplitz(c, b, check_finite=False)
    assert np.isnan(x[0]).all()
    assert np.isnan(x[1, :, 0]).all()
    assert_close(x[1:, :, 1], np.linalg.solve(dense(C), b[1:, :, 1].T).T, 1e-13)


@pytest.mark.parametrize("n", [5, 200])
@pytest.mark.parametrize(
    ("size", "other"), [(1e-300, 1e-300), (1e300, 1e300), (1, 1e-250), (1e-150, 1e150)]
)
def test_extreme_scales(n, size, other, rng):
    c, b = sample_covariance(n, 2), rng.standard_normal(2 * n)
    x, A = np.linalg.solve(dense(c), b), BlockToeplitzOperator(size * c, method="fft")
    assert_close(solve_block_toeplitz(size * c, other * b) * (size / other), x, 1e-12)
    assert_close(A.solve(other * b) * (size / other), x, 1e-12)
    assert_close(A.slogdet()[1] - 2 * n * np.log(size), np.linalg.slogdet(dense(c))[1], 1e-9)
    assert_close(A.cholesky() @ b / size**0.5, np.linalg.cholesky(dense(c)) @ b, 1e-12)
    assert not solve_block_toeplitz(size * c, 0 * b).any()


def test_a_solution_that_overflows_is_an_error():
    with pytest.raises(np.linalg.LinAlgError, match="float64 overflows"):
        solve_block_toeplitz(1e-200 * C, 1e200 * B)
