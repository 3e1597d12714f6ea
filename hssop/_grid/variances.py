"""The posterior variance at every point of a grid, observed or not, in one pass down the tree.

The observations outside a box change the covariance within it. Since the outside sees the box only
through its skeleton, that change is one matrix on the skeleton. A child's is its parent's, less
what the separator and its sibling explain.
"""

from collections.abc import Sequence

import numpy as np

from hssop._dense import blocked
from hssop._entries.lag_table import LagTable
from hssop._grid import loops
from hssop._grid.blocks import Blocks, adjoint_copy
from hssop._grid.downward import Visit, mirrors, walk_down
from hssop._grid.factors import GridFactors
from hssop._grid.nodes import Basis, Node, Schur
from hssop._grid.skeletons import Level
from hssop._runtime import progress
from hssop._runtime.arrays import Array
from hssop._structures.accuracy import not_definite

_BATCH = 1 << 22  # the covariances with unobserved points that a lone leaf makes at a time


def posterior_variances(factors: GridFactors, signal: LagTable, nugget: float) -> Array:
    """``factors`` are those of the real signal plus the nugget, and have kept their ``schurs``."""
    blocks, prior = Blocks(signal, factors.unit, signal.dtype), signal.diagonal.real / factors.unit

    def visit(at: Visit, change: Array) -> tuple[Array, Sequence[Array]]:
        node, level = at.batch.node, at.batch.node.level
        if len(factors.levels) == 1:
            return prior - _explained_by_leaf(node, blocks), []
        N = _on_active_points(change, level)
        for i, j in np.ndindex(3, 3):
            if i != j or i == 2:
                rows, columns = level.parts[i], level.parts[j]
                N[rows, columns] += blocks.between(level.lags[rows], level.lags[columns])
        scales = node.parts[2].scales
        noise = node.diagonal + nugget / factors.unit * (1 if scales is None else scales**2)
        children = [factors.schurs[at.depth - 1][i] for i in at.batch.children]
        return _condition(node, N, children, noise)

    with progress.shown("the variances", _work(factors)):
        return np.asarray(walk_down(factors, np.empty((0, 0), order="F"), visit) * factors.unit)


def _work(factors: GridFactors) -> float:
    """Estimate the multiply-adds in the pass."""
    nodes = [(batch.node, len(batch.boxes)) for level in factors.levels for batch in level]
    total = sum(count * len(node.level.points) * node.size**2 / 2 for node, count in nodes)
    return total / len(mirrors(factors))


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


def _on_active_points(on_skeleton: Array, level: Level) -> Array:
    """Interpolate a symmetric matrix from the skeleton to all the active points."""
    N = np.empty((len(level.points),) * 2, order="F")
    kept, rest = level.skeleton, level.redundant
    loops.place(on_skeleton, N, kept, kept)
    loops.place(across := level.times_interpolation(on_skeleton), N, kept, rest)
    loops.place(down := adjoint_copy(across), N, rest, kept)
    loops.place(level.times_interpolation(down), N, rest, rest)
    return N


def _condition(
    node: Node, N: Array, children: Sequence[Schur], noise: Array
) -> tuple[Array, list[Array]]:
    """Return the variances at the box's own points, and the change in each child's covariance.

    ``N`` is the covariance of the active points given the outside, less each child's own prior.
    """
    (first, second, own), parts = node.level.parts, node.parts
    gains = _gains(N, own, parts[2], Schur.plain(np.diag(noise).T), slice(None))
    if not children:
        return N.diagonal() - np.vecdot(gains.T, gains.T), []
    if len(gains):
        N = _less_gram(N, gains)
    in_first = _less_gram(N[first, first], _gains(N, second, parts[1], children[1], first))
    rest = slice(second.start, None)
    N = _less_gram(N[rest, rest], _gains(N, first, parts[0], children[0], rest))
    second, own = first, slice(first.stop, None)  # their places in what is left
    if len(variances := N.diagonal()[own]):
        gains = _gains(N, second, parts[1], children[1], own)
        variances = variances - np.vecdot(gains.T, gains.T)
    return variances, [in_first, N[second, second]]


def _gains(N: Array, points: slice, basis: Basis, block: Schur, targets: slice) -> Array:
    """Return the covariance of some rows with the ``targets``, once those rows are whitened.

    The rows have that ``basis`` on those ``points``, and their own ``block`` is not part of ``N``.
    """
    cross, single = basis.combine_columns(N[:, points]), len(basis.points)
    block.copy_to(U := np.empty((basis.size,) * 2, order="F"), np.arange(basis.size))
    on_points = cross.T.take(points.start + basis.points, axis=1).T
    U[:single] += on_points if basis.scales is None else on_points * basis.scales[:, None]
    if basis.dense.size:  # only the upper triangle is needed
        blocked.add_product(U[single:, single:], 1.0, basis.dense, cross[points, single:], True)
    if not blocked.cholesky(U):
        raise not_definite()
    blocked.substitute(U, gains := adjoint_copy(cross[targets]), adjoint=True)
    return gains


def _less_gram(N: Array, gains: Array) -> Array:
    blocked.subtract_gram(result := N.copy("F"), gains)
    loops.fill_lower_triangle(result)
    return result
