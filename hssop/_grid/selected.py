"""The diagonal of the inverse, and the trace of its product with a matrix, from the factors."""

import math
from collections.abc import Sequence

import numpy as np

from hssop._entries.lag_table import LagTable
from hssop._grid.blocks import Blocks, adjoint_copy
from hssop._grid.downward import Visit, walk_down
from hssop._grid.factors import Batch, GridFactors
from hssop._grid.nodes import Schur
from hssop._runtime.arrays import Array
from hssop._runtime.threads import map_with_blas


def inverse_diagonal(factors: GridFactors) -> Array:
    """Return it by selected inversion, in one pass down the tree.

    A node's block of the inverse is ``rightᴴ · diag(Z, I) · left``, where its parent gives ``Z``
    for the rows that it kept.
    """

    def visit(at: Visit, given: Array) -> tuple[Array, Sequence[Array]]:
        node = at.batch.node
        Z = np.eye(node.size, dtype=factors.dtype, order="F")
        Z[np.ix_(node.kept, node.kept)] = given.conj().T
        node.transform(Z, lambda done, X: done.left.apply_adjoint(X))
        node.transform(Z := adjoint_copy(Z), lambda done, X: done.right.apply_adjoint(X))
        values = np.zeros(len(at.points), Z.dtype)
        values[node.parts[2].points] = Z.diagonal()[node.places[2]]
        return values, [Z[np.ix_(rows, rows)] for rows in node.places[: len(at.batch.children)]]

    values = factors.modification.gather(walk_down(factors, np.empty((0, 0)), visit))
    values = values.real.astype(values.dtype) if factors.hermitian else values
    return np.asarray(values * factors.scales * factors.scales / factors.unit)


def trace_with(factors: GridFactors, table: LagTable) -> complex:
    """Return ``trace(inv(A) B)``, where ``B`` has a kernel that the skeletons serve and A's gaps.

    That is the trace of ``left · B · rightᴴ``. So ``B`` goes through the same transforms as ``A``
    did, in one pass up the tree, and the nodes share their work as they did then.
    """
    unit = table.norm or 1.0
    blocks = Blocks(table, unit, np.result_type(factors.dtype, table.dtype))
    total, below = 0j, list[Schur]()

    def visit(batch: Batch) -> tuple[complex, Schur]:
        node, trace, kept = batch.node, 0j, []
        stack = node.assemble(blocks, [below[i] for i in batch.children], 0 * node.diagonal)
        for B, done in zip(stack.T, node.eliminated, strict=True):
            left, right = (side.as_type(B.dtype) for side in done[:2])
            left.apply(B.T)
            right.apply(transposed := adjoint_copy(B.T))
            trace += np.conj(transposed.diagonal()[done.kept :].sum())
            kept.append(adjoint_copy(transposed[: done.kept, : done.kept]))
        return len(batch.boxes) * trace, node.as_schur(kept)

    for batches in factors.levels:
        traces, below[:] = zip(*map_with_blas(visit, batches), strict=True)
        total += complex(math.fsum(t.real for t in traces), math.fsum(t.imag for t in traces))
    with np.errstate(all="ignore"):
        return complex(np.complex128(total) * (unit / factors.unit))
