import contextlib
import gc
import os

import pytest
from hypothesis import HealthCheck, settings

import ctmc_fast as cf
from bench.suite import cases
from ctmc_fast.cli import warm_up
from tests.support import quietly

gc.set_threshold(100_000)  # Numba makes millions of objects as it compiles.
os.environ["MPLBACKEND"] = "Agg"
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The tests with caches of their own go first, since one that came last would leave the other workers idle."""
    items.sort(key=lambda item: item.path.name != "test_jit.py")


@pytest.fixture(scope="session", autouse=True)
def share_of_the_kernels():
    """Two workers compile half of the kernels each. Left to the tests, both would compile the largest at once."""
    shares = {"gw0": warm_up.run_engines_and_records, "gw1": warm_up.run_fits_to_matrices}
    if share := shares.get(os.environ.get("PYTEST_XDIST_WORKER")):
        with contextlib.suppress(Exception), quietly():  # A fault is for the test of `warm-up` to report.
            share()


@pytest.fixture
def sp():
    """S&P's counts for 2000."""
    return cf.Transitions(cases.example_matrix("sp-2000"), states=cases.STATES)


@pytest.fixture
def sp_fit(sp):
    return cf.fit_em(sp)


@pytest.fixture
def unstable():
    return cases.paper_chain("unstable")
