"""Level-shared orthonormal generators at the kernel's own rank, from sampled rows and columns.

One basis serves a node's block row and block column, so ``V = Uᴴ``. A node is known only on a few
*skeleton* rows, from which a projector recovers the coordinates of any vector in its basis.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hssop._build import columns
from hssop._build.lags import Lags
from hssop._build.pivoting import pivoted_basis
from hssop._build.profile import octave
from hssop._core.form import Array, Form, Run, adjoint, block_diagonal, parentage

_ROUNDING = 2  # a sampled column is not fitted within this many roundings of its entries,
_NOISE = 3  # nor within this many standard deviations of their noise


class RankExceededError(Exception):
    """A node needs more than ``max_rank`` basis vectors."""


@dataclass(frozen=True)
class Effort:
    """What one attempt at compression aims for, and how hard it looks."""

    allowed: Array  # the error allowed in each octave of lags, as a 2-norm
    noise: Array  # the noise in each octave, which is not to be fitted
    max_rank: int
    density: int = 1
    focus: tuple[int, ...] = ()


@dataclass(frozen=True)
class _Node:
    size: int
    rows: Array
    basis: Array  # on those rows
    projector: Array


def compress(lags: Lags, leaf_size: int, effort: Effort) -> Form:
    """Build the form from the leaves up. A level has at most two distinct nodes."""
    rng = np.random.default_rng(effort.density)
    n, levels = lags.n, []
    count, rest = divmod(n, leaf_size)
    runs = []
    for count, size in (count, leaf_size), (1, rest):
        if count and size:
            runs.append((count, [_leaf(size, lags)]))
    while True:
        level, nodes, start = [], [], 0
        for count, family in runs:
            joined = _join(family)
            # How far the run's nodes see to the left and to the right.
            reach = start + (count - 1) * joined.size, n - start - joined.size
            if levels and len(family) == 1:
                transfer, node = np.eye(len(joined.projector), dtype=lags.dtype), joined
            else:
                transfer = _transfer(lags, joined, reach, effort, rng)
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
    lags: Lags, node: _Node, reach: tuple[int, int], effort: Effort, rng: np.random.Generator
) -> Array:
    """An orthonormal basis, in the children's coordinates, for the node's block row and column."""
    if not (max(reach) and len(node.projector)):
        return node.projector[:, :0]
    edges = [columns.shells(node.size, far, effort.focus, effort.density) for far in reach]
    while True:
        blocks, owners = [], []
        for end, rows in enumerate([node.rows, node.size - 1 - node.rows]):
            distances, shells = columns.distances(edges[end], rng)
            samples = _scaled_columns(lags, node, rows, distances, bool(end), effort)
            blocks += list(samples)
            owners += [2 * shells + end] * len(samples)
        A = np.hstack(blocks)
        basis, pivots = pivoted_basis(A, 1.0, effort.max_rank + 1)
        if len(pivots) > effort.max_rank:
            raise RankExceededError
        shells, ends = np.divmod(np.concatenate(owners)[pivots], 2)
        hiding = [columns.exhausted(edges[end], shells[ends == end]) for end in (0, 1)]
        if len(pivots) == len(A) or not any(which.any() for which in hiding):
            return basis
        edges = [columns.split(edges[end], hiding[end], 4) for end in (0, 1)]


def _scaled_columns(
    lags: Lags, node: _Node, rows: Array, distances: Array, right: bool, effort: Effort
) -> Array:
    """Sampled columns in the children's coordinates, each in units of the error it may keep."""
    at = rows[:, None] + distances
    values = lags(at)
    projected = node.projector @ (values.conj() if right else values)
    # A column stands for all in its octave, and its error recurs in every node that sees them.
    repeats = distances * np.maximum(distances / node.size, 1)
    allowed = effort.allowed[octave(np.maximum(distances, node.size))] / np.sqrt(repeats)
    gains = np.square(np.abs(node.projector)).sum(axis=0)
    variance = (_ROUNDING * lags.precision) ** 2 * (gains @ np.square(np.abs(values)))
    if effort.noise.any():
        variance += _NOISE**2 * (gains @ np.square(effort.noise)[octave(at)])
    scaled: Array = projected / np.maximum(allowed, np.sqrt(variance))[:, None]
    return scaled


def _skeletonize(node: _Node, transfer: Array, density: int) -> _Node:
    """Keep rows that determine the new basis well; a denser attempt adds more, to average noise."""
    rank = transfer.shape[1]
    basis = node.basis @ transfer
    if not rank:
        return _Node(node.size, node.rows[:0], basis[:0], basis[:0])
    leverage = np.square(np.abs(basis)).sum(axis=1)
    weights = _row_weights(node.rows, node.size, leverage)
    keep = np.zeros(len(basis), bool)
    keep[pivoted_basis((weights[:, None] * basis).T, 0.0, rank)[1]] = True
    if density > 1:
        spare = np.flatnonzero(~keep)
        wanted = min(len(spare), density**2 * (min(rank, 64) // 4 + 4))
        keep[spare[np.linspace(0, len(spare) - 1, wanted).astype(int)]] = True
    rows, basis = node.rows[keep], basis[keep]
    weights = _row_weights(rows, node.size, leverage[keep])
    Q, R = np.linalg.qr(weights[:, None] * basis)
    return _Node(node.size, rows, basis, np.linalg.solve(R, adjoint(Q) * weights))


def _row_weights(rows: Array, size: int, leverage: Array) -> Array:
    """The root of how many rows each stands for: its neighbours, as far as the basis allows."""
    ends = np.concatenate([[-0.5], (rows[:-1] + rows[1:]) / 2, [size - 0.5]])
    weights: Array = np.maximum(1 / (ends[1:] - ends[:-1]), leverage) ** -0.5
    return weights
