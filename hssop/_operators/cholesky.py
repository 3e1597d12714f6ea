"""The part of a Toeplitz or block Toeplitz operator that gives its Cholesky factor."""

import contextlib
from collections.abc import Iterator

from scipy.linalg import LinAlgError

from hssop._matrices.toeplitz import ToeplitzMatrix
from hssop._operators.hss_operator import HSSOperator
from hssop._solvers.cholesky_factor import CholeskyFactor
from hssop._solvers.toeplitz import ToeplitzFactorization
from hssop._structures.accuracy import MIN_RTOL


class CholeskyOperator(HSSOperator):
    """An operator whose matrix has a `block_size`."""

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
