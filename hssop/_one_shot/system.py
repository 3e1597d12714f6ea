"""One system of any size and condition, by the steps that follow the O(n²) recursions."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError

from hssop._dense.factor import DenseLU
from hssop._dispatch import selector
from hssop._dispatch.plan import Algorithm, Declined, Plan, Step
from hssop._entries.entries import Entries
from hssop._hss.build.options import RTOL, TreeOptions
from hssop._hss.build.search import Compressed, TreeSearch
from hssop._matrices.toeplitz import ToeplitzMatrix
from hssop._matrices.tree import TreeMatrix
from hssop._one_shot.factorization_cache import FactorizationCache
from hssop._runtime.arrays import EPS, Array
from hssop._runtime.blas import serial_blas
from hssop._runtime.memo import lazy_property
from hssop._runtime.threads import in_background
from hssop._solvers.generators import Recursion
from hssop._solvers.refined import InverseMaker
from hssop._solvers.refinement import refine
from hssop._solvers.toeplitz import ToeplitzFactorization, ToeplitzInverseMaker
from hssop._solvers.tree import TreeFactorization
from hssop._solvers.triangular import triangular_factorization
from hssop._structures.accuracy import MIN_RTOL, SAFE_CONTRACTION, SINGULAR_CONDITION
from hssop._structures.approximate_inverse import ApproximateInverse
from hssop._structures.first_columns import dense_matrix, from_blocks, triangles_of
from hssop._toeplitz.gohberg_semencul import GohbergSemencul

_OPTIONS = TreeOptions(rtol=5e-13, leaf_size=64)
_SHIFT = 2e-13  # of the norm. Together with rtol, it leaves a backward error below 1e-12
# For one solve, several refinements cost less than a better inverse. So a recursion with a backward
# error below the first number is tried, and kept if each refinement gains a digit.
_USABLE_ERROR, _SLOWEST = 1e-6, 0.1

_cache: FactorizationCache["_OneShotFactorization"] = FactorizationCache()


class Answer(NamedTuple):
    solution: Array | None  # in rows, or None if the matrix is exactly singular
    condition: float
    triangular: bool = False
    amplifies: bool = False  # whether a triangle's rounding errors outgrow its solution

    @property
    def unreliable(self) -> str:
        """What the matrix is, if that leaves no digit of the solution assured."""
        if self.triangular:
            return "triangular, and amplifies its rounding errors" * self.amplifies
        return "singular to working precision" * (self.condition >= SINGULAR_CONDITION)


_SINGULAR = Answer(None, np.inf)


class SingleSystem:
    """A matrix's ``diagonals`` and right-hand sides in rows, of one dtype and of moderate size.

    The right-hand sides may be overwritten. If the matrix will be solved ``again``, its
    factorization is kept for that.
    """

    def __init__(self, diagonals: Array, b: Array, again: bool) -> None:
        self._diagonals = diagonals if diagonals.ndim == 3 else diagonals[:, None, None]
        self._b, self._n, self._again = b, (len(diagonals) + 1) // 2, again
        self._shifted: _OneShotFactorization | None = None

    def solve(self, plan: Plan) -> Answer:
        """Solve to a backward error of 1e-12."""
        column, row = self._diagonals[self._n - 1 :], self._diagonals[: self._n]
        if not (column.any() and row.any()):
            return _SINGULAR
        steps: dict[Step, Callable[[], Answer]] = {
            Algorithm.SUBSTITUTION: self._by_substitution,
            Algorithm.DENSE: self._by_dense_lu,
            Algorithm.SUPERFAST: self._superfast,
            Algorithm.SHIFTED_DIAGONAL: self._with_shifted_diagonal,
            Algorithm.PIVOTED_ANYWAY: self._pivoted_anyway,
        }
        return plan.run(lambda step: steps[step](), otherwise=lambda: _SINGULAR)

    def _by_substitution(self) -> Answer:
        if self._diagonals[: self._n - 1].any() and self._diagonals[self._n :].any():
            raise Declined("the matrix is not triangular")
        factorization, b = triangular_factorization(self._factorization.matrix), self._b.T
        if factorization.conditioning.singular:
            return _SINGULAR
        conditioning, x = factorization.conditioning, factorization.solve(b)
        if conditioning.ill_conditioned:
            conditioning = factorization.conditioning_for(b, x)
        return Answer(x.T, conditioning.condition, True, conditioning.ill_conditioned)

    def _by_dense_lu(self) -> Answer:
        """Factor the matrix or its transpose, first the one with the lighter lower triangle.

        Pivoting turns a heavy lower triangle into one tiny pivot, which can underflow to zero.
        """
        n, sizes = self._n, np.abs(self._diagonals)
        heavy = bool(sizes[n:].sum() > sizes[: n - 1].sum())
        for transposed in heavy, not heavy:
            diagonals = self._diagonals[::-1].swapaxes(1, 2) if transposed else self._diagonals
            lu = DenseLU(dense_matrix(diagonals), sizes.max(), transposed)
            if not lu.exactly_singular:
                sums = sizes.sum(axis=1 + transposed).cumsum(axis=0)
                sums[n:] -= sums[: n - 1]
                condition = lu.condition(sums[n - 1 :].max())
                return Answer(lu.solve(self._b.T, overwrite=True).T, condition)
        return _SINGULAR

    @lazy_property
    def _factorization(self) -> "_OneShotFactorization":
        if (kept := _cache.pop(self._diagonals)) is not None:
            return kept
        columns, q = from_blocks(triangles_of(self._diagonals)), self._diagonals.shape[1]
        return _OneShotFactorization(ToeplitzMatrix(columns, _OPTIONS, EPS, block_size=q))

    def _superfast(self) -> Answer:
        factorization = self._factorization
        try:
            return Answer(self._refined(factorization), factorization.conditioning.condition)
        finally:
            if self._again and not factorization.has_pivoted:  # pivoted factors are too large
                _cache.put(self._diagonals, factorization)

    def _refined(self, factorization: "_OneShotFactorization") -> Array:
        try:
            with factorization.background:
                return factorization.solve(self._b.T).T
        except LinAlgError:
            raise Declined("the matrix is singular to working precision") from None

    @property
    def _singular_condition(self) -> float:
        return max(self._factorization.conditioning.condition, SINGULAR_CONDITION)

    def _with_shifted_diagonal(self) -> Answer:
        """Solve with a matrix within 1e-12 of one that is singular to working precision.

        A shift mends a semidefinite matrix, and keeps it fast. It cannot mend one whose symbol
        winds around zero.
        """
        condition, diagonal = self._singular_condition, self._diagonals[self._n - 1].trace()
        if self._factorization.has_pivoted:
            raise Declined("a pivoted factorization is already at hand")
        matrix = self._factorization.matrix
        shift = _SHIFT * matrix.norm * (diagonal / abs(diagonal) if diagonal else 1)
        self._shifted = _OneShotFactorization(matrix.shifted(shift))
        return Answer(self._refined(self._shifted), condition)

    def _pivoted_anyway(self) -> Answer:
        solution = (self._shifted or self._factorization).solve_pivoted(self._b.T)
        return Answer(None if solution is None else solution.T, self._singular_condition)


class _OneShotFactorization(ToeplitzFactorization):
    """It tries unchecked trees too, since refinement will show whether they serve."""

    _one_shot = True

    @lazy_property
    def background(self) -> contextlib.ExitStack:
        """The work that a solve starts on a spare thread, and that must end with the solve."""
        return contextlib.ExitStack()

    def _inverse_maker(self) -> InverseMaker:
        return _OneShotInverseMaker(self)

    @property
    def has_pivoted(self) -> bool:
        return self._cache.peek("pivoted") is not None

    def pivoted_inverse(self, step: Step) -> ApproximateInverse:
        return self._cache.get("pivoted", partial(super().pivoted_inverse, step))

    def solve_pivoted(self, b: Array) -> Array | None:
        """Solve however singular the matrix is, or return None if a pivot is exactly zero."""
        matrix = self.matrix
        inverse = selector.pivoted_toeplitz_solve(matrix.n, matrix.block_size).run(
            self.pivoted_inverse
        )
        with contextlib.suppress(LinAlgError):
            return refine(matrix.matmat, inverse, b, matrix.norm, _OPTIONS.rtol)
        return None


class _OneShotInverseMaker(ToeplitzInverseMaker):
    def __init__(self, factorization: _OneShotFactorization) -> None:
        super().__init__(factorization)
        self._background = factorization.background
        self._tree: TreeFactorization | None = None  # the last that was tried

    def __call__(self, step: Step) -> ApproximateInverse:
        if step is Algorithm.UNCHECKED_TREE:
            self._background.enter_context(in_background(self._matrix.convolution))
            return self._by_tree(RTOL)
        if step is Algorithm.TIGHTER_TREE:
            # A tighter tree helps only if the first one failed through ill-conditioning.
            if self._tree is None:
                raise Declined("there is not even a looser one")
            if self._tree.conditioning.forward_error < SAFE_CONTRACTION:
                raise Declined("the first tree's tolerance was not the cause of its failure")
            return self._by_tree(MIN_RTOL)
        self._tree = None
        return super().__call__(step)

    @lazy_property
    def _entries(self) -> Entries:
        return self._matrix.as_entries()

    def _by_tree(self, goal: float) -> ApproximateInverse:
        entries = self._entries
        with serial_blas():
            hss = TreeSearch(entries, _OPTIONS._replace(rtol=goal)).unchecked()
        if hss is None:
            raise Declined("there is none")
        compressed = Compressed(hss, self._matrix.norm / entries.scale, goal)
        self._tree = TreeFactorization(TreeMatrix.from_compressed(compressed, entries, goal))
        return self._tree.as_inverse()._replace(determinant=None, slowest=SAFE_CONTRACTION)

    def _from_inaccurate(self, result: Recursion) -> ApproximateInverse:
        if not self._error < _USABLE_ERROR:
            return super()._from_inaccurate(result)
        return GohbergSemencul.from_recursion(result).as_inverse()._replace(slowest=_SLOWEST)
