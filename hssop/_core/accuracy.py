"""How far a matrix and its solutions can be trusted, and what is said when they cannot."""

import math
from typing import NamedTuple

from scipy.linalg import LinAlgError, LinAlgWarning

from hssop._core.errors import warn
from hssop._core.form import EPS

ROUNDING = 16 * EPS  # the smallest rtol: a smaller relative error is not a tree's doing
SINGULAR = 1 / (4 * EPS)  # a condition number past which rounding alone may explain the inverse
ASSURED = 0.01  # a bound on a solution's error that is not worth sharpening


class Accuracy(NamedTuple):
    norm: float  # before any gaps or vector diagonal, estimated from below
    error: float  # as an absolute 2-norm
    rtol: float

    def scaled(self, alpha: complex) -> "Accuracy":
        return Accuracy(abs(alpha) * self.norm, abs(alpha) * self.error, self.rtol)


class Determinant(NamedTuple):
    sign: complex
    logdet: float


class Conditioning(NamedTuple):
    condition: float
    doubt: float  # the relative error that a solution may have

    @property
    def singular(self) -> bool:
        return not self.condition < SINGULAR

    @property
    def doubtful(self) -> bool:
        """Whether no digit of a solution is assured."""
        return not self.doubt < 0.5

    @property
    def _remedy(self) -> str:
        coarse = self.doubt > (ROUNDING + 2 * EPS) * self.condition
        tighter = (
            ', or, since the tree\'s error may be the cause, try a smaller rtol or method="fft"'
        )
        return "regularize it with add_diagonal" + tighter * coarse

    def require_invertible(self) -> None:
        if self.singular:
            raise LinAlgError(
                f"the matrix is singular to working precision (condition number "
                f"{self.condition:.0e} or more); {self._remedy}"
            )

    def warn_if_doubtful(self, what: str) -> None:
        if self.doubtful:
            warn(
                f"the matrix is ill-conditioned (condition number {self.condition:.0e}), so no "
                f"digit of {what} is assured; {self._remedy}",
                LinAlgWarning,
            )

    def vouch_for(self, determinant: Determinant, wary: bool = False) -> Determinant:
        """The determinant, after a warning if it is not exactly zero and yet may be.

        That is by rounding, or if ``wary``, by the matrix's own error too.
        """
        if (wary or self.singular) and determinant.sign:
            self.warn_if_doubtful("the determinant")
        return determinant


def harmless_gain(scale: float, error: float) -> float:
    """The gain of noise through an inverse, below which its norm need not be looked into.

    Noise understates the norm by a factor of ``k`` once in ``k`` times. The odds are a thousand to
    one against missing that the error spoils a solution, and ten million against a singular matrix.
    """
    risk = max(1e3 * error, 1e7 * scale / SINGULAR)
    return 1 / risk if risk else math.inf


def not_definite(order: int | None = None) -> LinAlgError:
    where = f": its leading minor of order {order} is not" if order else ""
    return LinAlgError(
        f"the matrix is not positive definite to working precision{where}; if it is a covariance, "
        "add a nugget with add_diagonal"
    )
