"""The factorization of a grid's tree, with any gaps and added diagonal."""

import numpy as np

from hssop._grid.factors import GridFactors
from hssop._grid.pivots import Goal
from hssop._grid.selected import inverse_diagonal
from hssop._matrices.grid import GridTreeMatrix
from hssop._matrices.matrix import Matrix
from hssop._runtime import progress
from hssop._runtime.arrays import EPS, Array
from hssop._runtime.norms import norm_from_image
from hssop._runtime.probes import probe_vector
from hssop._solvers.dominant import around_dominant_rows
from hssop._solvers.factorization import Factorization
from hssop._solvers.grid_root import GridRoot
from hssop._structures.accuracy import (
    Accuracy,
    Conditioning,
    Determinant,
    negligible_inverse_norm,
    not_definite,
)


def conditioning_of(factors: GridFactors, scale: float, error: float) -> Conditioning:
    """Estimate that of a factored matrix with this norm and absolute error, by a few solves."""
    if not factors.determinant.sign:
        return Conditioning(np.inf, np.inf)
    error += 2 * EPS * scale
    with np.errstate(all="ignore"):
        norm = norm_from_image(
            factors.solve(probe_vector(factors.n)),
            factors.solve,
            lambda: lambda b: factors.solve(b, adjoint=True),
            negligible_inverse_norm(scale, error),
        )
    return Conditioning(norm * scale, norm * error)


class GridTreeFactorization(Factorization[Matrix]):
    """The matrix is a `GridTreeMatrix`, or a `ModifiedMatrix` of one."""

    def __init__(self, matrix: Matrix, needed_by: str = "this method") -> None:
        super().__init__(matrix)
        base, self._modification = matrix.unmodified()
        assert isinstance(base, GridTreeMatrix)
        self._base, self._needed_by = base, needed_by

    def _factor(self, goal: Goal) -> GridFactors:
        base = self._base
        return base.trees.factor(
            base.skeletons, self._modification, goal, base.accuracy.rtol, self._needed_by
        )

    @property
    def factors(self) -> GridFactors:
        return self._cache.get("factors", lambda: self._factor(Goal.SOLVE))

    @property
    def is_factored(self) -> bool:
        return self._cache.peek("factors") is not None

    def solve(self, b: Array) -> Array:
        self.conditioning.require_invertible()
        return around_dominant_rows(self.matrix, self.factors.solve, b)

    @property
    def conditioning(self) -> Conditioning:
        scale, error = self.matrix.rounding_scale, self.matrix.accuracy.error
        return self._cache.get("conditioning", lambda: conditioning_of(self.factors, scale, error))

    def determinant(self) -> Determinant:
        return self.conditioning.checked_determinant(
            self.factors.determinant, may_be_perturbed=True
        )

    def is_definite(self) -> bool:
        return self.is_factored and self.factors.definite

    def inverse_diagonal(self) -> Array:
        self.conditioning.require_invertible()
        work = self._base.trees.require_room_to_walk(self.factors, "the inverse's diagonal")
        with progress.shown("the inverse's diagonal", work):
            return inverse_diagonal(self.factors)

    def square_root(self) -> Matrix:
        try:
            factors = self._cache.get("factors", lambda: self._factor(Goal.CHOLESKY))
        except np.linalg.LinAlgError:
            factors = None
        norm, error, rtol = self.matrix.accuracy
        if factors is None or not factors.definite:
            if len(self._base.skeletons.levels) == 1:
                raise not_definite()
            raise np.linalg.LinAlgError(
                f"{not_definite()}. If the tree's error is the cause, a nugget of {2 * error:.0e} "
                "will do, or a smaller rtol"
            )
        condition, root = self.conditioning.condition**0.5, self.matrix.magnitude**0.5
        accuracy = Accuracy(root, error / norm**0.5 if norm else 0.0, rtol)
        return GridRoot(factors, accuracy, Conditioning(condition, 2 * EPS * condition))
