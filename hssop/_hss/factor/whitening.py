"""The log-determinant and one quadratic form of a positive definite tree, in one pass up it.

It is the symmetric factorization ``K = W Wᵀ``, with ``inv(W)`` applied to the data as it is found,
and then dropped. Each node is scaled to have the identity as its diagonal block. It passes up only
a triangular basis and as many values of the data, which are a sufficient statistic for the rest of
the tree. No unitary matrix is formed, so that is a tenth of the work of `cholesky`, and takes
O(k² n) however the gaps and the diagonal vary.

The scaling follows Xia and Gu, "Robust Approximate Cholesky Factorization of Rank-Structured
Symmetric Positive Definite Matrices", SIAM Journal on Matrix Analysis and Applications 31 (2010).
"""

import math

import numpy as np

from hssop._native.elimination.whitening import Whitened, whiten_leaves, whiten_parents
from hssop._runtime.arrays import Array
from hssop._structures.hss_matrix import HSSMatrix, families

# A diagonal may be up to this many times the scale, or a product of pivots could overflow.
LARGEST_DIAGONAL = 1e30


def whiten(
    hss: HSSMatrix, scale: float, diagonal: Array | float, y: Array | None = None
) -> tuple[float, float]:
    """Return ``log det K`` and ``yᵀ inv(K) y``. The first is not finite unless ``K`` is definite.

    ``K`` is a real symmetric tree as it was built, plus a ``diagonal``. Where that is infinite,
    the row is left out. ``scale`` is about the least of its diagonal entries. Without ``y``, the
    diagonal must be a number. The pass then takes polylog time, and only tests for definiteness.
    """
    exponent = math.frexp(scale)[1] // 2
    unit, start, batches = math.ldexp(1.0, -exponent), 0, list[Whitened]()
    for batch in hss.levels[0]:
        size, stop = batch.size, start + batch.count * batch.size
        data = np.zeros((1, size)) if y is None else y[start:stop].reshape(-1, size)
        own = np.full(size, diagonal) if isinstance(diagonal, float) else diagonal[start:stop]
        batches.append(whiten_leaves(batch.D[0], batch.U[0], unit, own.reshape(-1, size), data))
        start = stop
    logdet = squares = 0.0
    for below, level in zip(hss.levels, [*hss.levels[1:], ()], strict=True):
        children, batches = batches, []
        for child in children:
            logdet, squares = logdet + child.logdet, squares + child.squares
        for batch, family in zip(level, families(below), strict=False):
            count, given = 1 if y is None else batch.count, [(children[i], at) for i, at in family]
            batches.append(whiten_parents(count, batch.D[0], batch.U[0], unit, given))
    rows = hss.n if isinstance(diagonal, float) else np.count_nonzero(diagonal < np.inf)
    return logdet + rows * exponent * math.log(4), squares
