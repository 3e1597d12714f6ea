"""The solvers that use the operators' matrices: a tree, or the exact matrix by FFT."""

from typing import NoReturn, Self

import numpy as np

from hssop._dispatch import selector
from hssop._dispatch.plan import Algorithm, Declined, Step
from hssop._gp.band_variances import variances_in_windows
from hssop._gp.gap_variances import variances_by_capacitance
from hssop._gp.model import Model, no_covariance
from hssop._gp.shifting import variances_by_shifting
from hssop._gp.solver import CovarianceSolver, Posterior, Solution
from hssop._hss.factor.conditional import conditional_variances
from hssop._matrices.matrix import Matrix
from hssop._matrices.toeplitz import ToeplitzMatrix
from hssop._matrices.tree import TreeMatrix
from hssop._native.elimination.cholesky_queue import NotDefiniteError
from hssop._runtime.arrays import Array
from hssop._runtime.blas import serial_blas
from hssop._runtime.memo import lazy_property
from hssop._solvers.factorize import factorize
from hssop._solvers.modified_toeplitz import ModifiedToeplitzFactorization
from hssop._structures.accuracy import Conditioning
from hssop._structures.modification import Modification
from hssop._structures.modified_hss import ModifiedHSS
from hssop._toeplitz.capacitance import Capacitance


class _MatrixSolver(CovarianceSolver):
    def __init__(self, model: Model, signal: Matrix) -> None:
        super().__init__(model)
        self._signal, self._factorization = signal, factorize(model.covariance(signal))

    @property
    def conditioning(self) -> Conditioning:
        return self._factorization.conditioning

    def is_definite(self) -> bool:
        return self._factorization.is_definite()

    def checked(self) -> Self:
        """Return the solver, or raise unless the covariance is numerically positive definite."""
        if not self.is_definite() or self.conditioning.singular:
            raise no_covariance()
        return self

    def solve(self, b: Array) -> Solution:
        factorization = self._factorization
        weights, logdet = factorization.solve(b), factorization.determinant().logdet
        return Solution(weights, logdet, self._signal.matmat, self.conditioning)

    def _mean(self, y: Array) -> Array:
        weights = self._factorization.solve(y)
        return self._signal.matmat(self._model.scatter(weights, 0.0))


class TreeSolver(_MatrixSolver):
    """It takes O(n), and finds all the variances in one pass up the tree and one down."""

    _signal: TreeMatrix

    def __init__(self, model: Model, signal: TreeMatrix) -> None:
        super().__init__(model, signal)
        self.tree = signal

    def posterior(self, y: Array, noise: Array) -> Posterior:
        model, mean, conditioning = self._model, self._mean(y), self.conditioning
        del self._factorization  # the variances need none of its memory
        modification = Modification(model.keep, np.full(model.size, model.noise))
        observed = ModifiedHSS(self._signal.data.hss, True, modification)
        try:
            with serial_blas():
                variance = conditional_variances(observed, self._signal.norm)
        except NotDefiniteError:
            raise no_covariance() from None
        return Posterior(mean, variance, conditioning)


class FFTSolver(_MatrixSolver):
    """It has the exact matrix, and finds the variances by the plan of `selector.variances`."""

    _signal: ToeplitzMatrix

    def factor_directly(self) -> None:
        self._factorization.factor_directly()

    @property
    def capacitance(self) -> Capacitance | None:
        if isinstance(self._factorization, ModifiedToeplitzFactorization):
            return self._factorization.known_capacitance
        return None

    @lazy_property
    def pattern(self) -> selector.Pattern:
        if isinstance(self._factorization, ModifiedToeplitzFactorization):
            return self._factorization.pattern
        return self._model.pattern(self._signal.bandwidths[0])

    def posterior(self, y: Array, noise: Array) -> Posterior:
        model, signal, observed = self._model, self._signal, self._factorization

        def attempt(step: Step) -> Array:
            if step is Algorithm.BANDED:
                return variances_in_windows(model, signal.band[0])
            if step is Algorithm.SHIFTING:
                return variances_by_shifting(model, signal, observed, noise)
            if not isinstance(observed, ModifiedToeplitzFactorization):
                raise Declined("there are no gaps, or the matrix had to be rescaled")
            observed.factor_directly()
            return variances_by_capacitance(model, signal, observed)

        def give_up() -> NoReturn:
            raise Declined("no method finds the variances accurately, in the time and the memory")

        variance = selector.variances(self.pattern, model.prediction(noise)).run(attempt, give_up)
        return Posterior(self._mean(y), variance, self.conditioning)
