"""Every method of generated sums, products and powers, against dense NumPy."""

import pickle

import numpy as np
import scipy.sparse
from hypothesis import assume, given
from hypothesis import strategies as st
from oracles import EPS, assert_close, condition, norm
from strategies import expressions, indices, right_hand_sides, seeds

from hssop import HSSOperator


@given(st.data())
def test_products_entries_and_the_error(method, data):
    A, M, size = data.draw(expressions(method))
    assert isinstance(A, HSSOperator)
    n, tolerance = len(M), 1e-11 * size
    x = data.draw(right_hand_sides(n))
    assert_close(A @ x, M @ x, tolerance * norm(x))
    assert (A @ x).dtype == np.result_type(A.dtype, x)
    assert_close(x.T @ A, x.T @ M, tolerance * norm(x))
    assert_close(A.toarray(), M, tolerance)
    assert_close(A.diagonal(), M.diagonal(), tolerance)
    rows, columns = data.draw(indices(n)), data.draw(indices(n))
    assert_close(A.block(rows, columns), M[rows][..., columns], tolerance)
    assert_close(A.lazy_matvec(x)[rows], (M @ x)[rows], tolerance * norm(x))
    spikes = scipy.sparse.random_array((n, 2), density=0.1, rng=data.draw(seeds))
    assert_close(A.partial_matvec(spikes, rows), (M @ spikes)[rows], tolerance * n)
    assert_close(pickle.loads(pickle.dumps(A)) @ x, M @ x, tolerance * norm(x))

    keep = np.flatnonzero(data.draw(seeds).random(n) < 0.9)[1:]
    combined = A.restrict(keep).toarray()  # unlike the others, this is from the combined form
    assert_close(combined, M[np.ix_(keep, keep)], tolerance)
    if A.error_estimate < 1:
        allowed = 10 * (A.error_estimate + EPS) * norm(M)
        assert norm(A.toarray() - M) <= allowed
        assert norm(combined - M[np.ix_(keep, keep)]) <= allowed
    assert min(A.ranks) >= 0
    assert A.nbytes > 0


@given(st.data())
def test_solve_slogdet_inverse_and_trace(method, data):
    A, M, size = data.draw(expressions(method))
    if not size or condition(M, size) > 1e8:
        A, M, size = (
            A.add_diagonal(2 * size or 1),
            M + (2 * size or 1) * np.eye(len(M)),
            3 * size or 1,
        )
    kappa, b = condition(M, size), data.draw(right_hand_sides(len(M)))
    x = A.solve(b)
    assert x.dtype == np.result_type(A.dtype, b)
    assert norm(M @ x - b) <= 1e-11 * (size * norm(x) + norm(b))
    sign, logdet = np.linalg.slogdet(M)
    assert_close(A.slogdet().sign, sign, 1e-10 * kappa)
    assert_close(A.slogdet().logabsdet, logdet, 1e-10 * (kappa + abs(logdet)))
    inverse, exact = A.inverse(), np.linalg.inv(M)
    tolerance = 1e-11 * kappa * norm(exact)
    assert_close(inverse.H.toarray(), exact.conj().T, tolerance)
    assert_close(inverse.diagonal(), exact.diagonal(), tolerance)
    assert_close(inverse.solve(b), M @ b, 1e-11 * size * norm(b))
    assert_close(A.trace_solve(A.T), np.trace(exact @ M.T), len(M) * tolerance * size)


@given(st.data())
def test_hermitian_results_have_roots_and_eigenvalues(method, data):
    A, M, size = data.draw(expressions(method, definite=True))
    assert A.H is A
    n, values = len(M), np.linalg.eigvalsh(M)
    i = data.draw(st.integers(0, n - 1))
    assert_close(A.eigvalsh((i, i)), values[i : i + 1], 1e-11 * size)
    assume(values[0] > 1e-8 * size)
    cut = 1.01 * values[i]
    assert (values < cut - 1e-10 * size).sum() <= A.count_eigenvalues(cut)
    assert A.count_eigenvalues(cut) <= (values < cut + 1e-10 * size).sum()
    W = A.sqrt_factor()
    assert_close((W @ W.H).toarray(), M, 1e-11 * size)
    b = data.draw(right_hand_sides(n))
    x = A.solve(b)
    assert norm(M @ x - b) <= 1e-11 * (size * norm(x) + norm(b))
    logdet = np.log(values).sum()
    tolerance = 1e-10 * (size / values[0] + abs(logdet))
    assert_close(A.slogdet(), (1, logdet), tolerance)
    assert_close(2 * W.slogdet().logabsdet, logdet, tolerance)
    if A.dtype == float:
        assert_close(A.as_covariance().log_pdet, logdet, tolerance)
