"""The posterior variance at every point of a grid, observed or not, in one pass down the tree.

The observations outside a box explain a part of the covariance within it. Since the outside sees
the box only through its skeleton, that part is one matrix on the skeleton. A child's is its
parent's, and what its sibling and the separator explain of the rest.
"""

from collections.abc import Sequence

import numpy as np

from hssop._dense import blocked
from hssop._entries.lag_table import LagTable
from hssop._grid import loops
from hssop._grid.blocks import Blocks
from hssop._grid.downward import Visit, walk_down
from hssop._grid.factors import GridFactors
from hssop._grid.loops import Labels
from hssop._grid.nodes import Node, Schur
from hssop._grid.skeletons import Level
from hssop._runtime.arrays import Array
from hssop._runtime.memo import Memo
from hssop._structures.accuracy import not_definite

_BATCH = 1 << 22  # the covariances with unobserved points that a lone leaf makes at a time


def posterior_variances(factors: GridFactors, signal: LagTable, nugget: float) -> Array:
    """``factors`` are those of the real signal plus the nugget, and have kept their ``schurs``."""
    blocks, shared = Blocks(signal, factors.unit, signal.dtype), Memo()
    prior = signal.diagonal.real / factors.unit

    def visit(at: Visit, explained: Array) -> tuple[Array, Sequence[Array]]:
        node, level = at.batch.node, at.batch.node.level
        if len(factors.levels) == 1:
            return prior - _explained_by_leaf(node, blocks), []
        shared.pop(at.depth + 1)
        N = _on_active_points(explained, level, shared.get(at.depth, level.interpolation))
        for i, j in np.ndindex(3, 3):
            if i != j or i == 2:
                rows, columns = level.parts[i], level.parts[j]
                N[rows, columns] += blocks.between(level.lags[rows], level.lags[columns])
        scales = node.parts[2].scales
        noise = node.diagonal + nugget / factors.unit * (1 if scales is None else scales**2)
        children = [factors.schurs[at.depth - 1][i] for i in at.batch.children]
        return _condition(node, N, children, noise)

    return np.asarray(walk_down(factors, np.empty((0, 0), order="F"), visit) * factors.unit)


def _explained_by_leaf(node: Node, blocks: Blocks) -> Array:
    """Return the variance that a tree of one leaf explains at each point."""
    lags, own = node.level.lags, node.parts[2]
    observed, places = own.needed(lags), node.places[2]
    explained, step = np.empty(len(lags)), max(_BATCH // len(observed), 256)
    for first in range(0, len(lags), step):
        block = own.from_needed(blocks.between(observed, lags[first : first + step]), axis=0)
        gains = np.empty_like(block)
        gains[places] = block
        node.transform(gains, lambda done, X: done.left.apply(X))
        explained[first : first + step] = np.vecdot(gains.T, gains.T)
    return explained


def _on_active_points(explained: Array, level: Level, T: Array) -> Array:
    """Interpolate a matrix on the skeleton to all the active points, and negate it."""
    rank, size = len(T), len(level.points)
    M = np.zeros((size, size), order="F")
    np.negative(explained, out=M[:rank, :rank])
    blocked.add_product(M[:rank, rank:], 1.0, M[:rank, :rank], T)
    blocked.add_product(M[rank:, rank:], 1.0, T, M[:rank, rank:], adjoint=True)
    loops.fill_lower_triangle(M)
    result, every = np.empty_like(M), Labels.plain(np.arange(size))
    places = np.concatenate([level.skeleton, level.redundant])
    loops.copy_entries(M[:, :, None], every, every, result, places, places)
    return result


def _condition(
    node: Node, N: Array, children: Sequence[Schur], noise: Array
) -> tuple[Array, list[Array]]:
    """Return the variances at the box's own points, and what is explained in each child.

    ``N`` is the covariance of the active points given the outside, less each child's own prior.
    """
    active, counts = node.level.parts, [part.size for part in node.parts]
    # With the separator in the middle, the rows outside either child are adjacent.
    first, own = slice(counts[0]), slice(counts[0], counts[0] + counts[2])
    rows = first, slice(own.stop, node.size), own
    cross, A = np.empty((node.size, len(N)), order="F"), np.zeros((node.size,) * 2, order="F")
    for part, points, some in zip(node.parts, active, rows, strict=True):
        cross[some] = part.combine_columns(N[:, points]).T
    for child, some in zip(children, rows, strict=False):
        child.copy_to(A, np.arange(node.size)[some])
    for part, points, some in zip(node.parts, active, rows, strict=True):
        A[: some.stop, some] += part.combine_columns(cross[: some.stop, points])
    diagonal = np.arange(node.size)[own]
    A[diagonal, diagonal] += noise

    def gains(given: slice, points: slice) -> Array:
        if not blocked.cholesky(U := A[given, given].copy("F")):
            raise not_definite()
        blocked.substitute(U, result := cross[given, points].copy("F"), adjoint=True)
        return result

    passed = []
    for points, others in zip(active, (slice(own.start, None), slice(own.stop)), strict=False):
        if children:
            blocked.subtract_gram(left := N[points, points].copy("F"), gains(others, points))
            loops.fill_lower_triangle(left)
            passed.append(np.negative(left, out=left))
    variances = N.diagonal()[active[2]]
    if len(variances):
        seen = gains(slice(None), active[2])
        variances = variances - np.vecdot(seen.T, seen.T)
    return variances, passed
