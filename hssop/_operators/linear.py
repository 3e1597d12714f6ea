"""The part of an operator that SciPy sees: products from either side, whole or in part."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from hssop._algebra.symbolic import SymbolicForm
from hssop._dispatch import selector
from hssop._hss.apply.product import sparse_columns
from hssop._matrices.matrix import Matrix
from hssop._runtime import checks
from hssop._runtime.arrays import Array, LinearMap
from hssop._runtime.errors import SolutionOverflowError
from hssop._runtime.memo import Memo
from hssop._runtime.norms import without_overflow
from hssop._solvers.deferred import DeferredBand
from hssop._structures.selection import Selection, select

if TYPE_CHECKING:  # SciPy's stubs type a product by its operand, and know nothing of Dask
    _Base = Any
else:
    _Base = LinearOperator


def checked_product(matrix: Matrix, x: Any, name: str, finite: bool = False) -> Any:
    """Multiply by a caller's vector or matrix. The product with a Dask array is lazy."""
    if checks.is_dask(x):
        from hssop._interop.dask_product import lazy_product  # Dask is optional

        return lazy_product(matrix, x, name, finite)
    by_tree = matrix.method == "hss" and not matrix.treeless
    return checked_map(matrix.matmat, matrix.shape[1], x, name, finite, by_tree)


def checked_map(
    function: LinearMap, n: int, x: Any, name: str, finite: bool, by_tree: bool = False
) -> Array:
    """Apply a map to a caller's vector or matrix of ``n`` rows.

    With ``finite``, check its values. ``by_tree`` says that the map sweeps a tree, which passes an
    overflow up to its root and from there to half of the rows.
    """
    x = checks.as_numbers(x, name)
    checks.require_rows(x.shape, n, name)
    y = without_overflow(function, x if x.ndim == 2 else x[:, None], by_tree or finite)
    if finite and checks.first_not_finite(y) is not None:  # one test serves for x and for y
        checks.require_finite(x, name)
        raise SolutionOverflowError(
            f"the solution overflows float64; scale {name} down, or if the matrix is "
            "ill-conditioned, regularize it with add_diagonal"
        )
    return y if x.ndim == 2 else y[:, 0]


def as_it_stands(held: Matrix | DeferredBand) -> Matrix:
    """Return the matrix without choosing a method, for facts such as its shape and its norm."""
    return held.exact if isinstance(held, DeferredBand) else held


class LazyProduct:
    """The result of `HSSOperator.lazy_matvec`: index it with rows to compute them."""

    def __init__(self, rows: Callable[[Selection], Array], shape: tuple[int, ...], dtype: Any):
        self._rows, self.shape, self.dtype = rows, shape, dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Any) -> Any:
        selection = select(rows, self.shape[0], "rows")
        return self._rows(selection).reshape(selection.shape + self.shape[1:])[()]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)


class ProductOperator(_Base):  # type: ignore[misc]
    """The part of `HSSOperator` that multiplies. It serves a matrix of any shape."""

    def _set_matrix(
        self,
        held: Matrix | DeferredBand,
        toeplitz_class: type["ProductOperator"],
        symbolic: SymbolicForm | None = None,
    ) -> None:
        matrix = as_it_stands(held)
        super().__init__(matrix.dtype, matrix.shape)
        self._held, self._toeplitz_class, self._memo = held, toeplitz_class, Memo()
        if symbolic is None or (matrix.hermitian and not symbolic.hermitian):
            symbolic = SymbolicForm.new(matrix.hermitian, matrix.dtype.kind != "c")
        self._symbolic = symbolic

    @property
    def _matrix(self) -> Matrix:
        """The matrix, by the method that was chosen. Any choice that was deferred is made now."""
        if isinstance(held := self._held, DeferredBand):
            held = self._held = held.chosen()
        return held

    def _derived(self, held: Matrix | DeferredBand, symbolic: SymbolicForm | None = None) -> Self:
        """Return an operator for a matrix that was made from this one's."""
        operator_class = self._class_for(as_it_stands(held))
        operator: Any = operator_class.__new__(operator_class)
        operator._set_matrix(held, self._toeplitz_class, symbolic)
        return cast(Self, operator)

    def _class_for(self, matrix: Matrix) -> type["ProductOperator"]:
        return type(self)

    def _scaled(self, alpha: complex) -> Any:
        if self._matrix.would_overflow(abs(alpha)):
            raise ValueError(f"scaling by {alpha} overflows")
        return self._derived(self._matrix.scaled(alpha), self._symbolic.scaled(alpha))

    def _adjoint_or_transpose(self, conjugated: bool) -> Any:
        """Return the adjoint if ``conjugated``, and else the transpose."""
        matrix, symbolic = self._matrix.adjoint(), self._symbolic.adjoint()
        if conjugated:
            return self._derived(matrix, symbolic)
        return self._derived(matrix.conjugate(), symbolic.conjugate())

    def _adjoint(self) -> Any:
        if self._matrix.hermitian:
            return self
        return self._memo.get("adjoint", lambda: self._adjoint_or_transpose(conjugated=True))

    def _transpose(self) -> Any:
        if self.dtype.kind != "c":
            return self._adjoint()
        return self._memo.get("transpose", lambda: self._adjoint_or_transpose(conjugated=False))

    def _along(self, x: Any, axis: int) -> Array:
        """Multiply along one axis of a batch."""
        moved = np.moveaxis(checks.as_array(x, "x"), axis, 0)
        flat = moved.reshape(len(moved), math.prod(moved.shape[1:]))
        y: Array = checked_product(self._matrix, flat, "x")
        return np.moveaxis(y.reshape(len(y), *moved.shape[1:]), 0, axis)

    def _matvec(self, x: Any) -> Array:
        return self._along(x, 0 if x.shape == (self.shape[1], 1) else -1)

    def _matmat(self, X: Any) -> Array:
        return self._along(X, -2)

    def _via_scipy(self, method: Callable[[Any], Any], x: Any) -> Any:
        """Leave shapes to SciPy's ``method``, but not the arrays it would gather or unmask."""
        if checks.is_dask(x):
            return checked_product(self._matrix, x, "x")
        x = x if isinstance(x, np.matrix) else checks.as_numbers(x, "x")
        checks.require_flat(x.shape, self.shape[1], "x")
        return method(x)

    def matvec(self, x: Any) -> Any:
        """``A @ x`` for a vector, as in SciPy. O(n)."""
        return self._via_scipy(super().matvec, x)

    def matmat(self, X: Any) -> Any:
        """``A @ X`` for a matrix, as in SciPy. O(n) for each column."""
        return self._via_scipy(super().matmat, X)

    def rmatvec(self, x: Any) -> Any:
        """``A.H @ x`` for a vector, as in SciPy. O(n)."""
        return self._adjoint().matvec(x)

    def rmatmat(self, X: Any) -> Any:
        """``A.H @ X`` for a matrix, as in SciPy. O(n) for each column."""
        return self._adjoint().matmat(X)

    def dot(self, x: Any) -> Any:
        """The product with an array, a number or one of SciPy's operators, as in SciPy."""
        if isinstance(x, LinearOperator):
            return super().dot(x)
        if not checks.is_dask(x):
            x = checks.as_numbers(x, "x")
            if x.ndim == 0:
                return self._scaled(checks.as_scalar(x, "the scalar"))
            if x.ndim > 2:
                checks.require_flat(x.shape, self.shape[1], "x")
                return super().dot(x)
        return checked_product(self._matrix, x, "x")

    def __matmul__(self, other: Any) -> Any:
        if type(other) is np.ndarray and 0 < other.ndim < 3:  # spare small products the dispatch
            return checked_product(self._matrix, other, "x")
        return super().__matmul__(other)

    def rdot(self, x: Any) -> Any:
        """``x @ A``, or the product with a number."""
        if isinstance(x, LinearOperator):
            return LinearOperator.dot(x, self)
        if not checks.is_dask(x):
            x = checks.as_numbers(x, "x")
        if x.ndim == 0:
            return self.dot(x)
        if x.ndim == 1:
            return self._transpose().dot(x)
        checks.require_flat(x.shape, self.shape[0], "x")
        return self._transpose().dot(x.swapaxes(-1, -2)).swapaxes(-1, -2)

    __rmul__ = rdot

    def __truediv__(self, other: Any) -> Any:
        divisor = checks.as_scalar(other, "the divisor")
        return self._scaled(checks.as_scalar(1 / divisor, "one over the divisor"))

    def __neg__(self) -> Any:
        return self._scaled(-1.0)

    def partial_matvec(self, x: Any, rows: Any) -> Any:
        """``(A @ x)[rows]``, visiting only the tree paths that the rows need.

        Costs one read of a dense ``x``, and polylog for each nonzero and row of a sparse one.

        Parameters
        ----------
        x : array_like, sparse array or Dask array, shape (n,) or (n, k)
        rows : int, slice, range, or array of integers or booleans

        Examples
        --------
        >>> from hssop import ToeplitzHSSOperator
        >>> T = ToeplitzHSSOperator(lambda k: 1 / (1 + k), 2**40)
        >>> x = scipy.sparse.coo_array(([1.0], ([10**11],)), shape=(2**40,))
        >>> T.partial_matvec(x, slice(10**11, 10**11 + 3)).round(6)
        array([1.      , 0.5     , 0.333333])
        """
        selection = select(rows, self.shape[0], "rows")
        if checks.is_dask(x):
            from hssop._interop.dask_product import lazy_rows  # Dask is optional

            return lazy_rows(self @ x, selection)
        if scipy.sparse.issparse(x):
            return self._deferred(x, once=True)[selection]

        def product(x: Array) -> Array:
            return self._matrix.rows_of_product(x, True)(selection)

        y = checked_map(product, self.shape[1], x, "x", finite=False)
        return y.reshape(selection.shape + y.shape[1:])[()]

    def lazy_matvec(self, x: Any) -> Any:
        """An object ``y`` with ``y[rows] == (A @ x)[rows]``, for ``x`` as it is now.

        Costs one read and one copy of ``x``, then polylog for each row. For a Dask array it
        is the lazy product itself.

        Examples
        --------
        >>> from hssop import ToeplitzHSSOperator
        >>> y = ToeplitzHSSOperator([2, -1, 0]).lazy_matvec([1, 1, 1])
        >>> y[::2]
        array([1., 1.])
        """
        return self @ x if checks.is_dask(x) else self._deferred(x, once=False)

    def _deferred(self, x: Any, once: bool) -> LazyProduct:
        sparse = scipy.sparse.issparse(x)
        x = x if sparse else checks.as_numbers(x, "x")
        checks.require_rows(x.shape, self.shape[1], "x")
        columns: Any = sparse_columns(x) if sparse else x if x.ndim == 2 else x[:, None]
        rows = self._matrix.rows_of_product(columns, once)
        return LazyProduct(
            rows, (self.shape[0], *x.shape[1:]), np.result_type(columns.dtype, self.dtype)
        )

    def block(self, rows: Any, cols: Any) -> Any:
        """The dense submatrix ``A[np.ix_(rows, cols)]``, in polylog time for each entry.

        An integer drops its axis, as in NumPy.

        Examples
        --------
        >>> from hssop import ToeplitzHSSOperator
        >>> T = ToeplitzHSSOperator(lambda k: 0.5**k, 10**12)
        >>> T.inverse().block([0, 1], slice(3)).round(6) + 0
        array([[ 1.333333, -0.666667,  0.      ],
               [-0.666667,  1.666667, -0.666667]])
        """
        down, across = select(rows, self.shape[0], "rows"), select(cols, self.shape[1], "cols")
        checks.require_memory(len(down.indices) * len(across.indices), self.dtype, "the block")
        if selector.block_by_transpose(
            self.shape[0], rows=len(down.indices), columns=len(across.indices)
        ):
            values = self._transpose()._entries(across, down).T
        else:
            values = self._entries(down, across)
        return values.reshape(down.shape + across.shape)[()]

    def _entries(self, rows: Selection, cols: Selection) -> Array:
        if not (len(rows.indices) and len(cols.indices)):
            return np.empty((len(rows.indices), len(cols.indices)), self.dtype)
        return self._matrix.entries(rows, cols.array())

    def toarray(self) -> Array:
        """The dense matrix. O(n²)."""
        checks.require_memory(math.prod(self.shape), self.dtype, "the dense matrix")
        return self._matrix.toarray()
