"""Cutting a plain form's bases down to what its matrix needs.

Three walks do it. The first moves the diagonal blocks of the upper levels toward the leaves, so
that terms which cancel have met. The second makes the bases orthonormal, on the way up. The third
goes down, and keeps of each basis what the nodes of its kind need between them.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hssop._core.form import EPS, Array, Form, Run, adjoint, families, part
from hssop._dense.bases import bases
from hssop._factor.norm import matrix_norm

_REACH = 10  # a level's error is relative to the norm of a block so many levels up, as in a build


class _Slot(NamedTuple):
    """One child of each kind of a run of parents."""

    parent: int
    child: int
    kinds: Array  # as from `Child.kinds`
    rows: slice  # of the parent's D
    columns: slice
    twin: bool  # whether its sibling is of the same kind throughout


def _slots(below: Sequence[Run], level: Sequence[Run]) -> Iterator[_Slot]:
    for parent, family in enumerate(families(tuple(below))):
        rows = columns = slice(0, 0)
        for child in family:
            own = below[child.run]
            rows = slice(rows.stop, rows.stop + own.rank)
            columns = slice(columns.stop, columns.stop + own.V.shape[1])
            twin = own.kinds is None and family[0].run == family[-1].run
            kinds = child.kinds(tuple(below), level[parent])
            yield _Slot(parent, child.run, kinds, rows, columns, twin)


def recompress(
    form: Form, tolerance: float, hermitian: bool, one_basis: bool, columns: bool = True
) -> tuple[Form, float]:
    """The same matrix to about ``tolerance``, and its norm within a small factor.

    A ``hermitian`` one comes out exactly so, with ``V = Uᴴ``. Another keeps that if it has
    ``one_basis``.
    """
    one_basis = one_basis or hermitian
    levels = _orthonormal(_settled([list(level) for level in form.levels]), one_basis)
    if hermitian:
        levels = [[run.hermitian_part() for run in level] for level in levels]
    norms = np.maximum.accumulate([max(map(_norm, level)) for level in levels])
    nearby = norms[np.minimum(np.arange(len(norms)) + _REACH, len(norms) - 1)]
    allowed = np.maximum(tolerance * (nearby / (norms[-1] or 1)), np.finfo(float).tiny).tolist()
    _truncate(levels, allowed, one_basis, one_basis and not hermitian)
    if hermitian:
        levels = [[run.hermitian_part() for run in level] for level in levels]
    elif not one_basis and columns:
        _truncate(levels := _adjoint(levels), allowed, False, False)
        levels = _adjoint(levels)
    return Form(tuple(map(tuple, levels))).each(np.ascontiguousarray), float(norms[-1])


def _adjoint(levels: list[list[Run]]) -> list[list[Run]]:
    return [[r.holding(adjoint(r.D), adjoint(r.V), adjoint(r.U)) for r in each] for each in levels]


def _norm(run: Run) -> float:
    """That of the ``D`` with the largest entry."""
    sizes = np.abs(run.D).max(axis=(1, 2), initial=0.0)
    return matrix_norm(run.D[sizes.argmax()])


def _settled(levels: list[list[Run]]) -> list[list[Run]]:
    """With the whole diagonal block of one node of each kind in that kind's own ``D``.

    What stays above is how the others differ from that one.
    """
    for height in range(len(levels) - 1, 0, -1):
        level, below = levels[height], levels[height - 1]
        slots = list(_slots(below, level))
        blocks = [level[s.parent].D[:, s.rows, s.columns] for s in slots]
        if not any(block.any() for block in blocks):
            continue
        taken = [np.empty((r.distinct, r.rank, r.V.shape[1]), r.D.dtype) for r in below]
        for slot, block in zip(slots[::-1], blocks[::-1], strict=True):
            taken[slot.child][slot.kinds] = block[: len(slot.kinds)]
        for index, run in enumerate(level):
            D = np.array(np.broadcast_to(run.D, (run.distinct, *run.D.shape[1:])))
            for slot in slots:
                if slot.parent == index:
                    D[:, slot.rows, slot.columns] -= taken[slot.child][slot.kinds]
            level[index] = run._replace(D=D)
        below[:] = [r._replace(D=r.D + r.U @ Z @ r.V) for r, Z in zip(below, taken, strict=True)]
    return levels


def _on_rows(maps: Sequence[Array], stack: Array) -> Array:
    """The product of a block diagonal of stacks with a stack."""
    count = max(len(stack), *map(len, maps))
    result = np.empty((count, sum(m.shape[1] for m in maps), stack.shape[2]), stack.dtype)
    row = at = 0
    for own in maps:
        _, height, depth = own.shape
        np.matmul(own, stack[:, at : at + depth], out=result[:, row : row + height])
        row, at = row + height, at + depth
    return result


def _on_columns(stack: Array, maps: Sequence[Array]) -> Array:
    """The product of a stack with a block diagonal of stacks."""
    count = max(len(stack), *map(len, maps))
    result = np.empty((count, stack.shape[1], sum(m.shape[2] for m in maps)), stack.dtype)
    column = at = 0
    for own in maps:
        _, depth, width = own.shape
        np.matmul(stack[:, :, at : at + depth], own, out=result[:, :, column : column + width])
        column, at = column + width, at + depth
    return result


def _of_children(stacks: Sequence[Array], slots: Sequence[_Slot], parent: int) -> list[Array]:
    return [part(stacks[s.child], s.kinds) for s in slots if s.parent == parent]


def _span(stack: Array) -> Array:
    """Orthonormal bases that hold each column to rounding."""
    largest = np.abs(stack).max(axis=1, keepdims=True, initial=np.finfo(float).tiny)
    return bases(stack / largest, _ROUNDING)


_ROUNDING = 4 * EPS


def _orthonormal(levels: list[list[Run]], one_basis: bool) -> list[list[Run]]:
    """With ``one_basis``, the columns' bases must lie in the span of the rows'."""
    result: list[list[Run]] = []
    left: list[Array] = []
    right: list[Array] = []
    for height, level in enumerate(levels):
        slots = list(_slots(levels[height - 1], level)) if height else []
        runs, lefts, rights = [], [], []
        for index, run in enumerate(level):
            D, U, V = run.D, run.U, run.V
            if height:
                rows, columns = _of_children(left, slots, index), _of_children(right, slots, index)
                D = _on_rows(rows, _on_columns(D, columns))
                U, V = _on_rows(rows, U), _on_columns(V, columns)
            Q = _span(U)
            P = Q if one_basis else _span(adjoint(V))
            runs.append(run.holding(D, Q, adjoint(P)))
            lefts.append(adjoint(Q) @ U)
            rights.append(V @ P)
        result.append(runs)
        left, right = lefts, rights
    return result


def _truncate(levels: list[list[Run]], allowed: list[float], one_basis: bool, both: bool) -> None:
    """Cut the orthonormal bases of the rows. With ``one_basis`` the columns' follow.

    A child's basis must hold its rows of the parent's ``D``, or with ``both`` its columns too; and
    its rows of the parent's basis, each column times its weight: how much of it is needed above.
    """
    weights = [np.zeros((1, 0))]
    for height in range(len(levels) - 1, 0, -1):
        level, below = levels[height], levels[height - 1]
        slots, needs = list(_slots(below, level)), []
        for slot in slots:
            run = level[slot.parent]
            # The errors of two siblings add in squares. Twins' are counted in one weight.
            above = weights[slot.parent][:, None] * (1 if slot.twin else math.sqrt(2))
            blocks = [run.D[:, slot.rows], *[adjoint(run.D[:, :, slot.columns])] * both]
            blocks = [block * (1 / allowed[height]) for block in blocks]
            blocks.append(run.U[:, slot.rows] * above)
            count = run.distinct
            needs.append(
                np.concatenate([np.broadcast_to(b, (count, *b.shape[1:])) for b in blocks], axis=2)
            )
        kept, weights = [], []
        for index, run in enumerate(below):
            own = [
                (s.kinds, need) for s, need in zip(slots, needs, strict=True) if s.child == index
            ]
            Q, weight = _needed(run, own)
            U = run.U @ Q
            below[index] = run._replace(U=U, V=adjoint(U) if one_basis else run.V)
            kept.append(Q)
            weights.append(weight)
        for index, run in enumerate(level):
            maps = _of_children(kept, slots, index)
            turned = [adjoint(Q) for Q in maps]
            D, U = _on_rows(turned, run.D), _on_rows(turned, run.U)
            if one_basis:
                level[index] = run.holding(_on_columns(D, maps), U, adjoint(U))
            else:
                level[index] = run.holding(D, U, run.V)


def _needed(run: Run, needs: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """For each kind, a basis for all the columns longer than 1 that it must hold; and its weights.

    ``needs`` are stacks of such columns, with the kind that each entry is for.
    """
    kinds = np.concatenate([np.broadcast_to(own, len(stack)) for own, stack in needs])
    width = max(stack.shape[2] for _, stack in needs)
    pool = np.zeros((len(kinds) + 1, run.rank, width), run.D.dtype)  # the last entry is padding
    at = 0
    for _, stack in needs:
        pool[at : at + len(stack), :, : stack.shape[2]] = stack
        at += len(stack)
    order, counts = np.argsort(kinds, kind="stable"), np.bincount(kinds)
    starts, octaves = np.cumsum(counts) - counts, np.frexp(counts - 1)[1]
    Q, weights = (
        np.zeros((run.distinct, run.rank, run.rank), pool.dtype),
        np.zeros((run.distinct, run.rank)),
    )
    rank = 0
    for octave in np.unique(octaves):
        group = np.flatnonzero(octaves == octave)
        turns = np.arange(counts[group].max())
        places = np.minimum(starts[group, None] + turns, len(order) - 1)
        picks = np.where(turns < counts[group, None], order[places], -1)
        X = pool[picks].swapaxes(1, 2).reshape(len(group), run.rank, len(turns) * width)
        basis = bases(X, 1.0)
        Q[group, :, : basis.shape[2]] = basis
        weights[group, : basis.shape[2]] = np.linalg.norm(adjoint(basis) @ X, axis=2)
        rank = max(rank, basis.shape[2])
    return Q[:, :, :rank], weights[:, :rank]
