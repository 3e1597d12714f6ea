"""Compiled loops on disk, and the notice that they are being compiled."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from processes import run

import hssop

pytestmark = pytest.mark.slow

# A loop that is quick to compile, and calls one in another file.
START = "import numpy as np; from hssop._fft.refine import _sum_squares\n"
SQUARE = "s = np.zeros(1); _sum_squares(np.full((1, 1), 3, '{}'), 1.0, s); print(s[0])\n"
WORK = START + SQUARE.format("f8")
LOGGED = "import logging, sys; logging.basicConfig(level='INFO', stream=sys.stdout)\n"


@pytest.fixture
def package(tmp_path):
    """A copy of the package, which keeps its cache inside it."""
    folder = tmp_path / "hssop"
    shutil.copytree(Path(hssop.__file__).parent, folder, ignore=shutil.ignore_patterns("__pyc*"))
    return folder


def run_in(package, code, **environment):
    return run(code, package.parent, **{"NUMBA_CACHE_DIR": "", **environment})


def cached(package):
    return sorted(package.rglob("*.nbc"))


def test_an_upgrade_of_any_file_replaces_the_machine_code(package):
    assert run_in(package, WORK) == run_in(package, LOGGED + WORK) == "9.0\n"
    before, callee = cached(package), package / "_core" / "jit.py"
    callee.write_text(callee.read_text().replace("value.real**2", "2 * value.real**2"))
    assert run_in(package, WORK) == "18.0\n"
    assert len(cached(package)) == len(before) > 0
    assert not set(cached(package)) & set(before)


@pytest.mark.skipif(os.name != "posix", reason="needs resource limits")
def test_a_full_quota_costs_only_the_caching(package):
    quota = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))\n"
    assert run_in(package, quota + WORK, PYTHONDONTWRITEBYTECODE="1") == "9.0\n"
    assert not list(package.rglob("__pycache__/*"))


def test_a_damaged_file_is_replaced(package):
    run_in(package, WORK)
    for path in cached(package):
        path.write_bytes(path.read_bytes()[:-999])
    assert run_in(package, WORK) == run_in(package, LOGGED + WORK) == "9.0\n"


def test_no_writable_folder(package, tmp_path):
    """Files stand where the cache folders would go, which stops root as well."""
    for folder in {path.parent for path in package.rglob("*.py")}:
        (folder / "__pycache__").touch()
    (blocked := tmp_path / "blocked").touch()
    folders = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked / "cache"))
    assert run_in(package, WORK, **folders) == "9.0\n"
    assert not cached(tmp_path)


def test_processes_that_start_together_keep_each_others_work(package):
    """Each compiles the same loop for another type, and all save at the same moment."""
    kinds = "f8", "f4", "i8", "i2"
    together = f"""
import pathlib, os, time
from hssop._core.cache import DiskCache
save = DiskCache.save_overload
def wait_and_save(self, *arguments):
    pathlib.Path(f"{{self._prefix}}.{{os.getpid()}}").touch()
    while len(list(pathlib.Path().glob(f"{{self._prefix}}.*"))) < {len(kinds)}:
        if "_sum_squares" not in self._prefix:
            break
        time.sleep(0.001)
    save(self, *arguments)
DiskCache.save_overload = wait_and_save
"""
    programs = [together + START + SQUARE.format(kind) for kind in kinds]
    with ThreadPoolExecutor(len(kinds)) as pool:
        assert set(pool.map(lambda code: run_in(package, code), programs)) == {"9.0\n"}
    assert run_in(package, LOGGED + START + "".join(map(SQUARE.format, kinds))) == "9.0\n" * 4


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
@pytest.mark.parametrize("place", ["terminal", "notebook", "pipe"])
def test_compiling_is_announced_once_and_only_to_a_person(tmp_path, place):
    def output():
        reader, writer = os.openpty() if place == "terminal" else os.pipe()
        notebook = "sys.modules['ipykernel'] = sys\n" * (place == "notebook")
        logged = subprocess.check_output(
            [sys.executable, "-c", LOGGED + notebook + WORK + "print('.', file=sys.stderr)"],
            env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
            stderr=writer,
            timeout=600,
        )
        shown = os.read(reader, 10_000)
        for end in reader, writer:
            os.close(end)
        return shown.count(b"hssop is compiling"), logged.count(b"hssop is compiling")

    assert output() == ((0, 1) if place == "pipe" else (1, 0))
    assert output() == (0, 0)
