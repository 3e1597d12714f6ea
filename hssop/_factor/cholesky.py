"""Symmetric elimination of a positive definite system, for its inverse and its determinant."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hssop._core.form import NOT_MIRRORED, REVERSED, Array, Form, Run, adjoint
from hssop._dense import rotate
from hssop._dense.places import locate
from hssop._factor import symmetric
from hssop._factor.assemble import Block
from hssop._factor.system import System
from hssop._factor.walk import SLAB, Nodes, form_of, in_slabs, walk


class NotDefiniteError(Exception):
    """A pivot is not positive."""


class Inverse(NamedTuple):
    form: Form
    logdet: float
    bound: float  # on its 2-norm, too large by up to the number of unknowns on a path to the root


@dataclass(slots=True)
class _Inverted:
    rows: Array  # V, and below it E
    kept: int  # the rows of V,
    even: int | None  # and how many of them are even
    basis: int | None  # the same for the run that was eliminated
    H: Array | None = None  # unless it is folded into V

    def run(self, eliminated: Run) -> Run:
        V, E = self.rows[:, : self.kept], self.rows[:, self.kept :]
        H = self.H if self.H is not None and self.H.size else None
        G = None if H is None else adjoint(H)
        return Run(
            eliminated.count, adjoint(E), adjoint(V), V, E, G, H, eliminated.kinds, self.even
        )


def inverse(system: System, most_growth: float) -> Inverse:
    """Folding a node's substitutions into its bases makes a solve half again as fast.

    It costs a backward error of about ``eps * growth / 8``. A run that exceeds ``most_growth``
    keeps them apart and pivots, which is as stable as substitution itself.
    """
    queue = _Queue(most_growth)
    levels = list(walk(system, queue.add, symmetric.END))
    queue.finish()
    form = form_of(levels, lambda run, inverted: inverted.run(run))
    return Inverse(form, math.fsum([system.logdet, *queue.logdets]), queue.bound)


def remainders(system: System) -> list[list[Block]]:
    """What each run of each level leaves its parents, and no factors. No run may be mirrored."""
    queue = _Queue(math.inf)

    def eliminate(nodes: Nodes) -> Block:
        queue.add(nodes)
        return nodes.remainder

    levels = [[left for _, left in level] for level in walk(system, eliminate, symmetric.END)]
    queue.finish()
    return levels


class _Queue:
    """Runs wait until they make a slab's work, and are then eliminated in one call."""

    def __init__(self, most_growth: float) -> None:
        self.logdets: list[float] = []
        self.bound, self._most, self._unstable = 0.0, most_growth**2, False
        self._waiting: list[tuple[Nodes, _Inverted]] = []
        self._work = self._half = self._width = 0

    def add(self, nodes: Nodes) -> _Inverted:
        """Make room for a run's results."""
        run, table, at, children, size, bases, *_ = nodes
        if self._work + (work := nodes.work) > SLAB:
            self.finish()
        (_, own, rank), dtype, count, fields = run.U.shape, run.D.dtype, run.distinct, table[at]
        k, even, mirror, new, half = min(rank, size), None, (NOT_MIRRORED, 0, 0), np.empty, size
        if run.even is not None:
            half, own, new = size // 2, own // 2, np.zeros  # the halves leave zeros between them
            even = min(run.even, half)
            k = even + min(rank - run.even, half)
            mirror = run.even, REVERSED, REVERSED
            if children:
                mirror = run.even, children[0].basis, children[0].even
        pair = new((2, count, k, k), dtype)  # the remainder keeps its Gram matrices alive
        nodes.leave(Block(pair[0], new((bases, k, rank), dtype), new((bases, rank, k), dtype)))
        inverted = _Inverted(np.empty((count, size, size), dtype), k, even, run.even)
        fields[symmetric.COUNT : symmetric.ROWS] = run.count, *mirror
        locate(inverted.rows, fields, symmetric.ROWS)
        locate(pair[1], fields, symmetric.GRAM)
        if run.kinds is not None:
            locate(run.kinds.counts, fields, symmetric.COUNTS)
        self._waiting.append((nodes, inverted))
        self._work += work
        self._half, self._width = max(self._half, half), max(self._width, half, own, rank)
        return inverted

    def finish(self) -> None:
        """Eliminate all that wait. Only one that waits alone can have several slabs."""
        waiting = self._waiting
        while waiting:
            self._unstable = False
            largest = max((nodes for nodes, _ in waiting), key=lambda nodes: nodes.run.distinct)
            slabs = in_slabs(largest, self._eliminate)
            for figures in zip(*slabs, strict=False):  # of the runs that every slab has finished
                logdets, bounds = zip(*figures, strict=True)
                self.logdets += logdets
                self.bound += max(bounds)
            del waiting[: min(map(len, slabs))]
            if self._unstable:
                nodes, inverted = waiting[0]
                shape = nodes.run.distinct, nodes.size - inverted.kept, inverted.kept
                inverted.H = np.zeros(shape, inverted.rows.dtype)
                locate(inverted.H, nodes.table[nodes.at], symmetric.STAGE)
        self._work = self._half = self._width = 0

    def _eliminate(self, start: int, stop: int) -> list[list[float]]:
        """The figures of each run, up to one that is unstable.

        That raises nothing, since the other threads must be done with a run before it starts again.
        """
        if self._unstable:
            return []
        lowest, half, width = self._waiting[0][0], self._half, self._width
        dtype, figures = lowest.run.D.dtype, np.empty((len(self._waiting), 2))
        outcome, done = symmetric.eliminate_runs(
            lowest.table, lowest.at, self._most, start, stop, figures,
            np.empty((8, width, width), dtype), np.empty((half, 2 * half), dtype),
            np.empty((1, half), np.int64), rotate.workspace(width, dtype),
        )  # fmt: skip
        if outcome == symmetric.INDEFINITE:
            raise NotDefiniteError
        if outcome == symmetric.UNSTABLE:
            self._unstable = True
        finished: list[list[float]] = figures[:done].tolist()
        return finished
