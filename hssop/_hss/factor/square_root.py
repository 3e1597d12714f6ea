"""A square root ``W`` of a positive definite matrix, and its inverse, as HSS matrices.

It makes the elimination that `cholesky` does and at the same cost, but keeps each node's rotation
and triangle apart. So ``W`` has the ranks of the matrix, but is neither triangular nor Hermitian.
"""

import math
from typing import NamedTuple

import numpy as np

from hssop._dense.factor import DenseCholesky
from hssop._dispatch import selector
from hssop._dispatch.plan import Algorithm, Declined
from hssop._native.dense.lq import lq_of_stack
from hssop._native.dense.stacks import rotated_cholesky
from hssop._native.elimination.assemble import Block
from hssop._native.elimination.cholesky_queue import NotDefiniteError
from hssop._native.elimination.upward_pass import (
    ReducedBatch,
    assembled,
    hss_from_levels,
    in_tasks,
    upward_pass,
)
from hssop._runtime.arrays import Array, adjoint
from hssop._structures.hss_matrix import HSSMatrix, NodeBatch
from hssop._structures.node_classes import sum_over_nodes
from hssop._structures.prepared_system import PreparedSystem


class _UnstableError(Exception):
    """Without pivots and a third stage, solves would lose digits on these nodes."""


class HSSSquareRoot(NamedTuple):
    """``W`` with ``W Wᴴ`` the matrix, its inverse, and ``det W = exp(logdet + i π angle)``."""

    hss: HSSMatrix
    inverse: HSSMatrix
    logdet: float
    angle: float


class _RootFactors(NamedTuple):
    D: Array  # the Schur complement, whose bases are Lᴴ and L
    L: Array
    logdet: Array
    angle: Array
    kept: Array  # selects the coordinates that are passed up
    done: Array  # selects those that are eliminated
    Q: Array  # spans those that are passed up
    W: Array  # the root's columns for those that are eliminated
    V: Array
    E: Array
    G: Array  # empty if it has been multiplied into V


def square_root_and_inverse(system: PreparedSystem, most_growth: float) -> HSSSquareRoot:
    """Return the root, or raise `NotDefiniteError`.

    ``most_growth`` is as for `cholesky.inverse`.
    """
    (leaf, *_), *above = system.hss.levels
    plain = bool(leaf.size) and not above and all(rows is None for rows in system.leaves[0])
    if selector.tree_square_root(system.hss.n, one_plain_leaf=plain).choice() is Algorithm.DENSE:
        return _dense_root(leaf.D[0])

    def backward(batch: NodeBatch, e: _RootFactors) -> NodeBatch:
        if e.G.size:
            return batch.with_stacks(adjoint(e.done), adjoint(e.kept), e.V, e.E, e.G)
        return batch.with_stacks(adjoint(e.done) @ e.E, adjoint(e.kept), e.V)

    def eliminate(nodes: ReducedBatch) -> _RootFactors:
        try:
            return _eliminate_batch(nodes, most_growth, staged=False)
        except _UnstableError:
            return _eliminate_batch(nodes, math.inf, staged=True)

    levels = list(upward_pass(system, eliminate))
    batches = [each for level in levels for each in level]
    logdet = (
        math.fsum([*(sum_over_nodes(batch, e.logdet) for batch, e in batches), system.logdet]) / 2
    )
    angle = -math.fsum(sum_over_nodes(batch, e.angle) % 2 for batch, e in batches)
    forward = hss_from_levels(levels, lambda batch, e: batch.with_stacks(e.W @ e.done, e.Q, e.kept))
    return HSSSquareRoot(forward, hss_from_levels(levels, backward), logdet, angle)


def _dense_root(matrix: Array) -> HSSSquareRoot:
    try:
        factor = DenseCholesky(matrix.copy("F"))
    except Declined:
        raise NotDefiniteError from None
    inverse = factor.substitute(np.eye(len(matrix), dtype=matrix.dtype, order="F"), adjoint=True)
    root, logdet = HSSMatrix.dense(factor.lower()), factor.determinant().logdet
    return HSSSquareRoot(root, HSSMatrix.dense(inverse), logdet / 2, 0.0)


def _eliminate_batch(nodes: ReducedBatch, most_growth: float, staged: bool) -> _RootFactors:
    # Two classes show the shape of each result, and whether the classes share it.
    count = nodes.batch.class_count
    results = _eliminate(nodes, 0, min(count, 2), most_growth, staged)
    if count > 2:
        results = _RootFactors(
            *(a if len(a) == 1 else np.empty((count, *a.shape[1:]), a.dtype) for a in results)
        )

        def fill(start: int, stop: int) -> None:
            some = _eliminate(nodes, start, stop, most_growth, staged)
            for output, values in zip(results, some, strict=True):
                if len(output) > 1:
                    output[start:stop] = values

        in_tasks(nodes, fill)
    D, L = results.D, results.L
    nodes.pass_up(Block(*map(np.ascontiguousarray, (D, adjoint(L), L))))
    return results._replace(D=D[:0].copy(), L=L[:0].copy())  # only the parents need those


def _eliminate(
    nodes: ReducedBatch, start: int, stop: int, most_growth: float, staged: bool
) -> _RootFactors:
    """Eliminate the classes from ``start`` to ``stop``."""
    # The rows that have no basis go last. No reflector then touches a gap, and the permutation back
    # leaves it where it was. So the root restricts as the matrix does.
    D, U, _ = assembled(nodes, start, stop)
    size = D.shape[1]
    shuffle = np.eye(size, dtype=U.dtype)[np.argsort(~U.any(axis=2), axis=1, kind="stable")]
    L, P, angle = lq_of_stack(adjoint(shuffle @ U))
    k = L.shape[2]
    done, P = size - k, np.roll(P @ shuffle, -k, axis=1)
    rows, order, figures = rotated_cholesky(D, P, done, staged)
    if not np.isfinite(figures).all():
        raise NotDefiniteError
    if figures[1].max() > most_growth**2:
        raise _UnstableError

    # The root's columns take the same order as its rows, so its determinant keeps its sign.
    picks, kept = shuffle[:, k:], P[:, done:]
    if staged:
        picks = np.take_along_axis(picks, order[:, :done, None], axis=1)
        P = np.take_along_axis(P, order[:, :, None], axis=1)
    with np.errstate(all="ignore"):  # a singular matrix overflows, and is refused afterwards
        Q, W = adjoint(kept), adjoint(np.triu(rows[:, :done, :size]) @ P)
        V, E = kept if staged else rows[:, done:, size:], rows[:, :done, size:]
        if nodes.weights is not None:
            weights = nodes.weights[start:stop]
            undo = np.where(weights > 0, 1 / weights, 0)[:, :, None]
            Q, W, V, E = Q * undo, W * undo, V * weights[:, None], E * weights[:, None]
    G = -adjoint(rows[:, :done, done:size]) if staged else rows[:1, :0, :0]
    D = rows[:, done:, done:size]
    return _RootFactors(D, L, figures[0], angle, shuffle[:, :k], picks, Q, W, V, E, G)
