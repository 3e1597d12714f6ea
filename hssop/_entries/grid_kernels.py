"""The kernels on a grid that are made from kernels of one lag."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hssop._entries.kernel import Kernel
from hssop._runtime.arrays import Array


@dataclass(frozen=True, repr=False)
class _OnGrid(Kernel):
    def _values(self, k: Array) -> Array:
        return self._on_grid([k])

    def _require_axes(self, count: int, lags: Sequence[Array]) -> None:
        if count != len(lags):
            raise ValueError(f"{self} is for a grid of {count} axes, not of {len(lags)}")


@dataclass(frozen=True, repr=False)
class Radial(_OnGrid):
    """``kernel(‖spacing · lag‖)``. A vector or a matrix of spacings is kept as tuples."""

    kernel: Kernel
    spacing: float | tuple[float, ...] | tuple[tuple[float, ...], ...]

    def __repr__(self) -> str:
        return f"radial({self.kernel!r}, spacing={self.spacing!r})"

    @property
    def _even(self) -> bool:
        return np.ndim(self.spacing) < 2

    def _on_grid(self, lags: Sequence[Array]) -> Array:
        spacing = np.array(self.spacing)
        if spacing.ndim:
            self._require_axes(spacing.shape[-1], lags)
        # Its size is taken out, so that the squares cannot overflow.
        size = float(np.abs(spacing).max())
        matrix = spacing / size if spacing.ndim == 2 else spacing / size * np.eye(len(lags))
        squares = sum(
            sum(factor * lag for factor, lag in zip(row, lags, strict=True) if factor) ** 2
            for row in matrix
        )
        distances = size * np.sqrt(squares)
        return self.kernel._values(distances.ravel()).reshape(distances.shape)


@dataclass(frozen=True, repr=False)
class Separable(_OnGrid):
    """The product over the axes of a first column and a first row, which may be its conjugate."""

    axes: tuple[tuple[Kernel, Kernel | None], ...]

    def __repr__(self) -> str:
        return f"separable({', '.join(repr(c if r is None else (c, r)) for c, r in self.axes)})"

    def _on_grid(self, lags: Sequence[Array]) -> Array:
        self._require_axes(len(self.axes), lags)
        factors = []
        for (column, row), lag in zip(self.axes, lags, strict=True):
            k = lag.ravel()
            below = column._values(k[k >= 0])
            above = column._values(-k[k < 0]).conj() if row is None else row._values(-k[k < 0])
            values = np.empty(len(k), np.result_type(below, above))
            values[k >= 0], values[k < 0] = below, above
            factors.append(values.reshape(lag.shape))
        return np.asarray(functools.reduce(np.multiply, factors))
