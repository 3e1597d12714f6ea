"""Dense factorizations of each matrix in a stack, in jitted loops that release the GIL."""

from typing import NamedTuple

import numpy as np

from hssop._core.form import Array
from hssop._core.jit import jit
from hssop._factor import lapack
from hssop._factor.lapack import ADJOINT, PLAIN


class LQ(NamedTuple):
    """``A[order] = L @ P[:k]`` for each matrix: ``P`` is unitary and ``L`` has ``k`` columns."""

    L: Array
    P: Array
    order: Array
    angle: Array  # of det(P), in half turns


@jit
def _lq(
    P: Array, L: Array, order: Array, tau: Array, work: Array, real_work: Array
) -> None:  # fmt: skip
    _, rows, k = L.shape
    for node in range(len(P)):
        lapack.reflect_rows(P[node, :rows], order[node], tau[node], work, real_work)
        for i in range(rows):
            for j in range(min(i + 1, k)):
                L[node, i, j] = P[node, i, j]
        lapack.form_unitary(P[node, : P.shape[2]], k, tau[node], work)


def lq(A: Array, pivot: bool = False) -> LQ:
    count, rows, size = A.shape
    k = min(rows, size)
    P = np.zeros((count, max(rows, size), size), A.dtype)
    L, tau = np.zeros((count, rows, k), A.dtype), np.zeros((count, k), A.dtype)
    order = np.zeros((count, rows * pivot), np.int32)
    if k:
        P[:, :rows] = A
        _lq(P, L, order, tau, np.empty(64 * (len(P[0]) + 1), A.dtype), np.empty(2 * rows))
    else:
        P[:, :size] = np.eye(size)
    # A reflector's determinant is -tau / conj(tau), or 1 if tau is 0.
    angle = ((tau != 0) + 2 / np.pi * np.angle(tau)).sum(axis=1)
    return LQ(L, P[:, :size], order - 1, angle)


@jit
def _solve_lower(L: Array, B: Array) -> None:
    for node in range(len(B)):
        lapack.solve_lower(L[node], B[node])


def solve_lower(L: Array, B: Array) -> Array:
    """``inv(L) @ B`` for two stacks of one length and dtype."""
    X = np.array(B, order="C")
    if X.size:
        _solve_lower(np.ascontiguousarray(L), X)
    return X


@jit
def eliminate_definite(T: Array, P: Array, k: int, E: Array, work: Array) -> float:
    """Cholesky-eliminate all but the first ``k`` coordinates of each ``P T Pᴴ``.

    ``T`` becomes ``[[S, *], [Cᴴ, L]]``, with ``S`` the Schur complement, and ``E`` the map with
    ``E T Eᴴ = diag(S, I)``. Returns the squared growth ``max ‖E[i]‖² ‖inv(E)[:, i]‖²``, which
    scales the rounding error of a solve, or infinity if a block is not positive definite.
    """
    size, growth = T.shape[1], 1.0
    for node in range(len(T)):
        t, p, e = T[node], P[node if len(P) > 1 else 0], E[node]
        lapack.gemm(1.0, p[:, :size], PLAIN, t[:, :size], PLAIN, 0.0, work[:, :size])
        lapack.gemm(1.0, work[:, :size], PLAIN, p[:, :size], ADJOINT, 0.0, t[:, :size])
        for i in range(size):
            for j in range(size):
                e[i, j] = p[i, j]
        if k == size:
            continue
        if not lapack.cholesky(t[k:, k:]):
            return np.inf
        lapack.solve_lower(t[k:, k:], t[k:, :k])
        lapack.solve_lower(t[k:, k:], e[k:, :size])
        lapack.gemm(-1.0, t[k:, :k], ADJOINT, t[k:, :k], PLAIN, 1.0, t[:k, :k])
        lapack.gemm(-1.0, t[k:, :k], ADJOINT, e[k:, :size], PLAIN, 1.0, e[:k, :size])
        for i in range(k, size):
            row = column = 0.0
            for j in range(size):
                row += e[i, j].real ** 2 + e[i, j].imag ** 2
            for j in range(k):
                column += t[i, j].real ** 2 + t[i, j].imag ** 2
            for j in range(i, size):
                column += t[j, i].real ** 2 + t[j, i].imag ** 2
            growth = max(growth, row * column)
    return growth
