"""Level-shared orthonormal generators at the kernel's own rank, from sampled rows and columns.

One basis serves a node's block row and block column, so ``V = Uᴴ``. A node is known only on a few
*skeleton* rows, from which a projector recovers the coordinates of any vector in its basis.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hssop._build.columns import Columns
from hssop._build.lags import Lags
from hssop._build.profile import octave
from hssop._core.form import Array, Form, Level, Run, adjoint, block_diagonal, parentage
from hssop._core.jit import jit, squared
from hssop._dense.pivoting import pivoted_basis, residual_norm

_ROUNDING = 2  # a sampled column is not fitted within this many roundings of its entries,
_NOISE = 3  # nor within this many standard deviations of their noise


class RankExceededError(Exception):
    """A node needs more than ``max_rank`` vectors. The argument is its error, in tolerances."""


@dataclass(frozen=True)
class Effort:
    """What one attempt at compression aims for, and how hard it looks."""

    allowed: Array  # the error allowed in each octave of lags, as a 2-norm
    noise: Array  # the noise in each octave, which is not to be fitted
    max_rank: int
    density: int = 1
    exhaustive: bool = False
    focus: tuple[int, ...] = ()


@dataclass(frozen=True)
class _Node:
    size: int
    rows: Array
    basis: Array  # on those rows
    projector: Array


def compress(lags: Lags, leaf_size: int, effort: Effort) -> Form:
    """Build the form from the leaves up. A level has at most two distinct nodes."""
    columns = Columns(lags.n, lags.n if effort.exhaustive else min(effort.density, 4))
    # A feature at a short lag may need every column before it, and the rank can afford them.
    if near := [lag for lag in effort.focus if lag <= effort.max_rank]:
        columns.cover(max(near) + max(near) // 8)
    n = lags.n
    levels: list[Level] = []
    shapes = (n // leaf_size, leaf_size), (1, n % leaf_size)
    runs = [(count, [_leaf(size, lags)]) for count, size in shapes if count and size]
    while True:
        level, nodes, start = [], [], 0
        for count, family in runs:
            joined = _join(family)
            # How far the run's nodes see to the left and to the right.
            reach = start + (count - 1) * joined.size, n - start - joined.size
            if levels and len(family) == 1:
                transfer, node = np.eye(len(joined.projector), dtype=lags.dtype), joined
            else:
                transfer = _transfer(lags, joined, reach, effort, columns)
                node = _skeletonize(joined, transfer, effort.density)
            D = _coupling(lags, family) if levels else lags.diagonal_block(joined.size)
            level.append(Run(count, D[None], transfer[None], adjoint(transfer[None])))
            nodes.append(node)
            start += count * joined.size
        levels.append(tuple(level))
        if nodes[0].size == n:
            return Form(tuple(levels))
        above = parentage([run.count for run in level])
        runs = [(count, [nodes[run] for run, _ in family]) for count, family in above]


def _leaf(size: int, lags: Lags) -> _Node:
    identity = np.eye(size, dtype=lags.dtype)
    return _Node(size, np.arange(size), identity, identity)


def _join(family: Sequence[_Node]) -> _Node:
    if len(family) == 1:
        return family[0]
    left, right = family
    return _Node(
        left.size + right.size,
        np.concatenate([left.rows, left.size + right.rows]),
        block_diagonal([left.basis[None], right.basis[None]])[0],
        block_diagonal([left.projector[None], right.projector[None]])[0],
    )


def _coupling(lags: Lags, family: Sequence[_Node]) -> Array:
    """The blocks ``B`` between two siblings, read off the kernel at their skeleton rows."""
    ranks = [len(node.projector) for node in family]
    D = np.zeros((sum(ranks), sum(ranks)), lags.dtype)
    if len(family) == 2:
        left, right = family
        samples = lags(left.size + right.rows[:, None] - left.rows)
        # Both sides take the same arithmetic, so the form keeps any symmetry exactly.
        B = right.projector @ samples @ adjoint(left.projector)
        D[ranks[0] :, : ranks[0]], D[: ranks[0], ranks[0] :] = B[0], adjoint(B[-1])
    return D


def _transfer(
    lags: Lags, node: _Node, reach: tuple[int, int], effort: Effort, columns: Columns
) -> Array:
    """An orthonormal basis, in the children's coordinates, for the node's block row and column."""
    if not (max(reach) and len(node.projector)):
        return node.projector[:, :0]
    columns.focus([lag for lag in effort.focus if lag > effort.max_rank], node.size)
    while True:
        left, right = columns.within(reach[0]), columns.within(reach[1])
        A = _scaled_columns(lags, node, left, right, effort)
        basis, pivots = pivoted_basis(A, 1.0, effort.max_rank + 1)
        if len(pivots) > effort.max_rank:
            raise RankExceededError(residual_norm(A, basis))
        if len(pivots) == len(A):
            return basis
        side, column = np.divmod(pivots, len(left) + len(right))
        if not columns.refine(
            np.concatenate([left, right])[column], 2 * side + (column < len(left))
        ):
            return basis


def _scaled_columns(lags: Lags, node: _Node, left: Array, right: Array, effort: Effort) -> Array:
    """Sampled columns in the children's coordinates, each in units of the error it may keep."""
    rows, distances = node.rows[:, None], np.concatenate([left, right])
    at = np.concatenate([rows + left, (node.size - 1 - rows) + right], axis=1)
    values = lags(at)
    if values.dtype.kind == "c":
        values.imag[:, :, len(left) :] *= -1
    gains = np.square(np.abs(node.projector)).sum(axis=0)
    variance = np.zeros((len(values), len(distances)))
    if effort.noise.any():
        margin = _NOISE if effort.density <= 4 else _NOISE / 2
        variance += margin**2 * (gains @ np.square(effort.noise)[octave(at)])
    A = np.empty((len(node.projector), *variance.shape), values.dtype)
    np.matmul(node.projector, values, out=A.swapaxes(0, 1))
    gains *= (_ROUNDING * lags.precision) ** 2
    _divide_by_allowance(A, values, gains, variance, distances, node.size, effort.allowed)
    return A.reshape(len(A), -1)


@jit
def _divide_by_allowance(
    A: Array, values: Array, gains: Array, variance: Array, distances: Array, size: int,
    allowed: Array,
) -> None:  # fmt: skip
    """Divide each column by the larger of its share of the tolerance and its noise."""
    for side in range(len(values)):
        scale = variance[side]
        for i in range(len(gains)):
            for j in range(len(scale)):
                scale[j] += gains[i] * squared(values[side, i, j])
        for j, distance in enumerate(distances):
            # A column stands for all in its octave, and its error recurs in each node that sees it.
            repeats = distance * max(distance / size, 1.0)
            # A near column answers to a small block's norm, or a huge node would blur its entries.
            block = max(float(distance), min(float(size), 1024.0 * distance))
            share = allowed[math.frexp(block)[1]] / math.sqrt(repeats)
            scale[j] = 1 / max(share, math.sqrt(scale[j]))
        for i in range(len(A)):
            for j in range(len(scale)):
                A[i, side, j] *= scale[j]


def _skeletonize(node: _Node, transfer: Array, density: int) -> _Node:
    """Keep rows that determine the new basis well; a denser attempt adds more, to average noise."""
    rank = transfer.shape[1]
    basis = node.basis @ transfer
    if not rank:
        return _Node(node.size, node.rows[:0], basis[:0], basis[:0])
    weights = _row_weights(node.rows, node.size, basis)
    keep = np.sort(pivoted_basis(basis.T * weights, 0.0, rank)[1])
    if density == 1:
        projector = np.linalg.inv(weights[keep, None] * basis[keep]) * weights[keep]
        return _Node(node.size, node.rows[keep], basis[keep], projector)
    wanted = min(len(basis), density**2 * (min(rank, 64) // 4 + 4))
    keep = np.union1d(keep, np.linspace(0, len(basis) - 1, wanted).astype(int))
    rows, basis = node.rows[keep], basis[keep]
    weights = _row_weights(rows, node.size, basis)
    Q, R = np.linalg.qr(weights[:, None] * basis)
    return _Node(node.size, rows, basis, np.linalg.solve(R, adjoint(Q) * weights))


def _row_weights(rows: Array, size: int, basis: Array) -> Array:
    weights = np.empty(len(rows))
    _weigh_rows(rows, size, np.ascontiguousarray(basis), weights)
    return weights


@jit
def _weigh_rows(rows: Array, size: int, basis: Array, weights: Array) -> None:
    """The root of how many rows each stands for: its neighbours, as far as its leverage allows."""
    for i in range(len(rows)):
        start = (rows[i - 1] + rows[i]) / 2 if i else -0.5
        stop = (rows[i] + rows[i + 1]) / 2 if i + 1 < len(rows) else size - 0.5
        leverage = 0.0
        for value in basis[i]:
            leverage += squared(value)
        weights[i] = 1 / math.sqrt(max(1 / (stop - start), leverage))
