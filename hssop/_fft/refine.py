"""Iterative refinement: it makes any good enough inverse backward stable, and proves it so."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError

from hssop._core.accuracy import Determinant
from hssop._core.form import EPS, Array
from hssop._core.jit import jit, squared
from hssop._core.noise import fixed_noise
from hssop._core.norm import Product, norm2
from hssop._factor.factors import sign_of

# A determinant is trusted if it comes with a solution that has at most this backward error before
# any refinement. Stable eliminations stay a hundred times below it.
TRUSTED = 1e-13

ATTAINABLE = 2 * EPS  # the backward error that the residual's own rounding allows
CONTRACTION = 0.01  # of a residual by one refinement, at worst, for an inverse to need no trial
VANISHED = 1e-4  # unit noise has less than this along a given direction once in 10,000 times


class Way(NamedTuple):
    """An approximate inverse.

    Making it may give a ``determinant`` that can be trusted, and a ``bound`` on its 2-norm that is
    low enough to prove it good with no trial. An iteration is less patient ``on_trial``. One
    that has a fast way behind it is of no use unless each step cuts a residual to ``slowest``.
    """

    name: str
    times: Product
    arrays: Sequence[Array]
    determinant: Determinant | None = None
    bound: float = np.inf
    on_trial: Product | None = None
    slowest: float = 0.5


def determinant_of(pivots: Array, real: bool, swaps: int = 0) -> Determinant:
    """Of an elimination with nonzero pivots and that many row swaps."""
    turns = np.angle(pivots).sum() / np.pi if pivots.dtype.kind == "c" else (pivots < 0).sum()
    sign = sign_of(float(swaps + turns) % 2, real)
    return Determinant(sign, float(np.log(np.abs(pivots)).sum()))


def contracts(times: Product, way: Way, n: int) -> Array | None:
    """The inverse's image of `fixed_noise`, if refinement makes that residual vanish; else None.

    No refinement reduces the part of a residual that lies outside the matrix's range. So success
    shows both that the matrix is invertible and that this inverse serves in every direction.
    """
    residual, inverse = fixed_noise(n), way.on_trial or way.times
    with np.errstate(all="ignore"):
        size, step = norm2(residual), inverse(residual)
        image = step
        while size > VANISHED:
            residual = residual - times(step)
            before, size = size, norm2(residual)
            if not size < before * way.slowest:
                return None
            if size > VANISHED:
                step = inverse(residual)
    return image


def refined(times: Product, inverse: Product, b: Array, norm: float, rtol: float) -> Array:
    """Solve, and correct each column until its backward error is rounding or stops falling.

    A column that is not finite gives NaN.
    """
    with np.errstate(all="ignore"):
        # With b near √norm and x near its reciprocal, nothing overflows or underflows on the way.
        unit, peaks = norm**0.5, np.abs(b).max(axis=0, initial=0.0)
        scales = np.ldexp(1.0, np.clip(np.frexp(peaks)[1] - np.frexp(unit)[1], -1022, 1023))
        b = np.divide(b, scales, order="F")
        b[:, ~np.isfinite(peaks)], scales[~np.isfinite(peaks)] = 0, np.nan
        x, sizes = inverse(b), _norms(b, 1 / unit)
        errors, active = np.full(b.shape[1], np.inf), np.flatnonzero(sizes)
        while len(active):
            columns = slice(None) if len(active) == b.shape[1] else active
            residual = times(x[:, columns])
            np.subtract(b[:, columns], residual, out=residual)
            found = _norms(residual, 1 / unit) / (_norms(x[:, columns], unit) + sizes[columns])
            going = (found > ATTAINABLE) & (found < errors[columns] / 2)
            errors[columns] = found
            if going.all():
                x[:, columns] += inverse(residual)
            elif going.any():
                x[:, active[going]] += inverse(residual[:, going])
            active = active[going]
        if not (worst := errors[sizes > 0].max(initial=0.0)) <= rtol:
            raise LinAlgError(
                f"the solve stalled at a backward error of {worst:.1e}, above rtol={rtol:.1e}, "
                "since the matrix is too ill-conditioned; regularize it with add_diagonal"
            )
        x *= scales
    return x


def _norms(x: Array, factor: float) -> Array:
    """The 2-norm of each column of ``factor * x``."""
    norms = np.empty(x.shape[1])
    _sum_squares(np.ascontiguousarray(x.T).view(np.float64), factor, norms)
    return np.sqrt(norms)


@jit
def _sum_squares(rows: Array, factor: float, sums: Array) -> None:
    for i in range(len(rows)):
        total = 0.0
        for j in range(rows.shape[1]):
            total += squared(factor * rows[i, j])
        sums[i] = total
