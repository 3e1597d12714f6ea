"""ULV elimination, for any invertible system: only unitary maps and pivoted triangles.

A node rotates its rows so that all but ``k`` lose their coupling to the rest, then rotates its
unknowns so that those rows are triangular. Solving them gives ``s``. The node sends up what is left
of its right-hand side, and what ``s`` contributes to the other nodes' equations.

Row pivoting leaves the triangle well conditioned but for a diagonal scaling, so that multiplying by
its inverse is backward stable.
"""

import math
from typing import NamedTuple

import numpy as np

from hssop._core.form import Array, Form, Run, adjoint, block_diagonal
from hssop._dense.blocks import lq, solve_lower
from hssop._factor.walk import Block, Nodes, System, sums_by_run, walk


class _Eliminated(NamedTuple):
    """Each node's share of the determinant, and its matrices in the inverse's form."""

    logdet: Array
    angle: Array
    D: Array
    U: Array
    V: Array
    E: Array
    G: Array


def inverse(system: System) -> tuple[Form, float, float]:
    """The inverse, and ``det = exp(logdet + i π angle)`` as ``logdet`` and ``angle``."""
    levels = walk(system, lambda nodes: _eliminate(nodes, system.scale))
    runs = (tuple(Run(count, e.D, e.U, e.V, e.E, e.G) for count, e in level) for level in levels)
    logdets = [*sums_by_run(levels, lambda e: e.logdet), system.logdet]
    logdet = math.fsum(logdets) if np.isfinite(logdets).all() else -np.inf
    angle = math.fsum(turns % 2 for turns in sums_by_run(levels, lambda e: e.angle))
    return Form(tuple(runs)), logdet, angle


def _eliminate(nodes: Nodes, scale: float) -> tuple[Block, _Eliminated]:
    D, U, V = nodes.block
    rows = lq(adjoint(U))
    size, k = U.shape[1], rows.L.shape[2]
    T = rows.P @ D if k else np.broadcast_to(D, (max(len(D), len(U)), size, size))
    unknowns = lq(T[:, k:], pivot=True)
    Z = adjoint(unknowns.P)
    pivoted = np.take_along_axis(rows.P[:, k:], unknowns.order[:, :, None], axis=1)
    E = solve_lower(unknowns.L, pivoted)
    T, V = T[:, :k] @ Z, V @ Z
    done = size - k
    remainder = Block(T[:, :, done:], adjoint(rows.L), V[:, :, done:])

    # Contributions travel times `scale`, so that they have the units of the right-hand side.
    G = _stacked(-T[:, :, :done], scale * V[:, :, :done])
    if nodes.below:
        sides = [(child.D.shape[1], child.V.shape[1]) for child in nodes.below]
        is_side = np.concatenate([np.repeat([True, False], lengths) for lengths in sides])
        pick = np.eye(len(is_side), dtype=D.dtype)
        coupling = block_diagonal([child.U for child in nodes.below]) @ nodes.own.D
        rhs = pick[is_side] - (coupling / scale) @ pick[~is_side]
        E, F = E @ rhs, _stacked(rows.P[:, :k] @ rhs, nodes.own.V @ pick[~is_side])
    else:
        F = _stacked(rows.P[:, :k], np.zeros((1, *V.shape[1:]), D.dtype))
    if nodes.weights is not None:
        across = nodes.weights[:, None, :]
        E, F, Z = E * across, F * across, Z * nodes.weights[:, :, None]

    pivots = unknowns.L.diagonal(0, 1, 2)
    # The triangle stands above the k rows kept, and its own rows are permuted.
    swaps = k * done + _inversions(unknowns.order)
    angle = swaps + np.angle(pivots).sum(axis=1) / np.pi + unknowns.angle - rows.angle
    logdet = np.log(np.abs(pivots)).sum(axis=1)
    return remainder, _Eliminated(logdet, angle % 2, Z[:, :, :done], Z[:, :, done:], F, E, G)


def _stacked(top: Array, bottom: Array) -> Array:
    count = max(len(top), len(bottom))
    return np.concatenate(
        [np.broadcast_to(a, (count, *a.shape[1:])) for a in (top, bottom)], axis=1
    )


def _inversions(order: Array) -> Array:
    counts: Array = np.triu(order[:, :, None] > order[:, None, :]).sum(axis=(1, 2))
    return counts
