"""The part of an operator that takes masks and diagonals in the shape that the data have."""

from typing import Any, Self, cast

import numpy as np

from hssop._algebra.symbolic import SymbolicForm
from hssop._matrices.matrix import Matrix
from hssop._operators.hss_operator import HSSOperator
from hssop._operators.linear import as_it_stands
from hssop._runtime import checks
from hssop._solvers.deferred import DeferredBand
from hssop._structures.modification import Modification
from hssop._structures.selection import select


class LaidOutOperator(HSSOperator):
    """An operator whose rows are the entries of an array, in C order, or some of them."""

    _layout: tuple[int, ...]  # that array's shape
    _layout_name: str  # what a message calls it
    _gaps: Modification  # which of its entries are the rows

    def _derived(self, held: Matrix | DeferredBand, symbolic: SymbolicForm | None = None) -> Self:
        if (layout := self._layout_for(as_it_stands(held))) is None:
            plain: Any = HSSOperator.__new__(HSSOperator)
            plain._set_matrix(held, HSSOperator, symbolic)
            return cast(Self, plain)
        operator = super()._derived(held, symbolic)
        operator._layout, operator._gaps = layout, self._gaps
        return operator

    def _layout_for(self, matrix: Matrix) -> tuple[int, ...] | None:
        """Return that of a matrix made from this one, or None if a rectangle has changed it."""
        return self._layout if matrix.square and self.shape[0] == self.shape[1] else None

    def _on_rows(self, given: Any, name: str) -> Any:
        """Take an array of the layout's shape to the entries that are rows, and leave any other."""
        if checks.is_dask(given):
            return given
        array = given if isinstance(given, np.ma.MaskedArray) else checks.as_array(given, name)
        if array.shape != self._layout:
            if array.ndim < 2:
                return given
            raise ValueError(
                f"{name} must be flat or have {self._layout_name} {self._layout}, not {array.shape}"
            )
        flat = array.ravel()
        return flat if self._gaps.keep is None else flat[self._gaps.keep]

    def add_diagonal(self, d: Any) -> HSSOperator:
        """``A + diag(d)``, where ``d`` is a number, is flat, or has the shape of the data.

        In that shape, it is not read at the entries that `restrict` has dropped.
        """
        return super().add_diagonal(self._on_rows(d, "d"))

    def restrict(self, keep: Any) -> HSSOperator:
        """The principal submatrix on a boolean mask or on increasing flat indices.

        The mask is flat, or has the shape of the data: a grid's, or ``(n, q)`` for channels. In
        that shape, it is not read at the entries that have been dropped already. The result's
        vectors are like ``data[keep]``.
        """
        self._require_square("restrict")
        plain = isinstance(keep, slice | range | tuple) or checks.is_dask(keep)
        indices = plain or checks.as_array(keep, "keep").dtype.kind != "b"
        if indices and not plain and np.ndim(keep) > 1:
            keep = checks.as_array(keep, "keep")
            if not all(isinstance(item, bool | np.bool_) for item in keep.flat):
                raise TypeError(f"keep must be boolean if it is not flat, not {keep.dtype}")
            keep, indices = keep.astype(bool), False  # as from a nullable DataFrame
        flat = keep if indices else self._on_rows(keep, "keep")
        operator = super().restrict(flat)
        if operator is not self:
            assert isinstance(operator, LaidOutOperator)
            operator._gaps = self._gaps.restricted(
                select(flat, self.shape[0], "keep").array().copy()
            )
        return operator
