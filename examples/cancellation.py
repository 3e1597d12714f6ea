"""Cancel the noise of two machines from a recording, with two reference microphones.

Usage: python cancellation.py [signal.npy]

Each microphone hears both machines through a reverberant room, so no filter on one reference can
imitate what the main microphone hears. The Wiener filter on both solves a block Toeplitz system.
The room is simulated, so that the result can be scored, and so is the signal if none is given.
"""

import sys

import numpy as np
import scipy.signal
from matplotlib.figure import Figure

from hssop import solve_block_toeplitz

RATE, TAPS, LEAD = 8000, 512, 128  # the filter may look this many samples ahead

rng, seconds = np.random.default_rng(0), np.arange(40 * RATE) / RATE
if len(sys.argv) > 1:
    signal = np.load(sys.argv[1]).astype(float)
else:
    signal = (
        np.sin(2 * np.pi * (440 * seconds + 4 * np.sin(12 * seconds))) * np.sin(8 * seconds) ** 8
    )
signal, n = (signal - signal.mean()) / signal.std(), len(signal)

rumble, whine = rng.standard_normal((2, n))
machines = np.stack(
    [scipy.signal.lfilter([1], [1, -0.7], rumble), scipy.signal.lfilter([1], [1, -1, 0.6], whine)]
)
room = 0.05 * rng.standard_normal((3, 2, 160)) * np.exp(-np.arange(160) / 30)
room[:, :, 0] = [[1, 1], [1, 0.3], [0.3, 1]]  # the direct sound, by microphone and machine
heard = 2 * scipy.signal.fftconvolve(room, machines[None], axes=2)[..., :n].sum(axis=1).T
main, references = signal + heard[:, 0], heard[:, 1:] + 0.01 * rng.standard_normal((n, 2))


def correlations(a, b, first):
    """Return ``Σ a[t] b[t + k]ᵀ`` for ``TAPS`` lags ``k`` from the ``first`` on."""
    sums = scipy.signal.fftconvolve(a[::-1, :, None], b[:, None, :], axes=0)
    return sums[n - 1 + first :][:TAPS]


def cancelled(x):
    """Subtract the best filtered sum of the channels ``x`` from the main microphone."""
    cross = correlations(x, main[:, None], -LEAD)
    taps = solve_block_toeplitz(correlations(x, x, 0), cross.ravel()).reshape(TAPS, -1)
    return main - scipy.signal.fftconvolve(x, taps, axes=0)[LEAD : LEAD + n].sum(axis=1)


results = {
    "main microphone": main,
    "one reference": cancelled(references[:, :1]),
    "two references": cancelled(references),
}
figure = Figure(figsize=(9, 4), layout="constrained")
panels = figure.subplot_mosaic([[name, "spectra"] for name in results], width_ratios=(3, 2))
for colour, (name, result) in zip(("0.5", "C3", "C0"), results.items(), strict=True):
    if result is not main:
        gain = 10 * np.log10(np.var(main - signal) / np.var(result - signal))
        print(f"{name}: the noise falls by {gain:.1f} dB")
    panels[name].plot(seconds[: min(n, RATE)], result[:RATE], color=colour, linewidth=0.4)
    panels[name].set(ylim=(-16, 16), yticks=[], title=name)
    frequencies, power = scipy.signal.welch(result - signal, RATE)
    panels["spectra"].plot(frequencies[1:-1], 10 * np.log10(power[1:-1]), color=colour, label=name)
panels["two references"].set(xlabel="seconds")
panels["spectra"].set(xlabel="frequency (Hz)", ylabel="noise that is left (dB/Hz)")
panels["spectra"].legend(loc="center right")
figure.savefig("cancellation.png", dpi=90)
