"""What the selector planned and what came of it, read from the data on the log's records."""

import contextlib
import inspect
import logging

from hssop._dispatch import selector


class Decisions(list):
    """Each step that was tried, in the order in which the attempts ended."""

    def used(self, task):
        return [each.step for each in self if each.task is task and each.declined is None]

    def algorithms(self, task):
        """Those used, with each iteration named by its preconditioner."""
        return [getattr(step, "by", step) for step in self.used(task)]

    def declined(self, task):
        return [each.step for each in self if each.task is task and each.declined is not None]


@contextlib.contextmanager
def decisions():
    """Collect the decisions that are made, on any thread, inside a block."""
    found, log = Decisions(), logging.getLogger("hssop")

    class Collector(logging.Handler):
        def emit(self, record):
            if hasattr(record, "decision"):
                found.append(record.decision)

    handler, level = Collector(), log.level
    log.addHandler(handler)
    log.setLevel(logging.DEBUG)
    try:
        yield found
    finally:
        log.setLevel(level)
        log.removeHandler(handler)


def set_threshold(monkeypatch, name, value):
    """Change it in every module of the selector that has it."""
    owners = [m for m in vars(selector).values() if inspect.ismodule(m) and hasattr(m, name)]
    assert owners
    for module in owners:
        monkeypatch.setattr(module, name, value)
