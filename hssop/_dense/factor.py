"""Dense LU and Cholesky factorizations, in O(n³). Every dense solve and determinant comes here."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import scipy.linalg

from hssop._dense import blocked
from hssop._dispatch.plan import Declined
from hssop._runtime import progress
from hssop._runtime.arrays import Array, by_rows
from hssop._runtime.norms import max_abs
from hssop._structures.accuracy import Determinant, determinant_from_pivots
from hssop._structures.approximate_inverse import ApproximateInverse

_COLUMNS = 512  # of the inverse, found at a time


class DenseLU:
    """LU with partial pivoting. It overwrites ``matrix``, which is quickest in column-major order.

    If the matrix is given ``transposed``, `solve` undoes that. ``largest`` is the modulus of its
    largest entry, if that is known. It raises `Declined` if the pivots grow enough to be unstable.
    """

    def __init__(self, matrix: Array, largest: float | None = None, transposed: bool = False):
        self._n, self._transposed = len(matrix), transposed
        self._factors, self._swaps = np.asfortranarray(matrix), np.empty(0, np.int32)
        if self._n:
            largest = max_abs(matrix) if largest is None else largest
            with progress.shown("dense LU", self._n**3 / 3):
                self._swaps = blocked.lu(self._factors)
            allowed = max(self._n, 64) * largest  # the pivots of random matrices grow by about √n
            if not self._routine("lantr")("M", self._factors) <= allowed:
                raise Declined("its pivots grow too much")

    def _routine(self, name: str) -> Any:
        return scipy.linalg.get_lapack_funcs(name, (self._factors,))

    @property
    def exactly_singular(self) -> bool:
        return not self._factors.diagonal().all()

    def determinant(self) -> Determinant:
        if self.exactly_singular:
            return Determinant(0.0, -np.inf)
        swaps = int(np.count_nonzero(self._swaps != np.arange(self._n)))
        return determinant_from_pivots(
            self._factors.diagonal(), self._factors.dtype.kind != "c", swaps
        )

    def condition(self, one_norm: float) -> float:
        """Estimate the condition number in the 1-norm, given that norm of the matrix."""
        reciprocal = float(self._routine("gecon")(self._factors, one_norm)[0])
        return 1 / reciprocal if reciprocal > 0 else np.inf

    def solve(self, b: Array, overwrite: bool = False) -> Array:
        return self._solve(b, overwrite, int(self._transposed))

    def solve_adjoint(self, b: Array) -> Array:
        return self._solve(b.conj(), False, int(not self._transposed)).conj()

    def _solve(self, b: Array, overwrite: bool, trans: int) -> Array:
        factors = self._factors
        batch = max(1, int(blocked.MOST_WORK / (4 * factors.size or 1)))

        def solve_rows(rows: Array) -> Array:
            x = rows if overwrite else rows.copy()
            for first in range(0, len(x), batch):
                # SciPy's wrapper shifts the swaps in place, so threads must not share them.
                some, swaps = x[first : first + batch].T, self._swaps.copy()
                some[:] = self._routine("getrs")(factors, swaps, some, trans, overwrite_b=True)[0]
            return x

        return by_rows(solve_rows, b, factors.dtype) if self._n else b.copy()

    def as_inverse(self) -> ApproximateInverse:
        determinant = self.determinant()
        return ApproximateInverse(
            self.solve, [self._factors], determinant, adjoint=self.solve_adjoint
        )


class DenseCholesky:
    """The factorization ``Uᴴ U`` of a Hermitian matrix, of which it reads the upper triangle.

    It overwrites ``matrix``, which is quickest in column-major order. It raises `Declined` if that
    is not positive definite.
    """

    def __init__(self, matrix: Array) -> None:
        self._factor = np.asfortranarray(matrix)
        with progress.shown("dense Cholesky", len(matrix) ** 3 / 6):
            definite = blocked.cholesky(self._factor)
        if not definite or not np.isfinite(self.diagonal).all():
            raise Declined("the matrix is not positive definite")

    def storage(self) -> Iterable[object]:
        return (self._factor,)

    @property
    def diagonal(self) -> Array:
        return self._factor.diagonal().real

    def lower(self) -> Array:
        return np.triu(self._factor).conj().T

    def determinant(self) -> Determinant:
        return Determinant(1.0, 2 * float(np.log(self.diagonal).sum()))

    def substitute(self, b: Array, adjoint: bool) -> Array:
        """Solve with ``U``, or with ``Uᴴ``. It overwrites a column-major ``b`` of its own type."""
        x = np.asarray(b, self._factor.dtype, "F")
        if x.shape[1] != 1 or not len(x):
            blocked.substitute(self._factor, x, adjoint=adjoint)
        else:  # the routine for many columns would repack the factor
            trsv = scipy.linalg.get_blas_funcs("trsv", (x,))
            x[:, 0] = trsv(self._factor, x[:, 0], trans=2 * adjoint)
        return x

    def solve(self, b: Array) -> Array:
        def solve_rows(rows: Array) -> Array:
            return self.substitute(self.substitute(rows.copy().T, adjoint=True), adjoint=False).T

        return by_rows(solve_rows, b, self._factor.dtype)

    def _lower_inverse(self) -> Iterator[tuple[int, Array]]:
        """Yield blocks of columns of ``inv(Uᴴ)`` from the diagonal down, with their first index."""
        n = len(self._factor)
        for first in range(0, n, _COLUMNS):
            columns = np.eye(n - first, min(_COLUMNS, n - first), 0, self._factor.dtype, "F")
            blocked.substitute(self._factor[first:, first:], columns, adjoint=True)
            yield first, columns

    def inverse(self) -> Array:
        inverse = np.empty_like(self._factor)
        for first, columns in self._lower_inverse():
            blocked.substitute(self._factor[first:, first:], columns)
            some = slice(first, first + _COLUMNS)
            inverse[some, first:], inverse[first:, some] = columns.conj().T, columns
        return inverse

    def inverse_diagonal(self) -> Array:
        values = np.empty(len(self._factor))
        for first, columns in self._lower_inverse():
            values[first : first + _COLUMNS] = np.einsum("ij,ij->j", columns, columns.conj()).real
        return values

    def as_inverse(self) -> ApproximateInverse:
        return ApproximateInverse(self.solve, [self], self.determinant(), definite=True)


def dense_factors(make: Callable[[], Array], hermitian: bool) -> DenseLU | DenseCholesky:
    """Factor the array that ``make`` returns: by Cholesky, at half the work, or else by LU."""
    if hermitian:
        try:
            return DenseCholesky(make())
        except Declined:
            pass
    return DenseLU(make())
