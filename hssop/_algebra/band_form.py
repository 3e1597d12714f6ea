"""A banded matrix as a form, on any tree and with any gaps.

A node's basis picks its *slots*: its first ``width`` rows, which are all that the nodes before it
couple to, and its last ``width``. In a node with fewer rows, some slots are empty.
"""

from typing import TYPE_CHECKING

import numpy as np

from hssop._core.form import Array, Form, Level, Run, adjoint, families, parentage
from hssop._core.kinds import sorted_by
from hssop._core.matrix import Matrix

if TYPE_CHECKING:
    from hssop._algebra.banded import Banded


def band_matrix(band: "Banded", leaves: list[tuple[int, int]], keep: Array | None) -> Matrix:
    """``leaves`` has the count and the size of each of their runs."""
    blank = _sorted(Matrix(_blank(leaves), False, keep), band)
    n, width, size = blank.n, int(np.abs(band.offsets).max()), leaves[0][1]

    def before(rows: Array) -> Array:
        """How many of the matrix's rows lie before some of the form's."""
        return np.minimum(rows, n) if keep is None else keep.searchsorted(rows)

    def slots(nodes: Array, height: int) -> Array:
        """The matrix's row in each, or -1."""
        start, stop = (before((nodes[:, None] + i) * (size << height)) for i in (0, 1))
        rows = np.hstack([start + np.arange(width), stop + np.arange(-width, 0)])
        return np.where((start <= rows) & (rows < stop), rows, -1)

    def leaf(run: Run, nodes: Array) -> tuple[Array, Array]:
        places = nodes[:, None] * size + np.arange(run.size)
        rows = before(places)
        rows[before(places + 1) == rows] = -1
        D = np.zeros((len(nodes), run.size, run.size), band.dtype)
        kind, i = np.nonzero(rows >= 0)
        for offset in band.offsets:
            columns = np.clip(rows[kind, i] + offset, 0, band.n - 1)
            j = (columns if keep is None else keep[columns]) - nodes[kind] * size
            inside = (j >= 0) & (j < run.size)
            D[kind[inside], i[inside], j[inside]] = band.at(rows[kind, i], columns)[inside]
        alike = slice(1 if keep is None else None)
        return D, _picks(rows[alike], slots(nodes[alike], 0))

    def parent(nodes: Array, height: int, children: int) -> tuple[Array, Array]:
        rows = np.hstack([slots(2 * nodes + side, height - 1) for side in range(children)])
        D = np.zeros((len(nodes), rows.shape[1], rows.shape[1]), band.dtype)
        if children == 2:
            last, first = slice(width, 2 * width), slice(2 * width, 3 * width)
            for down, across in (last, first), (first, last):
                D[:, down, across] = band.at(rows[:, down, None], rows[:, None, across])
        alike = slice(1 if keep is None else None)
        same_end = np.tile(
            np.kron(np.eye(2, dtype=bool), np.ones((width,) * 2, bool)), (children, 1)
        )
        return D, _picks(rows[alike], slots(nodes[alike], height)) & same_end

    levels: list[Level] = []
    for height, level in enumerate(blank.levels):
        runs, passed = [], 0
        for index, run in enumerate(level):
            nodes = passed + (np.zeros(1, np.int64) if run.kinds is None else run.kinds.first)
            if height:
                D, U = parent(nodes, height, len(families(levels[-1])[index]))
            else:
                D, U = leaf(run, nodes)
            U = U[:, :, : 2 * width * (level is not blank.levels[-1])].astype(band.dtype)
            runs.append(run.holding(D, U, adjoint(U)))
            passed += run.count
        levels.append(tuple(runs))
    return Matrix(Form(tuple(levels)), band.hermitian, keep)


def _picks(rows: Array, slots: Array) -> Array:
    return np.asarray((rows[:, :, None] == slots[:, None]) & (slots[:, None] >= 0))


def _blank(leaves: list[tuple[int, int]]) -> Form:
    """A form that has only the shape of its tree."""

    def run(count: int, size: int) -> Run:
        empty = np.empty((1, size, 0))
        return Run(count, empty, empty, empty)

    levels = [tuple(run(*leaf) for leaf in leaves)]
    while len(top := levels[-1]) > 1 or top[0].count > 1:
        levels.append(tuple(run(count, 0) for count, _ in parentage(top[0].count, len(top) > 1)))
    return Form(tuple(levels))


def _sorted(blank: Matrix, band: "Banded") -> Form:
    """With leaves of one kind only where their gaps and their rows of the band agree."""
    keys = [] if blank.keep is None else [blank.mask()]
    keys += [] if band.toeplitz else map(blank.spread, band.values)
    return sorted_by(blank.form, *keys)[0] if keys else blank.form
