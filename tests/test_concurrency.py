"""Threads, processes, copies and interrupts."""

import copy
import multiprocessing
import os
import pickle
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import threadpoolctl
from oracles import assert_close
from processes import run

from hssop import ToeplitzHSSOperator, kernels, solve_toeplitz
from hssop._dense import blocked
from hssop._fft.transform import FourierTransform
from hssop._hss.build.search import TreeSearch
from hssop._matrices.toeplitz import ToeplitzMatrix
from hssop._native.dense import in_place
from hssop._runtime import threads

N = 150_001  # long enough for products to use the pool


def round_trip(A):
    x = np.cos(np.arange(A.shape[0]))
    return np.abs(A.solve(A @ x) - x).max()


@pytest.mark.parametrize("noisy", [False, True])
def test_eight_threads_race_to_the_first_solve(build, noisy, rng):
    d, b = rng.random(N) if noisy else 0.5, rng.standard_normal((8, N))
    alone, shared = (build(kernels.matern(1.5, 90), N).add_diagonal(d) for _ in "ab")
    barrier = threading.Barrier(8)

    def solve(b):
        barrier.wait()
        return shared.solve(b)

    with threadpoolctl.threadpool_limits(2):
        before = threadpoolctl.threadpool_info()
        with ThreadPoolExecutor(8) as pool:
            results = list(pool.map(solve, b))
        assert threadpoolctl.threadpool_info() == before
    assert_close(results, [alone.solve(row) for row in b], 0)


def test_blas_has_one_thread_while_building_and_its_own_after_an_error():
    def threads():
        return {
            lib["num_threads"]
            for lib in threadpoolctl.threadpool_info()
            if lib["user_api"] == "blas"
        }

    def kernel(k):
        if k.max() > 1e5:
            raise RuntimeError(threads())
        return 1 / (1 + k)

    with threadpoolctl.threadpool_limits(2):
        before = threads()
        with pytest.raises(RuntimeError, match=r"\{1\}"):
            ToeplitzHSSOperator(kernel, 10**6)
        assert threads() == before


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize(
    "start", [m for m in multiprocessing.get_all_start_methods() if m != "forkserver"]
)
def test_multiprocessing_after_use(build, start):
    T = build(lambda k: (1 + k) ** -0.4, N)
    assert round_trip(T) < 1e-9
    with multiprocessing.get_context(start).Pool(2) as pool:
        assert max(pool.map_async(round_trip, [T, T.inverse()]).get(timeout=300)) < 1e-9


FORKS = """
import os, signal, threading, time
import numpy as np
from hssop import ToeplitzHSSOperator
rng, done, failures = np.random.default_rng(0), threading.Event(), []
T = ToeplitzHSSOperator(np.r_[1, rng.standard_normal(69_999) / 1000], method="fft")

def job():
    A, b = T.add_diagonal(2), np.ones(70_000)
    assert np.allclose(A @ A.solve(b), b)

def busy():
    try:
        while not done.is_set():
            job()
    except Exception as error:
        failures.append(error)

thread = threading.Thread(target=busy)
thread.start()  # so that the first forks meet it loading its loops
for _ in range(25):
    time.sleep(rng.uniform(0, 0.05))
    if not (child := os.fork()):
        signal.alarm(120)
        job()
        os._exit(0)
    if os.waitpid(child, 0)[1]:
        failures.append("a child failed or hung")
        break
done.set()
thread.join()
print(failures)
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fork_during_another_threads_solve():
    assert run(FORKS) == "[]\n"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("shape", [(1, 64), (4, 1 << 16)], ids=["one thread", "all threads"])
def test_a_fork_waits_for_the_transforms_under_way(shape, monkeypatch):
    """SciPy's transforms take a lock, which one fork in a thousand would otherwise copy held."""
    begun, under_way, rfft = threading.Event(), [], scipy.fft.rfft

    def slow_rfft(*arguments, **options):
        under_way.append(None)
        begun.set()
        time.sleep(0.3)
        under_way.pop()
        return rfft(*arguments, **options)

    monkeypatch.setattr(scipy.fft, "rfft", slow_rfft)
    fft = FourierTransform(shape[1], real=True)
    with ThreadPoolExecutor(1) as pool:
        spectra = pool.submit(fft.forward, np.ones(shape))
        assert begun.wait(60)
        if not (child := os.fork()):
            os._exit(len(under_way))
        assert os.waitpid(child, 0)[1] == 0
        assert_close(fft.inverse(spectra.result()), np.ones(shape), 1e-13)


KINDS = {
    "toeplitz": lambda T: T,
    "scaled adjoint": lambda T: (1j * T).H,
    "inverse": lambda T: T.inverse(),
    "diagonal": lambda T: T.add_diagonal(np.arange(500)),
    "gaps": lambda T: T.restrict(range(0, 500, 3)),
    "inverse with gaps": lambda T: 2 * T.restrict(range(0, 500, 3)).inverse(),
    "root": lambda T: T.add_diagonal(np.arange(500)).sqrt_factor(),
    "toeplitz root": lambda T: T.sqrt_factor(),
    "published": lambda T: T.from_proxy_points(lambda k: 0.5**k, 512, levels=2, points=9, rank=9),
}


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda A: pickle.loads(pickle.dumps(A))])
@pytest.mark.parametrize("kind", KINDS)
def test_copies_of_used_operators(build, kind, duplicate):
    A = KINDS[kind](build(lambda k: 1 / (1 + k), 500))
    x = np.ones(A.shape[0])
    expected, kind, twin = (A @ x, A.solve(x), A.matvec(x)), type(A), duplicate(A)
    del A
    assert type(twin) is kind
    assert_close((twin @ x, twin.solve(x), twin.matvec(x)), expected, 1e-11)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs interval timers")
@pytest.mark.parametrize("delay", [0.002, 0.02, 0.08])
def test_an_interrupt_leaves_the_operator_usable(build, delay, rng):
    A = build(kernels.gaussian(20), N).add_diagonal(1 + rng.random(N))
    round_trip(copy.deepcopy(A))  # compile first: Numba itself is not interruptible
    before, b = threadpoolctl.threadpool_info(), np.ones((N, 8))

    def work_until_interrupted():
        signal.setitimer(signal.ITIMER_REAL, delay)
        give_up = time.monotonic() + 120  # reached only if the interrupt is swallowed
        while time.monotonic() < give_up:
            A.solve(b)

    handler = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            work_until_interrupted()
    finally:
        signal.signal(signal.SIGALRM, handler)
    assert round_trip(A) < 1e-10
    assert threadpoolctl.threadpool_info() == before


def test_ctrl_c_does_not_wait_for_one_long_call():
    """The call cannot end until the interrupt has been seen."""
    seen, ended = threading.Event(), threading.Event()

    def work():
        time.sleep(0.1)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        if seen.wait(60):
            ended.set()

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    try:
        with pytest.raises(KeyboardInterrupt):
            threads.interruptibly(work)
    finally:
        signal.signal(signal.SIGINT, handler)
    seen.set()
    assert ended.wait(60)


class SlowWork:
    """Work that is still running when its caller, which waits for it to begin, raises."""

    def __init__(self, error):
        self.error, self.caller = error, threading.current_thread()
        self.begun, self.ended, self.may_end = (threading.Event() for _ in range(3))

    def __call__(self, *_):
        if threading.current_thread() is self.caller:
            assert self.begun.wait(60)
            raise self.error
        self.begun.set()
        self.may_end.wait(60 if self.error is KeyboardInterrupt else 0.3)
        self.ended.set()


def in_the_background(work, monkeypatch):
    with threads.in_background(work):
        work()


def on_all_threads(work, monkeypatch):
    threads.for_each(work, range(2))


def in_one_solve(work, monkeypatch):
    """A spare thread transforms the matrix for refinement while the caller looks for a tree."""
    monkeypatch.setattr(ToeplitzMatrix, "convolution", work)
    monkeypatch.setattr(TreeSearch, "unchecked", work)
    solve_toeplitz(1 / np.arange(1.0, N + 1), np.ones(N))


@pytest.mark.skipif(threads.thread_limit() < 2, reason="needs two cores")
@pytest.mark.parametrize("call", [in_the_background, on_all_threads, in_one_solve])
@pytest.mark.parametrize("error", [MemoryError, KeyboardInterrupt])
def test_only_ctrl_c_leaves_work_running(call, error, monkeypatch):
    work = SlowWork(error)
    with pytest.raises(error):
        call(work, monkeypatch)
    assert work.ended.is_set() == (error is MemoryError)
    work.may_end.set()
    assert work.ended.wait(60)


def test_a_dense_fallback_can_be_interrupted_and_tried_again(monkeypatch, rng):
    column, d = rng.standard_normal((2, 700))
    A, calls, gemm = ToeplitzHSSOperator(column).add_diagonal(d), [], in_place.gemm

    def interrupt_once(*arguments):
        calls.append(None)
        if len(calls) == 3:
            raise KeyboardInterrupt
        gemm(*arguments)

    monkeypatch.setattr(blocked, "MOST_WORK", 1e6)
    monkeypatch.setattr(in_place, "gemm", interrupt_once)
    with pytest.raises(KeyboardInterrupt):
        A.slogdet()
    expected = np.linalg.slogdet(scipy.linalg.toeplitz(column) + np.diag(d))
    assert A.slogdet() == pytest.approx(tuple(expected))
