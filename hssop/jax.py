"""Toeplitz solves, determinants and Gaussian likelihoods in JAX. It needs the ``jax`` extra.

They take real arrays, and work under `jax.jit`, `jax.vmap` and `jax.grad`. Each calls back to the
CPU, computes in float64, and rounds to the type of its input. A gradient is for the whole column at
once, so its cost does not depend on the parameters behind it. A failure gives NaN. There are first
derivatives only, in reverse mode.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from hssop._entries.pair import split_column_and_row
from hssop._interop import jax_callbacks
from hssop._operators.hss_operator import SlogdetResult

try:
    import jax
    import jax.numpy as jnp

    from hssop._interop.jax_primitive import call_back, varying_zero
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
    >>> print(jax.grad(lambda c: solve_toeplitz(c, [4, 4]).sum())(jnp.array([3.0, 1.0])))
    [-0.5 -0.5]
    """
    c, r, b = _arrays(**_column_and_row(c_or_cr), b=b)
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
    >>> print(sign, f"{jnp.exp(logabsdet):.3f}")
    -1.0 3.000
    """
    c, r = _arrays(**_column_and_row(c_or_cr))
    _require_order(c, r=r.shape[-1])
    return SlogdetResult(*_slogdet(c, r))


def log_likelihood(c: Any, y: Any, *, noise: Any = 0.0, observed: Any = None) -> jax.Array:
    """The log-density of ``y`` under a zero mean and the covariance with first column ``c``.

    It takes O(n log² n), or O(n log n) for a smooth column, and less than as much for a gradient.
    With gaps or uneven noise it costs what `hssop.gp.log_likelihood` does, and a gradient a few
    times that. It is differentiable in ``c``, ``y`` and ``noise``.

    Parameters
    ----------
    c, y : array_like, shape (..., n)
    noise : float or array_like of shape (..., n), default 0
        The variance of added white noise. A batch with one for each series has shape (..., 1).
    observed : array_like of bool, shape (..., n), optional
        Where it is false, or ``y`` is a masked array that is masked, neither ``y`` nor ``noise`` is
        read, and their gradients are zero.

    Returns
    -------
    jax.Array, shape (...)
        NaN if the covariance is not positive definite, or if an observed value is NaN.

    Examples
    --------
    >>> print("{:.3f} {}".format(*log_likelihood([[1.0, 0.5], [1.0, 2.0]], [0.0, 0.0])))
    -1.694 nan
    """
    mask = jnp.ones(1, bool) if observed is None else jnp.asarray(observed)
    if mask.dtype != bool:
        raise TypeError(f"observed must be a boolean mask, not {mask.dtype}")
    hidden = None
    if np.ma.is_masked(y):
        y, hidden = y.data, np.ma.getmaskarray(y)
    noise = noise.astype(float).filled(np.nan) if np.ma.is_masked(noise) else noise
    noise = jnp.atleast_1d(jnp.asarray(noise))
    c, y, noise, mask = _arrays(c=c, y=y, noise=noise, observed=mask)
    _require_order(c, y=y.shape[-1])
    if noise.shape[-1] != 1:
        _require_order(c, noise=noise.shape[-1])
    if observed is not None:
        _require_order(c, observed=mask.shape[-1])
    value: jax.Array = _log_likelihood(c, y, noise, mask if hidden is None else mask * ~hidden)
    return value


def _column_and_row(c_or_cr: Any) -> dict[str, Any]:
    given = split_column_and_row(c_or_cr)
    return {"c": given[0], "r": given[-1]}


def _arrays(**given: Any) -> list[jax.Array]:
    """Check the arguments, and convert them to one floating type."""
    arrays = []
    for name, value in given.items():
        if callable(value):
            raise TypeError(f"{name} must be an array: evaluate the kernel at jnp.arange(n)")
        if np.ma.is_masked(value):
            raise ValueError(f"{name} has masked entries; only a likelihood takes gaps")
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


def _differentiable(
    signature: str, alone: Callable[..., Any], forward: Callable[..., Any], back: Callable[..., Any]
) -> Callable[..., Any]:
    """Make a function of batches from its value ``alone`` and the two passes of its gradient."""
    function = jax.custom_vjp(alone)
    function.defvjp(forward, back)
    vectorized = jnp.vectorize(function, signature=signature)
    # Under shard_map, each gradient varies as the result does, and so must each argument.
    return jax.jit(lambda *arrays: vectorized(*(each + varying_zero(arrays) for each in arrays)))


def _solve_alone(c: jax.Array, r: jax.Array, b: jax.Array) -> Any:
    return call_back(jax_callbacks.solve, [b.shape], c, r, b)[0]


def _solve_forward(c: jax.Array, r: jax.Array, b: jax.Array) -> Any:
    x = call_back(partial(jax_callbacks.solve, gradient=True), [b.shape], c, r, b)[0]
    return x, (c, r, x)


def _solve_back(saved: Any, weights: jax.Array) -> Any:
    c, r, x = saved
    return tuple(call_back(jax_callbacks.solve_back, [c.shape, r.shape, x.shape], c, r, x, weights))


def _slogdet_alone(c: jax.Array, r: jax.Array) -> Any:
    return tuple(call_back(partial(jax_callbacks.slogdet, gradient=False), [(), ()], c, r))


def _slogdet_forward(c: jax.Array, r: jax.Array) -> Any:
    shapes = [(), (), c.shape, r.shape]
    sign, logdet, *gradients = call_back(
        partial(jax_callbacks.slogdet, gradient=True), shapes, c, r
    )
    return (sign, logdet), gradients


def _slogdet_back(gradients: Any, weights: Any) -> Any:
    return _scalar_back(gradients, weights[1])


def _likelihood_alone(*arrays: jax.Array) -> Any:
    return call_back(partial(jax_callbacks.log_likelihood, gradient=False), [()], *arrays)[0]


def _likelihood_forward(*arrays: jax.Array) -> Any:
    shapes = [(), *(each.shape for each in arrays[:3])]
    value, *gradients = call_back(
        partial(jax_callbacks.log_likelihood, gradient=True), shapes, *arrays
    )
    return value, gradients


def _likelihood_back(gradients: Any, weight: jax.Array) -> Any:
    return *_scalar_back(gradients, weight), None  # the mask has no gradient


def _scalar_back(gradients: Any, weight: jax.Array) -> Any:
    """Weight the gradients. A failure that is masked out, as by `jax.numpy.where`, leaves no
    NaN.
    """
    return tuple(jnp.where(weight == 0, 0, weight * each) for each in gradients)


_solve = _differentiable("(n),(n),(n,k)->(n,k)", _solve_alone, _solve_forward, _solve_back)
_slogdet = _differentiable("(n),(n)->(),()", _slogdet_alone, _slogdet_forward, _slogdet_back)
_log_likelihood = _differentiable(
    "(n),(n),(p),(q)->()", _likelihood_alone, _likelihood_forward, _likelihood_back
)
