"""The seam between the public operators and the two methods of holding a matrix."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse

from hssop._core import checks
from hssop._core.accuracy import Accuracy, Conditioning, Determinant
from hssop._core.form import EPS, Array
from hssop._core.noise import fixed_noise
from hssop._core.norm import norm_from_image
from hssop._core.selection import Selection
from hssop._core.threads import Memo

if TYPE_CHECKING:
    from hssop._tree import Tree

_COLUMNS = 256  # of a dense matrix, made at a time
_BATCH = 1 << 21  # entries in the unit vectors that are multiplied together


class Backend(ABC):
    """An immutable square matrix. It trusts its arguments, which the operators have checked.

    Vectors are float64 or complex128, of shape ``(n, k)``, and are never written to. Whatever is
    costly is computed on first use and kept in `memo`, which a pickle leaves behind.
    """

    method: str
    toeplitz = False

    def __init__(self, n: int, dtype: np.dtype[Any], hermitian: bool) -> None:
        self.n, self.dtype, self.hermitian, self.memo = n, dtype, hermitian, Memo()

    # What it is.

    @property
    @abstractmethod
    def accuracy(self) -> Accuracy: ...

    @property
    def magnitude(self) -> float:
        """A cheap estimate of the norm, which ignores gaps and cancellation."""
        return self.accuracy.norm

    @property
    def norm(self) -> float:
        """The 2-norm, within a small factor."""
        return self.accuracy.norm

    def probed_norm(self) -> float:
        """The same, from a few products."""
        with np.errstate(all="ignore"):
            image = self.times(fixed_noise(self.n))
            return norm_from_image(image, self.times, lambda: self.adjoint().times)

    @property
    def shared(self) -> bool:
        """Whether it holds no per-entry data, so that its costs are polylog."""
        return False

    @property
    def ranks(self) -> tuple[int, ...]:
        return (0,)

    @property
    def span(self) -> int:
        """The order before any restriction."""
        return self.n

    @abstractmethod
    def arrays(self) -> Iterator[Array]:
        """All the arrays held so far, some perhaps twice."""

    # Products and entries.

    @abstractmethod
    def times(self, x: Array) -> Array: ...

    def times_chunked(self, x: Any, name: str, finite: bool) -> Any:
        """The lazy product with a caller's Dask array, which, if ``finite``, it checks."""
        from hssop._apply import chunked  # imports Dask

        return chunked.product(self.tree("Dask input").multiplier, x, name, finite)

    def rows_of_product(
        self, x: Array | scipy.sparse.csc_array, once: bool
    ) -> Callable[[Selection], Array]:
        """A function from rows to their part of the product with ``x``.

        Unless it is called just ``once`` and at once, it must not depend on a dense ``x`` itself.
        """
        checks.require_memory(x.shape[0] * x.shape[1], x.dtype, "the product")
        y = self.times(x if isinstance(x, np.ndarray) else x.toarray())
        return lambda rows: rows.take(y) if once else y[rows.array()]

    def entries(self, rows: Selection, columns: Array) -> Array:
        values = np.empty((len(rows.indices), len(columns)), self.dtype, "F")
        batch = max(1, _BATCH // (self.span or 1))
        for first in range(0, len(columns), batch):
            chosen = columns[first : first + batch]
            units = np.zeros((self.n, len(chosen)), order="F")
            units[chosen, np.arange(len(chosen))] = 1
            values[:, first : first + batch] = rows.take(self.times(units))
        return values

    def first_column(self) -> Array:
        return self.entries(Selection.all(self.n), np.zeros(1, np.int64))[:, 0]

    @abstractmethod
    def diagonal(self) -> Array: ...

    def toarray(self) -> Array:
        dense, everything = np.empty((self.n, self.n), self.dtype, "F"), Selection.all(self.n)
        for first in range(0, self.n, _COLUMNS):
            columns = np.arange(first, min(first + _COLUMNS, self.n))
            dense[:, first : first + _COLUMNS] = self.entries(everything, columns)
        return dense

    # Related matrices, held by the same method.

    @abstractmethod
    def scaled(self, alpha: complex) -> "Backend": ...

    @abstractmethod
    def adjoint(self) -> "Backend": ...

    @abstractmethod
    def conjugate(self) -> "Backend": ...

    @abstractmethod
    def plus(self, diagonal: Array | complex) -> "Backend": ...

    @abstractmethod
    def restricted(self, keep: Array) -> "Backend": ...

    def peeled(self) -> tuple["Backend", Array | None, Array | None]:
        """What it was before any gaps or vector diagonal; the indices kept; and that diagonal."""
        return self, None, None

    def as_hermitian(self) -> "Backend | None":
        """The same matrix, if it is Hermitian."""
        return self if self.hermitian else None

    @abstractmethod
    def inverse(self) -> "Backend":
        """Free to make. Its products are backward stable, or raise if this matrix is singular."""

    @abstractmethod
    def root(self) -> "Backend":
        """``W`` with ``W Wᴴ`` this Hermitian matrix, or an error if it is not positive definite."""

    # What factoring tells.

    @property
    @abstractmethod
    def conditioning(self) -> Conditioning: ...

    def is_definite(self) -> bool:
        """True only if it is positive definite. A method with no quick way to tell says False."""
        return False

    @abstractmethod
    def determinant(self) -> Determinant:
        """It warns if the matrix is singular to working precision, but not exactly."""

    @abstractmethod
    def tree(self, wanted_by: str) -> "Tree":
        """The same matrix as a tree, or a `CompressionError` that names what wanted one."""


class Inverse(Backend):
    """What the inverses of both methods share: each turns to its base for all that it can."""

    base: Backend

    @abstractmethod
    def _estimate_norm(self) -> float: ...

    @property
    def accuracy(self) -> Accuracy:
        _, error, rtol = self.base.accuracy
        norm = self.memo.get("inverse norm", self._estimate_norm)
        return Accuracy(norm, norm * (norm * (error + 2 * EPS * self.base.norm)), rtol)

    @property
    def shared(self) -> bool:
        return self.base.shared

    @property
    def span(self) -> int:
        return self.base.span

    def arrays(self) -> Iterator[Array]:
        return self.base.arrays()

    def scaled(self, alpha: complex) -> Backend:
        if not alpha:
            return self.base.scaled(0.0)
        if not self.base.magnitude * abs(1 / alpha) < np.inf:
            raise ValueError(f"scaling an inverse by {alpha} overflows the matrix that it inverts")
        return self.base.scaled(1 / alpha).inverse()

    def adjoint(self) -> Backend:
        return self if self.hermitian else self.base.adjoint().inverse()

    def conjugate(self) -> Backend:
        return self.base.conjugate().inverse()

    def inverse(self) -> Backend:
        return self.base

    @property
    def conditioning(self) -> Conditioning:
        return Conditioning(self.base.conditioning.condition, 0.0)

    def determinant(self) -> Determinant:
        sign, logdet = self.base.determinant()
        return Determinant(sign.conjugate(), -logdet)
