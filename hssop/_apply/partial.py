"""Partial sweeps: only the subtrees that hold wanted rows, or nonzeros of a sparse vector."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hssop._apply.band import Band
from hssop._core.form import Array


class Sparse(NamedTuple):
    """A matrix that is zero outside some increasing ``rows``."""

    rows: Array
    values: Array


Vector = Array | Sparse


def rows_of(x: Vector, rows: Array) -> Array:
    if not isinstance(x, Sparse):
        return x[rows]
    result = np.zeros((len(rows), x.values.shape[1]), x.values.dtype)
    if len(x.rows):
        places = np.searchsorted(x.rows, rows).clip(max=len(x.rows) - 1)
        found = x.rows[places] == rows
        result[found] = x.values[places[found]]
    return result


def rise(bands: Sequence[Band], x: Vector) -> list[Vector]:
    """``x``, then what each band sends up. A sparse vector rises only along its nonzeros' paths."""
    inputs = [x]
    for band in bands:
        if isinstance(x, Sparse):
            roots = _roots(band, "x", x.rows)[0]
            x = Sparse(_entries(band, "u", roots), band.up(roots, _gather(band, x, roots)))
        else:
            x = band.up(np.arange(band.count), x)
        inputs.append(x)
    return inputs


def descend(bands: Sequence[Band], inputs: Sequence[Vector], rows: Array, top: Array) -> Array:
    """Some rows of the first band's output. ``top`` is all that the last band gets from above."""
    if not bands:
        return top[rows]
    band = bands[0]
    roots, places = _roots(band, "y", rows)
    g = descend(bands[1:], inputs[1:], _entries(band, "g", roots), top)
    y = band.down(roots, _gather(band, inputs[0], roots), g)
    result: Array = y[rows - (roots[places] - places) * band.width["y"]]
    return result


def _roots(band: Band, name: str, entries: Array) -> tuple[Array, Array]:
    """The distinct roots above some entries, and each entry's place among them."""
    width = band.width[name]
    owners = np.minimum(entries // width, band.count - 1) if width else entries * 0 + band.count - 1
    if len(owners) == 1:
        return owners, np.zeros(1, np.int64)
    ordered = np.sort(owners, kind="stable")  # linear when they are in order already
    roots = np.concatenate([ordered[:1], ordered[1:][ordered[1:] > ordered[:-1]]])
    return roots, np.searchsorted(roots, owners)


def _entries(band: Band, name: str, roots: Array) -> Array:
    """Where the roots' entries lie in the band's whole vector."""
    width, length = band.width[name], band.length_of(name, roots)
    if len(roots) == 1:
        return np.arange(start := roots.item() * width, start + length)
    entries: Array = (roots[:, None] * width + np.arange(width)).ravel()
    if len(entries) == length:
        return entries
    regular = len(entries) - width
    return np.concatenate([entries[:regular], roots[-1] * width + np.arange(length - regular)])


def _gather(band: Band, x: Vector, roots: Array) -> Array:
    if not isinstance(x, Sparse) and len(roots) and roots.item(-1) - roots.item(0) < len(roots):
        start = roots.item(0) * band.width["x"]
        return x[start : start + band.length_of("x", roots)]
    return rows_of(x, _entries(band, "x", roots))
