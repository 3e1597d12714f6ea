"""A matrix with many gaps on a smaller form, whose leaves have just the rows that are left."""

from dataclasses import replace

import numpy as np

from hssop._core.form import ALIKE, Array, Form, adjoint, part
from hssop._core.kinds import by_leaf, classify, refined, with_leaves
from hssop._core.matrix import Matrix

_WORTH = 7 / 8  # leaves that could not shrink to this share of their rows are left alone


def rows_kept(matrix: Matrix, height: int = 0) -> Array:
    """By each node of a matrix with gaps, some levels above the leaves."""
    assert matrix.keep is not None
    size, n = matrix.form.levels[0][0].size << height, matrix.form.n
    edges = np.append(np.arange(0, n, size), n)
    return np.diff(matrix.keep.searchsorted(edges))


def pruned(matrix: Matrix) -> Matrix:
    """Where most leaves have no row left, all such nodes become one kind: they play no part."""
    if matrix.keep is None or matrix.form.shared:
        return matrix
    if 2 * np.count_nonzero(counts := rows_kept(matrix)) > len(counts):
        return matrix
    levels, children = [], None
    for height, (run, *ragged) in enumerate(matrix.form.levels):
        before = np.zeros(run.count, np.int64) if run.kinds is None else run.kinds.of
        keys = [np.where(rows_kept(matrix, height)[: run.count], before, -1)]
        if children is not None and run.count > 1:
            keys.append(children.of[: 2 * run.count].reshape(-1, 2))
        children = classify(keys)
        taken = before[ALIKE if children is None else children.first]
        stacks = (part(stack, taken) for stack in run.stacks)
        levels.append((run.holding(*stacks)._replace(kinds=children), *ragged))
    return replace(matrix, form=Form(tuple(levels)))


def compact(matrix: Matrix) -> Matrix:
    """Merge and gather the leaves of a plain form, for as long as they hold too few rows.

    A leaf that is no larger than its basis has nothing to eliminate.
    """
    size = matrix.form.levels[0][0].size
    if matrix.keep is None or not size or matrix.n > _WORTH * matrix.form.n:
        return matrix
    counts = rows_kept(matrix)
    while len(matrix.form.levels) > 1:
        merged = np.add.reduceat(counts, np.arange(0, len(counts), 2))
        if merged.max() > max(size, matrix.form.levels[1][0].rank):
            break
        matrix, counts = coarsened(matrix), merged
    return gathered(matrix) if counts.max() <= _WORTH * matrix.form.levels[0][0].size else matrix


def coarsened(matrix: Matrix) -> Matrix:
    """On a plain form with half as many leaves."""
    matrix = gathered(matrix)
    return replace(matrix, form=matrix.form.coarsened())


def gathered(matrix: Matrix) -> Matrix:
    """With each leaf's kept rows first, and only as many others as make the leaves one size."""
    if matrix.keep is None:
        return matrix
    form, counts, runs = matrix.form, rows_kept(matrix), []
    sizes = max(int(counts.max()), 1), max(int(counts[-1]), 1)
    for run, mask, size in zip(form.levels[0], by_leaf(form, matrix.mask()), sizes, strict=False):
        assert mask is not None
        one_basis, run = run.one_basis, refined(run, [mask])
        first = [0] if run.kinds is None else run.kinds.first
        rows = np.argsort(~mask[first], axis=1, kind="stable")[:, :size]
        D, U, V = (np.arange(len(stack))[:, None] for stack in run.stacks)
        U, D = run.U[U, rows], run.D[D[:, :, None], rows[:, :, None], rows[:, None, :]]
        V = adjoint(U) if one_basis else run.V.swapaxes(1, 2)[V, rows].swapaxes(1, 2)
        runs.append(run.holding(D, U, V))
    form = with_leaves(form, tuple(runs))
    starts = sizes[0] * np.arange(len(counts)) - (np.cumsum(counts) - counts)
    keep = None if form.n == matrix.n else np.arange(matrix.n) + np.repeat(starts, counts)
    return replace(matrix, form=form, keep=keep)
