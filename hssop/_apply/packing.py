"""A form as the engine takes it: real, with a table of its runs and one of their steps."""

import operator

import numpy as np

from hssop._apply import plan
from hssop._core.form import REVERSED, Array, Form, Run, families
from hssop._core.jit import address_of, floats_at, integers_at, jit, subroutine
from hssop._dense.places import PLACE, SHAPE, STRIDES, locate
from hssop._dense.scratch import aligned_empty
from hssop._dense.tile import PACKED, pack
from hssop._dense.vectors import LANES

# The fields of a run. The first four are the lengths of a node's vectors.
X, U, Y, G, WIDEST, COUNT, DISTINCT = range(7)
KINDS = 7  # the address of each node's kind, or 0
SCATTERED = 8  # whether its kinds are so many that their matrices are read where they lie
EVEN = 9  # each child's, or `REVERSED`
WORK = 10  # the multiply-adds for a node, on each way
_STACKS = 12  # then the place of each stack
_FIELDS = _STACKS + 6 * PLACE

_UNPACKED = 8  # how much dearer a multiply-add is where the kinds are scattered


class Packed:
    """``runs`` and ``steps`` have two entries to a level; the second is for its ragged node."""

    def __init__(self, form: Form) -> None:
        if form.dtype.kind == "c":
            form = form.each(_as_real)
        self.arrays: list[Array] = []  # all that the tables hold addresses in
        self.runs = np.zeros((2 * len(form.levels), _FIELDS), np.int64)
        self.steps = np.empty((len(self.runs), 2, plan.MOST_STEPS, plan.FIELDS), np.int64)
        floats, first_children, even = 0, [REVERSED, REVERSED], REVERSED
        for height, level in enumerate(form.levels):
            for index, run in enumerate(level):
                floats += self._describe(2 * height + index, run, first_children[index], even)
            first_children = [level[family[0].run].rank for family in families(level)]
            even = level[0].even or 0
        leaf = form.levels[0][0]
        self.arrays.append(packed := aligned_empty(floats))
        quarter = np.empty(0 if leaf.even is None else leaf.size**2 // 4)
        _pack(self.runs, self.steps, packed, quarter)

    def _describe(self, index: int, run: Run, first_child: int, even: int) -> int:
        """Fill in a run's entries, and return the floats that its packed matrices take."""
        (_, u, x), (_, y, g), stacks = run.V.shape, run.U.shape, run.stacks
        s = 0 if run.E is None else run.E.shape[1]
        own = plan.plan(x, u, y, g, s, len(stacks), first_child, run.even)
        fields, floats, kinds, scattered = self.runs[index], sum(own.floats), 0, False
        if run.kinds is not None:
            if run.kinds.of.shape != (run.count,) or run.kinds.of.strides != (8,):
                raise AssertionError("a run does not fit its kinds")
            kinds, scattered = run.kinds.of.ctypes.data, run.scattered
            if scattered:
                stacks = [a if 8 in a.strides[1:] else a.copy() for a in stacks]
            counts = [len(a) if len(a) == 1 or not scattered else 0 for a in stacks]
            floats = sum(map(operator.mul, counts, own.floats))
            self.arrays += run.kinds.of, *stacks
        dearer = _UNPACKED if scattered else 1
        self.steps[index], fields[:_STACKS] = own.steps, (
            x, u, y, g, max(x, y, s), run.count, run.distinct, kinds, scattered, even,
            dearer * own.work[0], dearer * own.work[1],
        )  # fmt: skip
        for which, stack in enumerate(stacks):
            locate(stack, fields, _STACKS + PLACE * which)
        return floats


def _as_real(stack: Array) -> Array:
    """The real matrices that act on interleaved real and imaginary parts."""
    real = np.empty((len(stack), 2 * stack.shape[1], 2 * stack.shape[2]))
    real[:, ::2, ::2] = real[:, 1::2, 1::2] = stack.real
    real[:, 1::2, ::2] = stack.imag
    real[:, ::2, 1::2] = -stack.imag
    return real


@jit
def _pack(runs: Array, steps: Array, packed: Array, quarter: Array) -> None:
    """Tell each step where its matrix lies, having copied it to ``packed`` if it is reused."""
    used = 0
    for index in range(len(runs)):
        run, last = runs[index], 0  # the last product that is not skipped; each sum starts with one
        for place in range(2 * plan.MOST_STEPS * (run[COUNT] > 0)):
            step = steps[index, place // plan.MOST_STEPS, place % plan.MOST_STEPS]
            if step[plan.ACTION] != plan.MULTIPLY:
                continue
            at = _STACKS + PLACE * step[plan.STACK]
            entries, rows, columns = run[at + SHAPE], run[at + SHAPE + 1], run[at + SHAPE + 2]
            kind_step, down = run[at + STRIDES], run[at + STRIDES + 1]
            across, width, depth = run[at + STRIDES + 2], step[plan.WIDTH], step[plan.DEPTH]
            outside = step[plan.TOP] + width > rows or step[plan.LEFT] + depth > columns
            if outside or (entries != 1 and entries != run[DISTINCT]):
                raise AssertionError("a run's matrices do not fit each other")
            address = run[at] + step[plan.TOP] * down + step[plan.LEFT] * across
            if step[plan.FOLDING]:
                _fold_quarter(run[at], down, across, step, quarter)
                address, down, across = address_of(quarter), 8 * depth, 8
            if not width or (
                step[plan.ADD] and _is_zero(address, entries, kind_step, width, down, depth, across)
            ):
                step[plan.ACTION] = plan.SKIP
            elif run[SCATTERED] and entries > 1:
                step[plan.ADDRESS], step[plan.KIND_STEP] = address, kind_step
                step[plan.STRIDE], step[plan.TRANSPOSED] = across if down == 8 else down, down != 8
            else:
                size = (width + LANES - 1) // LANES * LANES * depth
                if used + entries * size > len(packed):
                    raise AssertionError("a packed matrix does not fit")
                target = address_of(packed) + 8 * used
                for kind in range(entries):
                    source = address + kind * kind_step
                    pack(source, across, down, depth, width, target + 8 * kind * size)
                step[plan.ADDRESS], step[plan.KIND_STEP] = target, 8 * size * (entries > 1)
                step[plan.STRIDE] = PACKED
                used += entries * size
                if step[plan.ADD]:
                    _join(address_of(step), place - last)
            last = last if step[plan.ACTION] == plan.SKIP else place


@subroutine
def _join(address: int, back: int) -> None:
    """Let a step that adds take over the one ``back`` before it, if that has the same target.

    Only for a node's output: a solve is stable because both ways round ``E x`` alike.
    """
    step, other = integers_at(address), integers_at(address - 8 * plan.FIELDS * back)
    joins = other[plan.STRIDE] == PACKED and not other[plan.PARTNER]
    joins &= step[plan.TARGET] == plan.Y or step[plan.TARGET] == plan.FOLDED_Y
    for field in range(plan.TARGET, plan.WIDTH + 1):
        joins &= other[field] == step[field]
    if joins:
        other[plan.ACTION], step[plan.ADD], step[plan.PARTNER] = plan.SKIP, other[plan.ADD], back


@subroutine
def _is_zero(
    address: int, entries: int, kind_step: int, rows: int, down: int, columns: int, across: int
) -> bool:
    for kind in range(entries):
        for i in range(rows):
            for j in range(columns):
                if floats_at(address + kind * kind_step + i * down + j * across)[0] != 0:
                    return False
    return True


@subroutine
def _fold_quarter(address: int, down: int, across: int, step: Array, quarter: Array) -> None:
    """A block of a leaf's ``D`` between folded vectors; exactly zero where symmetry makes it so."""
    half = step[plan.WIDTH]
    if half * half > len(quarter):
        raise AssertionError("a folded matrix does not fit")
    p, q = -1.0 if step[plan.TOP] else 1.0, -1.0 if step[plan.LEFT] else 1.0
    for i in range(half):
        near, far = address + i * down, address + (2 * half - 1 - i) * down
        for j in range(half):
            left, right = j * across, (2 * half - 1 - j) * across
            a, b = floats_at(near + left)[0] / 4, floats_at(far + right)[0] / 4
            c, d = floats_at(near + right)[0] / 4, floats_at(far + left)[0] / 4
            quarter[i * half + j] = (a + p * q * b) + (q * c + p * d)
