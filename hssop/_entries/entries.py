"""The interface through which the builder reads a matrix.

The matrix must be Toeplitz or block Toeplitz. `_structures.first_columns` defines the words *lag*,
*position* and *triangle*. If the triangles are equal off the diagonal, only the first is kept.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from hssop._native.compression.lookup import look_up
from hssop._runtime.arrays import EPS, Array, LinearMap, last_nonzero
from hssop._runtime.errors import NormOverflowError
from hssop._runtime.norms import max_abs
from hssop._structures.exact_columns import ExactColumns
from hssop._structures.first_columns import beyond_first_block

MAX_N = 2**50
TABULATED = 65_536  # a kernel is evaluated once, and kept, at every lag up to this
_AT_ONCE = 16_384  # lags in one call, so that a kernel's temporaries stay in cache and are reused
_STEPS = np.arange(float(_AT_ONCE))

BlockProducts = tuple[LinearMap, LinearMap]  # with a block of the matrix, and with its adjoint


class Entries(ABC):
    """The entries of a square matrix of order ``n``, divided by the power of two ``scale``.

    Attributes
    ----------
    table
        A row for each triangle, with its values at the first positions. It covers at least the lags
        of the largest leaf. The constructor scales it in place.
    largest
        The largest modulus in the table.
    precision
        The machine epsilon of the coarsest type that the values came in.
    exact, known_smooth
        Whether the values are known to have no noise, and also not to oscillate.
    from_arrays
        Whether no kernel gave any of them, so that those past the table are zero.
    """

    exact = known_smooth = from_arrays = False

    def __init__(self, n: int, table: Array, block_size: int = 1, precision: float = EPS) -> None:
        self.n, self.block_size, self.precision = n, block_size, precision
        peak = max_abs(table)
        self.scale = math.ldexp(1.0, math.frexp(peak)[1] - 1)
        self.largest = peak / self.scale
        if self.scale != 1:
            np.divide(table.view(np.float64), self.scale, out=table.view(np.float64))
        self.table, self.dtype = table, table.dtype
        self._nonzero_beyond = [False, False]  # whether any such value has been read past the table
        real_diagonal = table.dtype.kind != "c" or not table[0, :block_size].imag.any()
        self.hermitian = len(table) == 1 and real_diagonal

    @abstractmethod
    def _beyond_table(self, triangle: int, positions: Array) -> Array:
        """Return the values, not scaled, at positions past the table. Those come as float64."""

    @abstractmethod
    def diagonal_block(self, size: int) -> Array:
        """Return the leading ``size × size`` block, whose lags all lie within the table."""

    @abstractmethod
    def leading_products(self, size: int) -> BlockProducts:
        """Return exact and fast products with the leading block, to check a tree against."""

    @abstractmethod
    def corner_products(self, size: int) -> list[BlockProducts]:
        """Return the same for the lower left ``size × size`` block of each triangle."""

    def suspect_lags(self, below: int) -> list[range]:
        """Return, in order, where a feature could escape sampling: anywhere ``below`` that lag."""
        return [] if self.tabulated == self.n else [range(min(below, self.n))]

    def jumps(self, least: float) -> tuple[int, ...]:
        """Return any lags at which the values are known to jump by more than ``least``."""
        return ()

    @property
    def tabulated(self) -> int:
        """The number of lags in the table."""
        return int(self.table.shape[1]) // self.block_size

    @property
    def bandwidths(self) -> tuple[int, int]:
        """The nonzero diagonals below and above the main one, among the values read so far."""
        widths = [
            self.n - 1 if beyond else last_nonzero(row) // self.block_size
            for row, beyond in zip(self.table, self._nonzero_beyond, strict=False)
        ]
        return widths[0], widths[-1]

    def first_columns(self) -> Array:
        """Return each triangle's values at every position, not scaled."""
        triangles = np.zeros((len(self.table), self.n * self.block_size), self.dtype)
        given = triangles[:, : self.table.shape[1]] if self.from_arrays else triangles
        self.fill_lags(given, 0)
        given *= self.scale
        return triangles

    def exact_columns(self) -> ExactColumns | None:
        """Return what a tree should keep once it is built: an array, a band or a triangle."""
        widths, q = self.bandwidths, self.block_size
        full = max(widths) + 1 >= self.tabulated
        if full and not self.from_arrays and min(beyond_first_block(self.table, q, widths)):
            return None
        head = self.table if full else self.table[:, : q * (max(widths) + 1)].copy()
        return ExactColumns(head, widths, head[0, :q] * self.scale, self.scale)

    def at(self, lags: Array, columns: Array | int = 0) -> Array:
        """Return the values at lags from 1 to ``n - 1``, with a new first axis for the
        triangles.
        """
        values = np.empty((len(self.table), lags.size), self.dtype)
        missing, beyond = np.empty(lags.size, np.int64), np.empty(lags.size)
        positions = self._positions(lags, columns).ravel()
        if count := look_up(self.table, positions, values, missing, beyond):
            self.fill_missing(values, missing[:count], beyond[:count])
        return values.reshape(len(values), *lags.shape)

    def fill_missing(self, values: Array, missing: Array, positions: Array) -> None:
        """Fill in the values that `look_up` has listed as missing from the table."""
        step = _AT_ONCE * min(self.block_size**2, 256)  # since many positions may share one block
        for triangle, row in enumerate(values):
            for start in range(0, len(positions), step):
                piece = slice(start, start + step)
                found = self._beyond_table(triangle, positions[piece])
                row[missing[piece]] = found if self.scale == 1 else found / self.scale

    def fill_lags(self, out: Array, start: int) -> None:
        """Write each triangle's values into the rows of ``out``, from the lag ``start`` on."""
        start *= self.block_size
        known = self.table[:, start:][:, : out.shape[1]]
        out[:, : known.shape[1]] = known
        for first in range(known.shape[1], out.shape[1], _AT_ONCE):
            piece = out[:, first : first + _AT_ONCE]
            positions = _STEPS[: piece.shape[1]] + (start + first)
            for triangle, row in enumerate(piece):
                np.divide(self._beyond_table(triangle, positions), self.scale, out=row)

    def _positions(self, lags: Array, columns: Array | int) -> Array:
        return lags if self.block_size == 1 else lags * self.block_size + columns % self.block_size


def require_finite_norm(norm: float) -> None:
    if not norm < np.inf:
        raise NormOverflowError(
            "the values of c_or_cr are so large that the matrix's norm overflows"
        )
