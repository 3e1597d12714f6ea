"""What `hssop.gp.fit` returns: the estimates, their table, and forecasts."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hssop._fit.regression import Regressors, rows_ahead
from hssop._gp.arguments import Observations, read_ahead
from hssop._gp.posterior import find_posterior
from hssop._runtime.arrays import Array
from hssop._runtime.norms import norm2


class Forecaster(NamedTuple):
    """The fit's own copy of the data, and ``F`` such that ``F Fᵀ`` is ``coef_cov``."""

    data: Observations
    regressors: Regressors
    root: Array


@dataclass(frozen=True, eq=False, repr=False)
class FitResult:
    """The result of `hssop.gp.fit`. Printing it gives a table.

    Attributes
    ----------
    params, stderr : dict
        The estimates, and their standard errors from the observed information. An error is NaN if
        its parameter is at a bound or is not determined, or if the fit has not converged.
    coef : ndarray, shape (p,)
    coef_cov : ndarray, shape (p, p)
        The regression's coefficients, and their covariance under the estimated kernel and noise.
    log_likelihood : float
        The maximum. With ``reml`` it is the restricted one, which compares only fits that have the
        same regressors.
    aic : float
        Akaike's information criterion, counting the free parameters and the coefficients.
    success : bool
    message : str
        Whether the search has converged, and why not, or which parameters are at their bounds.
    kernel, noise
        What the model returns for ``params``.
    reml : bool
    """

    params: dict[str, float]
    stderr: dict[str, float]
    coef: Array
    coef_cov: Array
    log_likelihood: float
    aic: float
    success: bool
    message: str
    kernel: Any
    noise: Any
    reml: bool
    _forecaster: Forecaster

    def predict(self, ahead: int = 0, regressors: Any = None) -> tuple[Array, Array]:
        """The mean and the variance of the regression plus the signal, by universal kriging.

        The variance includes the coefficients' uncertainty, but not that of ``params``.

        Parameters
        ----------
        ahead : int, default 0
            As for `hssop.gp.predict`. A forecast needs a kernel that is a callable.
        regressors : array_like of shape (ahead, p), or DataFrame
            The rows ahead. Columns that have names are matched by name.

        Returns
        -------
        mean, variance : ndarray, shape (n + ahead,), or that of the grid
            Both are NaN where a regressor is. Add the noise to the variance for that of a new
            measurement.
        """
        data, fitted, root = self._forecaster
        ahead = read_ahead(ahead, math.prod(data.shape))
        if ahead and len(data.shape) == 1 and not callable(self.kernel):
            raise ValueError(
                "the model returns its kernel as an array, which has no lags for a forecast; have "
                "it return a callable, such as lambda k: column[k.astype(int)] for a longer column"
            )
        model = data.model(self.kernel, self.noise, ahead)
        rows = np.vstack([fitted.rows, rows_ahead(regressors, ahead, fitted)])
        rows[~np.isfinite(rows).all(axis=1)] = np.nan
        trend, errors = np.einsum("ij,j", rows, self.coef), np.einsum("ij,jk", rows, root)
        gather = model.modification.gather
        columns = np.column_stack([data.values - gather(trend), gather(errors)])
        means, variance = find_posterior(model, columns)
        errors -= means[:, 1:]
        variance += np.einsum("ij,ij->i", errors, errors)
        shape = data.shape_with(ahead)
        return (trend + means[:, 0]).reshape(shape), variance.reshape(shape)

    def __repr__(self) -> str:
        data, regressors, root = self._forecaster
        method = "restricted maximum likelihood" if self.reml else "maximum likelihood"
        parameters = [(name, value, self.stderr[name]) for name, value in self.params.items()]
        coefficients = list(zip(regressors.labels, self.coef, map(norm2, root), strict=True))
        width = max(len(name) for name in ["Regressor", *self.params, *regressors.labels])
        lines = [f"A Gaussian process fitted to {len(data.values):,} values by {method}"]
        for title, rows in ("Parameter", parameters), ("Regressor", coefficients):
            lines += ["", f"{title:{width}} {'Estimate':>14} {'Std. error':>11}"] * bool(rows)
            lines += [f"{name:{width}} {value:14.7g} {error:11.3g}" for name, value, error in rows]
        figures = f"Log-likelihood {self.log_likelihood:.3f}, AIC {self.aic:.3f}"
        return "\n".join([*lines, "", figures, self.message])
