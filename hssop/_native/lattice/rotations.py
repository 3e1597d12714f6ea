"""The ``q²`` hyperbolic rotations that make one step of the block Schur algorithm.

A step acts on a pair ``(P, Q)`` of series, each with a row for each of ``q`` channels. Every row of
``P`` meets every row of ``Q`` in one step of the scalar algorithm::

    P[i], Q[j] ← P[i] − α[i, j] Q[j], Q[j] − β[i, j] P[i]

The order is by increasing ``i`` and ``j``. A few rows of ``P`` stay in registers while those of
``Q`` go by, so this is as fast as a matrix product. It takes half the work of multiplying by the
step's matrix of order ``2q``, and it keeps the stability of the scalar steps.

A pair is a real matrix, with the rows of ``P`` and then those of ``Q``. A complex row is two rows:
its real part and its imaginary part. Each row has a zero margin, which the loops run into.
"""

import math
from typing import Any

from hssop._native.dense.small import add
from hssop._native.llvm.intrinsics import LINE_WORDS, WORD, address_of, whole_lines
from hssop._native.llvm.vectors import LANES, Emitter, routine
from hssop._native.llvm.views import block
from hssop._native.sweep.scratch import aligned_empty
from hssop._runtime.arrays import Array
from hssop._runtime.jit import inlined, subroutine

MARGIN = 2 * LANES  # the floats of each row that are in registers at once
_HEIGHTS = 4, 2, 1  # the numbers of rows of P that a tile holds in registers


def blank_pairs(count: int, q: int, words: int, width: int) -> Array:
    """Return that many pairs of zeros. Their rows are aligned, and do not collide in the cache."""
    shape = count, 2 * q * words, whole_lines(width + MARGIN) | LINE_WORDS
    pairs = aligned_empty(math.prod(shape)).reshape(shape)
    pairs.fill(0.0)
    return pairs


def _emit_rotations(words: int, emit: Emitter, *args: Any) -> None:
    (p, q, row, imaginary, count, floats, at, step, to_beta), builder = args, emit.builder
    vectors = MARGIN // LANES // words
    parts = [(w, v) for w in range(words) for v in range(vectors)]

    def addresses(start: Any, index: Any, column: Any) -> dict[tuple[int, int], Any]:
        origin = emit.sum(start, (index, row), (column, WORD))
        return {(w, v): emit.sum(origin, (imaginary, w), v * LANES * WORD) for w, v in parts}

    def less_multiple(x: Any, coefficient: Any, y: Any) -> dict[tuple[int, int], Any]:
        places = (emit.pointer(emit.sum(coefficient, w * WORD)) for w in range(words))
        real, *others = (emit.splat(builder.load(place)) for place in places)
        result = {part: emit.fma(builder.fneg(real), y[part], x[part]) for part in parts}
        for other in others:
            for w, v in parts:
                factor = other if w == 0 else builder.fneg(other)
                result[w, v] = emit.fma(factor, y[1 - w, v], result[w, v])
        return result

    def tile(height: int, top: Any, column: Any) -> None:
        places = [addresses(p, emit.sum(top, i), column) for i in range(height)]
        held = [{part: emit.variable() for part in parts} for _ in places]
        for variables, own in zip(held, places, strict=True):
            for part in parts:
                builder.store(emit.load(own[part]), variables[part])
        starts = [emit.sum(at, (emit.sum(top, i), builder.mul(count, step))) for i in range(height)]
        with emit.loop(0, count) as j:
            own = addresses(q, j, column)
            y = {part: emit.load(own[part]) for part in parts}
            for variables, start in zip(held, starts, strict=True):
                x = {part: builder.load(variables[part]) for part in parts}
                alpha = emit.sum(start, (j, step))
                for part, value in less_multiple(x, alpha, y).items():
                    builder.store(value, variables[part])
                y = less_multiple(y, emit.sum(alpha, to_beta), x)
            for part in parts:
                emit.store(y[part], own[part])
        for variables, own in zip(held, places, strict=True):
            for part in parts:
                emit.store(builder.load(variables[part]), own[part])

    with emit.loop(0, floats, vectors * LANES) as column:
        done = emit.sum()
        for height in _HEIGHTS:
            stop = builder.and_(count, emit.sum(-height))
            with emit.loop(done, stop, height) as top:
                tile(height, top, column)
            done = stop


def _emit_real_rotations(emit: Emitter, *args: Any) -> None:
    _emit_rotations(1, emit, *args)


def _emit_complex_rotations(emit: Emitter, *args: Any) -> None:
    _emit_rotations(2, emit, *args)


_real_rotations = routine(_emit_real_rotations, 9)
_complex_rotations = routine(_emit_complex_rotations, 9)


@inlined
def rotate(
    pair: Array, p_start: int, q_start: int, floats: int, coefficients: Array, adjoint: bool
) -> None:
    """Take a step, or its adjoint, on so many columns of ``P`` and of ``Q`` from these on.

    ``coefficients[i, j]`` is ``(α, β)``. Up to `MARGIN` further columns are changed too.
    """
    count, size, plane = len(coefficients), coefficients.itemsize, pair.strides[0]
    row, origin = plane * (size // WORD), address_of(pair)
    p, q = origin + WORD * p_start, origin + count * row + WORD * q_start
    at, step, to_beta = address_of(coefficients), 2 * size, size
    if adjoint:  # go backward through everything; exchanging two parts conjugates their number
        p, q = p + count * row - plane, q + count * row - plane
        at += count * count * step - size
        row, plane, step, to_beta = -row, -plane, -step, -size
    if size == WORD:
        _real_rotations(p, q, row, plane, count, floats, at, step, to_beta)
    else:
        _complex_rotations(p, q, row, plane, count, floats, at, step, to_beta)


@subroutine
def substitute(series: Array, lower: Array, adjoint: bool) -> None:
    """Solve for one series with a unit lower triangle of order ``q``, or with its adjoint."""
    count, words, width = len(lower), lower.itemsize // WORD, series.shape[1]
    for later in range(count):
        for earlier in range(later):
            i, j = (count - 1 - later, count - 1 - earlier) if adjoint else (later, earlier)
            factor = lower[j, i].conjugate() if adjoint else lower[i, j]
            y = block(series, i * words, 0, words, width)
            x = block(series, j * words, 0, words, width)
            add(y, -factor.real, x)
            if words == 2:
                add(block(y, 0, 0, 1, width), factor.imag, block(x, 1, 0, 1, width))
                add(block(y, 1, 0, 1, width), -factor.imag, block(x, 0, 0, 1, width))
