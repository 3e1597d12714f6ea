"""The factorization of a matrix so large or so small that it or its inverse nearly overflows."""

import math
from collections.abc import Callable

import numpy as np

from hssop._matrices.matrix import Matrix
from hssop._runtime.arrays import Array
from hssop._solvers.factorization import Factorization
from hssop._structures.accuracy import Conditioning, Determinant

# Beyond this norm or its reciprocal, a condition number times a length can leave float64's range.
_EXTREME = 2.0**880
_FACTOR = 2.0**512  # an even power of two, so that scaling by it or by its root is exact


def is_extreme(matrix: Matrix) -> bool:
    if 1 / _EXTREME < matrix.accuracy.norm < _EXTREME:
        return False
    return 0 < matrix.magnitude <= 1 / _EXTREME or matrix.magnitude >= _EXTREME <= matrix.norm


class ScaledFactorization(Factorization[Matrix]):
    """One that follows from that of the matrix after a positive scaling, ``_scaled``."""

    _scaled: Factorization[Matrix]

    @property
    def conditioning(self) -> Conditioning:
        return self._scaled.conditioning

    def factor_directly(self) -> None:
        self._scaled.factor_directly()

    def is_definite(self) -> bool:
        return self._scaled.is_definite()


class RescaledFactorization(ScaledFactorization):
    """Everything follows from the factorization of a multiple, which ``factorize`` gives."""

    def __init__(self, matrix: Matrix, factorize: Callable[[Matrix], Factorization[Matrix]]):
        super().__init__(matrix)
        self._alpha = _FACTOR if matrix.magnitude < 1 else 1 / _FACTOR
        self._scaled = factorize(self._cache.get("scaled", lambda: matrix.scaled(self._alpha)))

    def solve(self, b: Array) -> Array:
        # Each column is brought to a size of about 1, or as near as one factor can take it.
        with np.errstate(all="ignore"):
            peaks = np.abs(b).max(axis=0, initial=0.0)
            before = np.where((peaks < 1) == (self._alpha > 1), self._alpha, 1.0)
            return np.asarray(self._scaled.solve(b * before) * (self._alpha / before))

    def determinant(self) -> Determinant:
        sign, logdet = self._scaled.determinant()
        return Determinant(sign, logdet - self.matrix.n * math.log(self._alpha))

    def inverse_diagonal(self) -> Array | None:
        values = self._scaled.inverse_diagonal()
        return None if values is None else values * self._alpha

    def square_root(self) -> Matrix | None:
        root = self._scaled.square_root()
        return root and root.scaled(self._alpha**-0.5)
