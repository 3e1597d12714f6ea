"""The register-blocked matrix product inside every sweep, in portable LLVM IR.

Unlike a BLAS call it takes any strides, costs nothing to enter, repacks nothing and starts no
threads. It is real: a complex matrix is applied as a real one of twice the order.
"""

from typing import Any

import llvmlite.binding
import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils

from hssop._core.form import Array
from hssop._core.jit import intrinsic, jit, never_inline

_FEATURES = numba.config.CPU_FEATURES
if _FEATURES is None:
    _FEATURES = llvmlite.binding.get_host_cpu_features().flatten()

# A tile is ROWS × VECTORS accumulators: 20 of AVX-512's 32 registers, 12 of the 16 elsewhere.
LANES, VECTORS = (8, 5) if "+avx512f" in _FEATURES else (4, 3)
ROWS = 4
PANEL = LANES * VECTORS

_INT, _INT32, _REAL = ir.IntType(64), ir.IntType(32), ir.DoubleType()


def whole_vectors(length: int) -> int:
    """``length`` rounded up as the packed layout pads it."""
    return -(-length // LANES) * LANES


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


def _splat(builder: Any, value: Any, lanes: int) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, lanes)(ir.Undefined), value, _INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, lanes)(None))


def _call(builder: Any, name: str, returns: Any, *args: Any) -> Any:
    kind = ir.FunctionType(returns, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def _emit_tile(
    builder: Any, rows: int, lanes: list[int], first: Any, args: Any, b_step: Any
) -> None:
    """Emit ``rows`` outputs from row ``first`` on, each in vectors of the given widths."""
    a, a_row, a_step, _, b, depth, c, c_row, width, accumulate = args
    kinds = [ir.VectorType(_REAL, count) for count in lanes]

    def at(base: Any, kind: Any, *terms: tuple[Any, Any]) -> Any:
        for index, stride in terms:
            base = builder.add(base, builder.mul(index, stride))
        return builder.inttoptr(base, kind.as_pointer())

    row = [builder.add(first, _INT(i)) for i in range(rows)]
    offset = [(_INT(j), _INT(8 * LANES)) for j in range(len(lanes))]
    tile = [(i, j) for i in range(rows) for j in range(len(lanes))]
    sums = {(i, j): cgutils.alloca_once_value(builder, kinds[j](None)) for i, j in tile}
    with cgutils.for_range(builder, depth) as loop:
        k = (loop.index, b_step)
        right = [builder.load(at(b, kind, k, offset[j]), align=8) for j, kind in enumerate(kinds)]
        left = [builder.load(at(a, _REAL, (i, a_row), (loop.index, a_step))) for i in row]
        for i, j in tile:
            terms = _splat(builder, left[i], lanes[j]), right[j], builder.load(sums[i, j])
            total = _call(builder, f"llvm.fmuladd.v{lanes[j]}f64", kinds[j], *terms)
            builder.store(total, sums[i, j])

    # Only a row's last vector can be partly outside the output.
    last, count = len(lanes) - 1, lanes[-1]
    places = ir.VectorType(_INT, count)([LANES * last + lane for lane in range(count)])
    mask = _INT32(8), builder.icmp_signed("<", places, _splat(builder, width, count))
    targets = {(i, j): at(c, kinds[j], (row[i], c_row), offset[j]) for i, j in tile}
    with builder.if_then(builder.icmp_signed("!=", accumulate, _INT(0))):
        for (i, j), target in targets.items():
            if j < last:
                old = builder.load(target, align=8)
            else:
                name = f"llvm.masked.load.v{count}f64.p0"
                old = _call(builder, name, kinds[j], target, *mask, kinds[j](None))
            builder.store(builder.fadd(old, builder.load(sums[i, j])), sums[i, j])
    for (i, j), target in targets.items():
        value = builder.load(sums[i, j])
        if j < last:
            builder.store(value, target, align=8)
        else:
            _call(builder, f"llvm.masked.store.v{count}f64.p0", ir.VoidType(), value, target, *mask)


@intrinsic
def _multiply_panel(context: Any, arguments: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        args = cgutils.unpack_tuple(builder, values[0])
        count, width = args[3], args[8]
        needed = builder.sdiv(builder.add(width, _INT(3)), _INT(4))
        for quads in range(1, PANEL // 4 + 1):
            whole, rest = divmod(4 * quads, LANES)
            lanes = [LANES] * whole + [rest] * (rest > 0)
            # Narrow tiles take more rows, to hide the latency of a multiply-add.
            heights, start = [2 * ROWS] * (len(lanes) == 1) + [ROWS, 1], _INT(0)
            with builder.if_then(builder.icmp_signed("==", needed, _INT(quads))):
                for rows in heights:
                    stop = builder.sub(count, builder.srem(count, _INT(rows)))
                    with cgutils.for_range_slice(builder, start, stop, _INT(rows)) as (first, _):
                        _emit_tile(builder, rows, lanes, first, args, _INT(8 * LANES * len(lanes)))
                    start = stop

    return types.void(types.UniTuple(types.int64, 10)), emit


@intrinsic
def sliding_tile(context: Any, a: Any, b: Any, step: Any, depth: Any, c: Any) -> Any:
    """``ROWS * PANEL`` floats of a convolution, from addresses and a ``step`` in bytes.

    ``c[i * PANEL + j]`` is the sum of ``a[i * PANEL + k] * b[j - k]`` over ``depth`` values of
    ``k``, a step apart. Both factors are read where they lie, as overlapping rows.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        a, b, step, depth, c = values
        row = _INT(8 * PANEL)
        args = a, row, step, None, b, depth, c, row, _INT(PANEL), _INT(0)
        _emit_tile(builder, ROWS, [LANES] * VECTORS, _INT(0), args, builder.neg(step))

    return types.void(*[types.int64] * 5), emit


@jit
def multiply(
    a: Any, a_row: int, a_step: int, count: int, packed: Any, depth: int,
    c: Any, c_row: int, width: int, accumulate: int,
) -> None:  # fmt: skip
    """Apply a packed ``width × depth`` matrix to ``count`` vectors.

    ``a``, ``packed`` and ``c`` are addresses, and strides are in bytes. Vector ``i`` starts at
    ``a + i * a_row`` and its entries are ``a_step`` apart; its image is contiguous at
    ``c + i * c_row``.
    """
    never_inline()
    for first in range(0, width, PANEL):
        panel, height = packed + 8 * first * depth, min(PANEL, width - first)
        _multiply_panel(
            (a, a_row, a_step, count, panel, depth, c + 8 * first, c_row, height, accumulate)
        )
