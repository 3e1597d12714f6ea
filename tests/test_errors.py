"""Bad input gets an error that names its cause."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from scipy.linalg import LinAlgError

from hssop import CompressionError, HSSOperator, ToeplitzHSSOperator, kernels

FGN = kernels.fgn(0.8)


@pytest.mark.parametrize(
    ("args", "options", "error", "message"),
    [
        ([FGN], {}, TypeError, "n is required"),
        ([FGN, 0], {}, ValueError, "n must"),
        ([FGN, 2.5], {}, ValueError, "n must"),
        ([FGN, np.nan], {}, ValueError, "n must"),
        ([FGN, 2**50 + 1], {}, ValueError, "n must"),
        ([FGN, "9"], {}, TypeError, "n must"),
        ([FGN, True], {}, TypeError, "n must"),
        ([FGN, 9], {"rtol": 0}, ValueError, "rtol"),
        ([FGN, 9], {"rtol": 1}, ValueError, "rtol"),
        ([FGN, 9], {"rtol": np.nan}, ValueError, "rtol"),
        ([FGN, 9], {"rtol": "tight"}, TypeError, "rtol"),
        ([FGN, 9], {"leaf_size": 0}, ValueError, "leaf_size"),
        ([FGN, 9], {"leaf_size": 4097}, ValueError, "leaf_size"),
        ([FGN, 9], {"max_rank": 4097}, ValueError, "max_rank"),
        ([2 * (FGN, FGN), 9], {}, ValueError, "scale or add each side"),
        ([FGN, 9], {"check_lags": -1}, ValueError, "check_lags"),
        ([FGN, 9], {"check_lags": None}, TypeError, "check_lags"),
        ([FGN, 9], {"method": "dense"}, ValueError, "method must be one of 'auto', 'hss', 'fft'"),
        ([FGN, 9], {"method": ["fft"]}, ValueError, "method must"),
        ([FGN, 10**14], {"method": "fft"}, MemoryError, 'GiB.*method="hss"'),
        ([np.full(300, 1e308)], {"method": "fft"}, ValueError, "overflows"),
        ([lambda k: np.sqrt(1e5 - k), 10**6], {"method": "fft"}, ValueError, "finite.*lag 100001"),
        ([FGN, 9], {"t0": np.inf}, ValueError, "t0"),
        ([FGN, 9], {"t0": [1, 2]}, TypeError, "t0"),
        ([[]], {}, ValueError, "c must"),
        ([np.eye(2)], {}, ValueError, "c must"),
        ([["a"]], {}, TypeError, "c must"),
        ([None, 3], {}, TypeError, "c must"),
        ([(1, 2)], {}, ValueError, "as a list"),
        ([(1, 2, 3)], {}, ValueError, "c_or_cr"),
        ([[1, 2], 3], {}, ValueError, "c has 2 entries, but n is 3"),
        ([([1, 2], [1, 2, 3]), 2], {}, ValueError, "r has 3 entries"),
        ([[1, 2, np.nan, np.inf]], {}, ValueError, "c must be finite.*lag 2"),
        ([([1, 2], [1, np.inf])], {}, ValueError, "r must be finite.*lag 1"),
        ([lambda k: 1 / k, 9], {}, ValueError, "lag 0.*t0"),
        ([lambda k: np.sqrt(1e6 - k), 10**8], {}, ValueError, "finite.*lag 1000001"),
        ([lambda k: np.emath.sqrt(1e6 - k), 10**8], {}, TypeError, "complex"),
        ([lambda k: k[:-1], 9], {}, ValueError, r"shape \(8,\)"),
        ([lambda k: k[:, None], 9], {}, ValueError, r"shape \(9, 1\)"),
        ([lambda k: None, 9], {}, TypeError, "kernel c"),
        ([np.full(300, 1e308)], {}, ValueError, "overflows"),
    ],
)
def test_construction(args, options, error, message):
    with pytest.raises(error, match=message):
        ToeplitzHSSOperator(*args, **options)


N = 200
BAD = np.where(np.arange(N) >= 7, np.nan, 1.0)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda T: T @ np.ones(N + 1), ValueError, "x must have shape"),
        (lambda T: np.ones(N + 1) @ T, ValueError, "x must have shape"),
        (lambda T: T @ np.full(N, "a"), TypeError, "x must hold numbers"),
        (lambda T: T @ scipy.sparse.eye_array(N, 2), TypeError, "sparse"),
        (lambda T: T.solve(np.ones((N, 2, 2))), ValueError, "b must have shape"),
        (lambda T: T.solve(BAD), ValueError, "b must be finite.*index 7"),
        (lambda T: T.solve(np.c_[BAD**0, BAD]), ValueError, r"index \(7, 1\)"),
        (lambda T: T.add_diagonal(BAD), ValueError, "d must be finite.*index 7"),
        (lambda T: T.add_diagonal(np.ones(3)), ValueError, "d must"),
        (lambda T: T.add_diagonal(1e308).add_diagonal(1e308), ValueError, "overflows"),
        (lambda T: (1e-300 * T).solve(np.full(N, 1e20)), OverflowError, "overflows"),
        (lambda T: T * np.nan, ValueError, "finite"),
        (lambda T: T / 0, ZeroDivisionError, "zero"),
        (lambda T: T.restrict([3, 1]), ValueError, "keep"),
        (lambda T: T.restrict([1, 1]), ValueError, "keep"),
        (lambda T: T.restrict([True, False]), IndexError, "keep"),
        (lambda T: T.restrict([N]), IndexError, "keep"),
        (lambda T: T.partial_matvec(np.ones(N), N), IndexError, "rows"),
        (lambda T: T.partial_matvec(np.ones(N), [-N - 1]), IndexError, "rows"),
        (lambda T: T.partial_matvec(np.ones(N), range(N + 1)), IndexError, "rows"),
        (lambda T: T.partial_matvec(np.ones(N), 10**30), IndexError, "rows"),
        (lambda T: T.partial_matvec(np.ones(N), [1.0]), IndexError, "rows"),
        (lambda T: T.partial_matvec(np.ones(N), slice(0, 9, 0)), ValueError, "rows"),
        (lambda T: T.partial_matvec(scipy.sparse.eye_array(3), 0), ValueError, "x must"),
        (lambda T: T.block(0, np.array([2**63], np.uint64)), IndexError, "cols"),
        (lambda T: T.trace_solve(np.eye(N)), TypeError, "B must"),
        (lambda T: T.trace_solve(T.restrict([0])), ValueError, "B must"),
        (lambda T: T.eigvalsh((5, 4)), ValueError, "subset_by_index"),
        (lambda T: T.eigvalsh((0, N)), ValueError, "subset_by_index"),
        (lambda T: T.eigvalsh(3), ValueError, "subset_by_index"),
        (lambda T: T.count_eigenvalues(np.nan), ValueError, "below"),
        (lambda T: T.count_eigenvalues(1j), TypeError, "below"),
        (lambda T: (1j * T).count_eigenvalues(0), LinAlgError, "not Hermitian"),
        (lambda T: T.add_diagonal(1j).eigvalsh((0, 0)), LinAlgError, "not Hermitian"),
        (lambda T: T.add_diagonal(1j * np.arange(N)).sqrt_factor(), LinAlgError, "not Hermitian"),
        (lambda T: T.add_diagonal(-1).sqrt_factor(), LinAlgError, "positive definite.*nugget"),
        (lambda T: (-T).as_covariance(), LinAlgError, "positive definite.*nugget"),
        (lambda T: HSSOperator(np.eye(2), None), TypeError, "ToeplitzHSSOperator"),
    ],
)
def test_methods_refuse_and_the_operator_stays_usable(build, call, error, message):
    T = build(FGN, N)
    with pytest.raises(error, match=message):
        call(T)
    np.testing.assert_allclose(T.solve(T @ np.ones(N)), 1)


@pytest.mark.parametrize(
    "call",
    [
        lambda T: T.toarray(),
        lambda T: T.diagonal(),
        lambda T: T.inverse().diagonal(),
        lambda T: T.block(slice(None), 0),
        lambda T: T.restrict([0, 5]),
        lambda T: T.partial_matvec(scipy.sparse.coo_array((10**14, 1)), slice(None)),
    ],
)
def test_a_result_beyond_memory_is_refused_with_its_size(call):
    with pytest.raises(MemoryError, match="GiB"):
        call(ToeplitzHSSOperator(lambda k: 0.5**k, 10**14))


def test_a_long_random_column_is_refused_in_little_memory(rng):
    c = rng.standard_normal(10**6)
    tracemalloc.start()
    with pytest.raises(CompressionError, match=r"random.*solve_toeplitz") as caught:
        ToeplitzHSSOperator(c, method="hss")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6
    assert isinstance(caught.value, LinAlgError)


@pytest.mark.parametrize(
    ("factory", "args"),
    [
        (kernels.gaussian, [0]),
        (kernels.matern, [-1, 1]),
        (kernels.matern, [1001, 1]),
        (kernels.rational_quadratic, [1, np.inf]),
        (kernels.fgn, [1]),
        (kernels.arfima, [0.5]),
        (kernels.fractional_laplacian, [0]),
        (kernels.grunwald, [5]),
    ],
)
def test_kernel_parameters(factory, args):
    with pytest.raises(ValueError, match="must be"):
        factory(*args)
