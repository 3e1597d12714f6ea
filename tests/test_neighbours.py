"""The limits that other libraries and a container set are obeyed, and left as they were."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
import threadpoolctl

from hssop import ToeplitzHSSOperator, kernels
from hssop._runtime import blas, machine, threads

PATIENCE = 300  # seconds, with room to compile


def blas_threads():
    libraries = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
    return {library["num_threads"] for library in libraries}


@pytest.fixture
def three_threads():
    """Set by a thread that has ended, so that under threadpoolctl 3.8 no thread owns the limit."""

    def set_limits(limits):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(threadpoolctl.threadpool_limits, limits, "blas").result()

    (before,) = blas_threads()
    set_limits(3)
    assert blas_threads() == {3}
    yield
    set_limits(before)


class PausedBuild:
    """A build on a thread that lives on, which waits inside its kernel until it is finished."""

    def __init__(self, read):
        self.pool, self.read, self.seen = ThreadPoolExecutor(1), read, []
        self.inside, self.resume = threading.Event(), threading.Event()
        self.future = self.pool.submit(ToeplitzHSSOperator, self.kernel, 10**6, check_lags=0)
        assert self.inside.wait(PATIENCE)

    def kernel(self, k):
        if k.max() > 1e5:  # past the table, which is read first
            self.inside.set()
            assert self.resume.wait(PATIENCE)
            self.seen.append(self.read())
        return 0.5**k

    def finish(self):
        self.resume.set()
        self.future.result()
        return self.seen[-1]


@pytest.mark.usefixtures("three_threads")
class TestOneLimitForTheProcess:
    @pytest.mark.parametrize("order", [1, -1])
    def test_builds_that_overlap(self, order):
        builds = [PausedBuild(blas_threads) for _ in range(2)]
        assert [build.finish() for build in builds[::order]] == [{1}, {1}]
        assert blas_threads() == {3}
        with threadpoolctl.threadpool_limits(2):
            assert blas_threads() == {2}
        assert blas_threads() == {3}

    def test_builds_inside_the_users_limit(self):
        with threadpoolctl.threadpool_limits(2):
            with blas.serial_blas():
                build = PausedBuild(blas_threads)
            assert build.finish() == {1}
            assert blas_threads() == {2}
        assert blas_threads() == {3}

    def test_the_users_limit_inside_a_build(self):
        build = PausedBuild(blas_threads)
        with threadpoolctl.threadpool_limits(2):
            assert blas_threads() == {2}
        assert build.finish() == {1}
        assert blas_threads() == {3}

    def test_the_users_limit_ends_during_a_build(self):
        with threadpoolctl.threadpool_limits(2):
            build = PausedBuild(blas_threads)
        build.finish()
        assert blas_threads() == {3}

    @pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
    @pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
    def test_a_fork_during_a_build(self):
        build = PausedBuild(blas_threads)
        if not (child := os.fork()):
            os._exit(max(library.get() for library in blas._libraries()))
        build.finish()
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 3


class PerThreadLibrary(threading.local):
    """As threadpoolctl shows MKL."""

    internal_api, limit = "mkl", 4

    def get_num_threads(self):
        return self.limit

    def set_num_threads(self, limit):
        self.limit = limit


@pytest.fixture
def mkl(monkeypatch):
    libraries = [blas._Library(library := PerThreadLibrary())]
    monkeypatch.setattr(blas, "_libraries", lambda: libraries)
    return library


def on_a_helper(function):
    done = threading.Event()
    with threads.in_background(lambda: (function(), done.set())[0]) as result:
        assert done.wait(PATIENCE)
        return result()


needs_two_cores = pytest.mark.skipif(threads.thread_limit() < 2, reason="needs two cores")


def test_limits_for_each_thread(mkl):
    builds = [PausedBuild(mkl.get_num_threads) for _ in range(2)]
    assert mkl.limit == 4
    for build in builds:
        assert build.finish() == 1
        assert build.pool.submit(mkl.get_num_threads).result() == 4


@needs_two_cores
def test_helpers_take_their_callers_limits(mkl, monkeypatch):
    with blas.serial_blas():
        assert on_a_helper(mkl.get_num_threads) == 1
    assert on_a_helper(mkl.get_num_threads) == mkl.limit == 4
    main = threading.get_ident()
    monkeypatch.setattr(machine, "cores", lambda: 64)
    monkeypatch.setattr(threads, "_numba_limit", lambda: 2 if threading.get_ident() == main else 8)
    assert on_a_helper(threads.thread_limit) == 2


@pytest.fixture
def container(tmp_path, monkeypatch):
    def forget():
        machine._quota.cache_clear()
        machine.memory.cache_clear()

    def enter(membership, files):
        for name, text in {"membership": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
        monkeypatch.setattr(machine, "_GROUPS", tmp_path)
        monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 64)
        forget()

    yield enter
    forget()


V1 = "5:memory:/docker/a\n3:cpu,cpuacct:/docker/a\n0::/"
V1_PERIOD = {"cpu/cpu.cfs_period_us": 100_000}


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/", {"cpu.max": "200000 100000"}, 2),
        ("0::/", {"cpu.max": "10000 100000"}, 1),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/pod/a", {"pod/cpu.max": "250000 100000", "pod/a/cpu.max": "800000 100000"}, 3),
        (V1, {"cpu/cpu.cfs_quota_us": 400_000, **V1_PERIOD}, 4),
        (V1, {"cpu/cpu.cfs_quota_us": -1, **V1_PERIOD}, 64),
        ("", {"cpu.max": ""}, 64),
    ],
)
def test_a_cpu_quota(container, membership, files, cores):
    container(membership, files)
    assert threads.thread_limit() == cores


@pytest.mark.skipif(not hasattr(os, "sysconf"), reason="the system refuses what does not fit")
@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/pod/a", {"pod/memory.max": 2**29, "pod/a/memory.max": "max"}),
        (V1, {"memory/docker/a/memory.limit_in_bytes": 2**29}),
    ],
)
def test_a_memory_limit(container, membership, files):
    T = ToeplitzHSSOperator(kernels.fgn(0.8), 10_000)
    container(membership, files)
    with pytest.raises(MemoryError, match=r"0\.7 GiB.*\(0\.5 GiB\)"):
        T.toarray()
    with pytest.raises(MemoryError, match='method="fft"'):
        ToeplitzHSSOperator(np.ones(2_000_000), method="fft")
