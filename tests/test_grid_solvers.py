"""Which algorithm a matrix on a grid gets, its arithmetic, and the hard cases for a tree."""

import gc
import io
import sys
import threading
from unittest import mock

import grids
import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import scipy.sparse
import scipy.sparse.linalg as sla
from oracles import assert_close, backward_error, draw, norm
from plans import decisions
from scipy.linalg import LinAlgError, LinAlgWarning

from hssop import CompressionError, ToeplitzGridOperator, gp, kernels
from hssop._dispatch.plan import Algorithm, Embedding, Task
from hssop._gp import on_grid
from hssop._grid import trees
from hssop._runtime import machine, progress

GRID = 37, 42  # too large to be dense by default
N = 37 * 42


def exponential(length):
    return kernels.radial(kernels.matern(0.5, length))


def convolve(kernel, grid, x):
    lags = np.ix_(*(np.arange(1.0 - side, side) for side in grid))
    return scipy.signal.fftconvolve(x.reshape(grid), kernel(*lags), "same").ravel()


# The choice of algorithm.


@pytest.mark.parametrize("name", ["exponential", "rotated", "modulated", "drifting"])
@pytest.mark.parametrize("grid", [(150, 161), (30, 31, 32)])
def test_a_well_conditioned_matrix_needs_no_tree(rng, name, grid):
    kernel = grids.KERNELS[name] + 50 * kernels.white()
    A, b = ToeplitzGridOperator(kernel, grid), rng.standard_normal(np.prod(grid))
    with decisions() as found:
        x = A.solve(b)
    assert found.algorithms(Task.SOLVE) == [Algorithm.FAST_TRANSFORM]
    assert norm(convolve(kernel, grid, x) - b) < 1e-11 * norm(b)


def test_a_differential_operator_needs_none_either(rng):
    A = ToeplitzGridOperator([[0, -1, 0], [-1, 4, -1], [0, -1, 0]], (400, 300))
    b = rng.random(120_000)
    with decisions() as found:
        x = A.solve(b)
    assert found.algorithms(Task.SOLVE) == [Algorithm.FAST_TRANSFORM]
    assert_close(-scipy.ndimage.laplace(x.reshape(A.grid), mode="constant").ravel(), b, 1e-9)


def test_gaps_in_a_long_kernel_turn_to_a_loose_tree(rng):
    grid, kernel = (120, 130), exponential(150) + 0.003 * kernels.white()
    keep, x = grids.cloudy(rng, grid), np.zeros(grid)
    with decisions() as found:
        x[keep] = (
            ToeplitzGridOperator(kernel, grid).restrict(keep).solve(b := rng.random(keep.sum()))
        )
    (step,) = found.used(Task.SOLVE)
    assert (step.by, step.tolerance > 1e-9) == (Algorithm.SKELETONS, True)
    assert norm(convolve(kernel, grid, x)[keep.ravel()] - b) < 1e-10 * norm(b)


def test_a_solve_uses_the_tree_that_slogdet_has_factored(rng):
    A, b = ToeplitzGridOperator(exponential(30), (70, 70)), rng.standard_normal(4900)
    A.slogdet()
    with decisions() as found:
        x = A.solve(b)
    assert found.algorithms(Task.SOLVE) == [Algorithm.SKELETONS]
    assert found.used(Task.FACTOR_TREE) == []
    assert norm(convolve(exponential(30), (70, 70), x) - b) < 1e-10 * norm(b)


def test_few_points_of_a_large_grid_are_factored_densely(rng):
    points = np.sort(rng.choice(400 * 500, 300, replace=False))
    p, q = np.divmod(points, 500)
    M = np.exp(-np.hypot(p[:, None] - p, q[:, None] - q) / 50)
    with decisions() as found:
        logdet = ToeplitzGridOperator(exponential(50), (400, 500)).restrict(points).slogdet()
    assert found.used(Task.FACTOR_TREE) == [Algorithm.DENSE]
    assert_close(logdet, tuple(np.linalg.slogdet(M)), 1e-10)


@pytest.mark.parametrize("as_array", [False, True])
def test_a_separable_kernel_uses_the_operators_of_its_axes(rng, as_array):
    """The matrices of its axes are those of autoregressions, which have closed forms."""
    grid, rho = (150, 90, 7), np.array([0.9, 0.5, 0.7])
    kernel = kernels.separable(*(lambda k, r=r: r**k for r in rho))
    given = kernel(*np.ogrid[-149:150, -89:90, -6:7]) if as_array else kernel
    A, b = ToeplitzGridOperator(given, grid), rng.standard_normal(n := 150 * 90 * 7)
    logdet = sum(
        n / side * (side - 1) * np.log(1 - r**2) for side, r in zip(grid, rho, strict=True)
    )
    with decisions() as found:
        x, W = A.solve(b), A.sqrt_factor()
        assert_close(A.slogdet(), (1, logdet), 1e-7)
        assert_close(A.inverse().diagonal()[0], 1 / np.prod(1 - rho**2), 1e-10)
        assert_close(A.trace_solve(3 * A), 3 * n, 1e-6)
        density = gp.log_likelihood(given, b.reshape(grid))
    assert Algorithm.SKELETONS not in found.used(Task.FACTOR_TREE)
    assert_close(convolve(kernel, grid, x), b, 1e-10)
    assert_close(W @ (W.T @ x), b, 1e-9)
    assert_close(density, -(logdet + b @ x + n * np.log(2 * np.pi)) / 2, 1e-6)


@pytest.mark.parametrize("grid", [(128, 128, 128), (1500, 1500)])
def test_a_tree_that_cannot_fit_is_refused_before_it_is_built(grid):
    A = ToeplitzGridOperator(exponential(30), grid)
    refusal = pytest.raises(MemoryError, match=r"would take [\d,.]+ GiB.*Products.*solve")
    with (
        mock.patch.object(machine, "memory", return_value=2**30),
        mock.patch.object(trees, "compress") as build,
    ):
        for call in (
            A.slogdet,
            A.sqrt_factor,
            lambda: gp.log_likelihood(exponential(30), np.zeros(grid)),
        ):
            with refusal:
                call()
    assert not build.called
    assert A.partial_matvec(scipy.sparse.eye_array(A.shape[0], 1), 1) == pytest.approx(
        np.exp(-1 / 30)
    )


# The tree.


@pytest.mark.parametrize("rtol", [1e-3, 1e-7, 1e-12])
@pytest.mark.parametrize("name", ["exponential", "gaussian", "helmholtz", "drifting", "coulomb"])
def test_the_tree_meets_rtol_and_says_how_well(name, rtol):
    with grids.deep_trees(50):
        H = ToeplitzGridOperator(grids.KERNELS[name], GRID, rtol=rtol, method="hss")
    M = grids.dense(grids.KERNELS[name], GRID)
    error = norm(H.toarray() - M) / norm(M)
    assert (H.method, len(H.ranks)) == ("hss", 5)
    assert error <= rtol
    assert error <= 10 * H.error_estimate


@pytest.mark.parametrize(
    "feature",
    [
        lambda x, y: 0.3 * (abs(x) == 41) * (abs(y) == 3),  # an echo
        lambda x, y: 1e-7 * (x == -52) * (y == 1),
        lambda x, y: np.maximum(1 - np.hypot(x, y) / 40, 0) ** 2,  # a kink
        lambda x, y: -grids.exponential(x, y) * (abs(x) > 45),  # a truncation
    ],
)
def test_a_feature_that_the_samples_miss_is_found(feature):
    def kernel(x, y):
        return grids.exponential(x, y) + feature(x, y)

    with grids.deep_trees(50):
        H = ToeplitzGridOperator(kernel, (120, 11), method="hss")
    M = grids.dense(kernel, (120, 11))
    assert norm(H.toarray() - M) <= 1e-12 * norm(M)


def test_a_likelihood_finds_such_a_feature_too(rng):
    def kernel(x, y):
        return grids.exponential(x, y) + 1e-3 * (abs(x) == 41) * (abs(y) == 3)

    y, M = rng.standard_normal((120, 11)), grids.dense(kernel, (120, 11)) + 0.1 * np.eye(1320)
    squares = y.ravel() @ np.linalg.solve(M, y.ravel())
    expected = -(np.linalg.slogdet(M)[1] + squares + y.size * np.log(2 * np.pi)) / 2
    with grids.deep_trees(50):
        assert_close(gp.log_likelihood(kernel, y, noise=0.1), expected, 1e-7 * y.size)


@pytest.mark.parametrize(
    ("stencil", "grid"),
    [
        ([[3, 1], [1, 0.5]], (60, 60)),
        ([[0, 2, -1]], (70, 50)),
        (np.arange(8.0).reshape(2, 2, 2), (16, 16, 16)),
        (np.diag([1] + [0] * 9 + [2.1] + [0] * 9 + [1]), (80, 90)),
        *(
            (np.random.default_rng(i).standard_normal((2 + i % 3, 7 - i)), (64, 57))
            for i in range(6)
        ),
    ],
)
def test_sparse_rows_lose_no_rank_in_the_sketch(rng, stencil, grid):
    x = rng.standard_normal(grid)
    with grids.deep_trees(100):
        H = ToeplitzGridOperator(stencil, grid, method="hss")
    assert_close(H @ x.ravel(), scipy.signal.convolve(x, stencil, "same").ravel(), 1e-10)


def test_a_triangle_has_its_diagonal_for_pivots(rng):
    A, d = ToeplitzGridOperator([[-2, -3], [-3, 1]], GRID, center=(0, 0)), rng.uniform(0, 1, N)
    assert_close(A.add_diagonal(d).slogdet(), (1, np.log(2 - d).sum()), 1e-10)
    assert A.T.add_diagonal(2).slogdet() == (0, -np.inf)


def test_a_measured_autocovariance_is_taken_to_be_symmetric(rng):
    image = scipy.signal.fftconvolve(rng.standard_normal((90, 90)), np.ones((3, 4)), "valid")
    psf = scipy.signal.fftconvolve(image, image[::-1, ::-1]) / image.size
    M, W = grids.dense(grids.as_callable(psf), GRID), ToeplitzGridOperator(psf, GRID).sqrt_factor()
    root = W.toarray()
    assert_close(root @ root.T, M, 1e-11 * norm(M))


@pytest.mark.parametrize("grid", [(30, 37), (4, 6, 10)])
def test_singular_boxes_delay_their_pivots(rng, grid):
    """A grid graph's eigenvalues are sums of cosines. Those of many of its boxes include zero."""
    angles = np.ix_(*(np.pi * np.arange(1, side + 1) / (side + 1) for side in grid))
    values = sum(2 * np.cos(angle) for angle in angles)
    with grids.deep_trees(9):
        A = ToeplitzGridOperator(grids.KERNELS["neighbours"], grid, method="hss")
        b = rng.standard_normal(values.size)
        assert_close(A.slogdet(), (np.prod(np.sign(values)), np.log(abs(values)).sum()), 1e-8)
        assert backward_error(grids.dense(grids.KERNELS["neighbours"], grid), A.solve(b), b) < 1e-12
        assert A.count_eigenvalues(0.0) == values.size // 2


def test_interior_eigenvalues_by_bisection():
    A = ToeplitzGridOperator([[0, -1, 0], [-1, 4, -1], [0, -1, 0]], (150, 40))
    angles = np.ix_(*(np.pi * np.arange(1, side + 1) / (side + 1) for side in A.grid))
    values = np.sort(sum(2 - 2 * np.cos(angle) for angle in angles), axis=None)
    with decisions() as found:
        assert_close(A.eigvalsh((2000, 2000)), values[2000:2001], 1e-10)
    assert found.used(Task.EIGENVALUES) == [Algorithm.SKELETONS]


@pytest.mark.parametrize("scale", [1e-290, 1e-150, 1e150, 1e290])
def test_any_scale(rng, method, scale):
    keep, M = grids.cloudy(rng, (15, 16)), grids.dense(grids.exponential, (15, 16))
    M = M[np.ix_(keep.ravel(), keep.ravel())]
    with grids.deep_trees():
        A = ToeplitzGridOperator(scale * exponential(6), (15, 16), method=method).restrict(keep)
        assert_close(A.solve(M[:, 0] * scale), np.eye(len(M))[0], 1e-8)
        assert_close(A.slogdet()[1], np.linalg.slogdet(M)[1] + len(M) * np.log(scale), 1e-7)
        assert_close(A.inverse().diagonal() * scale, np.linalg.inv(M).diagonal(), 1e-7)


@pytest.mark.parametrize("grid", [(5, 6), GRID])
def test_zero_diagonal_and_empty_matrices(method, grid):
    n, zero = grid[0] * grid[1], ToeplitzGridOperator([[0]], grid, method=method)
    assert zero.slogdet() == (0, -np.inf)
    with pytest.raises(LinAlgError, match="singular"):
        zero.solve(np.ones(n))
    d = np.arange(1.0, n + 1)
    assert_close(zero.add_diagonal(d).solve(d), np.ones(n), 1e-12)
    assert_close(zero.add_diagonal(d).slogdet(), (1, np.log(d).sum()), 1e-9)
    empty = ToeplitzGridOperator(exponential(3), grid, method=method).restrict(np.zeros(grid, bool))
    assert (empty.slogdet(), empty.solve([]).shape, (empty @ []).shape) == ((1, 0), (0,), (0,))


def test_a_kernel_too_smooth_to_invert_is_loud(rng):
    kernel = kernels.radial(kernels.rational_quadratic(2, 20))
    A, y = ToeplitzGridOperator(kernel, (60, 70)), rng.standard_normal((60, 70))
    with pytest.raises(LinAlgError, match="singular"):
        A.solve(y.ravel())
    with pytest.warns(LinAlgWarning, match="determinant"):
        A.slogdet()
    with pytest.raises(LinAlgError, match="larger noise"):
        gp.log_likelihood(kernel, y)
    assert_close(
        A.add_diagonal(0.1).solve(convolve(kernel, y.shape, y) + 0.1 * y.ravel()), y.ravel(), 1e-7
    )


# Arithmetic.


def adjoint(A):
    return A.conj().T if isinstance(A, np.ndarray) else A.H


@pytest.fixture(scope="module")
def operands(method):
    rng, names = np.random.default_rng(0), ("exponential", "rotated", "helmholtz")
    with grids.deep_trees(100):
        operators = [
            ToeplitzGridOperator(grids.KERNELS[name], GRID, method=method) for name in names
        ]
    diagonals = (
        rng.uniform(0.5, 2, N),
        np.where(rng.random(N) < 0.3, 0, 10 ** rng.uniform(-30, 0, N)),
    )
    return (
        [*operators, *map(scipy.sparse.diags_array, diagonals)],
        [*(grids.dense(grids.KERNELS[name], GRID) for name in names), *map(np.diag, diagonals)],
    )


@pytest.mark.parametrize(
    "expression",
    [
        lambda A, B, C, D, Z: A + 2 * B,
        lambda A, B, C, D, Z: A - B / 100 + D,
        lambda A, B, C, D, Z: D @ A @ D + D,
        lambda A, B, C, D, Z: Z @ A @ Z + D,
        lambda A, B, C, D, Z: (A + C + adjoint(C)) / 2 + 200 * D,
    ],
)
def test_sums_keep_every_method(rng, operands, expression):
    S, M = (expression(*each) for each in operands)
    inverse, b, values = np.linalg.inv(M), rng.standard_normal(N), np.linalg.eigvalsh(M)
    assert_close(S.solve(b), inverse @ b, 1e-7 * norm(inverse))
    assert_close(S.slogdet(), tuple(np.linalg.slogdet(M)), 1e-7)
    assert_close(S.inverse().diagonal(), inverse.diagonal(), 1e-8 * norm(inverse))
    assert_close(S.trace_solve(operands[0][1]), np.sum(inverse.T * operands[1][1]), 1e-5)
    W = S.sqrt_factor()
    assert_close(W @ (W.H @ b), M @ b, 1e-10 * norm(M))
    assert S.count_eigenvalues(values[-3:-1].mean()) == N - 2
    keep = grids.cloudy(rng, GRID)
    expected = np.linalg.slogdet(M[np.ix_(keep.ravel(), keep.ravel())] + np.eye(keep.sum()))
    assert_close(S.restrict(keep).add_diagonal(1).slogdet(), tuple(expected), 1e-7)


@pytest.mark.parametrize(
    "expression",
    [
        lambda A, B, C, D, Z: A @ C,
        lambda A, B, C, D, Z: D @ B @ A,
        lambda A, B, C, D, Z: D + Z @ C,
        lambda A, B, C, D, Z: D + C @ Z,
        lambda A, B, C, D, Z: adjoint(C) @ C + 100 * D,
        lambda A, B, C, D, Z: Z @ A + B @ Z + 10 * D,
    ],
)
def test_products_multiply_and_solve(rng, operands, expression):
    P, M = (expression(*each) for each in operands)
    b = draw(rng, complex, N)
    assert_close(P @ b, M @ b, 1e-10 * norm(M))
    expected = np.linalg.solve(M, b)
    assert_close(P.solve(b), expected, 1e-8 * norm(expected))


@pytest.mark.parametrize("least", [0, 1e-14, 1e-8])
@pytest.mark.parametrize("windows", ["complementary", "overlapping", "one side", "smooth"])
def test_scalings_may_vanish_beside_a_diagonal(rng, operands, windows, least):
    index, b = np.arange(N), rng.standard_normal(N)
    bell = np.exp(-(grids.distance(*np.ogrid[-18:19, -21:21]).ravel() ** 2) / 16)
    left, right = np.maximum(least, {
        "complementary": (index % 2, 1 - index % 2),
        "overlapping": (index % 3 > 0, index % 2),
        "one side": (index >= 0, index % 2),
        "smooth": (bell, np.roll(bell, 300)),
    }[windows], dtype=float)  # fmt: skip
    diagonal = scipy.sparse.diags_array
    S = diagonal(left) @ operands[0][0] @ diagonal(right) + scipy.sparse.eye_array(N)
    M = left[:, None] * operands[1][0] * right + np.eye(N)
    assert backward_error(M, S.solve(b), b) < 1e-11
    assert backward_error(M.T, S.T.solve(b), b) < 1e-11
    assert_close(S.slogdet(), tuple(np.linalg.slogdet(M)), 1e-7)


def test_a_small_expression_has_every_method(rng, operands):
    A, M = operands[0][0], operands[1][0]
    band = scipy.sparse.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(N, N))
    S, inverse = A + band, np.linalg.inv(M + band.toarray())
    W, b = S.sqrt_factor(), rng.standard_normal(N)
    assert_close(S.inverse().diagonal(), inverse.diagonal(), 1e-9)
    assert_close(W @ (W.T @ (inverse @ b)), b, 1e-8)
    assert_close(S.trace_solve(A @ A), np.trace(inverse @ M @ M), 1e-6)


def test_an_inverse_has_a_root(rng, operands, build):
    for A in operands[0][0], operands[0][0].restrict(np.arange(20)), build([2.0, 1, 0]):
        W, b = A.inverse().sqrt_factor(), rng.standard_normal(A.shape[0])
        assert_close(A @ (W @ (W.T @ b)), b, 1e-8)


def test_what_has_no_combined_form_says_so(rng):
    A = ToeplitzGridOperator(exponential(1), (200, 200))
    S, b = A @ A + scipy.sparse.eye_array(40_000), rng.standard_normal(40_000)
    for call in S.slogdet, S.sqrt_factor, S.inverse().diagonal, lambda: A.trace_solve(S):
        with pytest.raises(CompressionError, match="grid"):
            call()
    assert_close(S @ S.solve(b), b, 1e-9)


def test_a_loose_tree_is_a_linear_preconditioner(rng):
    kernel, grid = grids.KERNELS["helmholtz"], (80, 90)
    contrast = scipy.sparse.diags_array(
        np.exp(-(np.hypot(*np.ogrid[-40:40, -45:45]).ravel() ** 2) / 200) / 3
    )
    G, H = (
        ToeplitzGridOperator(kernel, grid, **more) for more in ({}, {"method": "hss", "rtol": 1e-4})
    )
    identity, (a, b), steps = scipy.sparse.eye_array(7200), draw(rng, complex, 2, 7200), []
    M = (identity + contrast @ H).inverse()
    assert_close(M @ (a + 2 * b), M @ a + 2 * (M @ b), 1e-10)
    x, info = sla.gmres(
        identity + contrast @ G, b, rtol=1e-10, M=M, callback=steps.append, callback_type="pr_norm"
    )
    assert (info, len(steps) < 10) == (0, True)
    assert_close(x + contrast @ convolve(kernel, grid, x), b, 1e-7)


# Draws.


class UnitVectors(np.random.RandomState):
    """Its draws are the rows of the identity, so that the fields made of them are a root."""

    def __init__(self):
        super().__init__()
        self.used = 0

    def standard_normal(self, shape):
        rows = np.eye(shape[0], np.prod(shape[1:]), self.used)
        self.used += shape[0]
        return rows.reshape(shape)


@pytest.mark.parametrize(
    ("kernel", "grid", "step"),
    [
        (exponential(1.5), (7, 9), Embedding(1)),
        (exponential(0.5), (4, 5, 3), Embedding(1)),
        (grids.spherical, (4, 5, 3), Embedding(2)),
        (kernels.radial(kernels.matern(0.5, 1), [[1, 0.7], [0, 1]]), (8, 6), Embedding(1)),
        (kernels.radial(kernels.gaussian(30)), (7, 9), Algorithm.KRONECKER),
        (exponential(500), (7, 9), Algorithm.SKELETONS),
        (kernels.radial(kernels.rational_quadratic(1, 50)), (7, 9), Algorithm.SKELETONS),
    ],
)
def test_draws_have_exactly_the_covariance(kernel, grid, step):
    with decisions() as found, grids.deep_trees():
        root = gp.sample(kernel, grid, size=8000, rng=UnitVectors())
    assert root.shape == (8000, *grid)
    assert found.used(Task.DRAW)[-1] == step
    assert_close(root.reshape(8000, -1).T @ root.reshape(8000, -1), grids.dense(kernel, grid), 1e-9)


@pytest.mark.parametrize("looseness", [30, 300])
def test_a_tree_that_is_too_loose_for_a_few_variances_is_tightened(rng, looseness):
    grid, kernel = (50, 60), exponential(30)
    keep, K = grids.cloudy(rng, grid, 0.5).ravel(), grids.dense(kernel, grid)
    weights = np.linalg.solve(K[keep][:, keep] + 0.01 * np.eye(keep.sum()), K[keep])
    with grids.deep_trees(100), mock.patch.object(on_grid, "_FOR_VARIANCE", looseness):
        _, variance = gp.predict(kernel, np.where(keep, 0, np.nan).reshape(grid), noise=0.01)
    assert np.abs(variance.ravel() - 1 + (weights * K[keep]).sum(axis=0)).max() < 1e-6


def test_draws_carry_the_noise_of_each_pixel(rng):
    noise = rng.uniform(0.5, 2, (4, 5))
    draws = gp.sample(exponential(2), (4, 5), noise=noise, size=40_000, rng=1).reshape(40_000, -1)
    assert_close(
        np.cov(draws.T), grids.dense(exponential(2), (4, 5)) + np.diag(noise.ravel()), 0.08
    )
    assert gp.sample(exponential(2), (0, 3), size=2).shape == (2, 0, 3)
    with pytest.raises(LinAlgError, match="not a covariance"):
        gp.sample(grids.KERNELS["coulomb"], (6, 6))


# Progress, and errors on the way.


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("stream", [Terminal, io.StringIO])
def test_long_work_shows_a_bar_only_in_a_terminal(stream):
    with (
        mock.patch.object(sys, "stderr", stream()) as stderr,
        mock.patch.object(progress, "DELAY", 0),
    ):
        gp.predict(exponential(20), np.ones((80, 80)), noise=np.eye(80))
        ToeplitzGridOperator(exponential(2), (80, 80)).solve(np.ones(6400))
    shown = [
        f"hssop: {what}" in stderr.getvalue()
        for what in ("compressing", "factoring", "the variances", "iterating")
    ]
    assert shown == [stream is Terminal] * 4


def test_brief_work_shows_none():
    with (
        mock.patch.object(sys, "stderr", Terminal()) as stderr,
        mock.patch.object(progress, "DELAY", 1e6),
    ):
        ToeplitzGridOperator(exponential(20), (50, 50)).slogdet()
    assert stderr.getvalue() == ""


@pytest.mark.parametrize("after", [5, 60, 200])
def test_an_interrupted_operator_is_still_usable(rng, after):
    keep, calls, advance = grids.cloudy(rng, GRID), [], progress.Meter.advance

    def interrupt(*arguments):
        if threading.current_thread() is threading.main_thread():
            calls.append(None)
            if len(calls) == after:
                raise KeyboardInterrupt
        advance(*arguments)

    with grids.deep_trees():
        A = ToeplitzGridOperator(grids.exponential, GRID).restrict(keep)
        with (
            mock.patch.object(progress.Meter, "advance", interrupt),
            pytest.raises(KeyboardInterrupt),
        ):
            A.slogdet()
        M = grids.dense(grids.exponential, GRID)[np.ix_(keep.ravel(), keep.ravel())]
        assert_close(A.slogdet(), tuple(np.linalg.slogdet(M)), 1e-8)


def test_factors_are_freed_without_the_collector(rng):
    def work():
        with grids.deep_trees(100):
            gc.collect()
            A = ToeplitzGridOperator(grids.exponential, GRID).restrict(grids.cloudy(rng, GRID))
            A.inverse().diagonal(), A.sqrt_factor(), A.trace_solve(A)
            gp.predict(grids.exponential, np.ones(GRID))
            del A
            gc.set_debug(gc.DEBUG_SAVEALL)
            gc.collect()
            gc.set_debug(0)
        found, gc.garbage[:] = [type(each).__module__ for each in gc.garbage], []
        return [name for name in found if name.startswith("hssop")]

    work()  # which compiles
    gc.disable()
    try:
        assert work() == []
    finally:
        gc.enable()
