"""Gaps and an added diagonal, which turn a matrix ``A`` into ``A[keep][:, keep] + diag(diagonal)``.

Trees, "fft" matrices and the observations of a Gaussian process all describe them by this one type.
"""

from typing import Any, Literal, NamedTuple

import numpy as np

from hssop._runtime.arrays import Array, LinearMap, scaled_copy
from hssop._runtime.norms import max_abs


class Grid(NamedTuple):
    """Equally spaced indices, among which lie all those that are kept."""

    order: int
    stride: int
    runs: int  # of adjacent gaps
    positions: Array  # on it, of the indices that are kept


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

    def on_coarsest_grid(self, base_order: int) -> "Grid":
        """Find the coarsest regular grid through the kept indices, from the first to the last."""
        if self.keep is None:
            return Grid(base_order, 1, 0, np.arange(base_order))
        if len(self.keep) < 2:
            return Grid(len(self.keep), 1, 0, np.arange(len(self.keep)))
        steps = np.diff(self.keep)
        stride = 1 if steps.min() == 1 else int(np.gcd.reduce(steps))
        positions = (
            self.keep - self.keep[0] if stride == 1 else (self.keep - self.keep[0]) // stride
        )
        runs = int(np.count_nonzero(steps > stride))
        return Grid(int(positions[-1]) + 1, stride, runs, positions)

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
