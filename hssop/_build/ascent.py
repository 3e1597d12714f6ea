"""The jitted loop that compresses a tree's nodes, from the leaves up.

For each it lists the lags to read, projects their values, pivots, and makes the node. It returns to
its caller only with a *request*, and takes up the same node when that has been served.
"""

from typing import NamedTuple

from hssop._build import layout
from hssop._build.columns import choose_distances, count_pivots, count_within
from hssop._build.lags import look_up
from hssop._build.layout import EVEN, FIRST, LEAF, LEFT, RANKS, RIGHT, SECOND, SIZE, node_at
from hssop._build.node import invert, restrict_block, skeletonize, skeletonize_in_pairs
from hssop._build.sample import couple, list_lags, project
from hssop._core.form import NOT_MIRRORED, Array
from hssop._core.jit import address_of, inlined, jit
from hssop._dense.mirror import unfold_basis
from hssop._dense.pivoting import fits_in_cache, gram_schmidt
from hssop._dense.places import SHAPE, clear, found, take
from hssop._dense.small import assign, assign_identity
from hssop._dense.views import block, entry, row

# The requests. Up to `COLUMNS` the node then starts again, and from `VALUES` it goes on.
DONE, ROOM, COLUMNS = range(3)  # none; a larger room; finer shells
VALUES, PIVOTS, STORE = range(3, 6)  # those past the table; those of a large sample; a new store
RANK = 6  # more than is allowed

_fits_in_cache = inlined(fits_in_cache)

_IMBALANCE = 2  # even and odd vectors alternate, so either sort exceeds half by at most this


class Goal(NamedTuple):
    allowed: Array  # as for `project`
    noise: Array
    rounding: float
    max_rank: int
    density: int


@jit
def ascend(
    nodes: Array, start: int, stop: int, served: int, state: Array, table: Array, edges: Array,
    distances: Array, goal: Goal,
) -> tuple[int, int, float]:  # fmt: skip
    """Returns the node that it stopped at, a request, and the largest norm of a block on the way.

    ``table`` is that of the `Lags`, and ``edges`` and ``distances`` are those of the `Columns`.
    """
    norm = 0.0
    for index in range(start, stop):
        fields, sides, most = row(nodes, index), len(table), goal.max_rank
        if fields[FIRST] < 0:
            continue
        first, second = node_at(nodes, fields[FIRST], table), node_at(nodes, fields[SECOND], table)
        size, left, right = first.size + second.size, fields[LEFT], fields[RIGHT]
        # A node that sees to one side alone would only gain rank by its mirror image.
        alike = fields[FIRST] == fields[SECOND] and first.even != NOT_MIRRORED
        mirrored = alike and (left > 0) == (right > 0)
        if mirrored:
            left, right = max(left, right), 0
        parts, on_left = 1 + mirrored, count_within(distances, left)
        share = min(most, most // parts + _IMBALANCE)
        columns, coupled = on_left + count_within(distances, right), not fields[LEAF]
        own, fits = layout.lay_out_sample(
            state, first, second, table, parts, columns, coupled, share, len(edges)
        )
        if not fits:
            return index, ROOM, norm

        if served < VALUES:
            choose_distances(distances, left, right, on_left, own.distances)
            list_lags(
                first.rows, second.rows, first.size, size, mirrored, own.distances, on_left, own.at
            )
            lags, _ = take(address_of(own.at), nodes, (own.at.size,))
            count = look_up(table, lags, found(state, layout.SAMPLED, table, 2), own.where, own.far)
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
            if not _fits_in_cache(own.A.shape[1], own.A.shape[2]):
                return index, PIVOTS, norm
            for part in range(parts):
                state[RANKS + part] = gram_schmidt(
                    entry(own.A, part), 1.0, own.Q, entry(own.bases, part), row(own.pivots, part),
                    own.norms, own.work,
                )  # fmt: skip
        even, odd = state[RANKS], state[RANKS + 1]
        if max(even, odd) > share or even + odd > most:
            return index, RANK, norm
        clear(own.counts)
        # With a full basis, more columns could add nothing.
        if even + odd < len(first.projector) + len(second.projector) and count_pivots(
            edges, own.distances, on_left, own.pivots, even, odd, own.counts
        ):
            return index, COLUMNS, norm

        # Pairs have no rows to spare, amplify noise more, and cost a nonsymmetric matrix accuracy.
        paired = mirrored and goal.density == 1 and sides == 1 and not len(goal.noise)
        fields[SIZE], fields[EVEN] = size, even if mirrored else NOT_MIRRORED
        work, integers, reals, fits = layout.lay_out_node(
            state, fields, first, second, paired, goal.density
        )
        if not fits:
            return index, STORE, norm
        node, served = node_at(nodes, index, table), DONE
        D = entry(found(fields, layout.OWN, table, 3), 0)
        U = entry(found(fields, layout.TRANSFER, table, 3), 0)
        children = first.even if mirrored else NOT_MIRRORED
        if mirrored:
            unfold_basis(U, own.bases, even, children)
        else:
            assign(U, 1.0, block(entry(own.bases, 0), 0, 0, len(U), even))
        if coupled:
            assign_identity(D, 0.0)
            couple(first.projector, second.projector, own.values, children, D, work)
        if paired:
            skeletonize_in_pairs(first, U, node, work, reals)
        else:
            skeletonize(first, second, U, node, work, integers, row(reals, 0))
            invert(node.rows, node.size, node.basis, node.projector, work)
        own_norm = restrict_block(first.block, second.block, D, U, node, paired, children, work)
        norm = max(norm, own_norm)
    return stop, DONE, norm
