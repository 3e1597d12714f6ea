"""The nodes of a grid's factorization. Each assembles a box's dense block, and eliminates from it.

A node's rows are those that its two children kept, and its box's own points. If the box has no
gaps and one added diagonal, it keeps the level's skeleton, and splits into parities. Otherwise it
keeps the skeleton points that it has, and picks other rows to stand in for the missing ones. That
is exact: every node eliminates from the same tree.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from hssop._dense import blocked
from hssop._grid import loops
from hssop._grid.blocks import Blocks, adjoint_copy
from hssop._grid.loops import Labels
from hssop._grid.pivots import Eliminated, Goal, Pivoting, eliminate, row_order
from hssop._grid.skeletons import Level
from hssop._runtime.arrays import Array
from hssop._runtime.threads import map_with_blas


class Basis(NamedTuple):
    """Some rows of a node, as combinations of a set of points, as the outside sees them.

    The first rows are single ``points`` of the set, times any ``scales``. Each later one has a
    column of ``dense``, with a coefficient for every point.
    """

    points: Array
    dense: Array
    scales: Array | None = None

    @staticmethod
    def of_points(points: Array, scales: Array | None = None) -> "Basis":
        return Basis(points, np.empty((0, 0), order="F"), scales)

    @property
    def size(self) -> int:
        return len(self.points) + int(self.dense.shape[1])

    def combine_columns(self, M: Array) -> Array:
        """Turn a matrix with a column for each point into one with a column for each row."""
        result, single = np.zeros((len(M), self.size), M.dtype, "F"), len(self.points)
        M.T.take(self.points, axis=0, out=result.T[:single], mode="clip")
        if self.scales is not None:
            result[:, :single] *= self.scales
        if self.dense.size:
            blocked.add_product(result[:, single:], 1.0, M, np.asarray(self.dense, M.dtype))
        return result

    def combine_rows(self, M: Array) -> Array:
        result, single = np.zeros((self.size, M.shape[1]), M.dtype, "F"), len(self.points)
        result[:single] = M.T.take(self.points, axis=1).T
        if self.scales is not None:
            result[:single] *= self.scales[:, None]
        if self.dense.size:
            blocked.add_product(result[single:], 1.0, np.asarray(self.dense, M.dtype), M, True)
        return result

    def needed(self, lags: Array) -> Array:
        """Return the lags of the points that the rows involve."""
        return lags if self.dense.size else lags[self.points]

    def from_needed(self, M: Array, axis: int) -> Array:
        """Combine the rows or columns of a matrix on the `needed` points. It may overwrite it."""
        if self.dense.size:
            return self.combine_columns(M) if axis else self.combine_rows(M)
        if self.scales is not None:
            M *= self.scales if axis else self.scales[:, None]
        return (
            np.pad(M, [(0, self.dense.shape[1] * (i == axis)) for i in (0, 1)])
            if self.dense.shape[1]
            else M
        )


class Schur(NamedTuple):
    """The block on the rows that a node keeps, as a stack by elements, and the rows' labels."""

    stack: Array
    labels: Labels

    @staticmethod
    def plain(S: Array) -> "Schur":
        return Schur(S[:, :, None], Labels.plain(np.arange(len(S))))

    def copy_to(self, out: Array, places: Array) -> None:
        loops.copy_entries(self.stack, self.labels, self.labels, out, places, places)


class Node(ABC):
    """All the boxes of a level that have the same gaps and the same added diagonal.

    Attributes
    ----------
    parts
        The bases of the first child's rows, the second's and the box's own, on their active points.
    places
        For each of those parts, where its rows stand in this node's order.
    kept, basis
        The places of the rows that go on to the parent, and their basis on the level's skeleton.
    eliminated
        The elimination of each diagonal block.
    """

    places: Sequence[Array]
    kept: Array
    basis: Basis
    eliminated: list[Eliminated]

    def __init__(self, level: Level, parts: Sequence[Basis], diagonal: Array) -> None:
        self.level, self.parts, self.diagonal = level, parts, diagonal
        self._ends = np.cumsum([part.size for part in parts])
        self.size = int(self._ends[-1])

    def storage(self) -> Iterable[object]:
        return self.parts, self.places, self.kept, self.basis, self.eliminated, self.diagonal

    @abstractmethod
    def assemble(self, blocks: Blocks, children: Sequence[Schur], diagonal: Array) -> Array:
        """Return the stack of diagonal blocks, with a ``diagonal`` added on the box's own rows."""

    @abstractmethod
    def as_schur(self, kept: Sequence[Array]) -> Schur:
        """Put together the kept part of each diagonal block."""

    @abstractmethod
    def transform(self, X: Array, action: Callable[[Eliminated, Array], None]) -> None:
        """Have ``action`` change each diagonal block's rows of ``X`` in place."""


class SymmetricNode(Node):
    """A box with no gaps and one added diagonal, which has the kernel's symmetries."""

    def __init__(self, level: Level, parts: Sequence[Basis], diagonal: Array) -> None:
        super().__init__(level, parts, diagonal)
        self.places, self.kept = np.split(np.arange(self.size), self._ends[:2]), level.skeleton
        self.basis = Basis.of_points(np.arange(len(self.kept)))

    def assemble(self, blocks: Blocks, children: Sequence[Schur], diagonal: Array) -> Array:
        level, child = self.level, children[0] if children else Schur.plain(np.empty((0, 0)))
        stack = blocks.by_parities(level, *child)
        own = np.flatnonzero(level.orbits.members[0] >= 2 * level.inherited)
        stack[own, own] += diagonal[:1] * level.orbits.exists.T[own] if len(own) else 0
        return stack

    def factor(self, blocks: Blocks, children: Sequence[Schur], pivoting: Pivoting) -> Schur | None:
        """Return the Schur complement, or None if a pivot must be delayed."""
        stack, T = self.assemble(blocks, children, self.diagonal), self.level.T
        parities, orbits = np.nonzero(~self.level.orbits.exists[:, len(T) :])
        stack[len(T) + orbits, len(T) + orbits, parities] = 1
        done = map_with_blas(
            lambda p: eliminate(stack[:, :, p], T[:, :, p], pivoting), range(T.shape[2])
        )
        self.eliminated = [each for each, _ in done]
        # Singular vectors may mix a pivot that stands for no vector with those that do.
        mixed = pivoting.goal is not Goal.INERTIA and any(e.left.inverted for e in self.eliminated)
        if mixed or any(each.kept > len(T) for each in self.eliminated):
            return None
        return self.as_schur([S for _, S in done])

    def as_schur(self, kept: Sequence[Array]) -> Schur:
        stack, some = np.stack([S.T for S in kept]).T, slice(len(self.level.T))
        self.level.orbits.to_elements(stack, some, some)
        return Schur(stack, self.level.orbits.labels.at(self.kept))

    def transform(self, X: Array, action: Callable[[Eliminated, Array], None]) -> None:
        parts = self.level.orbits.split(X)
        map_with_blas(lambda p: action(self.eliminated[p], parts[:, :, p]), range(parts.shape[2]))
        self.level.orbits.join(parts, X)


class GeneralNode(Node):
    """Any other box. Its order has the rows that it keeps first."""

    def factor(
        self, blocks: Blocks, children: Sequence[Schur], pivoting: Pivoting, shared: Array
    ) -> Schur:
        """Return the Schur complement, given the level's `Level.interpolation`."""
        T = self._choose_skeleton(shared)
        done, S = eliminate(self.assemble(blocks, children, self.diagonal)[:, :, 0], T, pivoting)
        self.eliminated, self.kept = [done], np.arange(done.kept)
        if delayed := done.kept - len(T):  # the outside does not see those rows
            dense = np.zeros((len(shared), self.basis.dense.shape[1] + delayed), order="F")
            dense[:, :-delayed] = self.basis.dense
            self.basis = self.basis._replace(dense=dense)
        return Schur.plain(S)

    def _choose_skeleton(self, shared: Array) -> Array:
        """Set the order and the basis. Return the matrix that interpolates the other rows."""
        present, points, others, V = self._rows_on_skeleton(shared)
        missing = np.setdiff1d(np.arange(len(shared)), points, assume_unique=True)
        order, count = np.arange(len(others)), min(len(missing), len(others))
        T = np.empty((len(points) + count, len(others) - count), order="F")
        if T.size:
            # Row pivoting picks stand-ins whose coefficients for the remaining rows are small.
            order, _ = row_order(factors := V.T.take(missing, axis=1).copy("F"))
            T[len(points) :] = factors[count:].T
            blocked.substitute(factors[:count], T[len(points) :], unit_lower=True, adjoint=True)
        self.basis = Basis(points, V.T[order[:count]].T)
        rows, columns = Labels.plain(points), Labels.plain(order[count:])
        loops.copy_entries(
            V[:, :, None], rows, columns, T, np.arange(len(points)), np.arange(T.shape[1])
        )
        on_points = self.basis.dense.T.take(points, axis=1).T
        blocked.add_product(T[: len(points)], -1.0, on_points, T[len(points) :])
        places = np.argsort(np.concatenate([present, others[order]]))
        self.places = np.split(places, self._ends[:2])
        return T

    def _rows_on_skeleton(self, shared: Array) -> tuple[Array, Array, Array, Array]:
        """Return the rows that are skeleton points, and which points they are; and then the other
        rows, and their coefficients on the skeleton as columns.
        """
        level, rank = self.level, len(shared)
        index = np.argsort(np.concatenate([level.skeleton, level.redundant]))
        points, scales = np.full(self.size, -1), np.ones(self.size)
        for part, active, end in zip(self.parts, level.parts, self._ends, strict=True):
            rows = slice(end - part.size, end - part.dense.shape[1])
            points[rows] = index[active][part.points]
            scales[rows] = 1 if part.scales is None else part.scales
        is_present = (points >= 0) & (points < rank) & (scales == 1)
        present, others = np.flatnonzero(is_present), np.flatnonzero(~is_present)

        V, which = np.zeros((rank, len(others)), order="F"), points[others]
        V.T[which >= rank] = shared.T[which[which >= rank] - rank]
        scaled = np.flatnonzero((which >= 0) & (which < rank))
        V[which[scaled], scaled] = 1
        if (scales != 1).any():
            V *= scales[others]
        for part, active, end in zip(self.parts, level.parts, self._ends, strict=True):
            if part.dense.size and rank:
                stop, at = int(np.searchsorted(others, end)), index[active]
                columns, kept = V[:, stop - part.dense.shape[1] : stop], at < rank
                columns[at[kept]] = part.dense[kept]
                rest = part.dense.T.compress(~kept, axis=1).T
                blocked.add_product(columns, 1.0, shared.T[at[~kept] - rank].T, rest)
        return present, points[present], others, V

    def assemble(self, blocks: Blocks, children: Sequence[Schur], diagonal: Array) -> Array:
        A, hermitian = np.empty((self.size,) * 2, blocks.dtype, "F"), blocks.hermitian
        lags = [
            p.needed(self.level.lags[some])
            for p, some in zip(self.parts, self.level.parts, strict=True)
        ]
        for i, j in np.ndindex(3, 3):
            down, across = self.places[i], self.places[j]
            if len(down) == len(across) == self.size and i == 2 and self.parts[2].scales is None:
                in_order = lags[2][np.argsort(down)]  # a leaf needs no second copy
                blocks.between(in_order, in_order, A)
                break
            if not (len(down) and len(across)) or (hermitian and i > j):
                continue
            if i == j < 2:
                children[i].copy_to(A, down)
                continue
            block = self.parts[j].from_needed(blocks.between(lags[i], lags[j]), axis=1)
            block = self.parts[i].from_needed(block, axis=0)
            loops.place(block, A, down, across)
            if hermitian and i != j:
                loops.place(adjoint_copy(block), A, across, down)
        A[self.places[2], self.places[2]] += diagonal
        return A[:, :, None]

    def as_schur(self, kept: Sequence[Array]) -> Schur:
        return Schur.plain(np.asfortranarray(kept[0]))

    def transform(self, X: Array, action: Callable[[Eliminated, Array], None]) -> None:
        action(self.eliminated[0], X)
