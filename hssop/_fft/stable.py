"""Eliminations that pivot, for the matrices on which the fast ways fail."""

from typing import Any

import numpy as np
import scipy.fft
import scipy.linalg

from hssop._apply.convolution import by_rows
from hssop._apply.product import Multiplier
from hssop._build.lags import Lags
from hssop._build.options import Options
from hssop._build.search import Search
from hssop._core import checks
from hssop._core.accuracy import Determinant
from hssop._core.blas import serial_blas
from hssop._core.errors import CompressionError, log
from hssop._core.form import EPS, Array, Form, Run
from hssop._core.kinds import all_different, by_leaf, with_leaves
from hssop._core.matrix import Matrix
from hssop._core.norm import max_abs
from hssop._factor import ulv
from hssop._factor.factors import sign_of
from hssop._factor.system import System
from hssop._fft.refine import TRUSTED, Way, determinant_of

DENSE = 2048  # up to this order, dense LU is the quicker elimination
QUICKLY_DENSE = 4096  # and up to this one, any dense factorization takes about a second
_LEAF = 128  # twice the doubled rank of a leaf, so that each eliminates half of its unknowns
_RTOL = 2e-14  # of the tree for S: the least that the rounding of its entries lets it reach
_REMEDY = "; adding enough to the diagonal with add_diagonal lets the fast recursion succeed"
# The peak bytes for each row, as measured, by whether the matrix is Hermitian.
_TO_FACTOR, _TO_SOLVE = {True: 15_000, False: 30_000}, {True: 15_000, False: 66_000}


def lu_in_place(matrix: Array, largest: float) -> tuple[Array, Array] | None:
    """The factors and the swaps, given the largest entry. None if growth makes them unstable."""
    routines: Any = scipy.linalg.get_lapack_funcs(("getrf", "lantr"), (matrix,))
    getrf, lantr = routines
    factors, swaps, _ = getrf(matrix, overwrite_a=True)
    allowed = max(len(matrix), 64) * largest  # random matrices grow by about √n
    return (factors, swaps) if lantr("M", factors) <= allowed else None


def dense_lu(matrix: Array) -> Way | None:
    """It overwrites the matrix, and is None if `lu_in_place` is."""
    if not (n := len(matrix)):
        return Way("dense LU", np.copy, (), Determinant(1.0, 0.0))
    if (found := lu_in_place(matrix, max_abs(matrix))) is None:
        return None
    (factors, swaps), determinant = found, Determinant(0.0, -np.inf)
    getrs: Any = scipy.linalg.get_lapack_funcs("getrs", (factors,))
    pivots = factors.diagonal()
    if pivots.all():
        count = int(np.count_nonzero(swaps != np.arange(n)))
        determinant = determinant_of(pivots, matrix.dtype.kind != "c", count)

    def times(b: Array) -> Array:
        # SciPy's wrapper shifts the swaps in place, so threads must not share them.
        return by_rows(lambda b: getrs(factors, swaps.copy(), b.T)[0].T, b, factors.dtype)

    return Way("dense LU", times, [factors], determinant)


def stable_way(sides: Array, norm: float) -> Way:
    if (way := _if_small(sides)) is not None:
        return way
    form, determinant = _eliminate(sides, norm, _TO_SOLVE)
    inverse, phases = Multiplier(Matrix(form, False)), _phases(sides.shape[1])[:, None]
    twist = 1j * np.exp(-0.5j * np.pi / len(phases))

    def times(x: Array) -> Array:
        y = phases * inverse.whole(scipy.fft.fft(x, axis=0) * (twist * phases.conj()))
        y = scipy.fft.ifft(y, axis=0, overwrite_x=True) * phases.conj()
        return np.asarray(y if "c" in (x.dtype.kind, sides.dtype.kind) else y.real, order="F")

    return Way("ULV in Fourier space", times, inverse.arrays(), determinant)


def stable_determinant(sides: Array, norm: float) -> Determinant:
    way = _if_small(sides)
    return (way and way.determinant) or _eliminate(sides, norm, _TO_FACTOR)[1]


def _if_small(sides: Array) -> Way | None:
    if sides.shape[1] > DENSE:
        return None
    return dense_lu(scipy.linalg.toeplitz(sides[-1].conj(), sides[0]).T)


def _phases(n: int) -> Array:
    return np.asarray(np.exp(1j * np.pi / n * np.arange(n)))


def _eliminate(sides: Array, norm: float, row_bytes: dict[bool, int]) -> tuple[Form, Determinant]:
    """ULV elimination of any Toeplitz matrix, which is a low-rank tree in Fourier space.

    Split it into a circulant and a skew-circulant, with eigenvalues ``a`` and ``b``. Unitary maps
    whose determinants cancel then turn it into ``diag(a) S + S diag(b)``, where the Toeplitz matrix
    ``S[j, k] = 1 / (n sin(π (j − k + ½) / n))`` has a smooth kernel that depends on ``n`` alone.
    """
    n, hermitian = sides.shape[1], len(sides) == 1
    what = f"the fast recursion fails on this matrix of order {n}, and the stable elimination"
    checks.require_memory(n * row_bytes[hermitian], np.uint8, what, _REMEDY)
    log.debug("order %d: eliminating in Fourier space", n)
    wrapped = np.append(0, sides[-1, :0:-1].conj())
    a, b = scipy.fft.fft([(sides[0] + wrapped) / 2, (sides[0] - wrapped) / 2 * _phases(n)])
    if hermitian:
        a, b = a.real, b.real
    with serial_blas():
        system = System(_weighted_sum(_cosecants(n), a, b), norm or 1.0)
        form, logdet, half_turns = ulv.inverse(system)
    sign = (
        sign_of(half_turns, real=hermitian or sides.dtype.kind != "c") if logdet > -np.inf else 0.0
    )
    return form, Determinant(sign, logdet)


def _cosecants(n: int) -> Form:
    halves = np.arange(n) + 0.5
    # Reflected, so that the sine's argument is exact near π. An array is checked at every lag.
    column = 1 / (n * np.sin(np.pi / n * np.minimum(halves, n - halves)))
    lags = Lags((column, -np.roll(column, 1)), n, None, precision=4 * EPS)
    search = Search(lags, Options(rtol=_RTOL, leaf_size=_LEAF, max_rank=2 * _LEAF))
    search.with_pole_at_corner()
    if not search.error <= TRUSTED:
        raise CompressionError(
            f"the stable elimination of order {n} cannot be set up: its tree is off by "
            f"{search.error:.0e}{_REMEDY}"
        )
    return search.result().form.scaled(lags.scale)


def _weighted_sum(S: Form, a: Array, b: Array) -> Form:
    """``diag(a) S + S diag(b)``, with the two terms' bases interleaved."""
    leaves, *above = S.levels
    runs = []
    for run, left, right in zip(leaves, by_leaf(S, a), by_leaf(S, b), strict=True):
        assert left is not None and right is not None
        left, right = left[:, :, None], right[:, None, :]
        U = np.empty((run.count, run.size, 2 * run.rank), a.dtype)
        V = np.empty((run.count, 2 * run.rank, run.size), a.dtype)
        U[:, :, ::2], U[:, :, 1::2], V[:, ::2], V[:, 1::2] = (
            left * run.U,
            run.U,
            run.V,
            run.V * right,
        )
        D = left + right
        D *= run.D
        runs.append(Run(run.count, D, U, V, kinds=all_different(run.count)))
    upper = Form(tuple(above)).each(lambda stack: np.kron(stack, np.eye(2, dtype=a.dtype)))
    return with_leaves(Form((leaves, *upper.levels)), tuple(runs))
