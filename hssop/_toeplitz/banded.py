"""Solves with a Toeplitz band, which stays a band with gaps and with an added diagonal.

With ``w`` diagonals, elimination takes O(n w²) and a solve O(n w).
"""

from functools import partial

import numpy as np

from hssop._dispatch.plan import Declined
from hssop._native.dense.band import BandFactors, BandProblem
from hssop._runtime.arrays import Array, by_rows
from hssop._runtime.norms import max_abs
from hssop._structures.accuracy import Determinant, determinant_from_pivots
from hssop._structures.approximate_inverse import ApproximateInverse
from hssop._structures.first_columns import entries_by_lag

_GROWTH = 8  # if no entry of LU's factors grows by more, a solve needs no refinement
_MOST_GROWTH = 1e4  # past this, refinement might fail on a matrix that is not singular
_NARROW = 32  # on a band this narrow, counting what the gaps leave of it costs more than it saves
_ONE = np.ones(1)


def bandwidth_with_gaps(width: int, points: Array) -> int:
    """Return how many diagonals are left of ``width``, if only some increasing points are kept."""
    if width < _NARROW or not len(points) or points[-1] - points[0] < len(points):
        return max(min(width, len(points) - 1), 0)
    low, high = 0, min(width, len(points) - 1)
    while low < high:
        middle = (low + high + 1) // 2
        reached = (points[middle:] - points[:-middle]).min() <= width
        low, high = (middle, high) if reached else (low, middle - 1)
    return low


def band_problem(band: Array, points: Array, diagonal: Array | None, q: int = 1) -> BandProblem:
    """Describe a band by its first columns, the points that are kept, and an added diagonal."""
    diagonal = np.zeros(1) if diagonal is None else diagonal
    dtype = np.result_type(band, diagonal)
    by_lag, diagonal = entries_by_lag(band, q).astype(dtype), np.require(diagonal, dtype, "W")
    return BandProblem(by_lag, band.shape[1] // q - 1, points, diagonal, _ONE)


def reversed_problem(problem: BandProblem) -> BandProblem:
    """Return the matrix with its rows and its columns in the opposite order."""
    by_lag, reach, points, diagonal, weights = problem
    by_lag = by_lag[-np.arange(len(by_lag)), ::-1]
    return BandProblem(by_lag, reach, -points[::-1], diagonal[::-1], weights[::-1])


def band_cholesky(problem: BandProblem, width: int) -> BandFactors:
    factors = BandFactors(problem, width, width, definite=True)
    if not factors.complete:
        raise Declined("the matrix is not positive definite")
    return factors


def band_inverse(
    problem: BandProblem, lower: int, upper: int, hermitian: bool
) -> ApproximateInverse:
    """Factor by Cholesky, which is a quarter of the work, or else by LU with partial pivoting."""
    if hermitian and (factors := BandFactors(problem, lower, upper, definite=True)).complete:
        solve = partial(_solve, factors, _ONE, 1, False)
        determinant = Determinant(1.0, float(np.log(factors.pivots).sum()))
        return ApproximateInverse(solve, [factors], determinant, stable=True, definite=True)

    # A row with a huge diagonal would swamp those that it is added to.
    largest = max_abs(problem.by_lag) or 1.0
    if max_abs(problem.diagonal) > _GROWTH * largest:
        exponents = np.frexp(np.maximum(np.abs(problem.diagonal), largest))[1]
        problem = problem._replace(weights=np.ldexp(1.0, np.frexp(largest)[1] - exponents))
    # Pivoting turns a heavy lower triangle into one tiny pivot, which can underflow to zero.
    for order in 1, -1:
        oriented = problem if order == 1 else reversed_problem(problem)
        below, above = (lower, upper)[::order]
        factors = BandFactors(oriented, below, above, definite=False)
        if factors.complete or hermitian:
            break
    if not factors.complete:
        return ApproximateInverse.of_singular()
    if not factors.largest <= _MOST_GROWTH * largest:
        raise Declined("its pivots grow too much")
    n = len(problem.points)
    swaps = int(np.count_nonzero(factors.swaps != np.arange(n)))
    sign, logdet = determinant_from_pivots(factors.pivots, factors.pivots.dtype.kind != "c", swaps)
    logdet -= float(np.log(problem.weights).mean()) * n
    solve, adjoint = (partial(_solve, factors, oriented.weights, order, a) for a in (False, True))
    stable = factors.largest <= _GROWTH * largest
    return ApproximateInverse(
        solve, [factors], Determinant(sign, logdet), stable=stable, adjoint=adjoint
    )


def _solve(factors: BandFactors, weights: Array, order: int, adjoint: bool, b: Array) -> Array:
    def solve_rows(rows: Array) -> Array:
        with np.errstate(all="ignore"):
            x = np.multiply(rows[:, ::order], _ONE if adjoint else weights, order="C")
            factors.solve(x, adjoint)
            return (x * weights if adjoint else x)[:, ::order]

    return by_rows(solve_rows, b, factors.values.dtype)
