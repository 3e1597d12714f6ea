"""The FFT method at orders where nothing is held densely, on each way that it has."""

import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from oracles import FFTMatrix, assert_close, dense, norm, sample_autocovariance
from plans import decisions, set_threshold
from scipy.linalg import LinAlgError, LinAlgWarning
from strategies import floats

from hssop import AccuracyWarning, CompressionError, ToeplitzHSSOperator, kernels
from hssop._dispatch.plan import AccurateTree, Algorithm, Task
from hssop._runtime import machine

N = 2300
LAGS = np.arange(N)
NOISE = np.random.default_rng(1).standard_normal((4, N))
MEASURED = sample_autocovariance(N)


def fft(*args, **options):
    return ToeplitzHSSOperator(*args, method="fft", **options)


def spikes(n=N, **at):
    c = np.zeros(n)
    c[[int(lag[1:]) for lag in at]] = list(at.values())
    return c


def relative(actual, expected):
    return np.abs(actual - expected).max() / np.abs(expected).max()


def assert_backward_stable(M, x, b):
    size = np.abs(M).sum(axis=1).max()
    assert norm(M @ x - b) <= 1e-14 * size * norm(x)


MATRICES = {
    "measured": MEASURED,
    "measured, complex": MEASURED * np.exp(0.3j * LAGS),
    "negative definite": -MEASURED,
    "indefinite": NOISE[0],
    "hermitian": NOISE[0] + 1j * NOISE[1] * (LAGS > 0),
    "nonsymmetric": (NOISE[0], NOISE[1]),
    "complex": (NOISE[0] + 1j * NOISE[1], NOISE[2] + 1j * NOISE[3]),
    "dominant diagonal": (NOISE[0] + 300 * (LAGS == 0), NOISE[1]),
    "zero diagonal": (NOISE[0] * (LAGS > 0), NOISE[1]),
    "tiny diagonal": np.where(LAGS, NOISE[0], 1e-13),
    "skew": (NOISE[0] * (LAGS > 0), -NOISE[0]),
    "every odd minor singular": spikes(k1=1),
    "every minor singular": (spikes(k700=1), spikes(k1600=-2)),
    "one far lag": spikes(k0=1, k575=1),
    "signs": (np.sign(NOISE[0]), np.sign(NOISE[1])),
    "triangular": (spikes(k0=1, k3=0.5, k900=0.4), spikes()),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", MATRICES)
def test_solve_slogdet_and_inverse_match_dense(name, rng):
    T, M = fft(MATRICES[name]), dense(MATRICES[name], N)
    b = rng.standard_normal((N, 2)) + [0, 1j] * rng.standard_normal((N, 2))
    assert (T.method, T.ranks, T.dtype) == ("fft", (0,), M.dtype)
    assert np.array_equal(T.toarray(), M)
    assert_backward_stable(M, T.solve(b), b)
    assert_backward_stable(M.conj().T, T.H.solve(b), b)
    sign, logdet = np.linalg.slogdet(M)
    assert_close(T.slogdet(), (sign, logdet), 1e-8)
    assert_close(T.H.slogdet(), (sign.conj(), logdet), 1e-8)
    exact, other = np.linalg.inv(M), (NOISE[2], NOISE[3])
    assert_close(T.inverse().diagonal(), exact.diagonal(), 1e-9 * np.abs(exact).max())
    terms = exact.T * dense(other, N)
    assert_close(T.trace_solve(fft(other)), terms.sum(), 1e-11 * np.abs(terms).sum())


@pytest.mark.parametrize("n", [257, 769, 770, 1537, 1538, 3073, 20_001, 2**19 + 2])
def test_the_recursion_splits_at_any_order(n):
    """A moving average has a tridiagonal matrix, and a determinant in closed form.

    A negligible corner keeps it from being solved as a band.
    """
    corner = 1e-200 * (np.arange(n) == n - 1)
    x = np.cos(np.arange(n))
    for above in 0.9, -0.7j:
        column = spikes(n, k0=1, k1=0.8) + 0.8 * above * spikes(n, k0=1) + corner
        T = fft((column, above * spikes(n, k1=1) + corner))
        with decisions() as made:
            assert_close(T.solve(T @ x), x, 1e-12)
        sign, logdet = T.slogdet()
        assert_close(sign * np.exp(logdet), 1 / (1 - 0.8 * above), n * 1e-14)
        assert made.used(Task.SOLVE) == [Algorithm.SCHUR]


@pytest.mark.parametrize("n", [8495, 20_000, 32_792, 65_586])
def test_the_stable_determinant_at_awkward_orders(n):
    """Of a circulant, whose eigenvalues are one FFT."""
    c = np.random.default_rng(n).standard_normal(n) * (np.arange(n) > 0)
    c += np.roll(c[::-1], 1)
    eigenvalues = np.fft.fft(c).real
    assert_close(
        fft(c).slogdet(), (np.sign(eigenvalues).prod(), np.log(abs(eigenvalues)).sum()), 1e-7
    )


@given(st.integers(257, 900), st.lists(st.tuples(floats(0, 0.99), st.integers(-2, 2)), max_size=4))
def test_sparse_matrices_are_refused_only_if_singular(n, entries):
    c = spikes(n, k0=1)
    for place, value in entries:
        c[int(place * n)] = value
    sizes, b = np.abs(np.linalg.eigvalsh(M := dense(c, n))), NOISE[0, :n]
    if sizes.min() > 1e-10 * sizes.max():
        assert_backward_stable(M, fft(c).solve(b), b)
    elif sizes.min() <= 1e-16 * sizes.max():
        with pytest.raises(LinAlgError, match="singular"):
            fft(c).solve(b)


@pytest.mark.parametrize("n", [1, 2, 2049, 70_001])
@pytest.mark.parametrize(
    ("below", "above"), [(1, 1), (400, 400), (3, 900), (10**6, 1), (10**6,) * 2]
)
def test_products_of_bands_and_triangles(n, below, above, rng):
    c, r, x = rng.standard_normal((3, n))
    c[below:] = r[above:] = 0
    for sides in (c, r), (c * (np.arange(n) > below // 2), 1j * r):
        T, exact = fft(sides), FFTMatrix(sides, n)
        y, tolerance = exact.times(x), 1e-13 * (norm(c) + norm(r))
        assert_close(T @ x, y, tolerance)
        assert_close(T @ np.outer(x, [1, 2j, 3]), np.outer(y, [1, 2j, 3]), 3 * tolerance)
        assert_close(x @ T, exact.times(x, adjoint=True).conj(), tolerance)


@pytest.mark.parametrize("scale", [1e-290, 1e290])
@pytest.mark.parametrize("name", ["measured", "zero diagonal"])
def test_extreme_scales(name, scale):
    T, x = fft(MATRICES[name]), NOISE[3]
    assert relative((scale * T).solve(scale * (T @ x)), x) < 1e-9
    assert_close((scale * T).slogdet()[1] - N * np.log(scale), T.slogdet()[1], 1e-7)


def test_nothing_is_rounded_for_float32_values_or_a_loose_rtol():
    c = MEASURED.astype(np.float32)
    T, M = fft(c, rtol=1e-3), dense(c, N)
    assert np.array_equal(T.toarray(), M)
    assert T.error_estimate < 1e-15
    assert_backward_stable(M, T.solve(NOISE[0]), NOISE[0])


def test_the_callers_column_is_copied():
    c = MEASURED.copy()
    T = fft(c)
    c[:] = 0
    assert_close(T.block(slice(None), 0), MEASURED, 0)


SINGULAR = {
    "periodic": np.resize([3.0, 1, 0, 1], N),
    "repeated rows": (np.resize(NOISE[0, :2000], N), np.resize(np.roll(NOISE[0, 1999::-1], 1), N)),
    "shift": (spikes(k5=1), spikes()),
    "winding": (spikes(k0=1, k1=-1.5, k700=0.1), spikes(k3=0.01)),
    "skew, odd": (NOISE[0, 1:] * (LAGS[1:] > 1), -NOISE[0, 1:]),
    "band-limited": np.sinc(LAGS / 3),
}


@pytest.mark.parametrize("name", SINGULAR)
def test_singular_matrices_are_refused_even_where_a_solution_exists(name):
    T = fft(SINGULAR[name])
    with pytest.raises(LinAlgError, match=r"singular.*add_diagonal"):
        T.solve(T @ np.ones(T.shape[0]))


def test_a_numerically_singular_determinant_warns():
    with pytest.warns(LinAlgWarning, match="determinant"):
        fft(SINGULAR["band-limited"]).slogdet()


def test_a_solution_with_no_assured_digit_warns():
    with pytest.warns(LinAlgWarning, match="no digit"):
        (1e-3 * fft(MEASURED)).add_diagonal(1e13).add_diagonal(-1e13).solve(NOISE[0])


def test_a_stable_elimination_beyond_memory_is_refused_with_its_size(monkeypatch):
    n = 50_000
    T = fft(spikes(n, k1=1) + 1e-200 * (np.arange(n) == n - 1))  # the corner makes it no band
    monkeypatch.setattr(machine, "memory", lambda: 1 << 29)
    with pytest.raises(MemoryError, match=r"stable elimination would take 0\.7 GiB.*add_diagonal"):
        T.slogdet()
    assert T.add_diagonal(2.5).slogdet().logabsdet == pytest.approx(n * np.log(2) - np.log(0.75))


GAPS = {
    "two": np.isin(LAGS, [5, 1500], invert=True),
    "scattered": NOISE[2] < 1.5,
    "both ends": (LAGS > 70) & (LAGS < N - 90),
    "a run": np.abs(LAGS - 1000) > 80,
}


@pytest.mark.parametrize("gaps", GAPS)
@pytest.mark.parametrize("name", ["measured", "complex", "zero diagonal"])
def test_gaps(name, gaps):
    keep = GAPS[gaps]
    A, M = fft(MATRICES[name]).restrict(keep), dense(MATRICES[name], N)[np.ix_(keep, keep)]
    assert A.method == "fft"
    assert_backward_stable(M, A.solve(NOISE[3, keep]), NOISE[3, keep])
    assert_close(A.slogdet(), np.linalg.slogdet(M), 1e-8)


def test_gaps_can_make_a_singular_matrix_invertible():
    n = N + 1
    keep, M = np.arange(n) != 1000, dense(spikes(n, k1=1), n)
    A, M = fft(spikes(n, k1=1)).restrict(keep), M[np.ix_(keep, keep)]
    assert_backward_stable(M, A.solve(NOISE[0]), NOISE[0])
    assert_close(A.slogdet(), np.linalg.slogdet(M), 1e-8)


@pytest.mark.parametrize(
    "d", [NOISE[2] ** 2, 10 ** (3 * NOISE[2]), 100 * NOISE[2], 1j * NOISE[2]],
    ids=["mild", "wide", "indefinite", "imaginary"],
)  # fmt: skip
@pytest.mark.parametrize("name", ["measured", "nonsymmetric"])
def test_a_vector_diagonal(name, d):
    keep = GAPS["scattered"]
    A = fft(MATRICES[name]).add_diagonal(d).restrict(keep)
    M, b = (dense(MATRICES[name], N) + np.diag(d))[np.ix_(keep, keep)], NOISE[3, keep]
    assert relative(A.solve(b), np.linalg.solve(M, b)) < 1e-9
    assert relative(A.T.solve(b), np.linalg.solve(M.T, b)) < 1e-9
    assert_close(A.slogdet(), np.linalg.slogdet(M), 1e-8)


@pytest.mark.parametrize("definite", [True, False])
def test_a_tree_takes_over_where_iteration_is_slow(definite, monkeypatch, rng):
    set_threshold(monkeypatch, "BRIEF_ITERATION", 1)
    n, lags = 24_000, np.arange(24_000)
    c = np.exp(-200 * np.sin(np.pi * (lags % 73) / 73) ** 2) + 1e-6 * (lags == 0)
    c = c if definite else np.exp(-lags / 30) * (lags < 40) + 1e-200
    keep, x = rng.random(n) < 0.5, np.zeros(n)
    with decisions() as made:
        x[keep] = fft(c).restrict(keep).solve(np.cos(lags[keep]))
    assert isinstance(made.used(Task.SOLVE)[-1], AccurateTree)
    exact = FFTMatrix(c, n)
    assert norm((exact.times(x) - np.cos(lags))[keep]) <= 1e-14 * exact.norm() * norm(x)


def test_a_long_rough_system_with_many_gaps_and_a_diagonal(rng):
    n = 30_000
    c, keep, d = sample_autocovariance(n), rng.random(n) < 0.8, rng.uniform(0, 3, n)
    b, x = rng.standard_normal(keep.sum()), np.zeros(n)
    for extra in 0, d:
        x[keep] = fft(c).add_diagonal(extra).restrict(keep).solve(b)
        assert_close((FFTMatrix(c, n).times(x) + extra * x)[keep], b, 1e-11)


@pytest.mark.parametrize("name", ["measured", "measured, complex"])
def test_sqrt_factor_is_the_cholesky_factor(name):
    L, z = scipy.linalg.cholesky(dense(MATRICES[name], N), lower=True), NOISE[:2].T * [1, 1j]
    W = fft(MATRICES[name]).sqrt_factor()
    for A, M in (W, L), (W.H, L.conj().T), (2j * W.T, 2j * L.T):
        assert relative(A @ z, M @ z) < 1e-11
        assert relative(M @ A.solve(z), z) < 1e-11
        assert relative(A.diagonal(), M.diagonal()) < 1e-12
        assert_close(A.slogdet(), np.linalg.slogdet(M), 1e-8)


@pytest.mark.parametrize("n", [1500, 5000])
def test_an_ill_conditioned_root_is_as_accurate_as_any(n):
    T, x = fft(kernels.gaussian(70), n, t0=1 + 1e-9), np.cos(np.arange(n) ** 2)
    W, exact = T.sqrt_factor(), FFTMatrix(kernels.gaussian(70), n, 1 + 1e-9)
    assert norm(W @ (W.H @ x) - exact.times(x)) <= 1e-12 * exact.norm() * norm(x)


@pytest.mark.parametrize("phase", [1, np.exp(0.3j)])
def test_a_root_keeps_every_method_through_its_tree(phase, rng):
    c, z, d = kernels.fgn(0.8)(LAGS) * phase**LAGS, NOISE[0], rng.uniform(1, 2, N)
    W, L = fft(c).sqrt_factor(), scipy.linalg.cholesky(dense(c, N), lower=True)
    assert relative((W @ da.from_array(z, 700)).compute(), L @ z) < 1e-10
    assert relative((L.T + np.diag(d)) @ W.T.add_diagonal(d).solve(z), z) < 1e-12
    assert_close(W.add_diagonal(d).slogdet()[1], np.log(L.diagonal().real + d).sum(), 1e-8)


NEED_A_TREE = {
    "generators": lambda T: T.generators[0].D[0, 0],
    "count_eigenvalues": lambda T: T.count_eigenvalues(1.0),
    "eigvalsh": lambda T: T.eigvalsh((T.shape[0] // 2,) * 2),
    "Dask input": lambda T: (T @ da.ones(T.shape[0], chunks=5000)).compute(),
    "slogdet": lambda T: T.add_diagonal(np.linspace(1, 2, T.shape[0])).slogdet(),
    "slogdet ": lambda T: T.restrict(np.arange(T.shape[0]) % 3 > 0).slogdet(),
}


@pytest.mark.parametrize("name", NEED_A_TREE)
def test_a_tree_is_built_on_first_use_or_the_method_is_named(name):
    n, call = 120_000, NEED_A_TREE[name]
    T = fft(kernels.fgn(0.8), n)
    expected = call(ToeplitzHSSOperator(kernels.fgn(0.8), n, method="hss"))
    assert relative(np.array(call(T)), expected) < 1e-9
    assert (T.method, T.ranks) == ("fft", (0,))
    rough = fft(sample_autocovariance(n), max_rank=100)
    with pytest.raises(CompressionError, match=f"^{name.strip()} needs a tree"):
        call(rough)
    assert_close(rough.solve(rough @ np.ones(n)), np.ones(n), 1e-9)


def test_each_use_of_a_tree_that_misses_rtol_warns():
    T = fft(np.round(kernels.fgn(0.8)(np.arange(40_000)), 8))
    A = T.add_diagonal(np.linspace(0, 1, 40_000))
    for call in lambda: T.count_eigenvalues(1), lambda: T.generators, A.slogdet, A.slogdet:
        with pytest.warns(AccuracyWarning, match="relative error"):
            call()


def test_a_trace_that_overflows_is_loud():
    T = 1e-305 * fft(kernels.gaussian(5), 300, t0=1 + 1e-6)
    with pytest.raises((OverflowError, LinAlgError)):
        T.trace_solve(1e300 * fft(NOISE[0, :300]))
    with np.errstate(all="ignore"), pytest.raises(OverflowError, match="trace overflows"):
        (1e-200 * fft(MEASURED)).trace_solve(1e200 * fft(MEASURED))


def test_nbytes_counts_what_factoring_adds_and_a_pickle_leaves_it_behind():
    T = fft(MEASURED)
    assert T.nbytes == MEASURED.nbytes
    T.solve(MEASURED)
    assert 10 * MEASURED.nbytes < T.nbytes < 30 * MEASURED.nbytes
    assert len(pickle.dumps(T)) < 2 * MEASURED.nbytes


@pytest.mark.parametrize("phase", [0, 0.3j])
@pytest.mark.parametrize(
    ("n", "width"),
    [(1, 1), (2047, 2047), (4099, 4099), (4099, 900), (100_003, 40_000), (2**18, 2**18)],
)
def test_hermitian_products_from_half_of_the_spectra(n, width, phase, rng):
    c = np.zeros(n, type(1.0 + phase))
    c[:width] = rng.standard_normal(width) * np.exp(phase * np.arange(width))
    T, x = fft(c), rng.standard_normal((n, 2))
    assert relative(T @ x, scipy.linalg.matmul_toeplitz(c, x)) < 1e-14
