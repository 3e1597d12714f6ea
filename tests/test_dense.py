"""The small dense kernels, at every size that takes a different way through their vector lanes."""

import itertools

import numpy as np
import pytest
import scipy.linalg
from oracles import assert_close, draw

from hssop._native.dense import definite, pivoting, small
from hssop._native.llvm import views
from hssop._runtime.jit import jit


@jit
def product(C, sign, A, B, turned):
    inside = views.block(C, 1, 1, len(C) - 2, C.shape[1] - 2)
    if turned:
        small.adjoint_matmul(inside, sign, A, B)
    else:
        small.matmul(inside, sign, A, B)


@jit
def eliminate(rows, count):
    return definite.partial_cholesky(rows, count)


@jit
def assign_adjoint(C, A):
    small.assign_adjoint(views.block(C, 1, 1, len(C) - 2, C.shape[1] - 2), A)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("sign", [small.SET, small.ADD, small.SUBTRACT])
def test_a_product_is_right_and_stays_in_its_block(dtype, sign, rng):
    sizes = itertools.product([*range(16), 200], [*range(42), 200], [0, 1, 5, 170])
    for (rows, columns, depth), turned in zip(sizes, itertools.cycle([False, False, True])):
        A, B = draw(rng, dtype, rows, depth), draw(rng, dtype, depth, columns)
        C = draw(rng, dtype, rows + 2, columns + 2)
        expected = C.copy()
        expected[1:-1, 1:-1] = C[1:-1, 1:-1] + sign * A @ B if sign else A @ B
        product(C, sign, A.conj().T.copy() if turned else A, B, turned)
        assert_close(C, expected, 1e-12)


@pytest.mark.parametrize("dtype", [float, complex])
def test_an_adjoint_is_right_and_stays_in_its_block(dtype, rng):
    for rows, columns in itertools.product(range(14), repeat=2):
        A, C = draw(rng, dtype, rows, columns), draw(rng, dtype, columns + 2, rows + 2)
        expected = C.copy()
        expected[1:-1, 1:-1] = A.conj().T
        assign_adjoint(C, A)
        assert np.array_equal(C, expected)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("scale", [1, 1e-150, 1e90])
def test_elimination_gives_the_factor_the_complement_and_the_determinant(dtype, scale, rng):
    for count, kept in itertools.product([*range(14), 37], [0, 1, 6]):
        size = count + kept
        root = draw(rng, dtype, size, 2 * size)
        T = root @ root.conj().T
        rows = np.hstack([scale * T, np.eye(size)])
        logdet = eliminate(rows, count)
        assert_close(logdet - count * np.log(scale), np.linalg.slogdet(T[:count, :count])[1], 1e-10)
        E = rows[:, size:] * np.where(np.arange(size) < count, scale**0.5, 1)[:, None]
        expected = np.eye(size, dtype=dtype)
        expected[count:, count:] = rows[count:, count:size] / scale
        assert_close(E @ T @ E.conj().T, expected, 1e-11)
        assert_close(np.triu(rows[:count, :size]) / scale**0.5, E[:count] @ T, 1e-11)


@pytest.mark.parametrize("place", range(7))
@pytest.mark.parametrize("pivot", [0, -1, np.nan, np.inf])
def test_elimination_refuses_any_pivot_that_is_not_positive(place, pivot):
    rows = np.eye(7)
    rows[place, place] = pivot
    assert np.isnan(eliminate(rows, 7))


SPECTRA = {
    "flat": np.ones(30),
    "slow": 0.7 ** np.arange(41),
    "fast": 0.03 ** np.arange(12),
    "cliffs": np.repeat([1, 1e-6, 1e-12], [1, 9, 10]),
    "zero": np.zeros(1),
}


@pytest.mark.parametrize("imaginary", [0, 1j])
@pytest.mark.parametrize("floor", [1e-5, 1e-14])
@pytest.mark.parametrize("name", SPECTRA)
def test_pivoting_finds_the_rank_that_lapack_does(name, floor, imaginary, rng):
    sizes = SPECTRA[name]
    left, right = (
        np.linalg.qr(rng.standard_normal((m, len(sizes), 2)) @ [1, imaginary])[0] for m in (41, 70)
    )
    A = np.tile(left * sizes @ right.T, 2)
    Q, pivots = pivoting.pivoted_basis(A, floor, 41)
    triangle = scipy.linalg.qr(A, mode="r", pivoting=True)[0]
    assert len(set(pivots % 70)) == Q.shape[1] == (abs(triangle.diagonal()) > floor).sum()
    assert_close(Q.conj().T @ Q, np.eye(len(pivots)), 1e-14)
    assert np.linalg.norm(A - Q @ (Q.conj().T @ A), axis=0).max() <= floor
