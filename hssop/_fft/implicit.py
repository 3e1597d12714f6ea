"""Matrices that are known by their products: what all of the FFT method's have in common.

A Toeplitz matrix adds its own fast ways to this. Its inverse and its root, and any of the three
with gaps or a diagonal, need no more than is here.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Self

import numpy as np

from hssop._backend import Backend, Inverse
from hssop._core import checks
from hssop._core.accuracy import SINGULAR, Accuracy, Conditioning, Determinant
from hssop._core.errors import CompressionError
from hssop._core.form import Array, Form, adjoint
from hssop._core.matrix import Matrix, narrowed
from hssop._core.norm import Product, max_abs
from hssop._core.selection import Selection
from hssop._fft.refine import Way, refined
from hssop._fft.solver import Solver
from hssop._fft.stable import DENSE, QUICKLY_DENSE, dense_lu
from hssop._tree import Tree


class Implicit(Backend):
    method = "fft"

    @abstractmethod
    def solve(self, b: Array) -> Array: ...

    def as_one_leaf(self) -> Tree:
        D = np.ascontiguousarray(self.toarray())
        if self.hermitian:
            D = D / 2 + adjoint(D) / 2
        return Tree(Matrix(Form.dense(D), self.hermitian), self.accuracy)

    def arrays(self) -> Iterator[Array]:
        for value in self.memo.values.copy().values():
            if isinstance(value, Tree):
                yield from value.arrays()
            elif isinstance(value, Solver):
                yield from value.way.arrays
                if value.image is not None:
                    yield value.image

    def plus(self, diagonal: Array | complex) -> "Implicit":
        return Modified(self, None, narrowed(np.zeros(self.n) + diagonal))

    def restricted(self, keep: Array) -> "Implicit":
        return Modified(self, keep, None)

    def inverse(self) -> "Implicit":
        return _ImplicitInverse(self)

    def inverse_diagonal(self) -> Array:
        return self.inverse().tree("the inverse's diagonal").diagonal()

    def root(self) -> Backend:
        return self.tree("sqrt_factor").root()

    @abstractmethod
    def scaled(self, alpha: complex) -> "Implicit": ...

    @abstractmethod
    def adjoint(self) -> "Implicit": ...

    @abstractmethod
    def conjugate(self) -> "Implicit": ...


class _ImplicitInverse(Inverse, Implicit):  # type: ignore[misc]
    base: Implicit

    def __init__(self, base: Implicit) -> None:
        super().__init__(base.n, base.dtype, base.hermitian)
        self.base = base

    def _estimate_norm(self) -> float:
        return self.probed_norm()

    def times(self, x: Array) -> Array:
        return self.base.solve(x)

    def solve(self, b: Array) -> Array:
        return self.base.times(b)

    def diagonal(self) -> Array:
        return self.base.inverse_diagonal()

    def inverse_diagonal(self) -> Array:
        return self.base.diagonal()

    def tree(self, wanted_by: str) -> Tree:
        tree = self.base.tree(wanted_by)
        return self.memo.get("tree", lambda: tree.inverse().tree(wanted_by))


class Refined(Implicit):
    """A matrix that is solved by refinement, on the first of its ways that is good enough."""

    @abstractmethod
    def _ways(self) -> Iterator[Way]:
        """Cheapest first. One must be good unless the matrix is singular."""

    @abstractmethod
    def _stable_determinant(self) -> Determinant: ...

    @property
    def scale(self) -> float:
        """The norm that rounding errors in a product are relative to."""
        return self.accuracy.norm

    @property
    def solver(self) -> Solver:
        return self.memo.get("solver", self._find_solver)

    def _find_solver(self) -> Solver:
        return Solver.first_good(self._ways(), self.times, self.n)

    def solve(self, b: Array) -> Array:
        self.conditioning.require_invertible()
        return refined(self.times, self.solver.way.times, b, self.scale, self.accuracy.rtol)

    @property
    def conditioning(self) -> Conditioning:
        return self.memo.get(
            "conditioning",
            lambda: self.solver.conditioning(
                self.n, self.scale, self.accuracy.error, self._adjoint_inverse
            ),
        )

    def _adjoint_inverse(self) -> Product:
        other = self.adjoint()
        assert isinstance(other, Refined)
        return other.solver.way.times

    def unchecked_determinant(self) -> Determinant:
        found = self.solver.way.determinant or self.memo.get(
            "determinant", self._stable_determinant
        )
        if self.hermitian and found.sign:
            found = found._replace(sign=1.0 if found.sign.real > 0 else -1.0)
        return found

    def determinant(self) -> Determinant:
        return self.conditioning.vouch_for(self.unchecked_determinant())


class Modified(Refined):
    """``base[keep][:, keep] + diag(extra)``."""

    _dense_limit = DENSE  # the largest order that goes to dense LU when all else fails

    def __init__(self, base: Implicit, keep: Array | None, extra: Array | None) -> None:
        dtype = base.dtype if extra is None else np.result_type(base.dtype, extra)
        hermitian = base.hermitian and (extra is None or extra.dtype.kind != "c")
        super().__init__(base.n if keep is None else len(keep), dtype, hermitian)
        self.base, self.keep, self.extra = base, keep, extra

    @property
    def accuracy(self) -> Accuracy:
        return self.base.accuracy

    @property
    def magnitude(self) -> float:
        return self.accuracy.norm + (0.0 if self.extra is None else max_abs(self.extra))

    @property
    def scale(self) -> float:
        # A row with a huge diagonal has a tiny unknown, so only the least entry counts.
        least = 0.0 if self.extra is None or not self.n else float(np.abs(self.extra).min())
        return max(self.accuracy.norm, least) or self.magnitude

    @property
    def norm(self) -> float:
        return self.memo.get("norm", self.probed_norm)

    @property
    def span(self) -> int:
        return self.base.span

    def arrays(self) -> Iterator[Array]:
        yield from super().arrays()
        yield from self.base.arrays()
        yield from (array for array in (self.keep, self.extra) if array is not None)

    def times(self, x: Array) -> Array:
        y = on_kept(self.base.times, x, self.keep, self.base.n)
        return y if self.extra is None else y + self.extra[:, None] * x

    def _in_base(self, indices: Array) -> Array:
        return indices if self.keep is None else self.keep[indices]

    def entries(self, rows: Selection, columns: Array) -> Array:
        wanted = rows.array()
        values = self.base.entries(
            Selection(self._in_base(wanted), rows.shape), self._in_base(columns)
        )
        if self.extra is not None:
            values = values + self.extra[columns] * (wanted[:, None] == columns)
        return values

    def diagonal(self) -> Array:
        values = self.base.diagonal()[self._in_base(np.arange(self.n))]
        return values if self.extra is None else values + self.extra

    def scaled(self, alpha: complex) -> Implicit:
        return type(self)(self.base.scaled(alpha), self.keep, narrowed(self.extra, alpha))

    def adjoint(self) -> Implicit:
        extra = None if self.extra is None else self.extra.conj()
        return self if self.hermitian else type(self)(self.base.adjoint(), self.keep, extra)

    def conjugate(self) -> Implicit:
        extra = None if self.extra is None else self.extra.conj()
        return type(self)(self.base.conjugate(), self.keep, extra)

    def plus(self, diagonal: Array | complex) -> Self:
        extra = np.zeros(self.n) if self.extra is None else self.extra
        return type(self)(self.base, self.keep, narrowed(extra + diagonal))

    def restricted(self, keep: Array) -> Self:
        extra = None if self.extra is None else narrowed(self.extra[keep])
        return type(self)(self.base, self._in_base(keep), extra)

    def peeled(self) -> tuple[Backend, Array | None, Array | None]:
        return self.base, self.keep, self.extra

    def tree(self, wanted_by: str) -> Tree:
        whole = self.base.tree(wanted_by) if self.n > DENSE else None

        def modify() -> Tree:
            if whole is None:
                tree = Modified(self.base, self.keep, None).as_one_leaf()
            else:
                tree = whole if self.keep is None else whole.restricted(self.keep)
            return tree if self.extra is None else tree.plus(self.extra)

        return self.memo.get("tree", modify)

    def _ways(self) -> Iterator[Way]:
        if (way := self._dense_way()) is not None:
            yield way
            return
        tree = self.tree("solve, on which iteration has stalled,")
        yield tree_way(tree)
        if tree.conditioning.condition < SINGULAR / 100:
            raise CompressionError(
                "solve needs a tree for this matrix, on which iteration has stalled, and the best "
                "one is too coarse for its condition number; regularize it with add_diagonal"
            )

    def _dense_way(self) -> Way | None:
        if self.n <= self._dense_limit and checks.fits_in_memory(2 * self.n**2, self.dtype):
            return dense_lu(self.toarray())
        return None

    def _stable_determinant(self) -> Determinant:
        way = self._dense_way()
        return (way and way.determinant) or self.tree("slogdet").factors.determinant

    def determinant(self) -> Determinant:
        if self.n <= min(QUICKLY_DENSE, self._dense_limit):
            return super().determinant()
        return self.tree("slogdet").determinant()


def tree_way(tree: Tree) -> Way:
    return Way("the tree", tree.factors.inverse.whole, (), tree.factors.determinant)


def on_kept(times: Callable[[Array], Array], x: Array, keep: Array | None, n: int) -> Array:
    """The product with a principal submatrix of a matrix of order ``n``."""
    if keep is None:
        return times(x)
    spread = np.zeros((n, x.shape[1]), x.dtype, "F")
    spread[keep] = x
    return times(spread)[keep]
