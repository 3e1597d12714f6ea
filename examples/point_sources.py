"""The field of a few charges at a few probes, on a grid of 10**12 points."""

import time

import numpy as np
import scipy.sparse

from hssop import ToeplitzHSSOperator


def potential(distance):
    return 1 / np.hypot(distance, 10)


n = 10**12
sources, charges = np.array([0, 3 * 10**11, 3 * 10**11 + 50, n - 1]), np.array([1, 2, -1, 0.5])
probes = np.array([7, 10**6, 3 * 10**11 + 20, 9 * 10**11])

T = ToeplitzHSSOperator(potential, n)
start = time.perf_counter()
field = T.partial_matvec(scipy.sparse.coo_array((charges, (sources,)), shape=(n,)), probes)
print(f"{T.nbytes / 1e6:.0f} MB of generators; {1e3 * (time.perf_counter() - start):.0f} ms")

direct = potential(probes[:, None] - sources) @ charges
for probe, ours, exact in zip(probes, field, direct, strict=True):
    print(f"{probe:>16,}  {ours:.12e}  direct sum {exact:.12e}")
np.testing.assert_allclose(field, direct, rtol=1e-9)
