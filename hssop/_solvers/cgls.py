"""Least squares by preconditioned conjugate gradients, refined until it is as accurate as QR.

For a tall ``B`` and ``G = Bᴴ B + damp² I``, each pass computes the true gradient, and solves with
``G`` for a correction. ``G`` is only ever applied as ``B`` and then ``Bᴴ``. So a pass leaves a
relative error of one rounding times the condition number of ``B``, not its square, and two or three
passes reach rounding. That is the scheme of Epperly, Meier and Nakatsukasa, "Fast randomized
least-squares solvers can be just as accurate and stable as classical direct solvers" (2024).

A wide matrix is ``Bᴴ``, and its shortest solution is ``x = B y`` with ``G y = b``.

Errors are measured in the *energy norm* of ``G``, which is that of a change in the residual for a
tall matrix, and of a change in ``x`` for a wide one.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hssop._dispatch.plan import Iteration
from hssop._matrices.matrix import Matrix
from hssop._runtime import progress
from hssop._runtime.arrays import EPS, Array
from hssop._runtime.probes import probe_vector
from hssop._structures.accuracy import VANISHED_RESIDUAL
from hssop._structures.approximate_inverse import ApproximateInverse

_PASSES = 12  # far more than refinement takes while each pass halves the error
_ENOUGH = 8  # an error within this factor of the goal is not worth another pass
_ROUNDINGS = 1000  # the most by which a final error may exceed its bound for one rounding
_NEGLIGIBLE = 1e-60  # a column whose energy has shrunk this much rests, lest it underflow
# From this condition number, the goal allows for all of the error lying in one direction.
_SENSITIVE = 1000


class Outcome(NamedTuple):
    x: Array
    converged: bool


def _dots(a: Array, b: Array) -> Array:
    """Return the real part of the inner product of each pair of columns."""
    rows = (np.ascontiguousarray(each.T).view(float) for each in (a, b))
    return np.asarray(np.einsum("ij,ij->i", *rows))


def _norms(a: Array) -> Array:
    return np.asarray(np.sqrt(_dots(a, a)))


@dataclass
class Preconditioner:
    """An approximate inverse of ``G``, and what the iterations with it have shown so far."""

    inverse: ApproximateInverse
    least_eigenvalue: float = math.inf  # of its product with G, estimated from above
    least_gain: float = math.inf  # the least singular value of the damped matrix, likewise
    serves: bool = True  # whether it is believed to do so in every direction

    def storage(self) -> Iterable[object]:
        return self.inverse.memory


class NormalEquations:
    """The iteration for one matrix, damping and preconditioner, within some ``limits`` a pass.

    The norms of the matrix and of the vectors must be moderate, since their squares are formed.
    """

    def __init__(
        self, tall: Matrix, wide: Matrix, damp: float, preconditioner: Preconditioner,
        limits: Iteration,
    ) -> None:  # fmt: skip
        self._tall, self._wide, self._square = tall, wide, damp**2
        self._known, self._preconditioner = preconditioner, preconditioner.inverse.matmat
        self._norm, self._noise = math.hypot(tall.norm, damp), math.hypot(tall.typical_gain, damp)
        self._limits = limits
        self._saw_gain(self._norm)

    def _saw_gain(self, gain: float) -> None:
        self._known.least_gain = max(min(self._known.least_gain, gain), EPS**2 * self._norm)

    def has_full_rank(self, cutoff: float) -> bool:
        """Return whether the iteration takes a random vector to zero, where that is the solution.

        It cannot reduce a part in the null space. So success shows both that no singular value is
        below the ``cutoff``, and that this preconditioner serves in every direction.
        """
        x = probe_vector(self._tall.shape[1]).astype(self._tall.dtype)
        size, converged = math.inf, True

        def goal(step: Array, energy: Array) -> Array:
            done = self._known.least_gain <= cutoff or _norms(x + step)[0] <= VANISHED_RESIDUAL
            return np.full(1, np.inf if done else 0.0)

        for _ in range(_PASSES):
            if (length := _norms(x)[0]) <= VANISHED_RESIDUAL:
                return True
            # Only its energy need fall. Rounding may at first make it longer.
            image, before = self._tall.matmat(x), size
            size = math.hypot(_norms(image)[0], self._square**0.5 * length)
            self._saw_gain(size / length)
            if self._known.least_gain <= cutoff or not (converged and size < before / 2):
                break
            step, _, converged = self._pass(-self._wide.matmat(image) - self._square * x, goal)
            x = x + step
        return False

    def solve(self, b: Array, wide: bool) -> Outcome:
        """Solve with the tall matrix or with the ``wide`` one. ``b`` is complex if they are."""
        matrix = self._wide if wide else self._tall
        y = np.zeros((self._tall.shape[1], b.shape[1]), b.dtype, "F")
        x = np.zeros((matrix.shape[1], b.shape[1]), b.dtype, "F") if wide else y
        size = corrections = np.zeros(b.shape[1])  # in the energy norm
        before, active, residual = np.full(b.shape[1], np.inf), np.ones(b.shape[1], bool), b

        def goal(step: Array, energy: Array) -> Array:
            scale = np.maximum(size, energy) + (0 if wide else self._noise * _norms(y + step))
            sensitive = self._norm > _SENSITIVE * self._known.least_gain
            return np.asarray(EPS * scale / (4 * len(y) ** 0.5 if sensitive else 2))

        for done in range(_PASSES):
            gradient = (residual if wide else self._wide.matmat(residual)) - self._square * y
            direction = self._preconditioner(gradient)
            if done:
                errors = np.sqrt(np.abs(_dots(gradient, direction)) / self._known.least_eigenvalue)
                corrections = np.minimum(corrections, errors)
                active &= (errors > _ENOUGH * goal(0 * y, size)) & (errors < before / 2)
                if not active.any():
                    break
                before = errors
            step, energy, converged = self._pass(gradient * active, goal, direction * active)
            y += step
            if wide:
                x += self._tall.matmat(step)
            if not converged:
                return Outcome(x, False)
            size, corrections = np.maximum(size, energy), np.where(active, energy, corrections)
            residual = b - matrix.matmat(x)
        condition, lengths = self._norm / self._known.least_gain, _norms(x)
        bound = condition * _norms(residual) + self._norm * lengths
        bound = condition * (size + _norms(residual) / self._known.least_gain) if wide else bound
        return Outcome(x, bool((corrections <= _ROUNDINGS * EPS * bound).all()))

    def _pass(
        self, gradient: Array, goal: Callable[[Array, Array], Array], direction: Array | None = None
    ) -> tuple[Array, Array, bool]:
        """Solve with ``G`` until each error is within the ``goal`` for the step and its energy.

        Return those two, and whether it got there on schedule.
        """
        limits, best = self._limits, np.ones(gradient.shape[1])
        direction = self._preconditioner(gradient) if direction is None else direction
        for count, (step, energy, errors) in enumerate(self._steps(gradient, direction), 1):
            # The first steps' own rounding leaves this much, which only the next pass can remove.
            attainable = min(4 * EPS * self._norm / self._known.least_gain, 0.01) * energy
            if not (going := ~(errors <= np.maximum(goal(step, energy), attainable))).any():
                return step, energy, True
            best = np.minimum(best, errors / np.hypot(energy, errors))
            shrunk = float(best[going].max())
            progress.reach(math.log(shrunk) / math.log(EPS) if shrunk > 0 else 0.0)
            due = EPS ** (count / limits.max_iterations) if count >= limits.grace else math.inf
            if not shrunk <= due or count >= 2 * limits.max_iterations:
                break
        return step, energy, False

    def _steps(self, gradient: Array, direction: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Yield each iterate, its energy norm and an estimate of its error's, for all columns.

        The steps are those of flexible CG, which allows for rounding in the preconditioner. The
        error is NaN if that turns out not to be positive definite.
        """
        step, energy = np.zeros_like(gradient, order="F"), np.zeros(gradient.shape[1])
        first = slope = weight = _dots(gradient, direction)  # weight is p* inv(preconditioner) p
        while True:
            image, lengths = self._tall.matmat(direction), _dots(direction, direction)
            curvature = _dots(image, image) + self._square * lengths
            live = (slope > _NEGLIGIBLE * first) & (slope > 0)
            least = (curvature / weight).min(where=live, initial=self._known.least_eigenvalue)
            self._known.least_eigenvalue = least
            self._saw_gain((curvature / lengths).min(where=live, initial=np.inf) ** 0.5)
            length = np.where(live & (curvature > 0), _dots(direction, gradient) / curvature, 0)
            change = self._wide.matmat(image)
            if self._square:
                change += self._square * direction
            step += length * direction
            gradient, energy = gradient - length * change, energy + length**2 * curvature
            preconditioned = self._preconditioner(gradient)
            before, slope = slope, _dots(gradient, preconditioned)
            yield step, np.sqrt(energy), np.sqrt(slope / least)
            turn = np.where(live, -length * _dots(preconditioned, change) / before, 0)
            direction, weight = preconditioned + turn * direction, slope + turn**2 * weight
