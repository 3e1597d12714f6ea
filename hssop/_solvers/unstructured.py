"""The factorization of a matrix that has no fast solver of its own: by dense LU, or by its tree.

Any new kind of matrix gets this one, until `factorize` is told of a better one.
"""

from typing import TypeVar

import numpy as np

from hssop._dense.factor import dense_factors
from hssop._dispatch import selector
from hssop._dispatch.plan import Algorithm, Plan, Step
from hssop._matrices.dense import DenseMatrix
from hssop._matrices.matrix import Matrix
from hssop._matrices.tree import tree_of
from hssop._runtime.arrays import Array, LinearMap
from hssop._runtime.errors import CompressionError
from hssop._solvers.refined import InverseMaker, PivotedFactorization
from hssop._solvers.tree import TreeFactorization
from hssop._structures.accuracy import SINGULAR_CONDITION, Determinant
from hssop._structures.approximate_inverse import ApproximateInverse

M = TypeVar("M", bound=Matrix, covariant=True)

_COLUMNS = 512  # of the inverse, found at a time


class UnstructuredFactorization(PivotedFactorization[M]):
    """It follows `selector.unstructured_solve` and `selector.unstructured_determinant`."""

    _needed_by = "solve"  # how an error names what needed a tree

    @property
    def _stored_densely(self) -> bool:
        return isinstance(self.matrix.unmodified()[0], DenseMatrix)

    def _solve_plan(self) -> Plan:
        n, dtype = self.matrix.n, self.matrix.dtype
        return selector.unstructured_solve(n, dtype, stored_densely=self._stored_densely)

    def _determinant_plan(self) -> Plan:
        n, dtype = self.matrix.n, self.matrix.dtype
        return selector.unstructured_determinant(n, dtype, stored_densely=self._stored_densely)

    def _inverse_maker(self) -> InverseMaker:
        return self._dense_or_tree

    def _dense_or_tree(self, step: Step) -> ApproximateInverse:
        if step is Algorithm.DENSE:
            return dense_factors(self.matrix.toarray, self.matrix.hermitian).as_inverse()
        tree = TreeFactorization(tree_of(self.matrix, self._needed_by))

        def blame_the_tree() -> None:
            if tree.conditioning.condition < SINGULAR_CONDITION / 100:
                raise CompressionError(
                    f"{self._needed_by} needs a tree for this matrix, and the best one is too "
                    "coarse for its condition number; regularize it with add_diagonal"
                )

        return tree.as_inverse()._replace(if_rejected=blame_the_tree)

    def _determinant_by(self, step: Step) -> Determinant:
        if step is Algorithm.DENSE:
            return dense_factors(self.matrix.toarray, self.matrix.hermitian).determinant()
        return TreeFactorization(tree_of(self.matrix, "slogdet")).factors.determinant

    def determinant(self) -> Determinant:
        plan = self._determinant_plan()
        if plan.steps != (Algorithm.ANY_TREE,):
            return super().determinant()
        plan.choice()  # the tree can judge its own determinant, so no solver is needed
        return TreeFactorization(tree_of(self.matrix, "slogdet")).determinant()

    def inverse_diagonal(self) -> Array | None:
        if not self._stored_densely:
            return None
        self.conditioning.require_invertible()
        n, values = self.matrix.n, np.empty(self.matrix.n, self.matrix.dtype)
        for first in range(0, n, _COLUMNS):
            units = np.eye(n, min(_COLUMNS, n - first), -first, order="F")
            values[first : first + _COLUMNS] = self.approximate_inverse(units).diagonal(-first)
        return values.real.astype(values.dtype) if self.matrix.hermitian else values

    def _adjoint_inverse(self) -> LinearMap:
        return type(self)(self.matrix.adjoint()).approximate_inverse  # type: ignore[arg-type]
