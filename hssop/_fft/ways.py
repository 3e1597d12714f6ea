"""The ways to invert a Toeplitz matrix, from the fastest to the surest."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from hssop._core.accuracy import Determinant
from hssop._core.errors import log
from hssop._core.form import Array
from hssop._core.norm import Product, max_abs, norm2
from hssop._factor.factors import sign_of
from hssop._fft import krylov
from hssop._fft.bezoutian import Bezoutian
from hssop._fft.refine import TRUSTED, Way, refined
from hssop._fft.schur import Recursion, recurse
from hssop._fft.stable import dense_lu, fourier_tree

_SMALL = 200  # up to this order, dense LU is as quick as anything
_DENSE = 2048  # and up to this one it is the quicker of the stable ways
_GROWTH = 1000  # pivots this many times the norm have lost digits that no residual need show
SHIFT=[1.0]


def ways(sides: Array, times: Product, norm: float) -> Iterator[Way]:
    """Given the matrix's product and its norm."""
    n, row = sides.shape[1], sides[-1].conj()
    if n > _SMALL:
        if (way := _by_recursion(sides, times, norm)) is not None:
            yield way
        elif (way := _by_shifting(sides, times, norm)) is not None:
            yield way
    stable = stable_way(sides, norm)
    if n > _DENSE:  # two vectors may do in place of the factors, at a thousandth of the memory
        with np.errstate(all="ignore"):
            inverse = Bezoutian.from_solver(stable.times, row)
        yield Way(f"two columns from {stable.name}", inverse.times, inverse.arrays, stable.determinant)
    yield stable


def stable_way(sides: Array, norm: float) -> Way:
    way = None
    if sides.shape[1] <= _DENSE:
        way = dense_lu(scipy.linalg.toeplitz(sides[-1].conj(), sides[0]).T)
    return way or fourier_tree(sides, norm)


def _by_recursion(sides: Array, times: Product, norm: float) -> Way | None:
    with np.errstate(all="ignore"):
        recursion = recurse(sides)
        error = _backward_error(recursion, times, norm)
        if not (error <= TRUSTED and max_abs(recursion.pivots) <= _GROWTH * norm):
            log.debug("order %d: Schur's recursion is off by %.0e", sides.shape[1], error)
            return None
        inverse, pivots = Bezoutian.from_recursion(recursion), recursion.pivots
        half_turns = float(np.angle(pivots).sum()) / np.pi % 2
        sign = sign_of(half_turns, real=len(sides) == 1 or sides.dtype.kind != "c")
        determinant = Determinant(sign, float(np.log(np.abs(pivots)).sum()))
    return Way("Schur's recursion", inverse.times, inverse.arrays, determinant)


def _backward_error(recursion: Recursion, times: Product, norm: float) -> float:
    """Of the predictors, as solutions of ``T a = pivot e₀`` and its mirror image."""
    solutions, pivot = recursion.predictors.copy(), recursion.pivots[-1]
    solutions[1:] = solutions[1:, ::-1].conj()
    residuals = times(solutions.T)
    residuals[0, 0] -= pivot
    residuals[-1, 1:] -= pivot
    return float(np.float64(norm2(residuals)) / norm / norm2(solutions))


def _by_shifting(sides: Array, times: Product, norm: float) -> Way | None:
    """A small complex shift steers the leading minors clear of zero, and GMRES undoes it."""
    n = sides.shape[1]
    shift = np.exp(1j) * SHIFT[0] * norm / n
    shifted = sides[[0, -1]].astype(complex)
    shifted[:, 0] += shift, shift.conjugate()
    with np.errstate(all="ignore"):
        near = Bezoutian.from_recursion(recurse(shifted))
        iterate = krylov.gmres(times, near.times, near.dtype)

        def approximately(b: Array) -> Array:
            x = iterate(b)
            return x if sides.dtype.kind == "c" else np.asarray(x.real, order="F")

        try:
            inverse = Bezoutian.from_solver(
                lambda b: refined(times, approximately, b, norm, TRUSTED), sides[-1].conj()
            )
        except np.linalg.LinAlgError:
            log.debug("order %d: GMRES on the shifted recursion stalls", n)
            return None
    return Way("GMRES on the shifted recursion", inverse.times, inverse.arrays)
