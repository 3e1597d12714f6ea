"""A mirrored node's vectors, to and from their even and odd halves.

The second half of a vector mirrors the first: at a leaf in reverse, and above it with the signs of
the children's odd coordinates changed. With ``a`` the first half and ``b`` the mirror image of the
second, the folded vector is ``a + b`` and then ``a - b``.
"""

import itertools
from functools import partial
from typing import Any

from hssop._core.form import REVERSED, Array
from hssop._core.jit import keep_small, subroutine
from hssop._dense.small import assign
from hssop._dense.vectors import LANES, Emitter, routine
from hssop._dense.views import block, entry, row


@subroutine
def assign_image(C: Array, factor: float, A: Array, even: int) -> None:
    """``C`` is ``factor`` times the mirror image of each row, given a child's ``even``."""
    keep_small()
    rows, half = A.shape
    if even == REVERSED:
        for i in range(rows):
            source, target = row(A, i), row(C, i)
            for j in range(half):
                target[j] = factor * source[half - 1 - j]
    else:
        assign(block(C, 0, 0, rows, even), factor, block(A, 0, 0, rows, even))
        odd = half - even
        assign(block(C, 0, even, rows, odd), -factor, block(A, 0, even, rows, odd))


@subroutine
def unfold_basis(U: Array, halves: Array, even: int, children: int) -> None:
    """The orthonormal ``U`` whose first half is, but for a factor, two bases side by side.

    Those are ``even`` columns of ``halves[0]``, and the odd ones from ``halves[1]``.
    """
    half, rank = len(U) // 2, U.shape[1]
    for odd in range(2):
        start, stop = odd * even, rank if odd else even
        upper = block(U, 0, start, half, stop - start)
        assign(upper, 0.5**0.5, block(entry(halves, odd), 0, 0, half, stop - start))
        for i in range(half):
            place, sign = (half + i, 1.0 if i < children else -1.0)
            if children == REVERSED:
                place, sign = 2 * half - 1 - i, 1.0
            lower = block(U, place, start, 1, stop - start)
            assign(lower, -sign if odd else sign, block(upper, i, 0, 1, stop - start))


def _emit_butterflies(leaf: bool, back: bool, emit: Emitter, *args: Any) -> None:
    source, source_row, target, target_row, count, half, even, _ = args
    builder, last = emit.builder, emit.sum(half, -LANES)
    with emit.loop(0, count) as i, emit.loop(0, half, LANES) as start:
        j = emit.least(start, last)  # the last vector overlaps the one before it
        inline = emit.sum(half, j)
        mirrored = emit.sum(half, last, (j, -1)) if leaf else inline

        def image(vector: Any) -> Any:
            if leaf:
                return emit.reversed(vector)
            evens = emit.first_lanes(builder.sub(even, j))
            return builder.select(evens, vector, builder.fneg(vector))

        x, y = emit.sum(source, (i, source_row)), emit.sum(target, (i, target_row))
        a = emit.load(emit.sum(x, (j, 8)))
        b = emit.load(emit.sum(x, (inline if back else mirrored, 8)))
        b = b if back else image(b)
        difference = builder.fsub(a, b)
        emit.store(builder.fadd(a, b), emit.sum(y, (j, 8)))
        second = emit.sum(y, (mirrored if back else inline, 8))
        emit.store(image(difference) if back else difference, second)


def _emit_folding(emit: Emitter, *args: Any) -> None:
    for leaf, back in itertools.product((False, True), repeat=2):
        at_leaf = emit.compare(args[6], "==" if leaf else "!=", REVERSED)
        this_way = emit.compare(args[7], "==", int(back))
        with emit.builder.if_then(emit.builder.and_(at_leaf, this_way)):
            emit.call(f"butterflies_{leaf}_{back}", partial(_emit_butterflies, leaf, back), args)


# From ``(source, source_row, target, target_row, count, half, even, back)``: fold some vectors, or
# apply the transpose to go back. They must not overlap, and ``half`` is at least `LANES`.
fold = routine(_emit_folding, 8)
