"""The one representation of products, inverses and square roots, and its notation.

A *form* is a binary tree stored level by level, leaves first. Each node takes a piece ``x`` of its
level's input, sends ``u`` to its parent, gets ``g`` back, and gives its piece ``y`` of the output::

    s = E x          (s = x without E)
    u = V x + G s    (u = V x without G)
    y = D (s + H g) + U g    (y = D s + U g without H)

A parent's ``x`` is its children's ``u`` end to end, and their ``g`` is its ``y``. The root sends
nothing. A *plain* form has no ``E``, ``G`` or ``H``: ``A = D₀ + U₀ (D₁ + U₁ (…) V₁) V₀``. Inverses
keep ``s`` apart, since multiplying ``E`` into ``D`` and ``V`` would cost them their backward
stability. ``H`` comes only in a Hermitian run, where it is ``Gᴴ``, with ``D = Eᴴ`` and ``U = Vᴴ``.

A level is a run of nodes of one shape, then at most one ragged node. Every matrix of a run is a
*stack*: a 3-D array with one entry if the nodes share it, and otherwise one entry to a node.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
EPS = float(np.finfo(np.float64).eps)


@dataclass(frozen=True, eq=False)
class Run:
    """``count`` adjacent nodes of one shape."""

    count: int
    D: Array
    U: Array
    V: Array
    E: Array | None = None
    G: Array | None = None
    H: Array | None = None

    @property
    def stacks(self) -> list[Array]:
        return [a for a in (self.D, self.U, self.V, self.E, self.G, self.H) if a is not None]

    @property
    def size(self) -> int:
        """The length of ``y``; at the leaves, that of ``x`` too."""
        return int(self.U.shape[1])

    @property
    def rank(self) -> int:
        """The length of ``g``."""
        return int(self.U.shape[2])

    @property
    def one_basis(self) -> bool:
        """Whether ``V = Uᴴ``."""
        return np.array_equal(self.V, adjoint(self.U))

    def folded(self) -> "Run":
        """The same run without ``H``, at some cost to a solve's stability."""
        if self.H is None:
            return self
        U = self.U + self.D @ self.H
        return Run(self.count, self.D, U, adjoint(U), self.E)


Level = tuple[Run, ...]


@dataclass(frozen=True, eq=False)
class Form:
    """A square matrix as levels of runs. All stacks have one dtype."""

    levels: tuple[Level, ...]

    @staticmethod
    def dense(matrix: Array) -> "Form":
        """A tree of one leaf."""
        D = matrix[None]
        return Form(((Run(1, D, D[:, :, :0], D[:, :0]),),))

    @property
    def n(self) -> int:
        return sum(run.count * run.size for run in self.levels[0])

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.levels[0][0].D.dtype

    @property
    def shared(self) -> bool:
        """Whether the form holds no per-node data, so that its size is polylog."""
        return all(len(stack) == 1 for stack in self.stacks())

    def stacks(self) -> Iterator[Array]:
        return (stack for level in self.levels for run in level for stack in run.stacks)

    def map(self, change: Callable[[Run], Run]) -> "Form":
        """The form with each run replaced by ``change(run)``."""
        return Form(tuple(tuple(change(run) for run in level) for level in self.levels))

    def each(self, change: Callable[[Array], Array]) -> "Form":
        """The form with each stack replaced by ``change(stack)``."""
        return self.map(lambda run: Run(run.count, *(change(stack) for stack in run.stacks)))

    def plain(self) -> "Form":
        """The same matrix in one stage, to about ``eps`` times its condition number."""
        form = self.map(Run.folded)
        if all(run.G is None for level in form.levels for run in level):
            return form.map(lambda r: r if r.E is None else Run(r.count, r.D @ r.E, r.U, r.V))
        # Forming V + G E outright would square the condition number. So each node runs its two
        # stages on a basis for the inputs it can really get, and hands on such a basis.
        levels, bases = [], [np.eye(run.size)[None] for run in self.levels[0]]
        for level in self.levels:
            runs, sent = [], []
            for run, x in zip(level, bases, strict=True):
                s = x if run.E is None else run.E @ x
                u = run.V @ x if run.G is None else run.V @ x + run.G @ s
                Q, R = np.linalg.qr(adjoint(u))
                runs.append(Run(run.count, run.D @ s, run.U, adjoint(Q)))
                sent.append(adjoint(R))
            levels.append(tuple(runs))
            bases = merged(level, sent)
        return Form(tuple(levels))

    def promoted(self, other: Any) -> "Form":
        """The form in a dtype that also holds ``other``."""
        dtype = np.result_type(self.dtype, other)
        return self if dtype == self.dtype else self.each(lambda stack: stack.astype(dtype))

    def scaled(self, alpha: complex) -> "Form":
        return self.map(Run.folded).promoted(alpha).map(lambda run: replace(run, D=alpha * run.D))

    def shifted(self, shift: complex) -> "Form":
        """The form plus ``shift`` times the identity."""
        leaves, *above = self.plain().promoted(shift).levels
        leaves = tuple(replace(run, D=run.D + shift * np.eye(run.size)) for run in leaves)
        return Form((leaves, *above))

    def adjoint(self) -> "Form":
        return self.plain().map(
            lambda run: Run(run.count, adjoint(run.D), adjoint(run.V), adjoint(run.U))
        )

    def coarsened(self) -> "Form":
        """The same plain form with leaves twice as large."""
        leaves, parents, *above = self.levels
        below = (merged(leaves, [getattr(run, name) for run in leaves]) for name in "DUV")
        level = tuple(
            Run(run.count, D + U @ run.D @ V, U @ run.U, run.V @ V)
            for run, D, U, V in zip(parents, *below, strict=True)
        )
        if all(run.one_basis for run in (*leaves, *parents)):  # keep it so, to the last bit
            level = tuple(replace(run, V=adjoint(run.U)) for run in level)
        return Form((level, *above))


def adjoint(stack: Array) -> Array:
    """The conjugate transpose of each matrix; a view if they are real."""
    return stack.conj().swapaxes(-1, -2)


def part(stack: Array, nodes: slice) -> Array:
    """The entries of a stack for some of its run's nodes."""
    return stack if len(stack) == 1 else stack[nodes]


def parentage(counts: Sequence[int]) -> list[tuple[int, list[tuple[int, slice]]]]:
    """The runs above a level whose runs have ``counts`` nodes.

    Each comes as its count, and for its first and second children their run and their nodes in it.
    """
    pairs, odd = divmod(counts[0], 2)
    runs = [(pairs, [(0, slice(side, 2 * pairs, 2)) for side in (0, 1)])] if pairs else []
    last = [(0, slice(-1, None))] * odd + [(1, slice(None))] * (len(counts) - 1)
    return [*runs, (1, last)] if last else runs


def children(level: Level, stacks: Sequence[Array]) -> list[list[Array]]:
    """Regroup one stack to a run of ``level`` as one list of children to a run above it."""
    return [
        [part(stacks[run], nodes) for run, nodes in family]
        for _, family in parentage([run.count for run in level])
    ]


def block_diagonal(stacks: Sequence[Array]) -> Array:
    count = max(len(stack) for stack in stacks)
    rows, columns = (sum(stack.shape[axis] for stack in stacks) for axis in (1, 2))
    result = np.zeros((count, rows, columns), np.result_type(*stacks))
    row = column = 0
    for stack in stacks:
        _, height, width = stack.shape
        result[:, row : row + height, column : column + width] = stack
        row, column = row + height, column + width
    return result


def merged(level: Level, stacks: Sequence[Array]) -> list[Array]:
    """For each run above ``level``, its children's matrices on a block diagonal."""
    return [block_diagonal(family) for family in children(level, stacks)]
