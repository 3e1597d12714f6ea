"""The cache of compiled loops, in the folders that Numba chooses.

Numba's own cache is keyed on a function's file, so it misses a change to a callee in another file.
It also numbers its files through an index, which processes can race for. Here a file is named after
all that its machine code depends on, and it appears whole or not at all, so nothing needs a lock.
"""

import contextlib
import functools
import hashlib
import multiprocessing
import os
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, compiler
from numba.core.serialize import dumps

from hssop._runtime.errors import log
from hssop._runtime.fingerprint import fingerprint
from hssop._runtime.memo import lazy_property


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def _short_name(*parts: object) -> str:
    return _digest(repr(parts).encode()).hex()[:16]


# For each loop that others call by symbol, the function that defines the symbol. It must run before
# a caller of that loop is loaded.
BINDERS: dict[bytes, Callable[[], None]] = {}
# Why each loop that this process could not keep was lost, for `python -m hssop compile` to report.
UNSAVED: list[str] = []


class DiskCache:
    """The cache of one dispatcher. Whatever goes wrong with it costs only a compilation."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        interpreter = f"{sys.implementation.cache_tag}{getattr(sys, 'abiflags', '')}"
        self._prefix = f"{function.__module__}.{function.__name__}.{interpreter}"

    @lazy_property
    def _numba(self) -> Any:
        """Numba's own cache, for its choice of folder. It raises if none can be written."""
        return caching.CompileResultCacheImpl(self._function)

    @property
    def cache_path(self) -> str:
        return str(self._numba.locator.get_cache_path())

    def _folders(self) -> Iterator[str]:
        """Yield the folder that we write to, and then those that Numba passes over as read-only."""
        with contextlib.suppress(RuntimeError):
            yield self.cache_path
        locators = [caching.InTreeCacheLocator, caching.UserWideCacheLocator]
        for kind in [caching.UserProvidedCacheLocator] * bool(numba.config.CACHE_DIR) + locators:
            locator = kind(self._function, self._function.__code__.co_filename)
            if os.path.isdir(locator.get_cache_path()):
                try:
                    locator.ensure_cache_path()
                except OSError:
                    yield locator.get_cache_path()

    @lazy_property
    def _version(self) -> str:
        return _short_name(fingerprint(self._function), numba.__version__)

    def _name(self, signature: Any, codegen: Any) -> str:
        variant = _short_name(signature, codegen.magic_tuple(), numba.config.BOUNDSCHECK)
        return f"{self._prefix}.{self._version}.{variant}.nbc"

    def awaits_first_file(self) -> bool:
        """Return whether a folder can be written, and none has this loop for any types."""
        with contextlib.suppress(RuntimeError):
            pattern = f"{self._prefix}.{self._version}.*.nbc"
            folders = self.cache_path, *self._folders()
            return not any(any(Path(folder).glob(pattern)) for folder in folders)
        return False

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        for folder in self._folders():
            with contextlib.suppress(OSError):  # no such file
                path = Path(folder, self._name(signature, context.codegen()))
                data = path.read_bytes()
                if _digest(data[32:]) == data[:32]:  # a crash can leave a file cut short
                    _report("data loaded from", path)
                    for symbol, bind in BINDERS.items():
                        if symbol in data:
                            bind()
                    return compiler.CompileResult._rebuild(context, *pickle.loads(data[32:]))
        _announce()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            if self._numba.check_cachable(result):
                path = Path(self.cache_path, self._name(signature, result.codegen))
                self._remove_other_versions(path.parent)
                data = dumps(self._numba.reduce(result))
                _write_whole(path, _digest(data) + data)
                _report("data saved to", path)
        except (OSError, RuntimeError) as error:
            UNSAVED.append(str(error))
            log.debug("%s will be compiled again in the next process: %s", self._prefix, error)

    def _remove_other_versions(self, folder: Path) -> None:
        for path in folder.glob(f"{self._prefix}.*.nbc"):
            if self._version not in path.name:
                with contextlib.suppress(OSError):
                    path.unlink()


def _write_whole(path: Path, data: bytes) -> None:
    draft = path.with_name(f"{uuid.uuid4().hex}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(data)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _report(event: str, path: Path) -> None:
    if numba.config.DEBUG_CACHE:
        print(f"[cache] {event} {str(path)!r}")


@functools.cache
def _announce() -> None:
    """Say once why the call is slow: on standard error if a person waits, or else in the log."""
    message = "hssop is compiling its loops, which takes some seconds the first time."
    with contextlib.suppress(AttributeError, OSError, ValueError):  # stderr is missing or closed
        watched = "ipykernel" in sys.modules or sys.stderr.isatty()
        if watched and multiprocessing.parent_process() is None:
            print(message, file=sys.stderr, flush=True)
            return
    log.info(message)
