"""The solver for a short series of equally spaced values, by Levinson's recursion in O(n²)."""

import numpy as np

from hssop._dispatch.plan import Declined
from hssop._gp.solver import CovarianceSolver, Solution
from hssop._runtime.arrays import Array
from hssop._toeplitz import levinson

_MILD = 1e7  # past this condition number, Levinson loses more of the determinant than Cholesky


class LevinsonSolver(CovarianceSolver):
    def solve(self, b: Array) -> Solution:
        model = self._model
        column = model.with_point(model.points[0])
        column[0] += model.nugget
        rows, failed = np.ascontiguousarray(b.T)[None], np.zeros(1, bool)
        x = np.empty_like(rows)
        pivots = levinson.solve(np.concatenate([column[:0:-1], column])[None], rows, x, failed)
        if failed[0] or not pivots.min() > np.abs(column / _MILD).sum():
            raise Declined("the covariance is too ill-conditioned for it")
        return Solution(x[0].T, float(np.log(pivots).sum()), model.signal_times)
