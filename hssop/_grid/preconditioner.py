"""A preconditioner by fast transforms: the inverse of the kernel's matrix under other edges.

A kernel that is even in each axis gets reflecting edges, which a cosine transform diagonalizes. If
it differentiates rather than smooths, the reflections are odd, and the transform is by sines. Any
other kernel gets periodic edges, and so a circulant. Where cutting the kernel off at the grid's
size would make that matrix indefinite, the kernel is first tapered.
"""

import math
from collections.abc import Iterable

import numpy as np

from hssop._entries.lag_table import LagTable
from hssop._fft.grid_convolution import Diagonalized, on_grid, spectrum_of, symbol_of_even
from hssop._runtime.arrays import EPS, Array
from hssop._structures.modification import Modification

_ROUNDING = 16 * EPS  # of an eigenvalue, relative to the norm


def _bohman(share: Array) -> Array:
    """Bohman's window is positive definite, as is the triangle of T. Chan's optimal circulant. But
    it has no kink at lag zero, which would swamp the small eigenvalues of a smooth kernel.
    """
    return np.asarray((1 - share) * np.cos(np.pi * share) + np.sin(np.pi * share) / np.pi)


class TransformPreconditioner:
    """Gaps are filled with zeros. An uneven diagonal is its median, between two scalings.

    Attributes
    ----------
    definite
        Whether it is positive definite. If not, the matrix itself is unlikely to be.
    least
        An estimate of the matrix's least singular value.
    """

    def __init__(self, table: LagTable, modification: Modification) -> None:
        self._grid, self._gaps = table.grid, Modification(modification.keep)
        added, self._dtype = modification.diagonal, modification.dtype(table.dtype)
        by_size = np.zeros(1) if added is None else added[np.argsort(np.abs(added))]
        least, median = by_size[0], by_size[len(by_size) // 2]
        hermitian = table.hermitian and modification.is_real
        even = all((axis,) in table.reflections for axis in range(len(table.grid)))
        floor, transform = _ROUNDING * max(table.norm, abs(least)) or 1.0, "fft"

        def eigenvalues(values: Array) -> Array:
            nonlocal transform
            values = values.astype(self._dtype, copy=False)
            spectrum = (symbol_of_even if even else spectrum_of)(values, table.grid)
            if even:
                smooths = abs(spectrum.flat[0]) >= abs(spectrum.flat[-1])
                transform, some = ("dct", slice(-1)) if smooths else ("dst", slice(1, None))
                spectrum = spectrum[(some,) * spectrum.ndim]
            return spectrum.real if table.hermitian else spectrum

        plain = hermitian and (even or 2 * np.max(np.divide(table.reach, table.grid)) < 1)
        spectrum = eigenvalues(table.values) if plain else None
        if spectrum is None or not spectrum.min() + least > -floor:
            spectrum = eigenvalues(table.tapered(table.values, _bohman))
        self.least = float(np.abs(spectrum + least).min())
        self.definite = bool(hermitian and spectrum.min() + by_size.min() > -floor)
        spectrum = spectrum + median
        inverse = 1 / np.where(np.abs(spectrum) < floor, floor, spectrum)
        self._inverse = Diagonalized(inverse, table.grid, self._dtype, transform)
        self._scales = None
        if added is not None:
            # With these, each diagonal entry is the one that changing that entry alone would give.
            with np.errstate(all="ignore"):
                mean = inverse.mean() if self._dtype.kind == "c" else inverse.real.mean()
                change = 1 + (added - median) * mean
                self._scales = np.where(np.abs(change) > EPS, 1 / change, 1.0)[:, None]

    def storage(self) -> Iterable[object]:
        return self._inverse, self._scales

    def matmat(self, x: Array) -> Array:
        if self._scales is None:
            return self._gaps.matmat(self._everywhere, math.prod(self._grid), x, "F")
        roots = np.sqrt(np.abs(self._scales))
        y = self._gaps.matmat(self._everywhere, math.prod(self._grid), roots * x, "F")
        return np.asarray((roots if self.definite else self._scales / roots) * y)

    def _everywhere(self, x: Array) -> Array:
        def apply(given: Array, out: Array) -> None:
            self._inverse.apply(given, out, [0] * len(self._grid))

        return on_grid(apply, x, self._grid, self._dtype)
