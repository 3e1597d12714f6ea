"""The package's exceptions, warnings and logger."""

import contextlib
import contextvars
import logging
import os
import sys
import warnings
from collections.abc import Iterator

import numpy as np

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep

log = logging.getLogger("hssop")
_muted = contextvars.ContextVar("muted", default=False)


class AccuracyWarning(UserWarning):
    """The operator is less accurate than ``rtol`` asked; ``error_estimate`` says how much."""


class CompressionError(np.linalg.LinAlgError):
    """The matrix has no HSS form of useful accuracy within ``max_rank``."""


class SolutionOverflowError(OverflowError, np.linalg.LinAlgError):
    """A solution is too large for float64, whether for its right-hand side or for its matrix."""


class OutOfRangeError(ValueError):
    """A kernel or a noise has a value that no matrix or no variance can have."""


class ParameterError(ValueError):
    """A number is outside the range that a function takes."""


class ShapeError(ValueError):
    """Vectors do not fit a matrix. ``mismatch`` says how, without any ``hint`` at the cause."""

    def __init__(self, mismatch: str, hint: str = "") -> None:
        super().__init__(mismatch + hint)
        self.mismatch = mismatch


class NormOverflowError(OutOfRangeError):
    """The entries of a matrix are finite, but its norm is not."""


class OperandError(TypeError, ValueError):
    """An operand or a kernel does not suit an operator, whether for its type or for its shape."""


@contextlib.contextmanager
def muted() -> Iterator[None]:
    """Drop our warnings for a block. `warnings.catch_warnings` would affect all threads."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first frame outside this package."""
    if _muted.get():
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
