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

from hssop._native.hints import never_inline
from hssop._native.llvm.intrinsics import intrinsic
from hssop._runtime.arrays import Array
from hssop._runtime.jit import subroutine

_ROUTINES = {
    "blas": ["dgemm", "zgemm", "dtrsm", "ztrsm", "dsyrk", "zherk"],
    "lapack": ["dgeqrf", "zgeqrf", "dgeqp3", "zgeqp3", "dorgqr", "zungqr"],
}
for _library, _names in _ROUTINES.items():
    for _name in _names:
        _address = get_cython_function_address(f"scipy.linalg.cython_{_library}", _name)
        llvmlite.binding.add_symbol(f"hssop_{_name}", _address)

if "int *" not in repr(getattr(scipy.linalg.cython_blas, "__pyx_capi__")["dgemm"]):  # noqa: B009
    raise ImportError("hssop needs a SciPy whose cython_blas takes 32-bit integers")

_PLAIN, _ADJOINT, _LEFT, _RIGHT, _UPPER, _LOWER, _UNIT = map(ord, "NCLRULU")


@intrinsic
def _call(context: Any, name: Any, flags: Any, arguments: Any) -> Any:
    """Call the real or complex routine that suits the first array; return its ``info``.

    Flags are character codes, and everything is passed by reference. BLAS routines ignore ``info``.
    """
    if not isinstance(name, types.StringLiteral):
        return None
    scalar = next(
        numba_type.dtype for numba_type in arguments if isinstance(numba_type, types.Array)
    )
    is_complex = isinstance(scalar, types.Complex)
    routine = "d" + name.literal_value
    if is_complex:
        routine = "z" + name.literal_value.replace("org", "ung").replace("syr", "her")

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def reference(value: Any, numba_type: Any, wanted: Any) -> Any:
            return cgutils.alloca_once_value(
                builder, context.cast(builder, value, numba_type, wanted)
            )

        letters = zip(cgutils.unpack_tuple(builder, args[1]), flags, strict=True)
        pointers = [reference(value, numba_type, types.uint8) for value, numba_type in letters]
        for value, numba_type in zip(
            cgutils.unpack_tuple(builder, args[2]), arguments, strict=True
        ):
            if isinstance(numba_type, types.Array):
                pointers.append(context.make_array(numba_type)(context, builder, value).data)
            else:
                wanted = types.int32 if isinstance(numba_type, types.Integer) else scalar
                pointers.append(reference(value, numba_type, wanted))
        if routine == "dgeqp3":
            pointers.pop()  # only the complex routine takes a real workspace
        info = cgutils.alloca_once_value(builder, ir.IntType(32)(0))
        pointers += [info] * (routine in _ROUTINES["lapack"])
        numba_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        function = cgutils.get_or_insert_function(builder.module, numba_type, f"hssop_{routine}")
        builder.call(function, [builder.bitcast(p, cgutils.voidptr_t) for p in pointers])
        return builder.load(info)

    return types.int32(name, flags, arguments), emit


@subroutine
def _lead(A: Array) -> int:
    """Return the leading dimension, as LAPACK takes it."""
    return max(A.strides[0] // A.itemsize, A.shape[1], 1)


@subroutine
def gemm(C: Array, sign: int, A: Array, transposed: bool, B: Array) -> None:
    """Set ``C = A B`` if ``sign`` is 0, and else ``C += sign A B``.

    ``transposed`` selects ``Aᴴ``.
    """
    never_inline()
    alpha, beta = float(sign) if sign else 1.0, 1.0 if sign else 0.0
    flags = (_PLAIN, _ADJOINT if transposed else _PLAIN)
    sizes = (C.shape[1], C.shape[0], B.shape[0])
    _call("gemm", flags, (*sizes, alpha, B, _lead(B), A, _lead(A), beta, C, _lead(C)))


@subroutine
def solve_lower(L: Array, B: Array) -> None:
    """Set ``B = inv(L) B``, reading only the lower triangle of ``L``."""
    flags = _RIGHT, _UPPER, _PLAIN, _PLAIN
    _call("trsm", flags, (B.shape[1], B.shape[0], 1.0, L, _lead(L), B, _lead(B)))


@subroutine
def reflect_rows(
    A: Array, pivot: bool, pivots: Array, tau: Array, work: Array, real_work: Array
) -> None:
    """Factor by Householder LQ, in place. ``pivots`` must start as zeros, and ends 1-based."""
    rows, columns = A.shape
    if pivot:
        _call("geqp3", (), (columns, rows, A, _lead(A), pivots, tau, work, len(work), real_work))
    else:
        _call("geqrf", (), (columns, rows, A, _lead(A), tau, work, len(work)))


@subroutine
def form_unitary(P: Array, count: int, tau: Array, work: Array) -> None:
    """Replace the ``count`` reflectors in the first rows of square ``P`` by their product."""
    _call("orgqr", (), (len(P), len(P), count, P, _lead(P), tau, work, len(work)))


# These two take column-major blocks of one flat array, each from the index of its first entry.


@subroutine
def update_hermitian(A: Array, lead: int, below: int, corner: int, rows: int, count: int) -> None:
    """Subtract ``P Pᴴ`` from the lower triangle at ``corner``, for the panel ``P`` at ``below``."""
    _call("syrk", (_LOWER, _PLAIN), (rows, count, -1.0, A[below:], lead, 1.0, A[corner:], lead))


@subroutine
def update_general(A: Array, lead: int, top: int, rows: int, columns: int, count: int) -> None:
    """Given the LU factors of a panel of ``count`` columns at ``top``, find the rows of ``U`` in so
    many more ``columns``, and update the ``rows`` below those.
    """
    right = top + count * lead
    flags = _LEFT, _LOWER, _PLAIN, _UNIT
    _call("trsm", flags, (count, columns, 1.0, A[top:], lead, A[right:], lead))
    L, U, rest = A[top + count :], A[right:], A[right + count :]
    _call("gemm", (_PLAIN, _PLAIN), (rows, columns, count, -1.0, L, lead, U, lead, 1.0, rest, lead))
