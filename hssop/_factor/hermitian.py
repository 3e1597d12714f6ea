"""A Hermitian matrix in the shape that symmetric elimination needs."""

import numpy as np

from hssop._core.form import Array, Form, Run, adjoint, families


def symmetric_form(form: Form) -> Form:
    """A plain form with ``V = Uᴴ`` for the Hermitian part of ``form``.

    Only a ULV inverse lacks that shape. It gets the bases ``[U, Vᴴ]``, of higher rank.
    """
    form = form.plain()
    if all(run.one_basis for run in form.runs()):
        return form
    levels = []
    for height, level in enumerate(form.levels):
        if height:
            below = form.levels[height - 1]
            picks = [_sides([below[child.run] for child in family]) for family in families(below)]
        else:
            picks = [(np.eye(run.size),) * 2 for run in level]
        runs = []
        for run, (down, up) in zip(level, picks, strict=True):
            D = down @ run.D @ up.T
            halves = down @ run.U, up @ adjoint(run.V)
            count = max(len(half) for half in halves)
            U = np.concatenate([np.broadcast_to(h, (count, *h.shape[1:])) for h in halves], axis=2)
            runs.append(run.holding((D + adjoint(D)) / 2, U, adjoint(U)))
        levels.append(tuple(runs))
    return Form(tuple(levels))


def _sides(family: list[Run]) -> tuple[Array, Array]:
    """Where the children's ``g`` and ``u`` sit among their doubled coordinates."""
    is_down = np.concatenate([np.repeat([True, False], [c.rank, c.V.shape[1]]) for c in family])
    identity = np.eye(len(is_down))
    return identity[:, is_down], identity[:, ~is_down]
