"""The entries of a block Toeplitz matrix, from a caller's arrays or matrix-valued kernels."""

import numpy as np

from hssop._entries.entries import TABULATED, BlockProducts, Entries
from hssop._entries.given import GivenBlocks, ScalarKernel, Source, read_blocks
from hssop._entries.toeplitz_entries import ToeplitzEntries
from hssop._fft.convolution import Convolution
from hssop._runtime.arrays import EPS, Array, adjoint
from hssop._structures.accuracy import HERMITIAN_TOLERANCE
from hssop._structures.first_columns import blocks_by_lag, dense_matrix, from_blocks, to_blocks

_AT_ONCE = 1 << 16  # the entries that are filled in together, so that they stay in cache
_HELD = 1 << 24  # the most that are held together, to pick from
_MOST_CHECKED = 1 << 26  # and the most that are read to look for a narrow feature
_FAINTEST = 1e-280  # a channel below this fraction of the largest entry could underflow


def entries_of(given: GivenBlocks) -> Entries:
    """Read a square matrix of square blocks. One channel makes a Toeplitz matrix."""
    sources, (times, _), (q, _), t0 = given
    if q > 1:
        return BlockEntries(sources, times, q)
    scalars = tuple(map(_as_scalars, sources.values()))
    return ToeplitzEntries(scalars if len(scalars) == 2 else scalars[0], times, t0)


def _as_scalars(source: Source) -> Source:
    if isinstance(source, np.ndarray):
        return source[:, 0, 0]
    if isinstance(source, ScalarKernel):
        return source.function
    return lambda lags: source(lags)[:, 0, 0]


class BlockEntries(Entries):
    """The triangles have the blocks ``c[k]`` and ``r[k]ᴴ``, for ``k`` below ``times``."""

    def __init__(self, sources: dict[str, Source], times: int, q: int, precision: float = EPS):
        self._sources, self._times, self.block_size, self.precision = sources, times, q, precision
        self.from_arrays = not any(map(callable, sources.values()))
        # The check of a tree needs a whole node, and the table's last block is incomplete.
        known = 1 + (1 << (-(-TABULATED // q) - 1).bit_length())
        known = times if times <= 2 * known or not all(map(callable, sources.values())) else known
        lags = np.arange(known)
        below = self._read("c", lags)
        above = adjoint(self._read("r", lags[1:])) if "r" in sources else below[1:]
        first = _hermitian_if_nearly(below[0])
        same = "r" not in sources or (known == times and np.array_equal(below[1:], above))
        count = 1 if same and np.array_equal(first, adjoint(first)) else 2
        blocks = np.empty((count, known, q, q), np.result_type(below, above))
        blocks[-1, 0], blocks[-1, 1:] = adjoint(first), above
        blocks[0, 0], blocks[0, 1:] = first, below[1:]
        table = from_blocks(blocks)
        table = table if known == times else table[:, : -q * q].copy()
        super().__init__(times * q, table, q, self.precision)
        sizes = np.abs(blocks.diagonal(0, 2, 3)).max(axis=(0, 1))
        if (sizes[sizes > 0] < _FAINTEST * self.scale).any():
            raise ValueError(
                f"the channels differ in size by more than {1 / _FAINTEST:.0e}, which float64 "
                "cannot resolve; rescale them"
            )

    def _read(self, name: str, lags: Array) -> Array:
        """Return the blocks at increasing lags, checked but not scaled."""
        blocks, precision = read_blocks(self._sources[name], name, lags, (self.block_size,) * 2)
        self.precision = max(self.precision, precision)
        return blocks

    def _blocks(self, triangle: int, lags: Array) -> Array:
        """Return one triangle's blocks at increasing lags past the table."""
        name = "r" if triangle and "r" in self._sources else "c"
        blocks = self._read(name, np.minimum(lags, self._times - 1))
        if blocks.dtype.kind == "c" and self.dtype.kind != "c":
            raise TypeError(
                f"{name} returned real values at short lags and complex ones at long lags; make it "
                "return complex values throughout"
            )
        self._nonzero_beyond[triangle] = self._nonzero_beyond[triangle] or bool(blocks.any())
        return adjoint(blocks) if name == "r" else blocks

    def _beyond_table(self, triangle: int, positions: Array) -> Array:
        q, whole = self.block_size, positions.astype(np.int64)
        flat = whole + (whole - whole // q * q) * q  # the index in the first block column
        times = flat // q**2
        starts = np.append(0, 1 + np.flatnonzero(times[1:] != times[:-1]))  # of runs in one block
        distinct, which = np.unique(times[starts], return_inverse=True)
        if len(distinct) > 1 and len(distinct) * q**2 > _HELD:
            halves = np.array_split(positions, 2)
            return np.concatenate([self._beyond_table(triangle, half) for half in halves])
        flat += ((which - times[starts]) * q**2).repeat(np.diff(starts, append=len(times)))
        return np.asarray(self._blocks(triangle, distinct).take(flat))

    def fill_lags(self, out: Array, start: int) -> None:
        """Evaluate each block once, for all the columns that it has."""
        q, tabulated = self.block_size, self.tabulated
        known = self.table[:, start * q :][:, : out.shape[1]]
        out[:, : known.shape[1]] = known
        step, stop = max(_AT_ONCE // q, 16 * q), start + out.shape[1] // q
        for first in range(max(start, tabulated), stop, step):
            count, (time, offset) = min(step, stop - first), divmod(first, q)
            times = np.arange(time, (first + count + q - 2) // q + 1)
            for triangle, row in enumerate(out[:, (first - start) * q :]):
                column = self._blocks(triangle, times).reshape(-1, q)
                for channel in range(q):
                    values = column[offset + channel :][:count, channel]
                    np.divide(values, self.scale, out=row[channel : count * q : q])

    def suspect_lags(self, below: int) -> list[range]:
        """``below`` counts blocks, of which fewer are read if they are large."""
        return super().suspect_lags(
            min(below, _MOST_CHECKED // self.block_size**2) * self.block_size
        )

    def diagonal_block(self, size: int) -> Array:
        blocks = to_blocks(self.table, self.block_size, size)
        return np.ascontiguousarray(dense_matrix(blocks_by_lag(blocks)))

    def leading_products(self, size: int) -> BlockProducts:
        q = self.block_size
        matrix = Convolution.of_blocks(to_blocks(self.table, q, size), size // q)
        return matrix.matmat, matrix.rmatmat

    def corner_products(self, size: int) -> list[BlockProducts]:
        times = -(-size // self.block_size)
        lags, spare = np.arange(self._times - 2 * times + 1, self._times), -size % self.block_size

        def products(triangle: int) -> BlockProducts:
            by_lag = (self._blocks(triangle, lags) / self.scale).astype(self.dtype)
            corner = Convolution(by_lag.transpose(1, 2, 0), 1 - times, times)
            return (
                lambda x: corner.matmat(np.pad(x, ((0, spare), (0, 0))))[spare:],
                lambda y: corner.rmatmat(np.pad(y, ((spare, 0), (0, 0))))[:size],
            )

        return [products(triangle) for triangle in range(len(self.table))]


def _hermitian_if_nearly(block: Array) -> Array:
    """Remove the asymmetry that rounding leaves in a sample covariance."""
    roots = np.sqrt(np.abs(block.diagonal()))
    part = block / 2 + adjoint(block) / 2
    near = np.abs(block - part) <= HERMITIAN_TOLERANCE * np.outer(roots, roots)
    return part if near.all() else block
