"""Rank-revealing QR: Gram–Schmidt with column pivoting, in O(m n rank), and its strong variant.

The strong variant is that of Gu and Eisenstat, "Efficient Algorithms for Computing a Strong
Rank-Revealing QR Factorization", SIAM J. Sci. Comput. 17 (1996).
"""

import numpy as np

from hssop._native.dense.small import (
    SET,
    SUBTRACT,
    adjoint_matmul,
    assign,
    assign_adjoint,
    inner,
    matmul,
)
from hssop._native.hints import never_inline
from hssop._native.llvm.views import block, row
from hssop._runtime.arrays import EPS, Array, adjoint
from hssop._runtime.jit import jit, squared, subroutine

_UNBLOCKED = 400_000  # up to this many entries, the unblocked loop is the quicker
_BLOCK = 96
# This many basis vectors are projected out of the matrix at a time.
PENDING = 8
# A squared norm that downdating has cut to this fraction is computed afresh.
_DOWNDATE_LIMIT = 1e-11


@subroutine
def _orthonormalize(Q: Array, transposed: Array, rank: int, square: float, overlaps: Array) -> bool:
    """Make row ``rank`` of ``Q``, of squared length ``square``, orthonormal to the earlier rows.

    A pass that keeps most of its length has succeeded. If two passes do not, the row was only
    rounding error in their span, and False is returned. ``transposed`` is kept equal to ``Qᴴ``.
    """
    size = Q.shape[1]
    q, overlaps = block(Q, rank, 0, 1, size), block(overlaps, 0, 0, 1, rank)
    for _ in range(2):
        matmul(overlaps, SET, q, block(transposed, 0, 0, size, rank))
        matmul(q, SUBTRACT, overlaps, block(Q, 0, 0, rank, size))
        before, square = square, inner(q, q)
        if square > before / 2:
            assign(q, 1 / np.sqrt(square), q)
            assign_adjoint(block(transposed, 0, rank, size, 1), q)
            return True
    return False


@subroutine
def gram_schmidt(
    A: Array, floor: float, Q: Array, transposed: Array, pivots: Array, norms: Array, work: Array
) -> int:
    """Pivot on columns of ``A``, in place, until none is longer than ``floor`` or ``Q`` is full.

    The columns of ``transposed`` receive the basis, and ``Q`` its adjoint. Returns the rank. A few
    vectors are projected out of ``A`` at a time. Meanwhile ``work`` has their inner products with
    its columns, which downdate the column norms.
    """
    never_inline()
    (rows, columns), rank, pending, measured = A.shape, 0, 0, _measure(A, norms)
    spare = block(work, PENDING, 0, 1, columns)
    while rank < len(Q):
        pivot, longest = 0, 0.0
        for j in range(columns):
            if norms[j] > longest:
                pivot, longest = j, norms[j]
        overlaps, done = block(work, 0, 0, pending, columns), not longest > floor * floor
        if pending and (done or pending == PENDING or longest < _DOWNDATE_LIMIT * measured):
            matmul(A, SUBTRACT, block(transposed, 0, rank - pending, rows, pending), overlaps)
            measured, pending = _measure(A, norms), 0
            continue
        if done:
            break
        q, own = block(Q, rank, 0, 1, rows), block(overlaps, 0, pivot, pending, 1)
        assign_adjoint(q, block(A, 0, pivot, rows, 1))
        adjoint_matmul(q, SUBTRACT, own, block(Q, rank - pending, 0, pending, rows))
        if not _orthonormalize(Q, transposed, rank, longest, spare):
            for i in range(rows):
                A[i, pivot] = 0
            assign(own, 0.0, own)
            norms[pivot] = 0
            continue
        matmul(block(work, pending, 0, 1, columns), SET, q, A)
        pivots[rank], dots = pivot, row(work, pending)
        rank, pending = rank + 1, pending + 1
        for j in range(columns):
            norms[j] -= squared(dots[j])
    return rank


@subroutine
def _measure(A: Array, norms: Array) -> float:
    """Find the squared length of each column, and return the largest."""
    never_inline()
    columns, largest = A.shape[1], 0.0
    for j in range(columns):
        norms[j] = 0.0
    for i in range(0, len(A), 2):
        a, b = row(A, i), row(A, i + 1)
        for j in range(columns):
            norms[j] += squared(a[j]) + squared(b[j])
    for j in range(columns):
        largest = max(largest, norms[j])
    return largest


@jit
def _pivot(
    A: Array, floor: float, Q: Array, transposed: Array, pivots: Array, norms: Array, work: Array
) -> int:
    return gram_schmidt(A, floor, Q, transposed, pivots, norms, work)


def padded(rows: int, columns: int) -> tuple[int, int]:
    """Return the shape that pivoting works in: an even number of rows, and whole vectors across."""
    return rows + rows % 2, -(-columns // 16) * 16


def suits_unblocked(rows: int, columns: int) -> bool:
    """Return whether a `padded` matrix suits `gram_schmidt`, rather than `pivot_in_blocks`."""
    return rows * columns <= _UNBLOCKED or columns <= 2 * _BLOCK


def pivoted_basis(A: Array, floor: float, most: int) -> tuple[Array, Array]:
    """Find an orthonormal basis that leaves no column of ``A`` a residual longer than ``floor``.

    Returns the basis, cut short at ``most`` vectors, and the indices of the columns that span it.
    """
    (rows, columns), most, dtype = A.shape, min(most, *A.shape), A.dtype
    height, width = padded(rows, columns)
    if not suits_unblocked(height, width):
        return pivot_in_blocks(A.copy(), floor, most)
    whole, basis = np.zeros((height, width), dtype), np.empty((height, most), dtype)
    whole[:rows, :columns], pivots = A, np.empty(most, np.int64)
    rank = _pivot(
        whole, float(floor), np.empty((most, height), dtype), basis, pivots, np.empty(width),
        np.empty((PENDING + 1, width), dtype),
    )  # fmt: skip
    return basis[:rows, :rank], pivots[:rank]


def pivot_in_blocks(A: Array, floor: float, most: int) -> tuple[Array, Array]:
    """Pivot within a sample of the longest columns, then update the rest by matrix products.

    It overwrites ``A``.
    """
    Q, pivots, columns = A[:, :0], np.empty(0, np.int64), np.arange(A.shape[1])
    while len(pivots) < most:
        parts = (A.real, A.imag) if A.dtype.kind == "c" else (A,)
        norms = np.sqrt(sum(np.einsum("ij,ij->j", part, part) for part in parts))
        if not (alive := norms > floor).any():
            break
        if not alive.all():
            A, norms, columns = A.compress(alive, axis=1), norms[alive], columns[alive]
        order = np.argsort(-norms, kind="stable")
        long = order[: np.count_nonzero(norms >= norms.max() / 4)]
        chosen = long[:: -(-len(long) // (2 * _BLOCK))]
        sample = A[:, chosen] - Q @ (adjoint(Q) @ A[:, chosen])
        wanted = min(_BLOCK, most - len(pivots))
        new, found = pivoted_basis(sample, max(floor, norms.max() / 8), wanted)
        new = np.linalg.qr(new - Q @ (adjoint(Q) @ new))[0]
        Q, pivots = np.hstack([Q, new]), np.concatenate([pivots, columns[chosen[found]]])
        A -= new @ (adjoint(new) @ A)
        if not len(found):  # what was left of these columns was rounding, within the basis
            A[:, chosen] = 0
    return Q, pivots


def residual_norm(A: Array, basis: Array) -> float:
    """Return the length of the longest column of ``A`` after projecting out a basis."""
    return float(np.linalg.norm(A - basis @ (adjoint(basis) @ A), axis=0).max())


def strong_rrqr(A: Array, rank: int, bound: float = 2.0) -> tuple[Array, Array]:
    """Return columns ``chosen`` and ``X``, with ``A ≈ A[:, chosen] @ X`` and ``|X| <= bound``.

    It starts from column pivoting, and swaps columns while that raises the volume of the chosen
    ones by more than ``bound``. It chooses fewer than ``rank`` if the numerical rank is lower.
    """
    floor = EPS * np.linalg.norm(A, axis=0).max() / 8
    chosen = pivoted_basis(A, floor, rank)[1]
    for _ in range(4 * len(chosen) + 1):  # only rounding could make the swaps cycle
        Q, R = np.linalg.qr(A[:, chosen])
        projected = adjoint(Q) @ A
        X = np.linalg.solve(R, projected)
        rest = A - Q @ projected
        residuals = np.linalg.norm(rest - Q @ (adjoint(Q) @ rest), axis=0)
        gains = np.hypot(np.abs(X), np.outer(np.linalg.norm(np.linalg.inv(R), axis=1), residuals))
        gains[:, chosen] = 0
        X[:, chosen] = np.eye(len(chosen))
        position, column = np.unravel_index(gains.argmax(), gains.shape)
        if gains[position, column] <= bound:
            break
        last, chosen = chosen, chosen.copy()
        chosen[position] = column
    else:
        chosen = last
    return chosen, X
