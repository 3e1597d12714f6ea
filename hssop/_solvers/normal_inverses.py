"""The approximate inverses of ``Bᴴ B + damp² I`` that each kind of matrix ``B`` has.

They precondition both least squares and the solves with a Gram matrix.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import LinAlgError

from hssop._dispatch import selector
from hssop._dispatch.costs import Cost
from hssop._dispatch.plan import Algorithm, Declined, Iteration
from hssop._entries.block_entries import entries_of
from hssop._entries.given import GivenBlocks
from hssop._grid.deconvolution import circulant_inverse, frame_size, framed_inverse
from hssop._grid.skeletons import Tolerance
from hssop._hss.build.options import TreeOptions
from hssop._hss.factor.augmented import augmented_inverse
from hssop._matrices.banded import BandedMatrix
from hssop._matrices.gram import GramMatrix
from hssop._matrices.grid import GridMatrix
from hssop._matrices.matrix import Matrix
from hssop._matrices.rectangle import RectangleMatrix
from hssop._matrices.submatrix import Submatrix
from hssop._matrices.toeplitz import ToeplitzMatrix
from hssop._matrices.tree import tree_of
from hssop._runtime.arrays import Array, by_rows
from hssop._runtime.memo import lazy_property
from hssop._solvers.factorization import Factorization
from hssop._solvers.rectangles import corner_of
from hssop._structures.approximate_inverse import ApproximateInverse
from hssop._structures.modification import Modification
from hssop._structures.selection import as_index
from hssop._toeplitz.autocorrelation import autocorrelation_inverse
from hssop._toeplitz.cauchy_rectangle import cauchy_rectangle_inverse

_FLOOR = 10  # a factorization's damping is at least this many times its error
# Past this many times the least singular value, a damping is too large to leave out of a solve.
_UNSHIFTED = 1000


class NormalInverses:
    """Makes the preconditioner for each `Iteration` of the plans for that matrix."""

    def __init__(
        self, matrix: Matrix, damp: float, factorize: Callable[[Matrix], Factorization[Matrix]]
    ) -> None:
        self._damp, self._norm, self._factorize = damp, matrix.norm, factorize
        self._weight, factors = 1.0, matrix.as_product()
        self._weighted = (
            len(factors) == 2 and isinstance(factors[0], BandedMatrix) and factors[0].is_diagonal
        )
        # Weights on the rows are replaced by their mean, in the preconditioners that allow that.
        self._core, self._order = _in_order(factors[1] if self._weighted else matrix)
        if self._weighted:
            self._weight = float(np.mean(np.abs(factors[0].diagonal()) ** 2)) ** 0.5 or 1.0
        self._matrix = matrix

    @lazy_property
    def _nearby(self) -> tuple[Matrix, Modification]:
        """A matrix and its gaps that are like the core, with any diagonal taken as its median."""
        base, (keep, diagonal) = self._core.unmodified()
        if diagonal is not None and base.absorbs_shift:
            median = diagonal[np.argsort(np.abs(diagonal))[len(diagonal) // 2]]
            base = base.add_diagonal(median.item())
        return base, Modification(keep)

    def problem(self) -> selector.NormalProblem:
        matrix, core, exact = self._matrix, self._core, not self._weighted
        (base, modification), (rows, columns) = core.unmodified(), matrix.shape
        facts = selector.NormalProblem(
            rows, columns, matrix.full_order, matrix.words, self._damp / (self._norm or 1.0)
        )
        if isinstance(base, GridMatrix):
            plain = exact and modification.diagonal is None
            return facts._replace(
                nearby=Algorithm.FAST_TRANSFORM, grid=base.table.grid,
                separable=exact and modification.is_empty and base.table.factors is not None,
                frame=frame_size(base.table, columns) if plain else 0,
                shifted=self._cost_of_shifted(base) if exact and core.hermitian else None,
            )  # fmt: skip
        square = core.base if isinstance(core, Submatrix) else core
        searchable = core.block_shape is not None or isinstance(base, ToeplitzMatrix)
        return facts._replace(
            nearby=Algorithm.CG if base.block_shape is None else Algorithm.AUTOCORRELATION,
            block_shape=core.block_shape if exact else None,
            has_tree=exact and square.method == "hss" and not square.treeless,
            may_have_tree=exact and searchable,
        )

    def _cost_of_shifted(self, base: GridMatrix) -> Cost | None:
        if not (self._damp and selector.estimates_skeletons(self._core.n)):
            return None
        tolerance = Tolerance(selector.loose_tolerance(self._damp / base.norm), False)
        return base.trees.least_cost(self._core.unmodified()[1], tolerance)

    def __call__(self, step: Iteration) -> ApproximateInverse:
        try:
            if step.by is Algorithm.SHIFTED_SOLVES:
                return self._by_solves()
            inverse = self._for_core(step)
        except (LinAlgError, MemoryError) as refusal:
            raise Declined(str(refusal)) from None
        matmat, order = inverse.matmat, self._order
        return inverse._replace(matmat=lambda s: matmat(s[order])[order])

    def _for_core(self, step: Iteration) -> ApproximateInverse:
        damp = max(self._damp, _FLOOR * step.tolerance * self._norm) / self._weight
        if step.by is Algorithm.CG:
            return ApproximateInverse(np.copy)
        if step.by is Algorithm.AUGMENTED_TREE:
            return self._by_tree(step.max_rank, damp)
        base, gaps = self._nearby
        if isinstance(base, GridMatrix):
            make = framed_inverse if step.by is Algorithm.CAPACITANCE else circulant_inverse
            return make(base.table, gaps, damp)
        exact, order = RectangleMatrix.of(base), base.shape[1]
        if step.by is Algorithm.CAUCHY_LIKE:
            return cauchy_rectangle_inverse(exact.by_lag, exact.times[1], damp, step.tolerance)
        whole = autocorrelation_inverse(exact.by_lag, exact.times[1], damp)
        return whole._replace(matmat=lambda s: gaps.matmat(whole.matmat, order, s, "F"))

    def _by_tree(self, max_rank: int, damp: float) -> ApproximateInverse:
        """Use the core's own tree, or else one that is found within that rank."""
        core = self._core
        if max_rank:
            core = _in_square(core)
            square = (core.base if isinstance(core, Submatrix) else core).unmodified()[0]
            if not (isinstance(square, ToeplitzMatrix) and square.has_accurate_tree(max_rank)):
                raise Declined("there is none")
        whole = core.base if isinstance(core, Submatrix) else core
        tree, rows = tree_of(whole, "lstsq"), np.arange(whole.n)
        columns = rows
        if isinstance(core, Submatrix):
            rows, columns = rows[as_index(core.rows)], rows[as_index(core.columns)]
        return augmented_inverse(tree.data, rows, columns, tree.magnitude, damp)

    def _by_solves(self) -> ApproximateInverse:
        """Solve with a square ``S`` and with its adjoint, where ``Sᴴ S`` is nearly what is wanted.

        That is exact for a Hermitian matrix plus ``i damp``, and within a factor of 2 for a
        semidefinite one plus ``damp``. Any other serves as it is, if the damping is small enough.
        """
        matrix, damp = self._matrix, self._damp
        matrix = matrix.simplified() if matrix.on_grid else matrix
        shifted, real = matrix, matrix.dtype.kind != "c"
        if isinstance(matrix, GramMatrix):
            shifted = GramMatrix(
                matrix.factor, matrix.shift + damp / abs(matrix.scale), matrix.scale
            )
        elif matrix.hermitian and matrix.unmodified()[0].absorbs_shift:
            shifted = matrix.add_diagonal(1j * damp)
        first, second = self._factorize(shifted), self._factorize(shifted.adjoint())
        first.conditioning.require_invertible()
        if shifted is matrix and damp * first.conditioning.condition > _UNSHIFTED * self._norm:
            raise Declined("the damping is far above the least singular value")

        def matmat(s: Array) -> Array:
            try:
                if real and shifted.dtype.kind == "c":  # one solve has both partial fractions
                    return by_rows(lambda rows: first.solve(rows.T).imag.T / -damp, s, matrix.dtype)
                return first.solve(second.solve(s))
            except (LinAlgError, MemoryError) as refusal:
                raise Declined(str(refusal)) from None

        return ApproximateInverse(matmat, [first.matrix, second.matrix])


def _in_order(matrix: Matrix) -> tuple[Matrix, slice]:
    """Return a matrix in its plainest form, and the slice that puts its columns in that order."""
    if isinstance(matrix, Submatrix):
        return matrix.in_order(), matrix.reversals[1]
    return matrix.simplified() if matrix.on_grid else matrix, slice(None)


def _in_square(matrix: Matrix) -> Matrix:
    """Return an exact matrix as all or part of a square one that may have a tree."""
    if isinstance(matrix.unmodified()[0], ToeplitzMatrix):
        return matrix
    exact = RectangleMatrix.of(matrix)
    above = exact.times[1] - 1
    sources = {"c": exact.by_lag[above:], "r": exact.by_lag[above::-1]}
    entries = entries_of(GivenBlocks(dict(sources), exact.times, exact.block_shape).enclosing())
    return corner_of(ToeplitzMatrix.build(entries, TreeOptions()), exact.times, exact.block_shape)
