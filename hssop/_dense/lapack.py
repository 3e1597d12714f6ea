"""SciPy's BLAS and LAPACK, callable from cached jitted loops on row-major arrays.

Routines are bound by symbol name, since a ctypes pointer would defeat Numba's cache. Matrices
must have unit stride along their rows.
"""

from typing import Any

import llvmlite.binding
import scipy.linalg.cython_blas
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address

from hssop._core.form import Array
from hssop._core.jit import intrinsic, never_inline, subroutine

_ROUTINES = {
    "blas": ["dgemm", "zgemm", "dtrsm", "ztrsm"],
    "lapack": ["dgeqrf", "zgeqrf", "dgeqp3", "zgeqp3", "dorgqr", "zungqr"],
}
for _library, _names in _ROUTINES.items():
    for _name in _names:
        _address = get_cython_function_address(f"scipy.linalg.cython_{_library}", _name)
        llvmlite.binding.add_symbol(f"hssop_{_name}", _address)

if "int *" not in repr(getattr(scipy.linalg.cython_blas, "__pyx_capi__")["dgemm"]):  # noqa: B009
    raise ImportError("hssop needs a SciPy whose cython_blas takes 32-bit integers")

_PLAIN, _ADJOINT, _RIGHT, _UPPER = map(ord, "NCRU")


@intrinsic
def _call(context: Any, name: Any, flags: Any, arguments: Any) -> Any:
    """Call the real or complex routine that suits the first array; return its ``info``.

    Flags are character codes, and everything is passed by reference. BLAS routines ignore ``info``.
    """
    if not isinstance(name, types.StringLiteral):
        return None
    scalar = next(kind.dtype for kind in arguments if isinstance(kind, types.Array))
    is_complex = isinstance(scalar, types.Complex)
    routine = (
        ("z" + name.literal_value.replace("org", "ung")) if is_complex else "d" + name.literal_value
    )

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def reference(value: Any, kind: Any, wanted: Any) -> Any:
            return cgutils.alloca_once_value(builder, context.cast(builder, value, kind, wanted))

        letters = zip(cgutils.unpack_tuple(builder, args[1]), flags, strict=True)
        pointers = [reference(value, kind, types.uint8) for value, kind in letters]
        for value, kind in zip(cgutils.unpack_tuple(builder, args[2]), arguments, strict=True):
            if isinstance(kind, types.Array):
                pointers.append(context.make_array(kind)(context, builder, value).data)
            else:
                wanted = types.int32 if isinstance(kind, types.Integer) else scalar
                pointers.append(reference(value, kind, wanted))
        if routine == "dgeqp3":
            pointers.pop()  # only the complex routine takes a real workspace
        info = cgutils.alloca_once_value(builder, ir.IntType(32)(0))
        pointers += [info] * (routine in _ROUTINES["lapack"])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        function = cgutils.get_or_insert_function(builder.module, kind, f"hssop_{routine}")
        builder.call(function, [builder.bitcast(p, cgutils.voidptr_t) for p in pointers])
        return builder.load(info)

    return types.int32(name, flags, arguments), emit


@subroutine
def _lead(A: Array) -> int:
    return max(A.strides[0] // A.itemsize, A.shape[1], 1)


@subroutine
def gemm(C: Array, sign: int, A: Array, turned: bool, B: Array) -> None:
    """``C = A B`` if ``sign`` is 0, and else ``C += sign A B``; with ``Aᴴ`` if it is ``turned``."""
    never_inline()
    alpha, beta = float(sign) if sign else 1.0, 1.0 if sign else 0.0
    flags, sizes = (_PLAIN, _ADJOINT if turned else _PLAIN), (C.shape[1], C.shape[0], B.shape[0])
    _call("gemm", flags, (*sizes, alpha, B, _lead(B), A, _lead(A), beta, C, _lead(C)))


@subroutine
def solve_lower(L: Array, B: Array) -> None:
    """``B = inv(L) B``, reading the lower triangle of ``L``."""
    flags = _RIGHT, _UPPER, _PLAIN, _PLAIN
    _call("trsm", flags, (B.shape[1], B.shape[0], 1.0, L, _lead(L), B, _lead(B)))


@subroutine
def reflect_rows(
    A: Array, pivot: bool, pivots: Array, tau: Array, work: Array, real_work: Array
) -> None:
    """Householder LQ in place. If it is to ``pivot``, ``pivots`` goes from zeros to 1-based."""
    rows, columns = A.shape
    if pivot:
        _call("geqp3", (), (columns, rows, A, _lead(A), pivots, tau, work, len(work), real_work))
    else:
        _call("geqrf", (), (columns, rows, A, _lead(A), tau, work, len(work)))


@subroutine
def form_unitary(P: Array, count: int, tau: Array, work: Array) -> None:
    """Replace the ``count`` reflectors in the first rows of square ``P`` by their product."""
    _call("orgqr", (), (len(P), len(P), count, P, _lead(P), tau, work, len(work)))
