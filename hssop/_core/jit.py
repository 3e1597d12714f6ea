"""The JIT policy: how every loop in the package is compiled."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as _intrinsic

from hssop._core.cache import BINDERS, DiskCache

F = TypeVar("F", bound=Callable[..., Any])

# Loops release the GIL and allocate nothing. Without reference counts (`_nrt`) a slice costs no
# atomic operation, and compilation is quicker. Sums may be reordered; NaN and infinity are kept.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "_nrt": False,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
    "no_cfunc_wrapper": True,
    "forceinline": False,  # or a loop would inherit that from its first caller
}


def jit(function: F) -> F:
    """Compile on first call, and keep the result on disk."""
    if numba.config.DISABLE_JIT:
        return cast(F, _refuse)
    dispatcher = numba.njit(**_OPTIONS)(function)
    dispatcher._cache = DiskCache(function)  # where cache=True would put Numba's own
    return cast(F, dispatcher)


def subroutine(function: F, inline: bool = False) -> F:
    """As `jit`, for a loop that only other loops call. They keep it on disk as part of themselves.

    It is compiled once for each dtype: not again for each constant, nor each layout of a matrix.
    Its sums keep their order, since any caller's copy of it may be the one that a process runs.
    """
    if numba.config.DISABLE_JIT:
        return cast(F, _refuse)
    options = _OPTIONS | {"no_cpython_wrapper": True, "fastmath": {"contract", "nsz"}}
    dispatcher = numba.njit(**options | {"forceinline": inline})(function)
    resolve = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: resolve(tuple(map(_general, args)), kws)
    return cast(F, dispatcher)


def inlined(function: F) -> F:
    """A `subroutine` that is copied into its callers: passing its arguments would cost too much."""
    return subroutine(function, inline=True)


def _general(kind: Any) -> Any:
    if isinstance(kind, types.Array) and kind.ndim == 2:
        return kind.copy(layout="A")
    return types.unliteral(kind)


def linked(function: F) -> F:
    """A large `subroutine` on integers that raises nothing, which its callers reach by symbol.

    Numba would otherwise compile a copy of it into every loop that calls it, at any depth.
    """
    if numba.config.DISABLE_JIT:
        return cast(F, _refuse)
    symbol, integers = f"hssop_{function.__name__}", (types.int64,) * function.__code__.co_argcount
    dispatcher: Any = jit(function)

    @functools.cache
    def bind() -> None:
        dispatcher.compile(integers)
        (result,) = dispatcher.overloads.values()
        address = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
        llvmlite.binding.add_symbol(symbol, address)

    def call(context: Any, *arguments: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            given = zip(cgutils.unpack_tuple(builder, args[0]), arguments, strict=True)
            values = [context.cast(builder, value, kind, types.int64) for value, kind in given]
            kind = context.call_conv.get_function_type(types.none, integers)
            callee = cgutils.get_or_insert_function(builder.module, kind, symbol)
            context.call_conv.call_function(builder, callee, types.none, integers, values)

        bind()
        return types.void(types.StarArgTuple.from_types(arguments)), emit

    BINDERS[symbol.encode()] = bind
    return cast(F, intrinsic(call))


def _refuse(*arguments: Any) -> None:
    raise RuntimeError(
        "hssop cannot run with NUMBA_DISABLE_JIT set, since its loops are written partly in "
        "LLVM IR and have no plain Python form; unset it"
    )


def intrinsic(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function that emits LLVM IR callable from jitted loops."""
    return cast(Callable[..., Any], _intrinsic(prefer_literal=True)(function))


@intrinsic
def never_inline(context: Any) -> Any:
    """Keep the calling loop a function of its own, so that it is not compiled at each use."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.function.attributes.add("noinline")

    return types.void(), emit


@intrinsic
def keep_small(context: Any) -> Any:
    """As `never_inline`, for short loops: unrolling them would slow them, and their compilation."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.function.attributes.add("noinline")
        builder.function.attributes.add("optsize")

    return types.void(), emit


@intrinsic
def address_of(context: Any, array: Any) -> Any:
    """Of an array's first entry."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return builder.ptrtoint(data, context.get_value_type(types.int64))

    return types.int64(array), emit


def pointer_at(builder: Any, address: Any, kind: Any) -> Any:
    """Emit a pointer from an integer. Nothing else may.

    Numba optimizes a loop's code again, after its generation, in each caller. By then LLVM may have
    taken any term of the address for the pointer, and would delete an access where that is 0.
    """
    set.add(builder.function.attributes, "null_pointer_is_valid")  # llvmlite does not list it
    return builder.inttoptr(address, kind)


def _pointer_to(scalar: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return pointer_at(builder, args[0], context.get_value_type(signature.return_type))

    return types.CPointer(scalar)(types.int64), emit


@intrinsic
def floats_at(context: Any, address: Any) -> Any:
    """A pointer, which can be indexed but checks nothing."""
    return _pointer_to(types.float64)


@intrinsic
def integers_at(context: Any, address: Any) -> Any:
    """As `floats_at`."""
    return _pointer_to(types.int64)


@intrinsic
def bit_length(context: Any, value: Any) -> Any:
    """As for a Python integer that is not negative."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.sub(args[0].type(64), builder.ctlz(args[0], cgutils.false_bit))

    return types.int64(types.int64), emit


@subroutine
def squared(value: Any) -> Any:
    """``abs(value)**2``, with no square root."""
    return value.real**2 + value.imag**2
