"""`ToeplitzGridOperator`, and the operators that are derived from one."""

from typing import Any

import numpy as np

from hssop._algebra.expression import Sum
from hssop._entries.grid_entries import GridKernel, as_grid, column_and_row, squeezed
from hssop._entries.lag_table import LagTable
from hssop._entries.toeplitz_entries import ToeplitzEntries
from hssop._hss.build.options import RTOL, TreeOptions
from hssop._matrices.grid import GridMatrix
from hssop._matrices.matrix import Matrix
from hssop._operators.layout import LaidOutOperator
from hssop._operators.linear import ProductOperator
from hssop._runtime import checks
from hssop._solvers.representation import as_method, represent
from hssop._structures.modification import UNMODIFIED


class GridOperator(LaidOutOperator):
    """An operator whose rows are points of a grid, so that it takes arrays of the grid's shape."""

    _layout_name = "the grid's shape"

    @property
    def grid(self) -> tuple[int, ...]:
        """The shape of the whole grid, with any points that `restrict` has dropped."""
        return self._layout

    def _class_for(self, matrix: Matrix) -> type[ProductOperator]:
        terms = matrix.operands if isinstance(matrix, Sum) else [matrix]
        whole = all(term.toeplitz or isinstance(term, GridMatrix) for term in terms)
        return self._toeplitz_class if whole and self._gaps.is_empty else GridOperator


class ToeplitzGridOperator(GridOperator):
    """The multilevel Toeplitz matrix with the entry ``kernel(p - q)`` for points of a grid.

    Vectors are flat, in C order. For ``N`` points, a product takes O(N log N) by FFT. A solve
    iterates where that is quick, and is otherwise preconditioned by a tree. That tree also gives
    `slogdet`, `sqrt_factor`, `trace_solve` and the inverse's diagonal, in O(N^1.5) on two axes and
    O(N²) on three. The costs in the descriptions of those methods are for one axis.

    Parameters
    ----------
    kernel : callable or array_like
        A callable takes one float64 array of signed whole lags for each axis, and broadcasts them;
        see `hssop.kernels.radial` and `hssop.kernels.separable`. An array, such as a point spread
        function, has as many axes as the grid, and is zero beyond its edges.
    grid : tuple of int
        The shape, of 1 to 3 axes.
    center : tuple of int, optional
        An array's index of lag zero. By default it is ``(side - 1) // 2``, so that
        ``A @ x.ravel()`` is ``scipy.signal.convolve(x, kernel, "same").ravel()``.
    t0 : number, optional
        The diagonal value. With it, whatever the kernel gives at lag zero is ignored.
    rtol : float, default 1e-12
        A solve's backward error, and the tree's relative error in the 2-norm. It is raised to 16
        roundings of the kernel's own type.
    method : {"auto", "fft", "hss"}, default "auto"
        ``"auto"`` and ``"fft"`` are the exact matrix, with a tree built when a method needs one.
        ``"hss"`` is the tree, built at once. Its `inverse` is direct and linear, for use as ``M``.

    Raises
    ------
    MemoryError
        If the tree would not fit. With the exact matrix, only the methods that need it raise.

    References
    ----------
    P. G. Martinsson and V. Rokhlin, *A fast direct solver for boundary integral equations in two
    dimensions*. V. Minden, A. Damle, K. L. Ho and L. Ying, *Fast spatial Gaussian process maximum
    likelihood estimation via skeletonization factorizations*.

    Examples
    --------
    >>> import numpy as np
    >>> from hssop import kernels
    >>> A = ToeplitzGridOperator(kernels.radial(kernels.matern(0.5, 10)), (60, 80))
    >>> x = np.ones(60 * 80)
    >>> np.allclose(A.solve(A @ x), x)
    True
    >>> ToeplitzGridOperator([[1, 2, 3]], (2, 2)).toarray()
    array([[2., 1., 0., 0.],
           [3., 2., 0., 0.],
           [0., 0., 2., 1.],
           [0., 0., 3., 2.]])
    """

    def __init__(
        self, kernel: Any, grid: Any, *, center: Any = None, t0: complex | None = None,
        rtol: float = RTOL, method: str = "auto",
    ) -> None:  # fmt: skip
        self._layout, self._gaps = as_grid(grid, "grid"), UNMODIFIED
        options, by_tree = (
            TreeOptions(checks.as_between(rtol, "rtol", 0, 1)),
            as_method(method) == "hss",
        )
        source = GridKernel(kernel, len(self.grid), center, t0)
        checks.require_memory(
            int(np.prod(self.grid, dtype=object)), float, "one vector on this grid"
        )
        values, sides = squeezed(source.values([side - 1 for side in self.grid]), self.grid)
        matrix: Matrix
        if len(sides) == 1:
            pair = column_and_row(values, sides[0])
            entries = ToeplitzEntries(pair, None, None, source.precision)
            matrix = represent(entries, options, "hss" if by_tree else "fft")
        else:
            exact = GridMatrix(LagTable(values, sides), options.tolerance(source.precision))
            matrix = exact.as_grid_tree(UNMODIFIED, 'method="hss"') if by_tree else exact
        self._set_matrix(matrix, type(self))
