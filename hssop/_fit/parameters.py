"""A model's parameters and their bounds, and the unbounded coordinates that the search moves in.

A parameter's coordinate is the logarithm of its distance from its one bound, or the logit between
its two, or an inverse hyperbolic sine if it has none. So a step of 1 changes any parameter by about
its own size, whatever its unit. Each coordinate is 0 at the start.

Variances and lengths trade off by power laws, which are straight lines in those coordinates. But a
*signed* parameter, such as a slope, trades off linearly. So a step from a point moves it in
proportion to the step, along the tangent to its coordinate.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from hssop._runtime import checks
from hssop._runtime.arrays import Array

_INSIDE = 1e-3  # a start that is on a bound moves inside by this share of its size
_FARTHEST = 700.0  # the exponential of a larger coordinate may overflow


class Parameter(NamedTuple):
    name: str
    start: float
    low: float
    high: float

    @property
    def signed(self) -> bool:
        return self.low < 0 < self.high

    def moved(self, coordinate: float, step: float) -> float:
        """Return the coordinate after a step, which stops short of any bound."""
        if not (self.signed and step):
            return coordinate + step
        value = self.at(coordinate)
        lowest, highest = (0.999 * (bound - value) for bound in (self.low, self.high))
        value += min(max(step * self.slope(coordinate), lowest), highest)
        return self.coordinate(value) if self.low < value < self.high else coordinate

    def at(self, coordinate: float) -> float:
        """Return the value, which is strictly between the bounds."""
        _, start, low, high = self
        u, below, above = min(max(coordinate, -_FARTHEST), _FARTHEST), start - low, high - start
        if not u:
            return start
        if below == above == math.inf:
            unit = abs(start) or 1.0
            value = unit * math.sinh(math.asinh(start / unit) + u)
        else:
            # The value is measured from the nearest of three points, so as to keep its digits.
            growth, change = math.exp(u), math.expm1(u)
            share = 1 / (1 + below / above)
            rest = 1 / (1 + above / below)
            divisor, unit = share + rest * growth, 1 / (1 / below + 1 / above)
            offsets = below * growth / divisor, unit * change / divisor, -above / divisor
            offset, origin = min(zip(offsets, (low, start, high), strict=True), key=_distance)
            value = origin + offset
        return min(max(value, math.nextafter(low, high)), math.nextafter(high, low))

    def slope(self, coordinate: float) -> float:
        """Return the derivative of the value in the coordinate."""
        value = self.at(coordinate)
        if -self.low == self.high == math.inf:
            return math.hypot(value, self.start or 1.0)
        return 1 / (1 / (value - self.low) + 1 / (self.high - value))

    def coordinate(self, value: float) -> float:
        """Invert `at`."""
        _, start, low, high = self
        if -low == high == math.inf:
            return math.asinh(value / (abs(start) or 1.0)) - math.asinh(start / (abs(start) or 1.0))
        return _log_ratio(value, start, low) - _log_ratio(value, start, high)

    def nearer_bound(self, coordinate: float) -> int:
        """Return -1 for the lower bound, 1 for the upper, or 0 if there is none."""
        value = self.at(coordinate)
        below, above = value - self.low, self.high - value
        return (above < below) - (below < above or below == above < math.inf)


def _log_ratio(a: float, b: float, origin: float) -> float:
    """Return the logarithm of the ratio of two distances, which is 0 from an infinite origin."""
    if abs(change := (a - b) / (b - origin)) < 0.5:
        return math.log1p(change)
    return math.log(abs(a - origin)) - math.log(abs(b - origin))


def _distance(offset_and_origin: tuple[float, float]) -> float:
    return abs(offset_and_origin[0])


class Parameters:
    """The ``free`` parameters, and those that their bounds hold at one value."""

    def __init__(self, start: Any, bounds: Any) -> None:
        start = _as_dict(start, "start")
        bounds = {} if bounds is None else _as_dict(bounds, "bounds")
        if unknown := [name for name in bounds if name not in start]:
            raise ValueError(f"bounds has {unknown[0]!r}, which is not in start: {list(start)}")
        self.all = [_read(name, value, bounds.get(name)) for name, value in start.items()]
        self.free = [each for each in self.all if each.low < each.high]

    def moved(self, coordinates: Array, step: Array) -> Array:
        triples = zip(self.free, coordinates.tolist(), step.tolist(), strict=True)
        return np.array([parameter.moved(u, own) for parameter, u, own in triples])

    def at(self, coordinates: Array) -> dict[str, float]:
        pairs = zip(self.free, coordinates.tolist(), strict=True)
        return {each.name: each.start for each in self.all} | {p.name: p.at(u) for p, u in pairs}


def _as_dict(given: Any, name: str) -> dict[str, Any]:
    if not hasattr(given, "items"):  # as a pandas Series has too
        raise TypeError(f"{name} must be a dict by parameter name, not {type(given).__name__}")
    return dict(given.items())


def _read(name: Any, value: Any, bounds: Any) -> Parameter:
    if not isinstance(name, str):
        raise TypeError(f"the keys of start must be the names of the parameters, not {name!r}")
    start = checks.as_real(value, f"the start of {name!r}")
    if bounds is None:
        if not start > 0:
            raise ValueError(
                f"the start of {name!r} is {start}, which is outside its bounds: a parameter is "
                f"positive by default. To free it, pass bounds={{{name!r}: (None, None)}}"
            )
        return Parameter(name, start, 0.0, math.inf)
    low, high = _read_bounds(name, bounds)
    if not low <= start <= high:
        raise ValueError(
            f"the start of {name!r} is {start}, which is outside its bounds ({low}, {high})"
        )
    if start in (low, high):
        start += _INSIDE * min(high - low, abs(start) or 1.0) * (1 if start == low else -1)
    return Parameter(name, start, low, high)


def _read_bounds(name: str, bounds: Any) -> tuple[float, float]:
    try:
        low, high = bounds
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
    except (TypeError, ValueError):
        raise ValueError(
            f"the bounds of {name!r} must be a pair of numbers (low, high), not {bounds!r}"
        ) from None
    if not low <= high:
        raise ValueError(f"the bounds of {name!r} must have low <= high, not ({low}, {high})")
    return low, high


def listed(names: Any) -> str:
    """Return ``'a', 'b' and 'c'``."""
    *others, last = map(repr, names)
    return f"{', '.join(others)} and {last}" if others else last
