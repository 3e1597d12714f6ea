"""The search for the maximum, and the covariance of the estimates.

An ascent by average information comes close. Any flat direction is then explored. Last, central
differences give the observed information and a Newton step. If that step is not tiny, the three
are repeated. So they are, with longer differences, if the likelihood has proved to be noisy.
"""

import math
from typing import NamedTuple

import numpy as np

from hssop._fit.ascent import ascend, negligible_information
from hssop._fit.derivatives import NoDerivativeError, directions_for, observed_information, root_of
from hssop._fit.objective import Objective, Point
from hssop._fit.plateaus import Plateau, explore
from hssop._runtime.arrays import Array
from hssop._runtime.norms import max_abs

# The length of a central difference in standard errors: at first, and at most.
_FINEST, _COARSEST = 0.02, 1.0
_CONVERGED = 0.15  # the longest last step, as a share of that length
_MOST_STEPS = 200

_TOO_NOISY = (
    "the likelihood is too noisy to maximize. The model may not be smooth in its parameters, or "
    "the covariance may need more noise"
)
_NOT_DEFINITE = (
    "the likelihood rises toward parameters at which the covariance is not positive definite to "
    "working precision. Narrow the bounds, or add a small noise"
)


class Maximum(NamedTuple):
    coordinates: Array
    covariance: Array  # of the coordinates, or NaN
    plateau: Plateau
    failure: str | None  # why the search has not converged


class _NoiseError(Exception):
    """No step from here can be shown to gain, even by the longest differences."""


def maximize(objective: Objective) -> Maximum:
    search, count = _Search(objective), len(objective.parameters)
    failure = f"the likelihood was still rising after {_MOST_STEPS} steps"
    while search.steps < _MOST_STEPS:
        try:
            if (maximum := search.advance()) is not None:
                return maximum
        except (NoDerivativeError, _NoiseError) as error:
            if not search.leap():
                failure = _TOO_NOISY if isinstance(error, _NoiseError) else _NOT_DEFINITE
                break
    unknown, none = np.full((count, count), np.nan), Plateau({}, [], [], np.zeros(count))
    return Maximum(search.point.coordinates, unknown, none, failure)


class _Search:
    def __init__(self, objective: Objective) -> None:
        self._objective, self.steps = objective, 0
        self._start_from(objective.start())

    def _start_from(self, point: Point) -> None:
        self.point = self._objective.rescaled(point)
        self._information: Array | None = None
        self._resolution, self._coarsened_at = _FINEST, math.inf

    def _coarsen(self, resolution: float) -> None:
        self._resolution, self._coarsened_at = min(resolution, _COARSEST), self.point.value

    def advance(self) -> Maximum | None:
        """Go through the three stages once, or until one of them calls for another ascent."""
        objective, resolution = self._objective, self._resolution
        ascent = ascend(objective, self.point, self._information, resolution)
        for point, information in ascent:
            self.point, self._information, self.steps = point, information, self.steps + 1
            if self.steps >= _MOST_STEPS:
                return None
        assert self._information is not None
        if self.point.value > self._coarsened_at + 10:  # the noise may have been left behind
            self._start_from(self.point)
            return None
        directions, flat = _directions(objective, self._information, resolution)
        negligible = negligible_information(resolution)
        axes = np.flatnonzero(self._information.diagonal() < negligible)
        if isinstance(plateau := explore(objective, self.point, axes, flat, negligible), Point):
            self.point, self._information = objective.rescaled(plateau), None
            return None
        return self._newton(directions, plateau)

    def _newton(self, directions: Array, plateau: Plateau) -> Maximum | None:
        objective, point, resolution = self._objective, self.point, self._resolution
        harmless = (resolution / 20) ** 2
        (gradient, observed), noise = observed_information(objective, point, directions, harmless)
        if noise > harmless and resolution < _COARSEST:
            self._coarsen(60 * math.sqrt(noise))
            return None
        values, vectors = np.linalg.eigh(observed)
        sizes, slopes = np.abs(values).clip(max(10 * noise, 1e-12)), gradient @ vectors
        step = directions @ vectors @ (slopes / sizes)
        if slopes @ (slopes / sizes) <= max((_CONVERGED * resolution) ** 2, 4 * noise):
            if (values > 10 * noise).all():
                root = directions @ vectors / np.sqrt(values)
                coordinates = point.coordinates + step + plateau.last_step
                return Maximum(coordinates, root @ root.T, plateau, None)
            # At a saddle, the way up is along the least curvature.
            step = directions @ vectors[:, 0] * math.copysign(1 / resolution, slopes[0])
        if (higher := _backtrack(objective, point, step)) is not None:
            self.point = objective.rescaled(higher)
        elif resolution < _COARSEST:
            self._coarsen(5 * resolution)
        else:
            raise _NoiseError
        return None

    def leap(self) -> bool:
        """Look along each axis for a far higher point, where derivatives may be of use again."""
        count, negligible = len(self.point.coordinates), negligible_information(_COARSEST)
        found = explore(self._objective, self.point, np.arange(count), np.eye(count), negligible)
        if isinstance(found, Point):
            self.steps += 1
            self._start_from(found)
        return isinstance(found, Point)


def _directions(objective: Objective, information: Array, resolution: float) -> tuple[Array, Array]:
    """Return conjugate directions: those along which the likelihood curves, and the flat ones."""
    root = root_of(information)
    _, sizes, vectors = np.linalg.svd(root)
    curved, scaling = sizes**2 >= negligible_information(resolution), objective.scaling
    basis = vectors[curved].T
    first = None if scaling is None else scaling @ basis
    directions = basis @ directions_for(np.diag(sizes[curved] ** 2), resolution, first)
    if scaling is not None:  # the flat part that this puts back changes nothing
        directions[:, 0] = scaling * (directions[:, 0] @ scaling) / np.sum((scaling @ basis) ** 2)
    return directions, vectors[~curved].T


def _backtrack(objective: Objective, point: Point, step: Array) -> Point | None:
    step = step / max(max_abs(step) / 2, 1)
    for share in 1, 0.3, 0.1, 0.01:
        trial = objective.at(point.coordinates + share * step, point)
        if trial is not None and trial.value > point.value - objective.uncertainty(point, trial):
            return trial
    return None
