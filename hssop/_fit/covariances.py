"""A caller's model as a function of the coordinates, and what its values alone can show.

Nothing here factors a matrix. Two covariances are compared by their tabulated lags and their noise.
"""

import copy
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hssop._entries.kernel import Kernel
from hssop._fit.parameters import Parameters
from hssop._gp.arguments import Observations
from hssop._gp.model import GridModel, Model
from hssop._runtime.arrays import Array
from hssop._runtime.errors import OutOfRangeError, ParameterError
from hssop._runtime.norms import max_abs

# The steps along a coordinate that look for a parameter's effect. After the first two they go by
# decades.
PROBES = 0.25, 1.0, *(math.log(10) * np.arange(1, 21)).tolist()


class Covariance(NamedTuple):
    """What the caller's model returns for some parameters, as given and as checked."""

    params: dict[str, float]
    kernel: Any
    noise: Any
    model: Model | GridModel


def values_of(*covariances: Covariance) -> list[tuple[Array, Array]]:
    """Return the kernel and the noise of each, as flat arrays that match from one to the next."""
    models = [each.model for each in covariances]
    tables = [each.signal.table for each in models if isinstance(each, GridModel)]
    if tables:
        reach = np.max([table.reach for table in tables], axis=0)
        kernels = [table.padded(reach).ravel() for table in tables]
    else:
        entries = [each.entries for each in models if isinstance(each, Model)]
        kernels = [e.table[0, : min(e.tabulated for e in entries)] * e.scale for e in entries]
    noises = np.broadcast_arrays(*(np.atleast_1d(each.noise) for each in models))
    return list(zip(kernels, noises, strict=True))


def distance(a: Covariance, b: Covariance) -> float:
    """Return the largest difference in the kernel or the noise, relative to their largest value."""
    pairs = list(zip(*values_of(a, b), strict=True))
    size = max(max_abs(each) for pair in pairs for each in pair) or 1.0
    return max(max_abs(x / size - y / size) for x, y in pairs)


class Covariances:
    """The covariances that the caller's model can give."""

    def __init__(self, model: Callable[..., Any], parameters: Parameters, data: Observations):
        if not callable(model) or isinstance(model, Kernel):
            raise TypeError(
                "model must be a function of the parameters that returns a kernel, not "
                + ("a kernel itself" if callable(model) else type(model).__name__)
            )
        self._model, self.parameters, self._data = model, parameters, data
        self.origin = np.zeros(len(parameters.free))
        self.start = self.checked_at(self.origin)

    def checked_at(self, coordinates: Array) -> Covariance:
        given = self._model(**(params := self.parameters.at(coordinates)))
        if isinstance(given, list) and given and callable(given[0]):
            given = tuple(given)
        paired = isinstance(given, tuple) and not all(map(np.isscalar, given))
        if given is None or (paired and len(given) != 2):
            found = f"a tuple of {len(given)}" if paired else "None"
            raise TypeError(f"model must return a kernel, or a tuple (kernel, noise), not {found}")
        pair = given if paired else (given, 0.0)
        # An array may be a buffer that the model, or its caller, goes on to change.
        kernel, noise = (each if callable(each) else copy.deepcopy(each) for each in pair)
        return Covariance(params, kernel, noise, self._data.model(kernel, noise))

    def at(self, coordinates: Array) -> Covariance | None:
        """Return None if the kernel or the noise is not finite there, or the noise is negative."""
        try:
            with np.errstate(all="ignore"):
                return self.checked_at(coordinates)
        except OutOfRangeError:
            return None

    def probe(self, coordinates: Array) -> Covariance | None:
        """Do as `at` for a point that the search has no need of, which a factory may refuse."""
        try:
            return self.at(coordinates)
        except ParameterError:
            return None

    def require_effects(self) -> None:
        """Raise if no value of some parameter changes the covariance."""
        # At the start itself one parameter may hide another, as a zero amplitude does its length.
        nearby = self.origin + 1e-3
        if (base := self.at(nearby)) is None:
            return
        for parameter, axis in zip(self.parameters.free, np.eye(len(nearby)), strict=True):
            steps = itertools.product(PROBES, (-1, 1))
            probes = (self.probe(nearby + sign * step * axis) for step, sign in steps)
            if not any(each is not None and distance(each, base) for each in probes):
                raise ValueError(
                    f"the parameter {parameter.name!r} has no effect on the kernel or the noise; "
                    "use it in the model, or drop it from start"
                )
