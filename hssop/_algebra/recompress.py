"""Cutting a plain form's bases down to what its matrix needs.

First the diagonal blocks of the upper levels move toward the leaves, so that terms which cancel
have met, and the columns' bases are made orthonormal. A walk down then finds what is needed of the
rows' bases, and a walk up keeps that. The columns' bases take their turn after.
"""

import math

import numpy as np

from hssop._algebra.needs import needs_of
from hssop._algebra.rebase import TINY, rebased
from hssop._build.sample import REACH
from hssop._core.form import Array, Form, Run, adjoint, merged, part, slots
from hssop._core.threads import in_slices
from hssop._dense.stacks import times
from hssop._factor.norm import matrix_norm


def recompress(
    form: Form, tolerance: float, hermitian: bool, one_basis: bool = False, columns: bool = True
) -> tuple[Form, float]:
    """The same matrix to about ``tolerance``, and its norm within a small factor.

    A ``hermitian`` one comes out exactly so, with ``V = Uᴴ``. Another keeps that if it is said to
    have ``one_basis``. Otherwise its ``columns`` may be left at their rank, which is far quicker.
    """
    form = form.map(Run.hermitian_part) if hermitian and one_basis else form
    form = rebased(_settled(form).adjoint(), one_basis).adjoint()
    allowed = [tolerance * share or math.inf for share in _shares(form)]  # none, if it is zero
    needs = needs_of(form, allowed, columns_too=one_basis and not hermitian)
    form = rebased(form, hermitian or one_basis, needs)
    if hermitian:
        form = form.map(Run.hermitian_part)
    elif columns and not one_basis:
        form = form.adjoint()
        form = rebased(form, False, needs_of(form, allowed, False)).adjoint()
    form = form.each(np.ascontiguousarray)
    return form, max(map(_norm, form.runs()))


def _norm(run: Run) -> float:
    """That of the ``D`` with the largest entry."""
    peaks = np.empty(len(run.D))

    def measure(kinds: slice) -> None:
        peaks[kinds] = np.abs(run.D[kinds]).max(axis=(1, 2), initial=0.0)

    in_slices(len(run.D), run.D[0].size, measure)
    return matrix_norm(run.D[peaks.argmax()])


def _settled(form: Form) -> Form:
    """With the whole diagonal block of one node of each kind in that kind's own ``D``.

    What stays above is how the others differ from that one.
    """
    levels = list(form.levels)
    for height in range(len(levels) - 1, 0, -1):
        level, below = levels[height], levels[height - 1]
        places = list(slots(below, level))
        blocks = [level[slot.parent].D[:, slot.rows, slot.columns] for slot in places]
        if not any(block.any() for block in blocks):
            continue
        taken = [np.empty((r.distinct, r.rank, r.V.shape[1]), form.dtype) for r in below]
        for slot, block in zip(places[::-1], blocks[::-1], strict=True):
            taken[slot.child][slot.kinds] = block[: len(slot.kinds)]
        left = [np.array(np.broadcast_to(r.D, (r.distinct, *r.D.shape[1:]))) for r in level]
        for slot in places:
            left[slot.parent][:, slot.rows, slot.columns] -= taken[slot.child][slot.kinds]
        levels[height] = tuple(run._replace(D=D) for run, D in zip(level, left, strict=True))
        levels[height - 1] = tuple(map(_taking, below, taken))
    return Form(tuple(levels))


def _taking(run: Run, blocks: Array) -> Run:
    D = np.empty((len(blocks), *run.D.shape[1:]), blocks.dtype)

    def fill(kinds: slice) -> None:
        own, U, V = (part(stack, kinds) for stack in run.stacks)
        np.add(own, times(times(U, blocks[kinds]), V), out=D[kinds])

    in_slices(len(D), D[0].size, fill)
    return run._replace(D=D)


def _shares(form: Form) -> list[float]:
    """Each level's part of the tolerance, for a form whose columns' bases are orthonormal.

    A kernel with long memory has a far larger norm than its diagonal blocks do, once n is huge.
    """
    count = len(form.levels)
    if not form.shared or count <= REACH + 1:
        return [1.0] * count
    sizes, grams = [], list[Array]()
    with np.errstate(all="ignore"):
        for height, level in enumerate(form.levels):
            below = merged(form.levels[height - 1], grams, level) if height else None
            own = below or [np.eye(run.size) for run in level]
            grams = [adjoint(run.U) @ gram @ run.U for run, gram in zip(level, own, strict=True)]
            peak = float(np.abs(level[0].D).max(initial=TINY))
            D = level[0].D / peak
            sizes.append(peak * math.sqrt(abs(np.vdot(D, own[0] @ D))))
        largest = np.maximum.accumulate(sizes)
        shares = largest[np.minimum(np.arange(count) + REACH, count - 1)] / largest[-1]
    return [share if share > 0 else 1.0 for share in shares.tolist()]
