"""The JAX primitive that calls back to a NumPy function.

`jax.pure_callback` would do, but for two faults. It first copies the arguments to a device, and
until JAX 0.12 a large copy waits for a pool that the callbacks of `jax.pmap` can fill, so that they
hang. And it converts arguments and results by the ``enable_x64`` setting of whichever thread runs
it. This one hands over XLA's own buffers, and returns each float64 as two 32-bit words.
"""

import importlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NoReturn

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad, batching, mlir

from hssop._runtime.arrays import Array

Shapes = tuple[tuple[int, ...], ...]
Function = Callable[..., Sequence[Array]]

_primitive: Any = jax.extend.core.Primitive("hssop_callback")
_primitive.multiple_results = True


def call_back(
    function: Function, shapes: Sequence[tuple[int, ...]], *arrays: jax.Array
) -> list[jax.Array]:
    """Call a function of float64 arrays, whose results have these ``shapes``.

    The arrays must have one type, which the results get too. Under `jax.vmap` the function gets the
    whole batch, along leading axes that broadcast, so that nothing is repeated.
    """
    dtype = arrays[0].dtype
    results = _primitive.bind(*arrays, function=function, shapes=tuple(shapes))
    if dtype == np.float64:
        results = [jax.lax.bitcast_convert_type(words, dtype) for words in results]
    zero = varying_zero(arrays)
    return [result + zero for result in results]


def varying_zero(arrays: Sequence[jax.Array]) -> Any:
    """Return a zero that, under `jax.shard_map`, varies along each axis that any array does.

    Adding it to an array gives that array those axes, and compiles to nothing.
    """
    return sum(jnp.zeros_like(array, shape=()) for array in arrays)


def _run(*given: Any, function: Function, shapes: Shapes) -> list[Array]:
    dtype, results = given[0].dtype, function(*(np.asarray(array, np.float64) for array in given))
    if dtype == np.float64:
        return [np.array(each[..., None], order="C", copy=None).view(np.uint32) for each in results]
    with np.errstate(all="ignore"):
        return [result.astype(dtype) for result in results]


def _result_types(*given: Any, function: Function, shapes: Shapes) -> list[Any]:
    words, dtype = ((2,), np.uint32) if given[0].dtype == np.float64 else ((), given[0].dtype)
    return [jax.core.ShapedArray(shape + words, dtype) for shape in shapes]


def _batched(arrays: Any, axes: Any, *, function: Function, shapes: Shapes) -> Any:
    pairs = list(zip(arrays, axes, strict=True))
    size = next(array.shape[axis] for array, axis in pairs if axis is not None)
    moved = [array[None] if axis is None else jnp.moveaxis(array, axis, 0) for array, axis in pairs]
    shapes = tuple((size, *shape) for shape in shapes)
    return _primitive.bind(*moved, function=function, shapes=shapes), [0] * len(shapes)


def _lowered(context: Any, *operands: Any, **parameters: Any) -> Any:
    types = context.avals_in, context.avals_out
    run = partial(_run, **parameters)
    return mlir.emit_python_callback(context, run, None, operands, *types, has_side_effect=False)[0]


def _at_once(*arrays: Any, **parameters: Any) -> list[jax.Array]:
    return [jnp.asarray(result) for result in _run(*arrays, **parameters)]


def _no_derivative(*arguments: Any, **parameters: Any) -> NoReturn:
    raise ValueError("hssop.jax has first derivatives only; take differences of the gradient")


_primitive.def_impl(_at_once)
_primitive.def_abstract_eval(_result_types)
ad.primitive_jvps[_primitive] = _no_derivative
batching.primitive_batchers[_primitive] = _batched
mlir.register_lowering(_primitive, _lowered)
if jax.__version_info__ < (0, 6):  # shard_map then had a rule for each primitive
    _shard_map: Any = importlib.import_module("jax.experimental.shard_map")
    _shard_map.register_standard_check(_primitive)
    _shard_map.register_standard_rewrite(_primitive)
