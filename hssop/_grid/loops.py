"""The compiled loops that move entries into and between the dense blocks of a grid's tree.

Each is behind a function that checks its indices. The loops see column-major arrays transposed.
"""

from typing import NamedTuple

import numpy as np

from hssop._runtime.arrays import Array
from hssop._runtime.jit import jit

_TILE = 32  # the order of the blocks in which a triangle is transposed


class Labels(NamedTuple):
    """Each of some points as the image of its orbit's representative under a group element."""

    orbit: Array
    element: Array

    @staticmethod
    def plain(indices: Array) -> "Labels":
        """Label points that no symmetry relates."""
        return Labels(indices, np.zeros(len(indices), np.int64))

    def at(self, indices: Array) -> "Labels":
        return Labels(self.orbit[indices], self.element[indices])


def _require(condition: object) -> None:
    if not condition:
        raise AssertionError("the indices do not fit the matrix")


def _flat(out: Array) -> Array:
    """Return a flat view, which a loop can write through."""
    _require(out.flags.f_contiguous)
    return out.T.reshape(-1)


def _within(indices: Array, length: int) -> bool:
    return not len(indices) or bool(indices.view(np.uint64).max() < length)


def _lags_within(rows: Array, columns: Array, table: Array) -> bool:
    return bool(rows.min() >= columns.max() and rows.max() - columns.min() < len(table))


def look_up(table: Array, rows: Array, columns: Array, out: Array) -> None:
    """Set ``out[i, j] = table[rows[i] - columns[j]]``."""
    _require(out.shape == (len(rows), len(columns)) and out.dtype == table.dtype)
    if out.size:
        _require(_lags_within(rows, columns, table))
        _look_up(table, rows, columns, _flat(out))


@jit
def _look_up(table: Array, rows: Array, columns: Array, out: Array) -> None:
    for j in range(len(columns)):
        column, first = columns[j], j * len(rows)
        for i in range(len(rows)):
            out[np.uint64(first + i)] = table[np.uint64(rows[i] - column)]


def add_rows(
    table: Array, rows: Array, weights: Array, targets: Array, columns: Array, out: Array
) -> None:
    """Add ``weights[i, k] * table[rows[i] - columns[j]]`` to ``out[targets[i, k], j]``."""
    _require(weights.shape == targets.shape == (len(rows), 3) and out.shape[1] == len(columns))
    if len(rows) and len(columns):
        _require(_lags_within(rows, columns, table) and _within(targets.ravel(), len(out)))
        _add_rows(table, rows, weights.ravel(), targets.ravel(), columns, _flat(out), len(out))


@jit
def _add_rows(
    table: Array, rows: Array, weights: Array, targets: Array, columns: Array, out: Array,
    height: int,
) -> None:  # fmt: skip
    for j in range(len(columns)):
        column, first = columns[j], j * height
        for i in range(len(rows)):
            value = table[np.uint64(rows[i] - column)]
            for k in range(3):
                at = np.uint64(3 * i + k)
                out[np.uint64(first + targets[at])] += weights[at] * value


def copy_entries(
    stack: Array, rows: Labels, columns: Labels, out: Array, down: Array, across: Array
) -> None:
    """Copy entries of a matrix, given as a stack by elements, to ``out[np.ix_(down, across)]``."""
    height, width, order = stack.shape
    _require(out.dtype == stack.dtype and order & (order - 1) == 0)
    _require(len(rows.orbit) == len(down) and len(columns.orbit) == len(across))
    _require(_within(rows.orbit, height) and _within(columns.orbit, width))
    _require(_within(down, len(out)) and _within(across, out.shape[1]))
    flat, target = stack.T.reshape(-1), _flat(out)
    _copy_entries(flat, height, width, order, *rows, *columns, target, len(out), down, across)


@jit
def _copy_entries(
    stack: Array, height: int, width: int, order: int, row_orbit: Array, row_element: Array,
    column_orbit: Array, column_element: Array, out: Array, lead: int, down: Array, across: Array,
) -> None:  # fmt: skip
    for j in range(len(across)):
        source, element, target = column_orbit[j] * height, column_element[j], across[j] * lead
        for i in range(len(down)):
            item = ((row_element[i] ^ element) & (order - 1)) * height * width
            out[np.uint64(target + down[i])] = stack[np.uint64(item + source + row_orbit[i])]


def place(block: Array, out: Array, down: Array, across: Array) -> None:
    """Set ``out[np.ix_(down, across)] = block``."""
    rows, columns = (Labels.plain(np.arange(length)) for length in block.shape)
    copy_entries(block[:, :, None], rows, columns, out, down, across)


def hadamard(stack: Array, row_factors: Array, column_factors: Array) -> None:
    """Apply the Walsh–Hadamard transform across a stack, and scale its rows and its columns."""
    height, width, order = stack.shape
    _require(order & (order - 1) == 0)
    _require((height, width) == (len(row_factors), len(column_factors)))
    if order > 1 and stack.size:
        factors = np.repeat(row_factors, stack.itemsize // 8)
        _hadamard(_flat(stack).view(np.float64), order, factors, column_factors)


@jit
def _hadamard(stack: Array, order: int, row_factors: Array, column_factors: Array) -> None:
    height, width = len(row_factors), len(column_factors)
    for j in range(width):
        step = 1
        while step < order:
            for g in range(order):
                if not g & step:
                    a = stack[(g * width + j) * height :]
                    b = stack[((g + step) * width + j) * height :]
                    for i in range(height):
                        a[i], b[i] = a[i] + b[i], a[i] - b[i]
            step *= 2
        for g in range(order):
            a = stack[(g * width + j) * height :]
            for i in range(height):
                a[i] *= row_factors[i] * column_factors[j]


def fill_lower_triangle(A: Array) -> None:
    """Make a matrix Hermitian, from its upper triangle."""
    _require(A.shape == (len(A),) * 2)
    _fill_lower_triangle(_flat(A), len(A))


@jit
def _fill_lower_triangle(A: Array, n: int) -> None:
    for left in range(0, n, _TILE):
        for top in range(left, n, _TILE):
            for j in range(left, min(left + _TILE, n)):
                for i in range(max(top, j + 1), min(top + _TILE, n)):
                    A[np.uint64(j * n + i)] = np.conj(A[np.uint64(i * n + j)])
    for i in range(n):
        A[i * n + i] = A[i * n + i].real
