"""Compress, check, and look harder until the form is right, or say why it cannot be."""

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hssop._build.check import Checker, Verdict
from hssop._build.compress import Effort, RankExceededError, compress
from hssop._build.lags import Lags
from hssop._build.profile import Profile
from hssop._core.errors import AccuracyWarning, CompressionError, warn
from hssop._core.form import Form
from hssop._core.norm import orthonormal_norm

MAX_LEAF = 4096
USABLE = 1e-5  # an operator worse than this, and than rtol, is refused
_EXHAUSTIVE = 8192  # up to this order, a search that stalls reads every column


class Built(NamedTuple):
    """A form of the scaled lags, with its 2-norm and its error relative to that."""

    form: Form
    norm: float
    error: float


def build(lags: Lags, rtol: float, leaf_size: int | None, max_rank: int) -> Built:
    rtol = max(rtol, 16 * lags.precision)
    usable = max(rtol, USABLE)
    profile = Profile(lags)
    rough = profile.noise_norm() > usable * profile.scale[-1]
    if rough and profile.rough_beyond(max_rank) > usable * profile.ceiling:
        raise _refusal(lags, usable, f"to max_rank={max_rank} its values look like random noise")
    if leaf_size is not None:
        leaf = 1 << (leaf_size.bit_length() - 1)
    elif lags.n <= 128 or (rough and lags.n <= min(2 * max_rank, MAX_LEAF)):
        leaf = lags.n
    else:
        leaf = 64 if lags.n <= 1 << 14 else 16

    # Roughness past what could be called noise is part of the matrix: fit it if the rank allows.
    goals = [(rtol, profile.noise * (not rough))]
    goals += [(loose, profile.noise) for loose in sorted({1e-8, usable}) if loose > rtol]
    search = _Search(lags, profile, leaf, usable)
    for tolerance, noise in goals:
        if search.hopeless < 100 * tolerance and not (search.noisy or search.error <= usable):
            search.pursue(Effort(tolerance / 6 * profile.scale, noise, max_rank), tolerance)
    best = search.best
    cause = "it is not smooth away from the diagonal (a kink, a jump, a spike or a chirp)"
    if search.noisy:
        cause = "its values are noisy (rounded, or computed with cancellation or a large phase)"
    elif search.hopeless:
        cause = f"it needs a higher rank than max_rank={max_rank}, or {cause}"
    if best is None or best.error > usable:
        reached = "" if best is None else f"; the best error reached was {best.error:.1e}"
        raise _refusal(lags, usable, cause + reached)
    if best.error > rtol:
        warn(
            f"the Toeplitz matrix was built to a relative error of {best.error:.1e}, not rtol={rtol:.1e}: {cause}. "
            "Pass a larger rtol to accept this.",
            AccuracyWarning,
        )
    return best if leaf_size is not None else best._replace(form=_cheapest(best.form))


class _Search:
    """Attempts at compression, and what they have taught."""

    def __init__(self, lags: Lags, profile: Profile, leaf: int, usable: float) -> None:
        self.lags, self.profile, self.leaf, self.usable = lags, profile, leaf, usable
        self.checker = Checker(lags, leaf)
        self.best: Built | None = None
        self.focus: tuple[int, ...] = ()  # lags where a check has failed
        self.hopeless = 0.0  # about the error that was left when max_rank ran out
        self.noisy = False  # whether noise explains the error

    @property
    def error(self) -> float:
        return np.inf if self.best is None else self.best.error

    def pursue(self, effort: Effort, tolerance: float) -> None:
        """Sample more densely, and near the lags that fail, until the check passes."""
        # Samples cannot tell noise from signal, so it can act as if coherent across an octave.
        coherent = float((effort.noise * self.profile.widths).max())
        for attempt, density in enumerate((1, 1, 2, 2, 4)):
            exhaustive = attempt > 1 and self.lags.n <= _EXHAUSTIVE
            effort = replace(effort, density=density, exhaustive=exhaustive)
            try:
                built, verdict = self._attempt(effort, tolerance)
            except RankExceededError as failure:
                self.hopeless = failure.args[0] * effort.allowed[-1] / self.profile.scale[-1]
                return
            if built.error <= tolerance:
                return
            far_off = built.error > 30 * tolerance
            if verdict.error <= 30 * coherent:
                self._average(replace(effort, allowed=effort.allowed / 2), tolerance, built.form)
                return
            if far_off:
                # Periodic kernels are singular at the far corner, which samples locate poorly.
                self.focus = tuple({*self.focus, *verdict.worst_lags(), self.lags.n - 1})
            if attempt or not far_off:
                tighter = max(tolerance / built.error / 2, 1 / 16)
                effort = replace(effort, allowed=effort.allowed * tighter)

    def _average(self, effort: Effort, tolerance: float, form: Form) -> None:
        """Only more rows help against noise. A rank that doubles is fitting it."""
        self.noisy = True
        most = min(effort.max_rank, 8 + 2 * max(level[0].rank for level in form.levels))
        with contextlib.suppress(RankExceededError):
            for density in 4, 8, 16:
                self._attempt(replace(effort, density=density, max_rank=most), tolerance)
                if not self.usable < self.error < 3 * self.usable:
                    return

    def _attempt(self, effort: Effort, tolerance: float) -> tuple[Built, Verdict]:
        form = compress(self.lags, self.leaf, replace(effort, focus=self.focus))
        # The ceiling keeps a bad form from excusing its error by its own size.
        norm = max(min(orthonormal_norm(form), self.profile.ceiling), self.lags.peak)
        verdict = self.checker.check(form, min(tolerance, 1e-12) * norm / 10)
        built = Built(form, norm, verdict.error / (norm or 1.0))
        if built.error < self.error:
            self.best = built
        return built, verdict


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


def _refusal(lags: Lags, usable: float, cause: str) -> CompressionError:
    return CompressionError(
        f"this Toeplitz matrix of order {lags.n} cannot be compressed to {usable:.0e}: {cause}. "
        "Use scipy.linalg.matmul_toeplitz or solve_toeplitz, a more accurate kernel "
        "(see hssop.kernels), or a larger max_rank."
    )
