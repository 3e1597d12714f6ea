"""Implicit steps of two-sided fractional diffusion through layers of two materials.

The matrix is written as the textbook does, factored once, and solved directly at each step.
"""

import numpy as np
from scipy.sparse import diags_array, eye_array

from hssop import ToeplitzHSSOperator, kernels

alpha, n = 1.5, 2**17
h = 1 / (n + 1)
x = h * np.arange(1, n + 1)
dt = h / h**alpha  # a time step of h
contrast = np.where(np.sin(40 * x) > 0, 1, 1e-3)
left, right = 1.5 * contrast, contrast

G = ToeplitzHSSOperator(kernels.grunwald(alpha), n)
A = eye_array(n) - dt * (diags_array(left) @ G + diags_array(right) @ G.T)

u = np.exp(-(((x - 0.5) / 1e-3) ** 2))
for step in range(1, 6):
    new = A.solve(u)
    residual, u = np.linalg.norm(A @ new - u) / np.linalg.norm(u), new
    print(f"step {step}: residual {residual:.0e}, peak {u.max():.4f}")
    assert residual < 1e-8
