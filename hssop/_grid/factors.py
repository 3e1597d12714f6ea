"""The factorization of a grid's tree, with any gaps and added diagonal, in one pass up its levels.

Boxes that have the same gaps and diagonal share a `Node`, so with neither there is one to a level.
The nodes' transforms, applied from the leaves up, make up two maps with

    left · (D A D) · rightᴴ = I

where the diagonal ``D`` scales the matrix to a norm near 1, and evens out any huge added entries.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from hssop._entries.lag_table import LagTable
from hssop._grid.blocks import Blocks
from hssop._grid.classes import BoxClass, classify
from hssop._grid.nodes import Basis, GeneralNode, Node, Schur, SymmetricNode
from hssop._grid.pivots import Eliminated, Goal, Pivoting
from hssop._grid.skeletons import Level, Skeletons
from hssop._runtime.arrays import EPS, Array, by_rows
from hssop._runtime.blas import serial_blas
from hssop._runtime.memo import Memo
from hssop._runtime.norms import max_abs
from hssop._runtime.threads import for_each, map_with_blas
from hssop._structures.accuracy import Determinant
from hssop._structures.modification import Modification

# A row is scaled down if its added diagonal is this many times any other entry of the matrix.
_DOMINANT = 16
# The limits on the growth that a pivot may cause. Between them, the tolerance decides.
_GROWTH = 64.0, 1e8
# One thread's share of a level in a sweep has about this many multiply-adds.
_SHARE = 1 << 21

Action = Callable[[Eliminated, Array], None]


class Batch(NamedTuple):
    """A node and the boxes that share it."""

    node: Node
    boxes: Array  # their numbers within the level
    children: tuple[int, ...]  # the children's batches, in the level below
    slots: Array  # for each box, the entries of a vector that hold the node's rows


class GridFactors:
    """The factors of ``table``'s tree with a ``modification``, to a backward error of ``rtol``.

    Attributes
    ----------
    levels
        The batches of each level, from the leaves to the root.
    unit, scales
        ``D`` is ``scales / sqrt(unit)``.
    schurs
        The Schur complement of each batch, if they were to be kept.
    """

    def __init__(
        self, skeletons: Skeletons, table: LagTable, modification: Modification, goal: Goal,
        rtol: float, keep_schurs: bool = False,
    ) -> None:  # fmt: skip
        self.skeletons, self.n = skeletons, modification.order(math.prod(table.grid))
        self.modification = modification
        self.dtype = modification.dtype(table.dtype)
        self.hermitian = table.hermitian and modification.is_real
        added = np.zeros(self.n) if modification.diagonal is None else modification.diagonal
        sizes = np.abs(added)
        least = float(sizes.min()) if self.n else 0.0
        self.unit = 4.0 ** (math.frexp(max(table.norm, least) or max_abs(sizes))[1] // 2)
        usual = max(max_abs(table.values), least) or self.unit
        dominant = sizes / _DOMINANT > usual
        self.scales = np.where(dominant, usual**0.5 / np.sqrt(np.maximum(sizes, usual)), 1.0)
        self._added = added * self.scales * self.scales / self.unit

        blocks = Blocks(table, self.unit, self.dtype)
        pivoting = Pivoting(goal, self.hermitian, float(np.clip(rtol / (4 * EPS), *_GROWTH)))
        self.levels: list[list[Batch]] = []
        self.schurs: list[list[Schur]] = []
        schurs: list[Schur] = []
        classes = classify([level.box for level in skeletons.levels], modification)
        for level, groups in zip(skeletons.levels, classes, strict=True):
            schurs = self._add_level(level, groups, schurs, blocks, pivoting)
            self.schurs += [schurs] * keep_schurs

    def _add_level(
        self, level: Level, groups: Sequence[BoxClass],
        schurs: Sequence[Schur], blocks: Blocks, pivoting: Pivoting,
    ) -> list[Schur]:  # fmt: skip
        below, shared = self.levels[-1] if self.levels else [], Memo()

        def factor(group: BoxClass) -> tuple[Batch, Schur]:
            children, boxes, own, uniform = group
            seen = np.flatnonzero(own[0] >= 0)
            added, scales = self._added[own[0, seen]], self.scales[own[0, seen]]
            even, given = bool((scales == 1).all()), [schurs[child] for child in children]
            parts = [below[child].node.basis for child in children]
            parts = parts or [Basis.of_points(seen[:0])] * 2
            parts.append(Basis.of_points(seen, None if even else scales))

            node: Node
            schur = None
            if uniform and even and all(isinstance(below[i].node, SymmetricNode) for i in children):
                node = SymmetricNode(level, parts, added)
                schur = node.factor(blocks, given, pivoting)
            if schur is None:
                node = GeneralNode(level, parts, added)
                schur = node.factor(blocks, given, pivoting, shared.get("T", level.interpolation))

            slots = np.empty((len(boxes), node.size), np.int64)
            slots[:, node.places[2]] = own[:, seen]
            for side, child in enumerate(below[number] for number in children):
                which = np.searchsorted(child.boxes, 2 * boxes + side)
                slots[:, node.places[side]] = child.slots[which][:, child.node.kept]
            return Batch(node, boxes, children, slots), schur

        batches, results = zip(*map_with_blas(factor, groups), strict=True)
        self.levels.append(list(batches))
        return list(results)

    def storage(self) -> Iterable[object]:
        return self.levels, self.schurs, self.scales, self._added

    # What the pivots show.

    def _blocks(self) -> Iterable[tuple[int, Eliminated]]:
        """Yield each block's elimination, with the number of boxes that share it."""
        for batches in self.levels:
            for batch in batches:
                yield from ((len(batch.boxes), each) for each in batch.node.eliminated)

    @property
    def determinant(self) -> Determinant:
        if not all(each.determinant.sign for _, each in self._blocks()):
            return Determinant(0.0, -np.inf)
        sign = math.prod(each.determinant.sign**count for count, each in self._blocks())
        logdet = math.fsum(count * each.determinant.logdet for count, each in self._blocks())
        logdet += self.n * math.log(self.unit) - 2 * float(np.log(self.scales).sum())
        real = self.hermitian or self.dtype.kind != "c"
        return Determinant(math.copysign(1.0, sign.real) if real else sign / abs(sign), logdet)

    @property
    def definite(self) -> bool:
        return self.hermitian and all(each.left is each.right for _, each in self._blocks())

    @property
    def negative(self) -> int:
        """The number of negative eigenvalues, if the goal was the inertia."""
        return sum(count * each.negative for count, each in self._blocks())

    # Sweeps.

    def solve(self, b: Array, adjoint: bool = False) -> Array:
        def first(done: Eliminated, X: Array) -> None:
            (done.right if adjoint else done.left).apply(X)

        def second(done: Eliminated, X: Array) -> None:
            (done.left if adjoint else done.right).apply_adjoint(X)

        return self._sweep(self._sweep(b, first, up=True, power=1), second, up=False, power=1)

    def whiten(self, b: Array, adjoint: bool = False) -> Array:
        """Solve with the square root ``W`` of a matrix that is `definite`, or with ``Wᴴ``."""
        if adjoint:
            return self._sweep(b, lambda done, X: done.left.apply_adjoint(X), up=False, power=1)
        return self._sweep(b, lambda done, X: done.left.apply(X), up=True, power=1)

    def colour(self, x: Array, adjoint: bool = False) -> Array:
        """Multiply by that square root, or by its adjoint."""
        if adjoint:
            return self._sweep(x, lambda done, X: done.left.undo_adjoint(X), up=True, power=-1)
        return self._sweep(x, lambda done, X: done.left.undo(X), up=False, power=-1)

    def _sweep(self, x: Array, action: Action, up: bool, power: int) -> Array:
        """Apply an action to every node. A power of ``D`` comes at the leaves' end of the sweep."""
        factors = (self.scales / self.unit**0.5) ** power

        def sweep(given: Array) -> Array:
            rows = given * factors if up else given.copy()

            def visit(batches: Sequence[Batch]) -> None:
                with np.errstate(all="ignore"):
                    for node, _, _, slots in batches:
                        X = rows.take(slots, axis=1)
                        node.transform(X.reshape(len(rows) * len(slots), node.size).T, action)
                        rows[:, slots] = X

            for level in self.levels if up else self.levels[::-1]:
                work = len(rows) * sum(len(b.boxes) * b.node.size**2 for b in level)
                shares = min(work // _SHARE + 1, len(level))
                for_each(visit, [level[i::shares] for i in range(shares)])
            return rows if up else rows * factors

        with serial_blas(), np.errstate(all="ignore"):
            return by_rows(sweep, x, self.dtype)
