"""Carry out the selector's choice between a tree and FFTs, for a matrix that may be a rectangle.

The tree of a rectangle is that of an *enclosing* square matrix, in whose corner it lies.
"""

import numpy as np

from hssop._dispatch import selector
from hssop._dispatch.plan import Algorithm, Declined, Step
from hssop._entries.block_entries import entries_of
from hssop._entries.given import GivenBlocks
from hssop._hss.build.options import TreeOptions
from hssop._matrices.matrix import Matrix
from hssop._matrices.rectangle import RectangleMatrix
from hssop._matrices.submatrix import Indices, Submatrix
from hssop._matrices.tree import TreeMatrix
from hssop._runtime import checks
from hssop._runtime.arrays import Array
from hssop._runtime.errors import AccuracyWarning, warn
from hssop._solvers.representation import low_rank_tree

_VECTORS = 8  # the exact matrix and a product with it take this many copies of its diagonals
_SAMPLES = 400  # of a kernel, to compare the norms of the rectangle and the square
_TIGHTEST = 1e-13  # about the least rtol that the tree of any smooth kernel reaches
_SLACK = 4  # the factor by which the square's norm may exceed the rectangle's at no cost


def represent_rectangle(given: GivenBlocks, options: TreeOptions, method: str) -> Matrix:
    """Return the matrix for a new operator, by the plan of `selector.rectangle`."""
    floats = _VECTORS * sum(given.times) * given.block_shape[0] * given.block_shape[1]

    def attempt(step: Step) -> Matrix:
        if step is Algorithm.FFT:
            remedy = '; for a smooth kernel, method="hss" takes almost none'
            checks.require_memory(floats, float, 'method="fft"', remedy)
            by_lag, precision = given.by_lag()
            return RectangleMatrix(by_lag, given.times[1], options.tolerance(precision)).checked()
        if step is Algorithm.ANY_TREE:
            return _corner_of_tree(given, options)
        try:
            if (share := _share_of_norm(given)) * _SLACK < 1:
                raise Declined("the enclosing square has a far larger norm")
            tree = low_rank_tree(entries_of(given.enclosing()), options)
        except (LookupError, ValueError):  # a fault within the rectangle is met again
            raise Declined("a kernel has no values beyond the rectangle") from None
        return corner_of(tree, given.times, given.block_shape, share)

    plan = selector.rectangle(
        given.times, given.block_shape, floats, method=method, from_kernels=given.from_kernels
    )
    return plan.run(attempt)


def corner_of(
    square: Matrix, times: tuple[int, int], block_shape: tuple[int, int], share: float = 1.0
) -> Submatrix:
    """Return the first blocks of a square matrix, and of each its first rows and columns."""
    order = max(block_shape)

    def indices(count: int, size: int) -> Indices:
        if size == order:
            return range(count * size)
        checks.require_memory(count * size, np.int64, "a tree of blocks that are not square")
        return np.add.outer(order * np.arange(count), np.arange(size)).ravel()

    rows, columns = map(indices, times, block_shape)
    return Submatrix(square, rows, columns, block_shape, share)


def _corner_of_tree(given: GivenBlocks, options: TreeOptions) -> Submatrix:
    """The square's tree is made tighter, as far as it can be, if its norm is the larger."""
    share, entries = _share_of_norm(given), entries_of(given.enclosing())
    rtol = options.tolerance(entries.precision)
    tighter = max(rtol * min(_SLACK * share, 1.0), min(rtol, _TIGHTEST))
    tree = TreeMatrix.build(entries, options._replace(rtol=tighter))
    norm, error, _ = tree.accuracy
    if tighter * norm >= error > _SLACK * rtol * share * norm:
        warn(
            f"the tree of this rectangle may have a relative error of {error / norm / share:.0e}, "
            f"not rtol={rtol:.3g}, since it is part of a square matrix with a far larger norm. "
            'Pass a larger rtol to accept that, or method="fft"',
            AccuracyWarning,
        )
    return corner_of(tree, given.times, given.block_shape, share)


def _share_of_norm(given: GivenBlocks) -> float:
    """Estimate the rectangle's norm relative to the square's, from the sizes of sampled blocks.

    Each norm is taken to be the gain on a constant vector or on white noise, whichever is more.
    """
    square, n = given.enclosing(), max(given.times)
    if n == 1:
        return 1.0
    lags = np.unique(np.geomspace(1, n - 1, _SAMPLES).round()).astype(np.int64)

    def sizes(name: str, lags: Array) -> Array:
        source = square.sources.get(name, square.sources["c"])
        blocks = square.at(name, lags)[0] if callable(source) else source[lags]
        return np.asarray(np.abs(checks.as_numbers(blocks, name)).max(axis=(1, 2)))

    t0 = given.t0
    diagonal = sizes("c", np.zeros(1, int)) if t0 is None else [abs(checks.as_scalar(t0, "t0"))]
    values = np.concatenate([sizes("r", lags)[::-1], diagonal, sizes("c", lags)])
    signed = np.concatenate([-lags[::-1], [0], lags]).astype(float)
    if not 0 < values.max() < np.inf:
        return 1.0
    values /= values.max()

    def norm(rows: float, columns: float) -> float:
        counts = np.clip(np.minimum(rows - signed, columns + signed), 0, min(rows, columns))
        weights = counts * np.gradient(signed)
        on_constant = weights @ values / (rows * columns) ** 0.5
        return float(max(on_constant, (weights @ values**2 / min(rows, columns)) ** 0.5))

    return min(norm(*map(float, given.times)) / norm(float(n), float(n)), 1.0) or 1.0
