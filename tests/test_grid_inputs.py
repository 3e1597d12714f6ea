"""Kernels and data on grids as users hold them, and the errors for those that are wrong."""

import pickle

import dask.array
import grids
import numpy as np
import pandas as pd
import pytest
import scipy.signal
from oracles import assert_close, draw
from scipy.linalg import LinAlgError

from hssop import (
    CompressionError,
    HSSOperator,
    ToeplitzGridOperator,
    ToeplitzHSSOperator,
    gp,
    kernels,
)

MATERN = kernels.matern(1.5, 4)
RADIAL = kernels.radial(MATERN)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    ("grid", "support"),
    [
        ((20, 31), (5, 5)), ((20, 31), (4, 7)), ((9, 6), (30, 2)), ((700, 530), (6, 9)),
        ((600, 11), (3, 40)), ((7, 8, 9), (2, 3, 4)), ((130, 5, 140), (3, 3, 2)), ((50,), (8,)),
        ((1, 40), (3, 6)), ((5, 1, 6), (3, 3, 3)), ((1, 1), (2, 2)), ((330, 410), (150, 400)),
    ],
)  # fmt: skip
def test_an_array_convolves_as_in_scipy(rng, grid, support, dtype):
    psf, x = draw(rng, dtype, *support), rng.standard_normal((2, *grid))
    A = ToeplitzGridOperator(psf, grid)
    expected = [scipy.signal.convolve(image, psf, "same").ravel() for image in x]
    assert isinstance(A, HSSOperator)
    assert (A.grid, A.dtype, A.method) == (grid, dtype, "fft")
    assert_close(A @ x.reshape(2, -1).T, np.transpose(expected), 1e-12)
    rows = [0, A.shape[0] // 2, -1]
    assert_close(A.partial_matvec(x[0].ravel(), rows), expected[0][rows], 1e-12)


@pytest.mark.parametrize("center", [(0, 0), (3, 1), (1, 4)])
def test_center_is_the_index_of_lag_zero(rng, center):
    psf = rng.standard_normal((4, 5))
    psf[center] = np.nan
    A = ToeplitzGridOperator(psf, (6, 3), center=center, t0=2j)
    assert_close(A.toarray(), grids.dense(grids.as_callable(psf, center), (6, 3), 2j), 0)


def test_t0_replaces_a_singularity():
    def coulomb(*lags):
        return 1 / grids.distance(*lags)

    for kernel in coulomb, kernels.radial(np.reciprocal):
        A = ToeplitzGridOperator(kernel, (4, 3, 5), t0=3)
        assert_close(A.toarray(), grids.dense(coulomb, (4, 3, 5), 3), 1e-15)
        with pytest.raises(ValueError, match=r"inf at lag \(0, 0, 0\).*t0"):
            ToeplitzGridOperator(kernel, (4, 3, 5))


@pytest.mark.parametrize(
    ("kernel", "expected"),
    [
        (kernels.radial(MATERN, 0.5), lambda x, y: MATERN(np.hypot(x, y) / 2)),
        (kernels.radial(MATERN, [2, -3]), lambda x, y: MATERN(np.hypot(2 * x, 3 * y))),
        (kernels.radial(MATERN, [[1, 2], [0, 3]]), lambda x, y: MATERN(np.hypot(x + 2 * y, 3 * y))),
        (kernels.radial(lambda r: r / 1e200, 1e200), np.hypot),
        (kernels.separable(MATERN, lambda k: 0.5j**k),
         lambda x, y: MATERN(x) * np.where(y < 0, -0.5j, 0.5j) ** abs(y)),
        (kernels.separable((np.cos, np.sin), MATERN),
         lambda x, y: np.where(x < 0, np.sin(-x), np.cos(x)) * MATERN(y)),
        (2 * RADIAL * RADIAL - kernels.white() / 4,
         lambda x, y: 2 * MATERN(np.hypot(x, y)) ** 2 - (np.hypot(x, y) == 0) / 4),
        (RADIAL + (lambda x, y: x - y), lambda x, y: MATERN(np.hypot(x, y)) + x - y),
        (lambda x, y: np.cos(x), lambda x, y: np.cos(x) + 0 * y),
        (kernels.white(), lambda x, y: 1.0 * (x == 0) * (y == 0)),
    ],
)  # fmt: skip
def test_kernels_are_their_formulas(kernel, expected):
    M = grids.dense(expected, (5, 4))
    assert_close(ToeplitzGridOperator(kernel, (5, 4)).toarray(), M, 1e-14)
    assert_close(grids.dense(kernel, (5, 4)) + 0 * M, M, 1e-14)


def test_a_separable_kernel_is_a_kronecker_product_of_the_operators():
    pair = kernels.grunwald(1.5)
    A = ToeplitzGridOperator(kernels.separable(pair, MATERN), (5, 6))
    factors = ToeplitzHSSOperator(pair, 5).toarray(), ToeplitzHSSOperator(MATERN, 6).toarray()
    assert_close(A.toarray(), np.kron(*factors), 1e-14)


def test_kernels_pickle_and_print():
    kernel = 2 * kernels.radial(MATERN, [[1, 2], [0, 1]]) + kernels.separable(MATERN, MATERN)
    assert pickle.loads(pickle.dumps(kernel))(1, [2, 3]).tolist() == kernel(1, [2, 3]).tolist()
    assert repr(RADIAL) == "radial(matern(nu=1.5, length=4.0), spacing=1.0)"


def _strided(array):
    return np.repeat(array, 2, axis=1)[:, ::2]


FORMS = [
    np.ndarray.tolist, pd.DataFrame, np.asfortranarray, _strided, np.ma.array,
    lambda array: pd.DataFrame(array).convert_dtypes(),
]  # fmt: skip


@pytest.mark.parametrize("form", FORMS)
def test_arrays_in_any_form_give_the_same_operator(rng, form):
    psf, keep, d = rng.random((3, 4)), rng.random((6, 7)) < 0.7, rng.random((6, 7))
    before = psf.copy(), keep.copy(), d.copy()
    A = ToeplitzGridOperator(form(psf), [6.0, 7]).add_diagonal(form(d)).restrict(form(keep))
    M = grids.dense(grids.as_callable(psf), (6, 7)) + np.diag(d.ravel())
    for given, copy in zip((psf, keep, d), before, strict=True):
        assert np.array_equal(given, copy)
        given[:] = 0
    assert_close(A.toarray(), M[np.ix_(before[1].ravel(), before[1].ravel())], 1e-15)
    assert A.grid == (6, 7)


def test_grid_shaped_arrays_are_read_only_at_the_points_that_are_left(rng):
    first, second, d = rng.random((2, 6, 7))[0] < 0.8, rng.random((6, 7)) < 0.8, rng.random((6, 7))
    A = ToeplitzGridOperator(RADIAL, (6, 7))
    B = (A + A).restrict(first).restrict(second).add_diagonal(np.where(first, d, np.nan))
    keep = (first & second).ravel()
    M = 2 * grids.dense(RADIAL, (6, 7)) + np.diag(d.ravel())
    assert_close(B.toarray(), M[np.ix_(keep, keep)], 1e-14)
    assert [type(each) is ToeplitzGridOperator for each in (A + A, 2 * A.H, B)] == [
        True,
        True,
        False,
    ]


def test_a_float32_kernel_is_solved_to_its_own_rounding(rng):
    psf = RADIAL(*np.ogrid[-29:30, -29:30]).astype(np.float32)
    with grids.deep_trees(60):
        A = ToeplitzGridOperator(psf, (30, 30), method="hss")
    M = grids.dense(grids.as_callable(psf.astype(float)), (30, 30))
    assert np.linalg.norm(A.toarray() - M, 2) < 2e-6 * np.linalg.norm(M, 2)
    assert max(A.ranks) < 400


@pytest.mark.parametrize("form", FORMS)
def test_data_in_any_form_gives_the_same_gaussian_process(rng, form):
    y, noise = rng.standard_normal((6, 7)), rng.random((6, 7))
    y[2:4, 3] = np.nan
    given = np.ma.masked_invalid(y) if form is np.ma.array else form(y)
    expected = gp.log_likelihood(RADIAL, y, noise=noise)
    assert gp.log_likelihood(RADIAL, given, noise=form(noise)) == expected
    assert np.array_equal(gp.predict(RADIAL, given, noise=0.1), gp.predict(RADIAL, y, noise=0.1))


@pytest.mark.parametrize(
    "kernel",
    [
        MATERN,
        MATERN + kernels.white(),
        RADIAL * MATERN,
        np.exp,
        lambda k, length=3: k / length,
        np.ones(5),
        kernels.grunwald(1.5),
    ],
)
def test_a_kernel_of_one_lag_is_told_of_radial(kernel):
    for call in (
        lambda: ToeplitzGridOperator(kernel, (5, 5)),
        lambda: gp.log_likelihood(kernel, np.zeros((5, 5))),
        lambda: gp.predict(kernel, np.zeros((5, 5, 2))),
        lambda: gp.sample(kernel, (5, 5)),
    ):
        with pytest.raises(ValueError, match="radial"):
            call()


@pytest.mark.parametrize("grid", [(5, 6), (3, 4, 5)])
def test_an_image_for_a_vector_is_told_of_ravel(grid):
    A, image = ToeplitzGridOperator(RADIAL, grid), np.ones(grid)
    for call in (
        A.__matmul__, A.dot, A.matvec, A.rmatvec, A.matmat, A.solve, A.lazy_matvec, A.__rmatmul__,
        A.inverse().dot, lambda x: A.partial_matvec(x, 0), lambda x: A @ x.tolist(),
        A.restrict([0, 1, 2, 3, 4, 5, 6]).solve,
    ):  # fmt: skip
        with pytest.raises(ValueError, match="ravel"):
            call(image)
    assert_close(A @ image.ravel(), grids.dense(RADIAL, grid).sum(axis=1), 1e-12)


SQUARE = ToeplitzGridOperator(RADIAL, (4, 4))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: ToeplitzGridOperator(RADIAL, (2, 2, 2, 2)), ValueError, "1 to 3 axes"),
        (lambda: ToeplitzGridOperator(RADIAL, ()), ValueError, "1 to 3 axes"),
        (lambda: ToeplitzGridOperator(RADIAL, (4, 0)), ValueError, "each side in grid"),
        (lambda: ToeplitzGridOperator(RADIAL, (4, 2.5)), ValueError, "each side in grid"),
        (lambda: ToeplitzGridOperator(RADIAL, "44"), TypeError, "each side in grid"),
        (lambda: ToeplitzGridOperator(RADIAL, (4, 4), center=(1, 1)), ValueError, "center"),
        (lambda: ToeplitzGridOperator(RADIAL, (4, 4), method="tree"), ValueError, "method"),
        (lambda: ToeplitzGridOperator(RADIAL, (4, 4), rtol=0), ValueError, "rtol"),
        (lambda: ToeplitzGridOperator(RADIAL, (4, 4), t0=np.nan), ValueError, "t0"),
        (lambda: ToeplitzGridOperator(RADIAL, (10**6, 10**6)), MemoryError, "GiB"),
        (lambda: ToeplitzGridOperator(np.eye(3), (4, 4), center=(3, 0)), ValueError, "center"),
        (lambda: ToeplitzGridOperator(np.eye(3), (4, 4), center=1), ValueError, "center"),
        (lambda: ToeplitzGridOperator(np.eye(3), (4, 4, 4)), ValueError, "3 axes"),
        (lambda: ToeplitzGridOperator(np.ones((0, 3)), (4, 4)), ValueError, "nonempty"),
        (lambda: ToeplitzGridOperator([[1, 2, np.nan]], (4, 4)), ValueError, r"lag \(0, 1\)"),
        (lambda: ToeplitzGridOperator([["a"]], (4, 4)), TypeError, "numbers"),
        (lambda: ToeplitzGridOperator(np.full((7, 7), 1e308), (4, 4)), ValueError, "overflows"),
        (lambda: ToeplitzGridOperator(lambda x, y: x.sum(), (4, 4)), ValueError, "broadcast"),
        (lambda: ToeplitzGridOperator(lambda x, y: x, (4, 4, 4)), TypeError, "3 were given"),
        (lambda: ToeplitzGridOperator(kernels.radial(abs, [1, 2]), (4,) * 3), ValueError, "2 axes"),
        (lambda: ToeplitzGridOperator(kernels.separable(MATERN), (4, 4)), ValueError, "1 axes"),
        (lambda: kernels.radial([1, 2]), TypeError, "callable"),
        (lambda: kernels.radial(MATERN, [1, 0]), ValueError, "zero"),
        (lambda: kernels.radial(MATERN, np.ones(4)), ValueError, "spacing"),
        (lambda: kernels.radial(MATERN, 1j), TypeError, "real"),
        (lambda: kernels.separable(), ValueError, "1 to 3"),
        (lambda: kernels.separable(MATERN, [1, 2]), TypeError, "outer product"),
        (lambda: SQUARE.restrict(np.ones((4, 4), int)), TypeError, "boolean"),
        (lambda: SQUARE.restrict(np.ones((2, 8), bool)), ValueError, "grid's shape"),
        (lambda: SQUARE.add_diagonal(np.ones((2, 8))), ValueError, "grid's shape"),
        (lambda: SQUARE @ dask.array.ones(16), CompressionError, "Dask"),
        (lambda: (-SQUARE).sqrt_factor(), LinAlgError, "not positive definite"),
        (lambda: (1j * SQUARE).sqrt_factor(), LinAlgError, "Hermitian"),
        (lambda: gp.predict(RADIAL, np.ones((4, 4)), ahead=1), ValueError, "pad y with NaN"),
        (lambda: gp.predict(RADIAL, np.ones((4, 4)), noise=np.ones(16)), ValueError, r"\(4, 4\)"),
        (lambda: gp.predict(RADIAL, [[1, 2], [np.inf, 1]]), ValueError, r"index \(1, 0\)"),
        (lambda: gp.predict(RADIAL, np.eye(2), noise=-np.eye(2)), ValueError, "negative"),
        (lambda: gp.predict(RADIAL, np.ones((2,) * 4)), ValueError, "2 or 3 axes"),
        (lambda: gp.predict(grids.modulated, np.eye(3)), TypeError, "real"),
        (lambda: gp.predict(grids.KERNELS["drifting"], np.eye(3)), ValueError, "opposite lags"),
    ],
)  # fmt: skip
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
