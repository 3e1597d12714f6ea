"""The register-blocked matrix product inside every sweep, compression and elimination.

Unlike a BLAS call it takes any strides, costs little to enter, repacks nothing, takes no lock and
starts no threads. It is real. Its arguments are addresses, and strides in bytes. A product is cut
into *micropanels* of a few columns, and each of those into *tiles* of a few rows, whose sums stay
in registers.
"""

from functools import partial
from typing import Any, NamedTuple

from numba import types
from numba.core import cgutils

from hssop._native.hints import optimize_for_size
from hssop._native.llvm.intrinsics import CACHE_LINE, WORD, floats_at, intrinsic, linked
from hssop._native.llvm.vectors import ARM, INT, LANES, REAL, Emitter, routine
from hssop._runtime.jit import subroutine

# The rows in each size of tile, by the number of vectors across it. Twelve vectors of sums fit in
# the registers of any processor with AVX2. On Arm a vector takes two registers, and eight fit.
_HEIGHTS = {3: (4, 2, 1), 2: (6, 4, 2, 1), 1: (8, 4, 1)}
if ARM:
    _HEIGHTS = {2: (4, 2, 1), 1: (8, 4, 1)}
TILE_ROWS, TILE_COLUMNS = 4, max(_HEIGHTS) * LANES  # the main tile
# This stands in for the stride of a matrix that `pack_at` has laid out.
PACKED = 1


# The fields that tell a product what memory to prefetch while it works: the next address, the last
# one, the bytes to fetch for each tile, and the offset of a second range to fetch alongside.
PREFETCH_FROM, PREFETCH_TO, PREFETCH_STEP, PREFETCH_OFFSET, PREFETCH_FIELDS = range(5)


class _Micropanel(NamedTuple):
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


def _emit_tile(emit: Emitter, rows: int, vectors: int, first: Any, p: _Micropanel) -> None:
    builder = emit.builder
    mask = emit.first_lanes(p.width) if vectors == 1 else None
    offsets = [WORD * LANES * j for j in range(vectors - 1)]
    tile = [(i, j) for i in range(rows) for j in range(vectors)]
    sums = {position: emit.variable() for position in tile}
    for a, a_row, b, depth in (p.a2, p.a2_row, p.b2, p.depth2), (p.a, p.a_row, p.b, p.depth):
        starts = [emit.sum(a, (emit.sum(first, i), a_row)) for i in range(rows)]
        with emit.loop(0, depth) as k:
            right = [emit.load(emit.sum(b, (k, p.b_step), at), mask) for at in (*offsets, p.b_last)]
            left = [builder.load(emit.pointer(emit.sum(at, (k, p.a_step)))) for at in starts]
            for i, j in tile:
                emit.add_product(sums[i, j], emit.splat(left[i]), right[j])

    offsets.append(0 if vectors == 1 else emit.sum((p.width, WORD), -WORD * LANES))

    def finish(sign: Any, mask: Any) -> None:
        """Store row by row, to spare registers. Vectors that overlap are all read first."""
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

    def set_or_add(mask: Any) -> None:
        with builder.if_else(emit.compare(p.sign, "==", 0)) as (setting, adding):
            with setting:
                finish(None, mask)
            with adding:
                finish(emit.splat(builder.sitofp(p.sign, REAL)), mask)

    if mask is None:
        set_or_add(None)
        return
    with builder.if_else(emit.compare(p.width, "==", LANES)) as (whole, part):
        with whole:  # a masked store is slow on AMD's processors
            set_or_add(None)
        with part:
            set_or_add(mask)


def _emit_prefetch(emit: Emitter, stream: Any) -> None:
    fields = [emit.pointer(emit.sum(stream, WORD * i), INT) for i in range(PREFETCH_FIELDS)]
    start, end, step, offset = map(emit.builder.load, fields)
    stop = emit.least(emit.sum(start, step), end)
    with emit.loop(start, stop, CACHE_LINE) as line:
        emit.prefetch(line)
        emit.prefetch(emit.sum(line, offset))
    emit.builder.store(stop, fields[PREFETCH_FROM])


def _emit_tiles(rows: int, vectors: int, emit: Emitter, *args: Any) -> None:
    micropanel = _Micropanel(*args)
    with emit.loop(0, micropanel.count, rows) as first:
        with emit.builder.if_then(emit.compare(micropanel.stream, "!=", 0)):
            _emit_prefetch(emit, micropanel.stream)
        _emit_tile(emit, rows, vectors, first, micropanel)


def _quotient(emit: Emitter, count: Any, rows: int) -> Any:
    """Emit ``count // rows`` with no division instruction. It is exact below 2**29."""
    return emit.builder.lshr(emit.sum((count, -(-(2**32) // rows))), INT(32))


@intrinsic
def _multiply_micropanel(context: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        emit, micropanel = Emitter(builder), _Micropanel(*cgutils.unpack_tuple(builder, values[0]))
        needed = _quotient(emit, emit.sum(micropanel.width, LANES - 1), LANES)
        for vectors, heights in _HEIGHTS.items():
            with builder.if_then(emit.compare(needed, "==", vectors)):
                rest = micropanel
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

    return types.void(types.UniTuple(types.int64, len(_Micropanel._fields))), generate


@intrinsic
def sliding_tile(context: Any, a: Any, b: Any, step: Any, depth: Any, c: Any) -> Any:
    """Compute one tile of a convolution, given addresses and a ``step`` in bytes.

    ``c[i * TILE_COLUMNS + j]`` is the sum of ``a[i * TILE_COLUMNS + k] * b[j - k]`` over ``depth``
    values of ``k``, a step apart. Both factors are read in place, as overlapping rows.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        a, b, step, depth, c = values
        row, last, back = WORD * TILE_COLUMNS, WORD * (TILE_COLUMNS - LANES), builder.neg(step)
        micropanel = _Micropanel(
            a, row, step, TILE_ROWS, b, back, last, depth, c, row, TILE_COLUMNS, INT(0), 0
        )
        _emit_tile(Emitter(builder), TILE_ROWS, TILE_COLUMNS // LANES, 0, micropanel)

    return types.void(*[types.int64] * 5), generate


@subroutine
def _micropanel_width(left: int) -> int:
    """Return the width of the next micropanel, so as to avoid leaving a single vector over."""
    return (
        left if left <= TILE_COLUMNS else TILE_COLUMNS if left > TILE_COLUMNS + LANES else 2 * LANES
    )


@linked
def multiply_at(
    a: int, a_row: int, a_step: int, count: int, b: int, b_step: int, depth: int,
    c: int, c_row: int, width: int, sign: int, stream: int,
    a2: int, a2_row: int, b2: int, depth2: int,
) -> None:  # fmt: skip
    """Set ``C = A B`` if ``sign`` is 0, and else ``C += sign A B``. ``C`` is ``count × width``.

    The rows of ``B`` and ``C`` are contiguous, and start ``b_step`` and ``c_row`` apart. Unless it
    is 0, ``stream`` is the address of the `PREFETCH_FIELDS` integers, whose first one moves on.

    If ``B`` is packed, a second product ``A₂ B₂`` with a packed ``B₂`` may be added to ``A B``,
    which spares a pass over ``C``. Otherwise ``depth2`` is 0.
    """
    optimize_for_size()
    first = 0
    while first < width:
        columns = _micropanel_width(width - first)
        micropanel, step, last = b + WORD * first, b_step, WORD * max(columns - LANES, 0)
        if b_step == PACKED:
            step = WORD * LANES * ((columns + LANES - 1) // LANES)
            micropanel, last = b + WORD * first * depth, step - WORD * LANES
        factors = a, a_row, a_step, count, micropanel, step, last, depth
        second = a2, a2_row, b2 + WORD * first * depth2, depth2
        _multiply_micropanel((*factors, c + WORD * first, c_row, columns, sign, stream, *second))
        first += columns


@subroutine
def pack_at(b: int, b_row: int, b_step: int, depth: int, width: int, out: int) -> None:
    """Lay out ``B`` as `multiply_at` reads it fastest: by micropanels, in rows of whole vectors."""
    target, first, at = floats_at(out), 0, 0
    while first < width:
        columns = _micropanel_width(width - first)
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
                vector = emit.load(emit.sum(x, (k, WORD)), mask)
                for variable, row in zip(sums, starts, strict=True):
                    emit.add_product(variable, emit.load(emit.sum(row, (k, WORD)), mask), vector)
            totals = emit.totals(sums)
            target = emit.pointer(emit.sum(y, (first, WORD)), totals.type)
            added = builder.fadd(builder.load(target, align=WORD), totals)
            result = builder.select(emit.compare(add, "==", 0), totals, added)
            builder.store(result, target, align=WORD)
        start = stop


# This sets or adds to ``y`` the product ``B x``, where B has contiguous rows. It takes ``(x, b,
# b_step, depth, y, width, add)``.
multiply_rows_at = routine(_emit_dots, 7)
