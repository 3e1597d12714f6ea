"""Krylov iterations as approximate inverses, which give up when they fall behind schedule.

The schedule is to gain all the digits of float64, at a steady rate, in the steps that are allowed.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse.linalg as sla

from hssop._dispatch.plan import Iteration
from hssop._runtime import progress
from hssop._runtime.arrays import EPS, Array, LinearMap, by_rows
from hssop._runtime.blas import serial_blas
from hssop._runtime.norms import norm2
from hssop._structures.approximate_inverse import ApproximateInverse, Reducer

# Two reductions of the residual by this factor reach rounding, and one is enough for a probe.
REDUCTION = 1e-8
_SHARED_PASS = 4  # a direct solve takes this many columns for about the cost of one
_RESTART = 60  # the most steps in a cycle of GMRES

Report = Callable[[float], None]  # it takes the factor by which a residual has shrunk


class StalledError(np.linalg.LinAlgError):
    """An iteration, or refinement, did not converge."""


class RepaidError(StalledError):
    """An iteration has converged so often that a direct method would have been cheaper."""


def as_inverse(reduce: Reducer, *memory: object) -> ApproximateInverse:
    return ApproximateInverse(lambda b: reduce(b, REDUCTION), memory, reduce=reduce)


class Krylov:
    """The iterations on one matrix, with one preconditioner and within some ``limits``.

    Each is a `Reducer`. Given the matrix's typical ``gain``, CG also stops where its residual is
    the rounding of a product.
    """

    def __init__(
        self, matmat: LinearMap, preconditioner: LinearMap, dtype: np.dtype[Any],
        limits: Iteration, gain: float = 0.0,
    ) -> None:  # fmt: skip
        self._matmat, self._preconditioner, self._dtype = matmat, preconditioner, dtype
        self._limits, self._gain, self._spent = limits, gain, 0.0

    def cg(self, b: Array, reduction: float) -> Array:
        """Conjugate gradients, for a positive definite matrix and preconditioner."""
        return self._each_column(self._cg, b, reduction)

    def gmres(self, b: Array, reduction: float) -> Array:
        """GMRES, preconditioned on the right so that it minimizes the true residual."""
        return self._each_column(self._gmres, b, max(reduction, REDUCTION))

    def cgnr(self, b: Array, reduction: float) -> Array:
        """CG on the normal equations. The preconditioner must be the matrix's adjoint."""
        return self._each_column(self._cgnr, b, reduction)

    def _each_column(
        self, solve: Callable[[Array, float, Report], tuple[Array, int]], b: Array, reduction: float
    ) -> Array:
        def solve_rows(rows: Array) -> Array:
            solutions = np.zeros_like(rows)
            direct_each = self._limits.direct_each / min(len(rows) or 1, _SHARED_PASS)
            with serial_blas(), np.errstate(all="ignore"), progress.shown("iterating"):
                for done, (b, x) in enumerate(zip(rows, solutions, strict=True)):
                    report = partial(_report, done, len(rows), reduction)
                    if self._spent > self._limits.direct_set_up:
                        raise RepaidError
                    if size := norm2(b):
                        found, steps = solve(b[:, None] / size, reduction, report)
                        x[:] = size * found[:, 0]
                        self._spent += max(steps - direct_each, 0)
            return solutions

        return by_rows(solve_rows, b, self._dtype)

    def _is_behind(self, steps: int, shrunk: float, report: Report) -> bool:
        """Judge the factor by which the residual has shrunk. NaN is behind at once."""
        report(shrunk)
        limits = self._limits
        due = EPS ** (steps / limits.max_iterations) if steps >= limits.grace else math.inf
        return not shrunk <= due or steps > 2 * limits.max_iterations

    def _cg(self, b: Array, reduction: float, report: Report) -> tuple[Array, int]:
        x, residual, direction = np.zeros_like(b), b.copy(), self._preconditioner(b)
        first = energy = np.vdot(b, direction).real
        steps, shrunk = 0, 1.0
        while True:
            image, steps = self._matmat(direction), steps + 1
            length = energy / np.vdot(direction, image).real
            x += length * direction
            residual -= length * image
            size = norm2(residual)
            if size <= max(reduction, EPS / 2 * self._gain * norm2(x)) < math.inf:
                return x, steps
            step = self._preconditioner(residual)
            before, energy = energy, np.vdot(residual, step).real
            # Neither measure of the residual falls at every step, so the best so far counts.
            shrunk = min(size, shrunk, abs(energy / first) ** 0.5)
            if self._is_behind(steps, shrunk, report):
                raise _stalled("CG")
            direction = step + energy / before * direction

    def _cgnr(self, b: Array, reduction: float, report: Report) -> tuple[Array, int]:
        x, residual, direction = np.zeros_like(b), b.copy(), self._preconditioner(b)
        slope, steps = np.float64(norm2(direction)), 0
        direction /= slope  # the direction is kept relative to the slope, lest it overflow
        while True:
            image, steps = self._matmat(direction), steps + 1
            length = slope / norm2(image) / norm2(image)
            x += length * direction
            residual -= length * image
            if (size := norm2(residual)) <= reduction:
                return x, steps
            if self._is_behind(steps, size, report):
                raise _stalled("CG on the normal equations")
            step = self._preconditioner(residual)
            before, slope = slope, np.float64(norm2(step))
            direction = step / slope + slope / before * direction

    def _gmres(self, b: Array, reduction: float, report: Report) -> tuple[Array, int]:
        def product(y: Array) -> Array:
            return self._matmat(self._preconditioner(y.reshape(-1, 1)))

        A: Any = sla.LinearOperator((len(b),) * 2, product, dtype=self._dtype)
        x, residual, steps = np.zeros_like(b), b, 0
        while True:
            sizes: list[float] = []
            cycle = _RESTART if steps else min(_RESTART, max(self._limits.grace, 10))
            y = sla.gmres(
                A, residual[:, 0], rtol=0, atol=reduction, restart=cycle, maxiter=1,
                callback=sizes.append, callback_type="pr_norm",
            )[0]  # fmt: skip
            step, before = self._preconditioner(y[:, None]), norm2(residual)
            x, residual, steps = x + step, residual - self._matmat(step), steps + len(sizes) + 1
            if (size := norm2(residual)) < 10 * reduction:
                return x, steps
            # If so small a residual stops falling, rounding is the cause and refinement the cure.
            behind = self._is_behind(steps, size, report)
            if size < REDUCTION**0.5 and (behind or size > before / 4):
                return x, steps
            if behind or not size < before:
                raise _stalled("GMRES")


def _report(done: int, columns: int, reduction: float, shrunk: float) -> None:
    """Count the digits that a column has gained as progress."""
    gained = math.log(shrunk) / math.log(reduction) if 0 < reduction < shrunk < 1 else 0.0
    progress.reach((done + gained) / columns)


def _stalled(solver: str) -> StalledError:
    return StalledError(
        f"{solver} did not converge on this right-hand side, since the matrix is too "
        "ill-conditioned; regularize it with add_diagonal"
    )
