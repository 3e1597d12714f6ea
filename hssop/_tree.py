"""The ``"hss"`` method: a matrix held as a tree."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
import scipy.sparse

from hssop._apply.product import Multiplier, unit_columns
from hssop._backend import Backend, Inverse
from hssop._build.lags import Lags
from hssop._build.options import Options
from hssop._build.outcome import report
from hssop._build.search import Built, Search
from hssop._core.accuracy import Accuracy, Conditioning, Determinant
from hssop._core.blas import serial_blas
from hssop._core.form import EPS, Array
from hssop._core.matrix import Matrix, is_hermitian
from hssop._core.selection import Selection
from hssop._factor.diagonal import diagonal
from hssop._factor.factors import Factors, estimate_norm, factorize, square_root

T = TypeVar("T")


class Tree(Backend):
    """A `Matrix`, with how accurate it is and, if they came with it, its factors."""

    method = "hss"
    form_is_toeplitz = False

    def __init__(
        self,
        matrix: Matrix,
        accuracy: Accuracy,
        form_is_toeplitz: bool = False,
        factors: Factors | None = None,
    ) -> None:
        super().__init__(matrix.n, matrix.dtype, matrix.hermitian)
        self._matrix, self._accuracy, self._known_factors = matrix, accuracy, factors
        self.form_is_toeplitz = form_is_toeplitz
        self.toeplitz = form_is_toeplitz and matrix.shared

    @staticmethod
    def build(lags: Lags, options: Options, wanted_by: str | None = None) -> "Tree":
        """At whatever rank it takes; with a warning or an error if it misses ``rtol``."""
        with serial_blas():
            search = Search(lags, options)
            search.at_any_rank()
            return Tree.from_search(search, wanted_by)

    @staticmethod
    def from_search(search: Search, wanted_by: str | None = None) -> "Tree":
        report(search, wanted_by)
        return Tree.from_built(search.result(), search.lags, search.rtol)

    @staticmethod
    def from_built(built: Built, lags: Lags, rtol: float) -> "Tree":
        form, norm = built.form, built.norm * lags.scale
        lags.require_finite_norm(norm)
        hermitian = lags.hermitian or is_hermitian(form)
        matrix = Matrix(form if lags.scale == 1 else form.scaled(lags.scale), hermitian)
        return Tree(matrix, Accuracy(norm, max(built.error, EPS) * norm, rtol), True)

    def _once(self, key: str, compute: Callable[[], T]) -> T:
        def serially() -> T:
            with serial_blas():
                return compute()

        return self.memo.get(key, serially)

    @property
    def matrix(self) -> Matrix:
        return self._matrix

    @property
    def multiplier(self) -> Multiplier:
        return self.memo.get("multiplier", lambda: Multiplier(self.matrix))

    @property
    def factors(self) -> Factors:
        known = self._known_factors or self.memo.values.get("factors")
        return known or self._once("factors", lambda: factorize(self.matrix, self.accuracy))

    @property
    def accuracy(self) -> Accuracy:
        return self._accuracy

    @property
    def magnitude(self) -> float:
        return self.accuracy.norm + self.matrix.largest_extra

    @property
    def norm(self) -> float:
        if self.matrix.keep is None and self.matrix.extra is None:
            return self.accuracy.norm
        return self._once("norm", lambda: estimate_norm(self.multiplier))

    @property
    def shared(self) -> bool:
        return self.matrix.shared

    @property
    def ranks(self) -> tuple[int, ...]:
        levels = self.matrix.form.levels
        return tuple(max(run.rank for run in level) for level in levels[:-1] or levels)

    @property
    def span(self) -> int:
        return self.matrix.form.n

    def arrays(self) -> Iterator[Array]:
        yield from self.matrix.arrays()
        for value in (self._known_factors, *self.memo.values.copy().values()):
            if isinstance(value, Factors | Multiplier):
                yield from (value.inverse if isinstance(value, Factors) else value).arrays()
            elif isinstance(value, Backend):
                yield from value.arrays()

    def times(self, x: Array) -> Array:
        return self.multiplier.whole(x)

    def rows_of_product(
        self, x: Array | scipy.sparse.csc_array, once: bool
    ) -> Callable[[Selection], Array]:
        if isinstance(x, np.ndarray):
            return self.multiplier.prepared(x if once else x.copy("K"), once)
        return self.multiplier.prepared_sparse(x)

    def entries(self, rows: Selection, columns: Array) -> Array:
        return self.multiplier.prepared_sparse(unit_columns(self.n, columns))(rows)

    def diagonal(self) -> Array:
        if self.toeplitz:
            return np.full(self.n, self.matrix.form.levels[0][0].D[0, 0, 0])
        with serial_blas():
            return diagonal(self.matrix)

    def _holding(self, matrix: Matrix) -> "Tree":
        return Tree(matrix, self.accuracy, self.form_is_toeplitz)

    def scaled(self, alpha: complex) -> Backend:
        return Tree(self.matrix.scaled(alpha), self.accuracy.scaled(alpha), self.form_is_toeplitz)

    def adjoint(self) -> Backend:
        return self if self.hermitian else self._holding(self.matrix.adjoint())

    def conjugate(self) -> Backend:
        return self._holding(self.matrix.conjugate())

    def plus(self, diagonal: Array | complex) -> "Tree":
        norm, error, rtol = self.accuracy
        with serial_blas():
            matrix = self.matrix.plus(diagonal)
            if isinstance(diagonal, np.ndarray) or matrix.extra is not None:
                return self._holding(matrix)
            shift = abs(diagonal)  # now part of the form
            norm -= shift
            if norm < 3 * shift:  # that lower bound may be far off
                norm = estimate_norm(Multiplier(Matrix(matrix.form, matrix.form_is_hermitian)))
        return Tree(matrix, Accuracy(norm, error + EPS * shift, rtol), self.form_is_toeplitz)

    def restricted(self, keep: Array) -> "Tree":
        return self._holding(self.matrix.restricted(keep))

    def peeled(self) -> tuple[Backend, Array | None, Array | None]:
        matrix = self.matrix
        if matrix.keep is None and matrix.extra is None:
            return self, None, None
        return (
            self._holding(Matrix(matrix.form, matrix.form_is_hermitian)),
            matrix.keep,
            matrix.extra,
        )

    def inverse(self) -> Backend:
        return _TreeInverse(self)

    def root(self) -> "Tree":
        with serial_blas():
            matrix, accuracy, factors = square_root(self.matrix, self.accuracy)
        return Tree(matrix, accuracy, factors=factors)

    @property
    def conditioning(self) -> Conditioning:
        return self.factors.conditioning

    def is_definite(self) -> bool:
        return self.hermitian and not self.factors.indefinite

    def determinant(self) -> Determinant:
        # The tree's error may have pushed the least eigenvalues of a definite matrix below zero.
        return self.conditioning.vouch_for(self.factors.determinant, self.factors.indefinite)

    def tree(self, wanted_by: str) -> "Tree":
        return self


class _TreeInverse(Inverse, Tree):
    base: Tree

    def __init__(self, base: Tree) -> None:
        Backend.__init__(self, base.n, base.dtype, base.hermitian)
        self.base = base

    @property
    def matrix(self) -> Matrix:
        return self.multiplier.matrix

    @property
    def multiplier(self) -> Multiplier:
        factors = self.base.factors
        factors.conditioning.require_invertible()
        return factors.inverse

    def _estimate_norm(self) -> float:
        with serial_blas():
            return estimate_norm(self.multiplier)
