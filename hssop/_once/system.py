"""One system of any size and condition, by the eliminations that the operators use."""

import contextlib
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import LinAlgError

from hssop._build.options import Options
from hssop._build.search import Built, Search
from hssop._core.accuracy import ROUNDING, SINGULAR
from hssop._core.blas import serial_blas
from hssop._core.errors import log
from hssop._core.form import EPS, Array
from hssop._core.threads import start_in_background
from hssop._fft.implicit import tree_way
from hssop._fft.refine import CONTRACTION, Way, refined
from hssop._fft.stable import DENSE, lu_in_place
from hssop._fft.toeplitz import Toeplitz
from hssop._fft.ways import ways
from hssop._once.shelf import Shelf
from hssop._tree import Tree

_OPTIONS = Options(rtol=5e-13, leaf_size=64)
_SHIFT = 2e-13  # of the norm: with rtol, it leaves a backward error below 1e-12
_TREE = 24_000  # the order from which a tree of low rank is quicker than Schur's recursion
_GOALS = 1e-12, ROUNDING  # of a tree; the second is for a matrix too ill-conditioned for the first

_shelf: Shelf["_Fleeting"] = Shelf()


class Answer(NamedTuple):
    solution: Array | None  # None if the matrix is exactly singular
    condition: float


class System:
    """A matrix's ``diagonals`` and right-hand sides in rows, of one type and a moderate size.

    The right-hand sides may be overwritten. If the matrix will be solved ``again``, its factors
    are left for that.
    """

    def __init__(self, diagonals: Array, b: Array, again: bool) -> None:
        self._diagonals, self._b, self._n, self._again = diagonals, b, b.shape[1], again

    def solve(self, dense_first: bool, insist: bool) -> Answer:
        """To a backward error of 1e-12; for a singular matrix, only if told to ``insist``."""
        column, row = self._diagonals[self._n - 1 :], self._diagonals[: self._n]
        if not (column.any() and row.any()):
            return Answer(None, np.inf)
        return (
            (self._densely() if dense_first else None)
            or self._superfast()
            or (self._densely() if not dense_first and self._n <= DENSE else None)
            or (self._nearby() if insist else Answer(None, np.inf))
        )

    def _densely(self) -> Answer | None:
        """Pivoting turns a heavy lower triangle into one tiny pivot, which can underflow to zero.

        So the matrix or its transpose is factored, whichever has the lighter; then the other.
        """
        n, sizes = self._n, np.abs(self._diagonals)
        log.debug("order %d: dense LU", n)
        sums, heavy = np.cumsum(np.append(0, sizes)), bool(sizes[n:].sum() > sizes[: n - 1].sum())
        for transposed in heavy, not heavy:
            diagonals = self._diagonals[::-1] if transposed else self._diagonals
            matrix = np.lib.stride_tricks.sliding_window_view(diagonals, n)[::-1].copy().T
            if (found := lu_in_place(matrix, sizes.max())) is None:
                return None
            if found[0].diagonal().all():
                routines: Any = scipy.linalg.get_lapack_funcs(("gecon", "getrs"), found[:1])
                reciprocal = routines[0](found[0], (sums[n:] - sums[:n]).max())[0]
                x = routines[1](*found, self._b.T, trans=int(transposed), overwrite_b=True)[0]
                return Answer(x.T, 1 / reciprocal if reciprocal > 0 else np.inf)
        return Answer(None, np.inf)

    @cached_property
    def _matrix(self) -> "_Fleeting":
        if (left := _shelf.take(self._diagonals)) is not None:
            return left
        sides = np.stack([self._diagonals[self._n - 1 :], self._diagonals[self._n - 1 :: -1]])
        np.conjugate(sides[1], out=sides[1])
        return _Fleeting(sides[:1] if np.array_equal(*sides) else sides, _OPTIONS, EPS)

    def _superfast(self) -> Answer | None:
        answer = self._by_refinement(self._matrix)
        if self._again and not self._matrix.eliminated:  # which takes far more than O(n) memory
            _shelf.leave(self._diagonals, self._matrix)
        return answer

    def _by_refinement(self, matrix: Toeplitz) -> Answer | None:
        with contextlib.suppress(LinAlgError):
            return Answer(matrix.solve(self._b.T).T, matrix.conditioning.condition)
        return None

    def _nearby(self) -> Answer:
        """For a matrix that is singular to working precision, solve with one within 1e-12 of it.

        A shift mends a semidefinite matrix, and keeps it fast. It cannot mend a spectrum that winds
        around zero. There, and wherever it has been paid for, the stable elimination serves.
        """
        matrix, diagonal = self._matrix, self._diagonals[self._n - 1]
        condition = max(matrix.conditioning.condition, SINGULAR)
        if not matrix.eliminated:
            log.debug("order %d: singular, so the diagonal is shifted", self._n)
            shift = _SHIFT * matrix.norm * (diagonal / abs(diagonal) if diagonal else 1)
            matrix = matrix.shifted(shift)
            if answer := self._by_refinement(matrix):
                return Answer(answer.solution, condition)
        return Answer(matrix.solve_regardless(self._b.T), condition)


class _Fleeting(Toeplitz):
    """A matrix for one solve. It tries trees too, and leaves their checking to refinement."""

    @property
    def eliminated(self) -> bool:
        return "stable" in self.memo.values

    def solve_regardless(self, b: Array) -> Array | None:
        """By the stable elimination, in rows, unless that meets a pivot of exactly zero."""
        inverse = self._stable_way().times
        with contextlib.suppress(LinAlgError):
            return refined(self.times, inverse, b, self.scale, _OPTIONS.rtol).T
        return None

    def _stable_way(self) -> Way:
        return self.memo.get("stable", super()._stable_way)

    def _ways(self) -> Iterator[Way]:
        trees = self._trees()
        if self.n >= _TREE:
            yield from trees
        makers = self._recurse, self._stable_way
        yield from ways(self._sides, self.times, self.scale, *makers, once=True, spares=trees)

    def _trees(self) -> Iterator[Way]:
        start_in_background(self._convolution)
        lags = self._lags
        for goal in _GOALS:
            with serial_blas():
                form = Search(lags, _OPTIONS._replace(rtol=goal)).unchecked()
            if form is None:
                break
            tree = Tree.from_built(Built(form, self.norm / lags.scale, goal), lags, goal)
            yield tree_way(tree)._replace(determinant=None, slowest=CONTRACTION)
            if tree.conditioning.doubt < CONTRACTION:  # then it failed by missing a feature
                break
