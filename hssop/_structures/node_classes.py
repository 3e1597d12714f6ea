"""Sort nodes into classes, so that costs follow the number of different nodes and not of all nodes.

Two leaves are of one class if their gaps and their diagonals agree bit for bit, and two parents are
if their children are. Sorting takes O(n), by hashing.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hssop._runtime.arrays import Array
from hssop._runtime.jit import jit
from hssop._structures.hss_matrix import (
    HSSMatrix,
    Level,
    NodeBatch,
    NodeClasses,
    families,
    select_classes,
)

_MIX = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio


def classify(keys: Sequence[Array]) -> NodeClasses | None:
    """Put nodes in one class if their rows agree, bit for bit, in each of ``keys``.

    Returns None if there is only one class.
    """
    count = len(keys[0])
    rows = [np.ascontiguousarray(key).reshape(count, -1).view(np.uint8) for key in keys]
    if padding := -sum(row.shape[1] for row in rows) % 8:
        rows.append(np.zeros((count, padding), np.uint8))
    words = (np.hstack(rows) if len(rows) > 1 else rows[0]).view(np.uint64)
    classes, first = np.empty(count, np.int64), np.empty(count, np.int64)
    class_count = _classify(words, np.full(2 << count.bit_length(), -1), classes, first)
    return (
        NodeClasses(classes, first[:class_count].copy(), np.bincount(classes))
        if class_count > 1
        else None
    )


@jit
def _classify(words: Array, buckets: Array, classes: Array, first: Array) -> int:
    """Label the rows of ``words`` by open addressing, and return the number of classes.

    The number of ``buckets`` is a power of two that exceeds the number of rows.
    """
    class_count = 0
    for node in range(len(words)):
        code = np.uint64(0)
        for j in range(words.shape[1]):
            code = (code ^ words[node, j]) * _MIX
            code ^= code >> np.uint64(32)
        bucket = np.int64(code * _MIX >> np.uint64(24))
        while True:
            bucket = (bucket + 1) & (len(buckets) - 1)
            if buckets[bucket] < 0:
                buckets[bucket], first[class_count] = class_count, node
                class_count += 1
                break
            other, difference = first[buckets[bucket]], np.uint64(0)
            for j in range(words.shape[1]):
                difference |= words[node, j] ^ words[other, j]
            if not difference:
                break
        classes[node] = buckets[bucket]
    return class_count


def singleton_classes(count: int) -> NodeClasses | None:
    """Return the classes of ``count`` nodes that all differ."""
    nodes = np.arange(count)
    return NodeClasses(nodes, nodes, np.ones_like(nodes)) if count > 1 else None


def split_classes(batch: NodeBatch, keys: Sequence[Array]) -> NodeBatch:
    """Return the batch with its classes split wherever its nodes differ in ``keys``."""
    if batch.class_count == batch.count:
        return batch
    classes = classify([*keys, *([] if batch.classes is None else [batch.classes.labels])])
    if classes is None or batch.classes is None:
        return batch._replace(classes=classes)
    if len(classes.first) == batch.class_count:
        return batch
    before = batch.classes.labels[classes.first]
    return batch.with_stacks(*(select_classes(stack, before) for stack in batch.stacks))._replace(
        classes=classes
    )


def with_leaves(hss: HSSMatrix, leaves: Level) -> HSSMatrix:
    """Return the matrix with other leaves, and with the classes above split to follow theirs.

    No node of the result is marked as centrosymmetric.
    """
    levels = [tuple(batch._replace(even=None) for batch in leaves)]
    for level in hss.levels[1:]:
        batches, below = [], levels[-1]
        for batch, family in zip(level, families(below), strict=True):
            child = below[family[0].batch]
            if child.classes is not None and batch.count > 1:
                if child.class_count == child.count and batch.classes is None:
                    batch = batch._replace(classes=singleton_classes(batch.count))
                else:
                    batch = split_classes(
                        batch, [child.classes.labels[: 2 * batch.count].reshape(-1, 2)]
                    )
            batches.append(batch._replace(even=None))
        levels.append(tuple(batches))
    return HSSMatrix(tuple(levels))


def by_leaf(hss: HSSMatrix, values: Array | None) -> list[Array | None]:
    """Return each batch of leaves' share of ``values``, with one row for each leaf."""
    leaves = hss.levels[0]
    if values is None:
        return [None] * len(leaves)
    pieces = np.split(values, [leaves[0].count * leaves[0].size])
    return [
        piece.reshape(batch.count, batch.size, *values.shape[1:])
        for batch, piece in zip(leaves, pieces, strict=False)
    ]


def classify_leaves(
    hss: HSSMatrix, *vectors: Array | None
) -> tuple[HSSMatrix, list[list[Array | None]]]:
    """Split the classes of the leaves wherever they differ in one of the ``vectors``.

    Returns the matrix, and for each batch of leaves its share of each vector, with one row for each
    class.
    """
    batches, shares = [], []
    for batch, *rows in zip(hss.levels[0], *(by_leaf(hss, a) for a in vectors), strict=True):
        batches.append(batch := split_classes(batch, [a for a in rows if a is not None]))
        first: Any = slice(batch.class_count)  # which spares a copy, where it will do
        if batch.classes is not None and batch.class_count < batch.count:
            first = batch.classes.first
        shares.append([None if a is None else a[first] for a in rows])
    return with_leaves(hss, tuple(batches)), shares


def sum_over_nodes(batch: NodeBatch, values: Array) -> Any:
    """Sum over a batch's nodes, given one value for all of them or one for each class."""
    if batch.classes is None or len(values) == 1:
        return values[0] * batch.count
    return (values * batch.classes.counts).sum()
