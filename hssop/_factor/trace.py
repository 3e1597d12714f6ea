"""The diagonal of a matrix, and the trace of a product of two."""

import math

import numpy as np

from hssop._apply.product import Multiplier
from hssop._core.errors import warn
from hssop._core.form import Array, Form, Run, merged, parentage
from hssop._core.matrix import Matrix
from hssop._factor.walk import Block, by_leaf, weighted


def diagonal(matrix: Matrix) -> Array:
    """Pass each node the diagonal block that its ancestors add in its basis. O(n)."""
    form = matrix.form.plain()
    levels = form.levels
    inherited = [np.zeros((1, 0, 0), form.dtype)]
    for level, below in zip(levels[:0:-1], levels[-2::-1], strict=True):
        blocks = [np.empty((run.count, run.rank, run.V.shape[1]), form.dtype) for run in below]
        families = parentage([run.count for run in below])
        for run, Z, (_, family) in zip(level, inherited, families, strict=True):
            rows = columns = slice(0, 0)
            for child, nodes in family:
                height, width = blocks[child].shape[1:]
                rows = slice(rows.stop, rows.stop + height)
                columns = slice(columns.stop, columns.stop + width)
                blocks[child][nodes] = (
                    run.D[:, rows, columns] + run.U[:, rows] @ Z @ run.V[..., columns]
                )
        inherited = blocks
    pieces = [
        run.D.diagonal(0, 1, 2) + np.einsum("...ij,...ji->...i", run.U @ Z, run.V)
        for run, Z in zip(levels[0], inherited, strict=True)
    ]
    values = matrix.kept(np.concatenate([piece.ravel() for piece in pieces]))
    return values if matrix.extra is None else values + matrix.extra


def trace_of_product(a: Matrix, b: Matrix) -> complex:
    if a.form.n == b.form.n and (a.keep is b.keep or np.array_equal(a.keep, b.keep)):  # type: ignore[arg-type]
        # The gaps of one factor are enough to drop those terms.
        mask = None if a.keep is None else a.spread(np.ones(a.n))
        forms = _same_tree(_absorbed(a, mask), _absorbed(b, None))
        if forms is not None:
            return _trace_on_one_tree(*forms)
    if a.n > 1 << 14:
        warn(
            "the two operators have different gaps or leaves that do not nest, so the trace takes "
            "O(n²) time; restrict both from operators of one size with the same mask",
            RuntimeWarning,
        )
    A, B = Multiplier(a), Multiplier(b)
    return complex(sum(A.whole(block)[columns].trace() for columns, block in B.column_blocks()))


def _absorbed(matrix: Matrix, mask: Array | None) -> Form:
    """The plain form with a mask and the matrix's diagonal worked into its leaves."""
    leaves, *above = matrix.form.plain().promoted(matrix.dtype).levels
    extra = by_leaf(leaves, None if matrix.extra is None else matrix.spread(matrix.extra))
    runs = zip(leaves, by_leaf(leaves, mask), extra, strict=True)
    leaves = tuple(Run(r.count, *weighted(Block(r.D, r.U, r.V), w, d)) for r, w, d in runs)
    return Form((leaves, *above))


def _same_tree(A: Form, B: Form) -> tuple[Form, Form] | None:
    """Two plain forms with the same leaves, if those of one nest in the other's."""
    while len(A.levels) != len(B.levels):
        A, B = (A.coarsened(), B) if len(A.levels) > len(B.levels) else (A, B.coarsened())
    leaves = [[(run.count, run.size) for run in form.levels[0]] for form in (A, B)]
    return (A, B) if leaves[0] == leaves[1] else None


def _trace_on_one_tree(A: Form, B: Form) -> complex:
    """``trace(A @ B)`` for plain forms on one tree.

    What is left above a level is ``trace(A₁ X + B₁ Y + A₁ P B₁ Q)``, with ``A₁`` and ``B₁`` the
    rest of each form and the others block diagonal; the loop carries those four up.
    """
    terms: list[complex] = []
    below: list[list[Array]] = []
    for level, other in zip(A.levels, B.levels, strict=True):
        states = []
        for index, (a, b) in enumerate(zip(level, other, strict=True)):
            if below:
                X, Y, P, Q = (stacks[index] for stacks in below)
                pairs = [(a.D, X := X + P @ b.D @ Q), (b.D, Y)]
                Y, P, Q = Y + Q @ a.D @ P, a.V @ P, b.V @ Q
            else:
                X, Y, P, Q, pairs = b.D, a.D, a.V, b.V, [(a.D, b.D)]
            for left, right in pairs:
                traces = np.einsum("...ij,...ji->...", left, right)
                terms.append(complex(traces.sum()) * (a.count // len(traces)))
            states.append((a.V @ X @ a.U, b.V @ Y @ b.U, P @ b.U, Q @ a.U))
        below = [merged(level, stacks) for stacks in zip(*states, strict=True)]
    return complex(math.fsum(t.real for t in terms), math.fsum(t.imag for t in terms))
