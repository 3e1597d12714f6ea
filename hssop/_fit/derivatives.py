"""The gradient and the curvature of the log-likelihood, by differences.

Differences serve every solver alike, and any model that a caller can write. They are taken along
conjugate directions of the information, each a small share of a standard error long. So they lose
no digits to the parameters' units or to their correlations. That share is the *resolution*.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from hssop._fit.objective import Objective, Point
from hssop._runtime.arrays import Array

# However little information it has, no direction is longer than so many times the resolution.
FORWARD_REACH, CENTRAL_REACH = 2.0, 0.25
_ATTEMPTS = 16  # at directions that are short enough


class NoDerivativeError(Exception):
    """There is no likelihood at some points close by."""


class Quadratic(NamedTuple):
    """A gradient, and an information matrix, which is a negative Hessian."""

    gradient: Array
    information: Array


def root_of(matrix: Array) -> Array:
    """Return ``F`` with ``Fᵀ F`` a semidefinite matrix, to the accuracy of each row's own scale."""
    scales = np.sqrt(np.abs(matrix.diagonal()).clip(1e-300))
    values, vectors = np.linalg.eigh(matrix / scales / scales[:, None])
    return np.asarray(np.sqrt(np.abs(values).clip(1e-14))[:, None] * vectors.T * scales)


def directions_for(
    information: Array, resolution: float, reach: float, first: Array | None
) -> Array:
    """Return conjugate directions, as columns from the shortest to the longest.

    They follow any that must be ``first``.
    """
    count = len(information)
    root = root_of(information + np.eye(count) / reach**2) / resolution
    if first is None:
        rest, leading = np.linalg.inv(root), np.empty((count, 0))
    else:
        image = root @ first
        rest = np.linalg.solve(root, np.linalg.qr(image[:, None], "complete")[0][:, 1:])
        leading = first[:, None] / np.linalg.norm(image)
    return np.hstack([leading, rest @ np.linalg.svd(rest)[2][::-1].T])


def average_information(
    objective: Objective, point: Point, guess: Array, resolution: float
) -> Quadratic:
    """Return the gradient and the average information, for a factorization in each direction.

    That is the mean of the observed and the expected information, but for terms in the covariance's
    second derivatives. It needs no trace: with ``J`` the derivatives of the weights, it is
    ``Jᵀ K J / 2``. The directions are for a ``guess`` at it, and shrink if that was far too low.
    """
    # Where the covariance is far too small, all information is inflated.
    inflation = max(point.terms.squares / point.terms.freedom, 1.0)
    for _ in range(_ATTEMPTS):
        directions = directions_for(guess / inflation, resolution, FORWARD_REACH, objective.scaling)
        try:
            gains, changes = _forward_differences(objective, point, directions)
        except NoDerivativeError:
            resolution /= 10
            continue
        information = np.einsum("ij,ik->jk", changes, point.multiply(changes))
        information = (information + information.T) / 4
        inverse = np.linalg.inv(directions)
        measured = inverse.T @ information @ inverse
        if information.diagonal().max() <= inflation * max(0.1, 10 * resolution**2):
            return Quadratic((gains + information.diagonal() / 2) @ inverse, measured)
        guess = guess + measured
    raise NoDerivativeError


def _forward_differences(
    objective: Objective, point: Point, directions: Array
) -> tuple[Array, Array]:
    """Return the changes in the value and in the weights. It reverses a direction if it must."""
    gains, changes = np.empty(len(directions)), np.empty((len(directions), len(point.weights)))
    if free := int((scaling := objective.scaling) is not None):
        step, (squares, _, freedom) = _along(directions[:, 0], scaling), point.terms
        # These are the exact derivatives, less the curvature that the caller allows for.
        gains[0] = step * (squares - freedom - squares * step / 2) / 2
        changes[0] = -step * point.weights
    for j, near in enumerate(objective.around(point, list(directions.T[free:])), free):
        if near is None:
            directions[:, j] *= -1
            if (near := next(objective.around(point, [directions[:, j]]))) is None:
                raise NoDerivativeError
        gains[j], changes[j] = near.value - point.value, near.weights - point.weights
    return gains, changes.T


def _along(direction: Array, scaling: Array | None) -> float:
    """Return the logarithm of the factor by which a direction along ``scaling`` scales."""
    return 0.0 if scaling is None else float(direction @ scaling / (scaling @ scaling))


class Observed(NamedTuple):
    """The derivatives along some directions, and what limits their accuracy."""

    gradient: Array
    information: Array
    noise: float  # of a value, or a bound on it that is harmless
    too_long: bool  # whether the likelihood is far from quadratic over the directions


def harmless_noise(information: Array) -> float:
    """Return the noise that would cost the least of some second differences about 1%."""
    return float(np.abs(np.linalg.eigvalsh(information)).min(initial=1.0)) / 400


def observed_information(objective: Objective, point: Point, directions: Array) -> Observed:
    """Take central differences along some directions.

    With `Objective.scaling` the first must be along that, and costs nothing. For ``p`` others it
    takes ``p (p + 1) + 1`` factorizations, and up to five more to measure any noise.
    """
    count, free = directions.shape[1], int(objective.scaling is not None)
    axes, known = np.eye(count), {(0.0,) * (count - free): point.terms}
    unit = _along(directions[:, 0], objective.scaling) if free else 0.0

    def evaluate(*steps: Array) -> None:
        wanted = sorted({tuple(each[free:].tolist()) for each in steps} - known.keys())
        found = objective.around(point, [directions[:, free:] @ each for each in wanted])
        for each, near in zip(wanted, found, strict=True):
            if near is None:
                raise NoDerivativeError
            known[each] = near.terms

    def gain(steps: Array) -> float:
        return known[tuple(steps[free:].tolist())].scaled(unit * steps[0]).value - point.value

    def curvature(steps: Array) -> float:
        return -gain(steps) - gain(-steps)

    def fourth_difference(step: Array) -> float:
        """It is divided by the root of 70, so that noise gives it its own size."""
        evaluate(step, -step, 2 * step, -2 * step)
        return abs(curvature(2 * step) - 4 * curvature(step)) / math.sqrt(70)

    pairs = list(itertools.combinations(range(count), 2))
    steps = [*axes, *(axes[i] + axes[j] for i, j in pairs)]
    evaluate(*steps, *np.negative(steps), *(2 * axes[free : free + 1]))
    gradient = np.array([gain(axis) - gain(-axis) for axis in axes]) / 2
    information = np.diag([curvature(axis) for axis in axes])
    for i, j in pairs:
        both = curvature(axes[i] + axes[j]) - information[i, i] - information[j, j]
        information[i, j] = information[j, i] = both / 2
    if count == free:
        return Observed(gradient, information, 0.0, False)

    # High differences leave only noise and high derivatives. Over a shorter step, the latter go.
    axis, own, harmless = axes[free], information[free, free], harmless_noise(information)
    noise = abs(gain(2 * axis) - 2 * gradient[free] + 2 * own) / math.sqrt(20)
    if noise > harmless / 10:
        noise = fourth_difference(axis)
    if noise > harmless and (less := fourth_difference(axis / 4)) < noise / 50:
        return Observed(gradient, information, less, noise > abs(own) / 200)
    return Observed(gradient, information, noise, False)
