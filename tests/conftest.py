import os

import joblib
import nbval.kernel
import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings

import analysis_lib as al
from analysis_lib.app.cli import commands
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
if workers := os.environ.get("PYTEST_XDIST_WORKER_COUNT"):
    # Beyond a worker's share of the cores, more kernels and threads only cost their start.
    share = str(max(joblib.cpu_count() // int(workers), 1))
    os.environ.update(LOKY_MAX_CPU_COUNT=share, OPENBLAS_NUM_THREADS=share)


def start_kernel(*arguments, start=nbval.kernel.start_new_kernel, **settings):
    """Another process can take a new kernel's ports before it binds them, so try twice."""
    try:
        return start(*arguments, **settings)
    except RuntimeError:
        return start(*arguments, **settings)


nbval.kernel.start_new_kernel = start_kernel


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
