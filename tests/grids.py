"""Dense references for grids, kernels of every kind, and deep trees on small grids."""

import contextlib
import math
from unittest import mock

import numpy as np

from hssop._dispatch import selector
from hssop._dispatch.costs import Cost


def distance(*lags):
    return np.sqrt(sum(lag**2 for lag in lags))


def dense(kernel, grid, t0=None):
    """The matrix of a callable, entry by entry."""
    points = np.indices(grid, float).reshape(len(grid), -1)
    with np.errstate(all="ignore"):
        M = np.array(kernel(*(p[:, None] - p for p in points)))
    if t0 is not None:
        M = M.astype(np.result_type(M, t0))
        np.fill_diagonal(M, t0)
    return M


def as_callable(array, center=None):
    """An array kernel, which is zero beyond its edges."""
    center = [(side - 1) // 2 for side in array.shape] if center is None else center

    def kernel(*lags):
        index = np.broadcast_arrays(*(k.astype(int) + c for k, c in zip(lags, center, strict=True)))
        inside = np.all([(i >= 0) & (i < n) for i, n in zip(index, array.shape, strict=True)], 0)
        return np.where(inside, array[tuple(np.where(inside, i, 0) for i in index)], 0)

    return kernel


def exponential(*lags):
    return np.exp(-distance(*lags) / 6)


def rotated(x, *others):
    r = distance(x + 0.6 * others[-1], *(0.5 * y for y in others)) if others else abs(x)
    return (1 + r / 2) * np.exp(-r / 2) + 0.01 * (r == 0)


def gaussian(*lags):
    return np.exp(-(distance(*lags) ** 2) / 50) + 0.01 * (distance(*lags) == 0)


def spherical(*lags):
    u = np.minimum(distance(*lags) / 4.5, 1)
    return 1 - 1.5 * u + 0.5 * u**3


def separable(*lags):
    return math.prod(np.exp(-abs(lag) / (2 + i)) for i, lag in enumerate(lags))


def modulated(*lags):
    return np.exp(-distance(*lags) / 3 + 0.7j * lags[0])


COVARIANCES = {f.__name__: f for f in (exponential, rotated, gaussian, spherical, separable)}
KERNELS = COVARIANCES | {
    "modulated": modulated,
    "drifting": lambda x, *others: np.exp(-distance(x - 0.4, *(y + 0.2 for y in others)) / 3),
    "helmholtz": lambda *k: np.exp(0.9j * distance(*k)) / np.maximum(distance(*k), 0.3),
    "coulomb": lambda *k: (distance(*k) > 0) / np.maximum(distance(*k), 1),
    "skew": lambda *k: (k[0] + 0.7 * k[-1]) / (1 + distance(*k) ** 3),
    "neighbours": lambda *k: 1.0 * (distance(*k) == 1),
    "even in one axis": lambda *k: np.exp(-distance(*k[:-1], k[-1] - 0.3) / 4),
}


@contextlib.contextmanager
def deep_trees(leaf=12):
    """Make every grid that has more points than a ``leaf`` use a tree, and never a dense matrix."""
    choose = selector.grid_tree

    def without_dense(n, given):
        return choose(n, given._replace(dense=Cost(math.inf, 0, math.inf)) if n > leaf else given)

    with (
        mock.patch.multiple(selector, GRID_LEAF=leaf, grid_tree=without_dense),
        mock.patch.object(selector.grids, "_DENSE_BEATS_SKELETONS", leaf),
    ):
        yield


def cloudy(rng, grid, share=0.3):
    """A mask that drops a few blobs and some single points."""
    points, keep = np.indices(grid), rng.random(grid) > share / 3
    for _ in range(3):
        middle = [rng.uniform(0, side) for side in grid]
        keep &= (
            sum(((p - m) / n) ** 2 for p, m, n in zip(points, middle, grid, strict=True))
            > share / 9
        )
    return keep
