"""The Cholesky factor and the reflection coefficients of a Toeplitz matrix of either method."""

import contextlib
from collections.abc import Iterator

from scipy.linalg import LinAlgError

from hssop._backend import Backend
from hssop._core.accuracy import ROUNDING
from hssop._core.form import Array
from hssop._fft.toeplitz import Toeplitz


def cholesky(matrix: Backend) -> Backend:
    with _naming_the_tree(matrix):
        return Toeplitz.of(matrix).triangle().checked("cholesky")


def reflection_coefficients(matrix: Backend) -> Array:
    with _naming_the_tree(matrix):
        return Toeplitz.of(matrix).triangle().reflection_coefficients()


@contextlib.contextmanager
def _naming_the_tree(matrix: Backend) -> Iterator[None]:
    """A tree that is coarser than rounding may be indefinite where its matrix is not."""
    try:
        yield
    except LinAlgError as refusal:
        error = matrix.accuracy.error
        if matrix.method == "fft" or not error > ROUNDING * abs(matrix.diagonal()[0]):
            raise
        raise LinAlgError(
            f"{refusal}. If its least eigenvalue is positive but below {error:.0e}, the cause is "
            'the tree\'s error: build with a smaller rtol or method="fft"'
        ) from None
