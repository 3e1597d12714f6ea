"""New orthonormal bases for the rows of a plain form, found on the way up."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hssop._algebra.family import on_columns, on_rows
from hssop._core.form import EPS, Array, Form, Level, Run, adjoint, part, slots
from hssop._core.threads import in_slices
from hssop._dense.stacks import bases, times

TINY = float(np.finfo(float).tiny)


class _Change(NamedTuple):
    """Of a run's coordinates: the new ``g`` from the old, and the old ``u`` from the new."""

    g: Array
    u: Array


def rebased(form: Form, one_basis: bool, needs: Sequence[Sequence[Array]] | None = None) -> Form:
    """The bases hold just the ``needs``, as from `needs_of`; or else all of the old ones.

    With ``one_basis`` the columns take the same, and so must lie in their span.
    """
    levels: list[Level] = []
    changes: Sequence[_Change] = ()
    for height, level in enumerate(form.levels):
        places = list(slots(form.levels[height - 1], level)) if height else []
        results = []
        for index, run in enumerate(level):
            children = [(s.kinds, changes[s.child]) for s in places if s.parent == index]
            need = None if needs is None else needs[height][index]
            results.append(_rebased_run(run, children, need, one_basis))
        runs, changes = zip(*results, strict=True)
        levels.append(runs)
    return Form(tuple(levels))


def _rebased_run(
    run: Run, children: list[tuple[Array, _Change]], need: Array | None, one_basis: bool
) -> tuple[Run, _Change]:
    """``children`` has the kinds of each, as from `Child.kinds`. Shared stacks stay so."""
    below = [change.g for _, change in children]
    inputs = [run.U, *below, *([] if need is None else [need]), *[run.V] * one_basis]
    count = run.distinct if any(len(stack) > 1 for stack in inputs) else 1
    size = sum(g.shape[1] for g in below) if children else run.size
    most, dtype, ranks = min(size, run.rank), run.D.dtype, [0]
    Q, g = np.zeros((count, size, most), dtype), np.zeros((count, most, run.rank), dtype)
    u, D = np.zeros((count, run.V.shape[1] * one_basis, most), dtype), run.D

    def of_children(side: int, kinds: slice) -> list[Array]:
        return [part(change[side], part(own, kinds)) for own, change in children]

    def choose(kinds: slice) -> None:
        U, V = part(run.U, kinds), part(run.V, kinds)
        U = on_rows(of_children(0, kinds), U) if children else U
        if need is None:
            basis = bases(U / np.abs(U).max(axis=1, keepdims=True, initial=TINY), 4 * EPS)
        else:
            basis = bases(times(U, part(need, kinds)), 1.0)
        ranks.append(rank := basis.shape[2])
        Q[kinds, :, :rank] = basis
        times(adjoint(basis), U, g[kinds, :rank])
        if one_basis:
            times(
                on_columns(V, of_children(1, kinds)) if children else V, basis, u[kinds, :, :rank]
            )

    def follow(kinds: slice) -> None:
        own = part(run.D, kinds)
        own = on_columns(own, of_children(1, kinds)) if one_basis else own
        on_rows(of_children(0, kinds), own, D[kinds])

    in_slices(count, run.U[0].size, choose)
    if children:
        count = run.distinct if any(len(stack) > 1 for stack in (run.D, *below)) else 1
        D = np.empty((count, size, size if one_basis else run.D.shape[2]), dtype)
        in_slices(count, run.D[0].size, follow)
    rank = max(ranks)
    U = np.ascontiguousarray(Q[:, :, :rank])
    change = _Change(g[:, :rank], u[:, :, :rank])
    return run.holding(D, U, adjoint(U) if one_basis else run.V), change
