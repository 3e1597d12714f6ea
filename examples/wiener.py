"""Design a long Wiener filter from a recording's own autocovariance, and remove hum and hiss.

Usage: python wiener.py [signal.npy]

The recording is real. The interference is added, so that the result can be scored.
"""

import sys
import time

import numpy as np
import scipy.linalg
import scipy.signal

from hssop import ToeplitzHSSOperator


def load():
    if len(sys.argv) > 1:
        return np.load(sys.argv[1]).astype(float).ravel()
    from matplotlib.cbook import get_sample_data

    return np.fromfile(get_sample_data("membrane.dat", asfileobj=False), np.float32).astype(float)


def autocovariance(x):
    """The biased estimate, whose Toeplitz matrix is positive definite."""
    return scipy.signal.correlate(x, x)[len(x) - 1 :] / len(x)


clean = load()
clean, n = (clean - clean.mean()) / clean.std(), len(clean)
rng, t = np.random.default_rng(0), np.arange(n)
pitches, hiss = 2 * np.pi * np.arange(1, 6) / 97.3, 0.1  # the hum lies inside the signal's band
hum = sum(np.cos(pitch * t + rng.uniform(0, 2 * np.pi)) for pitch in pitches)
observed = clean + hum + hiss * rng.standard_normal(n)

# The filter solves R w = s. R is the autocovariance of what was observed; s is the signal's share,
# centred, which is what remains after that of the interference, as the same estimate would give it.
total = autocovariance(observed)
signal = total - (1 - t / n) * sum(np.cos(pitch * t) for pitch in pitches) / 2 - hiss**2 * (t == 0)

print(f"{n:,} samples; the error before filtering is {np.std(observed - clean):.3f}")
ToeplitzHSSOperator(total[:2000]).solve(signal[:2000])  # compiles, the first time
for taps in [taps for taps in (129, 1025, 8193, 32_769) if taps < n]:
    target = signal[np.abs(np.arange(taps) - taps // 2)]
    start = time.perf_counter()
    R = ToeplitzHSSOperator(total[:taps])
    w = R.solve(target)
    taken = time.perf_counter() - start
    error = np.std(scipy.signal.oaconvolve(observed, w, "same") - clean)
    print(f"{taps:7,} taps: error {error:.3f}, designed in {1e3 * taken:.0f} ms by {R.method!r}")

start = time.perf_counter()
levinson = scipy.linalg.solve_toeplitz(total[:taps], target)
taken, difference = time.perf_counter() - start, np.abs(w - levinson).max() / np.abs(w).max()
print(f"solve_toeplitz takes {1e3 * taken:.0f} ms for the last, and agrees to {difference:.0e}")
assert difference < 1e-6
