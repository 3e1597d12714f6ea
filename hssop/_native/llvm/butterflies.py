"""The passes of the FFT in `_native.negacyclic`, whose docstring defines its blocks and roots.

Between the passes, a vector of real parts is followed by the vector of their imaginary parts. That
is a *cell*. The routines take addresses, and lengths in complex numbers.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hssop._native.llvm.intrinsics import WORD
from hssop._native.llvm.vectors import INT, LANES, VECTOR, Emitter, routine
from hssop._runtime.arrays import Array

SMALLEST_BLOCK = 2 * LANES  # from here on, a block is split in registers
LAST_SPLITS = SMALLEST_BLOCK.bit_length() - 1
COMPLEX = 2 * WORD

_ZIP = [[start + i // 2 + i % 2 * LANES for i in range(LANES)] for start in (0, LANES // 2)]
_UNZIP = [list(range(start, 2 * LANES, 2)) for start in (0, 1)]


def roots(blocks: int) -> Array:
    """Return a table whose entry ``[k, s]`` is the root of block ``k << s``, for ``k < blocks``."""
    turns = np.zeros(1)  # each k with its bits reversed, as a fraction of half a turn
    while len(turns) < blocks:
        turns = np.append(turns, turns + 0.5 / len(turns))
    turns = turns[:blocks, None] / 2.0 ** np.arange(LAST_SPLITS)
    # Taking out the right angles exactly leaves less of an angle to be rounded.
    quarters = np.rint(2 * turns).astype(int)
    return np.asarray(np.exp(1j * np.pi * (turns - quarters / 2)) * np.take([1, 1j, -1], quarters))


class _Cell(NamedTuple):
    real: Any
    imag: Any


def _load(emit: Emitter, address: Any) -> _Cell:
    return _Cell(emit.load(address), emit.load(emit.sum(address, WORD * LANES)))


def _store(emit: Emitter, cell: _Cell, address: Any) -> None:
    emit.store(cell.real, address)
    emit.store(cell.imag, emit.sum(address, WORD * LANES))


def _shuffled(emit: Emitter, first: Any, second: Any, lanes: list[list[int]]) -> _Cell:
    return _Cell(*(emit.pick(first, second, each) for each in lanes))


def _root(emit: Emitter, table: Any, block: Any, shift: int) -> _Cell:
    at = emit.sum(table, (block, COMPLEX * LAST_SPLITS), COMPLEX * shift)
    parts = (emit.builder.load(emit.pointer(emit.sum(at, offset))) for offset in (0, WORD))
    return _Cell(*map(emit.splat, parts))


def _times(emit: Emitter, x: _Cell, y: _Cell) -> _Cell:
    multiply, negate = emit.builder.fmul, emit.builder.fneg
    return _Cell(
        emit.fma(x.real, y.real, negate(multiply(x.imag, y.imag))),
        emit.fma(x.real, y.imag, multiply(x.imag, y.real)),
    )


def _butterfly(emit: Emitter, inverse: bool, x: _Cell, y: _Cell, root: _Cell) -> list[_Cell]:
    """Emit ``x ± root y``, or else twice what undoes that."""
    builder = emit.builder
    if not inverse:
        y = _times(emit, y, root)
    total, difference = (_Cell(*map(each, x, y)) for each in (builder.fadd, builder.fsub))
    if inverse:
        difference = _times(emit, difference, _Cell(root.real, builder.fneg(root.imag)))
    return [total, difference]


def _emit_split(ways: int, inverse: bool, emit: Emitter, *args: Any) -> None:
    """Split each of ``count`` blocks of one ``size``, from block ``first`` on, in two or four."""
    address, count, size, first, table = args
    part = emit.sum((size, COMPLEX // ways))
    with emit.loop(0, count) as i:
        own, child = (_root(emit, table, emit.sum(first, i), shift) for shift in (0, 1))
        sibling = _Cell(emit.builder.fneg(child.imag), child.real)
        pairs = [(0, 2, own), (1, 3, own), (0, 1, child), (2, 3, sibling)]
        pairs = pairs if ways == 4 else [(0, 1, own)]
        with emit.loop(0, part, COMPLEX * LANES) as offset:
            start = emit.sum(address, (i, emit.sum((size, COMPLEX))), offset)
            places = [emit.sum(start, (part, j)) for j in range(ways)]
            cells = [_load(emit, place) for place in places]
            for j, k, root in reversed(pairs) if inverse else pairs:
                cells[j], cells[k] = _butterfly(emit, inverse, cells[j], cells[k], root)
            for cell, place in zip(cells, places, strict=True):
                _store(emit, cell, place)


def _emit_last_splits(inverse: bool, emit: Emitter, *args: Any) -> None:
    """Split blocks of two cells into single values, and leave those as NumPy stores them.

    Interleaving the two cells after each split lines up the halves of the new blocks.
    """
    address, count, first, table = args
    offsets = roots(LANES)[:, 0]  # the root of block (k << s) + j is that of k << s times that of j

    def interleaved(x: _Cell, y: _Cell) -> list[_Cell]:
        parts = (
            _shuffled(emit, a, b, _UNZIP if inverse else _ZIP) for a, b in zip(x, y, strict=True)
        )
        return list(map(_Cell, *parts))

    with emit.loop(0, count) as i:
        places = [emit.sum(address, (i, 2 * COMPLEX * LANES), j * COMPLEX * LANES) for j in (0, 1)]
        cells = [_load(emit, place) for place in places]
        if inverse:
            cells = [_shuffled(emit, *cell, _UNZIP) for cell in cells]
        for shift in range(LAST_SPLITS)[:: -1 if inverse else 1]:
            root = _root(emit, table, emit.sum(first, i), shift)
            if shift:
                lanes = np.resize(offsets[: 1 << shift], LANES)
                constant = _Cell(VECTOR(lanes.real.tolist()), VECTOR(lanes.imag.tolist()))
                root = _times(emit, root, constant)
            if shift and not inverse:
                cells = interleaved(*cells)
            cells = _butterfly(emit, inverse, cells[0], cells[1], root)
            if shift and inverse:
                cells = interleaved(*cells)
        for cell, place in zip(cells, places, strict=True):
            _store(emit, cell if inverse else _shuffled(emit, *cell, _ZIP), place)


def _floats_of_cell(emit: Emitter, real: bool, size: Any, j: Any) -> list[Any]:
    """Emit where the two vectors that make up the cell at ``j`` start, among a series' floats."""
    return [j, emit.sum(j, size)] if real else [emit.sum((j, 2)), emit.sum((j, 2), LANES)]


def _emit_fill(real: bool, emit: Emitter, *args: Any) -> None:
    """Make the cells of a series that has so many ``floats``, and zeros after them."""
    (address, size, series, floats), builder = args, emit.builder

    def padded(start: Any) -> Any:
        value, left, at = (
            emit.variable(),
            builder.sub(floats, start),
            emit.sum(series, (start, WORD)),
        )
        with builder.if_else(emit.compare(left, ">=", LANES)) as (whole, part):
            with whole:
                builder.store(emit.load(at), value)
            with part, builder.if_then(emit.compare(left, ">", 0)):
                builder.store(emit.load(at, emit.first_lanes(left)), value)
        return builder.load(value)

    with emit.loop(0, size, LANES) as j:
        cell = _Cell(*map(padded, _floats_of_cell(emit, real, size, j)))
        cell = cell if real else _shuffled(emit, *cell, _UNZIP)
        _store(emit, cell, emit.sum(address, (j, COMPLEX)))


def _emit_empty(real: bool, emit: Emitter, *args: Any) -> None:
    """Undo `_emit_fill`, with the padding, and multiply by a ``factor``."""
    address, size, series, factor = args
    with emit.loop(0, size, LANES) as j:
        cell = _load(emit, emit.sum(address, (j, COMPLEX)))
        cell = cell if real else _shuffled(emit, *cell, _ZIP)
        for vector, start in zip(cell, _floats_of_cell(emit, real, size, j), strict=True):
            emit.store(
                emit.builder.fmul(vector, emit.splat(factor)), emit.sum(series, (start, WORD))
            )


def _by_flag(body: Callable[..., None], emit: Emitter, flag: Any, *args: Any) -> None:
    """Emit a routine twice, so that its first argument is not tested within its loops."""
    with emit.builder.if_else(emit.compare(flag, "!=", INT(0))) as branches:
        for value, branch in zip((True, False), branches, strict=True):
            with branch:
                body(value, emit, *args)


def _emit_split_in_two(emit: Emitter, *args: Any) -> None:
    _by_flag(partial(_emit_split, 2), emit, *args)


def _emit_split_in_four(emit: Emitter, *args: Any) -> None:
    _by_flag(partial(_emit_split, 4), emit, *args)


def _emit_split_into_values(emit: Emitter, *args: Any) -> None:
    _by_flag(_emit_last_splits, emit, *args)


def _emit_fill_cells(emit: Emitter, *args: Any) -> None:
    _by_flag(_emit_fill, emit, *args)


def _emit_empty_cells(emit: Emitter, *args: Any) -> None:
    _by_flag(_emit_empty, emit, *args)


# These take whether to undo the split, and then the arguments of the function that emits them.
split_in_two = routine(_emit_split_in_two, 6)
split_in_four = routine(_emit_split_in_four, 6)
split_into_values = routine(_emit_split_into_values, 5)
# And these take whether the series is real.
fill_cells = routine(_emit_fill_cells, 5)
empty_cells = routine(_emit_empty_cells, 5)
