"""The full sweep: up through bands of levels to the root, and back down."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hssop._apply import packing
from hssop._apply.band import Band
from hssop._apply.packing import Packed
from hssop._apply.plan import DOWN, UP
from hssop._apply.schedule import NOWHERE, SHARED, Pass, Schedule, Span
from hssop._core.form import Array, Form
from hssop._dense.scratch import KEPT

_SUBTREE = 1024  # a band's subtrees take at least this many entries
_REDUCTION = 16  # and send on at most this fraction of them
_LAST_BAND = 1 << 14  # an input this short goes to the root in one band, and so on one thread;
_LAST_SCATTERED = 1 << 12  # or this short, if each node has matrices of its own to read


class Sweeper:
    """A form, ready to apply. Inside, vectors are real arrays of shape ``(length, columns)``."""

    def __init__(self, form: Form) -> None:
        self.is_complex = form.dtype.kind == "c"
        self._packed = Packed(form)
        self.height, self.arrays = len(form.levels), self._packed.arrays
        self._bands: dict[tuple[int, int], Band] = {}
        self.bands = self.cut(0, self.height)
        self._latest: Schedule | None = None  # the next product is likely to be as wide

    def band(self, start: int, stop: int) -> Band:
        if (start, stop) not in self._bands:
            self._bands[start, stop] = Band(self._packed, start, stop)
        return self._bands[start, stop]

    def cut(self, start: int, stop: int) -> list[Band]:
        """Levels ``start`` to ``stop`` as bands that suit dense vectors."""
        bands, runs = [], self._packed.runs[::2, : packing.SCATTERED + 1].tolist()
        while start < stop:
            width, end = runs[start][packing.X], start + 1
            longest = _LAST_SCATTERED if runs[start][packing.SCATTERED] else _LAST_BAND
            short = runs[start][packing.COUNT] * width <= longest
            while end < stop:
                enough = max(_SUBTREE, _REDUCTION * runs[end - 1][packing.U])
                if not short and width << (end - 1 - start) >= enough:
                    break
                end += 1
            bands.append(self.band(start, end))
            start = end
        return bands

    def to_real(self, x: Array) -> Array:
        """A float64 or complex128 matrix as the engine takes it; a view where possible."""
        if self.is_complex:
            return np.ascontiguousarray(x.T, np.complex128).view(np.float64).T
        return np.ascontiguousarray(x).view(np.float64) if x.dtype.kind == "c" else x

    def from_real(self, y: Array, dtype: np.dtype[Any]) -> Array:
        """The inverse of `to_real`, for the image of a matrix of type ``dtype``."""
        if self.is_complex:
            return np.ascontiguousarray(y.T).view(np.complex128).T
        return np.ascontiguousarray(y).view(np.complex128) if dtype.kind == "c" else y

    def apply(self, x: Array) -> Array:
        """The product with a float64 or complex128 matrix."""
        real = self.to_real(x)
        by_rows = real.shape[1] > 1 and abs(real.strides[1]) < abs(real.strides[0])
        y = np.empty(real.shape, order="C" if by_rows else "F")
        schedule = self._latest
        if schedule is None or schedule.columns != real.shape[1]:
            schedule = self._latest = _schedule(self.bands, range(1), real.shape[1])
        schedule.run(real, y[:0], y)
        return self.from_real(y, x.dtype)


def roots_below(bands: Sequence[Band], nodes: range) -> list[Array]:
    """Each band's roots under some adjacent roots of the last."""
    roots, height = [], 0
    for band in reversed(bands):
        roots.append(np.arange(nodes.start << height, min(nodes.stop << height, band.count)))
        height += band.height
    return roots[::-1]


def sweep(
    bands: Sequence[Band],
    x: Array,
    y: Array | None = None,
    nodes: range = range(1),
    top: Array | None = None,
) -> Array:
    """The output under some ``nodes`` that get ``top`` from above; by default, under the root."""
    g = x[:0] if top is None else top
    if not bands:
        return g
    if y is None:
        y = np.empty((x.shape[1], bands[0].length_of("y", roots_below(bands, nodes)[0]))).T
    _schedule(bands, nodes, x.shape[1]).run(x, g, y)
    return y


def _schedule(bands: Sequence[Band], nodes: range, columns: int) -> Schedule:
    """Up through all but the last band, and down through all. Each saves what room allows."""
    roots = roots_below(bands, nodes)
    (x, _, y), (_, top, _) = bands[0].ends(roots[0]), bands[-1].ends(roots[-1])
    rising, falling, used = list[Pass](), list[Pass](), 0

    def share(length: int) -> Span:
        nonlocal used
        start, used = used, used + (length + 7 & -8)
        return Span(SHARED, start, length)

    for band, own in zip(bands[:-1], roots, strict=False):
        u, g = share(band.length_of("u", own)), share(band.length_of("g", own))
        length = band.saved_length(own)
        saved = share(length) if (used + length) * columns <= KEPT else NOWHERE
        rising.append(band.plan(UP, own, columns, (x, u, NOWHERE, saved)))
        falling.append(band.plan(DOWN, own, columns, (x, g, y, saved)))
        x, y = u, g
    turn = bands[-1].plan(DOWN, roots[-1], columns, (x, top, y, NOWHERE))
    return Schedule(bands[0].packed, [*rising, turn, *reversed(falling)], columns)
