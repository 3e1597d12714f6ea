"""Level-shared orthonormal generators at the kernel's own rank, from sampled rows and columns.

One basis serves a node's block row and block column, so ``V = Uᴴ``. A node takes four jitted loops:
one lists the lags to read, one projects their values, one pivots, and one makes the node.
"""

from dataclasses import dataclass

import numpy as np

from hssop._build.columns import Columns
from hssop._build.lags import Lags
from hssop._build.node import Node, invert, skeletonize, skeletonize_in_pairs, whole
from hssop._build.sample import couple, list_lags, project
from hssop._core.form import NOT_MIRRORED, REVERSED, Array, Form, Level, Run, adjoint, parentage
from hssop._core.jit import jit, keep_small, subroutine
from hssop._dense.mirror import assign_image, unfold_basis
from hssop._dense.pivoting import Bases, padded, pivoted_bases, residual_norm
from hssop._dense.small import (
    SET,
    add,
    adjoint_product,
    assign,
    assign_identity,
    product,
    spectral_norm,
)
from hssop._dense.views import block, entry, row

_ROUNDING = 2  # a sampled column is not fitted within this many roundings of its entries,
_NOISE = 3  # nor within this many standard deviations of their noise
_IMBALANCE = 2  # even and odd vectors alternate, so either sort exceeds half by at most this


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


def compress(lags: Lags, leaf_size: int, effort: Effort) -> tuple[Form, float]:
    """Build the form from the leaves up. A level has at most two distinct nodes.

    Also returns the largest norm of a node's diagonal block, compressed to its children's bases.
    That is a lower bound on the form's 2-norm, and close for smooth kernels.
    """
    compressor, n = _Compressor(lags, effort), lags.n
    levels: list[Level] = []
    runs = []
    for count, size in (n // leaf_size, leaf_size), (1, n % leaf_size):
        if count > 1 and size > 1 and lags.dtype.kind != "c":
            runs.append((count, [whole(size // 2, lags.dtype, REVERSED)] * 2))
        elif count and size:
            runs.append((count, [whole(size, lags.dtype), whole(0, lags.dtype)]))
    while True:
        level, nodes, start = [], [], 0
        for count, (first, *second) in runs:
            if second:
                size = first.size + second[0].size
                # How far the run's nodes see to the left and to the right.
                reach = start + (count - 1) * size, n - start - size
                D, U, node = compressor.parent(first, second[0], *reach, leaf=not levels)
            else:
                U = np.eye(len(first.projector), dtype=lags.dtype)[None]
                D, node = np.zeros_like(U), first._replace(even=NOT_MIRRORED)
            even = None if node.even == NOT_MIRRORED else node.even
            level.append(Run(count, D, U, adjoint(U), even=even))
            nodes.append(node)
            start += count * node.size
        levels.append(tuple(level))
        if nodes[0].size == n:
            return Form(tuple(levels)), compressor.norm
        above = parentage(level[0].count, len(level) > 1)
        runs = [(count, [nodes[child.run] for child in family]) for count, family in above]


class _Compressor:
    def __init__(self, lags: Lags, effort: Effort) -> None:
        self._lags, self._effort, self.norm = lags, effort, 0.0
        self._columns = Columns(lags.n, lags.n if effort.exhaustive else min(effort.density, 4))
        # A feature at a short lag may need every column before it, and the rank can afford them.
        if near := [lag for lag in effort.focus if lag <= effort.max_rank]:
            self._columns.cover(max(near) + max(near) // 8)
        self._far = [lag for lag in effort.focus if lag > effort.max_rank]
        margin = _NOISE if effort.density <= 4 else _NOISE / 2
        self._noisy = bool(effort.noise.any())
        noise = margin * effort.noise if self._noisy else effort.noise[:0]
        self._tolerances = effort.allowed, noise, _ROUNDING * lags.precision

    def parent(
        self, first: Node, second: Node, left: int, right: int, leaf: bool
    ) -> tuple[Array, Array, Node]:
        """Its ``D``, and an orthonormal ``U`` for its block row and column, as stacks."""
        dtype, size, density = self._lags.dtype, first.size + second.size, self._effort.density
        # A node that sees to one side alone would only gain rank by its mirror image.
        mirrored = first is second and first.even != NOT_MIRRORED and (left > 0) == (right > 0)
        reach = (max(left, right), 0) if mirrored else (left, right)
        values, (bases, _, ranks) = self._basis(first, second, reach, mirrored, coupled=not leaf)
        rank, width = sum(ranks), len(first.projector) + len(second.projector)
        count = len(first.rows) + len(second.rows)
        spare = density**2 * (min(rank, 64) // 4 + 4) if density > 1 and rank else 0
        # Pairs have no rows to spare, amplify noise more, and cost a nonsymmetric matrix accuracy.
        paired = mirrored and density == 1 and len(values) == 1 and not self._noisy
        kept = 2 * max(ranks) if paired else min(count, rank + spare)
        D = self._lags.diagonal_block(size)[None] if leaf else np.zeros((1, width, width), dtype)
        U = np.empty((1, width, rank), dtype)
        node = Node(
            size, ranks[0] if mirrored else NOT_MIRRORED, np.empty(kept, np.int64),
            np.empty((kept, rank), dtype), np.empty((rank, kept), dtype),
            np.empty((rank, rank), dtype),
        )  # fmt: skip
        norm = _make(
            first, second, node, leaf, paired, values, bases, D, U, np.empty((2, count), np.int64),
            np.empty((2 * count + 2, count + rank), dtype), np.empty((2, count)),
        )  # fmt: skip
        self.norm = max(self.norm, norm)
        return D, U, node

    def _basis(
        self, first: Node, second: Node, reach: tuple[int, int], mirrored: bool, coupled: bool
    ) -> tuple[Array, Bases]:
        """A sample, and the bases of its matrices, which share the rank that is allowed."""
        lags, columns, most = self._lags, self._columns, self._effort.max_rank
        size, count, parts = first.size + second.size, len(first.rows), 1 + mirrored
        width = len(first.projector) + len(second.projector)
        share = min(most, most // parts + _IMBALANCE)
        columns.focus(self._far, size)
        while True:
            distances, left = columns.within(*reach)
            at = np.empty((count + len(second.rows), len(distances) + count * coupled), np.int64)
            list_lags(first.rows, second.rows, first.size, size, mirrored, distances, left, at)
            values = lags(at)
            A = np.zeros((parts, *padded(width // parts, len(values) * len(distances))), lags.dtype)
            project(
                first.projector, second.projector, values, at, distances, left, size,
                *self._tolerances, A, np.empty(len(distances)),
            )  # fmt: skip
            found = pivoted_bases(A, 1.0, min(share + 1, width // parts))
            if max(found.ranks) > share or sum(found.ranks) > most:
                bases = (Q[:, :k] for Q, k in zip(found.bases, found.ranks, strict=True))
                raise RankExceededError(max(1.0, *map(residual_norm, A, bases)))
            full = sum(found.ranks) == width  # then more columns could add nothing
            if full or not columns.refine(distances, left, found):
                return values, found


@jit
def _make(
    first: Node, second: Node, node: Node, leaf: bool, paired: bool, values: Array, bases: Array,
    D: Array, U: Array, integers: Array, work: Array, reals: Array,
) -> float:  # fmt: skip
    """Fill in ``D``, ``U`` and the arrays of the parent ``node``; return the norm of its block."""
    own, transfer, (width, rank) = entry(D, 0), entry(U, 0), U.shape[1:]
    children = NOT_MIRRORED if node.even == NOT_MIRRORED else first.even
    if children == NOT_MIRRORED:
        assign(transfer, 1.0, block(entry(bases, 0), 0, 0, width, rank))
    else:
        unfold_basis(transfer, bases, node.even, children)
    if not leaf:
        couple(first.projector, second.projector, values, children, own, work)
    if paired:
        skeletonize_in_pairs(first, transfer, node, work, reals)
    else:
        skeletonize(first, second, transfer, node, work, integers, row(reals, 0))
        invert(node.rows, node.size, node.basis, node.projector, work)
    return _restrict(first.block, second.block, own, transfer, node, paired, children, work)


@subroutine
def _restrict(
    first: Array, second: Array, D: Array, U: Array, node: Node, halves: bool, children: int,
    work: Array,
) -> float:  # fmt: skip
    """Find the node's ``block`` from its children's, and return its norm in their bases.

    A symmetric block of a mirrored node keeps even and odd apart, so it can go by ``halves``.
    """
    keep_small()
    size, split, rest = len(D) >> halves, len(first), 0 if halves else len(second)
    full, norm = block(work, 0, 0, size, size), 0.0
    assign_identity(node.block, 0.0)
    for odd in range(1 + halves):
        at = odd * node.even
        rank = node.even if halves and not odd else U.shape[1] - at
        basis, image = block(U, 0, at, size, rank), block(work, size, 0, size, rank)
        if halves:
            assign_image(full, 1.0 - 2 * odd, block(D, 0, size, size, size), children)
            add(full, 1.0, block(D, 0, 0, size, size))
        else:
            assign(full, 1.0, D)
        add(block(full, 0, 0, split, split), 1.0, first)
        add(block(full, split, split, rest, rest), 1.0, block(second, 0, 0, rest, rest))
        product(image, SET, full, basis)
        assign(image, 1.0 + halves, image)
        adjoint_product(block(node.block, at, at, rank, rank), SET, basis, image)
        norm = max(norm, spectral_norm(full, block(work, size, 0, 1, size)))
    return norm
