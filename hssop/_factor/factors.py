"""Choosing an elimination, and judging how far its result can be trusted."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, LinAlgWarning

from hssop._apply.product import Multiplier
from hssop._core.errors import warn
from hssop._core.form import EPS
from hssop._core.matrix import Matrix
from hssop._core.norm import fixed_noise, norm2, power_iteration, shared_norm
from hssop._factor import cholesky, ulv
from hssop._factor.hermitian import symmetric_form
from hssop._factor.walk import prepare

_SINGULAR = 1 / (4 * EPS)  # a condition number past which rounding alone may explain the inverse
_PROBED = 1 << 17  # up to this order, a few products cost less than a walk up the levels


class Accuracy(NamedTuple):
    norm: float  # of the form, estimated from below
    error: float  # of the matrix, as an absolute 2-norm
    rtol: float


class Factors(NamedTuple):
    inverse: Multiplier
    sign: complex
    logdet: float
    condition: float
    doubt: float  # the relative error that a solution may have

    @property
    def singular(self) -> bool:
        return not self.condition < _SINGULAR

    def require_invertible(self) -> None:
        if self.singular:
            raise LinAlgError(
                f"the matrix is singular to working precision (condition number "
                f"{self.condition:.0e}); regularize it with add_diagonal"
            )

    def warn_if_doubtful(self, what: str) -> None:
        if not self.doubt < 0.5:
            warn(
                f"the matrix is ill-conditioned (condition number {self.condition:.0e}), so no "
                f"digit of {what} is assured; regularize it with add_diagonal, or tighten rtol",
                LinAlgWarning,
            )


def estimate_norm(multiplier: Multiplier, enough: float = 0.0) -> float:
    """The 2-norm, within a small factor; or any upper estimate that is far below ``enough``."""
    matrix = multiplier.matrix
    with np.errstate(all="ignore"):
        if matrix.shared and matrix.n > _PROBED:
            return shared_norm(matrix.form)
        x = multiplier.whole(fixed_noise(matrix.n))
        norm = norm2(x)  # about the Frobenius norm
        if not 1000 * norm < enough:
            other = multiplier if matrix.hermitian else Multiplier(matrix.adjoint())
            norm = power_iteration(other.whole, multiplier.whole, x, 3)[0]
    return norm if norm < np.inf else np.inf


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
        return Factors(inverse, 0.0, logdet, np.inf, np.inf)
    error = accuracy.error + 2 * EPS * system.scale
    norm = estimate_norm(inverse, enough=1 / error if error else np.inf)
    sign = _sign(angle, real=matrix.hermitian or matrix.dtype.kind != "c")
    return Factors(inverse, sign, logdet if matrix.n else 0.0, norm * system.scale, norm * error)


def square_root(matrix: Matrix, accuracy: Accuracy) -> tuple[Matrix, Accuracy, Factors]:
    """``W`` with ``W Wᴴ`` the Hermitian ``matrix``, its accuracy, and its own factors."""
    system = prepare(matrix, symmetric_form(matrix.form), accuracy.norm)
    try:
        root = cholesky.root(system)
        inverse = Multiplier(Matrix(root.inverse, False, matrix.keep))
        inverse_norm = estimate_norm(inverse)
        if not (inverse_norm * system.scale**0.5) ** 2 < _SINGULAR:
            raise cholesky.NotDefiniteError
    except cholesky.NotDefiniteError:
        raise LinAlgError(
            "the matrix is not positive definite to working precision; if it is a covariance, "
            "add a nugget with add_diagonal"
        ) from None
    norm = max(system.scale, matrix.largest_extra) ** 0.5
    error = (accuracy.error + 2 * EPS * system.scale) * inverse_norm
    sign = _sign(root.angle, real=matrix.dtype.kind != "c")
    factors = Factors(inverse, sign, root.logdet, inverse_norm * norm, inverse_norm * error)
    return Matrix(root.form, False, matrix.keep), Accuracy(norm, error, accuracy.rtol), factors


def _sign(half_turns: float, real: bool) -> complex:
    return (-1.0) ** round(half_turns) if real else complex(np.exp(1j * np.pi * half_turns))
