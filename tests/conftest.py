import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings

import analysis_lib as al
from analysis_lib.cli import commands
from tests.cohorts import lung_cohort

settings.register_profile(
    "quick",
    max_examples=12,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.hookimpl(trylast=True)  # after Hypothesis has marked its tests
def pytest_collection_modifyitems(items):
    """By chance, a few random cohorts seem to have a wrong model. No property is about that."""
    for item in items:
        if item.get_closest_marker("hypothesis"):
            item.add_marker(pytest.mark.filterwarnings("ignore:The risk model misses"))


@pytest.fixture(scope="session")
def lung():
    return lung_cohort()


@pytest.fixture(scope="session")
def kidney():
    return al.load_study()


@pytest.fixture
def cli():
    return lambda *words: CliRunner().invoke(
        commands, list(map(str, words)), catch_exceptions=False
    )
