"""Rank-revealing QR: truncated column pivoting, and Gu and Eisenstat's strong variant."""

import numpy as np

from hssop._core.form import EPS, Array, adjoint
from hssop._core.jit import jit, squared
from hssop._dense.scratch import aligned_empty

_IN_CACHE = 150_000  # entries that the unblocked loop handles at full speed
_BLOCK = 96


@jit
def _orthonormalize(q: Array, Q: Array, square: float) -> bool:
    """Make ``q``, of squared length ``square``, a unit vector orthogonal to the rows of ``Q``.

    A pass that keeps most of ``q`` has succeeded. If two do not, ``q`` was rounding in the span.
    """
    for _ in range(2):
        for k in range(len(Q)):
            overlap = q[0] * 0
            for i in range(len(q)):
                overlap += Q[k, i].conjugate() * q[i]
            for i in range(len(q)):
                q[i] -= overlap * Q[k, i]
        before, square = square, 0.0
        for i in range(len(q)):
            square += squared(q[i])
        if square > before / 2:
            for i in range(len(q)):
                q[i] *= 1 / np.sqrt(square)
            return True
    return False


@jit
def _gram_schmidt(
    A: Array, floor: float, Q: Array, pivots: Array, norms: Array, dots: Array
) -> int:
    """Pivot on columns of ``A``, in place, until none is longer than ``floor`` or ``Q`` is full.

    The rows of ``Q`` receive the basis. The long loops run along rows of ``A``.
    """
    rows, columns = A.shape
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
        q = Q[rank]
        for i in range(rows):
            q[i] = A[i, pivot]
        if not _orthonormalize(q, Q[:rank], longest):
            for i in range(rows):
                A[i, pivot] = 0
            norms[pivot] = 0
            continue
        pivots[rank] = pivot
        rank += 1
        for j in range(columns):
            dots[j] = norms[j] = 0.0
        for i in range(0, rows, 4):
            a, b, c, d = A[i], A[i + 1], A[i + 2], A[i + 3]
            w, x, y, z = np.conj(q[i]), np.conj(q[i + 1]), np.conj(q[i + 2]), np.conj(q[i + 3])
            for j in range(columns):
                dots[j] += w * a[j] + x * b[j] + y * c[j] + z * d[j]
        for i in range(0, rows, 2):
            a, b, w, x = A[i], A[i + 1], q[i], q[i + 1]
            for j in range(columns):
                first, second = a[j] - w * dots[j], b[j] - x * dots[j]
                a[j], b[j] = first, second
                norms[j] += squared(first) + squared(second)
    return rank


def _unblocked(A: Array, floor: float, most: int) -> tuple[Array, Array]:
    # Zeros fill out the rows that the loops take four at a time, and the vector lanes along them.
    rows, columns = -(-len(A) // 4) * 4, -(-A.shape[1] // 16) * 16
    padded = aligned_empty(rows * columns * A.itemsize // 8).view(A.dtype).reshape(rows, columns)
    padded[len(A) :] = padded[:, A.shape[1] :] = 0
    padded[: len(A), : A.shape[1]] = A
    Q, pivots = np.empty((most, rows), A.dtype), np.empty(most, np.int64)
    scratch = np.empty(columns), np.empty(columns, A.dtype)
    rank = _gram_schmidt(padded, float(floor), Q, pivots, *scratch)
    return Q[:rank, : len(A)].T, pivots[:rank]


def pivoted_basis(A: Array, floor: float, most: int) -> tuple[Array, Array]:
    """An orthonormal basis that leaves no column of ``A`` a residual longer than ``floor``.

    Returns the basis, cut short at ``most`` vectors, and the columns that span it.
    """
    most = min(most, *A.shape)
    if A.size <= _IN_CACHE:
        return _unblocked(A, floor, most)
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
        block = long[:: -(-len(long) // (2 * _BLOCK))]
        sample = A[:, block] - Q @ (adjoint(Q) @ A[:, block])
        room = min(_BLOCK, most - len(pivots))
        new, found = _unblocked(sample, max(floor, norms.max() / 8), room)
        new = np.linalg.qr(new - Q @ (adjoint(Q) @ new))[0]
        Q, pivots = np.hstack([Q, new]), np.concatenate([pivots, columns[block[found]]])
        A = A - new @ (adjoint(new) @ A)
        if not len(found):  # what was left of these columns was rounding, within the basis
            A[:, block] = 0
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
