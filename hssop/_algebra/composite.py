"""Matrices that are made of others: what sparse operands, expressions and chains share."""

import contextlib
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hssop._backend import Backend
from hssop._core.accuracy import ROUNDING, Accuracy
from hssop._core.errors import CompressionError
from hssop._core.form import Array

_SHARE = 0.25  # of the operands' error, which a level's recompression may drop
_ADDED = 2  # times that, as measured, for all the levels together


def tolerance(gross: Accuracy) -> float:
    """What recompression may drop, given the sum or the product of the operands' norms."""
    return _SHARE * max(min(gross.error, gross.rtol * gross.norm), ROUNDING * gross.norm)


def of_sum(terms: Sequence[Accuracy]) -> Accuracy:
    """Before any cancellation or recompression."""
    norms, errors, rtols = zip(*terms, strict=True)
    return _in_range(Accuracy(sum(norms), sum(errors), max(rtols)))


def of_product(factors: Sequence[Accuracy]) -> Accuracy:
    """Likewise, to first order."""
    norm, error, rtol = factors[0]
    for other in factors[1:]:
        error, norm = error * other.norm + other.error * norm, norm * other.norm
        rtol = max(rtol, other.rtol)
    return _in_range(Accuracy(norm, error, rtol))


def _in_range(gross: Accuracy) -> Accuracy:
    if not gross.norm < np.inf:
        raise overflow()
    return gross


def overflow() -> OverflowError:
    return OverflowError("the sum or product leaves the range of float64; scale its operands")


def recompressed(gross: Accuracy, norm: float) -> Accuracy:
    """Of a result with that norm. Norms are estimated from below, so it may exceed the gross."""
    understated = max(norm / gross.norm, 1.0) if gross.norm else 1.0
    return Accuracy(norm, understated * (gross.error + _ADDED * tolerance(gross)), gross.rtol)


def whole(backend: Backend) -> Accuracy:
    """With the norm of the matrix as it is: with its gaps and its diagonal."""
    return backend.accuracy._replace(norm=backend.norm)


class Composite(Backend):
    """Unless it says otherwise, it is the product of its `factors`, and applies them in turn."""

    def __init__(self, operands: Sequence[Backend], hermitian: bool, *values: complex) -> None:
        dtype = np.result_type(*(operand.dtype for operand in operands), *values)
        super().__init__(operands[0].n, dtype, hermitian)
        self.operands = tuple(operands)
        self.method = "fft" if any(operand.method == "fft" for operand in operands) else "hss"
        self._shared = all(operand.shared for operand in operands)
        self._span = max(operand.span for operand in operands)

    @property
    def factors(self) -> Sequence[Backend]:
        return self.operands

    @property
    def shared(self) -> bool:
        return self._shared

    @property
    def span(self) -> int:
        return self._span

    @property
    def gross(self) -> Accuracy:
        return of_product([whole(factor) for factor in self.factors])

    @property
    def accuracy(self) -> Accuracy:
        return self.memo.get("accuracy", lambda: recompressed(self.gross, self._estimate_norm()))

    def _estimate_norm(self) -> float:
        if self.shared:
            with contextlib.suppress(CompressionError):  # its trees do not nest
                return self._combined_norm()
        return self.probed_norm()

    @abstractmethod
    def _combined_norm(self) -> float:
        """In polylog time, if it is `shared`."""

    def arrays(self) -> Iterator[Array]:
        # A power reaches one operand by very many paths.
        waiting, seen = list[Any]([self]), dict[int, Any]()
        while waiting:
            if id(held := waiting.pop()) in seen:
                continue
            seen[id(held)] = held
            if isinstance(held, Composite):
                waiting += [*held.operands, *held.memo.values.copy().values()]
            elif isinstance(held, tuple | list):
                waiting += held
            elif isinstance(held, Backend):
                yield from held.arrays()
            elif isinstance(held, np.ndarray):
                yield held

    def times(self, x: Array) -> Array:
        dtype = np.result_type(self.dtype, x.dtype)
        for factor in reversed(self.factors):
            x = factor.times(x)
        return x.astype(dtype, copy=False)

    def times_chunked(self, x: Any, name: str, finite: bool) -> Any:
        for factor in reversed(self.factors):
            x, finite = factor.times_chunked(x, name, finite), False
        return x.astype(np.result_type(self.dtype, x.dtype))
