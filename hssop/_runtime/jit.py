"""How every loop in the package is compiled by Numba."""

import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.imputils import lower_builtin
from numba.core.typing.templates import AbstractTemplate, infer_global

from hssop._runtime.cache import DiskCache
from hssop._runtime.compiler import LoopCompiler, compile_subroutine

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
    dispatcher = numba.njit(**_OPTIONS, pipeline_class=LoopCompiler)(function)
    dispatcher._cache = DiskCache(function)  # where cache=True would put Numba's own
    return cast(F, dispatcher)


def jit_for(*signatures: tuple[Any, ...]) -> Callable[[F], F]:
    """Do as `jit`, for just these types of argument. Any others are converted to them."""

    def decorate(function: F) -> F:
        dispatcher: Any = jit(function)

        @global_compiler_lock  # type: ignore[untyped-decorator]
        def compile_all(*arguments: Any) -> Any:
            if dispatcher._can_compile:
                for signature in signatures:
                    dispatcher.compile(signature)
                dispatcher.disable_compile()
            return dispatcher

        dispatcher._compile_for_args = compile_all
        return cast(F, dispatcher)

    return decorate


def subroutine(function: F, inline: bool = False) -> F:
    """Compile a loop that only other loops call. They keep it on disk as part of themselves.

    It is compiled once for each dtype, and not again for each constant or each layout of a matrix.
    Its sums keep their order, since a process may run any caller's copy of it.
    """
    options = _OPTIONS | {"fastmath": {"contract", "nsz"}, "forceinline": inline}
    versions: dict[tuple[Any, ...], Any] = {}

    def signature_for(template: Any, arguments: Any, keywords: Any) -> Any:
        if (general := tuple(map(_general, arguments))) not in versions:
            versions[general] = compile_subroutine(function, general, options)
        return versions[general].signature

    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        compiled = versions[signature.args]
        context.add_linking_libs([compiled.library])
        return context.call_internal(builder, compiled.fndesc, signature, values)

    template = type(
        function.__name__, (AbstractTemplate,), {"key": function, "generic": signature_for}
    )
    infer_global(function, types.Function(template))
    lower_builtin(function, types.VarArg(types.Any))(call)
    vars(function)["compiled_with"] = options, _general, LoopCompiler  # for its fingerprint
    return function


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
