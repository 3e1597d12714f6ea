"""Sums, products and inverses as they were written.

Making one, or multiplying by it, evaluates nothing. Whatever needs more uses
`Expression.evaluated`.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.sparse

from hssop._algebra.chain import evaluate_product, multiplied_out, scaled_determinant
from hssop._algebra.composite import (
    Composite,
    DerivativeTerm,
    accuracy_as_modified,
    multiply_in_turn,
    worst_case_of_sum,
)
from hssop._algebra.scaling import UNIT_SCALE, DiagonallyScaled, scale_at, scale_factors
from hssop._algebra.sensitivity import first_order_error
from hssop._algebra.summing import evaluate_sum
from hssop._dispatch import selector
from hssop._dispatch.plan import Algorithm
from hssop._matrices.banded import BandedMatrix
from hssop._matrices.grid import GridMatrix
from hssop._matrices.matrix import Matrix, RowProduct
from hssop._matrices.tree import HasTree, TreeMatrix, tree_of
from hssop._runtime.arrays import Array
from hssop._runtime.blas import serial_blas
from hssop._runtime.norms import norm2
from hssop._solvers.factorization import FactoredMatrix, Factorization
from hssop._solvers.factorize import factorize, square_root_of
from hssop._structures.accuracy import Accuracy, Conditioning, Determinant, not_definite
from hssop._structures.selection import Selection

_ASYMMETRY = 1e-11  # the most, relative to its norm, that is put down to a matrix's error
_MODERATE = 1e-100  # a coefficient that is safe to divide by

Term = tuple[complex, Matrix]


def evaluated_form(matrix: Matrix) -> DiagonallyScaled:
    if isinstance(matrix, Expression):
        return matrix.evaluated
    return (
        DiagonallyScaled.of_band(matrix)
        if isinstance(matrix, BandedMatrix)
        else DiagonallyScaled.of(matrix)
    )


class Expression(Composite, FactoredMatrix, HasTree):
    """A lazy result of arithmetic."""

    @abstractmethod
    def _evaluate(self) -> DiagonallyScaled: ...

    @abstractmethod
    def _changed(self, adjoint: bool) -> Matrix:
        """Return the adjoint or the conjugate, as lazy as this is."""

    @property
    def evaluated(self) -> DiagonallyScaled:
        return self._memo.get("evaluated", self._evaluate)

    @property
    def worst_case(self) -> Accuracy:
        norm, error, rtol = self._worst_case()
        # "fft" operands are exact, but the trees that they may be combined as are not.
        plan = selector.combination(self.n, any_fft=True, treeless=self.treeless)
        by_trees = self.method == "fft" and not self.block_size
        by_trees &= plan.steps == (Algorithm.TREE_TRAVERSAL,)
        return Accuracy(norm, max(error, rtol * norm * by_trees), rtol)

    def _worst_case(self) -> Accuracy:
        return super().worst_case

    def would_overflow(self, factor: float = 1.0, shift: float = 0.0) -> bool:
        """Leave the matrix out, since its norm is not free.

        Evaluation checks for overflow itself.
        """
        return not shift < np.inf

    @property
    def ranks(self) -> tuple[int, ...]:
        return (0,) if self.method == "fft" else self.evaluated.core.ranks

    def _evaluated_norm(self) -> float:
        return self.evaluated.largest * self.evaluated.core.norm

    def rows_of_product(self, x: Array | scipy.sparse.csc_array, once: bool) -> RowProduct:
        if isinstance(x, np.ndarray):
            return super().rows_of_product(x, once)
        left, core, right = self.evaluated
        weighted = scipy.sparse.csc_array(
            (scale_at(right, x.indices) * x.data, x.indices, x.indptr), x.shape
        )
        product, dtype = core.rows_of_product(weighted, once), np.result_type(self.dtype, x.dtype)
        return lambda rows: np.asarray(
            scale_at(left, rows.array())[..., None] * product(rows), dtype
        )

    def entries(self, rows: Selection, columns: Array) -> Array:
        left, core, right = self.evaluated
        values = scale_at(left, rows.array())[..., None] * core.entries(rows, columns)
        return np.asarray(values * scale_at(right, columns), self.dtype)

    def toarray(self) -> Array:
        return Matrix.entries(self, Selection.all(self.n), np.arange(self.n))

    def diagonal(self) -> Array:
        left, core, right = self.evaluated
        return np.asarray(left * core.diagonal() * right, self.dtype)

    def scaled(self, alpha: complex) -> Matrix:
        return Sum([(alpha, self)], self.hermitian and not alpha.imag)

    def adjoint(self) -> Matrix:
        return self if self.hermitian else self._adjoint_or_conjugate(adjoint=True)

    def conjugate(self) -> Matrix:
        return self._adjoint_or_conjugate(adjoint=False)

    def _adjoint_or_conjugate(self, adjoint: bool) -> Matrix:
        """Work from the innermost operands out, since they may lie too deep for recursion."""
        key, waiting = "adjoint" if adjoint else "conjugate", [self]
        while waiting:
            inner = [
                operand
                for operand in waiting[-1].operands
                if isinstance(operand, Expression) and operand._memo.peek(key) is None
                if not (adjoint and operand.hermitian)
            ]
            if not inner:
                ready = waiting.pop()
                result = ready._memo.get(key, partial(ready._changed, adjoint))
            waiting += inner
        return result

    def add_diagonal(self, diagonal: Array | complex) -> Matrix:
        band = BandedMatrix.from_diagonal(self.n, np.array(diagonal))
        return Sum([(1.0, self), (1.0, band)], self.hermitian and band.hermitian)

    def restricted(self, keep: Array) -> Matrix:
        return Evaluated(
            multiplied_out(self.evaluated).restricted(keep), self.hermitian, self.dtype
        )

    def factorization(self) -> Factorization[Matrix]:
        return _ExpressionFactorization(self)

    def simplified(self) -> Matrix:
        left, core, right = scaled = self.evaluated
        if not (scaled.uniform and isinstance(core.unmodified()[0], GridMatrix)):
            return self
        return self._memo.get(
            "simplified", lambda: core if left * right == 1 else core.scaled((left * right).item())
        )

    def as_hermitian(self) -> Matrix | None:
        """Test its values too, since a product of matrices that commute is Hermitian by those
        alone.
        """
        return self if self.hermitian else self._memo.get("hermitian", self._hermitian_part)

    def _hermitian_part(self) -> Matrix | None:
        """Return the Hermitian part, or None if that differs, even after equilibrating the rows."""
        skew, part = Sum([(1.0, self), (-1.0, self.adjoint())], False), Sum([(1.0, self)], True)
        if not skew.norm <= min(skew.accuracy.error, _ASYMMETRY * self.norm):
            return None
        if self.level_shared:
            return part
        scaling, core, _ = part.evaluated
        added = np.abs(0.0 if (own := core.unmodified()[1].diagonal) is None else own)
        sizes = np.abs(scaling) * np.sqrt(np.maximum(added, core.accuracy.norm))
        even = scale_factors(np.sign(sizes), over=sizes)
        balanced = Evaluated(DiagonallyScaled(even, skew, even), False, self.dtype)
        return part if balanced.probed_norm() <= _ASYMMETRY else None

    @property
    def symmetric(self) -> DiagonallyScaled:
        return self._memo.get(
            "symmetric", lambda: evaluate_sum([multiplied_out(self.evaluated)], hermitian=True)
        )

    def as_tree(self, needed_by: str) -> TreeMatrix:
        scaled = self.symmetric if self.hermitian else multiplied_out(self.evaluated)
        tree_of(scaled.core, needed_by)  # it warns each time, if it must
        with serial_blas():
            return self._memo.get("tree", lambda: scaled.as_tree(needed_by))


class _ExpressionFactorization(Factorization[Expression]):
    """Everything follows from the factorization of the evaluated core."""

    def structured_inverse(self) -> Matrix:
        return Inverted(self.matrix)

    def solve(self, b: Array) -> Array:
        factors = self._cache.get("inverse's factors", lambda: Inverted(self.matrix).factors)
        return multiply_in_turn(factors, b, self.matrix.dtype)

    @property
    def conditioning(self) -> Conditioning:
        """That of the core, since the scalings cost a solve no accuracy."""
        evaluated = self.matrix.evaluated
        if self._cache.get("zero scaling", lambda: evaluated.singular):
            return Conditioning(np.inf, np.inf)
        return factorize(evaluated.core).conditioning

    def conditioning_for(self, b: Array, x: Array) -> Conditioning:
        """Measure the error of the evaluated form by a residual, and add that of the operands."""
        condition, bound, invertible = self.conditioning
        with np.errstate(all="ignore"):
            error = norm2(self.solve(b - self.matrix.matmat(x)))
            error += first_order_error(Inverted(self.matrix), b)
            bound = min(bound, float(np.divide(error, norm2(x))))
        return Conditioning(condition, bound, invertible)

    def determinant(self) -> Determinant:
        sign, logdet = scaled_determinant(self.matrix.evaluated)
        real = self.matrix.hermitian or self.matrix.dtype.kind != "c"
        return Determinant(float(np.sign(sign.real)) if real else sign, logdet)

    def square_root(self) -> Matrix:
        symmetric = self.matrix.symmetric
        if symmetric.singular:
            raise not_definite()
        root = symmetric.core if symmetric.is_diagonal else square_root_of(symmetric.core)
        return Evaluated(
            DiagonallyScaled(symmetric.left, root, UNIT_SCALE), False, self.matrix.dtype
        )


class Sum(Expression):
    """A sum of multiples. Those of one matrix are merged, unless that would hide a cancellation."""

    terms: tuple[Term, ...]

    def __init__(self, terms: Iterable[Term], hermitian: bool) -> None:
        merged: dict[tuple[int, complex], Term] = {}
        for alpha, matrix in terms:
            for beta, operand in matrix.terms if isinstance(matrix, Sum) else [(1.0, matrix)]:
                factor = alpha * beta
                key = id(operand), factor and factor / abs(factor)
                merged[key] = factor + merged.get(key, (0.0,))[0], operand
        factors, operands = zip(*merged.values(), strict=True)
        if not np.isfinite(factors).all():
            raise ValueError("scaling the sum overflows")
        super().__init__(operands, hermitian, *factors)
        self.terms = tuple(merged.values())
        self.block_size = math.lcm(*(operand.block_size for operand in operands))

    def _evaluate(self) -> DiagonallyScaled:
        return evaluate_sum(
            [evaluated_form(term).scaled(alpha) for alpha, term in self.terms], self.hermitian
        )

    def _changed(self, adjoint: bool) -> Matrix:
        terms = [(a.conjugate(), t.adjoint() if adjoint else t.conjugate()) for a, t in self.terms]
        return Sum(terms, self.hermitian)

    def shift_channels(self, values: Array) -> Matrix:
        """Give them to a term that has those channels, so that the sum stays block Toeplitz."""
        for i, (alpha, term) in enumerate(self.terms):
            if term.block_size == len(values) and _MODERATE < abs(alpha) < 1 / _MODERATE:
                shifted = alpha, term.shift_channels(values / alpha)
                terms = *self.terms[:i], shifted, *self.terms[i + 1 :]
                return Sum(terms, self.hermitian and values.dtype.kind != "c")
        return super().shift_channels(values)

    def derivative(self) -> list[DerivativeTerm]:
        return [DerivativeTerm(alpha, (), term, None) for alpha, term in self.terms]

    def _worst_case(self) -> Accuracy:
        return worst_case_of_sum(
            [accuracy_as_modified(term).scaled(alpha) for alpha, term in self.terms]
        )

    @property
    def weighted_total(self) -> Callable[[Iterable[Array]], Array]:
        """A function that sums one array for each term, each times that term's coefficient."""
        return partial(_total, [alpha for alpha, _ in self.terms])

    def matmat(self, x: Array) -> Array:
        total = None
        # A plain loop, to spare stack frames in a deep expression.
        for alpha, term in self.terms:
            total = _added(total, (alpha, term.matmat(x)))
        return np.asarray(total)

    def rows_of_product(self, x: Array | scipy.sparse.csc_array, once: bool) -> RowProduct:
        products = [term.rows_of_product(x, once) for term in self.operands]
        return lambda rows: self.weighted_total(product(rows) for product in products)

    def entries(self, rows: Selection, columns: Array) -> Array:
        return self.weighted_total(term.entries(rows, columns) for term in self.operands)

    def diagonal(self) -> Array:
        return self.weighted_total(term.diagonal() for term in self.operands)


def _total(factors: Sequence[complex], values: Iterable[Array]) -> Array:
    return np.asarray(reduce(_added, zip(factors, values, strict=True), None))


def _added(total: Array | None, term: tuple[complex, Array]) -> Array | None:
    alpha, values = term
    with np.errstate(all="ignore"):
        values = values if alpha == 1 else alpha * values
        return values if total is None else total + values


class Product(Expression):
    def __init__(self, first: Matrix, second: Matrix, hermitian: bool) -> None:
        super().__init__([first, second], hermitian)

    def as_product(self) -> Sequence[Matrix]:
        return self.operands

    def _evaluate(self) -> DiagonallyScaled:
        first, second = map(evaluated_form, self.operands)
        return evaluate_product(first, second, self.hermitian)

    def _changed(self, adjoint: bool) -> Matrix:
        first, second = self.operands
        if adjoint:
            return Product(second.adjoint(), first.adjoint(), self.hermitian)
        return Product(first.conjugate(), second.conjugate(), self.hermitian)

    def derivative(self) -> list[DerivativeTerm]:
        first, second = self.operands
        return [DerivativeTerm(1.0, (), first, second), DerivativeTerm(1.0, (first,), second, None)]


def matrix_power(base: Matrix, exponent: int) -> Matrix:
    """Return a power by repeated squaring, so that evaluating it takes few products."""
    if not exponent:
        return Sum([(1.0, BandedMatrix.from_diagonal(base.n, base.dtype.type(1)))], True)
    base = result = Inverted(base) if exponent < 0 else base
    for bit in f"{abs(exponent):b}"[1:]:
        result = Product(result, result, base.hermitian)
        if bit == "1":
            result = Product(result, base, base.hermitian)
    return result


class Evaluated(Expression):
    """An expression that exists only in its evaluated form."""

    def __init__(self, scaled: DiagonallyScaled, hermitian: bool, dtype: np.dtype[Any]) -> None:
        super().__init__(scaled.factors(), hermitian, dtype.type(0))
        self._scaled = scaled

    def _evaluate(self) -> DiagonallyScaled:
        return self._scaled

    def _changed(self, adjoint: bool) -> Matrix:
        scaled = self._scaled.adjoint() if adjoint else self._scaled.conjugate()
        return Evaluated(scaled, self.hermitian, self.dtype)


class Inverted(Expression):
    """An inverse. Its first use factors the base, and raises if that is singular."""

    def __init__(self, base: Matrix) -> None:
        super().__init__([base], base.hermitian)
        self.base = base

    def inverts(self) -> Matrix:
        return self.base

    def _evaluate(self) -> DiagonallyScaled:
        factorize(self.base).conditioning.require_invertible()
        return evaluated_form(self.base).inverse()

    def _changed(self, adjoint: bool) -> Matrix:
        return Inverted(self.base.adjoint() if adjoint else self.base.conjugate())

    def derivative(self) -> list[DerivativeTerm]:
        return [DerivativeTerm(-1.0, (self,), self.base, self)]

    @property
    def factors(self) -> Sequence[Matrix]:
        return self._memo.get("factors", self.evaluated.factors)

    def factorization(self) -> Factorization[Matrix]:
        return _InvertedFactorization(self)


class _InvertedFactorization(_ExpressionFactorization):
    """To solve with an inverse is to multiply by its base."""

    def structured_inverse(self) -> Matrix:
        return self.matrix.operands[0]

    def solve(self, b: Array) -> Array:
        return self.structured_inverse().matmat(b)

    @property
    def conditioning(self) -> Conditioning:
        return factorize(self.structured_inverse()).conditioning._replace(forward_error=0.0)
