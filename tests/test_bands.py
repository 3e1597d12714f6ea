"""Bands with gaps and diagonals, against dense matrices and LAPACK's banded routines."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st
from oracles import FFTMatrix, assert_close, backward_error, dense, draw, norm
from plans import decisions
from scipy.linalg import LinAlgError

from hssop import ToeplitzHSSOperator, gp, kernels, solve_toeplitz
from hssop._dispatch.plan import Algorithm, Task
from hssop._toeplitz.banded import band_inverse, band_problem, bandwidth_with_gaps
from hssop._toeplitz.circulant import least_eigenvalue_bound


def padded(values, n):
    return np.pad(values, (0, n - len(values)))


@given(
    st.integers(1, 260),
    st.integers(0, 130),
    st.integers(0, 130),
    st.sampled_from([float, complex]),
    st.sampled_from(["definite", "hermitian", "general"]),
    st.booleans(),
    st.integers(0, 99),
)
def test_the_elimination_matches_dense(n, lower, upper, dtype, kind, gaps, seed):
    rng, hermitian = np.random.default_rng(seed), kind != "general"
    lower, upper = min(lower, n - 1), min(lower if hermitian else upper, n - 1)
    c, r = padded(draw(rng, dtype, lower + 1), n), padded(draw(rng, dtype, upper + 1), n)
    c[0] = 2 * np.abs(c).sum() if kind == "definite" else c[0].real
    r = c.conj() if hermitian else np.append(c[0], r[1:])
    points = np.flatnonzero((rng.random(n) < 0.7) | (np.arange(n) == 0) | (not gaps))
    d = rng.uniform(1, 2, len(points)) * (1 if hermitian else 3 + (lower + upper) ** 0.5)
    M = scipy.linalg.toeplitz(c, r)[np.ix_(points, points)] + np.diag(d)
    widths = [bandwidth_with_gaps(width, points) for width in (lower, upper)]
    assert all(np.greater_equal(widths, scipy.linalg.bandwidth(M)))
    band = np.stack([c, r.conj()])[: 2 - hermitian, : max(lower, upper) + 1]
    inverse, b = (
        band_inverse(band_problem(band, points, d), *widths, hermitian),
        draw(rng, complex, len(M), 2),
    )
    assert backward_error(M, inverse.matmat(b), b) < 1e-14
    assert backward_error(M.conj().T, (inverse.adjoint or inverse.matmat)(b), b) < 1e-14
    assert_close(inverse.determinant, np.linalg.slogdet(M), 1e-9)
    assert inverse.definite or kind != "definite"


@given(
    st.integers(1, 300), st.integers(1, 8), st.sampled_from([float, complex]), st.integers(0, 99)
)
def test_the_circulant_bounds_the_least_eigenvalue(n, width, dtype, seed):
    band = draw(np.random.default_rng(seed), dtype, min(width, n))
    band[0] = band[0].real
    least = np.linalg.eigvalsh(dense(padded(band, n), n))[0]
    # The longer matrix contains the shorter, and is bounded from samples of its symbol.
    assert least_eigenvalue_bound(band, n) <= least
    assert least_eigenvalue_bound(band, 10**6) <= least
    if n > 250:
        assert least_eigenvalue_bound(band, 10**6) > least - 0.03 * np.abs(band).sum()


@pytest.mark.parametrize("width", [1, 7, 200])
def test_a_long_indefinite_band_with_a_diagonal(width, rng):
    n = 131_073 if width < 100 else 20_000
    c, d, b = rng.standard_normal(width + 1), rng.random(n), rng.standard_normal(n)
    stored = np.repeat(np.r_[c[:0:-1], c][:, None], n, axis=1)
    stored[width] += d
    with decisions() as made:
        x = ToeplitzHSSOperator(padded(c, n)).add_diagonal(d).solve(b)
    assert made.used(Task.SOLVE) == [Algorithm.BANDED]
    assert norm(x - scipy.linalg.solve_banded((width, width), stored, b)) < 1e-7 * norm(x)
    exact = FFTMatrix(padded(c, n), n)
    assert norm(exact.times(x) + d * x - b) < 1e-14 * exact.norm() * norm(x)


@pytest.mark.parametrize("as_kernel", [False, True])
@pytest.mark.parametrize("width", [2, 300])
def test_a_banded_likelihood_is_that_of_lapack(width, as_kernel, rng):
    n = 70_000 if width < 100 else 12_000

    def kernel(k):
        return np.maximum(1 - k / width, 0)

    y, noise = np.where(rng.random(n) < 0.2, np.nan, rng.standard_normal(n)), 0.1 + rng.random(n)
    seen = np.flatnonzero(~np.isnan(y))
    stored = np.array(
        [padded(kernel(seen[k:] - seen[: len(seen) - k]), len(seen)) for k in range(width)]
    )
    stored[0] += noise[seen]
    factor = scipy.linalg.cholesky_banded(stored, lower=True)
    logdet = 2 * np.log(factor[0]).sum()
    square = y[seen] @ scipy.linalg.cho_solve_banded((factor, True), y[seen])
    given = kernel if as_kernel else kernel(np.arange(n))
    with decisions() as made:
        found = gp.log_likelihood(given, y, noise=noise)
        A = ToeplitzHSSOperator(given, n).add_diagonal(noise).restrict(seen)
        assert_close(A.slogdet(), (1, logdet), 1e-8)
    assert_close(found, -(square + logdet + len(seen) * np.log(2 * np.pi)) / 2, 1e-7)
    assert made.used(Task.SOLVE) == [Algorithm.BANDED] * 2


def test_a_kernel_that_comes_back_past_the_table_is_no_band():
    n, d = 200_000, np.linspace(3, 4, 200_000)

    def kernel(k):
        return 1.0 * (k == 1) + 1e-4 * np.exp(-(((k - 150_000) / 2000) ** 2))

    x = ToeplitzHSSOperator(kernel, n).add_diagonal(d).solve(np.ones(n))
    assert_close(FFTMatrix(kernel, n).times(x) + d * x, np.ones(n), 1e-10)


def test_a_mild_band_with_flags_takes_a_circulant(rng):
    n, f = 133_200, np.fft.rfftfreq(1024, 1 / 37)
    taper = scipy.signal.get_window(("chebwin", 150), 800)[400:]
    c, keep = padded(np.fft.irfft(1 / (1 + (f + 1e-3) ** -2.4))[:400] * taper, n), np.ones(n, bool)
    for start in rng.integers(0, n - 66, 20):
        keep[start : start + 66] = False
    x = rng.standard_normal(n) * keep
    b = FFTMatrix(c, n).times(x).real[keep]
    with decisions() as made:
        found = ToeplitzHSSOperator(c).restrict(keep).solve(b)
    assert made.algorithms(Task.SOLVE) == [Algorithm.CIRCULANT_INVERSE]
    assert_close(found, x[keep], 1e-8)


@pytest.mark.parametrize("change", ["scaled", "adjoint", "conjugate", "shifted"])
def test_a_tree_keeps_its_band_through_every_change(change, rng):
    n, d = 3000, rng.random(3000) + 9
    sides = padded(draw(rng, complex, 4), n), padded(draw(rng, complex, 2), n)
    T, M = ToeplitzHSSOperator(sides), dense(sides, n)
    T, M = {
        "scaled": lambda: ((0.5 - 1j) * T, (0.5 - 1j) * M),
        "adjoint": lambda: ((1j * T).H, (1j * M).conj().T),
        "conjugate": lambda: ((1j * T).T, 1j * M.T),
        "shifted": lambda: (T.add_diagonal(2j).H, M.conj().T - 2j * np.eye(n)),
    }[change]()
    with decisions() as made:
        x = T.add_diagonal(d).solve(d)
    assert (T.method, made.used(Task.TREE_OR_EXACT)) == ("hss", [Algorithm.BANDED])
    assert_close(M @ x + d * x, d, 1e-13)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    ("lower", "upper", "method"),
    [(20, None, "hss"), (20, 0, "hss"), (20, 5, "hss"), (99, 90, "fft")],
)
def test_a_band_chooses_its_method_only_for_what_needs_it(lower, upper, method, dtype, rng):
    n = 900
    c, r = padded(draw(rng, dtype, lower + 1), n), padded(draw(rng, dtype, 1 + (upper or 0)), n)
    c[0] = r[0] = 60
    keep = rng.random(n) < 0.9
    d, b = rng.random((2, keep.sum()))
    whole = scipy.linalg.toeplitz(c, c.conj() if upper is None else r)
    M = whole[np.ix_(keep, keep)] + np.diag(d + 7)
    with decisions() as made:
        T = ToeplitzHSSOperator(c if upper is None else (c, r))
        A = T.add_diagonal(1).restrict(keep).add_diagonal(2).add_diagonal(d).add_diagonal(4)
        c[:] = r[:] = d[:] = np.nan  # the operators must have their own copies
        assert_close(M @ A.solve(b), b, 1e-13)
        assert_close(A.slogdet(), np.linalg.slogdet(M), 1e-10)
        sent = pickle.loads(pickle.dumps(A))
    assert not made.used(Task.OPERATOR)
    with decisions() as made:
        assert_close(A @ b, M @ b, 1e-11)
        assert_close(T.add_diagonal(3).H.toarray(), whole.conj().T + 3 * np.eye(n), 1e-11)
        assert_close(T.toarray(), whole, 1e-11)
    assert (A.method, T.method, len(made.used(Task.OPERATOR))) == (method, method, 1)
    assert_close(sent.inverse() @ M, np.eye(len(M)), 1e-12)


def test_a_huge_diagonal_entry_swamps_no_other_row(rng):
    n, sides = 2000, (padded([0.3, 2, 1], 2000), padded([0.3, -2, 0.5], 2000))
    d = np.where(rng.random(n) < 0.1, 1e25, 0.5)
    free, b = d < 1, rng.standard_normal(n)
    expected = np.linalg.solve((dense(sides, n) + np.diag(d))[np.ix_(free, free)], b[free])
    assert_close(ToeplitzHSSOperator(sides).add_diagonal(d).solve(b)[free], expected, 1e-11)


def test_a_singular_band_is_refused_at_once():
    n = 300_001
    A = ToeplitzHSSOperator(padded([0.0, 1.0], n), method="fft").restrict(np.arange(n) != 8)
    B = A.restrict(np.arange(n - 1) != 11)
    assert A.slogdet() == (1, 0)
    with decisions() as made, pytest.raises(LinAlgError, match="singular"):
        B.solve(np.ones(n - 2))
    assert made.declined(Task.SOLVE)[-1] is Algorithm.BANDED
    assert B.slogdet() == (0, -np.inf)


@pytest.mark.parametrize("order", [1, -1])
def test_a_pivot_that_underflows_is_no_zero_determinant(order):
    """The determinant of a tridiagonal matrix is a sum of powers of two roots."""
    n, sides = 5000, (padded([1.0, 3.0], 5000), padded([1.0, 0.03], 5000))
    large, small = np.roots([1, -1, 0.09])
    with pytest.warns(scipy.linalg.LinAlgWarning):
        found = ToeplitzHSSOperator(sides[::order], method="fft").slogdet()
    assert_close(found, (1, (n + 1) * np.log(large) - np.log(large - small)), 1e-8)


def test_one_solve_with_a_band(rng):
    n = 50_000
    sides, b = (padded([0.0, 1, 0.2], n), padded([0.0, -1, 0.3], n)), rng.standard_normal(n)
    sides[0][0] = 4
    with decisions() as made:
        x = solve_toeplitz(sides, b)
    assert made.used(Task.SOLVE) == [Algorithm.BANDED]
    assert_close(FFTMatrix(sides, n).times(x), b, 1e-13)


@pytest.mark.parametrize("function", [gp.log_likelihood, gp.predict])
def test_a_band_that_is_no_covariance_is_refused_with_no_dense_attempt(function, rng):
    n = 25_000
    with decisions() as made, pytest.raises(LinAlgError, match="not positive definite"):
        function(padded(np.ones(40), n), rng.standard_normal(n), noise=rng.random(n))
    assert made.used(Task.SOLVE)[-1] is Algorithm.BANDED
    assert Algorithm.FFT not in made.declined(Task.COVARIANCE)


@pytest.mark.parametrize(("least", "refined"), [(1e-2, False), (1e-7, True)])
def test_only_an_ill_conditioned_tree_with_a_diagonal_is_refined(least, refined, rng):
    """The mild one is shown to be so without a solve, though its factors' bound is high."""
    n = 20_000
    d, x = least * rng.uniform(1, 10, n), rng.standard_normal(n)
    A = ToeplitzHSSOperator(kernels.gaussian(100), n).add_diagonal(d)
    with decisions() as made:
        found = A.solve(A @ x)
    step = Algorithm.REFINED_TREE_SOLVE if refined else Algorithm.TREE_SOLVE
    assert made.used(Task.TREE_OR_EXACT) == [step]
    assert bool(made.used(Task.NORM)) == refined
    assert np.linalg.norm(found - x) < 1e-9 / least * np.linalg.norm(x)
