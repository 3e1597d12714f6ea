"""Products and solves on Dask vectors, in less memory than one takes."""

import contextlib
import threading
import time

import dask.array as da
import numpy as np
import psutil
from distributed import Client, LocalCluster

from bench import vectors
from bench.harness import error, in_new_process, power, seconds
from bench.peers import FGN
from hssop import ToeplitzHSSOperator


def chunk_of_data(size, block_id):
    """Cheap to make, so that it is small beside the work being timed."""
    return np.tile(np.random.default_rng(block_id[0]).standard_normal(1024), size // 1024)


def sums_and_ends(block):
    return np.array([block[0], block.sum()])


def row_times(block, row, block_id):
    """Part of one row of the product, straight from the kernel."""
    return np.array([FGN(np.arange(len(block)) + (block_id[0] * len(block) - row)) @ block])


def measured(client, lazy):
    """The result, the time, the most memory of a worker, and the bytes between workers."""
    workers = [psutil.Process(pid) for pid in client.run(lambda: psutil.Process().pid).values()]
    peak, done = 0, threading.Event()

    def sent():
        return sum(
            client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values()
        )

    def watch():
        nonlocal peak
        while True:
            peak = max(peak, *(worker.memory_info().rss for worker in workers))
            if done.wait(0.02):
                return

    before, watcher, start = sent(), threading.Thread(target=watch), time.perf_counter()
    watcher.start()
    try:
        result, taken = lazy.compute(), time.perf_counter() - start
    finally:
        done.set()
        watcher.join()
    return result, taken, peak, sent() - before


@contextlib.contextmanager
def two_workers():
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": "1.5GB"}
    options["env"] = {"NUMBA_NUM_THREADS": 1}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        client.run(lambda: ToeplitzHSSOperator(FGN, 999).solve(np.ones(999)))  # load the loops
        yield client


def memory(report):
    n, size = (2**16, 2**13) if report.quick else (2**27, 2**22)
    title = f"Dask's peak memory, n = {power(n)} in chunks of {power(size)} (target 600 MB)"
    report.table(title, "Input", "Sum", "Product", "Sum, a worker", "Product, a worker")
    ToeplitzHSSOperator(FGN, n)  # compiles
    for source in list(vectors.SOURCES)[-1 if report.quick else 0 :]:
        program = f"from bench.vectors import sums; lazy = sums({source!r}, {n}, {size})"
        local = [in_new_process(f"{program}; print(lazy[{i}].compute(), peak())") for i in (0, 1)]
        peaks = [peak for _, peak in local]
        with two_workers() as client:
            for lazy, (expected, _) in zip(vectors.sums(source, n, size), local, strict=True):
                found, _, peak, _ = measured(client, lazy)
                error(found, expected)
                peaks.append(peak)
        report.row(source, *(f"{peak / 1e6:.0f} MB" for peak in peaks))


def distributed(report):
    n, size, short = (2**16, 2**13, 2**14) if report.quick else (2**30, 2**23, 2**26)
    T = ToeplitzHSSOperator(FGN, n)
    x = da.map_blocks(chunk_of_data, size, chunks=((size,) * (n // size),), meta=np.empty(0))
    small, ones = ToeplitzHSSOperator(FGN, short), np.ones(short)
    in_memory = report.race(lambda: small @ ones, lambda: small.solve(ones))[0]

    def reduced(y):
        return y.map_blocks(sums_and_ends, chunks=(2,), meta=np.empty(0))

    def one_row(y, row):
        return y.map_blocks(row_times, row, chunks=(1,), meta=np.empty(0)).sum().compute()

    heads = (
        "Time",
        "Making the data",
        "Ratio to memory",
        "Worker's peak",
        "Between workers",
        "Error",
    )
    report.table(f"Dask, n = {power(n)}, two workers of 1.5 GB (target ratio 2×)", "Work", *heads)
    with two_workers() as client:
        middle = n // size // 2
        making = measured(client, reduced(x))[1]
        for name, y, reference in zip(
            ("Product", "Solve"), (T @ x, T.solve(x)), in_memory, strict=True
        ):
            ends, taken, peak, sent = measured(client, reduced(y))
            if name == "Product":
                wrong = error(ends[2 * middle], one_row(x, middle * size), 1e-8)
            else:
                wrong = error(one_row(y, middle * size), chunk_of_data(size, [middle])[0], 1e-8)
            ratio = (taken - 2 * making) / n / (reference / short)  # the data are made twice
            sizes = f"{peak / 1e6:.0f} MB", f"{sent / 1e6:.1f} MB"
            report.row(
                name, seconds(taken), seconds(2 * making), f"{ratio:.2f}×", *sizes, f"{wrong:.0e}"
            )
