"""Make a fork wait while other threads are in library code that a child could not take over.

A child inherits every lock as it stands, but not the threads that would release them.
"""

import contextlib
import os
import threading
import weakref

# A fork takes the first lock, so that no thread can join the set, and then every lock in the set.
_joining = threading.RLock()
_thread_locks: "weakref.WeakSet[threading.RLock]" = weakref.WeakSet()
_held_by_fork = contextlib.ExitStack()


class _ThisThread(threading.local):
    def __init__(self) -> None:
        self.lock = threading.RLock()
        with _joining:
            _thread_locks.add(self.lock)


_this_thread = _ThisThread()


def delaying_forks() -> contextlib.AbstractContextManager[object]:
    """Return a context that a fork waits for. Any number of threads may be in one at once.

    The block must not wait for another thread, which a fork may already have stopped.
    """
    return _this_thread.lock


def _before_fork() -> None:
    _held_by_fork.enter_context(_joining)
    for lock in list(_thread_locks):
        _held_by_fork.enter_context(lock)


def _after_fork() -> None:
    _held_by_fork.pop_all().close()  # emptied first, since the next fork may then begin


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork
    )
