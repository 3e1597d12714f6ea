"""The compression loop's use of a `ColumnSample`, whose columns lie in shells of distances."""

from hssop._native.hints import optimize_for_size
from hssop._runtime.arrays import Array
from hssop._runtime.jit import subroutine

PER_SHELL = 8  # the columns that are sampled in each shell
SATURATED = PER_SHELL - 1  # a shell that gives this many pivots may have more to give
# A shell's pivots are counted separately for the even and the odd basis, for the two triangles of
# the matrix, and for the two sides of the node.
_PER_BASIS, _PER_TRIANGLE, COUNTS_PER_SHELL = 4, 2, 8


@subroutine
def count_within(distances: Array, reach: int) -> int:
    """Count the sampled distances among ``reach`` columns: those below that, and the last."""
    optimize_for_size()
    count = 0
    while distances[count] < reach:
        count += 1
    return count + (reach > 0)


@subroutine
def choose_distances(distances: Array, left: int, right: int, on_left: int, chosen: Array) -> None:
    """List the distances for a node with ``left`` and ``right`` columns, the left ones first."""
    optimize_for_size()
    for j in range(len(chosen)):
        chosen[j] = min(distances[j], left) if j < on_left else min(distances[j - on_left], right)


@subroutine
def count_pivots(
    edges: Array,
    distances: Array,
    left: int,
    pivots: Array,
    first: int,
    last: int,
    q: int,
    counts: Array,
) -> bool:
    """Count the pivots in each shell that is not sampled in full. Return whether one is saturated.

    The pivots index ``distances``, which repeat for each triangle. ``first`` and ``last`` are the
    ranks of the two bases, and the first ``left`` distances are those to the left of the node.
    Each of ``q`` channels is counted for itself, and only a saturated count outlasts its turn.
    """
    optimize_for_size()
    saturated = False
    for channel in range(q):
        for shell in range(len(counts) if channel else 0):
            for which in range(COUNTS_PER_SHELL):
                counts[shell, which] *= counts[shell, which] >= SATURATED
        for basis in range(len(pivots)):
            for i in range(last if basis else first):
                triangle, column = divmod(pivots[basis, i], len(distances))
                if distances[column] % q != channel:
                    continue
                shell, stop = 0, len(counts)
                while stop - shell > 1:
                    middle = (shell + stop) // 2
                    if edges[middle] <= distances[column]:
                        shell = middle
                    else:
                        stop = middle
                if edges[shell + 1] - edges[shell] > PER_SHELL * q + q - 1:
                    which = _PER_BASIS * basis + _PER_TRIANGLE * triangle + (column < left)
                    counts[shell, which] += 1
                    saturated |= counts[shell, which] >= SATURATED
    return saturated
