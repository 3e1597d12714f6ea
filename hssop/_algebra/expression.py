"""Sums, products and inverses as they were written.

Making one, or multiplying by it, combines nothing. What needs more turns to `Expression.parts`.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.sparse

from hssop._algebra.banded import Banded
from hssop._algebra.chain import determinant_of, formed, product_of
from hssop._algebra.composite import Composite, of_sum, whole
from hssop._algebra.parts import ONE, Parts, at, weights
from hssop._algebra.summing import sum_of
from hssop._backend import Backend
from hssop._core.accuracy import Accuracy, Conditioning, Determinant, not_definite
from hssop._core.blas import serial_blas
from hssop._core.form import Array
from hssop._core.selection import Selection
from hssop._fft.stable import QUICKLY_DENSE
from hssop._tree import Tree

_ASYMMETRY = 1e-11  # the most, relative to its norm, that is put down to a matrix's error

Term = tuple[complex, Backend]


def parts_of(backend: Backend) -> Parts:
    if isinstance(backend, Expression):
        return backend.parts
    return Parts.of_band(backend) if isinstance(backend, Banded) else Parts.of(backend)


class Expression(Composite):
    @abstractmethod
    def _combine(self) -> Parts: ...

    @abstractmethod
    def _changed(self, adjoint: bool) -> Backend:
        """The adjoint or the conjugate, as lazy as this is."""

    @property
    def parts(self) -> Parts:
        return self.memo.get("parts", self._combine)

    @property
    def gross(self) -> Accuracy:
        norm, error, rtol = self._gross()
        # "fft" operands are exact, but the trees that they may be combined as are not.
        by_trees = self.method == "fft" and self.n > QUICKLY_DENSE and not self.toeplitz
        return Accuracy(norm, max(error, rtol * norm * by_trees), rtol)

    def _gross(self) -> Accuracy:
        return super().gross

    @property
    def magnitude(self) -> float:
        return 0.0  # to know it would not be free, and combining checks for overflow itself

    @property
    def ranks(self) -> tuple[int, ...]:
        return (0,) if self.method == "fft" else self.parts.core.ranks

    def _combined_norm(self) -> float:
        return self.parts.largest * self.parts.core.norm

    def rows_of_product(
        self, x: Array | scipy.sparse.csc_array, once: bool
    ) -> Callable[[Selection], Array]:
        if isinstance(x, np.ndarray):
            return super().rows_of_product(x, once)
        left, core, right = self.parts
        weighted = scipy.sparse.csc_array(
            (at(right, x.indices) * x.data, x.indices, x.indptr), x.shape
        )
        product, dtype = core.rows_of_product(weighted, once), np.result_type(self.dtype, x.dtype)
        return lambda rows: np.asarray(at(left, rows.array())[..., None] * product(rows), dtype)

    def entries(self, rows: Selection, columns: Array) -> Array:
        left, core, right = self.parts
        values = at(left, rows.array())[..., None] * core.entries(rows, columns)
        return np.asarray(values * at(right, columns), self.dtype)

    def toarray(self) -> Array:
        return Backend.entries(self, Selection.all(self.n), np.arange(self.n))

    def diagonal(self) -> Array:
        left, core, right = self.parts
        return np.asarray(left * core.diagonal() * right, self.dtype)

    def scaled(self, alpha: complex) -> Backend:
        return Sum([(alpha, self)], self.hermitian and not alpha.imag)

    def adjoint(self) -> Backend:
        return self if self.hermitian else self._mirrored(adjoint=True)

    def conjugate(self) -> Backend:
        return self._mirrored(adjoint=False)

    def _mirrored(self, adjoint: bool) -> Backend:
        """From the innermost operands out, since they may lie too deep for recursion."""
        key, waiting = "adjoint" if adjoint else "conjugate", [self]
        while waiting:
            inner = [
                operand
                for operand in waiting[-1].operands
                if isinstance(operand, Expression) and key not in operand.memo.values
                if not (adjoint and operand.hermitian)
            ]
            if not inner:
                ready = waiting.pop()
                result = ready.memo.get(key, partial(ready._changed, adjoint))
            waiting += inner
        return result

    def plus(self, diagonal: Array | complex) -> Backend:
        band = Banded.diagonal_of(self.n, np.array(diagonal))
        return Sum([(1.0, self), (1.0, band)], self.hermitian and band.hermitian)

    def restricted(self, keep: Array) -> Backend:
        return Combined(formed(self.parts).restricted(keep), self.hermitian, self.dtype)

    def inverse(self) -> Backend:
        return Inverted(self)

    def as_hermitian(self) -> Backend | None:
        """It may be Hermitian by its values alone, as a product of matrices that commute is."""
        return self if self.hermitian else self.memo.get("hermitian", self._hermitian_part)

    def _hermitian_part(self) -> Backend | None:
        """Unless it differs from this, whether as a whole or with its rows brought to one size."""
        skew, part = Sum([(1.0, self), (-1.0, self.adjoint())], False), Sum([(1.0, self)], True)
        if not skew.norm <= min(skew.accuracy.error, _ASYMMETRY * self.norm):
            return None
        if self.shared:
            return part
        side, core, _ = part.parts
        extra = np.abs(0.0 if (own := core.peeled()[2]) is None else own)
        sizes = np.abs(side) * np.sqrt(np.maximum(extra, core.accuracy.norm))
        even = weights(np.sign(sizes), over=sizes)
        scaled = Combined(Parts(even, skew, even), False, self.dtype)
        return part if scaled.probed_norm() <= _ASYMMETRY else None

    @property
    def _symmetric(self) -> Parts:
        return self.memo.get("symmetric", lambda: sum_of([formed(self.parts)], hermitian=True))

    def root(self) -> Backend:
        if self._symmetric.singular:
            raise not_definite()
        left, core, _ = self._symmetric
        root = core if self._symmetric.is_diagonal else core.root()
        return Combined(Parts(left, root, ONE), False, self.dtype)

    @property
    def conditioning(self) -> Conditioning:
        """That of the core: weights cost a solve nothing."""
        singular = self.memo.get("zero weight", lambda: self.parts.singular)
        return Conditioning(np.inf, np.inf) if singular else self.parts.core.conditioning

    def determinant(self) -> Determinant:
        sign, logdet = determinant_of(self.parts)
        real = self.hermitian or self.dtype.kind != "c"
        return Determinant(float(np.sign(sign.real)) if real else sign, logdet)

    def tree(self, wanted_by: str) -> Tree:
        parts = self._symmetric if self.hermitian else formed(self.parts)
        parts.core.tree(wanted_by)  # which warns each time, if it is coarse
        with serial_blas():
            return self.memo.get("tree", lambda: parts.tree(wanted_by))


class Sum(Expression):
    """Of multiples. Those of one matrix are merged, unless that would hide a cancellation."""

    terms: tuple[Term, ...]

    def __init__(self, terms: Iterable[Term], hermitian: bool) -> None:
        merged: dict[tuple[int, complex], Term] = {}
        for alpha, backend in terms:
            for beta, operand in backend.terms if isinstance(backend, Sum) else [(1.0, backend)]:
                factor = alpha * beta
                key = id(operand), factor and factor / abs(factor)
                merged[key] = factor + merged.get(key, (0.0,))[0], operand
        factors, operands = zip(*merged.values(), strict=True)
        if not np.isfinite(factors).all():
            raise ValueError("scaling the sum overflows")
        super().__init__(operands, hermitian, *factors)
        self.terms = tuple(merged.values())
        self.toeplitz = all(operand.toeplitz for operand in operands)

    def _combine(self) -> Parts:
        return sum_of([parts_of(term).scaled(alpha) for alpha, term in self.terms], self.hermitian)

    def _changed(self, adjoint: bool) -> Backend:
        terms = [(a.conjugate(), t.adjoint() if adjoint else t.conjugate()) for a, t in self.terms]
        return Sum(terms, self.hermitian)

    def _gross(self) -> Accuracy:
        return of_sum([whole(term).scaled(alpha) for alpha, term in self.terms])

    @property
    def _total(self) -> Callable[[Iterable[Array]], Array]:
        return partial(_total, [alpha for alpha, _ in self.terms])

    def times(self, x: Array) -> Array:
        total = None
        for alpha, term in self.terms:  # with no frame to spare, for an expression that is deep
            total = _added(total, (alpha, term.times(x)))
        return np.asarray(total)

    def times_chunked(self, x: Any, name: str, finite: bool) -> Any:
        from hssop._apply.passes import in_step  # imports Dask

        products = [term.times_chunked(x, name, finite) for term in self.operands]
        return in_step(self._total, products, np.result_type(self.dtype, products[0].dtype))

    def rows_of_product(
        self, x: Array | scipy.sparse.csc_array, once: bool
    ) -> Callable[[Selection], Array]:
        products = [term.rows_of_product(x, once) for term in self.operands]
        return lambda rows: self._total(product(rows) for product in products)

    def entries(self, rows: Selection, columns: Array) -> Array:
        return self._total(term.entries(rows, columns) for term in self.operands)

    def diagonal(self) -> Array:
        return self._total(term.diagonal() for term in self.operands)


def _total(factors: Sequence[complex], values: Iterable[Array]) -> Array:
    return np.asarray(reduce(_added, zip(factors, values, strict=True), None))


def _added(total: Array | None, term: tuple[complex, Array]) -> Array | None:
    alpha, values = term
    with np.errstate(all="ignore"):
        values = values if alpha == 1 else alpha * values
        return values if total is None else total + values


class Product(Expression):
    def __init__(self, first: Backend, second: Backend, hermitian: bool) -> None:
        super().__init__([first, second], hermitian)

    def _combine(self) -> Parts:
        first, second = map(parts_of, self.operands)
        return product_of(first, second, self.hermitian)

    def _changed(self, adjoint: bool) -> Backend:
        first, second = self.operands
        if adjoint:
            return Product(second.adjoint(), first.adjoint(), self.hermitian)
        return Product(first.conjugate(), second.conjugate(), self.hermitian)


def power(base: Backend, exponent: int) -> Backend:
    """By repeated squaring, so that combining it takes few products."""
    if not exponent:
        return Sum([(1.0, Banded.diagonal_of(base.n, base.dtype.type(1)))], True)
    base = result = Inverted(base) if exponent < 0 else base
    for bit in f"{abs(exponent):b}"[1:]:
        result = Product(result, result, base.hermitian)
        if bit == "1":
            result = Product(result, base, base.hermitian)
    return result


class Combined(Expression):
    """One that has no other form."""

    def __init__(self, parts: Parts, hermitian: bool, dtype: np.dtype[Any]) -> None:
        super().__init__(parts.factors(), hermitian, dtype.type(0))
        self._parts = parts

    def _combine(self) -> Parts:
        return self._parts

    def _changed(self, adjoint: bool) -> Backend:
        parts = self._parts.adjoint() if adjoint else self._parts.conjugate()
        return Combined(parts, self.hermitian, self.dtype)


class Inverted(Expression):
    """Its first use factors the base, and raises if that is singular."""

    def __init__(self, base: Backend) -> None:
        super().__init__([base], base.hermitian)
        self.base = base

    def _combine(self) -> Parts:
        self.base.conditioning.require_invertible()
        return self.base.memo.get("inverse's parts", lambda: parts_of(self.base).inverse())

    def _changed(self, adjoint: bool) -> Backend:
        return Inverted(self.base.adjoint() if adjoint else self.base.conjugate())

    @property
    def factors(self) -> Sequence[Backend]:
        return self.base.memo.get("inverse's factors", self.parts.factors)

    def inverse(self) -> Backend:
        return self.base

    @property
    def conditioning(self) -> Conditioning:
        return Conditioning(self.base.conditioning.condition, 0.0)  # its solve is a product
