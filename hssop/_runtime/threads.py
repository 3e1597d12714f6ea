"""The thread policy: one pool for our loops, under the limits of Numba and of the machine.

Numba's own ``prange`` is not fork-safe under OpenMP and aborts on concurrent calls under its
workqueue layer, so loops release the GIL and run on a pool that is remade after a fork.
"""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numba

from hssop._runtime import blas, machine, progress

T = TypeVar("T")
R = TypeVar("R")

_IN_CACHE = 1 << 17  # entries of a stack that are worked on together

_SUBNORMAL = 5e-324

# A new thread inherits whether subnormal numbers are flushed to zero, as they are in a callback
# from JAX. So callers that flush them have a pool of their own, the second, which starts no thread
# until it is used.
_pools: list[ThreadPoolExecutor]
_local = threading.local()  # a `limit` for one call, which the threads that help it share


def _make_pools() -> None:
    global _pools
    _pools = [ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, "hssop") for _ in range(2)]


_make_pools()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_make_pools)


def thread_limit() -> int:
    """Return how many threads one call from this thread may use."""
    return getattr(_local, "limit", 0) or min(_numba_limit(), machine.cores())


@contextlib.contextmanager
def limited_to(threads: int) -> Iterator[None]:
    """Lower this thread's limit for a while."""
    before, _local.limit = getattr(_local, "limit", 0), min(threads, thread_limit())
    try:
        yield
    finally:
        _local.limit = before


def _numba_limit() -> int:
    try:
        numba.threading_layer()
    except ValueError:  # nobody has called set_num_threads, and asking would start Numba's threads
        return int(numba.config.NUMBA_NUM_THREADS)
    return int(numba.get_num_threads())


def _submit(task: Callable[[], T], limit: int) -> Future[T]:
    """Run ``task`` on the pool, under the caller's limits on threads and with its progress bar."""
    serial, meter = blas.is_serial(), progress.current()

    def run() -> T:
        _local.limit = limit
        on_blas = blas.serial_blas(helping=True) if serial else contextlib.nullcontext()
        with on_blas, progress.reporting_to(meter):
            return task()

    return _pools[2 * _SUBNORMAL == 0].submit(run)


@contextlib.contextmanager
def _helpers(task: Callable[[], T], most: int) -> Iterator[list[Future[T]]]:
    """Offer ``task`` to up to ``most`` spare threads for the length of a block.

    When the block ends, the offers that no thread has taken are cancelled, and the others are
    waited for, so that a call which raises leaves no work running. Only Ctrl-C does not wait.
    """
    helpers: list[Future[T]] = []
    limit, interrupted = thread_limit(), False
    try:
        with contextlib.suppress(RuntimeError):  # no new threads, as at interpreter exit
            for _ in range(min(most, limit - 1)):
                helpers.append(_submit(task, limit))
        yield helpers
    except KeyboardInterrupt:
        interrupted = True
        raise
    finally:
        running = [helper for helper in helpers if not helper.cancel()]
        if not interrupted:
            for helper in running:
                helper.exception()  # waits, and leaves the error to whoever asks for the result


def run_on_threads(task: Callable[[], None], most: int) -> None:
    """Run ``task`` on up to ``most`` threads at once, this one included.

    The copies must share their work through a common queue, so that any one can finish it all.
    """
    if most <= 1:
        task()
        return
    with _helpers(task, most - 1) as helpers:
        task()
    for helper in helpers:
        if not helper.cancelled():
            helper.result()


@contextlib.contextmanager
def in_background(function: Callable[[], T]) -> Iterator[Callable[[], T]]:
    """Run ``function`` on a spare thread during a block, and yield a function for its result.

    That function waits for the thread, or does the work itself if no thread has begun it.
    """
    with _helpers(function, 1) as helpers:
        yield lambda: helpers[0].result() if helpers and not helpers[0].cancel() else function()


def interruptibly(function: Callable[[], T]) -> T:
    """Call a function that stays in compiled code for seconds, so that Ctrl-C need not wait for it.

    The main thread leaves it to the pool. After Ctrl-C it runs to its end there, and is ignored.
    """
    if threading.current_thread() is threading.main_thread():
        try:
            future = _submit(function, thread_limit())
        except RuntimeError:  # no new threads, as at interpreter exit
            return function()
        return future.result()
    return function()


def for_each(function: Callable[[T], object], items: Sequence[T]) -> None:
    """Call ``function`` on each item, on all threads. The first error stops the rest."""
    if len(items) == 1:
        function(items[0])
        return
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


def map_with_blas(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Return ``function`` of each item, for work that is nearly all in SciPy's BLAS.

    If there are items for all threads, each thread takes whole ones with serial BLAS. Otherwise
    they are taken in turn, and BLAS keeps its own threads.
    """
    if len(items) < max(thread_limit(), 2):
        return [function(item) for item in items]
    results: dict[int, R] = {}
    with blas.serial_blas():
        for_each(lambda i: results.__setitem__(i, function(items[i])), range(len(items)))
    return [results[i] for i in range(len(items))]


def in_slices(count: int, entries: int, function: Callable[[slice], None]) -> None:
    """Call ``function``, on all threads, for slices that cover a stack of ``count`` matrices.

    Each matrix has that many ``entries``, and each slice fits in the cache.
    """
    step = max(1, _IN_CACHE // max(entries, 1))
    for_each(function, [slice(at, min(at + step, count)) for at in range(0, count, step)])
