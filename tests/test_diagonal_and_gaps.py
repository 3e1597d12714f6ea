"""The edges of `add_diagonal` and `restrict`. `test_operations` covers their chains."""

import numpy as np
import pytest
import scipy.linalg
from oracles import FFTMatrix, assert_close, dense

from hssop import kernels


@pytest.mark.parametrize(("low", "high"), [(-8, 4), (-6, 6), (-2, 10)])
def test_noise_over_twelve_orders_of_magnitude(build, low, high, rng):
    n, kernel = 900, kernels.matern(1.5, 20)
    d, b = 10 ** rng.uniform(low, high, n), rng.standard_normal(n)
    A, M = build(kernel, n).add_diagonal(d), dense(kernel, n) + np.diag(d)
    factor = scipy.linalg.cho_factor(M)
    x = scipy.linalg.cho_solve(factor, b)
    assert_close(A.solve(b), x, 1e-9 * np.abs(x).max())
    assert_close(A.slogdet().logabsdet, 2 * np.log(factor[0].diagonal()).sum(), 1e-8)
    W, scale = A.sqrt_factor().toarray(), np.sqrt(M.diagonal())
    assert_close(W @ W.T / np.outer(scale, scale), M / np.outer(scale, scale), 1e-11)


def test_all_or_none_kept(build):
    T = build(kernels.fgn(0.8), 300)
    assert T.restrict(np.ones(300, bool)) is T
    for empty in T.restrict([]), T.restrict(np.zeros(300, bool)).add_diagonal([]):
        assert empty.shape == empty.toarray().shape == empty.sqrt_factor().shape == (0, 0)
        assert (empty @ np.ones(0)).shape == empty.solve([]).shape == empty.diagonal().shape == (0,)
        assert empty.slogdet() == (1, 0)
        assert empty.count_eigenvalues(1e9) == empty.trace_solve(empty) == 0
        assert empty.error_estimate == 0


def test_the_callers_arrays_are_copied(build):
    d, keep = np.array([1.0, 2, 3]), np.array([0, 2])
    A = build([1, 0, 0]).add_diagonal(d).restrict(keep)
    d[:], keep[:] = 0, 1
    assert A.diagonal().tolist() == [2, 4]


@pytest.mark.parametrize("given", [kernels.matern(1.5, 50), kernels.grunwald(1.5)])
def test_a_long_system_is_factored_in_slabs(build, given, rng):
    n = 60_001
    keep, d = rng.random(n) < 0.8, rng.uniform(4, 5, n)
    keep[10_000:30_000] = False
    b, x = rng.standard_normal(keep.sum()), np.zeros(n)
    x[keep] = build(given, n).add_diagonal(d).restrict(keep).solve(b)
    assert_close((FFTMatrix(given, n).times(x) + d * x)[keep], b, 1e-10)


def test_a_determinant_with_gaps_in_closed_form(build, rng):
    n, rho = 100_000, 0.9
    keep = np.flatnonzero(rng.random(n) < 0.5)
    logdet = build(lambda k: rho**k, n).restrict(keep).slogdet().logabsdet
    assert_close(logdet, np.log1p(-(rho ** (2 * np.diff(keep)))).sum(), n * 1e-13)
