"""`HSSOperator`, which checks arguments and delegates, and computes nothing itself."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgError

from hssop._algebra.expression import Expression
from hssop._algebra.unevaluated import Unevaluated
from hssop._matrices.matrix import Matrix
from hssop._operators.arithmetic import ArithmeticOperator
from hssop._operators.linear import ProductOperator, as_it_stands, checked_map, checked_product
from hssop._runtime import checks
from hssop._runtime.arrays import Array
from hssop._runtime.errors import SolutionOverflowError
from hssop._runtime.memo import stored_bytes
from hssop._runtime.norms import max_abs
from hssop._runtime.probes import probe_vector
from hssop._solvers.deferred import DeferredBand
from hssop._solvers.eigenvalues import count_eigenvalues, find_eigenpairs
from hssop._solvers.factorization import Factorization
from hssop._solvers.factorize import factorize, square_root_of
from hssop._solvers.inverse import InverseMatrix, inverse_of
from hssop._solvers.least_squares import as_damp, least_squares
from hssop._solvers.trace import trace_solve
from hssop._structures.selection import select

if TYPE_CHECKING:
    import scipy.stats

_LEAST_SQUARES = "; lstsq gives the least-squares solution"


class SlogdetResult(NamedTuple):
    sign: Any
    logabsdet: Any


class HSSOperator(ArithmeticOperator):
    """A matrix, stored as a hierarchically semiseparable tree or for FFTs: see `method`.

    Operators come from `ToeplitzHSSOperator` and from each other's methods, never from this
    constructor. They are immutable, thread-safe and picklable.

    ``A + B``, ``A - B``, ``A @ B`` and ``A ** p`` are operators too, and either operand may be a
    narrowly banded sparse matrix. They are lazy: a method that needs more than their products
    combines the operands, once.

    A matrix that is not square has products, entries and `lstsq`. The methods that need a square
    one raise `LinAlgError`.

    The costs given are the tree's. "Polylog" holds for an operator with no per-entry data; after a
    vector `add_diagonal` or a `restrict` it is O(n). With ``method="fft"``, a product takes
    O(n log n), and factoring O(n log² n).
    """

    _inverts: "HSSOperator | None" = None

    def __init__(self, *args: object, **kwargs: object) -> None:
        raise TypeError("build an operator with ToeplitzHSSOperator, not HSSOperator")

    def _class_for(self, matrix: Matrix) -> type[ProductOperator]:
        return self._toeplitz_class if matrix.block_shape == (1, 1) else HSSOperator

    def _factorization(self) -> Factorization[Matrix]:
        """Return the factorization for solves and determinants, without a tree if it can wait."""
        if isinstance(held := self._held, DeferredBand) and held.solves_before_choice():
            return factorize(held.exact)
        return factorize(self._matrix)

    def _hermitian(self, method: str) -> Matrix:
        self._require_square(method)
        if (matrix := self._matrix.as_hermitian()) is None:
            raise LinAlgError(f"{method} needs a Hermitian matrix, and this one is not Hermitian")
        return matrix

    @property
    def method(self) -> str:
        """How the matrix is stored: ``"hss"`` for a tree, or ``"fft"``."""
        return self._matrix.method

    @property
    def ranks(self) -> tuple[int, ...]:
        """The largest rank at each level below the root, leaves first.

        It is ``(0,)`` for a tree of one leaf, and with ``method="fft"``. A sum or a product is
        combined to find it.
        """
        return self._matrix.ranks

    @property
    def nbytes(self) -> int:
        """The bytes stored, with whatever has been factored or laid out for products so far."""
        return stored_bytes(*self._storage())

    def _storage(self) -> list[object]:
        """List its matrix, and those of the operators and matrices that it keeps."""
        kept = self._memo.storage()
        stored = (each._storage() if isinstance(each, HSSOperator) else each for each in kept)
        return [self._matrix, *stored]

    @property
    def error_estimate(self) -> float:
        """The estimated 2-norm of the difference from the exact matrix, relative to its norm."""
        error, norm = self._matrix.accuracy.error, self._matrix.norm
        return error / norm if norm else np.inf if error and self.shape[0] else 0.0

    def __repr__(self) -> str:
        (m, n), prefix = self.shape, "inverse " * isinstance(self._matrix, InverseMatrix)
        figures = "lazy"  # its figures would take work, and may not exist
        if not isinstance(self._matrix, Expression | Unevaluated):
            figures = f"ranks={self.ranks}, error_estimate={self.error_estimate:.1e}"
        return (
            f"<{m}x{n} {prefix}{type(self).__name__} with dtype={self.dtype}, {figures}, "
            f"method={self.method!r}>"
        )

    def diagonal(self) -> Array:
        """The main diagonal. O(n), for an inverse too."""
        length = self._matrix.full_order if self._matrix.square else min(self.shape)
        checks.require_memory(length, self.dtype, "the diagonal")
        return self._matrix.diagonal()

    def add_diagonal(self, d: Any) -> "HSSOperator":
        """``A + diag(d)``. Polylog for a number, which keeps a matrix Toeplitz; else O(n).

        Examples
        --------
        >>> from hssop import ToeplitzHSSOperator
        >>> ToeplitzHSSOperator([2, -1, 0]).add_diagonal([0, 1, 2]).diagonal()
        array([2., 3., 4.])
        """
        self._require_square("add_diagonal", "; to regularize a fit, pass damp to lstsq")
        d = checks.as_array(d, "d")
        if d.shape not in ((), self.shape[:1]):
            raise ValueError(f"d must be a number or have shape {self.shape[:1]}, not {d.shape}")
        checks.require_memory(2 * d.size, float, "adding a vector to the diagonal")  # and its copy
        d = checks.as_numbers(d, "d")
        checks.require_finite(d, "d")
        if as_it_stands(self._held).would_overflow(shift=max_abs(d)):
            raise ValueError("adding d overflows")
        constant = d.size and (d == d.flat[0]).all()
        return self._derived(
            self._held.add_diagonal(checks.as_scalar(d.flat[0], "d") if constant else d)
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
        self._require_square("restrict")
        order = as_it_stands(self._held).full_order
        checks.require_memory(order, self.dtype, "a vector before restriction")
        selection = select(keep, self.shape[0], "keep")
        indices = selection.array().copy()
        if len(selection.shape) != 1 or (np.diff(indices) <= 0).any():
            raise ValueError("keep must be a 1-D boolean mask or strictly increasing indices")
        if len(indices) == self.shape[0]:
            return self
        return self._derived(self._held.restricted(indices))

    def solve(self, b: Any) -> Any:
        """Solve ``A x = b`` backward stably. Polylog once, to factor; then O(n).

        Parameters
        ----------
        b : array_like or Dask array, shape (n,) or (n, k)

        Raises
        ------
        LinAlgError
            If the matrix is not square, or is singular to working precision. See `lstsq`.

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
        self._require_square("solve", _LEAST_SQUARES)
        factorization = self._factorization()
        conditioning = factorization.conditioning
        conditioning.require_invertible()
        if checks.is_dask(b):
            x = checked_product(inverse_of(self._matrix), b, "b", finite=True)
        else:
            b, n = checks.as_numbers(b, "b"), self.shape[0]
            x = checked_map(factorization.solve, n, b, "b", finite=True)
            if conditioning.ill_conditioned and x.size:
                conditioning = factorization.conditioning_for(b.reshape(n, -1), x.reshape(n, -1))
        conditioning.warn_if_ill_conditioned("the solution")
        return x

    def lstsq(self, b: Any, damp: float = 0.0) -> Array:
        """The ``x`` that minimizes ``‖A x - b‖² + damp² ‖x‖²``, and of those the shortest.

        The matrix may have any shape. The result is as accurate as that of `numpy.linalg.lstsq`,
        since the condition number is not squared. As there, singular values at the level of
        rounding count as zero. The factors for the last ``damp`` are kept.

        Parameters
        ----------
        b : array_like, shape (m,) or (m, k)
        damp : float, default 0
            Tikhonov's parameter, as in `scipy.sparse.linalg.lsqr`.

        Returns
        -------
        ndarray, shape (n,) or (n, k)

        Raises
        ------
        LinAlgError
            If ``damp`` is 0, and the matrix is rank-deficient and too large for a dense method.

        Warns
        -----
        LinAlgWarning
            If ``damp`` is positive, but so small that the result is only approximate.

        Examples
        --------
        >>> from hssop import ToeplitzHSSOperator
        >>> ToeplitzHSSOperator(([1, 2, 3], [1, 0])).lstsq([2, 5, 8]).round(12)
        array([2., 1.])
        >>> ToeplitzHSSOperator([1, 1]).lstsq([1, 3]).round(12)  # singular, so the shortest
        array([1., 1.])
        """
        if np.ma.is_masked(b):
            raise ValueError(
                "b has masked entries; to leave their rows out, take W = scipy.sparse.diags_array("
                "1.0 * ~b.mask), and call (W @ A).lstsq(b.filled(0))"
            )
        damp, b = as_damp(damp), checks.as_numbers(b, "b")
        checks.require_rows(b.shape, self.shape[0], "b")
        checks.require_finite(b, "b")
        x = least_squares(self._matrix, b if b.ndim == 2 else b[:, None], damp)
        return x if b.ndim == 2 else x[:, 0]

    def inverse(self) -> "HSSOperator":
        """The operator ``b -> A.solve(b)``, for ``M=`` and ``OPinv=``. Polylog.

        It raises as `solve` does but never warns, since a preconditioner need not be accurate.
        Only its products with a triangle whose condition number is above 1e15 warn as `solve` does.
        """
        self._require_square("inverse", _LEAST_SQUARES)
        if self._inverts is not None:
            return self._inverts
        conditioning = factorize(self._matrix).conditioning
        conditioning.require_invertible()
        if conditioning.condition == np.inf:
            raise SolutionOverflowError("the inverse of this triangular matrix overflows float64")
        inverse: HSSOperator = self._derived(inverse_of(self._matrix), self._symbolic.power(-1))
        inverse._made_from([self])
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
        self._require_square("slogdet")
        sign, logdet = self._factorization().determinant()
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
        self._require_square("trace_solve")
        if not isinstance(B, HSSOperator):
            raise TypeError(f"B must be an HSSOperator, not {type(B).__name__}")
        if B.shape != self.shape:
            raise ValueError(f"B must have shape {self.shape}, not {B.shape}")
        factorization = factorize(self._matrix)
        conditioning = factorization.conditioning
        conditioning.require_invertible()
        value = trace_solve(self._matrix, B._matrix)
        if not np.isfinite(value):
            raise OverflowError("the inverse or the trace overflows float64; scale the matrices")
        # A triangle's growing solutions are accurate, but a trace needs their small entries.
        if conditioning.ill_conditioned and not (
            self._matrix.level_shared or conditioning.invertible
        ):
            b = probe_vector(self.shape[0])
            conditioning = factorization.conditioning_for(b, factorization.solve(b))
        conditioning.warn_if_ill_conditioned("the trace")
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
        matrix = self._hermitian("sqrt_factor")
        return self._memo.get("root", lambda: self._square_root(matrix))

    def _square_root(self, matrix: Matrix) -> "HSSOperator":
        return self._derived(square_root_of(matrix))

    def as_covariance(self) -> "scipy.stats.Covariance[Any]":
        """A `scipy.stats.Covariance` for ``multivariate_normal(mean, cov=...)``. Polylog."""
        from hssop._interop.scipy_stats import HSSCovariance  # scipy.stats is slow to import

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
        matrix = self._hermitian("count_eigenvalues")
        if isinstance(below, float | np.floating) and abs(below) == np.inf:
            return int(self.shape[0] * (below > 0))
        return count_eigenvalues(matrix, checks.as_real(below, "below"))

    def eigvalsh(self, subset_by_index: tuple[int, int]) -> Array:
        """Eigenvalues ``lo`` to ``hi`` inclusive of a Hermitian matrix, ascending. Polylog each.

        With no tree, those at an end of the spectrum take some products each, and the rest O(n³).

        Examples
        --------
        >>> from hssop import ToeplitzHSSOperator
        >>> ToeplitzHSSOperator([2, -1, 0]).eigvalsh((1, 2)).round(6)
        array([2.      , 3.414214])
        """
        return self._eigenpairs("eigvalsh", subset_by_index)[0]

    def eigh(self, subset_by_index: tuple[int, int]) -> tuple[Array, Array]:
        """The eigenvalues that `eigvalsh` gives, and orthonormal eigenvectors for them. O(n) each.

        Returns
        -------
        values : ndarray, shape (hi - lo + 1,)
        vectors : ndarray, shape (n, hi - lo + 1)
            As columns. They are orthonormal within a cluster of eigenvalues too.

        Examples
        --------
        >>> from hssop import ToeplitzHSSOperator
        >>> values, vectors = ToeplitzHSSOperator([2, -1, 0]).eigh((0, 0))
        >>> values.round(6), abs(vectors[:, 0]).round(6)
        (array([0.585786]), array([0.5     , 0.707107, 0.5     ]))
        """
        values, vectors = self._eigenpairs("eigh", subset_by_index)
        assert vectors is not None
        return values, vectors

    def _eigenpairs(self, method: str, subset_by_index: Any) -> tuple[Array, Array | None]:
        matrix, n, vectors = self._hermitian(method), self.shape[0], method == "eigh"
        if np.shape(subset_by_index) != (2,):
            raise ValueError(f"subset_by_index must be a pair (lo, hi), not {subset_by_index!r}")
        lo = checks.as_integer(subset_by_index[0], "lo in subset_by_index", 0, n - 1)
        hi = checks.as_integer(subset_by_index[1], "hi in subset_by_index", lo, n - 1)
        checks.require_memory(hi - lo + 1, np.float64, "the eigenvalues")
        if vectors:  # with their images and their residuals
            checks.require_memory(5 * n * (hi - lo + 1), self.dtype, "finding the eigenvectors")
        return find_eigenpairs(matrix, lo, hi, vectors)
