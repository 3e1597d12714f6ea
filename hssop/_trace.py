"""``trace(inv(A) @ B)``, the one operation whose two matrices may be held by different methods."""

from hssop._backend import Backend
from hssop._core.blas import serial_blas
from hssop._factor.trace import trace_of_product
from hssop._fft.toeplitz import trace_by_diagonals


def trace_solve(a: Backend, b: Backend) -> complex:
    if a.toeplitz and b.toeplitz and "fft" in (a.method, b.method):
        return trace_by_diagonals(a, b)
    left, right = (backend.tree("trace_solve").matrix for backend in (a.inverse(), b))
    with serial_blas():
        return trace_of_product(left, right)
