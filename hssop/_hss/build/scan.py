"""Check a kernel's far lags, by comparing one entry of the tree with it at each of them.

It costs about as much as evaluating the kernel there, and works in pieces of bounded size.
"""

from collections.abc import Iterator

import numpy as np

from hssop._entries.entries import TABULATED, Entries
from hssop._fft.transform import FourierTransform
from hssop._hss.build.check import ErrorEstimate, check_corners
from hssop._runtime.arrays import Array
from hssop._runtime.norms import max_abs, norm2
from hssop._structures.hss_matrix import HSSMatrix

_PIECE = TABULATED  # lags at a time
# A column is quickest to expand from leaves of at least this many rows.
_LEAF = 128
# A feature this near the last lag has a low rank. A tree can capture part of it, so one entry says
# nothing about the rest of its diagonal.
_CORNER = 1 << 14
# The build reads the first and last columns itself, so a tree can be right there and nowhere else.
# This column is at the golden section of the corner, and so is well inside its node at every level
# below.
_COLUMN = 10_125


def scan(hss: HSSMatrix, entries: Entries, check_lags: int, allowed: float = 0.0) -> ErrorEstimate:
    """Estimate the error that a missed feature leaves. It may be loose if far below ``allowed``."""
    spans = entries.suspect_lags(check_lags)
    if not any(spans):
        return ErrorEstimate(0.0, list)
    while hss.levels[0][0].size < _LEAF:
        hss = hss.coarsened()
    trees = [hss] if len(entries.table) == 1 else [hss, hss.adjoint()]
    estimates = [
        _check_columns(trees, entries, spans),
        check_corners(trees, entries, _CORNER, allowed),
    ]
    return max(estimates, key=lambda estimate: estimate.error)


def _check_columns(trees: list[HSSMatrix], entries: Entries, spans: list[range]) -> ErrorEstimate:
    """Estimate the 2-norm of the Toeplitz matrix of one column's errors, in each channel.

    That is the peak of their spectrum, which is sampled by folding them onto one piece.
    """
    q, worst = entries.block_size, (0.0, 0)
    folded, lengths = np.zeros((len(trees), q, _PIECE), entries.dtype), np.zeros(q)
    buffer, indices = np.empty((len(trees), q * _PIECE), entries.dtype), range(_COLUMN, _COLUMN + q)
    columns = [
        (i, index, _TreeColumn(tree, index)) for i, tree in enumerate(trees) for index in indices
    ]
    for start, stop in _pieces(spans, entries.n - _CORNER):
        entries.fill_lags(exact := buffer[:, : q * (stop - start)], start)
        for triangle, index, column in columns:
            errors, channel = column.below_diagonal(range(index + start, index + stop)), index % q
            errors -= exact[triangle, channel::q]
            folded[triangle, channel, start % _PIECE :][: stop - start] += errors
            size = norm2(errors)
            lengths[channel] = np.hypot(lengths[channel], size)
            if size > worst[0]:
                sizes = np.abs(errors)
                worst = max(worst, (sizes.max(), start + int(sizes.argmax())))
    peak = max_abs(FourierTransform(_PIECE, entries.dtype.kind != "c").forward(folded))
    return ErrorEstimate(2 * max(peak, lengths.max()), lambda: [worst[1]])  # for the two triangles


def _pieces(spans: list[range], end: int) -> Iterator[tuple[int, int]]:
    for span in spans:
        start = max(span.start, TABULATED // 2)  # the full check sees later lags only in its corner
        while start < min(span.stop, end):
            stop = min(span.stop, end, (start // _PIECE + 1) * _PIECE)
            yield start, stop
            start = stop


class _TreeColumn:
    """One column of a level-shared tree. It goes up its path once, and down to the rows wanted."""

    def __init__(self, hss: HSSMatrix, index: int) -> None:
        self._levels, self._leaf = hss.levels, hss.levels[0][0].size
        self._terms: list[tuple[int, Array]] = []  # at each level, the path's node and its D x
        (node, offset), sent = divmod(index, self._leaf), np.ones(1)
        for level in hss.levels:
            batch, inputs = level[node >= level[0].count], slice(offset, offset + len(sent))
            self._terms.append((node, batch.D[0, :, inputs] @ sent))
            sent = batch.V[0, :, inputs] @ sent
            node, offset = node // 2, node % 2 * level[0].rank

    def below_diagonal(self, rows: range) -> Array:
        first, last = rows[0] // self._leaf, rows[-1] // self._leaf
        top = last.bit_length()  # the level of the first node that has them all
        g = np.zeros(self._levels[top][0].rank)
        for height in range(top, -1, -1):
            (batch, *ragged), (node, term) = self._levels[height], self._terms[height]
            start, stop = first >> height, (last >> height) + 1
            count, g = min(stop, batch.count) - start, g[start % 2 * batch.rank :]
            y = (g[: count * batch.rank].reshape(count, batch.rank) @ batch.U[0].T).ravel()
            if stop > batch.count:
                y = np.append(y, ragged[0].U[0] @ g[count * batch.rank :])
            if start <= node:
                y[(node - start) * batch.size :][: len(term)] += term
            g = y
        return g[rows[0] % self._leaf :][: len(rows)]
