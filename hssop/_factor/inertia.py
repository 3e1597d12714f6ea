"""Eigenvalue counts by Sylvester's law of inertia, and eigenvalues by bisection on them."""

from dataclasses import replace

import numpy as np

from hssop._core.form import EPS, Array, adjoint
from hssop._core.kinds import sum_over_nodes
from hssop._core.matrix import Matrix
from hssop._dense.rotate import lq
from hssop._factor.assemble import Block
from hssop._factor.hermitian import symmetric_form
from hssop._factor.system import System, prepare
from hssop._factor.walk import Nodes, assembled, walk

_GROWTH = 64  # the most that one pivot may add to a Schur complement, in units of the norm


def _count_negative(system: System) -> int:
    """How many eigenvalues of a Hermitian system with ``V = Uᴴ`` are negative."""
    scale = system.scale

    def eliminate(nodes: Nodes) -> Array:
        D, U, _ = assembled(nodes, 0, nodes.run.distinct)  # at once, since the kinds set the sizes
        rotation = lq(adjoint(U))
        k = rotation.L.shape[2]
        T = rotation.P @ D @ adjoint(rotation.P)
        pivots, vectors = np.linalg.eigh(T[:, k:, k:])
        pivots[np.abs(pivots) < EPS * scale] = EPS * scale
        C = T[:, :k, k:] @ vectors
        # A pivot too small for its coupling waits for the parent, with a zero row in the basis.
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
        nodes.leave(Block(S, np.ascontiguousarray(adjoint(V)), V))
        return np.asarray((pivots[:, waiting:] < 0).sum(axis=1))

    with np.errstate(all="ignore"):
        return sum(
            int(sum_over_nodes(*each)) for level in walk(system, eliminate) for each in level
        )


class Spectrum:
    """Questions about the eigenvalues of a Hermitian matrix, given the norm of its form."""

    def __init__(self, matrix: Matrix, norm: float) -> None:
        self.matrix, self.norm = replace(matrix, form=symmetric_form(matrix.form)), norm
        self.scale = max(norm, matrix.largest_extra)

    def count(self, below: float) -> int:
        """An eigenvalue within rounding of ``below`` does not count as below it."""
        if not self.scale:
            return self.matrix.n * (below > 0)
        return self._count(below - 32 * EPS * self.scale)

    def _count(self, below: float) -> int:
        shifted = self.matrix.plus(-below)
        norm = self.norm if shifted.extra is not None else max(self.norm, abs(below))
        return _count_negative(prepare(shifted, shifted.form, norm))

    def eigenvalues(self, lo: int, hi: int) -> Array:
        """By bisection. Neighbours share their early counts, and a cluster is resolved as one."""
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
