"""The selector's plans, and that each entry point follows them and logs what it does."""

import logging

import numpy as np
import pytest
from plans import decisions

from hssop import ToeplitzHSSOperator, gp, kernels, matmul_toeplitz
from hssop._dispatch import selector
from hssop._dispatch.plan import Algorithm, Declined, Plan, Task
from hssop._runtime import machine

A = Algorithm


def rough(n):
    """Return a positive definite column that has no tree of low rank."""
    x = np.random.default_rng(0).standard_normal(2 * n)
    return np.fft.irfft(abs(np.fft.rfft(x, 4 * n)) ** 2)[:n] / n + np.eye(1, n)[0]


def with_gaps(n, gaps):
    y = np.ones(n)
    y[np.random.default_rng(0).choice(np.arange(1, n - 1), gaps, replace=False)] = np.nan
    return y


def smooth(n=5000):
    return ToeplitzHSSOperator(kernels.fgn(0.8), n)


def exact(n=5000):
    return ToeplitzHSSOperator(rough(n), method="fft")


def solved(T):
    return T.solve(np.ones(T.shape[0]))


def skew(n=5000):
    return ToeplitzHSSOperator(kernels.grunwald(1.5), n)


UNEVEN = np.linspace(1, 2, 5000)

CALLS = [
    (smooth, Task.OPERATOR, A.LOW_RANK_TREE),
    (lambda: ToeplitzHSSOperator(rough(5000)), Task.OPERATOR, A.FFT),
    (lambda: ToeplitzHSSOperator(rough(500), method="hss"), Task.BUILD_TREE, A.DENSE),
    (lambda: solved(smooth()), Task.FACTOR_TREE, A.HSS_CHOLESKY),
    (lambda: solved(-smooth()), Task.FACTOR_TREE, A.ULV),
    (lambda: solved(skew().add_diagonal(-UNEVEN)), Task.FACTOR_TREE, A.WOODBURY),
    (lambda: solved(smooth().add_diagonal(UNEVEN**40)), Task.SCALE, A.EQUILIBRATION),
    (lambda: solved(exact(200)), Task.SOLVE, A.DENSE),
    (lambda: solved(exact()), Task.SOLVE, A.SCHUR),
    (lambda: solved(exact().restrict(with_gaps(5000, 50) > 0)), Task.SOLVE, A.CAPACITANCE),
    (lambda: solved(exact().add_diagonal(UNEVEN)), Task.SOLVE, A.CIRCULANT_INVERSE),
    (lambda: solved(exact().add_diagonal(UNEVEN)), Task.ITERATE, A.CG),
    (lambda: exact().slogdet(), Task.DETERMINANT, A.SOLVER_PIVOTS),
    (lambda: exact().sqrt_factor(), Task.SQUARE_ROOT, A.SCHUR),
    (lambda: smooth().eigvalsh((0, 0)), Task.EIGENVALUES, A.BISECTION),
    (lambda: smooth(300).eigvalsh((0, 0)), Task.EIGENVALUES, A.DENSE),
    (lambda: smooth().trace_solve(smooth()), Task.TRACE, A.TREE_TRAVERSAL),
    (lambda: exact().trace_solve(smooth()), Task.TRACE, A.GOHBERG_SEMENCUL),
    (lambda: solved(exact() + smooth()), Task.COMBINE, A.COLUMN_SUM),
    (lambda: (exact(300) @ smooth(300)).diagonal(), Task.COMBINE, A.DENSE),
    (lambda: smooth().partial_matvec(UNEVEN, [3]), Task.PARTIAL_PRODUCT, A.PARTIAL_SWEEP),
    (lambda: exact().partial_matvec(UNEVEN, [3]), Task.PARTIAL_PRODUCT, A.DIRECT_SUM),
    (lambda: matmul_toeplitz(rough(100), UNEVEN[:100]), Task.ONE_SHOT_PRODUCT, A.DIRECT_SUM),
    (lambda: matmul_toeplitz(rough(5000), UNEVEN), Task.ONE_SHOT_PRODUCT, A.CIRCULANT),
    (lambda: gp.log_likelihood(rough(1000), np.ones(1000)), Task.COVARIANCE, A.LEVINSON),
    (lambda: gp.log_likelihood(rough(400), with_gaps(400, 5)), Task.COVARIANCE, A.DENSE),
    (lambda: gp.log_likelihood(rough(5000), with_gaps(5000, 5)), Task.COVARIANCE, A.FFT),
    (lambda: gp.predict(kernels.fgn(0.8), UNEVEN), Task.COVARIANCE, A.LOW_RANK_TREE),
    (lambda: gp.sample(rough(5000), 5000), Task.DRAW, A.FFT),
]


@pytest.mark.parametrize(("call", "task", "step"), CALLS)
def test_a_call_takes_the_step_that_the_manual_says(call, task, step):
    with decisions() as made:
        call()
    assert made.algorithms(task)[-1] == step


def test_a_plan_can_be_read_without_a_matrix():
    assert selector.toeplitz_solve(200).steps == (A.DENSE, A.CAUCHY_LIKE)
    assert selector.toeplitz_solve(10**6).steps[0] is A.SCHUR
    assert selector.toeplitz_solve(10**6, one_shot=True).steps[0] is A.UNCHECKED_TREE


def test_a_plan_leaves_out_what_would_not_fit(monkeypatch):
    def plans():
        yield selector.operator(10**6, float, method="auto").steps
        pattern = selector.Pattern(10**4, 10**4, 0, 10**4, (9999, 9999), True, 1, True)
        yield selector.modified_toeplitz_solve(pattern, diagonal_range=(1, 2)).steps

    monkeypatch.setattr(machine, "memory", lambda: 1 << 40)
    assert [A.FFT in steps or A.DENSE in steps for steps in plans()] == [True, True]
    monkeypatch.setattr(machine, "memory", lambda: 1 << 28)
    assert [A.FFT in steps or A.DENSE in steps for steps in plans()] == [False, False]


def test_a_final_refusal_ends_a_plan_and_each_record_carries_it(caplog):
    plan = Plan(Task.SOLVE, 9, (A.SCHUR, A.NULL_VECTOR_TEST, A.DENSE))

    def attempt(step):
        raise Declined("no", final=step is A.NULL_VECTOR_TEST)

    with decisions() as made:
        assert plan.run(attempt, otherwise=lambda: "singular") == "singular"
    assert made.declined(Task.SOLVE) == [A.SCHUR, A.NULL_VECTOR_TEST]
    assert {(each.name, each.levelno, each.plan) for each in caplog.records} == {
        ("hssop", logging.DEBUG, plan)
    }
