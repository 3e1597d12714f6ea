"""The thread policy: one pool for our loops, and one thread for BLAS while we factor.

Numba's own ``prange`` is not fork-safe under OpenMP and aborts on concurrent calls under its
workqueue layer, so loops release the GIL and run on a pool that is remade after a fork.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import numba
import scipy.linalg  # noqa: F401 (loads SciPy's BLAS before the controller looks for it)
from threadpoolctl import ThreadpoolController

T = TypeVar("T")


class _Process:
    """The state that a forked child must not inherit."""

    def __init__(self) -> None:
        self.pool = ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, "hssop")
        self.lock = threading.Lock()
        self.blas_users: set[object] = set()
        self.blas_limit: Any = None


_process = _Process()


def _after_fork() -> None:
    global _process
    if _process.blas_limit is not None:
        _process.blas_limit.restore_original_limits()
    _process = _Process()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def thread_limit() -> int:
    """The threads one call may use, under ``NUMBA_NUM_THREADS`` and the CPU affinity."""
    limit: int = numba.config.NUMBA_NUM_THREADS
    if hasattr(os, "sched_getaffinity"):
        return min(limit, len(os.sched_getaffinity(0)))
    return limit


def run_on_threads(task: Callable[[], None], most: int) -> None:
    """Run ``task`` on up to ``most`` threads at once, this one included.

    The copies must share their work through a common queue, so that any one can finish it all.
    """
    helpers: list[Future[None]] = []
    if most > 1:
        with contextlib.suppress(RuntimeError):  # no new threads, as at interpreter exit
            for _ in range(min(most, thread_limit()) - 1):
                helpers.append(_process.pool.submit(task))
    try:
        task()
    finally:
        running = [helper for helper in helpers if not helper.cancel()]
    for helper in running:
        helper.result()


def start_in_background(function: Callable[[], T]) -> Callable[[], T]:
    """Start ``function`` on a spare thread. The result waits for it, or runs it if none is."""
    future: Future[T] | None = None
    if thread_limit() > 1:
        with contextlib.suppress(RuntimeError):
            future = _process.pool.submit(function)
    return functools.cache(
        lambda: function() if future is None or future.cancel() else future.result()
    )


def for_each(function: Callable[[T], None], items: Sequence[T]) -> None:
    """Call ``function`` on each item, on all threads. The first error stops the rest."""
    queue = list(reversed(items))

    def drain() -> None:
        try:
            while True:
                try:
                    item = queue.pop()
                except IndexError:
                    return
                function(item)
        finally:
            queue.clear()

    run_on_threads(drain, len(items))


@functools.cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread: on small blocks its threads cost five to ten times the work.

    The setting is process-wide, so the last user to leave restores it.
    """
    state, token = _process, object()
    try:
        with state.lock:
            state.blas_users.add(token)
            if state.blas_limit is None:
                state.blas_limit = _blas().limit(limits=1)
        yield
    finally:
        with state.lock:
            state.blas_users.discard(token)
            if not state.blas_users and state.blas_limit is not None:
                state.blas_limit.restore_original_limits()
                state.blas_limit = None


class Memo:
    """Values computed once, whichever thread asks first. Pickles and copies start empty."""

    def __init__(self) -> None:
        self.values: dict[object, Any] = {}
        self._locks: dict[int, threading.RLock] = {}

    def get(self, key: object, compute: Callable[[], T]) -> T:
        if key not in self.values:
            # One lock to a process: a fork may copy a lock that another thread holds.
            with self._locks.setdefault(os.getpid(), threading.RLock()):
                if key not in self.values:
                    self.values[key] = compute()
        value: T = self.values[key]
        return value

    def __reduce__(self) -> tuple[type["Memo"], tuple[()]]:
        return Memo, ()
