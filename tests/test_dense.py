"""The small dense kernels, at every size that takes a different way through their vector lanes."""

import itertools

import numpy as np
import pytest
from oracles import assert_close

from hssop._core.jit import jit
from hssop._dense import definite, small, views


@jit
def product(C, sign, A, B, turned):
    inside = views.block(C, 1, 1, len(C) - 2, C.shape[1] - 2)
    if turned:
        small.adjoint_product(inside, sign, A, B)
    else:
        small.product(inside, sign, A, B)


@jit
def eliminate(rows, count):
    return definite.eliminate(rows, count)


def draw(rng, dtype, *shape):
    parts = rng.standard_normal((2, *shape))
    return parts[0] + 1j * parts[1] if dtype is complex else parts[0]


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
