"""Sums and products in which an operand is a rectangle or a Hankel matrix.

Those that keep their operands' structure are found at once. The rest of any shape but a square stay
`Unevaluated`.
"""

from collections.abc import Sequence

from hssop._algebra.expression import Product, Sum
from hssop._algebra.unevaluated import Unevaluated
from hssop._matrices.gram import GramMatrix
from hssop._matrices.matrix import Matrix
from hssop._matrices.rectangle import RectangleMatrix
from hssop._matrices.submatrix import Submatrix


def sum_of(first: Matrix, sign: float, second: Matrix, hermitian: bool) -> Matrix:
    """Return ``first + sign * second``, for any two matrices of one shape."""
    if (
        isinstance(first, Submatrix)
        and isinstance(second, Submatrix)
        and first.is_same_part(second)
    ):
        return first.with_base(sum_of(first.base, sign, second.base, False))
    exact = isinstance(first, RectangleMatrix) and isinstance(second, RectangleMatrix)
    if exact and first.block_shape == second.block_shape:
        assert isinstance(first, RectangleMatrix) and isinstance(second, RectangleMatrix)
        return first.plus(sign, second)
    if first.square:
        return Sum([(1.0, first), (sign, second)], hermitian)
    return Unevaluated(
        [*_terms(first), *_terms(second if sign == 1 else second.scaled(sign))], False
    )


def product_of(first: Matrix, second: Matrix, hermitian: bool, multiple: complex | None) -> Matrix:
    """Return the product of any two matrices that fit.

    The first is known to be that ``multiple`` of the second's adjoint, unless this is None.
    """
    if first.square and second.square:
        return Product(first, second, hermitian)
    if multiple is not None:
        return GramMatrix(second, scale=multiple)
    square = first.shape[0] == second.shape[1]
    return Unevaluated([[*_factors(first), *_factors(second)]], hermitian and square)


def _terms(matrix: Matrix) -> Sequence[Sequence[Matrix]]:
    return matrix.terms if isinstance(matrix, Unevaluated) else [[matrix]]


def _factors(matrix: Matrix) -> Sequence[Matrix]:
    return matrix.as_product() if isinstance(matrix, Unevaluated) else [matrix]
