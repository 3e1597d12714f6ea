"""How any callable is evaluated as a kernel."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hssop._runtime import checks
from hssop._runtime.arrays import Array
from hssop._runtime.errors import OperandError

Function = Callable[[Any], Any]

BLOCK_LAYOUT = (
    "a block column or row must have shape (n, q, q): the lag first, then the q × q block between "
    "the channels"
)


def evaluate(function: Function, lags: Array, name: str) -> Array:
    """Return a callable's values at a flat array of lags, in the type that it gives.

    A callable that takes only one lag at a time is called for each.
    """
    label = f"the result of the kernel {name}"
    if not len(lags):
        return np.empty(0)
    with np.errstate(all="ignore"):  # np.where(k == 0, 1, 1 / k) divides by zero
        try:
            result = function(lags.astype(np.float64))
        except (TypeError, ValueError, AttributeError) as error:
            if not _may_want_scalars(error):
                raise
            result = 0
        values = checks.as_array(result, label)
        # One number for many lags may be a constant, or a reduction such as norm(k).
        if values.ndim == 0:
            checks.as_numbers(values, label)
            values = checks.as_array([function(lag) for lag in lags.astype(np.float64)], label)
    if values.shape != lags.shape:
        raise ValueError(
            f"the kernel {name} must return one value for each lag: it returned shape "
            f"{values.shape} for lags of shape {lags.shape}"
        )
    return values


def block_kernel(
    function: Function, name: str, first_lag: int
) -> tuple[Callable[[Array], Array], tuple[int, ...]]:
    """Return a checked function from lags to a callable's blocks, and the shape of those.

    A callable that gives one block for one lag is called for each.
    """
    label = f"the result of the kernel {name}"

    def at_once(lags: Array) -> Array:
        with np.errstate(all="ignore"):
            return checks.as_array(function(lags.astype(np.float64)), label)

    def in_turn(lags: Array) -> Array:
        with np.errstate(all="ignore"):
            return checks.as_array([function(lag) for lag in lags.astype(np.float64)], label)

    def lag_last(lags: Array) -> Array:  # as from np.array([[f(k), g(k)], [g(k), f(k)]])
        return np.moveaxis(at_once(lags), -1, 0)

    # Two numbers of lags are tried, since either may broadcast against a block by chance.
    try:
        two, three = (at_once(np.full(count, first_lag)).shape for count in (2, 3))
    except (TypeError, ValueError, AttributeError) as error:
        misfit = any(sign in str(error) for sign in ("broadcast", "rectangular", "inhomogeneous"))
        if not (misfit or _may_want_scalars(error)):
            raise
        two = three = ()
    values = in_turn
    if (two[:1], three[:1]) == ((2,), (3,)):
        values = at_once
    elif (two[-1:], three[-1:]) == ((2,), (3,)):
        values = lag_last
    shape = values(np.full(1, first_lag)).shape[1:]

    def blocks(lags: Array) -> Array:
        if (found := values(lags)).shape != (len(lags), *shape) or len(shape) != 2 or 0 in shape:
            raise ValueError(
                f"the kernel {name} returned shape {found.shape} for {len(lags)} lags, but "
                f"{BLOCK_LAYOUT}"
            )
        return found

    blocks(np.full(2, first_lag))
    return blocks, shape


def evaluate_on_grid(function: Callable[..., Any], lags: Sequence[Array]) -> Array:
    """Return a callable's values at an array of lags for each axis, broadcast to their shape."""
    name, shape = getattr(function, "__name__", "given"), np.broadcast_shapes(*map(np.shape, lags))
    if len(lags) == 1:
        return evaluate(function, lags[0].ravel(), name).reshape(shape)
    if _takes_one_lag(function):
        raise needs_radial(f"the kernel {name}", len(lags))
    with np.errstate(all="ignore"):
        result = function(*(lag.astype(np.float64) for lag in lags))
    values = checks.as_array(result, f"the result of the kernel {name}")
    if values.ndim != len(shape) or any(
        n not in (1, m) for n, m in zip(values.shape, shape, strict=True)
    ):
        raise ValueError(
            f"the kernel {name} must broadcast its lags: it returned shape {values.shape} for lags "
            f"that broadcast to {shape}"
        )
    return np.broadcast_to(values, shape)


def _takes_one_lag(function: Callable[..., Any]) -> bool:
    """A second parameter that has a default is taken for an option, such as a length."""
    if isinstance(function, np.ufunc):
        return function.nin == 1
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # it is built in, and has no signature
        return False
    kinds = [each.kind for each in parameters if each.default is each.empty]
    positional = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
    return (
        inspect.Parameter.VAR_POSITIONAL not in kinds and sum(k in positional for k in kinds) == 1
    )


def needs_radial(what: str, axes: int) -> OperandError:
    return OperandError(
        f"{what} is a function of one lag, but the grid has {axes} axes. Use "
        "kernels.radial(kernel) for a function of the distance, or kernels.separable for a "
        "product over the axes"
    )


def _may_want_scalars(error: Exception) -> bool:
    """Return whether an error looks like NumPy's complaint at an array used as one number."""
    signs = ("truth value", "ndarray", "scalar", "from array", "with a sequence")
    return any(sign in str(error) for sign in signs)
