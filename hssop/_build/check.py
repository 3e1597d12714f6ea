"""The self-check: how far a form is from the matrix, by means that share nothing with the build.

The tabulated lags are checked in full, by power iteration on the difference from an FFT product.
Nodes that this leaves out are checked on `spots` of the blocks between their children.
`scan` reads the lags that those may miss, and has the far corners checked in full.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hssop._apply.convolution import Convolution, by_rows
from hssop._apply.product import product_of_block
from hssop._apply.sweep import Sweeper
from hssop._build.lags import TABULATED, Lags
from hssop._build.spots import spot_error
from hssop._core.form import Array, Form
from hssop._core.noise import fixed_noise
from hssop._core.norm import Product, lanczos_norm, norm2, power_iteration

_UNLUCKY = 20  # one product gives about the Frobenius norm; this is room for an unlucky vector
_AMPLE = 10  # an error this far below what is allowed is not worth a closer estimate
MARGIN = 2  # short power iterations estimate from below, by up to about half,
_SHARP_STEPS, _SHARP_MARGIN = 40, 1.05  # and this many steps of Lanczos by at most this
PEAKS = 8  # the most that are located; an error with as many is spread out


class Verdict(NamedTuple):
    error: float  # estimated 2-norm
    worst_lags: Callable[[], list[int]]  # where the error peaks, highest first


def check_samples(form: Form, lags: Lags, checked: int = 0) -> Verdict:
    """On random entries, but for the first run's nodes of at most ``checked`` rows."""
    error, lag = spot_error(form, lags, checked)
    return Verdict(MARGIN * error, lambda: [lag] if lag else [])


class Checker:
    """Checks forms whose leaves are ``leaf_size`` times a power of two."""

    def __init__(self, lags: Lags, leaf_size: int) -> None:
        self._lags, self._n, sides = lags, lags.n, lags.table
        if sides.shape[1] < lags.n:  # the first node that spans so many lags
            self._n = leaf_size << ((TABULATED - 1) // leaf_size).bit_length()
            lags.fill(sides := np.empty((len(sides), self._n), lags.dtype), 0)
        self._exact = _FFTMatrix(sides)

    def check(self, form: Form, allowed: float = 0.0, sharp: bool = False) -> Verdict:
        """An upper estimate of the error: within a factor of two, unless far below ``allowed``.

        A ``sharp`` one takes ten times as long, and is within a few percent on the tabulated lags.
        """
        verdicts = [check_samples(form, self._lags, self._n)] if self._n < form.n else []
        leading = _leading(form, self._n)
        times = Sweeper(leading).apply
        back = (
            (lambda: times)
            if len(self._lags.table) == 1
            else lambda: Sweeper(leading.adjoint()).apply
        )
        verdicts.append(_check_in_full(times, back, self._exact, allowed, sharp))
        worst = max(verdicts, key=lambda verdict: verdict.error)
        return Verdict(norm2(np.array([v.error for v in verdicts])), worst.worst_lags)


def check_corners(sides: list[Form], lags: Lags, size: int, allowed: float) -> Verdict:
    """As `Checker.check`, for the lower left block of a form and, if that differs, its adjoint."""
    first, last = np.arange(size), np.arange(lags.n - size, lags.n)
    values = np.empty((len(sides), 2 * size - 1), lags.dtype)
    lags.fill(values, lags.n - values.shape[1])
    sweepers = [Sweeper(side) for side in sides]

    def check(side: int) -> Verdict:
        exact = _FFTMatrix(
            np.stack([values[side, size - 1 :], values[side, size - 1 :: -1].conj()])
        )
        times = product_of_block(sweepers[side], last, first)
        back = functools.partial(product_of_block, sweepers[-1 - side], first, last)
        return _check_in_full(times, back, exact, allowed, lag=int(last[0]))

    return max(map(check, range(len(sides))), key=lambda verdict: verdict.error)


def _leading(form: Form, n: int) -> Form:
    """The form of the first node of ``n`` rows."""
    if n == form.n:
        return form
    height = (n // form.levels[0][0].size).bit_length() - 1
    runs = [form.levels[i][0]._replace(count=1 << (height - i)) for i in range(height + 1)]
    runs[-1] = runs[-1].holding(runs[-1].D, runs[-1].U[:, :, :0], runs[-1].V[:, :0])
    return Form(tuple((run,) for run in runs))


class _FFTMatrix:
    """The Toeplitz matrix with the given sides."""

    def __init__(self, sides: Array) -> None:
        self.n = sides.shape[1]
        self._convolution, self.probe = Convolution.of(sides), fixed_noise(self.n)
        self.probed = self.times(self.probe, False)

    def times(self, x: Array, adjoint: bool) -> Array:
        if adjoint and not self._convolution.hermitian:
            # Reversing its rows and its columns transposes it.
            return self.times(x[::-1].conj(), False)[::-1].conj()
        return by_rows(lambda x: self._convolution.times(x[None])[0], x, self._convolution.dtype)


def _check_in_full(
    times: Product, back: Callable[[], Product], exact: _FFTMatrix, allowed: float,
    sharp: bool = False, lag: int = 0,
) -> Verdict:  # fmt: skip
    """Check a square block with ``lag`` on its diagonal. ``back`` makes its adjoint's product."""

    def difference(product: Product, adjoint: bool) -> Product:
        return lambda x: np.subtract(y := exact.times(x, adjoint), product(x), out=y)

    n, forward = exact.n, difference(times, False)
    witness = exact.probed - times(exact.probe)
    error = _UNLUCKY * norm2(witness)
    if not error < allowed / _AMPLE:
        backward = difference(back(), True)
        gain, witness = _iterate((forward, backward), witness, allowed)
        error = MARGIN * gain
        if sharp:
            error = _SHARP_MARGIN * lanczos_norm(backward, forward, witness, _SHARP_STEPS)

    def worst_lags() -> list[int]:
        lowest = max(0, lag - n + 1)
        by_lag = np.zeros(lag + n - lowest)
        for j in {0, n - 1, int(np.abs(witness).argmax())}:
            errors = np.abs(forward(np.eye(1, n, j).T)[:, 0])
            np.maximum.at(by_lag, np.abs(lag + np.arange(n) - j) - lowest, errors)
        found: list[int] = []
        peak = by_lag.max()
        while len(found) < PEAKS and by_lag.max() > peak / 8:
            at = int(by_lag.argmax())
            found.append(lowest + at)
            by_lag[max(0, at - 32 - at // 16) : at + 32 + at // 16] = 0
        return found

    return Verdict(error, worst_lags)


def _iterate(maps: tuple[Product, Product], witness: Array, allowed: float) -> tuple[float, Array]:
    """Power iteration, on from the first map's image of the probe.

    After ``s`` steps in all, one singular value hides under ``n`` others by ``n**(1 / (2 s))`` at
    most, so a long vector takes more than three. But the product of the gains bounds the norm's
    ``s``-th power, and may show sooner that nothing above ``allowed`` is hiding. The gain is then
    taken to grow once more as it last did.
    """
    gain, most = norm2(witness), max(3, -(-(len(witness) - 1).bit_length() // 6))
    bound = _UNLUCKY * gain
    for steps in range(2, most + 1):
        before, (gain, witness) = gain, power_iteration(maps[1], maps[0], witness, 1)
        bound, maps = bound * gain, (maps[1], maps[0])
        next_gain = gain * (gain / (before or 1.0))
        if 2 < steps < most and bound ** (1 / steps) < allowed and MARGIN * next_gain < allowed:
            return next_gain, witness
    return gain, witness
