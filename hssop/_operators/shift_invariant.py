"""The methods that only a Toeplitz or block Toeplitz operator has."""

import contextlib
from collections.abc import Iterator

import numpy as np
from scipy.linalg import LinAlgError

from hssop._matrices.toeplitz import ToeplitzMatrix
from hssop._matrices.tree import tree_of
from hssop._operators.generators import Generators, level_generators
from hssop._operators.hss_operator import HSSOperator
from hssop._runtime.arrays import Array
from hssop._solvers.cholesky_factor import CholeskyFactor
from hssop._solvers.toeplitz import ToeplitzFactorization
from hssop._structures.accuracy import MIN_RTOL
from hssop._toeplitz.reflections import indefinite_reflections


class ShiftInvariantOperator(HSSOperator):
    """An operator whose matrix is unchanged by a shift of its `block_size`."""

    def cholesky(self) -> HSSOperator:
        """The lower-triangular ``L`` with ``L @ L.H == T``, for positive definite ``T``.

        It is causal: ``L @ z`` is a sample path whose start does not depend on ``n``, and
        ``L.solve(y)`` gives the standardized innovations. ``L.diagonal()`` holds the standard
        deviations of the errors of prediction. Making it, and each product or solve, takes
        O(n log² n) with either method; if any root will do, a tree's `sqrt_factor` is far cheaper.
        As in any FFT, rounding is relative to the whole vector, and a NaN spreads backward too.

        Raises
        ------
        LinAlgError
            If the matrix is not positive definite, with the order of the first minor that is not.

        Warns
        -----
        AccuracyWarning
            If it is so ill-conditioned that ``L @ L.H`` misses it by more than ``10 * rtol``.

        Examples
        --------
        >>> from hssop import ToeplitzHSSOperator
        >>> L = ToeplitzHSSOperator([25, 15, 9]).cholesky()
        >>> L.toarray()
        array([[5. , 0. , 0. ],
               [3. , 4. , 0. ],
               [1.8, 2.4, 4. ]])
        >>> L.solve([5, 7, 8.2])
        array([1., 1., 1.])
        """
        with self._cholesky_factor("cholesky") as factor:
            return self._derived(factor.checked("cholesky"))

    def reflection_coefficients(self, *, definite: bool = True) -> Array:
        """The partial autocorrelations at lags 1 to ``n - 1``, for positive definite ``T``.

        That at lag ``k`` is the last entry of ``solve_toeplitz(c[:k], c[1:k + 1])``. It takes
        O(n log² n), and raises as `cholesky` does.

        Parameters
        ----------
        definite : bool, default True
            With False, ``T`` may be any Hermitian matrix whose leading minors are invertible, such
            as an unbiased sample autocovariance. A coefficient may then exceed 1.

        Warns
        -----
        LinAlgWarning
            If the matrix is so ill-conditioned that no digit is assured. Or if it is not definite,
            and a nearly singular minor leaves errors above 1e-6.

        Examples
        --------
        >>> from hssop import ToeplitzHSSOperator, kernels
        >>> ToeplitzHSSOperator(kernels.arfima(0.25), 4).reflection_coefficients()
        array([0.33333333, 0.14285714, 0.09090909])
        """
        if not isinstance(definite, bool | np.bool_):
            raise TypeError(f"definite must be True or False, not {definite!r}")
        self._require_square("reflection_coefficients")
        if not self._matrix.toeplitz:
            raise TypeError(
                "reflection_coefficients is for one channel. With several, those of forward and "
                "backward prediction differ; solve the Yule–Walker equations with "
                "solve_block_toeplitz, or use cholesky"
            )
        exact = self._exact("reflection_coefficients")
        try:
            with self._cholesky_factor("reflection_coefficients") as factor:
                return factor.reflection_coefficients()
        except LinAlgError:
            if definite:
                raise
        return indefinite_reflections(exact.first_columns[0])

    @property
    def generators(self) -> tuple[Generators, ...]:
        """Read-only ``D``, ``U``, ``R`` and ``B`` for each level, from the leaves to the root.

        In the notation of Lepilov and Xia, ``V = conj(U)`` and ``W = conj(R)``.

        Examples
        --------
        >>> from hssop import ToeplitzHSSOperator
        >>> leaves, *_, root = ToeplitzHSSOperator(lambda k: 0.9**k, 64, leaf_size=16).generators
        >>> leaves.count, leaves.D.shape, leaves.U.shape, root.B[0].shape
        (4, (16, 16), (16, 2), (2, 2))
        """
        self._require_square("generators")
        return level_generators(tree_of(self._matrix, "generators").data.hss)

    def _exact(self, method: str) -> ToeplitzMatrix:
        """Return the Hermitian matrix by its first column."""
        matrix = self._hermitian(method)
        if isinstance(matrix, ToeplitzMatrix):
            return matrix
        return self._memo.get("exact", lambda: ToeplitzMatrix.from_hermitian(matrix))

    @contextlib.contextmanager
    def _cholesky_factor(self, method: str) -> Iterator[CholeskyFactor]:
        """Give the factor, and if it is refused, say whether a tree's error may be the cause."""
        matrix = self._hermitian(method)
        try:
            yield ToeplitzFactorization(self._exact(method)).cholesky()
        except LinAlgError as refusal:
            error = matrix.accuracy.error
            if matrix.method == "fft" or not error > MIN_RTOL * abs(matrix.diagonal()[0]):
                raise
            raise LinAlgError(
                f"{refusal}. If its least eigenvalue is positive but below {error:.0e}, the cause "
                'is the tree\'s error: build with a smaller rtol or method="fft"'
            ) from None
