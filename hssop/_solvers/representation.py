"""Carry out the selector's choice between a tree and FFTs, for a matrix given by its entries."""

from collections.abc import Iterator

from hssop._dispatch import selector
from hssop._dispatch.plan import Algorithm, Declined, Step
from hssop._entries.entries import Entries
from hssop._entries.toeplitz_entries import ToeplitzEntries
from hssop._hss.build.options import RTOL, TreeOptions
from hssop._hss.build.search import TreeSearch
from hssop._matrices.deferred import DeferredTree
from hssop._matrices.matrix import Matrix
from hssop._matrices.toeplitz import ToeplitzMatrix
from hssop._matrices.tree import TreeMatrix
from hssop._runtime.blas import serial_blas
from hssop._runtime.norms import max_abs
from hssop._structures.exact_columns import ExactColumns

METHODS = "auto", "hss", "fft"
_TIGHTEST = 1e-14  # about the least error that a tree of any smooth kernel can reach
_CLEARLY_SKEW = 1e-8  # of the largest entry: far more than a tree would take for rounding
_ORDINARY = 2.0**512  # entries between this and its reciprocal never need rescaling


def represent(entries: ToeplitzEntries, options: TreeOptions, method: str) -> Matrix:
    """Return the matrix for a new operator, by the plan of `selector.operator`."""
    n = entries.n
    band = _deferrable_band(entries) if options == TreeOptions() else None
    bandwidth = None if band is None else max(band.bandwidths)
    plan = selector.operator(n, entries.dtype, method=method, bandwidth=bandwidth)

    def attempt(step: Step) -> Matrix:
        if step is Algorithm.DEFERRED_TREE:
            assert band is not None
            return DeferredTree(n, band, entries.hermitian, options.tolerance(entries.precision))
        if step is Algorithm.LOW_RANK_TREE:
            noise_allowed = selector.accepts_noisy_tree(n)
            with serial_blas():
                search = TreeSearch(entries, options)
                search.at_low_rank(noise_allowed)
                if search.error <= search.rtol or (noise_allowed and search.stopped_at_noise):
                    return TreeMatrix.from_search(search)
            raise Declined("none reaches rtol")
        if step is Algorithm.FFT:
            return ToeplitzMatrix.build(entries, options)
        return TreeMatrix.build(entries, options)

    matrix = plan.run(attempt)
    if (
        isinstance(matrix, TreeMatrix)
        and not matrix.exact
        and (exact := entries.exact_columns()) is not None
    ):
        default = method == "auto" and options.rtol <= RTOL
        if selector.keeps_exact_columns(default_settings=default, triangular=exact.triangular):
            return matrix.with_exact(exact)
    return matrix


def _deferrable_band(entries: ToeplitzEntries) -> ExactColumns | None:
    """Return an array's band, unless only its tree can show that it overflows or is Hermitian."""
    if not entries.from_arrays or entries.table[:, -1].any():
        return None
    band = entries.exact_columns()
    assert band is not None
    skew = max_abs(band.head[0] - band.head[-1]) + abs(band.head[0, 0].imag)
    clear = entries.hermitian or skew > _CLEARLY_SKEW
    return band if clear and 1 / _ORDINARY < entries.scale < _ORDINARY else None


def low_rank_trees(entries: Entries) -> Iterator[TreeMatrix]:
    """For a caller with no ``rtol``, yield a tree of low rank if there is one, then a tighter
    one.
    """
    error = RTOL
    for goal in RTOL, _TIGHTEST:
        with serial_blas():
            search = TreeSearch(entries, TreeOptions(goal))
            search.at_low_rank(noise_allowed=False)
        if not search.error <= error:
            return
        yield TreeMatrix.from_compressed(search.result(), entries, RTOL)
        if (error := search.error) <= _TIGHTEST:
            return
