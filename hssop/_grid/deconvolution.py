"""Inverses of ``Aᴴ A + d² I`` for a kernel on a grid, from a circulant ``C`` that encloses ``A``.

The circulant's own is diagonal under the FFT, and differs from the one that is wanted only through
the *frame*: the circulant's points that are padding or gaps. A capacitance matrix on those points
removes the difference. It belongs to the augmented system, whose inverse at each frequency is::

    [ d    λ ]⁻¹   [ d    λ ]
    [ λ̄   −d ]   = [ λ̄   −d ] / (|λ|² + d²)
"""

import math

import numpy as np

from hssop._dense.factor import DenseLU
from hssop._entries.lag_table import LagTable
from hssop._fft.grid_convolution import Diagonalized, fast_sizes, on_grid, spectrum_of, wrapped
from hssop._fft.transform import along_axis
from hssop._runtime.arrays import EPS, Array, by_rows
from hssop._runtime.norms import max_abs
from hssop._structures.approximate_inverse import ApproximateInverse
from hssop._structures.modification import Modification

# Near an edge the matrix has gains that the circulant lacks, and a filter that is sharper than the
# edges allow makes those into large outliers. So its damping is raised to this many times the
# geometric mean of the true one and the norm, which took the fewest steps on discs and streaks.
_BLUNTER = 0.3
_PADDING = 8  # times the kernel's reach, within which that filter has mostly decayed
_COLUMNS = 256  # of the capacitance matrix, that are filled at a time


def circulant_inverse(table: LagTable, gaps: Modification, damp: float) -> ApproximateInverse:
    """Return that of the circulant alone, as a preconditioner."""
    grid, dtype = table.grid, table.dtype
    least = (
        side + min(_PADDING * r + 8, max(r, side // 4))
        for side, r in zip(grid, table.reach, strict=True)
    )
    sizes = fast_sizes(least, dtype.kind != "c")
    power = np.abs(spectrum_of(table.values, sizes)) ** 2
    smallest = max(damp, float(power.min()) ** 0.5, EPS * table.norm)
    filter_ = Diagonalized(
        1 / (power + max(damp**2, _BLUNTER**2 * smallest * table.norm)), sizes, dtype
    )

    def everywhere(s: Array) -> Array:
        return on_grid(lambda x, out: filter_.apply(x, out, [0] * len(grid)), s, grid, dtype)

    return ApproximateInverse(lambda s: gaps.matmat(everywhere, math.prod(grid), s, "F"), [filter_])


def frame_size(table: LagTable, kept: int) -> int:
    """Count the points of the frame, if that many of the grid's are not gaps."""
    return math.prod(map(sum, zip(table.grid, table.reach, strict=True))) - kept


def framed_inverse(table: LagTable, gaps: Modification, damp: float) -> ApproximateInverse:
    """Return the exact inverse, by dense LU on twice the frame. ``damp`` must be positive."""
    sizes, real = np.add(table.grid, table.reach), table.dtype.kind != "c"
    present = np.zeros(sizes, bool)
    inside = gaps.scatter(np.ones(gaps.order(math.prod(table.grid)), bool), math.prod(table.grid))
    present[tuple(map(slice, table.grid))] = inside.reshape(table.grid)
    points, frame = np.flatnonzero(present), np.flatnonzero(~present)

    def transformed(name: str, x: Array) -> Array:
        for axis in range(len(sizes)):
            x = along_axis(name, x, axis, shared=True)
        return x

    def spectrum(values: Array, at: Array) -> Array:
        (image := np.zeros(present.size, values.dtype))[at] = values
        return transformed("fft", image.reshape(sizes))

    def flat_image(spectrum: Array) -> Array:
        image = transformed("ifft", spectrum).ravel()
        return image.real if real else image

    gains = transformed("fft", wrapped(table.values, sizes.tolist()))
    power = np.abs(gains) ** 2 + damp**2
    own, cross = damp / power, gains / power
    factors = DenseLU(*_capacitance(flat_image(own), flat_image(cross), frame, sizes))

    def solve(s: Array) -> Array:
        right = spectrum(s / -damp, points)
        on_frame = [flat_image(each * right)[frame] for each in (cross, -own)]
        first, second = np.split(factors.solve(np.concatenate(on_frame)[:, None])[:, 0], 2)
        total = own * (spectrum(second, frame) - right) - cross.conj() * spectrum(first, frame)
        return flat_image(total)[points]

    def matmat(s: Array) -> Array:
        return by_rows(lambda rows: np.array([solve(row) for row in rows]), s, table.dtype)

    return ApproximateInverse(matmat, [*factors.as_inverse().memory, own, cross, points])


def _capacitance(own: Array, cross: Array, frame: Array, sizes: Array) -> tuple[Array, float]:
    """Return the matrix and its largest entry, given the first columns of two circulants."""
    count, places = len(frame), np.array(np.unravel_index(frame, sizes))
    matrix = np.empty((2, count, 2, count), cross.dtype)  # by columns
    for first in range(0, count, _COLUMNS):
        some = slice(first, first + _COLUMNS)
        differences = places[:, None] - places[:, some, None]
        lags, opposite = (
            np.ravel_multi_index(d, sizes, "wrap") for d in (differences, -differences)
        )
        matrix[0, some, 0], matrix[0, some, 1] = own[lags], cross[opposite].conj()
        matrix[1, some, 0], matrix[1, some, 1] = cross[lags], -own[lags]
    return matrix.reshape(2 * count, 2 * count).T, max(max_abs(own), max_abs(cross))
