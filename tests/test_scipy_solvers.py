"""The operator as ``A``, and its inverse as ``M``, throughout `scipy.sparse.linalg`."""

import numpy as np
import pylops
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg as sla
from oracles import assert_close, dense, norm

from hssop import ToeplitzHSSOperator, kernels

N = 500
MATRICES = {
    "definite": kernels.fractional_laplacian(1.5),
    "hermitian": lambda k: np.exp(0.4j * k) * kernels.fgn(0.8)(k),
    "nonsymmetric": kernels.grunwald(1.5),
}
GENERAL = sla.gmres, sla.lgmres, sla.gcrotmk, sla.bicg, sla.bicgstab, sla.cgs, sla.qmr, sla.tfqmr
PAIRS = [(solver, kind) for solver in GENERAL for kind in MATRICES]
PAIRS += [(sla.cg, "definite"), (sla.cg, "hermitian"), (sla.minres, "definite")]


def both(kind, method="hss", **options):
    return ToeplitzHSSOperator(MATRICES[kind], N, method=method, **options), dense(
        MATRICES[kind], N
    )


@pytest.mark.parametrize(("solver", "kind"), PAIRS)
def test_a_loose_inverse_preconditions(method, solver, kind, rng):
    (T, M), b = both(kind, method=method), rng.standard_normal(N)
    inverse = both(kind, rtol=1e-6)[0].inverse()
    options = {"M": inverse}
    if solver is sla.qmr:
        options = {"M1": inverse, "M2": sla.aslinearoperator(scipy.sparse.eye_array(N))}
    if solver is sla.tfqmr:  # SciPy's is only right when M commutes with A
        options = {"M": T.inverse()}
    x, info = solver(T, b.astype(T.dtype), rtol=1e-11, maxiter=20, **options)
    assert info == 0
    assert norm(M @ x - b) < 1e-7 * norm(b)


@pytest.mark.parametrize("solver", [sla.lsqr, sla.lsmr])
def test_least_squares_preconditioned_on_the_right(solver, rng):
    (T, M), b = both("nonsymmetric"), rng.standard_normal(N)
    inverse = both("nonsymmetric", rtol=1e-6)[0].inverse()
    y, _, iterations, *_ = solver(T @ inverse, b, atol=1e-12, btol=1e-12)
    assert iterations < 12
    assert norm(M @ (inverse @ y) - b) < 1e-8 * norm(b)


@pytest.mark.parametrize("solver", [sla.eigsh, sla.eigs])
def test_eigenvalues_and_shift_invert(solver):
    T, M = both("hermitian")
    exact, start = np.linalg.eigvalsh(M), np.linspace(1, 2, N) + 0j
    assert_close(np.sort(solver(T, 3, v0=start)[0].real), exact[-3:], 1e-9)
    near = solver(T, 3, sigma=1.0, OPinv=T.add_diagonal(-1).inverse(), v0=start)[0].real
    assert_close(np.sort(near), np.sort(exact[np.argsort(np.abs(exact - 1))[:3]]), 1e-9)


def test_svds():
    T, M = both("nonsymmetric")
    values = sla.svds(T.inverse(), 2, return_singular_vectors=False, rng=0)
    assert_close(np.sort(1 / values), np.linalg.svd(M, compute_uv=False)[:-3:-1], 1e-11)


def test_lobpcg(rng):
    T, M = both("definite")
    start = rng.standard_normal((N, 3))
    values = sla.lobpcg(T, start, M=T.inverse(), largest=False, tol=1e-8, maxiter=60)[0]
    assert_close(np.sort(values), np.linalg.eigvalsh(M)[:3], 1e-11)


def test_expm_multiply(rng):
    (T, M), b = both("nonsymmetric"), rng.standard_normal(N)
    result = sla.expm_multiply(T, b, traceA=T.diagonal().sum())
    assert_close(result, scipy.linalg.expm(M) @ b, 1e-10)


def test_sums_and_products_with_other_operators(rng):
    (T, M), S = both("nonsymmetric"), scipy.sparse.diags_array(rng.random(N))
    other, x = sla.aslinearoperator(S), rng.standard_normal((N, 2))
    A, exact = other @ T - T.T @ other + 2 * T**2, S @ M - M.T @ S + 2 * M @ M
    assert_close(A @ x, exact @ x, 1e-10)
    assert_close(A.H @ x[:, 0], exact.T @ x[:, 0], 1e-10)


@pytest.mark.parametrize("kind", MATRICES)
def test_the_pylops_dot_test(kind, rng):
    T = both(kind)[0]
    for A in T, T.inverse(), T.add_diagonal(9 + rng.random(N)).restrict(rng.random(N) < 0.5):
        flag = 3 * (A.dtype.kind == "c")
        assert pylops.utils.dottest(pylops.aslinearoperator(A), complexflag=flag, rtol=1e-8)


@pytest.mark.parametrize("shift", [0, -2])
def test_the_inverse_of_a_loose_hermitian_operator_is_hermitian(shift):
    inverse = both("hermitian", rtol=1e-3)[0].add_diagonal(shift).inverse().toarray()
    assert norm(inverse - inverse.conj().T) < 1e-15 * np.linalg.cond(inverse) * norm(inverse)
