"""Sorting nodes into kinds, so that a cost follows how many differ and not how many there are."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hssop._core.form import Array, Form, Kinds, Level, Run, families, part
from hssop._core.jit import jit

_MIX = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio


def classify(keys: Sequence[Array]) -> Kinds | None:
    """Nodes are of one kind if their rows agree, bit for bit, in each of ``keys``."""
    count = len(keys[0])
    rows = [np.ascontiguousarray(key).reshape(count, -1).view(np.uint8) for key in keys]
    if padding := -sum(row.shape[1] for row in rows) % 8:
        rows.append(np.zeros((count, padding), np.uint8))
    words = (np.hstack(rows) if len(rows) > 1 else rows[0]).view(np.uint64)
    kinds, first = np.empty(count, np.int64), np.empty(count, np.int64)
    distinct = _classify(words, np.full(2 << count.bit_length(), -1), kinds, first)
    return Kinds(kinds, first[:distinct].copy(), np.bincount(kinds)) if distinct > 1 else None


@jit
def _classify(words: Array, slots: Array, kinds: Array, first: Array) -> int:
    """By open addressing, in ``slots``: a power of two of them, more than there are rows."""
    distinct = 0
    for node in range(len(words)):
        code = np.uint64(0)
        for j in range(words.shape[1]):
            code = (code ^ words[node, j]) * _MIX
            code ^= code >> np.uint64(32)
        slot = np.int64(code * _MIX >> np.uint64(24))
        while True:
            slot = (slot + 1) & (len(slots) - 1)
            if slots[slot] < 0:
                slots[slot], first[distinct] = distinct, node
                distinct += 1
                break
            other, difference = first[slots[slot]], np.uint64(0)
            for j in range(words.shape[1]):
                difference |= words[node, j] ^ words[other, j]
            if not difference:
                break
        kinds[node] = slots[slot]
    return distinct


def all_different(count: int) -> Kinds | None:
    nodes = np.arange(count)
    return Kinds(nodes, nodes, np.ones_like(nodes)) if count > 1 else None


def refined(run: Run, keys: Sequence[Array]) -> Run:
    """The same run, with nodes of one kind only where they agree in ``keys`` too."""
    if run.distinct == run.count:
        return run
    kinds = classify([*keys, *([] if run.kinds is None else [run.kinds.of])])
    if kinds is None or run.kinds is None:
        return run._replace(kinds=kinds)
    if len(kinds.first) == run.distinct:
        return run
    before = run.kinds.of[kinds.first]
    return run.holding(*(part(stack, before) for stack in run.stacks))._replace(kinds=kinds)


def with_leaves(form: Form, leaves: Level) -> Form:
    """The form on other leaves, with the kinds above refined to follow theirs. None is mirrored."""
    levels = [tuple(run._replace(even=None) for run in leaves)]
    for level in form.levels[1:]:
        runs, below = [], levels[-1]
        for run, family in zip(level, families(below), strict=True):
            child = below[family[0].run]
            if child.kinds is not None and run.count > 1:
                if child.distinct == child.count and run.kinds is None:
                    run = run._replace(kinds=all_different(run.count))
                else:
                    run = refined(run, [child.kinds.of[: 2 * run.count].reshape(-1, 2)])
            runs.append(run._replace(even=None))
        levels.append(tuple(runs))
    return Form(tuple(levels))


def by_leaf(form: Form, values: Array | None) -> list[Array | None]:
    """For each run of leaves, its share of ``values``, one row to a leaf."""
    leaves = form.levels[0]
    if values is None:
        return [None] * len(leaves)
    pieces = np.split(values, [leaves[0].count * leaves[0].size])
    return [piece.reshape(run.count, run.size) for run, piece in zip(leaves, pieces, strict=False)]


def sorted_by(form: Form, *vectors: Array | None) -> tuple[Form, list[list[Array | None]]]:
    """The form with leaves of one kind only where the vectors agree.

    And for each run of leaves, its share of each vector, one row to a kind.
    """
    runs, shares = [], []
    for run, *rows in zip(form.levels[0], *(by_leaf(form, a) for a in vectors), strict=True):
        runs.append(run := refined(run, [a for a in rows if a is not None]))
        first: Any = slice(run.distinct)  # which spares a copy, where it will do
        if run.kinds is not None and run.distinct < run.count:
            first = run.kinds.first
        shares.append([None if a is None else a[first] for a in rows])
    return with_leaves(form, tuple(runs)), shares


def sum_over_nodes(run: Run, values: Array) -> Any:
    """Of a number that the nodes share, or one for each kind."""
    if run.kinds is None or len(values) == 1:
        return values[0] * run.count
    return (values * run.kinds.counts).sum()
