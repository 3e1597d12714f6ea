"""Lower estimates of the 2-norm, by power iteration or level by level."""

import functools
from collections.abc import Callable

import numpy as np

from hssop._core.form import Array, Form, adjoint, merged
from hssop._core.jit import jit, squared

Product = Callable[[Array], Array]
_TINY = 1e-300  # a number whose reciprocal is about to overflow


def max_abs(values: Array) -> float:
    return float(np.abs(values).max(initial=0.0))


def peaks_of(rows: Array) -> Array:
    """The largest real or imaginary part along a contiguous last axis, which is kept."""
    floats = rows.view(np.float64)
    peaks: Array = np.maximum(floats.max(-1, keepdims=True), -floats.min(-1, keepdims=True))
    return peaks


def times_power_of_two(rows: Array, exponents: Array | int) -> Array:
    """Exact, even where the power itself is not a float. Exponents are constant along a row."""
    floats: Array = np.ldexp(np.ascontiguousarray(rows).view(np.float64), exponents)
    return floats.view(rows.dtype)


def norm2(x: Array) -> float:
    """The Euclidean norm, safe from overflow and with no call to threaded BLAS."""
    x = x.ravel("K").view(np.float64)
    square = float(np.einsum("i,i", x, x))
    if 1e-280 < square < 1e280:
        return float(square**0.5)
    largest = max_abs(x)
    return largest * norm2(x / largest) if 0 < largest < np.inf else largest


@functools.cache
def _short_probe() -> Array:
    return np.random.default_rng(0).standard_normal((1 << 17, 1))


def fixed_noise(n: int) -> Array:
    """A fixed column of unit-variance noise. Never write to it."""
    if n <= 1 << 17:
        return _short_probe()[:n]
    signs = np.random.default_rng(1).choice([-1.0, 1.0], (n >> 17) + 1)  # cheaper than fresh noise
    repeated: Array = np.multiply.outer(signs, _short_probe())
    return repeated.reshape(-1, 1)[:n]


def power_iteration(
    forward: Product, backward: Product, x: Array, steps: int
) -> tuple[float, Array]:
    """Apply a map and its adjoint in turn; return the last gain and the last unit vector."""
    gain = norm2(x)
    for step in range(steps):
        if not 0 < gain < np.inf:
            break
        x = (backward if step % 2 else forward)(x / gain)
        gain = norm2(x)
    return gain, x


def lanczos_norm(forward: Product, backward: Product, x: Array, steps: int) -> float:
    """As `power_iteration`, by Golub and Kahan's recurrence, which is far sharper when long."""
    gains, before, gain = [], np.zeros_like(x), norm2(x)
    for step in range(steps):
        if not gain:
            break
        x, before = (backward if step % 2 else forward)(x / gain) - gain * before, x / gain
        gains.append(gain := norm2(x))
    return float(np.linalg.eigvalsh(np.diag(gains, -1))[-1])


def norm_from_image(
    image: Array, times: Product, adjoint: Callable[[], Product], enough: float = 0.0
) -> float:
    """A map's 2-norm within a small factor, or a likely upper estimate that is below ``enough``.

    ``image`` is the map's image of `fixed_noise`. Its adjoint is made only if it is needed.
    """
    norm = norm2(image)  # about the Frobenius norm
    if not norm < enough:
        norm = power_iteration(adjoint(), times, image, 3)[0]
    return norm if norm < np.inf else np.inf


def matrix_norm(matrix: Array) -> float:
    """By two steps of power iteration, from the row with the largest entry."""
    columns = matrix.shape[1]
    return (
        _matrix_norm(np.ascontiguousarray(matrix), np.empty((2, columns), matrix.dtype))
        if matrix.size
        else 0.0
    )


@jit
def _matrix_norm(A: Array, work: Array) -> float:
    rows, columns = A.shape
    best, largest = 0, 0.0
    for i in range(rows):
        for j in range(columns):
            size = abs(A[i, j].real) + abs(A[i, j].imag)
            if not size <= largest:
                if not size < np.inf:
                    return np.inf
                best, largest = i, size
    if largest < _TINY:
        return largest
    for j in range(columns):
        work[0, j], work[1, j] = A[best, j].conjugate() * (1 / largest), 0
    forward = backward = 0.0
    for i in range(rows):
        image = work[1, 0] * 0
        for j in range(columns):
            image += A[i, j] * work[0, j]
        image *= 1 / largest
        forward += squared(image)
        for j in range(columns):
            work[1, j] += A[i, j].conjugate() * image
    for j in range(columns):
        backward += squared(work[1, j] * (1 / largest))
    return largest * float(np.sqrt(backward / forward))


def _triangle(stack: Array) -> Array:
    return np.asarray(np.linalg.qr(stack, "r"))


def shared_norm(form: Form) -> float:
    """For any shared form: the largest norm of one level's term, in polylog time.

    This is a lower bound for HSS matrices and for the forms that eliminations give, and at least
    the norm over the number of levels. Triangular factors stand in for the bases.
    """
    best, symmetric = 0.0, True
    below: list[list[Array]] = []
    levels = form.plain().levels
    for level, above in zip(levels, (*levels[1:], None), strict=True):
        factors = []
        for index, run in enumerate(level):
            D, U, V = run.D, run.U, run.V
            symmetric = symmetric and run.one_basis
            if below:
                left, right = below[0][index], below[1][index]
                D, U, V = left @ D @ right, left @ U, V @ right
            norm = matrix_norm(D[0])
            if not norm < np.inf:
                return np.inf
            best = max(best, norm)
            left = _triangle(U)
            factors.append((left, adjoint(left if symmetric else _triangle(adjoint(V)))))
        below = [merged(level, stacks, above) for stacks in zip(*factors, strict=True) if above]
    return best
