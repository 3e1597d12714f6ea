"""Rectangles and Hankel matrices for the tests, each with its dense form from SciPy."""

import numpy as np
import scipy.linalg
from hypothesis import strategies as st
from oracles import draw
from strategies import seeds

from hssop import BlockToeplitzOperator, HankelOperator, ToeplitzHSSOperator


def dense_blocks(c, r):
    (m, p, q), n = c.shape, len(r)
    M = np.empty((m * p, n * q), np.result_type(c, r))
    for a, b in np.ndindex(p, q):
        M[a::p, b::q] = scipy.linalg.toeplitz(c[:, a, b], r[:, a, b])
    return M


def made(kind, diagonals, columns, **options):
    """An operator and its dense form, given the entries from the upper right to the lower left."""
    c, r = diagonals[columns - 1 :], diagonals[columns - 1 :: -1]
    if kind == "toeplitz":
        return ToeplitzHSSOperator((c, r), **options), scipy.linalg.toeplitz(c, r)
    if kind == "blocks":
        return BlockToeplitzOperator((c, r), **options), dense_blocks(c, r)
    c, r = diagonals[: len(c)], diagonals[len(c) - 1 :]
    return HankelOperator(c, r, **options), scipy.linalg.hankel(c, r)


@st.composite
def operators(draw_from, longest=40, patterns=("random", "band", "periodic", "integers", "zero")):
    """Small ones of any kind, shape, type and method, from 1 × 1 up."""
    kind, rng = draw_from(st.sampled_from(["toeplitz", "hankel", "blocks"])), draw_from(seeds)
    m, n = (draw_from(st.integers(1, longest)) for _ in "mn")
    n = m if draw_from(st.integers(0, 4)) == 4 else n
    block = [draw_from(st.integers(1, 3)) for _ in "pq"] if kind == "blocks" else []
    values = draw(rng, draw_from(st.sampled_from([float, complex])), m + n - 1, *block)
    pattern, lags = draw_from(st.sampled_from(patterns)), np.arange(1 - n, m)
    if pattern == "band":
        values[np.abs(lags - rng.choice(lags)) > 2] = 0
    elif pattern == "periodic":
        values = values[lags % min(3, len(lags))]
    elif pattern != "random":
        values = values.round() * (pattern == "integers")
    return made(kind, values, n, method=draw_from(st.sampled_from(["auto", "fft", "hss"])))
