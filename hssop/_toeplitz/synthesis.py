"""Products with the Cholesky factor, whose columns are what each step makes of the second series.

A weighted sum of one section's columns is two polynomials times the pair of series that the section
starts from, and `lattice.backward` gives those polynomials. They are no larger than the section's
growth allows, so little cancels. A section of high growth makes its columns one by one instead.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from hssop._fft.convolution import Convolution
from hssop._runtime.arrays import Array
from hssop._runtime.jit import jit
from hssop._toeplitz import lattice, schur
from hssop._toeplitz.lattice import StepGroup
from hssop._toeplitz.scalar_steps import IN_CACHE, ScalarSteps, lattice_step


class Synthesis:
    """The matrix of those columns, which is the factor times its diagonal. Vectors are rows."""

    def __init__(self, column: Array, sections: Sequence[StepGroup], steps: ScalarSteps) -> None:
        self._column, self._steps, self._alphas = column, steps, steps.reflections[0]
        self._stepwise: list[tuple[StepGroup, Array]] = []
        self._by_fft: list[tuple[StepGroup, list[Convolution]]] = []
        series = schur.initial_series(column[None])
        for section in sections:
            start, stop, transfer, parts = section
            if not parts:
                self._stepwise.append((section, np.array(series[0], order="C")))
                series = lattice.shifted(steps.replay(series, start, stop), stop - start)
                continue
            factors = series[0, ::-1, None, None]
            self._by_fft.append(
                (section, [Convolution(factor, 0, factor.size) for factor in factors])
            )
            if transfer is not None:
                series = lattice.advanced(series, steps, transfer, stop - start)

    def storage(self) -> Iterable[object]:
        return self._stepwise, self._by_fft

    def matmat(self, weights: Array) -> Array:
        y: Array = weights[:, :1] * self._column
        for (start, stop, _, _), series in self._stepwise:
            _each_column(series.copy(), self._alphas[start:stop], weights, y, start + 1, False)
        for (start, stop, _, parts), factors in self._by_fft:
            pairs = np.zeros((2, 1, len(y), factors[0].n), y.dtype)
            found = lattice.backward(weights[:, 1:], parts, self._steps)
            pairs[:, 0, :, : stop - start] = found.swapaxes(0, 1)
            for factor, polynomials in zip(factors, pairs, strict=True):
                y[:, start + 1 :] += factor.apply(polynomials)[0]
        return y

    def rmatmat(self, y: Array) -> Array:
        weights = np.zeros_like(y)
        weights[:, 0] = np.einsum("ij,j", y, self._column.conj())
        for (start, stop, _, _), series in self._stepwise:
            _each_column(series.copy(), self._alphas[start:stop], weights, y, start + 1, True)
        for (start, stop, _, parts), factors in self._by_fft:
            reversed_y = y[None, :, :start:-1].conj()  # an adjoint is reversed and conjugated
            pairs = [
                factor.apply(reversed_y)[0, :, ::-1][:, : stop - start].conj() for factor in factors
            ]
            lattice.forward(np.stack(pairs, axis=1), parts, self._steps, weights[:, 1:])
        return weights


@jit
def _each_column(
    series: Array, alphas: Array, weights: Array, y: Array, origin: int, adjoint: bool
) -> None:
    """Add the weighted columns from ``origin`` on to ``y``, or apply the adjoint of that."""
    p, q = series[0], series[1]
    for first in range(0, len(p), IN_CACHE):
        for k in range(len(alphas)):
            start = max(first, k)
            lattice_step(p[start : first + IN_CACHE], q[start - k :], alphas[k])
            column = q[start - k : min(first + IN_CACHE, len(p)) - k]
            for i in range(len(y)):
                rows, weight = y[i, origin + start :], weights[i, origin + k]
                if adjoint:
                    for j in range(len(column)):
                        weight += column[j].conjugate() * rows[j]
                    weights[i, origin + k] = weight
                else:
                    for j in range(len(column)):
                        rows[j] += weight * column[j]
