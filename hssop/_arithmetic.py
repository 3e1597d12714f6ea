"""Sums, products and powers of operators: it checks their operands, and leaves them lazy."""

import math
import numbers
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from hssop._algebra.banded import Banded
from hssop._algebra.expression import Product, Sum, power
from hssop._algebra.symbol import Symbol
from hssop._backend import Backend
from hssop._core import checks
from hssop._core.errors import OperandError
from hssop._linear import Products

_HIGHEST_POWER = 2**64


class Arithmetic(Products):
    """The part of `HSSOperator` that combines it with operators and with sparse matrices."""

    _written: tuple[str, tuple[Any, ...]] | None = None  # its last operation, and the operands

    def _operand(self, other: Any, verb: str) -> tuple[Backend, Symbol]:
        sparse = scipy.sparse.issparse(other)
        if sparse and (other.ndim != 2 or other.shape[0] != other.shape[1]):
            raise OperandError(
                f"cannot {verb} an operator and a sparse array of shape {other.shape}, which is "
                "not square. For its product with sparse vectors use partial_matvec, or call "
                ".toarray() on them; or wrap the array in scipy.sparse.linalg.aslinearoperator"
            )
        if other.shape != self.shape:
            raise OperandError(f"shape mismatch: cannot {verb} {self.shape} and {other.shape}")
        if sparse:
            return (band := Banded.from_sparse(other)), band.symbol()
        return other._backend, other._symbol

    def _result(self, backend: Backend, symbol: Symbol, kind: str, *args: Any) -> Any:
        operator = self._derived(backend, symbol)
        if not any(map(scipy.sparse.issparse, args)):  # the caller may change those
            operator._written = kind, args
        return operator

    @property
    def args(self) -> tuple[Any, ...]:
        """The operands of a sum, product or power of operators, as in SciPy."""
        if self._written is None:
            raise AttributeError("only a sum, product or power of operators has args")
        return self._written[1]

    def _scaled(self, alpha: complex) -> Any:
        operator = super()._scaled(alpha)
        operator._written = self._written and ("*", (self, alpha))
        return operator

    def _mirrored(self, conjugated: bool) -> Any:
        operator = super()._mirrored(conjugated)
        if self._written is not None:
            kind, args = self._written
            if kind in "*^":
                args = (
                    args[0].H if conjugated else args[0].T,
                    args[1].conjugate() if conjugated else args[1],
                )
            else:
                args = tuple(each.H if conjugated else each.T for each in args)
            operator._written = kind, args[::-1] if kind == "@" else args
        return operator

    def _sum(self, other: Any, reflected: bool, sign: float = 1.0) -> Any:
        if not _is_operand(other):
            return self._foreign_sum(other, reflected)
        backend, symbol = self._operand(other, "add")
        terms, args = [(1.0, self._backend), (sign, backend)], [self, other]
        if reflected:
            terms, args = terms[::-1], args[::-1]
        symbol = symbol.scaled(sign).plus(self._symbol)
        return self._result(Sum(terms, symbol.hermitian), symbol, "+", *args)

    def _foreign_sum(self, other: Any, reflected: bool) -> Any:
        if isinstance(other, LinearOperator):
            return NotImplemented if reflected else super().__add__(other)
        if isinstance(other, numbers.Number) and not other:  # which `sum` starts from
            return self
        if isinstance(other, numbers.Number | np.ndarray | list | tuple) or checks.is_dask(other):
            raise OperandError(
                "cannot add an operator and a number or a dense array. For a diagonal, use "
                "add_diagonal; for a band, scipy.sparse.dia_array; for a Toeplitz matrix, "
                "ToeplitzHSSOperator. For products alone, wrap the array in "
                "scipy.sparse.linalg.aslinearoperator; for a dense sum, use toarray()"
            )
        return NotImplemented

    def __add__(self, other: Any) -> Any:
        return self._sum(other, reflected=False)

    def __radd__(self, other: Any) -> Any:
        return self._sum(other, reflected=True)

    def __sub__(self, other: Any) -> Any:
        if isinstance(other, LinearOperator):
            return self + -other
        return self._sum(other, reflected=False, sign=-1.0)

    def __rsub__(self, other: Any) -> Any:
        return (-self)._sum(other, reflected=True)

    def _product(self, other: Any, reflected: bool) -> Any:
        pairs = [(self._backend, self._symbol), self._operand(other, "multiply")]
        (first, left), (second, right) = pairs[::-1] if reflected else pairs
        symbol, args = left.times(right), (other, self) if reflected else (self, other)
        return self._result(Product(first, second, symbol.hermitian), symbol, "@", *args)

    def dot(self, x: Any) -> Any:
        """The product with an array, a number, another operator or a banded sparse matrix."""
        return self._product(x, reflected=False) if _is_operand(x) else super().dot(x)

    def rdot(self, x: Any) -> Any:
        """``x @ A``, for any ``x`` that `dot` takes."""
        return self._product(x, reflected=True) if _is_operand(x) else super().rdot(x)

    __rmul__ = rdot

    def __pow__(self, p: Any) -> Any:
        if not np.isscalar(p):
            return NotImplemented
        if not (isinstance(p, numbers.Real) and abs(p) <= _HIGHEST_POWER and p == math.floor(p)):
            raise ValueError(f"the exponent must be a whole number within ±2**64, not {p!r}")
        exponent = math.floor(p)
        backend, symbol = power(self._backend, exponent), self._symbol.power(exponent)
        return self._result(backend, symbol, "^", self, exponent)


def _is_operand(value: Any) -> bool:
    return isinstance(value, Arithmetic) or scipy.sparse.issparse(value)
