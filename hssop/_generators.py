"""A level-shared form in the notation of Lepilov and Xia."""

from typing import NamedTuple

from hssop._core.form import Array, Form, families


class Generators(NamedTuple):
    """The generators that the nodes of one level share. The arrays are read-only.

    With ``U_j`` a node's basis, a parent's is ``[U_c1 @ R[0]; U_c2 @ R[1]]``, and the block in the
    rows of child ``i`` and the columns of its sibling ``j`` is ``U_i @ B[i] @ U_j.conj().T``.

    Attributes
    ----------
    count, size : int
        How many nodes share these generators, and the rows in each.
    D, U : ndarray or None
        A leaf's diagonal block and basis; None above the leaves.
    R, B : tuple of ndarray
        One of each for each child; empty at the leaves. An only child has no ``B``.
    last : Generators or None
        The level's ragged last node, if it has one.
    """

    count: int  # type: ignore[assignment]
    size: int
    D: Array | None
    U: Array | None
    R: tuple[Array, ...]
    B: tuple[Array, ...]
    last: "Generators | None" = None


def generators(form: Form) -> tuple[Generators, ...]:
    below = [
        Generators(r.count, r.size, _frozen(r.D), _frozen(r.U), (), ()) for r in form.levels[0]
    ]
    levels = [below]
    for lower, level in zip(form.levels, form.levels[1:], strict=False):
        nodes = []
        for run, family in zip(level, families(lower), strict=True):
            size, k = sum(below[child.run].size for child in family), lower[family[0].run].rank
            D, U = _frozen(run.D), _frozen(run.U)
            R, B = ((U[:k], U[k:]), (D[:k, k:], D[k:, :k])) if len(family) == 2 else ((U,), ())
            nodes.append(Generators(run.count, size, None, None, R, B))
        levels.append(below := nodes)
    return tuple(first._replace(last=rest[0] if rest else None) for first, *rest in levels)


def _frozen(stack: Array) -> Array:
    """A copy, so that not even resetting its flag can change the operator."""
    matrix: Array = stack[0].copy()
    matrix.flags.writeable = False
    return matrix
