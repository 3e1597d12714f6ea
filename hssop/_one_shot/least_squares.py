"""One-shot least squares: a batch of small matrices at once, and others as an operator does."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import LinAlgError

from hssop._dense.least_squares import fit_each
from hssop._dispatch import costs, selector
from hssop._hss.build.options import RTOL, TreeOptions
from hssop._matrices.matrix import Matrix
from hssop._matrices.rectangle import RectangleMatrix
from hssop._matrices.toeplitz import ToeplitzMatrix
from hssop._one_shot.broadcast import BroadcastSystems
from hssop._runtime.arrays import EPS, Array
from hssop._runtime.blas import serial_blas
from hssop._solvers.least_squares import least_squares
from hssop._structures.first_columns import from_blocks, triangles_of

_LARGEST = 1e300  # an entry from which a singular value may overflow


def fit_systems(systems: BroadcastSystems, damp: float) -> Array:
    """Return the solutions, in the layout of the right-hand sides."""
    b, columns = systems.vectors, systems.columns
    x = np.zeros((*b.shape[:2], columns), b.dtype)
    if not (b.size and columns):
        return x
    for i in _fit_small(systems, damp, x):
        by_lag = systems.diagonals[i, :, None, None]
        matrix: Matrix
        if systems.rows == columns:
            matrix = ToeplitzMatrix(from_blocks(triangles_of(by_lag)), TreeOptions(), EPS)
        else:
            matrix = RectangleMatrix(by_lag, columns, RTOL).checked()
        try:
            x[i] = least_squares(matrix, b[i].T, damp).T
        except LinAlgError as error:
            if len(b) > 1:
                error.add_note(f"That is {systems.name_of(i)}.")
            raise
    return x


def _fit_small(systems: BroadcastSystems, damp: float, x: Array) -> list[int]:
    """Fill in ``x`` if the matrices are small. Return those that are left, or have overflowed."""
    b, shape, words = systems.vectors, (systems.rows, systems.columns), x.itemsize // 8
    if not selector.fits_together(*shape, words):
        return list(range(len(b)))
    matrices = sliding_window_view(systems.diagonals, systems.columns, axis=1)[..., ::-1]

    def fit(i: slice, j: slice) -> None:
        with np.errstate(all="ignore"):
            x[i, j] = fit_each(matrices[i], b[i, j].swapaxes(1, 2), damp).swapaxes(1, 2)

    with serial_blas():
        systems.share_out(fit, costs.small_svd(*shape, words), words * shape[0] * shape[1])
    extreme = ~(np.abs(systems.diagonals).max(axis=1) < _LARGEST)
    return list(np.flatnonzero(extreme | ~np.isfinite(x).all(axis=(1, 2))))
