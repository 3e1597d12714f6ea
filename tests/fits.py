"""Maximum likelihood and universal kriging with dense matrices, to compare `gp.fit` with."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.linalg
from oracles import assert_close


def covariance(kernel, shape):
    points = np.indices(shape).reshape(len(shape), -1)
    lags = points[:, :, None] - points[:, None]
    if len(shape) == 1:
        column = kernel(np.arange(shape[0], dtype=float)) if callable(kernel) else kernel
        return np.asarray(column, float)[abs(lags[0])]
    table = kernel(*np.ix_(*(np.arange(1.0 - side, side) for side in shape)))
    return table[tuple(lag + side - 1 for lag, side in zip(lags, shape, strict=True))]


class Dense(NamedTuple):
    """``X`` has a row for each entry of ``y``, and then for any points ahead."""

    model: object
    y: np.ndarray
    X: np.ndarray
    reml: bool = False

    def solve(self, params, ahead=0):
        given = self.model(**params)
        kernel, noise = given if isinstance(given, tuple) else (given, 0.0)
        seen = np.flatnonzero(~np.isnan(self.y))
        K = covariance(kernel, (len(self.y) + ahead, *self.y.shape[1:]))
        noise = np.broadcast_to(noise, self.y.shape).ravel()[seen]
        L = scipy.linalg.cholesky(K[np.ix_(seen, seen)] + np.diag(noise), lower=True)
        data = np.column_stack([self.y.ravel()[seen], self.X[seen]])
        white = scipy.linalg.solve_triangular(L, data, lower=True)
        coef, gram = np.linalg.lstsq(white[:, 1:], white[:, 0])[0], white[:, 1:].T @ white[:, 1:]
        return K, seen, L, white[:, 1:], white[:, 0] - white[:, 1:] @ coef, coef, gram

    def log_likelihood(self, params):
        _, seen, L, _, residual, coef, gram = self.solve(params)
        value = residual @ residual + 2 * np.log(L.diagonal()).sum() + len(seen) * np.log(2 * np.pi)
        restriction = np.linalg.slogdet(gram)[1] - len(coef) * np.log(2 * np.pi)
        return -(value + self.reml * restriction) / 2

    def predict(self, params, ahead):
        K, seen, L, white, residual, coef, gram = self.solve(params, ahead)
        gains, X = scipy.linalg.solve_triangular(L, K[seen], lower=True), self.X[: len(K)]
        errors = X - gains.T @ white
        added = np.sum(errors @ np.linalg.inv(gram) * errors, axis=1)
        return X @ coef + gains.T @ residual, K.diagonal() - np.sum(gains**2, axis=0) + added

    def derivatives(self, params, steps):
        """The gradient and the information, in units of the ``steps`` of some parameters."""
        axes = np.eye(len(steps))

        def at(offset):
            moved = {n: params[n] + h * x for (n, h), x in zip(steps.items(), offset, strict=True)}
            return self.log_likelihood(params | moved)

        ends, middle = np.array([[at(axis), at(-axis)] for axis in axes]), at(0 * axes[0])
        information = np.diag(2 * middle - ends.sum(axis=1))
        for i, j in itertools.combinations(range(len(axes)), 2):
            both = 2 * middle - at(axes[i] + axes[j]) - at(-axes[i] - axes[j])
            information[i, j] = information[j, i] = (
                both - information[i, i] - information[j, j]
            ) / 2
        return (ends[:, 0] - ends[:, 1]) / 2, information

    def check(self, fit, ahead=0, tolerance=1e-8):
        """The fit must be within 0.002 standard errors of where the dense gradient vanishes."""
        assert fit.success
        expected = self.log_likelihood(fit.params)
        assert abs(fit.log_likelihood - expected) <= tolerance * self.y.size
        if errors := {name: error for name, error in fit.stderr.items() if not np.isnan(error)}:
            gradient, information = self.derivatives(
                fit.params, {n: e / 500 for n, e in errors.items()}
            )
            inverse = np.linalg.inv(information)
            assert gradient @ inverse @ gradient < 0.002**2
            assert_close(np.sqrt(inverse.diagonal()) / 500, np.ones(len(errors)), 5e-3)
        *_, coef, gram = self.solve(fit.params)
        sizes = np.sqrt(np.linalg.inv(gram).diagonal())
        assert_close((fit.coef - coef) / sizes, 0 * sizes, tolerance)
        assert_close(
            (fit.coef_cov - np.linalg.inv(gram)) / np.outer(sizes, sizes), 0 * gram, tolerance
        )
        rows = self.X[self.y.size : self.y.size + ahead] if ahead and len(coef) else None
        for found, wanted in zip(
            fit.predict(ahead, rows), self.predict(fit.params, ahead), strict=True
        ):
            assert found.shape == (len(self.y) + ahead, *self.y.shape[1:])
            assert_close(found.ravel(), wanted, 100 * tolerance * max(np.abs(wanted).max(), 1e-3))
