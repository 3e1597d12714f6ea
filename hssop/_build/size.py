"""The 2-norm of a tree that compression has made, in polylog time."""

import numpy as np

from hssop._core.form import Array, Form, families
from hssop._core.jit import jit
from hssop._core.norm import matrix_norm
from hssop._dense.small import SET, adjoint_product, assign, block, product


def orthonormal_norm(form: Form) -> float:
    """The largest norm of a node's diagonal block, compressed to its children's bases.

    The bases must be orthonormal. This is a lower bound, and close for smooth kernels.
    """
    best, nothing = 0.0, np.empty((0, 0), form.dtype)
    inherited = [[nothing]] * 2
    for level in form.levels:
        compressed = []
        for run, (first, *second) in zip(level, inherited, strict=False):
            D, U = run.D[0].copy(), np.ascontiguousarray(run.U[0])
            compressed.append(np.empty((run.rank, run.rank), D.dtype))
            _compress(
                D, U, first, second[0] if second else nothing, np.empty_like(U), compressed[-1]
            )
            best = max(best, matrix_norm(D))
        inherited = [[compressed[child.run] for child in family] for family in families(level)]
    return best


@jit
def _compress(D: Array, U: Array, first: Array, second: Array, work: Array, out: Array) -> None:
    """Put the children's blocks on the diagonal of ``D``, where it is zero, and form ``Uᴴ D U``."""
    assign(block(D, 0, 0, len(first), len(first)), 1.0, first)
    assign(block(D, len(first), len(first), len(second), len(second)), 1.0, second)
    product(work, SET, D, U)
    adjoint_product(out, SET, U, work)
