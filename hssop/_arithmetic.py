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

    # For `args`: the operation that made it, its operands, and each "H" or "T" taken since.
    _operation, _operands, _mirrors = "", tuple[Any, ...](), ""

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
            operator._operation, operator._operands = kind, args
        return operator

    @property
    def args(self) -> tuple[Any, ...]:
        """The operands of a sum, product or power of operators, as in SciPy."""
        if not self._operation:
            raise AttributeError("only a sum, product or power of operators has args")
        first, second = self._operands
        second = -second if self._operation == "-" else second
        for mirror in self._mirrors:
            first = getattr(first, mirror)
            if isinstance(second, Arithmetic):
                second = getattr(second, mirror)
            elif mirror == "H":
                second = second.conjugate()
            if self._operation == "@":
                first, second = second, first
        return first, second

    def _scaled(self, alpha: complex) -> Any:
        operator = super()._scaled(alpha)
        if self._operation:
            operator._operation, operator._operands = "*", (self, alpha)
        return operator

    def _mirrored(self, conjugated: bool) -> Any:
        operator = super()._mirrored(conjugated)
        operator._operation, operator._operands = self._operation, self._operands
        operator._mirrors = self._mirrors + ("H" if conjugated else "T")
        return operator

    def _binary(self, kind: str, other: Any, reflected: bool) -> Any:
        order = -1 if reflected else 1
        operand = self._operand(other, "multiply" if kind == "@" else "add")
        (first, left), (second, right) = [(self._backend, self._symbol), operand][::order]
        if kind == "@":
            symbol = left.times(right)
            backend: Backend = Product(first, second, symbol.hermitian)
        else:
            symbol = left.plus(right.scaled(sign := -1.0 if kind == "-" else 1.0))
            backend = Sum([(1.0, first), (sign, second)], symbol.hermitian)
        return self._result(backend, symbol, kind, *(self, other)[::order])

    def _sum(self, kind: str, other: Any, reflected: bool) -> Any:
        if _is_operand(other):
            return self._binary(kind, other, reflected)
        if isinstance(other, LinearOperator) and not reflected:
            return super().__add__(-other if kind == "-" else other)
        if isinstance(other, numbers.Number) and not other:  # which `sum` starts from
            return -self if reflected and kind == "-" else self
        if isinstance(other, numbers.Number | np.ndarray | list | tuple) or checks.is_dask(other):
            raise OperandError(
                "cannot add an operator and a number or a dense array. For a diagonal, use "
                "add_diagonal; for a band, scipy.sparse.dia_array; for a Toeplitz matrix, "
                "ToeplitzHSSOperator. For products alone, wrap the array in "
                "scipy.sparse.linalg.aslinearoperator; for a dense sum, use toarray()"
            )
        return NotImplemented

    def __add__(self, other: Any) -> Any:
        return self._sum("+", other, reflected=False)

    def __radd__(self, other: Any) -> Any:
        return self._sum("+", other, reflected=True)

    def __sub__(self, other: Any) -> Any:
        return self._sum("-", other, reflected=False)

    def __rsub__(self, other: Any) -> Any:
        return self._sum("-", other, reflected=True)

    def dot(self, x: Any) -> Any:
        """The product with an array, a number, another operator or a banded sparse matrix."""
        return self._binary("@", x, reflected=False) if _is_operand(x) else super().dot(x)

    def rdot(self, x: Any) -> Any:
        """``x @ A``, for any ``x`` that `dot` takes."""
        return self._binary("@", x, reflected=True) if _is_operand(x) else super().rdot(x)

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
