"""A matrix that is stored as a tree, and the means to get the tree of any other that has one."""

from abc import abstractmethod
from collections.abc import Iterable
from typing import TypeVar

import numpy as np
import scipy.sparse

from hssop._entries.entries import Entries, require_finite_norm
from hssop._hss.apply.product import HSSMultiplier, unit_columns
from hssop._hss.build.options import TreeOptions
from hssop._hss.build.outcome import report_shortfall
from hssop._hss.build.search import Compressed, TreeSearch
from hssop._hss.diagonal import hss_diagonal
from hssop._hss.norm import estimate_norm
from hssop._matrices.matrix import Matrix, RowProduct
from hssop._runtime.arrays import EPS, Array
from hssop._runtime.blas import serial_blas
from hssop._runtime.errors import CompressionError
from hssop._runtime.norms import max_abs
from hssop._structures.accuracy import Accuracy
from hssop._structures.exact_columns import ExactColumns
from hssop._structures.modification import UNMODIFIED, Modification
from hssop._structures.modified_hss import ModifiedHSS, is_hermitian
from hssop._structures.selection import Selection

T = TypeVar("T")


class HasTree(Matrix):
    """A matrix that can also be had as a tree."""

    @abstractmethod
    def as_tree(self, needed_by: str) -> "TreeMatrix":
        """Return the tree, or raise a `CompressionError` that names the method that needed it."""


def tree_of(matrix: Matrix, needed_by: str) -> "TreeMatrix":
    """Return any matrix as a tree, or raise `CompressionError`."""
    if not isinstance(matrix, HasTree):
        raise CompressionError(matrix.lacks_tree(needed_by))
    return matrix.as_tree(needed_by)


class ModifiedViaTree(HasTree):
    """A matrix that becomes its tree when it is scaled, or is given gaps or a diagonal."""

    @property
    def ranks(self) -> tuple[int, ...]:
        return self.as_tree("ranks").ranks

    def scaled(self, alpha: complex) -> Matrix:
        return self.as_tree("a multiple").scaled(alpha)

    def add_diagonal(self, diagonal: Array | complex) -> Matrix:
        return self.as_tree("add_diagonal").add_diagonal(diagonal)

    def restricted(self, keep: Array) -> Matrix:
        return self.as_tree("restrict").restricted(keep)


class TreeMatrix(HasTree):
    """A `ModifiedHSS` and its accuracy. This is the ``"hss"`` method.

    ``hss_block_size`` is the tree's `block_size` before any gaps or added diagonal. That matrix's
    ``exact`` columns may be kept too.
    """

    method = "hss"
    hss_block_size = 0
    exact: ExactColumns | None = None

    def __init__(
        self, data: ModifiedHSS, accuracy: Accuracy, hss_block_size: int = 0,
        exact: ExactColumns | None = None,
    ) -> None:  # fmt: skip
        super().__init__((data.n,) * 2, data.dtype, data.hermitian)
        self._data, self._accuracy, self.hss_block_size = data, accuracy, hss_block_size
        self.block_size, self.exact = hss_block_size * data.level_shared, exact

    @staticmethod
    def build(entries: Entries, options: TreeOptions, needed_by: str | None = None) -> "TreeMatrix":
        """Build at whatever rank it takes. Warn or raise if the best tree misses ``rtol``."""
        with serial_blas():
            search = TreeSearch(entries, options)
            search.at_any_rank()
            return TreeMatrix.from_search(search, needed_by)

    @staticmethod
    def from_search(search: TreeSearch, needed_by: str | None = None) -> "TreeMatrix":
        report_shortfall(search, needed_by)
        return TreeMatrix.from_compressed(search.result(), search.entries, search.rtol)

    @staticmethod
    def from_compressed(compressed: Compressed, entries: Entries, rtol: float) -> "TreeMatrix":
        hss, norm = compressed.hss, compressed.norm * entries.scale
        require_finite_norm(norm)
        hermitian = entries.hermitian or is_hermitian(hss)
        data = ModifiedHSS(hss if entries.scale == 1 else hss.scaled(entries.scale), hermitian)
        accuracy = Accuracy(norm, max(compressed.error, EPS) * norm, rtol)
        return TreeMatrix(data, accuracy, entries.block_size)

    @property
    def data(self) -> ModifiedHSS:
        return self._data

    @property
    def multiplier(self) -> HSSMultiplier:
        return self._memo.get("multiplier", lambda: HSSMultiplier(self.data))

    def as_tree(self, needed_by: str) -> "TreeMatrix":
        return self

    @property
    def accuracy(self) -> Accuracy:
        return self._accuracy

    @property
    def magnitude(self) -> float:
        return self.accuracy.norm + self.data.largest_added

    @property
    def norm(self) -> float:
        if self.data.modification.is_empty:
            return self.accuracy.norm
        return self._memo.get("norm", self._estimate_norm)

    def _estimate_norm(self) -> float:
        with serial_blas():
            return estimate_norm(self.multiplier)

    @property
    def level_shared(self) -> bool:
        return self.data.level_shared

    @property
    def ranks(self) -> tuple[int, ...]:
        levels = self.data.hss.levels
        return tuple(max(batch.rank for batch in level) for level in levels[:-1] or levels)

    @property
    def effective_rank(self) -> int:
        """The largest rank, or the order if the tree is one dense leaf. Costs grow with this."""
        return max(self.ranks) if len(self.data.hss.levels) > 1 else self.full_order

    @property
    def full_order(self) -> int:
        return self.data.hss.n

    def storage(self) -> Iterable[object]:
        return *super().storage(), self._data, self.exact

    def matmat(self, x: Array) -> Array:
        return self.multiplier.matmat(x)

    def rows_of_product(self, x: Array | scipy.sparse.csc_array, once: bool) -> RowProduct:
        if isinstance(x, np.ndarray):
            return self.multiplier.prepared(x if once else x.copy("K"), once)
        return self.multiplier.prepared_sparse(x)

    def entries(self, rows: Selection, columns: Array) -> Array:
        return self.multiplier.prepared_sparse(unit_columns(self.n, columns))(rows)

    def diagonal(self) -> Array:
        if self.toeplitz:
            return np.full(self.n, self.data.hss.levels[0][0].D[0, 0, 0])
        with serial_blas():
            return hss_diagonal(self.data)

    def with_exact(self, exact: ExactColumns | None) -> "TreeMatrix":
        return self._with_data(self.data, exact)

    def _with_data(self, data: ModifiedHSS, exact: ExactColumns | None) -> "TreeMatrix":
        return TreeMatrix(data, self.accuracy, self.hss_block_size, exact)

    def scaled(self, alpha: complex) -> Matrix:
        data, exact = self.data.scaled(alpha), self.exact and self.exact.scaled(alpha)
        return TreeMatrix(data, self.accuracy.scaled(alpha), self.hss_block_size, exact)

    def adjoint(self) -> Matrix:
        if self.hermitian:
            return self
        return self._with_data(self.data.adjoint(), self.exact and self.exact.adjoint())

    def conjugate(self) -> Matrix:
        return self._with_data(self.data.conjugate(), self.exact and self.exact.conjugate())

    def add_diagonal(self, diagonal: Array | complex) -> "TreeMatrix":
        with serial_blas():
            data = self.data.add_diagonal(diagonal)
        if data.added_diagonal is not None:
            return self._with_data(data, self.exact)
        return self._shifted(data, diagonal)

    def shift_channels(self, values: Array) -> Matrix:
        if self.block_size != len(values):
            return super().shift_channels(values)
        with serial_blas():
            return self._shifted(self.data.shifted(values), values)

    def _shifted(self, data: ModifiedHSS, diagonal: Array | complex) -> "TreeMatrix":
        """Return the tree whose generators, in ``data``, have taken up a diagonal."""
        norm, error, rtol = self.accuracy
        norm -= (shift := max_abs(np.asarray(diagonal)))
        if norm < 3 * shift:  # that lower bound may be far off
            with serial_blas():
                norm = estimate_norm(HSSMultiplier(ModifiedHSS(data.hss, data.hss_is_hermitian)))
        accuracy = Accuracy(norm, error + EPS * shift, rtol)
        exact = self.exact and self.exact.shifted(diagonal)
        return TreeMatrix(data, accuracy, self.hss_block_size, exact)

    def restricted(self, keep: Array) -> "TreeMatrix":
        return self._with_data(self.data.restricted(keep), self.exact)

    def unmodified(self) -> tuple[Matrix, Modification]:
        data = self.data
        if data.modification.is_empty:
            return self, UNMODIFIED
        whole = ModifiedHSS(data.hss, data.hss_is_hermitian)
        return self._with_data(whole, self.exact), data.modification
