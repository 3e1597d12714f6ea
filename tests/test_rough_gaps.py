"""Rough matrices with many gaps or long ones: each solver, and each method for the variances."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from oracles import (
    FFTMatrix,
    assert_close,
    dense,
    detector_noise,
    draw,
    norm,
    sample_autocovariance,
)
from plans import decisions
from test_gp import dense as dense_gp

from hssop import ToeplitzHSSOperator, gp
from hssop._dispatch import costs, selector
from hssop._dispatch.plan import Algorithm, Iteration, Plan, Task
from hssop._toeplitz.gohberg_semencul import GohbergSemencul
from hssop._toeplitz.inverse_block import inverse_block, inverse_rows

A = Algorithm
pytestmark = pytest.mark.filterwarnings("error::scipy.linalg.LinAlgWarning")


def runs_of_gaps(rng, n, count, longest):
    keep = np.ones(n, bool)
    for start in rng.integers(0, n, count):
        keep[start : start + rng.integers(1, longest + 1)] = False
    return keep


@given(
    st.integers(2, 1200),
    st.sampled_from([float, complex]),
    st.booleans(),
    st.sampled_from([1, 3, 40, 700]),
    st.sampled_from([1, 2, 90]),
    st.sampled_from([1, 7, 5000]),
)
def test_parts_of_the_inverse(n, dtype, hermitian, count, longest, spacing):
    rng = np.random.default_rng(n)
    c, r = draw(rng, dtype, 2, n)
    c[0] = r[0] = 5 * n**0.5
    exact = np.linalg.inv(scipy.linalg.toeplitz(c, r := c.conj() if hermitian else r))
    inverse = GohbergSemencul.from_solver(lambda b: exact @ b, r)
    gaps = np.flatnonzero(~runs_of_gaps(rng, n, count, longest))
    wanted, columns = np.r_[gaps, n - 1 - gaps, gaps[0]], rng.integers(1, n + 1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(costs, "anchor_spacing", lambda *facts: spacing)
        error = inverse_block(inverse, gaps, upper_only=hermitian) - exact[np.ix_(gaps, gaps)]
        patch.setattr("hssop._toeplitz.inverse_block._COLUMNS", 500)
        if dtype is float:  # only a covariance needs whole rows
            rows = [block.copy() for _, block in inverse_rows(inverse, wanted, columns, -2.0)]
            assert_close(np.hstack(rows), -2 * exact[wanted, :columns], 1e-14)
    assert abs(np.triu(error) if hermitian else error).max() < 1e-14


STEPS = [A.DENSE, A.BANDED, A.CAPACITANCE] + [
    Iteration(each, 2000, 200)
    for each in (
        A.CIRCULANT_INVERSE,
        A.CAPACITANCE_CG,
        A.CAPACITANCE,
        A.GOHBERG_SEMENCUL,
        A.BLOCK_TRIDIAGONAL,
    )
]


@pytest.mark.parametrize("phase", [0, 0.7])
@pytest.mark.parametrize("stride", [1, 3])
@pytest.mark.parametrize("step", STEPS, ids=str)
def test_each_solver_alone(step, stride, phase, monkeypatch, rng):
    n, k = 900, np.arange(900)
    monkeypatch.setattr(
        selector, "modified_toeplitz_solve", lambda *_, **__: Plan(Task.SOLVE, n, (step,))
    )
    c = np.pad(sample_autocovariance(60) * np.linspace(1, 0, 60), (0, n - 60)) + (k == 0)
    c = c * np.exp(1j * phase * k) if phase else c
    keep = runs_of_gaps(rng, n, 30, 9) & (k % stride == 0) & (k > 4)
    T, M = ToeplitzHSSOperator(c, method="fft").restrict(keep), dense(c, n)[np.ix_(keep, keep)]
    if isinstance(step, Iteration) and step.by is not A.CAPACITANCE_CG:
        T, M = T.add_diagonal(d := rng.random(len(M))), M + np.diag(d)
    b = draw(rng, complex, len(M), 2)
    assert_close(M @ T.solve(b), b, 1e-12)


def test_scattered_flags_are_iterated_on(rng):
    n = 2**16
    (c, y), keep, x = detector_noise(n), rng.random(n) > 0.1, np.zeros(n)
    with decisions() as made:
        x[keep] = ToeplitzHSSOperator(c).restrict(keep).solve(y[keep])
    assert made.algorithms(Task.SOLVE)[-1] in (A.CAPACITANCE_CG, A.CIRCULANT_INVERSE)
    assert norm((FFTMatrix(c, n).times(x) - y)[keep]) < 1e-10 * norm(y)


def test_a_direct_solver_takes_over_once_it_would_have_paid(rng):
    n = 4000
    c, d, b = sample_autocovariance(n), rng.uniform(1, 2, n), rng.standard_normal((n, 300))
    with decisions() as made:
        x = ToeplitzHSSOperator(c).add_diagonal(d).solve(b)
    first, *_, last = (step for step in made.used(Task.SOLVE) if step is not A.SCHUR)
    assert (type(first), last) == (Iteration, A.DENSE)
    assert_close(dense(c, n) @ x + d[:, None] * x, b, 1e-11)


def test_an_iteration_that_falls_behind_hands_over(monkeypatch, rng):
    n, steps = 900, (Iteration(A.BLOCK_TRIDIAGONAL, 3, 1), A.DENSE)
    monkeypatch.setattr(
        selector, "modified_toeplitz_solve", lambda *_, **__: Plan(Task.SOLVE, n, steps)
    )
    c, d, b = sample_autocovariance(n), rng.uniform(1, 2, n), rng.standard_normal(n)
    with decisions() as made:
        x = ToeplitzHSSOperator(c).add_diagonal(d).solve(b)
    assert made.used(Task.SOLVE)[-2:] == list(steps)
    assert_close(dense(c, n) @ x + d * x, b, 1e-11)


def test_a_long_gate_has_an_exact_likelihood():
    """Few enough values are left for a dense check."""
    c, y = detector_noise(9000)
    y[2500:6597] = np.nan
    seen = np.flatnonzero(~np.isnan(y))
    factor = scipy.linalg.cholesky(c[abs(seen[:, None] - seen)], lower=True)
    z = scipy.linalg.solve_triangular(factor, y[seen], lower=True)
    expected = -z @ z / 2 - np.log(factor.diagonal() * (2 * np.pi) ** 0.5).sum()
    with decisions() as made:
        assert gp.log_likelihood(c, y) == pytest.approx(expected, abs=1e-4)
    assert made.used(Task.DETERMINANT)[-1] is A.CAPACITANCE


@pytest.mark.parametrize("ahead", [0, 7, 300])
@pytest.mark.parametrize("noise", [0.0, 0.3])
@pytest.mark.parametrize("step", [A.BANDED, A.CAPACITANCE, A.SHIFTING], ids=str)
def test_each_method_for_the_variances(step, noise, ahead, monkeypatch, rng):
    n = 1000
    monkeypatch.setattr(selector, "covariance", lambda *_, **__: Plan(Task.COVARIANCE, n, ()))
    monkeypatch.setattr(selector, "rough_covariance", lambda *_: Plan(Task.COVARIANCE, n, (A.FFT,)))
    monkeypatch.setattr(selector, "variances", lambda *_: Plan(Task.VARIANCES, n, (step,)))
    c = np.pad(sample_autocovariance(70) * np.linspace(1, 0, 70), (0, n + ahead - 70))
    y = np.where(runs_of_gaps(rng, n, 20, 6), rng.standard_normal(n), np.nan)
    y[:3] = y[400:650] = np.nan
    if step is A.BANDED and noise:
        noise = rng.random(n) * (rng.random(n) < 0.9)
    assert_close(gp.predict(c, y, noise=noise, ahead=ahead), dense_gp(c, y, noise, ahead)[1:], 1e-9)


@pytest.mark.parametrize(
    ("count", "noise", "ahead", "step"),
    [
        (2, 0.2, 5, A.BY_GAPS),
        (50, 0.2, 200, A.BY_GAPS),
        (50, 0.0, 200, A.BY_GAPS),
        (50, 0.0, 5, A.BY_POINTS),
        (500, 0.2, 5, A.BY_POINTS),
        (500, 1e-320, 0, A.BY_POINTS),
    ],
)
def test_what_the_gaps_add_to_the_variances(count, noise, ahead, step, monkeypatch, rng):
    n = 2500
    monkeypatch.setattr(selector, "rough_covariance", lambda *_: Plan(Task.COVARIANCE, n, (A.FFT,)))
    monkeypatch.setattr(selector, "variances", lambda *_: Plan(Task.VARIANCES, n, (A.CAPACITANCE,)))
    c, y = sample_autocovariance(n + ahead), rng.standard_normal(n)
    y[0] = y[rng.choice(n, count)] = np.nan
    with decisions() as made:
        found = gp.predict(c, y, noise=noise, ahead=ahead)
    assert made.used(Task.ADDED_VARIANCES) == [step]
    assert_close(found, dense_gp(c, y, noise, ahead)[1:], 1e-9)


@pytest.mark.parametrize("n", [1200, 1201])
def test_gaps_at_the_middle_and_at_mirrored_places(n, monkeypatch, rng):
    monkeypatch.setattr(selector, "rough_covariance", lambda *_: Plan(Task.COVARIANCE, n, (A.FFT,)))
    monkeypatch.setattr(selector, "variances", lambda *_: Plan(Task.VARIANCES, n, (A.CAPACITANCE,)))
    monkeypatch.setattr("hssop._toeplitz.inverse_block._COLUMNS", 250)
    c, y = sample_autocovariance(n), rng.standard_normal(n)
    y[[1, -2, 249, 250, -251, 599, 600, 601]] = y[rng.integers(1, n - 1, 100)] = np.nan
    with decisions() as made:
        found = gp.predict(c, y, noise=0.2)
    assert made.used(Task.ADDED_VARIANCES) == [A.BY_POINTS]
    assert_close(found, dense_gp(c, y, 0.2, 0)[1:], 1e-9)


def test_a_flagged_forecast_takes_the_capacitance_matrix(rng):
    n = 2**15
    c, y = detector_noise(n)
    y[gaps := np.flatnonzero(rng.random(n) < 0.01)] = np.nan
    with decisions() as made:
        mean, variance = gp.predict(c, y)
    assert made.used(Task.VARIANCES) == [A.CAPACITANCE]
    seen, point = np.flatnonzero(~np.isnan(y)), gaps[len(gaps) // 2]
    weights = ToeplitzHSSOperator(c).restrict(seen).solve(cross := c[abs(seen - point)])
    assert variance[point] == pytest.approx(c[0] - weights @ cross, rel=1e-5)
    assert mean[point] == pytest.approx(weights @ y[seen], abs=1e-4 * variance[point] ** 0.5)
    assert not variance[seen].any()
