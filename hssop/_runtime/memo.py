"""Results that an object computes on first use and then keeps, and the memory that they take."""

import os
import threading
from collections.abc import Callable, Iterable
from typing import Any, Generic, TypeVar

import numpy as np

T = TypeVar("T")


class Memo:
    """Values that are computed once, by whichever thread asks first.

    A memo is private to one class, which alone knows its keys. Pickles and copies start empty.
    """

    def __init__(self) -> None:
        self._values: dict[object, Any] = {}
        self._locks: dict[tuple[int, object], threading.RLock] = {}

    def get(self, key: object, compute: Callable[[], T]) -> T:
        """Return the value for ``key``, and compute it first if there is none yet."""
        if key not in self._values:
            # Each process has its own locks, since a fork may copy one that a thread has taken.
            with self._locks.setdefault((os.getpid(), key), threading.RLock()):
                if key not in self._values:
                    self._values[key] = compute()
        value: T = self._values[key]
        return value

    def peek(self, key: object) -> Any:
        """Return the value for ``key``, or None if there is none yet."""
        return self._values.get(key)

    def put(self, key: object, value: object) -> None:
        """Keep a value that came as the by-product of another."""
        self._values[key] = value

    def pop(self, key: object) -> Any:
        """Remove and return a value that was `put`, or return None."""
        return self._values.pop(key, None)

    def storage(self) -> Iterable[object]:
        return self._values.copy().values()

    def __reduce__(self) -> tuple[type["Memo"], tuple[()]]:
        return Memo, ()


class lazy_property(Generic[T]):
    """A property that is computed on first use. Threads that race for it may each compute it.

    On Python 3.11, `functools.cached_property` takes one lock for all instances. A process that is
    forked while another thread has that lock would wait for it forever.
    """

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: object, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value: T = vars(instance).setdefault(self._compute.__name__, self._compute(instance))
        return value


def stored_bytes(*owners: object) -> int:
    """Count the bytes of the arrays that some objects keep, each array once.

    An object lists what it keeps in a method ``storage``: arrays, tuples, and other such objects.
    The search does not recurse, since an expression may be very deep.
    """
    waiting, seen, total = list(owners), dict[int, object](), 0
    while waiting:
        item = waiting.pop()
        if isinstance(item, np.ndarray) and isinstance(item.base, np.ndarray):
            item = item.base
        if id(item) in seen:
            continue
        seen[id(item)] = item
        if isinstance(item, np.ndarray):
            total += item.nbytes
        elif hasattr(item, "storage"):
            waiting += item.storage()
        elif isinstance(item, tuple | list):
            waiting += item
    return total
