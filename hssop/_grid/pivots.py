"""The elimination of the redundant unknowns from one dense block.

Subtracting ``T`` times the skeleton's columns from the redundant ones, and likewise for the rows,
cuts the redundant unknowns off from the outside of the box. They can then be eliminated, which
leaves a Schur complement ``S`` on the skeleton. With both steps in one transform for each side,

    left · A · rightᴴ = diag(S, I)

The pivot block is factored by Cholesky or LU. If that would make ``S`` grow, its singular vectors
are used instead, and those with too small a singular value are *delayed*: they join ``S``, and are
eliminated in an ancestor. So any invertible matrix is factored stably.
"""

import enum
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from hssop._dense import blocked
from hssop._grid import loops
from hssop._grid.blocks import add_product, adjoint_copy
from hssop._grid.vector_loops import transform_vector
from hssop._runtime.arrays import Array
from hssop._runtime.threads import interruptibly
from hssop._structures.accuracy import Determinant, determinant_from_pivots, not_definite

_COLUMNS = 256  # of a triangle that are copied at a time


class Goal(enum.Enum):
    """What a factorization is for."""

    SOLVE = "solves and the determinant, of any matrix"
    CHOLESKY = "a square root, which is refused unless the matrix is positive definite"
    INERTIA = "the number of negative eigenvalues alone"


class Pivoting(NamedTuple):
    goal: Goal
    hermitian: bool
    growth: float  # the most that one pivot may add to an entry of a Schur complement


class Transform(NamedTuple):
    """One side of a block's elimination. It acts in place on columns, with the skeleton first.

    It solves with the adjoint of the upper triangle of ``pivots``. If there is an ``order`` of the
    rows, it solves with the unit lower triangle instead. If ``inverted``, it multiplies.
    """

    T: Array
    pivots: Array
    coupling: Array  # of the eliminated unknowns to those that are kept
    order: Array | None = None
    inverted: bool = False

    def as_type(self, dtype: np.dtype[Any]) -> "Transform":
        T, pivots, coupling = (np.asarray(each, dtype) for each in self[:3])
        return self._replace(T=T, pivots=pivots, coupling=coupling)

    def apply(self, X: Array) -> None:
        if X.shape[1] == 1 and not self.inverted:
            transform_vector(X[:, 0], *self[:4], adjoint=False)
            return
        rank, kept = len(self.T), self.coupling.shape[1]
        add_product(X[rank:], -1, self.T, X[:rank], adjoint=True)
        self.solve_with_pivots(X[rank:], adjoint=False)
        add_product(X[:kept], -1, self.coupling, X[kept:], adjoint=True)

    def apply_adjoint(self, X: Array) -> None:
        if X.shape[1] == 1 and not self.inverted:
            transform_vector(X[:, 0], *self[:4], adjoint=True)
            return
        rank, kept = len(self.T), self.coupling.shape[1]
        add_product(X[kept:], -1, self.coupling, X[:kept])
        self.solve_with_pivots(X[rank:], adjoint=True)
        add_product(X[:rank], -1, self.T, X[rank:])

    def undo(self, X: Array) -> None:
        """Apply the inverse of a transform by Cholesky."""
        rank = len(self.T)
        add_product(X[:rank], 1, self.coupling, X[rank:], adjoint=True)
        self._multiply_by_pivots(X[rank:], adjoint=True)
        add_product(X[rank:], 1, self.T, X[:rank], adjoint=True)

    def undo_adjoint(self, X: Array) -> None:
        """Apply the adjoint of `undo`."""
        rank = len(self.T)
        add_product(X[:rank], 1, self.T, X[rank:])
        self._multiply_by_pivots(X[rank:], adjoint=False)
        add_product(X[rank:], 1, self.coupling, X[:rank])

    def _multiply_by_pivots(self, X: Array, adjoint: bool) -> None:
        given, X[:] = X.copy("F"), 0
        add_product(X, 1, self.pivots, given, adjoint)

    def solve_with_pivots(self, X: Array, adjoint: bool) -> None:
        if not X.size:
            return
        if self.inverted:
            self._multiply_by_pivots(X, adjoint)
        elif self.order is None:
            blocked.substitute(self.pivots, X, unit_lower=False, adjoint=not adjoint)
        elif adjoint:
            blocked.substitute(self.pivots, X, unit_lower=True, adjoint=True)
            X[self.order] = X.copy()
        else:
            X[:] = X[self.order]
            blocked.substitute(self.pivots, X, unit_lower=True, adjoint=False)


class Eliminated(NamedTuple):
    """The transforms of one block, and what its pivots contribute. Cholesky's are one object."""

    left: Transform
    right: Transform
    determinant: Determinant
    negative: int = 0  # eigenvalues, which only `Goal.INERTIA` is sure to count

    @property
    def kept(self) -> int:
        return int(self.left.coupling.shape[1])


def eliminate(A: Array, T: Array, pivoting: Pivoting) -> tuple[Eliminated, Array]:
    """Return the elimination and the Schur complement. It overwrites ``A``."""
    T = np.asarray(T, A.dtype, "F")
    _decouple(A, T, pivoting.hermitian)
    done = _by_cholesky(A, T, pivoting) if pivoting.hermitian else None
    if done is None and pivoting.goal is Goal.CHOLESKY:
        raise not_definite()
    if done is None and pivoting.goal is Goal.SOLVE:
        done = _by_lu(A, T, pivoting)
    done = done or _by_singular_vectors(A, T, pivoting)
    S = A[: done.kept, : done.kept].copy("F")
    if done.left is done.right:
        blocked.subtract_gram(S, done.left.coupling)
    else:
        blocked.add_product(S, -1.0, done.left.coupling, done.right.coupling, adjoint=True)
    if pivoting.hermitian:
        loops.fill_lower_triangle(S)
    return done, S


def _decouple(A: Array, T: Array, hermitian: bool) -> None:
    """Subtract ``T`` from both sides. Of a Hermitian matrix, only the upper triangle is updated."""
    s, r = slice(len(T)), slice(len(T), None)
    if not T.size:
        return
    if hermitian:
        blocked.add_product(half := np.zeros_like(T), 0.5, A[s, s], T)
        A[s, r] -= half
        blocked.subtract_hermitian_sum(A[r, r], T, A[s, r])
        A[s, r] -= half
    else:
        blocked.add_product(A[:, r], -1.0, A[:, s], T)
        blocked.add_product(A[r], -1.0, T, A[s], adjoint=True)


def _copies(A: Array, rank: int, hermitian: bool) -> tuple[Array, Array, Array]:
    """Return the pivot block, the rest of its rows, and the adjoint of the rest of its columns."""
    pivots, columns = A[rank:, rank:].copy("F"), adjoint_copy(A[:rank, rank:])
    if hermitian:
        loops.fill_lower_triangle(pivots)
    return pivots, (columns if hermitian else A[rank:, :rank]).copy("F"), columns


def _growth(rows: Array, columns: Array) -> Array:
    """Return the most that each pivot adds to an entry of the Schur complement."""
    with np.errstate(all="ignore"):
        return np.asarray(np.abs(rows).max(1, initial=0.0) * np.abs(columns).max(1, initial=0.0))


def _upper_triangle(A: Array) -> Array:
    U = np.zeros(A.shape, A.dtype, "F")
    for first in range(0, len(A), _COLUMNS):
        some = slice(first, first + _COLUMNS)
        U[:first, some], U[some, some] = A[:first, some], np.triu(A[some, some])
    return U


def _by_cholesky(A: Array, T: Array, pivoting: Pivoting) -> Eliminated | None:
    rank = len(T)
    U = _upper_triangle(A[rank:, rank:])
    if not blocked.cholesky(U):
        return None
    blocked.substitute(U, coupling := adjoint_copy(A[:rank, rank:]), adjoint=True)
    # Growth would make the matrix indefinite, which `Goal.CHOLESKY` finds in an ancestor.
    if pivoting.goal is not Goal.CHOLESKY and not (
        (_growth(coupling, coupling) <= pivoting.growth).all()
    ):
        return None
    side = Transform(T, U, coupling)
    return Eliminated(side, side, Determinant(1.0, 2 * float(np.log(U.diagonal().real).sum())))


def _by_lu(A: Array, T: Array, pivoting: Pivoting) -> Eliminated | None:
    factors, rows, columns = _copies(A, len(T), pivoting.hermitian)
    order, swaps = row_order(factors)
    determinant = Determinant(0.0, -np.inf)
    if factors.diagonal().all():
        determinant = determinant_from_pivots(factors.diagonal(), A.dtype.kind != "c", swaps)
    elif len(T):
        return None
    left, right = Transform(T, factors, columns, order), Transform(T, factors, rows)
    left.solve_with_pivots(rows, adjoint=False)
    right.solve_with_pivots(columns, adjoint=False)
    stable = (_growth(rows, columns) <= pivoting.growth).all()
    return Eliminated(left, right, determinant) if stable else None


def row_order(A: Array) -> tuple[Array, int]:
    """Factor by LU in place. Return the order of the rows, and the number of swaps behind it."""
    order, count = list(range(len(A))), 0
    for i, j in enumerate(blocked.lu(A).tolist() if A.size else ()):
        order[i], order[j], count = order[j], order[i], count + (i != j)
    return np.array(order, np.int64), count


def _by_singular_vectors(A: Array, T: Array, pivoting: Pivoting) -> Eliminated:
    """It also writes the delayed unknowns into ``A``, next to the skeleton."""
    rank = len(T)
    pivots, rows, columns = _copies(A, rank, pivoting.hermitian)
    if pivoting.hermitian:
        values, X = interruptibly(lambda: scipy.linalg.eigh(pivots, driver="evd"))
        Y, sign = X, 1.0
    else:
        X, values, Y = interruptibly(lambda: scipy.linalg.svd(pivots))
        sign, Y = np.linalg.slogdet(X)[0] * np.linalg.slogdet(Y)[0], Y.conj().T
    rows, columns = blocked.product(X, rows, adjoint=True), blocked.product(Y, columns, True)
    delayed = _growth(rows, columns) >= pivoting.growth * np.abs(values)
    order, count = np.argsort(~delayed, kind="stable"), int(delayed.sum())
    values, kept = values[order], rank + count
    scales = np.concatenate([np.ones(count), np.abs(values[count:]) ** -0.5])[:, None]
    signed = np.concatenate([scales[:count], scales[count:] * np.sign(values[count:, None])])
    rows, columns = signed * rows[order], scales * columns[order]
    A[rank:kept, :rank], A[:rank, rank:kept] = rows[:count], columns[:count].conj().T
    A[rank:kept, rank:kept] = np.diag(values[:count])

    def side(vectors: Array, factors: Array, coupling: Array) -> Transform:
        coupling = np.asfortranarray(np.pad(coupling[count:], ((0, 0), (0, count))))
        return Transform(T, adjoint_copy(vectors[:, order] * factors.T), coupling, inverted=True)

    negative = int(np.count_nonzero(values[count:] < 0))
    logdet = float(np.log(np.abs(values[count:])).sum())
    determinant = Determinant(sign * (-1.0) ** negative, logdet)
    return Eliminated(side(X, signed, columns), side(Y, scales, rows), determinant, negative)
