"""A vector of floats as a number in compiled loops, for doing the same to several nodes at once.

It has ``+``, ``-`` and ``*``, and can be the entry of an array.
"""

import operator
from functools import partial
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable
from numba.np.arrayobj import populate_array

from hssop._native.llvm.intrinsics import intrinsic
from hssop._native.llvm.vectors import LANES, VECTOR, Emitter
from hssop._native.sweep.scratch import aligned_empty
from hssop._runtime.arrays import Array


class _Lanes(types.Type):  # type: ignore[misc]
    pass


_LANES = _Lanes("lanes")
register_model(_Lanes)(partial(models.PrimitiveModel, be_type=VECTOR))


def _define(operation: Any, instruction: str) -> None:
    type_callable(operation)(lambda context: lambda a, b: a if a == b == _LANES else None)
    lower_builtin(operation, _Lanes, _Lanes)(
        lambda context, builder, signature, args: getattr(builder, instruction)(*args)
    )


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


@intrinsic
def splat(context: Any, value: Any) -> Any:
    """Return a vector that has one value in every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return Emitter(builder).splat(args[0])

    return _LANES(types.float64), generate


@intrinsic
def reciprocal_root(context: Any, x: Any) -> Any:
    """Return ``1 / sqrt(x)`` in each lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fdiv(VECTOR(1.0), Emitter(builder).sqrt(args[0]))

    return _LANES(_LANES), generate


def empty_lanes(rows: int, columns: int) -> Array:
    """Return floats with a last axis for the lanes, which start on a cache line."""
    return aligned_empty(rows * columns * LANES).reshape(rows, columns, LANES)


@intrinsic
def as_lanes(context: Any, floats: Any) -> Any:
    """View an array from `empty_lanes` as a matrix of vectors."""
    matrix = types.Array(_LANES, 2, "C")

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        given = context.make_array(floats)(context, builder, args[0])
        shape, strides = (
            cgutils.unpack_tuple(builder, a)[:2] for a in (given.shape, given.strides)
        )
        view = context.make_array(matrix)(context, builder)
        data = builder.bitcast(given.data, VECTOR.as_pointer())
        populate_array(view, data, shape, strides, strides[1], None)
        return view._getvalue()

    return (matrix(floats), generate) if (floats.ndim, floats.layout) == (3, "C") else None
