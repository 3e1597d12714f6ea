"""``trace(inv(A) @ B)``, the one operation whose two matrices may be held by different methods."""

import numpy as np

from hssop._backend import Backend
from hssop._core.blas import serial_blas
from hssop._core.form import Array
from hssop._factor.trace import trace_of_product
from hssop._fft.bezoutian import Bezoutian


def trace_solve(a: Backend, b: Backend) -> complex:
    if a.toeplitz and b.toeplitz and "fft" in (a.method, b.method):
        below, above = inverse_sums(a)
        column, row = b.first_column(), b.adjoint().first_column().conj()
        return complex(np.sum(below * row) + np.sum(above[1:] * column[1:]))
    left, right = (backend.tree("trace_solve").matrix for backend in (a.inverse(), b))
    with serial_blas():
        return trace_of_product(left, right)


def inverse_sums(toeplitz: Backend) -> Array:
    """The sums along the diagonals of its inverse: from the main one down, and from it up."""
    row = toeplitz.adjoint().first_column().conj()
    inverse = Bezoutian.from_solver(toeplitz.inverse().times, row, toeplitz.is_definite())
    return inverse.diagonal_sums()
