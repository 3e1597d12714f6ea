"""The values of a kernel at the lags of a grid, which define its multilevel Toeplitz matrix."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from hssop._fft.grid_convolution import GridConvolution, fast_sizes, spectrum_of
from hssop._runtime.arrays import Array
from hssop._runtime.memo import lazy_property
from hssop._runtime.norms import max_abs, norm2
from hssop._structures.accuracy import HERMITIAN_TOLERANCE

_SAMPLES = 8  # of the symbol along an axis, for each lag of a short kernel


class LagTable:
    """``values`` has an odd length on each axis, with lag zero in the middle. Other lags are zero.

    A kernel that is Hermitian, or even in some axes, to within rounding is made exactly so. It may
    keep the array that it is given, but never writes to it.

    Attributes
    ----------
    reach
        The longest lag on each axis that has a nonzero value. It is less than the grid's side.
    reflections
        Each set of axes that can be reversed together with no change to the kernel.
    error
        The 2-norm of the change that those symmetries have made to the matrix.
    """

    def __init__(self, values: Array, grid: Sequence[int]) -> None:
        self.grid, self.values, self.error = tuple(grid), _trimmed(values, grid), 0.0
        if self.values.dtype.kind == "c" and not self.values.imag.any():
            self.values = self.values.real.copy()
        self.reach = tuple(length // 2 for length in self.values.shape)
        self.dtype, every = self.values.dtype, range(len(grid))
        self.reflections: set[tuple[int, ...]] = set()
        with np.errstate(all="ignore"):
            self.norm = self._norm_of(self.values)
            for axes in itertools.chain(*(itertools.combinations(every, 1 + i) for i in every)):
                implied = any(
                    tuple(sorted({*axes} ^ {*r})) in self.reflections for r in self.reflections
                )
                if implied or self._made_equal_to(np.flip(self.values, axes)):
                    self.reflections.add(axes)
            self.hermitian = tuple(every) in self.reflections
            if self.dtype.kind == "c":
                self.hermitian = self._made_equal_to(np.flip(self.values).conj())

    def _made_equal_to(self, image: Array) -> bool:
        """Average the values with an image of them, if the two differ by no more than rounding."""
        if np.array_equal(self.values, image):
            return True
        allowed, difference = HERMITIAN_TOLERANCE * self.norm, self.values - image
        if not (max_abs(difference) <= allowed and (error := self._norm_of(difference)) <= allowed):
            return False
        self.values, self.error = self.values / 2 + image / 2, self.error + error / 2
        return True

    def _norm_of(self, values: Array) -> float:
        """Estimate from below, by the middle column and by the Rayleigh quotients of sinusoids."""
        least = (min(side, _SAMPLES * n) for side, n in zip(self.grid, values.shape, strict=True))
        sizes = fast_sizes(least, values.dtype.kind != "c")
        quotients = max_abs(spectrum_of(self.tapered(values, lambda share: 1 - share), sizes))
        return max(quotients, _column_norm(values, self.grid), max_abs(values))

    def tapered(self, values: Array, window: Callable[[Array], Array]) -> Array:
        """Multiply each axis by a ``window`` of the lag's length, as a share of the grid's side."""
        for axis, (side, length) in enumerate(zip(self.grid, values.shape, strict=True)):
            weights = window(np.abs(np.arange(length) - length // 2) / side)
            values = values * weights.reshape(-1, *[1] * (values.ndim - axis - 1))
        return values

    def storage(self) -> Iterable[object]:
        return (self.values,)

    @property
    def diagonal(self) -> complex:
        return self.values[self.reach].item()  # type: ignore[no-any-return]

    @property
    def triangular(self) -> bool:
        flat = self.values.ravel()
        return not (flat[: len(flat) // 2].any() and flat[len(flat) // 2 + 1 :].any())

    @lazy_property
    def column_norm(self) -> float:
        """The length of a column in the middle of the grid."""
        return _column_norm(self.values, self.grid)

    @property
    def terms_in_row(self) -> int:
        return math.prod(map(min, self.values.shape, self.grid))

    def convolution(self) -> GridConvolution:
        return GridConvolution(self.values, self.grid, self.hermitian)

    def rows_times(self, rows: Array, x: Array) -> Array:
        """Return some rows of the product with ``x``, term by term."""
        images, backward = x.T.reshape(x.shape[1], *self.grid), np.flip(self.values)
        y, axes = (
            np.empty((len(rows), x.shape[1]), np.result_type(x, self.dtype)),
            [*range(images.ndim)],
        )
        for out, point in zip(y, np.transpose(np.unravel_index(rows, self.grid)), strict=True):
            first = point - self.reach
            low, high = np.maximum(first, 0), np.minimum(point + self.reach + 1, self.grid)
            weights = backward[tuple(map(slice, low - first, high - first))]
            out[:] = np.einsum(images[:, *map(slice, low, high)], axes, weights, axes[1:], [0])
        return y

    def padded(self, reach: Sequence[int]) -> Array:
        """Return the values up to lags that are no shorter. It may be the table's own array."""
        widths = [(wanted - own,) * 2 for wanted, own in zip(reach, self.reach, strict=True)]
        return np.pad(self.values, widths) if np.any(widths) else self.values

    def at_all_lags(self) -> Array:
        return self.padded([side - 1 for side in self.grid])

    def between(self, rows: Array, columns: Array) -> Array:
        """Return the submatrix on some flat indices of the grid, in column-major order."""
        index, inside = 0, True
        down, across = np.unravel_index(rows, self.grid), np.unravel_index(columns, self.grid)
        for p, q, reach, side in zip(down, across, self.reach, self.grid, strict=True):
            lags = p - q[:, None]
            index = index * (2 * reach + 1) + lags + reach
            inside = inside & (np.abs(lags) <= reach) if reach < side - 1 else inside
        return np.where(inside, self.values.take(index, mode="clip"), 0).T

    @lazy_property
    def factors(self) -> list[Array] | None:
        """A table for each axis whose outer product this is, to rounding; or None if there is none.

        Those of a Hermitian kernel are Hermitian.
        """
        values = self.values
        peak = (
            self.reach
            if self.hermitian
            else np.unravel_index(np.abs(values).argmax(), values.shape)
        )
        if not (pivot := values[peak]):
            return None
        lines = [values[(*peak[:i], slice(None), *peak[i + 1 :])] for i in range(values.ndim)]
        with np.errstate(all="ignore"):
            factors = [lines[0], *(line / pivot for line in lines[1:])]
            difference = values - math.prod(np.ix_(*factors))
            allowed = HERMITIAN_TOLERANCE * self.norm
            exact = max_abs(difference) <= allowed and self._norm_of(difference) <= allowed
        return factors if exact else None


def _column_norm(values: Array, grid: Sequence[int]) -> float:
    return norm2(np.ascontiguousarray(_within(values, [(side - 1) // 2 for side in grid])))


def _within(values: Array, reach: Iterable[int]) -> Array:
    """Return the view of the lags up to a length on each axis."""
    cuts = [max(length // 2 - own, 0) for length, own in zip(values.shape, reach, strict=True)]
    return values[tuple(slice(cut, -cut or None) for cut in cuts)]


def _trimmed(values: Array, grid: Sequence[int]) -> Array:
    """Drop the lags that the grid does not have, and those past the last nonzero value."""
    values, reach = _within(values, [side - 1 for side in grid]), []
    nonzero = values != 0
    for axis, length in enumerate(values.shape):
        lags = np.flatnonzero(nonzero.any(axis=tuple({*range(values.ndim)} - {axis})))
        reach.append(int(np.abs(lags - length // 2).max(initial=0)))
    return np.ascontiguousarray(_within(values, reach))
