"""The register-blocked matrix product inside every sweep, in portable LLVM IR.

Unlike a BLAS call it takes any strides, costs nothing to enter, repacks nothing and starts no
threads. It is real: a complex matrix is applied as a real one of twice the order.
"""

from typing import Any

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from hssop._core.form import Array
from hssop._core.jit import intrinsic, jit

_FEATURES = numba.config.CPU_FEATURES
if _FEATURES is None:
    _FEATURES = llvmlite.binding.get_host_cpu_features().flatten()

# A tile is ROWS × VECTORS accumulators: 16 of AVX-512's 32 registers, 12 of the 16 elsewhere.
LANES, VECTORS = (8, 4) if "+avx512f" in _FEATURES else (4, 3)
ROWS = 4
PANEL = LANES * VECTORS

_INT, _INT32, _REAL = ir.IntType(64), ir.IntType(32), ir.DoubleType()
_VECTOR = ir.VectorType(_REAL, LANES)


def aligned_empty(size: int) -> Array:
    """An array of floats that starts on a cache line."""
    buffer = np.empty(size + 8)
    start = -buffer.ctypes.data % 64 // 8
    return buffer[start : start + size]


def packed_size(rows: int, depth: int) -> int:
    return -(-rows // LANES) * LANES * depth


@jit
def pack(matrix: Array, rows: int, depth: int, row_step: int, step: int, out: Array) -> None:
    """Lay a flat strided matrix out in panels of ``PANEL`` rows, column by column, zero-padded."""
    at = 0
    for first in range(0, rows, PANEL):
        height = min(PANEL, rows - first)
        padded = -(-height // LANES) * LANES
        for k in range(depth):
            for i in range(padded):
                out[at + i] = matrix[(first + i) * row_step + k * step] if i < height else 0.0
            at += padded


def _splat(builder: Any, value: Any) -> Any:
    kind = ir.VectorType(value.type, LANES)
    first = builder.insert_element(kind(ir.Undefined), value, _INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, LANES)(None))


def _call(builder: Any, name: str, returns: Any, *args: Any) -> Any:
    kind = ir.FunctionType(returns, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def _emit_tile(builder: Any, rows: int, vectors: int, first: Any, args: Any) -> None:
    a, a_row, a_step, _, b, depth, c, c_row, width, accumulate = args

    def at(base: Any, kind: Any, *terms: tuple[Any, Any]) -> Any:
        for index, stride in terms:
            base = builder.add(base, builder.mul(index, stride))
        return builder.inttoptr(base, kind.as_pointer())

    row = [builder.add(first, _INT(i)) for i in range(rows)]
    offset = [(_INT(j), _INT(8 * LANES)) for j in range(vectors)]
    tile = [(i, j) for i in range(rows) for j in range(vectors)]
    sums = {ij: cgutils.alloca_once_value(builder, _VECTOR(None)) for ij in tile}
    with cgutils.for_range(builder, depth) as loop:
        k = (loop.index, _INT(8 * LANES * vectors))
        right = [builder.load(at(b, _VECTOR, k, offset[j]), align=8) for j in range(vectors)]
        for i in range(rows):
            left = _splat(
                builder, builder.load(at(a, _REAL, (row[i], a_row), (loop.index, a_step)))
            )
            for j in range(vectors):
                terms = left, right[j], builder.load(sums[i, j])
                builder.store(
                    _call(builder, f"llvm.fmuladd.v{LANES}f64", _VECTOR, *terms), sums[i, j]
                )

    def target(i: int, j: int) -> Any:
        return at(c, _VECTOR, (row[i], c_row), offset[j])

    # Only a row's last vector can be partly outside the output.
    lanes = ir.VectorType(_INT, LANES)([LANES * (vectors - 1) + lane for lane in range(LANES)])
    mask = builder.icmp_signed("<", lanes, _splat(builder, width))
    suffix = f"v{LANES}f64.p0"
    with builder.if_then(builder.icmp_signed("!=", accumulate, _INT(0))):
        for i, j in tile:
            if j < vectors - 1:
                old = builder.load(target(i, j), align=8)
            else:
                masked = target(i, j), _INT32(8), mask, _VECTOR(None)
                old = _call(builder, f"llvm.masked.load.{suffix}", _VECTOR, *masked)
            builder.store(builder.fadd(old, builder.load(sums[i, j])), sums[i, j])
    for i, j in tile:
        value = builder.load(sums[i, j])
        if j < vectors - 1:
            builder.store(value, target(i, j), align=8)
        else:
            masked = value, target(i, j), _INT32(8), mask
            _call(builder, f"llvm.masked.store.{suffix}", ir.VoidType(), *masked)


@intrinsic
def _multiply_panel(context: Any, arguments: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.function.attributes.add("noinline")
        args = cgutils.unpack_tuple(builder, values[0])
        count, width = args[3], args[8]
        whole = builder.sub(count, builder.srem(count, _INT(ROWS)))
        needed = builder.sdiv(builder.add(width, _INT(LANES - 1)), _INT(LANES))
        for vectors in range(1, VECTORS + 1):
            with builder.if_then(builder.icmp_signed("==", needed, _INT(vectors))):
                for rows, start, stop in (ROWS, _INT(0), whole), (1, whole, count):
                    with cgutils.for_range_slice(builder, start, stop, _INT(rows)) as (first, _):
                        _emit_tile(builder, rows, vectors, first, args)

    return types.void(types.UniTuple(types.int64, 10)), emit


@jit
def multiply(
    a: int, a_row: int, a_step: int, count: int, packed: int, depth: int,
    c: int, c_row: int, width: int, accumulate: int,
) -> None:  # fmt: skip
    """Apply a packed ``width × depth`` matrix to ``count`` vectors.

    ``a``, ``packed`` and ``c`` are addresses, and strides are in bytes. Vector ``i`` starts at
    ``a + i * a_row`` and its entries are ``a_step`` apart; its image is contiguous at
    ``c + i * c_row``.
    """
    for first in range(0, width, PANEL):
        panel, height = packed + 8 * first * depth, min(PANEL, width - first)
        _multiply_panel(
            (a, a_row, a_step, count, panel, depth, c + 8 * first, c_row, height, accumulate)
        )
