"""Hypothesis strategies for kernels, operators and indices."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse
from hypothesis import strategies as st
from oracles import dense, norm

from hssop import HSSOperator, ToeplitzHSSOperator, kernels

tree = functools.partial(ToeplitzHSSOperator, method="hss")
methods = st.sampled_from(["hss", "fft"])


def floats(low, high):
    return st.floats(low, high, allow_subnormal=False)


lengths = floats(0, 3).map(lambda exponent: 10**exponent)
scales = st.sampled_from([1.0, 1.0, 1e-100, 1e-7, 1e13, 1e100])
seeds = st.integers(0, 2**32).map(np.random.default_rng)

covariance_families = st.one_of(
    st.builds(kernels.gaussian, lengths),
    st.builds(kernels.matern, st.sampled_from([0.5, 0.8, 1.5, 2.5]), lengths),
    st.builds(kernels.rational_quadratic, floats(0.2, 5), lengths),
    st.builds(kernels.fgn, floats(0.1, 0.95)),
    st.builds(kernels.arfima, floats(-0.45, 0.45)),
    st.builds(kernels.fractional_laplacian, floats(0.2, 2)),
    floats(0, 1).map(lambda omega: lambda k: np.cos(omega * k)),
)
waves = floats(-1, 1).map(lambda omega: lambda k: np.exp(1j * omega * k))
other_families = st.one_of(
    floats(-2, 1).map(lambda power: lambda k: (1 + k) ** power),
    st.just(lambda k: np.log1p(k)),
    st.builds(lambda at, width: lambda k: kernels.gaussian(width)(k - at), floats(0, 400), lengths),
    st.integers(1, 12).map(lambda width: lambda k: np.maximum(0, 1 - k / width)),
    st.just(kernels.grunwald(1.5)[0]),
)


def combinations(families):
    def combine(f, g, product):
        return lambda k: f(k) * g(k) if product else f(k) + g(k)

    return st.recursive(families, lambda s: st.builds(combine, s, s, st.booleans()), max_leaves=3)


covariances = combinations(covariance_families | waves)
any_kernels = combinations(covariance_families | waves | other_families)


@st.composite
def rough_kernels(draw, n, definite=False):
    """Tables of noise, whole or as a band; or if ``definite``, their autocorrelations."""
    rng = draw(seeds)
    values = rng.standard_normal(n) + (1j * rng.standard_normal(n) if draw(st.booleans()) else 0)
    shape = draw(st.sampled_from(["full", "band", "few spikes", "whole numbers"]))
    if shape == "band":
        values[draw(st.integers(1, 30)) :] = 0
    elif shape == "few spikes":
        values *= rng.random(n) < 3 / n
    elif shape == "whole numbers":
        values = values.round()
    if definite:
        values = np.correlate(values, values, "full")[n - 1 :] / n
    return lambda k: values[k.astype(int)]


class Case(NamedTuple):
    A: HSSOperator
    M: np.ndarray
    size: float  # errors are relative to this: the largest norm on the way to M


@st.composite
def toeplitz_cases(draw, method, kind=None, n=None):
    kind = kind or draw(st.sampled_from(["hermitian", "symmetric", "skew", "general", "lower"]))
    n = n or draw(st.integers(1, 40) | st.integers(41, 256) | st.integers(257, 400))
    scale = draw(scales)
    if draw(st.booleans()):
        f, g = draw(rough_kernels(n, kind == "definite")), draw(rough_kernels(n))
    else:
        f, g = draw(covariances if kind == "definite" else any_kernels), draw(any_kernels)
    rows = {"symmetric": f, "skew": lambda k: -f(k), "general": g, "lower": lambda k: 0 * k}
    sides = [f, *([rows[kind]] if kind in rows else [])]
    sides = [lambda k, side=side: scale * side(k) for side in sides]
    if draw(st.booleans()):
        sides = [side(np.arange(n, dtype=float)) for side in sides]
    given = tuple(sides) if len(sides) == 2 else sides[0]
    diagonal = f(np.zeros(1))[0].real
    t0 = scale * (diagonal + draw(floats(0.01, 2) if kind == "definite" else floats(-3, 3)))
    if kind != "definite" and draw(st.integers(0, 3)) == 0:
        t0 = 0.0
    leaf_size = draw(st.sampled_from([None, 1, 2, 5, 8, 16, 50]))
    A = ToeplitzHSSOperator(given, n, t0=t0, leaf_size=leaf_size, method=method)
    return Case(A, M := dense(given, n, t0), _size(M))


def _size(M):
    return float(np.abs(M).sum(axis=1).max(initial=0))


@st.composite
def derived_cases(draw, method, kind=None, n=None):
    """Toeplitz operators after a chain of diagonals, restrictions, transposes and scalings."""
    A, M, size = draw(toeplitz_cases(method, kind, n))
    rng = draw(seeds)
    for step in draw(st.lists(st.sampled_from("vvrrsTHa"), max_size=3)):
        if step in "vs":
            d = rng.uniform(0 if kind == "definite" else -1, 1, len(M) if step == "v" else ())
            if kind is None and draw(st.booleans()):
                d = d * (1 + 1j)
            A, M = A.add_diagonal(size * d), M + size * d * np.eye(len(M))
        elif step == "r" and n is None:
            keep = rng.random(len(M)) < draw(st.sampled_from([0.1, 0.6, 0.95]))
            start = rng.integers(len(M))
            keep[start : start + draw(st.sampled_from([0, 40]))] = False
            keep[rng.integers(len(M))] = True
            A, M = A.restrict(keep), M[np.ix_(keep, keep)]
        elif step in "TH":
            A, M = (A.T, M.T) if step == "T" else (A.H, M.conj().T)
        elif step == "a":
            alpha = draw(st.sampled_from([0.5] if kind else [0.5, -1, 1j]))
            A, M = alpha * A, alpha * M
        size = max(size, _size(M))
    return Case(A, M, size)


def cases(method):
    return toeplitz_cases(method) | derived_cases(method)


@st.composite
def bands(draw, n):
    """Sparse matrices, as a `Case`: Toeplitz or not, in several formats and dtypes."""
    rng, offsets = draw(seeds), draw(st.sampled_from([[0], [0], [-1, 0, 1], [-3, 0], [1, 7]]))
    offsets = [k for k in offsets if abs(k) < n] or [0]
    values = rng.uniform(0.5, 2, (len(offsets), draw(st.sampled_from([1, 3, n]))))
    values = values.repeat(-(-n // values.shape[1]), axis=1)[:, :n]  # in layers
    values = values * draw(st.sampled_from([1, -1, 1 + 1j, 10 ** rng.uniform(-2, 0, n)]))
    B = scipy.sparse.dia_array((values, offsets), (n, n))
    B = B + B.conj().T if draw(st.booleans()) else B
    formats = scipy.sparse.dia_array, scipy.sparse.csr_array, scipy.sparse.coo_matrix
    return Case(draw(st.sampled_from(formats))(B), M := B.toarray(), norm(M))


@st.composite
def expressions(draw, method, definite=False):
    """Sums, products and powers. Their size is that of the operands, summed and multiplied."""
    span, rng = draw(st.integers(1, 40) | st.integers(41, 300)), draw(seeds)
    keep = rng.random(span) < draw(st.sampled_from([1, 1, 1, 0.9, 0.3]))
    keep[rng.integers(span)] = True
    n = keep.sum()

    def inverted(case, invert):
        gain = 1 / max(np.linalg.svd(case.M, compute_uv=False)[-1], 1e-100)
        if not 0 < gain * case.size < 1e3:
            return case
        return Case(invert(case.A), np.linalg.inv(case.M), gain**2 * case.size)

    def operator():
        A, M, size = draw(toeplitz_cases(draw(st.sampled_from([method, "hss"])), n=span))
        A, M = (A / size, M / size) if size > 1e-200 else (0 * A, 0 * M)
        if draw(st.integers(0, 3)) == 0:
            d = rng.uniform(1, 2, span)
            A, M = A.add_diagonal(d), M + np.diag(d)
        case = Case(A.restrict(keep), M[np.ix_(keep, keep)], norm(M))
        return inverted(case, HSSOperator.inverse) if draw(st.integers(0, 3)) == 0 else case

    def expression(depth):
        if not depth:
            return operator()
        A, M, size = case = expression(depth - 1)
        step = draw(st.sampled_from("+++--@@@*THs^/"))
        if step in "+-@":
            other = (
                draw(bands(n))
                if draw(st.booleans())
                else expression(draw(st.integers(0, depth - 1)))
            )
            (A, M, size), (B, N, more) = (case, other) if draw(st.booleans()) else (other, case)
            if step == "@":
                return Case(A @ B, M @ N, size * more)
            return Case(*((A + B, M + N) if step == "+" else (A - B, M - N)), size + more)
        if step == "*":
            alpha = draw(st.sampled_from([-1, 1e-3, 30, 1j]))
            return Case(alpha * A, alpha * M, abs(alpha) * size)
        if step == "s":
            d = size * rng.uniform(1, 2, draw(st.sampled_from([(), n])))
            return Case(A.add_diagonal(d), M + d * np.eye(n), 3 * size)
        if step == "^":
            p = draw(st.integers(0, 3))
            return Case(A**p, np.linalg.matrix_power(M, p), size**p)
        if step == "/":
            return inverted(case, lambda A: A**-1)
        return Case(A.T, M.T, size) if step == "T" else Case(A.H, M.conj().T, size)

    A, M, size = expression(draw(st.integers(1, 4)) - definite)
    if not definite:
        return Case(A, M, size)
    B, N, more = draw(bands(n))
    A, M, size = draw(
        st.sampled_from([
            Case(A.H @ A, M.conj().T @ M, size**2),
            Case((A + A.H).add_diagonal(2 * size), M + M.conj().T + 2 * size * np.eye(n), 4 * size),
            Case(B @ A @ A.H @ B.conj().T, N @ M @ M.conj().T @ N.conj().T, (size * more) ** 2),
        ])
    )  # fmt: skip
    shift = draw(st.sampled_from([0, 0.01])) * size
    return Case(A + shift * scipy.sparse.eye_array(n), M + shift * np.eye(n), size + shift)


@st.composite
def right_hand_sides(draw, n):
    rng = draw(seeds)
    shape = (n, *draw(st.sampled_from([(), (), (1,), (3,), (35,)])))
    x = rng.standard_normal(shape)
    if draw(st.booleans()):
        x = x + 1j * rng.standard_normal(shape)
    return np.asarray(x, order=draw(st.sampled_from("CF")))


def indices(n):
    integers = st.integers(-n, n - 1)
    return st.one_of(
        integers,
        st.slices(n),
        st.slices(n).map(lambda s: range(n)[s]),
        st.lists(integers, max_size=8),
        st.lists(integers, min_size=6, max_size=6).map(lambda i: np.reshape(i, (2, 3))),
        seeds.map(lambda rng: rng.random(n) < 0.1),
    )
