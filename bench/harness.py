"""Timing, answer checks and the report."""

import subprocess
import sys
import time
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np


@dataclass
class Report:
    quick: bool
    folder: Path
    lines: list[str] = field(default_factory=list)

    def size(self, n):
        """The quick mode runs every case, at sizes too small to mean anything."""
        return min(n, 2**12) if self.quick else n

    def say(self, line=""):
        print(line, flush=True)
        self.lines.append(line)

    def row(self, *cells):
        self.say("| " + " | ".join(map(str, cells)) + " |")

    def table(self, title, *heads):
        self.say(f"\n### {title}\n")
        heads = heads or ("Work", "Ours", "Beside", "Its time", "Ratio", "Target", "Errors")
        self.row(*heads)
        self.row(*["---"] * len(heads))

    def compare(self, work, ours, peer, theirs, *, faster=None, within=None, errors=()):
        """A row for a target of being ``faster`` times as fast, or ``within`` times as slow."""
        if within:
            ratio, target, met = (
                f"{ours / theirs:.2f}×",
                f"at most {within}×",
                ours <= within * theirs,
            )
        else:
            ratio = (
                f"{float(format(theirs / ours, '.3g')):,g}× faster"
                if ours < theirs
                else f"{ours / theirs:.3g}× slower"
            )
            target, met = f"{faster}× faster" if faster else "none", theirs >= (faster or 0) * ours
        target += "" if met or self.quick else " (missed)"
        checked = ", ".join(f"{error:.0e}" for error in errors)
        self.row(work, seconds(ours), peer, seconds(theirs), ratio, target, checked)

    def race(self, *calls, budget=2.0):
        """The best time and the result of each call. They take turns, so all meet the same load."""
        times, results = [[] for _ in calls], [None] * len(calls)
        for turn in range(1 if self.quick else 5):
            for i, call in enumerate(calls):
                if turn > (i == 0) and sum(times[i]) > 4 * budget:  # ours may have compiled
                    continue
                if not self.quick:
                    time.sleep(0.12)  # lets a peer's BLAS threads stop spinning
                stop = time.perf_counter() + (0 if self.quick else budget / 10)
                while True:
                    results[i] = None
                    start = time.perf_counter()
                    results[i] = call()
                    times[i].append(time.perf_counter() - start)
                    if time.perf_counter() > stop:
                        break
        return [min(t) for t in times], results


def seconds(t):
    return (
        f"{t:.3g} s" if t >= 0.9995 else f"{1e3 * t:.3g} ms" if t >= 1e-3 else f"{1e6 * t:.0f} µs"
    )


def power(n):
    return f"2^{n.bit_length() - 1}" if n & (n - 1) == 0 and n >= 4096 else f"{n:,}"


def error(actual, expected, allowed=1e-9):
    """The relative error. A contestant past ``allowed`` stops the benchmark."""
    found = np.linalg.norm(np.ravel(actual - expected)) / np.linalg.norm(np.ravel(expected))
    if not found <= allowed:
        raise SystemExit(f"a wrong answer: relative error {found:.1e}, above {allowed:.0e}")
    return found


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def in_new_process(code, **options):
    """What ``code`` prints, as numbers. It may call ``peak()`` for its most resident bytes."""
    peak = (
        "def peak():\n"
        "    import resource, sys\n"
        "    if sys.platform != 'linux': return resource.getrusage(0).ru_maxrss\n"
        "    return 1024 * int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])\n"
    )
    command = [sys.executable, "-c", peak + code]
    return [float(word) for word in subprocess.check_output(command, **options).split()]
