"""Dask vectors made in several ways. It imports no peers, so that a process's memory is ours."""

import dask
import dask.array as da
import numpy as np

from hssop import ToeplitzHSSOperator, kernels


def random(n, size):
    return da.random.default_rng(0).standard_normal(n, chunks=size)


def delayed(n, size):
    make = dask.delayed(lambda seed: np.random.default_rng(seed).standard_normal(size))
    return da.concatenate([da.from_delayed(make(i), (size,), float) for i in range(n // size)])


SOURCES = {
    "Random": random,
    "Sliced": lambda n, size: random(n + 1000, size)[1000:],
    "Rechunked": lambda n, size: random(n, size * 3 // 4 + 1).rechunk(size),
    "Delayed": delayed,
}


def sums(source, n, size):
    """The lazy sums of a vector and of its product."""
    x = SOURCES[source](n, size)
    return x.sum(), (ToeplitzHSSOperator(kernels.fgn(0.8), n) @ x).sum()
