"""Choosing an elimination, and judging how far its result can be trusted."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError

from hssop._apply.product import Multiplier
from hssop._core.accuracy import (
    ASSURED,
    ROUNDING,
    SINGULAR,
    Accuracy,
    Conditioning,
    Determinant,
    harmless_gain,
    not_definite,
)
from hssop._core.form import EPS, Array, Form
from hssop._core.matrix import Matrix
from hssop._core.noise import fixed_noise
from hssop._core.norm import Product, norm_from_image, power_iteration
from hssop._factor import cholesky, ulv, woodbury
from hssop._factor.hermitian import symmetric_form
from hssop._factor.norm import shared_norm
from hssop._factor.root import root
from hssop._factor.system import System, prepare

_PROBED = 1 << 17  # up to this order, a few products cost less than a walk up the levels
_GROWTH = 16  # what costs a solve no more than two roundings
_OVERSTATED = 16  # more is allowed below the matrix's own error, with room for a loose estimate


class Factors(NamedTuple):
    inverse: Multiplier
    determinant: Determinant
    conditioning: Conditioning
    indefinite: bool = False  # Hermitian, with no Cholesky factor


def estimate_norm(multiplier: Multiplier, enough: float = 0.0) -> float:
    """The 2-norm, within a small factor; or a likely upper estimate that is below ``enough``."""
    matrix = multiplier.matrix
    if matrix.shared and matrix.n > _PROBED:
        with np.errstate(all="ignore"):
            return shared_norm(matrix.form)

    def adjoint() -> Product:
        return (multiplier if matrix.hermitian else Multiplier(matrix.adjoint())).whole

    with np.errstate(all="ignore"):
        return norm_from_image(
            multiplier.whole(fixed_noise(matrix.n)), multiplier.whole, adjoint, enough
        )


def _most_growth(system: System, accuracy: Accuracy) -> float:
    return max(_GROWTH, accuracy.error / (_OVERSTATED * EPS * system.scale))


def _residual(matrix: Multiplier, inverse: Multiplier, x: Array) -> Array:
    """Of a solve whose exact answer is ``x``."""
    return matrix.whole(inverse.whole(matrix.whole(x)) - x)


def _by_woodbury(
    matrix: Matrix, system: System, accuracy: Accuracy
) -> tuple[Multiplier, float, float] | None:
    """If most leaves differ, and a trial shows that its solves add little to the matrix's error."""
    if not system.form.levels[0][0].scattered or matrix.largest_extra > system.scale:
        return None
    with np.errstate(all="ignore"):
        form, logdet, angle = woodbury.inverse(system)
        if logdet == -np.inf:
            return None
        pair = matrix, Matrix(form, False, system.keep)
        A, inverse, AH, inverse_H = map(Multiplier, [*pair, *(m.adjoint() for m in pair)])
        residuals = partial(_residual, A, inverse), partial(_residual, AH, inverse_H)
        error, _ = power_iteration(*residuals, fixed_noise(matrix.n), 2)
    allowed = max(_GROWTH * EPS * system.scale, accuracy.error / _OVERSTATED)
    return (inverse, logdet, angle) if error <= allowed else None


def factorize(matrix: Matrix, accuracy: Accuracy) -> Factors:
    """Cholesky where it exists, since it is half the work; else Woodbury's way, or ULV."""
    form = symmetric_form(matrix.form) if matrix.hermitian else matrix.form.plain()
    system = prepare(matrix, form, accuracy.norm)
    angle, norm, indefinite, inverse = 0.0, np.inf, False, None
    if matrix.hermitian:
        try:
            form, logdet, norm = cholesky.inverse(system, _most_growth(system, accuracy))
            inverse = Multiplier(Matrix(form, True, system.keep))
        except cholesky.NotDefiniteError:
            indefinite = True
    elif found := _by_woodbury(replace(matrix, form=form), system, accuracy):
        inverse, logdet, angle = found
    if inverse is None:
        form, logdet, angle = ulv.inverse(system)
        inverse = Multiplier(Matrix(form, matrix.hermitian, system.keep))
    if logdet == -np.inf:
        return Factors(inverse, Determinant(0.0, logdet), Conditioning(np.inf, np.inf), indefinite)
    error = accuracy.error + 2 * EPS * system.scale
    if not norm * error < ASSURED:
        norm = estimate_norm(inverse, enough=harmless_gain(system.scale, error))
    sign = sign_of(angle, real=matrix.hermitian or matrix.dtype.kind != "c")
    determinant = Determinant(sign, logdet if matrix.n else 0.0)
    return Factors(
        inverse, determinant, Conditioning(norm * system.scale, norm * error), indefinite
    )


def square_root(matrix: Matrix, accuracy: Accuracy) -> tuple[Matrix, Accuracy, Factors]:
    """``W`` with ``W Wᴴ`` the Hermitian ``matrix``, its accuracy, and its own factors."""
    form = symmetric_form(matrix.form)
    system = prepare(matrix, form, accuracy.norm)
    try:
        found = root(system, _most_growth(system, accuracy))
        inverse = Multiplier(Matrix(found.inverse, False, system.keep))
        inverse_norm = estimate_norm(inverse)
        if not (inverse_norm * system.scale**0.5) ** 2 < SINGULAR:
            raise cholesky.NotDefiniteError
    except cholesky.NotDefiniteError:
        raise _why_not_definite(matrix, form, accuracy) from None
    norm = max(system.scale, matrix.largest_extra) ** 0.5
    error = (accuracy.error + 2 * EPS * system.scale) * inverse_norm
    sign = sign_of(found.angle, real=matrix.dtype.kind != "c")
    conditioning = Conditioning(inverse_norm * norm, inverse_norm * error)
    factors = Factors(inverse, Determinant(sign, found.logdet), conditioning)
    return Matrix(found.form, False, system.keep), Accuracy(norm, error, accuracy.rtol), factors


def _why_not_definite(matrix: Matrix, form: Form, accuracy: Accuracy) -> LinAlgError:
    """Blame the tree if it is coarser than rounding, and within its error of a definite matrix."""
    norm, error, rtol = accuracy
    if not error > ROUNDING * norm:
        return not_definite()
    nugget = 2 * error
    try:
        shifted = replace(matrix, form=form).plus(nugget)
        cholesky.inverse(prepare(shifted, shifted.form, norm), np.inf)
    except cholesky.NotDefiniteError:
        return not_definite()
    # A tree that misses rtol has stopped at noise, and the FFT method has its own root only here.
    remedies = ["a smaller rtol"] * (error <= rtol * norm) + ['method="fft"'] * matrix.shared
    return LinAlgError(
        f"the tree is not positive definite, though the matrix may be: built with rtol={rtol:.3g}, "
        f"its error of {error:.0e} exceeds the smallest eigenvalue. "
        + (f"Build with {' or '.join(remedies)}, or add" if remedies else "Add")
        + f" a nugget of {2 * nugget:.0e} with add_diagonal"
    )


def sign_of(half_turns: float, real: bool) -> complex:
    return (-1.0) ** round(half_turns) if real else complex(np.exp(1j * np.pi * half_turns))
