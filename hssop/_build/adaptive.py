"""Compress, check, and look harder until the form is right, or say why it cannot be."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hssop._build.check import check
from hssop._build.compress import Effort, RankExceededError, compress
from hssop._build.lags import Lags
from hssop._build.profile import Profile
from hssop._core.errors import AccuracyWarning, CompressionError, warn
from hssop._core.form import Form
from hssop._core.norm import shared_norm

MAX_LEAF = 4096
USABLE = 1e-5  # an operator worse than this, and than rtol, is refused
_DENSITIES = 1, 1, 2, 4, 4  # of the attempts at one tolerance


class Built(NamedTuple):
    """A form of the scaled lags, with its 2-norm and its error relative to that."""

    form: Form
    norm: float
    error: float


def build(lags: Lags, rtol: float, leaf_size: int | None, max_rank: int) -> Built:
    rtol = max(rtol, 16 * lags.precision)
    usable = max(rtol, USABLE)
    profile = Profile(lags)
    ceiling = 4 * profile.scale[-1]  # about the most that the norm can be
    rough = profile.noise_norm() > usable * profile.scale[-1]
    if rough and profile.rough_beyond(max_rank) > usable * ceiling:
        raise _refusal(lags, usable, max_rank, "its values look random from lag to lag")
    if leaf_size is not None:
        leaf = 1 << (leaf_size.bit_length() - 1)
    elif lags.n <= 128 or (rough and lags.n <= min(2 * max_rank, MAX_LEAF)):
        leaf = lags.n
    else:
        leaf = 64 if lags.n <= 1 << 14 else 16

    # Roughness past what could be called noise is part of the matrix: fit it if the rank allows.
    quiet = np.zeros_like(profile.noise)
    goals = [(rtol, quiet if rough else profile.noise)]
    goals += [(loose, profile.noise) for loose in sorted({1e-8, usable}) if loose > rtol]
    best, capped = None, False
    for tolerance, noise in goals:
        effort = Effort(tolerance / 4 * profile.scale, noise, max_rank)
        found, hit_cap = _pursue(lags, profile, leaf, effort, tolerance, usable)
        capped |= hit_cap
        best = _better(best, found)
        if best is not None and best.error <= usable:
            break
    if best is None or best.error > usable:
        cause = "it is not smooth away from the diagonal (a kink, a jump, a spike or a chirp)"
        if profile.noise.any() and not capped:
            cause = "its values are too noisy (does the formula cancel at long lags?)"
        reached = "" if best is None else f"; the best error reached was {best.error:.1e}"
        raise _refusal(lags, usable, max_rank, cause + reached)
    if best.error > rtol:
        cause = "the values are not smooth enough"
        if capped:
            cause = f"more would take a rank above max_rank={max_rank}"
        elif profile.noise.any():
            cause = "the values are noisy (rounded, or computed with cancellation or a large phase)"
        warn(
            f"reached a relative error of {best.error:.1e}, not rtol={rtol:.1e}: {cause}. "
            "Pass a larger rtol to accept this.",
            AccuracyWarning,
        )
    return best if leaf_size is not None else best._replace(form=_cheapest(best.form))


def _pursue(
    lags: Lags, profile: Profile, leaf: int, effort: Effort, tolerance: float, usable: float
) -> tuple[Built | None, bool]:
    """The best form found for one tolerance, and whether ``max_rank`` cut the search short."""
    best = None
    for attempt, density in enumerate(_DENSITIES):
        try:
            form = compress(lags, leaf, replace(effort, density=density))
        except RankExceededError:
            return best, True
        verdict = check(form, lags)
        norm = max(shared_norm(form, orthonormal=True), lags.peak)
        error = verdict.error / (norm or 1.0)
        best = _better(best, Built(form, norm, error))
        # Samples cannot tell noise from signal, so it can act as if coherent across an octave.
        coherent = float((effort.noise * profile.widths).max())
        at_floor = verdict.error <= 30 * coherent and error <= usable
        if error <= tolerance or (at_floor and (attempt >= 2 or coherent > 3 * tolerance * norm)):
            break
        if error > 30 * tolerance and verdict.error > 30 * coherent:
            effort = replace(effort, focus=tuple({*effort.focus, *verdict.worst_lags()}))
        if attempt or error <= 30 * tolerance:
            effort = replace(effort, allowed=effort.allowed * max(tolerance / error / 2, 1 / 16))
    return best, False


def _better(first: Built | None, second: Built | None) -> Built | None:
    return min((b for b in (first, second) if b is not None), key=lambda b: b.error, default=None)


def _cheapest(form: Form) -> Form:
    """Double the leaves for as long as that makes a product cheaper."""
    while len(form.levels) > 1 and form.levels[0][0].size < MAX_LEAF:
        leaf, parent = form.levels[0][0], form.levels[1][0]
        apart = 2 * leaf.size * (leaf.size + 2 * leaf.rank) + parent.size**2 / 2
        apart += 2 * parent.size * parent.rank
        if 4 * leaf.size * (leaf.size + parent.rank) > 1.05 * apart:
            break
        form = form.coarsened()
    return form


def _refusal(lags: Lags, usable: float, max_rank: int, cause: str) -> CompressionError:
    return CompressionError(
        f"this Toeplitz matrix of order {lags.n} cannot be compressed to {usable:.0e} within "
        f"max_rank={max_rank}: {cause}. Use scipy.linalg.matmul_toeplitz or solve_toeplitz, "
        "a more accurate kernel (see hssop.kernels), or a larger max_rank."
    )
