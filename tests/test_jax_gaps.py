"""JAX's likelihood with gaps and per-point noise, against dense JAX and a dense inverse."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from oracles import assert_close, detector_noise, sample_autocovariance
from plans import decisions
from test_jax import assert_same, matrix

import hssop.jax as hj
from hssop import kernels
from hssop._dispatch.plan import AccurateTree, Algorithm, Task
from hssop._interop import jax_callbacks


@pytest.fixture(autouse=True)
def x64(request):
    jax.config.update("jax_enable_x64", "float32" not in request.node.name)


def ours(c, y, noise, observed):
    return hj.log_likelihood(c, y, noise=noise, observed=observed)


def dense_jax(c, y, noise, observed):
    """A missing value is replaced by an independent zero, whose density is then taken out."""
    K = (matrix(c) + jnp.diag(jnp.where(observed, noise, 0))) * jnp.outer(observed, observed)
    y, K = jnp.where(observed, y, 0), K + jnp.diag(~observed * 1.0)
    missing = jnp.sum(~observed) * np.log(2 * np.pi) / 2
    return jax.scipy.stats.multivariate_normal.logpdf(y, 0 * y, K) + missing


def dense_numpy(c, y, noise, observed):
    seen, n = np.flatnonzero(observed), len(c)
    lags = abs(seen[:, None] - seen)
    factor = scipy.linalg.cho_factor(c[lags] + np.diag(np.broadcast_to(noise, n)[seen]))
    inverse = scipy.linalg.cho_solve(factor, np.eye(len(seen)))
    w, (in_y, in_noise) = inverse @ y[seen], np.zeros((2, n))
    G = (np.outer(w, w) - inverse) / 2
    in_y[seen], in_noise[seen] = -w, G.diagonal()
    value = -y[seen] @ w / 2 - np.log(factor[0].diagonal() * np.sqrt(2 * np.pi)).sum()
    in_c = np.bincount(lags.ravel(), G.ravel(), n)
    return value, in_c, in_y, in_noise if np.size(noise) > 1 else in_noise.sum(keepdims=True)


def assert_matches_dense(c, y, noise, observed, tolerance=1e-9):
    """Call back directly, so that no shape has to be compiled."""
    arguments = c, np.where(observed, y, np.nan), np.atleast_1d(noise), observed * 1.0
    assert_same(
        jax_callbacks.log_likelihood(*arguments, True),
        dense_numpy(c, y, noise, observed),
        tolerance,
    )


@pytest.mark.parametrize("n", [1, 7, 900])
@pytest.mark.parametrize("by_point", [False, True])
def test_values_and_gradients_match_dense_jax(n, by_point, rng):
    observed = (rng.random(n) < 0.8) | (n == 1)
    y = np.where(observed, rng.standard_normal(n), np.nan)
    noise = np.where(observed, rng.uniform(0.1, 1, n), np.nan) if by_point else 0.3
    arguments = kernels.fgn(0.8)(np.arange(n)), y, noise, observed
    found, expected = (
        jax.jit(jax.value_and_grad(f, (0, 1, 2)))(*arguments) for f in (ours, dense_jax)
    )
    assert_same(found, expected)
    assert_same(ours(*arguments), expected[0])


N = 2500
COLUMNS = {
    "smooth": lambda n: kernels.matern(1.5, 40)(np.arange(n)),
    "long memory": lambda n: kernels.arfima(0.45)(np.arange(n)),
    "periodic": lambda n: (kernels.cosine(24) + kernels.matern(0.5, 9))(np.arange(n)),
    "measured": lambda n: sample_autocovariance(n) / 10,
    "rounded": lambda n: kernels.matern(0.5, 300)(np.arange(n)).round(4),
    "band": lambda n: np.maximum(1 - np.arange(n) / 6, 0),
    "wide band": lambda n: sample_autocovariance(n) * np.maximum(1 - np.arange(n) / 200, 0),
}
MASKS = {
    "none": lambda i, rng: i >= 0,
    "scattered": lambda i, rng: rng.random(len(i)) > 0.1,
    "sparse": lambda i, rng: rng.random(len(i)) > 0.7,
    "long": lambda i, rng: (i > 4) & (abs(i / len(i) - 0.4) > 0.1),
    "every third": lambda i, rng: i % 3 == 1,
    "every other, with gaps": lambda i, rng: (i % 2 == 1) & (rng.random(len(i)) > 0.02),
}
NOISES = {
    "one": lambda n, rng: 0.2,
    "equal": lambda n, rng: np.full(n, 0.2),
    "uneven": lambda n, rng: rng.uniform(0.1, 1, n),
    "outliers": lambda n, rng: np.where(rng.random(n) < 0.02, 1e12, 0.2),
}


@given(
    st.sampled_from(list(COLUMNS)), st.sampled_from(list(MASKS)), st.sampled_from(list(NOISES)),
    st.integers(20, 1800),
)  # fmt: skip
def test_any_column_with_any_gaps_and_noise(column, mask, noise, n):
    rng = np.random.default_rng(n)
    observed = MASKS[mask](np.arange(n), rng) | (np.arange(n) == 7)
    assert_matches_dense(
        COLUMNS[column](n), rng.standard_normal(n), NOISES[noise](n, rng), observed
    )


@pytest.mark.parametrize(
    ("column", "mask", "noise", "step"),
    [
        ("smooth", "scattered", "one", Algorithm.TREE_TRAVERSAL),
        ("smooth", "sparse", "outliers", Algorithm.TREE_TRAVERSAL),
        ("long memory", "none", "uneven", Algorithm.TREE_TRAVERSAL),
        ("measured", "scattered", "one", Algorithm.CAPACITANCE),
        ("measured", "long", "one", Algorithm.CAPACITANCE),
        ("rounded", "every other, with gaps", "equal", Algorithm.CAPACITANCE),
        ("measured", "scattered", "uneven", Algorithm.DENSE),
        ("band", "scattered", "uneven", AccurateTree),
    ],
)
def test_each_algorithm_for_the_gradient(column, mask, noise, step, rng):
    observed = MASKS[mask](np.arange(N), rng)
    with decisions() as made:
        assert_matches_dense(
            COLUMNS[column](N), rng.standard_normal(N), NOISES[noise](N, rng), observed
        )
    (used,) = made.used(Task.INVERSE_SUMS)
    assert step in (used, type(used))


def test_an_ill_conditioned_rough_column(rng):
    c, y = detector_noise(N)
    assert_matches_dense(c, y, 0.0, rng.random(N) > 0.05, 1e-6)


def test_only_the_observed_points_need_a_definite_matrix(rng):
    c, observed = sample_autocovariance(N) / 10, np.arange(N) % 1000 != 1
    c[-2], observed[-2] = 50, False
    assert_matches_dense(c, rng.standard_normal(N), 0.1, observed)


@pytest.mark.parametrize(
    "axes", [(0, 0, 0, 0), (None, 0, None, None), (None, None, 0, None), (None, 0, None, 0)]
)
@pytest.mark.parametrize("noise_shape", [(3,), (3, 9)])
def test_under_vmap(axes, noise_shape, rng):
    c, y = np.array([0.2, 0.5, 0.9])[:, None] ** np.arange(9), rng.standard_normal((3, 9))
    observed = rng.random((3, 9)) < [[0.7], [2], [0]]
    batches = c, y, rng.uniform(0.1, 1, noise_shape), observed
    arguments = [a if axis == 0 else a[0] for a, axis in zip(batches, axes, strict=True)]

    def both(f):
        outside = jax.vmap(jax.value_and_grad(f, (0, 1, 2)), axes)
        inside = jax.grad(lambda *given: jnp.sin(jax.vmap(f, axes)(*given)).sum(), (0, 1, 2))
        return jax.jit(lambda *given: (outside(*given), inside(*given)))(*arguments)

    assert_same(both(ours), both(dense_jax))


def test_data_as_users_hold_it():
    c, y, seen = [1.0, 0.5, 0.2, 0.1], np.array([1.0, 9.0, -1.0, 2.0]), [True, False, True, True]
    expected = dense_numpy(np.array(c), y, 0.25, seen)[0]
    masked = np.ma.masked_greater(y, 5)
    for found in (
        ours(c, y.tolist(), 0.25, seen),
        ours(c, pd.Series(y), [0.25] * 4, pd.Series(seen)),
        ours(c, masked, 0.25 + 0 * masked, None),
        ours(c, np.stack([y, y]), np.full((2, 1), 0.25), seen)[1],
    ):
        assert_close(found, expected, 1e-14)


def test_failures_give_nan_for_their_own_series():
    c, y, seen = jnp.array([1.0, 0.5, 0.2]), jnp.ones(3), jnp.array([True, False, True])
    noises = jnp.array([[0.1, np.nan, 0.2], [0.1, 0.1, np.nan], [-0.01, 0.1, 0.2]])
    assert np.isnan(ours(c, y, noises, seen)).tolist() == [False, True, True]
    assert np.isnan(ours(c, y.at[0].set(np.nan), 0.1, seen))


def test_float32_stays_float32(rng):
    c, y = (a.astype(np.float32) for a in (0.9 ** np.arange(800), rng.standard_normal(800)))
    observed = rng.random(800) > 0.1
    value, slope = jax.value_and_grad(ours)(c, y, 0.25, observed)
    assert value.dtype == slope.dtype == np.float32
    assert_same((value, slope), dense_numpy(c.astype(float), y, 0.25, observed)[:2], 1e-6)
