"""Every method of a block Toeplitz operator against dense NumPy, for both methods."""

import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import scipy.stats
from blocks import (
    THREE_CHANNELS,
    Autoregression,
    block_matrices,
    dense,
    product,
    sample_covariance,
    two_channels,
)
from hypothesis import assume, given
from hypothesis import strategies as st
from oracles import assert_close, backward_error, condition, draw, norm
from statsmodels.tsa.statespace.varmax import VARMAX

from hssop import (
    BlockToeplitzOperator,
    ToeplitzHSSOperator,
    kernels,
    solve_block_toeplitz,
    solve_toeplitz,
)


@given(block_matrices())
def test_products_and_entries(method, c_or_cr):
    A, M, rng = (
        BlockToeplitzOperator(c_or_cr, method=method),
        dense(c_or_cr),
        np.random.default_rng(0),
    )
    x, rows = draw(rng, complex, len(M), 2), rng.integers(len(M), size=5)
    tolerance = 1e-12 * norm(M)
    assert A.method == method
    assert_close(A.toarray(), M, tolerance)
    assert_close(A.diagonal(), M.diagonal(), tolerance)
    assert_close(A.block(rows, rows[:3]), M[np.ix_(rows, rows[:3])], tolerance)
    assert_close(A.block(slice(None), slice(12)), M[:, :12], tolerance)
    assert_close(A @ x, M @ x, tolerance * norm(x))
    assert_close(x.T @ (1j * A), 1j * x.T @ M, tolerance * norm(x))
    assert_close(A.rmatmat(x.real), M.conj().T @ x.real, tolerance * norm(x))
    assert_close(A.partial_matvec(x, rows), (M @ x)[rows], tolerance * norm(x))


def check_solves(A, M):
    assume(M.any() and (kappa := condition(M, norm(M))) < 1e9)
    b, (sign, logdet) = draw(np.random.default_rng(0), complex, len(M), 2), np.linalg.slogdet(M)
    assert backward_error(M, A.solve(b), b) < 1e-11
    assert backward_error(M.conj().T, A.H.solve(b.real), b.real) < 1e-11
    assert_close(A.slogdet().sign, sign, 1e-11 * kappa)
    assert_close(A.slogdet().logabsdet, logdet, 1e-11 * (kappa + abs(logdet)))
    return kappa, b


@given(block_matrices())
def test_solve_slogdet_inverse_and_trace(method, c_or_cr):
    A, M = BlockToeplitzOperator(c_or_cr, method=method), dense(c_or_cr)
    (kappa, b), exact = check_solves(A, M), np.linalg.pinv(M)
    assert backward_error(M, solve_block_toeplitz(c_or_cr, b), b) < 1e-12
    assert_close(A.inverse().diagonal(), exact.diagonal(), 1e-11 * kappa * norm(exact))
    assert_close(A.trace_solve(A.T), np.sum(exact * M), 1e-11 * kappa**2 * len(M))


@given(block_matrices(), st.data())
def test_gaps_and_noise_that_differ_by_channel(method, c_or_cr, data):
    A, M, rng = (
        BlockToeplitzOperator(c_or_cr, method=method),
        dense(c_or_cr),
        np.random.default_rng(0),
    )
    q = A.channels
    times, channels = np.indices(shape := (len(M) // q, q))
    masks = [
        np.ones(shape, bool),
        rng.random(shape) > 0.1,
        (channels > 0) | (times % 3 == 0),
        (channels != 1) & (times % 2 == 1),
        (times - 3 * channels) % 40 > 4,
    ]
    keep = data.draw(st.sampled_from(masks))
    noise = data.draw(st.sampled_from([0.5, rng.random(q), rng.random(shape)]))
    assume(keep.sum() > q)
    M = (M + np.diag(np.broadcast_to(noise, shape).ravel()))[np.ix_(keep.ravel(), keep.ravel())]
    first = data.draw(st.booleans())
    A = A.add_diagonal(noise).restrict(keep) if first else A.restrict(keep).add_diagonal(noise)
    assert_close(A.toarray(), M, 1e-12 * norm(dense(c_or_cr)) + 1e-15)
    check_solves(A, M)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("n", "q"), [(1, 3), (2, 2), (700, 2), (130, 7)])
def test_cholesky_is_lapacks(n, q, dtype, rng):
    c = sample_covariance(n, q, dtype)
    L, exact = BlockToeplitzOperator(c, method="fft").cholesky(), np.linalg.cholesky(dense(c))
    z = draw(rng, complex, n * q, 2)
    for ours, theirs in (L, exact), (L.H, exact.conj().T):
        assert_close(ours @ z, theirs @ z, 1e-12)
        assert_close(ours.solve(z), np.linalg.solve(theirs, z), 1e-11)
    assert_close(L.toarray(), exact, 1e-13)
    assert_close(L.diagonal(), exact.diagonal(), 1e-13)
    assert_close(L.slogdet().logabsdet, np.log(exact.diagonal().real).sum(), 1e-10)


@pytest.mark.parametrize("entry", [(0, 1, 1), (0, 2, 0), (40, 2, 1), (590, 0, 2)])
@pytest.mark.parametrize("value", [-5.0, -1e200])
def test_cholesky_names_the_minor_that_lapack_does(entry, value):
    c = sample_covariance(600, 3)
    c[entry] = value
    c[0] = np.tril(c[0]) + np.tril(c[0], -1).T
    order = scipy.linalg.lapack.dpotrf(dense(c))[1]
    with pytest.raises(np.linalg.LinAlgError, match=f"minor of order {order} is"):
        BlockToeplitzOperator(c, method="fft").cholesky()


def test_the_methods_of_a_covariance(method, rng):
    n, z = 300, rng.standard_normal(600)
    A = BlockToeplitzOperator(two_channels, n, method=method).add_diagonal([1, 0.25])
    M = dense(two_channels, n) + np.diag(np.tile([1, 0.25], n))
    values = np.linalg.eigvalsh(M)
    assert type(A) is BlockToeplitzOperator
    assert_close(A.cholesky() @ z, np.linalg.cholesky(M) @ z, 1e-10)
    assert_close(A.sqrt_factor() @ (A.sqrt_factor().H @ z), M @ z, 1e-9)
    assert_close(A.eigvalsh((3, 5)), values[3:6], 1e-10)
    assert_close(M @ (v := A.eigh((599, 599))[1]), values[-1] * v, 1e-9)
    assert A.count_eigenvalues(4.0) == (values < 4).sum()
    logpdf = scipy.stats.multivariate_normal(cov=A.as_covariance()).logpdf(z)
    assert_close(logpdf, scipy.stats.multivariate_normal(cov=M).logpdf(z), 1e-8)
    assert_close(A.lazy_matvec(z)[5:9], (M @ z)[5:9], 1e-10)
    assert_close((A @ da.from_array(z, chunks=250)).compute(), M @ z, 1e-10)
    assert_close(pickle.loads(pickle.dumps(A)).solve(z), A.solve(z), 0)
    assert_close(scipy.sparse.linalg.cg(A, z, M=A.inverse(), maxiter=2)[0], A.solve(z), 1e-10)
    assert_close(A.generators[0].D[:4, :4], M[:4, :4], 1e-14)
    with pytest.raises(TypeError, match="for one channel"):
        A.reflection_coefficients()


def test_sums_and_products_with_other_operators(method, rng):
    n, b = 150, rng.standard_normal(900)
    A, M = BlockToeplitzOperator(THREE_CHANNELS, 2 * n, method=method), dense(THREE_CHANNELS, 2 * n)
    others = [
        BlockToeplitzOperator(THREE_CHANNELS[::-1], 2 * n),
        BlockToeplitzOperator(two_channels, 3 * n),
        BlockToeplitzOperator(sample_covariance(2 * n, 3)),
        ToeplitzHSSOperator(kernels.fgn(0.8), 6 * n),
        scipy.sparse.diags_array(rng.uniform(1, 2, 6 * n)),
    ]
    for B in others:
        N = B.toarray()
        total = M + 2 * N + np.diag(np.tile([1, 2, 3j], 2 * n))
        for ours, theirs in ((A + 2 * B).add_diagonal([1, 2, 3j]), total), (A @ B, M @ N):
            assert backward_error(theirs, ours.solve(b), b) < 1e-11
            assert_close(ours.slogdet(), np.linalg.slogdet(theirs), 1e-8)
    for B in others[:4]:
        assert_close(A.trace_solve(B), np.linalg.solve(M, B.toarray()).trace(), 1e-8)
        assert_close(B.trace_solve(A), np.linalg.solve(B.toarray(), M).trace(), 1e-7)
    assert_close((A + A.H).cholesky().toarray(), np.linalg.cholesky(M + M.T), 1e-10)


@pytest.mark.parametrize(
    "column", [kernels.fgn(0.8)(np.arange(500.0)), sample_covariance(500, 1).ravel()]
)
def test_one_channel_is_the_scalar_operator(column, rng):
    A, T, b = (
        BlockToeplitzOperator(column[:, None, None]),
        ToeplitzHSSOperator(column),
        rng.random(500),
    )
    assert (A.method, A.ranks, A.slogdet()) == (T.method, T.ranks, T.slogdet())
    assert np.array_equal(A.solve(b), T.solve(b))
    assert np.array_equal(A.reflection_coefficients(), T.reflection_coefficients())
    assert np.array_equal(solve_block_toeplitz(column[:, None, None], b), solve_toeplitz(column, b))


@pytest.mark.parametrize("kernel", [two_channels, THREE_CHANNELS])
def test_a_smooth_kernel_gets_a_level_shared_tree(kernel, rng):
    A = BlockToeplitzOperator(kernel, 70_001, method="hss")
    x = rng.standard_normal(A.shape[0])
    assert A.nbytes < 30e6
    assert norm(A @ x - product(kernel, x, 70_001)) < 1e-12 * 600 * norm(x)
    assert norm(product(kernel, A.solve(x), 70_001) - x) < 1e-10 * norm(x)


@pytest.mark.slow
@pytest.mark.parametrize("q", [2, 5])
def test_the_determinant_of_an_autoregression_at_a_billion(q):
    process = Autoregression(q)
    A = BlockToeplitzOperator(process, 10**9)
    assert max(A.ranks) == 2 * q
    assert_close(A.slogdet().logabsdet / process.logdet(10**9), 1, 1e-11)
    assert A.add_diagonal(np.arange(q)).nbytes < 2e6


@pytest.mark.slow
def test_entries_at_a_billion(rng):
    A = BlockToeplitzOperator(two_channels, 10**9, rtol=1e-10)
    rows, columns = np.append(rng.integers(9, 2 * 10**9, 9), [7, 8]), np.arange(6)
    exact = [
        [two_channels(np.array([i // 2 - j // 2]))[0, i % 2, j % 2] for j in columns] for i in rows
    ]
    assert_close(A.block(rows, columns), np.array(exact), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("lag", [40_000, 139_990])
def test_a_far_spike_between_two_channels_is_not_missed(lag):
    def kernel(k):
        return two_channels(k) + np.multiply.outer(k == lag, [[0, 1e-3], [0, 0]])

    A = BlockToeplitzOperator(kernel, 140_000)
    assert_close(A.block(2 * lag + 10, 11), kernel(np.array([lag]))[0, 0, 1], 1e-9)


def test_yule_walker_estimates_are_those_of_a_dense_solve():
    order, q = 40, 3
    c = sample_covariance(order + 1, q)
    stacked = c[1:].swapaxes(1, 2).reshape(-1, q)
    found = solve_block_toeplitz(c[:order].swapaxes(1, 2), stacked)
    assert_close(found, np.linalg.solve(dense(c[:order].swapaxes(1, 2)), stacked), 1e-13)

    process = Autoregression(q)
    c = process(np.arange(order + 1.0)).swapaxes(1, 2)
    found = solve_block_toeplitz(c[:order], c[1:].reshape(-1, q))
    assert_close(found, np.eye(order * q, q) @ process.A.T, 1e-12)


@pytest.mark.parametrize("missing", [0.0, 0.1])
def test_the_likelihood_is_that_of_statsmodels(method, missing, rng):
    n, q, process, noise = 400, 3, Autoregression(3), np.array([0.1, 0.5, 0.2])
    y = np.where(rng.random((n, q)) < missing, np.nan, rng.standard_normal((n, q)))
    model = VARMAX(y, order=(1, 0), trend="n", measurement_error=True)
    model.ssm.tolerance = 0  # or its filter stops updating once it has nearly converged
    root = np.linalg.cholesky(process.noise)[np.tril_indices(q)]
    expected = model.loglike(np.concatenate([process.A.ravel(), root, noise]))

    seen = ~np.isnan(y)
    K = BlockToeplitzOperator(process, n, method=method).add_diagonal(noise).restrict(seen)
    terms = y[seen] @ K.solve(y[seen]), K.slogdet().logabsdet, seen.sum() * np.log(2 * np.pi)
    assert_close(-sum(terms) / 2, expected, 1e-8)
