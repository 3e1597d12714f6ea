"""A digest of everything that a compiled loop's machine code depends on in this package.

Numba copies a loop's callees into it, and freezes the global constants that it reads. So the digest
follows each global name in the loop's bytecode, to any depth. It covers the bytecode of the
functions and classes that it reaches, and the values of the constants. Comments, docstrings, line
numbers and code that no loop reaches do not count, so editing them recompiles nothing.

It reads the objects in memory and not the files, which an upgrade may replace under a running
process.
"""

import functools
import hashlib
from collections.abc import Callable
from types import CodeType, FunctionType, ModuleType
from typing import Any


def fingerprint(function: Callable[..., Any]) -> str:
    """Return the digest of a function and of all that it reaches."""
    digest, waiting, seen = hashlib.sha256(), list[Any]([function]), set[int]()
    while waiting:
        if id(item := waiting.pop()) not in seen:
            seen.add(id(item))
            text, reached = _describe(item)
            digest.update(text)
            waiting += reached
    return digest.hexdigest()


@functools.cache
def _describe(item: Any) -> tuple[bytes, list[Any]]:
    """Return a digest of one function or class, and the functions and classes that it uses."""
    reached: list[Any] = []
    if isinstance(item, type):
        members = {name: each for name, each in vars(item).items() if _is_ours(each)}
        facts = [getattr(item, "_fields", ()), getattr(item, "_field_defaults", {}), members]
    elif isinstance(item, FunctionType):
        cells = [cell.cell_contents for cell in item.__closure__ or ()]
        argument_types = [each for each in item.__annotations__.values() if _is_ours(each)]
        code = _code(item.__code__, item.__doc__)
        facts = [code, item.__defaults__, item.__kwdefaults__, cells, argument_types]
        facts += _globals_read(item), vars(item).get("compiled_with")  # as `jit.subroutine` sets it
    else:  # a wrapper, such as a Numba dispatcher or intrinsic
        facts = [getattr(item, "targetoptions", None), _wrapped(item)]
    return hashlib.sha256(_text(facts, reached).encode()).digest(), reached


def _wrapped(item: Any) -> Any:
    return getattr(item, "__dict__", {}).get("__wrapped__")


def _is_ours(item: Any) -> bool:
    """Return whether it is a function or a class of this package, or a wrapper around one."""
    module = getattr(item, "__module__", None) or ""
    is_code = isinstance(item, FunctionType | type) or _wrapped(item) is not None
    return is_code and module.partition(".")[0] == "hssop"


def _code(code: CodeType, docstring: str | None = None) -> list[Any]:
    constants = [
        _code(each) if isinstance(each, CodeType) else None if each is docstring else each
        for each in code.co_consts
    ]
    names = repr((code.co_names, code.co_varnames, code.co_freevars))
    return [code.co_code.hex(), names, constants]


def _names(code: CodeType) -> set[str]:
    inner = (_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)


def _globals_read(function: FunctionType) -> dict[str, Any]:
    """Return the globals that a function names, and the attributes that it names of our modules."""
    names, found = sorted(_names(function.__code__)), {}
    for name in names:
        if name in function.__globals__:
            found[name] = value = function.__globals__[name]
            if isinstance(value, ModuleType) and value.__name__.startswith("hssop."):
                found[name] = {each: vars(value)[each] for each in names if each in vars(value)}
    return found


def _text(value: Any, reached: list[Any]) -> str:
    """Write a value as text that is the same in every process, and list the code that it holds."""
    if value is None or isinstance(value, (str, int, float)):  # by far the commonest
        return repr(value)
    if isinstance(value, tuple | list):
        return f"[{', '.join([_text(each, reached) for each in value])}]"
    if isinstance(value, dict):
        return _text(list(value.items()), reached)
    if isinstance(value, set | frozenset):
        return repr(sorted(map(repr, value)))
    if isinstance(value, ModuleType):
        return value.__name__
    if callable(value) and hasattr(value, "__qualname__"):
        if _is_ours(value):
            reached.append(value)
        return f"{getattr(value, '__module__', '')}.{value.__qualname__}"
    return str(value)
