"""Counts by inertia, and eigenpairs by bisection, by Lanczos's method and by LAPACK."""

import numpy as np
import pytest
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st
from oracles import assert_close, dense, draw, sample_autocovariance
from plans import decisions
from strategies import derived_cases, tree

from hssop import ToeplitzHSSOperator, kernels
from hssop._dense import blocked, eigen
from hssop._dense.factor import DenseCholesky, DenseLU
from hssop._dispatch import selector
from hssop._dispatch.plan import Algorithm, Iteration, Plan, Task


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
def test_eigenvalues_match_dense(kernel, monkeypatch, rng):
    n = 701
    only(monkeypatch, Algorithm.BISECTION)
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


def assert_eigenpairs(A, M, lo, hi):
    values, vectors = A.eigh((lo, hi))
    exact = np.linalg.eigvalsh(M)
    size = abs(exact).max()
    assert_close(values, exact[lo : hi + 1], 1e-11 * size)
    assert_close(A.eigvalsh((lo, hi)), values, 1e-11 * size)
    assert_close(M @ vectors, vectors * values, 1e-11 * size)
    assert_close(vectors.conj().T @ vectors, np.eye(hi + 1 - lo), 1e-12)


@given(st.data())
def test_eigenpairs_of_any_small_operator(method, data):
    A, M, size = data.draw(derived_cases(method, "hermitian"))
    lo, hi = sorted(data.draw(st.integers(0, len(M) - 1)) for _ in range(2))
    values, vectors = A.eigh((lo, hi))
    assert_close(values, np.linalg.eigvalsh(M)[lo : hi + 1], 1e-11 * size)
    assert_close(M @ vectors, vectors * values, 1e-11 * size)
    assert_close(vectors.conj().T @ vectors, np.eye(hi + 1 - lo), 1e-12)


def test_dense_eigenvectors_are_orthonormal_to_rounding(rng, monkeypatch):
    only(monkeypatch, Algorithm.DENSE)
    _, vectors = ToeplitzHSSOperator(rng.standard_normal(400)).eigh((0, 399))
    assert_close(vectors.T @ vectors, np.eye(400), 2e-14)


N, LAGS = 600, np.arange(600)
MEASURED = sample_autocovariance(N)
CLUSTERED = {
    "measured": MEASURED,
    "complex": MEASURED * np.exp(0.4j * LAGS),
    "double": MEASURED + np.roll(MEASURED[::-1], 1),  # a symmetric circulant
    "quadruple": np.kron(MEASURED[: N // 4], [1, 0, 0, 0]),
    "low rank": np.cos(LAGS) + 2 * (LAGS == 0),
    "prolate": np.sinc(LAGS / 4),
    "identity": 3.0 * (LAGS == 0),
    "zero": 0.0 * LAGS,
    "tiny": 1e-250 * MEASURED,
}


def only(monkeypatch, *steps):
    monkeypatch.setattr(selector, "eigenvalues", lambda *_, **__: Plan(Task.EIGENVALUES, N, steps))


@pytest.mark.parametrize("name", CLUSTERED)
def test_lanczos_finds_every_copy(name, monkeypatch):
    only(monkeypatch, Iteration(Algorithm.LANCZOS, 10**4, 0))
    A, M = ToeplitzHSSOperator(CLUSTERED[name], method="fft"), dense(CLUSTERED[name], N)
    for subset in (N - 10, N - 1), (N - 7, N - 3), (N - 1, N - 1):
        assert_eigenpairs(A, M, *subset)
    assert_eigenpairs(-A, -M, 2, 6)


@pytest.mark.parametrize("name", ["measured", "complex", "quadruple", "tiny"])
def test_the_least_eigenvalues_come_from_the_inverse(name, monkeypatch):
    only(monkeypatch, Iteration(Algorithm.INVERSE_LANCZOS, 10**4, 0))
    A, M = ToeplitzHSSOperator(CLUSTERED[name], method="fft"), dense(CLUSTERED[name], N)
    assert_eigenpairs(A, M, 1, 6)


@pytest.mark.parametrize(
    "kernel",
    [kernels.fgn(0.8), kernels.gaussian(20), CLUSTERED["prolate"], CLUSTERED["identity"],
     CLUSTERED["zero"], lambda k: 1j**k * 0.9**k, lambda k: 1.0 * (k == 4)],
    ids=["simple", "cluster at zero", "prolate", "identity", "zero", "complex", "quadruple"],
)  # fmt: skip
def test_inverse_iteration_separates_clusters(kernel, monkeypatch, rng):
    only(monkeypatch, Algorithm.BISECTION)
    T, M, keep = tree(kernel, N, leaf_size=32), dense(kernel, N), rng.random(N) < 0.9
    for subset in (0, 3), (440, 447), (N - 5, N - 1):
        assert_eigenpairs(T, M, *subset)
    assert_eigenpairs(T.restrict(keep), M[np.ix_(keep, keep)], 100, 101)


def test_ten_eigenvalues_of_a_long_measured_column():
    n = 4000
    c = sample_autocovariance(n)
    with decisions() as made:
        found = ToeplitzHSSOperator(c).eigvalsh((n - 10, n - 1))
    assert made.algorithms(Task.EIGENVALUES) == [Algorithm.LANCZOS]
    expected = scipy.sparse.linalg.eigsh(dense(c, n), 10, which="LA", return_eigenvectors=False)
    assert_close(found, np.sort(expected), 1e-12 * found[-1])


def test_the_vectors_of_the_second_difference_at_a_hundred_thousand():
    n, lo = 100_000, 33_000
    values, vectors = tree(second_difference, n).eigh((lo, lo + 1))
    angles = np.array([lo + 1, lo + 2]) * np.pi / (n + 1)
    exact = np.sin(np.arange(1, n + 1)[:, None] * angles) * (2 / (n + 1)) ** 0.5
    assert_close(values, 2 - 2 * np.cos(angles), 1e-13)
    assert_close(abs(exact.T @ vectors), np.eye(2), 1e-9)


def test_a_rough_count_needs_no_tree():
    c = sample_autocovariance(2200)
    exact, T = np.linalg.eigvalsh(dense(c, 2200)), ToeplitzHSSOperator(c)
    assert [T.count_eigenvalues(exact[i : i + 2].mean()) for i in (5, 1500)] == [6, 1501]


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_dense_routines_in_many_pieces(dtype, monkeypatch, rng):
    monkeypatch.setattr(blocked, "MOST_WORK", 2e4)
    monkeypatch.setattr(eigen, "_MOST_ENTRIES", 900)
    G, b = draw(rng, dtype, 150, 150), draw(rng, dtype, 150, 170)
    H = G @ G.conj().T + np.eye(150)
    assert_close(blocked.product(G, b, adjoint=True), G.conj().T @ b, 1e-12)
    blocked.multiply_by_triangle(scaled := b.T.copy("F"), G.copy("F"))
    assert_close(scaled, b.T @ np.triu(G), 1e-12)
    for M, factors in (G, DenseLU(G.copy())), (H, DenseCholesky(H.copy())):
        assert_close(M @ factors.solve(b), b, 1e-10)
        assert_close(factors.determinant(), np.linalg.slogdet(M), 1e-10)
    assert_close(factors.inverse_diagonal(), np.linalg.inv(H).diagonal(), 1e-13)
    values, vectors = eigen.dense_eigen(H.copy(), 20, 90, True)
    assert_close(values, np.linalg.eigvalsh(H)[20:91], 1e-11)
    assert_close(H @ vectors, vectors * values, 1e-10)
    assert_close(vectors.conj().T @ vectors, np.eye(71), 1e-13)
