"""The trace of a product of two matrices."""

import math

import numpy as np

from hssop._apply.product import Multiplier
from hssop._core.errors import warn
from hssop._core.form import Array, Form, merged
from hssop._core.kinds import sum_over_nodes
from hssop._core.matrix import Matrix
from hssop._factor.align import absorbed, on_one_tree, with_same_kinds


def trace_of_product(a: Matrix, b: Matrix) -> complex:
    if (pair := on_one_tree(a, b)) is not None:
        return _trace_on_one_tree(*with_same_kinds(*map(absorbed, pair)))
    if a.n > 1 << 14:
        warn(
            "the two operators have different gaps or leaves that do not nest, so the trace takes "
            "O(n²) time; restrict both from operators of one size with the same mask",
            RuntimeWarning,
        )
    left, right = Multiplier(a), Multiplier(b)
    return complex(sum(left.whole(block)[at].trace() for at, block in right.column_blocks()))


def _trace_on_one_tree(A: Form, B: Form) -> complex:
    """``trace(A @ B)`` for plain forms on one tree, with the same kinds.

    What is left above a level is ``trace(A₁ X + B₁ Y + A₁ P B₁ Q)``, with ``A₁`` and ``B₁`` the
    rest of each form and the others block diagonal; the loop carries those four up.
    """
    terms: list[complex] = []
    below: list[list[Array]] = []
    for level, other, above in zip(A.levels, B.levels, (*A.levels[1:], None), strict=True):
        states = []
        for index, (a, b) in enumerate(zip(level, other, strict=True)):
            if below:
                X, Y, P, Q = (stacks[index] for stacks in below)
                pairs = [(a.D, X := X + P @ b.D @ Q), (b.D, Y)]
                Y, P, Q = Y + Q @ a.D @ P, a.V @ P, b.V @ Q
            else:
                X, Y, P, Q, pairs = b.D, a.D, a.V, b.V, [(a.D, b.D)]
            for left, right in pairs:
                terms.append(complex(sum_over_nodes(a, np.einsum("...ij,...ji->...", left, right))))
            states.append((a.V @ X @ a.U, b.V @ Y @ b.U, P @ b.U, Q @ a.U))
        below = [merged(level, stacks, above) for stacks in zip(*states, strict=True) if above]
    return complex(math.fsum(t.real for t in terms), math.fsum(t.imag for t in terms))
