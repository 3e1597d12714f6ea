"""What the log-likelihood needs: a solve, and the log-determinant."""

from hssop._gp.choose import with_solver
from hssop._gp.model import GridModel, Model
from hssop._gp.on_grid import solve_on_grid
from hssop._gp.solver import Solution
from hssop._runtime.arrays import Array


def solve(model: Model | GridModel, b: Array) -> Solution:
    """Solve with the covariance of the observed values, of which there must be at least one."""
    if isinstance(model, GridModel):
        return solve_on_grid(model, b)
    return with_solver(model, lambda solver: solver.solve(b))
