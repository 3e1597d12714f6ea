"""The diagonal of a covariance, given noisy values at some of its points.

Cholesky's walk up leaves each node a few values that tell the others all that its own do. On the
way down, each node is conditioned on its sibling's, and each leaf then on its own. That is
Cholesky's elimination in another order. Formulas in the inverse would cancel, and lose as many
digits as the condition number has.
"""

import numpy as np

from hssop._core.form import Array, Slot, adjoint, part
from hssop._core.matrix import Matrix
from hssop._dense.stacks import times, whitened
from hssop._factor import cholesky
from hssop._factor.diagonal import Share, descend, kinds_of
from hssop._factor.system import prepare

_ALL = slice(None)


def conditional_variances(observed: Matrix, norm: float) -> Array:
    """At every index of a real form with ``V = Uᵀ``, the covariance, given those that are kept.

    The matrix's ``extra`` is their noise. They are NaN if it is not positive definite.
    """
    system = prepare(observed, observed.form, norm, shrink=False)
    levels, remainders = system.form.levels, cholesky.remainders(system)

    def given_siblings(share: Share, family: list[Slot]) -> list[Array]:
        whole = share.block(_ALL, _ALL)
        blocks = [whole[:, slot.rows, slot.columns] for slot in family]
        if len(family) == 1:
            return blocks
        conditioned = []
        for own, slot, sibling in zip(blocks, family, family[::-1], strict=True):
            start, stop = (
                sibling.start + 2 * node for node in (share.nodes.start, share.nodes.stop)
            )
            kinds = kinds_of(levels[share.height - 1][sibling.child], slice(start, stop - 1, 2))
            D, U, V = (part(stack, kinds) for stack in remainders[share.height - 1][sibling.child])
            rows = times(U, whole[:, sibling.rows])
            gains = whitened(D + times(rows[..., sibling.columns], V), rows[..., slot.columns])
            conditioned.append(own - times(adjoint(gains), gains))
        return conditioned

    def given_own(share: Share) -> Array:
        kinds, (weights, extra) = (
            kinds_of(levels[0][share.run], share.nodes),
            system.leaves[share.run],
        )
        assert extra is not None
        cross = share.block(_ALL, _ALL)
        prior, diagonal = cross.diagonal(0, 1, 2).copy(), np.arange(cross.shape[1])
        own = np.ones(1) if weights is None else part(weights, kinds)
        if (own == 1).all():
            values = cross.copy()
        else:
            cross *= own[:, :, None]
            values = cross * own[:, None]
        values[:, diagonal, diagonal] += part(extra, kinds)
        gains = whitened(values, cross)
        return np.asarray(prior - np.einsum("kij,kij->kj", gains, gains))

    return descend(system.form, given_siblings, given_own)
