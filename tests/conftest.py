import functools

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
