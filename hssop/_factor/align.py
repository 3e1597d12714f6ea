"""Two matrices on one tree, node for node, as their trace, sum and product need."""

from dataclasses import replace

import numpy as np

from hssop._core.form import Array, Form, Run, part
from hssop._core.kinds import refined, sorted_by, with_leaves
from hssop._core.matrix import Matrix
from hssop._core.threads import in_slices
from hssop._factor.gather import coarsened, gathered, rows_kept


def on_one_tree(a: Matrix, b: Matrix) -> tuple[Matrix, Matrix] | None:
    """The two on plain forms with the same leaves and gaps, if those of one nest in the other's."""
    if not a.n:
        return None
    depth = min(len(a.form.levels), len(b.form.levels))
    if not np.array_equal(_layout(a, depth), _layout(b, depth)):
        return None
    pair = []
    for matrix in a, b:
        matrix = replace(matrix, form=matrix.form.plain().promoted(matrix.dtype))
        while len(matrix.form.levels) > depth:
            matrix = coarsened(matrix)
        pair.append(matrix)
    a, b = pair
    alike = a.form.levels[0][0].size == b.form.levels[0][0].size and a.form.n == b.form.n
    if not (alike and np.array_equal(a.keep, b.keep)):  # type: ignore[arg-type]
        a, b = gathered(a), gathered(b)
    # A last leaf with as many rows as the others may be a run of its own in just one of them.
    return (a, b) if len(a.form.levels[0]) == len(b.form.levels[0]) else None


def _layout(matrix: Matrix, depth: int) -> Array:
    """The rows of each leaf, had the tree so many levels, as runs of equal counts."""
    height = len(matrix.form.levels) - depth
    if matrix.keep is None:
        n = matrix.n
        size = min(matrix.form.levels[0][0].size << height, n)
        return np.array([(n // size, size)] + [(1, n % size)] * (n % size > 0))
    counts = rows_kept(matrix, height)
    starts = np.flatnonzero(np.diff(counts, prepend=-1))
    return np.stack([np.diff(starts, append=len(counts)), counts[starts]], axis=1)


def absorbed(matrix: Matrix) -> Form:
    """The plain form with the matrix's diagonal worked into its leaves, and zeros at its gaps."""
    mask = None if matrix.keep is None else matrix.mask()
    extra = None if matrix.extra is None else matrix.spread(matrix.extra)
    return weighed(matrix.form, mask, mask, extra)


def weighed(
    form: Form, left: Array | None, right: Array | None, extra: Array | None = None
) -> Form:
    """``diag(left) form diag(right) + diag(extra)``, for a plain form."""
    vectors = [values for values in (left, right, extra) if values is not None]
    if not vectors:
        return form
    form, shares = sorted_by(form.promoted(np.result_type(*vectors)), left, right, extra)
    leaves, *above = form.levels
    leaves = tuple(_weighed_leaves(run, *own) for run, own in zip(leaves, shares, strict=True))
    return Form((leaves, *above))


def _weighed_leaves(run: Run, left: Array | None, right: Array | None, extra: Array | None) -> Run:
    """The vectors have one row to a kind."""
    D = np.empty((run.distinct, run.size, run.size), run.D.dtype)

    def fill(kinds: slice) -> None:
        own = D[kinds]
        np.multiply(part(run.D, kinds), 1 if left is None else left[kinds, :, None], out=own)
        if right is not None:
            own *= right[kinds, None]
        if extra is not None:
            own.reshape(len(own), -1)[:, :: run.size + 1] += extra[kinds]

    in_slices(len(D), run.size**2, fill)
    U = run.U if left is None else left[:, :, None] * run.U
    return run.holding(D, U, run.V if right is None else run.V * right[:, None])


def with_same_kinds(a: Form, b: Form) -> tuple[Form, Form]:
    """Of two forms on one tree."""

    def following(form: Form, other: Form) -> Form:
        (first, *ragged), kinds = form.levels[0], other.levels[0][0].kinds
        return form if kinds is None else with_leaves(form, (refined(first, [kinds.of]), *ragged))

    return following(a, b), following(b, a)
