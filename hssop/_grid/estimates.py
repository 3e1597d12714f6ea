"""The sizes of a grid's tree, estimated in milliseconds and before any of it is built.

A Fourier transform along a flat face leaves a one-dimensional problem across it for each frequency.
The coupling of its two sides is a Hankel matrix. The mean rank of those is the number of layers of
points behind the face that a skeleton needs.
"""

import math
from collections.abc import Sequence

import numpy as np

from hssop._dispatch.costs import GridLevel
from hssop._entries.lag_table import LagTable
from hssop._grid.boxes import Box
from hssop._grid.classes import classify
from hssop._grid.skeletons import Skeletons, Tolerance
from hssop._runtime.arrays import EPS, Array
from hssop._runtime.blas import serial_blas
from hssop._structures.modification import Modification

_FREQUENCIES = 24  # that are sampled on each face
_FACE = 1 << 14  # the most lags along a face that are read
_NEAR, _FAR = 16, 16  # the layers next to a face that are all read, and those sampled past them
_WINDOW = 28.0  # the parameter of the Kaiser window along a face
# A skeleton of points has the rank of a best approximation that is this much more accurate.
_INTERPOLATION = 10.0


def hankel_spectra(table: LagTable) -> list[Array]:
    """Return the singular values of each axis's Hankel matrices, relative to the matrix's norm."""
    spectra, ndim = [], len(table.grid)
    cut = int(_FACE ** (1 / (ndim - 1))) // 2
    # A low-discrepancy sequence, by the golden ratio and the root of 2.
    turns = np.outer(np.arange(_FREQUENCIES) + 0.5, [0.6180339887, 0.4142135624]) % 1
    for axis, (side, reach) in enumerate(zip(table.grid, table.reach, strict=True)):
        deepest = max(min(reach, side // 2), 1)
        layers = np.union1d(
            np.arange(1, min(_NEAR, deepest) + 1), np.geomspace(1, deepest, _FAR).round()
        ).astype(np.int64)
        lags, where = np.unique(layers[:, None] + layers - 1, return_inverse=True)
        others = [own for i, own in enumerate(table.reach) if i != axis]
        face = [slice(max(own - cut, 0), own + cut + 1) for own in others]
        across = np.moveaxis(table.values, axis, 0)[:, *face]
        waves = np.ones((_FREQUENCIES, 1))
        for i, (length, own) in enumerate(zip(across.shape[1:], others, strict=True)):
            whole = own <= min(cut, table.grid[i + (i >= axis)] - 2)
            window = np.ones(length) if whole else np.kaiser(length, _WINDOW)
            wave = window * np.exp(2j * np.pi * np.outer(turns[:, i], np.arange(length)))
            waves = (waves[:, :, None] * wave[:, None]).reshape(_FREQUENCIES, -1)
        halves = []
        with serial_blas():
            for sign in 1, -1:
                values = across.take(reach + sign * lags, axis=0, mode="clip") / (table.norm or 1)
                lines = waves @ values.reshape(len(lags), -1).T * (lags <= reach)
                halves.append(lines[:, where.reshape(len(layers), -1)])
            # One real skeleton serves the rows and the columns, and so the conjugates too.
            halves = [halves[0], halves[1].conj()][: 2 - table.hermitian]
            spectra.append(np.linalg.svd(np.concatenate(halves, axis=1), compute_uv=False))
    return spectra


def _layers(values: Array, residual: float) -> Array:
    """Return the rank of an axis's Hankel matrix at each frequency."""
    return np.asarray((values > max(residual / _INTERPOLATION, 8 * EPS * values.max())).sum(axis=1))


def most_layers(spectra: Sequence[Array], tolerance: Tolerance) -> int:
    return max(int(np.median(_layers(values, tolerance.residual))) for values in spectra)


def estimate_ranks(
    spectra: Sequence[Array], boxes: Sequence[Box], tolerance: Tolerance
) -> list[float]:
    """Return the size of each level's skeleton, given the `hankel_spectra`."""
    grid, ranks = boxes[-1].shape, []
    for box in boxes:
        residual, inside = tolerance.for_box(box, grid), 1.0
        for values, side, whole in zip(spectra, box.shape, grid, strict=True):
            layers = _layers(values, residual).mean()
            inside *= max(side - 2 * float(layers), 0.0) if side < whole else side
        ranks.append(math.prod(box.shape) - inside)
    return ranks


def outline_of(skeletons: Skeletons, modification: Modification) -> list[GridLevel]:
    """Return the `outline` of a tree that has been built."""
    boxes, ranks = zip(*((each.box, len(each.skeleton)) for each in skeletons.levels), strict=True)
    return outline(boxes, ranks, modification)


def outline(
    boxes: Sequence[Box], ranks: Sequence[float], modification: Modification
) -> list[GridLevel]:
    """Return the sizes that the costs of a tree depend on."""
    counts = [(1, 0)] * len(boxes)
    if not modification.is_empty and len(boxes) == 1:
        counts = [(0, 1)]
    elif not modification.is_empty:
        flags = ([each.uniform for each in level] for level in classify(boxes, modification))
        counts = [(sum(uniform), len(uniform) - sum(uniform)) for uniform in flags]
    n, levels, inherited = modification.order(math.prod(boxes[-1].shape)), [], 0.0
    for depth, (box, rank, count) in enumerate(zip(boxes, ranks, counts, strict=True)):
        active, number = 2 * inherited + math.prod(box.own_shape), 2 ** (len(boxes) - 1 - depth)
        inherited = min(rank, active)
        levels.append(GridLevel(active, inherited, *count, n / number, number))
    return levels
