"""The factorization of a block Toeplitz matrix whose channels are of very different sizes.

Scaling the channels by powers of two is exact, and costs a solve no accuracy. So the condition
number that counts is that of the scaled matrix, and a quiet channel is not taken for a silent one.
"""

from collections.abc import Callable

import numpy as np

from hssop._hss.diagonal import hss_diagonal
from hssop._matrices.matrix import Matrix
from hssop._matrices.toeplitz import ToeplitzMatrix
from hssop._matrices.tree import tree_of
from hssop._runtime.arrays import Array
from hssop._runtime.blas import serial_blas
from hssop._solvers.factorization import Factorization
from hssop._solvers.rescaled import ScaledFactorization
from hssop._solvers.toeplitz import ToeplitzFactorization
from hssop._solvers.tree import TreeFactorization
from hssop._structures.accuracy import Determinant

Scales = tuple[Array, Array]  # of the rows, and of the columns


def _scales_of(matrix: Matrix) -> Scales | None:
    """Return those of a `ToeplitzMatrix` with any gaps and diagonal, or None if it needs none."""
    base, modification = matrix.unmodified()
    assert isinstance(base, ToeplitzMatrix)
    q, added = base.block_size, np.zeros(base.block_size)
    if modification.diagonal is not None:
        channels = modification.in_base(np.arange(matrix.n)) % q
        np.minimum.at(added := np.full(q, np.inf), channels, np.abs(modification.diagonal))
    return base.channel_scales(np.nan_to_num(added, posinf=0.0))


def _by_row(matrix: Matrix, scales: Scales) -> Scales:
    channels = matrix.unmodified()[1].in_base(np.arange(matrix.n)) % len(scales[0])
    return scales[0][channels], scales[1][channels]


def _with_scales(matrix: Matrix, scales: Scales) -> Matrix:
    (base, modification), (left, right) = matrix.unmodified(), _by_row(matrix, scales)
    assert isinstance(base, ToeplitzMatrix)
    if modification.diagonal is not None:
        modification = modification._replace(diagonal=modification.diagonal * left * right)
    return base.with_scaled_channels(*scales).modified(modification)


class EquilibratedFactorization(ScaledFactorization):
    """Everything follows from the factorization of the scaled matrix, which ``factorize`` gives.

    It must not be used unless it ``is_needed``, which it is not if the channels are even already.
    The scaled matrix is ``even``, and its rows have been multiplied by ``left``.
    """

    def __init__(self, matrix: Matrix, factorize: Callable[[Matrix], Factorization[Matrix]]):
        super().__init__(matrix)
        self._scales = scales = self._cache.get("scales", lambda: _scales_of(matrix))
        self.is_needed = scales is not None
        if scales is not None:
            self.left, self._right = self._cache.get("by row", lambda: _by_row(matrix, scales))
            self.even = self._cache.get("even", lambda: _with_scales(matrix, scales))
            self._scaled = factorize(self.even)

    def scaled_alike(self, other: Matrix) -> Matrix | None:
        """Scale another matrix in the same way, if it is exact and has these channels and gaps."""
        (own, gaps), (base, modification) = self.matrix.unmodified(), other.unmodified()
        if not (isinstance(base, ToeplitzMatrix) and self._scales is not None):
            return None
        alike = base.block_size == own.block_size and modification.has_gaps(gaps.keep)
        return _with_scales(other, self._scales) if alike else None

    def solve(self, b: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self._right[:, None] * self._scaled.solve(self.left[:, None] * b))

    def determinant(self) -> Determinant:
        sign, logdet = self._scaled.determinant()
        return Determinant(sign, logdet - float(np.log([self.left, self._right]).sum()))

    def inverse_diagonal(self) -> Array:
        if (values := self._scaled.inverse_diagonal()) is None:
            factors = TreeFactorization(tree_of(self.even, "the inverse's diagonal")).factors
            factors.conditioning.require_invertible()
            with serial_blas():
                values = hss_diagonal(factors.inverse.matrix)
        return np.asarray(values * self.left * self._right)

    def square_root(self) -> Matrix | None:
        if not isinstance(self.matrix, ToeplitzMatrix):
            return None
        return ToeplitzFactorization(self.matrix).square_root()
