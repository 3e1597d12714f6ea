"""A stable factorization of any Toeplitz matrix, through its Cauchy-like transform.

A Toeplitz matrix has displacement rank two, so the Fourier transform turns it into a Cauchy-like
matrix, whose off-diagonal blocks have a rank of O(log n) whatever the entries are. The ULV
factorization of that tree pivots, so no leading minor matters. It takes O(n log² n), with a
constant far above that of the Schur algorithm. Lepilov and Xia mention this approach in the
introduction to their section 3.

Split the matrix into a circulant and a skew-circulant, with eigenvalues ``a`` and ``b``. Unitary
maps whose determinants cancel then turn it into ``diag(a) S + S diag(b)``. The Toeplitz matrix
``S[j, k] = 1 / (n sin(π (j − k + ½) / n))`` has a smooth kernel that depends on ``n`` alone, so our
own builder compresses it.
"""

import numpy as np

from hssop._entries.toeplitz_entries import ToeplitzEntries
from hssop._fft.transform import FourierTransform
from hssop._hss.apply.product import HSSMultiplier
from hssop._hss.build.options import TreeOptions
from hssop._hss.build.search import TreeSearch
from hssop._hss.factor import ulv
from hssop._runtime import checks
from hssop._runtime.arrays import EPS, Array
from hssop._runtime.blas import serial_blas
from hssop._runtime.errors import CompressionError
from hssop._structures.accuracy import TRUSTED_BACKWARD_ERROR, Determinant, sign_of
from hssop._structures.approximate_inverse import ApproximateInverse
from hssop._structures.hss_matrix import HSSMatrix, NodeBatch
from hssop._structures.modified_hss import ModifiedHSS
from hssop._structures.node_classes import by_leaf, singleton_classes, with_leaves
from hssop._structures.prepared_system import PreparedSystem

_LEAF = 128  # twice the doubled rank of a leaf, so that each eliminates half of its unknowns
# The tolerance of the tree for S. It is the least that the rounding of its entries allows.
_RTOL = 2e-14
_REMEDY = "; adding enough to the diagonal with add_diagonal lets the Schur algorithm succeed"
# The peak bytes for each row, as measured, by whether the matrix is Hermitian.
_TO_FACTOR, _TO_SOLVE = {True: 15_000, False: 30_000}, {True: 15_000, False: 66_000}


def cauchy_like_inverse(first_columns: Array, norm: float) -> ApproximateInverse:

    hss, determinant = _eliminate(first_columns, norm, _TO_SOLVE)
    inverse = HSSMultiplier(ModifiedHSS(hss, False))
    phases = _phases(first_columns.shape[1])[:, None]
    twist = 1j * np.exp(-0.5j * np.pi / len(phases))
    fft = FourierTransform(len(phases), real=False)

    def matmat(x: Array) -> Array:
        y = phases * inverse.matmat(fft.forward(x.T).T * (twist * phases.conj()))
        y = fft.inverse(y.T).T * phases.conj()
        return np.asarray(
            y if "c" in (x.dtype.kind, first_columns.dtype.kind) else y.real, order="F"
        )

    return ApproximateInverse(matmat, [inverse], determinant)


def cauchy_like_determinant(first_columns: Array, norm: float) -> Determinant:
    return _eliminate(first_columns, norm, _TO_FACTOR)[1]


def _phases(n: int) -> Array:
    return np.asarray(np.exp(1j * np.pi / n * np.arange(n)))


def _eliminate(
    first_columns: Array, norm: float, row_bytes: dict[bool, int]
) -> tuple[HSSMatrix, Determinant]:
    """Return the inverse of the transformed matrix, and the determinant."""
    n, hermitian = first_columns.shape[1], len(first_columns) == 1
    what = (
        f"the Schur algorithm fails on this matrix of order {n}, and the Cauchy-like transform's "
        "stable elimination"
    )
    checks.require_memory(n * row_bytes[hermitian], np.uint8, what, _REMEDY)

    wrapped = np.append(0, first_columns[-1, :0:-1].conj())
    a, b = FourierTransform(n, real=False).forward(
        np.stack([(first_columns[0] + wrapped) / 2, (first_columns[0] - wrapped) / 2 * _phases(n)])
    )
    if hermitian:
        a, b = a.real, b.real
    with serial_blas():
        system = PreparedSystem(_weighted_sum(_cosecants(n), a, b), norm or 1.0)
        hss, logdet, half_turns = ulv.inverse(system)
    sign = (
        sign_of(half_turns, real=hermitian or first_columns.dtype.kind != "c")
        if logdet > -np.inf
        else 0.0
    )
    return hss, Determinant(sign, logdet)


def _cosecants(n: int) -> HSSMatrix:
    """Return the tree of ``S``."""
    halves = np.arange(n) + 0.5
    # Reflected, so that the sine's argument is exact near π. An array is checked at every lag.
    column = 1 / (n * np.sin(np.pi / n * np.minimum(halves, n - halves)))
    entries = ToeplitzEntries((column, -np.roll(column, 1)), n, None, precision=4 * EPS)
    search = TreeSearch(entries, TreeOptions(rtol=_RTOL, leaf_size=_LEAF, max_rank=2 * _LEAF))
    search.with_pole_at_corner()
    if not search.error <= TRUSTED_BACKWARD_ERROR:
        raise CompressionError(
            f"the Cauchy-like transform of order {n} cannot be set up: its tree is off by "
            f"{search.error:.0e}{_REMEDY}"
        )
    return search.result().hss.scaled(entries.scale)


def _weighted_sum(S: HSSMatrix, a: Array, b: Array) -> HSSMatrix:
    """Return ``diag(a) S + S diag(b)``, with the bases of the two terms interleaved."""
    leaves, *above = S.levels
    batches = []
    for batch, left, right in zip(leaves, by_leaf(S, a), by_leaf(S, b), strict=True):
        assert left is not None and right is not None
        left, right = left[:, :, None], right[:, None, :]
        U = np.empty((batch.count, batch.size, 2 * batch.rank), a.dtype)
        V = np.empty((batch.count, 2 * batch.rank, batch.size), a.dtype)
        U[:, :, ::2] = left * batch.U
        U[:, :, 1::2] = batch.U
        V[:, ::2] = batch.V
        V[:, 1::2] = batch.V * right
        D = left + right
        D *= batch.D
        batches.append(NodeBatch(batch.count, D, U, V, classes=singleton_classes(batch.count)))
    upper = HSSMatrix(tuple(above)).map_stacks(
        lambda stack: np.kron(stack, np.eye(2, dtype=a.dtype))
    )
    return with_leaves(HSSMatrix((leaves, *upper.levels)), tuple(batches))
