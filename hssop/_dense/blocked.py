"""Dense products and eliminations, halved until each call to LAPACK takes well under a second.

Python acts on Ctrl-C only between such calls, and a progress bar counts their multiply-adds. The
blocks are so large that halving costs no speed. Matrices are column-major, and are overwritten.
"""

import numpy as np

from hssop._native.dense import in_place
from hssop._runtime import progress
from hssop._runtime.arrays import Array

# The most real multiply-adds in one call, which take about half a second on one core.
MOST_WORK = 1.2e10
_PANEL = 64  # the columns whose reflectors are applied together


def _is_brief(multiply_adds: float, like: Array) -> bool:
    """Return whether one call may do this much. If so, it counts as progress."""
    if brief := multiply_adds * (4 if like.dtype.kind == "c" else 1) <= MOST_WORK:
        progress.advance(multiply_adds)
    return brief


def _halves(length: int) -> tuple[slice, slice]:
    return slice(length // 2), slice(length // 2, None)


def add_product(C: Array, alpha: float, A: Array, B: Array, adjoint: bool = False) -> None:
    """Add ``alpha A B`` to ``C``, or ``alpha Aᴴ B``."""
    (rows, columns), inner = C.shape, len(B)
    if _is_brief(rows * columns * inner, C):
        in_place.gemm(C, alpha, A, B, adjoint)
        return
    for half in _halves(longest := max(rows, columns, inner)):
        if longest == columns:
            add_product(C[:, half], alpha, A, B[:, half], adjoint)
        elif longest == rows:
            add_product(C[half], alpha, A[:, half] if adjoint else A[half], B, adjoint)
        else:
            add_product(C, alpha, A[half] if adjoint else A[:, half], B[half], adjoint)


def product(A: Array, B: Array, adjoint: bool = False) -> Array:
    """Return ``A B``, or ``Aᴴ B``, for matrices of any layout."""
    dtype = np.result_type(A, B)
    C = np.zeros((A.shape[adjoint], B.shape[1]), dtype, "F")
    add_product(C, 1.0, np.asarray(A, dtype, "F"), np.asarray(B, dtype, "F"), adjoint)
    return C


def subtract_gram(C: Array, A: Array) -> None:
    """Subtract ``Aᴴ A`` from the upper triangle of ``C``."""
    if _is_brief(C.size * len(A) / 2, C):
        in_place.herk(C, A)
        return
    first, second = _halves(len(C))
    subtract_gram(C[first, first], A[:, first])
    add_product(C[first, second], -1.0, A[:, first], A[:, second], adjoint=True)
    subtract_gram(C[second, second], A[:, second])


def subtract_hermitian_sum(C: Array, A: Array, B: Array) -> None:
    """Subtract ``Aᴴ B + Bᴴ A`` from the upper triangle of ``C``."""
    if _is_brief(C.size * len(A), C):
        in_place.her2k_upper(C, A, B)
        return
    first, second = _halves(len(C))
    for half in first, second:
        subtract_hermitian_sum(C[half, half], A[:, half], B[:, half])
    for left, right in (A, B), (B, A):
        add_product(C[first, second], -1.0, left[:, first], right[:, second], adjoint=True)


def multiply_by_triangle(B: Array, T: Array) -> None:
    """Multiply ``B`` on the right by the upper triangle of ``T``."""
    if _is_brief(T.size * len(B) / 2, B):
        in_place.trmm(B, T)
        return
    first, second = _halves(len(T))
    multiply_by_triangle(B[:, second], T[second, second])
    add_product(B[:, second], 1.0, B[:, first], T[first, second])
    multiply_by_triangle(B[:, first], T[first, first])


def substitute(T: Array, B: Array, unit_lower: bool = False, adjoint: bool = False) -> None:
    """Solve with the upper triangle of ``T``, or its ``unit_lower`` one, or with its adjoint."""
    if _is_brief(T.size * B.shape[1] / 2, B):
        in_place.trsm(T, B, unit_lower, adjoint)
    elif B.shape[1] > len(B):
        for half in _halves(B.shape[1]):
            substitute(T, B[:, half], unit_lower, adjoint)
    else:
        first, second = _halves(len(T))[:: 1 if unit_lower != adjoint else -1]
        substitute(T[first, first], B[first], unit_lower, adjoint)
        coupling = T[first, second] if adjoint else T[second, first]
        add_product(B[second], -1.0, coupling, B[first], adjoint)
        substitute(T[second, second], B[second], unit_lower, adjoint)


def cholesky(A: Array) -> bool:
    """Replace the upper triangle by ``U``, where ``A = Uᴴ U``. Return whether there is one."""
    if _is_brief(len(A) ** 3 / 6, A):
        return in_place.potrf(A)
    first, second = _halves(len(A))
    if not cholesky(A[first, first]):
        return False
    substitute(A[first, first], A[first, second], adjoint=True)
    subtract_gram(A[second, second], A[first, second])
    return cholesky(A[second, second])


def reflect(V: Array, T: Array, C: Array, adjoint: bool) -> None:
    """Multiply ``C`` by one block reflector of `qr`, or by its adjoint."""
    if C.shape[1] < 2 or _is_brief(2 * V.size * C.shape[1], C):
        in_place.apply_reflector(V, T, C, adjoint)
        return
    for half in _halves(C.shape[1]):
        reflect(V, T, C[:, half], adjoint)


def qr(A: Array) -> list[tuple[Array, Array]]:
    """Replace the upper triangle by Householder's ``R``. Return the block reflectors, in order.

    Each is ``I - V T Vᴴ``, and acts on as many of the last rows as ``V`` has. ``V`` is a view of
    ``A``, whose unit diagonal is implied.
    """
    reflectors = []
    for first in range(0, count := min(A.shape), _PANEL):
        V, rest = np.hsplit(A[first:, first:], [min(_PANEL, count - first)])
        reflect(V, T := in_place.geqrt(V), rest, adjoint=True)
        reflectors.append((V, T))
    return reflectors


def lu(A: Array) -> Array:
    """Factor a square or tall matrix with partial pivoting, and return the swaps of its rows."""
    rows, columns = A.shape
    if _is_brief(columns**2 * (rows / 2 - columns / 6), A):
        return in_place.getrf(A)
    first, second = _halves(columns)
    in_place.laswp(A[:, second], early := lu(A[:, first]))
    substitute(A[first, first], A[first, second], unit_lower=True)
    add_product(A[second, second], -1.0, A[second, first], A[first, second])
    in_place.laswp(A[second, first], late := lu(A[second, second]))
    return np.concatenate([early, late + len(early)])
