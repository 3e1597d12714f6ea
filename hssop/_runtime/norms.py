"""Norms of vectors that are safe from overflow, and lower estimates of a linear map's 2-norm."""

import cmath
from collections.abc import Callable

import numpy as np

from hssop._runtime.arrays import Array, LinearMap
from hssop._runtime.checks import first_not_finite

_SHORT = 1 << 15  # entries for which a temporary costs less than a second pass
_HEADROOM = 2.0**128  # far more than any sum exceeds its result by, unless nothing is left of that


def max_abs(values: Array) -> float:
    if values.dtype.kind == "f" and values.size > _SHORT:
        return float(np.maximum(values.max(), -values.min()))
    return float(np.abs(values).max(initial=0.0))


def row_maxima(rows: Array) -> Array:
    """Return the largest real or imaginary part along a contiguous last axis, which is kept."""
    floats = rows.view(np.float64)
    peaks: Array = np.maximum(floats.max(-1, keepdims=True), -floats.min(-1, keepdims=True))
    return peaks


def times_power_of_two(rows: Array, exponents: Array | int) -> Array:
    """Scale each row by a power of two, exactly, even if the power itself overflows."""
    floats: Array = np.ldexp(np.ascontiguousarray(rows).view(np.float64), exponents)
    return floats.view(rows.dtype)


def norm2(x: Array) -> float:
    """Return the Euclidean norm, safe from overflow and with no call to threaded BLAS."""
    x = x.ravel("K").view(np.float64)
    square = float(np.einsum("i,i", x, x))
    if 1e-280 < square < 1e280:
        return float(square**0.5)
    largest = max_abs(x)
    return largest * norm2(x / largest) if 0 < largest < np.inf else largest


def without_overflow(function: LinearMap, x: Array, ends_show_it: bool = False) -> Array:
    """Apply a linear map, and again to a scaled copy of any column whose image is not finite.

    A sum on the way may overflow where the result would not. ``ends_show_it`` says that such an
    overflow spreads to the first row or the last, so that the others need not be read.
    """
    y = function(x)
    if ends_show_it:
        finite = cmath.isfinite(sum(y[:: max(len(y) - 1, 1)].ravel().tolist()))
    else:
        finite = first_not_finite(y) is None
    if not finite:
        again = ~np.isfinite(y).all(axis=0) & np.isfinite(x).all(axis=0)
        if again.any():
            with np.errstate(all="ignore"):
                y[:, again] = function(x[:, again] / _HEADROOM) * _HEADROOM
    return y


def power_iteration(
    forward: LinearMap, backward: LinearMap, x: Array, steps: int
) -> tuple[float, Array]:
    """Apply a map and its adjoint in turn; return the last gain and the last unit vector."""
    gain = norm2(x)
    for step in range(steps):
        if not 0 < gain < np.inf:
            break
        x = (backward if step % 2 else forward)(x / gain)
        gain = norm2(x)
    return gain, x


def lanczos_norm(forward: LinearMap, backward: LinearMap, x: Array, steps: int) -> float:
    """Estimate the 2-norm by Golub–Kahan bidiagonalization.

    Over many steps it is far sharper than `power_iteration`.
    """
    gains, before, gain = [], np.zeros_like(x), norm2(x)
    for step in range(steps):
        if not gain:
            break
        x, before = (backward if step % 2 else forward)(x / gain) - gain * before, x / gain
        gains.append(gain := norm2(x))
    return float(np.linalg.eigvalsh(np.diag(gains, -1))[-1])


def norm_from_image(
    image: Array, matmat: LinearMap, adjoint: Callable[[], LinearMap], enough: float = 0.0
) -> float:
    """Estimate a map's 2-norm within a small factor, from its ``image`` of `probe_vector`.

    The length of that image is about the Frobenius norm. If it is below ``enough``, it is returned
    as a likely upper estimate. Otherwise ``adjoint`` is called to make the adjoint map, for power
    iteration.
    """
    norm = norm2(image)  # about the Frobenius norm
    if not norm < enough:
        norm = power_iteration(adjoint(), matmat, image, 3)[0]
    return norm if norm < np.inf else np.inf
