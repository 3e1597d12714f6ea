"""The parameters that together scale the whole covariance, as variances do.

They are found from the model's values. The best scale has a closed form, so knowing them saves a
factorization in every step, and makes the units of the data and of the start immaterial.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy

from hssop._fit.covariances import Covariance, Covariances, values_of
from hssop._runtime.arrays import Array
from hssop._runtime.norms import max_abs, norm2

_ROUNDING = 1e-13  # the relative difference of two covariances that are equal


def is_multiple(a: Covariance, factor: float, b: Covariance) -> bool:
    """Return whether ``a`` is ``factor`` times ``b``, to rounding."""
    allowed = _ROUNDING * (1 + abs(math.log(factor)))
    pairs = zip(*values_of(a, b), strict=True)
    return all(max_abs(x - factor * y) <= allowed * max_abs(x) for x, y in pairs)


def scales_exactly(covariances: Covariances, exponents: Array) -> bool:
    """Return whether a step along the exponents, in the coordinates, only scales the covariance."""
    scaled = [p for p, e in zip(covariances.parameters.free, exponents, strict=True) if e]
    if not scaled or any((each.low, each.high) != (0, math.inf) for each in scaled):
        return False
    moved = covariances.probe(-0.1 * exponents)
    return moved is not None and is_multiple(moved, math.exp(-0.1), covariances.start)


def scale_exponents(covariances: Covariances) -> Array:
    """Return ``e`` such that a factor ``c**e`` on each parameter scales the covariance by ``c``.

    It is 1 for a variance and 1/2 for an amplitude, and 0 for the other parameters. Any term
    of the covariance that no parameter scales is left as it is.
    """
    found = {
        i: term for i in range(len(covariances.origin)) if (term := _power_law(covariances, i))
    }
    exponents = np.zeros(len(covariances.origin))
    if found:
        powers, changed = zip(*found.values(), strict=True)
        whole, *others = map(_balanced(covariances.start), values_of(covariances.start, *changed))
        terms = np.array([whole - other for other in others])
        lengths = np.array([norm2(term) for term in terms])
        # One parameter may scale a term of what another scales. The whole is then the other's.
        weights = scipy.optimize.nnls((terms / lengths[:, None]).T, whole)[0] / lengths
        for i, (power, share), weight in zip(found, powers, weights, strict=True):
            exponents[i] = (weight * share > 0.5) / power
    return exponents


def _power_law(
    covariances: Covariances, index: int
) -> tuple[tuple[float, float], Covariance] | None:
    """Find whether the covariance is a constant plus a term that goes as a parameter's power.

    Return that power, the share of the term that a small step removes, and the covariance
    after that step.
    """
    parameter, axis = covariances.parameters.free[index], np.eye(len(covariances.origin))[index]
    if parameter.low < 0:
        return None
    ratio = max(0.9, (parameter.low / parameter.start) ** 0.25)
    once, twice = (
        covariances.probe(axis * parameter.coordinate(parameter.start * ratio**i)) for i in (1, 2)
    )
    if once is None or twice is None:
        return None
    first, second = np.diff(
        [*map(_balanced(covariances.start), values_of(covariances.start, once, twice))], axis=0
    )
    for power in 1, 2, -1, -2:
        if max_abs(second - ratio**power * first) < 1e-3 * (1 - ratio) * max_abs(first):
            return (power, 1 - ratio**power), once
    return None


def _balanced(like: Covariance) -> Callable[[tuple[Array, Array]], Array]:
    """Return what joins a kernel and a noise, each relative to its size in one covariance."""
    sizes = [max_abs(part) or 1.0 for part in values_of(like)[0]]
    return lambda parts: np.concatenate([a / size for a, size in zip(parts, sizes, strict=True)])
