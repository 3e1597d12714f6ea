"""A square root to draw with, for a covariance that need only be semidefinite."""

import contextlib
from collections.abc import Iterable, Iterator

from scipy.linalg import LinAlgError

from hssop._dispatch import selector
from hssop._dispatch.plan import Algorithm, Declined, Step, Task
from hssop._entries.toeplitz_entries import ToeplitzEntries
from hssop._hss.build.options import TreeOptions
from hssop._matrices.matrix import Matrix
from hssop._matrices.toeplitz import ToeplitzMatrix
from hssop._solvers.factorize import square_root_of
from hssop._solvers.representation import low_rank_trees
from hssop._structures.accuracy import MIN_RTOL

# The nugget that makes up for a tree's error is this many times that error.
_MARGIN = 4


def root_for_draws(entries: ToeplitzEntries, noise: float) -> Matrix:
    """Return a root of the matrix plus the noise.

    If that is singular, add a nugget as small as its error.
    """

    def attempt(step: Step) -> Matrix:
        exact = step is Algorithm.FFT
        signals = (
            [ToeplitzMatrix.build(entries, TreeOptions())] if exact else low_rank_trees(entries)
        )
        for signal, nugget in _candidates(signals):
            with contextlib.suppress(LinAlgError):
                return square_root_of(signal.add_diagonal(noise + nugget))
        raise no_draws()

    return selector.temporary_matrix(Task.DRAW, entries.n).run(attempt)


def no_draws() -> LinAlgError:
    return LinAlgError(
        "the kernel is not a covariance: with the noise, its matrix is not positive "
        "semidefinite. If rounding has made it so, pass a small noise, or the kernel in float64"
    )


def _candidates(signals: Iterable[Matrix]) -> Iterator[tuple[Matrix, float]]:
    """Yield each matrix with no nugget. Then yield the last with ever larger nuggets."""
    signal: Matrix | None = None
    for signal in signals:
        yield signal, 0.0
    if signal is None:
        raise Declined("there is none")
    norm, error, rtol = signal.accuracy
    if signal.method == "hss":  # FFTs would lose the root's accuracy with so little
        yield signal, _MARGIN * max(error, MIN_RTOL * norm)
    yield signal, _MARGIN * rtol * norm
