"""Random numbers that are the same in every call, so that the same input gives the same result."""

import functools

import numpy as np

from hssop._core.form import Array

_FRESH = 1 << 17  # entries, past which they repeat with random signs, which is cheaper


@functools.cache
def _fresh_noise() -> Array:
    return np.random.default_rng(0).standard_normal((_FRESH, 1))


@functools.cache
def fixed_uniform() -> Array:
    """Some thousands of fixed random numbers from 0 to 1. Never write to them."""
    return np.random.default_rng(1).random(4099)


def fixed_noise(n: int) -> Array:
    """A fixed column of unit-variance noise. Never write to it."""
    if n <= _FRESH:
        return _fresh_noise()[:n]
    signs = np.random.default_rng(1).choice([-1.0, 1.0], n // _FRESH + 1)
    repeated: Array = np.multiply.outer(signs, _fresh_noise())
    return repeated.reshape(-1, 1)[:n]
