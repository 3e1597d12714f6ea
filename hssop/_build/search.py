"""The search for a tree: compress, check, and look harder for as long as that can help."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hssop._build.check import MARGIN, PEAKS, Checker, Verdict, check_samples
from hssop._build.compress import Effort, RankExceededError, compress
from hssop._build.lags import Lags
from hssop._build.leaves import MAX_LEAF, with_best_leaves
from hssop._build.options import RTOL, Options
from hssop._build.probe import error_at_rank, probed_lags
from hssop._build.profile import Profile, column_noise
from hssop._build.scan import scan
from hssop._core.errors import log
from hssop._core.form import Array, Form
from hssop._factor.norm import matrix_norm

USABLE = 1e-5  # a tree worse than this, and than rtol, is of no use

_ONE_LEAF = 128  # up to this order, a dense block is the fastest tree
_LEAF, _SHORT_LEAF = (
    16,
    64,
)  # rows to start from; more where the levels cost more than leaves,
_SHORT = 1 << 14  # which is up to this order
_LOW_RANK = 128  # about what a smooth kernel needs at most, and what can be tried in milliseconds
_EVEN_COST = 2.5  # times ∛n: the rank whose cube costs as much as the FFTs do
_THIRD = 3  # a probe spans thirds of the lags, and a rank of a third of n saves nothing
_SMOOTH = 32  # a probe of this rank clears most smooth kernels, in microseconds
_QUICK = 1, 1, 2  # the density of samples in each attempt at a low rank,
_THOROUGH = 1, 1, 2, 2, 4  # at any rank,
_AVERAGING = 4, 8, 16  # and against noise
_EXHAUSTIVE, _LATE = 8192, 2  # up to this order, a thorough search reads all after so many attempts
_SHARES, _FEW = 6, 4  # of the tolerance, one to an octave: the errors of so few octaves add up
_FAR_OFF = 30  # an error this many tolerances wide comes from a missed feature, not a loose cut
_AIM, _TIGHTEST = 1 / 2, 1 / 16  # of the goal, for a tighter cut; and the most that it tightens by
_AMPLIFIED = 30  # interpolating between sampled rows can multiply noise by this,
_EXTRAPOLATED = 300  # and by this with no row to spare
_FITTING, _SPARE_RANK = (
    2,
    8,
)  # a rank that grows by more than this factor and term is fitting noise
_SAVABLE = 3  # the most that doubling the density of samples can cut the error of noise by
_HALFWAY = 1e-8  # a goal to try between the default rtol and USABLE
_HOPELESS = 100  # with this many tolerances left when the rank ran out, a goal is not tried


class Built(NamedTuple):
    """A form of the scaled lags, with its 2-norm and its error relative to that."""

    form: Form
    norm: float
    error: float


def low_rank(n: int) -> int:
    """The largest rank at which a tree of order ``n`` may still beat FFTs."""
    return min(max(_LOW_RANK, int(_EVEN_COST * n ** (1 / 3))), max(n, _ONE_LEAF) // _THIRD)


class Search:
    """Attempts at compression, and what they have taught. Use it with BLAS on one thread.

    Attributes
    ----------
    best
        The most accurate tree so far, if any.
    noisy
        Whether that tree's error is the values' own noise.
    shortfall
        About the relative error that was left when the rank ran out, or 0.
    """

    def __init__(self, lags: Lags, options: Options) -> None:
        self.lags, self.options = lags, options
        self.rtol = options.tolerance(lags.precision)
        self.usable = max(self.rtol, USABLE)
        self.best: Built | None = None
        self.noisy, self.shortfall = False, 0.0
        self._profile, self._middle = Profile(lags), lags.n // _THIRD  # the lag to probe first
        self._focus: tuple[int, ...] = ()  # lags where a check has failed
        self._probes: dict[tuple[int, int], float] = {}  # what a rank leaves at a lag
        self._scans: dict[Form, Verdict] = {}
        if options.leaf_size is not None:
            self._leaf = 1 << (options.leaf_size.bit_length() - 1)
        else:
            self._leaf = (
                _ONE_LEAF if lags.n <= _ONE_LEAF else _SHORT_LEAF if lags.n <= _SHORT else _LEAF
            )

    @property
    def error(self) -> float:
        return np.inf if self.best is None else self.best.error

    @property
    def stopped_at_noise(self) -> bool:
        """Whether the best tree is of use, and as accurate as the values let one be."""
        return self.noisy and self.error <= self.usable

    def result(self) -> Built:
        assert self.best is not None
        return self.best

    @property
    def rough(self) -> bool:
        """Whether the values look like noise that is too large to leave out."""
        return self._profile.noise_norm() > self.usable * float(self._profile.scale[-1])

    def at_low_rank(self, noise_allowed: bool = True) -> None:
        """Try for ``rtol``, and give up at the first sign that it needs a high rank."""
        rank = min(low_rank(self.lags.n), self.options.max_rank)
        if self.lags.n <= self._leaf:
            self._hold_densely()
        elif self._may_reach(self.usable if noise_allowed else self.rtol, rank):
            self._pursue(self.rtol, self._profile.noise, rank, _QUICK, noise_allowed)

    def unchecked(self) -> Form | None:
        """One attempt at a low rank, whose error is only a hope: for a preconditioner."""
        profile, rank = self._profile, low_rank(self.lags.n)
        if self._may_reach(self.usable, rank):
            with contextlib.suppress(RankExceededError):
                effort = Effort(self._allowed(self.rtol), profile.noise, rank)
                return with_best_leaves(compress(self.lags, self._leaf, effort)[0], self.lags)
        return None

    def at_any_rank(self, settle: bool = True) -> None:
        """Try for ``rtol`` up to ``max_rank``; then, to ``settle``, for looser, usable goals."""
        n, profile, rank = self.lags.n, self._profile, self.options.max_rank
        if can_be_dense := n <= max(2 * rank, self._leaf):
            self.at_low_rank()
            if self.error <= self.rtol or self.stopped_at_noise:
                return
            self.noisy, self.shortfall = False, 0.0
            if self.options.leaf_size is None and n <= MAX_LEAF:
                self._hold_densely()
                return
        # What looks like noise is part of the matrix if it is large, or if all of it can be kept.
        noise = profile.noise * (not (can_be_dense or self.rough))
        unit = self._share(self._middle, rank) if self.rough else profile.scale[-1]
        for goal in sorted({self.rtol, max(self.rtol, _HALFWAY), self.usable}):
            if self.shortfall < _HOPELESS * goal and not any(
                self._outranked(lag, rank, goal, unit, noise)
                for lag in (*self._focus[:1], self._middle)
            ):
                self._pursue(goal, noise, rank, _THOROUGH, settle)
            if self.noisy or self.error <= self.usable or not settle:
                return

    def with_pole_at_corner(self) -> None:
        """Try for ``rtol``, given that the values are exact, and smooth but for the last lags."""
        noise = np.zeros(len(self._profile.widths))
        self._pursue(self.rtol, noise, self.options.max_rank, _THOROUGH, focus=(self.lags.n - 1,))

    @cached_property
    def _checker(self) -> Checker:
        return Checker(self.lags, self._leaf)

    def _hold_densely(self) -> None:
        D = self.lags.diagonal_block(self.lags.n)
        self.best = Built(Form.dense(D), self._norm(matrix_norm(D)), 0.0)
        log.debug("order %d: held as one dense block", self.lags.n)

    def _allowed(self, goal: float) -> Array:
        """For each octave. Where the norm stops growing, the errors of more octaves count."""
        scale = self._profile.scale
        return goal / _SHARES / math.sqrt(max(1.0, scale.sum() / scale[-1] / _FEW)) * scale

    def _share(self, lag: int, rank: int) -> float:
        """What compression allows a probe's column near ``lag``, for a goal of one."""
        return float(self._profile.scale[-1]) / _SHARES * math.sqrt(rank) / max(lag, rank)

    def _may_reach(self, goal: float, rank: int) -> bool:
        """Whether neither a probe nor the noise rules it out."""
        n, profile = self.lags.n, self._profile
        if self.lags.tame:
            return True
        if self._outranked(self._middle, rank, goal, profile.ceiling):
            return False
        if not (quiet := bool(profile.noise_norm() <= goal * profile.scale[-1])):
            log.debug("order %d: the values are too rough for a low rank", n)
        return quiet

    def _outranked(
        self, lag: int, rank: int, goal: float, unit: float, noise: Array | None = None
    ) -> bool:
        """Whether a probe at ``lag`` shows that ``rank`` leaves more than ``goal`` such units."""
        for tried in sorted({min(rank, _SMOOTH), min(rank, _LOW_RANK), rank}):
            at = probed_lags(self.lags.n, lag, tried)
            floor = max(goal * unit, 0.0 if noise is None else column_noise(noise, at))
            left = self._probes.get((lag, tried)) or error_at_rank(self.lags, at, tried, floor)
            self._probes[lag, tried] = left
            if left <= floor:
                return False
        self.shortfall = max(self.shortfall, left / unit)
        log.debug("order %d: the lags near %d need a rank above %d", self.lags.n, lag, rank)
        return True

    def _pursue(
        self, goal: float, noise: Array, rank: int, densities: Sequence[int],
        average: bool = True, focus: tuple[int, ...] = (),
    ) -> None:  # fmt: skip
        """Try for a goal, and leave no tree that could be used without scanning its far lags."""
        effort = Effort(self._allowed(goal), noise, rank, focus=focus)
        self._retry(effort, goal, densities, average)
        if self.best is not None and self.error <= self.usable:
            error = self._scan(self.best.form, self.best.norm).error / (self.best.norm or 1.0)
            self.noisy &= error <= _FAR_OFF * self.error
            self.best = self.best._replace(error=max(error, self.error))

    def _retry(self, effort: Effort, goal: float, densities: Sequence[int], average: bool) -> None:
        """Sample more densely, and near the lags that fail, until the check passes."""
        n, profile, noise, rank = self.lags.n, self._profile, effort.noise, effort.max_rank
        # Samples cannot tell noise from signal, so it can act as if coherent across an octave.
        coherent = noise * profile.widths
        for attempt, density in enumerate(densities):
            density = max(density, effort.density)
            exhaustive = densities is _THOROUGH and attempt >= _LATE and n <= _EXHAUSTIVE
            effort = replace(effort, density=density, exhaustive=exhaustive)
            try:
                built, verdict = self._attempt(effort, goal)
            except RankExceededError as failure:
                self.shortfall = failure.args[0] * effort.allowed[-1] / profile.scale[-1]
                return
            if built.error <= goal:
                return
            worst = verdict.worst_lags()
            if len(worst) == PEAKS and max(worst) > rank:  # no place is worth a closer look
                worst = []
            self._focus = tuple(dict.fromkeys([*self._focus, *worst]))
            if worst and self._outranked(worst[0], rank, goal, self._share(worst[0], rank), noise):
                return
            # The noise of many octaves can add up, but a tighter cut is the cheaper thing to try.
            explained = verdict.error <= _AMPLIFIED * (
                coherent.sum() if attempt else coherent.max()
            )
            if explained or coherent.max() > self.usable * built.norm:
                self.noisy = True
                if average and built.error < _AMPLIFIED * self.usable:
                    self._average(replace(effort, allowed=effort.allowed * _AIM), goal, built.form)
                return
            missed = built.error > _FAR_OFF * goal or (bool(worst) and worst[0] <= rank)
            missed &= not self.lags.tame
            if missed and density == 1 and verdict.error <= _EXTRAPOLATED * coherent.sum():
                effort = replace(effort, density=2)  # spare rows tell noise from a feature
                continue
            if missed:  # periodic kernels are singular at the far corner, too
                denser = density if worst else min(2 * density, densities[-1])
                effort = replace(effort, focus=(*self._focus, n - 1), density=denser)
            if attempt or not missed:
                tighter = max(_AIM * goal / built.error, _TIGHTEST)
                effort = replace(effort, allowed=effort.allowed * tighter)

    def _average(self, effort: Effort, goal: float, form: Form) -> None:
        """Only more rows help against noise."""
        most = _SPARE_RANK + _FITTING * max(level[0].rank for level in form.levels)
        most = min(most, effort.max_rank)
        with contextlib.suppress(RankExceededError):
            for density in _AVERAGING:
                self._attempt(replace(effort, density=density, max_rank=most), goal)
                if not self.usable < self.error < _SAVABLE * self.usable:
                    break
        if self.best is not None and goal < self.error <= MARGIN * goal:
            sharp = self._checker.check(self.best.form, sharp=True).error / self.best.norm
            self.best = self.best._replace(error=min(sharp, self.error))

    def _attempt(self, effort: Effort, goal: float) -> tuple[Built, Verdict]:
        n = self.lags.n
        try:
            form, norm = compress(self.lags, self._leaf, effort)
        except RankExceededError:
            log.debug("order %d: an error of %.0e needs a rank above %d", n, goal, effort.max_rank)
            raise
        if self.options.leaf_size is None:
            form = with_best_leaves(form, self.lags)
        norm = self._norm(norm)
        # A tame kernel's errors are smooth too, so random entries can vouch for its tree.
        verdict = check_samples(form, self.lags) if self.lags.tame else None
        if verdict is None or not verdict.error <= goal * norm:
            verdict = self._checker.check(form, min(goal, RTOL) * norm)
        if verdict.error <= goal * norm:
            verdict = max(verdict, self._scan(form, norm), key=lambda verdict: verdict.error)
        built = Built(form, norm, verdict.error / (norm or 1.0))
        log.debug(
            "order %d: ranks %s reach %.1e, for a goal of %.0e at density %d",
            n, [level[0].rank for level in form.levels[:-1]], built.error, goal, effort.density,
        )  # fmt: skip
        if built.error < self.error:
            self.best = built
        return built, verdict

    def _scan(self, form: Form, norm: float) -> Verdict:
        """It calls the kernel at every lag, so it is only for a tree that may be the last."""
        if form not in self._scans:
            allowed = min(self.rtol, RTOL) * norm
            self._scans[form] = scan(form, self.lags, self.options.check_lags, allowed)
        return self._scans[form]

    def _norm(self, estimate: float) -> float:
        # The ceiling keeps a bad form from excusing its error by its own size.
        return max(min(estimate, self._profile.ceiling), self.lags.largest)
