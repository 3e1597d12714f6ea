"""Rank-revealing QR: truncated column pivoting, and Gu and Eisenstat's strong variant."""

import numpy as np

from hssop._core.form import EPS, Array, adjoint
from hssop._core.jit import jit, squared, subroutine
from hssop._dense.small import SET, SUBTRACT, assign, assign_adjoint, block, inner, product, row

_IN_CACHE = 150_000  # entries that the unblocked loop handles at full speed
_BLOCK = 96


@subroutine
def _orthonormalize(Q: Array, turned: Array, rank: int, square: float, overlaps: Array) -> bool:
    """Make row ``rank`` of ``Q``, of squared length ``square``, orthonormal to those before it.

    A pass that keeps most of it has succeeded. If two do not, it was rounding in their span.
    ``turned`` is kept as ``Qᴴ``.
    """
    size = Q.shape[1]
    q, overlaps = block(Q, rank, 0, 1, size), block(overlaps, 0, 0, 1, rank)
    for _ in range(2):
        product(overlaps, SET, q, block(turned, 0, 0, size, rank))
        product(q, SUBTRACT, overlaps, block(Q, 0, 0, rank, size))
        before, square = square, inner(q, q)
        if square > before / 2:
            assign(q, 1 / np.sqrt(square), q)
            assign_adjoint(block(turned, 0, rank, size, 1), q)
            return True
    return False


@jit
def _gram_schmidt(
    A: Array, floor: float, Q: Array, turned: Array, pivots: Array, norms: Array, work: Array
) -> int:
    """Pivot on columns of ``A``, in place, until none is longer than ``floor`` or ``Q`` is full.

    The columns of ``turned`` receive the basis, and ``Q`` its adjoint. The long loops run along rows of ``A``.
    """
    (rows, columns), dots = A.shape, row(work, 0)
    for j in range(columns):
        norms[j] = 0.0
    for i in range(rows):
        for j in range(columns):
            norms[j] += squared(A[i, j])
    rank = 0
    while rank < len(Q):
        pivot, longest = 0, 0.0
        for j in range(columns):
            if norms[j] > longest:
                pivot, longest = j, norms[j]
        if not longest > floor * floor:
            break
        q = row(Q, rank)
        for i in range(rows):
            q[i] = A[i, pivot].conjugate()
        if not _orthonormalize(Q, turned, rank, longest, work):
            for i in range(rows):
                A[i, pivot] = 0
            norms[pivot] = 0
            continue
        pivots[rank] = pivot
        product(work, SET, block(Q, rank, 0, 1, rows), A)
        rank += 1
        for j in range(columns):
            norms[j] = 0.0
        for i in range(0, rows, 2):
            a, b, w, x = row(A, i), row(A, i + 1), turned[i, rank - 1], turned[i + 1, rank - 1]
            for j in range(columns):
                first, second = a[j] - w * dots[j], b[j] - x * dots[j]
                a[j], b[j] = first, second
                norms[j] += squared(first) + squared(second)
    return rank


def padded(rows: int, columns: int) -> tuple[int, int]:
    """The shape that `pivoted_basis` works in: rows in pairs, and whole turns of its loops."""
    return rows + rows % 2, -(-columns // 16) * 16


def _unblocked(A: Array, floor: float, most: int, overwrite: bool = False) -> tuple[Array, Array]:
    size, (rows, columns) = len(A), padded(*A.shape)
    if not (overwrite and A.shape == (rows, columns)):
        whole = np.zeros((rows, columns), A.dtype)
        whole[:size, : A.shape[1]] = A
        A = whole
    Q, turned = np.empty((most, rows), A.dtype), np.empty((rows, most), A.dtype)
    pivots, scratch = np.empty(most, np.int64), (np.empty(columns), np.empty((1, columns), A.dtype))
    rank = _gram_schmidt(A, float(floor), Q, turned, pivots, *scratch)
    return turned[:size, :rank], pivots[:rank]


def pivoted_basis(
    A: Array, floor: float, most: int, overwrite: bool = False
) -> tuple[Array, Array]:
    """An orthonormal basis that leaves no column of ``A`` a residual longer than ``floor``.

    Returns the basis, cut short at ``most`` vectors, and the columns that span it. It is quickest
    if it may ``overwrite`` an ``A`` that zeros fill out to its `padded` shape.
    """
    most = min(most, *A.shape)
    if A.size <= _IN_CACHE:
        return _unblocked(A, floor, most, overwrite)
    # Pivot within a sample of the longest columns, then update the rest by matrix products.
    Q, pivots, columns = A[:, :0], np.empty(0, np.int64), np.arange(A.shape[1])
    while len(pivots) < most:
        norms = np.linalg.norm(A, axis=0)
        if (alive := norms > floor).sum() < len(alive):
            A, norms, columns = A[:, alive], norms[alive], columns[alive]
        if not len(columns):
            break
        order = np.argsort(-norms, kind="stable")
        long = order[: np.count_nonzero(norms >= norms.max() / 4)]
        chosen = long[:: -(-len(long) // (2 * _BLOCK))]
        sample = A[:, chosen] - Q @ (adjoint(Q) @ A[:, chosen])
        room = min(_BLOCK, most - len(pivots))
        new, found = _unblocked(sample, max(floor, norms.max() / 8), room)
        new = np.linalg.qr(new - Q @ (adjoint(Q) @ new))[0]
        Q, pivots = np.hstack([Q, new]), np.concatenate([pivots, columns[chosen[found]]])
        A = A - new @ (adjoint(new) @ A)
        if not len(found):  # what was left of these columns was rounding, within the basis
            A[:, chosen] = 0
    return Q, pivots


def residual_norm(A: Array, basis: Array) -> float:
    """The longest column of what an orthonormal basis leaves of ``A``."""
    return float(np.linalg.norm(A - basis @ (adjoint(basis) @ A), axis=0).max())


def strong_rrqr(A: Array, rank: int, bound: float = 2.0) -> tuple[Array, Array]:
    """Columns ``chosen`` and a matrix ``X`` with ``A ≈ A[:, chosen] @ X`` and ``|X| <= bound``.

    Starts from column pivoting, and swaps columns while that raises the volume of the chosen ones
    by more than ``bound`` (Gu and Eisenstat, 1996). Past the numerical rank fewer are chosen.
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
        slot, column = np.unravel_index(gains.argmax(), gains.shape)
        if gains[slot, column] <= bound:
            break
        last, chosen = chosen, chosen.copy()
        chosen[slot] = column
    else:
        chosen = last
    return chosen, X
