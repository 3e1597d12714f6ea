"""Arithmetic on small real or complex matrices whose rows are contiguous, for compiled loops.

These routines do not check that shapes agree, so only code in `_native` may call them.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from hssop._native.hints import never_inline, optimize_for_size
from hssop._native.llvm import lapack
from hssop._native.llvm.intrinsics import WORD, address_of
from hssop._native.llvm.tile import multiply_at
from hssop._native.llvm.vectors import INT, LANES, REAL, VECTOR, Emitter, routine
from hssop._native.llvm.views import block, row
from hssop._runtime.arrays import Array
from hssop._runtime.jit import inlined, jit, squared, subroutine

SET, ADD, SUBTRACT = 0, 1, -1  # what a product does to its target
_SQUARE = 4  # the side of a block that is transposed in registers
TILED = 160**2  # entries of the right factor past which BLAS, which blocks for the cache, wins


def _emit_scaling(adding: bool, emit: Emitter, *args: Any) -> None:
    (a, a_row, c, c_row, rows, floats, factor), builder = args, emit.builder
    whole = builder.and_(floats, INT(-LANES))
    with emit.loop(0, rows) as i:
        x, y = emit.sum(a, (i, a_row)), emit.sum(c, (i, c_row))
        for start, stop, step, value_type in (0, whole, LANES, VECTOR), (whole, floats, 1, REAL):
            with emit.loop(start, stop, step) as j:
                source, target = (
                    emit.pointer(emit.sum(at, (j, WORD)), value_type) for at in (x, y)
                )
                scale = factor if value_type is REAL else emit.splat(factor)
                value = builder.fmul(builder.load(source, align=WORD), scale)
                if adding:
                    value = builder.fadd(builder.load(target, align=WORD), value)
                builder.store(value, target, align=WORD)


def _emit_assign(emit: Emitter, *args: Any) -> None:
    _emit_scaling(False, emit, *args)


def _emit_add(emit: Emitter, *args: Any) -> None:
    _emit_scaling(True, emit, *args)


def _emit_dot(emit: Emitter, x: Any, y: Any, floats: Any) -> Any:
    total = emit.variable()
    for j, mask in emit.along(floats):
        emit.add_product(total, *(emit.load(emit.sum(at, (j, WORD)), mask) for at in (x, y)))
    return total


def _emit_inner(emit: Emitter, *args: Any) -> Any:
    (a, a_row, b, b_row, rows, floats), builder, total = args, emit.builder, emit.variable()
    with emit.loop(0, rows) as i:
        own = _emit_dot(emit, emit.sum(a, (i, a_row)), emit.sum(b, (i, b_row)), floats)
        builder.store(builder.fadd(builder.load(own), builder.load(total)), total)
    return builder.extract_element(emit.totals([total]), INT(0))


def _emit_largest_pair(emit: Emitter, *args: Any) -> Any:
    (a, a_row, b, b_row, rows, floats, step), builder = args, emit.builder
    largest = cgutils.alloca_once_value(builder, REAL(0.0))
    with emit.loop(0, rows) as i:
        x, y = emit.sum(a, (i, a_row), (i, builder.mul(step, INT(WORD)))), emit.sum(b, (i, b_row))
        left = builder.sub(floats, builder.mul(i, step))
        squares = emit.totals([_emit_dot(emit, x, x, left), _emit_dot(emit, y, y, floats)])
        pair = builder.fmul(*(builder.extract_element(squares, INT(j)) for j in (0, 1)))
        smaller = builder.fcmp_unordered("<", pair, builder.load(largest))
        builder.store(builder.select(smaller, builder.load(largest), pair), largest)
    return builder.load(largest)


def _emit_transpose(emit: Emitter, *args: Any) -> None:
    """Transpose square by square. The last square in each direction overlaps its neighbour."""
    (a, a_row, c, c_row, rows, columns), value_type = args, ir.VectorType(REAL, _SQUARE)
    with emit.loop(0, rows, _SQUARE) as top, emit.loop(0, columns, _SQUARE) as left:
        i = emit.least(top, emit.sum(rows, -_SQUARE))
        j = emit.least(left, emit.sum(columns, -_SQUARE))
        sources = (emit.sum(a, (emit.sum(i, k), a_row), (j, WORD)) for k in range(_SQUARE))
        square = [emit.builder.load(emit.pointer(at, value_type), align=WORD) for at in sources]
        for k, column in enumerate(emit.transposed(square)):
            target = emit.sum(c, (emit.sum(j, k), c_row), (i, WORD))
            emit.builder.store(column, emit.pointer(target, value_type), align=WORD)


_transpose = routine(_emit_transpose, 6)
_largest_pair = routine(_emit_largest_pair, 7, True)
_assign = routine(_emit_assign, 7)
_add = routine(_emit_add, 7)
_inner = routine(_emit_inner, 6, True)


@inlined
def _extent(A: Array, B: Array) -> tuple[int, int, int, int, int, int]:
    a, b = address_of(A), address_of(B)
    return a, A.strides[0], b, B.strides[0], A.shape[0], A.shape[1] * (A.itemsize // WORD)


@inlined
def assign(C: Array, factor: float, A: Array) -> None:
    """Set ``C = factor * A``. The two may be the same matrix."""
    a, a_row, c, c_row, rows, floats = _extent(A, C)
    _assign(a, a_row, c, c_row, rows, floats, factor)


@inlined
def add(C: Array, factor: float, A: Array) -> None:
    """Set ``C += factor * A``."""
    a, a_row, c, c_row, rows, floats = _extent(A, C)
    _add(a, a_row, c, c_row, rows, floats, factor)


@inlined
def inner(A: Array, B: Array) -> float:
    """Return the real part of ``trace(A Bᴴ)``."""
    a, a_row, b, b_row, rows, floats = _extent(A, B)
    total: float = _inner(a, a_row, b, b_row, rows, floats)
    return total


@inlined
def largest_pair(A: Array, B: Array) -> float:
    """Return the largest ``‖A[i, i:]‖² ‖B[i]‖²``, for two matrices of one shape."""
    a, a_row, b, b_row, rows, floats = _extent(A, B)
    largest: float = _largest_pair(a, a_row, b, b_row, rows, floats, A.itemsize // WORD)
    return largest


@subroutine
def assign_adjoint(C: Array, A: Array) -> None:
    """Set ``C = Aᴴ``. The two must not overlap."""
    optimize_for_size()
    rows, columns = A.shape
    if C.itemsize == WORD and min(rows, columns) >= _SQUARE:
        _transpose(address_of(A), A.strides[0], address_of(C), C.strides[0], rows, columns)
        return
    for j in range(columns):
        values = row(C, j)
        for i in range(rows):
            values[i] = row(A, i)[j].conjugate()


@subroutine
def assign_identity(C: Array, factor: float) -> None:
    optimize_for_size()
    for i in range(C.shape[0]):
        values = row(C, i)
        for j in range(len(values)):
            values[j] = 0.0
        if i < len(values):
            values[i] = factor


@inlined
def _matmul(C: Array, sign: int, A: Array, transposed: bool, B: Array) -> None:
    (rows, columns), depth = C.shape, B.shape[0]
    if C.itemsize == WORD and (columns * depth <= TILED or rows < 8):
        a, b, c = address_of(A), address_of(B), address_of(C)
        a_row, a_step = (WORD, A.strides[0]) if transposed else (A.strides[0], WORD)
        multiply_at(
            a, a_row, a_step, rows, b, B.strides[0], depth, c, C.strides[0], columns, sign,
            0, 0, 0, 0, 0,
        )  # fmt: skip
    else:
        lapack.gemm(C, sign, A, transposed, B)


@inlined
def matmul(C: Array, sign: int, A: Array, B: Array) -> None:
    """`SET` ``C`` to ``A B``, or `ADD` or `SUBTRACT` that."""
    _matmul(C, sign, A, False, B)


@inlined
def adjoint_matmul(C: Array, sign: int, A: Array, B: Array) -> None:
    """Do as `matmul`, with ``Aᴴ B``."""
    _matmul(C, sign, A, True, B)


@inlined
def product_with_block_diagonal(C: Array, A: Array, first: Array, second: Array) -> None:
    """Set ``C = A diag(first, second)``."""
    rows, (depth, split), (rest, columns) = len(C), first.shape, second.shape
    matmul(block(C, 0, 0, rows, split), SET, block(A, 0, 0, rows, depth), first)
    matmul(block(C, 0, split, rows, columns), SET, block(A, 0, depth, rows, rest), second)


@inlined
def block_diagonal_product(C: Array, first: Array, second: Array, A: Array, sign: int) -> None:
    """Do as `matmul`, with ``diag(first, second) A``."""
    columns, (split, depth), (rows, rest) = C.shape[1], first.shape, second.shape
    matmul(block(C, 0, 0, split, columns), sign, first, block(A, 0, 0, depth, columns))
    matmul(block(C, split, 0, rows, columns), sign, second, block(A, depth, 0, rest, columns))


@subroutine
def spectral_norm(A: Array, work: Array) -> float:
    """Estimate the 2-norm from below, by two steps of power iteration from the longest row.

    ``work`` is one row, as long as those of ``A``. The fourth power of the norm must not overflow.
    """
    never_inline()
    (rows, columns), best, longest = A.shape, 0, 0.0
    for i in range(rows):
        own = block(A, i, 0, 1, columns)
        if not inner(own, own) <= longest:
            best, longest = i, inner(own, own)
        if not longest < np.inf:
            return np.inf
    if longest < 1e-290:  # its reciprocal may overflow
        return float(np.sqrt(longest))
    start, back, forward = row(A, best), row(work, 0), 0.0
    for j in range(columns):
        back[j] = 0
    for i in range(rows):
        own, image = row(A, i), _dot(start, row(A, i)) * (1 / longest)
        forward += squared(image)
        for j in range(columns):
            back[j] += image * own[j]
    return float(np.sqrt(inner(work, work) / forward))


@jit
def _dot(x: Array, y: Array) -> Any:
    """Return ``Σ x conj(y)``, summed in whatever order is fastest."""
    total = x.dtype.type(0)
    for i in range(len(x)):
        total += x[i] * y[i].conjugate()
    return total
