"""The model of a Gaussian process's observations, and the errors and warnings about one."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, LinAlgWarning

from hssop._dispatch.selector import Pattern, Prediction
from hssop._entries.toeplitz_entries import ToeplitzEntries
from hssop._hss.build.options import TreeOptions
from hssop._matrices.grid import GridMatrix
from hssop._matrices.matrix import Matrix
from hssop._matrices.toeplitz import ToeplitzMatrix
from hssop._runtime.arrays import Array
from hssop._runtime.errors import warn
from hssop._runtime.probes import fixed_uniforms
from hssop._solvers.pattern import pattern_of
from hssop._structures.accuracy import Conditioning
from hssop._structures.modification import UNMODIFIED, Modification

_LEAF, _SAMPLED_LEAVES = 64, 256  # a usual size of leaf, and about how many stand for them all


class Model(NamedTuple):
    """A real symmetric Toeplitz covariance, that of the *signal*, observed in white noise.

    The noise has the variance ``nugget`` if that is the same everywhere. Otherwise it is the
    diagonal of the ``modification``, which also says which points are observed.
    """

    entries: ToeplitzEntries
    nugget: float = 0.0
    modification: Modification = UNMODIFIED

    @property
    def keep(self) -> Array | None:
        return self.modification.keep

    @property
    def noise(self) -> Array | float:
        """The variance of the noise at each observed point, or one for all."""
        diagonal = self.modification.diagonal
        return self.nugget if diagonal is None else diagonal

    @property
    def is_toeplitz(self) -> bool:
        """Whether the observed points are equally spaced and have one noise."""
        keep, diagonal = self.modification
        if diagonal is not None or keep is None or len(keep) < 3:
            return diagonal is None
        ends_agree = keep[-1] - keep[0] == (len(keep) - 1) * (keep[1] - keep[0])
        return bool(ends_agree) and not np.diff(keep, 2).any()

    def covariance(self, signal: Matrix) -> Matrix:
        """Return the covariance of the observed values, given that of the signal."""
        return signal.modified(self.modification, self.nugget)

    def signal_times(self, x: Array) -> Array:
        """Multiply by the signal's covariance, for a solver that has no matrix of its own."""
        return ToeplitzMatrix.build(self.entries, TreeOptions()).matmat(x)

    @property
    def n(self) -> int:
        """The number of points, observed or not."""
        return self.entries.n

    @property
    def size(self) -> int:
        """The number of points that are observed."""
        return self.entries.n if self.keep is None else len(self.keep)

    @property
    def points(self) -> Array:
        return np.arange(self.entries.n) if self.keep is None else self.keep

    @property
    def prior(self) -> float:
        """The signal's variance."""
        return float(self.entries.table[0, 0]) * self.entries.scale

    def pattern(self, bandwidth: int) -> Pattern:
        """Describe the covariance of the observed values, for a signal of that bandwidth."""
        n, (keep, diagonal) = self.entries.n, self.modification
        grid = None if keep is None else self.modification.on_coarsest_grid(n)
        return pattern_of(n, grid, (bandwidth, bandwidth), True, 1, diagonal is not None)

    def distinct_share(self) -> float:
        """Estimate the share of a tree's leaves that their gaps or noise put in a class of their
        own. It is 0 only if there are no gaps, and one noise for all.
        """
        if self.modification.is_empty:
            return 0.0
        (keep, diagonal), leaves = self.modification, -(-self.n // _LEAF)
        weights = fixed_uniforms()[:_LEAF]
        starts = _LEAF * np.arange(0, leaves, (leaves // _SAMPLED_LEAVES) | 1)
        first = starts if keep is None else keep.searchsorted(starts)
        some = np.minimum(first[:, None] + np.arange(_LEAF), self.size - 1)
        hashes = np.zeros(len(starts), complex)
        if keep is not None:
            hashes.real = np.einsum(
                "ij,j", np.minimum(keep[some] - starts[:, None], _LEAF), weights
            )
        if diagonal is not None:
            hashes.imag = np.einsum("ij,j", diagonal[some], weights)
        return len(np.unique(hashes)) / len(starts)

    def prediction(self, noise: Array) -> Prediction:
        """Describe a prediction, given the noise at every point, infinite if it is unobserved."""
        changes = int(np.count_nonzero(noise[1:] != noise[:-1]))
        contiguous = self.keep is None or bool((np.diff(self.keep) == 1).any())
        return Prediction(changes, self.nugget > 0, contiguous)

    def with_point(self, point: int) -> Array:
        """Return the signal's covariance between one point and those that are observed."""
        return np.asarray(self.entries.at(np.abs(self.points - point))[0] * self.entries.scale)

    def scatter(self, values: Array | float, elsewhere: float) -> Array:
        """Extend values or rows for the observed points to all the points."""
        result = np.full((self.entries.n, *np.shape(values)[1:]), elsewhere, order="F")
        result[slice(None) if self.keep is None else self.keep] = values
        return result


class GridModel(NamedTuple):
    """The same on a grid of two or three axes, whose points are numbered in C order."""

    signal: GridMatrix
    nugget: float
    modification: Modification

    @property
    def n(self) -> int:
        return self.signal.n

    @property
    def noise(self) -> Array | float:
        diagonal = self.modification.diagonal
        return self.nugget if diagonal is None else diagonal

    @property
    def prior(self) -> float:
        return self.signal.table.diagonal.real


def no_covariance(what: str = "the covariance of the observed values") -> LinAlgError:
    return LinAlgError(
        f"{what} is not positive definite to working precision. If the kernel is a valid "
        "covariance, it is too smooth for so little noise: pass a larger noise"
    )


def warn_if_ill_conditioned(conditioning: Conditioning | None, what: str) -> None:
    if conditioning is not None and conditioning.ill_conditioned:
        warn(
            f"the covariance is ill-conditioned (condition number {conditioning.condition:.0e}), "
            f"so no digit of {what} is assured; pass a larger noise",
            LinAlgWarning,
        )


def require_in_range(result: Array | np.float64) -> None:
    if not math.isfinite(np.abs(result).max()):
        raise OverflowError("the result overflows float64; scale y down, or the kernel up")
