"""Dense least squares: by Householder QR, and by the SVD where the rank is in doubt."""

from collections.abc import Iterable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.linalg

from hssop._dense import blocked
from hssop._runtime import progress
from hssop._runtime.arrays import EPS, Array, adjoint, along_each_axis, by_rows
from hssop._runtime.threads import interruptibly
from hssop._structures.accuracy import MIN_RTOL

_HIGHEST_CUTOFF = 1e-11  # so that no length of a matrix hides a condition number of 1e10
_MARGIN = 30  # by which an estimate of the condition number may fall short
_BRIEF_SVD = 1000  # up to this order, Ctrl-C need not wait a second for an SVD


def _svd(matrix: Array) -> tuple[Array, Array, Array]:
    """Return ``(U, values, Vᴴ)`` for a square matrix."""
    decompose = partial(np.linalg.svd, matrix)
    return decompose() if len(matrix) <= _BRIEF_SVD else interruptibly(decompose)


def rank_cutoff(shape: tuple[int, ...]) -> float:
    """Return the singular value, relative to the largest, up to which one counts as zero.

    As in NumPy it is a rounding for each row or column, but within limits.
    """
    return min(max(EPS * max(shape), MIN_RTOL), _HIGHEST_CUTOFF)


def _filter_factors(values: Array, damp: float, cutoff: float) -> Array:
    """Return ``s / (s² + damp²)`` as a column, or 0 below the cutoff. The largest is first."""
    damped = np.hypot(values, damp)
    return np.where(damped > cutoff * damped[..., :1], values / damped / damped, 0)[..., None]


def fit_each(matrices: Array, b: Array, damp: float) -> Array:
    """Solve for a stack of small matrices of any shape, by their SVDs."""
    U, values, Vh = np.linalg.svd(matrices, full_matrices=False)
    factors = _filter_factors(values, damp, rank_cutoff(matrices.shape[1:]))
    return np.asarray(adjoint(Vh) @ (factors * (adjoint(U) @ b)))


class DenseLeastSquares:
    """The QR factors of ``[damp I; tall]``. It may overwrite ``tall``.

    Singular values up to ``cutoff`` times the largest count as zero.
    """

    def __init__(self, tall: Array, damp: float, cutoff: float) -> None:
        (rows, n), self._extra = tall.shape, tall.shape[1] * (damp > 0)
        if damp:  # if its rows are the heavy ones, QR is accurate only with them first
            A = np.zeros((n + rows, n), tall.dtype, "F")
            A[n:], A[np.diag_indices(n)] = tall, damp
        else:
            A = np.asfortranarray(tall)
        with progress.shown("dense QR", n * n * (len(A) - n / 3)):
            self._reflectors = blocked.qr(A)
        self._R, self._rows, self._truncated = np.asfortranarray(np.triu(A[:n])), len(A), None
        gecon: Any = scipy.linalg.get_lapack_funcs("gecon", (A,))
        if cutoff and not gecon(self._R, np.linalg.norm(self._R, 1))[0] > _MARGIN * cutoff:
            U, values, Vh = _svd(self._R)
            rank = np.count_nonzero(values > cutoff * values[0])
            self._truncated = U[:, :rank], values[:rank, None], Vh[:rank]

    def storage(self) -> Iterable[object]:
        return self._reflectors, self._R, self._truncated

    def fit(self, b: Array) -> Array:
        """Solve the damped problem for the tall matrix."""

        def on_rows(rows: Array) -> Array:
            work = np.zeros((self._rows, len(rows)), rows.dtype, "F")
            work[self._extra :] = rows.T
            for V, T in self._reflectors:
                blocked.reflect(V, T, work[-len(V) :], adjoint=True)
            return self._divide(work[: len(self._R)], by_adjoint=False).T

        return by_rows(on_rows, b, self._R.dtype)

    def shortest(self, b: Array) -> Array:
        """Solve it for that matrix's adjoint, which is wide."""

        def on_rows(rows: Array) -> Array:
            work = np.zeros((self._rows, len(rows)), rows.dtype, "F")
            work[: len(self._R)] = self._divide(rows.T, by_adjoint=True)
            for V, T in reversed(self._reflectors):
                blocked.reflect(V, T, work[-len(V) :], adjoint=False)
            return work[self._extra :].T

        return by_rows(on_rows, b, self._R.dtype)

    def _divide(self, b: Array, by_adjoint: bool) -> Array:
        """Multiply by the pseudo-inverse of the triangle, or of its adjoint."""
        if self._truncated is None:
            blocked.substitute(self._R, x := b.copy("F"), adjoint=by_adjoint)
            return x
        U, values, Vh = self._truncated
        return np.asarray(
            U @ (Vh @ b / values) if by_adjoint else adjoint(Vh) @ (adjoint(U) @ b / values)
        )


class KroneckerLeastSquares:
    """The same for a Kronecker product of square ``factors``, whose SVD follows from theirs."""

    def __init__(self, factors: Sequence[Array], damp: float, cutoff: float) -> None:
        left, values, right = zip(*map(_svd, factors), strict=True)
        self._left, self._right = ([adjoint(each) for each in side] for side in (left, right))
        self._filter = _filter_factors(reduce(np.multiply.outer, values).ravel(), damp, cutoff)

    def storage(self) -> Iterable[object]:
        return self._left, self._right, self._filter

    def fit(self, b: Array) -> Array:
        def along_axes(matrices: Sequence[Array], x: Array) -> Array:
            maps = [partial(np.matmul, each) for each in matrices]
            return along_each_axis(maps, [len(each) for each in matrices], x)

        return along_axes(self._right, self._filter * along_axes(self._left, b))
