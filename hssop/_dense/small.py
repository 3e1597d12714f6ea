"""Arithmetic on small real or complex matrices, for jitted loops.

A matrix is a 2-D array whose rows are contiguous. `block`, `row` and `entry` cost far less than
slices do, to compile and to run. They check their bounds only under ``NUMBA_BOUNDSCHECK``.
"""

from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.np.arrayobj import populate_array

from hssop._core.form import Array
from hssop._core.jit import intrinsic, jit, never_inline, squared, subroutine
from hssop._dense import lapack
from hssop._dense.tile import multiply
from hssop._dense.vectors import INT, LANES, REAL, Emitter

SET, ADD, SUBTRACT = 0, 1, -1  # what a product does to its target
_TILED = 160**2  # entries of the right factor past which BLAS, which blocks for the cache, wins


def _view(context: Any, builder: Any, signature: Any, array: Any, corner: Any, shape: Any) -> Any:
    """The part of an array that starts at ``corner``, less its leading axes of length 1."""
    kind, out, emit = signature.args[0], signature.return_type, Emitter(builder)
    whole = context.make_array(kind)(context, builder, array)
    lengths, strides = (
        cgutils.unpack_tuple(builder, each) for each in (whole.shape, whole.strides)
    )
    strides[-1] = INT(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    shape = [*shape, *lengths[len(shape) :]]
    for start, length, most in zip(corner, shape, lengths, strict=False):
        if numba.config.BOUNDSCHECK:
            negative = emit.compare(emit.least(start, length), "<", 0)
            past = emit.compare(emit.sum(start, length), ">", most)
            with builder.if_then(builder.or_(negative, past)):
                context.call_conv.return_user_exc(builder, IndexError, ("outside a matrix",))
    address = emit.sum(builder.ptrtoint(whole.data, INT), *zip(corner, strides, strict=False))
    view, data = (
        context.make_array(out)(context, builder),
        builder.inttoptr(address, whole.data.type),
    )
    populate_array(view, data, shape[-out.ndim :], strides[-out.ndim :], strides[-1], None)
    return view._getvalue()


@intrinsic
def block(context: Any, A: Any, top: Any, left: Any, rows: Any, columns: Any) -> Any:
    """``A[top:top + rows, left:left + columns]``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _view(context, builder, signature, args[0], args[1:3], args[3:])

    return A.copy(layout="A")(A, *[types.int64] * 4), generate


@intrinsic
def row(context: Any, A: Any, i: Any) -> Any:
    """``A[i]``, known to be contiguous, so that loops along it are vectorized."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _view(context, builder, signature, args[0], [args[1]], [INT(1)])

    return A.copy(ndim=1, layout="C")(A, types.int64), generate


@intrinsic
def entry(context: Any, stack: Any, kind: Any) -> Any:
    """``stack[kind]``, or the one entry that all kinds share."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        count = builder.extract_value(context.make_array(stack)(context, builder, args[0]).shape, 0)
        index = builder.select(Emitter(builder).compare(count, "==", 1), INT(0), args[1])
        return _view(context, builder, signature, args[0], [index], [INT(1)])

    return stack.copy(ndim=stack.ndim - 1, layout="A" if stack.ndim > 2 else "C")(
        stack, types.int64
    ), generate


@intrinsic
def _scale(context: Any, arguments: Any, factor: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        a, a_row, c, c_row, rows, floats = cgutils.unpack_tuple(builder, values[0])
        emit, whole = Emitter(builder), builder.and_(floats, INT(-LANES))
        with emit.loop(0, rows) as i:
            x, y = emit.sum(a, (i, a_row)), emit.sum(c, (i, c_row))
            with emit.loop(0, whole, LANES) as j:
                vector = builder.fmul(emit.load(emit.sum(x, (j, 8))), emit.splat(values[1]))
                emit.store(vector, emit.sum(y, (j, 8)))
            for j in range(LANES - 1):
                with builder.if_then(emit.compare(emit.sum(whole, j), "<", floats)):
                    value = builder.load(emit.pointer(emit.sum(x, (whole, 8), 8 * j)))
                    target = emit.pointer(emit.sum(y, (whole, 8), 8 * j))
                    builder.store(builder.fmul(value, values[1]), target)

    return types.void(types.UniTuple(types.int64, 6), types.float64), generate


@intrinsic
def _inner(context: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, a_row, b, b_row, rows, floats = cgutils.unpack_tuple(builder, values[0])
        emit = Emitter(builder)
        total = emit.variable()
        with emit.loop(0, rows) as i:
            along = emit.variable()  # of its own, so that rows overlap in the processor
            with emit.loop(0, floats, LANES) as j:
                mask = emit.first_lanes(builder.sub(floats, j))
                x, y = emit.sum(a, (i, a_row), (j, 8)), emit.sum(b, (i, b_row), (j, 8))
                emit.add_product(along, emit.load(x, mask), emit.load(y, mask))
            emit.add_product(total, builder.load(along), emit.splat(REAL(1.0)))
        return emit.total(total)

    return types.float64(types.UniTuple(types.int64, 6)), generate


@subroutine
def _extent(A: Array, B: Array) -> tuple[int, int, int, int, int, int]:
    a, b = np.int64(A.ctypes.data), np.int64(B.ctypes.data)
    return a, A.strides[0], b, B.strides[0], A.shape[0], A.shape[1] * (A.itemsize >> 3)


@subroutine
def assign(C: Array, factor: float, A: Array) -> None:
    """``C = factor * A``. The two may be one matrix."""
    _scale(_extent(A, C), factor)


@subroutine
def add(C: Array, A: Array) -> None:
    for i in range(len(A)):
        for j in range(A.shape[1]):
            C[i, j] += A[i, j]


@subroutine
def inner(A: Array, B: Array) -> float:
    """The real part of ``trace(A Bᴴ)``."""
    total: float = _inner(_extent(A, B))
    return total


@subroutine
def assign_adjoint(C: Array, A: Array) -> None:
    never_inline()
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            C[j, i] = A[i, j].conjugate()


@subroutine
def assign_identity(C: Array, factor: float) -> None:
    never_inline()
    for i in range(C.shape[0]):
        values = row(C, i)
        for j in range(len(values)):
            values[j] = factor if i == j else 0.0


@subroutine
def _product(C: Array, sign: int, A: Array, turned: bool, B: Array) -> None:
    (rows, columns), depth = C.shape, B.shape[0]
    if C.itemsize == 8 and (columns * depth <= _TILED or rows < 8):
        a, b, c = np.int64(A.ctypes.data), np.int64(B.ctypes.data), np.int64(C.ctypes.data)
        a_row, a_step = (8, A.strides[0]) if turned else (A.strides[0], 8)
        multiply(a, a_row, a_step, rows, b, B.strides[0], depth, c, C.strides[0], columns, sign)
    else:
        lapack.gemm(C, sign, A, turned, B)


@subroutine
def product(C: Array, sign: int, A: Array, B: Array) -> None:
    """`SET` ``C`` to ``A B``, or `ADD` or `SUBTRACT` that."""
    _product(C, sign, A, False, B)


@subroutine
def adjoint_product(C: Array, sign: int, A: Array, B: Array) -> None:
    """As `product`, for ``Aᴴ B``."""
    _product(C, sign, A, True, B)


@subroutine
def times_diagonal(C: Array, A: Array, first: Array, second: Array) -> None:
    """``C = A diag(first, second)``."""
    rows, (depth, split), (rest, columns) = len(C), first.shape, second.shape
    product(block(C, 0, 0, rows, split), SET, block(A, 0, 0, rows, depth), first)
    product(block(C, 0, split, rows, columns), SET, block(A, 0, depth, rows, rest), second)


@subroutine
def diagonal_times(C: Array, first: Array, second: Array, A: Array) -> None:
    """``C = diag(first, second) A``."""
    columns, (split, depth), (rows, rest) = C.shape[1], first.shape, second.shape
    product(block(C, 0, 0, split, columns), SET, first, block(A, 0, 0, depth, columns))
    product(block(C, split, 0, rows, columns), SET, second, block(A, depth, 0, rest, columns))


@subroutine
def spectral_norm(A: Array, work: Array) -> float:
    """From below, by two steps of power iteration from the longest row. ``work`` is a row as long.

    The fourth power of the norm must not overflow.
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
    """``Σ x conj(y)``, in whatever order is fastest."""
    total = x.dtype.type(0)
    for i in range(len(x)):
        total += x[i] * y[i].conjugate()
    return total
