"""The Schur recursion on a positive definite matrix, in sections that keep it stable.

Step by step, the recursion is backward stable. A transfer matrix that is applied by FFT loses the
square of its *growth*, which is the most that it can amplify a series by. For all the steps
together, that is the root of the condition number. So the steps are cut into a few *sections* of
low growth, and each section is applied to the whole of the series.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hssop._runtime.arrays import Array
from hssop._structures.accuracy import not_definite
from hssop._toeplitz import lattice
from hssop._toeplitz.lattice import StepGroup
from hssop._toeplitz.schur import SchurSteps, transform_for

_MOST_GROWTH = 30  # the most growth in a transfer that is applied by FFT


class _Section(NamedTuple):
    steps: int
    transfer: Array  # as spectra
    growth: float  # infinite if a pivot is not positive


def run_in_sections(steps: SchurSteps, series: Array, floor: Array) -> Iterator[StepGroup]:
    """Run all the steps, and yield each section, with no parts.

    One that must be taken step by step has no transfer matrix either. A pivot that does not exceed
    the ``floor`` raises `LinAlgError`.
    """
    start = 0
    require_positive(steps.pivots[:1].real, floor, 0)
    while remaining := series.shape[-1]:
        count, transfer, growth = _section(steps, series, start, floor)
        stop = start + count
        if growth <= _MOST_GROWTH:
            yield StepGroup(start, stop, transfer)
            if count == remaining:
                return
            series = lattice.advanced(series, steps, transfer, count)
        else:
            series = lattice.shifted(steps.rerun(series, start, stop), count)
            require_positive(steps.pivots[start : stop + 1].real, floor, start)
            yield StepGroup(start, stop)
        start = stop


def require_positive(pivots: Array, floor: Array, first: int) -> None:
    """Name the first minor that is not definite, given the pivots from the ``first`` step on."""
    if not (positive := pivots > floor).all():
        raise not_definite(first * pivots[0].size + int(positive.argmin()) + 1)


def _section(steps: SchurSteps, series: Array, start: int, floor: Array) -> _Section:
    """Run a leaf of steps, and double it for as long as its growth stays low."""

    def measured(transfer: Array, length: int) -> _Section:
        spectra = steps.spectra(transfer, transform_for(length, series))
        stop = start + transfer.shape[-1]
        definite = (steps.pivots[start : stop + 1].real > floor).all()
        growth = steps.growth(spectra, start, stop) if definite else np.inf
        return _Section(stop - start, spectra, growth)

    section = measured(steps.run(series[..., : steps.leaf], start), steps.leaf)
    while section.steps < series.shape[-1] and section.growth <= _MOST_GROWTH:
        later = lattice.advanced(
            series[..., : 2 * section.steps], steps, section.transfer, section.steps
        )
        transfer = steps.run_on(section.transfer, later, start, section.steps)
        if not (longer := measured(transfer, 2 * section.steps)).growth <= _MOST_GROWTH:
            break
        section = longer
    return section
