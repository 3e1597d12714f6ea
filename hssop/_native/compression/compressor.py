"""The Python side of the compression loop: it owns the loop's memory, and serves its requests."""

import functools
from collections.abc import Callable

import numpy as np

from hssop._native.compression import layout, node_loop
from hssop._native.compression.node_loop import CompressionGoal
from hssop._native.dense.pivoting import pivot_in_blocks, residual_norm
from hssop._native.llvm.descriptors import Buffer, describe_array, describe_stacks
from hssop._runtime.arrays import Array, adjoint
from hssop._structures.hss_matrix import NOT_CENTROSYMMETRIC, REVERSED, HSSMatrix, Level, NodeBatch
from hssop._structures.outline import outline

_BUFFER = 1 << 21  # this many bytes are enough for most trees


class RankExceededError(Exception):
    """A node needs more than ``max_rank`` vectors. The argument is its error, in tolerances."""


class Compressor:
    """Compresses a matrix of order ``n``, one batch of nodes after another.

    ``table``, ``block_size`` and ``diagonal_block`` are those of an `Entries`.

    Attributes
    ----------
    norm
        The largest norm of a node's diagonal block so far, in its children's bases.
    """

    def __init__(
        self, table: Array, block_size: int, diagonal_block: Callable[[int], Array], n: int,
        leaf_size: int, goal: CompressionGoal,
    ) -> None:  # fmt: skip
        octaves = (n - 1).bit_length() + 1
        if len(goal.allowed) < octaves or 0 < len(goal.noise) < octaves:
            raise AssertionError("the goal does not cover every octave of lags")
        if len(table) not in (1, 2) or not table.flags.c_contiguous or leaf_size % block_size:
            raise AssertionError("the table does not fit the tree")
        self._table, self._block_size, self._n, self._goal = table, block_size, n, goal
        self._outline, self._nodes = outline(n, leaf_size), _blank_table(n, leaf_size).copy()
        self._state = np.zeros(layout.STATE, np.int64)
        self._batches: list[NodeBatch] = []
        self._keep_alive: dict[int, object] = {}  # the owner of each node's arrays
        self._index, self._request, self.norm = 0, node_loop.DONE, 0.0
        leaves = [each for each in self._outline[:2] if not each.children]
        self._blocks = [diagonal_block(leaf.size)[None] for leaf in leaves]
        real_toeplitz = table.dtype.kind != "c" and block_size == 1
        for D, leaf, fields in zip(self._blocks, leaves, self._nodes, strict=False):
            if D.shape != (1, leaf.size, leaf.size):
                raise AssertionError("a diagonal block does not fit its leaf")
            describe_stacks([D], table.dtype, fields, layout.OWN)
            if leaf.nodes > 1 and leaf.size > 1 and real_toeplitz:
                fields[layout.SECOND] = fields[layout.FIRST]
                self._add_uncompressed(fields[layout.FIRST], leaf.size // 2, REVERSED)
            else:  # its second part is empty
                self._add_uncompressed(fields[layout.FIRST], leaf.size, NOT_CENTROSYMMETRIC)
        self._arena = self._open(_BUFFER, layout.ARENA_START)
        self._workspace = self._open(_BUFFER, layout.WORKSPACE_START)

    @property
    def finished(self) -> bool:
        return self._index == len(self._outline)

    @property
    def fresh_node_size(self) -> int | None:
        """The size of the next node, if it needs compressing and has not yet been begun."""
        node = self._outline[self._index]
        return node.size if self._request == node_loop.DONE and len(node.children) != 1 else None

    def advance(self, edges: Array, distances: Array, one_node: bool) -> int:
        """Go on compressing, with the columns of a `ColumnSample`, and return the loop's request.

        The caller must serve `node_loop.VALUES` and `node_loop.COLUMNS`, and can ignore the others.
        """
        if edges[-1] != self._n or distances[-1] != self._n:
            raise AssertionError("the sampled columns do not fit the matrix")
        stop = self._index + 1 if one_node else len(self._outline)
        self._index, self._request, norm = node_loop.compress_nodes(
            self._nodes, self._index, stop, self._request, self._state, self._table,
            self._block_size, edges, distances, self._goal,
        )  # fmt: skip
        self.norm = max(self.norm, norm)
        if self._request == node_loop.MORE_WORKSPACE:
            wanted = self._state.item(layout.WANTED)
            self._workspace = self._open(wanted * 5 // 4, layout.WORKSPACE_START)
        elif self._request == node_loop.MORE_ARENA:
            self._renew_arena()
        elif self._request in (node_loop.PIVOTS, node_loop.RANK):
            self._find_bases()
        return self._request

    def missing_values(self) -> tuple[Array, Array, Array]:
        """Return the sample's values, the indices of those to fill in, and their positions."""
        fields, view = self._state.tolist(), self._workspace.view
        values = view(fields, layout.SAMPLED, self._table.dtype, 2)
        return values, view(fields, layout.WHERE, np.int64, 1), view(fields, layout.FAR, float, 1)

    def pivot_counts(self) -> Array:
        """Return the counts of pivots that made the loop ask for more columns, a row to a shell."""
        return self._workspace.view(self._state.tolist(), layout.COUNTS, np.int64, 2)

    def result(self) -> HSSMatrix:
        self._collect()
        levels: list[Level] = [()] * (self._outline[-1].height + 1)
        for each, batch in zip(self._outline, self._batches, strict=True):
            levels[each.height] += (batch,)
        return HSSMatrix(tuple(levels))

    def _open(self, size: int, at: int) -> Buffer:
        """Make a buffer, and enter its start and its stop in the state, from the field ``at``."""
        buffer = Buffer(size)
        self._state[at], self._state[at + 1] = buffer.start, buffer.stop
        return buffer

    def _add_uncompressed(self, index: int, size: int, even: int) -> None:
        """Enter a part of a leaf as a node whose skeleton is all of its rows."""
        rows = np.arange(size, dtype=np.int64)
        identity = np.eye(size, dtype=self._table.dtype)[None]
        self._keep_alive[index] = rows, identity
        fields = self._nodes[index]
        fields[layout.SIZE], fields[layout.EVEN] = size, even
        describe_array(rows, fields, layout.ROWS)
        describe_array(identity, fields, layout.BASIS)
        describe_array(identity, fields, layout.PROJECTOR)

    def _find_bases(self) -> None:
        """Pivot on a sample that is too large for the loop, or raise if the rank has run out."""
        fields, view, dtype = self._state.tolist(), self._workspace.view, self._table.dtype
        matrices = view(fields, layout.MATRICES, dtype, 3)
        bases = view(fields, layout.BASES, dtype, 3)
        if self._request == node_loop.RANK:
            found = (Q[:, :rank] for Q, rank in zip(bases, fields[layout.RANKS :], strict=False))
            raise RankExceededError(max(1.0, *map(residual_norm, matrices, found)))
        for parity, chosen in enumerate(view(fields, layout.CHOSEN, np.int64, 2)):
            Q, pivots = pivot_in_blocks(matrices[parity].copy(), 1.0, len(chosen))
            self._state[layout.RANKS + parity] = rank = len(pivots)
            bases[parity, :, :rank], chosen[:rank] = Q, pivots

    def _renew_arena(self) -> None:
        """Start a new arena. An old one stays alive only while a node in it awaits its parent."""
        in_arena = range(len(self._batches), self._index)
        owners = self._keep_alive | dict.fromkeys(in_arena, self._arena)
        self._collect()
        children = self._nodes[self._index :, layout.FIRST : layout.SECOND + 1].ravel().tolist()
        self._keep_alive = {index: owners[index] for index in children if index in owners}
        self._arena = self._open(max(self._state.item(layout.WANTED), _BUFFER), layout.ARENA_START)

    def _collect(self) -> None:
        """Copy the generators of the finished nodes out of the arena."""
        batches, dtype, view = self._batches, self._table.dtype, self._arena.view
        for index, fields in enumerate(
            self._nodes[len(batches) : self._index].tolist(), len(batches)
        ):
            height, count, _, _, children = self._outline[index]
            if len(children) == 1:
                U, even = np.eye(batches[children[0]].rank, dtype=dtype)[None], None
                D = np.zeros_like(U)
            else:
                D = view(fields, layout.OWN, dtype, 3).copy() if height else self._blocks[index]
                U, even = view(fields, layout.TRANSFER, dtype, 3).copy(), fields[layout.EVEN]
            even = None if even == NOT_CENTROSYMMETRIC else even
            batches.append(NodeBatch(count, D, U, adjoint(U), even=even))


@functools.lru_cache(16)
def _blank_table(n: int, leaf_size: int) -> Array:
    """Return a table with a row for each batch, then two for each leaf's parts.

    Never write to it.
    """
    batches, stand_ins = outline(n, leaf_size), list[int]()
    nodes = np.zeros((len(batches) + 4, layout.FIELDS), np.int64)
    nodes[:, layout.FIRST] = -1
    for index, (_, count, size, start, children) in enumerate(batches):
        first_part = len(batches) + 2 * index
        below = [stand_ins[child] for child in children] or [first_part, first_part + 1]
        # A node with one child is not compressed. That child stands in for it with its parent.
        stand_ins.append(below[0] if len(below) == 1 else index)
        if len(below) == 2:
            columns = start + (count - 1) * size, n - start - size
            nodes[index, : layout.SIZE] = *below, *columns, not children
    return nodes
