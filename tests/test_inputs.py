"""Arrays as users hold them, and kernels as users write them."""

import math
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from oracles import assert_close, dense

from hssop import ToeplitzHSSOperator, kernels

N = 300


def memmap(a, folder):
    np.save(folder / "a.npy", a)
    return np.load(folder / "a.npy", mmap_mode="r")


def read_only(a, _):
    a = a.copy()
    a.flags.writeable = False
    return a


def unaligned(a, _):
    return np.frombuffer(b"\0" + a.tobytes(), a.dtype, offset=1).reshape(a.shape)


HOLDERS = {
    "list": lambda a, _: a.tolist(),
    "int8": lambda a, _: a.astype(np.int8),
    "uint64": lambda a, _: a.astype(np.uint64),
    "bool": lambda a, _: a.astype(bool),
    "float32": lambda a, _: a.astype(np.float32),
    "longdouble": lambda a, _: a.astype(np.longdouble),
    "object": lambda a, _: a.astype(int).astype(object) * Fraction(1),
    "big-endian": lambda a, _: a.astype(">f8"),
    "read-only": read_only,
    "unaligned": unaligned,
    "strided": lambda a, _: a.repeat(3, axis=0)[::3],
    "reversed": lambda a, _: np.flip(np.flip(a).copy()),
    "fortran": lambda a, _: np.asfortranarray(a),
    "memmap": memmap,
    "pandas": lambda a, _: (pd.Series if a.ndim == 1 else pd.DataFrame)(a, np.arange(N)[::-1]),
    "nothing masked": lambda a, _: np.ma.masked_invalid(a),
}


@pytest.fixture(scope="module")
def T(build):
    return build(kernels.grunwald(1.5), N, t0=5)


@pytest.mark.parametrize("shape", [(N,), (N, 5)])
@pytest.mark.parametrize("holder", HOLDERS)
def test_vectors(T, holder, shape, rng, tmp_path):
    clean = rng.integers(0, 2, shape).astype(float)
    held = HOLDERS[holder](clean.copy(), tmp_path)
    calls = [T.dot, T.solve, lambda x: T.partial_matvec(x, [3, -1]), lambda x: T.lazy_matvec(x)[7]]
    calls.append(T.rmatvec if len(shape) == 1 else T.rmatmat)
    if len(shape) == 1:
        calls += [lambda d: T.add_diagonal(d).diagonal(), lambda c: ToeplitzHSSOperator(c) @ clean]
    for call in calls:
        result = call(held)
        assert type(result) is type(call(clean))
        assert_close(result, call(clean), 1e-11)
    assert np.array_equal(np.asarray(held, float), clean)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_matrices_broadcasts_and_empty_columns(T, rng):
    x, M = rng.standard_normal((N, 2)), T.toarray()
    assert_close(T @ np.matrix(x), M @ x, 1e-13)
    assert_close(T.matvec(np.matrix(x[:, :1])), M @ x[:, :1], 1e-13)
    assert_close(T.solve(np.matrix(x)), T.solve(x), 0)
    assert_close(T @ np.broadcast_to(1.0, (N, 2)), M @ np.ones((N, 2)), 1e-13)
    assert_close(T.solve((x + 1j).astype(np.complex64)), T.solve(x + 1j), 1e-6)
    for A in T, 1j * T:
        for call in A.dot, A.matmat, A.solve, lambda x, A=A: A.lazy_matvec(x)[:]:
            assert call(np.ones((N, 0))).shape == (N, 0)
        assert A.partial_matvec(np.ones((N, 0)), [1, 2]).shape == (2, 0)


def test_masked_entries_point_to_restrict(T):
    x = np.ma.masked_equal(np.arange(N), 5)
    calls = T.dot, T.matvec, T.rmatvec, T.solve, T.lazy_matvec, T.add_diagonal, ToeplitzHSSOperator
    for call in (*calls, lambda x: T @ x, lambda x: x @ T, lambda x: T.matmat(x[:, None])):
        with pytest.raises(ValueError, match="restrict"):
            call(x)


@pytest.mark.parametrize(
    "n", [np.int16(1000), np.uint64(1000), 1e3, np.float32(1e3), np.array(1000)]
)
def test_orders(n):
    assert ToeplitzHSSOperator(kernels.fgn(0.8), n).shape == (1000, 1000)


def in_place(k):
    k += 1
    k **= -1
    return k


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (lambda k: math.exp(-k / 9), lambda k: np.exp(-k / 9)),
        (lambda k: 2 if k == 0 else 1 / k, lambda k: 1 / np.maximum(k, 0.5)),
        (lambda k: max(0, 3 - k), lambda k: np.maximum(0, 3 - k)),
        (lambda k: {0: 2, 1: -1}.get(k, 0), lambda k: 2.0 * (k == 0) - (k == 1)),
        (lambda k: 1 / (1 + np.linalg.norm(k)), lambda k: 1 / (1 + k)),
        (lambda k: 3, lambda k: 3 + 0 * k),
        (lambda k: [1 / (1 + lag) for lag in k], lambda k: 1 / (1 + k)),
        (lambda k: k.astype(int) ** 2, lambda k: k**2),
        (in_place, lambda k: 1 / (1 + k)),
        (lambda k: np.where(k == 0, 1, 1 / k), lambda k: 1 / np.maximum(k, 1)),
    ],
)
def test_kernels(build, written, meant):
    M = dense(meant, N)
    assert_close(build(written, N).toarray(), M, 1e-12 * np.abs(M).sum(axis=0).max())


def test_a_scalar_kernel_beyond_the_tabulated_lags():
    T = ToeplitzHSSOperator(lambda k: math.exp(-k / 1e6), 10**7)
    assert T.block(10**6, 0) == pytest.approx(math.exp(-1), rel=1e-12)


@pytest.mark.parametrize("error", [KeyError("mine"), ValueError("mine"), TypeError("my array")])
@pytest.mark.parametrize("vectorized", [True, False])
def test_a_kernels_own_exception_arrives_intact(build, error, vectorized):
    def kernel(k):
        if (k > 70_000).any() if vectorized else k > 70_000:
            raise error
        return 1 / (1 + k)

    with pytest.raises(type(error)) as caught:
        build(kernel, 10**6)
    assert caught.value is error
