"""What to make of a direction in which the likelihood is flat.

A parameter may have reached a bound. It may be on a plateau, as a length far below one step is,
with a higher likelihood further on. Or the data may not determine it. No derivative tells these
apart, so the likelihood is tried at ever longer steps each way.
"""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hssop._fit.covariances import PROBES, distance
from hssop._fit.derivatives import NoDerivativeError
from hssop._fit.objective import Objective, Point
from hssop._runtime.arrays import Array
from hssop._runtime.norms import max_abs

_INVOLVED = 0.05  # the least share of a flat direction that a parameter must have to be named


class Plateau(NamedTuple):
    """The indices of the parameters that have no standard error, by the reason."""

    at_bounds: dict[int, int]  # with -1 for the lower bound, and 1 for the upper
    idle: list[int]  # each of which has no effect
    confounded: list[int]  # some combination of which has none
    last_step: Array  # which takes those at their bounds as close as gains anything

    @property
    def indices(self) -> list[int]:
        return [*self.at_bounds, *self.idle, *self.confounded]


class Walk(NamedTuple):
    """The highest point along a half line, and whether the likelihood rose (1) or fell (-1)."""

    best: Point
    trend: int
    end: Point  # where it fell, or else the best
    refused: bool = False  # whether it came to a covariance that has no likelihood


def explore(
    objective: Objective, point: Point, axes: Array, directions: Array, negligible: float
) -> Point | Plateau:
    """Return a point that is clearly higher, or else why there is none.

    The flat ``directions`` are orthonormal columns. They span the ``axes``, each flat by itself.
    """
    identity = np.eye(len(point.coordinates))
    found = Plateau({}, [], [], np.zeros(len(identity)))
    insides: list[Point] = []
    rest = directions.copy()
    rest[axes] = 0
    vectors, lengths, _ = np.linalg.svd(rest, full_matrices=False)
    for line in [*identity[axes], *vectors.T[lengths > 0.5]]:
        first, *others = involved = np.flatnonzero(np.abs(line) > _INVOLVED).tolist()
        line, walks = line if others else identity[first], []
        for sign in -1, 1:
            walks.append(walk := _walk(objective, point, sign * line, negligible))
            if walk.best.value > point.value + _clear(negligible):
                return walk.best
        down, up = walks
        if _is_cut_off(point, down, up) or _is_cut_off(point, up, down):
            raise NoDerivativeError
        if others:
            found.confounded.extend(i for i in involved if i not in found.confounded)
        elif min(down.trend, up.trend) == -1 < max(down.trend, up.trend):
            side = up.trend - down.trend
            found.at_bounds[first] = 1 if side > 0 else -1
            outward, inward = (up, down) if side > 0 else (down, up)
            found.last_step[:] += outward.best.coordinates - point.coordinates
            insides.append(inward.end)
        else:
            found.idle.append(first)
    # A variance may have vanished only because its term's length was hopeless, and is now idle.
    for inside in insides:
        if higher := higher_along_axes(objective, inside, found.idle, negligible, point):
            return higher
    return found


def higher_along_axes(
    objective: Objective, start: Point, axes: Iterable[int], negligible: float,
    than: Point | None = None,
) -> Point | None:  # fmt: skip
    """Walk each way along some axes, for a point clearly higher ``than`` one, or than the start."""
    identity, than = np.eye(len(start.coordinates)), than or start
    for axis, sign in itertools.product(axes, (-1, 1)):
        best = _walk(objective, start, sign * identity[axis], negligible).best
        if best.value > than.value + _clear(negligible) + objective.uncertainty(than, best):
            return best
    return None


def _is_cut_off(point: Point, ahead: Walk, behind: Walk) -> bool:
    """Return whether the likelihood is in fact rising steeply, up to where it cannot be found."""
    at_once = max_abs(behind.end.coordinates - point.coordinates) < PROBES[3] / 1.5
    return ahead.refused and not ahead.trend and at_once and behind.end.value < point.value - 5


def _clear(negligible: float) -> float:
    """Return a change in the likelihood that is well above its noise."""
    return min(1000 * negligible, 1.0)


def _walk(objective: Objective, point: Point, line: Array, negligible: float) -> Walk:
    """Go on until the likelihood falls, or until it or the covariance settles to a limit."""
    best, last, change, rise, settling = point, point.covariance, 0.0, 0.0, False
    # The short steps are to leave a saddle, which is never along an axis.
    for step in PROBES[2 * (np.count_nonzero(line) == 1) :]:
        coordinates = point.coordinates + step * line
        if (covariance := objective.covariances.probe(coordinates)) is None:
            break
        before, change, last = change, distance(covariance, last), covariance
        if change < before / 2 and best is point and step > PROBES[2]:
            break
        if not change:
            continue
        if (trial := objective.at(coordinates, point, covariance)) is None:
            return Walk(best, int(best is not point), best, refused=True)
        uncertainty, gain = objective.uncertainty(point, trial), trial.value - best.value
        if negligible / 100 + uncertainty < gain < (rise if settling else math.inf):
            best, rise, settling = trial, gain, gain < rise / 2
        elif best is not point:
            break
        elif gain < -_clear(negligible) - uncertainty:
            return Walk(point, -1, trial)
    return Walk(best, int(best is not point), best)
