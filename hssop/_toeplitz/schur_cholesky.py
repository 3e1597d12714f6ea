"""The Cholesky factor ``L`` of a positive definite Toeplitz matrix, applied in O(n log² n).

Row ``k`` of ``inv(L)`` is the predictor of order ``k``, reversed, over the root of its pivot. So
data that go through the Schur recursion as one more pair of series come out as ``inv(L) @ y``. The
same steps, transposed and taken backward, give ``inv(L)ᴴ @ z``.
"""

from collections.abc import Iterable

import numpy as np
from scipy.fft import next_fast_len

from hssop._fft.transform import FourierTransform
from hssop._runtime.arrays import Array, by_rows
from hssop._runtime.memo import lazy_property
from hssop._runtime.norms import max_abs, times_power_of_two
from hssop._structures.accuracy import SINGULAR_CONDITION, not_definite
from hssop._toeplitz import lattice, schur
from hssop._toeplitz.lattice import StepGroup
from hssop._toeplitz.scalar_steps import ScalarSteps, lattice_step
from hssop._toeplitz.sections import require_positive, run_in_sections
from hssop._toeplitz.synthesis import Synthesis


def _parts(
    steps: schur.SchurSteps, kept: dict[int, Array], start: int, stop: int
) -> tuple[StepGroup, ...]:
    """Group some steps as they were run, with the transfer matrix ``kept`` at each split."""
    if stop - start <= steps.leaf:
        return (StepGroup(start, stop),)
    split = start + steps.first_half(stop - start)
    first = StepGroup(start, split, kept[split], _parts(steps, kept, start, split))
    return first, *_parts(steps, kept, split, stop)


class Innovations:
    """The recursion's steps, kept to be replayed, which give each value's error of prediction.

    For scalars that takes about ``2 log₂(n / 500)`` vectors, and 4 for each section.
    """

    def __init__(self, steps: schur.SchurSteps, series: Array, floor: Array) -> None:
        kept: dict[int, Array] = {}
        self.steps, self.sections, steps.keep = steps, list[StepGroup](), kept.__setitem__
        with np.errstate(all="ignore"):
            for start, stop, transfer, _ in run_in_sections(steps, series, floor):
                parts = () if transfer is None else _parts(steps, kept, start, stop)
                needed = transfer if stop < series.shape[-1] else None
                self.sections.append(StepGroup(start, stop, needed, parts))
        steps.keep = None

    def storage(self) -> Iterable[object]:
        return self.steps, self.sections

    def errors(self, y: Array) -> Array:
        """Return those of each series in ``y``, whose last axis is time."""
        errors: Array = y.copy()
        lattice.forward(schur.initial_series(y), self.sections, self.steps, errors[..., 1:])
        return errors

    def adjoint(self, x: Array) -> Array:
        """Apply the adjoint of `errors`, in place."""
        pairs = lattice.backward(x[..., 1:], self.sections, self.steps)
        x[..., 1:] = pairs[:, 0]
        x[..., :-1] += pairs[:, 1]
        return x


class SchurCholesky:
    """The factor of the Hermitian matrix that has this first column.

    Attributes
    ----------
    diagonal
        That of the factor.
    reflections
        The reflection coefficient of each step.
    """

    def __init__(self, column: Array) -> None:
        # The recursion is bound to fail by the first entry as large as the diagonal. It stops
        # before that entry, whose size could spoil the earlier steps in an FFT.
        large = np.abs(column) >= column[0].real
        large[0] = not column[0].real > 0
        n = int(large.argmax()) if large.any() else len(column)
        self._exponent = int(np.frexp(column[0].real)[1]) // 2  # of the factor's scale
        self._column = times_power_of_two(column[:n], -2 * self._exponent)
        if n:
            self._floor = self._column[0].real / SINGULAR_CONDITION
            self._steps = steps = ScalarSteps(self._column[None])
            series = schur.initial_series(self._column[None])
            self._innovations = Innovations(steps, series, self._floor)
            self.reflections = steps.reflections[0, :-1]
            self.diagonal = np.ldexp(np.sqrt(steps.pivots[:-1].real), self._exponent)
        if n < len(column):
            raise not_definite(n + 1)

    @lazy_property
    def _synthesis(self) -> Synthesis:
        return Synthesis(self._column, self._innovations.sections, self._steps)

    @lazy_property
    def bound(self) -> float:
        """About the most that the 2-norm of ``inv(L)`` can be, from the peak gain of its last
        row.
        """
        n = len(self.diagonal)
        last = self.solve_adjoint(np.eye(n, 1, 1 - n))[:, 0]
        fft = FourierTransform(2 * next_fast_len(n, True), last.dtype.kind != "c")
        return max_abs(fft.forward(last))

    def storage(self) -> Iterable[object]:
        return list(vars(self).values())

    def toarray(self) -> Array:
        """Run the steps again, and collect what each makes of the second series as a column."""
        n, column = len(self._column), self._column
        L, (p, q) = np.zeros((n, n), column.dtype, "F"), np.stack([column, column])
        L[:, 0] = column
        with np.errstate(all="ignore"):
            for k in range(1, n):
                lattice_step(p[k:], q, p[k] / q[0].real)
                L[k, k], L[k + 1 :, k] = q[0].real, q[1 : n - k]
        require_positive(pivots := L.diagonal().real, self._floor, 0)
        L /= np.ldexp(np.sqrt(pivots), -self._exponent)
        return L

    def matmat(self, z: Array) -> Array:
        """Return ``L @ z``."""
        divisors = np.ldexp(self.diagonal, -2 * self._exponent)
        return by_rows(lambda z: self._synthesis.matmat(z / divisors), z, self._column.dtype)

    def rmatmat(self, y: Array) -> Array:
        """Return ``Lᴴ @ y``."""
        divisors = np.ldexp(self.diagonal, -2 * self._exponent)
        return by_rows(lambda y: self._synthesis.rmatmat(y) / divisors, y, self._column.dtype)

    def solve(self, y: Array) -> Array:
        """Return ``inv(L) @ y``."""
        errors = by_rows(self._innovations.errors, y, self._column.dtype)
        errors /= self.diagonal[:, None]
        return errors

    def solve_adjoint(self, z: Array) -> Array:
        """Return ``inv(L)ᴴ @ z``."""
        adjoint = self._innovations.adjoint
        return by_rows(lambda z: adjoint(z / self.diagonal), z, self._column.dtype)
