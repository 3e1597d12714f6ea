"""A matrix with many gaps on a smaller form, whose leaves have just the rows that are left."""

from dataclasses import replace

import numpy as np

from hssop._core.form import Array, adjoint
from hssop._core.kinds import by_leaf, refined, with_leaves
from hssop._core.matrix import Matrix

_WORTH = 7 / 8  # leaves that could not shrink to this share of their rows are left alone


def rows_kept(matrix: Matrix, height: int = 0) -> Array:
    """By each node of a matrix with gaps, some levels above the leaves."""
    assert matrix.keep is not None
    size, n = matrix.form.levels[0][0].size << height, matrix.form.n
    edges = np.append(np.arange(0, n, size), n)
    return np.diff(matrix.keep.searchsorted(edges))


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
