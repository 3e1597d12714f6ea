"""Long vectors, memory, and the cost of starting a process."""

import os
import tempfile
import time

import numpy as np

from bench import peers
from bench.harness import error, in_new_process, noise, power, seconds
from bench.rough import measured
from hssop import ToeplitzHSSOperator

START = "import numpy as np; from hssop import ToeplitzHSSOperator as Operator, kernels\n"
FIRST_SOLVE = START + "Operator(kernels.fgn(0.8), 10**4).solve(np.ones(10**4))\n"


def long_vectors(report):
    report.table("Time for 2^22 entries of a long vector, fgn")
    sizes = (2**14, 2**12) if report.quick else (2**26, 2**22)
    pairs = [(ToeplitzHSSOperator(peers.FGN, n), noise(n)) for n in sizes]
    T, x = pairs[0]
    errors = [error(T.solve(T @ x), x)]
    for name, method in ("Product", "dot"), ("Solve", "solve"):
        times, _ = report.race(*(lambda T=T, x=x, m=method: getattr(T, m)(x) for T, x in pairs))
        ours, peer = times[0] * sizes[1] / sizes[0], f"n = {power(sizes[1])}"
        report.compare(
            f"{name}, n = {power(sizes[0])}", ours, peer, times[1], within=1.3, errors=errors
        )


def memory(report):
    report.table("Peak memory", "Work", "Measured", "Target")
    n = report.size(2**26)
    for name, method in ("Product", "dot"), ("Solve", "solve"):
        (growth,) = in_new_process(
            f"{START}T = Operator(kernels.fgn(0.8), {n}); T.slogdet(); x = np.ones({n})\n"
            f"before = peak(); y = T.{method}(x); print(peak() - before)"
        )
        beyond = max(growth / (8 * n) - 1, 0)
        report.row(
            f"{name}, n = {power(n)}, beyond input and output", f"{beyond:.2f} vectors", "0.5"
        )
    n = 2**20 if report.quick else 2**40
    (growth,) = in_new_process(
        f"{START}before = peak(); Operator(kernels.fgn(0.8), {n}).slogdet(); print(peak() - before)"
    )
    report.row(
        f"Build + `slogdet`, n = {power(n)}, beyond the import", f"{growth / 1e6:.0f} MB", "300 MB"
    )
    n = report.size(2**20)
    (total,) = in_new_process(
        f"{START}d = np.linspace(0.01, 0.1, {n})\n"
        f"K = Operator(kernels.gaussian(100), {n}).add_diagonal(d)\n"
        f"K.solve(np.ones({n})); print(peak())"
    )
    report.row(
        f"Gaussian with per-point noise, n = {power(n)}, in all", f"{total / 1e6:.0f} MB", "2 GB"
    )
    with tempfile.TemporaryDirectory() as folder:  # making the column would raise the peak
        np.save(path := os.path.join(folder, "c.npy"), measured(n))
        (growth,) = in_new_process(
            f"{START}c = np.load({path!r}); Operator(c[:3000]).solve(c[:3000]); b = np.ones({n})\n"
            "before = peak(); T = Operator(c); T.solve(b); T.slogdet(); print(peak() - before)"
        )
    work = f"Build + solve + `slogdet`, measured, n = {power(n)}, beyond the input"
    report.row(work, f"{growth / (8 * n):.0f} vectors", "60")
    taken, total = in_new_process(
        f"{START}import time; start = time.time()\n"
        "try: Operator(lambda k: np.maximum(1 - k / 3000, 0), 10**12)\n"
        "except np.linalg.LinAlgError: print(time.time() - start, peak())"
    )
    report.row(
        "Refusing a kink at lag 3,000, n = 10^12, in all",
        f"{seconds(taken)}, {total / 1e6:.0f} MB",
        "10 s, 1 GB",
    )


def start_up(report):
    report.table("A new process")
    in_new_process(FIRST_SOLVE)
    times, _ = report.race(
        lambda: in_new_process(FIRST_SOLVE),
        lambda: in_new_process("import scipy.sparse.linalg, numba"),
    )
    report.compare(
        "Import + first solve, n = 10^4", times[0], "importing SciPy and Numba", times[1], within=3
    )
    if not report.quick:
        report.say(f"\nWith nothing compiled: {seconds(from_nothing(FIRST_SOLVE))} (target 30 s).")
        for name in "solve_toeplitz", "matmul_toeplitz":
            code = f"import hssop; hssop.{name}([2, 1], [1, 1])"
            report.say(f"With nothing compiled, a small `{name}`: {seconds(from_nothing(code))}.")


def from_nothing(code, env=os.environ, **options):
    with tempfile.TemporaryDirectory() as empty:
        start = time.perf_counter()
        in_new_process(code, env=env | {"NUMBA_CACHE_DIR": empty}, **options)
        return time.perf_counter() - start
