"""The transforms of `pivots` on a single vector, each as one compiled call.

An iteration applies thousands of small transforms to one vector. As separate calls to BLAS they
would take longer to make than to run. The loops see column-major matrices as their transposes.
"""

import numpy as np

from hssop._runtime.arrays import Array
from hssop._runtime.jit import jit


def transform_vector(
    x: Array, T: Array, pivots: Array, coupling: Array, order: Array | None, adjoint: bool
) -> None:
    """Do as `Transform.apply`, or as `apply_adjoint`, where the pivots are triangular."""
    rank, count = T.shape
    fits = pivots.shape == (count, count) and coupling.shape == (count, rank)
    if not (fits and len(x) == rank + count and (order is None or len(order) == count)):
        raise AssertionError("the vector does not fit the transform")
    kept, rest = x[:rank], x[rank:]
    T, pivots, coupling = (each.T.reshape(-1) for each in (T, pivots, coupling))
    if order is None:
        (_down if adjoint else _up)(kept, rest, T, pivots, coupling)
    elif adjoint:
        _subtract(rest, coupling, kept)
        _solve_with_lower_adjoint(rest, pivots)
        rest[order] = rest.copy()
        _subtract(kept, T, rest)
    else:
        _subtract_adjoint(rest, T, kept)
        rest[:] = rest[order]
        _solve_with_lower(rest, pivots)
        _subtract_adjoint(kept, coupling, rest)


@jit
def _up(kept: Array, rest: Array, T: Array, U: Array, coupling: Array) -> None:
    _subtract_adjoint(rest, T, kept)
    for j in range(len(rest)):
        column = U[j * len(rest) :]
        rest[j] = (rest[j] - _dot(column, rest[:j])) / np.conj(column[j])
    _subtract_adjoint(kept, coupling, rest)


@jit
def _down(kept: Array, rest: Array, T: Array, U: Array, coupling: Array) -> None:
    _subtract(rest, coupling, kept)
    for j in range(len(rest) - 1, -1, -1):
        column = U[j * len(rest) :]
        rest[j] /= column[j]
        _subtract_multiple(rest[:j], rest[j], column)
    _subtract(kept, T, rest)


@jit
def _solve_with_lower(x: Array, L: Array) -> None:
    for j in range(len(x)):
        _subtract_multiple(x[j + 1 :], x[j], L[j * len(x) + j + 1 :])


@jit
def _solve_with_lower_adjoint(x: Array, L: Array) -> None:
    for j in range(len(x) - 1, -1, -1):
        x[j] -= _dot(L[j * len(x) + j + 1 :], x[j + 1 :])


@jit
def _subtract(y: Array, A: Array, x: Array) -> None:
    for j in range(len(x)):
        _subtract_multiple(y, x[j], A[j * len(y) :])


@jit
def _subtract_adjoint(y: Array, A: Array, x: Array) -> None:
    for j in range(len(y)):
        y[j] -= _dot(A[j * len(x) :], x)


@jit
def _subtract_multiple(y: Array, factor: complex, column: Array) -> None:
    for i in range(len(y)):
        y[i] -= factor * column[i]


@jit
def _dot(column: Array, x: Array) -> complex:
    total = x.dtype.type(0)
    for i in range(len(x)):
        total += np.conj(column[i]) * x[i]
    return total  # type: ignore[no-any-return]
