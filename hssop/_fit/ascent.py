"""The approach to a maximum, by steps with the average information within a trust region."""

import functools
import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from hssop._fit.derivatives import Quadratic, average_information, root_of
from hssop._fit.objective import Objective, Point
from hssop._runtime.arrays import Array
from hssop._runtime.norms import max_abs

# The radius of the trust region, in each coordinate. A shorter step than the least is within the
# scale on which any kernel is nearly linear, so it fails only for a wrong curvature.
_LEAST_RADIUS, _FIRST_RADIUS, _LARGEST_RADIUS = 0.5, 2.0, 6.0
_BACKTRACKS = 12
# The coordinates' own curvature adds about the gradient to the Hessian. This share of that keeps
# the gradient's error from driving a step along a flat direction.
_DAMPING = 0.1
# A step of up to this many standard errors shows the curvature at its end, and that many are kept.
_LOCAL, _MEMORY = 1.0, 3
_FIRST_GUESS = 25.0  # at the information in each coordinate, which sets the first differences


class Step(NamedTuple):
    point: Point | None  # None if no step gains
    gain: float  # the lesser of that expected and that found
    radius: float  # for the next


def negligible_information(resolution: float) -> float:
    """Below this, a step of 1 in the coordinates changes the likelihood too little to measure."""
    return (resolution / 10) ** 2


def ascend(
    objective: Objective, point: Point, known: Array | None, resolution: float
) -> Iterator[tuple[Point, Array]]:
    """Yield the point after each step and the information before it, until little is to be gained.

    Unless the information is ``known`` already, it is measured at least twice, since only
    differences along its own directions show which of them are flat.

    Where the model is wrong for the data, the average information is too, and steps with it
    converge slowly. So it gets the BFGS updates of the last few steps.
    """
    identity, negligible = np.eye(len(point.coordinates)), negligible_information(resolution)
    radius, length, secants = _FIRST_RADIUS, 0.0, deque[tuple[Array, Array]](maxlen=_MEMORY)
    before: tuple[Array, Array] | None = None
    while True:
        # Far from the maximum, longer differences are accurate enough, and less prone to noise.
        share = max(resolution / 4, min(length / 200, 0.02))
        guess = _FIRST_GUESS * identity if known is None else known
        gradient, information = average_information(objective, point, guess, share)
        if before is not None and length < _LOCAL:
            secants.append((point.coordinates - before[0], before[1] - gradient))
        else:
            secants.clear()
        damping = np.diag(negligible / 4 + _DAMPING * np.abs(gradient))
        curvature = functools.reduce(_updated, secants, information + damping)
        path = _Path(objective, point, information, negligible)
        model, before = Quadratic(gradient, curvature), (point.coordinates, gradient)
        found, gain, radius = _step(objective, point, model, path, radius, negligible / 10)
        point = point if found is None else objective.rescaled(found)
        yield point, information
        if known is not None and gain < resolution**2:
            return
        known, step = information, point.coordinates - before[0]
        length = math.sqrt(abs(step @ information @ step))


def _updated(curvature: Array, secant: tuple[Array, Array]) -> Array:
    """Return the BFGS update, unless the step has met a curvature far below the present one."""
    step, change = secant
    image = curvature @ step
    if not 0.1 * (step @ image) < step @ change:
        return curvature
    return np.asarray(
        curvature
        - np.outer(image, image / (step @ image))
        + np.outer(change, change / (step @ change))
    )


def _step(
    objective: Objective, point: Point, model: Quadratic, path: "_Path", radius: float, least: float
) -> Step:
    """Maximize the model within the trust region, which shrinks until the likelihood rises too.

    A step that is expected to gain no more than ``least`` is not tried.
    """
    damping = 1.0
    for attempt in range(_BACKTRACKS):
        damped = Quadratic(damping * model.gradient, model.information)
        tangent = _maximize(damped, *path.box(radius))
        slope = float(tangent @ model.gradient)
        expected = slope - float(tangent @ model.information @ tangent) / 2
        step = path.step(tangent)
        if not expected > least * (100 if attempt else 1):
            break
        trial = objective.after(point, step)
        gain = -math.inf if trial is None else _gain(objective, point, trial)
        if trial is not None and gain > 0:
            if gain > 1.2 * expected and not attempt:
                trial = _extended(objective, point, trial, step, path)
            radius = max(radius, 2 * max_abs(step)) if gain > expected / 4 else radius / 2
            return Step(
                trial, min(gain, expected), min(max(radius, _LEAST_RADIUS), _LARGEST_RADIUS)
            )
        share = max(slope / (slope - gain) / 2, 0.2)  # the peak of a parabola along the step
        damping *= share if attempt or max_abs(step) <= _LEAST_RADIUS else 1
        radius = share * max_abs(step)
    return Step(None, 0.0, _LEAST_RADIUS)


def _gain(objective: Objective, point: Point, trial: Point) -> float:
    """Return what a trial may gain, once it has been given its best scale at no cost."""
    terms = trial.terms if objective.scaling is None else trial.terms.scaled(trial.terms.best_scale)
    return terms.value - point.value + objective.uncertainty(point, trial)


def _extended(
    objective: Objective, point: Point, trial: Point, step: Array, path: "_Path"
) -> Point:
    """Double a long step that has gained more than was expected, for as long as that gains more."""
    while max_abs(step := 2 * step) > _LEAST_RADIUS and path.allows(step):
        further = objective.after(point, step)
        if further is None or not _gain(objective, point, further) > _gain(objective, point, trial):
            break
        trial = further
    return trial


def _maximize(model: Quadratic, lower: Array, upper: Array) -> Array:
    """Return the maximum of a concave quadratic within a box."""
    scales = np.sqrt(np.abs(model.information.diagonal()))
    root = root_of(model.information) / scales
    target = np.linalg.solve(root.T, model.gradient / scales)
    bounds = lower * scales, upper * scales
    return np.asarray(scipy.optimize.lsq_linear(root, target, bounds, "bvls", 1e-14).x / scales)


class _Path:
    """The curves that steps follow, which leave a point along any given tangent.

    Well inside its bounds, a parameter moves in its own coordinate. Within about a standard error
    of one, it moves in proportion to the tangent instead, as a variance should, and as a signed
    parameter always does. So it nears the bound in a few steps, and the other parameters move to
    suit where it really goes. It stops once its information is ``negligible``, since many a kernel
    degenerates at a bound.
    """

    def __init__(
        self, objective: Objective, point: Point, information: Array, negligible: float
    ) -> None:
        pairs = zip(objective.parameters, point.coordinates.tolist(), strict=True)
        sides = np.array([parameter.nearer_bound(u) for parameter, u in pairs])
        distance = np.sqrt(np.abs(information.diagonal()))  # from the bound, in standard errors
        self._signed = np.array([parameter.signed for parameter in objective.parameters])
        self._signs = np.where(sides, -sides, 1)  # of a step away from the nearer bound
        self._bend = (distance * ~self._signed + 1e-100) / (1 + distance)
        self._room = np.where(sides, np.log(np.maximum(2 * distance / negligible**0.5, 1)), np.inf)

    def box(self, radius: float) -> tuple[Array, Array]:
        """Return the limits on the tangent that keep a step within a radius.

        A signed parameter may be a logarithm, which a longer step would overflow.
        """
        toward = np.log1p(self._bend * np.expm1(-np.minimum(radius, self._room))) / self._bend
        away = np.where(self._signed, -math.expm1(-radius), radius)
        ends = self._signs * toward, self._signs * away
        return np.minimum(*ends), np.maximum(*ends)

    def step(self, tangent: Array) -> Array:
        change = np.expm1(self._bend * self._signs * tangent) / self._bend
        return np.where(self._signed, tangent, self._signs * np.log1p(change))

    def allows(self, step: Array) -> bool:
        within = np.abs(step) <= np.where(self._signed, 1.0, _LARGEST_RADIUS)
        return bool((within & (-self._signs * step <= self._room)).all())
