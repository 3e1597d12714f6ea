"""Choosing an elimination, and judging how far its result can be trusted."""

from typing import NamedTuple

import numpy as np

from hssop._apply.product import Multiplier
from hssop._core.accuracy import SINGULAR, Accuracy, Conditioning, Determinant, not_definite
from hssop._core.form import EPS
from hssop._core.matrix import Matrix
from hssop._core.norm import Product, fixed_noise, norm_from_image, shared_norm
from hssop._factor import cholesky, ulv
from hssop._factor.hermitian import symmetric_form
from hssop._factor.walk import prepare

_PROBED = 1 << 17  # up to this order, a few products cost less than a walk up the levels


class Factors(NamedTuple):
    inverse: Multiplier
    determinant: Determinant
    conditioning: Conditioning


def estimate_norm(multiplier: Multiplier, enough: float = 0.0) -> float:
    """The 2-norm, within a small factor; or any upper estimate that is far below ``enough``."""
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


def factorize(matrix: Matrix, accuracy: Accuracy) -> Factors:
    """Cholesky where it exists and is stable enough, since it is half the work; else ULV."""
    form = symmetric_form(matrix.form) if matrix.hermitian else matrix.form.plain()
    system = prepare(matrix, form, accuracy.norm)
    try:
        if not matrix.hermitian:
            raise cholesky.NotDefiniteError
        (form, logdet), angle = cholesky.inverse(system, 4 * accuracy.rtol / EPS), 0.0
    except cholesky.NotDefiniteError:
        form, logdet, angle = ulv.inverse(system)
    inverse = Multiplier(Matrix(form, matrix.hermitian, matrix.keep))
    if logdet == -np.inf:
        return Factors(inverse, Determinant(0.0, logdet), Conditioning(np.inf, np.inf))
    error = accuracy.error + 2 * EPS * system.scale
    norm = estimate_norm(inverse, enough=1 / error if error else np.inf)
    sign = sign_of(angle, real=matrix.hermitian or matrix.dtype.kind != "c")
    determinant = Determinant(sign, logdet if matrix.n else 0.0)
    return Factors(inverse, determinant, Conditioning(norm * system.scale, norm * error))


def square_root(matrix: Matrix, accuracy: Accuracy) -> tuple[Matrix, Accuracy, Factors]:
    """``W`` with ``W Wᴴ`` the Hermitian ``matrix``, its accuracy, and its own factors."""
    system = prepare(matrix, symmetric_form(matrix.form), accuracy.norm)
    try:
        root = cholesky.root(system)
        inverse = Multiplier(Matrix(root.inverse, False, matrix.keep))
        inverse_norm = estimate_norm(inverse)
        if not (inverse_norm * system.scale**0.5) ** 2 < SINGULAR:
            raise cholesky.NotDefiniteError
    except cholesky.NotDefiniteError:
        raise not_definite() from None
    norm = max(system.scale, matrix.largest_extra) ** 0.5
    error = (accuracy.error + 2 * EPS * system.scale) * inverse_norm
    sign = sign_of(root.angle, real=matrix.dtype.kind != "c")
    conditioning = Conditioning(inverse_norm * norm, inverse_norm * error)
    factors = Factors(inverse, Determinant(sign, root.logdet), conditioning)
    return Matrix(root.form, False, matrix.keep), Accuracy(norm, error, accuracy.rtol), factors


def sign_of(half_turns: float, real: bool) -> complex:
    return (-1.0) ** round(half_turns) if real else complex(np.exp(1j * np.pi * half_turns))
