"""The largest eigenvalues of a Hermitian map, by Lanczos's method with thick restarts.

It follows Wu and Simon (2000), with full reorthogonalization. From one starting vector it sees only
one copy of a multiple eigenvalue. So it is run again, orthogonally to all that it has found, until
that turns up nothing larger. SciPy's ``eigsh`` has no such test, and its Fortran versions take a
lock that a forked child may inherit.
"""

from typing import Any

import numpy as np

from hssop._dispatch.plan import Declined
from hssop._runtime.arrays import EPS, Array, LinearMap
from hssop._runtime.blas import serial_blas
from hssop._runtime.norms import norm2

_RESIDUAL = 64 * EPS  # of a pair that has converged, relative to the norm
# A run may stop once its best residual is this many times below the distance to the least value
# found, and √n times more. A larger eigenvalue would by then have shown, whatever the start.
_RESOLVED = 1e3
_SPARE = 40  # vectors of the basis, besides two for each eigenvalue
_TEST = 8  # convergence is tested after this many steps, or after a sixteenth of the basis


class Lanczos:
    """It declines if it needs more than ``steps`` products in all."""

    def __init__(self, matmat: LinearMap, n: int, dtype: np.dtype[Any], steps: int) -> None:
        self._matmat, self._n, self._dtype, self._steps = matmat, n, dtype, steps
        self._rng, self._norm = np.random.default_rng(0), 0.0

    def largest(self, count: int) -> tuple[Array, Array]:
        """Return that many eigenvalues in descending order, and their vectors as rows."""
        with serial_blas():
            values, vectors = self._run(count, np.empty((0, self._n), self._dtype), -np.inf)
            while count > 1:
                least = values[-1] + _RESIDUAL * self._norm
                value, vector = self._run(1, vectors, least)
                if not value[0] > least:
                    break
                at = int(np.searchsorted(-values, -value[0]))
                values, vectors = (
                    np.insert(values, at, value)[:-1],
                    np.insert(vectors, at, vector, 0)[:-1],
                )
        return values, vectors

    def _run(self, count: int, locked: Array, least: float) -> tuple[Array, Array]:
        """Find the largest pairs that are orthogonal to the ``locked`` rows.

        It stops early if it shows that they lie below ``least``.
        """
        first, size = len(locked), min(2 * count + _SPARE, self._n - len(locked) - 1)
        rows = np.empty((first + size + 1, self._n), self._dtype)
        rows[:first], basis, projected = locked, rows[first:], np.zeros((size + 1, size))
        self._start(rows, first)
        j, every = 0, max(_TEST, size // 16)
        while True:
            if (steps := self._steps) <= 0:
                raise Declined("the eigenvalues lie too close together")
            image, self._steps = self._matmat(basis[j][:, None])[:, 0], steps - 1
            self._norm = max(self._norm, norm2(image))
            projected[j, j] = np.vdot(basis[j], image).real
            image -= projected[j, max(j - 1, 0) : j + 1] @ basis[max(j - 1, 0) : j + 1]
            _orthogonalize(image, rows[: first + j + 1])
            j, coupling = j + 1, norm2(image)
            if coupling > _RESIDUAL / 4 * self._norm:
                basis[j] = image / coupling
            else:  # the basis spans an invariant subspace
                coupling = 0.0
                self._start(rows, first + j)
            projected[j, j - 1] = coupling
            if j < count or (j < size and j % every and coupling):
                continue
            values, mixing = (each[..., ::-1] for each in np.linalg.eigh(projected[:j, :j]))
            resolved = (least - values[0]) / _RESOLVED / self._n**0.5
            if coupling * np.abs(mixing[-1, :count]).max() <= max(_RESIDUAL * self._norm, resolved):
                return values[:count], mixing[:, :count].T @ basis[:j]
            if j == size:
                j = (count + size) // 2 - 1
                basis[:j], basis[j] = mixing[:, :j].T @ basis[:size], basis[size]
                projected[:] = 0
                projected[:j, :j], projected[j, :j] = np.diag(values[:j]), coupling * mixing[-1, :j]

    def _start(self, rows: Array, index: int) -> None:
        """Make one row a random unit vector that is orthogonal to those before it."""
        rows[index] = self._rng.standard_normal(self._n)
        _orthogonalize(rows[index], rows[:index])
        rows[index] /= norm2(rows[index])


def _orthogonalize(x: Array, rows: Array) -> None:
    """Take from ``x`` its components along some orthonormal rows."""
    for _ in range(2):  # twice is enough, and once is if little was taken
        components = (rows @ x.conj()).conj()
        x -= components @ rows
        if norm2(components) < norm2(x):
            return
