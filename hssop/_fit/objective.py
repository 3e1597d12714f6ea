"""The log-likelihood as a function of the coordinates: the points that the search asks for."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError

from hssop._dispatch import selector
from hssop._fit.covariances import Covariance, Covariances
from hssop._fit.least_squares import Terms, least_squares
from hssop._fit.regression import Regression
from hssop._fit.scale import is_multiple, scale_exponents, scales_exactly
from hssop._gp import likelihood
from hssop._gp.model import GridModel, no_covariance
from hssop._gp.on_grid import DENSITY_ERROR, solve_on_grid, solve_with_skeletons
from hssop._gp.solver import Solution
from hssop._grid.skeletons import Skeletons
from hssop._runtime.arrays import Array, LinearMap
from hssop._runtime.errors import OutOfRangeError, log, muted
from hssop._runtime.norms import max_abs
from hssop._runtime.threads import for_each, thread_limit
from hssop._structures.accuracy import SINGULAR_CONDITION

# A grid's skeletons are made to serve kernels up to about this far away in each coordinate.
_REACH = 0.1
# The search stays below this condition number, so that where it ends is clear of singularity.
_WORST = SINGULAR_CONDITION / 20


class Anchor(NamedTuple):
    """The skeletons of a grid's tree, and the coordinates that they were made for."""

    skeletons: Skeletons
    coordinates: Array


class Point(NamedTuple):
    """The log-likelihood at some coordinates, and what goes into it."""

    coordinates: Array
    terms: Terms
    weights: Array
    covariance: Covariance
    multiply: LinearMap  # by K
    anchor: Anchor | None
    trusted: bool  # whether K is well clear of singularity

    @property
    def value(self) -> float:
        return self.terms.value


class Objective:
    """Each point costs one factorization, unless it is a multiple of one that is known.

    Attributes
    ----------
    scaling
        The direction along which the covariance is multiplied by ``exp(step)``, if there is one.
    """

    def __init__(
        self, covariances: Covariances, regression: Regression, reml: bool,
        report: Callable[[str], None],
    ) -> None:  # fmt: skip
        self.covariances, self.parameters = covariances, covariances.parameters.free
        self._regression, self._reml, self._report = regression, reml, report
        self._slack = selector.search_slack(len(regression.columns))
        self._exponents, self.evaluations, self._best = scale_exponents(covariances), 0, -math.inf
        self.scaling = self._exponents if scales_exactly(covariances, self._exponents) else None

    def start(self) -> Point:
        """Return the first point, or raise what is wrong with it."""
        point = self._evaluate(self.covariances.origin, self.covariances.start, None, False)
        self.count(point.value)
        return point

    def at(
        self, coordinates: Array, near: Point, covariance: Covariance | None = None
    ) -> Point | None:
        """Return the point, or None if it has no likelihood that can be trusted.

        Its ``covariance`` is found here unless it is given.
        """
        covariance = covariance or self.covariances.at(coordinates)
        point = self._tried(coordinates, covariance, near, close=False)
        self.count(point.value if point else -math.inf)
        return point

    def after(self, point: Point, step: Array) -> Point | None:
        """Do as `at` for a step from a point."""
        return self.at(self.covariances.parameters.moved(point.coordinates, step), point)

    def around(self, point: Point, steps: Sequence[Array]) -> Iterator[Point | None]:
        """Do as `after` for each of the steps of a difference formula.

        Those of a short series are shared among the threads. Only this one calls the model.
        """
        model, found, together = point.covariance.model, dict[int, Point | None](), 1
        if not isinstance(model, GridModel):
            facts = model.n, model.size, model.is_toeplitz
            together = selector.likelihoods_together(*facts, thread_limit())
        places = [self.covariances.parameters.moved(point.coordinates, step) for step in steps]

        def evaluate(task: tuple[int, Covariance | None]) -> None:
            found[task[0]] = self._tried(places[task[0]], task[1], point, close=True)

        for first in range(0, len(places), together):
            some = range(len(places))[first : first + together]
            for_each(evaluate, [(i, self.covariances.at(places[i])) for i in some])
            for near in map(found.pop, some):
                self.count(near.value if near else -math.inf)
                yield near

    def count(self, value: float) -> None:
        """Count one more likelihood, for the message and the progress bar."""
        self.evaluations, self._best = self.evaluations + 1, max(self._best, value)
        self._report(f"log-likelihood {self._best:.3f}")

    def _tried(
        self, coordinates: Array, covariance: Covariance | None, near: Point, close: bool
    ) -> Point | None:
        """The point is ``close`` to the ``near`` one if it is for a difference formula."""
        if covariance is None:
            return None
        try:
            point = self._evaluate(coordinates, covariance, near.anchor, close)
            if not point.trusted:
                raise no_covariance()
        except (LinAlgError, OutOfRangeError, OverflowError, MemoryError) as error:
            log.debug("fit: backing away from %s: %s", covariance.params, error)
            return None
        return point

    def _evaluate(
        self, coordinates: Array, covariance: Covariance, anchor: Anchor | None, close: bool
    ) -> Point:
        model = covariance.model
        with muted():
            if isinstance(model, GridModel):
                solved, anchor = self._solve_on_grid(coordinates, model, anchor, close)
            else:
                solved = likelihood.solve(model, self._regression.columns)
        terms, weights, *_ = least_squares(self._regression, solved, self._reml)
        signal, known = solved.signal, solved.conditioning
        if not terms.squares > 0:
            raise no_covariance()
        log.debug("fit: the log-likelihood is %.9f at %s", terms.value, covariance.params)

        def multiply(x: Array) -> Array:
            return np.asarray(model.modification.matmat(signal, model.n, x, "F") + model.nugget * x)

        trusted = known is None or not (known.ill_conditioned or known.condition > _WORST)
        return Point(coordinates, terms, weights, covariance, multiply, anchor, trusted)

    def _solve_on_grid(
        self, coordinates: Array, model: GridModel, anchor: Anchor | None, close: bool
    ) -> tuple[Solution, Anchor | None]:
        """Keep the skeletons while they serve, so that the tree's error changes smoothly."""
        columns, scaling = self._regression.columns, self.scaling
        if anchor is not None:
            step = coordinates - anchor.coordinates
            if scaling is not None:
                step -= scaling * (scaling @ step) / (scaling @ scaling)
            if close or max_abs(step) <= _REACH:
                slack = None if close else self._slack
                if solved := solve_with_skeletons(model, columns, anchor.skeletons, slack):
                    return solved, anchor
        spread = _REACH * np.cos(np.arange(len(coordinates)))  # in no special direction
        other = self.covariances.probe(coordinates + spread)
        tables = [other.model.signal.table] if other and isinstance(other.model, GridModel) else []
        solved = solve_on_grid(model, columns, tables, self._slack)
        return solved, solved.skeletons and Anchor(solved.skeletons, coordinates)

    def uncertainty(self, a: Point, b: Point) -> float:
        """Return how far off the difference of two values may be, if their trees differ."""
        if a.anchor is b.anchor or all(
            p.anchor is None or len(p.anchor.skeletons.levels) == 1 for p in (a, b)
        ):
            return 0.0
        return self._slack * DENSITY_ERROR * len(a.weights)

    def rescaled(self, point: Point) -> Point:
        """Give the covariance the scale that suits the data, as far as the model allows."""
        while self._exponents.any():
            step = point.terms.best_scale
            if abs(step) < 1 and self.scaling is None:
                break
            coordinates = self._scaled_coordinates(point, step)
            if (covariance := self.covariances.at(coordinates)) is None:
                break
            if is_multiple(covariance, math.exp(step), point.covariance):
                return self._multiple(point, step)._replace(
                    coordinates=coordinates, covariance=covariance
                )
            self.scaling = None
            moved = self.at(coordinates, point, covariance) if abs(step) >= 1 else None
            if moved is None or not moved.value > point.value + 1:
                break
            point = moved
        return point

    def _multiple(self, point: Point, step: float) -> Point:
        factor, multiply = math.exp(step), point.multiply
        return point._replace(
            terms=point.terms.scaled(step),
            weights=point.weights / factor,
            multiply=lambda x: factor * multiply(x),
        )

    def _scaled_coordinates(self, point: Point, step: float) -> Array:
        """A parameter that would pass a bound goes nine tenths of the way to it."""
        coordinates = point.coordinates.copy()
        for i in np.flatnonzero(self._exponents):
            parameter = self.parameters[i]
            value = point.covariance.params[parameter.name]
            wanted = value * math.exp(min(step * self._exponents[i], 700))
            if parameter.low < wanted < parameter.high:
                coordinates[i] = parameter.coordinate(wanted)
            else:
                coordinates[i] += math.copysign(math.log(10), wanted - value)
        return coordinates
