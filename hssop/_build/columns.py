"""Which columns of a block row to sample: a proxy skeleton in each of a set of graded shells.

A column is named by its distance from the node. A shell is a range of distances.
"""

import functools

import numpy as np

from hssop._build.skeleton import far_skeleton
from hssop._core.form import Array

_PER_SHELL = 8


@functools.cache
def _pattern() -> Array:
    """The proxy skeleton of a shell, as fractions of its width. No kernel changes it."""
    grid = (np.arange(64) + 0.5) / 64
    return grid[far_skeleton(grid - 0.5, 2.0, 4 * _PER_SHELL, _PER_SHELL)[0]]


def shells(size: int, reach: int, focus: tuple[int, ...], density: int) -> Array:
    """The edges of shells that cover distances 1 to ``reach`` from a node of ``size`` rows.

    They double in width away from the node, and from where its first and last rows meet each
    troublesome lag in ``focus``.
    """
    edges = [np.array([1, reach + 1]), 1 << np.arange(3, reach.bit_length())]
    steps = np.concatenate([[0, 1], 8 << np.arange(0, reach.bit_length(), 2)])
    for lag in focus:
        edges += [end + sign * steps for end in (lag - size + 1, lag) for sign in (-1, 1)]
    result = np.unique(np.clip(np.concatenate(edges), 1, reach + 1))
    return result if density == 1 else split(result, np.ones(len(result) - 1, bool), density)


def split(edges: Array, which: Array, parts: int) -> Array:
    """Cut the chosen shells into ``parts``, but no finer than it takes to sample every column."""
    starts, widths = edges[:-1][which, None], np.diff(edges)[which, None]
    step = np.maximum(widths // parts, _PER_SHELL)
    cuts = starts + np.minimum(step * np.arange(1, parts), widths)
    return np.union1d(edges, cuts)


def distances(edges: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Increasing sampled distances, and the shell of each.

    The points are jittered so that no period of an oscillating kernel can hide between them.
    """
    starts, widths = edges[:-1, None], np.diff(edges)[:, None]
    jitter = rng.uniform(-0.4, 0.4, (len(widths), _PER_SHELL)) / _PER_SHELL
    offsets = np.sort(((_pattern() + jitter) % 1 * widths).astype(np.int64))
    # Keep the points of a narrow shell apart, so that the narrowest is sampled in full.
    order = np.arange(_PER_SHELL)
    offsets = np.maximum.accumulate(np.clip(offsets - order, 0, widths - _PER_SHELL), axis=1) + order
    inside = offsets >= 0
    return (starts + offsets)[inside], np.nonzero(inside)[0]


def exhausted(edges: Array, used: Array) -> Array:
    """The shells that gave so many pivots (``used`` holds their shells) that they may hide more."""
    counts = np.bincount(used, minlength=len(edges) - 1)
    result: Array = (counts >= _PER_SHELL - 1) & (np.diff(edges) > _PER_SHELL)
    return result
