"""The multilevel Toeplitz matrix of a kernel on a grid of two or three axes, exact or as a tree."""

import math
from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np
import scipy.sparse

from hssop._dispatch import selector
from hssop._dispatch.plan import Algorithm
from hssop._entries.lag_table import LagTable
from hssop._fft.grid_convolution import GridConvolution
from hssop._grid.skeletons import Skeletons
from hssop._grid.trees import GridTrees
from hssop._matrices.implicit import ImplicitMatrix
from hssop._matrices.matrix import Matrix, RowProduct
from hssop._runtime.arrays import EPS, Array
from hssop._runtime.blas import serial_blas
from hssop._runtime.errors import NormOverflowError
from hssop._structures.accuracy import Accuracy
from hssop._structures.modification import UNMODIFIED, Modification
from hssop._structures.selection import Selection

_BATCH = 1 << 20  # entries that are read at a time


class GridMatrix(ImplicitMatrix):
    """The exact matrix, multiplied by FFT. ``error`` is any that its table has come with."""

    on_grid = treeless = True

    def __init__(self, table: LagTable, rtol: float, error: float = 0.0) -> None:
        if not table.norm < np.inf:
            raise NormOverflowError(
                "the kernel's values are so large that the matrix's norm overflows"
            )
        super().__init__((math.prod(table.grid),) * 2, table.dtype, table.hermitian)
        self.table = table
        self._accuracy = Accuracy(table.norm, max(error + table.error, EPS * table.norm), rtol)

    @staticmethod
    def from_sum(terms: Sequence[tuple[complex, "GridMatrix"]], hermitian: bool) -> "GridMatrix":
        """Add multiples of matrices on one grid, and take the ``hermitian`` part if asked.

        The sum is a tree if all its terms are.
        """
        reach = np.max([term.table.reach for _, term in terms], axis=0)
        with np.errstate(all="ignore"):
            values = np.asarray(sum(alpha * term.table.padded(reach) for alpha, term in terms))
            values = values / 2 + np.flip(values).conj() / 2 if hermitian else values
        total = GridMatrix(
            LagTable(values, terms[0][1].table.grid),
            max(term.accuracy.rtol for _, term in terms),
            sum(abs(alpha) * term.accuracy.error for alpha, term in terms),
        )
        trees = all(term.method == "hss" for _, term in terms)
        return total.as_grid_tree(UNMODIFIED, "a sum of trees") if trees else total

    def _with_values(self, values: Array, factor: float = 1.0) -> Self:
        """Return a like matrix, whose error is ``factor`` times this one's."""
        _, error, rtol = self.accuracy
        return type(self)(LagTable(values, self.table.grid), rtol, factor * error)

    @property
    def accuracy(self) -> Accuracy:
        return self._accuracy

    @property
    def absorbs_shift(self) -> bool:
        return True

    @property
    def typical_gain(self) -> float:
        return min(self.table.column_norm, self.norm)

    def storage(self) -> Iterable[object]:
        return *super().storage(), self.table

    @property
    def trees(self) -> GridTrees:
        return self._memo.get("trees", lambda: GridTrees(self.table))

    def as_grid_tree(self, modification: Modification, needed_by: str) -> "GridTreeMatrix":
        """Return the tree that reaches ``rtol`` and is cheapest to factor with a modification."""
        norm, error, rtol = self.accuracy
        skeletons, own = self.trees.checked(modification, rtol, needed_by)
        return GridTreeMatrix(self.table, rtol, error + own * norm, skeletons)

    @property
    def convolution(self) -> GridConvolution:
        return self._memo.get("convolution", lambda: self.table.convolution())

    def matmat(self, x: Array) -> Array:
        return self.convolution.matmat(x)

    def entries(self, rows: Selection, columns: Array) -> Array:
        down = rows.array()
        values, step = np.empty((len(down), len(columns)), self.dtype, "F"), 1 + _BATCH // len(down)
        for first in range(0, len(columns), step):
            values[:, first : first + step] = self.table.between(
                down, columns[first : first + step]
            )
        return values

    def rows_of_product(self, x: Array | scipy.sparse.csc_array, once: bool) -> RowProduct:
        """Sum term by term where the rows, or the nonzeros of a sparse ``x``, are few enough."""
        in_full = super().rows_of_product
        if isinstance(x, np.ndarray) and not once:
            return in_full(x, once)
        sources, values = None, x
        if not isinstance(values, np.ndarray):
            sources = np.unique(values.indices)
            rows = np.searchsorted(sources, values.indices)
            shape = len(sources), x.shape[1]
            values = scipy.sparse.csc_array((values.data, rows, values.indptr), shape)
        products: list[RowProduct] = []

        def product(rows: Selection) -> Array:
            terms = self.table.terms_in_row if sources is None else len(sources)
            plan = selector.grid_rows(self.n, len(rows.indices), terms, sparse=sources is not None)
            if products or plan.choice() is Algorithm.FULL_PRODUCT:
                products[:] = products or [in_full(x, once)]
                return products[0](rows)
            with serial_blas(), np.errstate(all="ignore"):
                if isinstance(x, np.ndarray):
                    return self.table.rows_times(rows.array(), x)
                assert sources is not None
                return np.asarray(self.table.between(rows.array(), sources) @ values)

        return product

    def diagonal(self) -> Array:
        return np.full(self.n, self.table.diagonal, self.dtype)

    def scaled(self, alpha: complex) -> Self:
        return self._with_values(
            self.table.values * (alpha if alpha.imag else alpha.real), abs(alpha)
        )

    def adjoint(self) -> Self:
        return self if self.hermitian else self._with_values(np.flip(self.table.values).conj())

    def conjugate(self) -> Self:
        return self._with_values(self.table.values.conj()) if self.dtype.kind == "c" else self

    def add_diagonal(self, diagonal: Array | complex) -> Matrix:
        if isinstance(diagonal, np.ndarray):
            return super().add_diagonal(diagonal)
        values = self.table.values.astype(np.result_type(self.dtype, diagonal))
        values[self.table.reach] += diagonal
        return self._with_values(values)


class GridTreeMatrix(GridMatrix):
    """The matrix as its ``skeletons`` approximate it. This is the ``"hss"`` method on a grid."""

    method = "hss"

    def __init__(self, table: LagTable, rtol: float, error: float, skeletons: Skeletons) -> None:
        super().__init__(table, rtol, error)
        self.skeletons = skeletons

    def _with_values(self, values: Array, factor: float = 1.0) -> Self:
        table, (_, error, rtol) = LagTable(values, self.table.grid), self.accuracy
        return type(self)(table, rtol, factor * error, self.skeletons)

    @property
    def _exact(self) -> bool:
        return len(self.skeletons.levels) == 1

    @property
    def ranks(self) -> tuple[int, ...]:
        return self.skeletons.ranks

    def storage(self) -> Iterable[object]:
        return *super().storage(), self.skeletons

    def as_grid_tree(self, modification: Modification, needed_by: str) -> "GridTreeMatrix":
        return self

    def matmat(self, x: Array) -> Array:
        if self._exact:
            return super().matmat(x)
        product = self._memo.get("product", lambda: self.trees.product(self.skeletons, self.table))
        return product.matmat(x)

    def entries(self, rows: Selection, columns: Array) -> Array:
        return (GridMatrix if self._exact else Matrix).entries(self, rows, columns)

    def rows_of_product(self, x: Array | scipy.sparse.csc_array, once: bool) -> RowProduct:
        return (GridMatrix if self._exact else Matrix).rows_of_product(self, x, once)
