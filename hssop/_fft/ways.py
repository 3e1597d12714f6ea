"""The ways to invert a Toeplitz matrix, from the fastest to the surest."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from hssop._core.errors import log
from hssop._core.form import EPS, Array
from hssop._core.norm import Product, max_abs, norm2
from hssop._fft import krylov
from hssop._fft.bezoutian import Bezoutian
from hssop._fft.refine import CONTRACTION, TRUSTED, Way, determinant_of, refined
from hssop._fft.schur import Recursion, recurse
from hssop._fft.singular import has_null_vector
from hssop._fft.stable import DENSE

SMALL = 256  # up to this order, dense LU is as quick as anything
_GROWTH = 1000  # pivots this many times the norm have lost digits that no residual need show
_NEAR = 1e-9  # a recursion that is off by less is a good preconditioner as it is
_ROUGH, _SLOWEST = 1e-6, 0.1  # one off by less is tried alone, if refinement gains a digit a step
_SHIFTS = 0.3, 3.0  # in units of norm / n, the spacing of the eigenvalues; more is safer and slower


def ways(
    sides: Array, times: Product, norm: float, run: Callable[[], Recursion],
    stable: Callable[[], Way], once: bool = False, spares: Iterable[Way] = (),
) -> Iterator[Way]:  # fmt: skip
    """Given the matrix's product, its norm, and what can ``run`` its recursion.

    They end early if it proves singular. The ``stable`` elimination is made last, and any
    ``spares`` come next after the recursion. For a matrix that is solved just ``once``, several
    refinements cost less than a better inverse.
    """
    n = sides.shape[1]
    if n > SMALL:
        with np.errstate(all="ignore"):
            recursion = run()
            error = _backward_error(recursion, times, norm)
        if trusted := error <= TRUSTED and max_abs(recursion.pivots) <= _GROWTH * norm:
            yield _from_recursion(recursion, sides, max(error, EPS) * norm)
        else:
            log.debug("order %d: Schur's recursion is off by %.0e", n, error)
            if once and error < _ROUGH:
                rough = Bezoutian.from_recursion(recursion)
                yield Way("the recursion as it is", rough.times, rough.arrays, slowest=_SLOWEST)
                del rough
        del recursion
        if has_null_vector(sides, times, norm):
            log.debug("order %d: it has a null vector", n)
            return
        yield from spares
        for shift in () if trusted else (0.0, *_SHIFTS) if error <= _NEAR else _SHIFTS:
            try:
                way = _by_iterating(sides, times, norm, shift)
            except np.linalg.LinAlgError:
                log.debug("order %d: GMRES stalls with a shift of %g", n, shift)
            else:
                yield way
                break
    last = stable()
    if n > DENSE:  # two vectors may do in place of the factors, at a fiftieth of the memory
        with np.errstate(all="ignore"):
            inverse = Bezoutian.from_solver(last.times, sides[-1].conj())
        name = f"two columns from {last.name}"
        yield Way(name, inverse.times, inverse.arrays, last.determinant)
    yield last


def _from_recursion(recursion: Recursion, sides: Array, error: float) -> Way:
    """``error`` is the predictors' residual, for a predictor of unit length."""
    with np.errstate(all="ignore"):
        inverse, pivots = Bezoutian.from_recursion(recursion), recursion.pivots
        determinant = determinant_of(pivots, real=len(sides) == 1 or sides.dtype.kind != "c")
        bound = inverse.bound()
    # The formula's residual is the formula again, with the predictors' residuals in their place.
    proven = error * bound * len(pivots) ** 0.5 < CONTRACTION
    name = "Schur's recursion"
    return Way(name, inverse.times, inverse.arrays, determinant, bound if proven else np.inf)


def _backward_error(recursion: Recursion, times: Product, norm: float) -> float:
    """Of the predictors, as solutions of ``T a = pivot e₀`` and its mirror image."""
    solutions, pivot = recursion.predictors.copy(), recursion.pivots[-1]
    solutions[1:] = solutions[1:, ::-1].conj()
    residuals = times(solutions.T)
    residuals[0, 0] -= pivot
    residuals[-1, 1:] -= pivot
    return float(np.float64(norm2(residuals)) / norm / norm2(solutions))


def _by_iterating(sides: Array, times: Product, norm: float, shift: float) -> Way:
    """A small complex shift steers the leading minors clear of zero, and GMRES undoes it."""
    shifted = sides
    if shift:  # at an angle that no symmetry of the matrix shares
        shifted = sides[[0, -1]].astype(complex)
        shifted[:, 0] += shift * norm / sides.shape[1] * np.exp([1j, -1j])
    with np.errstate(all="ignore"):
        near = Bezoutian.from_recursion(recurse(shifted))
        iterate = krylov.gmres(times, near.times, near.dtype)

        def approximately(b: Array) -> Array:
            x = iterate(b)
            return x if sides.dtype.kind == "c" else np.asarray(x.real, order="F")

        inverse = Bezoutian.from_solver(
            lambda b: refined(times, approximately, b, norm, TRUSTED), sides[-1].conj()
        )
    name = f"GMRES on the recursion with a shift of {shift:g}"
    return Way(name, inverse.times, inverse.arrays)
