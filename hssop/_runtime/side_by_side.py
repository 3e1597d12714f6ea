"""Compile on a second core the loops that will be needed next.

Numba compiles under one lock, so that takes a second process. It runs a small problem, and leaves
its loops in the cache on disk. Whatever becomes of it, the caller gets the same results.
"""

import contextlib
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba

from hssop._runtime.threads import thread_limit

_once = threading.Lock()  # the first caller takes it for good


@contextlib.contextmanager
def compiling_beside(loop: Any, program: Callable[[], str]) -> Iterator[None]:
    """If a block is about to compile ``loop`` for the first time, run a Python ``program`` too.

    The block's end waits for that, for at most as long again, so that no process outlives the call.
    """
    if not _once.acquire(blocking=False) or (helper := _start(loop, program)) is None:
        yield
        return
    start = time.monotonic()
    try:
        yield
        with contextlib.suppress(subprocess.TimeoutExpired):
            helper.wait(time.monotonic() - start)
    finally:
        helper.kill()
        helper.wait()


def _start(loop: Any, program: Callable[[], str]) -> "subprocess.Popen[bytes] | None":
    # In a frozen or an embedded interpreter, the executable is the application itself.
    plain = Path(sys.executable or "").name.startswith("python")
    possible = plain and thread_limit() > 1 and not numba.config.DISABLE_JIT
    if possible and loop._cache.awaits_first_file():
        code = f"import gc, os\ngc.disable()\n{program()}\nos._exit(0)"
        streams = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.DEVNULL)
        options: dict[str, Any] = {"env": os.environ | {"PYTHONPATH": _path()}, **streams}
        with contextlib.suppress(OSError):
            return subprocess.Popen([sys.executable, "-P", "-c", code], **options)
    return None


def _path() -> str:
    """Return this process's search path, so that the other imports the same packages."""
    return os.pathsep.join(map(os.path.abspath, sys.path))
