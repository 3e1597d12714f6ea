"""Kernels for small dense matrices, which building, factoring and sweeping all use."""
