"""The self-check: how far a form is from the matrix, by means that share nothing with the build.

The tabulated lags are checked in full, by power iteration on the difference from an FFT product.
Nodes that this leaves out are checked on random entries of the blocks between their children.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from hssop._apply.sweep import Sweeper
from hssop._build.lags import TABULATED, Lags
from hssop._core.form import Array, Form, adjoint, parentage
from hssop._core.norm import length, matrix_norm, power_iteration, probe


class Verdict(NamedTuple):
    error: float  # estimated 2-norm
    worst_lags: Callable[[], list[int]]


def check(form: Form, lags: Lags, enough: float = 0.0) -> Verdict:
    """The error; or, sooner, an upper estimate of it that is below ``enough``."""
    leading = form if lags.table.shape[1] == lags.n else _leading(form)
    verdicts = [_check_in_full(leading, lags, enough / 2)]
    if leading.n < lags.n:
        verdicts += _check_samples(form, lags, leading.n)
    worst = max(verdicts, key=lambda verdict: verdict.error)
    # Short power iterations estimate from below, by up to about half.
    return Verdict(2 * length(np.array([v.error for v in verdicts])), worst.worst_lags)


def _leading(form: Form) -> Form:
    """The form of the first node that spans the tabulated lags."""
    size, height = form.levels[0][0].size, 0
    while size << height < TABULATED:
        height += 1
    runs = [replace(form.levels[i][0], count=1 << (height - i)) for i in range(height + 1)]
    runs[-1] = replace(runs[-1], U=runs[-1].U[:, :, :0], V=runs[-1].V[:, :0])
    return Form(tuple((run,) for run in runs))


def _check_in_full(form: Form, lags: Lags, enough: float) -> Verdict:
    n, real = form.n, lags.dtype.kind != "c"
    size = scipy.fft.next_fast_len(2 * n - 1, real)
    column, row = lags(np.arange(n))[[0, -1]] if n > lags.table.shape[1] else lags.table[[0, -1], :n]
    circulant = np.zeros(size, lags.dtype)
    circulant[:n], circulant[size - n + 1 :] = column, row[:0:-1].conj()
    pair: Any = (scipy.fft.rfft, scipy.fft.irfft) if real else (scipy.fft.fft, scipy.fft.ifft)
    transform, back = pair
    spectrum = transform(circulant)

    def difference(form: Form, spectrum: Array) -> Callable[[Array], Array]:
        sweeper = Sweeper(form)
        return lambda x: (
            back(transform(x[:, 0], size) * spectrum, size, overwrite_x=True)[:n, None]
            - sweeper.apply(x)
        )

    forward = difference(form, spectrum)
    witness = forward(probe(n))
    error = 10 * length(witness)  # the Frobenius norm, with room for an unlucky probe
    if not error < enough:
        backward = forward if len(lags.table) == 1 else difference(form.adjoint(), spectrum.conj())
        # After s steps in all, one singular value hides under n others by n**(1 / (2 s)) at most.
        steps = max(3, -(-(n - 1).bit_length() // 6))
        error, witness = power_iteration(backward, forward, witness, steps - 1)

    def worst_lags() -> list[int]:
        by_lag = np.zeros(n)
        for j in {0, n - 1, int(np.abs(witness).argmax())}:
            errors = np.abs(forward(np.eye(1, n, j).T)[:, 0])
            np.maximum.at(by_lag, np.abs(np.arange(n) - j), errors)
        found: list[int] = []
        peak = by_lag.max()
        while len(found) < 8 and by_lag.max() > peak / 8:
            found.append(lag := int(by_lag.argmax()))
            by_lag[max(0, lag - 32 - lag // 16) : lag + 32 + lag // 16] = 0
        return found

    return Verdict(error, worst_lags)


class _Sample(NamedTuple):
    """Random rows of a node, how many rows each stands for, and the node's basis on them."""

    size: int
    rows: Array
    weights: Array
    basis: Array


def _check_samples(form: Form, lags: Lags, checked: int) -> list[Verdict]:
    rng = np.random.default_rng(2)
    below = [_Sample(r.size, np.arange(r.size), np.ones(r.size), r.U[0]) for r in form.levels[0]]
    verdicts = []
    for height, level in enumerate(form.levels[1:], 1):
        families = parentage([run.count for run in form.levels[height - 1]])
        samples = []
        for run, (_, family) in zip(level, families, strict=True):
            left, right = below[family[0][0]], below[family[-1][0]]
            if len(family) == 1:
                samples.append(left._replace(basis=left.basis @ run.U[0]))
                continue
            split, size = left.basis.shape[1], left.size + right.size
            if size > checked or left is not right:
                verdicts.append(_check_block(lags, left, right, run.D[0]))
            joined = _Sample(
                size,
                np.concatenate([left.rows, left.size + right.rows]),
                np.concatenate([left.weights, right.weights]),
                np.vstack([left.basis @ run.U[0, :split], right.basis @ run.U[0, split:]]),
            )
            samples.append(_thinned(joined, rng))
        below = samples
    return verdicts


def _check_block(lags: Lags, left: _Sample, right: _Sample, D: Array) -> Verdict:
    split = left.basis.shape[1]
    at = left.size + right.rows[:, None] - left.rows
    B = np.stack([D[split:, :split], adjoint(D[:split, split:])][: len(lags.table)])
    errors = lags(at) - right.basis @ B @ adjoint(left.basis)
    errors *= np.sqrt(np.outer(right.weights, left.weights))
    error = max(matrix_norm(side) for side in errors)
    return Verdict(error, lambda: [int(at.flat[np.abs(errors).max(axis=0).argmax()])])


def _thinned(sample: _Sample, rng: np.random.Generator) -> _Sample:
    """Draw one row from each of a set of strata that are finest at the node's ends."""
    size, rows, weights, basis = sample
    strata = np.floor(1.5 * np.log2((rows + 1) / (size - rows))) + np.floor(16 * rows / size)
    starts = np.flatnonzero(np.diff(strata, prepend=-np.inf))
    totals = np.add.reduceat(weights, starts)
    running = np.cumsum(weights)
    draws = running[starts] - weights[starts] + rng.uniform(0.01, 0.99, len(starts)) * totals
    chosen = np.minimum(np.searchsorted(running, draws), len(rows) - 1)
    return _Sample(size, rows[chosen], totals, basis[chosen])
