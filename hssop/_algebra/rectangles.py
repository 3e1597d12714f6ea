"""The sum or the product of two matrices of any shapes that fit.

Those of square matrices are expressions. With a rectangle or a Hankel matrix, a result that keeps
some structure is found at once, and any other that involves a rectangle stays `Unevaluated`.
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
    match first, second:
        case Submatrix() as a, Submatrix() as b if a.is_same_part(b):
            return a.with_base(sum_of(a.base, sign, b.base, False))
        case RectangleMatrix() as c, RectangleMatrix() as d if c.block_shape == d.block_shape:
            return c.plus(sign, d)
    if first.square:
        return Sum([(1.0, first), (sign, second)], hermitian)
    second = second if sign == 1 else second.scaled(sign)
    return Unevaluated([*_terms(first), *_terms(second)], False)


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
