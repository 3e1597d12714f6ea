"""The JIT policy: how every loop in the package is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic as _intrinsic

from hssop._core.cache import DiskCache

F = TypeVar("F", bound=Callable[..., Any])

# Loops release the GIL and allocate nothing. Without reference counts (`_nrt`) a slice costs no
# atomic operation, and compilation is quicker. Sums may be reordered; NaN and infinity are kept.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "_nrt": False,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
    "no_cfunc_wrapper": True,
}


def jit(function: F) -> F:
    """Compile on first call, and keep the result on disk."""
    if numba.config.DISABLE_JIT:
        return cast(F, _refuse)
    dispatcher = numba.njit(**_OPTIONS)(function)
    dispatcher._cache = DiskCache(function)  # where cache=True would put Numba's own
    return cast(F, dispatcher)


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
def floats_at(context: Any, address: Any) -> Any:
    """A pointer, which can be indexed but checks nothing."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(types.int64), emit


@jit
def squared(value: Any) -> Any:
    """``abs(value)**2``, with no square root."""
    return value.real**2 + value.imag**2
