"""The square root of a positive definite Toeplitz matrix: its Cholesky factor."""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import LinAlgError

from hssop._backend import Backend
from hssop._core.accuracy import (
    ASSURED,
    SINGULAR,
    Accuracy,
    Conditioning,
    Determinant,
    not_definite,
)
from hssop._core.blas import serial_blas
from hssop._core.errors import AccuracyWarning, CompressionError, log, warn
from hssop._core.form import EPS, Array, adjoint
from hssop._core.matrix import Matrix
from hssop._core.noise import fixed_noise
from hssop._core.norm import norm2, power_iteration
from hssop._core.selection import Selection
from hssop._factor.factors import sign_of
from hssop._factor.triangular import cholesky_form
from hssop._fft.cholesky import Cholesky
from hssop._fft.implicit import Implicit
from hssop._fft.stable import QUICKLY_DENSE
from hssop._tree import Tree

if TYPE_CHECKING:
    from hssop._fft.toeplitz import Toeplitz

_LEEWAY = 10  # times rtol, as for a solve's backward error


class Root(Implicit):
    """``alpha L``, or ``alpha Lᴴ`` if ``upper``, where ``L Lᴴ`` is the Toeplitz ``square``."""

    def __init__(
        self, square: Implicit, column: Array, alpha: complex = 1.0, upper: bool = False
    ) -> None:
        alpha = alpha if alpha.imag else alpha.real
        hermitian = not (alpha.imag or column[1:].any())
        super().__init__(square.n, np.result_type(square.dtype, alpha), hermitian)
        self._square, self._column, self._alpha, self._upper = square, column, alpha, upper

    @staticmethod
    def of(square: "Toeplitz") -> Backend:
        """The recursion's factor if it checks out; else a stable one; else that, with a warning."""
        root = square.triangle()
        if not root.conditioning.condition**2 < SINGULAR:
            raise not_definite()
        if root._residual <= root._tolerance:
            return root
        if square.n <= QUICKLY_DENSE:
            return square.as_one_leaf().root()
        if square.has_accurate_tree():
            with contextlib.suppress(LinAlgError):  # the tree's error has made it indefinite
                return square.tree("sqrt_factor").root()
        return root.checked("sqrt_factor")

    def checked(self, method: str) -> "Root":
        """Itself, after a warning if it misses the tolerance."""
        if not self._residual <= self._tolerance:
            rtol = self._square.accuracy.rtol
            warn(
                f"{method} reproduces the matrix to a relative error of {self._residual:.1e}, not "
                f"rtol={rtol:.3g}, since it is ill-conditioned (condition number "
                f"{self._square_condition:.0e}); add a nugget with add_diagonal",
                AccuracyWarning,
            )
        return self

    def reflection_coefficients(self) -> Array:
        coefficients: Array = self._factor.reflections.copy()
        self.conditioning.warn_if_doubtful("the coefficients")
        return coefficients

    @property
    def _tolerance(self) -> float:
        return _LEEWAY * self._square.accuracy.rtol

    @property
    def _residual(self) -> float:
        """About the 2-norm of ``L Lᴴ`` less the square, relative to it; or a bound that will do."""
        square, factor = self._square, self._factor

        def difference(x: Array) -> Array:
            x = x / square.norm**0.5
            error = factor.times(factor.adjoint_times(x)) - square.times(x)
            return np.asarray(error / square.norm**0.5)

        def measure() -> float:
            image = difference(fixed_noise(self.n))
            if not (error := norm2(image)) <= self._tolerance:  # about the Frobenius norm
                error = power_iteration(difference, difference, image, 1)[0]
            log.debug("order %d: the recursion's Cholesky factor is off by %.0e", self.n, error)
            return error

        return square.memo.get("root's residual", measure)

    @property
    def _factor(self) -> Cholesky:
        return self._square.memo.get("cholesky", lambda: Cholesky(self._column))

    @property
    def _square_condition(self) -> float:
        """Within a small factor."""
        factor = self._factor

        def estimate() -> float:
            image = factor.solve(fixed_noise(self.n))
            gain = power_iteration(factor.solve_adjoint, factor.solve, image, 2)[0]
            return float((gain * self._square.norm**0.5) ** 2)

        return self._square.memo.get("condition by the root", estimate)

    @property
    def accuracy(self) -> Accuracy:
        norm, error, rtol = self._square.accuracy
        relative = (error / norm + 2 * EPS) * self._square_condition + self._residual
        return Accuracy(norm**0.5, relative * norm**0.5, rtol).scaled(self._alpha)

    @property
    def magnitude(self) -> float:
        return float(abs(self._alpha) * self._square.magnitude**0.5)

    def arrays(self) -> Iterator[Array]:
        yield from super().arrays()
        yield from self._square.arrays()

    def times(self, x: Array) -> Array:
        return self._alpha * (self._factor.adjoint_times if self._upper else self._factor.times)(x)

    def solve(self, b: Array) -> Array:
        with np.errstate(all="ignore"):
            return (self._factor.solve_adjoint if self._upper else self._factor.solve)(
                b
            ) / self._alpha

    def entries(self, rows: Selection, columns: Array) -> Array:
        lags = rows.array()[:, None] - columns
        return np.where(lags > 0 if self._upper else lags < 0, 0, super().entries(rows, columns))

    def toarray(self) -> Array:
        L = self._factor.toarray()
        return self._alpha * (adjoint(L) if self._upper else L)

    def diagonal(self) -> Array:
        return np.asarray(self._alpha * self._factor.diagonal, self.dtype)

    def inverse_diagonal(self) -> Array:
        return 1 / self.diagonal()

    def scaled(self, alpha: complex) -> Implicit:
        if not alpha * self._alpha:
            return self._square.scaled(0.0)
        return Root(self._square, self._column, alpha * self._alpha, self._upper)

    def adjoint(self) -> Implicit:
        return Root(self._square, self._column, self._alpha.conjugate(), not self._upper)

    def conjugate(self) -> Implicit:
        return Root(
            self._square.conjugate(), self._column.conj(), self._alpha.conjugate(), self._upper
        )

    @property
    def conditioning(self) -> Conditioning:
        norm, error, _ = self._square.accuracy
        relative, condition = error / norm + 2 * EPS, self._factor.bound * norm**0.5
        if not condition < (ASSURED / relative) ** 0.5:
            condition = self._square_condition**0.5
        return Conditioning(condition, condition**2 * relative)

    def determinant(self) -> Determinant:
        half_turns = self.n * float(np.angle(self._alpha)) / np.pi % 2
        logdet = float(np.log(np.abs(self.diagonal())).sum())
        return Determinant(sign_of(half_turns, real=self.dtype.kind != "c"), logdet)

    def tree(self, wanted_by: str) -> Tree:
        square = self._square.tree(wanted_by)

        def factor() -> Tree:
            try:
                with serial_blas():
                    form = cholesky_form(square.matrix.form)
            except LinAlgError:
                if self.n <= QUICKLY_DENSE:
                    return self.as_one_leaf()
                raise CompressionError(
                    f"{wanted_by} needs a tree of this Cholesky factor, but the matrix is so "
                    "ill-conditioned that its tree is indefinite; add a nugget with add_diagonal"
                ) from None
            norm, error, rtol = self.accuracy
            error *= max(1.0, square.accuracy.error / self._square.accuracy.error)
            form = (form.adjoint() if self._upper else form).scaled(self._alpha)
            return Tree(Matrix(form, self.hermitian), Accuracy(norm, error, rtol))

        return self.memo.get("tree", factor)
