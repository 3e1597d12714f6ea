"""Every method of an operator on a grid, against dense, on generated grids, masks and noise."""

import contextlib
import pickle
import warnings

import grids
import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from hypothesis import assume, given
from hypothesis import strategies as st
from oracles import assert_close, backward_error, draw, norm
from scipy.linalg import LinAlgError, LinAlgWarning

from hssop import ToeplitzGridOperator, gp

SHAPES = st.one_of(
    st.tuples(st.integers(6, 22), st.integers(6, 22)),
    st.tuples(st.integers(3, 8), st.integers(3, 8), st.integers(3, 7)),
    st.tuples(st.integers(30, 90), st.integers(2, 4)),
    st.lists(st.integers(1, 7), min_size=1, max_size=3).map(tuple),
)
LEAVES = st.sampled_from([3, 12, 40, None])
MASKS = "none", "clouds", "scattered", "few", "stripes", "half"
NOISES = "none", "constant", "varying", "two values", "huge"
SEEDS = st.integers(0, 2**16)


def trees(leaf):
    return grids.deep_trees(leaf) if leaf else contextlib.nullcontext()


def make_mask(kind, grid, rng):
    first = np.indices(grid)[0]
    keep = {
        "none": first >= 0,
        "clouds": grids.cloudy(rng, grid),
        "scattered": rng.random(grid) < 0.7,
        "few": rng.random(grid) < 0.1,
        "stripes": first % 4 != 1,
        "half": first < grid[0] / 2,
    }[kind]
    keep.flat[0] = True
    return keep


def make_noise(kind, grid, rng):
    return {
        "none": np.zeros(grid),
        "constant": np.full(grid, 0.3),
        "varying": rng.uniform(0.01, 1, grid),
        "two values": np.where(np.indices(grid)[-1] < grid[-1] / 2, 0.1, 2.0),
        "huge": np.where(rng.random(grid) < 0.3, 10 ** rng.uniform(3, 14, grid), 0.1),
    }[kind]


@st.composite
def problems(draw, kernels=tuple(grids.KERNELS), noises=NOISES):
    """A function that builds the operator, its dense matrix, a leaf size and a generator."""
    grid, rng = draw(SHAPES), np.random.default_rng(draw(SEEDS))
    name = draw(st.sampled_from([*kernels, *["array"] * ("skew" in kernels)]))
    kernel = given_as = grids.KERNELS.get(name)
    if name == "array":
        given_as = rng.standard_normal(rng.integers(1, 7, len(grid)))
        given_as[tuple((side - 1) // 2 for side in given_as.shape)] += 4
        kernel = grids.as_callable(given_as)
    keep = make_mask(draw(st.sampled_from(MASKS)), grid, rng)
    noise = make_noise(draw(st.sampled_from(noises)), grid, rng)
    method = draw(st.sampled_from(["fft", "hss"]))
    M = (grids.dense(kernel, grid) + np.diag(noise.ravel()))[np.ix_(keep.ravel(), keep.ravel())]

    def build(other=None):
        A = ToeplitzGridOperator(other or given_as, grid, method=method)
        return A.restrict(keep).add_diagonal(noise)

    build.grid, build.keep, build.noise = grid, keep, noise
    build.size = norm(grids.dense(kernel, grid)) + noise[keep].min()
    return build, M, draw(LEAVES), rng


def inverse_or_reject(M, size):
    """Return the inverse, and the error that a relative change of 1e-11 would make in it."""
    scales = np.maximum(abs(M.diagonal()), size) ** -0.5 if size else np.ones(len(M))
    balanced = scales[:, None] * M * scales
    assume(np.linalg.svd(balanced, compute_uv=False)[-1] > 1e-7)
    inverse = scales[:, None] * np.linalg.inv(balanced) * scales
    return inverse, 1e-11 * size * norm(inverse) ** 2 + 1e-13 * norm(inverse)


@given(problems(noises=NOISES[:-1]), st.sampled_from([float, complex]))
def test_products_and_entries(problem, dtype):
    build, M, leaf, rng = problem
    with trees(leaf):
        A, n, tolerance = build(), len(M), 2e-12 * (build.size + norm(M))
        x, rows = draw(rng, dtype, n, 3), rng.integers(0, n, 4)
        x /= norm(x)
        assert_close(A.toarray(), M, tolerance)
        assert_close(A @ x, M @ x, tolerance)
        assert_close(A.H @ x[:, 0], M.conj().T @ x[:, 0], tolerance)
        assert_close(x.T @ (1j * A), 1j * x.T @ M, tolerance)
        assert_close(A.diagonal(), M.diagonal(), tolerance)
        assert_close(A.block(rows, slice(0, n, 3)), M[rows, ::3], tolerance)
        assert_close(A.partial_matvec(x, rows), M[rows] @ x, tolerance)
        assert_close(A.lazy_matvec(x)[rows], M[rows] @ x, tolerance)
        sparse = scipy.sparse.coo_array(([0.5], ([n // 2],)), shape=(n,))
        assert_close(A.partial_matvec(sparse, rows), M[rows, n // 2] / 2, tolerance)
        assert_close(pickle.loads(pickle.dumps(A)) @ x, M @ x, tolerance)


@given(problems(), st.sampled_from([float, complex]), st.sampled_from([1, 2, 20]))
def test_solves_and_determinants(problem, dtype, columns):
    build, M, leaf, rng = problem
    inverse, tolerance = inverse_or_reject(M, build.size)
    with trees(leaf):
        A, b = build(), draw(rng, dtype, len(M), columns)
        x = A.solve(b)
        assert backward_error(M, x, b) <= 1e-11 * max(build.size / norm(M), 1)
        assert_close(x, inverse @ b, tolerance * norm(b))
        assert_close(A.inverse().H @ b, inverse.conj().T @ b, tolerance * norm(b))
        assert_close(A.inverse().diagonal(), inverse.diagonal(), tolerance)
        found, expected = A.slogdet(), np.linalg.slogdet(M)
        assert_close(found, tuple(expected), 1e-11 * len(M) * (1 + build.size * norm(inverse)))


@given(problems(), st.sampled_from(list(grids.KERNELS)))
def test_trace_solve(problem, name):
    build, M, leaf, _ = problem
    inverse, tolerance = inverse_or_reject(M, build.size)
    keep, other = build.keep.ravel(), grids.KERNELS[name]
    B = grids.dense(other, build.grid)
    added = np.minimum(build.noise, 5).ravel()[keep]
    with trees(leaf):
        given = ToeplitzGridOperator(other, build.grid).restrict(keep).add_diagonal(added)
        expected = np.sum(inverse.T * (B[np.ix_(keep, keep)] + np.diag(added)))
        assert_close(build().trace_solve(given), expected, len(M) * tolerance * (norm(B) + 5))


@given(problems(kernels=(*grids.COVARIANCES, "modulated"), noises=NOISES[:-1]))
def test_square_roots(problem):
    build, M, leaf, rng = problem
    with trees(leaf):
        A, y = build(), rng.standard_normal(len(M))
        W = A.sqrt_factor()
        root = W.toarray()
        assert_close(root @ root.conj().T, M, 2e-11 * (build.size + norm(M)))
        assert_close(W.H.toarray(), root.conj().T, 1e-11 * norm(root))
        assert_close(root @ W.solve(y), y, 1e-9)
        assert_close((2j * root).T @ (2j * W).T.solve(y), y, 1e-9)
        assert_close(W.slogdet(), tuple(np.linalg.slogdet(root)), 1e-8)
        assert_close(W.diagonal(), root.diagonal(), 1e-11 * norm(root))
        if A.dtype.kind == "f":
            found = scipy.stats.multivariate_normal(cov=A.as_covariance()).logpdf(y)
            assert found == pytest.approx(scipy.stats.multivariate_normal(cov=M).logpdf(y), 1e-6)


@given(
    problems(kernels=(*grids.COVARIANCES, "modulated", "coulomb", "neighbours"), noises=NOISES[:-1])
)
def test_eigenvalues(problem):
    build, M, leaf, rng = problem
    values, at = np.linalg.eigvalsh(M), int(rng.integers(len(M)))
    tolerance = 2e-11 * (build.size + norm(M))
    with trees(leaf):
        A, below = build(), values[at] + 1e3 * tolerance + 1e-9
        assume(abs(values - below).min() > 10 * tolerance)
        assert A.count_eigenvalues(below) == np.count_nonzero(values < below)
        found, vectors = A.eigh((at, at))
        assert_close(found, values[at : at + 1], tolerance)
        assert_close(M @ vectors, vectors * found, 10 * tolerance)


@given(problems(kernels=("skew", "neighbours"), noises=("none",)))
def test_a_singular_matrix_is_never_solved_in_silence(problem):
    build, M, leaf, rng = problem
    assume(np.linalg.svd(M, compute_uv=False)[-1] <= 1e-15 * build.size)
    with trees(leaf), warnings.catch_warnings():
        warnings.simplefilter("error", LinAlgWarning)
        A = build()
        with pytest.raises((LinAlgError, LinAlgWarning), match=r"singular|ill-conditioned"):
            A.solve(rng.standard_normal(len(M)))
        with contextlib.suppress(LinAlgWarning):
            assert A.slogdet().sign == 0


@given(
    SHAPES.filter(lambda grid: len(grid) > 1), st.sampled_from(list(grids.COVARIANCES)),
    st.sampled_from(MASKS), st.sampled_from(NOISES), LEAVES, SEEDS,
)  # fmt: skip
def test_gaussian_processes(grid, name, mask, noise, leaf, seed):
    rng, kernel = np.random.default_rng(seed), grids.COVARIANCES[name]
    keep, noise, K = (
        make_mask(mask, grid, rng),
        make_noise(noise, grid, rng),
        grids.dense(kernel, grid),
    )
    field = np.linalg.cholesky(K) @ rng.standard_normal(len(K))
    y = np.where(keep, field.reshape(grid) + np.sqrt(noise) * rng.standard_normal(grid), np.nan)
    cross = K[keep.ravel()]
    L = np.linalg.cholesky(cross[:, keep.ravel()] + np.diag(noise[keep]))
    z, gains = (scipy.linalg.solve_triangular(L, b, lower=True) for b in (y[keep], cross))
    expected = -z @ z / 2 - np.log(L.diagonal()).sum() - len(z) * np.log(2 * np.pi) / 2
    with trees(leaf):
        noise = np.where(keep, noise, np.nan)
        assert_close(gp.log_likelihood(kernel, y, noise=noise), expected, 1e-7 * len(z))
        mean, variance = gp.predict(kernel, y, noise=noise)
    assert_close(mean, (z @ gains).reshape(grid), 1e-7)
    assert_close(variance, (K.diagonal() - (gains**2).sum(0)).reshape(grid), 1e-6 * K[0, 0])
