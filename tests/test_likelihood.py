"""The likelihoods that need no inverse: whitening up a tree, and the Schur algorithm's form."""

import mpmath
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from oracles import sample_autocovariance
from plans import decisions
from scipy.linalg import LinAlgError

from hssop import ToeplitzHSSOperator, gp, kernels
from hssop._dispatch.plan import Algorithm, Task
from hssop._hss.factor.whitening import whiten
from hssop._runtime.threads import limited_to

SMOOTH = {
    "matern": 3 * kernels.matern(1.5, 40),
    "long memory": kernels.arfima(0.45),
    "short": kernels.gaussian(3),
    "a callable": lambda k: (1 + k) ** -0.4,
}


def dense_terms(K, y):
    L = np.linalg.cholesky(K)
    z = scipy.linalg.solve_triangular(L, y, lower=True)
    return 2 * np.log(L.diagonal()).sum(), z @ z


def dense_density(column, y, noise):
    seen = ~np.isnan(y)
    K = scipy.linalg.toeplitz(column) + np.diag(np.broadcast_to(noise, len(y)))
    terms = dense_terms(K[np.ix_(seen, seen)], y[seen])
    return -(sum(terms) + seen.sum() * np.log(2 * np.pi)) / 2


@given(
    st.sampled_from(sorted(SMOOTH)),
    st.integers(1, 900),
    st.sampled_from([1, 4, 16, 64]),
    st.sampled_from([None, 0.0, 0.1, 0.97]),
)
def test_whitening_on_any_shape_of_tree(name, n, leaf, missing):
    """The nodes are all alike if nothing can be ``missing``. Whole nodes can be."""
    rng = np.random.default_rng(n)
    tree = ToeplitzHSSOperator(SMOOTH[name], n, leaf_size=leaf, method="hss")
    y, diagonal, seen = rng.standard_normal(n), 0.3, np.ones(n, bool)
    if missing is not None:
        seen = rng.random(n) >= missing
        seen[n // 2] = True
        diagonal, y = np.where(seen, rng.uniform(0.1, 2, n), np.inf), y * seen
    K = (tree.toarray() + np.diag(np.broadcast_to(diagonal, n)))[np.ix_(seen, seen)]
    found = whiten(tree._matrix.data.hss, 1.0, diagonal, y)
    np.testing.assert_allclose(found, dense_terms(K, y[seen]), rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("n", [700, 1024, 1111])
def test_a_pass_without_data_finds_the_least_eigenvalue(n):
    tree = ToeplitzHSSOperator(kernels.fgn(0.8), n)
    least = np.linalg.eigvalsh(tree.toarray())[0]
    above, below = (whiten(tree._matrix.data.hss, 1.0, -f * least)[0] for f in (0.999, 1.001))
    assert np.isfinite(above)
    assert not np.isfinite(below)


@pytest.mark.parametrize("name", SMOOTH)
@pytest.mark.parametrize("pattern", ["scattered", "uneven noise", "both"])
@pytest.mark.parametrize("scale", [1.0, 1e-200, 1e280])
def test_scattered_gaps_and_uneven_noise_are_whitened(name, pattern, scale, rng):
    n, kernel = 1500, SMOOTH["matern" if name == "short" else name]
    y = rng.standard_normal(n)
    noise = 0.2 if pattern == "scattered" else 10 ** rng.uniform(-2, 12, n)
    if pattern != "uneven noise":
        y[rng.random(n) < 0.3] = np.nan
    expected = dense_density(kernel(np.arange(n)), y, noise)
    expected -= np.isfinite(y).sum() * np.log(scale) / 2
    scaled = scale * kernel if name != "a callable" else lambda k: scale * kernel(k)
    with decisions() as made:
        found = gp.log_likelihood(scaled, y * scale**0.5, noise=noise * scale)
    assert made.used(Task.COVARIANCE_BY_TREE) == [Algorithm.WHITENING]
    assert found == pytest.approx(expected, rel=1e-10)


def test_the_threads_do_not_change_a_digit(rng):
    y, noise = rng.standard_normal(200_001), rng.uniform(0.1, 1, 200_001)
    with limited_to(1):
        alone = gp.log_likelihood(SMOOTH["matern"], y, noise=noise)
    assert gp.log_likelihood(SMOOTH["matern"], y, noise=noise) == alone


def test_a_periodic_pattern_keeps_its_shared_factors(rng):
    y = np.where(np.arange(200_000) % 7 < 5, rng.standard_normal(200_000), np.nan)
    with decisions() as made:
        gp.log_likelihood(SMOOTH["long memory"], y)
    assert made.used(Task.COVARIANCE_BY_TREE) == [Algorithm.TREE_SOLVE]


@pytest.mark.parametrize("own", [True, False], ids=["our kernel", "a callable"])
def test_whitening_leaves_an_ill_conditioned_covariance_to_the_solver(own, rng):
    kernel = kernels.gaussian(100) if own else lambda k: np.exp(-0.5 * (k / 100) ** 2)
    y = np.where(rng.random(3000) < 0.2, np.nan, 0.0)
    with decisions() as made:
        gp.log_likelihood(kernel, y, noise=1e-10)
    assert made.declined(Task.COVARIANCE_BY_TREE) == [Algorithm.WHITENING]


@pytest.mark.parametrize(
    "kernel",
    [kernels.grunwald(1.5)[0], kernels.matern(1.5, 9) - 2 * kernels.white(), -kernels.fgn(0.8)],
    ids=repr,
)
def test_no_kernel_is_taken_for_a_covariance_unless_it_is_one(kernel, rng):
    with pytest.raises(LinAlgError, match="not positive definite"):
        gp.log_likelihood(kernel, rng.standard_normal(3000), noise=rng.uniform(0.1, 0.2, 3000))


@pytest.mark.parametrize("n", [2001, 2048, 2049, 3000])
@pytest.mark.parametrize("name", ["measured", "truncated", "rounded"])
@pytest.mark.parametrize("scale", [1.0, 1e-290, 1e290])
def test_a_rough_column_needs_no_inverse(n, name, scale, rng):
    column = {
        "measured": sample_autocovariance(n),
        "truncated": np.maximum(1 - np.arange(n) / 211.5, 0),
        "rounded": np.round(kernels.arfima(0.3)(np.arange(n)), 4),
    }[name]
    y = rng.standard_normal(n)
    with decisions() as made:
        found = gp.log_likelihood(scale * column, scale**0.5 * y, noise=0.05 * scale)
    assert made.used(Task.COVARIANCE) == [Algorithm.SCHUR]
    assert found == pytest.approx(dense_density(column, y, 0.05) - n * np.log(scale) / 2, rel=1e-11)


@pytest.mark.parametrize("phi", [0.5, 0.99, 0.9999])
def test_an_autoregression_meets_its_closed_form(phi, rng):
    """The error is at most what rounding the column would cause."""
    n, y = 8000, rng.standard_normal(8000)
    column = np.array([float(mpmath.mpf(phi) ** k) for k in range(n)])
    variance = (1 - phi) * (1 + phi)
    squares = y[0] ** 2 + np.sum((y[1:] - phi * y[:-1]) ** 2) / variance
    expected = -(squares + (n - 1) * np.log(variance) + n * np.log(2 * np.pi)) / 2
    assert gp.log_likelihood(column, y) == pytest.approx(expected, rel=1e-15 / (1 - phi) ** 1.5)


def test_the_schur_form_leaves_an_ill_conditioned_covariance_to_the_solver(rng):
    column = kernels.gaussian(10)(np.arange(2500))
    y = gp.sample(column, 2500, noise=1e-11, rng=rng)
    with decisions() as made:
        found = gp.log_likelihood(column, y, noise=1e-11)
    assert Algorithm.SCHUR in made.declined(Task.COVARIANCE)
    assert found == pytest.approx(dense_density(column, y, 1e-11), rel=1e-4)


@pytest.mark.parametrize(
    ("kernel", "level"),
    [(kernels.gaussian(89), 1e-6), (kernels.matern(3.3, 200), 1e-5), (kernels.gaussian(89), 1e-3)],
    ids=str,
)
def test_whitening_takes_no_tree_that_a_tighter_one_would_beat(kernel, level, rng):
    """The first tree would be off by up to 2e-5, and dense Cholesky is within 1e-7."""
    column, noise = kernel(np.arange(1200)), level * rng.uniform(0.5, 1.5, 1200)
    K = scipy.linalg.toeplitz(column) + np.diag(noise)
    y = np.linalg.cholesky(K) @ rng.standard_normal(1200)
    assert abs(gp.log_likelihood(kernel, y, noise=noise) - dense_density(column, y, noise)) < 7e-7
