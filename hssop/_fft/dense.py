"""A small matrix with no structure left: what ``"fft"`` operators combine into without a tree."""

from collections.abc import Iterator

import numpy as np

from hssop._core.accuracy import Accuracy, Determinant
from hssop._core.form import Array, adjoint
from hssop._core.matrix import narrowed
from hssop._core.selection import Selection
from hssop._fft.implicit import Implicit, Modified, Refined, tree_way
from hssop._fft.refine import Way
from hssop._fft.stable import QUICKLY_DENSE, dense_lu
from hssop._tree import Tree


class Dense(Refined):
    """``error`` is an absolute 2-norm."""

    def __init__(self, values: Array, hermitian: bool, error: float, rtol: float) -> None:
        super().__init__(len(values), values.dtype, hermitian)
        self._values, self._error, self._rtol = values, error, rtol

    @property
    def accuracy(self) -> Accuracy:
        return Accuracy(self.memo.get("norm", self.probed_norm), self._error, self._rtol)

    def arrays(self) -> Iterator[Array]:
        yield from super().arrays()
        yield self._values

    def times(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self._values @ x)

    def entries(self, rows: Selection, columns: Array) -> Array:
        return self._values[rows.array()[:, None], columns]

    def diagonal(self) -> Array:
        return self._values.diagonal().copy()

    def toarray(self) -> Array:
        return self._values.copy("F")

    def scaled(self, alpha: complex) -> "Dense":
        hermitian = self.hermitian and not alpha.imag
        return Dense(alpha * self._values, hermitian, abs(alpha) * self._error, self._rtol)

    def adjoint(self) -> "Dense":
        return Dense(adjoint(self._values), self.hermitian, self._error, self._rtol)

    def conjugate(self) -> "Dense":
        return Dense(self._values.conj(), self.hermitian, self._error, self._rtol)

    def plus(self, diagonal: Array | complex) -> Implicit:
        return _ModifiedDense(self, None, narrowed(np.zeros(self.n) + diagonal))

    def restricted(self, keep: Array) -> "Dense":
        return Dense(self._values[keep[:, None], keep], self.hermitian, self._error, self._rtol)

    def tree(self, wanted_by: str) -> Tree:
        return self.memo.get("tree", self.as_one_leaf)

    def _ways(self) -> Iterator[Way]:
        yield dense_lu(self.toarray()) or tree_way(self.tree("solve"))

    def _stable_determinant(self) -> Determinant:
        return self.tree("slogdet").factors.determinant


class _ModifiedDense(Modified):
    _dense_limit = QUICKLY_DENSE
