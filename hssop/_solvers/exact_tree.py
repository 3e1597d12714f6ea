"""The factorization of a tree whose exact entries are known, by `selector.tree_or_exact`."""

from collections.abc import Callable

import numpy as np

from hssop._dispatch import selector
from hssop._dispatch.plan import Algorithm, Step
from hssop._matrices.matrix import Matrix
from hssop._matrices.toeplitz import ToeplitzMatrix
from hssop._matrices.tree import TreeMatrix
from hssop._runtime.arrays import Array
from hssop._solvers.factorization import Factorization
from hssop._solvers.pattern import pattern_of
from hssop._solvers.refinement import refine
from hssop._solvers.tree import TreeFactorization
from hssop._structures.accuracy import Conditioning, Determinant, determinant_of_multiple

_EARLY = 32  # the entries of a solution that its growth is measured from


class ExactTreeFactorization(TreeFactorization):
    """Where it is better, it turns to the exact matrix, and gives that to ``factorize``."""

    def __init__(self, matrix: TreeMatrix, factorize: Callable[[Matrix], Factorization[Matrix]]):
        super().__init__(matrix)
        self._factorize = factorize

    @property
    def _exact_matrix(self) -> Matrix:
        return self._cache.get("exact", lambda: ToeplitzMatrix.behind(self.matrix))

    @property
    def _exact(self) -> Factorization[Matrix]:
        factorization = self._factorize(self._exact_matrix)
        factorization.factor_directly()
        return factorization

    @property
    def _step(self) -> Step:
        return self._cache.get("step", self._choose)

    def _choose(self) -> Step:
        matrix, modification = self.matrix, self.matrix.data.modification
        assert matrix.exact is not None

        def conditioning() -> tuple[float, bool]:
            found = self.factors.conditioning
            return found.condition, not found.ill_conditioned

        grid = (
            None if modification.keep is None else modification.on_coarsest_grid(matrix.full_order)
        )
        pattern = pattern_of(
            matrix.full_order,
            grid,
            matrix.exact.bandwidths,
            matrix.hermitian,
            matrix.words,
            modification.diagonal is not None,
        )
        return selector.tree_or_exact(
            pattern,
            triangular=matrix.exact.triangular,
            rank=matrix.effective_rank,
            conditioning=conditioning,
        ).choice()

    @property
    def _by_exact(self) -> bool:
        return self._step in (Algorithm.SUBSTITUTION, Algorithm.BANDED)

    def solve(self, b: Array) -> Array:
        if self._by_exact:
            return self._exact.solve(b)
        if self._step is Algorithm.REFINED_TREE_SOLVE:
            exact = self._exact_matrix
            return refine(exact.matmat, self.as_inverse(), b, exact.rounding_scale, np.inf, 0.0)
        x = super().solve(b)
        if self._step is Algorithm.TREE_SOLVE_UNLESS_GROWING and x.size and self._has_grown(x):
            return self._exact.solve(b)
        return x

    def _has_grown(self, x: Array) -> bool:
        assert self.matrix.exact is not None
        early = x[:_EARLY] if self.matrix.exact.bandwidths[0] else x[-_EARLY:]
        with np.errstate(all="ignore"):
            growth = np.nanmax(np.append(np.abs(x).max(axis=0) / np.abs(early).max(axis=0), 1.0))
        return selector.loses_early_entries(self.conditioning.condition, float(growth))

    @property
    def conditioning(self) -> Conditioning:
        return self._exact.conditioning if self._by_exact else super().conditioning

    def conditioning_for(self, b: Array, x: Array) -> Conditioning:
        return self._exact.conditioning_for(b, x) if self._by_exact else self.conditioning

    def determinant(self) -> Determinant:
        exact, n = self.matrix.exact, self.matrix.n
        if exact is not None and exact.triangular and self.matrix.data.added_diagonal is None:
            return determinant_of_multiple(exact.diagonal, n)  # in O(1), whatever the order
        return self._exact.determinant() if self._by_exact else super().determinant()

    def is_definite(self) -> bool:
        return self._exact.is_definite() if self._by_exact else super().is_definite()

    def inverse_is_tree(self) -> bool:
        triangle = self.matrix.exact is not None and self.matrix.exact.triangular
        if not triangle or self._step is not Algorithm.SUBSTITUTION:
            return True
        return not self.conditioning.ill_conditioned

    def inverse_diagonal(self) -> Array | None:
        return self._exact.inverse_diagonal() if self._by_exact else None
