"""Progress bars for long work, which tqdm shows in a terminal or a notebook and nowhere else.

A block of work opens a meter. Whatever it calls, on any of our threads, reports to that meter by
`advance`. This is also where a thread that helps the block stops once the block has been left, as
it is after Ctrl-C.
"""

import contextlib
import functools
import itertools
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

# Work that ends within this many seconds gets no bar, and does not import tqdm.
DELAY = 1.0

_local = threading.local()


class AbandonedError(Exception):
    """The call that this thread was helping has ended."""


class Meter:
    """The share of some work that is done. ``total`` is an estimate, and may be passed.

    A meter that is ``hidden`` shows no bar, and nor do those that are opened under it.
    """

    def __init__(self, what: str, total: float, hidden: bool = False) -> None:
        self.hidden = hidden
        self._what, self._total, self._done = what, total or 1.0, 0.0
        self._due, self._lock, self._closed = time.monotonic() + DELAY, threading.Lock(), False
        self._bar: Any = None

    def advance(self, amount: float, at_least: float = 0.0) -> None:
        """Count an ``amount`` of the total, or note that ``at_least`` some share of it is done."""
        with self._lock:
            if self._closed:
                raise AbandonedError
            self._done = max(self._done + amount / self._total, at_least)
            percent = min(100 * self._done, 99.0)
            if self._bar is not None:
                self._bar.update(percent - self._bar.n)
            elif time.monotonic() >= self._due and not self.hidden:
                from tqdm.auto import tqdm

                self._bar = tqdm(
                    desc=f"hssop: {self._what}", total=100, initial=percent, leave=False,
                    disable=None, miniters=0, bar_format="{l_bar}{bar}| {remaining} left",
                )  # fmt: skip

    def close(self) -> None:
        with self._lock:
            self._closed = True
            if self._bar is not None:
                self._bar.close()


def current() -> Meter | None:
    return getattr(_local, "meter", None)


@contextlib.contextmanager
def reporting_to(meter: Meter | None) -> Iterator[None]:
    before, _local.meter = current(), meter
    try:
        yield
    finally:
        _local.meter = before


@contextlib.contextmanager
def shown(what: str, total: float = math.inf) -> Iterator[None]:
    """Show the progress of a block, whose calls to `advance` will add up to about ``total``.

    With no total, only its calls to `reach` count.
    """
    hidden = (outer := current()) is not None and outer.hidden
    with contextlib.closing(Meter(what, total, hidden)) as meter, reporting_to(meter):
        yield


@contextlib.contextmanager
def counted(what: str, unit: str, show: bool | None) -> Iterator[Callable[[str], None]]:
    """Show a count of steps whose number is not known. Yield what counts one, given a remark.

    With ``show`` true the bar appears at once and anywhere. With it false the block has no bar of
    any kind.
    """
    if show is False:
        with reporting_to(Meter(what, math.inf, hidden=True)):
            yield lambda remark: None
        return
    due, steps = time.monotonic() + DELAY, itertools.count(1)
    with contextlib.ExitStack() as stack:

        @functools.cache
        def bar() -> Any:
            from tqdm.auto import tqdm

            options: Any = {} if show else {"disable": None, "leave": False}
            return stack.enter_context(tqdm(desc=f"hssop: {what}", unit=f" {unit}", **options))

        def count(remark: str) -> None:
            done = next(steps)
            if show or time.monotonic() >= due:
                bar().set_postfix_str(remark, refresh=False)
                bar().update(done - bar().n)

        if show:
            bar()
        yield count


def advance(amount: float) -> None:
    if (meter := current()) is not None:
        meter.advance(amount)


def reach(share: float) -> None:
    if (meter := current()) is not None:
        meter.advance(0.0, share)
