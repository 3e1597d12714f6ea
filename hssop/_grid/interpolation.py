"""An interpolative decomposition of several matrices, with the same skeleton columns for all.

It is Householder QR with a block of pivots at a time, which are chosen from a random sketch, so
that nearly all the work is matrix products (Martinsson, Quintana-Ortí, Heavner and van de Geijn).
Whichever matrix has the largest residual chooses the next block. A column may then be nearly
dependent in the others, so their least squares problems are slightly damped.
"""

from collections.abc import Callable

import numpy as np

from hssop._dense import blocked
from hssop._native.dense import in_place
from hssop._runtime.arrays import Array
from hssop._runtime.blas import serial_blas
from hssop._runtime.threads import for_each, map_with_blas

_BLOCK = 128  # the most pivots that are chosen together
_OVERSAMPLING = 8  # the rows of the sketch beyond that
_DECAY = 0.1  # a block ends where its pivots have fallen by this factor
_DAMPING = 0.05  # relative to the tolerance
_STRIP = 384  # the columns that one thread updates at a time


def interpolate(
    stack: Array, weights: Array, tolerance: Callable[[int], float], rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return an order of the columns, and a stack ``T`` that gives the last from the first.

    The residual of each column, times its weight, ends within the ``tolerance`` for the rank that
    is reached. The stack is real, and is overwritten.
    """
    height, count, parities = stack.shape
    order, rank, first = np.arange(count), 0, 0
    R = np.empty((min(height, count), count, parities), order="F")
    squares = np.vecdot(stack.T, stack.T).T
    damping = _DAMPING * tolerance(0) / weights

    def sizes(squares: Array, first: int) -> Array:
        return np.asarray(np.sqrt(squares) * weights[order[first:], None])

    with serial_blas():
        rows = min(_BLOCK, height, count) + _OVERSAMPLING
        mixing = rng.integers(0, 2, (height, rows)).T * 2.0 - 1
        sketches = np.zeros((rows, count, parities), order="F")
        for_each(
            lambda p: blocked.add_product(sketches[:, :, p], 1.0, mixing, stack[:, :, p]),
            range(parities),
        )
        while rank < len(R) and (left := sizes(squares[rank:], rank)).max() > tolerance(rank):
            worst = sketches[:, rank:, left.max(axis=0).argmax()] * weights[order[rank:]]
            pivots = _choose(worst, tolerance(rank))[: len(R) - rank]
            _bring_forward(rank + pivots, rank, order, stack, sketches, R[:rank])
            first, rank = rank, rank + len(pivots)
            R[first:rank, first:] = _reflect(
                stack[:, first:], damping[order[first:rank]], mixing, sketches[:, first:],
                squares[first:],
            )  # fmt: skip
    # The last block may have gone too far. Put its rows back while the tolerance allows it.
    while rank > first:
        squares[first:] += R[rank - 1, first:] ** 2
        if sizes(squares[rank - 1 :], rank - 1).max() > tolerance(rank - 1):
            break
        rank -= 1
    T = R[:rank, rank:]
    map_with_blas(lambda p: blocked.substitute(R[:rank, :rank, p], T[:, :, p]), range(parities))
    return order, T


def _choose(sketch: Array, tolerance: float) -> Array:
    """Return the columns that are next to be pivots. It overwrites the sketch."""
    order = in_place.geqp3(sketch)
    pivots = np.abs(sketch.diagonal()[: len(sketch) - _OVERSAMPLING])
    pivots /= np.sqrt(len(sketch) - np.arange(len(pivots)))
    return order[: max(np.count_nonzero(pivots > max(_DECAY * pivots[0], tolerance / 2)), 1)]


def _bring_forward(chosen: Array, first: int, order: Array, *stacks: Array) -> None:
    """Swap the chosen columns into the places from ``first`` on."""
    front = np.arange(first, first + len(chosen))
    targets = np.concatenate([front, np.setdiff1d(chosen, front, assume_unique=True)])
    sources = np.concatenate([chosen, np.setdiff1d(front, chosen, assume_unique=True)])
    order[targets] = order[sources]
    for stack in stacks:
        stack.T[:, targets] = stack.T[:, sources]


def _reflect(stack: Array, damping: Array, mixing: Array, sketches: Array, squares: Array) -> Array:
    """Eliminate the first columns, under a diagonal block of ``damping``. Return the rows of ``R``.

    It keeps ``sketches`` equal to ``mixing`` times each residual, and ``squares``
    to the squared norms of its columns.
    """
    (height, count, parities), size = stack.shape, len(damping)
    R = np.zeros((size, count, parities), order="F")
    reflectors: dict[int, tuple[Array, Array, Array]] = {}

    def factor(p: int) -> None:
        panel = np.empty((size + height, size), order="F")
        panel[:size], panel[size:] = np.diag(damping), stack[:, :size, p]
        T, V = in_place.geqrt(panel), panel[size:]
        R[:, :size, p] = np.triu(panel[:size])
        projector = np.asfortranarray(
            blocked.product(V, T).T
        )  # BLAS is quicker without a transpose
        reflectors[p] = V, projector, blocked.product(mixing, V)

    def update(task: tuple[int, slice]) -> None:
        p, some = task
        (V, projector, mixed), rest, rows = reflectors[p], stack[:, some, p], R[:, some, p]
        blocked.add_product(rows, -1.0, projector, rest)
        blocked.add_product(rest, 1.0, V, rows)
        blocked.add_product(sketches[:, some, p], 1.0, mixed, rows)
        squares[some, p] = np.vecdot(rest.T, rest.T)

    strips = [slice(first, first + _STRIP) for first in range(size, count, _STRIP)]
    for_each(factor, range(parities))
    for_each(update, [(p, some) for p in range(parities) for some in strips])
    squares[:size] = 0
    return R
