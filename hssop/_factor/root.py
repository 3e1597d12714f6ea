"""A square root of a positive definite system, and its inverse, by Cholesky's elimination."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from hssop._core.form import Array, Form, Run, adjoint
from hssop._core.jit import jit
from hssop._core.kinds import sum_over_nodes
from hssop._dense.definite import eliminate_rotated
from hssop._dense.rotate import lq
from hssop._dense.views import entry
from hssop._factor.assemble import Block
from hssop._factor.cholesky import NotDefiniteError
from hssop._factor.system import System
from hssop._factor.walk import Nodes, assembled, form_of, in_slabs, walk


class _UnstableError(Exception):
    """Without pivots and a third stage, solves would lose digits on these nodes."""


class Root(NamedTuple):
    """``W`` with ``W Wᴴ`` the matrix, its inverse, and ``det W = exp(logdet + i π angle)``."""

    form: Form
    inverse: Form
    logdet: float
    angle: float


class _Rooted(NamedTuple):
    D: Array  # of the remainder, whose bases are Lᴴ and L
    L: Array
    logdet: Array
    angle: Array
    kept: Array  # picks the coordinates passed up,
    done: Array  # and those eliminated
    Q: Array  # spans the former
    W: Array  # the root's columns for the latter
    V: Array
    E: Array
    G: Array  # empty if it is folded into V


def root(system: System, most_growth: float) -> Root:
    """``most_growth`` is as for `cholesky.inverse`."""
    (leaf, *_), *above = system.form.levels
    if leaf.size and not above and all(rows is None for rows in system.leaves[0]):
        return _dense_root(leaf.D[0])

    def backward(run: Run, e: _Rooted) -> Run:
        if e.G.size:
            return run.holding(adjoint(e.done), adjoint(e.kept), e.V, e.E, e.G)
        return run.holding(adjoint(e.done) @ e.E, adjoint(e.kept), e.V)

    def eliminate(nodes: Nodes) -> _Rooted:
        try:
            return _eliminate_run(nodes, most_growth, staged=False)
        except _UnstableError:
            return _eliminate_run(nodes, math.inf, staged=True)

    levels = list(walk(system, eliminate))
    runs = [each for level in levels for each in level]
    logdet = math.fsum([*(sum_over_nodes(run, e.logdet) for run, e in runs), system.logdet]) / 2
    angle = -math.fsum(sum_over_nodes(run, e.angle) % 2 for run, e in runs)
    forward = form_of(levels, lambda run, e: run.holding(e.W @ e.done, e.Q, e.kept))
    return Root(forward, form_of(levels, backward), logdet, angle)


def _dense_root(matrix: Array) -> Root:
    """For a tree of one leaf, where the rotations would take ten times the work."""
    routines: Any = scipy.linalg.get_lapack_funcs(("potrf", "trtri"), (matrix,))
    L, failed = routines[0](matrix, lower=True)
    if failed:
        raise NotDefiniteError
    inverse = routines[1](L, lower=True)[0]
    return Root(Form.dense(L), Form.dense(inverse), float(np.log(L.diagonal().real).sum()), 0.0)


def _eliminate_run(nodes: Nodes, most_growth: float, staged: bool) -> _Rooted:
    # Two kinds show the shape of each result, and whether the kinds share it.
    count = nodes.run.distinct
    results = _eliminate(nodes, 0, min(count, 2), most_growth, staged)
    if count > 2:
        results = _Rooted(
            *(a if len(a) == 1 else np.empty((count, *a.shape[1:]), a.dtype) for a in results)
        )

        def fill(start: int, stop: int) -> None:
            slab = _eliminate(nodes, start, stop, most_growth, staged)
            for output, values in zip(results, slab, strict=True):
                if len(output) > 1:
                    output[start:stop] = values

        in_slabs(nodes, fill)
    D, L = results.D, results.L
    nodes.leave(Block(*map(np.ascontiguousarray, (D, adjoint(L), L))))
    return results._replace(D=D[:0].copy(), L=L[:0].copy())  # only the parents need those


def _eliminate(nodes: Nodes, start: int, stop: int, most_growth: float, staged: bool) -> _Rooted:
    """For some kinds."""
    # With the rows that have no basis last, no reflector touches a dropped index, and the
    # permutation back leaves it in its place: the root then restricts as the matrix does.
    D, U, _ = assembled(nodes, start, stop)
    count, size, _ = D.shape
    shuffle = np.eye(size, dtype=U.dtype)[np.argsort(~U.any(axis=2), axis=1, kind="stable")]
    L, P, angle = lq(adjoint(shuffle @ U))
    k = L.shape[2]
    done, P = size - k, np.roll(P @ shuffle, -k, axis=1)
    rows, order = np.empty((count, size, 2 * size), D.dtype), np.empty((count, size * staged), int)
    figures = np.empty((2, count))
    _eliminate_each(rows, D @ adjoint(P), P, done, order, np.empty(size), figures)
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
    return _Rooted(D, L, figures[0], angle, shuffle[:, :k], picks, Q, W, V, E, G)


@jit
def _eliminate_each(
    rows: Array, half: Array, P: Array, done: int, order: Array, left: Array, figures: Array
) -> None:
    for i in range(len(rows)):
        figures[0, i], figures[1, i] = eliminate_rotated(
            rows[i], half[i], entry(P, i), done, order[i], left
        )
