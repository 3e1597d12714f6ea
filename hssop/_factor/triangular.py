"""The triangular Cholesky factor of a Toeplitz tree, as a form with one set of matrices to a node.

Unlike the root that elimination gives, this one is unique, so it is the same for either method. It
goes from leaf to leaf, in O(n). Each node factors its block less ``U S Uᴴ``, where ``S`` is what
the nodes before it have taken away. The factor keeps the row bases ``U``, and its column bases are
the adjoints of ``inv(L) U``.
"""

import numpy as np
import scipy.linalg

from hssop._core.accuracy import not_definite
from hssop._core.form import Array, Form, Run, adjoint
from hssop._core.kinds import all_different


def cholesky_form(form: Form) -> Form:
    """For a plain, shared, Hermitian form with ``V = Uᴴ``."""
    levels = [tuple(_blank(run) for run in level) for level in form.levels]

    def factor(height: int, node: int, S: Array) -> Array:
        """Fill in a node and all below it; return the Gram matrix of its ``inv(L) U``."""
        ragged, place = divmod(node, levels[height][0].count)
        out, own = levels[height][ragged], form.levels[height][ragged]
        D, U = own.D[0] - own.U[0] @ S @ own.V[0], own.U[0]
        if not height:
            try:
                out.D[place] = np.linalg.cholesky(D)
            except np.linalg.LinAlgError:
                raise not_definite() from None
            W = scipy.linalg.solve_triangular(out.D[place], U, lower=True)
            out.V[place] = adjoint(W)
            return np.asarray(adjoint(W) @ W)
        below = levels[height - 1]
        k = below[2 * node // below[0].count].rank
        first, W = factor(height - 1, 2 * node, -D[:k, :k]), U.copy()
        gram = adjoint(W[:k]) @ first @ W[:k]
        if 2 * node + 1 < sum(run.count for run in below):
            B = out.D[place, k:, :k] = D[k:, :k]
            second = factor(height - 1, 2 * node + 1, B @ first @ adjoint(B) - D[k:, k:])
            W[k:] -= B @ first @ W[:k]
            gram += adjoint(W[k:]) @ second @ W[k:]
        out.V[place] = adjoint(W)
        return np.asarray(gram)

    factor(len(levels) - 1, 0, np.zeros((0, 0)))
    return Form(tuple(levels))


def _blank(run: Run) -> Run:
    D, V = (np.zeros((run.count, *stack.shape[1:]), stack.dtype) for stack in (run.D, run.V))
    return Run(run.count, D, run.U, V, kinds=all_different(run.count))
