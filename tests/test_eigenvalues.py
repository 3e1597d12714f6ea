"""Counts by inertia, and eigenvalues by bisection."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import assert_close, dense
from strategies import derived_cases, tree

from hssop import kernels


def second_difference(k):
    return 2.0 * (k == 0) - (k == 1)


@given(st.data())
def test_counts_at_and_between_eigenvalues(method, data):
    A, M, size = data.draw(derived_cases(method, "hermitian"))
    exact = np.linalg.eigvalsh(M)
    first, second = (data.draw(st.sampled_from(list(exact))) for _ in range(2))
    for shift in first, (first + second) / 2, M[0, 0].real:
        lowest, highest = np.searchsorted(exact, [shift - 1e-11 * size, shift + 1e-11 * size])
        assert lowest <= A.count_eigenvalues(shift) <= highest
    assert (A.count_eigenvalues(-np.inf), A.count_eigenvalues(np.inf)) == (0, len(M))


@pytest.mark.parametrize(
    "kernel",
    [kernels.fgn(0.8), kernels.gaussian(20), lambda k: np.sinc(k / 2), lambda k: 1j**k * 0.9**k],
    ids=["simple", "cluster at zero", "two clusters", "complex"],
)
def test_eigenvalues_match_dense(kernel, rng):
    n = 701  # large enough that bisection is chosen
    T, M, d = tree(kernel, n, leaf_size=32), dense(kernel, n), rng.random(n)
    for A, matrix, lows in (T, M, (0, 350, n - 2)), (T.add_diagonal(d), M + np.diag(d), (500,)):
        exact = np.linalg.eigvalsh(matrix)
        for lo in lows:
            assert_close(A.eigvalsh((lo, lo + 1)), exact[lo : lo + 2], 1e-11 * exact[-1])


def test_a_whole_spectrum(build):
    exact = 2 - 2 * np.cos(np.arange(1, 301) * np.pi / 301)
    assert_close(build(second_difference, 300).eigvalsh((0, 299)), exact, 1e-13)


def test_the_second_difference_at_a_billion():
    n = 10**9
    T = tree(second_difference, n)
    for lo in 0, n // 3, n - 2:
        exact = 2 - 2 * np.cos(np.array([lo + 1, lo + 2]) * np.pi / (n + 1))
        assert_close(T.eigvalsh((lo, lo + 1)), exact, 1e-13)


@pytest.mark.parametrize("leaf_size", [1, 2, 64])
def test_a_shift_that_is_an_eigenvalue_of_the_matrix_and_of_its_blocks(leaf_size):
    n = 6 * 10**6 - 1  # 1, 2 and 3 are eigenvalues
    T = tree(second_difference, n, leaf_size=leaf_size)
    assert [T.count_eigenvalues(x) + 1 for x in (1, 2, 3)] == [2 * 10**6, 3 * 10**6, 4 * 10**6]


@pytest.mark.parametrize("value", [0, 3])
def test_a_multiple_of_the_identity(value):
    T = tree(lambda k: value * (k == 0), 10**6)
    assert (T.count_eigenvalues(value), T.count_eigenvalues(value + 1e-9)) == (0, 10**6)
    assert_close(T.eigvalsh((10, 5000)), np.full(4991, value), 1e-13)
