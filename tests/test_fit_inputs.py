"""What `gp.fit` takes, what it refuses, and what it prints."""

import pickle

import numpy as np
import pandas as pd
import pytest
from oracles import assert_close
from scipy.linalg import LinAlgError
from test_fit import design, matern, simulate

from hssop import gp, kernels
from hssop._runtime import progress

START, N = {"variance": 1, "length": 3, "noise": 1}, 120
X = design(N + 5).astype(np.float32).astype(float)
Y = (
    simulate(matern, {"variance": 2, "length": 5, "noise": 0.3}, N, X)
    .astype(np.float32)
    .astype(float)
)
NAMES = ["level", "velocity", "annual", "earthquake"]
FRAME = pd.DataFrame(X, columns=NAMES).astype({"level": "Int64", "earthquake": bool})


@pytest.fixture(scope="module")
def expected():
    return gp.fit(matern, Y, START, regressors=X[:N])


@pytest.mark.parametrize(
    ("y", "regressors"),
    [
        (Y.tolist(), X[:N].tolist()),
        (pd.Series(Y, dtype="Float64"), FRAME[:N]),
        (np.ma.masked_invalid(Y), np.ma.masked_array(X[:N], np.isnan(Y)[:, None] & [[True] * 4])),
        (Y.astype(np.float32), X[:N].astype(np.float32)),
        (np.repeat(Y, 2)[::2], np.asfortranarray(np.repeat(X[:N], 2, axis=1))[:, ::2]),
    ],
)
def test_data_as_users_hold_it(y, regressors, expected):
    fit = gp.fit(matern, y, pd.Series(START), regressors=regressors)
    assert fit.params == pytest.approx(expected.params, 1e-9)
    assert_close(fit.coef, expected.coef, 1e-9)
    assert all(type(value) is float for value in [*fit.params.values(), *fit.stderr.values()])


def test_one_regressor_may_be_a_vector_or_a_series():
    expected = gp.fit(matern, Y, START, regressors=X[:N, 1:2])
    assert_close(gp.fit(matern, Y, START, regressors=X[:N, 1]).coef, expected.coef, 1e-12)
    assert "velocity" in str(gp.fit(matern, Y, START, regressors=FRAME.velocity[:N]))


def test_rows_where_y_is_missing_may_be_nan_and_so_is_their_forecast(expected):
    holes = X[:N].copy()
    holes[np.isnan(Y), 2] = np.nan
    found = gp.fit(matern, Y, START, regressors=holes).predict(5, X[N:])
    unknown = np.append(np.isnan(Y), [False] * 5)
    for ours, whole in zip(found, expected.predict(5, X[N:]), strict=True):
        assert np.array_equal(np.isnan(ours), unknown)
        assert_close(ours[~unknown], whole[~unknown], 1e-12)


def test_the_table_has_the_names_and_the_figures(expected):
    fit = gp.fit(matern, Y, START, regressors=FRAME[:N])
    rows = {line.split()[0]: line.split()[1:] for line in str(fit).splitlines() if line}
    errors = [*fit.stderr.values(), *np.sqrt(fit.coef_cov.diagonal())]
    for name, *figures in zip(
        [*START, *NAMES], [*fit.params.values(), *fit.coef], errors, strict=True
    ):
        assert [*map(float, rows[name])] == pytest.approx(figures, 5e-3)
    assert f"{fit.log_likelihood:.3f}" in str(fit)
    assert_close(fit.predict(5, FRAME[N:][NAMES[::-1]]), expected.predict(5, X[N:]), 1e-9)
    with pytest.raises(ValueError, match="must have the fit's columns"):
        fit.predict(5, FRAME[N:].rename(columns={"annual": "daily"}))


def test_a_data_frame_on_a_grid_has_its_rows_in_c_order():
    def model():
        return kernels.radial(kernels.matern(0.5, 3))

    y = Y.reshape(10, 12)
    fits = [gp.fit(model, y, {}, regressors=each) for each in (FRAME[:N], X[:N].reshape(10, 12, 4))]
    assert_close(*(fit.coef for fit in fits), 1e-12)


def test_the_callers_arrays_and_the_fit_stay_apart():
    y, regressors, uneven, start = (
        np.nan_to_num(Y),
        X[:N].copy(),
        np.linspace(0.1, 1, N),
        dict(START),
    )
    column, before = np.empty(N), (y.copy(), regressors.copy(), uneven.copy())

    def model(variance, length, noise):
        column[:] = matern(variance, length, noise)[0](np.arange(N)) + noise * np.eye(1, N)[0] ** 2
        return column, uneven

    fit = gp.fit(
        model, y, start | {"noise": 0.5}, bounds={"noise": (0.5, 0.5)}, regressors=regressors
    )
    assert all(map(np.array_equal, (y, regressors, uneven), before))
    forecast = fit.predict()
    y[:] = regressors[:] = uneven[:] = column[:] = 7
    assert_close(pickle.loads(pickle.dumps(fit)).predict(), forecast, 0)
    with pytest.raises(ValueError, match="kernel as an array"):
        fit.predict(5, X[N:])


def test_a_model_may_reuse_its_buffer_of_noise_and_return_a_list():
    buffer, uneven = np.empty(N), np.linspace(0.5, 2, N)

    def model(variance, length, noise):
        return [matern(variance, length, 0)[0], np.multiply(noise, uneven, out=buffer)]

    fresh = gp.fit(lambda noise, **rest: matern(noise=noise * uneven, **rest), Y, START)
    assert gp.fit(model, Y, START).params == fresh.params


def test_the_model_is_called_strictly_within_the_bounds():
    def model(**params):
        assert 2 < params["length"] < 4
        assert params["noise"] > 1
        return matern(**params)

    fit = gp.fit(model, Y, START | {"length": 2}, bounds={"length": (2, 4), "noise": (1, None)})
    assert fit.params["length"] == pytest.approx(4)


@pytest.mark.parametrize(
    "kind", [ValueError, LinAlgError, ZeroDivisionError, OverflowError, KeyError]
)
@pytest.mark.parametrize("call", [1, 2, 4, 7, 12, 20, 30])
def test_an_error_in_the_model_passes_through(kind, call):
    error, calls = kind("mine"), []

    def model(**params):
        calls.append(params)
        if len(calls) == call:
            raise error
        return matern(**params)

    with pytest.raises(kind) as caught:
        gp.fit(model, Y, START)
    assert caught.value is error


def test_an_error_in_the_models_kernel_passes_through():
    def model(variance, length, noise):
        return lambda k: variance * np.exp(-k / length) if length < 4 else [][0], noise

    with pytest.raises(IndexError):
        gp.fit(model, Y, START)


def with_column(name, values):
    return {"regressors": FRAME[:N].assign(**{name: values})}


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (
            with_column("before", X[:N, 3] == 0),
            ValueError,
            "'before' is a combination of columns 'level' and 'earthquake'",
        ),
        (with_column("late", np.isnan(Y)), ValueError, "column 'late' is zero"),
        (
            {"regressors": X[:N, [0, 1, 1]] * [1, 1, 1e9]},
            ValueError,
            "column 2 is a combination of column 1",
        ),
        (with_column("rain", np.nan), ValueError, "column 'rain' is nan at index 0"),
        (with_column("site", "DOBS"), TypeError, "regressor 'site' must hold numbers"),
        ({"regressors": X}, ValueError, r"regressors must have shape \(120, p\).*not \(125, 4\)"),
        ({"regressors": X[:N].T}, ValueError, r"regressors must have shape \(120, p\)"),
        ({"regressors": 1.0}, ValueError, "regressors must have shape"),
        ({"y": Y[:3], "regressors": X[:3]}, ValueError, "too few for a fit with 4 regressors"),
        ({"y": [np.nan]}, ValueError, "y has 0 observed values"),
        ({"y": np.zeros(9)}, ValueError, "y is all zero"),
        ({"y": X[:, 1] * 3, "regressors": X}, ValueError, "fit y exactly"),
        ({"y": pd.DataFrame(Y)}, ValueError, r"pass a 1-D y, not one of shape \(120, 1\)"),
        ({"y": np.ones((2, 2, 2, 2))}, ValueError, "y must be 1-D"),
        (
            {"start": START | {"length": -1}},
            ValueError,
            "start of 'length' is -1.0, which is outside",
        ),
        ({"start": START | {"noise": 0}}, ValueError, "'noise'.*positive by default"),
        ({"start": START | {"noise": np.nan}}, ValueError, "start of 'noise' must be finite"),
        ({"start": START | {"noise": [1, 2]}}, TypeError, "start of 'noise' must be a number"),
        ({"start": [1, 3, 1]}, TypeError, "start must be a dict"),
        ({"start": {1: 1}}, TypeError, "keys of start"),
        (
            {"bounds": {"length": (4, 9)}},
            ValueError,
            r"'length' is 3.0, which is outside its bounds \(4",
        ),
        ({"bounds": {"length": (9, 1)}}, ValueError, "bounds of 'length' must have low <= high"),
        ({"bounds": {"length": 9}}, ValueError, "bounds of 'length' must be a pair"),
        ({"bounds": {"lenght": (1, 9)}}, ValueError, "bounds has 'lenght'"),
        (
            {"model": lambda variance, length, noise: matern(variance, 2, noise)},
            ValueError,
            "'length' has no effect",
        ),
        ({"model": lambda **params: None}, TypeError, "model must return a kernel"),
        ({"model": lambda **params: (*matern(**params), 1)}, TypeError, "a tuple of 3"),
        (
            {"model": lambda **params: np.ones(3)},
            ValueError,
            "kernel must be a callable or have shape",
        ),
        (
            {"model": lambda **params: (kernels.white(), [1, 2])},
            ValueError,
            "noise must be a number or have shape",
        ),
        ({"model": kernels.white()([0])}, TypeError, "model must be a function"),
        ({"model": kernels.white(), "start": {}}, TypeError, "model must be a function"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        gp.fit(**{"model": matern, "y": Y, "start": START} | arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((5,), r"needs the regressors ahead, of shape \(5, 4\)"),
        ((4, X[N:]), r"regressors must have shape \(4, p\), with a row for each point ahead"),
        ((0, X[N:]), r"regressors must have shape \(0, p\)"),
        ((5, X[N:, :3]), r"shape \(5, 4\), as the fit had 4"),
        ((5, X[N:] * np.nan), "regressors must be finite"),
        ((-1,), "ahead must be"),
    ],
)
def test_a_bad_forecast_is_named_and_leaves_the_fit_usable(arguments, message, expected):
    with pytest.raises(ValueError, match=message):
        expected.predict(*arguments)
    assert np.isfinite(expected.predict(5, X[N:])).all()


@pytest.mark.parametrize("terminal", [False, True])
@pytest.mark.parametrize("show", [None, False, True])
def test_the_progress_bar(show, terminal, capsys, monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 0.0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    y, start = np.random.default_rng(0).standard_normal((30, 45)), {"s2": 1}
    gp.fit(lambda s2: s2 * kernels.radial(kernels.matern(0.5, 1)), y, start, progress=show)
    written = capsys.readouterr().err
    assert ("hssop: fitting" in written) == bool(written) == (terminal if show is None else show)
