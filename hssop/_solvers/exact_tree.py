"""The factorization of a tree whose exact entries are known, by `selector.tree_or_exact`."""

import math
from collections.abc import Callable

import numpy as np

from hssop._dispatch import selector
from hssop._dispatch.plan import Algorithm, Step
from hssop._hss.factor.factors import eigenvalues_exceed
from hssop._hss.norm import estimate_norm
from hssop._matrices.matrix import Matrix
from hssop._matrices.toeplitz import ToeplitzMatrix
from hssop._matrices.tree import TreeMatrix
from hssop._runtime.arrays import EPS, Array
from hssop._runtime.blas import serial_blas
from hssop._solvers.factorization import Factorization
from hssop._solvers.pattern import pattern_of
from hssop._solvers.tree import TreeFactorization
from hssop._structures.accuracy import Conditioning, Determinant, determinant_of_multiple
from hssop._toeplitz.block_substitution import DiagonalBlocks

_EARLY = 32  # the entries of a solution that its growth is measured from
_MOST_CORRECTIONS = 6  # the bound on their rate is far too high, as a rule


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
        matrix, exact, modification = self.matrix, self.matrix.exact, self.matrix.data.modification
        assert exact is not None
        order, (keep, diagonal) = matrix.full_order, modification
        q = len(exact.diagonal)
        grid = None if keep is None else modification.on_coarsest_grid(order, q)
        facts = exact.bandwidths, matrix.hermitian, matrix.words, diagonal is not None, q
        return selector.tree_or_exact(
            pattern_of(order, grid, *facts),
            triangular=exact.triangular,
            rank=matrix.effective_rank,
            conditioning=lambda: self._sharp_conditioning,
        ).choice()

    @property
    def _sharp_conditioning(self) -> tuple[float, bool]:
        """The tree's condition number, and whether its solves have any correct digit."""

        def estimate() -> tuple[float, bool]:
            found = self.factors.conditioning
            if found.ill_conditioned or not selector.refines_fully(found.condition):
                return found.condition, not found.ill_conditioned
            norm, mild = self.matrix.accuracy.norm, selector.ILL_CONDITIONED / 2
            with serial_blas():  # so far it may be only a loose bound
                if eigenvalues_exceed(self.matrix.data, norm / mild, norm):
                    return mild, True
                gain = estimate_norm(self.factors.inverse)
            return min(found.condition, norm * gain), True

        return self._cache.get("sharp", estimate)

    @property
    def _by_exact(self) -> bool:
        return self._step in (Algorithm.SUBSTITUTION, Algorithm.BANDED)

    def solve(self, b: Array) -> Array:
        if self._by_exact:
            return self._exact.solve(b)
        x = super().solve(b)
        if self._step is Algorithm.REFINED_TREE_SOLVE:
            return self._refined(b, x)
        if self._step is Algorithm.TREE_SOLVE_UNLESS_GROWING and x.size and self._has_grown(x):
            return self._exact.solve(b)
        return x

    def _refined(self, b: Array, x: Array) -> Array:
        """Each correction shrinks the error by the bound on a solve's, so none needs a test."""
        norm, error, _ = self.matrix.accuracy
        rate = min(self.conditioning.forward_error, 0.5)
        steps = math.ceil(math.log(EPS * norm / error) / math.log(rate))
        with np.errstate(all="ignore"):
            for _ in range(min(max(steps, 1), _MOST_CORRECTIONS)):
                x += self.factors.inverse.matmat(b - self._exact_matrix.matmat(x))
        return x

    def _has_grown(self, x: Array) -> bool:
        assert self.matrix.exact is not None
        early = x[:_EARLY] if self.matrix.exact.off_block_bandwidths[0] else x[-_EARLY:]
        with np.errstate(all="ignore"):
            growth = np.nanmax(np.append(np.abs(x).max(axis=0) / np.abs(early).max(axis=0), 1.0))
        return selector.loses_early_entries(self._sharp_conditioning[0], float(growth))

    @property
    def conditioning(self) -> Conditioning:
        return self._exact.conditioning if self._by_exact else super().conditioning

    def conditioning_for(self, b: Array, x: Array) -> Conditioning:
        return self._exact.conditioning_for(b, x) if self._by_exact else self.conditioning

    def determinant(self) -> Determinant:
        exact, n = self.matrix.exact, self.matrix.n
        if exact is not None and exact.triangular and self.matrix.data.added_diagonal is None:
            if (q := len(exact.diagonal)) == 1:  # in O(1), whatever the order
                return determinant_of_multiple(exact.diagonal.item(), n)
            if n == self.matrix.full_order:
                return DiagonalBlocks(exact.first_block()[None]).determinant(n // q)
            return self._exact.determinant()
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
