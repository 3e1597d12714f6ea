"""Error bounds and condition numbers, and the errors and warnings that they lead to."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, LinAlgWarning

from hssop._runtime.arrays import EPS, Array
from hssop._runtime.errors import warn

# The smallest rtol. A smaller relative error is rounding, and not the fault of a tree.
MIN_RTOL = 16 * EPS
# Past this condition number, rounding alone may explain the computed inverse.
SINGULAR_CONDITION = 1 / (4 * EPS)
# A bound on the forward error below this is not worth the cost of sharpening.
SMALL_FORWARD_ERROR = 0.01


# A matrix this close to its adjoint, relative to its norm, is taken to be Hermitian.
HERMITIAN_TOLERANCE = 64 * EPS
# A determinant is trusted if it comes with a solution that has at most this backward error before
# any refinement. Stable eliminations stay a hundred times below it.
TRUSTED_BACKWARD_ERROR = 1e-13
# Refinement cannot reduce a backward error below this, since the residual is itself rounded.
ATTAINABLE_BACKWARD_ERROR = 2 * EPS
# An approximate inverse needs no test if each refinement provably shrinks a residual this much.
SAFE_CONTRACTION = 0.01
# A probe of unit variance has less than this along a given direction once in 10,000 times. So if
# its residual falls below this, no direction is likely to have been missed.
VANISHED_RESIDUAL = 1e-4


class Accuracy(NamedTuple):
    """The 2-norm of a matrix, its distance from the exact matrix, and the tolerance asked for."""

    norm: float  # before any gaps or vector diagonal, estimated from below
    error: float  # as an absolute 2-norm
    rtol: float

    def scaled(self, alpha: complex) -> "Accuracy":
        return Accuracy(abs(alpha) * self.norm, abs(alpha) * self.error, self.rtol)


class Determinant(NamedTuple):
    sign: complex
    logdet: float


class Conditioning(NamedTuple):
    """The condition number of a matrix, and the bound that it gives on a solution's error."""

    condition: float
    forward_error: float  # a bound on the relative error of a solution
    invertible: bool = False  # whether that is known, as it is of a triangle by its diagonal

    @property
    def singular(self) -> bool:
        return not (self.invertible or self.condition < SINGULAR_CONDITION)

    @property
    def ill_conditioned(self) -> bool:
        """Whether the matrix is so ill-conditioned that no digit of a solution is assured."""
        return not self.forward_error < 0.5

    @property
    def _remedy(self) -> str:
        coarse = self.forward_error > (MIN_RTOL + 2 * EPS) * self.condition
        tighter = (
            ", or, if it comes from a tree, whose error may be the cause, try a smaller rtol or "
            'method="fft"'
        )
        return "regularize it with add_diagonal" + tighter * coarse

    def require_invertible(self) -> None:
        if self.singular:
            raise LinAlgError(
                f"the matrix is singular to working precision (condition number "
                f"{self.condition:.0e} or more); {self._remedy}. For the least-squares solution, "
                "use lstsq"
            )

    def warn_if_ill_conditioned(self, what: str) -> None:
        if self.ill_conditioned:
            warn(
                f"the matrix is ill-conditioned (condition number {self.condition:.0e}), so no "
                f"digit of {what} is assured; {self._remedy}",
                LinAlgWarning,
            )

    def checked_determinant(
        self, determinant: Determinant, may_be_perturbed: bool = False
    ) -> Determinant:
        """Return the determinant, after a warning if it is nonzero but may truly be zero.

        That is so if the matrix is singular to working precision. If it ``may_be_perturbed`` across
        singularity by its own error, any ill-conditioning counts.
        """
        if (may_be_perturbed or self.singular) and determinant.sign:
            self.warn_if_ill_conditioned("the determinant")
        return determinant


def negligible_inverse_norm(scale: float, error: float) -> float:
    """Return the length of ``inverse @ probe`` below which the inverse's norm is of no concern.

    ``scale`` and ``error`` are the matrix's norm and absolute error. A probe understates a norm by
    a factor of ``k`` once in ``k`` times. So the odds are a thousand to one against missing that
    the error spoils a solution, and ten million to one against missing that the matrix is singular.
    """
    risk = max(1e3 * error, 1e7 * scale / SINGULAR_CONDITION)
    return 1 / risk if risk else math.inf


def not_definite(order: int | None = None) -> LinAlgError:
    where = f": its leading minor of order {order} is not" if order else ""
    return LinAlgError(
        f"the matrix is not positive definite to working precision{where}; if it is a covariance, "
        "add a nugget with add_diagonal"
    )


def sign_of(half_turns: float, real: bool) -> complex:
    """Return ``exp(iπ half_turns)``, rounded to ±1 if it is known to be ``real``."""
    return (-1.0) ** round(half_turns) if real else complex(np.exp(1j * np.pi * half_turns))


def determinant_from_pivots(pivots: Array, real: bool, swaps: int = 0) -> Determinant:
    """Return the determinant from the nonzero pivots of an elimination and its row swaps."""
    turns = np.angle(pivots).sum() / np.pi if pivots.dtype.kind == "c" else (pivots < 0).sum()
    sign = sign_of(float(swaps + turns) % 2, real)
    return Determinant(sign, float(np.log(np.abs(pivots)).sum()))


def determinant_of_multiple(value: complex, n: int) -> Determinant:
    """Return the determinant of a multiple of the identity."""
    if not (value and n):
        return Determinant(0.0, -np.inf) if n else Determinant(1.0, 0.0)
    half_turns = n * float(np.angle(value) / np.pi) % 2
    return Determinant(sign_of(half_turns, real=not value.imag), n * math.log(abs(value)))
