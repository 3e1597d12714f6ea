"""The URV factorization of a rectangular HSS matrix whose nodes all differ, for least squares.

Each node turns its unknowns so that only a few *outer* ones reach the other nodes. A QR
factorization of its rows then eliminates the rest, which are *local*, and leaves its parent a small
triangle. Only unitary maps are applied, so the condition number is not squared. The rows' maps are
not kept. What is kept amounts to a triangular ``R`` with ``Rᴴ R = Aᴴ A``, in a unitary basis.

The *field* of a node is what all other nodes' unknowns add to its rows, as the coefficients of its
row basis. A basis has some *terms*, each with a vector for every point of the node's skeleton. The
matrices that couple and nest the bases are real, and are the same for each term.

It follows Xi, Xia, Cauley and Balakrishnan, "Superfast and Stable Structured Solvers for Toeplitz
Least Squares via Randomized Sampling", SIAM J. Matrix Anal. Appl. 35 (2014).
"""

from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np
import scipy.linalg

from hssop._dense import blocked
from hssop._runtime.arrays import Array, adjoint


class Link(NamedTuple):
    """How a child's field is made: from what its sibling sends, and from its parent's field."""

    coupling: Array
    transfer: Array


def _each_term(matrix: Array, vectors: Array, terms: int) -> Array:
    """Multiply each term's share of some complex vectors by a real matrix."""
    floats = np.ascontiguousarray(vectors).view(float).reshape(terms, -1, 2 * vectors.shape[1])
    return np.asarray((matrix @ floats).view(complex).reshape(-1, vectors.shape[1]))


class Node:
    """It is made from its diagonal block ``D`` and its bases, ``U`` for rows and ``V`` for columns.

    ``D`` must have full column rank. A parent's blocks are those of `merged`.
    """

    def __init__(
        self, D: Array, U: Array, V: Array, terms: int,
        children: tuple[tuple["Node", Link], ...] = (),
    ) -> None:  # fmt: skip
        self._children, self._terms, n = children, terms, D.shape[1]
        Q, triangle = np.linalg.qr(adjoint(V), "complete")
        outer = min(n, len(V))
        self._local = local = n - outer
        self._turn = np.hstack([Q[:, outer:], Q[:, :outer]])  # from the local and outer unknowns
        self._sends = adjoint(triangle[:outer]).copy()
        rows = np.empty((len(D), n + U.shape[1]), complex, "F")
        rows[:, :n], rows[:, n:] = D @ self._turn, U
        blocked.qr(rows)
        R = np.triu(rows[: rows.shape[1]])
        self._pivots, self._rest = R[:local, :local].copy("F"), R[:local, local:].copy()
        self._left_over: Array | None = R[local:, local:].copy()
        self.columns: int = sum(child.columns for child, _ in children) or n
        self.logdet: float = 2 * float(np.log(np.abs(self._pivots.diagonal())).sum())
        self.logdet += sum(child.logdet for child, _ in children)

    @property
    def _outer(self) -> int:
        return int(self._sends.shape[1])

    @staticmethod
    def merged(first: "Node", second: "Node", links: tuple[Link, Link]) -> "Node":
        """Return the parent of two nodes. The kernel must have one basis for rows and columns."""
        terms, diagonal, across, U, V = first._terms, [], [], [], []
        for child, sibling, link in zip((first, second), (second, first), links, strict=True):
            assert child._left_over is not None
            own, basis = np.hsplit(child._left_over, [child._outer])
            child._left_over = None
            diagonal.append(own)
            across.append(basis @ _each_term(link.coupling, sibling._sends, terms))
            U.append(_each_term(link.transfer.T, basis.T, terms).T)
            V.append(_each_term(link.transfer.T, child._sends, terms))
        D = np.block([[diagonal[0], across[0]], [across[1], diagonal[1]]])
        children = (first, links[0]), (second, links[1])
        return Node(D, np.vstack(U), np.hstack(V), terms, children)

    def storage(self) -> Iterable[object]:
        return self._turn, self._sends, self._pivots, self._rest, self._children

    def solve_normal(self, s: Array) -> Array:
        """Solve ``Aᴴ A x = s`` at the root, for complex columns."""
        substituted: dict[Node, Array] = {}
        self._up(s, substituted)
        return np.vstack(self._down(s[:0], s[:0], substituted))

    def _up(self, s: Array, substituted: dict["Node", Array]) -> tuple[Array, Array]:
        """Solve with ``Rᴴ``. Return what remains for the outer unknowns and for the field."""
        terms, field = self._terms, np.zeros((len(self._sends), s.shape[1]), complex)
        if self._children:
            parts, outers, sent = np.vsplit(s, [self._children[0][0].columns]), [], []
            for (child, link), part in zip(self._children, parts, strict=True):
                outer, own = child._up(part, substituted)
                field += _each_term(link.transfer.T, own, terms)
                outers.append(outer)
                sent.append(_each_term(link.coupling.T, own, terms))
            for (child, _), outer, other in zip(self._children, outers, sent[::-1], strict=True):
                outer += _by_adjoint(child._sends, other)
            s = np.vstack(outers)
        local, outer = np.vsplit(_by_adjoint(self._turn, s), [self._local])
        substituted[self] = z = self._substitute(local, "C")
        taken = _by_adjoint(self._rest, z)
        return outer - taken[: self._outer], field - taken[self._outer :]

    def _down(self, outer: Array, field: Array, substituted: dict["Node", Array]) -> list[Array]:
        """Solve with ``R``, given the outer unknowns and the field. Return each leaf's part."""
        known = self._rest @ np.vstack([outer, field])
        local = self._substitute(substituted.pop(self) - known, "N")
        x = self._turn @ np.vstack([local, outer])
        if not self._children:
            return [x]
        outers, leaves = np.vsplit(x, [self._children[0][0]._outer]), []
        sent = [child._sends @ own for (child, _), own in zip(self._children, outers, strict=True)]
        for (child, link), own, other in zip(self._children, outers, sent[::-1], strict=True):
            incoming = _each_term(link.coupling, other, self._terms)
            incoming += _each_term(link.transfer, field, self._terms)
            leaves += child._down(own, incoming, substituted)
        return leaves

    def _substitute(self, b: Array, trans: Literal["N", "C"]) -> Array:
        if not self._local:
            return b
        return np.asarray(scipy.linalg.solve_triangular(self._pivots, b, trans, check_finite=False))


def _by_adjoint(matrix: Array, vectors: Array) -> Array:
    """Multiply by the adjoint of a matrix, without copying that."""
    return adjoint(adjoint(vectors) @ matrix)
