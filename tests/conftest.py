import functools
import os
import sys
import zlib

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from hssop import ToeplitzHSSOperator

os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")  # compiling outlasts the work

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
settings.register_profile("brief", settings.get_profile("quick"), max_examples=8)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--sample", action="store_true", help="run one case of each test")


def pytest_collection_modifyitems(config, items):
    """Tests take different cases, so that both methods have their turn."""
    if config.getoption("sample"):
        cases = {}
        for item in items:
            cases.setdefault(item.nodeid.partition("[")[0], []).append(item)
        items[:] = [own[zlib.crc32(name.encode()) % len(own)] for name, own in cases.items()]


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
