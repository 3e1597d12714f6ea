"""The search for the maximum, and the covariance of the estimates.

An ascent by average information comes close. Any flat direction is then explored. Last, central
differences give the observed information and a Newton step. If that step is not tiny, the three
are repeated. So they are, with longer differences, if the likelihood has proved to be noisy.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from hssop._fit.ascent import ascend, negligible_information
from hssop._fit.derivatives import (
    CENTRAL_REACH,
    NoDerivativeError,
    directions_for,
    harmless_noise,
    observed_information,
    root_of,
)
from hssop._fit.objective import Objective, Point
from hssop._fit.plateaus import Plateau, explore, higher_along_axes
from hssop._runtime.arrays import Array
from hssop._runtime.norms import max_abs

# The length of a central difference in standard errors: at first, and at most.
_FINEST, _COARSEST = 0.02, 1.0
_CONVERGED = 0.15  # the longest last step, as a share of that length
_MOST_STEPS = 200
_WEAK = 1.0  # with less information than this, a parameter is not known to within its own size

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


class _NoGainError(Exception):
    """A Newton step has not gained what it should. The values may have been found ``noisy``."""

    def __init__(self, noisy: bool) -> None:
        self.noisy = noisy


def maximize(objective: Objective) -> Maximum:
    search, count = _Search(objective), len(objective.parameters)
    failure = f"the likelihood was still rising after {_MOST_STEPS} steps"
    while search.steps < _MOST_STEPS:
        try:
            if (maximum := search.advance()) is not None:
                return maximum
        except (NoDerivativeError, _NoGainError) as error:
            if not search.leap():
                failure = _TOO_NOISY if isinstance(error, _NoGainError) else _NOT_DEFINITE
                break
    unknown, none = np.full((count, count), np.nan), Plateau({}, [], [], np.zeros(count))
    return Maximum(search.point.coordinates, unknown, none, failure)


class _Search:
    """The best point so far, and what has been learned about the likelihood near it."""

    def __init__(self, objective: Objective) -> None:
        self._objective, self.steps = objective, 0
        self._start_from(objective.start())

    def _start_from(self, point: Point) -> None:
        self.point = self._objective.rescaled(point)
        self._average: Array | None = None  # that information
        self._observed: Array | None = None  # the modulus of that information, when last measured
        self._resolution = _FINEST
        self._flat = 0.0  # a direction with less information than this is taken to be flat
        self._shortened = 0  # how often the differences have been too long for a quadratic
        self._checked_at = math.inf  # the value at the last Newton step

    def advance(self) -> Maximum | None:
        """Go through the three stages once, or until one of them calls for another ascent."""
        objective, resolution = self._objective, self._resolution
        for point, average in ascend(objective, self.point, self._average, resolution):
            self.point, self._average, self.steps = point, average, self.steps + 1
            if self.steps >= _MOST_STEPS:
                return None
        if self.point.value > self._checked_at + 10:  # what was learned there no longer holds
            self._start_from(self.point)
            return None
        negligible = negligible_information(resolution)
        flat = max(negligible, self._flat)
        _, sizes, vectors = np.linalg.svd(root_of(average))
        axes, curved = np.flatnonzero(average.diagonal() < flat), sizes**2 >= flat
        plateau = explore(objective, self.point, axes, vectors[~curved].T, negligible)
        if isinstance(plateau, Point):
            self.point, self._average, self._observed = objective.rescaled(plateau), None, None
            return None
        basis, information = vectors[curved].T, np.diag(sizes[curved] ** 2)
        if self._observed is not None:
            information = (information + basis.T @ self._observed @ basis) / 2
        self._checked_at = self.point.value
        try:
            return self._newton(basis, information, plateau)
        except _NoGainError as error:
            least = float(sizes[curved][-1] ** 2)
            if not error.noisy and least < _WEAK:  # it is on a ridge that is flat but bends
                self._flat = 2 * least
            elif resolution < _COARSEST:  # there may be jumps that the test of noise has missed
                self._resolution = min(5 * resolution, _COARSEST)
            else:
                raise
        return None

    def _newton(self, basis: Array, information: Array, plateau: Plateau) -> Maximum | None:
        """Take a step within the span of the ``basis``, given a guess at the information there."""
        objective, point, resolution = self._objective, self.point, self._resolution
        for shrinking in 1, 10, 100:  # the parameters that have a likelihood may end close by
            directions = _directions(objective, basis, information, resolution / shrinking)
            with contextlib.suppress(NoDerivativeError):
                gradient, observed, noise, bent = observed_information(objective, point, directions)
                break
        else:
            raise NoDerivativeError
        self._shortened += bent
        bent = bent and self._shortened <= 2  # at a maximum of fourth order no length will do
        values, vectors = np.linalg.eigh(observed)
        sizes, slopes = np.abs(values).clip(max(10 * noise, 1e-14)), gradient @ vectors
        directions, noisy = directions @ vectors, noise > harmless_noise(observed)
        root = np.sqrt(sizes)[:, None] * np.linalg.pinv(directions, rtol=0)
        self._observed, step = root.T @ root * (30 if bent else 1), directions @ (slopes / sizes)
        too_long = bent or values.max(initial=0) > (5 * resolution) ** 2 + 100 * noise
        if noisy and resolution < _COARSEST and not too_long:
            self._resolution = min(max(60 * math.sqrt(noise), 3 * resolution), _COARSEST)
            self._observed = None
            return None
        length = slopes @ (slopes / sizes)
        if length <= max((_CONVERGED * resolution) ** 2, 4 * noise):
            if too_long:
                return None
            if (values > 10 * noise).all():
                end = objective.covariances.parameters.moved(point.coordinates, step)
                root = directions / np.sqrt(values)
                return Maximum(end + plateau.last_step, root @ root.T, plateau, None)
            # At a saddle, the way up is along the least curvature.
            step = directions[:, 0] * math.copysign(1 / resolution, slopes[0])
        if (higher := _backtrack(objective, point, step)) is not None:
            self.point = objective.rescaled(higher)
        gain = -math.inf if higher is None else self.point.value - point.value
        gain += objective.uncertainty(point, self.point)
        if not too_long and (higher is None or gain < min(length / 20, resolution**2)):
            raise _NoGainError(noisy)
        return None

    def leap(self) -> bool:
        """Look along each axis for a far higher point, where derivatives may be of use again."""
        count, negligible = len(self.point.coordinates), negligible_information(_COARSEST)
        found = higher_along_axes(self._objective, self.point, range(count), negligible)
        if found is None:
            return False
        self.steps += 1
        self._start_from(found)
        return True


def _directions(objective: Objective, basis: Array, information: Array, resolution: float) -> Array:
    """Return conjugate directions in the span of a basis, given the information in that basis."""
    scaling = objective.scaling
    first = None if scaling is None else scaling @ basis
    directions = basis @ directions_for(information, resolution, CENTRAL_REACH, first)
    if scaling is not None:  # the flat part that this puts back changes nothing
        directions[:, 0] = scaling * (directions[:, 0] @ scaling) / np.sum((scaling @ basis) ** 2)
    return np.asarray(directions)


def _backtrack(objective: Objective, point: Point, step: Array) -> Point | None:
    step = step / max(max_abs(step) / 2, 1)
    for share in 1, 0.3, 0.1, 0.01:
        trial = objective.after(point, share * step)
        if trial is not None and trial.value > point.value - objective.uncertainty(point, trial):
            return trial
    return None
