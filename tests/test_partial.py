"""Partial products, lazy products and blocks."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from oracles import FFTMatrix, assert_close, dense, norm
from strategies import cases, derived_cases, indices, right_hand_sides, seeds, tree

from hssop import kernels

HUGE = 2**40 + 12345


def cases_and_inverses(method):
    return cases(method) | derived_cases(method, "definite").map(
        lambda case: (case.A.inverse(), M := np.linalg.inv(case.M), norm(M) ** 2 * case.size)
    )


@given(st.data())
def test_dense_vectors(method, data):
    A, M, size = data.draw(cases_and_inverses(method))
    x, rows = data.draw(right_hand_sides(len(M))), data.draw(indices(len(M)))
    expected, tolerance = (M @ x)[rows], 1e-12 * size * norm(x)
    assert_close(A.partial_matvec(x, rows), expected, tolerance)
    y = A.lazy_matvec(x)
    x[:] = 0
    assert_close(y[rows], expected, tolerance)


@given(st.data(), seeds, st.sampled_from(["coo", "csr", "csc", "lil", "dok", "bsr", "1d"]))
def test_sparse_vectors(method, data, rng, layout):
    A, M, size = data.draw(cases_and_inverses(method))
    count, columns = data.draw(st.sampled_from([0, 1, 9])), data.draw(st.sampled_from([1, 40]))
    values = rng.standard_normal(count) * data.draw(st.sampled_from([1, 1j]))
    at = rng.integers(0, len(M), count).repeat(2), rng.integers(0, columns, count).repeat(2)
    if layout == "1d":
        x = scipy.sparse.coo_array((values.repeat(2), at[:1]), shape=(len(M),))
    else:
        x = scipy.sparse.coo_array((values.repeat(2), at), (len(M), columns)).asformat(layout)
    rows, stored = data.draw(indices(len(M))), x.nnz
    expected = (M @ x.toarray())[rows]
    assert_close(A.partial_matvec(x, rows), expected, 1e-11 * size)
    assert_close(A.lazy_matvec(x)[rows], expected, 1e-11 * size)
    assert x.nnz == stored


@given(st.data())
def test_blocks(method, data):
    A, M, size = data.draw(cases_and_inverses(method))
    rows, cols = data.draw(indices(len(M))), data.draw(indices(len(M)))
    assert_close(A.block(rows, cols), M[rows][..., cols], 1e-12 * size)


def test_a_wide_block_of_a_nonsymmetric_inverse(build):
    A = build(kernels.grunwald(1.5), 400, t0=-3 + 1j).inverse()
    exact = np.linalg.inv(dense(kernels.grunwald(1.5), 400, -3 + 1j))
    assert_close(A.block([7, 300], ...), exact[[7, 300]], 1e-12)


@pytest.mark.parametrize("phase", [1, 1j])
def test_few_rows_of_a_long_dense_product(build, phase, rng):
    """Long enough for several bands, so that subtrees are left out at each."""
    n, given = 300_007, kernels.grunwald(1.5)
    T, x = phase * build(given, n), rng.standard_normal(n)
    exact, lazy = phase * FFTMatrix(given, n).times(x), T.lazy_matvec(x)
    for rows in -1, slice(1000, 1100), slice(None, None, -9001), rng.integers(-n, n, 50), []:
        assert_close(T.partial_matvec(x, rows), exact[rows], 1e-10)
        assert_close(lazy[rows], exact[rows], 1e-10)
    assert_close(np.asarray(lazy), exact, 1e-10)


def test_entries_of_a_huge_operator(rng):
    kernel = kernels.fgn(0.8)
    T = tree(kernel, HUGE)
    at = rng.integers(999, HUGE, 6)
    at = np.concatenate([at, at - 1, at - 777])
    assert_close(T.block(at, at) / kernel(at[:, None] - at), np.ones((18, 18)), 1e-9)
    # Neighbours across the top boundaries meet only in the largest blocks.
    steps = np.array([-12_000, -1000, -30, -1, 0, 30, 1000, 12_000])
    at = np.concatenate([[0, HUGE - 1], 2**39 + steps, 2**40 + steps])
    assert_close(T.block(at, at), kernel(at[:, None] - at), 1e-11)
    x = scipy.sparse.coo_array(([2.0, -1.0], ([5, 10**11],)), shape=(HUGE,))
    at = np.arange(10**11, 10**11 + 5)
    expected = 2 * kernel(at - 5) - kernel(at - 10**11)
    assert_close(T.partial_matvec(x, slice(10**11, 10**11 + 5)), expected, 1e-9)


def test_entries_of_a_huge_inverse():
    rho = 0.9
    at = np.array([0, 1, 2, 2**39 - 1, 2**39, 2**40 - 1, 2**40, HUGE - 2, HUGE - 1])
    expected = (1 + rho**2) * np.eye(len(at)) - rho * (np.abs(at[:, None] - at) == 1)
    expected[0, 0] = expected[-1, -1] = 1
    inverse = tree(lambda k: rho**k, HUGE).inverse()
    assert_close(inverse.block(at, at) * (1 - rho**2), expected, 1e-11)
