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
from hssop._runtime.threads import thread_limit

pytestmark = pytest.mark.slow

# A loop that is quick to compile, and calls one in another file.
START = "import numpy as np; from hssop._solvers.refinement import _sum_squares\n"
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


def test_an_edit_that_no_loop_can_see_recompiles_nothing(package):
    """That is a file with no loop, and a comment or a plain function in the loop's own files."""
    run_in(package, WORK)
    before = cached(package)
    for name in "_dispatch/selector/trees.py", "_solvers/refinement.py", "_runtime/jit.py":
        text = (package / name).read_text().replace("without taking a square root", "rootless")
        (package / name).write_text(f"# A new first line.\n{text}\n\ndef unused():\n    pass\n")
    assert run_in(package, LOGGED + WORK) == "9.0\n"
    assert cached(package) == before


# The digest of a loop from each family, which needs no compiling.
DIGESTS = """
from hssop._native.compression.node_loop import compress_nodes
from hssop._native.elimination.cholesky_step import eliminate_batches
from hssop._native.sweep.engine import execute
from hssop._runtime.fingerprint import fingerprint
for loop in compress_nodes, eliminate_batches, execute:
    print(fingerprint(loop.py_func))
"""


@pytest.mark.parametrize(
    ("name", "old", "new", "changed"),
    [
        ("_dispatch/selector/trees.py", "_LOW_RANK = 128", "_LOW_RANK = 64", []),
        ("_native/sweep/panels.py", "_PANEL = 48", "_PANEL = 24", [2]),  # a callee's constant
        ("_native/sweep/program.py", "MOST_STEPS = 17, 13", "MOST_STEPS = 17, 14", [2]),
        ("_native/compression/sample.py", "REACH = 10", "REACH = 9", [0]),
        ("_native/dense/definite.py", "_SAFE = 1e100", "_SAFE = 1e90", [0, 1]),
        ("_native/llvm/vectors.py", '"fmuladd.{}"', '"fma.{}"', [0, 1, 2]),  # an emitter's method
        ("_native/llvm/tile.py", "(6, 4, 2, 1)", "(4, 2, 1)", [0, 1, 2]),  # linked by symbol
        ("_runtime/jit.py", '"error_model": "numpy"', '"error_model": "python"', [0, 1, 2]),
    ],
)
def test_a_loop_depends_on_exactly_what_it_reaches(package, name, old, new, changed):
    before = run_in(package, DIGESTS, PYTHONHASHSEED="1", PYTHONDONTWRITEBYTECODE="1").split()
    text = (package / name).read_text()
    assert old in text
    (package / name).write_text(text.replace(old, new))
    after = run_in(package, DIGESTS, PYTHONHASHSEED="2").split()
    assert [i for i in range(3) if before[i] != after[i]] == changed


def test_a_changed_callee_replaces_the_machine_code(package):
    assert run_in(package, WORK) == run_in(package, LOGGED + WORK) == "9.0\n"
    before, callee = cached(package), package / "_runtime" / "jit.py"
    callee.write_text(callee.read_text().replace("value.real**2", "2 * value.real**2"))
    assert run_in(package, WORK) == "18.0\n"
    assert len(cached(package)) == len(before) > 0
    assert not set(cached(package)) & set(before)


@pytest.mark.skipif(os.name != "posix", reason="needs resource limits")
def test_a_full_quota_costs_only_the_caching(package):
    quota = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))\n"
    assert run_in(package, quota + WORK, PYTHONDONTWRITEBYTECODE="1") == "9.0\n"
    assert not list(package.rglob("__pycache__/*"))


def test_the_compile_command_fails_if_it_cannot_keep_its_work(package, tmp_path):
    for folder in {path.parent for path in package.rglob("*.py")}:
        (folder / "__pycache__").touch()
    (blocked := tmp_path / "blocked").touch()
    folders = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked / "cache"))
    one_family = (
        "import sys, hssop.__main__ as m; m._trees = m._one_shot; sys.argv[1:] = ['compile']"
    )
    with pytest.raises(AssertionError, match=r"cannot keep its loops.*NUMBA_CACHE_DIR"):
        run_in(package, one_family + "; m.main()", **folders)


SIDE_BY_SIDE = """
import os, sys, time
from hssop._runtime.side_by_side import compiling_beside
from hssop._solvers.refinement import _sum_squares
{}
for _ in range(2):
    with compiling_beside(_sum_squares, lambda: "print('ran', file=open('log', 'a'), flush=True)"):
        time.sleep(2)
try:
    os.wait()
except ChildProcessError:
    print("no child is left")
"""


@pytest.mark.skipif(os.name != "posix" or thread_limit() < 2, reason="needs wait, and two cores")
@pytest.mark.parametrize(
    ("before", "helped"),
    [
        ("", True),
        (WORK, False),
        ("import numba; numba.set_num_threads(1)", False),
        ("sys.executable = '/bin/true'", False),
        ("sys.executable = '/no/such/python'", False),
    ],
    ids=["cold", "compiled", "one thread", "embedded", "moved"],
)
def test_a_second_process_helps_once_and_only_with_a_first_compilation(package, before, helped):
    assert run_in(package, SIDE_BY_SIDE.format(before)).endswith("no child is left\n")
    log = package.parent / "log"
    assert (log.read_text() if log.exists() else "") == "ran\n" * helped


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


@pytest.mark.parametrize("chosen", [False, True])
def test_a_read_only_cache_is_read(package, tmp_path, chosen):
    """Permissions do not stop root, so Numba's test of a folder is made to fail instead."""
    folder = str(tmp_path / "chosen") * chosen
    run_in(package, WORK, NUMBA_CACHE_DIR=folder)
    before = cached(tmp_path)
    read_only = f"""
import tempfile
def refuse(dir, make=tempfile.TemporaryFile):
    if dir.startswith({folder or str(package)!r}):
        raise PermissionError(dir)
    return make(dir=dir)
tempfile.TemporaryFile = refuse
"""
    home = dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(tmp_path / "home"))
    assert run_in(package, read_only + LOGGED + WORK, NUMBA_CACHE_DIR=folder, **home) == "9.0\n"
    assert cached(tmp_path) == before


def test_another_abi_compiles_its_own_loops(package):
    run_in(package, WORK)
    before = cached(package)
    run_in(package, "import sys, scipy, numba; sys.abiflags = 't'\n" + WORK)
    assert set(cached(package)) > set(before)


def test_processes_that_start_together_keep_each_others_work(package):
    """Each compiles the same loop for another type, and all save at the same moment."""
    kinds = "f8", "f4", "i8", "i2"
    together = f"""
import pathlib, os, time
from hssop._runtime.cache import DiskCache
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
