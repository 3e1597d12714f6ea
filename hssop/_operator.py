"""`HSSOperator`: it validates and delegates, and computes nothing itself."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

import numpy as np
import scipy.linalg
from scipy.linalg import LinAlgError

from hssop._apply.product import Multiplier
from hssop._core import checks
from hssop._core.form import EPS, Array
from hssop._core.matrix import Matrix
from hssop._core.norm import max_abs
from hssop._core.selection import select
from hssop._core.threads import serial_blas
from hssop._factor import trace
from hssop._factor.factors import Accuracy, Factors, estimate_norm, factorize, square_root
from hssop._factor.inertia import Spectrum
from hssop._linear import Products, multiply

if TYPE_CHECKING:
    import scipy.stats

T = TypeVar("T")


class SlogdetResult(NamedTuple):
    sign: Any
    logabsdet: np.float64


class HSSOperator(Products):
    """A square matrix in hierarchically semiseparable form.

    Operators come from `ToeplitzHSSOperator` and from each other's methods, never from this
    constructor. They are immutable, thread-safe and picklable. A cost of "polylog" holds for an
    operator with no per-entry data; after a vector `add_diagonal` or a `restrict` it is O(n).
    """

    def __init__(self, matrix: Matrix, accuracy: Accuracy, factors: Factors | None = None) -> None:
        if not isinstance(matrix, Matrix):
            raise TypeError("build an operator with ToeplitzHSSOperator, not HSSOperator")
        super().__init__(matrix)
        self._given = accuracy, factors

    def _once(self, key: str, compute: Callable[[], T]) -> T:
        def serially() -> T:
            with serial_blas():
                return compute()

        return self._memo.get(key, serially)

    @property
    def _accuracy(self) -> Accuracy:
        return self._given[0]

    @property
    def _factors(self) -> Factors:
        known = self._given[1]
        return known or self._once("factors", lambda: factorize(self._matrix, self._accuracy))

    @property
    def _norm(self) -> float:
        if self._matrix.keep is None and self._matrix.extra is None:
            return self._accuracy.norm
        return self._once("norm", lambda: estimate_norm(self._multiplier))

    def _with(self, matrix: Matrix, accuracy: Accuracy) -> Any:
        """An operator for a matrix that is Toeplitz if this one is."""
        return HSSOperator(matrix, accuracy)

    def _like(self, matrix: Matrix) -> Any:
        return self._with(matrix, self._accuracy)

    def _scaled(self, alpha: complex) -> Any:
        norm, error, rtol = self._accuracy
        if not abs(alpha) * (norm + self._matrix.largest_extra) < np.inf:
            raise ValueError(f"scaling by {alpha} overflows")
        accuracy = Accuracy(abs(alpha) * norm, abs(alpha) * error, rtol)
        return self._with(self._matrix.scaled(alpha), accuracy)

    def _require_hermitian(self, method: str) -> None:
        if not self._matrix.hermitian:
            raise LinAlgError(f"{method} needs a Hermitian matrix, and this one is not Hermitian")

    @property
    def ranks(self) -> tuple[int, ...]:
        """The largest rank at each level below the root, leaves first; ``(0,)`` for one leaf."""
        levels = self._matrix.form.levels
        return tuple(max(run.rank for run in level) for level in levels[:-1] or levels)

    @property
    def nbytes(self) -> int:
        """The bytes held, with whatever has been factored or laid out for products so far."""
        owners = (a.base if isinstance(a.base, np.ndarray) else a for a in self._arrays())
        return sum({id(owner): owner.nbytes for owner in owners}.values())

    def _arrays(self) -> list[Array]:
        arrays = list(self._matrix.arrays())
        for value in (self._given[1], *self._memo.values.copy().values()):
            if isinstance(value, HSSOperator):
                arrays += value._arrays()
            elif isinstance(value, Factors | Multiplier):
                arrays += (value.inverse if isinstance(value, Factors) else value).arrays()
        return arrays

    @property
    def error_estimate(self) -> float:
        """The estimated 2-norm of the difference from the exact matrix, relative to its norm."""
        error, norm = self._accuracy.error, self._norm
        return error / norm if norm else np.inf if error and self.shape[0] else 0.0

    def __repr__(self) -> str:
        n, name = self.shape[0], type(self).__name__.replace("_Inverse", "inverse HSSOperator")
        return (
            f"<{n}x{n} {name} with dtype={self.dtype}, ranks={self.ranks}, "
            f"error_estimate={self.error_estimate:.1e}>"
        )

    def diagonal(self) -> Array:
        """The main diagonal. O(n), for an inverse too."""
        checks.require_memory(self._matrix.form.n, self.dtype, "the diagonal")
        return self._diagonal()

    def _diagonal(self) -> Array:
        with serial_blas():
            return trace.diagonal(self._matrix)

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
        if not self._matrix.largest_extra + self._accuracy.norm + max_abs(d) < np.inf:
            raise ValueError("adding d overflows")
        if d.ndim and not (d.size and (d == d[0]).all()):
            return HSSOperator(self._matrix.plus(d), self._accuracy)
        shift, (norm, error, rtol) = checks.as_scalar(d.flat[0], "d"), self._accuracy
        with serial_blas():
            matrix = self._matrix.plus(shift)
            if matrix.extra is None:
                error += EPS * abs(shift)
                norm -= abs(shift)
                if norm < 3 * abs(shift):
                    norm = estimate_norm(Multiplier(Matrix(matrix.form, matrix.form_is_hermitian)))
        result: HSSOperator = self._with(matrix, Accuracy(norm, error, rtol))
        return result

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
        checks.require_memory(self._matrix.form.n, self.dtype, "a vector before restriction")
        selection = select(keep, self.shape[0], "keep")
        indices = selection.array().copy()
        if len(selection.shape) != 1 or (np.diff(indices) <= 0).any():
            raise ValueError("keep must be a 1-D boolean mask or strictly increasing indices")
        if len(indices) == self.shape[0]:
            return self
        return HSSOperator(self._matrix.restricted(indices), self._accuracy)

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
        factors = self._factors
        factors.require_invertible()
        x = multiply(factors.inverse, b, "b", finite=True)
        factors.warn_if_doubtful("the solution")
        return x

    def inverse(self) -> "HSSOperator":
        """The operator ``b -> A.solve(b)``, for ``M=`` and ``OPinv=``. Polylog.

        It raises as `solve` does but never warns, since a preconditioner need not be accurate.
        """
        self._factors.require_invertible()
        return _Inverse(self)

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
        factors = self._factors
        if factors.singular and factors.sign:
            factors.warn_if_doubtful("the determinant")
        return SlogdetResult(self.dtype.type(factors.sign), np.float64(factors.logdet))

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
        factors = self._factors
        factors.require_invertible()
        with serial_blas():
            value = trace.trace_of_product(factors.inverse.matrix, B._matrix)
        factors.warn_if_doubtful("the trace")
        dtype = np.result_type(self.dtype, B.dtype)
        return dtype.type(value if dtype.kind == "c" else value.real)

    def sqrt_factor(self) -> "HSSOperator":
        """An operator ``W`` with ``W @ W.H == A``, for positive definite ``A``. Polylog.

        ``W @ z`` colours white noise and ``W.solve(y)`` whitens. ``W`` is neither triangular nor
        Hermitian.

        Examples
        --------
        >>> from hssop import ToeplitzHSSOperator
        >>> W = ToeplitzHSSOperator([2, 1]).sqrt_factor().toarray()
        >>> (W @ W.T).round(12)
        array([[2., 1.],
               [1., 2.]])
        """
        self._require_hermitian("sqrt_factor")
        return self._once("root", lambda: HSSOperator(*square_root(self._matrix, self._accuracy)))

    def as_covariance(self) -> "scipy.stats.Covariance[Any]":
        """A `scipy.stats.Covariance` for ``multivariate_normal(mean, cov=...)``. Polylog."""
        from hssop._covariance import HSSCovariance  # scipy.stats is slow to import

        if self.dtype.kind == "c":
            raise TypeError("SciPy's distributions need a real covariance; use sqrt_factor")
        self._require_hermitian("as_covariance")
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
        self._require_hermitian("count_eigenvalues")
        if isinstance(below, float | np.floating) and abs(below) == np.inf:
            return int(self.shape[0] * (below > 0))
        below = checks.as_real(below, "below")
        with serial_blas():
            return Spectrum(self._matrix, self._accuracy.norm).count(below)

    def eigvalsh(self, subset_by_index: tuple[int, int]) -> Array:
        """Eigenvalues ``lo`` to ``hi`` inclusive of a Hermitian matrix, ascending. Polylog each.

        Examples
        --------
        >>> from hssop import ToeplitzHSSOperator
        >>> ToeplitzHSSOperator([2, -1, 0]).eigvalsh((1, 2)).round(6)
        array([2.      , 3.414214])
        """
        self._require_hermitian("eigvalsh")
        n = self.shape[0]
        if np.shape(subset_by_index) != (2,):
            raise ValueError(f"subset_by_index must be a pair (lo, hi), not {subset_by_index!r}")
        lo = checks.as_integer(subset_by_index[0], "lo in subset_by_index", 0, n - 1)
        hi = checks.as_integer(subset_by_index[1], "hi in subset_by_index", lo, n - 1)
        checks.require_memory(hi - lo + 1, np.float64, "the eigenvalues")
        if n <= 8192 and n**3 <= 10**8 * (hi - lo + 1):  # dense beats fifty counts for each
            return scipy.linalg.eigvalsh(self.toarray(), subset_by_index=(lo, hi))
        with serial_blas():
            return Spectrum(self._matrix, self._accuracy.norm).eigenvalues(lo, hi)


class _Inverse(HSSOperator):
    """An inverse. It turns to its base for what the base does more stably."""

    def __init__(self, base: HSSOperator) -> None:
        Products.__init__(self, base._factors.inverse.matrix)
        self._base = base

    def __reduce__(self) -> tuple[type[Self], tuple[HSSOperator]]:
        return type(self), (self._base,)

    @property
    def _multiplier(self) -> Multiplier:
        return self._base._factors.inverse

    @property
    def _accuracy(self) -> Accuracy:
        _, error, rtol = self._base._accuracy
        norm = self._once("norm", lambda: estimate_norm(self._multiplier))
        return Accuracy(norm, norm * (norm * (error + 2 * EPS * self._base._norm)), rtol)

    @property
    def _factors(self) -> Factors:
        _, sign, logdet, condition, _ = self._base._factors
        return Factors(self._base._multiplier, sign.conjugate(), -logdet, condition, 0.0)

    def _arrays(self) -> list[Array]:
        return self._base._arrays()

    def _adjoint(self) -> Any:
        return self if self._matrix.hermitian else self._base._adjoint().inverse()

    def _scaled(self, alpha: complex) -> Any:
        return (self._base / alpha).inverse() if alpha else super()._scaled(alpha)

    def _transpose(self) -> Any:
        return self._base._transpose().inverse()

    def inverse(self) -> HSSOperator:
        return self._base
