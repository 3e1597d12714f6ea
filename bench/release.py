"""Likelihoods and the first run, beside an earlier commit of hssop in the same run."""

import io
import os
import subprocess
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from bench import footprint
from bench.harness import error, in_new_process, noise, power
from bench.rough import measured

ROOT = Path(__file__).parent.parent
RELEASE = "5fa59d6"

# It prints the best time and the value. Only the package differs between the contestants.
LIKELIHOOD = """
import time, numpy as np
from hssop import gp, kernels
given = dict(np.load("given.npz"))
times, stop = [], np.inf
while time.perf_counter() < stop or len(times) < 3:
    start = time.perf_counter()
    value = gp.log_likelihood({kernel}, given["y"], noise=given["noise"])
    times.append(time.perf_counter() - start)
    stop = min(stop, time.perf_counter() + {seconds})
print(min(times), value)
"""


def cases(report):
    for n in sorted({report.size(2**p) for p in range(12, 21, 2)}):
        yield f"Likelihood, measured, n = {power(n)}", 'given["c"]', noise(n), 0.0, measured(n)
    n, random = report.size(10_000), np.random.default_rng(1)
    y = np.where(random.random(n) < 0.1, np.nan, noise(n))
    yield f"Likelihood, `arfima(0.45)`, 10% gaps, n = {power(n)}", "kernels.arfima(0.45)", y, 0.0, 0
    n = report.size(2**20)
    work = f"Likelihood, Matérn-3/2, per-point noise, n = {power(n)}"
    yield work, f"kernels.matern(1.5, {n / 100})", noise(n), random.uniform(0.01, 0.1, n), 0


def beside_release(report):
    """The quick mode races the working tree against itself, and so needs no history."""
    report.table(f"Beside commit {RELEASE}")
    with tempfile.TemporaryDirectory() as folder:
        earlier = ROOT if report.quick else Path(folder, "release")
        if not report.quick:
            archive = subprocess.check_output(["git", "archive", RELEASE, "hssop"], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(earlier, filter="data")
        places = [
            {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(root)}}
            for root in (ROOT, earlier)
        ]
        for work, kernel, y, variances, c in cases(report):
            np.savez(Path(folder, "given.npz"), y=y, noise=variances, c=c)
            code = LIKELIHOOD.format(kernel=kernel, seconds=0 if report.quick else 1)
            turns = [
                [in_new_process(code, **place) for place in places]
                for _ in range(1 if report.quick else 4)
            ]
            (ours, value), (theirs, expected) = np.min(turns, axis=0)
            errors = [error(value, expected, 1e-12)]
            report.compare(work, ours, RELEASE, theirs, within=0.6, errors=errors)
        if not report.quick:
            turns = [
                [footprint.from_nothing(footprint.FIRST_SOLVE, **place) for place in places]
                for _ in range(3)
            ]
            ours, theirs = np.min(turns, axis=0)
            report.compare("Import + first solve, uncompiled", ours, RELEASE, theirs, within=0.5)
