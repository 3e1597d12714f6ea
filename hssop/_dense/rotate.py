"""Householder's LQ factorization, of one matrix in a jitted loop or of each in a stack."""

import math
from typing import NamedTuple

import numpy as np

from hssop._core.form import Array
from hssop._core.jit import jit, keep_small, subroutine
from hssop._dense import lapack
from hssop._dense.small import assign_identity
from hssop._dense.views import block


class Workspace(NamedTuple):
    tau: Array
    scalars: Array
    reals: Array
    order: Array


def workspace(size: int, dtype: np.dtype[np.generic]) -> Workspace:
    """For `factor`, on matrices with no more rows or columns than that."""
    tau, scalars = np.empty(size, dtype), np.empty(64 * (size + 1), dtype)
    return Workspace(tau, scalars, np.empty(2 * size), np.empty(size, np.int32))


@subroutine
def half_turns(value: complex) -> float:
    """The angle of a number, over π."""
    return math.atan2(value.imag, value.real) / math.pi


@subroutine
def factor(P: Array, L: Array, pivot: bool, work: Workspace) -> float:
    """``A[order] = L @ P[:k]``, with ``P`` unitary. Returns the angle of ``det P``, in half turns.

    ``A`` comes in the first rows of ``P``, which must have room for both. If it is to ``pivot``,
    the order is left in ``work``.
    """
    keep_small()
    (rows, k), size, tau, angle = L.shape, P.shape[1], work.tau, 0.0
    if k == 0:
        assign_identity(block(P, 0, 0, size, size), 1.0)
        return angle
    order = work.order
    for i in range(rows * pivot):
        order[i] = 0
    lapack.reflect_rows(block(P, 0, 0, rows, size), pivot, order, tau, work.scalars, work.reals)
    for i in range(rows * pivot):
        order[i] -= 1
    for i in range(rows):
        for j in range(k):
            L[i, j] = P[i, j] if j <= i else 0
    for j in range(k):  # a reflector's determinant is -tau / conj(tau), or 1 if tau is 0
        angle += (tau[j] != 0) + (2 * half_turns(tau[j]) if tau[j].imag else 0.0)
    lapack.form_unitary(block(P, 0, 0, size, size), k, tau, work.scalars)
    return angle


class LQ(NamedTuple):
    """What `factor` gives, for each matrix of a stack."""

    L: Array
    P: Array
    angle: Array


def lq(A: Array) -> LQ:
    count, rows, size = A.shape
    P = np.empty((count, max(rows, size), size), A.dtype)
    L, angle = np.empty((count, rows, min(rows, size)), A.dtype), np.empty(count)
    P[:, :rows] = A
    _factor_each(P, L, workspace(P.shape[1], A.dtype), angle)
    return LQ(L, P[:, :size], angle)


@jit
def _factor_each(P: Array, L: Array, work: Workspace, angle: Array) -> None:
    for i in range(len(P)):
        angle[i] = factor(P[i], L[i], False, work)
