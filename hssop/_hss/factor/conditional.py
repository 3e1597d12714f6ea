"""The posterior variances of a Gaussian vector, given noisy values at some of its points, in O(k²
n).

The upward pass of the Cholesky factorization reduces each node's data to a sufficient statistic of
the size of its rank ``k``. On the downward pass, each node is conditioned on its sibling's
statistic, and each leaf at last on its own data. That is Cholesky's elimination in another order.
Formulas that use the inverse would cancel, and lose as many digits as the condition number has.
"""

import numpy as np

from hssop._hss.diagonal import NodeSlice, classes_of, downward_pass
from hssop._hss.factor import cholesky
from hssop._hss.factor.prepare import prepare
from hssop._native.dense.stacks import matmul_stacks, whitened
from hssop._runtime.arrays import Array, adjoint
from hssop._structures.hss_matrix import ChildSlot, select_classes
from hssop._structures.modified_hss import ModifiedHSS

_ALL = slice(None)


def conditional_variances(observed: ModifiedHSS, norm: float) -> Array:
    """Return the variance at every index of a real covariance with ``V = Uᵀ``.

    The indices that the matrix keeps are observed, and its added diagonal is their noise. The
    variances are NaN if it is not positive definite.
    """
    system = prepare(observed, observed.hss, norm, shrink=False)
    system.require_memory(1.4)
    levels, complements = system.hss.levels, cholesky.complements(system)

    def given_siblings(piece: NodeSlice, family: list[ChildSlot]) -> list[Array]:
        whole = piece.block(_ALL, _ALL)
        blocks = [whole[:, slot.rows, slot.columns] for slot in family]
        if len(family) == 1:
            return blocks
        conditioned = []
        for own, slot, sibling in zip(blocks, family, family[::-1], strict=True):
            start, stop = (
                sibling.start + 2 * node for node in (piece.nodes.start, piece.nodes.stop)
            )
            classes = classes_of(levels[piece.height - 1][sibling.child], slice(start, stop - 1, 2))
            D, U, V = (
                select_classes(stack, classes)
                for stack in complements[piece.height - 1][sibling.child]
            )
            rows = matmul_stacks(U, whole[:, sibling.rows])
            gains = whitened(
                D + matmul_stacks(rows[..., sibling.columns], V), rows[..., slot.columns]
            )
            conditioned.append(own - matmul_stacks(adjoint(gains), gains))
        return conditioned

    def given_own(piece: NodeSlice) -> Array:
        classes = classes_of(levels[0][piece.batch], piece.nodes)
        (weights, added_diagonal) = system.leaves[piece.batch]
        assert added_diagonal is not None
        cross = piece.block(_ALL, _ALL)
        prior, diagonal = cross.diagonal(0, 1, 2).copy(), np.arange(cross.shape[1])
        own = np.ones(1) if weights is None else select_classes(weights, classes)
        if (own == 1).all():
            values = cross.copy()
        else:
            cross *= own[:, :, None]
            values = cross * own[:, None]
        values[:, diagonal, diagonal] += select_classes(added_diagonal, classes)
        gains = whitened(values, cross)
        return np.asarray(prior - np.einsum("kij,kij->kj", gains, gains))

    return downward_pass(system.hss, given_siblings, given_own)
