"""Numba's compiler, less the work that it would repeat or that our loops do not need.

By default Numba optimizes every function three times and makes machine code for it. It then does
all that again for the copy in each caller, at every depth. Here a subroutine stays as LLVM IR,
and only a loop that Python calls is optimized, once, together with all that it reaches.
"""

import gc
from collections.abc import Callable
from typing import Any

from numba.core import codegen, compiler
from numba.core.registry import cpu_target

# These passes serve array expressions, closures, `with` and literal unrolling. No loop has any.
_UNUSED = {
    "with_lifting", "inline_closure_likes", "make_function_op_code_to_jit_function",
    "inline_inlinables", "find_literally", "literal_unroll", "LiteralPropagation",
    "inline_overloads", "nopython_rewrites",
}  # fmt: skip


class _LoopLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    """The passes that it leaves out serve to prune reference counts, and we have none."""

    def add_linking_library(self, library: Any) -> None:
        """Keep each callee after all its callers, since the linker drops what is not yet used."""
        library._ensure_finalized()
        below = library._linking_libraries if isinstance(library, _SubroutineLibrary) else []
        if library not in self._linking_libraries:
            earlier = [each for each in self._linking_libraries if each not in below]
            self._linking_libraries: list[Any] = [*earlier, library, *below]

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _SubroutineLibrary(_LoopLibrary):
    def finalize(self) -> None:
        self._finalized = True


class LoopCompiler(compiler.Compiler):  # type: ignore[misc]
    """The ``pipeline_class`` of every loop."""

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [each for each in pipeline.passes if each[0].name() not in _UNUSED]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        state = self.state
        kind = _SubroutineLibrary if state.flags.no_compile else _LoopLibrary
        state.library = kind(state.targetctx.codegen(), function.__qualname__)
        state.library.enable_object_caching()
        # The compiler makes millions of objects that stay alive, and collecting would rescan them.
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


def compile_subroutine(
    function: Callable[..., Any], arguments: tuple[Any, ...], options: dict[str, Any]
) -> Any:
    """Return the result of compiling a function to LLVM IR, for some types of argument."""
    flags = compiler.Flags()
    cpu_target.options.parse_as_flags(flags, options)
    flags.no_compile = flags.no_cpython_wrapper = True
    contexts = cpu_target.typing_context, cpu_target.target_context
    return compiler.compile_extra(
        *contexts, function, arguments, None, flags, {}, pipeline_class=LoopCompiler
    )
