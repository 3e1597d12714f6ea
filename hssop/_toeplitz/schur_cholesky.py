"""The Cholesky factor ``L`` of a positive definite Toeplitz matrix, applied in O(n log² n).

Row ``k`` of ``inv(L)`` is the predictor of order ``k``, reversed, over the root of its pivot. So
data that go through the Schur recursion as one more pair of series come out as ``inv(L) @ y``. The
same steps, transposed and taken backward, give ``inv(L)ᴴ @ z``.

Step by step, the recursion is backward stable. A transfer matrix that is applied by FFT loses the
square of its *growth*, which is the most that it can amplify a series by. For all the steps
together, that is the root of the condition number. So the steps are cut into a few *sections* of
low growth, and each section is applied to the whole of the series.
"""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from hssop._runtime.arrays import Array, by_rows
from hssop._runtime.memo import lazy_property
from hssop._runtime.norms import max_abs, times_power_of_two
from hssop._structures.accuracy import SINGULAR_CONDITION, not_definite
from hssop._toeplitz import lattice, schur
from hssop._toeplitz.lattice import StepGroup
from hssop._toeplitz.synthesis import Synthesis

_MOST_GROWTH = 30  # the most growth in a transfer that is applied by FFT


class _Section(NamedTuple):
    steps: int
    transfer: Array  # as spectra
    growth: float  # infinite if a pivot is not positive


def _parts(
    steps: schur.SchurSteps, kept: dict[int, Array], start: int, stop: int
) -> tuple[StepGroup, ...]:
    """Group some steps as they were run, with the transfer matrix ``kept`` at each split."""
    if stop - start <= steps.leaf:
        return (StepGroup(start, stop),)
    split = start + steps.first_half(stop - start)
    first = StepGroup(start, split, kept[split], _parts(steps, kept, start, split))
    return first, *_parts(steps, kept, split, stop)


class SchurCholesky:
    """The recursion's steps, kept to be replayed, in about ``2 log₂(n / 500)`` vectors and 4 a
    section.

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
            with np.errstate(all="ignore"):
                self._factor(self._column[None])
        if n < len(column):
            raise not_definite(n + 1)

    def _factor(self, first_columns: Array) -> None:
        kept: dict[int, Array] = {}
        steps = schur.SchurSteps(first_columns, kept.__setitem__)
        series = schur.initial_series(first_columns)
        start = 0
        self.reflections, pivots = steps.reflections[0, :-1], steps.pivots[:-1].real
        self._sections: list[StepGroup] = []
        parts = partial(_parts, steps, kept)

        while remaining := series.shape[2]:
            count, transfer, growth = self._section(steps, series, start)
            stop = start + count
            if not growth <= _MOST_GROWTH:
                # The coefficients must be those of this very arithmetic, to the last bit.
                found = self.reflections[start:stop], steps.pivots[start + 1 : stop + 1]
                series = lattice.stepped(np.ascontiguousarray(series), *found)
                self._require_positive(pivots[start : stop + 1], start)
                self._sections.append(StepGroup(start, stop))
            elif count < remaining:
                series = lattice.advanced(series, transfer, count)
                self._sections.append(StepGroup(start, stop, transfer, parts(start, stop)))
            else:
                series = series[:, :, :0]
                self._sections.append(StepGroup(start, stop, None, parts(start, stop)))
            start = stop
        self.diagonal = np.ldexp(np.sqrt(pivots), self._exponent)

    def _require_positive(self, pivots: Array, first: int) -> None:
        if not (positive := pivots > self._floor).all():
            raise not_definite(first + int(positive.argmin()) + 1)

    def _section(self, steps: schur.SchurSteps, series: Array, start: int) -> _Section:
        """Run a leaf of steps, and double it for as long as its growth stays low."""

        def measured(transfer: Array, length: int) -> _Section:
            spectra = schur.transform_for(length, series).forward(transfer)
            pivots = steps.pivots[start : start + transfer.shape[2] + 1].real
            growth = np.abs(spectra[0]).sum(axis=0).max() * (pivots[0] / pivots[-1]) ** 0.5
            definite = pivots.min() > self._floor
            return _Section(len(pivots) - 1, spectra, growth if definite else np.inf)

        section = measured(steps.run(series[:, :, : steps.leaf], start), steps.leaf)
        while section.steps < series.shape[2] and section.growth <= _MOST_GROWTH:
            later = lattice.advanced(
                series[:, :, : 2 * section.steps], section.transfer, section.steps
            )
            transfer = steps.run_on(section.transfer, later, start, section.steps)
            if not (longer := measured(transfer, 2 * section.steps)).growth <= _MOST_GROWTH:
                break
            section = longer
        return section

    @lazy_property
    def _synthesis(self) -> Synthesis:
        return Synthesis(self._column, self._sections, self.reflections)

    @lazy_property
    def bound(self) -> float:
        """About the most that the 2-norm of ``inv(L)`` can be, from the peak gain of its last
        row.
        """
        n = len(self.diagonal)
        last = self.solve_adjoint(np.eye(n, 1, 1 - n))[:, 0]
        return max_abs(schur.transform_for(next_fast_len(n, True), last).forward(last))

    def storage(self) -> Iterable[object]:
        return list(vars(self).values())

    def toarray(self) -> Array:
        """Run the steps again, and collect what each makes of the second series as a column."""
        n, column = len(self._column), self._column
        L, (p, q) = np.zeros((n, n), column.dtype, "F"), np.stack([column, column])
        L[:, 0] = column
        with np.errstate(all="ignore"):
            for k in range(1, n):
                lattice.lattice_step(p[k:], q, p[k] / q[0].real)
                L[k, k], L[k + 1 :, k] = q[0].real, q[1 : n - k]
        self._require_positive(pivots := L.diagonal().real, 0)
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

        def solve_rows(y: Array) -> Array:
            errors: Array = y.copy()
            lattice.forward(
                schur.initial_series(y), self._sections, self.reflections, errors[:, 1:]
            )
            errors /= self.diagonal
            return errors

        return by_rows(solve_rows, y, self._column.dtype)

    def solve_adjoint(self, z: Array) -> Array:
        """Return ``inv(L)ᴴ @ z``."""

        def solve_rows(z: Array) -> Array:
            x: Array = z / self.diagonal
            pairs = lattice.backward(x[:, 1:], self._sections, self.reflections)
            x[:, 1:] = pairs[:, 0]
            x[:, :-1] += pairs[:, 1]
            return x

        return by_rows(solve_rows, z, self._column.dtype)
