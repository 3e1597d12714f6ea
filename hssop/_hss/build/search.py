"""The search for a tree: compress, check, and sample more finely for as long as that can help."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hssop._dispatch import selector
from hssop._dispatch.plan import Algorithm, Declined, Step
from hssop._entries.entries import Entries
from hssop._hss.build.check import (
    MOST_PEAKS,
    POWER_MARGIN,
    ErrorEstimate,
    TreeChecker,
    check_samples,
)
from hssop._hss.build.compress import CompressionSettings, compress
from hssop._hss.build.leaves import MAX_LEAF, with_best_leaves
from hssop._hss.build.options import RTOL, TreeOptions
from hssop._hss.build.profile import OctaveProfile, column_noise
from hssop._hss.build.rank_test import error_at_rank, lags_to_test
from hssop._hss.build.scan import scan
from hssop._native.compression.compressor import RankExceededError
from hssop._native.compression.node_loop import compress_nodes
from hssop._native.dense.stacks import matrix_norm
from hssop._runtime.arrays import Array
from hssop._runtime.errors import log
from hssop._runtime.memo import lazy_property
from hssop._runtime.side_by_side import compiling_beside
from hssop._structures.hss_matrix import HSSMatrix

USABLE = 1e-5  # a tree worse than this, and than rtol, is of no use

# Leaves start with this many rows, and `with_best_leaves` then merges them. Up to the given order
# they start larger, since more levels would cost more than larger leaves.
_LEAF, _SHORT_LEAF, _SHORT_ORDER = 16, 64, 1 << 14
_ONE_LEAF = 128  # enough for any matrix of which the selector makes one leaf
# A rank test tries these ranks first. Most smooth kernels pass at once, in microseconds.
_SMALL_RANKS = 32, 128
# The density of samples in each attempt at a low rank, at any rank, and against noise.
_QUICK = 1, 1, 2
_THOROUGH = 1, 1, 2, 2, 4
_AVERAGING = 4, 8, 16
# Up to this order, a thorough search reads every column after this many attempts.
_EXHAUSTIVE, _LATE = 8192, 2
# The errors of different octaves of lags add up, so each is allowed the goal over _SHARES. That is
# safe if at most _FEW octaves have about the full norm.
_SHARES, _FEW = 6, 4
# An error this many times the goal comes from a missed feature, and not from loose truncation.
_FAR_OFF = 30
# A retry aims at this fraction of the goal, and tightens the truncation by at most this factor.
_AIM, _TIGHTEST = 1 / 2, 1 / 16
# Interpolation between sampled rows can multiply noise by this much.
_AMPLIFIED = 30
# With no spare row, it can multiply noise by this much.
_EXTRAPOLATED = 300
# A rank that grows by more than this factor and this term is fitting noise.
_FITTING, _SPARE_RANK = 2, 8
# Doubling the samples can reduce the error that noise causes by at most this factor.
_SAVABLE = 3
_HALFWAY = 1e-8  # a goal to try between the default rtol and USABLE
# A goal is not tried if the error was this many times larger when the rank ran out.
_HOPELESS = 100


class Compressed(NamedTuple):
    """A tree of the scaled entries, with its 2-norm and its error relative to that."""

    hss: HSSMatrix
    norm: float
    error: float


class TreeSearch:
    """Attempts at compression, and what they have shown. Use it with BLAS on one thread.

    Attributes
    ----------
    best
        The most accurate tree so far, if there is one.
    noisy
        Whether that tree's error is the noise in the entries.
    shortfall
        About the relative error that was left when the rank ran out, or 0.
    """

    def __init__(self, entries: Entries, options: TreeOptions) -> None:
        self.entries, self.options = entries, options
        self.rtol = options.tolerance(entries.precision)
        self.usable = max(self.rtol, USABLE)
        self.best: Compressed | None = None
        self.noisy, self.shortfall = False, 0.0
        # The lag to test first.
        self._profile, self._middle = OctaveProfile(entries), entries.n // 3
        self._focus: tuple[int, ...] = ()  # lags where a check has failed
        self._rank_tests: dict[tuple[int, int], float] = {}  # what a rank leaves at a lag
        self._scans: dict[HSSMatrix, ErrorEstimate] = {}
        if options.leaf_size is not None:
            self._leaf = 1 << (options.leaf_size.bit_length() - 1)
        elif selector.is_one_leaf(entries.n):
            self._leaf = _ONE_LEAF
        else:
            self._leaf = _SHORT_LEAF if entries.n <= _SHORT_ORDER else _LEAF
        # A leaf has whole blocks, so that every node starts at channel 0.
        q = entries.block_size
        self._leaf = q * max(self._leaf >> q.bit_length() - 1, 1)

    @property
    def error(self) -> float:
        return np.inf if self.best is None else self.best.error

    @property
    def stopped_at_noise(self) -> bool:
        """Whether the best tree is usable, and as accurate as the noise in the entries allows."""
        return self.noisy and self.error <= self.usable

    def result(self) -> Compressed:
        assert self.best is not None
        return self.best

    @property
    def rough(self) -> bool:
        """Whether the values look like noise that is too large to leave out."""
        return self._profile.noise_norm() > self.usable * float(self._profile.scale[-1])

    def at_low_rank(self, noise_allowed: bool = True) -> None:
        """Try for ``rtol``, and give up at the first sign that it needs a high rank."""
        rank = min(
            selector.low_rank(self.entries.n, self.entries.block_size), self.options.max_rank
        )
        if self.entries.n <= self._leaf:
            self._make_one_leaf()
        elif self._may_reach(self.usable if noise_allowed else self.rtol, rank):
            with compiling_beside(compress_nodes, self._first_use):
                self._try_goal(self.rtol, self._profile.noise, rank, _QUICK, noise_allowed)

    def _first_use(self) -> str:
        """Return a program that multiplies and solves with one leaf of this dtype and symmetry."""
        lag = 1j if self.entries.dtype.kind == "c" else 1
        matrix = [3, lag] if self.entries.hermitian else ([3, lag], [3, 0])
        return (
            f"import hssop; T = hssop.ToeplitzHSSOperator({matrix}, method='hss')\n"
            "T.solve(T @ [1, 1])"
        )

    def unchecked(self) -> HSSMatrix | None:
        """Make one attempt at a low rank and do not check it, for use as a preconditioner."""
        profile, rank = self._profile, selector.low_rank(self.entries.n, self.entries.block_size)
        if self._may_reach(self.usable, rank):
            with contextlib.suppress(RankExceededError):
                settings = CompressionSettings(self._allowed(self.rtol), profile.noise, rank)
                return with_best_leaves(
                    compress(self.entries, self._leaf, settings)[0], self.entries
                )
        return None

    def at_any_rank(self, settle: bool = True) -> None:
        """Try for ``rtol`` up to ``max_rank``. If told to ``settle``, then try looser goals."""
        n = self.entries.n
        can_be_dense = n <= max(2 * self.options.max_rank, self._leaf)

        def attempt(step: Step) -> None:
            if step is Algorithm.LOW_RANK_TREE:
                self.at_low_rank()
                if not (self.error <= self.rtol or self.stopped_at_noise):
                    self.noisy, self.shortfall = False, 0.0
                    raise Declined("none reaches rtol")
            elif step is Algorithm.DENSE:
                self._make_one_leaf()
            else:
                self._up_to_max_rank(can_be_dense, settle)

        one_leaf = self.options.leaf_size is None and n <= MAX_LEAF
        selector.tree_of_any_rank(n, fits_rank=can_be_dense, may_be_one_leaf=one_leaf).run(attempt)

    def _up_to_max_rank(self, can_be_dense: bool, settle: bool) -> None:
        profile, rank = self._profile, self.options.max_rank
        # What looks like noise is part of the matrix if it is large, or if all of it can be kept.
        noise = profile.noise * (not (can_be_dense or self.rough))
        unit = self._share(self._middle, rank) if self.rough else profile.scale[-1]
        for goal in sorted({self.rtol, max(self.rtol, _HALFWAY), self.usable}):
            if self.shortfall < _HOPELESS * goal and not any(
                self._rank_is_too_low(lag, rank, goal, unit, noise)
                for lag in (*self._focus[:1], self._middle)
            ):
                self._try_goal(goal, noise, rank, _THOROUGH, settle)
            if self.noisy or self.error <= self.usable or not settle:
                return

    def with_pole_at_corner(self) -> None:
        """Try for ``rtol``, given that the values are exact, and smooth but for the last lags."""
        noise = np.zeros(len(self._profile.widths))
        self._try_goal(
            self.rtol, noise, self.options.max_rank, _THOROUGH, focus=(self.entries.n - 1,)
        )

    @lazy_property
    def _checker(self) -> TreeChecker:
        return TreeChecker(self.entries, self._leaf)

    def _make_one_leaf(self) -> None:
        D = self.entries.diagonal_block(self.entries.n)
        self.best = Compressed(HSSMatrix.dense(D), self._norm(matrix_norm(D)), 0.0)
        log.debug("order %d: the tree is one dense leaf", self.entries.n)

    def _allowed(self, goal: float) -> Array:
        """Return the error allowed in each octave. More octaves count if the norm stops growing."""
        scale = self._profile.scale / self.entries.block_size  # the channels' errors add up too
        return goal / _SHARES / math.sqrt(max(1.0, scale.sum() / scale[-1] / _FEW)) * scale

    def _share(self, lag: int, rank: int) -> float:
        """Return the error that compression allows a rank test's column near ``lag``, for a goal of
        1.
        """
        return float(self._profile.scale[-1]) / _SHARES * math.sqrt(rank) / max(lag, rank)

    def _may_reach(self, goal: float, rank: int) -> bool:
        """Return whether neither a rank test nor the noise rules out the goal."""
        n, profile = self.entries.n, self._profile
        if self.entries.known_smooth:
            return True
        # The test reads one pair of channels, which may have its share of the rank.
        rank = max(rank // self.entries.block_size, min(rank, _SMALL_RANKS[-1]))
        if self._rank_is_too_low(self._middle, rank, goal, profile.ceiling):
            return False
        if not (quiet := bool(profile.noise_norm() <= goal * profile.scale[-1])):
            log.debug("order %d: the values are too rough for a low rank", n)
        return quiet

    def _rank_is_too_low(
        self, lag: int, rank: int, goal: float, unit: float, noise: Array | None = None
    ) -> bool:
        """Return whether a test at ``lag`` shows that ``rank`` leaves more than ``goal * unit``."""
        for tried in sorted({*(min(rank, small) for small in _SMALL_RANKS), rank}):
            at = lags_to_test(self.entries, lag, tried)
            floor = max(goal * unit, 0.0 if noise is None else column_noise(noise, at))
            left = self._rank_tests.get((lag, tried)) or error_at_rank(
                self.entries, at, tried, floor
            )
            self._rank_tests[lag, tried] = left
            if left <= floor:
                return False
        self.shortfall = max(self.shortfall, left / unit)
        log.debug("order %d: the lags near %d need a rank above %d", self.entries.n, lag, rank)
        return True

    def _try_goal(
        self, goal: float, noise: Array, rank: int, densities: Sequence[int],
        average: bool = True, focus: tuple[int, ...] = (),
    ) -> None:  # fmt: skip
        """Try for a goal. If the best tree is then usable, make sure that its far lags are
        scanned.
        """
        focus = (*focus, *self.entries.jumps(goal * self.entries.largest))
        settings = CompressionSettings(self._allowed(goal), noise, rank, focus=focus)
        self._retry(settings, goal, densities, average)
        if self.best is not None and self.error <= self.usable:
            error = self._scan(self.best.hss, self.best.norm).error / (self.best.norm or 1.0)
            self.noisy &= error <= _FAR_OFF * self.error
            self.best = self.best._replace(error=max(error, self.error))

    def _retry(
        self, settings: CompressionSettings, goal: float, densities: Sequence[int], average: bool
    ) -> None:
        """Sample more densely, and near the lags that fail, until the check passes."""
        n, profile, noise, rank = self.entries.n, self._profile, settings.noise, settings.max_rank
        # Samples cannot tell noise from signal, so it can act as if coherent across an octave.
        coherent = noise * profile.widths
        for attempt, density in enumerate(densities):
            density = max(density, settings.density)
            exhaustive = densities is _THOROUGH and attempt >= _LATE and n <= _EXHAUSTIVE
            settings = replace(settings, density=density, exhaustive=exhaustive)
            try:
                built, estimate = self._attempt(settings, goal)
            except RankExceededError as failure:
                self.shortfall = failure.args[0] * settings.allowed[-1] / profile.scale[-1]
                return
            if built.error <= goal:
                return
            worst = estimate.worst_lags()
            # The error is spread out, so there is no lag to focus on.
            if len(worst) == MOST_PEAKS and max(worst) > rank:
                worst = []
            self._focus = tuple(dict.fromkeys([*self._focus, *worst]))
            if worst and self._rank_is_too_low(
                worst[0], rank, goal, self._share(worst[0], rank), noise
            ):
                return
            # The noise of many octaves can add up, but tighter truncation is the cheaper thing to
            # try.
            explained = estimate.error <= _AMPLIFIED * (
                coherent.sum() if attempt else coherent.max()
            )
            if explained or coherent.max() > self.usable * built.norm:
                self.noisy = True
                if average and built.error < _AMPLIFIED * self.usable:
                    self._average_out_noise(
                        replace(settings, allowed=settings.allowed * _AIM), goal, built.hss
                    )
                return
            missed = built.error > _FAR_OFF * goal or (bool(worst) and worst[0] <= rank)
            missed &= not self.entries.known_smooth
            if missed and density == 1 and estimate.error <= _EXTRAPOLATED * coherent.sum():
                settings = replace(settings, density=2)  # spare rows tell noise from a feature
                continue
            if missed:  # periodic kernels are singular at the far corner, too
                denser = density if worst else min(2 * density, densities[-1])
                settings = replace(settings, focus=(*self._focus, n - 1), density=denser)
            if attempt or not missed:
                tighter = max(_AIM * goal / built.error, _TIGHTEST)
                settings = replace(settings, allowed=settings.allowed * tighter)

    def _average_out_noise(
        self, settings: CompressionSettings, goal: float, hss: HSSMatrix
    ) -> None:
        """Try again with more skeleton rows, which are all that helps against noise."""
        most = _SPARE_RANK + _FITTING * max(level[0].rank for level in hss.levels)
        most = min(most, settings.max_rank)
        with contextlib.suppress(RankExceededError):
            for density in _AVERAGING:
                self._attempt(replace(settings, density=density, max_rank=most), goal)
                if not self.usable < self.error < _SAVABLE * self.usable:
                    break
        if self.best is not None and goal < self.error <= POWER_MARGIN * goal:
            sharp = self._checker.check(self.best.hss, sharp=True).error / self.best.norm
            self.best = self.best._replace(error=min(sharp, self.error))

    def _attempt(
        self, settings: CompressionSettings, goal: float
    ) -> tuple[Compressed, ErrorEstimate]:
        n = self.entries.n
        try:
            hss, norm = compress(self.entries, self._leaf, settings)
        except RankExceededError:
            log.debug(
                "order %d: an error of %.0e needs a rank above %d", n, goal, settings.max_rank
            )
            raise
        if self.options.leaf_size is None:
            hss = with_best_leaves(hss, self.entries)
        norm = self._norm(norm)
        # The errors of a known smooth kernel are smooth too, so random entries are enough to check.
        estimate = check_samples(hss, self.entries) if self.entries.known_smooth else None
        if estimate is None or not estimate.error <= goal * norm:
            estimate = self._checker.check(hss, min(goal, RTOL) * norm)
        if estimate.error <= goal * norm:
            estimate = max(estimate, self._scan(hss, norm), key=lambda estimate: estimate.error)
        built = Compressed(hss, norm, estimate.error / (norm or 1.0))
        log.debug(
            "order %d: ranks %s reach %.1e, for a goal of %.0e, with %d× the usual samples",
            n, [level[0].rank for level in hss.levels[:-1]], built.error, goal, settings.density,
        )  # fmt: skip
        if built.error < self.error:
            self.best = built
        return built, estimate

    def _scan(self, hss: HSSMatrix, norm: float) -> ErrorEstimate:
        """Scan a tree's far lags, once.

        That calls the kernel at every lag, so it is left to the last.
        """
        if hss not in self._scans:
            allowed = min(self.rtol, RTOL) * norm
            self._scans[hss] = scan(hss, self.entries, self.options.check_lags, allowed)
        return self._scans[hss]

    def _norm(self, estimate: float) -> float:
        # The ceiling keeps a bad tree from excusing its error by its own size.
        return max(min(estimate, self._profile.ceiling), self.entries.largest)
