"""What all matrices that are made of others share, and how errors add up in their sums and
products.

The *worst case* of a result is its `Accuracy` if nothing cancels, so that norms add or multiply.
"""

import contextlib
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hssop._matrices.matrix import Matrix
from hssop._runtime.arrays import Array
from hssop._runtime.errors import CompressionError
from hssop._runtime.nesting import Nested
from hssop._structures.accuracy import MIN_RTOL, Accuracy

# Each level's recompression may drop this fraction of the operands' error.
_SHARE = 0.25
# All the levels together then drop this many times as much, as measured.
_ADDED = 2


def recompression_tolerance(worst_case: Accuracy) -> float:
    """Return the error that recompression may add to a result with this worst case."""
    return _SHARE * max(
        min(worst_case.error, worst_case.rtol * worst_case.norm), MIN_RTOL * worst_case.norm
    )


def worst_case_of_sum(terms: Sequence[Accuracy]) -> Accuracy:
    """Return the worst case of a sum."""
    norms, errors, rtols = zip(*terms, strict=True)
    return _in_range(Accuracy(sum(norms), sum(errors), max(rtols)))


def worst_case_of_product(factors: Sequence[Accuracy]) -> Accuracy:
    """Return the worst case of a product, to first order."""
    norm, error, rtol = factors[0]
    for other in factors[1:]:
        error, norm = error * other.norm + other.error * norm, norm * other.norm
        rtol = max(rtol, other.rtol)
    return _in_range(Accuracy(norm, error, rtol))


def _in_range(worst_case: Accuracy) -> Accuracy:
    if not worst_case.norm < np.inf:
        raise range_error()
    return worst_case


def range_error() -> OverflowError:
    return OverflowError("the sum or product leaves the range of float64; scale its operands")


def accuracy_after_recompression(worst_case: Accuracy, norm: float) -> Accuracy:
    """Return the accuracy of a recompressed result that has this ``norm``.

    Norms are estimated from below, so it may exceed that of the worst case.
    """
    understated = max(norm / worst_case.norm, 1.0) if worst_case.norm else 1.0
    return Accuracy(
        norm,
        understated * (worst_case.error + _ADDED * recompression_tolerance(worst_case)),
        worst_case.rtol,
    )


def accuracy_as_modified(matrix: Matrix) -> Accuracy:
    """Return a matrix's accuracy, with a norm that counts its gaps and its added diagonal."""
    return matrix.accuracy._replace(norm=matrix.norm)


class DerivativeTerm(NamedTuple):
    """``alpha`` times the derivative of ``part``, between the factors on its left and its right."""

    alpha: complex
    left: tuple[Matrix, ...]
    part: Matrix
    right: Matrix | None


class Composite(Matrix, Nested):
    """A matrix of ``operands``. By default it is the product of its `factors`, applied in turn."""

    def __init__(self, operands: Sequence[Matrix], hermitian: bool, *values: complex) -> None:
        dtype = np.result_type(*(operand.dtype for operand in operands), *values)
        super().__init__(operands[0].shape, dtype, hermitian)
        self._made_from(operands)
        self.operands = tuple(operands)
        self.method = "fft" if any(operand.method == "fft" for operand in operands) else "hss"
        self.on_grid = any(operand.on_grid for operand in operands)
        self.treeless = any(operand.treeless for operand in operands)
        self._level_shared = all(operand.level_shared for operand in operands)
        self._full_order = max(operand.full_order for operand in operands)

    @property
    def factors(self) -> Sequence[Matrix]:
        return self.operands

    @property
    def level_shared(self) -> bool:
        return self._level_shared

    @property
    def full_order(self) -> int:
        return self._full_order

    @property
    def worst_case(self) -> Accuracy:
        return worst_case_of_product([accuracy_as_modified(factor) for factor in self.factors])

    @property
    def accuracy(self) -> Accuracy:
        return self._memo.get(
            "accuracy", lambda: accuracy_after_recompression(self.worst_case, self._estimate_norm())
        )

    def _estimate_norm(self) -> float:
        if self.level_shared:
            with contextlib.suppress(CompressionError):  # its trees do not nest
                return self._evaluated_norm()
        return self.probed_norm()

    @abstractmethod
    def _evaluated_norm(self) -> float:
        """Return the norm of the evaluated result, in polylog time if it is level-shared."""

    def derivative(self) -> list[DerivativeTerm]:
        """Return how it changes with its operands, or nothing if it counts as an operand itself."""
        return []

    def storage(self) -> Iterable[object]:
        return *super().storage(), self.operands

    def matmat(self, x: Array) -> Array:
        return multiply_in_turn(self.factors, x, self.dtype)


def multiply_in_turn(factors: Sequence[Matrix], x: Array, dtype: np.dtype[Any]) -> Array:
    """Multiply ``x`` by a product of factors that has this dtype."""
    dtype = np.result_type(dtype, x.dtype)
    for factor in reversed(factors):
        x = factor.matmat(x)
    return x.astype(dtype, copy=False)
