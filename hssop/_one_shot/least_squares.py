"""One-shot least squares, which takes each matrix of a batch as an operator's ``lstsq`` does."""

import numpy as np
from scipy.linalg import LinAlgError

from hssop._hss.build.options import RTOL, TreeOptions
from hssop._matrices.matrix import Matrix
from hssop._matrices.rectangle import RectangleMatrix
from hssop._matrices.toeplitz import ToeplitzMatrix
from hssop._one_shot.broadcast import BroadcastSystems
from hssop._runtime.arrays import EPS, Array
from hssop._solvers.least_squares import least_squares
from hssop._structures.first_columns import from_blocks, triangles_of


def fit_systems(systems: BroadcastSystems, damp: float) -> Array:
    """Return the solutions, in the layout of the right-hand sides."""
    b, columns = systems.vectors, systems.columns
    x = np.zeros((*b.shape[:2], columns), b.dtype)
    for i in range(len(b) if b.size and columns else 0):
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
