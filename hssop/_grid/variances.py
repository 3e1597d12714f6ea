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
from hssop._grid.downward import Visit, symmetries, walk_down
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
    return total / len(symmetries(factors))


def _explained_by_leaf(node: Node, blocks: Blocks) -> Array:
    """Return the variance that a tree of one leaf explains at each point."""
    lags, own = node.level.lags, node.parts[2]
    observed, places = own.needed(lags), node.places[2]
    explained, step = np.empty(len(lags)), max(_BATCH // len(observed), 256)
    for first in range(0, len(lags), step):
        block = own.from_needed(blocks.between(observed, lags[first : first + step]), axis=0)
        W = np.empty_like(block)
        W[places] = block
        node.transform(W, lambda done, X: done.left.apply(X))
        explained[first : first + step] = np.vecdot(W.T, W.T)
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
    W = _whitened_cross_covariance(N, own, parts[2], Schur.plain(np.diag(noise).T), slice(None))
    if not children:
        return N.diagonal() - np.vecdot(W.T, W.T), []
    if len(W):
        N = _schur_complement(N, W)

    # Each child is conditioned on its sibling. The separator's points go with the second child.
    W = _whitened_cross_covariance(N, second, parts[1], children[1], first)
    given_second, rest = _schur_complement(N[first, first], W), slice(second.start, None)
    W = _whitened_cross_covariance(N, first, parts[0], children[0], rest)
    given_first = _schur_complement(N[rest, rest], W)

    child, separator = slice(0, node.level.inherited), slice(node.level.inherited, None)
    if len(variances := given_first.diagonal()[separator]):
        W = _whitened_cross_covariance(given_first, child, parts[1], children[1], separator)
        variances = variances - np.vecdot(W.T, W.T)
    return variances, [given_second, np.asfortranarray(given_first[child, child])]


def _whitened_cross_covariance(
    N: Array, points: slice, basis: Basis, block: Schur, targets: slice
) -> Array:
    """Return ``U⁻ᵀ C``, where some rows have the covariance ``Uᵀ U``, and ``C`` with ``targets``.

    The rows have that ``basis`` on those ``points``, and their own ``block`` is not part of ``N``.
    """
    cross, single = basis.combine_columns(N[:, points]), len(basis.points)
    block.copy_to(U := np.empty((basis.size,) * 2, order="F"), np.arange(basis.size))
    on_points = cross.T.take(points.start + basis.points, axis=1).T
    U[:single] += on_points if basis.scales is None else on_points * basis.scales[:, None]
    if basis.dense.size:  # unlike `Basis.combine_rows`, this skips the lower left block
        blocked.add_product(U[single:, single:], 1.0, basis.dense, cross[points, single:], True)
    if not blocked.cholesky(U):
        raise not_definite()
    blocked.substitute(U, W := adjoint_copy(cross[targets]), adjoint=True)
    return W


def _schur_complement(N: Array, W: Array) -> Array:
    """Return ``N - Wᵀ W``, with both triangles."""
    blocked.subtract_gram(result := N.copy("F"), W)
    loops.fill_lower_triangle(result)
    return result
