"""Least squares with a tree, by its augmented system, which does not square the condition number::

    [ d I    A  ] [ y ]   [    0   ]
    [ Aᴴ   −d I ] [ x ] = [ −s / d ]        gives        (Aᴴ A + d² I) x = s

With ``y`` and ``x`` interleaved, that is a Hermitian tree of twice the rank. It is level-shared if
the tree of ``A`` is, and so is factored in polylog time.
"""

import numpy as np

from hssop._hss.arithmetic.align import absorb_modification
from hssop._hss.factor.factors import factor_hss
from hssop._runtime.arrays import EPS, Array, adjoint
from hssop._runtime.blas import serial_blas
from hssop._structures.accuracy import Accuracy
from hssop._structures.approximate_inverse import ApproximateInverse
from hssop._structures.hss_matrix import NodeBatch
from hssop._structures.modification import Modification
from hssop._structures.modified_hss import ModifiedHSS


def augmented_inverse(
    tree: ModifiedHSS, rows: Array, columns: Array, norm: float, damp: float
) -> ApproximateInverse:
    """Return the inverse of ``Aᴴ A + damp² I``, where ``A`` has some rows and columns of a tree.

    Those increase, and ``damp`` is positive.
    """
    tree = ModifiedHSS(tree.hss.single_stage(), False, tree.modification)
    hss = tree.hss if tree.added_diagonal is None else absorb_modification(tree)
    kept = np.zeros((hss.n, 2), bool)
    kept[tree.modification.in_base(rows), 0] = kept[tree.modification.in_base(columns), 1] = True
    keep = np.flatnonzero(kept)
    gaps = Modification(None if len(keep) == kept.size else keep)
    order, unknowns = len(keep), np.flatnonzero(keep % 2)
    with serial_blas():
        system = ModifiedHSS(hss.map(_augmented).shifted(np.array([damp, -damp])), True, gaps)
        inverse = factor_hss(system, Accuracy(norm + damp, EPS * norm, EPS)).inverse

    def matmat(s: Array) -> Array:
        right = np.zeros((order, s.shape[1]), s.dtype, "F")
        right[unknowns] = s / -damp
        return inverse.matmat(right)[unknowns]

    return ApproximateInverse(matmat, [inverse, unknowns])


def _augmented(batch: NodeBatch) -> NodeBatch:
    def interleaved(even: Array, odd: Array, crossed: int) -> Array:
        """Put two stacks on the even and the odd rows, and likewise or ``crossed`` on columns."""
        stack = np.zeros((max(len(even), len(odd)), *(2 * n for n in even.shape[1:])), even.dtype)
        stack[:, ::2, crossed::2], stack[:, 1::2, 1 - crossed :: 2] = even, odd
        return stack

    U = interleaved(batch.U, adjoint(batch.V), 0)
    return batch.with_stacks(interleaved(batch.D, adjoint(batch.D), 1), U, adjoint(U))
