"""Implicit steps of two-sided fractional diffusion with variable coefficients.

The matrix ``I - τ (diag(d₊) G + diag(d₋) Gᵀ)`` is not Toeplitz, but it is with the mean
coefficients, and the inverse of that one preconditions it.
"""

import numpy as np
import scipy.sparse.linalg as sla

from hssop import ToeplitzHSSOperator, kernels

alpha, n = 1.5, 2**17
h = 1 / (n + 1)
x = h * np.arange(1, n + 1)
tau = h / h**alpha  # a time step of h
plus, minus = 1 + x**2, 2 - x

c, r = kernels.grunwald(alpha)
G = ToeplitzHSSOperator((c, r), n)
A = sla.LinearOperator(
    (n, n), lambda u: u - tau * (plus * (G @ u) + minus * (G.T @ u)), dtype=float
)

p, m = tau * plus.mean(), tau * minus.mean()
mean = (-p * c - m * r, -p * r - m * c)
M = ToeplitzHSSOperator(mean, n, rtol=1e-6).add_diagonal(1).inverse()

u = np.exp(-(((x - 0.5) / 1e-3) ** 2))
for step in range(1, 6):
    residuals = []
    new, info = sla.gmres(A, u, M=M, rtol=1e-10, callback=residuals.append, callback_type="pr_norm")
    assert info == 0
    residual, u = np.linalg.norm(A @ new - u) / np.linalg.norm(u), new
    print(f"step {step}: {len(residuals)} iterations, residual {residual:.0e}, peak {u.max():.4f}")
