"""What a Gaussian process is observed through, and what is said when that is no covariance."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError

from hssop._build.lags import Lags
from hssop._core.form import Array


class Model(NamedTuple):
    """A real symmetric Toeplitz covariance, that of the *signal*, seen at some points in noise."""

    lags: Lags
    keep: Array | None = None  # the points observed, increasing; None for all
    noise: Array | float = 0.0  # the variance at each of those, or one for all

    @property
    def size(self) -> int:
        """How many points are observed."""
        return self.lags.n if self.keep is None else len(self.keep)

    @property
    def points(self) -> Array:
        return np.arange(self.lags.n) if self.keep is None else self.keep

    @property
    def prior(self) -> float:
        """The signal's variance."""
        return float(self.lags.table[0, 0]) * self.lags.scale

    def with_point(self, point: int) -> Array:
        """The signal's covariance between one point and those observed."""
        return np.asarray(self.lags(np.abs(self.points - point))[0] * self.lags.scale)

    def spread(self, values: Array | float, elsewhere: float) -> Array:
        """Values or rows for the points observed, as values or rows for all."""
        result = np.full((self.lags.n, *np.shape(values)[1:]), elsewhere, order="F")
        result[slice(None) if self.keep is None else self.keep] = values
        return result


def no_covariance(what: str = "the covariance of the observed values") -> LinAlgError:
    return LinAlgError(
        f"{what} is not positive definite to working precision. If the kernel is a valid "
        "covariance, it is too smooth for so little noise: pass a larger noise"
    )
