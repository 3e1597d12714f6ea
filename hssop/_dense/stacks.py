"""A product, a whitening or an orthonormal basis, for each matrix of a stack."""

import numpy as np

from hssop._core.form import Array
from hssop._core.jit import jit
from hssop._dense.definite import eliminate
from hssop._dense.pivoting import PENDING, fits_in_cache, gram_schmidt, padded, pivoted_basis
from hssop._dense.small import TILED, assign
from hssop._dense.tile import multiply
from hssop._dense.views import block, entry

_FEW = 8  # matrices for which NumPy, which is quicker to enter, is quicker in all


def times(A: Array, B: Array, out: Array | None = None) -> Array:
    """As `numpy.matmul`, which takes three times as long over many small real matrices."""
    count, (rows, depth), columns = max(len(A), len(B)), A.shape[1:], B.shape[2]
    if out is None:
        out = np.empty((count, rows, columns), np.result_type(A, B))
    fitting = {len(A), len(B)} <= {1, count} and B.shape[1] == depth
    fitting &= out.shape == (count, rows, columns) and out.strides[2] == 8
    real = A.dtype == B.dtype == out.dtype == float
    if not (fitting and real and count > _FEW and depth * columns <= TILED):
        return np.matmul(A, B, out=out)
    B = B if B.strides[2] == 8 else B.copy()
    places = [(S.ctypes.data, S.strides[0] * (len(S) > 1), *S.strides[1:]) for S in (A, B, out)]
    _multiply_each(count, rows, depth, columns, *places)
    return out


_Place = tuple[int, ...]  # an address, and three strides


@jit
def _multiply_each(
    count: int, rows: int, depth: int, columns: int, A: _Place, B: _Place, C: _Place
) -> None:
    for i in range(count):
        a, b, c = A[0] + i * A[1], B[0] + i * B[1], C[0] + i * C[1]
        multiply(a, A[2], A[3], rows, b, B[2], depth, c, C[2], columns, 0, 0, 0, 0, 0, 0)


def whitened(K: Array, B: Array) -> Array:
    """``inv(L) @ B``, for real stacks of one length. NaN where ``K = L Lᵀ`` is not so."""
    rows = np.concatenate([K, B], axis=2, out=np.empty((*K.shape[:2], K.shape[2] + B.shape[2])))
    _eliminate_each(rows)
    return rows[:, :, K.shape[2] :]


@jit
def _eliminate_each(stack: Array) -> None:
    for i in range(len(stack)):
        rows = entry(stack, i)
        if np.isnan(eliminate(rows, len(rows))):
            assign(rows, np.nan, rows)


def bases(stack: Array, floor: float) -> Array:
    """They leave no column a residual longer than ``floor``. Zero columns make them equally wide.

    Each starts with the directions in which its matrix is largest.
    """
    (count, rows, columns), dtype = stack.shape, stack.dtype
    most, (height, width) = min(rows, columns), padded(rows, columns)
    out, rank = np.zeros((count, rows, most), dtype), 0
    if most and fits_in_cache(height, width):
        rank = _pivot_each(
            np.require(stack, requirements=["C", "W"]), float(floor), out,
            np.zeros((height, width), dtype), np.empty((most, height), dtype),
            np.empty((height, most), dtype), np.empty(most, np.int64), np.empty(width),
            np.empty((PENDING + 1, width), dtype),
        )  # fmt: skip
    elif most:
        for matrix, room in zip(stack, out, strict=True):
            basis = pivoted_basis(matrix, floor, most)[0]
            room[:, : basis.shape[1]], rank = basis, max(rank, basis.shape[1])
    return out[:, :, :rank]


@jit
def _pivot_each(
    stack: Array, floor: float, out: Array, A: Array, Q: Array, turned: Array, pivots: Array,
    norms: Array, work: Array,
) -> int:  # fmt: skip
    """The padding of ``A`` is zero, and stays so."""
    (count, rows, columns), highest = stack.shape, 0
    for i in range(count):
        assign(block(A, 0, 0, rows, columns), 1.0, entry(stack, i))
        rank = gram_schmidt(A, floor, Q, turned, pivots, norms, work)
        assign(block(entry(out, i), 0, 0, rows, rank), 1.0, block(turned, 0, 0, rows, rank))
        highest = max(highest, rank)
    return highest
