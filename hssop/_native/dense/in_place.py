"""SciPy's BLAS and LAPACK on blocks of large column-major matrices, in place and without the GIL.

SciPy's own wrappers take no leading dimension, and so would copy each block.
"""

import ctypes
import functools
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address

from hssop._runtime.arrays import Array

_REAL_NAMES = {"herk": "syrk", "her2k": "syr2k", "unmqr": "ormqr"}
_Complex = ctypes.c_double * 2
_BLAS = "gemm", "trmm", "trsm", "herk", "her2k"


@functools.cache
def _routine(name: str, real: bool) -> Any:
    module = "scipy.linalg.cython_blas" if name in _BLAS else "scipy.linalg.cython_lapack"
    symbol = "d" + _REAL_NAMES.get(name, name) if real else "z" + name
    return ctypes.CFUNCTYPE(None)(get_cython_function_address(module, symbol))


def _call(name: str, *arguments: Any) -> None:
    """Pass each argument by reference, and each matrix with its leading dimension after it."""
    dtype = next(each.dtype for each in arguments if isinstance(each, np.ndarray))
    pointers: list[Any] = []
    for each in arguments:
        if isinstance(each, np.ndarray):
            _require(len(each) < 2 or not each.size or each.strides[0] == each.itemsize)
            pointers.append(ctypes.c_void_p(each.ctypes.data))
            if each.ndim == 2:
                step = each.strides[1] // each.itemsize if each.shape[1] > 1 else len(each)
                _require(each.dtype == dtype and (step >= len(each) or not each.size))
                pointers.append(ctypes.byref(ctypes.c_int(max(step, len(each), 1))))
        elif isinstance(each, str):
            pointers.append(each.encode())
        elif isinstance(each, int):
            pointers.append(ctypes.byref(ctypes.c_int(each)))
        else:  # a real number, which serves for a complex one too
            pointers.append(_Complex(each, 0.0))
    _require(dtype in (np.float64, np.complex128))
    _routine(name, dtype.kind == "f")(*pointers)


def _require(condition: bool) -> None:
    if not condition:
        raise AssertionError("the matrices do not fit the routine")


def gemm(C: Array, alpha: float, A: Array, B: Array, adjoint: bool = False) -> None:
    """Add ``alpha A B`` to ``C``, or ``alpha Aᴴ B``."""
    _require((len(C), len(B)) == (A.shape[::-1] if adjoint else A.shape))
    _require(C.shape[1] == B.shape[1])
    _call("gemm", "C" if adjoint else "N", "N", *C.shape, len(B), float(alpha), A, B, 1.0, C)


def herk(C: Array, A: Array) -> None:
    """Subtract ``Aᴴ A`` from the upper triangle of ``C``."""
    _require(C.shape == (A.shape[1],) * 2)
    _call("herk", "U", "C", len(C), len(A), -1.0, A, 1.0, C)


def her2k(C: Array, A: Array, B: Array) -> None:
    """Subtract ``A Bᴴ + B Aᴴ`` from the lower triangle of ``C``."""
    _require(A.shape == B.shape and C.shape == (len(A),) * 2)
    _call("her2k", "L", "N", *A.shape, -1.0, A, B, 1.0, C)


def her2k_upper(C: Array, A: Array, B: Array) -> None:
    """Subtract ``Aᴴ B + Bᴴ A`` from the upper triangle of ``C``."""
    _require(A.shape == B.shape and C.shape == (A.shape[1],) * 2)
    _call("her2k", "U", "C", len(C), len(A), -1.0, A, B, 1.0, C)


def trmm(B: Array, T: Array) -> None:
    """Multiply ``B`` on the right by the upper triangle of ``T``."""
    _require(T.shape == (B.shape[1],) * 2)
    _call("trmm", "R", "U", "N", "N", *B.shape, 1.0, T, B)


def trsm(T: Array, B: Array, unit_lower: bool, adjoint: bool) -> None:
    """Solve with the upper triangle of ``T``, or its ``unit_lower`` one, or with its adjoint."""
    _require(T.shape == (len(B),) * 2)
    triangle, diagonal = "LU" if unit_lower else "UN"
    _call("trsm", "L", triangle, "C" if adjoint else "N", diagonal, *B.shape, 1.0, T, B)


def potrf(A: Array) -> bool:
    """Replace the upper triangle by ``U``, where ``A = Uᴴ U``. Return whether there is one."""
    _require(A.shape == (len(A),) * 2)
    _call("potrf", "U", len(A), A, info := np.zeros(1, np.int32))
    return not info[0]


def getrf(A: Array) -> Array:
    """Factor by LU with partial pivoting. Return the row that each row was swapped with."""
    swaps = np.empty(min(A.shape), np.int32)
    _call("getrf", *A.shape, A, swaps, np.zeros(1, np.int32))
    return swaps - 1


def geqrt(A: Array) -> Array:
    """Factor a tall panel by Householder QR. Return the ``T`` of its reflector ``I - V T Vᴴ``."""
    rows, columns = A.shape
    _require(0 < columns <= rows)
    T = np.zeros((columns, columns), A.dtype, "F")
    _call("geqrt3", rows, columns, A, T, np.zeros(1, np.int32))
    return np.asfortranarray(np.triu(T))


def apply_reflector(V: Array, T: Array, C: Array, adjoint: bool) -> None:
    """Multiply ``C`` by the reflector that `geqrt` has left in ``V``, or by its adjoint."""
    _require(len(V) == len(C) >= V.shape[1] and T.shape == (V.shape[1],) * 2)
    work = np.empty((C.shape[1], len(T)), C.dtype, "F")
    trans = "N" if not adjoint else "C" if C.dtype.kind == "c" else "T"
    _call("larfb", "L", trans, "F", "C", *C.shape, len(T), V, T, C, work)


def geqp3(A: Array) -> Array:
    """Factor a real matrix by QR with column pivoting. Return the order of the columns."""
    _require(A.dtype.kind == "f")
    order, work = np.zeros(A.shape[1], np.int32), np.empty(34 * (A.shape[1] + 1))
    factors, info = np.empty(min(A.shape)), np.zeros(1, np.int32)
    _call("geqp3", *A.shape, A, order, factors, work, len(work), info)
    return order - 1


def laswp(A: Array, swaps: Array) -> None:
    """Swap rows as `getrf` did."""
    _require(len(swaps) <= len(A) and bool(((swaps >= 0) & (swaps < len(A))).all()))
    _call("laswp", A.shape[1], A, 1, len(swaps), (swaps + 1).astype(np.int32), 1)


def latrd(A: Array, count: int) -> tuple[Array, Array, Array]:
    """Reduce the first columns of a lower Hermitian triangle to tridiagonal form.

    Returns their subdiagonal, the factors of their reflectors, and the ``W`` for `her2k`.
    """
    _require(A.shape == (len(A),) * 2 and 0 < count < len(A))
    below, factors = np.zeros(len(A)), np.zeros(len(A), A.dtype)
    W = np.zeros((len(A), count), A.dtype, "F")
    _call("latrd", "L", len(A), count, A, below, factors, W)
    return below[:count], factors[:count], W


def unmqr(reflectors: Array, factors: Array, C: Array) -> None:
    """Multiply ``C`` by the product of the reflectors that lie below a diagonal."""
    _require(reflectors.shape == (len(C), len(factors)) and factors.dtype == C.dtype)
    _require(len(factors) <= len(C))
    work, info = np.empty(64 * (C.shape[1] + 65), C.dtype), np.zeros(1, np.int32)
    _call("unmqr", "L", "N", *C.shape, len(factors), reflectors, factors, C, work, len(work), info)
