"""Arrays by address, so that one call of a jitted loop can work on a whole tree.

A *place* is a few fields in a table of integers: an array's address, its shape and its strides.
Whoever fills one in keeps the array alive.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.np.arrayobj import populate_array

from hssop._core.form import Array
from hssop._core.jit import intrinsic, jit, pointer_at
from hssop._dense.vectors import INT, Emitter

ADDRESS, SHAPE, STRIDES, PLACE = 0, 1, 4, 7  # the fields of a place, and how many there are


def _fields(context: Any, builder: Any, kind: Any, fields: Any, at: Any) -> list[Any]:
    first = builder.gep(context.make_array(kind)(context, builder, fields).data, [at])
    return [builder.gep(first, [INT(i)]) for i in range(PLACE)]


def _contiguous(context: Any, builder: Any, kind: Any, address: Any, shape: Any) -> tuple[Any, Any]:
    """An array, and how many bytes it takes."""
    scalar = context.get_data_type(kind.dtype)
    steps = [INT(context.get_abi_sizeof(scalar))]
    for length in reversed(shape):
        steps.insert(0, builder.mul(steps[0], length))
    array = context.make_array(kind)(context, builder)
    data = pointer_at(builder, address, scalar.as_pointer())
    populate_array(array, data, shape, steps[1:], steps[-1], None)
    return array._getvalue(), steps[0]


@intrinsic
def note(context: Any, array: Any, fields: Any, at: Any) -> Any:
    """Fill in the place at ``fields[at]``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        own = context.make_array(array)(context, builder, args[0])
        place = _fields(context, builder, fields, args[1], args[2])
        builder.store(builder.ptrtoint(own.data, INT), place[ADDRESS])
        for first, values in (SHAPE, own.shape), (STRIDES, own.strides):
            for axis, value in enumerate(cgutils.unpack_tuple(builder, values)):
                builder.store(value, place[first + axis])

    return types.void(array, fields, types.int64), generate


@jit
def locate(array: Array, fields: Array, at: int) -> None:
    """`note`, for Python."""
    note(array, fields, at)


def locate_each(stacks: Iterable[Array], dtype: np.dtype[Any], fields: Array, at: int) -> None:
    """Fill in adjacent places, which `found` will take to be contiguous and of that ``dtype``."""
    for stack in stacks:
        if stack.dtype != dtype or not stack.flags.c_contiguous:
            raise AssertionError("a stack does not fit its place")
        locate(stack, fields, at)
        at += PLACE


@intrinsic
def found(context: Any, fields: Any, at: Any, like: Any, ndim: Any) -> Any:
    """The contiguous array at a place, with the dtype of ``like``: an array or a scalar type.

    A place of zeros gives an empty vector, or a stack of one empty entry.
    """
    if not isinstance(ndim, types.IntegerLiteral):
        return None
    kind = types.Array(like.dtype, ndim.literal_value, "C")

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = _fields(context, builder, fields, args[0], args[1])
        address, *shape = map(builder.load, place[: SHAPE + kind.ndim])
        if kind.ndim > 1:
            shape[0] = builder.select(Emitter(builder).compare(address, "==", 0), INT(1), shape[0])
        return _contiguous(context, builder, kind, address, shape)[0]

    return kind(fields, types.int64, like, ndim), generate


@intrinsic
def take(context: Any, address: Any, like: Any, shape: Any) -> Any:
    """An array from the next cache line on, with ``like`` as for `found`; and where it ends.

    Check that against the end of the buffer before any use.
    """
    kind = types.Array(like.dtype, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = builder.and_(builder.add(args[0], INT(63)), INT(-64))
        lengths = cgutils.unpack_tuple(builder, args[2])
        array, size = _contiguous(context, builder, kind, start, lengths)
        return context.make_tuple(builder, signature.return_type, [array, builder.add(start, size)])

    result = types.Tuple([kind, types.int64])
    return result(types.int64, like, types.UniTuple(types.int64, kind.ndim)), generate


@intrinsic
def clear(context: Any, array: Any) -> Any:
    """Fill a contiguous array with zeros."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        own = context.make_array(array)(context, builder, args[0])
        cgutils.memset(builder, own.data, builder.mul(own.nitems, own.itemsize), 0)

    return (types.void(array), generate) if array.layout == "C" else None


class Buffer:
    """Memory that jitted loops `take` arrays from, between the addresses ``start`` and ``stop``."""

    def __init__(self, size: int) -> None:
        self._bytes = np.empty(size + 64, np.uint8)  # what fits one alignment then fits all
        self.start: int = self._bytes.ctypes.data
        self.stop = self.start + len(self._bytes)

    def view(self, fields: list[int], at: int, dtype: Any, ndim: int) -> Array:
        """As `found`, for Python."""
        shape = tuple(fields[at + SHAPE : at + SHAPE + ndim])
        return np.ndarray(shape, dtype, self._bytes, fields[at + ADDRESS] - self.start)
