"""The exact sum and product of two plain forms on one tree, with the same kinds.

In both, a node of the result has the coordinates of one operand and then those of the other.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hssop._core import checks
from hssop._core.form import Array, Form, Level, Run, families, merged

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

    def run(self, D: Array | None, U: Array | None, V: Array | None) -> Run:
        """The two side by side, with any blocks that couple ``a``'s rows to ``b``'s columns."""
        a, b = self.a, self.b
        return a.holding(
            _placed(self.y, self.x, a.D, b.D, D),
            _placed(self.y, self.g, a.U, b.U, U),
            _placed(self.u, self.x, a.V, b.V, V),
        )


def _placed(
    rows: _Axis, columns: _Axis, first: Array, second: Array, corner: Array | None
) -> Array:
    blocks = [(0, 0, first), (1, 1, second), *([] if corner is None else [(0, 1, corner)])]
    count = max(len(stack) for *_, stack in blocks)
    result = np.zeros((count, rows.length, columns.length), np.result_type(first, second))
    for i, j, stack in blocks:
        for own_rows, down in rows.places[i]:
            for own_columns, across in columns.places[j]:
                result[:, down, across] += stack[:, own_rows, own_columns]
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
        run, first = pair.run(None, None, None), pair.a
        even = first.even if all(common) and first.even == pair.b.even else None
        U, V = first.U if common.rows else run.U, first.V if common.columns else run.V
        return run._replace(U=U, V=V, even=even)

    return Form(tuple(tuple(map(added, level)) for level in _with_room(a, b, common)))


def multiply(a: Form, b: Form) -> Form:
    """Each node hands its parent the product of ``a``'s column basis and ``b``'s row basis."""
    levels: list[Level] = []
    handed: list[Array] = []
    for height, pairs in enumerate(_with_room(a, b, Common(False, False))):
        between = merged(levels[-1], handed, a.levels[height]) if height else [None] * len(pairs)
        runs, handed = [], []
        for pair, W in zip(pairs, between, strict=True):
            first, second = pair.a, pair.b
            D, U = (second.D, second.U) if W is None else (W @ second.D, W @ second.U)
            corner = first.D @ D, first.D @ U, first.V @ D
            if W is None:
                U, V = _beside(first.U, corner[1], 2), _beside(corner[2], second.V, 1)
                runs.append(first.holding(corner[0], U, V))
                handed.append(first.V @ second.U)
            else:
                runs.append(pair.run(*corner))
                handed.append(first.V @ U)
        levels.append(tuple(runs))
    return Form(tuple(levels))


def _beside(first: Array, second: Array, axis: int) -> Array:
    count = max(len(first), len(second))
    return np.concatenate(
        [np.broadcast_to(s, (count, *s.shape[1:])) for s in (first, second)], axis
    )
