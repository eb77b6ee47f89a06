"""Settings and fixtures for the tests and the docstring examples."""

import os
import re

# The tests already fill the cores with processes.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

from gelresid import GELModel, datasets  # noqa: E402
from tests import samples  # noqa: E402

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark as slow the cases of a ``slow_except`` test whose ids its pattern does not match."""
    for item in items:
        mark = item.get_closest_marker("slow_except")
        if mark and not re.search(mark.args[0], item.callspec.id):
            item.add_marker(pytest.mark.slow)


@pytest.fixture
def mroz():
    return datasets.load("mroz").dropna(subset="lwage")


@pytest.fixture
def wage(mroz):
    return GELModel(samples.MROZ, mroz).fit()


@pytest.fixture(scope="session")
def wealth():
    return GELModel(samples.WEALTH, datasets.load("wealth"), params={"theta": 0.1}).fit()


@pytest.fixture
def iv():
    return samples.iv_sample(0)


@pytest.fixture
def mixed():
    return samples.mixed_sample()


@pytest.fixture
def result(iv):
    return GELModel(samples.IV, iv).fit()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
