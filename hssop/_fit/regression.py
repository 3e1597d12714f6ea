"""The regression for the mean: a caller's regressors, checked and made orthonormal."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from hssop._fit.parameters import listed
from hssop._gp.arguments import Observations, index_in, with_gaps
from hssop._grid.boxes import Shape
from hssop._runtime import checks
from hssop._runtime.arrays import EPS, Array
from hssop._runtime.norms import norm2

# Columns of unit length are collinear if some combination of them is shorter than this.
_COLLINEAR = 500 * EPS


class Regressors(NamedTuple):
    """A design matrix with a row for each point, which may be NaN where nothing is observed."""

    rows: Array
    names: list[Any] | None  # of a DataFrame's columns

    @property
    def labels(self) -> list[str]:
        count = self.rows.shape[1]
        return [f"x{i}" for i in range(count)] if self.names is None else [*map(str, self.names)]


def read_regressors(given: Any, shape: Shape, rows: str) -> Regressors:
    """Return a copy, given the shape of the points. ``rows`` says which points those are."""
    size = math.prod(shape)
    if given is None:
        return Regressors(np.empty((size, 0)), None)
    names, allowed = None, shape
    if hasattr(given, "to_frame") and np.ndim(given) == 1 and given.name is not None:
        given = given.to_frame()
    if hasattr(given, "columns") and hasattr(given, "items"):
        names = list(given.columns)
        columns = [with_gaps(each, f"the regressor {name!r}") for name, each in given.items()]
        matrix, allowed = np.reshape(columns, (len(names), len(given))).T, (size,)
    else:
        matrix = with_gaps(given, "regressors")
        matrix = matrix[..., None] if matrix.shape == shape else matrix
    if matrix.shape[:-1] != allowed or not matrix.ndim:
        raise ValueError(
            f"regressors must have shape ({', '.join(map(str, allowed))}, p), with a row for each "
            f"{rows}, not {matrix.shape}"
        )
    return Regressors(np.array(matrix.reshape(size, matrix.shape[-1]), order="F"), names)


def rows_ahead(given: Any, ahead: int, fitted: Regressors) -> Array:
    """Return the regressors of a forecast. Named columns may come in any order."""
    count = fitted.rows.shape[1]
    if given is None and ahead and count:
        raise ValueError(f"a forecast needs the regressors ahead, of shape ({ahead}, {count})")
    if given is None:
        return np.empty((ahead, count))
    rows, names = read_regressors(given, (ahead,), "point ahead")
    if names is not None and fitted.names is not None and names != fitted.names:
        if len(set(names)) != count or set(names) != set(fitted.names):
            raise ValueError(f"regressors must have the fit's columns {fitted.names}, not {names}")
        rows = rows[:, [names.index(name) for name in fitted.names]]
    if rows.shape[1] != count:
        raise ValueError(
            f"regressors must have shape ({ahead}, {count}), as the fit had {count} of them, not "
            f"{rows.shape}"
        )
    checks.require_finite(rows, "regressors")
    return rows


class Regression:
    """The observed rows as ``Q R``, and the observed values less their ordinary least squares fit.

    Neither the regressors' scales nor a large mean then costs the likelihood any digits.

    Attributes
    ----------
    columns
        That residual, and then ``Q``.
    triangle
        ``R``.
    exact
        Whether the residual is only rounding.
    """

    def __init__(self, data: Observations, regressors: Regressors) -> None:
        rows, y = regressors.rows[slice(None) if data.keep is None else data.keep], data.values
        names, self.count = regressors.names or range(rows.shape[1]), rows.shape[1]
        if (bad := checks.first_not_finite(rows)) is not None:
            point = index_in(bad[0] if data.keep is None else data.keep[bad[0]], data.shape)
            raise ValueError(
                f"regressors must be finite where y is observed, but column {names[bad[1]]!r} is "
                f"{rows[bad]} at index {point}"
            )
        if len(y) < max(self.count, 1):
            raise ValueError(
                f"y has {len(y)} observed values, which is too few for a fit"
                + f" with {self.count} regressors" * bool(self.count)
            )
        lengths = np.array([norm2(column) or 1.0 for column in rows.T])
        basis, triangle = scipy.linalg.qr(rows / lengths, mode="economic")
        _require_independent(triangle, names)
        self.triangle, self._ordinary, residual = triangle * lengths, np.zeros(self.count), y
        for _ in range(2):  # the second pass removes the rounding of the first
            self._ordinary += (part := np.einsum("ij,i", basis, residual))
            residual = residual - np.einsum("ij,j", basis, part)
        self.exact = not norm2(residual) > 8 * EPS * norm2(y)
        self.columns = np.vstack([residual, basis.T]).T

    def coefficients(self, change: Array) -> Array:
        """Return the regressors' coefficients, given those of ``Q`` for the residual."""
        return scipy.linalg.solve_triangular(self.triangle, self._ordinary + change)


def _require_independent(triangle: Array, names: Any) -> None:
    """Name the first column that depends on those before it, and the ones that it depends on."""
    for count in range(1, len(triangle) + 1):
        _, values, vectors = np.linalg.svd(triangle[:count, :count])
        if values[-1] > _COLLINEAR:
            continue
        others = [names[i] for i in np.flatnonzero(np.abs(vectors[-1, :-1]) > 1e-6)]
        what = (
            f"a combination of column{'s' * (len(others) > 1)} {listed(others)}"
            if others
            else "zero"
        )
        raise ValueError(
            f"the regressors are collinear: where y is observed, column {names[count - 1]!r} is "
            f"{what}. Drop it"
        )
