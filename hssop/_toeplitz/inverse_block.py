"""Parts of the inverse of a Toeplitz matrix, from the Gohberg–Semencul generators.

By Trench's recurrence (1964), each entry of the inverse is its upper left neighbour plus two
products. So within runs of adjacent indices, an entry costs O(1). An entry in the column of a run's
*head* is many such steps from an *anchor*, which is a whole column that is found by FFT. All those
steps together are one dense matrix product. Whole rows need no anchor, since each follows from the
one before it.

For blocks of order ``q``, neighbours are one block apart and there are ``2q`` products. A run is
then one channel at adjacent times.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy import uint64
from numpy.lib.stride_tricks import sliding_window_view

from hssop._dense import blocked
from hssop._dispatch import costs
from hssop._runtime.arrays import Array, LinearMap
from hssop._runtime.jit import jit
from hssop._toeplitz.gohberg_semencul import GohbergSemencul

_ANCHORS = 4  # found at a time
_PANEL = 384  # rows and columns of the matrix product at a time
_ENTRIES = 1 << 24  # filled by one compiled call
_MOST_STEPS = 48  # from one whole row to the next
_COLUMNS = 2048  # of whole rows at a time


def inverse_block(inverse: GohbergSemencul, indices: Array, upper_only: bool) -> Array:
    """Return the submatrix, in column-major order, on indices sorted by channel and then by time.

    With ``upper_only``, the matrix must be Hermitian, and the lower triangle may be anything.
    """
    count, (left, right) = len(indices), inverse.generators
    block = np.empty((count, count), inverse.dtype, "F")
    if not count:
        return block
    for first in range(0, count, _PANEL):  # writing one row would otherwise fault in every page
        block[:, first : first + _PANEL] = 0
    is_head = np.diff(indices, prepend=indices[0]) != inverse.block_size
    _fill_heads(block, inverse.matmat, left, right, indices, is_head, upper_only)
    heads, others = np.flatnonzero(is_head), np.flatnonzero(~is_head)
    if upper_only:
        for head in heads:
            later = others[others.searchsorted(head) :]
            block[head, later] = block[later, head].conj()
    elif len(others):
        block[heads] = 0

        def transposed(x: Array) -> Array:
            return inverse.adjoint.matmat(x).conj()  # x is real

        _fill_heads(block.T, transposed, right, left, indices, is_head, False)
    left, right = left.take(indices, axis=1), right.take(indices, axis=1)
    for some in np.array_split(others, 1 + len(others) * count // _ENTRIES):
        _continue(block.T, left, right, is_head, some, upper_only)
    return block


def _windows(generators: Array, width: int) -> Array:
    """Return, for each index, that many entries of each generator, ending with its own."""
    q = len(generators) // 2
    padded = np.pad(generators, ((0, 0), ((width - 1) * q, 0)))
    return sliding_window_view(padded, (width - 1) * q + 1, 1)[..., ::q].swapaxes(0, 1)


def _last_entries(windows: Array, counts: Array) -> Array:
    """Return some `_windows` as columns, each zero but for that many of its last entries."""
    width = windows.shape[2]
    taken = np.arange(width) >= width - counts[:, None, None]
    return np.asarray(windows * taken).reshape(len(windows), -1).T


def _fill_heads(
    block: Array, matmat: LinearMap, left: Array, right: Array, indices: Array, is_head: Array,
    upper_only: bool,
) -> None:  # fmt: skip
    """Fill the heads' columns. With ``upper_only``, some rows of later heads are left out."""
    n, q, heads = left.shape[1], len(left) // 2, np.flatnonzero(is_head)
    at, starts = indices[heads], [0]
    spacing = costs.anchor_spacing(n, len(indices), len(heads), block.itemsize // 8, q)
    times = at // q + at % q * (n + spacing)  # so that no group spans two channels
    while (start := int(times.searchsorted(times[starts[-1]] + spacing))) < len(at):
        starts.append(start)
    group = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(at)))
    steps = times - times[starts][group]

    if width := int(steps.max()):
        rows = np.concatenate([np.flatnonzero(~is_head), heads])
        before, after = _windows(left.conj(), width), _windows(right, width)
        for first in range(0, len(heads), _PANEL):
            some = slice(first, first + _PANEL)
            factor = _last_entries(after[at[some]], steps[some])
            needed = rows[: len(rows) - len(heads) + some.stop] if upper_only else rows
            for part in np.array_split(needed, -(-len(needed) // _PANEL)):
                windows = before[indices[part]].reshape(len(part), -1).T
                block[part[:, None], heads[some]] = blocked.product(windows, factor, adjoint=True)

    for first in range(0, len(starts), _ANCHORS):
        anchors = at[starts[first : first + _ANCHORS]]
        units = np.zeros((n, len(anchors)), order="F")
        units[anchors, np.arange(len(anchors))] = 1
        columns = np.pad(matmat(units).T, ((0, 0), (0, width * q)))  # which negative indices read
        for j in range(*group.searchsorted([first, first + _ANCHORS])):
            block[:, heads[j]] += columns[group[j] - first][indices - steps[j] * q]


@jit
def _continue(
    columns: Array, left: Array, right: Array, is_head: Array, chosen: Array, upper_only: bool
) -> None:
    """Fill the chosen columns, each from the one before it, but for the rows of heads."""
    for j in chosen:
        for i in range(1, j + 1 if upper_only else len(is_head)):
            if not is_head[uint64(i)]:
                step = left[0, uint64(i)] * right[0, j] + left[1, uint64(i)] * right[1, j]
                columns[j, uint64(i)] = columns[j - 1, uint64(i - 1)] + step
        for k in range(2, len(left)):
            for i in range(1, j + 1 if upper_only else len(is_head)):
                if not is_head[uint64(i)]:
                    columns[j, uint64(i)] += left[k, uint64(i)] * right[k, j]


def inverse_rows(
    inverse: GohbergSemencul, indices: Array, columns: int, factor: float
) -> Iterator[tuple[int, Array]]:
    """Yield a multiple of the first ``columns`` of some rows, as row-major blocks of columns.

    That takes O(n²) in all, in matrix products, so it beats a solve for each if the rows are many.
    Each block is yielded with the index of its first column, and is overwritten by the next.
    """
    n, (left, right), width = inverse.n, inverse.generators, _MOST_STEPS
    # The recurrence visits the wanted rows in order, and others where those are too far apart.
    spans = itertools.pairwise([-1, *np.sort(indices)])
    others = [row for last, wanted in spans for row in range(last + width, wanted, width)]
    rows = np.concatenate([indices, np.array(others, int)])
    order = rows.argsort()
    rows, places = rows[order], np.where(order < len(indices), order, -1)
    before, after = _windows(factor * left, width), _windows(right, width)
    weights = np.asfortranarray(_last_entries(before[rows], np.diff(rows, prepend=-1)))
    latest = np.zeros(2 * n, inverse.dtype)  # the last entry found on each diagonal
    block = np.zeros((len(indices), _COLUMNS), inverse.dtype)
    steps = np.zeros((_PANEL, _COLUMNS), inverse.dtype)  # `_accumulate` resets it to zero
    for first in range(0, columns, _COLUMNS):
        count = min(_COLUMNS, columns - first)
        windows = np.asfortranarray(after[first : first + count].reshape(-1, 2 * width))
        for top in range(0, len(rows), _PANEL):
            some = slice(top, top + _PANEL)
            blocked.add_product(steps[: len(rows) - top, :count].T, 1.0, windows, weights[:, some])
            _accumulate(block, latest, steps, count, n + first - rows[some], places[some])
        yield first, block[:, :count]


@jit
def _accumulate(
    block: Array, latest: Array, steps: Array, count: int, starts: Array, places: Array
) -> None:
    """Add each row of ``steps`` to the running sums along the diagonals, and then zero it.

    The sums are then a row of the inverse, which is copied to the block unless its place is -1.
    """
    for k in range(len(starts)):
        sums, step = latest[starts[k] : starts[k] + count], steps[k]
        for j in range(count):
            sums[uint64(j)] += step[uint64(j)]
            step[uint64(j)] = 0
        if places[k] >= 0:
            row = block[places[k]]
            for j in range(count):
                row[uint64(j)] = sums[uint64(j)]
