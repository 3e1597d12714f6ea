"""Carry out the selector's choice between a tree and FFTs, for a matrix given by its entries."""

from collections.abc import Iterator

import numpy as np

from hssop._dispatch import selector
from hssop._dispatch.plan import Algorithm, Declined, Step
from hssop._entries.entries import Entries
from hssop._hss.build.options import RTOL, TreeOptions
from hssop._hss.build.search import TreeSearch
from hssop._matrices.matrix import Matrix
from hssop._matrices.toeplitz import ToeplitzMatrix
from hssop._matrices.tree import TreeMatrix
from hssop._runtime.arrays import adjoint
from hssop._runtime.blas import serial_blas
from hssop._runtime.errors import log
from hssop._structures.first_columns import blocks_by_lag, to_blocks

METHODS = "auto", "hss", "fft"
TIGHTEST_TREE = 1e-14  # about the least error that a tree of any smooth kernel can reach
_NEAR = 8  # the lags that show how large the channels are


def as_method(method: object) -> str:
    if not (isinstance(method, str) and method in METHODS):
        raise ValueError(f"method must be one of {', '.join(map(repr, METHODS))}, not {method!r}")
    return method


def represent(
    entries: Entries, options: TreeOptions, method: str, by_fft: Matrix | None = None
) -> Matrix:
    """Return the matrix for a new operator, by the plan of `selector.operator`.

    The "fft" method's matrix is ``by_fft``, if that has been made already.
    """
    n = entries.n

    def attempt(step: Step) -> Matrix:
        if step is Algorithm.LOW_RANK_TREE:
            return low_rank_tree(entries, options)
        if step is Algorithm.FFT:
            return by_fft or ToeplitzMatrix.build(entries, options)
        return TreeMatrix.build(entries, options)

    q = entries.block_size
    quietest = 1.0 if q == 1 or method != "auto" else _quietest(entries)
    matrix = selector.operator(n, entries.dtype, method=method, q=q, quietest=quietest).run(attempt)
    log.debug("order %d: method=%r, ranks=%s", n, matrix.method, matrix.ranks)
    if isinstance(matrix, TreeMatrix) and (exact := entries.exact_columns()) is not None:
        default = method == "auto" and options.rtol <= RTOL
        if selector.keeps_exact_columns(default_settings=default, triangular=exact.triangular):
            return matrix.with_exact(exact)
    return matrix


def low_rank_tree(entries: Entries, options: TreeOptions) -> TreeMatrix:
    """Carry out the step `Algorithm.LOW_RANK_TREE` for an operator."""
    noise_allowed = selector.accepts_noisy_tree(entries.n)
    with serial_blas():
        search = TreeSearch(entries, options)
        search.at_low_rank(noise_allowed)
        if search.error <= search.rtol or (noise_allowed and search.stopped_at_noise):
            return TreeMatrix.from_search(search)
    raise Declined("none reaches rtol")


def _quietest(entries: Entries) -> float:
    """Return the least gain of the first few blocks on any combination of channels, relative to
    their largest.
    """
    q = entries.block_size
    blocks = to_blocks(entries.table, q, min(_NEAR * q, entries.n))
    by_lag = blocks_by_lag(blocks)
    with serial_blas():
        gains = np.linalg.svdvals(np.stack([by_lag, adjoint(by_lag)]).reshape(2, -1, q))
    return float(gains.min() / (gains.max() or 1.0))


def low_rank_trees(entries: Entries) -> Iterator[TreeMatrix]:
    """For a caller with no ``rtol``, yield a tree of low rank if there is one, then a tighter
    one.
    """
    error = RTOL
    for goal in RTOL, TIGHTEST_TREE:
        with serial_blas():
            search = TreeSearch(entries, TreeOptions(goal))
            search.at_low_rank(noise_allowed=False)
        if not search.error <= error:
            return
        yield TreeMatrix.from_compressed(search.result(), entries, RTOL)
        if (error := search.error) <= TIGHTEST_TREE:
            return
