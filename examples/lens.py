"""A plane wave that a Luneburg lens focuses, by the Lippmann–Schwinger equation.

In a medium of refractive index n, the whole field u satisfies u - G (k² (n² - 1) u) = incident,
where G convolves with the Green's function of the Helmholtz equation. SciPy's GMRES solves that
with exact products, and with the direct inverse of a loose tree as its preconditioner. Writes
lens.png.
"""

import time

import numpy as np
import scipy.sparse
import scipy.sparse.linalg as sla
import scipy.special
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from hssop import ToeplitzGridOperator, kernels

grid, radius = (180, 260), 75  # in grid steps
k = 2 * np.pi / 12  # twelve steps to a wavelength

down, across = np.indices(grid)
r = np.hypot(down - grid[0] / 2, across - 1.3 * radius) / radius
contrast = k**2 * np.maximum(1 - r**2, 0)  # k² (n² - 1), with n² = 2 - r² in the lens
incident = np.exp(1j * k * across).ravel()

green = kernels.radial(lambda distance: 0.25j * scipy.special.hankel1(0, k * distance))
a = np.pi**-0.5  # the singular value is its integral over a disc that has the area of one cell
t0 = 0.5j * np.pi * a / k * scipy.special.hankel1(1, k * a) - 1 / k**2
G = ToeplitzGridOperator(green, grid, t0=t0)

# Only the points in the lens scatter, so only they are unknowns.
inside = contrast > 0
identity = scipy.sparse.eye_array(inside.sum())
strength = scipy.sparse.diags_array(contrast[inside])
A = identity - G.restrict(inside) @ strength


def solve(M):
    start, steps = time.perf_counter(), []
    u, failed = sla.gmres(
        A, incident[inside.ravel()], rtol=1e-10, restart=100, M=M, callback=steps.append,
        callback_type="pr_norm",
    )  # fmt: skip
    assert not failed
    return u, len(steps), time.perf_counter() - start


start = time.perf_counter()
loose = ToeplitzGridOperator(green, grid, t0=t0, method="hss", rtol=1e-4)
M = (identity - loose.restrict(inside) @ strength).inverse()
set_up = time.perf_counter() - start
(u, steps, taken), (plain, plain_steps, plain_taken) = solve(M), solve(None)
assert np.allclose(u, plain, atol=1e-7)
print(
    f"{len(u):,} unknowns: {steps} steps with a loose tree ({taken:.2f} s, after {set_up:.1f} s "
    f"to build it), and {plain_steps} without ({plain_taken:.1f} s)"
)

sources = np.zeros(grid, complex)
sources[inside] = contrast[inside] * u
field = (incident + G @ sources.ravel()).reshape(grid)

figure = Figure(figsize=(9, 3.4), layout="constrained")
wave, amplitude = figure.subplots(1, 2)
wave.imshow(field.real, cmap="RdBu", vmin=-2.5, vmax=2.5)
figure.colorbar(amplitude.imshow(abs(field), cmap="magma"), shrink=0.8)
for axes, title in (wave, "Real part"), (amplitude, "Amplitude"):
    axes.add_patch(Circle((1.3 * radius, grid[0] / 2), radius, fill=False, ec="gray", ls=":"))
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig("lens.png", dpi=90)
