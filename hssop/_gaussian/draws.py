"""A square root to draw with, for a covariance that need only be semidefinite."""

import contextlib
from collections.abc import Iterator

from scipy.linalg import LinAlgError

from hssop._backend import Backend
from hssop._build.lags import Lags
from hssop._build.options import Options
from hssop._core.accuracy import ROUNDING
from hssop._fft.toeplitz import Toeplitz
from hssop._methods import sharpening_trees

_MARGIN = 4  # times a tree's error: the nugget that makes up for it


def root_of(lags: Lags, noise: float) -> Backend:
    """Of the matrix plus the noise. If that is singular, a nugget of its own error's size helps."""
    for signal, nugget in _candidates(lags):
        with contextlib.suppress(LinAlgError):
            return signal.plus(noise + nugget).root()
    raise LinAlgError(
        "the kernel is not a covariance: with the noise, its matrix is not positive semidefinite. "
        "If rounding has made it so, pass a small noise, or the kernel in float64"
    )


def _candidates(lags: Lags) -> Iterator[tuple[Backend, float]]:
    """As it is; then with the least nugget that may do, and one of the default tolerance."""
    signal: Backend | None = None
    for signal in sharpening_trees(lags):
        yield signal, 0.0
    if signal is None:
        yield (signal := Toeplitz.build(lags, Options())), 0.0
    norm, error, rtol = signal.accuracy
    if signal.method == "hss":  # FFTs would lose the root's accuracy with so little
        yield signal, _MARGIN * max(error, ROUNDING * norm)
    yield signal, _MARGIN * rtol * norm
