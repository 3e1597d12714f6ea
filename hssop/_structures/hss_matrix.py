"""The HSS representation of a matrix, of its inverse and of its square root, and its notation.

An `HSSMatrix` is a binary tree, stored level by level from the leaves. In a product, each node
takes a piece ``x`` of its level's input and sends ``u`` up to its parent. It then gets ``g`` back,
and gives its piece ``y`` of the output::

    s = E x                  (s = x without E)
    u = V x + G s            (u = V x without G)
    y = D (s + H g) + U g    (y = D s + U g without H)

A parent's ``x`` is its children's ``u`` end to end, and its ``y`` is their ``g``. The root sends
nothing up. A *single-stage* matrix has no ``E``, ``G`` or ``H``, and is the usual telescoping form
``A = D₀ + U₀ (D₁ + U₁ (…) V₁) V₀``, with block-diagonal factors. So above the leaves, ``U`` and
``V`` are the transfer matrices, and ``D`` holds the coupling matrices between the two children.

An inverse computes ``s`` as a separate stage, since multiplying ``E`` into ``D`` and ``V`` would
cost it its backward stability. ``H`` occurs only in a Hermitian inverse, where ``H = Gᴴ``,
``D = Eᴴ`` and ``U = Vᴴ``.

A level is a *batch* of nodes of one shape, followed by at most one ragged node, which is a batch of
its own. Each generator of a batch is a *stack*: a 3-D array with one matrix if all the nodes share
it, and otherwise with one for each *class* of node. Nodes of one class have the same generators,
and so do their descendants. A matrix is *level-shared* if every batch has one class.

A real node is *centrosymmetric* if ``V = Uᵀ`` and each of its basis vectors is even or odd under
reversal. Its two children are then centrosymmetric and alike, and its ``D`` commutes with reversal
if it is symmetric. In ``u``, ``g`` and ``s`` the even coordinates come first. The stacks are stored
whole in any case, so code that ignores the symmetry is only slower.

The HSS form is reviewed in section 3.1 of Lepilov and Xia.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hssop._runtime.arrays import Array, adjoint

# Two values that stand in for the number of even coordinates in a child. The first marks a
# centrosymmetric leaf, whose halves are each other's reversal.
REVERSED, NOT_CENTROSYMMETRIC = -1, -2
# With at least this many nodes to a class, it pays to pack the class's matrices.
_REUSE = 8


class NodeClasses(NamedTuple):
    """The class of each node of a batch; and for each class, its first node and its size."""

    labels: Array
    first: Array
    counts: Array


class NodeBatch(NamedTuple):
    """The generators of ``count`` adjacent nodes of one shape."""

    count: int  # type: ignore[assignment]
    D: Array
    U: Array
    V: Array
    E: Array | None = None
    G: Array | None = None
    H: Array | None = None
    # None if the nodes are all of one class.
    classes: NodeClasses | None = None
    # The number of even coordinates in u, or None if the nodes are not centrosymmetric.
    even: int | None = None

    @property
    def stacks(self) -> list[Array]:
        return [a for a in (self.D, self.U, self.V, self.E, self.G, self.H) if a is not None]

    @property
    def size(self) -> int:
        """The length of ``y``, which at the leaves is that of ``x`` too."""
        return int(self.U.shape[1])

    @property
    def rank(self) -> int:
        """The length of ``g``."""
        return int(self.U.shape[2])

    @property
    def class_count(self) -> int:
        """The number of node classes."""
        return 1 if self.classes is None else len(self.classes.first)

    @property
    def scattered(self) -> bool:
        """Whether the classes are so many that reading their matrices dominates a sweep."""
        return self.classes is not None and _REUSE * self.class_count > self.count

    @property
    def one_basis(self) -> bool:
        """Whether ``V = Uᴴ``."""
        return self.even is not None or np.array_equal(self.V, adjoint(self.U))

    def with_stacks(self, *stacks: Array) -> "NodeBatch":
        """Return nodes of the same classes with other stacks, from ``D`` on, and no symmetry."""
        return NodeBatch(self.count, *stacks, classes=self.classes)  # type: ignore[arg-type,misc]

    def hermitian_part(self) -> "NodeBatch":
        """Return the Hermitian part of a single-stage batch with ``V = Uᴴ``."""
        return self._replace(D=self.D / 2 + adjoint(self.D) / 2)

    def without_third_stage(self) -> "NodeBatch":
        """Return the same batch with ``H`` multiplied in, at some cost to a solve's stability."""
        if self.H is None:
            return self
        U = self.U + self.D @ self.H
        return self._replace(U=U, V=adjoint(U), G=None, H=None)


Level = tuple[NodeBatch, ...]


@dataclass(frozen=True, eq=False)
class HSSMatrix:
    """A square matrix as levels of node batches. All its stacks have one dtype."""

    levels: tuple[Level, ...]

    @staticmethod
    def dense(matrix: Array) -> "HSSMatrix":
        """Return a tree of one leaf."""
        D = matrix[None]
        return HSSMatrix(((NodeBatch(1, D, D[:, :, :0], D[:, :0]),),))

    @property
    def n(self) -> int:
        return sum(batch.count * batch.size for batch in self.levels[0])

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.levels[0][0].D.dtype

    @property
    def level_shared(self) -> bool:
        """Whether the nodes of each batch share their generators, so that the size is polylog."""
        return self.levels[0][0].classes is None

    def batches(self) -> Iterator[NodeBatch]:
        return (batch for level in self.levels for batch in level)

    def storage(self) -> Iterator[Array]:
        return (
            array for batch in self.batches() for array in (*batch.stacks, *(batch.classes or ()))
        )

    def map(self, change: Callable[[NodeBatch], NodeBatch]) -> "HSSMatrix":
        """Return the matrix with each batch replaced by ``change(batch)``."""
        return HSSMatrix(tuple(tuple(map(change, level)) for level in self.levels))

    def map_stacks(self, change: Callable[[Array], Array]) -> "HSSMatrix":
        """Return the matrix with each stack replaced by ``change(stack)``."""
        return self.map(lambda batch: batch.with_stacks(*map(change, batch.stacks)))

    def single_stage(self) -> "HSSMatrix":
        """Return the same matrix in one stage, to about ``eps`` times its condition number."""
        if all(batch.E is None for batch in self.batches()):
            return self
        hss = self.map(NodeBatch.without_third_stage)
        if all(batch.G is None for batch in hss.batches()):
            return hss.map(lambda r: r.with_stacks(r.D if r.E is None else r.D @ r.E, r.U, r.V))
        # Forming V + G E outright would square the condition number. So each node runs its two
        # stages on a basis for the inputs it can really get, and hands on such a basis.
        levels: list[Level] = []
        sent: list[Array] = []
        for level in self.levels:
            bases = (
                children_block_diagonal(levels[-1], sent, level)
                if levels
                else [np.eye(r.size) for r in level]
            )
            batches, sent = [], []
            for batch, x in zip(level, bases, strict=True):
                s = x if batch.E is None else batch.E @ x
                u = batch.V @ x if batch.G is None else batch.V @ x + batch.G @ s
                Q, R = np.linalg.qr(adjoint(u))
                batches.append(batch.with_stacks(batch.D @ s, batch.U, adjoint(Q)))
                sent.append(adjoint(R))
            levels.append(tuple(batches))
        return HSSMatrix(tuple(levels))

    def promoted(self, other: Any) -> "HSSMatrix":
        """Return the matrix in a dtype that can also represent ``other``."""
        dtype = np.result_type(self.dtype, other)
        return self if dtype == self.dtype else self.map_stacks(lambda stack: stack.astype(dtype))

    def scaled(self, alpha: complex) -> "HSSMatrix":
        def scale(batch: NodeBatch) -> NodeBatch:
            # A centrosymmetric inverse needs D = Eᵀ.
            even = batch.even if batch.E is None else None
            return batch.without_third_stage()._replace(D=alpha * batch.D, even=even)

        return self.promoted(alpha).map(scale)

    def shifted(self, shift: Array | complex) -> "HSSMatrix":
        """Return the matrix plus a diagonal that is one number, or repeats a few in every leaf."""
        leaves, *above = self.single_stage().promoted(shift).levels
        leaves = tuple(b._replace(D=b.D + np.diag(np.resize(shift, b.size))) for b in leaves)
        return HSSMatrix((leaves, *above))

    def adjoint(self) -> "HSSMatrix":
        return self.single_stage().map(
            lambda batch: batch._replace(D=adjoint(batch.D), U=adjoint(batch.V), V=adjoint(batch.U))
        )

    def coarsened(self) -> "HSSMatrix":
        """Return the same single-stage matrix with leaves twice as large."""
        leaves, parents, *above = self.levels
        below = (
            children_block_diagonal(leaves, [getattr(batch, name) for batch in leaves], parents)
            for name in "DUV"
        )
        level = tuple(
            batch._replace(D=D + U @ batch.D @ V, U=U @ batch.U, V=batch.V @ V)
            for batch, D, U, V in zip(parents, *below, strict=True)
        )
        if all(batch.one_basis for batch in (*leaves, *parents)):  # keep V = Uᴴ to the last bit
            level = tuple(batch._replace(V=adjoint(batch.U)) for batch in level)
        return HSSMatrix((level, *above))


def select_classes(stack: Array, classes: slice | Array) -> Array:
    """Return the matrices of a stack for some classes, or its one matrix if they share it."""
    return stack if len(stack) == 1 else stack[classes]


class Child(NamedTuple):
    """The first or the second child of each node of a batch.

    That of node ``i`` is node ``start + 2 i`` of the batch with index ``batch`` in the level below.
    """

    batch: int
    start: int

    def classes(self, below: Level, parent: NodeBatch) -> Array:
        """Return the child's class for each class of parent, or one zero if it has only one."""
        own = below[self.batch].classes
        if own is None:
            return FIRST_CLASS
        return own.labels[
            self.start + 2 * (FIRST_CLASS if parent.classes is None else parent.classes.first)
        ]


FIRST_CLASS = np.zeros(1, np.int64)
_EQUAL_CHILDREN = Child(0, 0), Child(0, 1)


def parentage(count: int, ragged: bool) -> list[tuple[int, Sequence[Child]]]:
    """Return the count and the children of each batch in the level above a given one.

    The given level has ``count`` regular nodes, and perhaps a ``ragged`` one.
    """
    pairs, odd = divmod(count, 2)
    batches: list[tuple[int, Sequence[Child]]] = [(pairs, _EQUAL_CHILDREN)] if pairs else []
    if odd or ragged:
        batches.append((1, [Child(0, 2 * pairs)] * odd + [Child(1, 0)] * ragged))
    return batches


def families(below: Level) -> list[Sequence[Child]]:
    """Return the children of each batch in the level above this one."""
    if len(below) == 1 and below[0].count % 2 == 0:
        return [_EQUAL_CHILDREN]
    return [family for _, family in parentage(below[0].count, len(below) > 1)]


class ChildSlot(NamedTuple):
    """Where one child of each node of a batch lies in its parent's generators."""

    parent: int
    child: int
    start: int  # as in `Child`
    classes: Array  # as from `Child.classes`
    rows: slice  # of the parent's single-stage D
    columns: slice


def child_slots(below: Level, level: Level) -> Iterator[ChildSlot]:
    """Yield the slot of each child of each batch of a level."""
    for parent, family in enumerate(families(below)):
        rows = columns = slice(0, 0)
        for child in family:
            own = below[child.batch]
            rows = slice(rows.stop, rows.stop + own.rank)
            columns = slice(columns.stop, columns.stop + own.V.shape[1])
            yield ChildSlot(parent, *child, child.classes(below, level[parent]), rows, columns)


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


def children_block_diagonal(below: Level, stacks: Sequence[Array], level: Level) -> list[Array]:
    """For each batch of ``level``, put its children's ``stacks`` on a block diagonal."""
    return [
        block_diagonal(
            [select_classes(stacks[child.batch], child.classes(below, batch)) for child in family]
        )
        for batch, family in zip(level, families(below), strict=True)
    ]
