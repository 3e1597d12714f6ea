"""`gp.sample_posterior` against the dense posterior."""

import numpy as np
import pandas as pd
import pytest
from fits import covariance
from oracles import assert_close, sample_autocovariance
from scipy.linalg import LinAlgError

from hssop import gp, kernels


def posterior(kernel, y, noise, ahead):
    K, seen = covariance(kernel, (len(y) + ahead, *y.shape[1:])), np.flatnonzero(~np.isnan(y))
    noise = np.broadcast_to(noise, y.shape).ravel()[seen]
    gains = np.linalg.solve(K[np.ix_(seen, seen)] + np.diag(noise), K[seen])
    return gains.T @ y.ravel()[seen], K - K[:, seen] @ gains


@pytest.mark.parametrize("noise", ["none", "one", "uneven"])
@pytest.mark.parametrize(
    ("kernel", "shape", "ahead"),
    [
        (kernels.fgn(0.8), (40,), 7),
        (kernels.matern(1.5, 9), (900,), 30),
        (sample_autocovariance(1010) / 10, (1000,), 10),
        (kernels.radial(kernels.matern(0.5, 4)), (9, 11), 0),
        (kernels.radial(kernels.matern(0.5, 5), [[1, 0.4], [0, 2]]), (36, 44), 0),
        (kernels.radial(kernels.matern(1.5, 2)), (5, 6, 4), 0),
    ],
    ids=["short", "tree", "rough", "small grid", "grid's tree", "volume"],
)
def test_the_mean_and_the_covariance(kernel, shape, ahead, noise, rng):
    y = np.where(rng.random(shape) < 0.15, np.nan, 3 + rng.standard_normal(shape))
    noise = {"none": 0.0, "one": 0.3, "uneven": rng.uniform(0, 1, shape).round(1)}[noise]
    mean, expected = posterior(kernel, y, noise, ahead)
    count = 4000 if y.size < 200 else 400
    draws = gp.sample_posterior(kernel, y, noise=noise, ahead=ahead, size=count, rng=1)
    assert draws.shape == (count, len(y) + ahead, *shape[1:])

    # Whitened by the dense posterior, they must be independent and standard normal.
    values, vectors = np.linalg.eigh(expected)
    along, free = (draws.reshape(count, -1) - mean) @ vectors, values > 1e-10
    assert np.abs(along[:, ~free]).max(initial=0) < 1e-9
    white = along[:, free] / np.sqrt(values[free])
    errors = (white.T @ white / count - np.eye(free.sum())) * np.sqrt(count)
    assert np.abs(white.mean(axis=0)).max() * np.sqrt(count) < 5
    assert abs(np.mean(white**2) - 1) < 5 * np.sqrt(2 / white.size)
    assert np.abs(errors).max() < 7
    assert np.mean(errors**2) == pytest.approx(1 + 1 / free.sum(), abs=10 / free.sum())


def test_shapes_seeds_and_data_as_users_hold_it():
    kernel, y = kernels.fgn(0.7), np.array([1.0, np.nan, 2.0])
    one = gp.sample_posterior(kernel, y, noise=0.1, ahead=2, rng=3)
    assert one.shape == (5,)
    for same in y.tolist(), pd.Series(y), np.ma.masked_invalid(y), y.astype(np.float32):
        assert_close(
            gp.sample_posterior(kernel, same, noise=0.1, ahead=2, size=1, rng=3)[0], one, 0
        )
    assert gp.sample_posterior(kernel, y, size=0).shape == (0, 3)
    assert gp.sample_posterior(kernel, [], size=2).shape == (2, 0)
    assert gp.sample_posterior(kernel, y, rng=np.random.RandomState(0))[::2].tolist() == [1, 2]
    assert_close(gp.sample_posterior(kernel, [np.nan] * 4, rng=0), gp.sample(kernel, 4, rng=0), 0)


def test_a_kernel_that_is_singular_without_its_noise():
    y = np.sin(np.arange(3000) / 50)
    draws = gp.sample_posterior(kernels.gaussian(40), y, noise=1e-4, ahead=50, size=200, rng=0)
    mean, variance = gp.predict(kernels.gaussian(40), y, noise=1e-4, ahead=50)
    assert abs(np.mean((draws - mean) ** 2 / variance) - 1) < 0.05


@pytest.mark.parametrize(
    ("kernel", "y", "options", "error", "message"),
    [
        ([1, 2], [1, 1], {"noise": 5}, LinAlgError, "not a covariance"),
        ([1, 0], [1, 1], {"ahead": 1}, ValueError, r"len\(y\) \+ ahead"),
        ([1, 0], [1, 1], {"size": -1}, ValueError, "size must be"),
        (kernels.white(), np.ones((2, 2)), {"ahead": 1}, ValueError, "ahead must be 0 on a grid"),
        (kernels.white(), np.ones(1000), {"size": 10**12}, MemoryError, "the draws"),
    ],
)
def test_bad_input_is_named(kernel, y, options, error, message):
    with pytest.raises(error, match=message):
        gp.sample_posterior(kernel, y, **options)
