"""A stable factorization of any rectangular Toeplitz matrix, through its Cauchy-like transform.

Transform the ``m`` rows at the frequencies ``ξ = j / m``, and the ``n`` columns at
``η = (k + θ) / n``, where ``θ`` keeps the two sets apart. Up to phases, the matrix becomes::

    C[j, k] = (a[j] + b[k]) / (2 √(m n) sin π(ξ − η))

where ``a`` and ``b`` are transforms of its entries. So the off-diagonal blocks of ``C`` have a rank
of O(log n), whatever those are. The circle is halved again and again, and each arc's points get a
skeleton, which interpolates the cosecant at proxy points on the rest of the circle. `urv` factors
that tree in O(m log² n), with the damping as further rows of its leaves. For blocks, ``a[j]`` and
``b[k]`` are blocks too.

Where a ``ξ`` nearly meets an ``η``, the sum cancels, and an entry has up to ``√(m n)`` roundings.
That is so at only a few entries, and the result is used as a preconditioner.

A point of the circle is a whole multiple of ``1 / (2 lcm(m, n))``, so that distances are exact.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from hssop._dispatch import costs
from hssop._fft.convolution import by_channel, by_time
from hssop._fft.transform import FourierTransform
from hssop._native.dense import in_place
from hssop._runtime import progress
from hssop._runtime.arrays import Array
from hssop._runtime.blas import serial_blas
from hssop._runtime.threads import map_with_blas
from hssop._structures.accuracy import Determinant
from hssop._structures.approximate_inverse import ApproximateInverse
from hssop._toeplitz.urv import Link, Node

_PROXIES = 0.5  # for each digit that is wanted, in each factor of e in the distance from an arc
_LEAVES = 0.6  # their share of the time


class _Arc(NamedTuple):
    """A run of the sorted points, with its factors and the points of its skeleton."""

    start: int
    stop: int
    node: Node
    skeleton: Array


def cauchy_rectangle_inverse(
    by_lag: Array, across: int, damp: float, tolerance: float
) -> ApproximateInverse:
    """Return the inverse of ``Tᴴ T + damp² I``, given the blocks of a `RectangleMatrix`.

    ``T`` is approximated to the ``tolerance``, relative to its norm. ``damp`` must be positive.
    """
    transform = _Transform(by_lag, across, damp, tolerance)
    q, real = by_lag.shape[2], by_lag.dtype.kind != "c"
    root, fft = transform.factored(), FourierTransform(across, real=False)
    twist = np.exp(-2j * np.pi * transform.offset * np.arange(across) / across)
    phases = np.exp(-1j * np.pi * (np.arange(across) + transform.offset) / across)

    def matmat(s: Array) -> Array:
        with serial_blas():
            x = root.solve_normal(by_time(fft.forward(by_channel(s.T, q) * twist) * phases).T)
        x = by_time(fft.inverse(by_channel(x.T, q) * phases.conj()) * twist.conj()).T
        return np.asarray(x.real if real and s.dtype.kind != "c" else x, order="F")

    return ApproximateInverse(matmat, [root], Determinant(1.0, root.logdet))


class _Transform:
    """The Cauchy-like matrix, as its points and the blocks ``a`` and ``b`` at them."""

    def __init__(self, by_lag: Array, n: int, damp: float, tolerance: float) -> None:
        m, self._damp, self._tolerance = len(by_lag) + 1 - n, damp, tolerance
        self._circle, self.offset = 2 * math.lcm(m, n), math.gcd(m, n) / (2 * m)
        self._rows = np.arange(m) * float(self._circle // m)
        self._columns = np.arange(n) * float(self._circle // n) + 1
        self._points = np.sort(np.concatenate([self._rows, self._columns]))
        lags = by_lag.transpose(1, 2, 0) / (2 * math.sqrt(m * n))
        a = lags[..., n - 1 :] - np.exp(2j * np.pi * self.offset) * np.roll(lags[..., :m], 1, -1)
        b = np.zeros((*lags.shape[:2], n), complex)  # by the power of its variable, plus n
        b[..., 1:] = lags[..., : n - 1] - lags[..., m:]
        b *= np.exp(2j * np.pi * self.offset * (1 - np.arange(n) / n))
        self._a, self._b = (
            FourierTransform(each.shape[2], real=False).forward(each).transpose(2, 0, 1)
            for each in (a, b)
        )

    def factored(self) -> Node:
        (n, p, q), cuts = self._b.shape, [0, len(self._points)]
        leaf = costs.cauchy_leaf(self._tolerance, p + q)
        while n * q > leaf * (len(cuts) - 1) and n >= 8 * (len(cuts) - 1):
            cuts = sorted([*cuts, *map(self._cut, cuts, cuts[1:])])
        with serial_blas(), progress.shown("factoring"):
            arcs = map_with_blas(self._leaf, list(itertools.pairwise(cuts)))
            while len(arcs) > 1:
                arcs = map_with_blas(self._parent, list(zip(arcs[::2], arcs[1::2], strict=True)))
                progress.reach(1 - (1 - _LEAVES) * len(arcs) / len(cuts))
        return arcs[0].node

    def _cut(self, start: int, stop: int) -> int:
        """Halve a run of points at a wide gap, since a narrow one would raise the rank."""
        first = (start + stop) // 2 - 1
        return first + int(np.diff(self._points[first - 1 : first + 3]).argmax())

    def _cosecants(self, targets: Array, sources: Array) -> Array:
        differences = targets[:, None] - sources
        distances = np.abs(differences)
        angles = np.minimum(distances, self._circle - distances) * (np.pi / self._circle)
        return np.asarray(np.sign(differences) / np.sin(angles))

    def _interpolation(self, start: int, stop: int, points: Array) -> tuple[Array, Array]:
        """Return a skeleton of some points in a run, and a row of its weights for each point."""
        if stop - start == len(every := self._points):
            return points[:0], np.empty((len(points), 0))
        first, last = every[start], every[stop - 1]
        half, density = (self._circle - (last - first)) / 2, -_PROXIES * math.log10(self._tolerance)
        before, after, proxies = every[start - 1], every[stop % len(every)], []
        for end, side, neighbour in (first, -1, before), (last, 1, after):
            gap = min(side * (neighbour - end) % self._circle, half)
            distances = np.geomspace(gap, half, 8 + int(density * math.log(half / gap)))
            proxies.append(end + side * distances)
        samples = self._cosecants(points, np.concatenate(proxies))
        samples = np.asfortranarray((samples / np.linalg.norm(samples, axis=0)).T)
        order = in_place.geqp3(samples)
        pivots = np.abs(samples.diagonal())
        rank = int(np.count_nonzero(pivots > self._tolerance * pivots[0]))
        weights = np.empty((len(points), rank))
        weights[order[:rank]] = np.eye(rank)
        triangle, rest = samples[:rank, :rank], samples[:rank, rank:]
        weights[order[rank:]] = scipy.linalg.solve_triangular(triangle, rest).T
        return points[order[:rank]], weights

    def _leaf(self, run: tuple[int, int]) -> _Arc:
        ends = self._points[run[0]], self._points[run[1] - 1] + 0.5
        down, across = (slice(*each.searchsorted(ends)) for each in (self._rows, self._columns))
        rows, a = self._rows[down], self._a[down]
        columns, b = self._columns[across], self._b[across]
        (m, p, q), n = a.shape, len(b)
        skeleton, weights = self._interpolation(*run, np.concatenate([rows, columns]))
        # The terms of a[j] + b[k] are those of the product of (a[j], I) and (I, b[k]).
        left = np.concatenate([a, np.broadcast_to(np.eye(p), (m, p, p))], axis=2)
        right = np.concatenate([np.broadcast_to(np.eye(q), (n, q, q)), b], axis=1)
        rank = (p + q) * len(skeleton)
        U = (left[..., None] * weights[:m, None, None]).reshape(m * p, rank)
        V = (right.transpose(1, 0, 2)[:, None] * weights[m:].T[:, :, None]).reshape(rank, n * q)
        D = (a[:, :, None] + b.swapaxes(0, 1)) * self._cosecants(rows, columns)[:, None, :, None]
        D = np.vstack([self._damp * np.eye(n * q), D.reshape(m * p, n * q)])
        node = Node(D, np.pad(U, ((n * q, 0), (0, 0))), V, p + q)
        progress.reach(run[1] / len(self._points) * _LEAVES)
        return _Arc(*run, node, skeleton)

    def _parent(self, pair: tuple[_Arc, _Arc]) -> _Arc:
        first, second = pair
        points = np.concatenate([first.skeleton, second.skeleton])
        skeleton, weights = self._interpolation(first.start, second.stop, points)
        coupling, split = self._cosecants(first.skeleton, second.skeleton), len(first.skeleton)
        links = Link(coupling, weights[:split]), Link(-coupling.T, weights[split:])
        return _Arc(first.start, second.stop, Node.merged(first.node, second.node, links), skeleton)
