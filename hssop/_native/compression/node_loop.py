"""The compiled loop that compresses a tree's nodes, from the leaves up.

For each node it lists the entries to sample, projects them onto the children's bases, finds a basis
by pivoted QR, and chooses the node's skeleton. When it needs something that only Python can give,
it returns a *request*. It takes up the same node again once `compressor` has served that.
"""

from typing import NamedTuple

from hssop._native.compression import layout
from hssop._native.compression.layout import (
    EVEN,
    FIRST,
    LEAF,
    LEFT,
    RANKS,
    RIGHT,
    SECOND,
    SIZE,
    skeleton_at,
)
from hssop._native.compression.lookup import look_up
from hssop._native.compression.sample import couple, list_lags, project, to_positions
from hssop._native.compression.shells import choose_distances, count_pivots, count_within
from hssop._native.compression.skeleton import (
    find_projector,
    restrict_block,
    skeletonize,
    skeletonize_in_pairs,
)
from hssop._native.dense.folding import unfold_basis
from hssop._native.dense.pivoting import gram_schmidt, suits_unblocked
from hssop._native.dense.small import assign, assign_identity
from hssop._native.llvm.descriptors import SHAPE, allocate, array_at, clear
from hssop._native.llvm.intrinsics import address_of
from hssop._native.llvm.views import block, row, stack_item
from hssop._runtime.arrays import Array
from hssop._runtime.jit import inlined, jit
from hssop._structures.hss_matrix import NOT_CENTROSYMMETRIC

# The requests. After these, the node starts again.
DONE = 0  # there is no request
MORE_WORKSPACE = 1  # the workspace is too small for the sample
COLUMNS = 2  # some shells of columns need sampling more finely
# After these, the node goes on from where it was.
VALUES = 3  # some of the sample's entries lie past the table
PIVOTS = 4  # the sample is too large for the loop's own pivoted QR
MORE_ARENA = 5  # the arena is full
# This one ends the compression.
RANK = 6  # the node needs a higher rank than is allowed

_suits_unblocked = inlined(suits_unblocked)

# Even and odd basis vectors alternate, so either kind exceeds half by at most this.
_IMBALANCE = 2


class CompressionGoal(NamedTuple):
    """What the loop aims for. The first three fields are as for `project`."""

    allowed: Array
    noise: Array
    rounding: float
    max_rank: int
    density: int  # above 1, skeletons get spare rows


@jit
def compress_nodes(
    nodes: Array, start: int, stop: int, served: int, state: Array, table: Array, block_size: int,
    edges: Array, distances: Array, goal: CompressionGoal,
) -> tuple[int, int, float]:  # fmt: skip
    """Compress the nodes from ``start`` to ``stop``, given the request that has just been
    ``served``.

    ``table`` and ``block_size`` are those of the `Entries`, and ``edges`` and ``distances`` are
    those of the `ColumnSample`. Returns the node that it stopped at, a request, and the largest
    norm of a diagonal block that it has met.
    """
    norm = 0.0
    for index in range(start, stop):
        fields, triangles, most = row(nodes, index), len(table), goal.max_rank
        if fields[FIRST] < 0:
            continue
        first = skeleton_at(nodes, fields[FIRST], table)
        second = skeleton_at(nodes, fields[SECOND], table)
        size, left, right = first.size + second.size, fields[LEFT], fields[RIGHT]
        # A node with columns on only one side would gain rank from their mirror image.
        alike = fields[FIRST] == fields[SECOND] and first.even != NOT_CENTROSYMMETRIC
        centrosymmetric = alike and (left > 0) == (right > 0)
        if centrosymmetric:
            left, right = max(left, right), 0
        parities, on_left = 1 + centrosymmetric, count_within(distances, left)
        share = min(most, most // parities + _IMBALANCE)
        columns, coupled = on_left + count_within(distances, right), not fields[LEAF]
        own, fits = layout.allocate_sample(
            state, first, second, table, parities, columns, coupled, share, len(edges)
        )
        if not fits:
            return index, MORE_WORKSPACE, norm

        if served < VALUES:
            choose_distances(distances, left, right, on_left, own.distances)
            list_lags(
                first.rows,
                second.rows,
                first.size,
                size,
                centrosymmetric,
                own.distances,
                on_left,
                own.at,
            )
            if block_size > 1:
                to_positions(
                    first.rows, second.rows, first.size, own.distances, on_left, block_size, own.at
                )
            at, _ = allocate(address_of(own.at), nodes, (own.at.size,))
            count = look_up(
                table, at, array_at(state, layout.SAMPLED, table, 2), own.where, own.far
            )
            for i in range(len(at) if block_size > 1 else 0):
                at[i] //= block_size  # back to lags
            if count:
                state[layout.WHERE + SHAPE] = state[layout.FAR + SHAPE] = count
                return index, VALUES, norm
        if served < PIVOTS:
            clear(own.A)
            project(
                first.projector, second.projector, own.values, own.at, own.distances, on_left, size,
                goal.allowed, goal.noise, goal.rounding, own.A, own.norms,
            )  # fmt: skip
            state[RANKS + 1] = 0
            if not _suits_unblocked(own.A.shape[1], own.A.shape[2]):
                return index, PIVOTS, norm
            for parity in range(parities):
                state[RANKS + parity] = gram_schmidt(
                    stack_item(own.A, parity), 1.0, own.Q, stack_item(own.bases, parity),
                    row(own.pivots, parity), own.norms, own.work,
                )  # fmt: skip
        even, odd = state[RANKS], state[RANKS + 1]
        if max(even, odd) > share or even + odd > most:
            return index, RANK, norm
        clear(own.counts)
        # With a full basis, more columns could add nothing.
        if even + odd < len(first.projector) + len(second.projector) and count_pivots(
            edges, own.distances, on_left, own.pivots, even, odd, block_size, own.counts
        ):
            return index, COLUMNS, norm

        # Mirror pairs leave no rows to spare, amplify noise more, and lose accuracy on a
        # nonsymmetric matrix.
        paired = centrosymmetric and goal.density == 1 and triangles == 1 and not len(goal.noise)
        fields[SIZE], fields[EVEN] = size, even if centrosymmetric else NOT_CENTROSYMMETRIC
        work, integers, reals, fits = layout.allocate_node(
            state, fields, first, second, paired, goal.density
        )
        if not fits:
            return index, MORE_ARENA, norm
        node, served = skeleton_at(nodes, index, table), DONE
        D = stack_item(array_at(fields, layout.OWN, table, 3), 0)
        U = stack_item(array_at(fields, layout.TRANSFER, table, 3), 0)
        children = first.even if centrosymmetric else NOT_CENTROSYMMETRIC
        if centrosymmetric:
            unfold_basis(U, own.bases, even, children)
        else:
            assign(U, 1.0, block(stack_item(own.bases, 0), 0, 0, len(U), even))
        if coupled:
            assign_identity(D, 0.0)
            couple(first.projector, second.projector, own.values, children, D, work)
        if paired:
            skeletonize_in_pairs(first, U, node, work, reals)
        else:
            skeletonize(first, second, U, node, work, integers, row(reals, 0))
            find_projector(node.rows, node.size, node.basis, node.projector, work)
        own_norm = restrict_block(first.block, second.block, D, U, node, paired, children, work)
        norm = max(norm, own_norm)
    return stop, DONE, norm
