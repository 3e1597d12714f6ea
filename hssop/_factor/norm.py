"""The 2-norm of a form that holds no per-node data, in polylog time."""

import numpy as np

from hssop._core.form import Array, Form, adjoint, merged
from hssop._core.jit import jit
from hssop._core.norm import max_abs
from hssop._dense.small import spectral_norm


def matrix_norm(matrix: Array) -> float:
    if not 0 < (largest := max_abs(matrix)) < np.inf:
        return largest
    scaled = np.ascontiguousarray(matrix / largest)
    return largest * _spectral_norm(scaled, np.empty_like(scaled[:1]))


@jit
def _spectral_norm(A: Array, work: Array) -> float:
    return spectral_norm(A, work)


def _triangle(stack: Array) -> Array:
    return np.asarray(np.linalg.qr(stack, "r"))


def shared_norm(form: Form) -> float:
    """For any shared form: the largest norm of one level's term, in polylog time.

    This is a lower bound for HSS matrices and for the forms that eliminations give, and at least
    the norm over the number of levels. Triangular factors stand in for the bases.
    """
    best, symmetric = 0.0, True
    below: list[list[Array]] = []
    levels = form.plain().levels
    for level, above in zip(levels, (*levels[1:], None), strict=True):
        factors = []
        for index, run in enumerate(level):
            D, U, V = run.D, run.U, run.V
            symmetric = symmetric and run.one_basis
            if below:
                left, right = below[0][index], below[1][index]
                D, U, V = left @ D @ right, left @ U, V @ right
            norm = matrix_norm(D[0])
            if not norm < np.inf:
                return np.inf
            best = max(best, norm)
            left = _triangle(U)
            factors.append((left, adjoint(left if symmetric else _triangle(adjoint(V)))))
        below = [merged(level, stacks, above) for stacks in zip(*factors, strict=True) if above]
    return best
