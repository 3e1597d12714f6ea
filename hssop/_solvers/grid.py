"""The factorization of an exact matrix on a grid, with any gaps and added diagonal.

Solves iterate on the exact product, by the plan of `selector.grid_solve`. All else comes from the
tree that reaches ``rtol``.
"""

import math
import weakref
from functools import partial

import numpy as np

from hssop._dispatch import costs, selector
from hssop._dispatch.plan import Algorithm, Declined, Iteration, Plan, Step
from hssop._grid.factors import GridFactors
from hssop._grid.pivots import Goal
from hssop._grid.preconditioner import TransformPreconditioner
from hssop._grid.skeletons import Tolerance
from hssop._matrices.grid import GridMatrix
from hssop._matrices.implicit import ModifiedMatrix
from hssop._matrices.matrix import Matrix
from hssop._runtime import progress
from hssop._runtime.arrays import Array
from hssop._runtime.norms import norm2
from hssop._solvers.dominant import around_dominant_rows
from hssop._solvers.grid_tree import GridTreeFactorization
from hssop._solvers.iterated import IteratedFactorization
from hssop._solvers.krylov import as_inverse
from hssop._solvers.refined import InverseMaker
from hssop._structures.accuracy import MIN_RTOL, Determinant, determinant_from_pivots
from hssop._structures.approximate_inverse import ApproximateInverse, Reducer

# Plain refinement goes on while each step multiplies the residual by less than this.
_CONTRACTION = 0.5


class GridFactorization(IteratedFactorization[Matrix]):
    """The matrix is a `GridMatrix`, or a `ModifiedMatrix` of one."""

    def __init__(self, matrix: Matrix) -> None:
        super().__init__(matrix)
        base, self._modification = matrix.unmodified()
        assert isinstance(base, GridMatrix)
        self._base = base

    def tree(self, needed_by: str) -> GridTreeFactorization:
        def build() -> Matrix:
            tree = self._base.as_grid_tree(self._modification, needed_by)
            return tree if self._modification.is_empty else ModifiedMatrix(tree, self._modification)

        return GridTreeFactorization(self._cache.get("tree", build), needed_by)

    def determinant(self) -> Determinant:
        if not self._base.table.triangular:
            return self.tree("slogdet").determinant()
        pivots = self.matrix.diagonal()
        real = self.matrix.dtype.kind != "c"
        return determinant_from_pivots(pivots, real) if pivots.all() else Determinant(0.0, -np.inf)

    def inverse_diagonal(self) -> Array:
        return self.tree("the inverse's diagonal").inverse_diagonal()

    def square_root(self) -> Matrix:
        return self.tree("sqrt_factor").square_root()

    def is_definite(self) -> bool:
        return self.matrix.hermitian and self._least_real_part() > 0

    # Solves.

    @property
    def preconditioner(self) -> TransformPreconditioner:
        table, modification = self._base.table, self._modification
        return self._cache.get("transforms", lambda: TransformPreconditioner(table, modification))

    @property
    def least_singular_value(self) -> float:
        """A rough estimate, relative to the norm of the kernel's own matrix."""
        return self.preconditioner.least / (self._base.norm or 1.0)

    def _least_real_part(self) -> float:
        """Bound the numerical range's real part from below, and with it the singular values."""
        added = self._modification.diagonal
        least = 0.0 if added is None else float(added.real.min(initial=np.inf))
        return self._base.convolution.least_real_part() + least - MIN_RTOL * self._base.norm

    def _solve_plan(self) -> Plan:
        n, table, words = self.matrix.n, self._base.table, self.matrix.words
        step = costs.grid_product(self._base.n, len(table.grid), words)
        step += costs.krylov_step(n, words, self.matrix.hermitian)
        small = not selector.estimates_skeletons(n)
        tolerance = selector.loose_tolerance(0.0 if small else self.least_singular_value)
        direct = self._base.trees.least_cost(self._modification, Tolerance(tolerance, False))
        factored = self._cache.peek("tree") is not None and self.tree("solve").is_factored
        rtol = self.matrix.accuracy.rtol
        return selector.grid_solve(n, step, tolerance, direct, rtol=rtol, factored=factored)

    def _inverse_maker(self) -> InverseMaker:
        exact = False  # whether the last tree was the dense matrix

        def make(step: Step) -> ApproximateInverse:
            nonlocal exact
            assert isinstance(step, Iteration)
            if step.by is Algorithm.FAST_TRANSFORM:
                own = self.preconditioner
                inverse = self._iteration(step, own.matmat, own.definite)
            elif exact:
                raise Declined("the dense factors have shown that it is singular", final=True)
            else:
                factors = self._factors(step.tolerance)
                exact = len(factors.levels) == 1
                inverse = self._by_factors(step, factors)
            least = 0.0 if exact else self._least_real_part()
            return inverse._replace(bound=1 / least) if least > 0 else inverse

        return make

    def _factors(self, tolerance: float) -> GridFactors:
        if not tolerance:
            return self.tree("solve").factors
        trees, modification = self._base.trees, self._modification
        needed_by = "this matrix is too ill-conditioned to iterate on, so solve"
        near = selector.grid_samples(tolerance, self.least_singular_value)
        skeletons = trees.unchecked(modification, Tolerance(tolerance, False, near), needed_by)
        return trees.factor(skeletons, modification, Goal.SOLVE, tolerance, needed_by)

    def _by_factors(self, step: Iteration, factors: GridFactors) -> ApproximateInverse:
        exact, determinant = len(factors.levels) == 1, factors.determinant
        if exact:  # with the determinant, so that an exactly singular matrix is known for one
            inverse = ApproximateInverse(factors.solve, [factors], determinant)
        elif determinant.sign:
            by_krylov = self._iteration(step, factors.solve, factors.definite).reduce
            assert by_krylov is not None
            matrix = weakref.proxy(self.matrix)
            inverse = as_inverse(partial(_reduce_together, matrix, factors, by_krylov), factors)
        else:
            raise Declined("the tree is singular")
        return inverse._replace(adjoint=lambda b: factors.solve(b, adjoint=True))

    def solve(self, b: Array) -> Array:
        return around_dominant_rows(self.matrix, super().solve, b)


def _reduce_together(
    matrix: Matrix, factors: GridFactors, by_krylov: Reducer, b: Array, reduction: float
) -> Array:
    """Refine many columns at once, which reads the factors once for all. Krylov does the rest."""
    if not selector.refines_together(b.shape[1]):
        return by_krylov(b, reduction)
    x, residual, sizes = np.zeros(b.shape, np.result_type(b, matrix.dtype), "F"), b, _lengths(b)
    shrunk, sizes = 1.0, np.where(sizes > 0, sizes, 1.0)
    with progress.shown("iterating"):
        while shrunk > reduction:
            step = factors.solve(residual)
            after = residual - matrix.matmat(step)
            if not (now := float((_lengths(after) / sizes).max())) < _CONTRACTION * shrunk:
                return x + by_krylov(residual, reduction / shrunk)
            x, residual, shrunk = x + step, after, now
            progress.reach(math.log(max(shrunk, reduction)) / math.log(reduction))
    return x


def _lengths(columns: Array) -> Array:
    return np.array([norm2(column) for column in columns.T])
