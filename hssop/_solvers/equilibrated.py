"""The factorization of a block Toeplitz matrix whose channels are of very different sizes.

Scaling the channels by powers of two is exact, and costs a solve no accuracy. So the condition
number that counts is that of the scaled matrix, and a quiet channel is not taken for a silent one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hssop._matrices.matrix import Matrix
from hssop._matrices.toeplitz import ToeplitzMatrix
from hssop._runtime.arrays import Array
from hssop._solvers.factorization import Factorization
from hssop._solvers.toeplitz import ToeplitzFactorization
from hssop._structures.accuracy import Conditioning, Determinant


class _Scaled(NamedTuple):
    """``matrix`` is the original, with its rows and its columns multiplied by these columns."""

    matrix: Matrix
    left: Array
    right: Array


def _scaled(matrix: Matrix) -> _Scaled | None:
    """Scale a `ToeplitzMatrix` with any gaps and diagonal, or return None if it needs none."""
    base, modification = matrix.unmodified()
    assert isinstance(base, ToeplitzMatrix)
    q, diagonal = base.block_size, modification.diagonal
    channels, added = modification.in_base(np.arange(matrix.n)) % q, np.zeros(q)
    if diagonal is not None:
        np.minimum.at(added := np.full(q, np.inf), channels, np.abs(diagonal))
    if (scales := base.channel_scales(np.nan_to_num(added, posinf=0.0))) is None:
        return None
    left, right = (each[channels] for each in scales)
    scaled = base.with_scaled_channels(*scales)
    if diagonal is not None:
        modification = modification._replace(diagonal=diagonal * left * right)
    return _Scaled(scaled.modified(modification), left[:, None], right[:, None])


class EquilibratedFactorization(Factorization[Matrix]):
    """Everything follows from the factorization of the scaled matrix, which ``factorize`` gives.

    It must not be used unless it ``is_needed``, which it is not if the channels are even already.
    """

    def __init__(self, matrix: Matrix, factorize: Callable[[Matrix], Factorization[Matrix]]):
        super().__init__(matrix)
        even = self._cache.get("equilibrated", lambda: _scaled(matrix))
        self.is_needed = even is not None
        if even is not None:
            self._scaled, self._left, self._right = factorize(even.matrix), even.left, even.right

    def solve(self, b: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self._right * self._scaled.solve(self._left * b))

    @property
    def conditioning(self) -> Conditioning:
        return self._scaled.conditioning

    def determinant(self) -> Determinant:
        sign, logdet = self._scaled.determinant()
        return Determinant(sign, logdet - float(np.log([self._left, self._right]).sum()))

    def factor_directly(self) -> None:
        self._scaled.factor_directly()

    def is_definite(self) -> bool:
        return self._scaled.is_definite()

    def inverse_diagonal(self) -> Array | None:
        values = self._scaled.inverse_diagonal()
        return None if values is None else values * self._left[:, 0] * self._right[:, 0]

    def square_root(self) -> Matrix | None:
        if not isinstance(self.matrix, ToeplitzMatrix):
            return None
        return ToeplitzFactorization(self.matrix).square_root()
