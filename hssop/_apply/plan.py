"""The steps that take a run's nodes up and down the tree, from the shapes of its matrices alone."""

import functools
from typing import Any, NamedTuple

import numpy as np

from hssop._core.form import REVERSED, Array
from hssop._dense.tile import PANEL
from hssop._dense.vectors import LANES

UP, DOWN = range(2)
END, SKIP, MULTIPLY, FOLD, UNFOLD = range(5)  # what a step does
X, U, Y, S, FOLDED_X, FOLDED_Y = range(6)  # a node's vectors; on the way down, U stands for g

# A step is ``target[row:][:width] (+)= M @ source[column:][:depth]``. Its fields:
ACTION, SOURCE, COLUMN, DEPTH, TARGET, ROW, WIDTH, ADD = range(8)
STACK, TOP, LEFT = 8, 9, 10  # the stack that M is a block of, and the block's corner
FOLDING = 11  # whether that is a corner of the stack as it acts on folded vectors
ADDRESS, KIND_STEP, STRIDE, TRANSPOSED = range(12, 16)  # where M lies, once it is packed
PARTNER = 16  # how far back a skipped step lies whose product this one adds in, or 0
FIELDS, MOST_STEPS = 17, 13

_D, _U, _V, _E, _G, _H = range(6)


class _Shape(NamedTuple):
    """Of a run over the reals: the lengths of its vectors, and what else decides its steps."""

    x: int
    u: int
    y: int
    g: int
    s: int
    stacks: int  # how many it has, from D on
    first_child: int  # that child's share of y, or `REVERSED` at the leaves
    even: int | None


class _Cut(NamedTuple):
    """Part of a vector, and where the matrices have it."""

    vector: int
    start: int
    length: int
    place: int


def _cuts(vector: int, length: int, at: int | None = None) -> list[_Cut]:
    if at is None:
        return [_Cut(vector, 0, length, 0)]
    return [_Cut(vector, 0, at, 0), _Cut(vector, at, length - at, at)]


def _halves(vector: int, half: int) -> list[_Cut]:
    """The first half of a mirrored vector's matrices serves for its even and its odd part."""
    return [_Cut(vector, 0, half, 0), _Cut(vector, half, half, 0)]


def _step(stack: int, target: _Cut, source: _Cut, add: bool, folding: bool = False) -> list[int]:
    ends = *source[:3], *target[:3]
    return [MULTIPLY, *ends, add, stack, target.place, source.place, folding]


def _steps(stack: int, targets: list[_Cut], sources: list[_Cut], add: bool) -> list[list[int]]:
    """For a matrix that is block diagonal."""
    return [_step(stack, *ends, add) for ends in zip(targets, sources, strict=True)]


def _by_target(steps: list[list[int]]) -> list[list[int]]:
    """With the terms of each sum next to each other, so that two can be taken at once."""
    return sorted(steps, key=lambda step: step[ROW])


def _phase(shape: _Shape, down: bool) -> list[list[int]]:
    half, staged, leaf = shape.x // 2, shape.stacks > _E, shape.first_child == REVERSED
    # Folding pays where each half of a result still fills a panel of the product tile.
    folds = shape.even is not None and half >= PANEL and (down or shape.u > LANES)
    even = shape.even if folds else None
    x = _halves(FOLDED_X, half) if folds else _cuts(X, shape.x)
    y = _halves(FOLDED_Y, half) if folds else _cuts(Y, shape.y)
    u = _cuts(U, shape.g if down else shape.u, even)
    s = _cuts(S, shape.s, None if even is None else half - even)

    steps = [[FOLD, X, 0, half, FOLDED_X]] * (folds and (staged or leaf or not down))
    if shape.stacks > (_E if down else _G):
        steps += _steps(_E, s, x, False)
    if not down:
        return steps + _steps(_V, u, x, False) + _steps(_G, u, s, True) * (shape.stacks > _G)
    steps += _steps(_H, s, u, True) * (shape.stacks > _H)
    spread, unfold = _steps(_U, y, u, False), [[UNFOLD, FOLDED_Y, 0, half, Y]] * folds
    if staged:
        return steps + _by_target(spread + _steps(_D, y, s, True)) + unfold
    # Blocks that turn out to be zero are skipped: those of a symmetric leaf that would mix even and
    # odd, and above the leaves of an HSS matrix, those that would couple a child to itself.
    if folds and leaf:
        y, x = _cuts(FOLDED_Y, shape.y, half), _cuts(FOLDED_X, shape.x, half)
        blocks = [_step(_D, to, of, True, True) for to in y for of in x]
        return steps + _by_target(spread + blocks) + unfold
    cut = shape.first_child if LANES < shape.first_child < shape.x == shape.y else None
    y, x = _cuts(Y, shape.y, cut), _cuts(X, shape.x, cut)
    return steps + spread + unfold + [_step(_D, to, of, True) for to in y for of in x]


class Plan(NamedTuple):
    steps: Array  # for each of UP and DOWN
    floats: tuple[int, ...]  # that one entry of each stack takes, packed
    work: tuple[int, int]  # multiply-adds for a node, on each way


@functools.lru_cache(1024)
def plan(*fields: Any) -> Plan:
    """For the fields of a `_Shape`."""
    shape = _Shape(*fields)
    table = np.zeros((2, MOST_STEPS, FIELDS), np.int64)
    floats, work = [0] * shape.stacks, [0, 0]
    for way in UP, DOWN:
        for i, step in enumerate(_phase(shape, way == DOWN)):
            table[way, i, : len(step)] = step
            if step[ACTION] == MULTIPLY:
                size = -(-step[WIDTH] // LANES) * LANES * step[DEPTH]
                floats[step[STACK]] += size
                work[way] += size + LANES * step[DEPTH]  # loads bound a small product
    table.flags.writeable = False
    return Plan(table, tuple(floats), (work[UP], work[DOWN]))
