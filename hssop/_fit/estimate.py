"""The steps of `hssop.gp.fit`: check the arguments, search, and describe the maximum."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
import scipy.linalg

from hssop._fit.covariances import Covariances
from hssop._fit.least_squares import least_squares
from hssop._fit.objective import Objective
from hssop._fit.parameters import Parameter, Parameters, listed
from hssop._fit.plateaus import Plateau
from hssop._fit.regression import Regression, read_regressors
from hssop._fit.result import FitResult, Forecaster
from hssop._fit.search import Maximum, maximize
from hssop._gp import likelihood
from hssop._gp.arguments import observe
from hssop._gp.model import warn_if_ill_conditioned
from hssop._runtime import progress
from hssop._runtime.errors import warn


def estimate(
    model: Callable[..., Any], y: Any, start: Any, bounds: Any, given: Any, reml: bool,
    show: bool | None,
) -> FitResult:  # fmt: skip
    parameters, data = Parameters(start, bounds), observe(y)
    regressors = read_regressors(given, data.shape, "entry of y")
    regression, free = Regression(data, regressors), parameters.free
    if free and regression.exact:
        cause = "the regressors fit y exactly" if regression.count else "y is all zero"
        raise ValueError(f"{cause}, which leaves nothing to estimate a covariance from")
    covariances = Covariances(model, parameters, data)
    covariances.require_effects()
    with progress.counted("fitting", "likelihoods", None if show is None else bool(show)) as report:
        objective = Objective(covariances, regression, reml, report)
        origin, best = covariances.origin, covariances.start
        maximum = Maximum(origin, np.empty((0, 0)), Plateau({}, [], [], origin), None)
        if free:
            maximum = maximize(objective)
            best = covariances.checked_at(maximum.coordinates)
        solved = likelihood.solve(best.model, regression.columns)
        found = least_squares(regression, solved, reml)
        objective.count(found.terms.value)
    warn_if_ill_conditioned(solved.conditioning, "the fit")

    variances = maximum.covariance.diagonal().copy()
    variances[maximum.plateau.indices] = np.nan
    stderr = dict.fromkeys(best.params, math.nan)
    for parameter, u, variance in zip(free, maximum.coordinates.tolist(), variances, strict=True):
        stderr[parameter.name] = parameter.slope(u) * math.sqrt(variance)
    message = _message(free, maximum, objective.evaluations)
    if maximum.failure or maximum.plateau.idle or maximum.plateau.confounded:
        warn(message, scipy.optimize.OptimizeWarning)

    triangle = found.factor @ regression.triangle
    root = scipy.linalg.solve_triangular(triangle, np.eye(regression.count))
    coef = regression.coefficients(found.coefficients)
    data = data._replace(values=data.values.copy())
    return FitResult(
        params=best.params, stderr=stderr, coef=coef, coef_cov=root @ root.T,
        log_likelihood=found.terms.value,
        aic=2 * (len(free) + regression.count - found.terms.value),
        success=maximum.failure is None, message=message, kernel=best.kernel, noise=best.noise,
        reml=reml, _forecaster=Forecaster(data, regressors, root),
    )  # fmt: skip


def _message(free: list[Parameter], maximum: Maximum, evaluations: int) -> str:
    if not free:
        return "The covariance is given, so the fit is generalized least squares."
    if maximum.failure:
        return f"The fit has not converged: {maximum.failure}."
    at_bounds, idle, confounded, _ = maximum.plateau
    sentences = [f"The fit has converged, after {evaluations} likelihoods."]
    for i, side in at_bounds.items():
        name, _, low, high = free[i]
        which, bound = ("upper", high) if side > 0 else ("lower", low)
        sentences.append(f"{name!r} is at its {which} bound, {bound:g}.")
    sentences += [f"{free[i].name!r} has no effect near the estimates." for i in idle]
    if confounded:
        names = listed(free[i].name for i in sorted(confounded))
        sentences.append(f"Some joint change of {names} has no effect, so they are not determined.")
    return " ".join(sentences)
