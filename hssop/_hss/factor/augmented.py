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
from hssop._structures.hss_matrix import HSSMatrix, NodeBatch, families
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
        system = ModifiedHSS(_augmented(hss).shifted(np.array([damp, -damp])), True, gaps)
        inverse = factor_hss(system, Accuracy(norm + damp, EPS * norm, EPS)).inverse

    def matmat(s: Array) -> Array:
        right = np.zeros((order, s.shape[1]), s.dtype, "F")
        right[unknowns] = s / -damp
        return inverse.matmat(right)[unknowns]

    return ApproximateInverse(matmat, [inverse, unknowns])


def _augmented(hss: HSSMatrix) -> HSSMatrix:
    """Return the tree of the system without its diagonal, given a single-stage one.

    A node sends up first what belongs to ``y``, and then what belongs to ``x``.
    """
    levels = []
    for below, level in zip((None, *hss.levels), hss.levels, strict=False):
        if below is None:
            in_y = [np.arange(2 * batch.size) % 2 == 0 for batch in level]
        else:
            children = ([below[child.batch] for child in family] for family in families(below))
            in_y = [np.concatenate([_sends_for_y(child) for child in own]) for own in children]
        levels.append(tuple(map(_augmented_batch, level, in_y)))
    return HSSMatrix(tuple(levels))


def _sends_for_y(batch: NodeBatch) -> Array:
    return np.arange(batch.rank + batch.V.shape[1]) < batch.rank


def _augmented_batch(batch: NodeBatch, in_y: Array) -> NodeBatch:
    """``in_y`` marks which of a node's unknowns belong to ``y``."""
    y, x, rank = np.flatnonzero(in_y), np.flatnonzero(~in_y), batch.rank
    D = np.zeros((len(batch.D), len(in_y), len(in_y)), batch.D.dtype)
    U = np.zeros((max(len(batch.U), len(batch.V)), len(in_y), rank + batch.V.shape[1]), D.dtype)
    D[:, y[:, None], x], D[:, x[:, None], y] = batch.D, adjoint(batch.D)
    U[:, y, :rank], U[:, x, rank:] = batch.U, adjoint(batch.V)
    return batch.with_stacks(D, U, adjoint(U))
