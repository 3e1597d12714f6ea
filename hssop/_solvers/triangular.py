"""The factorization of a triangular Toeplitz matrix, of scalars or blocks, with any modification.

It is its own factorization, and is singular only if its diagonal has a zero. Its condition number
can be vast while a solution is accurate, so each solution is judged for itself.
"""

from functools import partial

import numpy as np

from hssop._dispatch import selector
from hssop._matrices.matrix import Matrix
from hssop._matrices.toeplitz import ToeplitzMatrix
from hssop._runtime.arrays import EPS, Array, adjoint, by_rows
from hssop._runtime.norms import max_abs, norm2
from hssop._runtime.probes import probe_vector
from hssop._solvers.factorization import Factorization
from hssop._structures.accuracy import Conditioning, Determinant, determinant_from_pivots
from hssop._structures.first_columns import to_blocks
from hssop._toeplitz.block_substitution import DiagonalBlocks, substitute_blocks
from hssop._toeplitz.substitution import inverse_norm, substitute

# One random perturbation can understate the effect of the true rounding errors by this factor.
_MARGIN = 10
_GROUPS = 200  # so many that a kernel within float64's range grows little within one


class TriangularFactorization(Factorization[Matrix]):
    """For a `ToeplitzMatrix`, or a `ModifiedMatrix` of one."""

    def __init__(self, matrix: Matrix) -> None:
        super().__init__(matrix)
        base, self._modification = matrix.unmodified()
        assert isinstance(base, ToeplitzMatrix)
        self._order, self._upper = base.n, base.bandwidths[1] > 0
        self._column = base.band[-1].conj() if self._upper else base.band[0]
        added = self._modification.diagonal
        self._diagonal = self._column[:1] if added is None else self._column[0] + added

    def _substitute(self, b: Array) -> Array:
        dtype, modification, order = self.matrix.dtype, self._modification, -1 if self._upper else 1
        reciprocals = np.asarray(1 / self._diagonal, dtype)
        if modification.keep is not None:
            reciprocals = modification.scatter(np.broadcast_to(reciprocals, len(b)), self._order)

        def solve_rows(rows: Array) -> Array:
            x = np.array(rows[:, ::order], order="C")
            substitute(np.asarray(self._column, dtype), reciprocals[::order], x)
            return x[:, ::order]

        with np.errstate(all="ignore"):
            x = by_rows(solve_rows, modification.scatter(b, self._order, "F"), dtype)
        return modification.gather(x)

    @property
    def _is_singular(self) -> bool:
        return not self._diagonal.all()

    def _terms(self, sizes: Array) -> Array:
        """Bound the terms of each equation, given the sizes of the entries of some solutions."""
        order = -1 if self._upper else 1
        return _sizes_of_terms(self._column, sizes[::order])[::order]

    def solve(self, b: Array) -> Array:
        self.conditioning.require_invertible()
        return self._substitute(b)

    @property
    def conditioning(self) -> Conditioning:
        return self._cache.get("conditioning", self._estimate_conditioning)

    def _estimate_conditioning(self) -> Conditioning:
        selector.substitution(self.matrix.n).choice()
        if self._is_singular:
            return Conditioning(np.inf, np.inf)
        with np.errstate(all="ignore"):
            scale = self.matrix.rounding_scale
            if self.matrix.toeplitz:
                gain = inverse_norm(self._column, self._order)
            else:  # this is about the Frobenius norm
                gain = norm2(self._substitute(probe_vector(self.matrix.n)))
        gain = gain if gain < np.inf else np.inf
        return Conditioning(
            gain * scale, gain * (self.matrix.accuracy.error + 2 * EPS * scale), True
        )

    def conditioning_for(self, b: Array, x: Array) -> Conditioning:
        """Solve for random errors in each equation, of the size of the rounding in its terms."""
        modification, (norm, error, _) = self._modification, self.matrix.accuracy
        with np.errstate(all="ignore"):
            peaks = np.abs(x).max(axis=0)
            sizes = modification.scatter(np.abs(x) / np.where(peaks > 0, peaks, 1), self._order)
            terms = modification.gather(self._terms(sizes))
            errors = self._substitute(error / norm * terms * probe_vector(len(x)))
        condition, bound, _ = self.conditioning
        error = _MARGIN * max_abs(errors)
        return Conditioning(condition, min(bound, error) if error < np.inf else bound, True)

    def determinant(self) -> Determinant:
        if self._is_singular:
            return Determinant(0.0, -np.inf)
        pivots = np.broadcast_to(self._diagonal, self.matrix.n)
        return determinant_from_pivots(pivots, real=self.matrix.dtype.kind != "c")

    def inverse_diagonal(self) -> Array:
        return np.full(self.matrix.n, 1 / self._diagonal, self.matrix.dtype)


class BlockTriangularFactorization(TriangularFactorization):
    """The same for blocks, whose diagonal blocks may be full."""

    def __init__(self, matrix: Matrix) -> None:
        Factorization.__init__(self, matrix)
        base, self._modification = matrix.unmodified()
        assert isinstance(base, ToeplitzMatrix)
        self._order, self._upper, self._base = base.n, base.off_block_bandwidths[1] > 0, base

    @property
    def _blocks(self) -> Array:
        """The first block column of the lower triangle that it is, if need be in reversed time."""

        def find() -> Array:
            blocks = to_blocks(self._base.band, self._base.block_size, self._order)
            return np.asarray(adjoint(blocks[-1]) if self._upper else blocks[0], self.matrix.dtype)

        return self._cache.get("blocks", find)

    def _by_time(self, values: Array) -> Array:
        """Reshape rows for all of the base's indices, in the order of substitution."""
        return values.reshape(-1, self._base.block_size, *values.shape[1:])[:: 1 - 2 * self._upper]

    @property
    def _factors(self) -> DiagonalBlocks:
        def factor() -> DiagonalBlocks:
            (keep, added), blocks, present = self._modification, self._blocks[:1], None
            scatter = partial(self._modification.scatter, base_order=self._order)
            if keep is not None:
                present = self._by_time(scatter(np.ones(len(keep), bool)))
            if added is not None:
                blocks = blocks + self._by_time(scatter(added))[:, None] * np.eye(blocks.shape[1])
            return DiagonalBlocks(blocks, present)

        return self._cache.get("diagonal blocks", factor)

    def _substitute(self, b: Array) -> Array:
        def solve_rows(rows: Array) -> Array:
            x = np.array(self._by_time(rows.T).reshape(rows.T.shape).T, order="C")
            substitute_blocks(self._blocks, self._factors, x)
            return self._by_time(x.T).reshape(rows.T.shape).T

        b = self._modification.scatter(b, self._order, "F")
        with np.errstate(all="ignore"):
            return self._modification.gather(
                by_rows(solve_rows, b, self.matrix.dtype) if b.size else b
            )

    @property
    def _is_singular(self) -> bool:
        return self._factors.singular

    def _terms(self, sizes: Array) -> Array:
        by_time = self._by_time(sizes)
        terms = _sizes_of_terms(np.abs(self._blocks).sum(axis=2).max(axis=1), by_time.max(axis=1))
        return terms[:: 1 - 2 * self._upper].repeat(by_time.shape[1], axis=0)

    def determinant(self) -> Determinant:
        return self._factors.determinant(self._order // self._base.block_size)

    def inverse_diagonal(self) -> Array:
        values = self._factors.inverse_diagonal()[:: 1 - 2 * self._upper]
        return self._modification.gather(np.resize(values, self._order))


def triangular_factorization(matrix: Matrix) -> TriangularFactorization:
    scalars = matrix.unmodified()[0].toeplitz
    return TriangularFactorization(matrix) if scalars else BlockTriangularFactorization(matrix)


def _sizes_of_terms(column: Array, sizes: Array) -> Array:
    """Bound the root sum of squares of each equation's terms, where an FFT would only give noise.

    The lags are taken in groups, and each entry of the solution as the largest so far.
    """
    n, envelope, terms = len(sizes), np.maximum.accumulate(sizes), np.zeros(sizes.shape)
    step = -(-len(column) // _GROUPS)
    for lag in range(0, len(column), step):
        terms[lag:] += norm2(column[lag : lag + step]) * envelope[: n - lag]
    return terms
