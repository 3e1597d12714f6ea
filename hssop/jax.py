"""Toeplitz solves, determinants and Gaussian likelihoods in JAX. It needs the ``jax`` extra.

They take real arrays, and work under `jax.jit`, `jax.vmap` and `jax.grad`. Each calls back to the
CPU, computes in float64, and rounds to the type of its input. A gradient is for the whole column at
once, so its cost does not depend on the parameters behind it. A failure gives NaN.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.fft

from hssop import _callbacks
from hssop._operator import SlogdetResult

try:
    import jax
    import jax.numpy as jnp
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "hssop.jax needs JAX: install hssop with its jax extra", name=error.name
    ) from error

__all__ = ["log_likelihood", "slogdet_toeplitz", "solve_toeplitz"]


def solve_toeplitz(c_or_cr: Any, b: Any) -> jax.Array:
    """Solve ``T @ x = b``, as `hssop.solve_toeplitz`. O(n log² n), and as much for a gradient.

    Parameters
    ----------
    c_or_cr : array_like of shape (..., n), or a tuple of two
        The first column ``c``, or ``(c, r)`` with the first row, whose ``r[..., 0]`` is ignored.
    b : array_like, shape (n,) or (..., n, k)

    Returns
    -------
    jax.Array, shape (..., n) or (..., n, k)
        NaN if the matrix is singular to working precision.

    Examples
    --------
    >>> print(jax.grad(lambda c: solve_toeplitz(c, [3, 3]).sum())(jnp.array([2.0, 1.0])).round(4))
    [-0.6667 -0.6667]
    """
    c, r, b = _arrays(**_sides(c_or_cr), b=b)
    _require_order(c, r=r.shape[-1], b=b.shape[-2 if b.ndim > 1 else 0])
    x: jax.Array = _solve(c, r, b if b.ndim > 1 else b[:, None])
    return x if b.ndim > 1 else x[..., 0]


def slogdet_toeplitz(c_or_cr: Any) -> SlogdetResult:
    """The sign and the log of the absolute determinant. O(n log² n), with its gradient.

    Parameters
    ----------
    c_or_cr : array_like of shape (..., n), or a tuple of two
        As for `solve_toeplitz`.

    Returns
    -------
    sign, logabsdet : jax.Array, shape (...)
        NaN if the matrix is singular to working precision; ``(0, -inf)`` if it is found exactly so.

    Examples
    --------
    >>> sign, logabsdet = slogdet_toeplitz([1.0, 2.0])
    >>> print(sign, jnp.exp(logabsdet).round(4))
    -1.0 3.0
    """
    c, r = _arrays(**_sides(c_or_cr))
    _require_order(c, r=r.shape[-1])
    return SlogdetResult(*_slogdet(c, r))


def log_likelihood(c: Any, y: Any) -> jax.Array:
    """The log-density of ``y`` under a zero mean and the covariance with first column ``c``.

    It takes O(n log² n), or O(n log n) for a smooth column, and less than as much for a gradient.

    Parameters
    ----------
    c, y : array_like, shape (..., n)
        Add any noise to ``c[..., 0]``.

    Returns
    -------
    jax.Array, shape (...)
        NaN if the covariance is not positive definite, or if ``y`` has a NaN.

    Examples
    --------
    >>> print(log_likelihood([[1.0, 0.5], [1.0, 2.0]], [0.0, 0.0]).round(3))
    [-1.694    nan]
    """
    c, y = _arrays(c=c, y=y)
    _require_order(c, y=y.shape[-1])
    value: jax.Array = _log_likelihood(c, y)
    return value


def _sides(c_or_cr: Any) -> dict[str, Any]:
    if not isinstance(c_or_cr, tuple):
        return {"c": c_or_cr, "r": c_or_cr}
    if len(c_or_cr) != 2 or isinstance(c_or_cr[0], int | float):
        raise ValueError(
            "a tuple c_or_cr must be a pair (c, r) of arrays; "
            "pass a single column as a list or an array"
        )
    return dict(zip("cr", c_or_cr, strict=True))


def _arrays(**given: Any) -> list[jax.Array]:
    """Of one floating type."""
    arrays = []
    for name, value in given.items():
        if callable(value):
            raise TypeError(f"{name} must be an array: evaluate the kernel at jnp.arange(n)")
        if np.ma.is_masked(value):
            raise ValueError(f"{name} has masked entries; for data with gaps, use hssop.gp")
        arrays.append(array := jnp.asarray(value))
        if jnp.iscomplexobj(array):
            raise TypeError(f"{name} must be real, not {array.dtype}")
        if not array.ndim:
            raise ValueError(f"{name} must have at least one dimension, and is a single number")
    dtype = jnp.result_type(*arrays, float)
    return [array.astype(dtype) for array in arrays]


def _require_order(c: jax.Array, **lengths: int) -> None:
    if not c.shape[-1]:
        raise ValueError("c must have at least one entry")
    for name, length in lengths.items():
        if length != c.shape[-1]:
            raise ValueError(
                f"incompatible dimensions: c has {c.shape[-1]} entries, but {name} has {length}"
            )


def _call(function: Callable[..., Any], shapes: list[tuple[int, ...]], *arrays: jax.Array) -> Any:
    """One of `_callbacks`. Under `jax.vmap` it gets the whole batch, with nothing repeated."""
    dtype = arrays[0].dtype

    def callback(*given: Any) -> list[Any]:
        results = function(*(np.asarray(array, np.float64) for array in given))
        with np.errstate(all="ignore"):
            return [result.astype(dtype) for result in results]

    results = [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]  # type: ignore[no-untyped-call]
    return jax.pure_callback(callback, results, *arrays, vmap_method="expand_dims")


@jax.jit
@partial(jnp.vectorize, signature="(n),(n),(n,k)->(n,k)")
def _solve(c: jax.Array, r: jax.Array, b: jax.Array) -> Any:
    """JAX finds every derivative from the product and the two solves."""
    n, size = len(c), scipy.fft.next_fast_len(2 * len(c) - 1, real=True)

    def times(x: jax.Array) -> jax.Array:
        wide = jnp.result_type(x, jnp.float32)  # the narrower types have no FFT
        diagonals = jnp.fft.rfft(jnp.concatenate([r[:0:-1], c]).astype(wide), size)
        spectra = diagonals[:, None] * jnp.fft.rfft(x.astype(wide), size, axis=0)
        return jnp.fft.irfft(spectra, size, axis=0)[n - 1 : 2 * n - 1].astype(x.dtype)

    def solve(_: object, b: jax.Array) -> Any:
        return _call(_callbacks.solve, [b.shape], c, r, b)[0]

    def solve_transposed(_: object, b: jax.Array) -> Any:
        return solve(_, b[::-1])[::-1]  # to reverse its rows and columns transposes it

    return jax.lax.custom_linear_solve(times, b, solve, solve_transposed)


def _differentiable(function: Callable[..., Any], outputs: int) -> Callable[..., Any]:
    """From a callback on two vectors that gives numbers, and if asked the last one's gradients."""

    @jax.custom_jvp
    def values(*vectors: jax.Array) -> Any:
        return tuple(_call(partial(function, gradient=False), [()] * outputs, *vectors))

    @values.defjvp
    def with_slopes(vectors: Any, steps: Any) -> Any:
        shapes = [()] * outputs + [vector.shape for vector in vectors]
        *found, first, second = _call(partial(function, gradient=True), shapes, *vectors)
        slope = jnp.sum(first * steps[0]) + jnp.sum(second * steps[1])
        return tuple(found), (*map(jnp.zeros_like, found[:-1]), slope)

    signature = "(n),(n)->" + ",".join(["()"] * outputs)
    return jax.jit(
        jnp.vectorize(lambda *vectors: _unwrapped(values(*vectors)), signature=signature)
    )


def _unwrapped(results: tuple[jax.Array, ...]) -> Any:
    return results if len(results) > 1 else results[0]


_slogdet = _differentiable(_callbacks.slogdet, outputs=2)
_log_likelihood = _differentiable(_callbacks.log_likelihood, outputs=1)
