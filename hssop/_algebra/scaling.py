"""The form that an expression is evaluated to: a well-scaled core between two diagonal scalings.

The scalings take up any uneven sizes of the rows and columns, which would cost a tree its accuracy.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hssop._algebra.composite import range_error
from hssop._hss.arithmetic.align import scale_rows_and_columns
from hssop._matrices.banded import BandedMatrix
from hssop._matrices.matrix import Matrix
from hssop._matrices.tree import TreeMatrix, tree_of
from hssop._runtime import checks
from hssop._runtime.arrays import EPS, Array
from hssop._runtime.norms import max_abs
from hssop._solvers.inverse import inverse_of
from hssop._structures.modification import Modification
from hssop._structures.modified_hss import ModifiedHSS

UNIT_SCALE = np.ones(())
# A band whose rows differ in size by less than this factor needs no scaling.
_EVEN = 16


def scale_factors(*factors: Array | complex, over: Array = UNIT_SCALE) -> Array:
    """Return the product of some scalings, ``over`` another, where 0 over 0 is 0.

    The result is a 0-d array if it is constant, and is real if it can be.
    """
    with np.errstate(all="ignore"):
        values = np.asarray(factors[0], np.result_type(factors[0], float))
        for factor in factors[1:]:
            values = values * factor
        if over is not UNIT_SCALE:
            values = np.where(values == 0, 0, values / over)
    if checks.first_not_finite(values := np.asarray(values)) is not None:
        raise range_error()
    if values.dtype.kind == "c" and not values.imag.any():
        values = values.real.copy()
    if values.ndim and (values[-1:] == values[:1]).all() and (values == values[:1]).all():
        return np.asarray(values[0]) if len(values) else UNIT_SCALE
    return values


def scale_at(values: Array, indices: Array) -> Array:
    """Return the entries of a scaling at some indices."""
    return values[indices] if values.ndim else values


class DiagonallyScaled(NamedTuple):
    """``diag(left) core diag(right)``. Each scaling is a vector, or a number as a 0-d array."""

    left: Array
    core: Matrix
    right: Array

    @staticmethod
    def of(core: Matrix) -> "DiagonallyScaled":
        return DiagonallyScaled(UNIT_SCALE, core, UNIT_SCALE)

    @staticmethod
    def of_diagonal(n: int, values: Array) -> "DiagonallyScaled":
        return DiagonallyScaled(
            scale_factors(values), BandedMatrix.from_diagonal(n, 1.0), UNIT_SCALE
        )

    @staticmethod
    def of_band(band: BandedMatrix) -> "DiagonallyScaled":
        """Scale a band's rows, unless its columns give a tighter bound on its determinant."""
        if band.is_diagonal:
            return DiagonallyScaled.of_diagonal(band.n, band.values[0])
        rows = band.row_sizes()
        if band.toeplitz:
            return DiagonallyScaled.of(band)
        columns, ones = band.adjoint().row_sizes(), np.ones(band.n)
        logs = [np.log(np.maximum(sizes, np.finfo(float).tiny)).sum() for sizes in (rows, columns)]
        scalings = (ones, columns) if logs[1] < logs[0] - np.log(_EVEN) else (rows, ones)
        if band.hermitian:
            scalings = np.sqrt(rows), np.sqrt(rows)
        if all(scaling.max() <= _EVEN * scaling.min() for scaling in scalings):
            return DiagonallyScaled.of(band)
        return DiagonallyScaled(
            scale_factors(scalings[0]), band.divided(*scalings), scale_factors(scalings[1])
        )

    @property
    def is_diagonal(self) -> bool:
        """Whether it is a diagonal matrix, in which case its core is the identity."""
        return isinstance(self.core, BandedMatrix) and self.core.is_diagonal

    @property
    def uniform(self) -> bool:
        """Whether both scalings are numbers."""
        return not (self.left.ndim or self.right.ndim)

    @property
    def singular(self) -> bool:
        """Whether a scaling has a zero."""
        return self.core.n > 0 and not (self.left.all() and self.right.all())

    @property
    def largest(self) -> float:
        return max_abs(self.left) * max_abs(self.right)

    def factors(self) -> Sequence[Matrix]:
        def scaling(values: Array) -> list[Matrix]:
            return (
                [BandedMatrix.from_diagonal(self.core.n, values)]
                if values.ndim or values != 1
                else []
            )

        if self.is_diagonal:
            return [BandedMatrix.from_diagonal(self.core.n, scale_factors(self.left, self.right))]
        return [*scaling(self.left), self.core, *scaling(self.right)]

    def scaled(self, alpha: complex) -> "DiagonallyScaled":
        """Return a multiple. A scaling that is a vector is left alone, so that equal ones stay
        equal.
        """
        if self.left.ndim and not self.right.ndim:
            return self._replace(right=scale_factors(self.right, alpha))
        return self._replace(left=scale_factors(self.left, alpha))

    def adjoint(self) -> "DiagonallyScaled":
        return DiagonallyScaled(
            scale_factors(self.right.conj()), self.core.adjoint(), scale_factors(self.left.conj())
        )

    def conjugate(self) -> "DiagonallyScaled":
        return DiagonallyScaled(
            scale_factors(self.left.conj()), self.core.conjugate(), scale_factors(self.right.conj())
        )

    def inverse(self) -> "DiagonallyScaled":
        core = self.core if self.is_diagonal else inverse_of(self.core)
        return DiagonallyScaled(
            scale_factors(1.0, over=self.right), core, scale_factors(1.0, over=self.left)
        )

    def restricted(self, keep: Array) -> "DiagonallyScaled":
        core = (
            BandedMatrix.from_diagonal(len(keep), 1.0)
            if self.is_diagonal
            else self.core.restricted(keep)
        )
        return DiagonallyScaled(
            scale_factors(scale_at(self.left, keep)),
            core,
            scale_factors(scale_at(self.right, keep)),
        )

    def ratio(self) -> float | None:
        """Return the real ``ratio`` with ``left == ratio * conj(right)``, or None if there is
        none.
        """
        left, right = (
            np.ravel(scaling) for scaling in np.broadcast_arrays(self.left, self.right.conj())
        )
        if not right.any():
            return None
        with np.errstate(all="ignore"):
            peak = np.abs(right).argmax()
            ratio = float((left[peak] / right[peak]).real)
            return ratio if (np.abs(left - ratio * right) <= 4 * EPS * np.abs(left)).all() else None

    def symmetric(self) -> "DiagonallyScaled | None":
        """Return it with a Hermitian core and conjugate scalings, or None if it has no such
        form.
        """
        if not self.core.hermitian or (ratio := self.ratio()) is None:
            return None
        right = scale_factors(self.right, abs(ratio) ** 0.5)
        core = self.core.scaled(-1.0) if ratio < 0 else self.core
        return DiagonallyScaled(scale_factors(right.conj()), core, right)

    def as_tree(self, needed_by: str) -> TreeMatrix:
        """Return one tree, with the scalings multiplied into its leaves."""
        tree, scalings = tree_of(self.core, needed_by), (self.left, self.right)
        alpha = scale_factors(
            UNIT_SCALE, *(scaling for scaling in scalings if not scaling.ndim)
        ).item()
        if self.uniform and alpha == 1:
            return tree
        matrix = replace(tree.data, hss=tree.data.hss.single_stage())
        matrix = matrix if alpha == 1 else matrix.scaled(alpha)
        accuracy = tree.accuracy.scaled(self.largest)
        if self.uniform:
            return TreeMatrix(matrix, accuracy, tree.hss_block_size)
        hss = scale_rows_and_columns(
            matrix.hss, *(matrix.scatter(scaling) if scaling.ndim else None for scaling in scalings)
        )
        if (diagonal := matrix.added_diagonal) is not None:
            diagonal = np.full(
                matrix.n,
                scale_factors(diagonal, *(scaling for scaling in scalings if scaling.ndim)),
            )
        hermitian = matrix.hss_is_hermitian and np.array_equal(self.left, self.right.conj())
        return TreeMatrix(
            ModifiedHSS(hss, hermitian, Modification(matrix.keep, diagonal)), accuracy
        )
