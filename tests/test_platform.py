"""One case for each family of loops that depends on the processor, against dense NumPy.

`.ci/full` also runs this file on an emulated Arm processor, so it needs no extra and stays short.
"""

import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import hssop
from hssop import ToeplitzHSSOperator, gp, kernels

N = 1100
LAGS = np.arange(N)


def assert_near(actual, expected):
    assert np.linalg.norm(actual - expected) <= 1e-9 * np.linalg.norm(expected)


@pytest.mark.parametrize("method", ["hss", "fft"])
def test_products_and_solves(method, rng):
    """The numbers of columns meet every shape of tile."""
    c = kernels.fgn(0.8)(LAGS)
    T, A = ToeplitzHSSOperator(c, method=method), scipy.linalg.toeplitz(c)
    for columns in 1, 2, 7, 29:
        x = rng.standard_normal((N, columns))
        assert_near(T @ x, A @ x)
        assert_near(T.solve(A @ x), x)
    assert_near(T.slogdet().logabsdet, np.linalg.slogdet(A).logabsdet)


def test_a_complex_product_by_fft(rng):
    c, r, x = rng.standard_normal((3, N)) + 1j * rng.standard_normal((3, N))
    assert_near(ToeplitzHSSOperator((c, r), method="fft") @ x, scipy.linalg.toeplitz(c, r) @ x)


def test_a_likelihood_with_gaps(rng):
    y, kernel = rng.standard_normal(N), kernels.matern(1.5, 20)
    seen = rng.random(N) < 0.8
    covariance = (scipy.linalg.toeplitz(kernel(LAGS)) + np.eye(N))[np.ix_(seen, seen)]
    factor = scipy.stats.Covariance.from_cholesky(np.linalg.cholesky(covariance))
    expected = scipy.stats.multivariate_normal(cov=factor).logpdf(y[seen])
    assert_near(gp.log_likelihood(kernel, np.where(seen, y, np.nan), noise=1.0), expected)


def test_short_systems(rng):
    c, x = 0.7 ** LAGS[:90], rng.standard_normal(90)
    assert_near(hssop.matmul_toeplitz(c, x), scipy.linalg.toeplitz(c) @ x)
    assert_near(hssop.solve_toeplitz(c, scipy.linalg.toeplitz(c) @ x), x)
    block = np.array([[2.0, 1, 0], [1, 3, 1], [0, 1, 2]])
    b = np.kron(scipy.linalg.toeplitz(c[:30]), block) @ x
    assert_near(hssop.solve_block_toeplitz(c[:30, None, None] * block, b), x)
