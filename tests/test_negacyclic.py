"""The package's own FFT, against SciPy's in extended precision where there is any."""

import numpy as np
import pytest
import scipy.fft

from hssop._native.negacyclic import NegacyclicTransform


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("size", [2**p for p in (*range(5, 15), 17, 18)])
def test_a_product_modulo_the_polynomial(size, real, rng):
    """One factor fills the transform and is strided. The other ends within a vector."""
    a, b = rng.standard_normal((2, 3, 2 * size))
    x, y = (a if real else a + 1j * b)[:, ::2], (b if real else b - 1j * a)[1, 5 : size // 2 + 8]
    long = [scipy.fft.fft(each.astype(np.clongdouble), 2 * size) for each in (x, y)]
    whole = scipy.fft.ifft(long[0] * long[1])
    expected = whole[:, :size] - whole[:, size:]
    fft = NegacyclicTransform(size, real)
    found = fft.inverse(fft.forward(x) * fft.forward(y))
    assert np.linalg.norm(found - expected) < 1.2e-15 * np.linalg.norm(expected)


@pytest.mark.parametrize("real", [True, False])
def test_a_delay_by_half_the_length_is_a_quarter_turn(real):
    delay = np.eye(1, 64, 32, float if real else complex)[0]
    expected = [1j] * 32 if real else [1j] * 32 + [-1j] * 32
    assert NegacyclicTransform(64, real).forward(delay).tolist() == expected


@pytest.mark.parametrize(
    ("size", "x"), [(48, np.ones(9)), (16, np.ones(9)), (32, np.ones(33)), (32, np.ones(9, "f4"))]
)
def test_what_does_not_fit_never_reaches_the_loop(size, x):
    with pytest.raises(AssertionError):
        NegacyclicTransform(size, True).forward(x)
    with pytest.raises(AssertionError):
        NegacyclicTransform(size, True).inverse(x.astype(complex))
