"""Products, factorizations and orthonormal bases for each matrix of a stack."""

import numpy as np

from hssop._native.dense.definite import eliminate_rotated, partial_cholesky
from hssop._native.dense.pivoting import (
    PENDING,
    gram_schmidt,
    padded,
    pivoted_basis,
    suits_unblocked,
)
from hssop._native.dense.small import TILED, assign, spectral_norm
from hssop._native.llvm.intrinsics import WORD
from hssop._native.llvm.tile import multiply_at
from hssop._native.llvm.views import block, stack_item
from hssop._runtime.arrays import Array, adjoint
from hssop._runtime.jit import jit
from hssop._runtime.norms import max_abs

# For this few matrices NumPy is quicker, since it costs less to enter.
_FEW = 8


def matmul_stacks(A: Array, B: Array, out: Array | None = None) -> Array:
    """Multiply as `numpy.matmul` does, which takes three times as long on many small real
    matrices.
    """
    count, (rows, depth), columns = max(len(A), len(B)), A.shape[1:], B.shape[2]
    if out is None:
        out = np.empty((count, rows, columns), np.result_type(A, B))
    fitting = {len(A), len(B)} <= {1, count} and B.shape[1] == depth
    fitting &= out.shape == (count, rows, columns) and out.strides[2] == WORD
    real = A.dtype == B.dtype == out.dtype == float
    if not (fitting and real and count > _FEW and depth * columns <= TILED):
        return np.matmul(A, B, out=out)
    B = B if B.strides[2] == WORD else B.copy()
    operands = [(S.ctypes.data, S.strides[0] * (len(S) > 1), *S.strides[1:]) for S in (A, B, out)]
    _multiply_each(count, rows, depth, columns, *operands)
    return out


_Operand = tuple[int, ...]  # an address, and three strides


@jit
def _multiply_each(
    count: int, rows: int, depth: int, columns: int, A: _Operand, B: _Operand, C: _Operand
) -> None:
    for i in range(count):
        a, b, c = A[0] + i * A[1], B[0] + i * B[1], C[0] + i * C[1]
        multiply_at(a, A[2], A[3], rows, b, B[2], depth, c, C[2], columns, 0, 0, 0, 0, 0, 0)


def whitened(K: Array, B: Array) -> Array:
    """Return ``inv(L) @ B``, where ``K = L Lᵀ``. Both are real stacks of one length.

    The result is NaN wherever ``K`` is not positive definite.
    """
    if K.shape[1] != K.shape[2]:
        raise AssertionError("K is not square")
    rows = np.concatenate([K, B], axis=2, out=np.empty((*K.shape[:2], K.shape[2] + B.shape[2])))
    _eliminate_each(rows)
    return rows[:, :, K.shape[2] :]


@jit
def _eliminate_each(stack: Array) -> None:
    for i in range(len(stack)):
        rows = stack_item(stack, i)
        if np.isnan(partial_cholesky(rows, len(rows))):
            assign(rows, np.nan, rows)


def pivoted_bases(stack: Array, floor: float) -> Array:
    """Return for each matrix an orthonormal basis that leaves no residual longer than ``floor``.

    Each basis starts with the directions in which its matrix is largest, and is padded with zero
    columns to the width of the widest.
    """
    (count, rows, columns), dtype = stack.shape, stack.dtype
    most, (height, width) = min(rows, columns), padded(rows, columns)
    out, rank = np.zeros((count, rows, most), dtype), 0
    if most and suits_unblocked(height, width):
        rank = _pivot_each(
            np.require(stack, requirements=["C", "W"]), float(floor), out,
            np.zeros((height, width), dtype), np.empty((most, height), dtype),
            np.empty((height, most), dtype), np.empty(most, np.int64), np.empty(width),
            np.empty((PENDING + 1, width), dtype),
        )  # fmt: skip
    elif most:
        for matrix, target in zip(stack, out, strict=True):
            basis = pivoted_basis(matrix, floor, most)[0]
            target[:, : basis.shape[1]], rank = basis, max(rank, basis.shape[1])
    return out[:, :, :rank]


@jit
def _pivot_each(
    stack: Array, floor: float, out: Array, A: Array, Q: Array, transposed: Array, pivots: Array,
    norms: Array, work: Array,
) -> int:  # fmt: skip
    """Fill ``out`` and return the highest rank. The padding of ``A`` is zero, and stays so."""
    (count, rows, columns), highest = stack.shape, 0
    for i in range(count):
        assign(block(A, 0, 0, rows, columns), 1.0, stack_item(stack, i))
        rank = gram_schmidt(A, floor, Q, transposed, pivots, norms, work)
        assign(
            block(stack_item(out, i), 0, 0, rows, rank), 1.0, block(transposed, 0, 0, rows, rank)
        )
        highest = max(highest, rank)
    return highest


def rotated_cholesky(D: Array, P: Array, count: int, pivot: bool) -> tuple[Array, Array, Array]:
    """Eliminate the first ``count`` coordinates of each ``P D Pᴴ``, by `eliminate_rotated`.

    Returns its ``rows``, its ``order``, and two rows with the log-determinants and the squared
    growth factors.
    """
    matrices, size, _ = D.shape
    half, P = D @ adjoint(P), np.ascontiguousarray(P, D.dtype)
    if half.shape != D.shape or P.shape[1:] != (size, size) or not 0 <= count <= size:
        raise AssertionError("the rotations do not fit the matrices")
    rows, figures = np.empty((matrices, size, 2 * size), D.dtype), np.empty((2, matrices))
    order = np.empty((matrices, size * pivot), int)
    _eliminate_rotated_each(rows, half, P, count, order, np.empty(size), figures)
    return rows, order, figures


@jit
def _eliminate_rotated_each(
    rows: Array, half: Array, P: Array, count: int, order: Array, left: Array, figures: Array
) -> None:
    for i in range(len(rows)):
        figures[0, i], figures[1, i] = eliminate_rotated(
            rows[i], half[i], stack_item(P, i), count, order[i], left
        )


def matrix_norm(matrix: Array) -> float:
    """Estimate the 2-norm of one matrix from below."""
    if not 0 < (largest := max_abs(matrix)) < np.inf:
        return largest
    scaled = np.ascontiguousarray(matrix / largest)
    return largest * _spectral_norm(scaled, np.empty_like(scaled[:1]))


@jit
def _spectral_norm(A: Array, work: Array) -> float:
    return spectral_norm(A, work)
