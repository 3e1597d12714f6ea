"""The factorization of an exact Toeplitz matrix with gaps or an added diagonal.

It follows `selector.modified_toeplitz_solve` and `selector.modified_toeplitz_determinant`. The
*enclosing* matrix is the smallest Toeplitz matrix that has all the indices that are kept.
"""

import functools
from functools import partial

import numpy as np

from hssop._dispatch import selector
from hssop._dispatch.plan import AccurateTree, Algorithm, Declined, Iteration, Plan, Step
from hssop._matrices.implicit import ModifiedMatrix
from hssop._matrices.toeplitz import ToeplitzMatrix
from hssop._runtime.arrays import Array
from hssop._runtime.norms import norm2
from hssop._runtime.probes import probe_vector
from hssop._solvers import krylov
from hssop._solvers.pattern import pattern_of
from hssop._solvers.refined import InverseMaker
from hssop._solvers.toeplitz import ToeplitzFactorization
from hssop._solvers.tree import TreeFactorization
from hssop._solvers.unstructured import UnstructuredFactorization
from hssop._structures.accuracy import SMALL_FORWARD_ERROR, TRUSTED_BACKWARD_ERROR, Determinant
from hssop._structures.approximate_inverse import ApproximateInverse
from hssop._structures.modification import Grid, Modification
from hssop._toeplitz.banded import band_inverse, band_problem
from hssop._toeplitz.block_tridiagonal import block_tridiagonal_inverse
from hssop._toeplitz.capacitance import Capacitance
from hssop._toeplitz.circulant import circulant_inverse, least_eigenvalue_bound

_NUDGE = 1e-8  # a shift of this fraction of the norm makes a singular preconditioner invertible
# The rounding in its products keeps one iteration on the capacitance matrix from gaining much more.
_CAPACITANCE_REDUCTION = 1e-12

Shift = complex | tuple[complex, ...]  # of the diagonal: for all the channels, or for each


class ModifiedToeplitzFactorization(UnstructuredFactorization[ModifiedMatrix]):
    """For a `ModifiedMatrix` whose base is a `ToeplitzMatrix`."""

    _needed_by = "solve, on which iteration has stalled,"

    @property
    def _base(self) -> ToeplitzMatrix:
        assert isinstance(self.matrix.base, ToeplitzMatrix)
        return self.matrix.base

    @property
    def grid(self) -> Grid:
        """That of the enclosing matrix, within the base."""
        on_grid, base = self.matrix.modification.on_coarsest_grid, self._base
        return self._cache.get("grid", lambda: on_grid(base.n, base.block_size))

    @property
    def pattern(self) -> selector.Pattern:
        matrix, base = self.matrix, self._base
        facts = (
            base.bandwidths,
            matrix.hermitian,
            matrix.words,
            matrix.modification.diagonal is not None,
            base.block_size,
        )
        return self._cache.get("pattern", lambda: pattern_of(base.n, self.grid, *facts))

    @property
    def enclosing(self) -> ToeplitzMatrix:
        return self._cache.get("enclosing", lambda: self._base.submatrix(self.grid))

    def _shifted(self, shift: Shift) -> ToeplitzFactorization:
        """Return the factorization of the enclosing matrix with its diagonal shifted."""
        if not np.any(shift):
            return ToeplitzFactorization(self.enclosing)
        values = np.array(shift)
        shifted = self._cache.get(("shifted", shift), lambda: self.enclosing.shifted(values))
        return ToeplitzFactorization(shifted)

    # Definiteness. The matrix is at least the enclosing one plus the least of the diagonal.

    @property
    def _least_added(self) -> float:
        diagonal = self.matrix.modification.diagonal
        return 0.0 if diagonal is None or not self.matrix.n else float(diagonal.real.min())

    @property
    def _circulant_bound(self) -> float:
        """A bound on the inverse's norm, which is finite if the embedding is definite."""

        def bound() -> float:
            if not (self.matrix.hermitian and self.matrix.n and self.enclosing.toeplitz):
                return np.inf
            least = least_eigenvalue_bound(self.enclosing.band[0], self.enclosing.n)
            least += self._least_added
            return 1 / least if least > 0 else np.inf

        return self._cache.get("circulant bound", bound)

    def is_definite(self) -> bool:
        """A direct solver may have shown it. The other tests are sufficient, but not necessary."""
        solver = self._cache.peek("solver")
        if solver is not None and solver.inverse is not None and solver.inverse.definite:
            return True
        return self._circulant_bound < np.inf or self._is_definite_after(0.0)

    def _is_definite_after(self, shift: float) -> bool:
        return self.matrix.hermitian and self._shifted(self._least_added + shift).is_definite()

    def _is_safely_definite(self) -> bool:
        """Return whether the Schur algorithm shows it to be definite, and far from singular."""
        below = self._shifted(self._least_added)
        return (
            self._is_definite_after(0.0) and below.conditioning.forward_error < SMALL_FORWARD_ERROR
        )

    def _bound(self) -> float:
        """Bound the inverse's norm, if the matrix is known to be definite."""
        if self._circulant_bound < np.inf or not self._is_safely_definite():
            return self._circulant_bound
        below = self._shifted(self._least_added)
        return below.conditioning.condition / below.matrix.norm

    # Solves.

    def _solve_plan(self) -> Plan:
        diagonal = self.matrix.modification.diagonal
        sizes = np.zeros(1) if diagonal is None or not self.matrix.n else np.abs(diagonal)
        span = float(sizes.min()), float(sizes.max())
        return selector.modified_toeplitz_solve(self.pattern, diagonal_range=span)

    def factor_directly(self) -> None:
        known = self._cache.peek("solver")
        if known is None or known.rest is not None:
            plan = selector.modified_toeplitz_factors(self.pattern)
            found = self._cache.get("direct solver", partial(self._run, plan))
            if found.inverse is not None or found.determinant is not None:
                self._cache.put("solver", found)

    def _inverse_maker(self) -> InverseMaker:
        by_blocks = functools.cache(self._block_tridiagonal)

        def make(step: Step) -> ApproximateInverse:
            if isinstance(step, Iteration):
                if step.by is Algorithm.CAPACITANCE_CG:
                    return self._by_capacitance_cg(step)
                blocks = step.by is Algorithm.BLOCK_TRIDIAGONAL
                return self._iteration(step, by_blocks() if blocks else self._preconditioner(step))
            if step is Algorithm.CAPACITANCE:
                return self.capacitance.as_inverse()._replace(determinant=None)
            if step is Algorithm.BANDED:
                return self._by_band()
            if isinstance(step, AccurateTree):
                return self._accurate_tree(step).as_inverse()
            return self._dense_or_tree(step)

        return make

    def _accurate_tree(self, step: AccurateTree) -> TreeFactorization:
        if not self._base.has_accurate_tree(step.max_rank):
            raise Declined("there is none")
        return TreeFactorization(self.matrix.as_tree("solve"))

    def _by_band(self) -> ApproximateInverse:
        whole, diagonal = self.enclosing, self.matrix.modification.diagonal
        problem = band_problem(whole.band, self.grid.positions, diagonal, whole.block_size)
        inverse = band_inverse(problem, *self.pattern.bandwidths, self.matrix.hermitian)
        return inverse._replace(bound=self._circulant_bound) if inverse.definite else inverse

    @property
    def capacitance(self) -> Capacitance:
        """That of the enclosing matrix, with no diagonal added."""
        return self._capacitance_after(0.0)

    @property
    def known_capacitance(self) -> Capacitance | None:
        """`capacitance` if it has been made already, or else None."""
        known: Capacitance | None = self._cache.peek(("capacitance", 0.0))
        return known

    def _capacitance_after(self, shift: Shift) -> Capacitance:
        whole = _invertible(self._shifted(shift))
        return self._cache.get(
            ("capacitance", shift),
            lambda: Capacitance(whole.gohberg_semencul, self.grid.positions, whole.is_definite()),
        )

    def _by_capacitance_cg(self, limits: Iteration) -> ApproximateInverse:
        if not self._is_definite_after(0.0):
            raise Declined("the enclosing Toeplitz matrix is not positive definite")
        capacitance = self.capacitance
        near = capacitance.preconditioner()
        iteration = krylov.Krylov(capacitance.matmat, near.matmat, self.matrix.dtype, limits)
        gain = self.matrix.typical_gain

        def reduce(b: Array, reduction: float) -> Array:
            def solve(at_gaps: Array) -> Array:
                # What is left at the gaps reaches the residual through the whole matrix.
                needed = reduction * norm2(b) / gain / (norm2(at_gaps) or 1.0)
                return iteration.cg(
                    at_gaps, min(max(needed, _CAPACITANCE_REDUCTION), reduction**0.5)
                )

            return capacitance.solve_kept(b, solve)

        return krylov.as_inverse(reduce, capacitance, near)._replace(bound=self._bound())

    def _iteration(self, limits: Iteration, near: ApproximateInverse) -> ApproximateInverse:
        matrix, scale = self.matrix, self.matrix.rounding_scale
        bound = self._bound()
        definite = bound < np.inf or self._is_definite_after(_NUDGE * scale)
        method = selector.krylov_method(matrix.n, definite=definite).choice()
        # The matrix keeps the iteration, which must not refer back to it.
        product = partial(matrix.modification.matmat, self._base.matmat, self._base.n, layout="F")
        iteration = krylov.Krylov(product, near.matmat, matrix.dtype, limits, matrix.typical_gain)
        reduce = iteration.cg if method is Algorithm.CG else iteration.gmres
        return krylov.as_inverse(reduce, near)._replace(bound=bound)

    def _block_tridiagonal(self) -> ApproximateInverse:
        diagonal = self.matrix.modification.diagonal
        diagonal = np.zeros(self.matrix.n) if diagonal is None else diagonal
        nudge = _NUDGE**1.5 * self.matrix.rounding_scale
        return block_tridiagonal_inverse(self.enclosing.at, self.grid.positions, diagonal + nudge)

    def _preconditioner(self, step: Iteration) -> ApproximateInverse:
        """Make one that takes the diagonal to be constant in each channel."""
        diagonal, order, q = self.matrix.modification.diagonal, self.grid.order, self.pattern.q
        shift: Shift = 0j
        if diagonal is not None:
            own = [diagonal[self.grid.positions % q == channel] for channel in range(q)]
            medians = tuple(complex(np.median(d.real), np.median(d.imag)) for d in own)
            shift = medians if q > 1 else medians[0]
        kept = Modification(self.grid.positions if self.pattern.gaps else None)
        if step.by is Algorithm.CIRCULANT_INVERSE:
            if self._circulant_bound == np.inf:
                raise Declined("the embedding is not positive definite")
            circulant = circulant_inverse(
                self.enclosing.band[0], order, np.array(shift).real.item()
            )
            return ApproximateInverse(
                partial(kept.matmat, circulant.matmat, order, layout="F"), [circulant]
            )
        if not (np.any(shift) or self._is_safely_definite()):
            shift = _NUDGE * self.matrix.rounding_scale
        near = self._shifted(shift)
        if not (selector.affords_pivoting(step, order, self.matrix.words, q) or near.is_definite()):
            raise Declined("the Toeplitz matrix may need pivoting, which would cost too much")
        if step.by is Algorithm.CAPACITANCE:
            return self._capacitance_after(shift).as_inverse()
        inverse = _invertible(near).solver.inverse
        assert inverse is not None
        return ApproximateInverse(
            partial(kept.matmat, inverse.matmat, order, layout="F"), [inverse]
        )

    # Determinants.

    def _determinant_plan(self) -> Plan:
        return selector.modified_toeplitz_determinant(self.pattern)

    def determinant(self) -> Determinant:
        self.factor_directly()
        return super().determinant()

    def _determinant_by(self, step: Step) -> Determinant:
        if step is Algorithm.CAPACITANCE:
            sign, logdet = self.accurate_capacitance().factors.determinant()
            whole = ToeplitzFactorization(self.enclosing).determinant()
            return Determinant(sign * whole.sign, logdet + whole.logdet)
        if isinstance(step, AccurateTree):
            return self._accurate_tree(step).factors.determinant
        if step is Algorithm.BANDED:
            found = self._by_band().determinant
            assert found is not None
            return found
        return super()._determinant_by(step)

    def accurate_capacitance(self) -> Capacitance:
        """Return `capacitance`, or decline unless it solves accurately with no refinement."""
        matrix, capacitance = self.matrix, self.capacitance

        def is_accurate() -> bool:
            with np.errstate(all="ignore"):
                x = capacitance.as_inverse().matmat(b := probe_vector(matrix.n))
                allowed = TRUSTED_BACKWARD_ERROR * matrix.rounding_scale * norm2(x)
                return norm2(b - matrix.matmat(x)) <= allowed < np.inf

        if not self._cache.get("accurate capacitance", is_accurate):
            raise Declined("it has lost digits")
        return capacitance


def _invertible(factorization: ToeplitzFactorization) -> ToeplitzFactorization:
    if factorization.conditioning.singular:
        raise Declined("the enclosing Toeplitz matrix is singular")
    return factorization
