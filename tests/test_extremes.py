"""Values near the ends of float64's range, empty matrices, and expressions of any depth."""

import copy
import gc
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from oracles import assert_close, sample_autocovariance
from plans import set_threshold
from scipy.linalg import LinAlgError, LinAlgWarning

from hssop import AccuracyWarning, ToeplitzHSSOperator, gp, kernels, matmul_toeplitz, solve_toeplitz
from hssop._gp import arguments
from hssop._runtime import machine


@pytest.mark.parametrize("n", [2, 3000])
@pytest.mark.parametrize(("matrix", "vector"), [(1e-10, 1e308), (1e306, 1.0), (1e150, 1e156j)])
def test_a_product_that_fits_does_not_overflow_on_the_way(build, n, matrix, vector):
    column = 0.5 ** np.arange(n)
    A, x = build(matrix * column), np.full((n, 2), [vector, 1])
    sums = scipy.linalg.toeplitz(column).sum(axis=1)[:, None]
    expected = sums * [matrix * vector, matrix]
    assert_close((A @ x) / expected, np.ones((n, 2)), 1e-12)
    assert_close(A.partial_matvec(x, slice(0, 40)) / expected[:40], np.ones((n, 2))[:40], 1e-12)


@pytest.mark.parametrize("n", [2, 3000])
@pytest.mark.parametrize("scale", [1e-310, 1e-305, 1e307])
def test_a_matrix_at_the_end_of_the_range(build, n, scale):
    """The inverse of this matrix is tridiagonal, and its first column is (4, -2, 0, ...) / 3."""
    column, unit = 0.5 ** np.arange(n), np.eye(1, n)[0]
    A, b, expected = build(scale * column), scale * unit, np.pad([4 / 3, -2 / 3], (0, n - 2))
    for x in A.solve(b), A.inverse() @ b, 2 * (A + A).solve(b):
        assert_close(x, expected, 1e-11)
    keep = np.arange(n) != 5
    assert_close(A.restrict(keep).solve(b[keep]), expected[keep], 1e-11)
    assert_close(A.slogdet(), (1, n * np.log(scale) + (n - 1) * np.log(0.75)), 1e-8)
    assert_close(np.sum(A.sqrt_factor().solve(scale**0.5 * unit) ** 2), 4 / 3, 1e-11)
    density = gp.log_likelihood(scale * column, scale**0.5 * unit) + n * np.log(scale) / 2
    assert_close(density, gp.log_likelihood(column, unit), 1e-8)


def test_a_large_right_hand_side(build):
    x = build(1e10 * 0.5 ** np.arange(3000)).solve(np.full(3000, 1e308))
    assert_close(x / 1e298, np.r_[2, np.ones(2998), 2] / 3, 1e-12)


@pytest.mark.parametrize("combine", ["A @ B", "A + B", "A.inverse() @ B", "A @ B + A", "A**2"])
def test_an_expression_restricted_to_nothing(combine, rng):
    A, B = ToeplitzHSSOperator(rng.random(300)), ToeplitzHSSOperator(kernels.fgn(0.8), 300)
    empty = eval(combine, {"A": A, "B": B}).restrict([])
    assert empty.solve([]).shape == (empty @ []).shape == (0,)
    assert (empty.inverse() @ np.empty((0, 3))).shape == (0, 3)
    assert empty.slogdet() == (1, 0)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda A: pickle.loads(pickle.dumps(A))])
def test_deep_expressions_are_copied(duplicate):
    T, x = ToeplitzHSSOperator([0.5, 0.25, 0]), np.array([1.0, 2, 4])
    M, product, horner = T.toarray(), T, T
    for _ in range(150):
        product, horner = product @ T, horner @ T + T
    total = duplicate(sum([T] * 2000))
    assert_close(total @ x, 2000 * M @ x, 1e-9)
    assert_close(total.args[0] @ x, 1999 * M @ x, 1e-9)
    powers = [np.linalg.matrix_power(M, k) for k in range(1, 152)]
    assert_close(duplicate(product) @ x, powers[-1] @ x, 1e-20)
    assert_close(duplicate(horner) @ x, sum(powers) @ x, 1e-11)


@pytest.mark.parametrize(
    "use",
    [
        lambda T, b: T.cholesky().solve(T.cholesky() @ b),
        lambda T, b: (T.solve(b), T.slogdet(), T.inverse().diagonal(), T.trace_solve(T)),
        lambda T, b: T.restrict(b > 0).solve(b[b > 0]),
        lambda T, b: T.add_diagonal(b**2).solve(b),
        lambda T, b: T.add_diagonal(-T.diagonal()[0]).solve(b),
        lambda T, b: (T @ T + T) @ b,
        lambda T, b: solve_toeplitz(T.block(slice(None), 0), b),
        lambda T, b: gp.predict(T.block(slice(None), 0), np.where(b > 2, np.nan, b)),
    ],
)
def test_nothing_waits_for_the_garbage_collector(use, rng):
    column, b = sample_autocovariance(5000), rng.standard_normal(5000)
    use(ToeplitzHSSOperator(column), b)
    while gc.collect():  # what a Dask cluster has left behind takes more than one collection
        pass
    gc.disable()
    try:
        use(ToeplitzHSSOperator(column), b)
        assert gc.collect() == 0
    finally:
        gc.enable()


@pytest.mark.parametrize(
    "call",
    [
        lambda x: ToeplitzHSSOperator(kernels.fgn(0.8), len(x)).add_diagonal(x),
        lambda x: ToeplitzHSSOperator(x),
        lambda x: solve_toeplitz(x, x),
        lambda x: matmul_toeplitz(x, x),
        lambda x: gp.log_likelihood(kernels.fgn(0.8), x),
        lambda x: gp.predict(kernels.fgn(0.8), x),
    ],
)
def test_a_broadcast_vector_beyond_memory_is_refused_unread(call):
    with pytest.raises(MemoryError, match="GiB"):
        call(np.broadcast_to(1.0, 10**12))


def schur_complement(difference, n=256):
    """That of two channels which differ by this fraction: as an operator, and densely."""
    rng = np.random.default_rng(0)
    common = scipy.signal.lfilter([1], [1, -0.99], rng.standard_normal(20_000))
    own = scipy.signal.lfilter([1], [1, -0.9], rng.standard_normal((2, 20_000)))
    spectra = np.fft.rfft(common + difference * own, 2**16)
    R = np.fft.irfft(spectra[:, None].conj() * spectra)[..., :n]
    blocks = (R[0, 0], R[0, 0]), (R[0, 1], R[1, 0]), (R[1, 1], R[1, 1])
    A, C, D = map(ToeplitzHSSOperator, blocks)
    a, c, d = (scipy.linalg.toeplitz(*block) for block in blocks)
    return D - C.T @ A.inverse() @ C, d - c.T @ np.linalg.solve(a, c)


@pytest.mark.filterwarnings("error")
def test_a_well_solved_schur_complement_does_not_warn(rng):
    S, dense = schur_complement(0.01)
    assert S.error_estimate * np.linalg.cond(dense) > 0.5  # the worst case, which is not reached
    x = rng.standard_normal(len(dense))
    assert_close(S.solve(dense @ x), x, 1e-4)
    assert_close(S.trace_solve(S), len(x), 1e-3)


def test_a_schur_complement_that_has_cancelled_still_warns(rng):
    S, dense = schur_complement(1e-7)
    with pytest.warns(LinAlgWarning, match="no digit"):
        S.solve(rng.standard_normal(len(dense)))


@pytest.mark.filterwarnings("ignore::scipy.linalg.LinAlgWarning")
@pytest.mark.parametrize("nugget", [1e-7, 1e-9, 1e-10])
def test_a_trace_whose_formula_cancels_is_found_by_solves(nugget):
    n = 1000
    A = ToeplitzHSSOperator(-np.ones(n), t0=-1 - nugget, method="fft")
    identity = ToeplitzHSSOperator(np.eye(1, n)[0], method="fft")
    nugget = -1 - A.diagonal()[0]
    expected = -(n - 1) / nugget - 1 / (n + nugget)
    assert_close(A.trace_solve(identity) / expected, 1, 1e-15 * n / nugget)


@pytest.mark.filterwarnings("ignore::scipy.linalg.LinAlgWarning")
def test_a_cancelled_trace_that_is_too_large_for_solves_is_loud(monkeypatch):
    set_threshold(monkeypatch, "PATIENCE", 1e9)
    A = ToeplitzHSSOperator(-np.ones(1000), t0=-1 - 1e-11, method="fft")
    with pytest.raises((LinAlgError, AccuracyWarning), match="formula cancels"):
        A.trace_solve(A)


@pytest.mark.parametrize(
    ("call", "what"),
    [
        (lambda: gp.predict(kernels.fgn(0.8), [1.0], ahead=3 * 10**6), "the forecast"),
        (
            lambda: gp.log_likelihood(
                kernels.fgn(0.8), np.ones(10**6), noise=np.arange(1, 1e6 + 1)
            ),
            "factoring the tree",
        ),
        (
            lambda: solve_toeplitz(np.r_[1e4, np.cos(np.arange(3e6) ** 2)], np.ones(3 * 10**6 + 1)),
            "the Schur algorithm",
        ),
    ],
)
def test_a_guard_counts_the_work_arrays_too(call, what, monkeypatch):
    """Each result would fit many times over."""
    monkeypatch.setattr(machine, "memory", lambda: 1 << 29)
    with pytest.raises(MemoryError, match=f"^{what} would take"):
        call()


def test_a_prediction_stays_within_what_its_guard_counts():
    n = 200_000
    gp.predict(kernels.fgn(0.8), np.ones(5000), noise=0.1, ahead=n)  # this one may compile
    tracemalloc.start()
    try:
        gp.predict(kernels.fgn(0.8), np.ones(5000), noise=0.1, ahead=n)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 0.4 < peak / (8 * n * arguments._PREDICTION_FLOATS) < 1.1
