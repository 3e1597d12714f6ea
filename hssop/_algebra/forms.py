"""The exact sum and product of two plain forms on one tree, with the same kinds.

In both, a node of the result has the coordinates of one operand and then those of the other.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hssop._core import checks
from hssop._core.form import Array, Form, Level, Run, families, merged, part
from hssop._core.threads import in_slices
from hssop._dense.stacks import times

_COPIES = 3  # of a result, at the peak of its recompression


class Common(NamedTuple):
    """Whether two forms have the same bases for their rows, and for their columns."""

    rows: bool
    columns: bool

    @staticmethod
    def of(a: Form, b: Form) -> "Common":
        pairs = list(zip(a.runs(), b.runs(), strict=True))
        return Common(
            all(np.array_equal(x.U, y.U) for x, y in pairs),
            all(np.array_equal(x.V, y.V) for x, y in pairs),
        )


class _Axis(NamedTuple):
    """Where the coordinates of two operands lie among the result's."""

    length: int
    places: tuple[list[tuple[slice, slice]], ...]  # for each: parts of its own, and where they go

    @staticmethod
    def of(lengths: Sequence[tuple[int, int]], common: bool) -> "_Axis":
        """For a vector in pieces, given the length of each piece in each operand."""
        places: tuple[list[tuple[slice, slice]], ...] = ([], [])
        used, at = [0, 0], 0
        for piece in lengths:
            for which, length in enumerate(piece):
                start = at + piece[0] * (which and not common)
                own = slice(used[which], used[which] + length)
                places[which].append((own, slice(start, start + length)))
                used[which] += length
            at += piece[0] if common else sum(piece)
        return _Axis(at, places)


class _Pair(NamedTuple):
    """A run of each operand, and the axes of their result's vectors."""

    a: Run
    b: Run
    x: _Axis
    y: _Axis
    u: _Axis
    g: _Axis


def _placed(
    rows: _Axis, columns: _Axis, first: Array, second: Array, corner: Array | None = None
) -> Array:
    blocks = [(0, 0, first), (1, 1, second), *([] if corner is None else [(0, 1, corner)])]
    count = max(len(stack) for *_, stack in blocks)
    result = np.zeros((count, rows.length, columns.length), first.dtype)

    def fill(kinds: slice) -> None:
        for i, j, stack in blocks:
            for own_rows, down in rows.places[i]:
                for own_columns, across in columns.places[j]:
                    result[kinds, down, across] += part(stack, kinds)[:, own_rows, own_columns]

    in_slices(count, result[0].size, fill)
    return result


def _pairs(a: Form, b: Form, common: Common) -> Iterator[list[_Pair]]:
    """Level by level."""
    below: list[_Pair] = []
    for height, (level, other) in enumerate(zip(a.levels, b.levels, strict=True)):
        pairs = []
        for index, runs in enumerate(zip(level, other, strict=True)):
            x = y = _Axis.of([(runs[0].size, runs[1].size)], True)
            if height:
                children = [below[child.run] for child in families(a.levels[height - 1])[index]]
                x = _Axis.of([(c.a.V.shape[1], c.b.V.shape[1]) for c in children], common.columns)
                y = _Axis.of([(c.a.rank, c.b.rank) for c in children], common.rows)
            u = _Axis.of([(runs[0].V.shape[1], runs[1].V.shape[1])], common.columns)
            g = _Axis.of([(runs[0].rank, runs[1].rank)], common.rows)
            pairs.append(_Pair(*runs, x, y, u, g))
        yield (below := pairs)


def _with_room(a: Form, b: Form, common: Common) -> list[list[_Pair]]:
    levels = list(_pairs(a, b, common))
    entries = sum(
        pair.a.distinct * (pair.y.length + pair.u.length) * (pair.x.length + pair.g.length)
        for level in levels
        for pair in level
    )
    remedy = "; smaller leaves or a looser rtol would take less, and products need none"
    checks.require_memory(_COPIES * entries, a.dtype, "combining the operands", remedy)
    return levels


def add(a: Form, b: Form, common: Common) -> Form:
    """Bases that are ``common`` are kept as they are."""

    def added(pair: _Pair) -> Run:
        first, second, x, y, u, g = pair
        D = _placed(y, x, first.D, second.D)
        U = first.U if common.rows else _placed(y, g, first.U, second.U)
        V = first.V if common.columns else _placed(u, x, first.V, second.V)
        mirrored = all(common) and first.even == second.even
        return first.holding(D, U, V)._replace(even=first.even if mirrored else None)

    return Form(tuple(tuple(map(added, level)) for level in _with_room(a, b, common)))


def multiply(a: Form, b: Form) -> Form:
    """Each node hands its parent the product of ``a``'s column basis and ``b``'s row basis."""
    levels: list[Level] = []
    handed: list[Array] = []
    for height, pairs in enumerate(_with_room(a, b, Common(False, False))):
        if height:
            between = merged(levels[-1], handed, a.levels[height])
            runs, handed = map(list, zip(*map(_parents, pairs, between), strict=True))
        else:
            runs, handed = map(list, zip(*map(_leaves, pairs), strict=True))
        levels.append(tuple(runs))
    return Form(tuple(levels))


def _leaves(pair: _Pair) -> tuple[Run, Array]:
    a, b, x, y, u, g = pair
    U, V = _placed(y, g, a.U, _times(a.D, b.U)), _placed(u, x, _times(a.V, b.D), b.V)
    return a.holding(_times(a.D, b.D), U, V), _times(a.V, b.U)


def _parents(pair: _Pair, between: Array) -> tuple[Run, Array]:
    a, b, x, y, u, g = pair
    D, U = _times(between, b.D), _times(between, b.U)
    run = a.holding(
        _placed(y, x, a.D, b.D, _times(a.D, D)),
        _placed(y, g, a.U, b.U, _times(a.D, U)),
        _placed(u, x, a.V, b.V, _times(a.V, D)),
    )
    return run, _times(a.V, U)


def _times(A: Array, B: Array) -> Array:
    """On all threads."""
    out = np.empty((max(len(A), len(B)), A.shape[1], B.shape[2]), A.dtype)

    def fill(kinds: slice) -> None:
        times(part(A, kinds), part(B, kinds), out[kinds])

    in_slices(len(out), out[0].size, fill)
    return out
