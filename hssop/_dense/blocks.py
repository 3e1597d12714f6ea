"""Dense factorizations of each matrix in a stack, in jitted loops that release the GIL."""

from typing import NamedTuple

import numpy as np

from hssop._core.form import Array, adjoint
from hssop._core.jit import jit, squared
from hssop._dense import lapack
from hssop._dense.lapack import ADJOINT, PLAIN
from hssop._dense.tile import PANEL, multiply, whole_vectors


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


def eliminate_definite(T: Array, P: Array, k: int) -> tuple[Array, float]:
    """Cholesky-eliminate all but the first ``k`` coordinates of each ``P T Pᴴ``.

    Each matrix of the result is ``[[S, *, E₁], [Cᴴ, Lᴴ, E₂]]``: the Schur complement, the factor
    (read its upper triangle), and the map ``E`` with ``E T Eᴴ = diag(S, I)``. Also returns the
    growth ``max ‖E[i]‖ ‖inv(E)[:, i]‖``, which scales the rounding error of a solve, or infinity
    if a block is not positive definite.
    """
    size = T.shape[1]
    rows = np.empty((max(len(T), len(P)), size, whole_vectors(2 * size)), T.dtype)
    if not rows.size:
        return rows, 1.0
    T, P = np.ascontiguousarray(T), np.ascontiguousarray(P)
    # On small blocks BLAS takes a global lock, and its calls cost three times the arithmetic.
    if T.dtype.kind != "c" and 2 * size <= PANEL:
        turned = np.zeros((len(P), size, whole_vectors(size)))
        turned[:, :, :size] = P.swapaxes(1, 2)
        work = np.eye(size, rows.shape[2], size), np.empty((size, size))
        definite = _eliminate_by_tile(T, P, turned, k, rows, *work)
    else:
        rows[:, :, size : 2 * size] = P
        definite = _eliminate_by_lapack(T, P, k, rows, np.empty_like(T[0]))
    return rows[:, :, : 2 * size], _squared_growth(rows, k) ** 0.5 if definite else np.inf


def pivot_order(T: Array, P: Array, k: int) -> Array:
    """For each ``P``, an order of its rows that, past ``k``, takes the largest pivot first.

    The factor is then well conditioned but for a diagonal scaling, so its inverse is safe to use.
    """
    blocks = np.ascontiguousarray(P[:, k:] @ T @ adjoint(P[:, k:]))
    count, size, _ = blocks.shape
    order = np.empty((count, size), np.int32)
    if order.size:
        _find_pivots(blocks, order, np.empty(2 * size))
    return np.hstack([np.broadcast_to(np.arange(k), (count, k)), order + (k - 1)])


@jit
def _find_pivots(blocks: Array, order: Array, work: Array) -> None:
    for node in range(len(blocks)):
        lapack.pivoted_cholesky(blocks[node], order[node], work)


@jit
def _eliminate_by_lapack(T: Array, P: Array, k: int, rows: Array, work: Array) -> bool:
    size = T.shape[1]
    for node in range(len(rows)):
        t, p = T[node % len(T), :, :size], P[node % len(P), :, :size]
        r, e, L = rows[node, :, :size], rows[node, :, size : 2 * size], rows[node, k:, k:size]
        lapack.gemm(1.0, p, PLAIN, t, PLAIN, 0.0, work[:, :size])
        lapack.gemm(1.0, work[:, :size], PLAIN, p, ADJOINT, 0.0, r)
        if k == size:
            continue
        if not lapack.cholesky(L):
            return False
        lapack.solve_lower(L, r[k:, :k])
        lapack.solve_lower(L, e[k:])
        lapack.gemm(-1.0, r[k:, :k], ADJOINT, r[k:, :k], PLAIN, 1.0, r[:k, :k])
        lapack.gemm(-1.0, r[k:, :k], ADJOINT, e[k:], PLAIN, 1.0, e[:k])
        for i in range(len(L)):
            for j in range(i):
                L[j, i] = L[i, j].conjugate()
    return True


@jit
def _eliminate_by_tile(
    T: Array, P: Array, turned: Array, k: int, rows: Array, half: Array, factors: Array
) -> bool:
    """Padded real rows of at most one panel are in the packed layout. ``half`` is ``[T Pᵀ, I]``."""
    _, size, width = rows.shape
    for node in range(len(rows)):
        r = rows[node]
        _combine(T[node % len(T)], size, turned[node % len(P)], half, size, False)
        _combine(P[node % len(P)], size, half, r, width, False)
        for i in range(k, size):
            for j in range(k, i):
                factors[0, j - k] = -r[j, i]
            _combine(factors[:1], i - k, r[k:], r[i:], width, True)
            if not r[i, i] > 0:
                return False
            row, scale = r[i], 1 / np.sqrt(r[i, i])
            for j in range(width):
                row[j] *= scale
        for i in range(k):
            for j in range(k, size):
                factors[i, j - k] = -r[j, i]
        _combine(factors[:k], size - k, r[k:], r, width, True)
    return True


@jit
def _combine(A: Array, depth: int, B: Array, C: Array, width: int, add: bool) -> None:
    """``C[:len(A), :width] (+)= A[:, :depth] @ B[:depth]``."""
    a, b, c = np.int64(A.ctypes.data), np.int64(B.ctypes.data), np.int64(C.ctypes.data)
    multiply(a, A.strides[0], 8, len(A), b, depth, c, C.strides[0], width, int(add))


@jit
def _squared_growth(rows: Array, k: int) -> float:
    size, growth = rows.shape[1], 1.0
    for node in range(len(rows)):
        for i in range(k, size):
            t, e = rows[node, i], rows[node, i, size:]
            column = row = 0.0
            for j in range(size):
                column += squared(t[j]) if j < k or j >= i else 0.0
                row += squared(e[j])
            growth = max(growth, column * row)
    return growth
