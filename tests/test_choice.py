"""Any column at all: which method holds it, what is logged, and what a refusal says."""

import re
import warnings

import numpy as np
import pytest
import scipy.fft
import scipy.signal
from oracles import FFTMatrix, assert_close, dense, norm, sample_autocovariance
from plans import decisions
from strategies import tree

from hssop import AccuracyWarning, CompressionError, ToeplitzHSSOperator, kernels
from hssop._dispatch.plan import Algorithm, Task


def noise(n, seed, imaginary=0):
    real, other = np.random.default_rng(seed).standard_normal((2, n))
    return real + imaginary * other


def from_a_table(k, power):
    """Of noise whose spectrum, with a steep wall at low frequencies, is read off a coarse table."""
    knots, f = np.geomspace(0.01, 1, 300), np.linspace(0, 1, 8193)
    spectrum = np.interp(f, knots, 1e-46 * ((0.04 / knots) ** 8 + 1 + 30 * knots**2))
    c = scipy.fft.irfft(spectrum**power * (f >= 0.01 * (power < 0)))[: len(k)]
    return c + 1e-9 * c[0] * (k == 0)


def tapered_band(k):
    taper = scipy.signal.windows.kaiser(799, 18)[399:]
    return np.pad(taper * kernels.arfima(-0.4)(k[:400]), (0, len(k) - 400))


def cosines(k):
    frequencies = np.random.default_rng(3).uniform(0, 2 * np.pi, 20)
    return sum(np.cos(omega * k) / (1 + i) for i, omega in enumerate(frequencies)) + (k == 0)


def triangle(k):
    return np.clip(1 - k / 2500, 0, None)


def seasonal(k):
    return 1.25 * (k == 0) + 0.5 * (k == 1440)


def rounded(k):
    return np.round((1 + k) ** -0.4, 9)


# The order, whether c_or_cr is passed as arrays, the method that it gets, and its maker.
KINDS = {
    "identity with rounding": (23_221, True, "hss", np.sinc),
    "half-band filter": (10_000, True, "hss", lambda k: np.sinc(k / 2) / 2 + (k == 0) / 1000),
    "tapered band": (133_200, True, "fft", tapered_band),
    "precision from a table": (2048, True, "fft", lambda k: from_a_table(k, -1)),
    "covariance from a table": (8192, True, "fft", lambda k: from_a_table(k, 1)),
    "sample autocovariance": (65_536, True, "fft", lambda k: sample_autocovariance(len(k))),
    "truncated gaussian": (11_000, True, "fft", lambda k: np.exp(-k * k / 1e6) * (k < 3e3) + 0**k),
    "zero-padded row": (6000, True, "fft", lambda k: (1 / (1 + k), (k < 2000) / (1 + k) ** 2)),
    "chirp": (10_000, True, "fft", lambda k: (1 + k) ** (1j * k) / (k + 0.2)),
    "quasi-periodic": (
        100_000, False, "fft", lambda k: np.exp(np.cos(np.pi * k / 12) - (k / 700) ** 2) + 0**k / 50
    ),
    "far line": (100_000, False, "fft", lambda k: 1 / (1 + (k / 50 - 60) ** 2) + 400 * 0**k),
    "triangle": (50_000, False, "fft", triangle),
    "seasonal moving average": (100_000, False, "fft", seasonal),
    "random": (16_384, True, "fft", lambda k: (noise(len(k), 0), noise(len(k), 1))),
    "random symmetric": (65_536, True, "fft", lambda k: noise(len(k), 2)),
    "random complex": (16_384, True, "fft", lambda k: (noise(len(k), 3, 1j), noise(len(k), 4, 1j))),
    "zero diagonal": (5000, True, "fft", lambda k: (noise(len(k), 5) * (k > 0), noise(len(k), 6))),
    "smooth": (100_000, False, "hss", kernels.fgn(0.8)),
    "smooth array": (4096, True, "hss", kernels.matern(1.5, 30)),
    "smooth, nonsymmetric": (50_000, True, "hss", lambda k: (1 / (1 + k), 0.5**k)),
    "short band": (100_000, False, "hss", lambda k: 6.0 * (k == 0) - (k == 1) + (k == 12)),
    "short and rounded": (8192, True, "fft", rounded),
}  # fmt: skip


def assert_solves(T, exact, rtol):
    x = noise(exact.n, 9)
    b, size = exact.times(x).astype(complex), exact.norm()
    b = b if T.dtype.kind == "c" else b.real
    assert norm(T @ x - b) <= rtol * size * norm(x)
    x = T.solve(b)
    assert norm(exact.times(x) - b) <= rtol * size * norm(x)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_builds_and_solves_with_no_warning(kind):
    n, as_array, method, make = KINDS[kind]
    given = make(np.arange(n, dtype=float)) if as_array else make
    T = ToeplitzHSSOperator(given, n)
    assert T.method == method
    assert_solves(T, FFTMatrix(given, n), 1e-12)


def test_twenty_cosines_have_rank_forty(build):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # their phases are rounded
        T = build(cosines, 100_000)
        levels = T.generators  # an "fft" operator builds its tree for these
    assert 40 <= max(len(level.B[0]) for level in levels[1:]) <= 42
    assert_solves(T, FFTMatrix(cosines, 100_000), max(1e-12, 10 * T.error_estimate))
    assert T.error_estimate < 1e-10


@pytest.mark.parametrize("n", [1000, 23_221, 100_000])
def test_the_tree_does_not_chase_rounding(n):
    T = tree(np.sinc(np.arange(n)), rtol=1e-11)
    assert max(T.ranks) <= 2
    assert_close(T @ noise(n, 0), noise(n, 0), 1e-10)


@pytest.mark.parametrize("n", [100, 700, 2048])
def test_a_tree_that_is_one_dense_block_is_exact(n):
    c = from_a_table(np.arange(n), -1) * (1 + noise(n, 0) / 1000)
    T = tree(c)
    assert np.array_equal(T.toarray(), dense(c, n))
    assert T.error_estimate < 1e-15


@pytest.mark.parametrize("chosen", ["auto", "hss", "fft"])
@pytest.mark.parametrize("leaf_size", [1, 2, None])
def test_the_smallest_orders(chosen, leaf_size):
    for n in range(1, 14):
        for given in noise(n, 0), (noise(n, 1, 1j), noise(n, 2)), 0.5 ** np.arange(n):
            for max_rank in n, 1024:
                T = ToeplitzHSSOperator(
                    given, method=chosen, leaf_size=leaf_size, max_rank=max_rank
                )
                assert_close(T.toarray(), dense(given, n), 1e-13)


def test_a_long_noisy_tree_is_kept_and_both_remedies_work():
    n = 8193
    with pytest.warns(AccuracyWarning, match='noisy.*method="fft"') as caught:
        assert ToeplitzHSSOperator(rounded, n).method == "hss"
    rtol = float(re.search(r"rtol=(\S+) to accept", str(caught[0].message))[1])
    assert ToeplitzHSSOperator(rounded, n, rtol=rtol).method == "hss"
    assert_solves(ToeplitzHSSOperator(rounded, n, method="fft"), FFTMatrix(rounded, n), 1e-15)


@pytest.mark.parametrize(("n", "digits"), [(20_000, 7), (20_000, 12), (10**9, 7), (10**9, 10)])
def test_a_warning_names_an_error_above_rtol_and_an_rtol_that_is_met(n, digits):
    def kernel(k):
        return np.round(np.exp(-np.sqrt(30 * k / n)), digits) * (1 + 1e-10 * np.sin(k * k))

    with pytest.warns(AccuracyWarning) as caught:
        tree(kernel, n, rtol=1e-14)
    reached, asked, offered = map(float, re.findall(r"\d(?:\.\d)?e-\d+", str(caught[0].message)))
    assert asked < reached < offered
    assert tree(kernel, n, rtol=offered).error_estimate <= offered


@pytest.mark.parametrize("kernel", [triangle, seasonal, KINDS["truncated gaussian"][-1]])
def test_exact_values_are_not_called_noisy(kernel):
    with pytest.raises(CompressionError, match=r'higher rank.*method="fft"') as caught:
        tree(kernel, 30_000, max_rank=100)
    assert "nois" not in str(caught.value)


@pytest.mark.parametrize(
    ("kernel", "cause"),
    [(triangle, "kink"), (seasonal, "spike"), (lambda k: np.sin(k * k), "nois")],
)
def test_too_long_for_ffts_and_too_rough_for_a_tree(kernel, cause):
    calls = []
    with pytest.raises(CompressionError, match=rf'{cause}.*method="fft" would take [\d,]+ GiB'):
        ToeplitzHSSOperator(lambda k: calls.append(len(k)) or kernel(k), 10**12)
    assert sum(calls) < 1e7


def test_a_tree_of_any_rank_is_built_where_ffts_do_not_fit():
    def kernel(k):
        return 1.25 * (k == 0) + 0.5 * (k == 70)

    assert ToeplitzHSSOperator(kernel, 10**4).method == "fft"
    T = ToeplitzHSSOperator(kernel, 10**12)
    assert (T.method, max(T.ranks)) == ("hss", 140)
    assert T.slogdet().logabsdet == pytest.approx(-70 * np.log(0.75), abs=0.1)


def test_each_decision_is_logged():
    with decisions() as made:
        ToeplitzHSSOperator(kernels.fgn(0.8), 5000)
        ToeplitzHSSOperator(noise(500, 0) * (np.arange(500) > 0)).slogdet()
    assert made.used(Task.OPERATOR) == [Algorithm.LOW_RANK_TREE, Algorithm.FFT]
    assert made.declined(Task.OPERATOR) == [Algorithm.LOW_RANK_TREE]
    assert made.declined(Task.SOLVE) == [
        Algorithm.SCHUR,
        Algorithm.NORMAL_EQUATIONS,
        Algorithm.NULL_VECTOR_TEST,
    ]
    assert made.used(Task.SOLVE) == [Algorithm.SHIFTED_SCHUR_GMRES]
    assert made.declined(Task.DETERMINANT) == [Algorithm.SOLVER_PIVOTS]
    assert made.used(Task.DETERMINANT) == [Algorithm.DENSE]
