"""Carry out the selector's choice between a tree and FFTs, for a matrix given by its entries."""

from collections.abc import Iterator

from hssop._dispatch import selector
from hssop._dispatch.plan import Algorithm, Declined, Step
from hssop._entries.entries import Entries
from hssop._entries.toeplitz_entries import ToeplitzEntries
from hssop._hss.build.options import RTOL, TreeOptions
from hssop._hss.build.search import TreeSearch
from hssop._matrices.matrix import Matrix
from hssop._matrices.toeplitz import ToeplitzMatrix
from hssop._matrices.tree import TreeMatrix
from hssop._runtime.blas import serial_blas
from hssop._runtime.errors import log

METHODS = "auto", "hss", "fft"
_TIGHTEST = 1e-14  # about the least error that a tree of any smooth kernel can reach


def as_method(method: object) -> str:
    if not (isinstance(method, str) and method in METHODS):
        raise ValueError(f"method must be one of {', '.join(map(repr, METHODS))}, not {method!r}")
    return method


def represent(
    entries: ToeplitzEntries, options: TreeOptions, method: str, by_fft: Matrix | None = None
) -> Matrix:
    """Return the matrix for a new operator, by the plan of `selector.operator`.

    The "fft" method's matrix is ``by_fft``, if that has been made already.
    """
    n = entries.n

    def attempt(step: Step) -> Matrix:
        if step is Algorithm.LOW_RANK_TREE:
            noise_allowed = selector.accepts_noisy_tree(n)
            with serial_blas():
                search = TreeSearch(entries, options)
                search.at_low_rank(noise_allowed)
                if search.error <= search.rtol or (noise_allowed and search.stopped_at_noise):
                    return TreeMatrix.from_search(search)
            raise Declined("none reaches rtol")
        if step is Algorithm.FFT:
            return by_fft or ToeplitzMatrix.build(entries, options)
        return TreeMatrix.build(entries, options)

    matrix = selector.operator(n, entries.dtype, method=method).run(attempt)
    log.debug("order %d: method=%r, ranks=%s", n, matrix.method, matrix.ranks)
    if isinstance(matrix, TreeMatrix) and (exact := entries.exact_columns()) is not None:
        default = method == "auto" and options.rtol <= RTOL
        if selector.keeps_exact_columns(default_settings=default, triangular=exact.triangular):
            return matrix.with_exact(exact)
    return matrix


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
