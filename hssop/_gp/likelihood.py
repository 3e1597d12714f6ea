"""What the log-likelihood and its gradient need: a solve, and the log-determinant."""

from hssop._gp.choose import with_solver
from hssop._gp.model import GridModel, Model
from hssop._gp.on_grid import solve_on_grid
from hssop._gp.solver import Solution
from hssop._runtime.arrays import Array
from hssop._toeplitz.gradient import inverse_diagonal_sums


def solve(model: Model | GridModel, b: Array) -> Solution:
    """Solve with the covariance of the observed values, of which there must be at least one."""
    if isinstance(model, GridModel):
        return solve_on_grid(model, b)
    return with_solver(model, lambda solver: solver.solve(b))


def gradient_in_column(weights: Array, first: Array) -> Array:
    """Return the gradient of each log-density in the first column of a Toeplitz covariance.

    ``weights`` has the solution for each series in a row, and ``first`` is the inverse's first
    column.
    """
    gradients = -inverse_diagonal_sums(first, minus=weights)[:, : len(first)]
    gradients[:, 0] /= 2  # every other lag has two diagonals
    return gradients
