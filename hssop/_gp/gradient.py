"""The gradient of a series' log-likelihood in the whole first column and in the noise.

With ``K`` the covariance of the observed values and ``w`` the solution for the data, the gradient
in ``K`` is ``(w wᵀ − inv(K)) / 2``. That in the column sums it along each diagonal, and that in the
noise is its own diagonal. The inverse's part follows the plan of `selector.inverse_sums`.
"""

from typing import NamedTuple

import numpy as np

from hssop._dense.factor import DenseCholesky
from hssop._dispatch import selector
from hssop._dispatch.plan import AccurateTree, Algorithm, Declined, Step
from hssop._fft.transform import FourierTransform
from hssop._gp import likelihood
from hssop._gp.by_dense import DenseSolver
from hssop._gp.choose import with_solver
from hssop._gp.model import Model, no_covariance
from hssop._gp.solver import Solution
from hssop._hss.build.options import TreeOptions
from hssop._hss.factor.diagonal_sums import inverse_sums
from hssop._matrices.toeplitz import ToeplitzMatrix
from hssop._matrices.tree import TreeMatrix
from hssop._native.elimination.cholesky_queue import NotDefiniteError
from hssop._runtime.arrays import EPS, Array
from hssop._runtime.blas import serial_blas
from hssop._structures.modification import Modification
from hssop._toeplitz.capacitance import Capacitance
from hssop._toeplitz.gohberg_semencul import GohbergSemencul
from hssop._toeplitz.gradient import capacitance_sums, inverse_diagonal_sums

_COLUMNS = 64  # of an inverse, that are used at a time
# The capacitance matrix may lose this many roundings in the trace of ``inv(K) K``.
_ROUNDINGS = 1000

# The sums at each lag from 0, and the diagonal at the observed points if it is wanted.
_Sums = tuple[Array, Array | None]


class Gradient(NamedTuple):
    """The gradients have a row for each series."""

    solution: Solution
    in_column: Array
    in_noise: Array  # at each observed point, or in one noise for all


def find_gradient(model: Model, y: Array, by_point: bool) -> Gradient:
    """Differentiate the log-density of each column of ``y``, in the noise ``by_point`` if asked."""
    if model.is_toeplitz:
        solved = likelihood.solve(model, np.hstack([y, np.eye(len(y), 1)]))
        weights, first = solved.weights[:, :-1], solved.weights[:, -1]
        solved = solved._replace(weights=weights)
        in_column = _spread(model, -inverse_diagonal_sums(first, minus=weights.T)[:, : len(y)])
        diagonal = GohbergSemencul.of_definite(first).diagonal() if by_point else None
    else:
        solved, tree, capacitance = with_solver(
            model, lambda solver: (solver.solve(y), solver.tree, solver.capacitance)
        )
        sums, diagonal = _inverse_sums(model, tree, capacitance, by_point)
        fft = FourierTransform.linear(model.n)
        spectra = fft.forward(model.scatter(solved.weights, 0.0).T)
        in_column = fft.inverse(spectra.real**2 + spectra.imag**2)[:, : model.n] - sums
    in_column[:, 0] /= 2  # every other lag has two diagonals
    in_noise = in_column[:, :1] if diagonal is None else (solved.weights.T**2 - diagonal) / 2
    return Gradient(solved, in_column, in_noise)


def _spread(model: Model, sums: Array) -> Array:
    """Place sums for the lags of the coarsest grid through the observed points among all lags."""
    if model.keep is None:
        return sums
    order, stride, *_ = model.modification.on_coarsest_grid(model.n)
    spread = np.zeros((*sums.shape[:-1], model.n))
    spread[..., : order * stride : stride] = sums
    return spread


def _inverse_sums(
    model: Model, tree: TreeMatrix | None, capacitance: Capacitance | None, by_point: bool
) -> _Sums:
    """The signal's ``tree`` and the gaps' ``capacitance`` are given if the likelihood has them."""

    def attempt(step: Step) -> _Sums:
        if step is Algorithm.DENSE:
            return _by_dense(model)
        if step is Algorithm.CAPACITANCE:
            return _by_capacitance(model, capacitance or _capacitance(model), by_point)
        if tree is not None:
            return _by_tree(model, tree, by_point)
        signal = ToeplitzMatrix.build(model.entries, TreeOptions())
        if isinstance(step, AccurateTree) and not signal.has_accurate_tree(step.max_rank):
            raise Declined("there is none")
        return _by_tree(model, signal.as_tree("the gradient"), by_point)

    rank = None if tree is None else tree.effective_rank
    sums, diagonal = selector.inverse_sums(model.pattern(model.n - 1), rank, by_point).run(attempt)
    return sums, diagonal if by_point else None


def _by_dense(model: Model) -> _Sums:
    inverse, points, sums = DenseSolver(model).inverse(), model.points, np.zeros(model.n)
    for first in range(0, len(points), _COLUMNS):
        some = slice(first, first + _COLUMNS)
        lags = np.abs(points[some, None] - points)
        sums += np.bincount(lags.ravel(), inverse[:, some].T.ravel(), model.n)
    sums[1:] /= 2
    return sums, inverse.diagonal()


def _by_tree(model: Model, tree: TreeMatrix, by_point: bool) -> _Sums:
    covariance = model.covariance(tree)
    assert isinstance(covariance, TreeMatrix)
    try:
        with serial_blas():
            return inverse_sums(covariance.data, covariance.accuracy.norm, by_point)
    except NotDefiniteError:
        raise no_covariance() from None


def _filled(model: Model) -> Model:
    """Return the model with every point of the coarsest grid through the observed ones."""
    order, stride, *_ = model.modification.on_coarsest_grid(model.n)
    keep = None if order == model.n else model.points[0] + stride * np.arange(order)
    return model._replace(modification=Modification(keep))


def _capacitance(model: Model) -> Capacitance:
    filled, positions = _filled(model), model.modification.on_coarsest_grid(model.n).positions
    try:
        first = likelihood.solve(filled, np.eye(filled.size, 1)).weights[:, 0]
    except np.linalg.LinAlgError:
        raise Declined("the matrix without its gaps is not positive definite") from None
    return Capacitance(GohbergSemencul.of_definite(first), positions, definite=True)


def _by_capacitance(model: Model, capacitance: Capacitance, by_point: bool) -> _Sums:
    if not isinstance(factor := capacitance.factors, DenseCholesky):
        raise Declined("the matrix without its gaps is indefinite, or rounding has left it so")
    inverse, order = capacitance.inverse, capacitance.inverse.n
    first = inverse.generators[0][0]  # the first column of the inverse
    sums = inverse_diagonal_sums(first)[0, :order]
    sums += capacitance_sums(first, capacitance.gaps, factor.inverse(), inverse.matmat)

    column = _filled(model).with_point(model.points[0]) * 2
    column[0] = model.prior + model.nugget
    allowed = _ROUNDINGS * EPS * np.abs(column).sum() * sums[0]
    if not abs(np.sum(column * sums) - model.size) <= allowed:
        raise Declined("it has lost digits")
    if not by_point:
        return _spread(model, sums), None
    diagonal, gaps = inverse.diagonal(), Modification(capacitance.gaps)
    for start in range(0, count := len(capacitance.gaps), _COLUMNS):
        units = np.eye(count, min(_COLUMNS, count - start), -start, order="F")
        columns = inverse.matmat(gaps.scatter(factor.substitute(units, adjoint=False), order, "F"))
        diagonal -= np.einsum("ij,ij->i", columns, columns)
    return _spread(model, sums), np.delete(diagonal, capacitance.gaps)
