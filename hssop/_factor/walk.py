"""The walk that every elimination takes: up the tree, handing each node its reduced block.

A node eliminates what it can and passes the *remainder* to its parent. Where nodes share their
data, one stands for the whole run; otherwise they go in slabs, on all threads.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hssop._core.form import Array, Form, Level, Run, block_diagonal, children, part
from hssop._core.matrix import Matrix
from hssop._core.threads import for_each

_SLAB = 1 << 17  # entries of D in a slab
_SPREAD = 100  # a diagonal that spans more than this is equilibrated


class Block(NamedTuple):
    """Stacks for nodes whose share of the system is ``D + U (rest of the tree) V``."""

    D: Array
    U: Array
    V: Array


class System(NamedTuple):
    """``diag(weights) @ form @ diag(weights) + diag(extra)``, as it is eliminated.

    A dropped index has weight 0 and a positive pivot in ``extra``, which keeps all leaves one size.
    Other weights scale down rows whose diagonal would swamp their neighbours' digits.
    """

    form: Form
    weights: Array | None
    extra: Array | None
    scale: float  # about the norm
    logdet: float  # what the matrix's own log-determinant adds to this one's


def prepare(matrix: Matrix, form: Form, norm: float) -> System:
    """The system for ``matrix``, given a plain version of its form and that form's norm."""
    form = form.promoted(matrix.dtype)
    weights, extra, scale, logdet = None, matrix.extra, norm or 1.0, 0.0
    if extra is not None and len(extra):
        sizes = np.abs(extra)
        scale = max(norm, float(sizes.min())) or 1.0
        if sizes.max() > _SPREAD * scale:
            weights = np.sqrt(scale / np.maximum(sizes, scale))
            extra, logdet = extra * weights * weights, -2 * float(np.log(weights).sum())
        else:
            scale = max(scale, float(sizes.max()))
    if matrix.keep is not None:
        weights = matrix.spread(np.ones(matrix.n) if weights is None else weights)
        extra = matrix.spread(np.zeros(matrix.n) if extra is None else extra) + scale * (
            weights == 0
        )
        logdet -= (form.n - matrix.n) * float(np.log(scale))
    return System(form, weights, extra, scale, logdet)


class Nodes(NamedTuple):
    """Some nodes of a run, ready to eliminate."""

    block: Block
    own: Block  # the form's own stacks for these nodes
    below: list[Block]  # each child's remainder; none for leaves
    weights: Array | None  # of the leaves' indices, one row to a node


# An elimination returns the remainder, and a named tuple of the stacks that it wants kept.
Kept = TypeVar("Kept", bound=tuple[Array, ...])
Walked = list[list[tuple[int, Kept]]]


Elimination = Callable[[Nodes], tuple[Block, Kept]]


class UnstableError(Exception):
    """An elimination would lose digits on these nodes."""


def walk(
    system: System, eliminate: Elimination[Kept], slabs: bool = True,
    careful: Elimination[Kept] | None = None,
) -> Walked[Kept]:  # fmt: skip
    """For each run of each level, its count and the stacks that ``eliminate`` gave for it.

    Without ``slabs`` a run goes in one call, so that the sizes of its results may depend on it.
    If ``eliminate`` raises `UnstableError` for any node, the whole run goes to ``careful``.
    """

    def either(*run: Any) -> tuple[Block, Kept]:
        try:
            return _eliminate_run(eliminate, slabs, *run)
        except UnstableError:
            assert careful is not None
        return _eliminate_run(careful, slabs, *run)

    levels: Walked[Kept] = []
    below: list[list[Block]] = [[], []]
    for level in system.form.levels:
        weights, extra = (
            by_leaf(level, None if levels else a) for a in (system.weights, system.extra)
        )
        results = [either(run, below[i], weights[i], extra[i]) for i, run in enumerate(level)]
        levels.append([(run.count, own) for run, (_, own) in zip(level, results, strict=True)])
        regrouped = [
            children(level, stacks) for stacks in zip(*(r for r, _ in results), strict=True)
        ]
        below = [list(map(Block, *stacks)) for stacks in zip(*regrouped, strict=True)]
    return levels


def by_leaf(leaves: Level, values: Array | None) -> list[Array | None]:
    """For each run, its share of ``values``, one row to a leaf."""
    if values is None:
        return [None] * len(leaves)
    pieces = np.split(values, [leaves[0].count * leaves[0].size])
    return [piece.reshape(run.count, run.size) for run, piece in zip(leaves, pieces, strict=False)]


def _eliminate_run(
    eliminate: Elimination[Kept],
    slabs: bool,
    run: Run,
    family: list[Block],
    weights: Array | None,
    extra: Array | None,
) -> tuple[Block, Kept]:
    def solve(nodes: slice) -> tuple[Block, Kept]:
        own = Block(*(part(stack, nodes) for stack in (run.D, run.U, run.V)))
        below = [Block(*(part(stack, nodes) for stack in child)) for child in family]
        scales, diagonal = (None if a is None else a[nodes] for a in (weights, extra))
        with np.errstate(all="ignore"):  # a singular matrix overflows, and is refused afterwards
            block = _parent(own, below) if below else weighted(own, scales, diagonal)
            return eliminate(Nodes(block, own, below, scales))

    stacks = [run.D, run.U, run.V, *(stack for child in family for stack in child)]
    width = sum(child.D.shape[1] for child in family) if family else run.size
    step = max(2, _SLAB // (width**2 + 1))
    if not slabs or run.count <= step or (extra is None and all(len(s) == 1 for s in stacks)):
        return solve(slice(None))

    # Two nodes show the shape of each result, and whether the nodes share it.
    remainder, kept = solve(slice(2))
    remainder, kept = _with_room(remainder, run.count), _with_room(kept, run.count)

    def fill(start: int) -> None:
        nodes = slice(start, start + step)
        passed_up, own = solve(nodes)
        for output, values in zip((*remainder, *kept), (*passed_up, *own), strict=True):
            if len(output) > 1:
                output[nodes] = values

    for_each(fill, range(0, run.count, step))
    return remainder, kept


def _with_room(stacks: Kept, count: int) -> Kept:
    """Shared stacks as they are, and the others as empty ones for ``count`` nodes."""
    return type(stacks)(
        *(a if len(a) == 1 else np.empty((count, *a.shape[1:]), a.dtype) for a in stacks)
    )


def weighted(own: Block, weights: Array | None, extra: Array | None) -> Block:
    """Leaves with their rows and columns scaled, plus a diagonal; one row of each to a leaf."""
    D, U, V = own
    if weights is not None:
        D = D * weights[:, None, :] * weights[:, :, None]
        U, V = U * weights[:, :, None], V * weights[:, None, :]
    if extra is not None:
        D = np.array(np.broadcast_to(D, (len(extra), *D.shape[1:])), order="C")
        D.reshape(len(D), -1)[:, :: D.shape[1] + 1] += extra
    return Block(D, U, V)


def _parent(own: Block, below: list[Block]) -> Block:
    D, U, V = (block_diagonal(stacks) for stacks in zip(*below, strict=True))
    return Block(D + U @ own.D @ V, U @ own.U, own.V @ V)


def sums_by_run(levels: Walked[Kept], field: Callable[[Kept], Array]) -> list[float]:
    """For each run, the sum over its nodes of a field that holds one number to a node."""
    stacks = [(count, field(kept)) for level in levels for count, kept in level]
    return [float(stack.sum()) * (count // len(stack)) for count, stack in stacks]
