"""A stable factorization of any Toeplitz matrix, through its Cauchy-like transform.

A Toeplitz matrix has displacement rank two, so the Fourier transform turns it into a Cauchy-like
matrix, whose off-diagonal blocks have a rank of O(log n) whatever the entries are. The ULV
factorization of that tree pivots, so no leading minor matters. It takes O(n log² n), with a
constant far above that of the Schur algorithm. Lepilov and Xia mention this approach in the
introduction to their section 3.

Split the matrix into a circulant and a skew-circulant, with eigenvalues ``a`` and ``b``. Unitary
maps whose determinants cancel then turn it into ``diag(a) S + S diag(b)``. The Toeplitz matrix
``S[j, k] = 1 / (n sin(π (j − k + ½) / n))`` has a smooth kernel that depends on ``n`` alone, so our
own builder compresses it. For blocks of order ``q``, the eigenvalues are ``q × q`` matrices and
each entry of ``S`` multiplies the identity, so the ranks are ``q`` times as high.

The matrix is given by each triangle's first block column, as from `to_blocks`.
"""

import numpy as np

from hssop._entries.toeplitz_entries import ToeplitzEntries
from hssop._fft.convolution import by_channel, by_time
from hssop._fft.transform import FourierTransform
from hssop._hss.apply.product import HSSMultiplier
from hssop._hss.build.options import TreeOptions
from hssop._hss.build.search import TreeSearch
from hssop._hss.factor import ulv
from hssop._runtime import checks
from hssop._runtime.arrays import EPS, Array, adjoint
from hssop._runtime.blas import serial_blas
from hssop._runtime.errors import CompressionError
from hssop._runtime.memo import Memo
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
# The peak bytes for each row and each channel, as measured, by whether the matrix is Hermitian.
_TO_FACTOR, _TO_SOLVE = {True: 15_000, False: 30_000}, {True: 15_000, False: 66_000}


def cauchy_like_inverse(blocks: Array, norm: float) -> ApproximateInverse:
    (_, n, q, _), (hss, determinant) = blocks.shape, _eliminate(blocks, norm, _TO_SOLVE)
    inverse, later = HSSMultiplier(ModifiedHSS(hss, False)), Memo()
    phases, fft = _phases(n), FourierTransform(n, real=False)
    twisted, real = 1j * np.exp(-0.5j * np.pi / n) * phases.conj(), blocks.dtype.kind != "c"

    def matmat(x: Array) -> Array:
        y = inverse.matmat(by_time(fft.forward(by_channel(x.T, q)) * twisted).T)
        y = by_time(fft.inverse(phases * by_channel(y.T, q)) * phases.conj()).T
        return np.asarray(y.real if real and x.dtype.kind != "c" else y, order="F")

    def rmatmat(x: Array) -> Array:
        multiplier = later.get("adjoint", lambda: HSSMultiplier(inverse.matrix.adjoint()))
        y = multiplier.matmat(by_time(fft.forward(by_channel(x.T, q) * phases) * phases.conj()).T)
        y = by_time(fft.inverse(by_channel(y.T, q) * twisted.conj())).T
        return np.asarray(y.real if real and x.dtype.kind != "c" else y, order="F")

    # For scalars the adjoint follows from the matrix's symmetry.
    adjoint = None if q == 1 else matmat if len(blocks) == 1 else rmatmat
    return ApproximateInverse(matmat, [inverse, later], determinant, adjoint=adjoint)


def cauchy_like_determinant(blocks: Array, norm: float) -> Determinant:
    return _eliminate(blocks, norm, _TO_FACTOR)[1]


def _phases(n: int) -> Array:
    return np.asarray(np.exp(1j * np.pi / n * np.arange(n)))


def _eliminate(
    blocks: Array, norm: float, row_bytes: dict[bool, int]
) -> tuple[HSSMatrix, Determinant]:
    """Return the inverse of the transformed matrix, and the determinant."""
    (_, n, q, _), hermitian = blocks.shape, len(blocks) == 1
    what = (
        f"the Schur algorithm fails on this matrix of order {n * q}, and the Cauchy-like "
        "transform's stable elimination"
    )
    stays_real = hermitian and q == 1
    checks.require_memory(n * q * q * row_bytes[stays_real], np.uint8, what, _REMEDY)

    wrapped = np.zeros_like(blocks[0])
    wrapped[1:] = adjoint(blocks[-1, :0:-1])
    halves = np.stack([blocks[0] + wrapped, (blocks[0] - wrapped) * _phases(n)[:, None, None]]) / 2
    a, b = np.moveaxis(FourierTransform(n, real=False).forward(np.moveaxis(halves, 1, -1)), -1, 1)
    if stays_real:
        a, b = a.real, b.real
    with serial_blas():
        system = PreparedSystem(_weighted_sum(_cosecants(n), a, b), norm or 1.0)
        hss, logdet, half_turns = ulv.inverse(system)
    real = hermitian or blocks.dtype.kind != "c"
    return hss, Determinant(sign_of(half_turns, real) if logdet > -np.inf else 0.0, logdet)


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
    (leaves, *above), q = S.levels, a.shape[1]
    batches, identity = [], np.eye(q)
    for batch, left, right in zip(leaves, by_leaf(S, a), by_leaf(S, b), strict=True):
        assert left is not None and right is not None
        count, size, rank = batch.count, batch.size, batch.rank
        left, right = left[:, :, :, None], right[:, None].swapaxes(2, 3)
        U = np.empty((count, size, q, rank, 2, q), a.dtype)
        V = np.empty((count, rank, 2, q, size, q), a.dtype)
        U[..., 0, :] = left * batch.U[:, :, None, :, None]
        U[..., 1, :] = identity[:, None] * batch.U[:, :, None, :, None]
        V[:, :, 0] = identity[:, None] * batch.V[:, :, None, :, None]
        V[:, :, 1] = right * batch.V[:, :, None, :, None]
        D = np.add(left, right, order="C")
        D *= batch.D[:, :, None, :, None]
        rows, rank = size * q, 2 * rank * q
        stacks = (
            D.reshape(count, rows, rows),
            U.reshape(count, rows, rank),
            V.reshape(count, rank, rows),
        )
        batches.append(NodeBatch(count, *stacks, classes=singleton_classes(count)))
    upper = HSSMatrix(tuple(above)).map_stacks(
        lambda stack: np.kron(stack, np.eye(2 * q, dtype=a.dtype))
    )
    return with_leaves(HSSMatrix((leaves, *upper.levels)), tuple(batches))
