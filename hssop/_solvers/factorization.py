"""The interface of every factorization."""

from abc import ABC, abstractmethod
from typing import Generic, TypeVar

from hssop._dense.eigen import dense_eigen
from hssop._matrices.matrix import Matrix
from hssop._runtime.arrays import Array
from hssop._structures.accuracy import Conditioning, Determinant

M = TypeVar("M", bound=Matrix, covariant=True)


class Factorization(ABC, Generic[M]):
    """What can be learned by factoring a square matrix.

    Making one costs nothing. It does its work on first use, and keeps the results in the matrix's
    ``factor_cache``, where any later one for that matrix finds them.
    """

    def __init__(self, matrix: M) -> None:
        self.matrix, self._cache = matrix, matrix.factor_cache

    @abstractmethod
    def solve(self, b: Array) -> Array:
        """Solve backward stably for each column, or raise `LinAlgError` if the matrix is
        singular.
        """

    @property
    @abstractmethod
    def conditioning(self) -> Conditioning: ...

    def conditioning_for(self, b: Array, x: Array) -> Conditioning:
        """Return it with a bound for the solutions ``x`` of ``b`` alone, which may be far lower."""
        return self.conditioning

    @abstractmethod
    def determinant(self) -> Determinant:
        """Return the determinant. Warn if it is nonzero, but the matrix is numerically singular."""

    def factor_directly(self) -> None:
        """Prefer a direct method to an iteration from now on, since one will be needed anyway."""
        return

    def is_definite(self) -> bool:
        """Return True only if the matrix is positive definite, and that is cheap to show."""
        return False

    def spectrum(self) -> Array:
        """Return all the eigenvalues of a Hermitian matrix, ascending, from its dense form."""
        matrix = self.matrix
        return self._cache.get(
            "spectrum", lambda: dense_eigen(matrix.toarray(), 0, matrix.n - 1, False)[0]
        )

    # Shortcuts. If one returns None, the caller goes through the matrix's tree or its solves.

    def structured_inverse(self) -> Matrix | None:
        """Return the inverse, if it is a matrix of a kind of its own."""
        return None

    def inverse_diagonal(self) -> Array | None:
        return None

    def square_root(self) -> Matrix | None:
        """Return ``W`` with ``W Wᴴ`` the Hermitian matrix, or raise if it is not positive
        definite.
        """
        return None


class FactoredMatrix(Matrix):
    """A matrix that was made from factors, and so knows how to solve: an inverse, root or
    product.
    """

    @abstractmethod
    def factorization(self) -> Factorization[Matrix]: ...
