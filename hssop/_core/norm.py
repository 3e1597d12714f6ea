"""Sizes of vectors, safe from overflow; and lower estimates of a map's 2-norm."""

from collections.abc import Callable

import numpy as np

from hssop._core.form import Array

Product = Callable[[Array], Array]

_SHORT = 1 << 15  # entries for which a temporary costs less than a second pass


def max_abs(values: Array) -> float:
    if values.dtype.kind == "f" and values.size > _SHORT:
        return float(np.maximum(values.max(), -values.min()))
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
