"""The diagonal of a matrix, and the trace of a product of two."""

import math
from collections.abc import Iterator

import numpy as np

from hssop._apply.product import Multiplier
from hssop._core.errors import warn
from hssop._core.form import Array, Form, Run, families, merged, part
from hssop._core.kinds import sum_over_nodes
from hssop._core.matrix import Matrix
from hssop._factor.align import absorbed, on_one_tree, with_same_kinds

_SLAB = 1 << 18  # entries of the nodes' matrices that are looked up at a time


def diagonal(matrix: Matrix) -> Array:
    """Pass each node the diagonal block that its ancestors add in its basis. O(n)."""
    form = matrix.form.plain()
    levels = form.levels
    inherited = [np.zeros((1, 0, 0), form.dtype)]
    for level, below in zip(levels[:0:-1], levels[-2::-1], strict=True):
        blocks = [np.empty((run.count, run.rank, run.V.shape[1]), form.dtype) for run in below]
        for run, Z, family in zip(level, inherited, families(below), strict=True):
            for nodes, (D, U, V) in _in_slabs(run):
                rows = columns = slice(0, 0)
                for child in family:
                    height, width = blocks[child.run].shape[1:]
                    rows = slice(rows.stop, rows.stop + height)
                    columns = slice(columns.stop, columns.stop + width)
                    own = D[:, rows, columns] + U[:, rows] @ Z[nodes] @ V[..., columns]
                    blocks[child.run][child.start :: 2][nodes] = own
        inherited = blocks
    pieces = [
        D.diagonal(0, 1, 2) + np.einsum("...ij,...ji->...i", U @ Z[nodes], V)
        for run, Z in zip(levels[0], inherited, strict=True)
        for nodes, (D, U, V) in _in_slabs(run)
    ]
    values = matrix.kept(np.concatenate([piece.ravel() for piece in pieces]))
    return values if matrix.extra is None else values + matrix.extra


def _in_slabs(run: Run) -> Iterator[tuple[slice, list[Array]]]:
    """Some nodes at a time, with one entry to a node in each stack that they do not share."""
    step = max(1, _SLAB // (run.size**2 + 1))
    for start in range(0, run.count, step):
        nodes = slice(start, min(start + step, run.count))
        kinds = nodes if run.kinds is None or run.distinct == run.count else run.kinds.of[nodes]
        yield nodes, [part(stack, kinds) for stack in run.stacks]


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
