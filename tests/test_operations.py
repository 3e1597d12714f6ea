"""Every operation against dense NumPy, on generated operators of both methods."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from oracles import assert_close, backward_error, condition, dense, norm
from strategies import cases, right_hand_sides, toeplitz_cases

from hssop import HSSOperator, ToeplitzHSSOperator, kernels


@given(st.data())
def test_the_error_is_within_rtol_and_its_estimate(method, data):
    case = data.draw(toeplitz_cases(method))
    assert case.A.method == method
    error = norm(case.A.toarray() - case.M)
    assert error <= 1e-12 * norm(case.M)
    assert error <= 10 * case.A.error_estimate * norm(case.M)


@given(st.data())
def test_products_from_both_sides(method, data):
    A, M, size = data.draw(cases(method))
    x = data.draw(right_hand_sides(len(M)))
    tolerance = 1e-12 * size * norm(x)
    assert_close(A @ x, M @ x, tolerance)
    assert_close(x.T @ A, x.T @ M, tolerance)
    assert_close(A.matvec(x) if x.ndim == 1 else A.matmat(x), M @ x, tolerance)
    assert_close(A.rmatvec(x) if x.ndim == 1 else A.rmatmat(x), M.conj().T @ x, tolerance)
    assert_close((-A / 4) @ x, -M / 4 @ x, tolerance)
    assert_close(A.diagonal(), M.diagonal(), 1e-12 * size)


@given(st.data())
def test_solve_slogdet_and_inverse(method, data):
    A, M, size = data.draw(cases(method))
    assume(size and (kappa := condition(M, size)) < 1e9)
    b = data.draw(right_hand_sides(len(M)))
    x = A.solve(b)
    assert norm(M @ x - b) <= 1e-11 * (size * norm(x) + norm(b))
    sign, logdet = np.linalg.slogdet(M)
    assert_close(A.slogdet().sign, sign, 1e-11 * kappa)
    assert_close(A.slogdet().logabsdet, logdet, 1e-11 * (kappa + abs(logdet)))
    inverse, exact = A.inverse(), np.linalg.inv(M)
    assert np.array_equal(inverse @ b, x)
    assert_close(inverse.H.toarray(), exact.conj().T, 1e-11 * kappa * norm(exact))
    assert_close(inverse.diagonal(), exact.diagonal(), 1e-11 * kappa * norm(exact))
    assert_close(inverse.solve(b), M @ b, 1e-12 * size * norm(b))
    assert_close(inverse.slogdet().logabsdet, -logdet, 1e-11 * (kappa + abs(logdet)))
    assert inverse.inverse() is A


@pytest.mark.parametrize("shift", [0.0, -1.4, 0.3j], ids=["definite", "indefinite", "complex"])
def test_an_inverse_keeps_every_method(build, shift, rng):
    n, kernel = 333, kernels.fgn(0.7)
    keep, d = rng.random(n) < 0.7, rng.uniform(1, 2, n)
    inverse = build(kernel, n, leaf_size=16).add_diagonal(shift).inverse()
    A = (2 * inverse).add_diagonal(d).restrict(keep)
    M = (2 * np.linalg.inv(dense(kernel, n) + shift * np.eye(n)) + np.diag(d))[np.ix_(keep, keep)]
    b = rng.standard_normal(len(M))
    assert_close(A.toarray(), M, 1e-9 * norm(M))
    assert backward_error(M, A.solve(b), b) < 1e-9
    assert_close(A.slogdet(), np.linalg.slogdet(M), 1e-6)
    if not shift.imag:
        assert A.count_eigenvalues(3.1) == (np.linalg.eigvalsh(M) < 3.1).sum()


def test_results_are_toeplitz_operators_when_they_are_toeplitz(build):
    T = build(kernels.grunwald(1.5), 200)
    same = T.T, T.H, 2 * T, T * 1j, np.float64(2) * T, T / 2, -T, T.add_diagonal(1)
    assert {type(A) for A in same} == {ToeplitzHSSOperator}
    others = T.inverse(), T.add_diagonal(np.arange(200)), T.restrict([1, 5, 6])
    assert {A.method for A in (*same, *others)} == {T.method}
    assert all(isinstance(A, HSSOperator) and not hasattr(A, "generators") for A in others)


def test_a_skew_matrix_times_i_is_hermitian(build):
    M = 1j * dense(kernels.logarithmic(), 300)
    A = 1j * build(kernels.logarithmic(), 300)
    assert A.count_eigenvalues(0.5) == (np.linalg.eigvalsh(M) < 0.5).sum()


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", [float, complex])
def test_threaded_sweeps_with_many_columns(build, order, dtype, rng):
    """Large enough for several bands, chunks and column blocks, with a ragged edge at each."""
    n, rho = 70_001, dtype(0.9) * (1j if dtype is complex else 1)
    T = build(lambda k: np.abs(rho) ** k * (rho / 0.9) ** (k % 4), n)
    x = np.asarray(rng.standard_normal((n, 37)), order=order)
    y = T.solve(x) * (1 - 0.81)
    expected = (1 + 0.81) * x[1:-1] - rho * x[:-2] - np.conj(rho) * x[2:]
    assert_close(y[1:-1], expected, 1e-10)
    assert_close(T @ y, x * (1 - 0.81), 1e-10)
