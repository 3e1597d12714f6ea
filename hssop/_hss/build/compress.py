"""Compress a matrix to level-shared orthonormal generators, from samples of its rows and columns.

Each level has at most two different nodes. For each, the entries on its children's skeleton rows
and on O(log n) sampled columns give its basis, by pivoted QR. So the build reads O(k log² n)
entries and takes O(k² log² n + k³ log n), where ``k`` is the rank. One basis serves a node's block
row and its block column, so ``V = Uᴴ``.

This is the construction of Lepilov and Xia (section 3.2), except that each basis is recompressed to
the kernel's own rank, which is far below that of the proxy points.
"""

from dataclasses import dataclass

from hssop._entries.entries import Entries
from hssop._hss.build.columns import ColumnSample
from hssop._hss.build.profile import DEVIATIONS
from hssop._native.compression import node_loop
from hssop._native.compression.compressor import Compressor
from hssop._native.compression.node_loop import CompressionGoal
from hssop._runtime.arrays import Array
from hssop._structures.hss_matrix import HSSMatrix

_ROUNDING = 2  # a sampled column is not fitted within this many roundings of its entries
# The highest density of columns. A higher one adds only rows, which halve the noise to allow for.
_DENSEST = 4


@dataclass(frozen=True)
class CompressionSettings:
    """The tolerances of one attempt at compression, and how densely it samples."""

    allowed: Array  # the error allowed in each octave of lags, as a 2-norm
    noise: Array  # the noise in each octave, which is not to be fitted
    max_rank: int
    density: int = 1
    exhaustive: bool = False  # whether every column is sampled
    focus: tuple[int, ...] = ()  # lags near which the columns are sampled more finely


def compress(
    entries: Entries, leaf_size: int, settings: CompressionSettings
) -> tuple[HSSMatrix, float]:
    """Return the tree, or raise `RankExceededError`. It has not been checked.

    Also returns the largest norm of a node's diagonal block, compressed to its children's bases.
    That is a lower bound on the tree's 2-norm, and is close for smooth kernels.
    """
    compressor = Compressor(
        entries.table,
        entries.block_size,
        entries.diagonal_block,
        entries.n,
        leaf_size,
        _goal(entries, settings),
    )
    columns = ColumnSample(
        entries.n,
        entries.n if settings.exhaustive else min(settings.density, _DENSEST),
        entries.block_size,
    )
    # A feature at a short lag may need every column before it, and the rank can afford them.
    if near := [lag for lag in settings.focus if lag <= settings.max_rank]:
        columns.cover(max(near) + max(near) // 8)
    far = [lag for lag in settings.focus if lag > settings.max_rank]
    while not compressor.finished:
        if far and (size := compressor.fresh_node_size) is not None:
            columns.focus(far, size)
        request = compressor.advance(columns.edges, columns.distances, one_node=bool(far))
        if request == node_loop.VALUES:
            entries.fill_missing(*compressor.missing_values())
        elif request == node_loop.COLUMNS:
            columns.refine(compressor.pivot_counts())
    return compressor.result(), compressor.norm


def _goal(entries: Entries, settings: CompressionSettings) -> CompressionGoal:
    margin = DEVIATIONS if settings.density <= _DENSEST else DEVIATIONS / 2
    noise = margin * settings.noise if settings.noise.any() else settings.noise[:0]
    rounding = _ROUNDING * entries.precision
    return CompressionGoal(settings.allowed, noise, rounding, settings.max_rank, settings.density)
