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
*stack*: a 3-D array with one entry if the nodes share it, and otherwise one entry to a *kind* of
node. Nodes of one kind have children of the same kinds.

A real node is *mirrored* if ``V = Uᵀ`` and each of its basis vectors is even or odd under reversal.
Its children are then mirrored and alike, and its ``D`` commutes with reversal if it is symmetric.
In ``u``, ``g`` and ``s`` the even coordinates come first. The stacks are whole in any case, so code
that ignores this is only slower.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
EPS = float(np.finfo(np.float64).eps)
# In place of how many of a child's coordinates are even: for a mirrored leaf, and for other nodes.
REVERSED, NOT_MIRRORED = -1, -2
_REUSE = 8  # nodes to a kind that repay packing its matrices


class Kinds(NamedTuple):
    """The kind of each node of a run; and of each kind, its first node and how many it has."""

    of: Array
    first: Array
    counts: Array


class Run(NamedTuple):
    """``count`` adjacent nodes of one shape."""

    count: int  # type: ignore[assignment]
    D: Array
    U: Array
    V: Array
    E: Array | None = None
    G: Array | None = None
    H: Array | None = None
    kinds: Kinds | None = None  # None if the nodes are alike
    even: int | None = None  # how many coordinates of u are even, if the nodes are mirrored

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
    def distinct(self) -> int:
        """How many kinds there are."""
        return 1 if self.kinds is None else len(self.kinds.first)

    @property
    def scattered(self) -> bool:
        """Whether the kinds are so many that reading their matrices is what a sweep costs."""
        return self.kinds is not None and _REUSE * self.distinct > self.count

    @property
    def one_basis(self) -> bool:
        """Whether ``V = Uᴴ``."""
        return self.even is not None or np.array_equal(self.V, adjoint(self.U))

    def holding(self, *stacks: Array) -> "Run":
        """Nodes of the same kinds with other stacks, from ``D`` on. They are not mirrored."""
        return Run(self.count, *stacks, kinds=self.kinds)  # type: ignore[arg-type,misc]

    def hermitian_part(self) -> "Run":
        """Of a plain run with ``V = Uᴴ``."""
        return self._replace(D=self.D / 2 + adjoint(self.D) / 2)

    def folded(self) -> "Run":
        """The same run without ``H``, at some cost to a solve's stability."""
        if self.H is None:
            return self
        U = self.U + self.D @ self.H
        return self._replace(U=U, V=adjoint(U), G=None, H=None)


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
        return self.levels[0][0].kinds is None

    def runs(self) -> Iterator[Run]:
        return (run for level in self.levels for run in level)

    def arrays(self) -> Iterator[Array]:
        return (array for run in self.runs() for array in (*run.stacks, *(run.kinds or ())))

    def map(self, change: Callable[[Run], Run]) -> "Form":
        """The form with each run replaced by ``change(run)``."""
        return Form(tuple(tuple(map(change, level)) for level in self.levels))

    def each(self, change: Callable[[Array], Array]) -> "Form":
        """The form with each stack replaced by ``change(stack)``."""
        return self.map(lambda run: run.holding(*map(change, run.stacks)))

    def plain(self) -> "Form":
        """The same matrix in one stage, to about ``eps`` times its condition number."""
        if all(run.E is None for run in self.runs()):
            return self
        form = self.map(Run.folded)
        if all(run.G is None for run in form.runs()):
            return form.map(lambda r: r.holding(r.D if r.E is None else r.D @ r.E, r.U, r.V))
        # Forming V + G E outright would square the condition number. So each node runs its two
        # stages on a basis for the inputs it can really get, and hands on such a basis.
        levels: list[Level] = []
        sent: list[Array] = []
        for level in self.levels:
            bases = merged(levels[-1], sent, level) if levels else [np.eye(r.size) for r in level]
            runs, sent = [], []
            for run, x in zip(level, bases, strict=True):
                s = x if run.E is None else run.E @ x
                u = run.V @ x if run.G is None else run.V @ x + run.G @ s
                Q, R = np.linalg.qr(adjoint(u))
                runs.append(run.holding(run.D @ s, run.U, adjoint(Q)))
                sent.append(adjoint(R))
            levels.append(tuple(runs))
        return Form(tuple(levels))

    def promoted(self, other: Any) -> "Form":
        """The form in a dtype that also holds ``other``."""
        dtype = np.result_type(self.dtype, other)
        return self if dtype == self.dtype else self.each(lambda stack: stack.astype(dtype))

    def scaled(self, alpha: complex) -> "Form":
        def scale(run: Run) -> Run:
            even = run.even if run.E is None else None  # a mirrored inverse has D = Eᵀ
            return run.folded()._replace(D=alpha * run.D, even=even)

        return self.promoted(alpha).map(scale)

    def shifted(self, shift: complex) -> "Form":
        """The form plus ``shift`` times the identity."""
        leaves, *above = self.plain().promoted(shift).levels
        leaves = tuple(run._replace(D=run.D + shift * np.eye(run.size)) for run in leaves)
        return Form((leaves, *above))

    def adjoint(self) -> "Form":
        return self.plain().map(
            lambda run: run._replace(D=adjoint(run.D), U=adjoint(run.V), V=adjoint(run.U))
        )

    def coarsened(self) -> "Form":
        """The same plain form with leaves twice as large."""
        leaves, parents, *above = self.levels
        below = (merged(leaves, [getattr(run, name) for run in leaves], parents) for name in "DUV")
        level = tuple(
            run._replace(D=D + U @ run.D @ V, U=U @ run.U, V=run.V @ V)
            for run, D, U, V in zip(parents, *below, strict=True)
        )
        if all(run.one_basis for run in (*leaves, *parents)):  # keep it so, to the last bit
            level = tuple(run._replace(V=adjoint(run.U)) for run in level)
        return Form((level, *above))


def adjoint(stack: Array) -> Array:
    """The conjugate transpose of each matrix; a view if they are real."""
    return stack.conj().swapaxes(-1, -2)


def part(stack: Array, kinds: slice | Array) -> Array:
    """The entries of a stack for some of its run's kinds."""
    return stack if len(stack) == 1 else stack[kinds]


class Child(NamedTuple):
    """One child of each node of a run: node ``i`` has node ``start + 2 i`` of a run below."""

    run: int
    start: int

    def kinds(self, below: Level, parent: Run) -> Array:
        """Its kind, for each kind of its parent; or just one, if its run has no others."""
        own = below[self.run].kinds
        if own is None:
            return ALIKE
        return own.of[self.start + 2 * (ALIKE if parent.kinds is None else parent.kinds.first)]


ALIKE = np.zeros(1, np.int64)
_TWINS = Child(0, 0), Child(0, 1)


def parentage(count: int, ragged: bool) -> list[tuple[int, Sequence[Child]]]:
    """The count and the children of each run above ``count`` nodes, and perhaps a ragged one."""
    pairs, odd = divmod(count, 2)
    runs: list[tuple[int, Sequence[Child]]] = [(pairs, _TWINS)] if pairs else []
    if odd or ragged:
        runs.append((1, [Child(0, 2 * pairs)] * odd + [Child(1, 0)] * ragged))
    return runs


def families(below: Level) -> list[Sequence[Child]]:
    """The children of each run above a level."""
    if len(below) == 1 and below[0].count % 2 == 0:
        return [_TWINS]
    return [family for _, family in parentage(below[0].count, len(below) > 1)]


class Slot(NamedTuple):
    """One child of each node of a run of parents."""

    parent: int
    child: int
    start: int  # as in `Child`
    kinds: Array  # as from `Child.kinds`
    rows: slice  # of the parent's plain D
    columns: slice


def slots(below: Level, level: Level) -> Iterator[Slot]:
    for parent, family in enumerate(families(below)):
        rows = columns = slice(0, 0)
        for child in family:
            own = below[child.run]
            rows = slice(rows.stop, rows.stop + own.rank)
            columns = slice(columns.stop, columns.stop + own.V.shape[1])
            yield Slot(parent, *child, child.kinds(below, level[parent]), rows, columns)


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


def merged(below: Level, stacks: Sequence[Array], level: Level) -> list[Array]:
    """For each run of ``level``, its children's ``stacks`` on a block diagonal."""
    return [
        block_diagonal([part(stacks[child.run], child.kinds(below, run)) for child in family])
        for run, family in zip(level, families(below), strict=True)
    ]
