"""The Cholesky factor of a positive definite Toeplitz or block Toeplitz matrix, as a matrix."""

from collections.abc import Iterable
from typing import NoReturn

import numpy as np
from scipy.linalg import LinAlgError

from hssop._dispatch import selector
from hssop._dispatch.plan import Algorithm, Declined, Step
from hssop._hss.factor.triangular import triangular_factor
from hssop._matrices.implicit import ImplicitMatrix
from hssop._matrices.matrix import Matrix
from hssop._matrices.toeplitz import ToeplitzMatrix
from hssop._matrices.tree import HasTree, TreeMatrix
from hssop._runtime.arrays import EPS, Array, adjoint
from hssop._runtime.blas import serial_blas
from hssop._runtime.errors import AccuracyWarning, CompressionError, log, warn
from hssop._runtime.memo import Memo
from hssop._runtime.norms import norm2, power_iteration
from hssop._runtime.probes import probe_vector
from hssop._solvers.factorization import FactoredMatrix, Factorization
from hssop._structures.accuracy import (
    SMALL_FORWARD_ERROR,
    Accuracy,
    Conditioning,
    Determinant,
    sign_of,
)
from hssop._structures.modified_hss import ModifiedHSS
from hssop._structures.selection import Selection
from hssop._toeplitz.block_cholesky import BlockSchurCholesky
from hssop._toeplitz.schur_cholesky import SchurCholesky

# The factor may miss its square by this many times rtol, as a solve's backward error may.
_LEEWAY = 10


class CholeskyFactor(ImplicitMatrix, FactoredMatrix, HasTree):
    """``alpha L``, or ``alpha Lᴴ`` if ``upper``, where ``L Lᴴ`` is the Toeplitz ``square``.

    All the multiples and adjoints of one factor keep their common work in one memo, ``common``.
    """

    def __init__(
        self, square: ToeplitzMatrix, common: Memo, alpha: complex = 1.0, upper: bool = False
    ) -> None:
        alpha = alpha if alpha.imag else alpha.real
        hermitian = not (alpha.imag or square.bandwidths[0])
        super().__init__(square.shape, np.result_type(square.dtype, alpha), hermitian)
        self._square, self._common, self._alpha, self._upper = square, common, alpha, upper

    def factorization(self) -> "_TriangularFactorization":
        return _TriangularFactorization(self)

    @property
    def is_accurate(self) -> bool:
        """Whether ``L Lᴴ`` reproduces the square to its tolerance."""
        return self._residual <= self._tolerance

    def checked(self, method: str) -> "CholeskyFactor":
        """Return the factor, after a warning in the name of ``method`` if it is not accurate."""
        if not self.is_accurate:
            rtol = self._square.accuracy.rtol
            warn(
                f"{method} reproduces the matrix to a relative error of {self._residual:.1e}, not "
                f"rtol={rtol:.3g}, since it is ill-conditioned (condition number "
                f"{self._square_condition:.0e}); add a nugget with add_diagonal",
                AccuracyWarning,
            )
        return self

    def reflection_coefficients(self) -> Array:
        assert isinstance(self._factor, SchurCholesky)
        coefficients: Array = self._factor.reflections.copy()
        self.conditioning.warn_if_ill_conditioned("the coefficients")
        return coefficients

    @property
    def _tolerance(self) -> float:
        return _LEEWAY * self._square.accuracy.rtol

    @property
    def _residual(self) -> float:
        """About the relative 2-norm of ``L Lᴴ`` less the square, or a bound below the tolerance."""
        square, factor = self._square, self._factor

        def difference(x: Array) -> Array:
            x = x / square.norm**0.5
            error = factor.matmat(factor.rmatmat(x)) - square.matmat(x)
            return np.asarray(error / square.norm**0.5)

        def measure() -> float:
            image = difference(probe_vector(self.n))
            if not (error := norm2(image)) <= self._tolerance:  # about the Frobenius norm
                error = power_iteration(difference, difference, image, 1)[0]
            log.debug("order %d: the Cholesky factor has a relative error of %.0e", self.n, error)
            return error

        return self._common.get("residual", measure)

    @property
    def _factor(self) -> SchurCholesky | BlockSchurCholesky:
        def factor() -> SchurCholesky | BlockSchurCholesky:
            if self._square.toeplitz:
                return SchurCholesky(self._square.first_columns[0])
            return BlockSchurCholesky(self._square.blocks()[0])

        return self._common.get("steps", factor)

    @property
    def _square_condition(self) -> float:
        """The square's condition number, within a small factor, once any channels are even."""
        factor, square = self._factor, self._square

        def estimate() -> float:
            norm, scales = square.norm, np.ones((1, 1))
            if not square.toeplitz and (both := square.channel_scales()) is not None:
                norm = square.with_scaled_channels(*both).norm
                scales = np.resize(both[0], (self.n, 1))
            maps = lambda z: factor.solve_adjoint(z) / scales, lambda y: factor.solve(y / scales)
            gain = power_iteration(*maps, maps[1](probe_vector(self.n)), 2)[0]
            return float((gain * norm**0.5) ** 2)

        return self._common.get("condition", estimate)

    @property
    def accuracy(self) -> Accuracy:
        norm, error, rtol = self._square.accuracy
        relative = (error / norm + 2 * EPS) * self._square_condition + self._residual
        return Accuracy(norm**0.5, relative * norm**0.5, rtol).scaled(self._alpha)

    @property
    def magnitude(self) -> float:
        return float(abs(self._alpha) * self._square.magnitude**0.5)

    def storage(self) -> Iterable[object]:
        return *super().storage(), self._square, self._common

    def matmat(self, x: Array) -> Array:
        return self._alpha * (self._factor.rmatmat if self._upper else self._factor.matmat)(x)

    def substitute(self, b: Array) -> Array:
        """Solve by forward or back substitution."""
        solve = self._factor.solve_adjoint if self._upper else self._factor.solve
        with np.errstate(all="ignore"):
            return solve(b) / self._alpha

    def entries(self, rows: Selection, columns: Array) -> Array:
        lags = rows.array()[:, None] - columns
        return np.where(lags > 0 if self._upper else lags < 0, 0, super().entries(rows, columns))

    def toarray(self) -> Array:
        L = self._factor.toarray()
        return self._alpha * (adjoint(L) if self._upper else L)

    def diagonal(self) -> Array:
        return np.asarray(self._alpha * self._factor.diagonal, self.dtype)

    def scaled(self, alpha: complex) -> Matrix:
        if not alpha * self._alpha:
            return self._square.scaled(0.0)
        return CholeskyFactor(self._square, self._common, alpha * self._alpha, self._upper)

    def adjoint(self) -> Matrix:
        return CholeskyFactor(self._square, self._common, self._alpha.conjugate(), not self._upper)

    def conjugate(self) -> Matrix:
        return CholeskyFactor(
            self._square.conjugate(), Memo(), self._alpha.conjugate(), self._upper
        )

    @property
    def conditioning(self) -> Conditioning:
        norm, error, _ = self._square.accuracy
        relative, condition = error / norm + 2 * EPS, self._factor.bound * norm**0.5
        if not condition < (SMALL_FORWARD_ERROR / relative) ** 0.5:
            condition = self._square_condition**0.5
        return Conditioning(condition, condition**2 * relative)

    def diagonal_product(self) -> Determinant:
        half_turns = self.n * float(np.angle(self._alpha)) / np.pi % 2
        logdet = float(np.log(np.abs(self.diagonal())).sum())
        return Determinant(sign_of(half_turns, real=self.dtype.kind != "c"), logdet)

    def as_tree(self, needed_by: str) -> TreeMatrix:
        square = self._square.as_tree(needed_by)  # it warns each time, if it must

        def attempt(step: Step) -> TreeMatrix:
            if step is Algorithm.DENSE:
                return self.as_one_leaf()
            try:
                with serial_blas():
                    hss = triangular_factor(square.data.hss)
            except LinAlgError:
                raise Declined("the square's tree is indefinite") from None
            norm, error, rtol = self.accuracy
            error *= max(1.0, square.accuracy.error / self._square.accuracy.error)
            hss = (hss.adjoint() if self._upper else hss).scaled(self._alpha)
            return TreeMatrix(ModifiedHSS(hss, self.hermitian), Accuracy(norm, error, rtol))

        def refuse() -> NoReturn:
            raise CompressionError(
                f"{needed_by} needs a tree of this Cholesky factor, but the matrix is so "
                "ill-conditioned that its tree is indefinite; add a nugget with add_diagonal"
            )

        plan = selector.tree_of_cholesky_factor(self.n)
        return self._memo.get("tree", lambda: plan.run(attempt, otherwise=refuse))


class _TriangularFactorization(Factorization[CholeskyFactor]):
    """A triangular matrix is its own factorization."""

    def solve(self, b: Array) -> Array:
        return self.matrix.substitute(b)

    @property
    def conditioning(self) -> Conditioning:
        return self.matrix.conditioning

    def determinant(self) -> Determinant:
        return self.matrix.diagonal_product()

    def inverse_diagonal(self) -> Array:
        return 1 / self.matrix.diagonal()
