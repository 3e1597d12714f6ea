"""The product of two combined matrices. It is solved by its factors, with no form of its own."""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from hssop._algebra import combine
from hssop._algebra.banded import Banded
from hssop._algebra.by_tree import ByTree
from hssop._algebra.composite import Composite
from hssop._algebra.parts import ONE, Parts, weights
from hssop._backend import Backend
from hssop._core.accuracy import ASSURED, Conditioning, Determinant
from hssop._core.form import EPS, Array
from hssop._core.selection import Selection
from hssop._factor.system import SPREAD
from hssop._tree import Tree


def product_of(a: Parts, b: Parts, hermitian: bool) -> Parts:
    """Diagonals at either end stay outside the core."""
    middle = weights(a.right, b.left)
    if a.is_diagonal:
        return Parts(weights(a.left, middle), b.core, b.right)
    if b.is_diagonal:
        return Parts(a.left, a.core, weights(middle, b.right))
    outer = Parts(a.left, a.core, b.right)
    if not middle.ndim:
        outer, middle = outer.scaled(middle.item()), ONE
    return outer._replace(
        core=Chain(a.core, middle, b.core, hermitian and outer.ratio() is not None)
    )


def determinant_of(parts: Parts) -> Determinant:
    if parts.singular:
        return Determinant(0.0, -np.inf)
    sign, logdet = parts.core.determinant()
    for side in parts.left, parts.right:
        repeats = 1 if side.ndim else parts.core.n
        if side.dtype.kind == "c":
            sign *= np.exp(1j * repeats * np.angle(side).sum())
        elif repeats * np.count_nonzero(side < 0) % 2:
            sign = -sign
        logdet += repeats * float(np.log(np.abs(side)).sum()) if parts.core.n else 0.0
    return Determinant(sign, logdet)


class Chain(Composite, ByTree):
    """``first diag(middle) second``, with the weights as in `Parts`."""

    def __init__(self, first: Backend, middle: Array, second: Backend, hermitian: bool) -> None:
        between = [Banded.diagonal_of(first.n, middle)] if middle.ndim else []
        super().__init__([first, *between, second], hermitian)
        self._first, self._rest = first, Parts(middle, second, ONE)

    @property
    def combined(self) -> Parts:
        return self.memo.get("combined", self._combine)

    def _combine(self) -> Parts:
        a, b = formed(Parts.of(self._first)), formed(self._rest)
        rows, columns = _excess(a.core), _excess(b.core)
        outer = Parts(weights(a.left, rows), a.core, weights(columns, b.right))
        first = Parts(weights(1.0, over=rows), a.core, ONE)
        second = Parts(weights(a.right, b.left), b.core, weights(1.0, over=columns))
        hermitian = self.hermitian and outer.ratio() is not None
        return outer._replace(core=combine.multiply(first, second, hermitian))

    def tree(self, wanted_by: str) -> Tree:
        return self.memo.get("tree", lambda: self.combined.tree(wanted_by))

    @property
    def ranks(self) -> tuple[int, ...]:
        return self.combined.core.ranks

    def _combined_norm(self) -> float:
        return self.combined.core.norm

    def rows_of_product(
        self, x: Array | scipy.sparse.csc_array, once: bool
    ) -> Callable[[Selection], Array]:
        if self.shared:
            return self.combined.core.rows_of_product(x, once)
        return super().rows_of_product(x, once)

    def entries(self, rows: Selection, columns: Array) -> Array:
        if self.shared:
            return self.combined.core.entries(rows, columns)
        return super().entries(rows, columns)

    def diagonal(self) -> Array:
        left, core, right = self.combined
        return np.asarray(left * core.diagonal() * right)

    def _reversed(self, key: str, change: Callable[[Backend], Backend], middle: Array) -> Backend:
        ends = self._rest.core, self._first
        return self.memo.get(
            key, lambda: Chain(change(ends[0]), middle, change(ends[1]), self.hermitian)
        )

    def adjoint(self) -> Backend:
        if self.hermitian:
            return self
        return self._reversed("adjoint", lambda core: core.adjoint(), self._rest.left.conj())

    def conjugate(self) -> Backend:
        middle, second, _ = self._rest
        return self.memo.get(
            "conjugate",
            lambda: Chain(
                self._first.conjugate(), middle.conj(), second.conjugate(), self.hermitian
            ),
        )

    def inverse(self) -> Backend:
        middle = self._rest.left
        return self._reversed("inverse", lambda core: core.inverse(), weights(1.0, over=middle))

    @property
    def conditioning(self) -> Conditioning:
        return self.memo.get("conditioning", self._judge)

    def _judge(self) -> Conditioning:
        """By the factors' bound on the inverse's norm; or if that is high, by a trial."""
        if self._rest.singular:
            return Conditioning(np.inf, np.inf)
        with np.errstate(all="ignore"):
            gain = 1 / np.abs(self._rest.left).min()
            for core in self._first, self._rest.core:
                if core.conditioning.singular:
                    return core.conditioning
                gain *= np.divide(core.conditioning.condition, core.accuracy.norm)
            norm, error, _ = self.gross
            error += 2 * EPS * norm
            if not gain * error < ASSURED:
                gain = self.inverse().norm
            return Conditioning(float(gain * norm), float(gain * error))

    def determinant(self) -> Determinant:
        def multiply() -> Determinant:
            first, rest = self._first.determinant(), determinant_of(self._rest)
            return Determinant(first.sign * rest.sign, first.logdet + rest.logdet)

        return self.memo.get("determinant", multiply)  # a power reaches a factor by very many paths


def formed(parts: Parts) -> Parts:
    """With a single matrix for its core."""
    if not isinstance(parts.core, Chain):
        return parts
    left, core, right = parts.core.combined
    return Parts(weights(parts.left, left), core, weights(right, parts.right))


def _excess(core: Backend) -> Array:
    """Weights that take up a vector diagonal, if it is so uneven as to swamp the other rows."""
    extra = core.peeled()[2]
    if extra is None or not core.n:
        return ONE
    sizes = np.maximum(np.abs(extra), core.accuracy.norm)
    return weights(sizes, over=sizes.min()) if 0 < SPREAD * sizes.min() < sizes.max() else ONE
