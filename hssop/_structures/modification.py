"""Gaps and an added diagonal, which turn a matrix ``A`` into ``A[keep][:, keep] + diag(diagonal)``.

Trees, "fft" matrices and the observations of a Gaussian process all describe them by this one type.
"""

from typing import Any, Literal, NamedTuple

import numpy as np

from hssop._runtime.arrays import Array, LinearMap, scaled_copy
from hssop._runtime.norms import max_abs


class Grid(NamedTuple):
    """Some channels at equally spaced times, among which lie all the indices that are kept."""

    order: int
    stride: int
    runs: int  # of adjacent gaps in one channel
    positions: Array  # on it, of the indices that are kept
    channels: tuple[int, ...] = (0,)

    def bandwidth(self, width: int, q: int) -> int:
        """Bound the diagonals that it leaves of a band of that ``width``, with ``q`` channels."""
        if self.stride == 1 and len(self.channels) == q:
            return width
        return ((width + q - 1) // q // self.stride + 1) * len(self.channels) - 1


class Modification(NamedTuple):
    """The increasing indices that are kept, and the diagonal that is added on those rows.

    Either is None if it changes nothing. The matrix before the modification is called its *base*.
    """

    keep: Array | None = None
    diagonal: Array | None = None

    @property
    def is_empty(self) -> bool:
        return self.keep is None and self.diagonal is None

    @property
    def is_real(self) -> bool:
        """Whether the modification keeps a Hermitian matrix Hermitian."""
        return self.diagonal is None or self.diagonal.dtype.kind != "c"

    @property
    def largest_added(self) -> float:
        return 0.0 if self.diagonal is None else max_abs(self.diagonal)

    def has_gaps(self, keep: Array | None) -> bool:
        """Return whether it keeps just these indices."""
        if keep is None or self.keep is None:
            return keep is self.keep
        return np.array_equal(keep, self.keep)

    def order(self, base_order: int) -> int:
        return base_order if self.keep is None else len(self.keep)

    def dtype(self, base_dtype: np.dtype[Any]) -> np.dtype[Any]:
        return base_dtype if self.diagonal is None else np.result_type(base_dtype, self.diagonal)

    def in_base(self, indices: Array) -> Array:
        """Translate indices of the modified matrix into those of its base."""
        return indices if self.keep is None else self.keep[indices]

    def on_coarsest_grid(self, base_order: int, q: int = 1) -> "Grid":
        """Find the coarsest regular grid through the kept indices, from the first to the last.

        With ``q`` channels, it has those of which any index is kept.
        """
        if self.keep is None:
            return Grid(base_order, 1, 0, np.arange(base_order), tuple(range(q)))
        if q > 1 and len(self.keep):
            times, at = np.unique(self.keep // q, return_inverse=True)
            channels, which = np.unique(self.keep % q, return_inverse=True)
            order, stride, _, places, _ = Modification(times).on_coarsest_grid(base_order // q)
            missing = np.ones((order, len(channels)), np.int8)
            missing[places[at], which] = 0
            runs = int(np.count_nonzero(np.diff(missing, axis=0, prepend=0) > 0))
            positions = places[at] * len(channels) + which
            return Grid(missing.size, stride, runs, positions, tuple(channels.tolist()))
        if len(self.keep) < 2:
            return Grid(len(self.keep), 1, 0, np.arange(len(self.keep)))
        steps = np.diff(self.keep)
        stride = 1 if steps.min() == 1 else int(np.gcd.reduce(steps))
        positions = (
            self.keep - self.keep[0] if stride == 1 else (self.keep - self.keep[0]) // stride
        )
        runs = int(np.count_nonzero(steps > stride))
        return Grid(int(positions[-1]) + 1, stride, runs, positions)

    def channel_values(self, diagonal: Array, q: int) -> Array | None:
        """Return the one value that a diagonal has in each of ``q`` channels, or else None."""
        channels = self.in_base(np.arange(len(diagonal))) % q
        values = np.zeros(q, diagonal.dtype)
        values[channels] = diagonal
        return values if np.array_equal(values[channels], diagonal) else None

    def scatter(self, values: Array, base_order: int, layout: Literal["C", "F"] = "C") -> Array:
        """Return rows for all of the base's indices, given those for the kept.

        The rest are zero.
        """
        if self.keep is None:
            return values
        result = np.zeros((base_order, *values.shape[1:]), values.dtype, layout)
        if values.size == len(values):  # NumPy scatters numbers twice as fast as rows
            result.reshape(-1)[self.keep] = values.reshape(-1)
        else:
            result[self.keep] = values
        return result

    def gather(self, values: Array) -> Array:
        """Return the rows for the kept indices, given those for all of the base's."""
        if self.keep is None:
            return values
        return values.take(self.keep, 0) if values.flags.c_contiguous else values[self.keep]

    def matmat(
        self, base: LinearMap, base_order: int, x: Array, layout: Literal["C", "F"] = "C"
    ) -> Array:
        """Multiply by the modified matrix, given the ``base`` product and the layout it prefers."""
        y = base(x) if self.keep is None else self.gather(base(self.scatter(x, base_order, layout)))
        return y if self.diagonal is None else y + self.diagonal[:, None] * x

    def scaled(self, alpha: complex) -> "Modification":
        if self.diagonal is None:
            return self
        return Modification(self.keep, scaled_copy(self.diagonal, alpha))

    def conjugate(self) -> "Modification":
        return self if self.diagonal is None else Modification(self.keep, self.diagonal.conj())

    def add_diagonal(self, diagonal: Array | complex, base_order: int) -> "Modification":
        total = diagonal if self.diagonal is None else self.diagonal + diagonal
        return Modification(self.keep, scaled_copy(np.broadcast_to(total, self.order(base_order))))

    def restricted(self, keep: Array) -> "Modification":
        diagonal = None if self.diagonal is None else scaled_copy(self.diagonal[keep])
        return Modification(self.in_base(keep), diagonal)


UNMODIFIED = Modification()
