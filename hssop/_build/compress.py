"""Level-shared orthonormal generators at the kernel's own rank, from sampled rows and columns.

One basis serves a node's block row and block column, so ``V = Uᴴ``. The jitted `ascend` makes the
nodes, and this module serves its requests.
"""

import functools
from dataclasses import dataclass

import numpy as np

from hssop._build import ascent, layout
from hssop._build.columns import Columns
from hssop._build.lags import Lags
from hssop._build.outline import outline
from hssop._build.profile import DEVIATIONS
from hssop._core.form import NOT_MIRRORED, REVERSED, Array, Form, Level, Run, adjoint
from hssop._dense.pivoting import pivot_in_blocks, residual_norm
from hssop._dense.places import Buffer, locate

_ROUNDING = 2  # a sampled column is not fitted within this many roundings of its entries
_DENSE = 4  # the densest columns; a higher density adds only rows, which halve the noise to allow
_BUFFER = 1 << 21  # bytes, which hold most trees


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
    tree, goal = _Tree(lags, leaf_size), _goal(lags, effort)
    columns = Columns(lags.n, lags.n if effort.exhaustive else min(effort.density, _DENSE))
    # A feature at a short lag may need every column before it, and the rank can afford them.
    if near := [lag for lag in effort.focus if lag <= effort.max_rank]:
        columns.cover(max(near) + max(near) // 8)
    far = [lag for lag in effort.focus if lag > effort.max_rank]
    state, count = tree.state, len(tree.branches)
    room = _opened(_BUFFER, state, layout.ROOM_START)
    index, request, norm = 0, ascent.DONE, 0.0
    while index < count:
        if request == ascent.DONE and len(tree.branches[index].children) != 1:
            columns.focus(far, tree.branches[index].size)
        index, request, largest = ascent.ascend(
            tree.nodes, index, index + 1 if far else count, request, state, lags.table,
            columns.edges, columns.distances, goal,
        )  # fmt: skip
        norm, fields = max(norm, largest), state.tolist()
        if request == ascent.VALUES:
            values = room.view(fields, layout.SAMPLED, lags.dtype, 2)
            where = room.view(fields, layout.WHERE, np.int64, 1)
            lags.look_beyond(values, where, room.view(fields, layout.FAR, np.float64, 1))
        elif request == ascent.COLUMNS:
            columns.refine(room.view(fields, layout.COUNTS, np.int64, 2))
        elif request == ascent.ROOM:
            room = _opened(fields[layout.WANTED] * 5 // 4, state, layout.ROOM_START)
        elif request == ascent.STORE:
            tree.renew_store(index, fields[layout.WANTED])
        elif request != ascent.DONE:
            _serve_bases(request, state, room, lags)
    return tree.form(), norm


def _opened(size: int, state: Array, at: int) -> Buffer:
    """A new buffer, whose start and stop are entered from ``state[at]`` on."""
    buffer = Buffer(size)
    state[at], state[at + 1] = buffer.start, buffer.stop
    return buffer


def _goal(lags: Lags, effort: Effort) -> ascent.Goal:
    margin = DEVIATIONS if effort.density <= _DENSE else DEVIATIONS / 2
    noise = margin * effort.noise if effort.noise.any() else effort.noise[:0]
    rounding = _ROUNDING * lags.precision
    return ascent.Goal(effort.allowed, noise, rounding, effort.max_rank, effort.density)


def _serve_bases(request: int, state: Array, room: Buffer, lags: Lags) -> None:
    """Pivot on a sample that is too large for the loop, or raise if the rank has run out."""
    fields = state.tolist()
    matrices = room.view(fields, layout.MATRICES, lags.dtype, 3)
    bases = room.view(fields, layout.BASES, lags.dtype, 3)
    if request == ascent.RANK:
        found = (Q[:, :rank] for Q, rank in zip(bases, fields[layout.RANKS :], strict=False))
        raise RankExceededError(max(1.0, *map(residual_norm, matrices, found)))
    for part, chosen in enumerate(room.view(fields, layout.CHOSEN, np.int64, 2)):
        Q, pivots = pivot_in_blocks(matrices[part], 1.0, len(chosen))
        state[layout.RANKS + part] = rank = len(pivots)
        bases[part, :, :rank], chosen[:rank] = Q, pivots


@functools.lru_cache(16)
def _blank_table(n: int, leaf_size: int) -> Array:
    """A row for each run, and then two for the parts of each leaf. Never write to it."""
    branches = outline(n, leaf_size)
    parts, standing = len(branches), list[int]()
    nodes = np.zeros((parts + 4, layout.FIELDS), np.int64)
    nodes[:, layout.FIRST] = -1
    for index, (_, count, size, start, children) in enumerate(branches):
        # A node with one child is that child, to its own parent.
        below = [standing[child] for child in children] or [
            parts + 2 * index,
            parts + 2 * index + 1,
        ]
        standing.append(below[0] if len(below) == 1 else index)
        if len(below) == 2:
            reach = start + (count - 1) * size, n - start - size
            nodes[index, : layout.SIZE] = *below, *reach, not children
    return nodes


class _Tree:
    """The table of nodes that `ascend` fills, and the memory that it leads to."""

    def __init__(self, lags: Lags, leaf_size: int) -> None:
        self.branches, self._dtype = outline(lags.n, leaf_size), lags.dtype
        self.nodes = _blank_table(lags.n, leaf_size).copy()
        self.state = np.zeros(layout.STATE, np.int64)
        self._runs: list[Run] = []
        self._homes: dict[int, object] = {}  # what keeps each node's arrays alive
        leaves = [branch for branch in self.branches[:2] if not branch.children]
        self._blocks = [lags.diagonal_block(branch.size)[None] for branch in leaves]
        for D, branch, fields in zip(self._blocks, leaves, self.nodes, strict=False):
            locate(D, fields, layout.OWN)
            if branch.nodes > 1 and branch.size > 1 and lags.dtype.kind != "c":
                fields[layout.SECOND] = fields[layout.FIRST]
                self._leave_whole(fields[layout.FIRST], branch.size // 2, REVERSED)
            else:  # its second part is empty
                self._leave_whole(fields[layout.FIRST], branch.size, NOT_MIRRORED)
        self._store = _opened(_BUFFER, self.state, layout.STORE_START)

    def _leave_whole(self, index: int, size: int, even: int) -> None:
        """Rows that have not been compressed. Their diagonal block is left to the leaf."""
        rows, identity = np.arange(size, dtype=np.int64), np.eye(size, dtype=self._dtype)[None]
        self._homes[index] = rows, identity
        fields = self.nodes[index]
        fields[layout.SIZE], fields[layout.EVEN] = size, even
        locate(rows, fields, layout.ROWS)
        locate(identity, fields, layout.BASIS)
        locate(identity, fields, layout.PROJECTOR)

    def renew_store(self, made: int, wanted: int) -> None:
        """Of the nodes that are ``made``, only those that still have a parent to come are kept."""
        homes = self._homes | dict.fromkeys(range(len(self._runs), made), self._store)
        self._collect(made)
        children = self.nodes[made:, layout.FIRST : layout.SECOND + 1].ravel().tolist()
        self._homes = {index: homes[index] for index in children if index in homes}
        self._store = _opened(max(wanted, _BUFFER), self.state, layout.STORE_START)

    def _collect(self, made: int) -> None:
        runs, dtype, view = self._runs, self._dtype, self._store.view
        for index, fields in enumerate(self.nodes[len(runs) : made].tolist(), len(runs)):
            height, count, _, _, children = self.branches[index]
            if len(children) == 1:
                U, even = np.eye(runs[children[0]].rank, dtype=dtype)[None], None
                D = np.zeros_like(U)
            else:
                D = view(fields, layout.OWN, dtype, 3).copy() if height else self._blocks[index]
                U, even = view(fields, layout.TRANSFER, dtype, 3).copy(), fields[layout.EVEN]
            runs.append(Run(count, D, U, adjoint(U), even=None if even == NOT_MIRRORED else even))

    def form(self) -> Form:
        self._collect(len(self.branches))
        levels: list[Level] = [()] * (self.branches[-1].height + 1)
        for branch, run in zip(self.branches, self._runs, strict=True):
            levels[branch.height] += (run,)
        return Form(tuple(levels))
