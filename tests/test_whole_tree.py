"""The loops that take many levels in one call, however their work is cut up."""

import ctypes

import numpy as np
import pytest
from oracles import FFTMatrix, assert_close, backward_error, dense, norm
from strategies import tree

from hssop import kernels
from hssop._build import check, compress
from hssop._build.lags import Lags
from hssop._dense.places import Buffer
from hssop._factor import cholesky, walk


class Spoiling(Buffer):
    """It starts as NaNs, and turns to them again when it is let go."""

    def __init__(self, size):
        super().__init__(size)
        self.__del__()

    def __del__(self):
        ctypes.memset(self.start, 0xFF, self.stop - self.start)


@pytest.mark.parametrize("size", [1, 50_000])
@pytest.mark.parametrize(
    ("given", "n"),
    [
        (kernels.fgn(0.8), 2048 + 5),  # its last leaf waits for a sibling until the root
        (kernels.matern(1.5, 900), 70_001),  # past the table
        (kernels.grunwald(1.5), 1999),
        (lambda k: np.exp(1j * k) / (1 + k), 1000),
        (lambda k: np.maximum(1 - k / 150, 0), 3000),  # finer shells, and large samples
    ],
)
def test_compression_takes_up_a_node_where_it_left_it(given, n, size, monkeypatch, rng):
    x = rng.standard_normal(n)
    expected = tree(given, n) @ x
    assert_close(expected, FFTMatrix(given, n).times(x), 1e-10 * norm(expected))
    monkeypatch.setattr(compress, "_BUFFER", size)
    monkeypatch.setattr(compress, "Buffer", Spoiling)
    assert np.array_equal(tree(given, n) @ x, expected)


@pytest.mark.parametrize("slab", [1, 300_000, 10**12])
@pytest.mark.parametrize("per_point", [False, True])
def test_an_unstable_run_is_done_again_alone_or_among_others(slab, per_point, monkeypatch, rng):
    for module in cholesky, walk:
        monkeypatch.setattr(module, "SLAB", slab)
    n, kernel = 1501, kernels.gaussian(30)
    nugget = 1e-9 * (rng.uniform(1, 2, n) if per_point else 1.0)
    K, b = tree(kernel, n, leaf_size=16).add_diagonal(nugget), rng.standard_normal(n)
    M = K.toarray()
    assert_close(M, dense(kernel, n) + nugget * np.eye(n), 1e-10)
    assert backward_error(M, K.solve(b), b) < 1e-14
    assert_close(K.slogdet().logabsdet, np.linalg.slogdet(M).logabsdet, 1e-2)
    staged = [run.H is not None for run in K._backend.factors.inverse.matrix.form.runs()]
    assert any(staged)


@pytest.mark.parametrize(
    "kernel", [kernels.fgn(0.8), kernels.fgn(0.3), kernels.rational_quadratic(0.5, 30)]
)
def test_the_check_of_a_long_array_stops_early_but_hides_nothing(kernel):
    n = 2**19
    column = kernel(np.arange(n))
    T, exact = tree(column, n), FFTMatrix(column, n)
    assert exact.norm(minus=T) <= T.error_estimate * exact.norm()

    form, lags = T._backend.matrix.form, Lags(column, n, None)
    allowed = 1e-12 * exact.norm()
    root = form.levels[-1][0].D[0]
    root[-1, 0] += 2 * allowed  # an error of rank two
    root[0, -1] += 2 * allowed
    assert check.Checker(lags, 16).check(form, allowed).error > allowed
