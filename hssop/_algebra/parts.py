"""A combined matrix: a well-scaled core between two diagonals, which take up its bad scaling."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hssop._algebra.banded import Banded
from hssop._algebra.composite import overflow
from hssop._backend import Backend
from hssop._core import checks
from hssop._core.form import EPS, Array
from hssop._core.matrix import Matrix
from hssop._core.norm import max_abs
from hssop._factor.align import weighed
from hssop._tree import Tree

ONE = np.ones(())
_EVEN = 16  # a band whose rows differ in size by less than this needs no weights


def weights(*factors: Array | complex, over: Array = ONE) -> Array:
    """Their product, with 0 over 0 as 0: a number if it is constant, and real if it can be."""
    with np.errstate(all="ignore"):
        values = np.asarray(factors[0], np.result_type(factors[0], float))
        for factor in factors[1:]:
            values = values * factor
        if over is not ONE:
            values = np.where(values == 0, 0, values / over)
    if checks.first_not_finite(values := np.asarray(values)) is not None:
        raise overflow()
    if values.dtype.kind == "c" and not values.imag.any():
        values = values.real.copy()
    if values.ndim and (values[-1:] == values[:1]).all() and (values == values[:1]).all():
        return np.asarray(values[0]) if len(values) else ONE
    return values


def at(values: Array, indices: Array) -> Array:
    """Some of a vector of weights."""
    return values[indices] if values.ndim else values


class Parts(NamedTuple):
    """``diag(left) core diag(right)``. Each side is a vector, or a number as a 0-d array."""

    left: Array
    core: Backend
    right: Array

    @staticmethod
    def of(core: Backend) -> "Parts":
        return Parts(ONE, core, ONE)

    @staticmethod
    def of_diagonal(n: int, values: Array) -> "Parts":
        return Parts(weights(values), Banded.diagonal_of(n, 1.0), ONE)

    @staticmethod
    def of_band(band: Banded) -> "Parts":
        """The weights go on its rows, unless its columns bound its determinant more tightly."""
        if band.is_diagonal:
            return Parts.of_diagonal(band.n, band.values[0])
        rows = band.row_sizes()
        if band.toeplitz:
            return Parts.of(band)
        columns, ones = band.adjoint().row_sizes(), np.ones(band.n)
        logs = [np.log(np.maximum(sizes, np.finfo(float).tiny)).sum() for sizes in (rows, columns)]
        sides = (ones, columns) if logs[1] < logs[0] - np.log(_EVEN) else (rows, ones)
        if band.hermitian:
            sides = np.sqrt(rows), np.sqrt(rows)
        if all(side.max() <= _EVEN * side.min() for side in sides):
            return Parts.of(band)
        return Parts(weights(sides[0]), band.divided(*sides), weights(sides[1]))

    @property
    def is_diagonal(self) -> bool:
        """Then its core is the identity."""
        return isinstance(self.core, Banded) and self.core.is_diagonal

    @property
    def uniform(self) -> bool:
        """Whether both sides are numbers."""
        return not (self.left.ndim or self.right.ndim)

    @property
    def singular(self) -> bool:
        """By its sides alone."""
        return self.core.n > 0 and not (self.left.all() and self.right.all())

    @property
    def largest(self) -> float:
        return max_abs(self.left) * max_abs(self.right)

    def factors(self) -> Sequence[Backend]:
        def side(values: Array) -> list[Backend]:
            return [Banded.diagonal_of(self.core.n, values)] if values.ndim or values != 1 else []

        if self.is_diagonal:
            return [Banded.diagonal_of(self.core.n, weights(self.left, self.right))]
        return [*side(self.left), self.core, *side(self.right)]

    def scaled(self, alpha: complex) -> "Parts":
        """A side that is a vector is spared, so that equal vectors stay equal."""
        if self.left.ndim and not self.right.ndim:
            return self._replace(right=weights(self.right, alpha))
        return self._replace(left=weights(self.left, alpha))

    def adjoint(self) -> "Parts":
        return Parts(weights(self.right.conj()), self.core.adjoint(), weights(self.left.conj()))

    def conjugate(self) -> "Parts":
        return Parts(weights(self.left.conj()), self.core.conjugate(), weights(self.right.conj()))

    def inverse(self) -> "Parts":
        core = self.core if self.is_diagonal else self.core.inverse()
        return Parts(weights(1.0, over=self.right), core, weights(1.0, over=self.left))

    def restricted(self, keep: Array) -> "Parts":
        core = (
            Banded.diagonal_of(len(keep), 1.0) if self.is_diagonal else self.core.restricted(keep)
        )
        return Parts(weights(at(self.left, keep)), core, weights(at(self.right, keep)))

    def ratio(self) -> float | None:
        """The real number that the left side is the conjugate of the right times, if any is."""
        left, right = (np.ravel(side) for side in np.broadcast_arrays(self.left, self.right.conj()))
        if not right.any():
            return None
        with np.errstate(all="ignore"):
            peak = np.abs(right).argmax()
            ratio = float((left[peak] / right[peak]).real)
            return ratio if (np.abs(left - ratio * right) <= 4 * EPS * np.abs(left)).all() else None

    def symmetric(self) -> "Parts | None":
        """With a Hermitian core, and sides that are each other's conjugates; if it has such."""
        if not self.core.hermitian or (ratio := self.ratio()) is None:
            return None
        right = weights(self.right, abs(ratio) ** 0.5)
        core = self.core.scaled(-1.0) if ratio < 0 else self.core
        return Parts(weights(right.conj()), core, right)

    def tree(self, wanted_by: str) -> Tree:
        """With the sides worked in."""
        tree, sides = self.core.tree(wanted_by), (self.left, self.right)
        alpha = weights(ONE, *(side for side in sides if not side.ndim)).item()
        if self.uniform and alpha == 1:
            return tree
        matrix = replace(tree.matrix, form=tree.matrix.form.plain())
        matrix = matrix if alpha == 1 else matrix.scaled(alpha)
        accuracy = tree.accuracy.scaled(self.largest)
        if self.uniform:
            return Tree(matrix, accuracy, tree.form_is_toeplitz)
        form = weighed(matrix.form, *(matrix.spread(side) if side.ndim else None for side in sides))
        if (extra := matrix.extra) is not None:
            extra = np.full(matrix.n, weights(extra, *(side for side in sides if side.ndim)))
        hermitian = matrix.form_is_hermitian and np.array_equal(self.left, self.right.conj())
        return Tree(Matrix(form, hermitian, matrix.keep, extra), accuracy)
