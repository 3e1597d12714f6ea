"""The Gram matrix of a rectangle, which keeps that factor so that solves can use its structure."""

from collections.abc import Iterable

import numpy as np

from hssop._matrices.implicit import TreelessMatrix
from hssop._matrices.matrix import Matrix
from hssop._runtime.arrays import Array
from hssop._structures.accuracy import Accuracy


class GramMatrix(TreelessMatrix):
    """``scale (factorᴴ factor + shift I)``, where the ``shift`` is not negative."""

    def __init__(self, factor: Matrix, shift: float = 0.0, scale: complex = 1.0) -> None:
        self.scale = scale if scale.imag else scale.real
        dtype = np.result_type(factor.dtype, self.scale)
        super().__init__((factor.shape[1],) * 2, dtype, hermitian=not scale.imag)
        self.factor, self.shift, self.method = factor, shift, factor.method
        self._adjoint = factor.adjoint()

    @property
    def accuracy(self) -> Accuracy:
        norm, error, rtol = self.factor.accuracy
        if not norm * norm + self.shift < np.inf:
            raise OverflowError("the product leaves the range of float64; scale its operands")
        return Accuracy(norm * norm + self.shift, 2 * norm * error, rtol).scaled(self.scale)

    @property
    def typical_gain(self) -> float:
        gain = self.factor.typical_gain * self.factor.norm + self.shift
        return min(abs(self.scale) * gain, self.norm)

    @property
    def full_order(self) -> int:
        return self.factor.full_order

    def storage(self) -> Iterable[object]:
        return *super().storage(), self.factor, self._adjoint

    def matmat(self, x: Array) -> Array:
        y = self._adjoint.matmat(self.factor.matmat(x))
        with np.errstate(all="ignore"):
            y = y + self.shift * x if self.shift else y
            return y if self.scale == 1 else self.scale * y

    def scaled(self, alpha: complex) -> "GramMatrix":
        return GramMatrix(self.factor, self.shift, alpha * self.scale)

    def adjoint(self) -> "GramMatrix":
        return (
            self if self.hermitian else GramMatrix(self.factor, self.shift, self.scale.conjugate())
        )

    def conjugate(self) -> "GramMatrix":
        return GramMatrix(self.factor.conjugate(), self.shift, self.scale.conjugate())

    def add_diagonal(self, diagonal: Array | complex) -> Matrix:
        if self.scale and not isinstance(diagonal, np.ndarray):
            shift = self.shift + diagonal / self.scale
            if not shift.imag and 0 <= shift.real < np.inf:
                return GramMatrix(self.factor, shift.real, self.scale)
        return super().add_diagonal(diagonal)
