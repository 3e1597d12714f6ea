"""One-shot solves, by the plan of `selector.one_shot_solve`.

Substitution and the O(n²) recursions take a whole batch at once. The later steps take each matrix
that is left.
"""

import contextlib

import numpy as np
from scipy.linalg import LinAlgError, LinAlgWarning

from hssop._dispatch import costs, selector
from hssop._dispatch.plan import Algorithm, Plan
from hssop._native.lattice import systems as block_systems
from hssop._native.lattice.scales import channel_scales
from hssop._one_shot.broadcast import BroadcastSystems
from hssop._one_shot.system import Answer, SingleSystem
from hssop._runtime.arrays import Array
from hssop._runtime.blas import serial_blas
from hssop._runtime.checks import first_not_finite
from hssop._runtime.errors import warn
from hssop._runtime.norms import row_maxima, times_power_of_two
from hssop._runtime.threads import for_each
from hssop._structures.accuracy import SINGULAR_CONDITION
from hssop._structures.first_columns import triangles_of
from hssop._toeplitz import levinson
from hssop._toeplitz.singular import DEPENDENT_CHANNELS, has_dependent_channels
from hssop._toeplitz.substitution import NOT_TRIANGULAR, SOLVED, substitute_each

# From this order, a dense solve spends longer in LAPACK than it does with the GIL.
_RELEASES_GIL = 100
# Values beyond 2 to plus or minus this power are scaled, so that nothing overflows.
_ORDINARY = 200


def solve_systems(
    systems: BroadcastSystems, raises: bool = True, warns: bool = True, again: bool = False
) -> Array:
    """Return the solutions, in the layout of the right-hand sides.

    A matrix gets NaN in place of an error unless this ``raises``, and in place of a warning unless
    it ``warns``. ``again`` says that the same matrices will be solved once more.
    """
    b, triangles = systems.vectors, systems.may_have_triangles
    if not b.size:
        return b.copy()
    (count, vectors, n), words = b.shape, b.itemsize // 8
    q = systems.block_size
    plan = selector.one_shot_solve(n, vectors, words, warns, triangles, q)
    x, left = np.empty_like(b), np.arange(count)
    triangles &= q == 1  # those of blocks that the recursion leaves are substituted singly
    if triangles:
        outcomes, each = np.zeros(count, np.int8), costs.direct_sum(n, min(n, 32), words)
        c, r = systems.columns_and_rows()
        systems.share_out(
            lambda i, j: substitute_each(c[i], r[i], b[i, j], x[i, j], outcomes[i]), each, each
        )
        if not len(left := outcomes.nonzero()[0]):
            plan.record(Algorithm.SUBSTITUTION)
            return x
    step = Algorithm.LEVINSON if q == 1 else Algorithm.BLOCK_SCHUR
    if step in plan.steps:
        diagonals, solve = systems.diagonals, levinson.solve if q == 1 else block_systems.solve
        found, failed = np.empty_like(b) if triangles else x, np.zeros(count, bool)
        systems.share_out(
            lambda i, j: solve(diagonals[i], b[i, j], found[i, j], failed[i]),
            *costs.levinson(n, words, q),
        )
        if triangles:
            others = outcomes == NOT_TRIANGULAR
            x[others], failed = found[others], np.where(others, failed, outcomes != SOLVED)
        if not len(left := failed.nonzero()[0]):
            plan.record(step)
            return x
        plan.record(step, f"it fails on {len(left)} of {count} matrices")
        plan = plan._replace(steps=tuple(s for s in plan.steps if s is not step))
    _solve_singly(systems, left.tolist(), plan, x, raises, warns, again)
    return x


def _solve_singly(
    systems: BroadcastSystems, chosen: list[int], plan: Plan, x: Array, raises: bool, warns: bool,
    again: bool,
) -> None:  # fmt: skip
    """Fill in ``x`` for the chosen matrices."""
    diagonals, unreliable = systems.diagonals, dict[int, Answer]()

    def solve_one(i: int) -> None:
        x[i] = np.nan
        with contextlib.suppress(*[LinAlgError] * (not raises)):
            given = diagonals[i], systems.vectors[i].copy()
            solve = _solve_scaled if systems.block_size == 1 else _solve_equilibrated
            answer = solve(*given, plan, systems.name_of(i), again)
            if answer.unreliable:
                unreliable[i] = answer._replace(solution=None)
            if warns or not answer.unreliable:
                x[i] = answer.solution

    if len(chosen) > 1 and x.shape[2] >= _RELEASES_GIL:
        with serial_blas():
            for_each(solve_one, chosen)
    else:
        for i in chosen:
            solve_one(i)
    if warns and unreliable:
        first = min(unreliable)
        others = f", like {len(unreliable) - 1} more," * (len(unreliable) > 1)
        warn(
            f"{systems.name_of(first)}{others} is {unreliable[first].unreliable} (condition number "
            f"{unreliable[first].condition:.0e} or more), so no digit of the solution is "
            "assured; regularize it by adding to c[0]",
            LinAlgWarning,
        )


def _solve_equilibrated(diagonals: Array, b: Array, plan: Plan, name: str, again: bool) -> Answer:
    """Do as `_solve_scaled` for blocks, once their channels have been scaled to one size."""
    left, right = channel_scales(np.abs(diagonals).max(axis=0))
    times = b.shape[1] // len(left)
    with np.errstate(all="ignore"):
        diagonals = diagonals * left[:, None] * right
        matrix_is_finite = first_not_finite(diagonals) is None
        if matrix_is_finite and has_dependent_channels(triangles_of(diagonals)):
            raise LinAlgError(f"{name} is singular: {DEPENDENT_CHANNELS}")
        finite = np.isfinite(b).all(axis=1)
        answer = _solve_scaled(diagonals, b * np.tile(left, times), plan, name, again)
        assert answer.solution is not None
        x = answer.solution * np.tile(right, times)
    if matrix_is_finite and first_not_finite(x[finite]) is not None:
        raise LinAlgError(f"{name} has no finite solution: b is so large that float64 overflows")
    return answer._replace(solution=x)


def _solve_scaled(diagonals: Array, b: Array, plan: Plan, name: str, again: bool) -> Answer:
    """Solve one matrix. The solutions are NaN where the input is not finite."""
    peak, peaks = row_maxima(diagonals.ravel()), row_maxima(b)
    if not peak < np.inf:
        return Answer(np.full_like(b, np.nan), 0.0)
    finite, unit, units = peaks[:, 0] < np.inf, np.frexp(peak)[1], np.frexp(peaks)[1]
    with np.errstate(all="ignore"):
        if extreme := not finite.all() or max(abs(unit), abs(units).max()) > _ORDINARY:
            diagonals, b = times_power_of_two(diagonals, -unit), times_power_of_two(b, -units)
            b[~finite] = 0
        answer = SingleSystem(diagonals, b, again).solve(plan)
        if (x := answer.solution) is None:
            raise LinAlgError(
                f"{name} is singular: its elimination meets a pivot of exactly zero. For the "
                "least-squares solution, use lstsq_toeplitz, or an operator's lstsq"
            )
        x = times_power_of_two(x, units - unit) if extreme else x
    if first_not_finite(x) is not None:
        cause = "b is so large"
        if answer.condition >= SINGULAR_CONDITION:
            cause = "its inverse grows so fast" if answer.triangular else "it is so near singular"
        raise LinAlgError(f"{name} has no finite solution: {cause} that float64 overflows")
    x[~finite] = np.nan
    return answer._replace(solution=x)
