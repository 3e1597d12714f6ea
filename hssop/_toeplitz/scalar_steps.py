"""The steps of the Schur algorithm on a Toeplitz matrix.

There is one pair of series for ``T`` and, unless it is Hermitian, one for its adjoint. The ``β`` of
each is the conjugate of the other's ``α``. Each keeps only the first row of its transfer matrix,
since the second is the other's first, reversed and conjugated.
"""

from typing import Any, NamedTuple

import numpy as np

from hssop._runtime.arrays import Array
from hssop._runtime.jit import jit
from hssop._toeplitz.schur import SchurSteps, initial_series

_DIRECT = 768  # up to this many steps, plain loops beat another level of FFTs
_MARGIN = 8  # zeros after a series, for the loops to read ahead into
# This many entries take a group of steps together, so as to stay in L1. No leaf that is
# replayed has more steps.
IN_CACHE = 1024


class SchurResult(NamedTuple):
    """What all ``n - 1`` steps give."""

    predictors: Array  # that of the matrix and, unless it is Hermitian, that of its adjoint
    pivots: Array  # the ratios of successive leading minors


def schur_recursion(first_columns: Array) -> SchurResult:
    """Run every step."""
    n, steps = first_columns.shape[1], ScalarSteps(first_columns)
    transfer = steps.run(initial_series(first_columns), 0)
    predictors = np.zeros_like(first_columns)
    predictors[:, :-1] = transfer[:, 0]
    predictors[:, 1:] += transfer[:, 1]
    predictors[:, 0] = 1
    return SchurResult(predictors, steps.pivots[:n])


class ScalarSteps(SchurSteps):
    """``reflections`` has the ``α`` of each pair at each step."""

    def __init__(self, first_columns: Array, most_direct: int = _DIRECT) -> None:
        n = first_columns.shape[1]
        super().__init__(n - 1, most_direct)
        # Steps go two at a time, so each array has space for one more.
        self.pivots = np.empty(n + 1, first_columns.dtype)
        self.reflections = np.zeros((len(first_columns), n), first_columns.dtype)
        self.pivots[0], self._real = first_columns[0, 0], first_columns.dtype.kind != "c"

    def _run_directly(self, series: Array, start: int) -> Array:
        count, _, steps = series.shape
        pairs, transfer = np.zeros((2, count, 2, steps + _MARGIN), series.dtype)
        pairs[:, 0, 1 : steps + 1], pairs[:, 1, :steps] = series[:, 0], series[:, 1]
        _run_steps(pairs, start, self.reflections, self.pivots, transfer)
        return np.asarray(transfer[:, :, :steps])

    def _compose(self, first: Array, second: Array) -> Array:
        _compose_rows(first, second, 1j, self._real)
        return second

    def advance(self, transfer: Array, pairs: Array) -> Array:
        _advance(transfer, pairs, self._real)
        return pairs

    def retreat(self, transfer: Array, pairs: Array) -> Array:
        _compose_rows(transfer.conj(), pairs, -1j, self._real)
        return pairs

    def replay(self, pairs: Array, start: int, stop: int, adjoint: bool = False) -> Array:
        pairs, alphas = np.ascontiguousarray(pairs), self.reflections[0, start:stop]
        _take_steps(pairs, alphas, alphas[:0], adjoint)
        return pairs

    def rerun(self, series: Array, start: int, stop: int) -> Array:
        """Find the coefficients again: they must be this very arithmetic's, to the last bit."""
        series, alphas = np.ascontiguousarray(series), self.reflections[0, start:stop]
        _take_steps(series, alphas, self.pivots[start + 1 : stop + 1], False)
        return series

    def growth(self, transfer: Array, start: int, stop: int) -> float:
        shrunk = self.pivots[start].real / self.pivots[stop].real
        return float(np.abs(transfer[0]).sum(axis=0).max() * shrunk**0.5)


@jit
def _two_steps(p: Array, q: Array, count: int, a: Any, b: Any, c: Any, d: Any) -> None:
    """Take the steps ``(α, β) = (a, b)`` and ``(c, d)`` on ``count`` pairs ``(p[j + 1], q[j])``.

    Writes to memory limit the speed of one step, and two steps need no more of them.
    """
    for j in range(count):
        first, second = p[j + 2] - a * q[j + 1], q[j] - b * p[j + 1]
        p[j], q[j] = first - c * second, second - d * first


@jit
def _reflection(p: Any, q: Any, hermitian: bool) -> Any:
    return np.divide(p, (q + q.conjugate()) * 0.5 if hermitian else q)


@jit
def _run_steps(
    pairs: Array, start: int, reflections: Array, pivots: Array, transfer: Array
) -> None:
    count, steps, alphas = len(pairs), pairs.shape[2] - _MARGIN, reflections[:, start:]
    for k in range(0, steps, 2):
        for which in range(count):
            alphas[which, k] = _reflection(pairs[which, 0, 1], pairs[which, 1, 0], count == 1)
        # The matrix last, since its pivot is the one kept.
        for which in range(count - 1, -1, -1):
            p, q = pairs[which, 0], pairs[which, 1]
            pivots[start + k + 1] = pivot = q[0] - alphas[count - 1 - which, k].conjugate() * p[1]
            if k + 1 < steps:
                alphas[which, k + 1] = _reflection(
                    p[2] - alphas[which, k] * q[1], pivot, count == 1
                )
        for which in range(count):
            own, other = alphas[which], alphas[count - 1 - which]
            a, b, c, d = own[k], other[k].conjugate(), own[k + 1], other[k + 1].conjugate()
            _two_steps(pairs[which, 0], pairs[which, 1], steps - k, a, b, c, d)
        pivots[start + k + 2] = pairs[0, 1, 0]
    # The row (1, 0) times the steps, last first. It starts at the right, and grows to the left.
    even = steps + steps % 2
    for which in range(count):
        own, other = alphas[which], alphas[count - 1 - which]
        p, q = transfer[which, 0], transfer[which, 1]
        p[even] = 1
        for k in range(even - 2, -1, -2):
            a, b, c, d = other[k + 1].conjugate(), own[k + 1], other[k].conjugate(), own[k]
            _two_steps(p[k:], q[k:], even - k, a, b, c, d)
            p[even] = 0


@jit
def _advance(transfer: Array, pairs: Array, real: bool) -> None:
    """Multiply pairs by a transfer matrix, as spectra of twice its length.

    If there are two transfer matrices, the pairs use them alternately. The second row of a transfer
    matrix of ``s`` steps has the factor ``zˢ``. That is ``i`` at every frequency, except in the
    second half of a complex spectrum, where it is ``-i``.
    """
    half = pairs.shape[2] // (1 if real else 2)
    for i in range(len(pairs)):
        own, other = transfer[i % len(transfer)], transfer[(i + 1) % len(transfer)]
        for f in range(pairs.shape[2]):
            p, q, shift = pairs[i, 0, f], pairs[i, 1, f], 1j if f < half else -1j
            pairs[i, 0, f] = own[0, f] * p + own[1, f] * q
            pairs[i, 1, f] = shift * (other[1, f].conjugate() * p + other[0, f].conjugate() * q)


@jit
def _compose_rows(transfer: Array, rows: Array, delay: complex, real: bool) -> None:
    """Do as `_advance`, for pairs that are row vectors and have the transfer matrix on their
    right.
    """
    half = rows.shape[2] // (1 if real else 2)
    for i in range(len(rows)):
        own, other = transfer[i % len(transfer)], transfer[(i + 1) % len(transfer)]
        for f in range(rows.shape[2]):
            p, q = rows[i, 0, f], rows[i, 1, f] * (delay if f < half else -delay)
            rows[i, 0, f] = p * own[0, f] + q * other[1, f].conjugate()
            rows[i, 1, f] = p * own[1, f] + q * other[0, f].conjugate()


@jit
def lattice_step(p: Array, q: Array, alpha: complex) -> None:
    """Take one step on two series, but for its shift. The step is its own adjoint."""
    for j in range(min(len(p), len(q))):
        p[j], q[j] = p[j] - alpha * q[j], q[j] - alpha.conjugate() * p[j]


@jit
def _take_steps(pairs: Array, alphas: Array, pivots: Array, adjoint: bool) -> None:
    """Take all steps on one piece of ``p`` after another.

    Step ``k`` pairs ``p[j]`` with ``q[j - k]``.
    """
    pieces = -(-pairs.shape[2] // IN_CACHE)
    for i in range(len(pairs)):
        p, q = pairs[i, 0], pairs[i, 1]
        for turn in range(pieces):
            first = IN_CACHE * (pieces - 1 - turn if adjoint else turn)
            for step in range(len(alphas)):
                k = len(alphas) - 1 - step if adjoint else step
                if finding := first == 0 and k < len(pivots):
                    alphas[k] = p[k] * (1 / q[0].real)
                start = max(first, k)
                lattice_step(p[start : first + IN_CACHE], q[start - k :], alphas[k])
                if finding:
                    pivots[k] = q[0]
