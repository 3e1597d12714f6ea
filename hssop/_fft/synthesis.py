"""Products with the Cholesky factor, whose columns are what each step makes of the second series.

A stage's columns, weighted and summed, are two polynomials times the pair of series that it starts
from, and `lattice.backward` gives those polynomials. They are no larger than the stage's growth
allows, so little cancels. A stage of high growth makes its columns one by one instead.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from hssop._apply.convolution import Convolution
from hssop._core.form import Array
from hssop._core.jit import jit
from hssop._fft import lattice, schur
from hssop._fft.lattice import STRIP, Group, rotate


class Synthesis:
    """The matrix of those columns: the factor, times its diagonal. Vectors are contiguous rows."""

    def __init__(self, column: Array, stages: Sequence[Group], alphas: Array) -> None:
        self._column, self._alphas = column, alphas
        self._stepwise: list[tuple[Group, Array]] = []
        self._by_fft: list[tuple[Group, list[Convolution]]] = []
        series = schur.series_of(column[None])
        for stage in stages:
            start, stop, transfer, parts = stage
            if not parts:
                self._stepwise.append((stage, np.array(series[0], order="C")))
                series = lattice.stepped(np.ascontiguousarray(series), alphas[start:stop])
                continue
            sides = series[0, ::-1, None, None]
            self._by_fft.append((stage, [Convolution(side, 0, side.size) for side in sides]))
            if transfer is not None:
                series = lattice.advanced(series, transfer, stop - start)

    def arrays(self) -> Iterator[Array]:
        yield from (series for _, series in self._stepwise)
        yield from (side.spectra for _, sides in self._by_fft for side in sides)

    def times(self, weights: Array) -> Array:
        y: Array = weights[:, :1] * self._column
        for (start, stop, _, _), series in self._stepwise:
            _each_column(series.copy(), self._alphas[start:stop], weights, y, start + 1, False)
        for (start, stop, _, parts), sides in self._by_fft:
            pairs = np.zeros((2, 1, len(y), sides[0].n), y.dtype)
            found = lattice.backward(weights[:, 1:], parts, self._alphas)
            pairs[:, 0, :, : stop - start] = found.swapaxes(0, 1)
            for side, polynomials in zip(sides, pairs, strict=True):
                y[:, start + 1 :] += side.times(polynomials)[0]
        return y

    def adjoint_times(self, y: Array) -> Array:
        weights = np.zeros_like(y)
        weights[:, 0] = np.einsum("ij,j", y, self._column.conj())
        for (start, stop, _, _), series in self._stepwise:
            _each_column(series.copy(), self._alphas[start:stop], weights, y, start + 1, True)
        for (start, stop, _, parts), sides in self._by_fft:
            mirrored = y[None, :, :start:-1].conj()  # an adjoint is reversed and conjugated
            pairs = [side.times(mirrored)[0, :, ::-1][:, : stop - start].conj() for side in sides]
            lattice.forward(np.stack(pairs, axis=1), parts, self._alphas, weights[:, 1:])
        return weights


@jit
def _each_column(
    series: Array, alphas: Array, weights: Array, y: Array, origin: int, adjoint: bool
) -> None:
    """Add the columns from ``origin`` on to ``y``; or their products with it to the weights."""
    p, q = series[0], series[1]
    for first in range(0, len(p), STRIP):
        for k in range(len(alphas)):
            start = max(first, k)
            rotate(p[start : first + STRIP], q[start - k :], alphas[k])
            column = q[start - k : min(first + STRIP, len(p)) - k]
            for i in range(len(y)):
                rows, weight = y[i, origin + start :], weights[i, origin + k]
                if adjoint:
                    for j in range(len(column)):
                        weight += column[j].conjugate() * rows[j]
                    weights[i, origin + k] = weight
                else:
                    for j in range(len(column)):
                        rows[j] += weight * column[j]
