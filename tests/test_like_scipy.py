"""`solve_toeplitz` and `matmul_toeplitz` beside SciPy's: its own tests, and generated arguments."""

import inspect
import json
import os
import threading

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import mutually_broadcastable_shapes
from oracles import assert_close
from processes import run
from strategies import seeds

import hssop
from hssop import matmul_toeplitz, solve_toeplitz
from hssop._one_shot import multiply
from hssop._runtime import threads
from hssop._toeplitz import levinson

NAMES = "solve_toeplitz", "matmul_toeplitz"

SCIPYS_TESTS = """
import json, pytest, scipy.linalg, hssop
scipy.linalg.solve_toeplitz = hssop.solve_toeplitz
scipy.linalg.matmul_toeplitz = hssop.matmul_toeplitz
outcomes = {}

class Recorder:
    def pytest_runtest_logreport(self, report):
        if report.when == "call" or not report.passed:
            outcomes[report.nodeid] = "xfail" if hasattr(report, "wasxfail") else report.outcome

names = "solve_toeplitz", "matmul_toeplitz", "batch"
files = [f"scipy.linalg.tests.test_{name}" for name in names]
pytest.main(
    ["-p", "no:cacheprovider", "-k", "solve_toeplitz or matmul_toeplitz", "--pyargs", *files],
    plugins=[Recorder()],
)
print(json.dumps(outcomes))
"""


def test_scipys_own_tests_pass_but_for_those_that_expect_a_breakdown(tmp_path):
    outcomes = json.loads(run(SCIPYS_TESTS, cwd=tmp_path).splitlines()[-1])
    others = {name.split("::")[-1]: said for name, said in outcomes.items() if said != "passed"}
    others.pop("test_unstable", None)  # SciPy expects nothing of it
    assert others == {"test_zero_diag_error": "failed", "test_wikipedia_counterexample": "failed"}
    assert len(outcomes) >= 84


@pytest.mark.parametrize("name", NAMES)
def test_the_signatures_are_scipys(name):
    def parameters(module):
        found = inspect.signature(getattr(module, name)).parameters.values()
        return [(p.name, p.kind, p.default) for p in found if p.name != "singular"]

    assert parameters(hssop) == parameters(scipy.linalg)


dtypes = st.sampled_from([int, np.int16, np.float32, float, ">f8", np.complex64, complex])
orders = st.integers(0, 9) | st.integers(10, 200)


@st.composite
def arrays(draw, shape):
    rng, dtype = draw(seeds), np.dtype(draw(dtypes))
    values = 4 * rng.standard_normal((2, *shape))
    array = (values[0] + 1j * values[1] if dtype.kind == "c" else values[0]).astype(dtype)
    layout = draw(st.sampled_from(["C", "F", "reversed"]))
    return np.flip(array) if layout == "reversed" else np.array(array, order=layout)


@st.composite
def arguments(draw, square):
    """A solve's matrices are diagonally dominant, so that SciPy's answer can be relied on."""
    batches = draw(mutually_broadcastable_shapes(num_shapes=3, max_dims=3, max_side=3)).input_shapes
    pair, n = draw(st.booleans()), draw(orders)
    m = n if square or not pair or not n else max(draw(orders), 1)
    c, r = draw(arrays((*batches[0], m))), draw(arrays((*batches[1], n)))
    if square:
        c[..., :1] += 30 * n
    x = draw(arrays(draw(st.sampled_from([(n,), *((*batches[2], n, k) for k in (0, 1, 3))]))))
    for array in c, r, x:
        array.flags.writeable = False
    return (c, r) if pair else c, x


def assert_alike(ours, theirs):
    assert (type(ours), ours.shape, ours.dtype) == (np.ndarray, theirs.shape, theirs.dtype)
    assert ours.flags.c_contiguous
    assert ours.flags.writeable
    assert_close(ours, theirs, 1e-13 * np.abs(theirs).max(initial=1e-3))


@settings(max_examples=5 * settings().max_examples)
@given(arguments(square=True))
def test_solves_have_scipys_shapes_types_and_values(given):
    assert_alike(solve_toeplitz(*given), scipy.linalg.solve_toeplitz(*given))


@settings(max_examples=5 * settings().max_examples)
@given(arguments(square=False))
def test_products_have_scipys_shapes_types_and_values(given):
    assert_alike(matmul_toeplitz(*given), scipy.linalg.matmul_toeplitz(*given))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    "convert", [np.ndarray.tolist, pd.DataFrame, np.ma.array, da.from_array, lambda a: a > 0]
)
def test_other_containers(name, convert):
    c, x = (
        convert(np.array([[4.0, 1, 0], [3, 0, 0]])),
        convert(np.array([[1.0, 0], [0, 2], [3, 1]])),
    )
    expected = getattr(scipy.linalg, name)(np.array([[4.0, 1, 0], [3, 0, 0]]), np.asarray(x, float))
    assert_alike(getattr(hssop, name)([[4, 1, 0], [3, 0, 0]], x), expected)
    assert_alike(matmul_toeplitz(c, x), scipy.linalg.toeplitz(np.asarray(c, float)) @ np.asarray(x))


@pytest.mark.parametrize("function", [solve_toeplitz, matmul_toeplitz])
def test_a_batch_of_none_is_empty(function):
    assert function(np.ones((0, 3)), np.ones(3)).shape == (0, 3)
    assert function(np.ones((2, 1, 3)), np.ones((0, 3, 4), complex)).shape == (2, 0, 3, 4)


def test_a_long_sum_of_equal_terms():
    n = 3 * 10**6
    assert_close(matmul_toeplitz(([0.1], np.full(n, 0.1)), np.ones(n)) / n, [0.1], 1e-15)


@pytest.mark.parametrize("n", [20, 2000])
def test_a_product_overflows_only_where_its_result_does(n):
    c, x = (-0.99) ** np.arange(n) * (1 + 0j), np.ones((n, 2)) * [1e308, 1e-300]
    assert_close(matmul_toeplitz(c, x) / x, scipy.linalg.toeplitz(c) @ np.ones((n, 2)), 1e-12)
    with pytest.warns(RuntimeWarning, match="overflow"):
        assert np.isinf(matmul_toeplitz(abs(c), x)[:, 0]).all()


def test_a_product_of_no_terms_is_zero():
    assert matmul_toeplitz(([1, 2], []), []).tolist() == [0, 0]
    assert matmul_toeplitz(([], [1, 2]), [1, 1]).shape == (0,)


@pytest.mark.parametrize(
    ("rows", "columns", "vectors"),
    [
        (700, 900, 1), (3, 4000, 2), (100_000, 3, 2),  # term by term
        (5000, 11_000, 1), (11_000, 5000, 3), (400, 400, 700), (200_000, 2000, 1),  # one circulant
        (70_000, 70_000, 2), (70_000, 100_001, 1), (100_001, 70_000, 1),  # blocks
    ],
)  # fmt: skip
@pytest.mark.parametrize("unit", [1, 1j])
def test_large_products(rows, columns, vectors, unit, rng):
    c, r = rng.standard_normal((2, rows)) * unit, rng.standard_normal(columns)
    x = rng.standard_normal((columns, vectors))
    y = matmul_toeplitz((c, r), x)
    assert y.shape == (2, rows, vectors)
    for i in {0, rows - 1, *rng.integers(rows, size=30)}:
        row = np.hstack([c[:, i::-1], np.tile(r[1:], (2, 1))])[:, :columns]
        assert_close(y[:, i], row @ x, 1e-14 * (rows + columns) ** 0.5)


@pytest.mark.parametrize("function", [solve_toeplitz, matmul_toeplitz])
@pytest.mark.parametrize(
    ("c_or_cr", "x", "error", "message"),
    [
        ([2, 1], [1, 2, 3], ValueError, "has 2 columns, but [bx] has 3 rows"),
        ([2, 1], np.ones((3, 2)), ValueError, "has 2 columns, but [bx] has 3 rows"),
        (np.ones((2, 3)), np.ones((4, 3, 1)), ValueError, r"do not broadcast: c has \(2,\)"),
        ((2, 1), [1, 2], ValueError, "must be a pair"),
        (([2, 1],), [1, 2], ValueError, "must be a pair"),
        (2.0, [1], ValueError, "c must have at least one dimension"),
        ([2, 1], 1.0, ValueError, "[bx] must have at least one dimension"),
        ([2, 1], None, TypeError, "[bx] must hold numbers"),
        (np.exp, [1, 2], TypeError, "c must hold numbers"),
        ([[2, 1], [2]], [1, 2], ValueError, "c is not a rectangular array"),
        ([2, 1], np.ma.array([1, 2], mask=[0, 1]), ValueError, "masked entries"),
        ([2, np.nan], [1, 2], ValueError, "c must be finite, but is nan at index 1"),
        (([2, 1], [2, np.inf]), [1, 2], ValueError, "r must be finite"),
        ([2, 1], [[1], [np.nan]], ValueError, r"[bx] must be finite, but is nan at index \(1, 0\)"),
        (np.ones((10**6, 1, 2)), np.ones((10**6, 2, 1)), MemoryError, "the batch would take"),
    ],
)
def test_bad_arguments_are_named(function, c_or_cr, x, error, message):
    with pytest.raises(error, match=message):
        function(c_or_cr, x, check_finite=True)


def test_a_solve_must_be_square():
    with pytest.raises(ValueError, match="must be square, but c has 3 entries and r has 2"):
        solve_toeplitz(([3, 1, 1], [3, 1]), [1, 2])


@pytest.mark.parametrize("function", [solve_toeplitz, matmul_toeplitz])
@pytest.mark.parametrize("n", [5, 5000])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_unchecked_values_spoil_only_their_own_results(function, n, bad):
    c, x = np.tile(0.5 ** np.arange(n), (2, 1)), np.ones((n, 2))
    expected, r = function(c[0], x[:, 0]), c.copy()
    c[1, 2] = x[3, 1] = r[:, 0] = bad
    found = function((c, r), x, check_finite=False)
    assert_close(found[0, :, 0], expected, 1e-14)
    assert np.isfinite(found).all(axis=1).tolist() == [[True, False], [False, False]]


@pytest.mark.parametrize(
    ("workers", "error"), [(0, ValueError), (-9999, ValueError), ("2", TypeError)]
)
def test_bad_workers(workers, error):
    with pytest.raises(error, match="workers"):
        matmul_toeplitz([2, 1], [1, 1], workers=workers)


def threads_in(monkeypatch, module, name, call):
    """How many run a function. The first waits a while for a second, so that it is no race."""
    seen, second, original = set(), threading.Event(), getattr(module, name)

    def spy(*arguments):
        first = not seen
        seen.add(threading.get_ident())
        if len(seen) > 1:
            second.set()
        second.wait(2 * first)
        return original(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(module, name, spy)
        call()
    return len(seen)


@pytest.mark.skipif(threads.thread_limit() < 2, reason="needs two cores")
def test_batches_share_the_cores_unless_workers_says_not(monkeypatch):
    c, x = np.tile(0.5 ** np.arange(100), (3000, 1)), np.ones(100)
    assert threads_in(monkeypatch, levinson, "solve", lambda: solve_toeplitz(c, x)) > 1
    for workers, shared in (1, False), (-os.cpu_count(), False), (None, True), (-1, True):
        used = threads_in(
            monkeypatch,
            multiply,
            "convolution_workspace",
            lambda w=workers: matmul_toeplitz(c, x, workers=w),
        )
        assert (used > 1) == shared


@pytest.mark.slow
def test_a_small_call_compiles_only_its_own_loops(tmp_path):
    calls = "hssop.solve_toeplitz(c, c), hssop.matmul_toeplitz(c, c)"
    run(f"import hssop; c = [0.9**k for k in range(512)]; {calls}", NUMBA_CACHE_DIR=str(tmp_path))
    modules = {path.name.split(".")[-6] for path in tmp_path.rglob("*.nbc")}
    assert modules == {"levinson", "multiply", "convolve"}
