"""The posterior variances for a kernel that is zero past the lag ``w``, in O(n w²).

A few adjacent points are correlated only with the values in a window around them. The values before
that window do not meet those after it. So Cholesky's elimination from each end reduces the
covariance to one for the window alone, which is a small dense problem.
"""

import numpy as np

from hssop._dense import blocked
from hssop._dense.factor import DenseCholesky
from hssop._gp.model import Model
from hssop._runtime.arrays import Array
from hssop._runtime.blas import serial_blas
from hssop._runtime.threads import for_each
from hssop._toeplitz.banded import (
    band_cholesky,
    band_problem,
    bandwidth_with_gaps,
    reversed_problem,
)

_FEWEST = 96  # points that share a window, so as to repay the calls from Python


def variances_in_windows(model: Model, band: Array) -> Array:
    """Return the variances, given the signal's first column without its last zeros."""
    points, n, reach = model.points, model.entries.n, len(band) - 1
    noise = np.broadcast_to(model.noise, model.size)
    problem, width = band_problem(band[None], points, noise), bandwidth_with_gaps(reach, points)
    forward, backward = (
        band_cholesky(each, width) for each in (problem, reversed_problem(problem))
    )
    variances, step, padded = np.empty(n), max(reach // 2, _FEWEST), np.append(band, 0.0)

    def between(rows: Array, columns: Array) -> Array:
        return np.asarray(padded.take(np.abs(columns[:, None] - rows), mode="clip").T)

    def fill(first: int) -> None:
        targets = np.arange(first, min(first + step, n))
        start, stop = points.searchsorted([first - reach, targets[-1] + reach + 1]).tolist()
        window, size = points[start:stop], stop - start
        reduced = between(window, window)
        reduced[np.diag_indices(size)] += noise[start:stop]
        head = forward.coupling(start)[:size]
        tail = backward.coupling(len(points) - stop)[:size][::-1]
        blocked.subtract_gram(reduced[: len(head), : len(head)], np.asfortranarray(head.T))
        corner = slice(size - len(tail), None)
        blocked.subtract_gram(reduced[corner, corner], np.asfortranarray(tail.T))
        gains = DenseCholesky(reduced).substitute(between(window, targets), adjoint=True)
        variances[targets] = model.prior - np.einsum("ij,ij->j", gains, gains)

    with serial_blas():
        for_each(fill, range(0, n, step))
    return variances
