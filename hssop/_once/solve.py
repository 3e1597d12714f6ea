"""One solve: the cheapest way first, and a surer one for each matrix that it fails on."""

import contextlib
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError, LinAlgWarning

from hssop._core.accuracy import SINGULAR
from hssop._core.blas import serial_blas
from hssop._core.checks import first_not_finite
from hssop._core.errors import log, warn
from hssop._core.form import Array
from hssop._core.norm import peaks_of, times_power_of_two
from hssop._core.threads import for_each
from hssop._dense.convolve import cost_of
from hssop._once import levinson
from hssop._once.batch import Batch
from hssop._once.system import System

_BUSY = 100  # the order from which a dense solve spends longer in LAPACK than it holds the GIL
_SETBACK = 30  # how much slower the superfast ways are, where Levinson's recursion has failed
_ORDINARY = 200  # beyond this power of two either way, values are scaled so that nothing overflows


def solve(batch: Batch, lenient: bool = False, again: bool = False) -> Array:
    """The solutions, which may take the place of the batch's vectors.

    If ``lenient``, a matrix gets NaN in place of a warning or an error. ``again`` says that
    the same matrices will be solved once more.
    """
    diagonals, b = batch.diagonals, batch.vectors
    if not b.size:
        return b
    (count, vectors, n), product = b.shape, cost_of(batch.rows, batch.rows, b.dtype)
    set_up, each = 3 * product, 3.5 * product
    dense, superfast = _dense_cost(n, vectors, b.dtype), _superfast_cost(n, vectors, b.dtype)
    x, left = b, list(range(count))
    if set_up + vectors * each < min(dense, superfast):
        x, failed = np.empty_like(b), np.zeros(count, bool)
        batch.share_out(
            lambda i, j: levinson.solve(diagonals[i], b[i, j], x[i, j], failed[i]), set_up, each
        )
        if not (left := failed.nonzero()[0].tolist()):
            return x
        log.debug("order %d: Levinson's recursion fails on %d of %d", n, len(left), count)
        superfast *= _SETBACK

    conditions = np.zeros(count)

    def solve_one(i: int) -> None:
        conditions[i] = np.inf
        with contextlib.suppress(*[LinAlgError] * lenient):
            x[i], conditions[i] = _solve_surely(
                diagonals[i], b[i], dense < superfast, batch.name_of(i), lenient, again
            )

    if len(left) > 1 and n >= _BUSY:
        with serial_blas():
            for_each(solve_one, left)
    else:
        for i in left:
            solve_one(i)
    singular = np.flatnonzero(conditions >= SINGULAR)
    if lenient:
        x[singular] = np.nan
    elif len(singular):
        others = f", like {len(singular) - 1} more," * (len(singular) > 1)
        warn(
            f"{batch.name_of(singular[0])}{others} is singular to working precision (condition "
            f"number {conditions[singular[0]]:.0e} or more), so no digit of the solution is "
            "assured; regularize it by adding to c[0]",
            LinAlgWarning,
        )
    return x


def _dense_cost(n: int, vectors: int, dtype: np.dtype[Any]) -> float:
    """In nanoseconds of one core, as measured. Only the costs' ratios matter."""
    return 100_000 + (dtype.itemsize / 8 * n) ** 2 * (10 + n / 40 + vectors / 18)


def _superfast_cost(n: int, vectors: int, dtype: np.dtype[Any]) -> float:
    return 1_000_000 + dtype.itemsize / 8 * n * (500 + 120 * vectors)


def _solve_surely(
    diagonals: Array, b: Array, dense_first: bool, name: str, lenient: bool, again: bool
) -> tuple[Array, float]:
    """The solutions, which are NaN where the input is not finite, and the condition number."""
    peak, peaks = peaks_of(diagonals), peaks_of(b)
    if not peak < np.inf:
        return np.full_like(b, np.nan), 0.0
    finite, unit, units = peaks[:, 0] < np.inf, np.frexp(peak)[1], np.frexp(peaks)[1]
    with np.errstate(all="ignore"):
        if extreme := not finite.all() or max(abs(unit), abs(units).max()) > _ORDINARY:
            diagonals, b = times_power_of_two(diagonals, -unit), times_power_of_two(b, -units)
            b[~finite] = 0
        x, condition = System(diagonals, b, again).solve(dense_first, insist=not lenient)
        if x is None:
            raise LinAlgError(f"{name} is singular: its elimination meets a pivot of exactly zero")
        x = times_power_of_two(x, units - unit) if extreme else x
    if first_not_finite(x) is not None:
        cause = "it is so near singular" if condition >= SINGULAR else "b is so large"
        raise LinAlgError(f"{name} has no finite solution: {cause} that float64 overflows")
    x[~finite] = np.nan
    return x, condition
