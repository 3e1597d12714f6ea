"""Carry out `selector.covariance` and `selector.rough_covariance`, to get a solver for a model."""

import itertools
from collections.abc import Callable
from typing import NoReturn, TypeVar

import numpy as np

from hssop._dispatch import selector
from hssop._dispatch.plan import AccurateTree, Algorithm, Declined, Step
from hssop._gp.by_dense import DenseSolver
from hssop._gp.by_levinson import LevinsonSolver
from hssop._gp.by_matrix import FFTSolver, TreeSolver
from hssop._gp.densities_only import SchurSolver, WhiteningSolver
from hssop._gp.model import Model, no_covariance
from hssop._gp.solver import CovarianceSolver
from hssop._hss.build.options import RTOL, TreeOptions
from hssop._hss.build.search import TreeSearch
from hssop._matrices.toeplitz import ToeplitzMatrix
from hssop._matrices.tree import TreeMatrix
from hssop._runtime.blas import serial_blas
from hssop._runtime.errors import AccuracyWarning, CompressionError, warn
from hssop._solvers.representation import low_rank_trees

T = TypeVar("T")

_SINGLE = float(np.finfo(np.float32).eps)


def with_solver(
    model: Model,
    use: Callable[[CovarianceSolver], T],
    prediction: selector.Prediction | None = None,
    densities: int = 0,
) -> T:
    """Return ``use(solver)`` for the first solver in the plan that does not decline.

    If all that it will be used for is the ``densities`` of some columns, that is their number.
    """
    entries, complete = model.entries, model.modification.is_empty

    def attempt(step: Step) -> T:
        if step is Algorithm.LEVINSON:
            return use(LevinsonSolver(model))
        if step is Algorithm.DENSE:
            return use(DenseSolver(model))
        if step is Algorithm.SCHUR:
            return use(SchurSolver(model))
        if step is Algorithm.LOW_RANK_TREE:
            return _with_low_rank_tree(model, use, prediction, densities)
        return use(FFTSolver(model, ToeplitzMatrix.build(entries, TreeOptions())).checked())

    plan = selector.covariance(
        entries.n, model.size, predicting=prediction is not None, complete=complete,
        toeplitz=model.is_toeplitz, known_smooth=entries.known_smooth, densities=densities,
    )  # fmt: skip
    return plan.run(attempt, otherwise=lambda: _with_rough_solver(model, use, prediction))


def _with_low_rank_tree(
    model: Model, use: Callable[[CovarianceSolver], T], prediction: selector.Prediction | None,
    densities: int,
) -> T:  # fmt: skip
    pattern, width = None, model.entries.bandwidths[0]
    # The tabulated lags decide. A kernel that comes back after them then costs only time.
    if not model.modification.is_empty and width + 1 < model.entries.tabulated:
        pattern = model.pattern(width)

    def decline_if_band_is_quicker(rank: int | None) -> None:
        if pattern is not None and selector.band_beats_tree(pattern, prediction, rank):
            raise Declined("elimination within the band is quicker")

    decline_if_band_is_quicker(None)
    trees = low_rank_trees(model.entries)
    if (first := next(trees, None)) is None:
        raise Declined("there is none")
    decline_if_band_is_quicker(rank := max(first.ranks))

    def attempt(step: Step) -> T:
        if step is Algorithm.WHITENING:
            return use(WhiteningSolver(model, first))
        for tree in itertools.chain([first], trees):
            solver = TreeSolver(model, tree)
            if not selector.needs_tighter_tree(tree.n, solver.conditioning.forward_error):
                break
        return use(solver.checked())

    distinct = model.distinct_share() if densities == 1 else None
    return selector.covariance_by_tree(model.n, model.size, rank, distinct).run(attempt)


def _with_rough_solver(
    model: Model, use: Callable[[CovarianceSolver], T], prediction: selector.Prediction | None
) -> T:
    signal = ToeplitzMatrix.build(model.entries, TreeOptions())
    exact, indefinite = FFTSolver(model, signal), False

    def attempt(step: Step) -> T:
        nonlocal indefinite
        if step is Algorithm.DENSE:
            return use(DenseSolver(model))
        if step is Algorithm.FFT:
            if selector.factors_directly(exact.pattern, prediction):
                exact.factor_directly()
            if selector.is_banded(exact.pattern) and not exact.is_definite():
                exact.factor_directly()  # Cholesky's elimination then settles it
                return use(exact.checked())
            if indefinite := not exact.is_definite():
                raise Declined("it cannot show that the covariance is positive definite")
            return use(exact.checked())
        if isinstance(step, AccurateTree):
            if not signal.has_accurate_tree(step.max_rank):
                raise Declined("there is none")
            return use(TreeSolver(model, signal.as_tree("hssop.gp")).checked())
        return use(_by_coarse_tree(model, any_rank=step is Algorithm.ANY_TREE).checked())

    def refuse() -> NoReturn:
        if indefinite:
            raise no_covariance()
        raise CompressionError(
            f"there is no fast way for {model.size:,} values with a kernel so rough, and with "
            "uneven noise or so many gaps: every exact method would take many minutes, or too "
            "much memory. Split the series into shorter pieces, pass one noise for all, or taper "
            "the kernel to zero past some thousands of lags"
        )

    return selector.rough_covariance(exact.pattern, prediction).run(attempt, otherwise=refuse)


def _by_coarse_tree(model: Model, any_rank: bool) -> TreeSolver:
    """Build a tree that may stop at the noise in the entries or at the highest rank, and warn if
    so.
    """
    entries = model.entries
    single = np.array_equal(entries.table, entries.table.astype(np.float32))
    with serial_blas():
        search = TreeSearch(
            entries, TreeOptions(TreeOptions().tolerance(_SINGLE) if single else RTOL)
        )
        (search.at_any_rank if any_rank else search.at_low_rank)()
    if not search.error <= search.usable:
        raise Declined("there is none")
    solver = TreeSolver(model, TreeMatrix.from_compressed(search.result(), entries, search.rtol))
    if search.error > RTOL:
        if not any_rank and not solver.is_definite():
            raise Declined("it is indefinite, and its error may be the cause")
        warn(
            f"the kernel is approximated to a relative error of {search.error:.0e}, since its "
            "values are rough or rounded, and with uneven noise or so many gaps an exact algorithm "
            "would be far slower. A shorter series, or one with fewer gaps, gets an exact result",
            AccuracyWarning,
        )
    return solver
