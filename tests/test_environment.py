"""What a new process sees: caches, thread limits, imports and other processors."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import hssop

pytestmark = pytest.mark.slow

WORK = """
import sys, threading, numpy as np, hssop
T = hssop.ToeplitzHSSOperator(hssop.kernels.fgn(0.8), 300_001, method="hss")
x = np.cos(np.arange(300_001))
assert np.abs(T.solve(T @ x) - x).max() < 1e-9
assert abs((T @ x)[0] - hssop.kernels.fgn(0.8)(np.arange(300_001)) @ x) < 1e-9
"""


def run(code, cwd=None, **environment):
    result = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | environment,
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_a_second_process_compiles_nothing_and_heavy_modules_stay_out():
    run(WORK)
    report = "print('heavy:', [m for m in ('dask', 'scipy.stats') if m in sys.modules])"
    log = run(WORK + report, NUMBA_DEBUG_CACHE="1")
    assert "data loaded" in log
    assert "data saved" not in log
    assert "heavy: []" in log


def test_no_writable_cache(tmp_path):
    """Files stand where the cache folders would go, which stops root as well."""
    package = tmp_path / "hssop"
    shutil.copytree(Path(hssop.__file__).parent, package, ignore=shutil.ignore_patterns("__pyc*"))
    for folder in {path.parent for path in package.rglob("*.py")}:
        (folder / "__pycache__").touch()
    (blocked := tmp_path / "blocked").touch()
    folders = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked / "cache"))
    assert str(package) in run(WORK + "print(hssop.__file__)", tmp_path, **folders)
    assert not list(tmp_path.rglob("*.nbi"))


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_thread_limits():
    count = WORK + "print(threading.active_count())"
    pin = "import os, numba; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])"
    assert int(run(count, NUMBA_NUM_THREADS="1")) == int(run(pin + count)) == 1
    if len(os.sched_getaffinity(0)) > 1:
        assert int(run(count, NUMBA_NUM_THREADS="2")) > 1


def test_a_processor_without_wide_vectors(tmp_path):
    code = WORK + "print(hssop._dense.tile.LANES)"
    assert int(run(code, NUMBA_CPU_NAME="generic", NUMBA_CACHE_DIR=str(tmp_path))) == 4
