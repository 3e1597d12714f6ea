"""The register-blocked matrix product inside every sweep, compression and elimination.

Unlike a BLAS call it takes any strides, costs little to enter, repacks nothing, takes no lock and
starts no threads. It is real. Its arguments are addresses, and strides in bytes.
"""

from functools import partial
from typing import Any, NamedTuple

from numba import types
from numba.core import cgutils

from hssop._core.jit import floats_at, intrinsic, keep_small, linked, subroutine
from hssop._dense.vectors import INT, LANES, REAL, Emitter, routine

ROWS, PANEL = 4, 3 * LANES  # the main tile: its twelve sums fit in the registers of any processor
PACKED = 1  # as the stride of a matrix that `pack` has laid out
_HEIGHTS = {3: (ROWS, 2, 1), 2: (6, 4, 2, 1), 1: (8, 4, 1)}  # of the tiles, by their vectors


class _Panel(NamedTuple):
    """Up to three vectors of each row of a product. The last may overlap the one before it."""

    a: Any
    a_row: Any
    a_step: Any
    count: Any
    b: Any
    b_step: Any
    b_last: Any
    depth: Any
    c: Any
    c_row: Any
    width: Any
    sign: Any
    stream: Any
    a2: Any = 0  # the factors of a second product, which is summed with the first
    a2_row: Any = 0
    b2: Any = 0
    depth2: Any = 0


def _emit_tile(emit: Emitter, rows: int, vectors: int, first: Any, p: _Panel) -> None:
    builder = emit.builder
    mask = emit.first_lanes(p.width) if vectors == 1 else None
    offsets = [8 * LANES * j for j in range(vectors - 1)]
    tile = [(i, j) for i in range(rows) for j in range(vectors)]
    sums = {place: emit.variable() for place in tile}
    for a, a_row, b, depth in (p.a2, p.a2_row, p.b2, p.depth2), (p.a, p.a_row, p.b, p.depth):
        starts = [emit.sum(a, (emit.sum(first, i), a_row)) for i in range(rows)]
        with emit.loop(0, depth) as k:
            right = [emit.load(emit.sum(b, (k, p.b_step), at), mask) for at in (*offsets, p.b_last)]
            left = [builder.load(emit.pointer(emit.sum(at, (k, p.a_step)))) for at in starts]
            for i, j in tile:
                emit.add_product(sums[i, j], emit.splat(left[i]), right[j])

    offsets.append(0 if vectors == 1 else emit.sum((p.width, 8), -8 * LANES))

    def finish(sign: Any, mask: Any) -> None:
        """Row by row, so that few addresses need registers. Vectors that overlap are read first."""
        start = emit.sum(p.c, (first, p.c_row))
        for i in range(rows):
            targets = [emit.sum(start, offset) for offset in offsets]
            totals = [builder.load(sums[i, j]) for j in range(vectors)]
            if sign is not None:
                pairs = zip(totals, targets, strict=True)
                totals = [emit.fma(sign, total, emit.load(at, mask)) for total, at in pairs]
            for total, target in zip(totals, targets, strict=True):
                emit.store(total, target, mask)
            start = emit.sum(start, p.c_row)

    def finish_either_way(mask: Any) -> None:
        with builder.if_else(emit.compare(p.sign, "==", 0)) as (setting, adding):
            with setting:
                finish(None, mask)
            with adding:
                finish(emit.splat(builder.sitofp(p.sign, REAL)), mask)

    if mask is None:
        finish_either_way(None)
        return
    with builder.if_else(emit.compare(p.width, "==", LANES)) as (whole, part):
        with whole:  # a masked store is slow on AMD's processors
            finish_either_way(None)
        with part:
            finish_either_way(mask)


def _emit_prefetch(emit: Emitter, stream: Any) -> None:
    fields = [emit.pointer(emit.sum(stream, 8 * i), INT) for i in range(4)]
    start, end, step, offset = map(emit.builder.load, fields)
    stop = emit.least(emit.sum(start, step), end)
    with emit.loop(start, stop, 64) as line:
        emit.prefetch(line)
        emit.prefetch(emit.sum(line, offset))
    emit.builder.store(stop, fields[0])


def _emit_tiles(rows: int, vectors: int, emit: Emitter, *args: Any) -> None:
    panel = _Panel(*args)
    with emit.loop(0, panel.count, rows) as first:
        with emit.builder.if_then(emit.compare(panel.stream, "!=", 0)):
            _emit_prefetch(emit, panel.stream)
        _emit_tile(emit, rows, vectors, first, panel)


def _quotient(emit: Emitter, count: Any, rows: int) -> Any:
    """With no division, which LLVM would keep in small code. It is exact below 2**29."""
    return emit.builder.lshr(emit.sum((count, -(-(2**32) // rows))), INT(32))


@intrinsic
def _multiply_panel(context: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        emit, panel = Emitter(builder), _Panel(*cgutils.unpack_tuple(builder, values[0]))
        needed = _quotient(emit, emit.sum(panel.width, LANES - 1), LANES)
        for vectors, heights in _HEIGHTS.items():
            with builder.if_then(emit.compare(needed, "==", vectors)):
                rest = panel
                for rows in heights:
                    done = emit.sum((_quotient(emit, rest.count, rows), rows))
                    left_over = builder.sub(rest.count, done)
                    with builder.if_then(emit.compare(done, ">", 0)):
                        tiles = partial(_emit_tiles, rows, vectors)
                        emit.call(f"tiles_{rows}_{vectors}", tiles, rest._replace(count=done))
                    a = emit.sum(rest.a, (done, rest.a_row))
                    a2 = emit.sum(rest.a2, (done, rest.a2_row))
                    c = emit.sum(rest.c, (done, rest.c_row))
                    rest = rest._replace(a=a, a2=a2, c=c, count=left_over)

    return types.void(types.UniTuple(types.int64, len(_Panel._fields))), generate


@intrinsic
def sliding_tile(context: Any, a: Any, b: Any, step: Any, depth: Any, c: Any) -> Any:
    """``ROWS * PANEL`` floats of a convolution, from addresses and a ``step`` in bytes.

    ``c[i * PANEL + j]`` is the sum of ``a[i * PANEL + k] * b[j - k]`` over ``depth`` values of
    ``k``, a step apart. Both factors are read where they lie, as overlapping rows.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        a, b, step, depth, c = values
        row, last, back = 8 * PANEL, 8 * (PANEL - LANES), builder.neg(step)
        panel = _Panel(a, row, step, ROWS, b, back, last, depth, c, row, PANEL, INT(0), 0)
        _emit_tile(Emitter(builder), ROWS, PANEL // LANES, 0, panel)

    return types.void(*[types.int64] * 5), generate


@subroutine
def _panel_width(left: int) -> int:
    """Of the next panel, with ``left`` columns to go. It leaves no vector on its own."""
    return left if left <= PANEL else PANEL if left > PANEL + LANES else 2 * LANES


@linked
def multiply(
    a: int, a_row: int, a_step: int, count: int, b: int, b_step: int, depth: int,
    c: int, c_row: int, width: int, sign: int, stream: int,
    a2: int, a2_row: int, b2: int, depth2: int,
) -> None:  # fmt: skip
    """``C = A B`` if ``sign`` is 0, and else ``C += sign A B``, for a ``count × width`` ``C``.

    The rows of ``B`` and ``C`` are contiguous, and start ``b_step`` and ``c_row`` apart.

    Unless it is 0, ``stream`` is the address of four integers that say what memory to fetch in the
    meantime: from where, which moves on; to where; how much for each tile; and the offset of a
    second range like it.

    If ``B`` is packed, ``A₂ B₂`` with a packed ``B₂`` may be added to ``A B`` on the way, which
    spares a pass over ``C``. Otherwise ``depth2`` is 0.
    """
    keep_small()
    first = 0
    while first < width:
        columns = _panel_width(width - first)
        panel, step, last = b + 8 * first, b_step, 8 * max(columns - LANES, 0)
        if b_step == PACKED:
            step = 8 * LANES * ((columns + LANES - 1) // LANES)
            panel, last = b + 8 * first * depth, step - 8 * LANES
        factors = a, a_row, a_step, count, panel, step, last, depth
        second = a2, a2_row, b2 + 8 * first * depth2, depth2
        _multiply_panel((*factors, c + 8 * first, c_row, columns, sign, stream, *second))
        first += columns


@subroutine
def pack(b: int, b_row: int, b_step: int, depth: int, width: int, out: int) -> None:
    """Lay ``B`` out as `multiply` reads it fastest: ``depth`` rows of whole vectors, by panels."""
    target, first, at = floats_at(out), 0, 0
    while first < width:
        columns = _panel_width(width - first)
        for k in range(depth):
            for start in range(0, columns, LANES):
                source = b + k * b_row + (first + max(min(start, columns - LANES), 0)) * b_step
                for lane in range(LANES):
                    target[at + lane] = floats_at(source + min(lane, columns - 1) * b_step)[0]
                at += LANES
        first += columns


def _emit_dots(emit: Emitter, *args: Any) -> None:
    (x, b, b_step, depth, y, width, add), builder, start = args, emit.builder, INT(0)
    for rows in 4, 1:
        stop = builder.and_(width, INT(-rows))
        with emit.loop(start, stop, rows) as first:
            sums = [emit.variable() for _ in range(rows)]
            starts = [emit.sum(b, (emit.sum(first, i), b_step)) for i in range(rows)]
            for k, mask in emit.along(depth):
                vector = emit.load(emit.sum(x, (k, 8)), mask)
                for variable, row in zip(sums, starts, strict=True):
                    emit.add_product(variable, emit.load(emit.sum(row, (k, 8)), mask), vector)
            totals = emit.totals(sums)
            target = emit.pointer(emit.sum(y, (first, 8)), totals.type)
            added = builder.fadd(builder.load(target, align=8), totals)
            result = builder.select(emit.compare(add, "==", 0), totals, added)
            builder.store(result, target, align=8)
        start = stop


# From ``(x, b, b_step, depth, y, width, add)``: ``y (+)= B x``, where B has contiguous rows.
multiply_rows = routine(_emit_dots, 7)
