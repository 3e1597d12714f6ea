"""Symmetric elimination of a positive definite system: its inverse, and its square root.

Each node rotates its basis into its first ``k`` coordinates and Cholesky-eliminates the others.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from hssop._core.form import Array, Form, Run, adjoint
from hssop._dense.blocks import eliminate_definite, lq, pivot_order
from hssop._factor.walk import Block, Nodes, System, UnstableError, sums_by_run, walk


class NotDefiniteError(Exception):
    """A pivot is not positive."""


class _Step(NamedTuple):
    remainder: Block
    T: Array
    E: Array
    logdet: Array
    growth: float


def _step(D: Array, P: Array, L: Array) -> _Step:
    """For a node whose basis is ``(L P[:k])ᴴ``."""
    k = L.shape[2]
    rows, growth = eliminate_definite(D, P, k)
    T, E = rows[:, :, : D.shape[1]], rows[:, :, D.shape[1] :]
    logdet = 2 * np.log(T.diagonal(0, 1, 2)[:, k:].real).sum(axis=1)
    if not (growth < np.inf and np.isfinite(logdet).all()):
        raise NotDefiniteError
    return _Step(Block(T[:, :k, :k], adjoint(L), L), T, E, logdet, growth)


def _reordered(stack: Array, rows: Array) -> Array:
    return np.take_along_axis(stack, rows[:, :, None], axis=1)


def _weighted(stack: Array, nodes: Nodes) -> Array:
    return stack if nodes.weights is None else stack * nodes.weights[:, None, :]


class _Inverted(NamedTuple):
    logdet: Array
    V: Array
    E: Array
    H: Array  # empty if it is folded into V


def inverse(system: System, most_growth: float) -> tuple[Form, float]:
    """The inverse and the log-determinant.

    Folding a node's substitutions into its bases makes a solve half again as fast, at a backward
    error of about ``eps * growth / 8``. A run that exceeds ``most_growth`` keeps them apart and
    pivots, which is as stable as substitution itself.
    """

    def folded(nodes: Nodes) -> tuple[Block, _Inverted]:
        rotation = lq(adjoint(nodes.block.U))
        step, k = _step(nodes.block.D, rotation.P, rotation.L), rotation.L.shape[2]
        if step.growth > most_growth:
            raise UnstableError
        E = _weighted(step.E, nodes)
        return step.remainder, _Inverted(step.logdet, E[:, :k], E[:, k:], E[:1, :0, :0])

    def staged(nodes: Nodes) -> tuple[Block, _Inverted]:
        rotation = lq(adjoint(nodes.block.U))
        D, k = nodes.block.D, rotation.L.shape[2]
        step = _step(D, _reordered(rotation.P, pivot_order(D, rotation.P, k)), rotation.L)
        V, E = _weighted(rotation.P[:, :k], nodes), _weighted(step.E[:, k:], nodes)
        return step.remainder, _Inverted(step.logdet, V, E, -step.T[:, k:, :k])

    def run(count: int, e: _Inverted) -> Run:
        coupling = (adjoint(e.H), e.H) if e.H.size else ()
        return Run(count, adjoint(e.E), adjoint(e.V), e.V, e.E, *coupling)

    levels = walk(system, folded, careful=staged)
    form = Form(tuple(tuple(run(*kept) for kept in level) for level in levels))
    return form, math.fsum([*sums_by_run(levels, lambda e: e.logdet), system.logdet])


class Root(NamedTuple):
    """``W`` with ``W Wᴴ`` the matrix, its inverse, and ``det W = exp(logdet + i π angle)``."""

    form: Form
    inverse: Form
    logdet: float
    angle: float


class _Rooted(NamedTuple):
    logdet: Array
    angle: Array
    shuffle: Array
    Q: Array  # spans the coordinates passed up
    W: Array  # the root's columns for those eliminated
    V: Array
    E: Array
    G: Array  # empty if it is folded into V


def _dense_root(matrix: Array) -> Root:
    """For a tree of one leaf, where `root`'s rotations would take ten times the work."""
    routines: Any = scipy.linalg.get_lapack_funcs(("potrf", "trtri"), (matrix,))
    L, failed = routines[0](matrix, lower=True)
    if failed:
        raise NotDefiniteError
    inverse = routines[1](L, lower=True)[0]
    return Root(Form.dense(L), Form.dense(inverse), float(np.log(L.diagonal().real).sum()), 0.0)


def root(system: System, most_growth: float) -> Root:
    """``most_growth`` is as for `inverse`."""
    (leaf, *_), *above = system.form.levels
    if leaf.size and not above and system.weights is None and system.extra is None:
        return _dense_root(leaf.D[0])

    def eliminate(nodes: Nodes, staged: bool = False) -> tuple[Block, _Rooted]:
        # With the rows that have no basis last, no reflector touches a dropped index, and the
        # permutation back leaves it in its place: the root then restricts as the matrix does.
        D, U, _ = nodes.block
        order = np.argsort(~U.any(axis=2), axis=1, kind="stable")
        shuffle = np.eye(U.shape[1], dtype=U.dtype)[order]
        rotation = lq(adjoint(shuffle @ U))
        D, P, k = shuffle @ D @ adjoint(shuffle), rotation.P, rotation.L.shape[2]
        rows = pivot_order(D, P, k) if staged else np.arange(P.shape[1])[None]
        P = _reordered(P, rows)
        step = _step(D, P, rotation.L)
        if step.growth > most_growth and not staged:
            raise UnstableError
        P, E = P @ shuffle, _weighted(step.E @ shuffle, nodes)
        V, G = (_weighted(P, nodes), -adjoint(step.T[:, k:, :k])) if staged else (E, E[:1, :0, :0])
        lower = adjoint(np.concatenate([step.T[:, k:, :k], np.triu(step.T[:, k:, k:])], axis=2))
        Q, W = adjoint(P[:, :k]), adjoint(P) @ lower
        if nodes.weights is not None:
            undo = np.where(nodes.weights > 0, 1 / nodes.weights, 0)[:, :, None]
            Q, W = Q * undo, W * undo
        # The root's columns take the same order as its rows, so its determinant keeps its sign.
        shuffle = _reordered(shuffle, rows)
        return step.remainder, _Rooted(
            step.logdet, rotation.angle, shuffle, Q, W, V[:, :k], E[:, k:], G
        )

    levels = walk(system, eliminate, careful=partial(eliminate, staged=True))
    forward, backward = [], []
    for level in levels:
        pairs = []
        for count, e in level:
            kept, done = np.split(e.shuffle, [e.Q.shape[2]], axis=1)
            if e.G.size:
                back = Run(count, adjoint(done), adjoint(kept), e.V, e.E, e.G)
            else:
                back = Run(count, adjoint(done) @ e.E, adjoint(kept), e.V)
            pairs.append((Run(count, e.W @ done, e.Q, kept), back))
        forward.append(tuple(run for run, _ in pairs))
        backward.append(tuple(run for _, run in pairs))
    logdet = math.fsum([*sums_by_run(levels, lambda e: e.logdet), system.logdet]) / 2
    angle = -math.fsum(turns % 2 for turns in sums_by_run(levels, lambda e: e.angle))
    return Root(Form(tuple(forward)), Form(tuple(backward)), logdet, angle)
