"""Iterative refinement, which makes any good enough inverse backward stable, and proves it so."""

import numpy as np

from hssop._runtime.arrays import Array, LinearMap
from hssop._runtime.jit import jit, squared
from hssop._runtime.norms import norm2
from hssop._runtime.probes import probe_vector
from hssop._solvers.krylov import StalledError
from hssop._structures.accuracy import ATTAINABLE_BACKWARD_ERROR, VANISHED_RESIDUAL
from hssop._structures.approximate_inverse import ApproximateInverse


def probe_refinement(matmat: LinearMap, candidate: ApproximateInverse, n: int) -> Array | None:
    """Return the inverse's image of `probe_vector` if refinement makes its residual vanish, or else
    None.

    No refinement reduces the part of a residual that lies outside the matrix's range. So success
    shows both that the matrix is invertible, and that this inverse serves in every direction.
    """
    residual, inverse = probe_vector(n), candidate.matmat
    with np.errstate(all="ignore"):
        size, step = norm2(residual), inverse(residual)
        image = step
        while size > VANISHED_RESIDUAL:
            residual = residual - matmat(step)
            before, size = size, norm2(residual)
            if not size < before * candidate.slowest:
                return None
            if size > VANISHED_RESIDUAL:
                step = inverse(residual)
    return image


def refine(
    matmat: LinearMap, candidate: ApproximateInverse, b: Array, norm: float, rtol: float,
    enough: float = ATTAINABLE_BACKWARD_ERROR, sufficient: float = 0.0,
) -> Array:  # fmt: skip
    """Solve, and correct each column until its backward error is ``enough`` or stops falling.

    A residual that is ``sufficient``, relative to ``b``, ends it too. A column that is not finite
    gives NaN.
    """

    def inverse(residual: Array, error: float, relative: float) -> Array:
        if candidate.reduce is None:
            return candidate.matmat(residual)
        return candidate.reduce(residual, min(max(enough / error, sufficient / relative) / 2, 0.1))

    if not len(b):
        return candidate.matmat(b)
    with np.errstate(all="ignore"):
        # With b near √norm and x near its reciprocal, nothing overflows or underflows.
        unit, peaks = norm**0.5, np.abs(b).max(axis=0, initial=0.0)
        scales = np.ldexp(1.0, np.clip(np.frexp(peaks)[1] - np.frexp(unit)[1], -1022, 1023))
        b = np.divide(b, scales, order="F")
        b[:, ~np.isfinite(peaks)], scales[~np.isfinite(peaks)] = 0, np.nan
        x, sizes = inverse(b, 1.0, 1.0), _norms(b, 1 / unit)
        errors, active = np.full(b.shape[1], np.inf), np.flatnonzero(sizes)
        while len(active):
            columns = slice(None) if len(active) == b.shape[1] else active
            residual = matmat(x[:, columns])
            np.subtract(b[:, columns], residual, out=residual)
            left = _norms(residual, 1 / unit)
            found, relative = (
                left / (_norms(x[:, columns], unit) + sizes[columns]),
                left / sizes[columns],
            )
            going = (found > enough) & (found < errors[columns] / 2) & (relative > sufficient)
            errors[columns] = found
            if going.all():
                x[:, columns] += inverse(residual, found.max(), relative.max())
            elif going.any():
                worst = found[going].max(), relative[going].max()
                x[:, active[going]] += inverse(residual[:, going], *worst)
            active = active[going]
        if not (worst := errors[sizes > 0].max(initial=0.0)) <= rtol:
            raise StalledError(
                f"the solve stalled at a backward error of {worst:.1e}, above rtol={rtol:.1e}, "
                "since the matrix is too ill-conditioned; regularize it with add_diagonal"
            )
        x *= scales
    return x


def _norms(x: Array, factor: float) -> Array:
    """Return the 2-norm of each column of ``factor * x``."""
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
