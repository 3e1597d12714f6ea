"""Square roots, traces and SciPy's multivariate normal."""

import numpy as np
import pytest
import scipy.stats
from hypothesis import assume, given
from hypothesis import strategies as st
from oracles import assert_close, dense, norm
from scipy.linalg import LinAlgError
from strategies import derived_cases, methods, right_hand_sides, tree

from hssop import kernels


@given(st.data())
def test_sqrt_factor_colours_and_whitens(method, data):
    K, M, size = data.draw(derived_cases(method, "definite"))
    W, y = K.sqrt_factor(), data.draw(right_hand_sides(len(M)))
    root = W.toarray()
    assert_close(root @ root.conj().T, M, 1e-12 * size)
    assert_close(root @ W.solve(y), y, 1e-11 * norm(y))
    assert_close(W.H.solve(W.solve(y)), np.linalg.solve(M, y), 1e-7 * norm(np.linalg.solve(M, y)))
    assert_close(W.slogdet(), np.linalg.slogdet(root), 1e-8)
    assert_close(W.block(-1, 0), root[-1, 0], 1e-13 * norm(root))


@given(st.integers(1, 300), methods, st.data())
def test_trace_solve_whatever_the_methods_ranks_and_leaves(method, n, other_method, data):
    A, M, size = data.draw(derived_cases(method, n=n))
    B, other, other_size = data.draw(derived_cases(other_method, n=n))
    if data.draw(st.booleans()):
        keep = np.arange(n) % 5 != 1
        A, B, M, other = A.restrict(keep), B.restrict(keep), M[keep][:, keep], other[keep][:, keep]
    smallest = np.linalg.svd(M, compute_uv=False)[-1]
    assume(smallest > 1e-6 * size)
    tolerance = 1e-12 * n * (size / smallest) * (other_size / smallest)
    assert_close(A.trace_solve(B), np.trace(np.linalg.solve(M, other)), tolerance)


def test_trace_solve_with_different_gaps_and_with_inverses(build):
    T, M = build(kernels.fgn(0.8), 600), dense(kernels.fgn(0.8), 600)
    A, B = T.restrict(range(0, 600, 2)), build(kernels.grunwald(1.5), 300)
    exact = np.trace(np.linalg.solve(M[::2, ::2], dense(kernels.grunwald(1.5), 300)))
    assert_close(A.trace_solve(B), exact, 1e-8)
    assert_close(A.inverse().trace_solve(A.inverse()), 300, 1e-8)


def test_trace_solve_is_the_derivative_of_a_closed_form_logdet():
    n, rho = 2**30, 0.8
    K = tree(lambda k: rho**k, n)
    dK = tree(lambda k: k * rho ** (k - 1), n, leaf_size=100)
    assert K.trace_solve(dK) == pytest.approx(-2 * rho * (n - 1) / (1 - rho**2), rel=1e-12)


def test_a_numerically_singular_covariance_asks_for_a_nugget(build):
    with pytest.raises(LinAlgError, match="nugget"):
        build(kernels.gaussian(30), 2000).sqrt_factor()


def test_multivariate_normal_matches_dense(build, rng):
    n, kernel = 300, kernels.fgn(0.8)
    keep, mean = rng.random(n) < 0.9, 2.0
    covariance, M = build(kernel, n).restrict(keep).as_covariance(), dense(kernel, n)
    ours = scipy.stats.multivariate_normal(mean, covariance)
    theirs = scipy.stats.multivariate_normal(np.full(keep.sum(), mean), M[np.ix_(keep, keep)])
    x = ours.rvs((2, 3), random_state=rng)
    assert_close(ours.logpdf(x), theirs.logpdf(x), 1e-8)
    assert_close(ours.logpdf(x[0, 0]), theirs.logpdf(x[0, 0]), 1e-8)
    assert_close(ours.entropy(), theirs.entropy(), 1e-8)
    assert_close(covariance.covariance, theirs.cov, 1e-11)
    assert_close(np.cov(ours.rvs(20_000, random_state=rng).T), theirs.cov, 0.06)


def test_multivariate_normal_at_a_million(build, rng):
    n, rho = 10**6, 0.9
    normal = scipy.stats.multivariate_normal(
        np.zeros(n), build(lambda k: rho**k, n).as_covariance()
    )
    x, spread = normal.rvs(2, random_state=rng), np.sqrt(1 - rho**2)
    steps = x[:, 1:] - rho * x[:, :-1]
    exact = scipy.stats.norm.logpdf(x[:, 0]) + scipy.stats.norm.logpdf(steps, 0, spread).sum(axis=1)
    assert_close(normal.logpdf(x), exact, 1e-6)
    assert_close(steps.std(), spread, 2e-3)
    assert_close(
        normal.entropy(), n * np.log(2 * np.pi * np.e) / 2 + (n - 1) * np.log(spread), 1e-6
    )
