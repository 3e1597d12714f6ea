"""A sweep in steps of 10% across the selector's thresholds, to show that none is a cliff."""

import contextlib
import itertools
import logging
import time

import numpy as np

from bench.harness import noise, seconds
from bench.rough import band, measured
from bench.structured import detector, flags, padded
from hssop import ToeplitzHSSOperator as Operator
from hssop import gp, kernels, solve_toeplitz

STEP, MOST = 1.1, 2  # a problem that is this much larger may cost at most this much more
N, BAND_N = 2**14, 20_000  # the orders at which the gaps and the bandwidth are swept


def solve(c, keep):
    return lambda: Operator(c).restrict(keep).solve(noise(keep.sum()))


def with_diagonal(c, method):
    d, b = 0.1 + np.random.default_rng(1).random(len(c)), noise(len(c))
    return {
        "solve": lambda: Operator(c).add_diagonal(d).solve(b),
        "slogdet": lambda: Operator(c).add_diagonal(d).slogdet(),
        "likelihood": lambda: gp.log_likelihood(c, b, noise=d),
        "predict": lambda: gp.predict(c, b, noise=d),
    }[method]


def process(function, c, keep, level=0.0):
    y = np.where(keep, noise(len(keep)), np.nan)
    return lambda: function(c, y, noise=level)


def gate(length):
    return abs(np.arange(N) - N / 2 - 0.25) > length / 2


def once(c, r):
    b = noise(len(c))
    return lambda: solve_toeplitz((c, r), b)


def largest(n, count):
    c = measured(n)
    return lambda: Operator(c).eigvalsh((n - count, n - 1))


def taps(width):
    return padded(np.r_[1, 0.5 * noise(width) / np.arange(1, width + 1)], BAND_N)


# What is swept, its range, and the call for each value.
SWEEPS = {
    "Solve, 5% flagged, by n": (100, 40_000, lambda n: solve(detector(n)[0], flags(n, 0.05))),
    "Solve, by scattered gaps": (8, 9000, lambda g: solve(detector(N)[0], flags(N, g / N))),
    "Solve, by a gate's length": (8, 13_000, lambda g: solve(detector(N)[0], gate(g))),
    "Solve, a diagonal, by n": (100, 30_000, lambda n: with_diagonal(measured(n), "solve")),
    "`slogdet`, a diagonal, by n": (100, 6000, lambda n: with_diagonal(measured(n), "slogdet")),
    "Likelihood, 5% flagged, by n": (
        100,
        40_000,
        lambda n: process(gp.log_likelihood, measured(n), flags(n, 0.05)),
    ),
    "Likelihood, by scattered gaps": (
        8,
        6000,
        lambda g: process(gp.log_likelihood, measured(N), flags(N, g / N)),
    ),
    "Likelihood, by a gate's length": (
        8,
        13_000,
        lambda g: process(gp.log_likelihood, measured(N), gate(g)),
    ),
    "`predict`, 5% flagged, noisy, by n": (
        100,
        15_000,
        lambda n: process(gp.predict, measured(n), flags(n, 0.05), 0.1),
    ),
    "`predict`, by a gate's length": (8, 6000, lambda g: process(gp.predict, measured(N), gate(g))),
    "`predict`, smooth, 5% flagged, by n": (
        100,
        30_000,
        lambda n: process(gp.predict, kernels.fgn(0.8), flags(n, 0.05)),
    ),
    "Solve, a diagonal, by bandwidth": (2, 1500, lambda w: with_diagonal(band(BAND_N, w), "solve")),
    "`slogdet`, a diagonal, n = 3,000, by bandwidth": (
        2,
        2900,
        lambda w: with_diagonal(band(3000, w), "slogdet"),
    ),
    "Solve, indefinite, by bandwidth": (
        2,
        500,
        lambda w: with_diagonal(padded(noise(w), BAND_N), "solve"),
    ),
    "Solve, 20% flagged, by bandwidth": (
        2,
        1500,
        lambda w: solve(band(BAND_N, w), flags(BAND_N, 0.2)),
    ),
    "Likelihood, per-point noise, by bandwidth": (
        2,
        1000,
        lambda w: with_diagonal(band(BAND_N, w), "likelihood"),
    ),
    "`predict`, per-point noise, by bandwidth": (
        2,
        400,
        lambda w: with_diagonal(band(BAND_N, w), "predict"),
    ),
    "`solve_toeplitz`, measured, by n": (100, 40_000, lambda n: once(measured(n), measured(n))),
    "`solve_toeplitz`, by bandwidth": (2, 1000, lambda w: once(band(BAND_N, w), band(BAND_N, w))),
    "`solve_toeplitz`, triangular, by bandwidth": (
        2,
        19_000,
        lambda w: once(taps(w), np.zeros(BAND_N)),
    ),
    "Ten eigenvalues, by n": (100, 20_000, lambda n: largest(n, 10)),
    "Eigenvalues, n = 2,000, by count": (1, 1500, lambda k: largest(2000, k)),
}


@contextlib.contextmanager
def algorithms_used():
    """Collect the algorithm of each step that does its task."""
    used, log = set(), logging.getLogger("hssop")

    class Collector(logging.Handler):
        def emit(self, record):
            if hasattr(record, "decision") and record.decision.declined is None:
                step = record.decision.step
                used.add(getattr(getattr(step, "by", step), "name", "ACCURATE_TREE"))

    log.addHandler(handler := Collector())
    log.setLevel(logging.DEBUG)
    try:
        yield used
    finally:
        log.setLevel(logging.NOTSET)
        log.removeHandler(handler)


def timed(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def sweep(report, make, values):
    """Return the worst step, as its ratio, its end and its time; and the changes of plan."""
    times, plans = {}, {}
    for value in values:
        call = make(value)
        with algorithms_used() as plans[value]:
            times[value] = timed(call)
    steps = []
    for small, large in itertools.pairwise(values):
        pair = times[small], times[large]
        if pair[1] > 1.5 * pair[0] or plans[small] != plans[large]:  # then time it with care
            pair, _ = report.race(make(small), make(large), budget=0.3)
        # Small whole numbers are more than 10% apart, which is allowed for in proportion.
        steps.append(((pair[1] / pair[0]) / max(1, large / small / STEP), large, pair[1]))
    return max(steps), sum(plans[a] != plans[b] for a, b in itertools.pairwise(values))


def thresholds(report):
    report.table(
        "Steps of 10%",
        "Work",
        "Range",
        "Changes of plan",
        "Worst step",
        "At",
        "Time there",
        "Target",
    )
    for work, (first, last, make) in SWEEPS.items():
        count = 2 if report.quick else round(np.log(last / first) / np.log(STEP))
        values = sorted({round(first * STEP**i) for i in range(count + 1)} | {first + 1})
        (ratio, value, taken), changes = sweep(report, make, values)
        target = f"at most {MOST}×" + " (missed)" * (ratio > MOST and not report.quick)
        span = f"{first:,} to {values[-1]:,}"
        report.row(work, span, changes, f"{ratio:.2f}×", f"{value:,}", seconds(taken), target)
