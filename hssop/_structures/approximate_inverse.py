"""What each solver hands to iterative refinement."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hssop._runtime.arrays import Array, LinearMap
from hssop._structures.accuracy import Determinant

# An iteration: it solves for some columns until their residuals have shrunk by the given factor.
Reducer = Callable[[Array, float], Array]


class ApproximateInverse(NamedTuple):
    """A linear map near the inverse of a matrix, and what making it has revealed."""

    matmat: LinearMap
    memory: Sequence[object] = ()  # what it keeps, for `stored_bytes`
    determinant: Determinant | None = None  # of the matrix, if it can be trusted
    bound: float = np.inf  # on its 2-norm. With a finite one, it needs no test on a probe
    stable: bool = False  # whether it is known to be backward stable, and so needs no refinement
    definite: bool = False  # whether it has shown the matrix to be positive definite
    adjoint: LinearMap | None = None  # its own, if that comes at no cost
    reduce: Reducer | None = None  # if it is an iteration
    slowest: float = 0.5  # it is rejected unless each refinement multiplies the residual by less
    if_rejected: Callable[[], None] | None = None  # it may raise, to explain the failure

    @staticmethod
    def of_singular() -> "ApproximateInverse":
        """Stand in for the inverse of a matrix whose determinant is zero. Refinement rejects it."""
        return ApproximateInverse(np.zeros_like, (), Determinant(0.0, -np.inf))
