"""The entries of a Toeplitz or block Toeplitz matrix, in one layout for both.

The matrix is unchanged by a shift of ``q`` rows and columns, where ``q`` is its *block size*. So it
is Toeplitz if that is 1. Otherwise row ``t * q + a`` belongs to channel ``a`` at time ``t``.

An entry on or below the diagonal is named by its *lag*, which is its row less its column, and by
its column. Only the column's channel matters, so the two make one *position*,
``lag * q + column % q``. The entries above the diagonal are read as those below the diagonal of the
adjoint. These are the two *triangles*.

The *first columns* are an array with a row for each triangle, which has its entries by position. A
Hermitian matrix needs only the first row. The last zeros may be left out, in whole lags.
"""

import numpy as np
from numpy.lib.stride_tricks import as_strided, sliding_window_view

from hssop._runtime.arrays import Array, adjoint


def _skewed(blocks: Array, lags: int) -> Array:
    """View contiguous block columns by triangle, lag and channel.

    They must have ``lags + q - 1`` rows.
    """
    triangle, _, row, entry = blocks.strides
    return as_strided(blocks, (len(blocks), lags, blocks.shape[3]), (triangle, row, row + entry))


def from_blocks(blocks: Array) -> Array:
    """Return the first columns, given each triangle's first block column. It may be a view."""
    count, n, q, _ = blocks.shape
    if q == 1:
        return np.ascontiguousarray(blocks[..., 0, 0])
    padded = np.zeros((count, n + 1, q, q), blocks.dtype)
    padded[:, :n] = blocks
    return _skewed(padded, n * q).copy().reshape(count, -1)


def to_blocks(columns: Array, q: int, n: int) -> Array:
    """Undo `from_blocks` for a matrix of order ``n``. Blocks past the columns' end are left out."""
    if q == 1:
        return columns[:, :n, None, None]
    lags = min(columns.shape[1] // q, n)
    blocks = np.zeros((len(columns), -(-(lags + q - 1) // q), q, q), columns.dtype)
    _skewed(blocks, lags)[:] = columns[:, : lags * q].reshape(-1, lags, q)
    blocks[:, 0] += np.triu(adjoint(blocks[::-1, 0]), 1)
    return blocks[:, : n // q]


def blocks_by_lag(blocks: Array) -> Array:
    """List the blocks from the upper right corner to the lower left, given `to_blocks`."""
    return np.concatenate([adjoint(blocks[-1, :0:-1]), blocks[0]])


def triangles_of(by_lag: Array) -> Array:
    """Undo `blocks_by_lag`."""
    middle = len(by_lag) // 2
    blocks = np.stack([by_lag[middle:], adjoint(by_lag[middle::-1])])
    return blocks[:1] if np.array_equal(*blocks) else blocks


def side_by_side(by_lag: Array) -> Array:
    """Return ``q`` new rows, which have the blocks as a block row does: the greatest lag first."""
    return np.array(by_lag[::-1].swapaxes(0, 1), order="C").reshape(by_lag.shape[1], -1)


def dense_matrix(by_lag: Array) -> Array:
    """Return a new column-major array, given all of `blocks_by_lag`."""
    n, q = (len(by_lag) + 1) // 2, by_lag.shape[1]
    columns = np.ascontiguousarray(by_lag.reshape(-1, q).T)
    windows = sliding_window_view(columns, n * q, axis=1)[:, ::-q]
    return np.array(windows.swapaxes(0, 1), order="C").reshape(n * q, n * q).T


def entries_at(columns: Array, q: int, rows: Array, across: Array) -> Array:
    """Return the entries at indices that broadcast. No zeros may have been left out."""
    lags = rows - across
    positions = np.abs(lags) if q == 1 else np.abs(lags) * q + np.minimum(rows, across) % q
    values: Array = columns[np.where(lags < 0, -1, 0), positions]
    return np.where(lags < 0, values.conj(), values) if columns.dtype.kind == "c" else values


def entries_by_lag(columns: Array, q: int = 1) -> Array:
    """Return a row for each channel, with the entries of its columns from the highest down."""
    lower, upper = columns[0].reshape(-1, q).T, columns[-1].reshape(-1, q)[:0:-1].T
    if q > 1:  # an entry above the diagonal is filed under the channel of its row
        channels = (np.arange(q)[:, None] + np.arange(-upper.shape[1], 0)) % q
        upper = np.take_along_axis(upper, channels, axis=0)
    return np.concatenate([upper.conj(), lower], axis=1)


def with_diagonal(columns: Array, values: Array | complex) -> Array:
    """Return a copy with a value on each channel's diagonal, and both triangles if they differ."""
    values = np.atleast_1d(values)
    both = values.dtype.kind == "c" and values.imag.any()
    columns = np.array(columns[[0, -1]] if both else columns, np.result_type(columns, values))
    columns[0, : len(values)], columns[1:, : len(values)] = values, values.conj()
    return columns


def beyond_first_block(columns: Array, q: int, bandwidths: tuple[int, int]) -> tuple[int, int]:
    """Return the bandwidths, but 0 for a triangle that is zero outside the diagonal blocks."""
    if min(bandwidths) >= q or q == 1:
        return bandwidths
    second = to_blocks(columns[:, : q * q], q, 2 * q)[:, 1:]
    lower, upper = (
        w * bool(w >= q or second[i].any()) for w, i in zip(bandwidths, (0, -1), strict=True)
    )
    return lower, upper


def channel_sizes(blocks: Array) -> Array:
    """Return the largest modulus between each pair of channels, given `to_blocks`."""
    sizes = np.abs(blocks).max(axis=1)
    return np.asarray(np.maximum(sizes[0], sizes[-1].T))
