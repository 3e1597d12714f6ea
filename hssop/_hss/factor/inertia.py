"""Eigenvalue counts by Sylvester's law of inertia, and eigenvalues by bisection on those counts.

A count is a symmetric indefinite elimination of the shifted matrix, at the cost of a factorization.
Each eigenvalue takes about fifty.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from hssop._hss.factor.hermitian import with_one_basis
from hssop._hss.factor.prepare import prepare
from hssop._native.dense.lq import lq_of_stack
from hssop._native.elimination.assemble import Block
from hssop._native.elimination.upward_pass import LONG_WORK, ReducedBatch, assembled, upward_pass
from hssop._runtime.arrays import EPS, Array, adjoint
from hssop._runtime.threads import interruptibly
from hssop._structures.modified_hss import ModifiedHSS
from hssop._structures.node_classes import sum_over_nodes
from hssop._structures.prepared_system import PreparedSystem

_GROWTH = 64  # the most that one pivot may add to a Schur complement, in units of the norm
_SLOWER = 16  # a node's eigenvectors take this many times as long as its Cholesky factor


def _count_negative(system: PreparedSystem) -> int:
    """Count the negative eigenvalues of a Hermitian system with ``V = Uᴴ``."""
    system.require_memory(2)
    scale = system.scale

    def eliminate(nodes: ReducedBatch) -> Array:
        # All at once, since the classes together set the sizes.
        D, U, _ = assembled(nodes, 0, nodes.batch.class_count)
        rotation = lq_of_stack(adjoint(U))
        k = rotation.L.shape[2]
        T = rotation.P @ D @ adjoint(rotation.P)
        pivots, vectors = np.linalg.eigh(T[:, k:, k:])
        pivots[np.abs(pivots) < EPS * scale] = EPS * scale
        C = T[:, :k, k:] @ vectors
        # A pivot that is too small for its coupling is delayed to the parent, with a zero basis
        # row.
        growth = np.square(np.abs(C / scale)).sum(axis=1) / np.abs(pivots / scale)
        waiting = int((growth > _GROWTH).sum(axis=1).max())
        order = np.argsort(-growth, axis=1)
        pivots, C = np.take_along_axis(pivots, order, 1), np.take_along_axis(C, order[:, None], 2)
        S = np.zeros((len(T), k + waiting, k + waiting), T.dtype)
        done = C[:, :, waiting:]
        S[:, :k, :k] = T[:, :k, :k] - done / pivots[:, None, waiting:] @ adjoint(done)
        S[:, :k, k:], S[:, k:, :k] = C[:, :, :waiting], adjoint(C[:, :, :waiting])
        S[:, k:, k:] = pivots[:, :waiting, None] * np.eye(waiting)
        V = np.zeros((*rotation.L.shape[:2], k + waiting), T.dtype)
        V[:, :, :k] = rotation.L
        nodes.pass_up(Block(S, np.ascontiguousarray(adjoint(V)), V))
        return np.asarray((pivots[:, waiting:] < 0).sum(axis=1))

    def eliminate_quietly(nodes: ReducedBatch) -> Array:
        task = partial(np.errstate(all="ignore")(eliminate), nodes)
        return interruptibly(task) if _SLOWER * nodes.work > LONG_WORK else task()

    levels = upward_pass(system, eliminate_quietly)
    return sum(int(sum_over_nodes(*each)) for level in levels for each in level)


class Spectrum:
    """The eigenvalues of a Hermitian matrix, given the norm of its tree."""

    def __init__(self, matrix: ModifiedHSS, norm: float) -> None:
        self.matrix, self.norm = replace(matrix, hss=with_one_basis(matrix.hss)), norm
        self.scale = max(norm, matrix.largest_added)

    def count(self, below: float) -> int:
        """Count the eigenvalues below a number. One within rounding of it is not counted."""
        if not self.scale:
            return self.matrix.n * (below > 0)
        return self._count(below - 32 * EPS * self.scale)

    def _count(self, below: float) -> int:
        shifted = self.matrix.add_diagonal(-below)
        norm = self.norm if shifted.added_diagonal is not None else max(self.norm, abs(below))
        return _count_negative(prepare(shifted, shifted.hss, norm))

    def eigenvalues(self, lo: int, hi: int) -> Array:
        """Bisect for some eigenvalues. Neighbours share early counts, and a cluster ends as one."""
        values = np.zeros(hi - lo + 1)
        if not self.scale:
            return values
        bound = 2 * self.scale
        while self._count(-bound) > 0 or self._count(bound) < self.matrix.n:
            bound *= 4
        pending = [(-bound, bound, lo, hi + 1)]  # eigenvalues first..stop-1 lie in [left, right)
        while pending:
            left, right, first, stop = pending.pop()
            middle = (left + right) / 2
            if right - left <= 8 * EPS * self.scale or middle in (left, right):
                values[first - lo : stop - lo] = middle
                continue
            below = min(max(self._count(middle), first), stop)
            halves = (left, middle, first, below), (middle, right, below, stop)
            pending += [half for half in halves if half[2] < half[3]]
        return values
