import functools
import os
import sys

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from hssop import ToeplitzHSSOperator

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile(
    "thorough", settings.get_profile("quick"), derandomize=False, max_examples=400
)
settings.load_profile("quick")


def pytest_configure(config):
    """With several workers, the dense oracles' threads would fight each other."""
    if config.getoption("numprocesses", None):
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def _default_jax():
    """A test or an example may turn on JAX's float64, which holds for the whole process."""
    yield
    if jax := sys.modules.get("jax"):
        jax.config.update("jax_enable_x64", False)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session", params=["hss", "fft"])
def method(request):
    return request.param


@pytest.fixture(scope="session")
def build(method):
    """The constructor, for each method in turn."""
    return functools.partial(ToeplitzHSSOperator, method=method)
