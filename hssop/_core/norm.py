"""Lower estimates of the 2-norm, by power iteration or level by level."""

import functools
from collections.abc import Callable

import numpy as np

from hssop._core.form import Array, Form, adjoint, merged


def length(x: Array) -> float:
    """The Euclidean norm, safe from overflow and with no call to threaded BLAS."""
    x = x.ravel("K").view(np.float64)
    square = float(np.einsum("i,i", x, x))
    if 1e-280 < square < 1e280:
        return float(square**0.5)
    peak = float(np.abs(x).max(initial=0.0))
    return peak * length(x / peak) if 0 < peak < np.inf else peak


@functools.cache
def _short_probe() -> Array:
    return np.random.default_rng(0).standard_normal((1 << 17, 1))


def probe(n: int) -> Array:
    """A fixed column of unit-variance noise. Never write to it."""
    if n <= 1 << 17:
        return _short_probe()[:n]
    return np.random.default_rng(0).uniform(-(3**0.5), 3**0.5, (n, 1))


def power_iteration(
    forward: Callable[[Array], Array], backward: Callable[[Array], Array], x: Array, steps: int
) -> tuple[float, Array]:
    """Apply a map and its adjoint in turn; return the last gain and the last unit vector."""
    gain = length(x)
    for step in range(steps):
        if not 0 < gain < np.inf:
            break
        x = (backward if step % 2 else forward)(x / gain)
        gain = length(x)
    return gain, x


def matrix_norm(matrix: Array) -> float:
    if not matrix.size:
        return 0.0
    peak = np.abs(matrix).argmax() // matrix.shape[1]
    other = adjoint(matrix)
    return power_iteration(matrix.__matmul__, other.__matmul__, other[:, peak].copy(), 2)[0]


def shared_norm(form: Form, orthonormal: bool = False) -> float:
    """The largest norm of a node's diagonal block, compressed to its children's bases.

    This is a lower bound for HSS matrices and for the forms that eliminations give, and lies
    within a small factor of the norm. It is polylog.
    """
    best = 0.0
    below: list[list[Array]] = []
    for level in form.plain().levels:
        states = []
        for index, run in enumerate(level):
            D, U, V = run.D, run.U, run.V
            if below and not orthonormal:
                left, right = below[1][index], below[2][index]
                D, U, V = left @ D @ right, left @ U, V @ right
            if below:
                D = D + below[0][index]
            norm = matrix_norm(D[0])
            if not np.isfinite(norm):
                return np.inf
            best = max(best, norm)
            if orthonormal:
                states.append([V @ D @ U])
            else:
                (Q, left), (P, right) = np.linalg.qr(U), np.linalg.qr(adjoint(V))
                states.append([adjoint(Q) @ D @ P, left, adjoint(right)])
        below = [merged(level, stacks) for stacks in zip(*states, strict=True)]
    return best
