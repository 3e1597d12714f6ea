"""The log-likelihood; and the solve and log-determinant that its gradient and a fit need."""

from hssop._gp.choose import with_solver
from hssop._gp.model import GridModel, Model
from hssop._gp.on_grid import solve_on_grid
from hssop._gp.solver import Densities, Solution
from hssop._runtime.arrays import Array


def solve(model: Model | GridModel, b: Array) -> Solution:
    """Solve with the covariance of the observed values, of which there must be at least one."""
    if isinstance(model, GridModel):
        return solve_on_grid(model, b)
    return with_solver(model, lambda solver: solver.solve(b))


def densities(model: Model | GridModel, y: Array) -> Densities:
    """Return the log-density of each column of observed values. One that overflows is infinite."""
    if isinstance(model, GridModel):
        solved = solve_on_grid(model, y)
        return Densities(solved.log_densities(y), solved.conditioning)
    return with_solver(model, lambda solver: solver.densities(y), densities=y.shape[1])
