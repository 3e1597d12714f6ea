"""The square root of a positive definite matrix on a grid, from its tree's Cholesky factors."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hssop._grid.factors import GridFactors
from hssop._matrices.implicit import ImplicitMatrix
from hssop._matrices.matrix import Matrix
from hssop._runtime.arrays import Array
from hssop._solvers.factorization import FactoredMatrix, Factorization
from hssop._structures.accuracy import Accuracy, Conditioning, Determinant, determinant_of_multiple


class _View(NamedTuple):
    """A root ``W`` as ``alpha W``, after taking any adjoint or conjugate."""

    alpha: complex = 1.0
    adjoint: bool = False
    conjugate: bool = False


_PLAIN = _View()


class GridRoot(FactoredMatrix, ImplicitMatrix):
    """``W`` with ``W Wᴴ`` the factored matrix. The accuracy and conditioning are ``W``'s own."""

    on_grid, treeless, method = True, True, "hss"

    def __init__(
        self, factors: GridFactors, accuracy: Accuracy, conditioning: Conditioning,
        view: _View = _PLAIN,
    ) -> None:  # fmt: skip
        super().__init__((factors.n,) * 2, np.result_type(factors.dtype, view.alpha), False)
        self.factors, self._accuracy, self.conditioning = factors, accuracy, conditioning
        self.view = view

    @property
    def accuracy(self) -> Accuracy:
        return self._accuracy.scaled(self.view.alpha)

    @property
    def ranks(self) -> tuple[int, ...]:
        return self.factors.skeletons.ranks

    def storage(self) -> Iterable[object]:
        return *super().storage(), self.factors

    def apply(self, x: Array, inverse: bool) -> Array:
        alpha, adjoint, conjugate = self.view
        sweep = self.factors.whiten if inverse else self.factors.colour
        y = sweep(x.conj(), adjoint).conj() if conjugate else sweep(x, adjoint)
        return y if alpha == 1 else y / alpha if inverse else y * alpha

    def matmat(self, x: Array) -> Array:
        return self.apply(x, inverse=False)

    def _seen_as(self, view: _View) -> "GridRoot":
        return GridRoot(self.factors, self._accuracy, self.conditioning, view)

    def scaled(self, alpha: complex) -> Matrix:
        return self._seen_as(self.view._replace(alpha=alpha * self.view.alpha))

    def adjoint(self) -> Matrix:
        alpha, adjoint, conjugate = self.view
        return self._seen_as(_View(alpha.conjugate(), not adjoint, conjugate))

    def conjugate(self) -> Matrix:
        alpha, adjoint, conjugate = self.view
        return self._seen_as(_View(alpha.conjugate(), adjoint, not conjugate))

    def factorization(self) -> Factorization[Matrix]:
        return _RootFactorization(self)


class _RootFactorization(Factorization[GridRoot]):
    def solve(self, b: Array) -> Array:
        self.conditioning.require_invertible()
        return self.matrix.apply(b, inverse=True)

    @property
    def conditioning(self) -> Conditioning:
        return self.matrix.conditioning if self.matrix.view.alpha else Conditioning(np.inf, np.inf)

    def determinant(self) -> Determinant:
        sign, logdet = determinant_of_multiple(self.matrix.view.alpha, self.matrix.n)
        return Determinant(sign, logdet + self.matrix.factors.determinant.logdet / 2)
