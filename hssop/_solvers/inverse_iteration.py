"""The eigenvectors of a Hermitian tree, by inverse iteration at eigenvalues that are known.

Eigenvalues that the arithmetic cannot tell apart share one shift. It lies a little outside them, so
that it amplifies all their vectors alike. Every iterate is made orthogonal to the vectors found
before, and the Rayleigh–Ritz method at last sorts out any that have mixed.
"""

import numpy as np
import scipy.linalg

from hssop._dense import blocked
from hssop._dense.eigen import dense_eigen
from hssop._dispatch.plan import Declined
from hssop._matrices.tree import TreeMatrix
from hssop._runtime.arrays import EPS, Array
from hssop._runtime.norms import max_abs
from hssop._solvers.tree import TreeFactorization

_WINDOW = 64 * EPS  # of the norm: the width of the eigenvalues that share a shift
_OFFSET = 3  # the shift lies this many windows below them
_ITERATIONS = 3
_BLOCK = 32  # vectors that are iterated on together
_RESIDUAL = 1e-12  # the most that is accepted, relative to the norm


def eigenvectors(tree: TreeMatrix, values: Array) -> Array:
    """Return orthonormal vectors for some ascending eigenvalues, in columns."""
    scale, rng = tree.magnitude or 1.0, np.random.default_rng(0)
    vectors, first = np.empty((tree.n, len(values)), tree.dtype, "F"), 0
    while first < len(values):
        stop = int(values.searchsorted(values[first] + _WINDOW * scale, "right"))
        shifted = tree.add_diagonal(_OFFSET * _WINDOW * scale - float(values[first])).scaled(
            1 / scale
        )
        assert isinstance(shifted, TreeMatrix)
        inverse = TreeFactorization(shifted).factors.inverse
        for start in range(first, stop, _BLOCK):
            block = rng.standard_normal((min(_BLOCK, stop - start), tree.n)).T
            for _ in range(_ITERATIONS):
                with np.errstate(all="ignore"):
                    block = _orthonormalized(inverse.matmat(block), vectors[:, :start])
            vectors[:, start : start + block.shape[1]] = block
        first = stop
    if not np.isfinite(vectors).all():
        raise Declined("a shift has met an eigenvalue exactly")
    images = tree.matmat(vectors)
    mixing = dense_eigen(blocked.product(vectors, images, adjoint=True), 0, len(values) - 1, True)[
        1
    ]
    assert mixing is not None
    vectors, images = blocked.product(vectors, mixing), blocked.product(images, mixing)
    if not max_abs(np.linalg.norm((images - vectors * values) / scale, axis=0)) <= _RESIDUAL:
        raise Declined("inverse iteration has not converged")
    return vectors


def _orthonormalized(block: Array, earlier: Array) -> Array:
    block = np.asfortranarray(block)
    for _ in range(2):  # twice is enough
        if earlier.size:
            blocked.add_product(block, -1.0, earlier, blocked.product(earlier, block, adjoint=True))
        block = np.asfortranarray(scipy.linalg.qr(block, mode="economic", check_finite=False)[0])
    return block
