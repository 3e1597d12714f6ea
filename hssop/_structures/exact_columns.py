"""The entries that a tree was built from, kept for the solvers that need them exactly."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hssop._runtime.arrays import Array
from hssop._structures.first_columns import beyond_first_block, to_blocks


class ExactColumns(NamedTuple):
    """The `first_columns` of a Toeplitz or block Toeplitz matrix.

    They are ``factor`` times ``head``, or times its conjugate, with another ``diagonal`` in each
    channel. So a related matrix shares the array, and costs O(1). Past the head they are zero,
    unless the ``bandwidths`` below and above the diagonal say otherwise.
    """

    head: Array
    bandwidths: tuple[int, int]
    diagonal: Array
    factor: complex
    conjugated: bool = False

    def storage(self) -> Iterable[object]:
        return (self.head,)

    @property
    def triangular(self) -> bool:
        return min(self.off_block_bandwidths) == 0 < max(self.off_block_bandwidths)

    @property
    def off_block_bandwidths(self) -> tuple[int, int]:
        return beyond_first_block(self.head, len(self.diagonal), self.bandwidths)

    def first_block(self) -> Array:
        q = len(self.diagonal)
        return np.asarray(to_blocks(self._replace(head=self.head[:, : q * q]).values(), q, q)[0, 0])

    def values(self) -> Array:
        """Return the head of each column, as a new array."""
        factor, diagonal = complex(self.factor), self.diagonal
        real = not (factor.imag or diagonal.imag.any())
        factors = factor.real if real else np.array([[factor], [factor.conjugate()]])
        values: Array = (self.head.conj() if self.conjugated else self.head) * factors
        values[:, : len(diagonal)] = diagonal.real if real else [diagonal, diagonal.conjugate()]
        return values

    def scaled(self, alpha: complex) -> "ExactColumns":
        return self._replace(diagonal=alpha * self.diagonal, factor=alpha * self.factor)

    def shifted(self, shift: Array | complex) -> "ExactColumns":
        return self._replace(diagonal=self.diagonal + shift)

    def conjugate(self) -> "ExactColumns":
        diagonal, factor = self.diagonal.conjugate(), self.factor.conjugate()
        return ExactColumns(self.head, self.bandwidths, diagonal, factor, not self.conjugated)

    def adjoint(self) -> "ExactColumns":
        diagonal, factor = self.diagonal.conjugate(), self.factor.conjugate()
        return ExactColumns(
            self.head[::-1], self.bandwidths[::-1], diagonal, factor, self.conjugated
        )
