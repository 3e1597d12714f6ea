"""Level-shared orthonormal generators at the kernel's own rank, from sampled rows and columns.

One basis serves a node's block row and block column, so ``V = Uᴴ``. A few jitted loops make a level.
"""

from dataclasses import dataclass

import numpy as np

from hssop._build.columns import Columns
from hssop._build.lags import Lags
from hssop._build.node import Node, skeletonize, whole
from hssop._build.sample import Sample
from hssop._core.form import REVERSED, Array, Form, Level, Run, adjoint, parentage
from hssop._dense.mirror import unfolded_basis
from hssop._dense.pivoting import pivoted_basis, residual_norm

_ROUNDING = 2  # a sampled column is not fitted within this many roundings of its entries,
_NOISE = 3  # nor within this many standard deviations of their noise
_IMBALANCE = 2  # even and odd vectors take turns, so neither have more than this past half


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


def compress(lags: Lags, leaf_size: int, effort: Effort) -> Form:
    """Build the form from the leaves up. A level has at most two distinct nodes."""
    compressor, n = _Compressor(lags, effort), lags.n
    levels: list[Level] = []
    nothing, runs = whole(0, lags.dtype), []
    for count, size in (n // leaf_size, leaf_size), (1, n % leaf_size):
        if count > 1 and size > 1 and lags.dtype.kind != "c":
            runs.append((count, [whole(size // 2, lags.dtype, REVERSED)] * 2))
        elif count and size:
            runs.append((count, [whole(size, lags.dtype), nothing]))
    while True:
        level, nodes, start = [], [], 0
        for count, family in runs:
            size = sum(child.size for child in family)
            # How far the run's nodes see to the left and to the right.
            reach = start + (count - 1) * size, n - start - size
            if len(family) == 1:
                node = family[0]._replace(even=None)
                U = np.eye(len(node.projector), dtype=lags.dtype)
                D = np.zeros_like(U)
            else:
                D, U, node = compressor.parent(*family, reach, leaf=not levels)
            level.append(Run(count, D[None], U[None], adjoint(U[None]), even=node.even))
            nodes.append(node)
            start += count * size
        levels.append(tuple(level))
        if nodes[0].size == n:
            return Form(tuple(levels))
        above = parentage([run.count for run in level])
        runs = [(count, [nodes[child.run] for child in family]) for count, family in above]


class _Compressor:
    def __init__(self, lags: Lags, effort: Effort) -> None:
        self._lags, self._effort = lags, effort
        self._columns = Columns(lags.n, lags.n if effort.exhaustive else min(effort.density, 4))
        # A feature at a short lag may need every column before it, and the rank can afford them.
        if near := [lag for lag in effort.focus if lag <= effort.max_rank]:
            self._columns.cover(max(near) + max(near) // 8)
        self._far = [lag for lag in effort.focus if lag > effort.max_rank]
        margin = _NOISE if effort.density <= 4 else _NOISE / 2
        self._noise = margin * effort.noise if effort.noise.any() else effort.noise[:0]

    def parent(
        self, first: Node, second: Node, reach: tuple[int, int], leaf: bool
    ) -> tuple[Array, Array, Node]:
        """Its ``D``, and an orthonormal ``U`` for its block row and column."""
        lags, effort, columns = self._lags, self._effort, self._columns
        size, rank = first.size + second.size, len(first.projector) + len(second.projector)
        # A node that sees to one side alone would only gain rank by its mirror image.
        mirrored = first is second and first.even is not None and all(reach) == any(reach)
        reach = (max(reach), 0) if mirrored else reach
        columns.focus(self._far, size)
        while True:
            left, right = (columns.within(side if rank else 0) for side in reach)
            distances = np.concatenate([left, right])
            sample = Sample(lags, first, second, mirrored, distances, len(left), coupled=not leaf)
            bases, pivots = self._bases(sample, rank >> mirrored)
            if sum(map(len, pivots)) == rank or not columns.refine(distances, len(left), pivots):
                break
        if mirrored:
            U, even = unfolded_basis(bases[0], bases[1], first.even or 0), len(pivots[0])
        else:
            U, even = bases[0].copy(), None
        D = lags.diagonal_block(size) if leaf else sample.coupling()
        return D, U, skeletonize(first, second, U, even, effort.density)

    def _bases(self, sample: Sample, rows: int) -> tuple[list[Array], list[Array]]:
        """For each of a sample's matrices, which share the rank that is allowed."""
        effort, bases, pivots = self._effort, [], []
        matrices = sample.columns(effort.allowed, self._noise, _ROUNDING * self._lags.precision)
        share = effort.max_rank // len(matrices) + _IMBALANCE
        for A in matrices:
            most = min(share, effort.max_rank - sum(map(len, pivots)))
            basis, found = pivoted_basis(A, 1.0, min(most + 1, rows), overwrite=True)
            if len(found) > most:
                raise RankExceededError(max(residual_norm(A, basis), 1.0))
            bases.append(basis[:rows])
            pivots.append(found)
        return bases, pivots
