"""How every loop in the package is compiled by Numba."""

import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba import types
from numba.core.compiler_lock import global_compiler_lock

from hssop._runtime.cache import DiskCache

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

# A fork waits for any compilation to end, since the child would inherit the compiler's lock held.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )


def jit(function: F) -> F:
    """Compile a loop on its first call, and keep the result on disk."""
    if numba.config.DISABLE_JIT:
        return cast(F, _refuse)
    dispatcher = numba.njit(**_OPTIONS)(function)
    dispatcher._cache = DiskCache(function)  # where cache=True would put Numba's own
    return cast(F, dispatcher)


def subroutine(function: F, inline: bool = False) -> F:
    """Compile a loop that only other loops call. They keep it on disk as part of themselves.

    It is compiled once for each dtype, and not again for each constant or each layout of a matrix.
    Its sums keep their order, since a process may run any caller's copy of it.
    """
    if numba.config.DISABLE_JIT:
        return cast(F, _refuse)
    options = _OPTIONS | {"no_cpython_wrapper": True, "fastmath": {"contract", "nsz"}}
    dispatcher = numba.njit(**options | {"forceinline": inline})(function)
    resolve = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: resolve(tuple(map(_general, args)), kws)
    return cast(F, dispatcher)


def inlined(function: F) -> F:
    """Compile a `subroutine` into its callers, where passing its arguments would cost too much."""
    return subroutine(function, inline=True)


def _general(numba_type: Any) -> Any:
    """Widen an argument's type, so that calls with other constants or layouts share it."""
    if isinstance(numba_type, types.Array) and numba_type.ndim == 2:
        return numba_type.copy(layout="A")
    return types.unliteral(numba_type)


def _refuse(*arguments: Any) -> None:
    raise RuntimeError(
        "hssop cannot run with NUMBA_DISABLE_JIT set, since its loops are written partly in "
        "LLVM IR and have no plain Python form; unset it"
    )


@subroutine
def squared(value: Any) -> Any:
    """Return ``abs(value)**2``, without taking a square root."""
    return value.real**2 + value.imag**2
