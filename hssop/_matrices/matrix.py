"""The interface of every matrix: a shape, products, and the related matrices.

Solves, determinants and square roots belong to a `Factorization`, in `_solvers`. A tree is
optional, and a matrix that can give one also derives from `HasTree`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from hssop._runtime import checks
from hssop._runtime.arrays import Array
from hssop._runtime.memo import Memo
from hssop._runtime.norms import norm_from_image
from hssop._runtime.probes import probe_vector
from hssop._structures.accuracy import Accuracy
from hssop._structures.modification import UNMODIFIED, Modification
from hssop._structures.selection import Selection

_COLUMNS = 256  # a dense matrix is made this many columns at a time
_BATCH = 1 << 21  # entries in the unit vectors that are multiplied together

RowProduct = Callable[[Selection], Array]  # from some rows to their part of a product


class Matrix(ABC):
    """An immutable matrix. It trusts its arguments, which the operators have checked.

    Vectors are float64 or complex128, come as the columns of a 2-D array, and are never written to.
    Whatever is costly is computed on first use, and a pickle leaves it behind.

    Attributes
    ----------
    method
        What the operator reports: ``"hss"`` or ``"fft"``.
    block_size
        The order of its blocks if it is known to be block Toeplitz, so 1 if it is Toeplitz; or 0.
    on_grid
        Whether it is, or is made from, a matrix on a grid of two or three axes. Those have trees of
        their own kind.
    treeless
        Whether it has no `HSSMatrix` unless it is small, as on a grid, or if it is made from a
        rectangle or a Hankel matrix.
    factor_cache
        Where its `Factorization` and its `LeastSquares` keep their results, so that those live as
        long as the matrix does. No other class uses it.
    """

    method: str
    block_size, on_grid, treeless = 0, False, False

    def __init__(self, shape: tuple[int, int], dtype: np.dtype[Any], hermitian: bool) -> None:
        self.shape, self.dtype, self.hermitian = shape, dtype, hermitian
        self._memo, self.factor_cache = Memo(), Memo()

    # Size and accuracy.

    @property
    def n(self) -> int:
        """The number of rows, which for a square matrix is its order."""
        return self.shape[0]

    @property
    def square(self) -> bool:
        return self.shape[0] == self.shape[1]

    @property
    def toeplitz(self) -> bool:
        """Whether it is known to be a square Toeplitz matrix."""
        return self.block_size == 1

    @property
    def block_shape(self) -> tuple[int, int] | None:
        """That of its blocks, if it is known to be block Toeplitz. It need not be square."""
        return (self.block_size, self.block_size) if self.block_size else None

    @property
    def words(self) -> int:
        """The floats in one entry."""
        return self.dtype.itemsize // 8

    @property
    def full_order(self) -> int:
        """The length of the longest vector in a product, which counts any gaps."""
        return max(self.shape)

    @property
    @abstractmethod
    def accuracy(self) -> Accuracy: ...

    @property
    def norm(self) -> float:
        """The 2-norm, within a small factor."""
        return self.accuracy.norm

    @property
    def magnitude(self) -> float:
        """An estimate of the norm that ignores any gaps, and so may be cheaper."""
        return self.accuracy.norm

    @property
    def rounding_scale(self) -> float:
        """The norm that the rounding errors of a product are relative to."""
        return self.accuracy.norm

    @property
    def typical_gain(self) -> float:
        """About the root mean square of its singular values, if that is known, or else its norm.

        Rounding errors are white noise, so this is the factor by which a product amplifies them.
        """
        return self.rounding_scale

    def probed_norm(self) -> float:
        """Estimate the 2-norm from a few products."""
        with np.errstate(all="ignore"):
            image = self.matmat(probe_vector(self.shape[1]))
            return norm_from_image(image, self.matmat, lambda: self.adjoint().matmat)

    def would_overflow(self, factor: float = 1.0, shift: float = 0.0) -> bool:
        """Return whether scaling and shifting it by numbers this large is known to overflow."""
        return not factor * self.magnitude + shift < np.inf

    @property
    def level_shared(self) -> bool:
        """Whether it has no data for each row, so that its costs are polylog."""
        return False

    @property
    def absorbs_shift(self) -> bool:
        """Whether a number that is added to its diagonal leaves it a matrix of the same kind."""
        return self.block_size > 0

    def lacks_tree(self, needed_by: str) -> str:
        """Explain that it has no tree."""
        if not self.treeless:
            return f"{needed_by} needs a tree, and this kind of matrix has none"
        if not self.on_grid:
            return (
                f"{needed_by} needs a tree. A rectangle or a Hankel matrix has none of its own, "
                "nor has what is made from one, unless that is square and of order up to 4,096. "
                "Products, solve and lstsq need none; for the rest, use toarray()"
            )
        return (
            f"{needed_by} is not available for this operator on a grid. Sums of diagonals, and of "
            "kernels on one grid with the same gaps, have every method. Other expressions multiply "
            "and solve, and have the rest only while they are small. None takes Dask arrays"
        )

    @property
    def ranks(self) -> tuple[int, ...]:
        return (0,)

    def storage(self) -> Iterable[object]:
        """List what it keeps, for `stored_bytes`."""
        return self._memo, self.factor_cache

    # Products and entries.

    @abstractmethod
    def matmat(self, x: Array) -> Array: ...

    def rows_of_product(self, x: Array | scipy.sparse.csc_array, once: bool) -> RowProduct:
        """Return a function from rows to their part of the product with ``x``.

        Unless it will be called at once and just ``once``, it must not depend on a dense ``x``
        itself, which the caller may change.
        """
        checks.require_memory(max(self.shape) * x.shape[1], x.dtype, "the product")
        y = self.matmat(x if isinstance(x, np.ndarray) else x.toarray())
        return lambda rows: rows.take(y) if once else y[rows.array()]

    def entries(self, rows: Selection, columns: Array) -> Array:
        """Return a dense submatrix."""
        values = np.empty((len(rows.indices), len(columns)), self.dtype, "F")
        batch = max(1, _BATCH // (self.full_order or 1))
        for first in range(0, len(columns), batch):
            chosen = columns[first : first + batch]
            units = np.zeros((self.shape[1], len(chosen)), order="F")
            units[chosen, np.arange(len(chosen))] = 1
            values[:, first : first + batch] = rows.take(self.matmat(units))
        return values

    def first_column(self) -> Array:
        return self.entries(Selection.all(self.n), np.zeros(1, np.int64))[:, 0]

    @abstractmethod
    def diagonal(self) -> Array: ...

    def toarray(self) -> Array:
        """Return a new dense array."""
        dense, rows = np.empty(self.shape, self.dtype, "F"), Selection.all(self.n)
        for first in range(0, self.shape[1], _COLUMNS):
            columns = np.arange(first, min(first + _COLUMNS, self.shape[1]))
            dense[:, first : first + _COLUMNS] = self.entries(rows, columns)
        return dense

    # Related matrices.

    @abstractmethod
    def scaled(self, alpha: complex) -> "Matrix": ...

    @abstractmethod
    def adjoint(self) -> "Matrix": ...

    @abstractmethod
    def conjugate(self) -> "Matrix": ...

    @abstractmethod
    def add_diagonal(self, diagonal: Array | complex) -> "Matrix":
        """Return a square matrix plus a diagonal, which is a number or has one for each row."""

    def shift_channels(self, values: Array) -> "Matrix":
        """Add a diagonal that repeats some ``values``. A block Toeplitz matrix remains one."""
        checks.require_memory(2 * self.n, values.dtype, "adding a vector to the diagonal")
        return self.add_diagonal(np.resize(values, self.n))

    @abstractmethod
    def restricted(self, keep: Array) -> "Matrix":
        """Return the principal submatrix of a square matrix on increasing indices."""

    def modified(self, modification: Modification, shift: complex = 0.0) -> "Matrix":
        """Return a square matrix plus ``shift`` times the identity, with gaps and a diagonal."""
        keep, diagonal = modification
        matrix = self.add_diagonal(shift) if shift else self
        matrix = matrix if keep is None else matrix.restricted(keep)
        return matrix if diagonal is None else matrix.add_diagonal(diagonal)

    def unmodified(self) -> tuple["Matrix", Modification]:
        """Return what it was before any gaps or vector diagonal, and that modification."""
        return self, UNMODIFIED

    def as_product(self) -> Sequence["Matrix"]:
        """Return the factors of a product as it was written, or else just the matrix."""
        return (self,)

    def inverts(self) -> "Matrix | None":
        """Return the matrix that this one was made as the inverse of, if there is one."""
        return None

    def simplified(self) -> "Matrix":
        """Return a sum on a grid as one kernel's matrix, if it is one, or else itself."""
        return self

    def as_hermitian(self) -> "Matrix | None":
        """Return the same matrix if it is Hermitian, or else None."""
        return self if self.hermitian else None
