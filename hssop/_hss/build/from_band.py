"""A banded matrix as an exact HSS matrix, on any tree and with any gaps.

A node's basis selects its *boundary* rows: the first ``width``, which are all that the nodes before
it couple to, and the last ``width``. So the rank is twice the bandwidth. In a node with fewer rows,
some basis vectors are zero.
"""

from typing import Any, Protocol

import numpy as np

from hssop._runtime.arrays import Array, adjoint
from hssop._structures.hss_matrix import HSSMatrix, Level, NodeBatch, families, parentage
from hssop._structures.modification import Modification
from hssop._structures.modified_hss import ModifiedHSS
from hssop._structures.node_classes import classify_leaves


class BandEntries(Protocol):
    """What this module reads of a `BandedMatrix`."""

    offsets: Array
    values: Array
    dtype: np.dtype[Any]
    hermitian: bool

    @property
    def toeplitz(self) -> bool: ...

    @property
    def n(self) -> int: ...

    def at(self, rows: Array, columns: Array) -> Array: ...


def hss_from_band(
    band: BandEntries, leaves: list[tuple[int, int]], keep: Array | None
) -> ModifiedHSS:
    """Return the tree, given the count and the size of each batch of ``leaves``, and the gaps."""
    blank = _classified(ModifiedHSS(_blank(leaves), False, Modification(keep)), band)
    n, width, size = blank.n, int(np.abs(band.offsets).max()), leaves[0][1]

    def before(rows: Array) -> Array:
        """Count the matrix's rows that lie before some rows of the tree."""
        return np.minimum(rows, n) if keep is None else keep.searchsorted(rows)

    def boundary(nodes: Array, height: int) -> Array:
        """Return the matrix's row at each of some nodes' boundary positions, or -1."""
        start, stop = (before((nodes[:, None] + i) * (size << height)) for i in (0, 1))
        rows = np.hstack([start + np.arange(width), stop + np.arange(-width, 0)])
        return np.where((start <= rows) & (rows < stop), rows, -1)

    def leaf(batch: NodeBatch, nodes: Array) -> tuple[Array, Array]:
        indices = nodes[:, None] * size + np.arange(batch.size)
        rows = before(indices)
        rows[before(indices + 1) == rows] = -1
        D = np.zeros((len(nodes), batch.size, batch.size), band.dtype)
        node_class, i = np.nonzero(rows >= 0)
        for offset in band.offsets:
            columns = np.clip(rows[node_class, i] + offset, 0, band.n - 1)
            j = (columns if keep is None else keep[columns]) - nodes[node_class] * size
            inside = (j >= 0) & (j < batch.size)
            D[node_class[inside], i[inside], j[inside]] = band.at(rows[node_class, i], columns)[
                inside
            ]
        alike = slice(1 if keep is None else None)
        return D, _picks(rows[alike], boundary(nodes[alike], 0))

    def parent(nodes: Array, height: int, children: int) -> tuple[Array, Array]:
        rows = np.hstack([boundary(2 * nodes + which, height - 1) for which in range(children)])
        D = np.zeros((len(nodes), rows.shape[1], rows.shape[1]), band.dtype)
        if children == 2:
            last, first = slice(width, 2 * width), slice(2 * width, 3 * width)
            for down, across in (last, first), (first, last):
                D[:, down, across] = band.at(rows[:, down, None], rows[:, None, across])
        alike = slice(1 if keep is None else None)
        same_end = np.tile(
            np.kron(np.eye(2, dtype=bool), np.ones((width,) * 2, bool)), (children, 1)
        )
        return D, _picks(rows[alike], boundary(nodes[alike], height)) & same_end

    levels: list[Level] = []
    for height, level in enumerate(blank.levels):
        batches, passed = [], 0
        for index, batch in enumerate(level):
            nodes = passed + (
                np.zeros(1, np.int64) if batch.classes is None else batch.classes.first
            )
            if height:
                D, U = parent(nodes, height, len(families(levels[-1])[index]))
            else:
                D, U = leaf(batch, nodes)
            U = U[:, :, : 2 * width * (level is not blank.levels[-1])].astype(band.dtype)
            batches.append(batch.with_stacks(D, U, adjoint(U)))
            passed += batch.count
        levels.append(tuple(batches))
    return ModifiedHSS(HSSMatrix(tuple(levels)), band.hermitian, Modification(keep))


def _picks(rows: Array, boundary: Array) -> Array:
    return np.asarray((rows[:, :, None] == boundary[:, None]) & (boundary[:, None] >= 0))


def _blank(leaves: list[tuple[int, int]]) -> HSSMatrix:
    """Return a matrix with no generators, which has only the shape of its tree."""

    def batch(count: int, size: int) -> NodeBatch:
        empty = np.empty((1, size, 0))
        return NodeBatch(count, empty, empty, empty)

    levels = [tuple(batch(*leaf) for leaf in leaves)]
    while len(top := levels[-1]) > 1 or top[0].count > 1:
        levels.append(tuple(batch(count, 0) for count, _ in parentage(top[0].count, len(top) > 1)))
    return HSSMatrix(tuple(levels))


def _classified(blank: ModifiedHSS, band: BandEntries) -> HSSMatrix:
    """Split the classes of the leaves by their gaps and by their rows of the band."""
    keys = [] if blank.keep is None else [blank.mask()]
    keys += [] if band.toeplitz else map(blank.scatter, band.values)
    return classify_leaves(blank.hss, *keys)[0] if keys else blank.hss
