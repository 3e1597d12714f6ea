"""The error of one solve with an expression, to first order, from the products around each operand.

A worst case multiplies the norms of all the factors. In a Schur complement ``D − C inv(A) B`` that
counts the square of the condition number of ``A``, though ``inv(A) B`` may be near the identity.
Here each operand's error is weighted by the norm of the whole product to its left, and by the
length of the vector that it is applied to.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from hssop._algebra.composite import Composite, DerivativeTerm, multiply_in_turn
from hssop._matrices.matrix import Matrix
from hssop._runtime.arrays import EPS, Array
from hssop._runtime.norms import norm2, norm_from_image
from hssop._runtime.probes import probe_vector
from hssop._solvers.inverse import InverseMatrix

# Each operand costs a few products, and a power can repeat one very many times.
_MOST_OPERANDS = 100


def first_order_error(inverse: Matrix, b: Array) -> float:
    """Bound the error that the operands' errors cause in ``inverse @ b``."""
    total, operands = 0.0, 0
    waiting: list[tuple[float, tuple[Matrix, ...], Matrix, Array]] = [(1.0, (), inverse, b)]
    while waiting:
        weight, left, matrix, x = waiting.pop()
        if operands + len(waiting) + len(left) > _MOST_OPERANDS:
            return np.inf
        if not (terms := _derivative(matrix)):
            error = matrix.accuracy.error + 2 * EPS * matrix.magnitude
            total, operands = (
                total + weight * _norm_of_product(left) * error * norm2(x),
                operands + 1,
            )
        for alpha, before, part, after in terms:
            image = x if after is None else after.matmat(x)
            waiting.append((weight * abs(alpha), (*left, *before), part, image))
    return total


def _derivative(matrix: Matrix) -> list[DerivativeTerm]:
    if isinstance(matrix, InverseMatrix):
        return [DerivativeTerm(-1.0, (matrix,), matrix.base, matrix)]
    return matrix.derivative() if isinstance(matrix, Composite) else []


def _norm_of_product(factors: Sequence[Matrix]) -> float:
    dtype = np.result_type(*(factor.dtype for factor in factors))
    product = partial(multiply_in_turn, factors, dtype=dtype)
    adjoints = [factor.adjoint() for factor in reversed(factors)]
    image = product(probe_vector(factors[0].n))
    return norm_from_image(image, product, lambda: partial(multiply_in_turn, adjoints, dtype=dtype))
