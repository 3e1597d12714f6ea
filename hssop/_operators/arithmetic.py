"""Sums, products and powers of operators. This checks their operands, and leaves them lazy."""

import math
import numbers
from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg import LinAlgError
from scipy.sparse.linalg import LinearOperator

from hssop._algebra.expression import matrix_power
from hssop._algebra.rectangles import product_of, sum_of
from hssop._algebra.symbolic import SymbolicForm, symbolic_band
from hssop._matrices.banded import BandedMatrix
from hssop._matrices.matrix import Matrix
from hssop._operators.linear import ProductOperator
from hssop._runtime import checks
from hssop._runtime.errors import OperandError
from hssop._runtime.nesting import Nested

_HIGHEST_POWER = 2**64


class ArithmeticOperator(ProductOperator, Nested):
    """The part of `HSSOperator` that combines it with operators and with sparse matrices."""

    # For `args`: the operation that made it, its operands, and each "H" or "T" taken since.
    _operation, _operands, _views = "", tuple[Any, ...](), ""

    def _operand(self, other: Any) -> tuple[Matrix, SymbolicForm]:
        if scipy.sparse.issparse(other):
            return (band := BandedMatrix.from_sparse(other)), symbolic_band(band)
        return other._matrix, other._symbolic

    def _require_square(self, needed_by: str, remedy: str = "") -> None:
        if self.shape[0] != self.shape[1]:
            raise LinAlgError(
                f"{needed_by} needs a square matrix, and this one has shape {self.shape}{remedy}"
            )

    def _result(self, matrix: Matrix, symbolic: SymbolicForm, operation: str, *args: Any) -> Any:
        operator = self._derived(matrix, symbolic)
        if not any(map(scipy.sparse.issparse, args)):  # the caller may change those
            operator._record(operation, args)
        return operator

    def _record(self, operation: str, operands: tuple[Any, ...]) -> None:
        self._made_from(operands)
        self._operation, self._operands = operation, operands

    @property
    def args(self) -> tuple[Any, ...]:
        """The operands of a sum, product or power of operators, as in SciPy."""
        if not self._operation:
            raise AttributeError("only a sum, product or power of operators has args")
        first, second = self._operands
        second = -second if self._operation == "-" else second
        for view in self._views:
            first = getattr(first, view)
            if isinstance(second, ArithmeticOperator):
                second = getattr(second, view)
            elif view == "H":
                second = second.conjugate()
            if self._operation == "@":
                first, second = second, first
        return first, second

    def _scaled(self, alpha: complex) -> Any:
        operator = super()._scaled(alpha)
        if self._operation:
            operator._record("*", (self, alpha))
        return operator

    def _adjoint_or_transpose(self, conjugated: bool) -> Any:
        operator = super()._adjoint_or_transpose(conjugated)
        operator._record(self._operation, self._operands)
        operator._views = self._views + ("H" if conjugated else "T")
        return operator

    def _binary(self, operation: str, other: Any, reflected: bool) -> Any:
        order = -1 if reflected else 1
        _require_fit(operation, *(self, other)[::order])
        operand = self._operand(other)
        (first, left), (second, right) = [(self._matrix, self._symbolic), operand][::order]
        if operation == "@":
            symbolic = left.times(right)
            multiple = None if first.square else left.over(right.adjoint())
            matrix = product_of(first, second, symbolic.hermitian, multiple)
        else:
            symbolic = left.plus(right.scaled(sign := -1.0 if operation == "-" else 1.0))
            matrix = sum_of(first, sign, second, symbolic.hermitian)
        return self._result(matrix, symbolic, operation, *(self, other)[::order])

    def _sum(self, operation: str, other: Any, reflected: bool) -> Any:
        if _is_operand(other):
            return self._binary(operation, other, reflected)
        if isinstance(other, LinearOperator) and not reflected:
            return super().__add__(-other if operation == "-" else other)
        if isinstance(other, numbers.Number) and not other:  # which `sum` starts from
            return -self if reflected and operation == "-" else self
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
        self._require_square("a power")
        if not (isinstance(p, numbers.Real) and abs(p) <= _HIGHEST_POWER and p == math.floor(p)):
            raise ValueError(f"the exponent must be a whole number within ±2**64, not {p!r}")
        exponent = math.floor(p)
        matrix, symbolic = matrix_power(self._matrix, exponent), self._symbolic.power(exponent)
        return self._result(matrix, symbolic, "^", self, exponent)


def _require_fit(operation: str, first: Any, second: Any) -> None:
    verb = "multiply" if operation == "@" else "add"
    for each in first, second:
        square = each.ndim == 2 and each.shape[0] == each.shape[1]
        if not (square or isinstance(each, ArithmeticOperator)):
            raise OperandError(
                f"cannot {verb} an operator and a sparse array of shape {each.shape}, which is "
                "not square. For its product with sparse vectors use partial_matvec, or call "
                ".toarray() on them; or wrap the array in scipy.sparse.linalg.aslinearoperator. "
                "To leave rows out of lstsq, multiply by a sparse diagonal that is zero at them"
            )
    if not (first.shape[1] == second.shape[0] if operation == "@" else first.shape == second.shape):
        raise OperandError(f"shape mismatch: cannot {verb} {first.shape} and {second.shape}")


def _is_operand(value: Any) -> bool:
    return isinstance(value, ArithmeticOperator) or scipy.sparse.issparse(value)
