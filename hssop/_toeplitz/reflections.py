"""The reflection coefficients of a Hermitian Toeplitz matrix that need not be definite.

They come from the superfast Schur algorithm. It does not pivot, and nor can anything else that
visits every leading minor. So its error is measured, by a second run with other roundings.
"""

import numpy as np
from scipy.linalg import LinAlgError, LinAlgWarning

from hssop._runtime.arrays import EPS, Array
from hssop._runtime.errors import warn
from hssop._runtime.norms import max_abs, times_power_of_two
from hssop._toeplitz import schur
from hssop._toeplitz.scalar_steps import ScalarSteps

_OTHER = 0.7390851332151607  # a factor that changes every rounding, and no coefficient
# Applying steps by FFT multiplies the rounding error by their growth, which is unbounded for an
# indefinite matrix. So this many are taken directly.
_DIRECT = 4096
_TOLERATED = 1e-6  # a larger error, relative to 1 or to the coefficient, comes with a warning


def indefinite_reflections(column: Array) -> Array:
    """Return those at lags 1 to ``n - 1``, or raise if a minor that they need is singular."""
    if len(column) == 1:
        return column[:0].copy()
    column = times_power_of_two(column, -int(np.frexp(max_abs(column))[1]))
    with np.errstate(all="ignore"):
        (found, pivots), (again, other_pivots) = _run(column), _run(_OTHER * column)
        vanished = ~(np.abs(pivots) > np.maximum(4 * EPS, np.abs(pivots - other_pivots / _OTHER)))
        errors = np.abs(found - again) / np.maximum(np.abs(found), 1)
    if vanished.any():
        raise LinAlgError(
            f"the leading minor of order {vanished.argmax() + 1} is singular to working precision, "
            "so the reflection coefficients from that lag on do not exist"
        )
    if not (worst := errors.max()) <= _TOLERATED:
        first = (~(errors <= _TOLERATED)).argmax() + 1
        warn(
            f"the reflection coefficients from lag {first} on have errors of up to about "
            f"{worst:.0e}, since a leading minor is nearly singular",
            LinAlgWarning,
        )
    return found


def _run(column: Array) -> tuple[Array, Array]:
    """Return the coefficients, and the pivot that each is divided by."""
    steps = ScalarSteps(column[None], _DIRECT)
    steps.run(schur.initial_series(column[None]), 0)
    return steps.reflections[0, :-1], steps.pivots[: len(column) - 1]
