"""The factorization of a square Hankel matrix, from that of the Toeplitz matrix behind it."""

from hssop._matrices.matrix import Matrix
from hssop._matrices.submatrix import Submatrix
from hssop._runtime.arrays import Array
from hssop._solvers.factorization import Factorization
from hssop._structures.accuracy import Conditioning, Determinant


class ReversedFactorization(Factorization[Submatrix]):
    """The matrix is the whole of its base, with either the rows or the columns reversed."""

    def __init__(self, matrix: Submatrix, of_base: Factorization[Matrix]) -> None:
        super().__init__(matrix)
        self._of_base, (self._rows, self._columns) = of_base, matrix.reversals

    def solve(self, b: Array) -> Array:
        return self._of_base.solve(b[self._rows])[self._columns].copy("F")

    @property
    def conditioning(self) -> Conditioning:
        return self._of_base.conditioning

    def conditioning_for(self, b: Array, x: Array) -> Conditioning:
        return self._of_base.conditioning_for(b[self._rows], x[self._columns])

    def determinant(self) -> Determinant:
        sign, logdet = self._of_base.determinant()
        return Determinant(-sign if sign and self.matrix.n // 2 % 2 else sign, logdet)
