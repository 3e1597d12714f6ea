"""Products of transfer matrices as spectra: a small complex matrix product at each frequency.

The frequencies lie along the vector lanes, so that a matrix of order 4 keeps them as full as one of
order 128. A few vectors of every entry are first copied together, since spectra lie far apart.
"""

import itertools
from typing import Any

import numpy as np

from hssop._native.llvm.intrinsics import WORD, address_of
from hssop._native.llvm.vectors import LANES, VECTOR, Emitter, routine
from hssop._native.sweep.scratch import aligned_empty
from hssop._runtime.arrays import Array
from hssop._runtime.jit import jit
from hssop._runtime.threads import for_each, thread_limit

_HEIGHTS = (4, 2, 1) if LANES == 8 else (2, 1)  # the rows of a tile, whose sums stay in registers
_WIDTH = 2  # and its columns
_VECTORS = 4  # of each entry, that are copied together
_ROWS = 128  # the rows of the left factor that are copied together
_TASK = 1 << 19  # the multiply-adds that repay waking a thread
_BYTES = WORD * LANES


def multiply_transfers(left: Array, right: Array) -> Array:
    """Return ``y[k, i, j] = Σ left[k, i, s] * right[k, s, j]``, where frequency is a last axis.

    ``right`` is square, and of even order.
    """
    count, rows, order, length = left.shape
    if right.shape != (count, order, order, length) or order % _WIDTH:
        raise AssertionError("the spectra do not fit each other")
    y = np.empty(left.shape, complex)
    floats = [np.ascontiguousarray(each, complex).view(np.float64) for each in (left, right, y)]
    parts = min(thread_limit(), 1 + left.size * order // _TASK)
    share = _VECTORS * LANES * -(-2 * length // (parts * _VECTORS * LANES))

    def multiply(job: tuple[int, int]) -> None:
        (k, first), size = job, _VECTORS * (order + 2 * min(rows, _ROWS)) * order * LANES
        work = aligned_empty(size)
        a, b, out = (each[k] for each in floats)
        _multiply(a, b, out, first, min(first + share, 2 * length), work)

    for_each(multiply, list(itertools.product(range(count), range(0, 2 * length, share))))
    return y


def _emit_copy(gathering: bool, emit: Emitter, *args: Any) -> None:
    """Move some floats of each spectrum, between it and one vector of each packed matrix."""
    (spectra, step, packed, entries, floats), builder = args, emit.builder
    size = emit.sum((entries, _BYTES))
    with emit.loop(0, entries) as entry:
        for at, mask in emit.along(floats):
            far = emit.sum(spectra, (entry, step), (at, WORD))
            near = emit.sum(packed, (entry, _BYTES), (builder.udiv(at, emit.sum(LANES)), size))
            if gathering:
                emit.store(emit.load(far, mask), near)
            else:
                emit.store(emit.load(near), far, mask)


def _emit_gather(emit: Emitter, *args: Any) -> None:
    _emit_copy(True, emit, *args)


def _emit_scatter(emit: Emitter, *args: Any) -> None:
    _emit_copy(False, emit, *args)


def _emit_packed_product(emit: Emitter, a: Any, b: Any, c: Any, rows: Any, order: Any) -> None:
    """Each sum has the products with the real parts of ``b``, or those with its imaginary parts."""
    builder, row = emit.builder, emit.sum((order, _BYTES))
    lanes = [[lane // 2 * 2 + part for lane in range(LANES)] for part in (0, 1)]
    swapped, signs = [lane ^ 1 for lane in range(LANES)], VECTOR([-1.0, 1.0] * (LANES // 2))

    def tile(height: int, top: Any, first: Any) -> None:
        places = list(itertools.product(range(height), range(_WIDTH)))
        sums = {(i, j, part): emit.variable() for i, j in places for part in (0, 1)}
        with emit.loop(0, order) as s:
            down = [emit.sum(a, (emit.sum(top, i), row), (s, _BYTES)) for i in range(height)]
            values = [emit.load(at) for at in down]
            for j in range(_WIDTH):
                right = emit.load(emit.sum(b, (s, row), (emit.sum(first, j), _BYTES)))
                for part in 0, 1:
                    factor = emit.pick(right, right, lanes[part])
                    for i, value in enumerate(values):
                        emit.add_product(sums[i, j, part], value, factor)
        for i, j in places:
            real, imaginary = (builder.load(sums[i, j, part]) for part in (0, 1))
            total = emit.fma(emit.pick(imaginary, imaginary, swapped), signs, real)
            emit.store(total, emit.sum(c, (emit.sum(top, i), row), (emit.sum(first, j), _BYTES)))

    done = emit.sum()
    for height in _HEIGHTS:
        stop = builder.and_(rows, emit.sum(-height))
        with emit.loop(done, stop, height) as top, emit.loop(0, order, _WIDTH) as first:
            tile(height, top, first)
        done = stop


_gather, _scatter = routine(_emit_gather, 5), routine(_emit_scatter, 5)
_packed_product = routine(_emit_packed_product, 5)


@jit
def _multiply(left: Array, right: Array, y: Array, first: int, last: int, work: Array) -> None:
    (rows, order, _), step = left.shape, WORD * left.shape[2]
    b, square = address_of(work), order * order * _BYTES
    a = b + _VECTORS * square
    c = a + _VECTORS * min(rows, _ROWS) * order * _BYTES
    for start in range(first, last, _VECTORS * LANES):
        floats = min(_VECTORS * LANES, last - start)
        _gather(address_of(right) + WORD * start, step, b, order * order, floats)
        for top in range(0, rows, _ROWS):
            count, offset = min(_ROWS, rows - top), top * order * step + WORD * start
            _gather(address_of(left) + offset, step, a, count * order, floats)
            for vector in range(-(-floats // LANES)):
                at = vector * count * order * _BYTES
                _packed_product(a + at, b + vector * square, c + at, count, order)
            _scatter(address_of(y) + offset, step, c, count * order, floats)
