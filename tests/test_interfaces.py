"""What a new kind of matrix needs to provide."""

import numpy as np
import pytest
import scipy.linalg
from numpy.linalg import norm
from oracles import assert_close

from hssop import CompressionError
from hssop._matrices.implicit import ImplicitMatrix
from hssop._matrices.tree import tree_of
from hssop._operators.linear import ProductOperator
from hssop._solvers.factorize import factorize
from hssop._solvers.inverse import inverse_of
from hssop._structures.accuracy import Accuracy
from hssop._structures.selection import Selection


class Hankel(ImplicitMatrix):
    """A kind of matrix that has products, any shape, and neither a tree nor a solver."""

    def __init__(self, values, rows):
        super().__init__((rows, len(values) + 1 - rows), values.dtype, hermitian=False)
        self.values = values

    @property
    def accuracy(self):
        return Accuracy(self.probed_norm(), 0.0, 1e-12)

    def matmat(self, x):
        return np.stack([np.convolve(self.values, own[::-1], "valid") for own in x.T], axis=1)

    def diagonal(self):
        return self.values[::2][: min(self.shape)]

    def scaled(self, alpha):
        return Hankel(alpha * self.values, self.shape[0])

    def adjoint(self):
        return Hankel(self.values.conj(), self.shape[1])

    def conjugate(self):
        return Hankel(self.values.conj(), self.shape[0])


@pytest.mark.parametrize("rows", [10, 50])
def test_a_rectangle_gets_its_entries_and_its_norm_from_its_products(rows, rng):
    values = rng.standard_normal(59)
    matrix, dense = Hankel(values, rows), scipy.linalg.hankel(values[:rows], values[rows - 1 :])
    assert_close(matrix.toarray(), dense, 1e-15)
    assert_close(matrix.entries(Selection(range(2, 5), (3,)), np.array([9])), dense[2:5, 9:10], 0)
    assert norm(dense, 2) / 2 < matrix.norm < 1.001 * norm(dense, 2)


@pytest.mark.parametrize("rows", [10, 50])
def test_a_rectangle_has_all_of_an_operators_products(rows, rng):
    values = rng.standard_normal(59)
    A, M = (
        ProductOperator.__new__(ProductOperator),
        scipy.linalg.hankel(values[:rows], values[rows - 1 :]),
    )
    A._set_matrix(Hankel(values, rows), ProductOperator)
    x, y = rng.standard_normal((60 - rows, 1)), rng.standard_normal(rows)
    for found, expected in [
        (A.matvec(x), M @ x),
        (A.rmatvec(y), y @ M),
        (y @ (2 * A), 2 * y @ M),
        (A.partial_matvec(x, -1), (M @ x)[-1]),
        (A.lazy_matvec(x)[:], M @ x),
        (A.block([0, -1], -1), M[[0, -1], -1]),
        (A.T.toarray(), M.T),
    ]:
        assert_close(found, expected, 1e-13)


def test_a_matrix_with_no_tree_is_solved_and_takes_gaps_and_a_diagonal(rng):
    values, b, keep = rng.standard_normal(79), rng.standard_normal((20, 2)), np.arange(0, 40, 2)
    matrix = Hankel(values, 40).add_diagonal(np.arange(40.0)).restricted(keep)
    dense = (scipy.linalg.hankel(values[:40], values[39:]) + np.diag(np.arange(40.0)))[::2, ::2]
    assert_close(inverse_of(matrix).matmat(b), np.linalg.solve(dense, b), 1e-11)
    assert_close(np.array(factorize(matrix).determinant()), np.linalg.slogdet(dense), 1e-12)
    with pytest.raises(CompressionError, match="eigvalsh needs a tree"):
        tree_of(Hankel(values, 40), "eigvalsh")
