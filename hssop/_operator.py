"""`HSSOperator`: it validates and delegates, and computes nothing itself."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgError

from hssop._algebra.expression import Expression
from hssop._algebra.symbol import Symbol
from hssop._arithmetic import Arithmetic
from hssop._backend import Backend, Inverse
from hssop._core import checks
from hssop._core.form import Array
from hssop._core.norm import max_abs
from hssop._core.selection import select
from hssop._linear import multiply
from hssop._spectrum import count_eigenvalues, eigenvalues
from hssop._trace import trace_solve

if TYPE_CHECKING:
    import scipy.stats


class SlogdetResult(NamedTuple):
    sign: Any
    logabsdet: Any


class HSSOperator(Arithmetic):
    """A square matrix, held as a hierarchically semiseparable tree or for FFTs: see `method`.

    Operators come from `ToeplitzHSSOperator` and from each other's methods, never from this
    constructor. They are immutable, thread-safe and picklable.

    ``A + B``, ``A - B``, ``A @ B`` and ``A ** p`` are operators too, and either operand may be a
    narrowly banded sparse matrix. They are lazy: a method that needs more than their products
    combines the operands, once.

    The costs given are the tree's. "Polylog" holds for an operator with no per-entry data; after a
    vector `add_diagonal` or a `restrict` it is O(n). With ``method="fft"``, a product takes
    O(n log n), and factoring O(n log² n).
    """

    _inverts: "HSSOperator | None" = None

    def __init__(self, *args: object, **kwargs: object) -> None:
        raise TypeError("build an operator with ToeplitzHSSOperator, not HSSOperator")

    def _derived(self, backend: Backend, symbol: Symbol | None = None) -> "HSSOperator":
        kind = self._toeplitz_class if backend.toeplitz else HSSOperator
        operator: HSSOperator = kind.__new__(kind)
        operator._hold(backend, self._toeplitz_class, symbol)
        return operator

    def _hermitian(self, method: str) -> Backend:
        if (backend := self._backend.as_hermitian()) is None:
            raise LinAlgError(f"{method} needs a Hermitian matrix, and this one is not Hermitian")
        return backend

    @property
    def method(self) -> str:
        """How the matrix is held: ``"hss"`` for a tree, or ``"fft"``."""
        return self._backend.method

    @property
    def ranks(self) -> tuple[int, ...]:
        """The largest rank at each level below the root, leaves first.

        It is ``(0,)`` for a tree of one leaf, and with ``method="fft"``. A sum or a product is
        combined to find it.
        """
        return self._backend.ranks

    @property
    def nbytes(self) -> int:
        """The bytes held, with whatever has been factored or laid out for products so far."""
        owners = (a.base if isinstance(a.base, np.ndarray) else a for a in self._arrays())
        return sum({id(owner): owner.nbytes for owner in owners}.values())

    def _arrays(self) -> list[Array]:
        kept = self._memo.values.copy().values()
        return [*self._backend.arrays(), *(a for operator in kept for a in operator._arrays())]

    @property
    def error_estimate(self) -> float:
        """The estimated 2-norm of the difference from the exact matrix, relative to its norm."""
        error, norm = self._backend.accuracy.error, self._backend.norm
        return error / norm if norm else np.inf if error and self.shape[0] else 0.0

    def __repr__(self) -> str:
        n, prefix = self.shape[0], "inverse " * isinstance(self._backend, Inverse)
        figures = "lazy"  # its figures would take work, and may not exist
        if not isinstance(self._backend, Expression):
            figures = f"ranks={self.ranks}, error_estimate={self.error_estimate:.1e}"
        return (
            f"<{n}x{n} {prefix}{type(self).__name__} with dtype={self.dtype}, {figures}, "
            f"method={self.method!r}>"
        )

    def diagonal(self) -> Array:
        """The main diagonal. O(n), for an inverse too."""
        checks.require_memory(self._backend.span, self.dtype, "the diagonal")
        return self._backend.diagonal()

    def add_diagonal(self, d: Any) -> "HSSOperator":
        """``A + diag(d)``. Polylog for a number, which keeps a matrix Toeplitz; else O(n).

        Examples
        --------
        >>> from hssop import ToeplitzHSSOperator
        >>> ToeplitzHSSOperator([2, -1, 0]).add_diagonal([0, 1, 2]).diagonal()
        array([2., 3., 4.])
        """
        d = checks.as_numbers(d, "d")
        if d.shape not in ((), self.shape[:1]):
            raise ValueError(f"d must be a number or have shape {self.shape[:1]}, not {d.shape}")
        checks.require_finite(d, "d")
        if not self._backend.magnitude + max_abs(d) < np.inf:
            raise ValueError("adding d overflows")
        constant = d.size and (d == d.flat[0]).all()
        return self._derived(
            self._backend.plus(checks.as_scalar(d.flat[0], "d") if constant else d)
        )

    def restrict(self, keep: Any) -> "HSSOperator":
        """The principal submatrix on a boolean mask or increasing indices, for data with gaps.

        Its methods cost O(n) in the size before restriction.

        Examples
        --------
        >>> from hssop import ToeplitzHSSOperator
        >>> ToeplitzHSSOperator([4, 2, 1]).restrict([0, 2]).toarray()
        array([[4., 1.],
               [1., 4.]])
        """
        checks.require_memory(self._backend.span, self.dtype, "a vector before restriction")
        selection = select(keep, self.shape[0], "keep")
        indices = selection.array().copy()
        if len(selection.shape) != 1 or (np.diff(indices) <= 0).any():
            raise ValueError("keep must be a 1-D boolean mask or strictly increasing indices")
        if len(indices) == self.shape[0]:
            return self
        return self._derived(self._backend.restricted(indices))

    def solve(self, b: Any) -> Any:
        """Solve ``A x = b`` backward stably. Polylog once, to factor; then O(n).

        Parameters
        ----------
        b : array_like or Dask array, shape (n,) or (n, k)

        Raises
        ------
        LinAlgError
            If the matrix is singular to working precision.

        Warns
        -----
        LinAlgWarning
            If it is so ill-conditioned that no digit of ``x`` is assured.

        Examples
        --------
        >>> from hssop import ToeplitzHSSOperator
        >>> ToeplitzHSSOperator([0, 1]).solve([1, 2])
        array([2., 1.])
        """
        conditioning = self._backend.conditioning
        conditioning.require_invertible()
        x = multiply(self._backend.inverse(), b, "b", finite=True)
        conditioning.warn_if_doubtful("the solution")
        return x

    def inverse(self) -> "HSSOperator":
        """The operator ``b -> A.solve(b)``, for ``M=`` and ``OPinv=``. Polylog.

        It raises as `solve` does but never warns, since a preconditioner need not be accurate.
        """
        if self._inverts is not None:
            return self._inverts
        self._backend.conditioning.require_invertible()
        inverse = self._derived(self._backend.inverse(), self._symbol.power(-1))
        inverse._inverts = self
        return inverse

    def slogdet(self) -> SlogdetResult:
        """The sign and the log of the absolute determinant, as `numpy.linalg.slogdet`. Polylog.

        Warns with `LinAlgWarning` if the matrix is singular to working precision, unless the
        determinant comes out as exactly zero.

        Examples
        --------
        >>> from hssop import ToeplitzHSSOperator
        >>> sign, logdet = ToeplitzHSSOperator(lambda k: 0.6**k, 10**12 + 1).slogdet()
        >>> print(sign, np.exp(logdet / 10**12).round(9))
        1.0 0.64
        """
        sign, logdet = self._backend.determinant()
        return SlogdetResult(self.dtype.type(sign), np.float64(logdet))

    def trace_solve(self, B: "HSSOperator") -> Any:
        """``trace(inv(A) @ B)``, with no sampling. Polylog.

        Operators with gaps should have the same gaps; otherwise this takes O(n²).

        Examples
        --------
        >>> from hssop import ToeplitzHSSOperator
        >>> A = ToeplitzHSSOperator(lambda k: 0.5**k, 10**9)
        >>> print(A.trace_solve(3 * A).round(1))
        3000000000.0
        """
        if not isinstance(B, HSSOperator):
            raise TypeError(f"B must be an HSSOperator, not {type(B).__name__}")
        if B.shape != self.shape:
            raise ValueError(f"B must have shape {self.shape}, not {B.shape}")
        conditioning = self._backend.conditioning
        conditioning.require_invertible()
        value = trace_solve(self._backend, B._backend)
        if not np.isfinite(value):
            raise OverflowError("the inverse or the trace overflows float64; scale the matrices")
        conditioning.warn_if_doubtful("the trace")
        dtype = np.result_type(self.dtype, B.dtype)
        return dtype.type(value if dtype.kind == "c" else value.real)

    def sqrt_factor(self) -> "HSSOperator":
        """An operator ``W`` with ``W @ W.H == A``, for positive definite ``A``. Polylog.

        ``W @ z`` colours white noise and ``W.solve(y)`` whitens. Which such ``W`` it is
        depends on the method; a tree's is neither triangular nor Hermitian.

        Examples
        --------
        >>> from hssop import ToeplitzHSSOperator
        >>> W = ToeplitzHSSOperator([2, 1]).sqrt_factor().toarray()
        >>> (W @ W.T).round(12)
        array([[2., 1.],
               [1., 2.]])
        """
        backend = self._hermitian("sqrt_factor")
        return self._memo.get("root", lambda: self._derived(backend.root()))

    def as_covariance(self) -> "scipy.stats.Covariance[Any]":
        """A `scipy.stats.Covariance` for ``multivariate_normal(mean, cov=...)``. Polylog."""
        from hssop._covariance import HSSCovariance  # scipy.stats is slow to import

        if self.dtype.kind == "c":
            raise TypeError("SciPy's distributions need a real covariance; use sqrt_factor")
        self._hermitian("as_covariance")
        root = self.sqrt_factor()
        return HSSCovariance(self, root, root.solve, 2 * root.slogdet().logabsdet)

    def count_eigenvalues(self, below: float) -> int:
        """How many eigenvalues of a Hermitian matrix lie below a number, by inertia. Polylog.

        Examples
        --------
        >>> from hssop import ToeplitzHSSOperator
        >>> ToeplitzHSSOperator(lambda k: 2.0 * (k == 0) - (k == 1), 10**9).count_eigenvalues(2)
        500000000
        """
        backend = self._hermitian("count_eigenvalues")
        if isinstance(below, float | np.floating) and abs(below) == np.inf:
            return int(self.shape[0] * (below > 0))
        return count_eigenvalues(backend, checks.as_real(below, "below"))

    def eigvalsh(self, subset_by_index: tuple[int, int]) -> Array:
        """Eigenvalues ``lo`` to ``hi`` inclusive of a Hermitian matrix, ascending. Polylog each.

        Examples
        --------
        >>> from hssop import ToeplitzHSSOperator
        >>> ToeplitzHSSOperator([2, -1, 0]).eigvalsh((1, 2)).round(6)
        array([2.      , 3.414214])
        """
        backend, n = self._hermitian("eigvalsh"), self.shape[0]
        if np.shape(subset_by_index) != (2,):
            raise ValueError(f"subset_by_index must be a pair (lo, hi), not {subset_by_index!r}")
        lo = checks.as_integer(subset_by_index[0], "lo in subset_by_index", 0, n - 1)
        hi = checks.as_integer(subset_by_index[1], "hi in subset_by_index", lo, n - 1)
        checks.require_memory(hi - lo + 1, np.float64, "the eigenvalues")
        return eigenvalues(backend, lo, hi)
