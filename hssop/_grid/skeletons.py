"""The compression of a grid's boxes: one skeleton and one interpolation matrix for each level.

A box's *active* points are its children's skeletons and its own points. Its *skeleton* is a subset
of them that gives the others, the *redundant* points, as seen from anywhere outside the box:

    K[outside, redundant] ≈ K[outside, skeleton] T

This is recursive skeletonization (Martinsson and Rokhlin). Since ``K`` depends only on lags, one
``T`` serves every box of a level, as in Lepilov and Xia's construction in one dimension. ``T`` is
real, and serves rows and columns alike. So it also serves any multiple of the matrix, its adjoint
and its conjugate, and any gaps or added diagonal.

The ranks grow as a box's surface. For ``N`` points the cost is O(N^1.5) in 2-D, and O(N²) in 3-D.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from hssop._dense import blocked
from hssop._entries.lag_table import LagTable
from hssop._grid import loops
from hssop._grid.boxes import Box, Shape, exposed_area, sample_outside, strides_of
from hssop._grid.interpolation import interpolate
from hssop._grid.symmetry import Orbits, reflection_group
from hssop._runtime import checks, progress
from hssop._runtime.arrays import EPS, Array
from hssop._runtime.blas import serial_blas
from hssop._runtime.threads import for_each

# The sketch of the outside has this many rows for each skeleton orbit that is expected, and a few
# more, but at first no more than this many for each active orbit.
_ROWS_PER_RANK, _SPARE_ROWS, _ROWS_PER_ORBIT = 1.65, 24, 1.25
# It is made again, twice as tall, if the skeleton takes more than this share of its rows. So it is
# if a second sketch, of this many rows, shows a residual that is this many times too large.
_FULLEST, _TEST_ROWS, _MISSED = 0.85, 8, 30.0
_LOOK_UPS = 1 << 22  # the entries that one thread adds to a sketch at a time
_COLUMNS = 64  # of a matrix that are permuted together, in the cache
_ROUNDINGS = 4  # no residual is asked to be less than this many roundings of the largest column


class Level(NamedTuple):
    """What all the boxes of one level share."""

    box: Box
    points: Array  # the active ones: the first child's skeleton, the second's, and the box's own
    lags: Array  # their flat positions in a table of all the grid's lags
    inherited: int  # the size of a child's skeleton
    orbits: Orbits  # of the active points, with those of the skeleton first
    T: Array  # as a stack by parities

    @property
    def skeleton(self) -> Array:
        """The skeleton's indices among the active points."""
        return np.flatnonzero(self.orbits.labels.orbit < len(self.T))

    @property
    def redundant(self) -> Array:
        return np.flatnonzero(self.orbits.labels.orbit >= len(self.T))

    @property
    def parts(self) -> tuple[slice, slice, slice]:
        """The active points of the first child, of the second, and of the box itself."""
        k = self.inherited
        return slice(0, k), slice(k, 2 * k), slice(2 * k, len(self.points))

    def interpolation(self) -> Array:
        """Return ``T`` for the points themselves, in the order of `skeleton` and `redundant`."""
        stack, rank, labels = self.T.copy("F"), len(self.T), self.orbits.labels
        self.orbits.to_elements(stack, slice(rank), slice(rank, None))
        rows, columns = labels.at(self.skeleton), labels.at(self.redundant)
        columns = columns._replace(orbit=columns.orbit - rank)
        T = np.empty((len(rows.orbit), len(columns.orbit)), order="F")
        loops.copy_entries(stack, rows, columns, T, np.arange(len(T)), np.arange(T.shape[1]))
        return T

    def times_interpolation(self, M: Array) -> Array:
        """Multiply a real matrix by `interpolation` on the right, one parity at a time."""
        members, weights, rank = self.orbits.members, self.orbits.weights, len(self.T)
        given = M.T.take(np.searchsorted(self.skeleton, members[:, :rank]), axis=0).T
        loops.hadamard(given, ones := np.ones(len(M)), weights[:rank] / len(members))
        found = np.zeros((len(M), *self.T.shape[1:]), order="F")
        for p in range(len(members)):
            blocked.add_product(found[:, :, p], 1.0, given[:, :, p], self.T[:, :, p])
        loops.hadamard(found, ones, 1 / weights[rank:])
        orbit, element = self.orbits.labels.at(self.redundant)
        return np.asarray(found.T[element, orbit - rank].T)


class Skeletons(NamedTuple):
    """The levels of a grid's tree, from the leaves to the root, whose skeleton is empty."""

    grid: Shape
    group: Array
    levels: tuple[Level, ...]

    @property
    def ranks(self) -> tuple[int, ...]:
        return tuple(level.inherited for level in self.levels[1:]) or (0,)


class Tolerance(NamedTuple):
    """How well a skeleton must give each redundant point, as a residual relative to the norm.

    An error at an active point is passed on to all the points that it interpolates, and errors in
    the far field add up over many boxes. So the error's 2-norm is set by a few smooth vectors. The
    residuals are weighted for those, unless what matters is the error relative to the matrix
    itself, as for a preconditioner or a likelihood. A covariance is large on smooth vectors.
    """

    residual: float
    weighted: bool
    near: int = 8  # up to this distance from a box, every point is read

    def for_box(self, box: Box, grid: Shape) -> float:
        """Errors relative to the matrix add in squares, so each box gets its share of the grid."""
        share = 1.0 if self.weighted else math.prod(box.shape) / math.prod(grid)
        return self.residual * math.sqrt(share)


def lag_strides(grid: Shape) -> Array:
    return strides_of([2 * side - 1 for side in grid])


def common_group(tables: Sequence[LagTable]) -> Array:
    shared = [axes for axes in tables[0].reflections if all(axes in t.reflections for t in tables)]
    return reflection_group(shared, len(tables[0].grid))


def compress(tables: Sequence[LagTable], boxes: Sequence[Box], tolerance: Tolerance) -> Skeletons:
    """Find skeletons that serve all of some kernels on one grid."""
    grid, group = tables[0].grid, common_group(tables)
    compressor = _Compressor(tables, group, tolerance) if len(boxes) > 1 else None
    levels, kept = [], np.empty((0, len(grid)), np.int64)
    for box in boxes:
        points = np.concatenate([kept, kept + box.shift, box.own_points()])
        orbits = Orbits.of(points, box.shape, group)
        T = np.empty((0, orbits.members.shape[1], len(group)), order="F")
        level = Level(box, points, points @ lag_strides(grid), len(kept), orbits, T)
        if compressor is not None and box is not boxes[-1]:
            level = compressor.with_skeleton(level)
        levels.append(level)
        kept = points[level.skeleton]
    return Skeletons(grid, group, tuple(levels))


def _real_parts(table: LagTable) -> Iterable[Array]:
    """Yield flat real tables that span the kernel and its transpose, for a matrix of norm 1."""
    if not any(table.reach):
        return
    values = table.at_all_lags().ravel() / table.norm
    for part in (values.real, values.imag) if values.dtype.kind == "c" else (values,):
        if part.any():
            yield np.ascontiguousarray(part)
            if not (table.hermitian or np.array_equal(part, part[::-1])):
                yield part[::-1].copy()


def _rearranged(T: Array, rows: Array, columns: Array, exists: Array) -> Array:
    """Return a new stack in those orders, with zeros in the rows that stand for no vector."""
    result = np.empty(T.shape, order="F")

    def copy(p: int) -> None:
        for first in range(0, len(columns), _COLUMNS):
            some = slice(first, first + _COLUMNS)
            result.T[p, some] = T.T[p][columns[some]].take(rows, axis=1) * exists[p, : len(T)]

    for_each(copy, range(T.shape[2]))
    return result


class _Compressor:
    """It finds the skeleton of each level in turn, from the leaves up."""

    def __init__(self, tables: Sequence[LagTable], group: Array, tolerance: Tolerance) -> None:
        self._grid, self._group, self._tolerance = tables[0].grid, group, tolerance
        self._reach = np.max([table.reach for table in tables], axis=0)
        parts = [part for table in tables for part in _real_parts(table)]
        self._values = parts[0] if len(parts) == 1 else np.concatenate([[], *parts])
        self._origins = np.array([len(part) // 2 + i * len(part) for i, part in enumerate(parts)])
        self._rng = np.random.default_rng(0)
        self._weights = np.empty(0)  # of the last skeleton's points
        self._densities = [np.inf, np.inf]  # of each skeleton's orbits on its box's faces

    def with_skeleton(self, level: Level) -> Level:
        if not (len(self._origins) and len(level.points)):
            return level
        own = np.ones(len(level.points) - 2 * level.inherited)
        weights = np.concatenate([self._weights, self._weights, own])[level.orbits.members[0]]
        rows, row_weights = self._outside(level.box)
        area, (before, last) = exposed_area(level.box.shape, self._grid), self._densities[-2:]
        expected = area * last * max(last / before, 1) if 0 < before < np.inf else np.inf
        wanted = min(_ROWS_PER_RANK * expected, _ROWS_PER_ORBIT * len(weights)) + _SPARE_ROWS
        height = min(int(wanted), len(rows))
        while (found := self._interpolate(level, rows, row_weights, weights, height)) is None:
            height = min(2 * height, len(rows))
        order, T = found
        self._densities.append(len(T) / area)

        # Points that are in the grid's order make later look-ups quicker.
        rank, kept, dropped = len(T), np.argsort(order[: len(T)]), np.argsort(order[len(T) :])
        order = np.concatenate([order[:rank][kept], order[rank:][dropped]])
        orbits, weights = Orbits(level.orbits.members[:, order]), weights[order]
        T = _rearranged(T, kept, dropped, orbits.exists)
        if self._tolerance.weighted:
            passed_on = np.einsum("ijp,ijp,j->i", T, T, weights[rank:] ** 2) / T.shape[2]
            weights[:rank] = np.sqrt(weights[:rank] ** 2 + passed_on)
        level = level._replace(orbits=orbits, T=T)
        self._weights = weights[orbits.labels.orbit[level.skeleton]]
        return level

    def _outside(self, box: Box) -> tuple[Array, Array]:
        """Return a sample of the outside as places in the tables, and the weights of those rows."""
        margins = np.minimum(np.subtract(self._grid, box.shape), self._reach)
        points, shares, distances = sample_outside(
            box.shape, margins, self._group, self._tolerance.near, self._rng
        )
        weights = np.sqrt(shares * distances if self._tolerance.weighted else shares)
        rows = (points @ lag_strides(self._grid))[:, None] + self._origins
        return rows.ravel(), weights.repeat(len(self._origins))

    def _sketch(self, level: Level, rows: Array, weights: Array, height: int) -> Array:
        """Return the block between the outside and the active points by parities, with fewer rows.

        The nearest rows matter most, and stay apart. Each of the others is added, with random
        signs, to two of those. One is in the farther half, since a row of the nearer half may be
        fitted exactly, and would hide an error. Every row is also added to one of `_TEST_ROWS`
        more.
        """
        (order, count), shuffled = level.orbits.members.shape, self._rng.permutation
        checks.require_memory(3 * height * count * order, float, "compressing this kernel's boxes")
        targets = np.repeat(np.arange(len(rows))[:, None], 3, axis=1)
        targets[height:, 0] = height - 1 - shuffled(len(rows) - height) % (height - height // 2)
        targets[height:, 1] = shuffled(len(rows) - height) % height
        targets[:, 2] = height + shuffled(len(rows)) % _TEST_ROWS
        factors = weights[:, None] * self._rng.choice([-1.0, 1.0], targets.shape)
        factors[:height, 1] = 0
        factors[height:, :2] /= math.sqrt(2)
        in_turn = np.argsort(rows)  # so that the table is read forward
        rows, factors, targets = rows[in_turn], factors[in_turn], targets[in_turn]
        sketch = np.zeros((height + _TEST_ROWS, count, order), order="F")
        step = 1 + _LOOK_UPS // (len(rows) or 1)

        def add(task: tuple[int, int]) -> None:
            g, some = task[0], slice(task[1], task[1] + step)
            columns = level.lags[level.orbits.members[g, some]]
            loops.add_rows(self._values, rows, factors, targets, columns, sketch[:, some, g])
            progress.advance(len(rows) * len(columns))

        for_each(add, [(g, first) for g in range(order) for first in range(0, count, step)])
        loops.hadamard(sketch, np.ones(len(sketch)), level.orbits.weights)
        return sketch

    def _interpolate(
        self, level: Level, rows: Array, row_weights: Array, weights: Array, height: int
    ) -> tuple[Array, Array] | None:
        """Do as `interpolate` on a sketch of that height, or return None if it was too short."""
        sketch, test = np.split(self._sketch(level, rows, row_weights, height), [height])
        floor = _ROUNDINGS * EPS * (np.sqrt(np.vecdot(sketch.T, sketch.T)) * weights).max()
        residual, whole = self._tolerance.for_box(level.box, self._grid), height == len(rows)

        def allowed(rank: int) -> float:
            """A fit to a sketch understates the residual of all the rows."""
            return float(max(residual * (1 if whole else 1 - rank / height), floor))

        order, T = interpolate(sketch, weights, allowed, self._rng)
        kept, dropped = order[: len(T)], order[len(T) :]
        with serial_blas():
            errors = test.T[:, dropped] - T.T @ test.T.take(kept, axis=1)
        worst = (np.linalg.norm(errors, axis=2) * weights[dropped]).max(initial=0.0)
        good = len(T) <= _FULLEST * height and worst <= _MISSED * max(residual, floor)
        return (order, T) if whole or good else None
