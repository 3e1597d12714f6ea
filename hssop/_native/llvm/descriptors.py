"""Arrays by address, so that one call of a compiled loop can work on a whole tree.

An array *descriptor* is a few fields in a table of integers: the array's address, its shape and its
strides. Whoever stores a descriptor must keep the array alive.
"""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.np.arrayobj import populate_array

from hssop._native.llvm.intrinsics import CACHE_LINE, intrinsic, pointer_at
from hssop._native.llvm.vectors import INT, Emitter
from hssop._runtime.arrays import Array
from hssop._runtime.jit import jit_for

# The offsets of a descriptor's fields, and its length, which allows for three axes.
ADDRESS, SHAPE, STRIDES, DESCRIPTOR = 0, 1, 4, 7


def _fields(context: Any, builder: Any, array_type: Any, fields: Any, at: Any) -> list[Any]:
    first = builder.gep(context.make_array(array_type)(context, builder, fields).data, [at])
    return [builder.gep(first, [INT(i)]) for i in range(DESCRIPTOR)]


def _contiguous(
    context: Any, builder: Any, array_type: Any, address: Any, shape: Any
) -> tuple[Any, Any]:
    """Emit a contiguous array at an address, and the number of bytes that it takes."""
    scalar = context.get_data_type(array_type.dtype)
    steps = [INT(context.get_abi_sizeof(scalar))]
    for length in reversed(shape):
        steps.insert(0, builder.mul(steps[0], length))
    array = context.make_array(array_type)(context, builder)
    data = pointer_at(builder, address, scalar.as_pointer())
    populate_array(array, data, shape, steps[1:], steps[-1], None)
    return array._getvalue(), steps[0]


@intrinsic
def store_descriptor(context: Any, array: Any, fields: Any, at: Any) -> Any:
    """Store an array's descriptor at ``fields[at]``, from a compiled loop."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        own = context.make_array(array)(context, builder, args[0])
        descriptor = _fields(context, builder, fields, args[1], args[2])
        builder.store(builder.ptrtoint(own.data, INT), descriptor[ADDRESS])
        for first, values in (SHAPE, own.shape), (STRIDES, own.strides):
            for axis, value in enumerate(cgutils.unpack_tuple(builder, values)):
                builder.store(value, descriptor[first + axis])

    return types.void(array, fields, types.int64), generate


_DESCRIBED = (types.int64, 1), *itertools.product((types.float64, types.complex128), (2, 3))


# Numba would otherwise compile it again for each layout, and for arrays that cannot be written.
@jit_for(*[(types.Array(*kind, "A", True), types.int64[::1], types.int64) for kind in _DESCRIBED])
def describe_array(array: Array, fields: Array, at: int) -> None:
    """Store an array's descriptor at ``fields[at]``, from Python."""
    store_descriptor(array, fields, at)


def describe_stacks(stacks: Iterable[Array], dtype: np.dtype[Any], fields: Array, at: int) -> None:
    """Store adjacent descriptors, for stacks that must be contiguous and of that ``dtype``."""
    for stack in stacks:
        if stack.dtype != dtype or not stack.flags.c_contiguous:
            raise AssertionError("a stack does not fit its descriptor")
        describe_array(stack, fields, at)
        at += DESCRIPTOR


@intrinsic
def array_at(context: Any, fields: Any, at: Any, like: Any, ndim: Any) -> Any:
    """Return the contiguous array that a descriptor describes.

    It has the dtype of ``like``, which is an array or a scalar type. A descriptor of zeros gives an
    empty vector, or a stack of one empty matrix.
    """
    if not isinstance(ndim, types.IntegerLiteral):
        return None
    array_type = types.Array(like.dtype, ndim.literal_value, "C")

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        descriptor = _fields(context, builder, fields, args[0], args[1])
        address, *shape = map(builder.load, descriptor[: SHAPE + array_type.ndim])
        if array_type.ndim > 1:
            shape[0] = builder.select(Emitter(builder).compare(address, "==", 0), INT(1), shape[0])
        return _contiguous(context, builder, array_type, address, shape)[0]

    return array_type(fields, types.int64, like, ndim), generate


@intrinsic
def allocate(context: Any, address: Any, like: Any, shape: Any) -> Any:
    """Return an array that starts at the next cache line, and the address where it ends.

    ``like`` is as for `array_at`. The caller must check the end against that of its buffer before
    any use.
    """
    array_type = types.Array(like.dtype, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = builder.and_(builder.add(args[0], INT(CACHE_LINE - 1)), INT(-CACHE_LINE))
        lengths = cgutils.unpack_tuple(builder, args[2])
        array, size = _contiguous(context, builder, array_type, start, lengths)
        return context.make_tuple(builder, signature.return_type, [array, builder.add(start, size)])

    result = types.Tuple([array_type, types.int64])
    return result(types.int64, like, types.UniTuple(types.int64, array_type.ndim)), generate


@intrinsic
def clear(context: Any, array: Any) -> Any:
    """Fill a contiguous array with zeros."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        own = context.make_array(array)(context, builder, args[0])
        cgutils.memset(builder, own.data, builder.mul(own.nitems, own.itemsize), 0)

    return (types.void(array), generate) if array.layout == "C" else None


class Buffer:
    """Memory in which compiled loops `allocate` arrays, between the addresses ``start`` and
    ``stop``.
    """

    def __init__(self, size: int) -> None:
        self._bytes = np.empty(size + CACHE_LINE, np.uint8)  # with space for any alignment
        self.start: int = self._bytes.ctypes.data
        self.stop = self.start + len(self._bytes)

    def view(self, fields: list[int], at: int, dtype: Any, ndim: int) -> Array:
        """Return the array in this buffer that a descriptor describes, as `array_at` does in a
        loop.
        """
        shape = tuple(fields[at + SHAPE : at + SHAPE + ndim])
        return np.ndarray(shape, dtype, self._bytes, fields[at + ADDRESS] - self.start)
