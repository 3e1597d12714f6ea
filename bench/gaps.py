"""Solves with gaps: their cost should follow the gaps that there are."""

import functools

import numpy as np

from bench import peers
from bench.harness import error, in_new_process, noise, power
from bench.peers import FGN
from hssop import ToeplitzHSSOperator


def kept(pattern, n):
    index, luck = np.arange(n), np.random.default_rng(0).random(n)
    return {
        "no gaps": index >= 0,
        "two gaps": (abs(index - 0.29 * n) > 50) & (abs(index - 0.67 * n) > n / 700),
        "weekdays only": index % 7 < 5,
        "10% dropped": luck > 0.1,
        "99% dropped": luck > 0.99,
    }[pattern]


def solve(keep, b):
    T = ToeplitzHSSOperator(FGN, len(keep))
    return (T if len(b) == len(keep) else T.restrict(keep)).solve(b)


def peak_memory(pattern, n):
    """Beyond that of a process which has loaded all that it needs."""
    (growth,) = in_new_process(
        f"from bench.gaps import kept, noise, solve\nkeep = kept({pattern!r}, {n})\n"
        "b = noise(keep.sum()); solve(keep[:3000], b[: keep[:3000].sum()])\n"
        "before = peak(); solve(keep, b); print(peak() - before)"
    )
    return growth


def solves(report):
    n = report.size(2**20)
    report.table(f"Build + solve with gaps, fgn, n = {power(n)}")
    names = "no gaps", "two gaps", "weekdays only", "10% dropped", "99% dropped"
    systems = [(keep := kept(name, n), noise(keep.sum())) for name in names]
    times, results = report.race(*(functools.partial(solve, *system) for system in systems))
    product, errors = peers.fft_product(peers.column(FGN, n)), []
    for (keep, b), solution in zip(systems, results, strict=True):
        x = np.zeros(n)
        x[keep] = solution
        errors.append(error(product(x)[keep], b))
    for row, beside, within in (1, 0, 3), (2, 0, 3), (3, 0, None), (4, 3, 0.33):
        ours, theirs = (names[row].capitalize(), times[row]), (names[beside], times[beside])
        report.compare(*ours, *theirs, within=within, errors=[errors[row]])
    many, few = (peak_memory(name, n) for name in names[3:])
    report.say(
        f"\nPeak memory: {many / 1e6:.0f} MB with 10% dropped, and {few / 1e6:.0f} MB with 99% "
        "(target a third)."
    )
